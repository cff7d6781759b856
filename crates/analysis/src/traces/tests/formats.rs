//! Small examples of how each trace format is interpreted.

use super::*;

pub const NS2: &str = r#"$ns_ at 30.0 "$node_(1) setdest 0.0 0.0 0.0"
$ns_ at 10.0 "$node_(1) setdest 45.0 0.0 1.0"
$ns_ at 0.0 "$node_(1) setdest 0.0 0.0 2.5"
$ns_ at 40.0 "$node_(1) set X_ 1.0"
$ns_ at 45.0 "$node_(0) switch OFF"
$ns_ at 50.0 "$node_(2) switch ON"
$ns_ at 1.0 "$god_ set-dist 0 1 1"
$node_(0) set X_ 0.0
$node_(1) set X_ 30.0
$node_(2) set Y_ 15.0"#;

pub const BONNMOTION: &str = "0.0 0.0 0.0\n0.0 30.0 0.0 10.0 5.0 0.0 20.0 5.0 0.0";

pub const ONE_POSITIONS: &str =
    "0 20 0 30 0 30\n0 p 0.0 0\n0 q 30.0 0\n10 p 0 0\n10 q 5.0 0\n20 p 0 0";

pub const SUMO: &str = r#"<?xml version="1.0" encoding="UTF-8"?>
<!-- <configuration><fcd-output value="fcd.xml"/></configuration> -->
<fcd-export>
  <timestep time="0.00"/>
  <timestep time="1.00">
    <vehicle id="a&amp;b" x="0" y="0" type="bus" speed="0"/><person id="p" x="30" y="0"/>
  </timestep>
  <timestep time="00:00:03">
    <vehicle id="a&amp;b" x="0" y="0" type="bus" speed="1"/><person id="p" x="10" y="0"/>
  </timestep>
  <timestep time="4.00"><person id="p" x="0" y="0"/></timestep>
</fcd-export>"#;

pub const CONNECTIONS: &str = "0.5 CONN 9 10 up\n1.5 CONN 10 9 down\n1.5 CONN 9 10 up\n\
    2 CONN 9 10 up wifi\n3 CONN 9 10 down\n4 CONN 9 10 down wifi\n4 CONN 2 9 up";

pub const CONTACTS: &str = "140 1 2 NUR PAT\n160 2 1 PAT NUR\n220 1 3 NUR MED";

pub const SNAPSHOTS: &str = r#"{"time": 0, "nodes": {"1": {"role": "x", "n": 2.0}, "2": {}}, "links": [["2", 1, "safe"]]}
{"time": 1, "nodes": {"1": {"n": 2, "role": ["x"]}, "2": null}, "links": [[1, 2, "safe"]]}
{"time": "2.5", "nodes": ["2"], "messages": [{"from": 2, "to": 1, "name": "bye"}]}"#;

pub const JAEGER: &str = r#"{"data": [{"traceID": "a1", "spans": [
{"traceID": "a1", "spanID": "1", "operationName": "buy", "references": null, "startTime": 1000000, "duration": 4000000, "processID": "p1"},
{"traceID": "a1", "spanID": "2", "operationName": "pay", "references": [{"refType": "CHILD_OF", "traceID": "00a1", "spanID": "01"}], "startTime": 2000000, "duration": 1000000, "processID": "p2"},
{"traceID": "a1", "spanID": "3", "operationName": "log", "parentSpanID": "1", "startTime": 2500000, "duration": 1500000, "processID": "p2"}],
"processes": {"p1": {"serviceName": "shop", "tags": []}, "p2": {"serviceName": "bank"}}}], "errors": null}"#;

pub const OTLP: &str = r#"{"resourceLogs": []}
{"resourceSpans": [{"resource": {"attributes": [{"key": "service.name", "value": {"stringValue": "bank"}}]}, "scopeSpans": [{"spans": [{"traceId": "000000000000000000000000000000a1", "spanId": "0000000000000002", "parentSpanId": "0000000000000001", "name": "pay", "startTimeUnixNano": "2000000999", "endTimeUnixNano": "3000001001"}, {"traceId": "AAAAAAAAAAAAAAAAAAAAoQ==", "spanId": "AAAAAAAAAAM=", "parentSpanId": "AAAAAAAAAAE=", "name": "log", "startTimeUnixNano": 2500000000, "endTimeUnixNano": 4000000000}]}]}]}
{"resourceSpans": [{"resource": {"attributes": [{"key": "service.name", "value": {"stringValue": "shop"}}]}, "scopeSpans": [{"spans": [{"traceId": "000000000000000000000000000000a1", "spanId": "0000000000000001", "name": "buy", "startTimeUnixNano": "1000000000", "endTimeUnixNano": "5000000000"}]}]}]}"#;

