//! Tests of date formats, the order of day and month, and daylight saving time.

use leafward_recording::{DateOrder, Options, TimeUnit};

use crate::{check, check_with, outcome};

/// Reads `times` as one column, and expects the instants in row order followed by any warnings.
#[track_caller]
fn check_times(options: Options, times: &[&str], expected: &[&str]) {
    let rows: String = times
        .iter()
        .enumerate()
        .map(|(i, time)| format!("{time}\t{i}\n"))
        .collect();
    let found = outcome(
        &[("log.csv", format!("time\ttemp\n{rows}").as_bytes())],
        options,
    );
    let mut lines: Vec<_> = found
        .lines()
        .map(|line| line.split_once(" temp ").unwrap_or((line, "~")))
        .collect();
    lines.sort_by_key(|(_, row)| *row);
    assert_eq!(
        lines.iter().map(|(line, _)| *line).collect::<Vec<_>>(),
        expected,
        "{times:?}"
    );
}

fn in_paris() -> Options {
    Options {
        time_zone: Some("Europe/Paris".parse().unwrap()),
        ..Options::default()
    }
}

fn in_order(order: DateOrder) -> Options {
    Options {
        date_order: Some(order),
        ..Options::default()
    }
}

#[test]
fn date_forms() {
    for form in [
        "2026-03-19T18:30:00Z",
        "2026-03-19t18:30z",
        "2026-03-20 00:00:00+05:30",
        "2026-03-19 13:30:00-05",
        "2026-03-19 19:30:00.000 +0100 CET",
        "2026-03-19T19:30:00+01:00[Europe/Paris]",
        "2026-03-19 19:30 CET",
        "2026/3/19 18:30",
        "2026-03-19_18-30-00",
        "2026年3月19日 18:30",
        "20260319T183000Z",
        "20260319183000",
        "202603191830",
        "19/03/2026 18.30.00",
        "19.03.2026, 18:30",
        "3/19/2026 6:30 PM",
        "3/19/2026 6:30:00\u{202f}p.m.",
        "18:30:00 19/03/2026",
        "19-Mar-26 18:30",
        "19. März 2026 18:30",
        "19MAR2026:18:30:00",
        "March 19th, 2026 at 6:30pm",
        "Mar 19, 2026 @ 18:30:00.000",
        "Thu, 19 Mar 2026 18:30:00 GMT",
        "Thu Mar 19 18:30:00 UTC 2026",
        "Thu Mar 19 2026 19:30:00 GMT+0100 (Central European Standard Time)",
        "[19/Mar/2026:18:30:00 +0000]",
        "1773945000",
        "1773945000.0",
        "1.773945E+09",
        "1773945000000",
        "1773945000000000",
        "1773945000000000000",
    ] {
        check_times(Options::default(), &[form], &["2026-03-19T18:30:00Z"]);
    }
}

#[test]
fn edges_of_the_day_and_the_second() {
    for (form, expected) in [
        ("2026-03-19", "2026-03-19T00:00:00Z"),
        ("3/19/2026 12:05 AM", "2026-03-19T00:05:00Z"),
        ("3/19/2026 12 PM", "2026-03-19T12:00:00Z"),
        ("2026-03-19 24:00", "2026-03-20T00:00:00Z"),
        ("2026-03-19 18:30:00,25", "2026-03-19T18:30:00.25Z"),
        (
            "2026-03-19T18:30:00.123456789Z",
            "2026-03-19T18:30:00.123456Z",
        ),
        ("1773945000.123", "2026-03-19T18:30:00.123Z"),
    ] {
        check_times(Options::default(), &[form], &[expected]);
    }
}

#[test]
fn broken_times_are_counted() {
    check_times(
        Options::default(),
        &[
            "2026-03-19",
            "2026-02-30",
            "2026-03-19 25:00",
            "2026-03-19 1",
            "2026",
        ],
        &[
            "2026-03-19T00:00:00Z",
            r#"log.csv:3: "2026-02-30" is not a time (4 unreadable rows skipped)"#,
        ],
    );
}

#[test]
fn any_date_in_the_file_settles_day_and_month() {
    let text = format!("time,temp\n{}03/19/2026,2", "03/04/2026,1\n".repeat(5000));
    let found = outcome(&[("log.csv", text.as_bytes())], Options::default());
    assert_eq!(found.lines().next(), Some("2026-03-04T00:00:00Z temp 1.0"));
    check_times(
        Options::default(),
        &["03/03/2026"],
        &["2026-03-03T00:00:00Z"],
    );
}

