//! Tests of JSON whose rows are in arrays inside an object.

use crate::{CLEAN, check, check_clean, lines_for};

#[test]
fn rows_are_found_in_the_members_of_an_object() {
    for text in [
        // The outer time is that of the export, and the outer `temp` describes the column.
        r#"{"count": 2, "generated_at": "2026-04-01T08:00:00Z", "units": {"temp": "°C"}, "errors": [],
            "sensors": [{"name": "temp", "max": 8}],
            "result": {"rows": [{"time": 1773914400, "temp": 21.5, "hum": 40},
                                {"time": 1773914460, "temp": 22, "hum": 41},]}}"#,
        "{\"data\": [\n{\"time\": 1773914400, \"temp\": 21.5, \"hum\": 40},\n{\"time\": 1773914460, \"temp\": 22, \"hum\": 41}\n]}",
        r#"{"temp": [{"ts": 1773914400, "value": "21.5"}, {"ts": 1773914460, "value": "22"}],
            "hum": [{"ts": 1773914400, "value": "40"}, {"ts": 1773914460, "value": "41"}]}"#,
        r#"{"results": [{"series": [{"name": "air", "columns": ["time", "temp", "hum"],
            "values": [[1773914400, 21.5, 40], [1773914460, 22, 41]]}]}]}"#,
        r#"{"result": [{"metric": {"__name__": "temp"}, "values": [[1773914400, "21.5"], [1773914460, "22"]]},
                       {"metric": {"__name__": "hum"}, "values": [[1773914400, "40"], [1773914460, "41"]]}]}"#,
        r#"{"hourly": {"time": ["2026-03-19T10:00", "2026-03-19T10:01"], "temp": [21.5, 22], "hum": [40, 41]}}"#,
        r#"{"date": "2026-03-19", "set": [{"time": "10:00", "temp": 21.5, "hum": 40}, {"time": "10:01", "temp": 22, "hum": 41}]}"#,
        r#"{"time": 1773914400, "all": [{"sensor": "temp", "value": 21.5}, {"sensor": "hum", "value": 40}]}
           {"time": 1773914460, "all": [{"sensor": "temp", "value": 22}, {"sensor": "hum", "value": 41}]}"#,
        r#"[[{"entity_id": "temp", "state": "21.5", "last_changed": 1773914400}, {"state": "22", "last_changed": 1773914460}],
            [{"entity_id": "hum", "state": "40", "last_changed": 1773914400}, {"state": "41", "last_changed": 1773914460}]]"#,
    ] {
        check_clean(text);
    }
}

#[test]
fn a_row_is_reported_at_its_own_line_and_never_gets_the_time_of_the_export() {
    check(
        "{\"generated\": \"2026-04-01T08:00:00Z\", \"data\": [\n {\"temp\": 9},\n {\"time\": 1773914400, \"temp\": 21.5},\n {\"time\": 1773914460, \"temp\": \"x\"}]}",
        &[
            CLEAN[0],
            "log.csv:2: found no time in \"9, data\"; a row needs a value and a time with its date, such as 2026-03-09T10:30:00Z or 1773052200 (1 unreadable row skipped)",
            "log.csv:4: \"x\" is not a number (1 unreadable cell of sensor temp skipped)",
        ],
    );
    let found = lines_for(
        &[("a", "t1")],
        r#"{"start": "2026-03-19T10:00:00Z", "data": [{"time": "noon", "t1": 1}]}"#,
    );
    assert!(
        found[0].starts_with("error: log.csv:1: found no time"),
        "{found:?}"
    );
}

#[test]
fn values_beyond_the_last_time_of_their_columns_are_unreadable() {
    let found = lines_for(&[("a", "t1")], r#"{"time": [1773914400], "t1": [1, 2, 3]}"#);
    assert_eq!(found[0], "10:00 a 1.0");
    assert!(
        found[1].ends_with("(2 unreadable rows skipped)"),
        "{found:?}"
    );
}

#[test]
fn outer_members_tell_series_apart() {
    let by_id = r#"{"devices": [{"id": "a", "log": [{"time": 1773914400, "t1": 1}]}, {"id": "b", "log": [{"time": 1773914400, "t1": 2}]}]}"#;
    let by_member =
        r#"{"a": [{"time": 1773914400, "t1": 1}], "b": [{"time": 1773914400, "t1": 2}]}"#;
    for (text, column) in [(by_id, "id"), (by_member, "_member")] {
        let [a, b] = ["a", "b"].map(|label| format!("t1[{column}={label}]"));
        assert!(lines_for(&[("one", "t1")], text)[2].contains(&a));
        assert_eq!(
            lines_for(&[("a", &a), ("b", &b)], text),
            ["10:00 a 1.0", "10:00 b 2.0"]
        );
    }
}

#[test]
fn a_message_with_arrays_of_other_things_stays_one_row() {
    let unused = r#"log.csv:1: 1 unused key with 1 cell that no sensor takes: "extra" (1)"#;
    let message = |array| format!(r#"{{"time": 1773914400, "temp": 21.5, "extra": {array}}}"#);
    for array in [
        r#"[{"time": 1773914401, "rssi": -80}]"#,
        r#"[{"sensor": "temp", "limit": 8}]"#,
        "[1, 2]",
    ] {
        check(&message(array), &[CLEAN[0], unused]);
    }
    check(
        &message(r#"[{"time": 1773918000, "temp": 30}]"#),
        &[
            CLEAN[0],
            r#"log.csv:1: the rows in "extra" are not read, because the object around them is a row itself; to read them, put them in a file of their own (1 such row)"#,
            unused,
        ],
    );
}
