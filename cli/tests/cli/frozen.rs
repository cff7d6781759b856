//! Tests the compatibility of the commands' JSON output. A later version may only add fields.
//!
//! If a test here fails, fix the code. Lines may be added to `frozen/output.txt`, but never
//! changed.

use std::path::Path;

use serde_json::{Value, json};

use crate::analysis::Run;

const OUTPUT: &str = include_str!("../frozen/output.txt");
/// Matches any string, because the wording of a message may change.
const ANY_TEXT: &str = "…";

fn keeps(now: &Value, frozen: &Value) -> bool {
    match (now, frozen) {
        (Value::Object(now), Value::Object(frozen)) => frozen
            .iter()
            .all(|(key, frozen)| now.get(key).is_some_and(|now| keeps(now, frozen))),
        (Value::Array(now), Value::Array(frozen)) => {
            now.len() == frozen.len() && now.iter().zip(frozen).all(|(a, b)| keeps(a, b))
        }
        _ => now == frozen || now.is_string() && frozen == ANY_TEXT,
    }
}

#[test]
fn each_command_prints_what_it_has_promised() {
    let folder = Path::new(env!("CARGO_MANIFEST_DIR")).join("tests/frozen");
    for case in OUTPUT.split("\n\n") {
        let parse = |line| serde_json::from_str::<Value>(line).unwrap();
        let mut lines = case.lines().map(parse);
        let command = lines.next().unwrap();
        let arguments = command["run"].as_array().unwrap().iter();
        let arguments = Vec::from_iter(arguments.flat_map(Value::as_str).chain(["-o", "json"]));
        let status = command["status"].as_i64().unwrap() as i32;
        let run = Run::new(&folder, &arguments, "").ends(status, "");
        let frozen = Value::from_iter(lines);
        assert!(
            frozen != json!([]) && keeps(&run.lines().into(), &frozen),
            "{case}\nis now\n{}",
            run.stdout
        );
    }
}

#[test]
fn a_field_may_be_added_but_not_lost_or_changed() {
    let frozen = json!({"index": [1, 2], "reason": ANY_TEXT});
    for (now, is_kept) in [
        (json!({"index": [1, 2], "reason": "why", "new": 0}), true),
        (json!({"index": [1, 2]}), false),
        (json!({"index": [1, "2"], "reason": "why"}), false),
        (json!({"index": [1, 2, 3], "reason": "why"}), false),
        (json!({"index": [1, 2], "reason": null}), false),
    ] {
        assert_eq!(keeps(&now, &frozen), is_kept, "{now}");
    }
}
