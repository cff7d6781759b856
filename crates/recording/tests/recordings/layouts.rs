//! Tests of long, wide, single-series and JSON layouts, and of titles and comments around the data.

use leafward_recording::Options;

use crate::{CLEAN, check, check_clean, outcome};

fn long(header: &str, row: fn(usize, &str, &str, &str) -> String) -> String {
    let rows = [
        (0, "temp", "21.5"),
        (0, "hum", "40"),
        (1, "temp", "22"),
        (1, "hum", "41"),
    ];
    let lines = rows
        .iter()
        .enumerate()
        .map(|(index, (minute, key, value))| {
            row(index, &format!("2026-03-19 10:0{minute}:00"), key, value) + "\n"
        });
    format!("{header}\n{}", lines.collect::<String>())
}

#[test]
fn long_tables() {
    check_clean(&long("time,sensor,value", |_, t, k, v| {
        format!("{t},{k},{v}")
    }));
    check_clean(&long("chrono,name,value", |_, t, k, v| {
        format!("{t},{k},{v}")
    }));
    check_clean(&long("entity_id,state,last_changed", |_, t, k, v| {
        format!("{k},{v},{t}")
    }));
    check_clean(&long("Wann|Was|Wieviel", |_, t, k, v| {
        format!("{t}|{k}|{v}")
    }));
    check_clean(&long("", |_, t, k, v| format!("{v};{t};{k}")));
    check_clean(&long("", |_, t, k, v| format!("{t} {k}  {v}")));
    check_clean(&long("id,time,device,type,value,unit", |i, t, k, v| {
        format!("{i},{t},pi,{k},{v},x")
    }));
    check_clean(&long(
        "#datatype,string,dateTime\n,result,_start,_time,_value,_field,_measurement",
        |_, t, k, v| format!(",,2020-01-01T00:00:00Z,{t},{v},{k},room"),
    ));
}

#[test]
fn row_numbers_are_skipped() {
    check_clean(&long(",time,sensor,value", |i, t, k, v| {
        format!("{i},{t},{k},{v}")
    }));
    check_clean(&long("time,sensor,value", |i, t, k, v| {
        format!("\"{}\",\"{t}\",{k},{v}", i * 3 + 1)
    }));
    check_clean(&long("", |i, t, k, v| format!("{i},{t},{k},{v}")));
    check_clean("Unnamed: 0,ts,temp,hum\n7,1773914400,21.5,40\n9,1773914460,22,41");
    check_clean("\"ts\" \"temp\" \"hum\"\n\"1\" 1773914400 21.5 40\n\"2\" 1773914460 22 41");
    check_clean("date,temp,hum\n1,2026-03-19 10:00,21.5,40\n2,2026-03-19 10:01,22,41");
}

#[test]
fn wide_tables() {
    check_clean(",TEMP,humidité\n2026-03-19 10:00,21.5,40\n2026-03-19 10:01,22,41");
    check_clean(
        "Date;Time;temp;hum;;\r\n19/03/2026;10.00.00;21,5;40;;\r\n19/03/2026;10.01.00;22;41;;\r\n;;;;;\r\n",
    );
    check_clean("temp\thum\tTime\tDate\n21.5\t40\t10:00\t19.03.2026\n22\t41\t10:01\t19.03.2026");
    check_clean("time temp hum\n03/19/2026 10:00 AM 21.5 40\n03/19/2026 10:01 AM 22 41");
    check_clean(
        "# date time temp hum\n2026-03-19 11:00 +01:00 21,5 40\n2026-03-19 11:01 +01:00 22 41",
    );
    check_clean(
        "year,month,day,hour,minute,temp,hum\n2026,3,19,10,0,21.5,40\n2026,3,19,10,1,22,41",
    );
    check_clean("date,time,temp,hum\n20260319,1000,21.5,40\n20260319,1001,22,41");
    check_clean(
        "date,time,temp,hum\n2026-03-19 00:00:00,10:00,21.5,40\n2026-03-19 00:00:00,10:01,22,41",
    );
}

#[test]
fn titles_and_comments_around_the_data_are_skipped() {
    let data = "2026-03-19 10:00,21.5,40\n\n  \n,,\n# rebooted\n2026-03-19 10:01, \"22\" ,41\n";
    for head in [
        "Greenhouse log; March\n\ntime,temp,hum",
        "sep=,\ntime,temp,hum",
        "Exported,2026-03-20 08:00,\nSerial,1234,\nSensor,temp,\n,,\ntime,temp,hum",
        ",Inside,Inside\ntime,temp,hum\nUTC,°C,%",
        "#time,temp,hum",
    ] {
        check_clean(&format!("{head}\n{data}"));
    }
    check_clean("time,temp,hum\n1773914400,21.5,40\n\u{feff}time,temp,hum\n1773914460,22,41");
}

#[test]
fn a_series_takes_its_key_from_its_header_or_its_file() {
    for text in [
        "1773914400\t21.5",
        "21.5,2026-03-19T10:00Z",
        "Kitchen log\n2026-03-19 10:00:00 21,5",
        "time,value,unit\n1773914400,21.5,C",
        ",time,degrees\n0,1773914400,21.5",
        "0,1773914400,21.5",
        "1773914400,21.5,°C",
        r#"{"time": 1773914400, "value": 21.5}"#,
    ] {
        let found = outcome(&[("Temp.csv", text.as_bytes())], Options::default());
        assert_eq!(found.lines().next(), Some(CLEAN[0]), "{text}");
    }
    check("time,temp\n1773914400,21.5", &CLEAN[..1]);
}

