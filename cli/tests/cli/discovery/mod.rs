//! Tests `discover:` in `check`, `discover` and `replay`. `live` tests it with a real broker.

mod live;

use std::fs;
use std::path::{Path, PathBuf};

use serde_json::json;
use tempfile::TempDir;

use crate::analysis::Run;

const ZIGBEE: &str = r#"{zigbee2mqtt: {}, feature: "h:{device}", property: "h:{field}"}"#;
const RADIO: &str = r#"{mqtt: {topic: "radio/{site}", captures: {id: /id}, readings: [{value: /t, property: "h:t"}]}, feature: "h:{site}-{id}"}"#;

/// Returns a Topology whose node `pi` has these entries.
fn topology(port: u16, entries: &[&str]) -> String {
    let entries = entries.join(", ");
    format!(
        "apiVersion: leafward.dev/v1alpha1
kind: Topology
metadata: {{name: home}}
spec:
  prefixes: {{h: 'urn:h:'}}
  nodes:
    - name: hub
    - name: pi
      parent: hub
      broker: {{url: 'mqtt://127.0.0.1:{port}'}}
      discover: [{entries}]
"
    )
}

fn rule(construct: &str) -> String {
    let spec = json!({"topology": "home", "construct": construct});
    let rule = json!({"apiVersion": "leafward.dev/v1alpha1", "kind": "Rule", "metadata": {"name": "r"}, "spec": spec});
    format!("---\n{rule}\n")
}

fn check(entry: &str, body: &str) -> Run {
    let manifests = topology(1883, &[entry])
        + &rule(&format!("CONSTRUCT {{ ?x a h:Alarm }} WHERE {{ {body} }}"));
    Run::new(
        Path::new("."),
        &["check", "--strict", "-f", "-"],
        &manifests,
    )
}

#[test]
fn check_warns_only_of_what_no_discovered_sensor_can_match() {
    for (entry, body) in [
        (
            ZIGBEE,
            "?x h:temperature ?t ; h:state 'on' ; rdfs:label ?name FILTER(?t > 3 && STRLEN(?name) > 0)",
        ),
        (
            ZIGBEE,
            "?s lw:unit '°C' ; sosa:isHostedBy ?x ; sosa:observes ?p . ?x ?p ?t FILTER(?t > 3)",
        ),
        (
            ZIGBEE,
            "?x lw:model ?m FILTER NOT EXISTS { ?x h:battery ?b }",
        ),
        (
            RADIO,
            "?o sosa:hasFeatureOfInterest ?x ; sosa:hasSimpleResult ?t . h:attic-7 h:t 3 FILTER(?t > 3)",
        ),
    ] {
        check(entry, body).ends(0, "");
    }
    check(ZIGBEE, "?x <urn:other:temperature> ?t").ends(2, "can never match");
    check(RADIO, "?x h:humidity ?t").ends(2, "can never match");
    check(RADIO, "?x h:t 'warm'").ends(2, "the value of `h:t` is a number");
}

#[test]
fn run_does_not_warn_of_a_rule_that_waits_for_its_sensors() {
    let folder = TempDir::new().unwrap();
    let silent = std::net::TcpListener::bind("127.0.0.1:0").unwrap();
    let manifests = topology(silent.local_addr().unwrap().port(), &[ZIGBEE])
        + &rule("CONSTRUCT { ?x a h:Low } WHERE { ?x h:battery ?b FILTER(?b < 15) }");
    fs::write(folder.path().join("m.yaml"), manifests).unwrap();
    let process = crate::process::Process::start(folder.path(), "run -f m.yaml");
    let first = process.note_after("");
    assert!(first.starts_with("POST readings"), "{first}");
}