#[test]
fn ns2_nodes_turn_stop_jump_and_switch() {
    let expected = [
        "0: 0 1",
        "4: 0 1 0-1:near",
        "8: 0 1 0-1:safe",
        "15: 0 1 0-1:near",
        "25: 0 1",
        "40: 0 1 0-1:safe",
        "45: 1",
        "50: 1 2 1-2:near",
    ];
    check(&with_ranges(), NS2, &expected);
}

#[test]
fn from_until_and_step_cut_and_sample() {
    let mut request = with_ranges();
    (request.from_seconds, request.until_seconds) = (Some(5.0), Some(25.0));
    let linked = ["5: 0 1 0-1:near", "8: 0 1 0-1:safe", "15: 0 1 0-1:near"];
    check(&request, NS2, &[&linked[..], &["25: 0 1"]].concat());
    // At 15 s and 25 s the distance equals a range exactly, which counts as within the range.
    request.step_seconds = Some(5.0);
    let sampled = ["5: 0 1 0-1:near", "10: 0 1 0-1:safe", "20: 0 1 0-1:near"];
    check(&request, NS2, &sampled);
}

#[test]
fn on_a_clock_of_unix_time_from_and_until_count_from_the_start() {
    let mut request = Request::default();
    (request.from_seconds, request.until_seconds) = (Some(1.0), Some(3.0));
    let file = "1700000000 CONN 1 2 up\n1700000002 CONN 1 2 down\n1700000004 CONN 1 2 up";
    let expected = ["1700000001: 1 2 1-2:linked", "1700000002: 1 2"];
    check(&request, file, &expected);
}

#[test]
fn waypoints_and_samples_are_joined_by_straight_lines() {
    let expected = ["0: 0 1", "4: 0 1 0-1:near", "8: 0 1 0-1:safe"];
    check(&with_ranges(), BONNMOTION, &expected);
    check(&with_ranges(), "#3D\n0 0 0 0\n0 0 0 30 10 0 0 5", &expected);
    check(&with_ranges(), "0 0 0\n0 3 4", &["0: 0 1 0-1:safe"]);
    let expected = ["0: p q", "4: p q p-q:near", "8: p q p-q:safe", "20: p"];
    check(&with_ranges(), ONE_POSITIONS, &expected);
}

#[test]
fn a_vehicle_is_present_only_while_it_is_listed() {
    let expected = [
        "0: ",
        "1: a&b p a&b.type=bus",
        "2: a&b p p-a&b:near a&b.type=bus",
        "3: a&b p p-a&b:safe a&b.type=bus",
        "4: p",
    ];
    check(&with_ranges(), SUMO, &expected);
    let cut = &SUMO[..SUMO.len() - 35];
    let warning = "a: the file is cut short, and is read up to its last whole time step";
    check(&with_ranges(), cut, &[&expected[..4], &[warning]].concat());
}

#[test]
fn sumos_degrees_become_metres() {
    let file = r#"<!-- <fcd-output.geo value="true"/> --><fcd-export><timestep time="0">
        <vehicle id="1" x="10" y="60"/><vehicle id="2" x="10.0003" y="60"/></timestep></fcd-export>"#;
    check(&with_ranges(), file, &["0: 1 2 1-2:near"]);
}

#[test]
fn changes_at_one_instant_apply_together() {
    let expected = [
        "0: 10 2 9",
        "0.5: 10 2 9 9-10:linked",
        "4: 10 2 9 2-9:linked",
    ];
    check(&Request::default(), CONNECTIONS, &expected);
}

#[test]
fn a_contact_covers_the_slot_that_ends_at_its_time() {
    let groups = "1.group=NUR 2.group=PAT 3.group=MED";
    let expected = [
        "120: 1 2 3 1-2:linked",
        "160: 1 2 3",
        "200: 1 2 3 1-3:linked",
        "220: 1 2 3",
    ];
    let expected = expected.map(|line| format!("{line} {groups}"));
    assert_eq!(outline(&Request::default(), &[CONTACTS]), expected);
    let tenths = "0.1 1 2\n0.2 1 2\n0.3 1 2\n0.4 1 2";
    check(
        &Request::default(),
        tenths,
        &["0: 1 2 1-2:linked", "0.4: 1 2"],
    );
}

