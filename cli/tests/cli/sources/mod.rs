//! Tests that a device's values become the same readings on every way into a tree.

mod influx;
mod modbus;

use std::collections::BTreeSet;
use std::fs;
use std::time::{Duration, Instant, SystemTime, UNIX_EPOCH};

use serde_json::{Value, json};
use tempfile::TempDir;

use crate::broker::Broker;
use crate::process::{Process, get, post};

/// Writes a tree whose leaf has `sensors`, and a rule that raises a conclusion for each new value.
/// Each sensor needs only its name and its own settings.
fn write_manifests(mut leaf: Value) -> TempDir {
    for sensor in leaf["sensors"].as_array_mut().unwrap() {
        sensor["feature"] = format!("urn:{}", sensor["name"].as_str().unwrap()).into();
        sensor["property"] = "urn:p".into();
    }
    (leaf["name"], leaf["parent"]) = ("pi".into(), "hub".into());
    let object = |kind, name, spec| json!({"apiVersion": "leafward.dev/v1alpha1", "kind": kind, "metadata": {"name": name}, "spec": spec});
    let construct = "CONSTRUCT { ?f <urn:is> ?v } WHERE { ?f <urn:p> ?v }";
    let items = [
        object("Topology", "t", json!({"nodes": [{"name": "hub"}, leaf]})),
        object(
            "Rule",
            "echo",
            json!({"topology": "t", "construct": construct}),
        ),
    ];
    let folder = TempDir::new().unwrap();
    let list = json!({"apiVersion": "v1", "kind": "List", "items": items});
    fs::write(folder.path().join("m.json"), list.to_string()).unwrap();
    folder
}

/// Starts `run`, and returns the process and its address.
fn run(folder: &TempDir) -> (Process, String) {
    let process = Process::start(folder.path(), "run -f m.json -o json");
    let address = process.gateway_address();
    (process, address)
}

/// Returns the next raised values, each as `SENSOR=VALUE`.
fn raised(process: &Process, count: usize) -> Vec<String> {
    let events = std::iter::repeat_with(|| process.next_line().parse::<Value>().unwrap());
    let raised = events
        .filter(|event| event["event"] == "raised")
        .map(|event| {
            let feature = event["values"]["f"].as_str().unwrap();
            format!("{}={}", &feature["urn:".len()..], event["values"]["v"])
        });
    raised.take(count).collect()
}

/// Checks the next raised values, in any order. `expected` separates them with spaces.
#[track_caller]
fn check(process: &Process, expected: &str) {
    let expected = BTreeSet::from_iter(expected.split(' ').map(str::to_owned));
    assert_eq!(
        BTreeSet::from_iter(raised(process, expected.len())),
        expected
    );
}

/// Waits until the page at `path` contains `text`.
#[track_caller]
fn await_text(address: &str, path: &str, text: &str) {
    let deadline = Instant::now() + Duration::from_secs(60);
    loop {
        let page = get(address, path);
        if page.contains(text) {
            return;
        }
        assert!(Instant::now() < deadline, "no {text} in {page}");
        std::thread::sleep(Duration::from_millis(50));
    }
}

fn now_seconds() -> u64 {
    SystemTime::now()
        .duration_since(UNIX_EPOCH)
        .unwrap()
        .as_secs()
}

#[test]
fn a_value_is_converted_once_on_every_way() {
    // The raw 400 becomes 0, which a second conversion would take for a missing value.
    let heat = json!({"name": "heat", "scale": 0.1, "offset": -40, "missing": [0], "unit": "°C"});
    let door = json!({"name": "door", "type": "boolean", "map": {"true": false, "false": true}});
    let folder = write_manifests(json!({"sensors": [heat, door]}));
    let expected = "heat=0.0 door=false";
    let table = format!("time,heat,door\n{},400,ON\n", now_seconds());
    fs::write(folder.path().join("log.csv"), &table).unwrap();
    for command in [
        "replay -f m.json -o json log.csv",
        "run -f m.json -o json --feed log.csv",
    ] {
        check(&Process::start(folder.path(), command), expected);
    }
    let json = r#"[{"sensor": "heat", "value": 400}, {"sensor": "door", "value": 1}]"#;
    let senml = r#"[{"n": "heat", "v": 400}, {"n": "door", "vb": true}]"#;
    for body in [&table, json, senml] {
        let (process, address) = run(&folder);
        assert!(post(&address, body).contains(r#""taken":2"#));
        check(&process, expected);
    }
}

#[test]
fn a_test_lists_raw_values_and_a_rule_reads_the_unit() {
    let folder = TempDir::new().unwrap();
    let text = r#"
apiVersion: leafward.dev/v1alpha1
kind: Topology
metadata: {name: t}
spec:
  prefixes: {f: "urn:f:"}
  nodes:
    - name: pi
      sensors:
        - {name: heat, feature: "f:oven", property: "f:heat", scale: 0.1, unit: °C, map: {off: 0, 999: 5}}
---
apiVersion: leafward.dev/v1alpha1
kind: Rule
metadata: {name: warm}
spec:
  topology: t
  construct: |
    CONSTRUCT { ?m a f:Warm }
    WHERE { ?s lw:unit "°C" ; sosa:isHostedBy ?m ; sosa:observes f:heat . ?m f:heat ?t FILTER(?t = 21.5) }
---
tests:
  - name: scaled
    readings: [{at: 0s, heat: 215}, {at: 1m, heat: off}]
    expect: [{at: 0s, raised: warm}, {at: 1m, cleared: warm}]
"#;
    fs::write(folder.path().join("m.yaml"), text).unwrap();
    let (status, lines) = Process::start(folder.path(), "test -f m.yaml").finish();
    assert_eq!(status, Some(0), "{lines:#?}");
}

#[test]
#[ignore = "needs mosquitto"]
fn a_message_is_filtered_and_each_value_of_its_array_is_a_step() {
    let broker = Broker::start();
    let mqtt = json!({"topic": "t", "value": "/log/*/v", "time": "/log/*/t", "endsOn": [null]});
    let sensors = json!([
        {"name": "a", "where": {"/id": 41}, "scale": 0.1, "mqtt": mqtt},
        {"name": "b", "where": {"/id": 42}, "mqtt": {"topic": "t", "value": "/v", "endsOn": ["unavailable"]}},
    ]);
    let url = format!("mqtt://127.0.0.1:{}", broker.port);
    let folder = write_manifests(json!({"broker": {"url": url}, "sensors": sensors}));
    let (process, _) = run(&folder);
    let publish = |message: Value| broker.publish(&format!("-q 1 -t t -m {message}"));
    let item = |age: u64, value: Value| json!({"t": now_seconds() - age, "v": value});
    publish(json!({"id": 7, "v": 1, "log": [item(50, 1.into())]}));
    let newest_first = [
        item(10, Value::Null),
        item(20, 3.into()),
        item(30, 900.into()),
        item(40, 2.into()),
    ];
    publish(json!({"id": 41, "log": newest_first}));
    assert_eq!(raised(&process, 3), ["a=0.2", "a=90.0", "a=0.3"]);
    let check_end = || {
        let event: Value = process.next_line().parse().unwrap();
        assert_eq!(
            [&event["event"], &event["reason"]],
            ["cleared", "expired"],
            "{event}"
        );
    };
    check_end();
    publish(json!({"id": 42, "v": 5}));
    check(&process, "b=5.0");
    publish(json!({"id": 42, "v": "unavailable"}));
    check_end();
}
