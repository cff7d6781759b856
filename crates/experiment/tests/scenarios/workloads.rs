//! Tests the readings that a Scenario's workload sends.

use std::collections::BTreeMap;
use std::io::ErrorKind;
use std::net::TcpListener;

use crate::fixture::{PLANT, Results, flips, number, rule, run, run_with};

/// Returns a rule whose conclusions show each reading of `strokes` that differs from the previous
/// one.
fn echo() -> String {
    rule(
        "echo",
        "CONSTRUCT { ?m f:did ?n } WHERE { ?m f:strokes ?n }",
        "",
    )
}

/// Returns the values that `echo` concluded in each run, in order.
fn echoed(results: &Results) -> Vec<Vec<String>> {
    let mut runs: BTreeMap<_, Vec<String>> = BTreeMap::new();
    for row in results.rows().iter().filter(|row| row["event"] == "raised") {
        let run = runs.entry((row["variant"].clone(), row["repeat"].clone()));
        run.or_default().push(row["values"].clone());
    }
    runs.into_values().collect()
}

#[test]
fn the_same_seed_gives_the_same_readings_in_every_variant_and_repeat() {
    let with = |fields: &str| {
        let workload =
            "duration: 200ms, workload: [{sensor: strokes, every: 10ms, uniform: [1, 1000000]}]";
        run_with(
            &format!("{PLANT}{}", echo()),
            &format!("{workload}, {fields}"),
            &[],
        )
    };
    let (first, other) = (with("seed: 7"), with("seed: 8"));
    let again = with("seed: 7, repeat: 2, compare: [CIR, ADP]");
    assert_eq!((first.only().readings, echoed(&first)[0].len()), (20, 20));
    assert_eq!(echoed(&again), vec![echoed(&first).remove(0); 4]);
    assert_ne!(echoed(&other), echoed(&first));
    // The digest is fixed, because later releases must generate the same readings from this seed.
    assert_eq!(first.only().readings_digest, "709e10ad50db61fa");
    assert_eq!(
        again.summary.variants[1].readings_digest,
        first.only().readings_digest
    );
    assert_ne!(other.only().readings_digest, first.only().readings_digest);
}

#[test]
fn whole_numbers_come_from_both_ends_of_their_range() {
    let fields = "duration: 200ms, workload: [{sensor: strokes, every: 2ms, uniform: [0.5, 3]}]";
    let mut values = echoed(&run_with(&format!("{PLANT}{}", echo()), fields, &[])).remove(0);
    values.sort();
    values.dedup();
    let expected =
        [1, 2, 3].map(|n| format!(r#"{{"m":"https://example.org/factory#press","n":{n}}}"#));
    assert_eq!(values, expected);
}

#[test]
fn a_recording_plays_at_its_speed_until_the_duration_ends() {
    let results = run_with(
        PLANT,
        "duration: 1s, workload: [{recording: r.csv, speed: 10}]",
        &[("r.csv", &flips([0, 4000, 8000, 12_000]))],
    );
    let starts: Vec<f64> = results
        .rows()
        .iter()
        .map(|row| number(row, "start_s"))
        .collect();
    assert_eq!((results.only().readings, starts.len()), (3, 3));
    assert!(starts[1] > 0.35 && starts[2] > 0.75, "{starts:?}");
}

#[test]
fn an_unplugged_sensor_sends_nothing_meanwhile() {
    let results = run(
        "duration: 500ms, events: [{at: 100ms, unplug: shake, for: 200ms}, {at: 400ms, unplug: heat}],
         workload: [{sensor: shake, every: 10ms, uniform: [0, 10]}, {sensor: heat, every: 100ms, uniform: [0, 1]}]",
    );
    assert_eq!((results.only().readings, results.only().lost), (30 + 4, 0));
}

#[test]
fn no_source_is_read_and_no_sink_is_called() {
    let outside = TcpListener::bind("127.0.0.1:0").unwrap();
    outside.set_nonblocking(true).unwrap();
    let address = outside.local_addr().unwrap();
    let plant = PLANT
        .replace(
            "- name: hall\n",
            &format!("- name: hall\n      broker: {{url: 'mqtt://{address}'}}\n"),
        )
        .replace("{name: heat,", "{name: heat, mqtt: {topic: heat},");
    let sink = format!("sinks: [{{webhook: {{url: 'http://{address}/hook'}}}}]");
    let any = rule(
        "any",
        "CONSTRUCT { ?r a f:Known } WHERE { ?r f:temperature ?t }",
        &sink,
    );
    let fields = "duration: 200ms, workload: [{sensor: heat, every: 50ms, uniform: [0, 1]}]";
    assert_eq!(
        run_with(&format!("{plant}{any}"), fields, &[])
            .only()
            .events,
        1
    );
    assert_eq!(outside.accept().unwrap_err().kind(), ErrorKind::WouldBlock);
}

#[test]
fn what_the_rules_raise_at_their_start_is_an_event_and_no_sample() {
    let silent =
        "CONSTRUCT { f:hall a f:Silent } WHERE { FILTER NOT EXISTS { f:hall f:temperature ?t } }";
    let fields = "duration: 200ms, workload: [{sensor: heat, every: 50ms, uniform: [0, 1]}]";
    let results = run_with(
        &format!("{PLANT}{}", rule("silent", silent, "")),
        fields,
        &[],
    );
    let result = results.only();
    assert_eq!((result.events, result.samples, result.lost), (2, 1, 0));
}
