//! Tests of decimal marks, placeholders, units and the sensors' types.

use leafward_recording::{DecimalMark, Options};

use crate::outcome;

/// Reads `cells` as one column, and expects their values followed by any warnings.
#[track_caller]
fn check_with(options: Options, key: &str, cells: &[&str], expected: &[&str]) {
    let rows: String = cells
        .iter()
        .zip(1_773_914_400..)
        .map(|(cell, time)| format!("{time}\t{cell}\n"))
        .collect();
    let found = outcome(
        &[("log.csv", format!("time\t{key}\n{rows}").as_bytes())],
        options,
    );
    let start = format!("Z {key} ");
    let values: Vec<_> = found
        .lines()
        .map(|line| line.split_once(&start).map_or(line, |(_, value)| value))
        .collect();
    assert_eq!(values, expected);
}

#[track_caller]
fn check(key: &str, cells: &[&str], expected: &[&str]) {
    check_with(Options::default(), key, cells, expected);
}

#[test]
fn cells_take_their_sensors_type() {
    check("door", &["on", "FALSE", "1,0"], &["true", "false", "true"]);
    check("people", &["3", "4.0", "1 200"], &["3", "4", "1200"]);
    check("mode", &["1,5", "unknown"], &[r#""1,5""#, r#""unknown""#]);
}

#[test]
fn other_numbers_settle_the_decimal_mark() {
    check(
        "temp",
        &["1,234", "1.234", "0,5"],
        &["1.234", "1234.0", "0.5"],
    );
    check(
        "temp",
        &["1,234", "1.234", "0.5"],
        &["1234.0", "1.234", "0.5"],
    );
    check("temp", &["1.234"], &["1.234"]);
}

#[test]
fn an_unconfirmed_decimal_mark_gets_a_warning() {
    let advice =
        "is read with three decimals; if those are thousands, give --decimal-mark (1 such cell)";
    let warning = format!("log.csv:2: \"21,500\" {advice}");
    crate::check("time;temp\n1773914400;21,500", &[crate::CLEAN[0], &warning]);
    let warning = format!("log.csv:3: \"1.360\" {advice}");
    check("temp", &["955", "1.360"], &["955.0", "1.36", &warning]);
    crate::check(
        "time;temp;hum\n1773914400;955;0,5\n1773914460;1,360;0,5",
        &[
            "error: log.csv:3: \"1,360\" could hold a decimal mark or a thousands separator, and the file does not settle which; give --decimal-mark comma or --decimal-mark point",
        ],
    );
}

#[test]
fn an_ambiguous_decimal_mark_needs_the_flag() {
    check(
        "temp",
        &["7", "1,234"],
        &[
            "error: log.csv:3: \"1,234\" could hold a decimal mark or a thousands separator, and the file does not settle which; give --decimal-mark comma or --decimal-mark point",
        ],
    );
    let options = Options {
        decimal_mark: Some(DecimalMark::Comma),
        ..Options::default()
    };
    check_with(options, "temp", &["1,234"], &["1.234"]);
}

#[test]
fn missing_values_are_dropped_quietly_and_placeholders_are_counted() {
    check("temp", &["-200,0", "err", "", "1"], &["1.0"]);
    check(
        "temp",
        &["unavailable", "1", "NaN", "Unavailable", "inf", "warm"],
        &[
            "1.0",
            r#"log.csv:6: "inf" is not a number (2 unreadable cells of sensor temp skipped)"#,
            r#"log.csv:2: "unavailable" for sensor temp is not a reading (2 such cells skipped)"#,
            r#"log.csv:4: "NaN" for sensor temp is not a reading (1 such cell skipped)"#,
        ],
    );
    check(
        "temp",
        &["warm"],
        &[r#"error: log.csv:2: "warm" is not a number; the file has no reading that can be read"#],
    );
}

#[test]
fn a_unit_is_dropped_but_never_mixed_with_another() {
    check(
        "temp",
        &["21,5 °C", "70°F"],
        &[
            "21.5",
            r#"log.csv:3: "70°F" is not a number (1 unreadable cell of sensor temp skipped)"#,
            r#"log.csv:2: the unit in "21,5 °C" is dropped (1 such cell)"#,
        ],
    );
}