#[test]
fn an_ambiguous_date_order_needs_the_flag() {
    check_times(
        Options::default(),
        &["03/03/2026", "03/04/2026"],
        &[
            "error: log.csv:3: \"03/04/2026\" could be 2026-04-03 or 2026-03-04, and no date in the file settles the order of day and month; give --date-order dmy or --date-order mdy",
        ],
    );
    check_times(
        in_order(DateOrder::DayFirst),
        &["03/04/2026"],
        &["2026-04-03T00:00:00Z"],
    );
    check_times(
        in_order(DateOrder::MonthFirst),
        &["03/04/2026"],
        &["2026-03-04T00:00:00Z"],
    );
    check_times(
        in_order(DateOrder::YearFirst),
        &["26-03-19"],
        &["2026-03-19T00:00:00Z"],
    );
    check_times(
        Options::default(),
        &["19/03/2026", "03/20/2026"],
        &[
            "error: log.csv:3: \"03/20/2026\" does not fit the order dmy of the date on line 2; correct it, or give --date-order dmy to skip such rows",
        ],
    );
}

#[test]
fn a_date_order_assumed_by_convention_gets_a_warning() {
    let advice = "if that is wrong, give --date-order";
    for form in ["19/03/26", "19.03.26"] {
        let warning = format!("log.csv:2: the date in \"{form}\" is read as 2026-03-19; {advice}");
        check_times(
            Options::default(),
            &[form],
            &["2026-03-19T00:00:00Z", &warning],
        );
    }
}

#[test]
fn small_numbers_as_times() {
    check("date,temp\n46100.75,1", &["2026-03-19T18:00:00Z temp 1.0"]);
    check(
        "time (ms),temp\n1500,1",
        &["1970-01-01T00:00:01.5Z temp 1.0"],
    );
    check(
        "time,temp\n46100.75,1",
        &[
            "error: log.csv:2: the time \"46100.75\" could count seconds or a spreadsheet's days; give --time-unit s or --time-unit spreadsheet",
        ],
    );
    let in_days = Options {
        time_unit: Some(TimeUnit::SpreadsheetDays),
        ..in_paris()
    };
    check_times(in_days, &["46100.75"], &["2026-03-19T17:00:00Z"]);
    check(
        "time,temp\n0,1",
        &[
            "1970-01-01T00:00:00Z temp 1.0",
            r#"log.csv:2: the time "0" is read as seconds since 1970; if that is wrong, give --time-unit"#,
        ],
    );
}

#[test]
fn the_zone_applies_to_times_that_name_none() {
    let times = ["2026-07-01 12:00", "2026-07-01 12:00Z", "1782910800"];
    check_times(
        in_paris(),
        &times,
        &[
            "2026-07-01T10:00:00Z",
            "2026-07-01T12:00:00Z",
            "2026-07-01T13:00:00Z",
        ],
    );
    check_times(
        Options::default(),
        &["2026-07-01 12:00 IST"],
        &[
            r#"error: log.csv:2: the zone in "2026-07-01 12:00 IST" is unknown or has several meanings; give --time-zone"#,
        ],
    );
}

#[track_caller]
fn check_autumn(local: &[&str], utc: &[&str]) {
    let mut local: Vec<_> = local
        .iter()
        .map(|clock| format!("2026-10-25 {clock}"))
        .collect();
    let mut utc: Vec<_> = utc
        .iter()
        .map(|clock| format!("2026-10-25T{clock}:00Z"))
        .collect();
    for _forwards_then_backwards in 0..2 {
        let [times, expected] =
            [&local, &utc].map(|all| all.iter().map(String::as_str).collect::<Vec<_>>());
        check_times(in_paris(), &times, &expected);
        local.reverse();
        utc.reverse();
    }
}

#[test]
fn the_order_of_rows_settles_the_hour_that_repeats() {
    check_autumn(
        &["02:00", "02:30", "02:00", "02:30", "03:00"],
        &["00:00", "00:30", "01:00", "01:30", "02:00"],
    );
    check_autumn(&["02:00", "02:00", "03:00"], &["00:00", "01:00", "02:00"]);
    check_autumn(&["02:50", "02:10", "03:30"], &["00:50", "01:10", "02:30"]);
    check_with(
        in_paris(),
        "time,sensor,value\n2026-10-25 02:00,temp,1\n2026-10-25 02:00,hum,2\n2026-10-25 02:00,temp,3\n2026-10-25 02:00,hum,4",
        &[
            "2026-10-25T00:00:00Z temp 1.0",
            "2026-10-25T00:00:00Z hum 2.0",
            "2026-10-25T01:00:00Z temp 3.0",
            "2026-10-25T01:00:00Z hum 4.0",
        ],
    );
}

#[test]
fn a_repeated_hour_that_stays_ambiguous_gets_a_warning() {
    check_times(
        in_paris(),
        &["2026-03-29 02:30", "2026-10-25 02:30"],
        &[
            "2026-03-29T01:30:00Z",
            "2026-10-25T00:30:00Z",
            r#"log.csv:3: "2026-10-25 02:30" comes twice when the clocks go back, and the order of the rows leaves it ambiguous; read with the offset before the change, +02 (1 such row)"#,
            r#"log.csv:2: "2026-03-29 02:30" is skipped when the clocks go forward; read with the offset before the change, +01 (1 such row)"#,
        ],
    );
}
