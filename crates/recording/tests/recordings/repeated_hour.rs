//! Tests of the hour that repeats when daylight saving time ends, as loggers and databases write
//! it.

use fastrand::Rng;
use jiff::Timestamp;
use leafward_recording::{Options, Zone};

use crate::outcome;

/// The start of the repeated hour: 2026-10-25T00:00:00Z, when clocks in Paris first show 02:00.
const FOLD_START_SECONDS: i64 = 1_792_886_400;

fn read_in_paris(text: &str) -> String {
    let options = Options {
        time_zone: "Europe/Paris".parse::<Zone>().ok(),
        ..Options::default()
    };
    outcome(&[("log.csv", text.as_bytes())], options)
}

#[test]
fn local_times_give_what_utc_gives_in_any_usual_order() {
    for seed in 0..48 {
        let mut rng = Rng::with_seed(seed);
        let mut rows = Vec::new();
        for (sensor, lag_seconds) in [("temp", 0), ("hum", 7), ("people", 20)] {
            let period_seconds = rng.choice([600, 900, 1800, 3600]).unwrap();
            for seconds in (-7200..14_400).step_by(period_seconds) {
                let time = Timestamp::from_second(FOLD_START_SECONDS + seconds + lag_seconds);
                rows.push((time.unwrap(), sensor, rng.u8(..)));
            }
        }
        match seed % 3 {
            0 => rows.sort(),
            // This imitates the order of arrival, in which rows are a few seconds out of time
            // order.
            1 => rows.sort_by_key(|row| (row.0.as_second() / 60, row.2)),
            _ => {}
        }
        if seed % 2 == 0 {
            rows.reverse();
        }
        let file = |show: fn(Timestamp) -> String| {
            let lines = rows
                .iter()
                .map(|row| format!("{},{},{}\n", show(row.0), row.1, row.2));
            format!("time,sensor,value\n{}", lines.collect::<String>())
        };
        let local = file(|time| time.in_tz("Europe/Paris").unwrap().datetime().to_string());
        let utc = file(|time| time.to_string());
        assert_eq!(read_in_paris(&local), read_in_paris(&utc), "seed {seed}");
    }
}

#[test]
fn a_row_a_second_late_does_not_begin_the_repeated_hour() {
    let found = read_in_paris(
        "time,sensor,value\n2026-10-25 02:10:01,temp,1\n2026-10-25 02:10:00,hum,2\n2026-10-25 02:20:00,temp,3",
    );
    assert!(found.contains("2026-10-25T00:20:00Z temp 3.0"), "{found}");
    assert!(found.ends_with("+02 (3 such rows)"), "{found}");
}

#[test]
fn turtle_accepts_other_date_forms_and_reports_their_ambiguities() {
    let read = |time: &str| {
        read_in_paris(&format!(
            "[] sosa:madeBySensor 'temp' ; sosa:hasSimpleResult 1 ; sosa:resultTime '{time}' ."
        ))
    };
    for time in [
        "2026-10-25T04:30:00",
        "25/10/2026 04:30",
        "Oct 25 2026 3:30 AM UTC",
    ] {
        assert_eq!(read(time), "2026-10-25T03:30:00Z temp 1.0");
    }
    assert!(read("03/04/2026 10:00").contains("give --date-order"));
    assert!(read("2026-03-29T02:30:00").contains("is skipped when the clocks go forward"));
    assert_eq!(
        read("2026-10-25T02:30:00"),
        "2026-10-25T00:30:00Z temp 1.0\nlog.csv: the observation at index 0: \"2026-10-25T02:30:00\" comes twice when the clocks go back; read with the offset before the change, +02 (1 such row)"
    );
}
