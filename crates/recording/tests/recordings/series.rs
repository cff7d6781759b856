//! Tests of files with several meters, devices or series under one key, and of picking one.

use crate::lines_for;

/// Writes a row for each label, at the given minute. The value counts the rows.
fn table(column: &str, rows: &[(&str, u32)]) -> String {
    let rows = rows.iter().enumerate();
    let rows =
        rows.map(|(value, (label, minute))| format!("2026-03-19 10:{minute:02},{label},{value}\n"));
    format!("time,{column},t1\n{}", rows.collect::<String>())
}

fn mixed_warning(text: &str) -> Option<String> {
    let mut lines = lines_for(&[("probe", "t1")], text).into_iter();
    lines.find(|line| line.contains(" gets "))
}

#[test]
fn devices_that_take_turns_get_a_warning() {
    let rows = [("1", 0), ("2", 1), ("1", 2), ("2", 3)];
    assert_eq!(
        mixed_warning(&table("id", &rows)).unwrap(),
        r#"log.csv:3: sensor probe gets rows whose "id" is "2", as here, and "1", as on line 2; if they are of different series, pick one with a key such as recordedAs: "t1[id=1]""#
    );
    for column in [
        "Serial Number",
        "deviceId",
        "Zähler",
        "tags.shelf",
        "end_device_ids.dev_eui",
    ] {
        assert!(mixed_warning(&table(column, &rows)).is_some(), "{column}");
    }
    for column in ["battery_ok", "rssi", "gateway.id", "room temperature"] {
        assert_eq!(mixed_warning(&table(column, &rows)), None, "{column}");
    }
}

#[test]
fn devices_that_follow_each_other_get_a_warning_and_row_numbers_do_not() {
    let counted = [("7", 0), ("8", 1), ("9", 2)];
    for column in ["id", "Serial No."] {
        assert_eq!(mixed_warning(&table(column, &counted)), None);
    }
    assert_eq!(
        mixed_warning(&table("id", &[("9f-a", 0), ("c4-e", 1)])),
        None
    );
    assert!(mixed_warning(&table("id", &[("7", 0), ("7", 1), ("8", 2)])).is_some());
    assert!(
        mixed_warning("air,shelf=top t1=1 1773914400\nair,shelf=low t1=2 1773914460").is_some()
    );
    let by_device = "time,device,type,value\n1773914400,t1,heat,4\n1773914460,t1,volts,3";
    assert!(mixed_warning(by_device).unwrap().contains("t1[type=heat]"));
}

#[test]
fn stacked_series_are_found_whatever_their_column_is_called() {
    let mut rows = [
        ("a", 0),
        ("a", 10),
        ("a", 20),
        ("b", 1),
        ("b", 11),
        ("b", 21),
    ];
    for _forwards_then_backwards in 0..2 {
        assert!(
            mixed_warning(&table("which", &rows))
                .unwrap()
                .contains("t1[which=")
        );
        rows.reverse();
    }
    assert!(mixed_warning(&table("which", &[("a", 0), ("a", 5), ("b", 1), ("b", 6)])).is_some());
    let late_row = [("ok", 0), ("ok", 10), ("late", 5), ("ok", 20)];
    assert_eq!(mixed_warning(&table("status", &late_row)), None);
    let by_sensor = "time,sensor,value,kind\n1773914400,t1,1,a\n1773914580,t1,1,a\n\
        1773914460,t2,1,b\n1773914520,t2,1,b";
    assert_eq!(
        lines_for(&[("one", "t1"), ("two", "t2")], by_sensor).len(),
        4
    );
}

#[test]
fn an_unused_column_of_values_names_no_series() {
    assert_eq!(
        mixed_warning(&table("room", &[("21.5", 0), ("21", 1), ("21.5", 2)])),
        None
    );
    assert_eq!(
        mixed_warning(&table("meter", &[("700", 0), ("700", 1), ("701", 2)])),
        None
    );
}

#[test]
fn tables_under_repeated_headers_get_a_warning_unless_they_are_overlapping_exports() {
    let part = |minutes: [u32; 3]| {
        let rows = minutes.map(|minute| format!("2026-03-19 10:{minute:02},{minute}\n"));
        format!("time,t1\n{}", rows.concat())
    };
    let after_first =
        |minutes| lines_for(&[("probe", "t1")], &(part([0, 10, 20]) + &part(minutes))).split_off(6);
    assert!(
        after_first([1, 11, 21])[0].starts_with("log.csv:6: the rows under this repeated header")
    );
    assert_eq!(after_first([10, 20, 30]), [""; 0]);
    assert_eq!(after_first([21, 31, 41]), [""; 0]);
}

