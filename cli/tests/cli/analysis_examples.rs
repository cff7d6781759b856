//! Tests that `examples/analyses` does what its README says.

use std::path::{Path, PathBuf};

use serde_json::json;

use crate::analysis::Run;

const README: &str = include_str!("../../../examples/analyses/README.md");

fn folder() -> PathBuf {
    Path::new(env!("CARGO_MANIFEST_DIR")).join("../examples/analyses")
}

/// Splits a command at spaces, except between single quotes.
fn words(command: &str) -> Vec<&str> {
    let mut words = Vec::new();
    for (number, part) in command.split('\'').enumerate() {
        match number % 2 {
            0 => words.extend(part.split_whitespace()),
            _ => words.push(part),
        }
    }
    words
}

#[test]
fn each_command_prints_what_is_shown_and_each_faulty_twin_is_caught() {
    let mut caught_count = 0;
    for shown in README.split("$ leafward ").skip(1) {
        let (command, rest) = shown.split_once('\n').unwrap();
        let run = Run::new(&folder(), &words(command), "");
        assert_eq!(run.stdout, rest.split("```").next().unwrap(), "{command}");
        let is_faulty = command.contains("faulty");
        caught_count += usize::from(is_faulty);
        run.ends(i32::from(is_faulty || command.contains("queries")), "");
    }
    assert_eq!(caught_count, 3);
}

#[test]
fn a_real_run_hands_its_rule_over_and_delivers_every_event() {
    let out = tempfile::tempdir().unwrap();
    let out = out.path().to_str().unwrap();
    let run = |arguments: &[&str]| Run::new(&folder(), arguments, "").ends(0, "");
    run(&["run", "-f", "handover", "--out", out]);
    let analyzed = run(&["analyze", "-f", "handover", out, "-o", "json"]);
    let [handover, delivered] = &analyzed.lines()[..] else {
        panic!("{}", analyzed.stdout);
    };
    let values = json!({"old": "hall", "new": "site", "rule": "warm-draught"});
    assert_eq!(handover["values"], values);
    assert_eq!(handover["verdict"], "pass");
    assert_eq!(delivered["holds"], true);
    assert!(!analyzed.stderr.contains("vacuous"), "{}", analyzed.stderr);
}
