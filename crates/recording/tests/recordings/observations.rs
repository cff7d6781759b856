//! Tests of SenML and Turtle, as files and as the bodies of requests.

use leafward_engine::Time;
use leafward_recording::{Format, Options, Reader};

use crate::{CLEAN, check, check_clean, outcome, sensors};

const SSN: &str = "@prefix ssn: <http://purl.oclc.org/NET/ssnx/ssn#> .
    @prefix dul: <http://www.ontologydesignpatterns.org/ont/dul/DUL.owl#> .
    @prefix edr: <https://w3id.org/laas-iot/edr#> . @prefix : <http://example.org/> .\n";

/// Reads a body that arrives at 10:02. Returns a line for each reading and each warning, or the
/// error.
#[track_caller]
fn check_body(body: &str, expected: &[&str]) {
    let arrival = Time::from_seconds(1_773_914_520);
    let reader = Reader::new(&sensors(), Options::default());
    let format = Format::of_body(body.as_bytes());
    let lines: Vec<_> = match reader.read_body(body.as_bytes(), format, "", arrival) {
        Err(error) => vec![format!("error: {error}")],
        Ok(batch) => batch
            .readings
            .iter()
            .map(|(sensor, value, time)| {
                let time = time.map_or("now".to_owned(), |time| time.to_string());
                format!("{time} {sensor} {}", serde_json::to_string(value).unwrap())
            })
            .chain(batch.warnings)
            .collect(),
    };
    assert_eq!(lines, expected, "{body}");
}

#[test]
fn senml_records_are_resolved_against_their_bases() {
    let pack = r#"[{"bn": "urn:dev:ow:10e2:", "bt": 1773914400, "bv": 20, "n": "temp", "v": 1.5},
        {"n": "hum", "v": 20}, {"bt": 1773914470, "bv": 0},
        {"n": "temp", "t": -10, "v": 22}, {"bn": "Humidité", "t": -10, "s": 41}]"#;
    check_clean(pack);
    check_body(pack, &CLEAN);
    check_clean(&format!("// exported\n{pack}"));
    check(
        r#"[{"bn": "temp", "v": warm}]"#,
        &["error: log.csv: is not SenML: expected value at line 1 column 22"],
    );
    check_clean(
        r#"[{"bn": "temp", "bt": 1773914400, "v": 21.5}, {"t": 60, "v": 22}]
           [{"n": "hum", "t": 1773914400, "v": 40}, {"n": "hum", "t": 1773914460, "v": 41}]"#,
    );
}

