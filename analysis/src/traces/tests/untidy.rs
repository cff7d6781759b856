//! Files as people save them read as the clean ones do, and no damage makes a reader panic.

use fastrand::Rng;

use super::agents::handover_trace;
use super::formats::*;
use super::*;

#[track_caller]
fn check_same(request: &Request, clean: &str, untidy: &str) {
    let expected = outline(request, &[clean]);
    assert_eq!(outline(request, &[untidy]), expected, "{untidy}");
}

fn reversed(file: &str) -> String {
    Vec::from_iter(file.lines().rev()).join("\n")
}

#[test]
fn line_ends_blank_lines_and_comments_do_not_matter() {
    let with_positions = [NS2, BONNMOTION, ONE_POSITIONS].map(|file| (file, with_ranges()));
    let with_links = [CONNECTIONS, CONTACTS, SNAPSHOTS].map(|file| (file, Request::default()));
    for (file, request) in with_positions.into_iter().chain(with_links) {
        for end in ["\r\n", "\r", " \n\n", "\n# note\n  ", "\n\u{feff}"] {
            check_same(&request, file, &format!("{end}{file}\n").replace('\n', end));
        }
        // A line of BonnMotion names its node by its place.
        if file != BONNMOTION {
            check_same(&request, file, &reversed(file));
        }
    }
}

#[test]
fn tables_may_have_any_separator_a_title_and_decimal_commas() {
    for (file, request) in [
        (BONNMOTION, with_ranges()),
        (ONE_POSITIONS, with_ranges()),
        (CONNECTIONS, Request::default()),
        (CONTACTS, Request::default()),
    ] {
        for separator in ["\t", "   ", ",", ", ", ";", " ; ", "|"] {
            let table = file.replace(' ', separator);
            check_same(&request, file, &table);
            check_same(&request, file, &format!("Ward 3, May 2024\n{table}"));
            if !separator.contains(',') {
                check_same(&request, file, &table.replace('.', ","));
            }
        }
        let quoted = file.replace(' ', "\",\"").replace('\n', "\",,\n,,,\n\"");
        check_same(&request, file, &format!("\"{quoted}\""));
    }
}

#[test]
fn named_columns_may_have_the_time_anywhere() {
    let clean = "20 Ann Bob\n40 Bob Cy";
    for table in [
        "t,i,j\n20,Ann,Bob\nt,i,j\n40,Bob,Cy",
        "source;target;Timestamp\nAnn;Bob;20\nBob;Cy;40",
        ",contact_time,id1,id2\n0,20,Ann,Bob\n1,40,Bob,Cy",
    ] {
        check_same(&Request::default(), clean, table);
    }
    check_same(
        &Request::default(),
        CONNECTIONS,
        &CONNECTIONS.to_lowercase(),
    );
    let array = format!("[{}]", SNAPSHOTS.replace('\n', ",\n"));
    check_same(&Request::default(), SNAPSHOTS, &array);
}

#[test]
fn damaged_files_give_a_trace_or_an_error() {
    const PIECES: [&str; 16] = [
        "\n", " ", "\"", "-", ",", ";", "0", "1e15", "1e-320", "NaN", "[", "{", "<", "é", "#", "$",
    ];
    let own = handover_trace("v", true);
    let positions = [NS2, BONNMOTION, ONE_POSITIONS, SUMO];
    let files = [positions, [CONNECTIONS, CONTACTS, SNAPSHOTS, JAEGER]].concat();
    let files = [&files[..], &[OTLP, &own]].concat();
    let (mut traces, mut errors) = (0, 0);
    for seed in 0..4_000 {
        let rng = &mut Rng::with_seed(seed);
        let mut bytes = files[seed as usize % files.len()].as_bytes().to_vec();
        for _ in 0..rng.usize(1..4) {
            let start = rng.usize(..=bytes.len());
            let end = (start + rng.usize(..4)).min(bytes.len());
            match rng.u8(..10) {
                0 => bytes.truncate(start),
                1 => _ = bytes.splice(start..end, [rng.u8(..)]),
                _ => _ = bytes.splice(start..end, PIECES[rng.usize(..16)].bytes()),
            }
        }
        let mut request = with_ranges();
        request.step_seconds = rng.bool().then_some(0.3);
        match read([text("f", bytes)], &request) {
            Ok(read) => {
                let ascends = |run: &Trace| run.times_seconds.is_sorted_by(|a, b| a < b);
                assert!(read.runs.iter().all(ascends), "seed {seed}");
                traces += 1;
            }
            Err(_) => errors += 1,
        }
    }
    assert!(traces > 500 && errors > 500, "{traces} and {errors}");
}

#[test]
fn deep_nesting_is_refused() {
    let json = format!(r#"{{"time": 0, "nodes": {}"#, "[".repeat(100_000));
    let jaeger = r#"{"spans": ["#.repeat(100_000);
    let xml = "<fcd-export>".repeat(100_000);
    for (file, cause) in [(json, "recursion"), (jaeger, "recursion"), (xml, "nested")] {
        assert!(outline(&with_ranges(), &[&file])[0].contains(cause));
    }
}