#[test]
fn a_key_picks_its_series_by_any_columns() {
    let radio = r#"{"time":1773914400,"model":"A","id":5,"t1":1}
        {"time":1773914400,"model":"B","id":5,"t1":2}
        {"time":1773914460,"id":6,"model":"A","t1":3}"#;
    // The first sensor's name is the plain key, which must not give it every series.
    let keys = [
        ("t1", "t1[model=A][id=5]"),
        ("b", "log/T1 [ID = 5] [Model = b]"),
        ("c", "t1[id=6]"),
    ];
    assert_eq!(
        lines_for(&[keys[0], keys[2], ("b", "T1 [ID = 5] [Model = b]")], radio),
        ["10:00 t1 1.0", "10:00 b 2.0", "10:01 c 3.0"]
    );
    assert_eq!(lines_for(&keys[1..2], radio)[0], "10:00 b 2.0");
    for (key, text) in [
        (
            "log[meter=2]",
            "time,meter,value\n1773914400,1,9\n1773914400,2,1",
        ),
        ("t1[column 2=y]", "1773914400,x,t1,9\n1773914400,y,t1,1"),
        (
            "T [°C][Ort=Süd]",
            "Zeit;Ort;T [°C]\n1773914400;Nord;9\n1773914400;SÜD;1",
        ),
        (
            "t1[id=41]",
            "time,id,t1\n1773914400,7.0,9\n1773914400,41.0,1",
        ),
        ("t1[a=b]", "time,t1[a=b],other\n1773914400,1,9"),
    ] {
        let found = lines_for(&[("probe", key)], text);
        assert!(
            found.len() == 2 && found[0] == "10:00 probe 1.0",
            "{found:?}"
        );
    }
}

#[test]
fn a_series_that_the_file_lacks_is_an_error_that_lists_the_others() {
    let found = lines_for(
        &[("probe", "t1[id=3]")],
        &table("id", &[("1", 0), ("5", 1)]),
    );
    assert_eq!(
        found[0],
        r#"error: log.csv: matches no sensor: its keys are "t1[id=1]", "t1[id=5]""#
    );
}

#[test]
fn an_influx_export_is_read_past_its_first_field_and_its_first_header() {
    let others = ",,0,2026-03-19T09:00:00Z,40,co2,air,x1\n".repeat(150);
    let text = format!(
        "#datatype,string,long,dateTime:RFC3339,double,string,string,string\n\
         ,result,table,_time,_value,_field,_measurement,sensor_id\n{others}\
         ,,1,2026-03-19T10:00:00Z,1,t1,air,x1\n,,1,2026-03-19T10:02:00Z,2,t1,air,x1\n\n\
         #datatype,string,long,dateTime:RFC3339,double,string,string,string,string\n\
         ,result,table,_time,_value,shelf,_field,_measurement,sensor_id\n\
         ,,2,2026-03-19T10:01:00Z,3,top,t1,air,x2"
    );
    assert!(
        mixed_warning(&text)
            .unwrap()
            .ends_with(r#""t1[sensor_id=x1]""#)
    );
    let found = lines_for(&[("a", "t1[sensor_id=x1]"), ("b", "t1[shelf=top]")], &text);
    assert_eq!(found[..3], ["10:00 a 1.0", "10:01 b 3.0", "10:02 a 2.0"]);
}

#[test]
fn a_column_of_units_that_changes_gets_a_warning() {
    assert_eq!(
        lines_for(
            &[("probe", "t1")],
            "time,name,value,unit\n1773914400,t1,4,°C\n1773914460,t1,40,°F"
        )[2],
        r#"log.csv:3: the unit of sensor probe changes from "°C" to "°F", and numbers are not converted (1 such change)"#
    );
}

#[test]
fn senml_devices_that_share_a_short_name_get_a_warning() {
    let pack = r#"[{"bn":"a/","bt":1773914400,"n":"t1","v":1},{"bn":"b/","t":10,"n":"t1","v":2},{"bn":"a/","t":20,"n":"t1","v":1}]"#;
    assert!(
        mixed_warning(pack)
            .unwrap()
            .contains(r#"both "a/t1" and "b/t1""#)
    );
}
