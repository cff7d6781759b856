//! Tests of encodings, compression, folders and the order of readings.

use std::io::Write;

use leafward_recording::{Options, Reader, Warnings};

use crate::{CLEAN, gzip, outcome, sensors};

const TEXT: &str = "time,temp,Humidité\n1773914400,21.5,40\n1773914460,22,41\n";

#[track_caller]
fn check(files: &[(&str, &[u8])], expected: &[&str]) {
    assert_eq!(outcome(files, Options::default()), expected.join("\n"));
}

fn utf16(text: &str, to_bytes: fn(u16) -> [u8; 2]) -> Vec<u8> {
    text.encode_utf16().flat_map(to_bytes).collect()
}

#[test]
fn encodings_and_line_ends() {
    let marked = format!("\u{feff}{TEXT}");
    for bytes in [
        marked.clone().into_bytes(),
        TEXT.replace('\n', "\r").into_bytes(),
        TEXT.replace('\n', "\r\n").into_bytes(),
        utf16(&marked, u16::to_le_bytes),
        utf16(&marked, u16::to_be_bytes),
        utf16(TEXT, u16::to_le_bytes),
        gzip(&utf16(&marked, u16::to_le_bytes)),
    ] {
        check(&[("log.csv", &bytes)], &CLEAN);
    }
    let legacy = encoding_rs::WINDOWS_1252.encode(TEXT).0;
    let warning = ["log.csv:1: not UTF-8, so read as Windows-1252"];
    check(&[("log.csv", &legacy)], &[&CLEAN[..], &warning].concat());
}

#[test]
fn binary_files_are_refused() {
    check(
        &[("log.csv", b"PK\x03\x04....")],
        &[
            "error: log.csv: is a zip archive or a spreadsheet; save or unpack it as CSV or JSON Lines, plain or in gzip",
        ],
    );
    let archive = [&[0; 257][..], b"ustar\0", &[0; 249], TEXT.as_bytes()].concat();
    let found = outcome(&[("log.gz", &gzip(&archive))], Options::default());
    assert!(found.contains("is a tar archive"), "{found}");
    let packed = gzip(TEXT.as_bytes());
    let found = outcome(
        &[("log.csv.gz", &packed[..packed.len() - 12])],
        Options::default(),
    );
    assert!(
        found.starts_with("error: log.csv.gz: cannot be read: its gzip is cut short"),
        "{found}"
    );
}

#[test]
fn a_folder_gives_its_recordings_merged_by_time() {
    check(
        &[
            ("a/temp.CSV.gz", &gzip(b"1773914400,21.5\n1773914460,22")),
            ("b/hum.txt", b"1773914460,41\n1773914400,40"),
            (".hidden.csv", b"?"),
            ("notes.md", b"?"),
            ("quiet.csv", b"time,temp"),
        ],
        &[
            &CLEAN[..],
            &[
                "notes.md: not named like a recording; pass its own path to read it",
                "quiet.csv: has a header and no rows",
            ],
        ]
        .concat(),
    );
}

#[test]
fn a_file_in_reverse_order_keeps_the_newer_of_two_values_last() {
    let expected = |line, here, there| {
        let warning = format!(
            "temp.csv:{line}: sensor temp has a second value at 2026-03-19T10:00:00Z: {here} here, and {there} on line {}; no column tells the rows apart, so remove the wrong one or split the file, or give --time-zone if the clocks went back (1 such reading)",
            line - 1
        );
        [
            "2026-03-19T10:00:00Z temp 1.0",
            CLEAN[0],
            CLEAN[2],
            &warning,
        ]
        .join("\n")
    };
    check(
        &[("temp.csv", b"1773914400,1\n1773914400,21.5\n1773914460,22")],
        &[&expected(2, "21.5", "1.0")],
    );
    check(
        &[("temp.csv", b"1773914460,22\n1773914400,21.5\n1773914400,1")],
        &[&expected(3, "1.0", "21.5")],
    );
}

#[test]
fn a_file_is_read_a_piece_at_a_time() {
    let mut file = tempfile::NamedTempFile::new().unwrap();
    write!(file, "time,temp\n{}", "1773914400,21.5\n".repeat(20_000)).unwrap();
    let reader = Reader::new(&sensors(), Options::default());
    let mut pieces_bytes = Vec::new();
    let on_progress = |bytes| pieces_bytes.push(bytes);
    let readings = reader.read_all(&[file.path().into()], &mut Warnings::default(), on_progress);
    assert_eq!(readings.unwrap().len(), 20_000);
    assert!(pieces_bytes.len() > 3 && pieces_bytes.iter().all(|bytes| *bytes < 100_000));
}

#[test]
fn titles_above_json_and_senml_are_skipped() {
    let rows = "{\"time\":1773914400,\"temp\":21.5,\"hum\":40}\n{\"time\":1773914460,\"temp\":22,\"hum\":41}";
    let pack = r#"[
        {"bt":"1773914400","n":"temp","v":21.5}, {"n":"hum","v":40},
        {"t":"60","n":"temp","v":"22"}, {"t":60,"n":"hum","v":41}]"#;
    for text in [rows, pack] {
        let titled = format!("Exported on 2026-03-20, by Zoé\n\nHall 1\n{text}");
        check(&[("log.json", titled.as_bytes())], &CLEAN);
    }
    let table = format!("Export\n{{\"logger\":7}}\n{TEXT}");
    check(&[("log.csv", table.as_bytes())], &CLEAN);
}

#[test]
fn utf16_with_no_mark_shows_past_a_title_in_another_script() {
    let text = format!("{}\n{TEXT}", "温度記録".repeat(7));
    check(&[("log.csv", &utf16(&text, u16::to_le_bytes))], &CLEAN);
}
