//! Tests that input beyond each limit gets an error that names the limit.

use std::io::Write;

use flate2::write::GzEncoder;
use leafward_recording::{Options, Reader, Warnings};

use crate::{CLEAN, sensors};

#[track_caller]
fn check(bytes: impl AsRef<[u8]>, expected: &str) {
    let mut file = tempfile::Builder::new().prefix("log").tempfile().unwrap();
    file.write_all(bytes.as_ref()).unwrap();
    let reader = Reader::new(&sensors(), Options::default());
    let found = match reader.read_all(&[file.path().into()], &mut Warnings::default(), drop) {
        Ok(readings) => crate::shown(&readings[0]),
        Err(error) => error.to_string(),
    };
    assert!(found.contains(expected), "{found}");
}

/// Builds a gzip bomb: `start`, and then `size_mib` identical members that each unpack to 1 MiB.
fn bomb(start: &str, repeated: &str, size_mib: usize) -> Vec<u8> {
    let mut encoder = GzEncoder::new(Vec::new(), flate2::Compression::default());
    let text = repeated.repeat((1 << 20) / repeated.len());
    encoder.write_all(text.as_bytes()).unwrap();
    let members = encoder.finish().unwrap().repeat(size_mib);
    [crate::gzip(start.as_bytes()), members].concat()
}

#[test]
#[ignore = "unpacks hundreds of megabytes, which is slow in a debug build"]
fn gzip_bombs() {
    check(
        bomb("", "a", 4096),
        "the line is over the limit of 67108864 bytes",
    );
    check(
        bomb("", "\n", 4096),
        "limit of 2100000 empty lines in a row",
    );
    let line = format!("{}\n", "#".repeat(1 << 19));
    check(
        bomb("[{\"bn\":\"a\"}]\n", &line, 4096),
        "limit of 64 MiB plus 400 times",
    );
}

#[test]
fn wide_rows() {
    let commas = ",".repeat(250_000);
    check(
        format!("time{commas}temp\n"),
        ":1: is over the limit of 250000 cells in a row",
    );
    let dates: String = (0..1000)
        .map(|index| format!(",\"d{index}\":\"2026-03-19\""))
        .collect();
    check(
        format!("{{\"temp\":21.5{dates},\"time\":1773914400}}"),
        CLEAN[0],
    );
}

#[test]
fn title_lines() {
    let table = |count| format!("{}time,temp\n1773914400,21.5", "note\n".repeat(count));
    check(table(1000), CLEAN[0]);
    check(table(1002), "limit of 1000 title lines");
}

#[test]
fn prefixes_written_out() {
    let (namespace, objects) = ("a".repeat(2000), ",1".repeat(10_000));
    check(
        format!("@prefix : <urn:{namespace}> . :s :p 1{objects} ."),
        "limit of 16 MiB plus 32 times the text",
    );
}

#[test]
fn nesting() {
    check(
        format!("[] <urn:a> {}", "(".repeat(100_000)),
        "more than 256 deep",
    );
    check("{\"a\":".repeat(100_000), "nested more than 127 deep");
    check(
        format!("[{{\"bn\":\"a\",\"v\":{}", "[".repeat(100_000)),
        "nested more than 127 deep",
    );
}