#[test]
fn relative_times_count_from_the_arrival_or_else_from_1970() {
    let pack = r#"[{"n": "door", "vb": true, "t": -1.5}, {"n": "mode", "vs": "eco"}]"#;
    check_body(
        pack,
        &["2026-03-19T10:01:58.5Z door true", r#"now mode "eco""#],
    );
    check(
        pack,
        &[
            "1969-12-31T23:59:58.5Z door true",
            r#"1970-01-01T00:00:00Z mode "eco""#,
            "log.csv: has no date, so its times are counted from 1970",
        ],
    );
}

#[test]
fn a_file_skips_what_a_request_is_refused_for() {
    let pack = |record| format!(r#"[{{"bt": 1773914400, "n": "temp", "v": 21.5}}, {record}]"#);
    check(
        &pack(r#"{"n": "hum"}"#),
        &[
            CLEAN[0],
            "log.csv: the record at index 1: it has no value: v, vb, vs, vd or s (1 unreadable row skipped)",
        ],
    );
    for (record, cause) in [
        (
            r#"{"n": "hum"}"#,
            "the record at index 1: it has no value: v, vb, vs, vd or s",
        ),
        (
            r#"{"n": "hum", "vs": "wet"}"#,
            r#"the record at index 1: "wet" is not a number"#,
        ),
        (
            r#"{"n": "Temps", "v": 1}"#,
            r#"no sensor here matches "Temps"; "Temps" is close to "temp""#,
        ),
        (
            r#"{"n": "hum", "v": 1, "t": 1e12}"#,
            "the record at index 1: the time 1001773914400.0 is out of range; SenML counts seconds",
        ),
        (
            r#"{"x_": 1}"#,
            r#"is not SenML: the record at index 1: the field "x_" is unknown, and its trailing `_` forbids ignoring it"#,
        ),
        (
            r#"{"bver": 11}"#,
            "is not SenML: the record at index 1: version 11 is newer than 10",
        ),
    ] {
        check_body(&pack(record), &[&format!("error: body: {cause}")]);
    }
    check_body(
        "chrono,name,value\n1773914400000,temp,21.5\n1773914400000,hum,wet",
        &[r#"error: body:3: "wet" is not a number"#],
    );
}

#[test]
fn an_observation_finds_its_sensor_by_iri_or_by_feature_and_property() {
    let text = r#"# A comment, with commas
        [] sosa:madeBySensor <urn:leafward:sensor:temp> ; sosa:hasSimpleResult 21.5 ;
           sosa:resultTime "2026-03-19T10:00:00Z"^^xsd:dateTime .
        <http://x.org/Humidit%C3%A9> sosa:madeObservation [ sosa:hasResult [ rdf:value 40 ] ;
           sosa:resultTime "2026-03-19T11:00:00+01" ] .
        [] sosa:madeBySensor <http://x.org/other> ; sosa:hasFeatureOfInterest <urn:temp> ;
           sosa:observedProperty <urn:property> ; sosa:hasSimpleResult "22" ;
           sosa:phenomenonTime [ <http://www.w3.org/2006/time#inXSDDateTime> "2026-03-19T10:01:00" ] .
        [] sosa:madeBySensor <http://x.org/s#HUM> ; sosa:resultTime "2026-03-19T10:01:00Z" ;
           sosa:hasMember [ sosa:hasSimpleResult 41 ] .
        [] a sosa:Actuation ; sosa:hasSimpleResult true .
        [] a sosa:Observation ; sosa:madeBySensor <temp> ."#;
    check_clean(text);
    check_body(text, &CLEAN);
}

#[test]
fn the_older_ssn_is_read() {
    let observation = r#":o ssn:observationResult :out ; edr:receivedAt "2026-03-19T10:00:00Z" .
        :out ssn:hasValue :val . :val dul:hasDataValue "1.0"^^xsd:float ."#;
    for source in [
        ":o ssn:observedBy :door .",
        ":o ssn:observedBy :s3 . :s3 ssn:observes :p . :p a <urn:property> ; ssn:isPropertyOf <urn:door> .",
    ] {
        check(
            &format!("{SSN}{observation}{source}"),
            &["2026-03-19T10:00:00Z door true"],
        );
    }
}

#[test]
fn a_time_under_another_name_is_not_replaced_by_the_arrival() {
    for (body, label) in [
        (r#"[{"n": "temp", "v": 1, "time": 1773914400}]"#, "time"),
        (r#"[{"n": "temp", "v": 1, "T": 1773914400}]"#, "T"),
        (
            r#"[{"bn": "", "baseTime": 1773914400}, {"n": "temp", "v": 1}]"#,
            "baseTime",
        ),
    ] {
        let index = usize::from(label == "baseTime");
        let error = format!(
            "error: body: the record at index {index}: its time is in \"{label}\", which SenML does not have; write it as t or bt, in seconds; the file has no reading that can be read"
        );
        check_body(body, &[&error]);
    }
    check_body(
        r#"[{"n": "temp", "v": 1, "ut": 60, "uptime": 5}]"#,
        &["now temp 1.0"],
    );
    let observation =
        |rest| format!("[] sosa:madeBySensor 'temp' ; sosa:hasSimpleResult 21.5 ; {rest} .");
    check_body(
        &observation("sosa:resultTme '2026-03-19T10:00:00Z'"),
        &[
            "error: body: the observation at index 0: its time is in \"http://www.w3.org/ns/sosa/resultTme\", which is not read; write it as sosa:resultTime; the file has no reading that can be read",
        ],
    );
    check_body(
        &observation("sosa:resultTime '2026-03-19T10:00:00Z' ; <urn:created> '2026-04-01'"),
        &CLEAN[..1],
    );
}

#[test]
fn a_request_is_warned_of_two_values_at_one_time() {
    check_body(
        r#"[{"n": "temp", "v": 1}, {"n": "temp", "v": 2, "t": -5}, {"n": "temp", "v": 3}]"#,
        &[
            "now temp 1.0",
            "2026-03-19T10:01:55Z temp 2.0",
            "now temp 3.0",
            "body: the record at index 2: sensor temp has a second value at 2026-03-19T10:02:00Z: 3.0 here, and 1.0 in the record at index 0; nothing tells them apart, so remove the wrong one (1 such reading)",
        ],
    );
}

#[test]
fn a_change_of_unit_gets_a_warning() {
    check_body(
        r#"[{"bn": "temp", "u": "Cel", "v": 20, "t": -1}, {"u": "K", "v": 293}]"#,
        &[
            "2026-03-19T10:01:59Z temp 20.0",
            "now temp 293.0",
            r#"body: the unit of sensor temp changes from "Cel" to "K", and numbers are not converted (1 such change)"#,
        ],
    );
}

#[test]
fn unclear_turtle_is_refused() {
    for (text, cause) in [
        (
            "<o> a sosa:Observation .",
            "holds no observation with a result",
        ),
        (
            "<o> a\n ex:Observation .",
            "is not Turtle: line 2, column 2: The prefix ex: has not been declared",
        ),
        (
            "<o> sosa:madeBySensor <temp> ; sosa:hasSimpleResult 1, 2 .",
            r#"the observation "file:///o": it has several results; give each observation its own IRI; the file has no reading that can be read"#,
        ),
        (
            "[] sosa:madeBySensor <temp> ; sosa:hasResult _:r . _:r rdf:value _:r .",
            "the observation at index 0: its result has no single value, such as a sosa:hasSimpleResult or a qudt:numericValue; the file has no reading that can be read",
        ),
    ] {
        check(text, &[&format!("error: log.csv: {cause}")]);
    }
}

#[test]
fn a_context_among_recordings_is_skipped() {
    let files: [(&str, &[u8]); 2] = [
        ("context.ttl", b"<a> a <Room> ."),
        (
            "temp.senml",
            br#"[{"n": "temp", "t": 1773914400, "v": 21.5}]"#,
        ),
    ];
    assert_eq!(
        outcome(&files, Options::default()),
        format!(
            "{}\ncontext.ttl: holds no observation with a result",
            CLEAN[0]
        )
    );
}

#[test]
fn an_unquoted_nan_affects_only_its_own_value() {
    for text in [
        r#"[{"bt": 1773914400, "n": "temp", "v": NaN}, {"n": "hum", "t": 60, "v": 41},]"#,
        r#"{"time": 1773914460, "temp": NaN, "hum": 41,}"#,
    ] {
        let found = crate::outcome(&[("log.json", text.as_bytes())], Default::default());
        let (reading, warning) = found.split_once('\n').unwrap();
        assert_eq!(reading, crate::CLEAN[3]);
        assert!(warning.contains("\"NaN\""), "{warning}");
    }
}