#[test]
fn equal_neighbouring_configurations_merge() {
    let expected = ["0: 1 2 1-2:safe 1.n=2 1.role=x", "2.5: 2", "2.5: 2>1:bye"];
    check(&Request::default(), SNAPSHOTS, &expected);
}

#[test]
fn services_are_linked_while_one_calls_the_other() {
    let expected = [
        "1: bank shop",
        "2: bank shop bank-shop:linked",
        "4: bank shop",
        "2: shop>bank:pay",
        "2.5: shop>bank:log",
    ];
    for files in [&[JAEGER][..], &[OTLP], &[OTLP, JAEGER]] {
        assert_eq!(outline(&Request::default(), files), expected);
    }
}

#[test]
fn files_that_follow_each_other_are_one_run_and_others_are_several() {
    let request = Request::default();
    let (first, second) = CONTACTS.split_once('\n').unwrap();
    let whole = outline(&request, &[CONTACTS]);
    assert_eq!(outline(&request, &[second, first]), whole);
    let name = |file: &str| vec![format!(r#"{{"file": "{file}"}}"#)];
    let apart = [name("a"), whole.clone(), name("b"), whole].concat();
    assert_eq!(outline(&request, &[CONTACTS, CONTACTS]), apart);
    let (moves, places) = NS2.split_at(NS2.find("\n$node_").unwrap());
    let whole = outline(&with_ranges(), &[NS2]);
    assert_eq!(outline(&with_ranges(), &[moves, places]), whole);
}

#[test]
fn an_error_names_the_line_and_the_cause() {
    for (file, expected) in [
        ("", "a: the file is empty"),
        (
            "@prefix ex: <x> .",
            "a: the file starts with `@prefix ex: <x> .`, which fits no trace format",
        ),
        (
            BONNMOTION,
            "a: the file holds positions, so the analysis needs `ranges`",
        ),
        (
            "1 CONN 1 2 up\r\n\r\n2 CONN 1 2 upp",
            "a:3: `upp` is neither",
        ),
        ("20 1 2\n40 1 2\nNaN 1 2", "a:3: the time is `NaN`"),
        ("20 1 2\n40 1", "a:2: a contact is written"),
        (
            "$node_(0) set X_ 1\n$node_(0) set Y_ 1e99",
            "a:2: the coordinate is `1e99`",
        ),
        (
            "$ns_ at 1 \"$node_(0) setdest 1 2\"",
            "a:1: `setdest` takes",
        ),
        (
            "0 0 0 1 1 1\n0 0 0 2 2 2\n5 0 0 1 1 1",
            "a:3: the time goes back",
        ),
        (
            "<fcd-export>\n<timestep time=\"1\">\n<vehicle id=\"v\"/>",
            "a:3: the element has no `x`",
        ),
        (
            "{\"time\": 0, \"nodes\": []}\n{\"time\": 1,\n oops}",
            "a:3: key must be a string",
        ),
        (
            r#"{"time": 0, "nodes": [1], "links": [[1, 2]]}"#,
            "a:1: a link names `2`",
        ),
        (
            r#"{"spans": [{"spanID": "1", "traceID": "z"}]}"#,
            "a:1: span `1`: the id `z`",
        ),
    ] {
        let lines = outline(&Request::default(), &[file]);
        assert!(lines[0].starts_with(expected), "{lines:?} for {file}");
    }
}

#[test]
fn a_scenarios_events_are_no_contact_list() {
    let table = "variant,repeat,id,time,event,rule,node,delivered\n\
                 CIP,1,79db,2026-12-24T10:39:48Z,raised,shaking,press,true\n";
    let quoted = format!("\"{}", table.replace(',', "\",\"").replace('\n', "\"\n\""));
    for file in [
        table,
        &format!("sep=;\n{}", table.replace(',', ";")),
        &quoted,
    ] {
        let outline = outline(&Request::default(), &[file]);
        assert!(
            outline[0].starts_with("a: the file is a Scenario's table of events"),
            "{outline:?}"
        );
    }
}
