//! Tests that messages spell each option as a flag, or as a Scenario's field.

use leafward_recording::{DateOrder, OptionStyle, Options};

use crate::outcome;

/// Checks the message that reading `text` gives. It must contain `flags` under
/// `OptionStyle::Flags`, and `fields` under `OptionStyle::ScenarioFields`.
#[track_caller]
fn check_with(options: Options, text: &str, flags: &str, fields: &str) {
    for (style, expected) in [
        (OptionStyle::Flags, flags),
        (OptionStyle::ScenarioFields, fields),
    ] {
        let options = Options {
            style,
            ..options.clone()
        };
        let found = outcome(&[("log.csv", text.as_bytes())], options);
        assert!(found.contains(expected), "{found}");
    }
}

#[track_caller]
fn check(text: &str, flags: &str, fields: &str) {
    check_with(Options::default(), text, flags, fields);
}

fn observation_at(time: &str) -> String {
    format!("[] sosa:madeBySensor 'temp' ; sosa:hasSimpleResult 1 ; sosa:resultTime '{time}' .")
}

#[test]
fn the_default_style_is_flags() {
    assert_eq!(Options::default().style, OptionStyle::Flags);
}

#[test]
fn the_time_zone_is_spelled_in_either_style() {
    for text in [
        "time\ttemp\n2026-07-01 12:00 IST\t1",
        "Time (CST)\ttemp\n2026-07-01 12:00\t1",
        observation_at("2026-07-01 12:00 IST").as_str(),
    ] {
        check(text, "give --time-zone", "give `timeZone`");
    }
}

#[test]
fn the_date_order_is_spelled_in_either_style() {
    check(
        "time\ttemp\n03/04/2026 10:00\t1",
        "give --date-order dmy or --date-order mdy",
        "give `dateOrder: dmy` or `dateOrder: mdy`",
    );
    check(
        "time\ttemp\n19/03/2026 10:00\t1\n03/20/2026 10:00\t2",
        "give --date-order dmy to skip",
        "give `dateOrder: dmy` to skip",
    );
    for text in [
        "time\ttemp\n03.04.2026 10:00\t1",
        observation_at("03/04/2026 10:00").as_str(),
    ] {
        check(text, "give --date-order", "give `dateOrder`");
    }
    let month_first = Options {
        date_order: Some(DateOrder::MonthFirst),
        ..Options::default()
    };
    check_with(
        month_first,
        "time\ttemp\n19/03/2026 10:00\t1",
        "do not fit --date-order mdy",
        "do not fit `dateOrder: mdy`",
    );
}

#[test]
fn the_time_unit_is_spelled_in_either_style() {
    check(
        "time\ttemp\n46100.75\t1",
        "give --time-unit s or --time-unit spreadsheet",
        "give `timeUnit: s` or `timeUnit: spreadsheet`",
    );
    check("time\ttemp\n0\t1", "give --time-unit", "give `timeUnit`");
}

#[test]
fn the_decimal_mark_is_spelled_in_either_style() {
    check(
        "time\ttemp\n1773914400\t1,234",
        "give --decimal-mark comma or --decimal-mark point",
        "give `decimalMark: comma` or `decimalMark: point`",
    );
    check(
        "time;temp\n1773914400;1,234",
        "give --decimal-mark",
        "give `decimalMark`",
    );
}

#[test]
fn text_from_the_file_that_looks_like_a_flag_is_quoted_unchanged() {
    let quoted = "\"--time-zone\"";
    check("time,temp,--time-zone\n1773914400,1,2", quoted, quoted);
}
