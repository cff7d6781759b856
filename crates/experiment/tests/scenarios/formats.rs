//! Tests the result formats that other programs read. The files in `frozen/` are the output of the
//! first release, and must never change.

use std::fs;

use leafward_api::EVENTS_FILE;
use leafward_experiment::VariantResult;
use serde_json::{Value, json};

use crate::fixture::{PLANT, flips, rule, run_with};

/// Checks that `found` has every field of `frozen`, with the same type. Values may differ, and
/// extra fields are allowed.
#[track_caller]
fn check_has_fields_of(found: &Value, frozen: &Value, path: &str) {
    match (found, frozen) {
        (_, Value::Object(fields)) => {
            for (name, field) in fields {
                check_has_fields_of(&found[name], field, &format!("{path}.{name}"));
            }
        }
        (_, Value::Array(items)) if !items.is_empty() => {
            check_has_fields_of(&found[0], &items[0], &format!("{path}[0]"));
        }
        (Value::Number(found), Value::Number(frozen)) if frozen.is_u64() => {
            assert!(found.is_u64(), "{path} is no longer a count");
        }
        _ => assert_eq!(
            std::mem::discriminant(found),
            std::mem::discriminant(frozen),
            "{path} is {found}"
        ),
    }
}

#[test]
fn the_json_line_and_the_columns_stay_as_they_were() {
    let results = run_with(
        PLANT,
        "duration: 300ms, compare: [CIP], workload: [{recording: r.csv}],
         events: [{at: 50ms, cut: hall, for: 100ms}], links: [{node: hall, latency: 2ms}], expect: {max: 1ms}",
        &[("r.csv", &flips([0, 100]))],
    );
    let line = include_str!("frozen/line.json");
    let frozen: Value = serde_json::from_str(line).unwrap();
    check_has_fields_of(&json!(results.only()), &frozen, "");
    // A cluster stores these results, so a later release must be able to read them.
    let stored: VariantResult = serde_json::from_str(line).unwrap();
    assert_eq!((stored.events, stored.settling.len()), (2, 1));

    let cells = |text: &str| -> Vec<csv::StringRecord> {
        let mut builder = csv::ReaderBuilder::new();
        let reader = builder.has_headers(false).from_reader(text.as_bytes());
        reader.into_records().map(Result::unwrap).collect()
    };
    let found = cells(&fs::read_to_string(results.path(EVENTS_FILE)).unwrap());
    let frozen = cells(include_str!("frozen/events.csv"));
    assert_eq!(found.len(), frozen.len());
    for (found_row, frozen_row) in found.iter().zip(&frozen) {
        for (index, column) in frozen[0].iter().enumerate() {
            let (found, frozen) = (&found_row[index], &frozen_row[index]);
            match column {
                _ if found == frozen => {}
                "id" => assert_eq!(found.len(), frozen.len()),
                "time" => assert!(found.contains('T') && found.ends_with('Z'), "{found}"),
                _ if column.ends_with("_s") || column.ends_with("_ms") => {
                    assert!(found.parse::<f64>().is_ok(), "{column}: {found}");
                }
                _ => panic!("{column} is {found}, and was {frozen}"),
            }
        }
    }
}

#[test]
fn no_spreadsheet_finds_a_formula_in_a_users_value() {
    let label = "=1+1,@SUM(A1);=2+2\t+3\r\n-4\",=5";
    let plant = PLANT.replace("type: integer", "type: string");
    let echo = "CONSTRUCT { ?m f:says ?label } WHERE { ?m f:strokes ?label }";
    let results = run_with(
        &format!("{plant}{}", rule("echo", echo, "")),
        &format!(
            "duration: 100ms, workload: [{{sensor: strokes, every: 50ms, oneOf: [{}]}}]",
            json!(label)
        ),
        &[],
    );
    let values: Value = serde_json::from_str(&results.rows()[0]["values"]).unwrap();
    assert_eq!(values["label"], label);
    for separator in [b',', b';', b'\t'] {
        let mut builder = csv::ReaderBuilder::new();
        let reader = builder.delimiter(separator).flexible(true);
        for row in reader
            .from_path(results.path(EVENTS_FILE))
            .unwrap()
            .records()
        {
            for cell in &row.unwrap() {
                assert!(!cell.starts_with(['=', '+', '-', '@']), "{cell}");
            }
        }
    }
}
