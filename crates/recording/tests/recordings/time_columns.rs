//! Tests of zones that are stated outside the times, and of columns of times that are not read.

use leafward_recording::Options;

use crate::outcome;

/// Returns the first reading's time, and the warnings other than that of unused keys.
fn read(text: &str, zone: Option<&str>) -> (String, String) {
    let options = Options {
        time_zone: zone.map(|zone| zone.parse().unwrap()),
        ..Options::default()
    };
    let found = outcome(&[("log.csv", text.as_bytes())], options);
    let (readings, warnings): (Vec<_>, Vec<_>) = found
        .lines()
        .filter(|line| !line.contains("unused key"))
        .partition(|line| line.starts_with("20"));
    let time = readings.first().map_or("", |line| &line[5..16]);
    (time.to_owned(), warnings.join("\n"))
}

#[track_caller]
fn check(text: &str, zone: Option<&str>, time: &str, warning: &str) {
    let found = read(text, zone);
    let is_as_expected = found.1.contains(warning) && found.1.is_empty() == warning.is_empty();
    assert!(found.0 == time && is_as_expected, "{text}\n{found:?}");
}

fn under(header: &str) -> String {
    format!("{header};temp\n2026-07-01 12:00;1")
}

#[test]
fn a_zone_in_the_header_applies() {
    for (header, time) in [
        ("Date Time, GMT-05:00", "07-01T17:00"),
        ("Date Time - GMT −04:00", "07-01T16:00"),
        ("Local time (utc+5:30)", "07-01T06:30"),
        ("Date-Time (-0300)", "07-01T15:00"),
        ("time_Europe/Paris", "07-01T10:00"),
        ("Date-Time (EST/EDT)", "07-01T16:00"),
        ("timestamp_utc", "07-01T12:00"),
        ("Date/Time-1", "07-01T12:00"),
        ("START TIME", "07-01T12:00"),
    ] {
        check(&under(header), None, time, "");
    }
    check(
        "Date;Time, GMT+02:00;temp\n2026-07-01;12:00;1",
        None,
        "07-01T10:00",
        "",
    );
    check(
        "time;temp\nUTC+2;°C\n2026-07-01 12:00;1",
        None,
        "07-01T10:00",
        "",
    );
    check(
        r#"{"time (UTC+2)": "2026-07-01 12:00", "temp": 1}"#,
        None,
        "07-01T10:00",
        "",
    );
    check(
        "Time (UTC+2);temp\n2026-07-01 12:00Z;1",
        None,
        "07-01T12:00",
        "",
    );
}

#[test]
fn the_option_yields_to_a_certain_zone_and_settles_an_uncertain_one() {
    let paris = Some("Europe/Paris");
    check(&under("Time (GMT+02:00)"), paris, "07-01T10:00", "");
    check(
        &under("Time (UTC)"),
        paris,
        "07-01T12:00",
        "and not with that of --time-zone",
    );
    for (header, time, warning) in [
        (
            "Time (CET)",
            "07-01T11:00",
            "+01, in summer and winter alike",
        ),
        (
            "Time (UTC+01:00) Amsterdam",
            "07-01T11:00",
            "in summer and winter alike",
        ),
        (
            "Time (CST)",
            "07-01T12:00",
            "read as UTC, although their header is \"Time (CST)\"",
        ),
        ("Time (UTC+5.5)", "07-01T12:00", "read as UTC, although"),
        (
            "Date.Time..GMT.05.00",
            "07-01T12:00",
            "read as UTC, although",
        ),
        ("Local time", "07-01T12:00", "read as UTC, although"),
    ] {
        check(&under(header), None, time, warning);
        check(&under(header), paris, "07-01T10:00", "");
    }
}

#[test]
fn a_zone_in_a_title_or_another_column_gets_a_warning() {
    for (text, hint) in [
        (
            format!("Time Zone;UTC+08:00\n{}", under("time")),
            "line 1 has \"UTC+08:00\"",
        ),
        (
            format!(
                "lat;utc_offset_seconds;timezone\n48;7200;Europe/Paris\n\n{}",
                under("time")
            ),
            "\"Europe/Paris\"",
        ),
        (
            "time;temp;tz\n2026-07-01 12:00;1;Asia/Tokyo".to_owned(),
            "\"tz\" is \"Asia/Tokyo\"",
        ),
        (
            r#"{"timezone": "CDT", "rows": [{"time": "2026-07-01 12:00", "temp": 1}]}"#.to_owned(),
            "\"CDT\"",
        ),
    ] {
        check(&text, None, "07-01T12:00", hint);
        check(&text, Some("+02:00"), "07-01T10:00", "");
    }
    for title in [
        "Time zone: UTC",
        "Exported 2026-07-02 08:00 CET",
        "Zone;Cold room",
    ] {
        check(
            &format!("{title}\n{}", under("time")),
            None,
            "07-01T12:00",
            "",
        );
    }
}

#[test]
fn an_unquoted_comma_before_the_zone_does_not_shift_the_names() {
    check(
        "Date Time, GMT-05:00,temp\n2026-07-01 12:00,1",
        None,
        "07-01T17:00",
        "",
    );
}

#[test]
fn a_second_header_with_another_zone_or_order_is_an_error() {
    for text in [
        "#;Time, GMT-05:00;temp\n1;2026-03-01 12:00;1\n#;Time, GMT-04:00;temp\n1;2026-07-01 12:00;1",
        "Time, GMT-05:00;temp\n2026-03-01 12:00;1\nTime, GMT-04:00;temp\n2026-07-01 12:00;1",
        "#time;temp;hum\n2026-03-01 12:00;1;2\n#time;hum;temp\n2026-07-01 12:00;2;1",
    ] {
        check(text, None, "", "error: log.csv:3: a second header");
    }
    check(
        "#time;temp\n2026-07-01 12:00;1\n# time;temp\n# reset; by hand",
        None,
        "07-01T12:00",
        "",
    );
}

