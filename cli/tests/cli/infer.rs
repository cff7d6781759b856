//! Tests `leafward infer`.

use std::fs;
use std::process::Command;

use crate::analysis::Run;

const SHAPES: &str = "@prefix : <urn:> .\n:S sh:targetSubjectsOf :t ; sh:rule [\n  sh:construct \"\"\"\nCONSTRUCT { $this :is ?t } WHERE { $this :t ?t }\"\"\" ] .\n:own :t \"own\" .\n";
const DATA: &str = "<urn:b> <urn:t> \"é\" .\n<urn:a> <urn:t> \"x\" .\n";
const INFERRED: &str = "<urn:a> <urn:is> \"x\" .\n<urn:b> <urn:is> \"é\" .\n";

/// Runs `infer` and checks its output. In `expected`, `Ok` holds the whole of stdout, and `Err`
/// holds a part of stderr.
#[track_caller]
fn check(shapes: &str, data: &[u8], arguments: &str, expected: Result<&str, &str>) {
    let folder = tempfile::tempdir().unwrap();
    fs::write(folder.path().join("shapes.ttl"), shapes).unwrap();
    fs::write(folder.path().join("data.nt"), data).unwrap();
    let mut command = Command::new(env!("CARGO_BIN_EXE_leafward"));
    let output = command
        .arg("infer")
        .args(arguments.split(' '))
        .current_dir(&folder)
        .output()
        .unwrap();
    let [stdout, stderr] =
        [output.stdout, output.stderr].map(|bytes| String::from_utf8(bytes).unwrap());
    assert_eq!(output.status.success(), expected.is_ok(), "{stderr}");
    match expected {
        Ok(expected) => assert_eq!(stdout, expected),
        Err(expected) => assert!(stderr.contains(expected), "{stderr}"),
    }
}

#[test]
fn prints_sorted_triples_however_the_data_was_saved() {
    let marked = format!("\u{feff}{}", DATA.replace('\n', "\r\n"));
    let little: Vec<u8> = marked.encode_utf16().flat_map(u16::to_le_bytes).collect();
    let big: Vec<u8> = DATA.encode_utf16().flat_map(u16::to_be_bytes).collect();
    let latin1: Vec<u8> = DATA.chars().map(|c| c as u8).collect();
    for data in [DATA.as_bytes(), marked.as_bytes(), &little, &big, &latin1] {
        check(SHAPES, data, "shapes.ttl data.nt", Ok(INFERRED));
    }
}

#[test]
fn the_shapes_are_the_data_when_there_is_no_other() {
    check(
        SHAPES,
        b"",
        "shapes.ttl",
        Ok("<urn:own> <urn:is> \"own\" .\n"),
    );
    let json = serde_json::json!({"subject": "urn:own", "predicate": "urn:is", "object": "own", "triple": "<urn:own> <urn:is> \"own\" ."});
    check(SHAPES, b"", "shapes.ttl -o json", Ok(&format!("{json}\n")));
}

#[test]
fn errors_name_the_file_and_the_place() {
    let both = "shapes.ttl data.nt";
    check(
        &SHAPES.replace("WHERE", "WHRE"),
        b"",
        both,
        Err("shapes.ttl:4:28: unexpected `WHRE`; did you mean WHERE?"),
    );
    check(SHAPES, b"\n<urn:a> x:t 1 .", both, Err("data.nt:2:9: "));
    check(
        SHAPES,
        b"",
        "shapes.ttl gone.ttl",
        Err("cannot read gone.ttl"),
    );
    check(
        SHAPES,
        b"",
        "shapes.ttl --max-steps 5",
        Err("more than 5 steps"),
    );
}

#[test]
fn a_dash_is_standard_input() {
    let folder = tempfile::tempdir().unwrap();
    fs::write(folder.path().join("shapes.ttl"), SHAPES).unwrap();
    fs::write(folder.path().join("data.nt"), DATA).unwrap();
    let run = |shapes, data, stdin| Run::new(folder.path(), &["infer", shapes, data], stdin);
    assert_eq!(run("shapes.ttl", "-", DATA).ends(0, "").stdout, INFERRED);
    assert_eq!(run("-", "data.nt", SHAPES).ends(0, "").stdout, INFERRED);
    run("shapes.ttl", "-", "\n<urn:a> x:t 1 .").ends(2, "standard input:2:9: ");
    run("-", "-", "").ends(2, "give - only once");
}

#[test]
fn a_fixpoint_repeats_the_rules_until_nothing_new_follows() {
    let shapes = |query: &str| {
        format!(
            "@prefix : <urn:> . :S sh:targetSubjectsOf :t ; sh:rule [ sh:construct '{query}' ] ."
        )
    };
    let data = b"<urn:a> <urn:t> <urn:b> . <urn:b> <urn:u> <urn:c> . <urn:c> <urn:u> <urn:d> .";
    let follow = shapes("CONSTRUCT { $this :t ?z } WHERE { $this :t/:u ?z }");
    let [first, second] = ["c", "d"].map(|end| format!("<urn:a> <urn:t> <urn:{end}> .\n"));
    check(&follow, data, "shapes.ttl data.nt", Ok(&first));
    let repeated = "shapes.ttl data.nt --fixpoint --max-rounds 5";
    check(&follow, data, repeated, Ok(&(first + &second)));
    let endless = shapes("CONSTRUCT { ?y :t [] } WHERE { $this :t ?y }");
    check(
        &endless,
        data,
        repeated,
        Err("still infer new triples after 5 rounds"),
    );
}
