//! Tests that two values for one sensor and time get a warning, wherever they stand.

use std::collections::BTreeMap;

use fastrand::Rng;
use leafward_recording::Options;

use crate::{lines_for, outcome};

fn warnings(files: &[(&str, &str)]) -> Vec<String> {
    let files: Vec<_> = files
        .iter()
        .map(|(name, text)| (*name, text.as_bytes()))
        .collect();
    let found = outcome(&files, Options::default());
    let lines = found
        .lines()
        .filter(|line| !line.starts_with("20") && !line.contains("unused key"));
    lines.map(str::to_owned).collect()
}

#[test]
fn the_warning_names_both_lines_and_the_column_and_its_advice_works() {
    let text = "row,date,kWh,cost,supply\n1,2026-03-19,7,1.5,power\n2,2026-03-20,8,1.6,power\n\
        3,2026-03-19,30,2.5,gas\n4,2026-03-20,31,2.6,gas";
    assert_eq!(
        lines_for(&[("power", "kWh")], text)[4],
        r#"log.csv:4: sensor power has a second value at 00:00: 30.0 here, and 7.0 on line 2; the rows differ in "supply" and "cost", so if they are of different series, pick one with a key such as recordedAs: "kWh[supply=power]" (2 such readings)"#
    );
    assert_eq!(
        lines_for(&[("power", "kWh[supply=power]")], text),
        [
            "00:00 power 7.0",
            "2026-03-20T00:00 power 8.0",
            r#"log.csv:2: 2 unused keys with 6 cells that no sensor takes: "cost" (4), "kWh[supply=gas]" (2)"#
        ]
    );
}

#[test]
fn two_files_are_told_apart_by_their_names() {
    assert_eq!(
        warnings(&[
            ("a.csv", "time,temp\n1773914400,1"),
            ("b.jsonl", "\n{\"time\":1773914400,\"temp\":2}")
        ]),
        [
            r#"b.jsonl:2: sensor temp has a second value at 2026-03-19T10:00:00Z: 2.0 here, and 1.0 at a.csv:2; if the files are of different sensors, pick one with a key such as recordedAs: "a/temp" (1 such reading)"#
        ]
    );
}

#[test]
fn two_keys_or_two_cells_of_a_row_can_conflict() {
    for (text, part) in [
        (
            "time,sensor,value\n1773914400,hum,1\n1773914400,Humidité,2",
            r#"it takes both "hum" and "Humidité""#,
        ),
        (
            "m temp=1 1773914400\nm,shelf=top temp=2 1773914400",
            r#""temp[shelf=]""#,
        ),
        (
            "m temp=1,temp=2 1773914400",
            "2.0 here, and 1.0 earlier on line 1",
        ),
        (
            "time,sensor,value,value\n1773914400,temp,1,2",
            "columns 3 and 4 are both named",
        ),
        (
            r#"{"time":1773914400,"sensor":"temp","value":1,"value":2}"#,
            "are both named",
        ),
        (
            r#"[{"t":1773914400,"n":"temp","v":1,"v":2},{"t":1773914400,"n":"hum","v":1}]"#,
            "it has the field \"v\" twice",
        ),
    ] {
        let found = warnings(&[("log.csv", text)]);
        assert!(found.len() == 1 && found[0].contains(part), "{found:?}");
    }
}

fn series(seconds: impl Iterator<Item = u32>) -> String {
    let rows = seconds.map(|second| format!("{},{second}\n", 1_773_914_400 + second));
    format!("time,temp\n{}", rows.collect::<String>())
}

#[test]
fn files_that_take_turns_get_a_warning_and_overlapping_exports_do_not() {
    let (even, odd) = (series((0..20).step_by(2)), series((1..20).step_by(2)));
    assert_eq!(
        warnings(&[("a.csv", &even), ("b.csv", &odd)]),
        [
            r#"b.csv:2: sensor temp gets its readings in turn from this file and from a.csv; if the files are of different sensors, pick one with a key such as recordedAs: "a/temp" (18 such changes)"#
        ]
    );
    let overlapping = [series(0..20), series(10..30), series(30..40)];
    let files: Vec<_> = ["c", "b", "a"]
        .into_iter()
        .zip(overlapping.iter().map(String::as_str))
        .collect();
    assert_eq!(warnings(&files), [""; 0]);
}

#[test]
fn a_conflict_is_found_across_the_chunks_of_the_temporary_file() {
    let found = warnings(&[("log.csv", &(series(0..130_000) + "1773914401,-1"))]);
    let expected = "log.csv:130002: sensor temp has a second value at 2026-03-19T10:00:01Z: -1.0 here, and 1.0 on line 3;";
    assert!(
        found.len() == 1 && found[0].starts_with(expected),
        "{found:?}"
    );
}

#[test]
fn sensors_beyond_the_limit_share_one_warning() {
    let names: Vec<_> = (0..30).map(|index| format!("s{index}")).collect();
    let keys: Vec<_> = names.iter().map(|name| (name.as_str(), "x")).collect();
    let found = lines_for(&keys, "time,x\n1773914400,1\n1773914400,2");
    assert_eq!(found.len(), 60 + 11);
    assert!(found[70].ends_with("(20 such readings)"), "{}", found[70]);
}

#[test]
fn exactly_the_sensors_with_two_values_are_named_in_any_order_and_format() {
    let mut conflict_count = 0;
    for seed in 0..150 {
        let mut rng = Rng::with_seed(seed);
        let mut values = BTreeMap::<_, Vec<u8>>::new();
        let texts = [(); 3].map(|()| {
            let row = |_| (1_773_914_400 + rng.u32(..25), *rng.choice(&["temp", "hum"]).unwrap(), rng.u8(..2));
            let mut rows: Vec<_> = (0..4).map(row).collect();
            match seed % 3 {
                0 => rows.sort(),
                1 => rows.sort_by(|a, b| b.cmp(a)),
                _ => {}
            }
            let format = rng.usize(..5);
            let lines = rows.into_iter().map(|(time, key, value)| {
                values.entry((key, time)).or_default().push(value);
                match format {
                    0 => format!("{time},{key},{value}\n"),
                    1 => format!("{{\"time\":{time},\"{key}\":{value}}}\n"),
                    2 => format!("room {key}={value} {time}\n"),
                    3 => format!("[{{\"t\":{time},\"n\":\"{key}\",\"v\":{value}}}]\n"),
                    _ => format!(
                        "[] sosa:madeBySensor '{key}' ; sosa:hasSimpleResult {value} ; sosa:resultTime '2026-03-19T10:00:{:02}Z' .\n",
                        time % 60
                    ),
                }
            });
            lines.collect::<String>()
        });
        let found = warnings(&[("a", &texts[0]), ("b", &texts[1]), ("c", &texts[2])]);
        for key in ["temp", "hum"] {
            let mut of_key = values.iter().filter(|((other, _), _)| *other == key);
            let has_conflict = of_key.any(|(_, all)| all.contains(&0) && all.contains(&1));
            let warning = format!("sensor {key} has a second value");
            let is_warned = found.iter().any(|line| line.contains(&warning));
            assert_eq!(is_warned, has_conflict, "seed {seed}: {found:?}");
            conflict_count += usize::from(has_conflict);
        }
    }
    assert!((30..200).contains(&conflict_count), "{conflict_count}");
}
