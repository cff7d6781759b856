//! Tests that untidy files are read like clean ones, and that no damage makes a reader panic.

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
        // BonnMotion identifies a node by its line's position, so its lines cannot be reversed.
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
fn named_columns_may_come_in_any_order() {
    let clean = "20 Ann Bob\n40 Bob Cy";
    for table in [
        "t,i,j\n20,Ann,Bob\nt,i,j\n40,Bob,Cy",
        "source;target;Timestamp\nAnn;Bob;20\nBob;Cy;40",
        ",contact_time,id1,id2\n0,20,Ann,Bob\n1,40,Bob,Cy",
        "\"t\" \"i\" \"j\"\n\"1\" 20 Ann Bob\n\"2\" 40 Bob Cy",
        "J;Time (s);I\nBob;20;Ann\nCy;40;Bob",
        "t,i,j\n1970-01-01 00:00:20,Ann,Bob\n1970-01-01T01:00:40+01:00,Bob,Cy",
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
fn a_header_tells_groups_and_positions_from_other_columns() {
    let contacts = "i,Si,j,Sj,t\n1,NUR,2,PAT,140\n2,PAT,1,NUR,160\n1,NUR,3,MED,220";
    check_same(&Request::default(), CONTACTS, contacts);
    let with_day = ",contact_time,day,id1,id2\n0,20,7,1,2\n1,40,7,1,2";
    let lines = outline(&Request::default(), &[with_day]);
    assert_eq!(lines[..2], ["0: 1 2 1-2:linked", "40: 1 2"]);
    assert!(lines[2].contains("other columns are ignored"));

    let unknown = outline(
        &Request::default(),
        &["time,sensor,value\n1,hall,20\n2,hall,21"],
    );
    assert!(unknown[3].ends_with("with `sensor` and `value` as the nodes"));
    let events = format!("time event from to state\n{CONNECTIONS}");
    check_same(&Request::default(), CONNECTIONS, &events);

    let positions = "speed,y,x,Node ID,time\n1,0,0,p,0\n1,0,30,q,0\n\
                     1,0,0,p,10\n1,0,5,q,10\n1,0,0,p,20";
    check_same(&with_ranges(), ONE_POSITIONS, positions);
    assert!(outline(&Request::default(), &[positions])[0].contains("needs `ranges`"));
}

#[test]
fn a_time_that_cannot_be_read_is_named() {
    for (file, expected) in [
        (
            "t,i,j\n01/02/2026 10:00,1,2",
            "a:2: the time is `01/02/2026 10:00`",
        ),
        ("t,i,j\nNaN,Ann,Bob\n40,Ann,Bob", "a:2: the time is `NaN`"),
        ("i,j,t\nAnn,Bob,?\nAnn,Bob,40", "a:2: the time is `?`"),
        ("NaN 1 2\n40 1 2", "a: the file starts with `NaN 1 2`"),
        ("t,i,j\n2O,1,2\n40,1,2", "a:2: the time is `2O`"),
        (
            r#"{"time": "noon", "nodes": []}"#,
            "a:1: the time is `noon`",
        ),
    ] {
        let lines = outline(&Request::default(), &[file]);
        assert!(lines[0].starts_with(expected), "{lines:?}");
    }
}

#[test]
fn what_may_be_misread_gets_a_warning() {
    for (file, warning) in [
        ("980 1 2\n1,000 1 2", Some("`1,000` is read as a decimal")),
        ("980;1;2\n1.000;1;2", Some("`1.000` is read as a decimal")),
        ("0,500 1 2\n1,000 1 2", None),
        ("1.000 1 2\n2.000 1 2", None),
        (
            "20 Ann Bob\n40 ANN Bob",
            Some("`ANN` and `Ann` are read as two"),
        ),
    ] {
        let last = outline(&Request::default(), &[file]).pop().unwrap();
        match (last.strip_prefix("a: "), warning) {
            (Some(given), Some(warning)) => assert!(given.starts_with(warning), "{given}"),
            (given, warning) => assert_eq!(given, warning, "{file}"),
        }
    }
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