#[test]
fn keys() {
    let found = outcome(
        &[("cellar.csv", b"time,temp\n1773914400,9")],
        Options::default(),
    );
    assert_eq!(found, "2026-03-19T10:00:00Z cellar 9.0");
    check(
        "T,time\n3,1773914400",
        &["2026-03-19T10:00:00Z outside 3.0"],
    );
    check("time,101\n1773914400,3", &["2026-03-19T10:00:00Z people 3"]);
    check(
        "id,time,value\n101,1773914400,3",
        &["2026-03-19T10:00:00Z people 3"],
    );
    check("time,Humidite\u{301}\n1773914400,40", &CLEAN[1..2]);
}

#[test]
fn json() {
    check_clean(&long("", |_, t, k, v| {
        format!(r#"{{"sensor": "{k}", "value": {v}, "time": "{t}"}}"#)
    }));
    check_clean(
        r#"[{"ts":1773914400000,"temp":21.5,"hum":"40"},{"ts":1773914460000,"temp":22,"hum":41,"door":null}]"#,
    );
    check_clean(
        "[\n{\n \"when\": 1773914400,\n \"temp\": 21.5, \"hum\": 40\n},\n{\n \"temp\": 22, \"hum\": 41, \"when\": 1773914460\n}\n]",
    );
    check(
        "{\"time\":1773914399,\"temp\":\n{\"time\":1773914400,\"temp\":21.5,\"a\":{\"b\":\"}\"}}",
        &[
            CLEAN[0],
            "log.csv:1: broken JSON: EOF while parsing a value (1 unreadable row skipped)",
            r#"log.csv:2: 1 unused key with 1 cell that no sensor takes: "a.b" (1)"#,
        ],
    );
}

#[test]
fn a_malformed_row_does_not_affect_the_others() {
    check(
        "time,temp,mode\n1773914340,21,5,eco\n1773914350,\"20\n1773914400,21.5,\"a\nb\"\nTotal,5,\n",
        &[
            CLEAN[0],
            r#"2026-03-19T10:00:00Z mode "a\nb""#,
            "log.csv:2: the row has 4 cells, not 3 (1 unreadable row skipped)",
            r#"log.csv:6: "Total" is not a time (1 unreadable row skipped)"#,
            r#"log.csv:3: "\"20" is not a number (1 unreadable cell of sensor temp skipped)"#,
        ],
    );
}

#[test]
fn unused_keys_are_counted_and_named() {
    check(
        "time,temp,humidity,volts\n1773914400,21.5,40,\n1773914460,,41,3",
        &[
            CLEAN[0],
            r#"log.csv:2: 2 unused keys with 3 cells that no sensor takes: "humidity" (2), "volts" (1); "humidity" is close to "Humidité""#,
        ],
    );
}

#[test]
fn warnings_are_bounded() {
    let rows: String = (0..3000)
        .map(|key| format!("1773914400,key{key},1\n"))
        .collect();
    let text = format!("time,sensor,value\n{rows}1773914400,temp,21.5");
    let found = outcome(&[("log.csv", text.as_bytes())], Options::default());
    assert!(found.starts_with(CLEAN[0]) && found.len() < 600, "{found}");
    assert!(
        found.contains("at least 1000 unused keys with 3000 cells"),
        "{found}"
    );
}

#[test]
fn tables_that_cannot_be_read() {
    check(
        "time,tmep,volts\n1773914400,21.5,3",
        &[
            r#"error: log.csv: matches no sensor: its keys are "tmep", "volts""#,
            r#"  "tmep" is close to "temp""#,
            r#"  the sensors' keys are "temp", "Humidité", "cellar/temp", "T", "101", "binary_sensor.door", "mode""#,
            "  to match a key, give it as a sensor's recordedAs",
        ],
    );
    check("\n", &["error: log.csv: is empty"]);
    check("time,temp\n", &["error: log.csv: has a header and no rows"]);
    check(
        "1773914400,21,5",
        &["error: log.csv:1: has 2 columns beside the time, and no header to name them"],
    );
    check(
        "time,temp,TEMP\n1773914400,1,2",
        &["error: log.csv:1: columns 2 and 3 are both sensor temp; rename one"],
    );
    check(
        "time,temp,hum\n1773914400,1,2\ntime,hum,temp\n1773914460,2,1",
        &[
            "error: log.csv:3: a second header names other columns than the first; split the file here",
        ],
    );
    check(
        "time,temp\n10:00:00,21.5",
        &[
            "error: log.csv:2: found no time in \"10:00:00, 21.5\"; a row needs a value and a time with its date, such as 2026-03-09T10:30:00Z or 1773052200",
        ],
    );
    check(
        "date,time,temp\n2026-03-19,noon,21.5",
        &[
            r#"error: log.csv:2: "2026-03-19 noon" is not a time; the file has no reading that can be read"#,
        ],
    );
}