#[test]
fn a_column_that_is_only_like_a_time_of_day_is_not_used() {
    check(
        "date,sunrise,temp\n2026-07-01,04:50,1",
        None,
        "07-01T00:00",
        "",
    );
    check(
        "date,time,temp\n2026-07-01,10.5,1",
        None,
        "",
        "\"2026-07-01 10.5\" is not a time",
    );
    check(
        "_start,_time,_value,_field\n2026-06-01T08:12:00Z,2026-07-01T00:00:00Z,1,temp",
        None,
        "07-01T00:00",
        "",
    );
    check(
        "date,time,temp\n2026-07-01 12:00,10:30,1\n2026-07-02 12:00,11:30,1",
        None,
        "07-01T12:00",
        "where it never changes, and not from \"time\"",
    );
    check(
        r#"{"date": "2026-07-01", "time": {"h": 10}, "temp": 1}"#,
        None,
        "07-01T00:00",
        "placed at midnight",
    );
}

#[test]
fn millimetres_of_rain_are_not_minutes() {
    check(
        "date,hour,mm,temp\n2026-07-01,13,4,1",
        None,
        "07-01T13:00",
        "",
    );
    let lines = crate::lines_for(&[("rain", "mm")], "date,hh,mm\n2026-03-19,13,0.2");
    assert_eq!(lines, ["13:00 rain 0.2"]);
}

#[test]
fn the_parts_of_a_time_are_joined() {
    for text in [
        "date,time,temp,AM/PM\n2026-07-01,01:30,1,PM",
        "date,hour,mins,temp\n2026-07-01,13,30,1",
        "year,month,day,hours,minutes,temp\n2026,7,1,13,30,1",
        "Date,Time,temp\n2026-07-01,1899-12-30 13:30:00,1",
        r#"{"time": {"_nanoseconds": 500000000, "_seconds": 1782912600}, "temp": 1}"#,
        "date,hh,mm,temp\n2026-07-01,13,30,1",
        "Datum;Beginn;temp\n2026-07-01;13:30 Uhr;1",
    ] {
        check(text, None, "07-01T13:30", "");
    }
    check(
        "Date,Hour Ending,temp\n2026-07-01,13,1",
        None,
        "07-01T13:00",
        "",
    );
    check(
        "date,hour,min,max,temp\n2026-07-01,13,4,9,1",
        None,
        "07-01T13:00",
        "",
    );
}

#[test]
fn a_time_of_day_that_is_not_read_gets_a_warning() {
    for (name, cell) in [
        ("Interval", "13:30 - 13:45"),
        ("Time of day", "13.5"),
        ("Tme", "1330"),
    ] {
        let warning = format!("placed at midnight, because \"{cell}\" in \"{name}\" is not read");
        check(
            &format!("date,{name},temp\n2026-07-01,{cell},1"),
            None,
            "07-01T00:00",
            &warning,
        );
        let long = format!(
            r#"{{"date": "2026-07-01", "{name}": "{cell}", "sensor": "temp", "value": 1}}"#
        );
        check(&long, None, "07-01T00:00", &warning);
    }
    for name in ["sun hours", "run time", "tide"] {
        check(
            &format!("date,{name},temp\n2026-07-01,5,1\n2026-07-02,6,1"),
            None,
            "07-01T00:00",
            "",
        );
    }
}

#[test]
fn another_column_does_not_silently_replace_an_unreadable_time() {
    check(
        "serial,timestamp,temp\n1234567890,Jul 1 12:00:00,1",
        None,
        "",
        "error: log.csv:2: found no time",
    );
    for name in ["timestamp", "Timestmp"] {
        let text = format!("{name},last_seen,temp\n2026-W27-3T12:00,2026-06-01 08:00,1");
        check(
            &text,
            None,
            "06-01T08:00",
            "is not a time, so the times are taken from \"last_seen\"",
        );
    }
    check(
        "date,exported,temp\n2026-07-01,2026-08-01 08:00,1",
        None,
        "08-01T08:00",
        "\"date\" has other dates",
    );
    check(
        "date,logged,temp\n2026-07-01,2026-07-01 08:00,1",
        None,
        "07-01T08:00",
        "",
    );
}

#[test]
fn one_json_object_without_a_time_does_not_decide_for_the_others() {
    for first in ["null", "\"soon\""] {
        let row =
            |time| format!("{{\"time\": {time}, \"seen\": \"2026-06-01T08:00Z\", \"temp\": 1}}\n");
        let text = row(first) + &row("\"2026-07-01T12:00Z\"");
        check(
            &text,
            None,
            "07-01T12:00",
            "is not a time (1 unreadable row skipped)",
        );
    }
}

#[test]
fn tables_side_by_side_get_a_warning_where_their_times_differ() {
    for second in ["Time", "Time.1", "hum time"] {
        let text = format!("Time,temp,{second},hum\n2026-07-01 12:00,1,2026-07-01 12:00,2\n");
        check(&text, None, "07-01T12:00", "");
        let warning = "log.csv:3: all values get the time in column 1, but column 3";
        check(
            &(text + "2026-07-01 12:05,1,2026-07-01 12:07,2"),
            None,
            "07-01T12:00",
            warning,
        );
    }
}
