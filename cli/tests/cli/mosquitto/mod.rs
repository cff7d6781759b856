//! Tests `leafward run` with a real broker. These tests are ignored by default, so run them with
//! `cargo test -p leafward --test cli -- --ignored mosquitto`.

mod certificates;
mod outages;
mod refusals;
mod relay;

use std::fs;
use std::time::{Duration, Instant, SystemTime, UNIX_EPOCH};

use serde_json::{Value, json};

use crate::broker::Broker;
use crate::process::{Process, get};

/// Writes manifests whose rule sums all readings of `a` and `b`, which reveals a reading that is
/// counted twice.
fn write_manifests(broker: &Broker, endpoint: &Value, topic: &str, secret: Value, sinks: Value) {
    write_sensors(broker, endpoint, [topic; 2], secret, sinks);
}

/// As `write_manifests`, with a topic for each sensor.
fn write_sensors(
    broker: &Broker,
    endpoint: &Value,
    topics: [&str; 2],
    secret: Value,
    sinks: Value,
) {
    let object = |kind, name, spec| json!({"apiVersion": "leafward.dev/v1alpha1", "kind": kind, "metadata": {"name": name}, "spec": spec});
    let sensor = |name: &str, topic: &str| {
        json!({
            "name": name, "feature": format!("urn:{name}"), "property": "urn:p", "type": "integer",
            "mqtt": {"topic": topic, "value": format!("/{name}"), "time": "/at"},
        })
    };
    let nodes = json!([{"name": "hub"}, {"name": "pi", "parent": "hub", "broker": endpoint, "sensors": [sensor("a", topics[0]), sensor("b", topics[1])]}]);
    let construct = "CONSTRUCT { <urn:all> <urn:sum> ?sum } WHERE { SELECT (SUM(?v) AS ?sum) { ?o sosa:hasSimpleResult ?v } HAVING (COUNT(*) > 0) }";
    let items = json!([
        object("Topology", "t", json!({"nodes": nodes})),
        object("Rule", "sum", json!({"topology": "t", "window": "1h", "construct": construct, "sinks": sinks})),
        {"apiVersion": "v1", "kind": "Secret", "metadata": {"name": "login"}, "stringData": secret},
    ]);
    let list = json!({"apiVersion": "v1", "kind": "List", "items": items});
    fs::write(broker.folder.path().join("m.json"), list.to_string()).unwrap();
}

fn write_plain(broker: &Broker, topic: &str) {
    let endpoint = json!({"url": format!("mqtt://127.0.0.1:{}", broker.port)});
    write_manifests(broker, &endpoint, topic, json!({}), json!([]));
}

/// Starts `run`, and returns the process and its address.
fn run(broker: &Broker) -> (Process, String) {
    let process = Process::start(broker.folder.path(), "run -f m.json -o json");
    let address = process.gateway_address();
    (process, address)
}

/// Checks that the next raised sums are exactly `expected`.
#[track_caller]
fn check(process: &Process, expected: &[i64]) {
    let events = std::iter::repeat_with(|| process.next_line().parse::<Value>().unwrap());
    let raised = events.filter(|event| event["event"] == "raised");
    let sums = raised.map(|event| event["values"]["sum"].as_i64().unwrap());
    assert_eq!(sums.take(expected.len()).collect::<Vec<_>>(), expected);
}

/// Returns the first sum that is over `limit`.
fn next_sum_over(process: &Process, limit: i64) -> i64 {
    let events = std::iter::repeat_with(|| process.next_line().parse::<Value>().unwrap());
    let mut sums = events.map(|event| event["values"]["sum"].as_i64().unwrap());
    sums.find(|sum| *sum > limit).unwrap()
}

/// Waits until the series of the metric that have `label` add up to `expected`.
#[track_caller]
fn await_metric(address: &str, name: &str, label: &str, expected: u64) {
    let (start, deadline) = (
        format!("leafward_{name}{{"),
        Instant::now() + Duration::from_secs(60),
    );
    loop {
        let page = get(address, "/metrics");
        let series = page
            .lines()
            .filter(|line| line.starts_with(&start) && line.contains(label));
        let value = |line: &str| line.rsplit(' ').next().unwrap().parse::<f64>().unwrap();
        let sum = series.map(value).reduce(|a, b| a + b);
        if sum == Some(expected as f64) {
            return;
        }
        assert!(
            Instant::now() < deadline,
            "{name} {label} is {sum:?}, not {expected}"
        );
        std::thread::sleep(Duration::from_millis(50));
    }
}