#[test]
fn each_error_in_an_entry_is_reported() {
    for (entry, error) in [
        (
            ZIGBEE.replace("{device}", "{devise}"),
            "there is no placeholder",
        ),
        (ZIGBEE.replace("{device}", "{device"), "has no `}`"),
        (
            ZIGBEE.replace("h:{device}", "{device}"),
            "neither a prefixed name nor an IRI",
        ),
        (
            ZIGBEE.replace("h:{field}", "h:value"),
            "`property` needs `{field}`",
        ),
        (
            ZIGBEE.replace("{},", "{}, sparkplug: {},"),
            "cannot go with",
        ),
        (
            ZIGBEE.replace("{},", "{baseTopic: 'z/#'},"),
            "cannot have a wildcard",
        ),
        (
            ZIGBEE.replace("{},", "{}, confinedTo: shed,"),
            "nor one of its ancestors",
        ),
        (
            ZIGBEE.replace("{},", "{}, forgetAfter: 0s,"),
            "the duration is 0",
        ),
        (
            RADIO.replace("radio/{site}", "radio-{site}"),
            "must be a whole level",
        ),
        (RADIO.replace("/id", "id"), "is not a JSON pointer"),
        (
            RADIO.replace(r#", property: "h:t""#, ""),
            "needs a `property`",
        ),
    ] {
        check(&entry, "?x h:t ?t").ends(2, error);
    }
}

fn root() -> PathBuf {
    Path::new(env!("CARGO_MANIFEST_DIR")).join("..")
}

#[test]
fn the_guide_shows_what_its_example_prints() {
    let guide = include_str!("../../../../docs/guides/discovery.md");
    let run = |command| {
        Run::new(
            &root(),
            &[
                command,
                "-f",
                "examples/discovery/leafward.yaml",
                "examples/discovery/messages.jsonl",
            ],
            "",
        )
    };
    let replay = run("replay").ends(0, "6 readings");
    let events = Vec::from_iter(
        replay
            .stdout
            .lines()
            .filter(|line| line.starts_with("2026")),
    );
    assert!(
        events.len() == 2 && guide.contains(&events.join("\n")),
        "{}",
        replay.stdout
    );
    let listed = run("discover").ends(0, "4 sensors").stdout;
    assert!(
        guide.contains(&Vec::from_iter(listed.lines().take(7)).join("\n")),
        "{listed}"
    );
}

#[test]
fn the_printed_sensors_read_what_discovery_did() {
    let folder = TempDir::new().unwrap();
    let lock = json!({"type": "binary", "property": "state", "access": 1, "value_on": "LOCK", "value_off": "UNLOCK"});
    let messages = [
        (
            "zigbee2mqtt/bridge/devices",
            json!([{"friendly_name": "a \"door\": 1", "definition": {"exposes": [lock]}}]),
        ),
        ("radio/attic", json!({"id": 7, "t": 3})),
        ("radio/attic", json!({"id": 8, "t": 4})),
        ("zigbee2mqtt/a \"door\": 1", json!({"state": "LOCK"})),
    ];
    let line = |((topic, payload), second)| {
        json!({"tst": 1_800_000_000 + second, "topic": topic, "payload": payload}).to_string()
    };
    let lines = Vec::from_iter(messages.into_iter().zip(0..).map(line)).join("\n");
    fs::write(folder.path().join("m.jsonl"), lines).unwrap();
    let run = |command, manifests: &str| {
        let format = if command == "replay" { "json" } else { "text" };
        Run::new(
            folder.path(),
            &[command, "-f", "-", "m.jsonl", "-o", format],
            manifests,
        )
        .ends(0, "")
    };
    let values = |topology: String| {
        let events = run(
            "replay",
            &(topology + &rule("CONSTRUCT { ?x h:has ?v } WHERE { ?x h:t|h:state ?v }")),
        );
        Vec::from_iter(events.lines().iter().map(|event| event["values"].clone()))
    };
    let discovering = topology(1883, &[ZIGBEE, RADIO]);
    let listed = run("discover", &discovering).stdout;
    let listed = String::from_iter(listed.lines().map(|line| format!("      {line}\n")));
    let expected = values(discovering);
    assert_eq!(
        (expected.len(), &expected),
        (3, &values(topology(1883, &[]) + &listed))
    );
}