#[test]
#[ignore = "needs mosquitto"]
fn a_message_is_one_step_a_duplicate_counts_once_and_bad_ones_are_counted() {
    let broker = Broker::start();
    write_plain(&broker, "+/state");
    let (process, address) = run(&broker);
    let now = SystemTime::now()
        .duration_since(UNIX_EPOCH)
        .unwrap()
        .as_secs();
    fs::write(broker.folder.path().join("large"), vec![b' '; 3 << 20]).unwrap();
    for message in [
        format!(r#"-m {{"a":1,"b":2,"at":{now}}}"#),
        format!(r#"-m {{"a":1,"b":2,"at":{now}}}"#),
        r#"-m {"battery":97}"#.into(),
        "-f large".into(),
        "-m offline".into(),
        format!(r#"-m {{"a":1000,"at":{}}}"#, now + 365 * 86_400),
        r#"-m {"a":10}"#.into(),
    ] {
        broker.publish(&format!("-t église/state -q 1 {message}"));
    }
    check(&process, &[3, 13]);
    process.note_after("node pi, sensor a: the reading is dated over 60 s in the future");
    let status: Value = get(&address, "/v1/status")
        .split_once("\r\n\r\n")
        .unwrap()
        .1
        .parse()
        .unwrap();
    let troubles = &status["nodes"][1]["troubles"];
    assert_eq!(troubles[0]["refused"], 3);
    assert_eq!(
        troubles[1],
        json!({"sensor": "b", "refused": 2, "ongoing": false, "cause": "the payload is not JSON"})
    );
}

#[test]
#[ignore = "needs mosquitto"]
fn it_subscribes_again_and_a_retained_message_counts_once() {
    let mut broker = Broker::start();
    broker.publish(r#"-t s -q 1 -r -m {"a":1}"#);
    write_plain(&broker, "s");
    let (process, _) = run(&broker);
    broker.publish(r#"-t s -q 1 -r -m {"a":10}"#);
    broker.publish(r#"-t s -q 1 -m {"a":100}"#);
    check(&process, &[1, 11, 111]);

    // A changed login makes the agent reconnect, and the broker then repeats the retained message.
    let endpoint = json!({"url": format!("mqtt://me:hush@127.0.0.1:{}", broker.port)});
    write_manifests(&broker, &endpoint, "s", json!({}), json!([]));
    process.note_after("The edit is applied");
    broker.publish(r#"-t s -q 1 -m {"a":1000}"#);
    check(&process, &[1111]);

    broker.kill();
    process.note_after("warning: node pi, broker mqtt://127.0.0.1:");
    broker.start_again();
    broker.publish(r#"-t s -q 1 -r -m {"a":2}"#);
    check(&process, &[1113]);
    process.note_after("the trouble is over");

    write_manifests(&broker, &endpoint, "moved", json!({}), json!([]));
    process.note_after("The edit is applied");
    broker.publish(r#"-t s -q 1 -m {"a":5}"#);
    broker.publish(r#"-t moved -q 1 -m {"a":7}"#);
    check(&process, &[1120]);
}

#[test]
#[ignore = "needs mosquitto"]
fn with_state_a_restart_misses_no_message_and_repeats_no_retained_one() {
    let broker = Broker::start();
    write_plain(&broker, "s");
    let start = || {
        let process = Process::start(broker.folder.path(), "run -f m.json -o json --state state");
        process.note_after("POST readings to");
        process
    };
    let stop = |process: Process| {
        process.terminate();
        assert_eq!(process.finish().0, Some(0));
    };
    let process = start();
    broker.publish(r#"-t s -q 1 -r -m {"a":1}"#);
    check(&process, &[1]);
    stop(process);

    let process = start();
    broker.publish(r#"-t s -q 1 -r -m {"a":10}"#);
    check(&process, &[1, 11]);
    stop(process);

    broker.publish(r#"-t s -q 1 -r -m {"a":100}"#);
    broker.publish(r#"-t s -q 1 -r -m {"a":1000}"#);
    let process = start();
    broker.publish(r#"-t s -q 1 -m {"a":10000}"#);
    assert_eq!(next_sum_over(&process, 10_000), 11_111);
}

#[test]
#[ignore = "needs mosquitto"]
fn a_source_and_a_sink_use_the_secrets_certificates_and_password() {
    let broker = Broker::start();
    let write = |password: &str| {
        let read = |name: &str| fs::read_to_string(broker.folder.path().join(name)).unwrap();
        let secret = json!({"username": "me", "password": password, "ca.crt": read("ca.crt"), "tls.crt": read("tls.crt"), "tls.key": read("tls.key")});
        let endpoint = json!({"url": format!("mqtts://127.0.0.1:{}", broker.tls_port), "secretRef": {"name": "login"}});
        let mut sink = endpoint.clone();
        sink["topic"] = "alarms".into();
        write_manifests(&broker, &endpoint, "s", secret, json!([{"mqtt": sink}]));
    };
    let listen = |arguments: &str| {
        broker
            .client(
                "mosquitto_sub",
                &format!("-c -i test -q 1 -t alarms {arguments}"),
            )
            .output()
            .unwrap()
    };
    assert!(listen("-E").status.success());
    write("wrong");
    let (process, _) = run(&broker);
    process.note_after("the broker refuses the connection: not authorized");
    write("hush");
    process.note_after("The edit is applied");
    broker.publish(r#"-t s -q 1 -m {"a":1}"#);
    broker.publish(r#"-t s -q 1 -m {"a":2}"#);
    let printed = [(); 3].map(|()| process.next_line());
    let published = String::from_utf8(listen("-C 3 -W 60").stdout).unwrap();
    assert_eq!(published.lines().collect::<Vec<_>>(), printed);
}
