//! Tests discovery with a real broker.

use std::collections::BTreeSet;
use std::fs;
use std::io::{BufRead, BufReader, Write};
use std::path::Path;
use std::process::{Command, Stdio};

use serde_json::{Value, json};

use super::{ZIGBEE, rule, topology};
use crate::analysis::Run;
use crate::broker::Broker;
use crate::process::Process;

/// Raises a conclusion for each current reading, with its unit.
const EVERY_READING: &str = "CONSTRUCT { ?x h:has ?p, ?v, ?unit } WHERE {
    ?s sosa:isHostedBy ?x ; sosa:observes ?p . ?o sosa:madeBySensor ?s ; sosa:hasSimpleResult ?v
    OPTIONAL { ?s lw:unit ?given } BIND(COALESCE(?given, '') AS ?unit) }";

fn write(broker: &Broker, entries: &[&str]) {
    let manifests = topology(broker.port, entries) + &rule(EVERY_READING);
    fs::write(broker.folder.path().join("m.yaml"), manifests).unwrap();
}

fn start(broker: &Broker) -> Process {
    let process = Process::start(broker.folder.path(), "run -f m.yaml -o json --state state");
    process.gateway_address();
    process
}

fn publish(broker: &Broker, flags: &str, topic: &str, payload: impl ToString) {
    let mut command = broker.client("mosquitto_pub", flags);
    let status = command
        .args(["-t", topic, "-m", &payload.to_string()])
        .status();
    assert!(status.unwrap().success());
}

/// Writes a raise as `+FEATURE PROPERTY VALUE UNIT`, and a clear with a `-`.
fn summary(line: &str) -> String {
    let event: Value = line.parse().unwrap();
    let values = &event["values"];
    let [x, p, unit] = ["x", "p", "unit"].map(|name| values[name].as_str().unwrap());
    let sign = if event["event"] == "raised" { '+' } else { '-' };
    format!("{sign}{x} {p} {} {unit}", values["v"])
        .replace("urn:h:", "")
        .trim()
        .to_owned()
}

/// Checks the next events, in any order.
#[track_caller]
fn expect(process: &Process, expected: &[&str]) {
    let mut expected = BTreeSet::from_iter(expected.iter().copied());
    while !expected.is_empty() {
        let event = summary(&process.next_line());
        assert!(expected.remove(&*event), "{event} is none of {expected:?}");
    }
}

#[test]
#[ignore = "needs mosquitto and LEAFWARD_PUBLIC_DATA"]
fn a_public_zigbee_installation_gives_every_reading_with_its_type_and_unit() {
    let folder = std::env::var_os("LEAFWARD_PUBLIC_DATA").expect("set LEAFWARD_PUBLIC_DATA");
    let file = Path::new(&folder).join("devices/zigbee2mqtt.jsonl");
    let text = fs::read_to_string(&file).unwrap();
    let messages = Vec::from_iter(text.lines().map(|line| line.parse::<Value>().unwrap()));
    let mut expected = Vec::new();
    for device in messages[0]["payload"].as_array().unwrap().iter().skip(1) {
        let name = device["friendly_name"].as_str().unwrap();
        let topic = format!("zigbee2mqtt/{name}");
        let state = &messages.iter().find(|one| one["topic"] == *topic).unwrap()["payload"];
        let parts = |expose: &'_ Value| {
            expose["features"]
                .as_array()
                .cloned()
                .unwrap_or(vec![expose.clone()])
        };
        for outer in device["definition"]["exposes"]
            .as_array()
            .unwrap()
            .iter()
            .flat_map(parts)
        {
            for expose in parts(&outer) {
                let mut path = [&outer, &expose]
                    .map(|it| it["property"].as_str().unwrap())
                    .to_vec();
                path.dedup();
                let value = match state.pointer(&format!("/{}", path.join("/"))) {
                    None => continue,
                    Some(Value::Number(number)) => json!(number.as_f64()),
                    Some(Value::String(text)) => json!(text == "ON"),
                    Some(other) => other.clone(),
                };
                let (x, unit) = (
                    name.replace('/', "%2F").replace(' ', "%20"),
                    expose["unit"].as_str(),
                );
                let line = format!(
                    "+{x} {} {value} {}",
                    path.join("_"),
                    unit.unwrap_or_default()
                );
                expected.push(line.trim().to_owned());
            }
        }
    }
    assert!(expected.contains(&"+livingroom%2Ftemp_humidity temperature 25.84 °C".to_owned()));
    assert_eq!(expected.len(), 47);

    let broker = Broker::start();
    assert!(topology(broker.port, &[ZIGBEE]).lines().count() < 15);
    write(&broker, &[ZIGBEE]);
    let process = start(&broker);
    for message in &messages {
        let payload = &message["payload"];
        let payload = payload.as_str().map_or(payload.to_string(), str::to_owned);
        publish(&broker, "-q 1", message["topic"].as_str().unwrap(), payload);
    }
    expect(
        &process,
        &Vec::from_iter(expected.iter().map(String::as_str)),
    );

    let arguments = [
        "replay",
        "-f",
        "m.yaml",
        "-o",
        "json",
        file.to_str().unwrap(),
    ];
    let replay = Run::new(broker.folder.path(), &arguments, "").ends(0, "47 readings");
    assert_eq!(
        BTreeSet::from_iter(replay.stdout.lines().map(summary)),
        BTreeSet::from_iter(expected)
    );
}

#[test]
#[ignore = "needs mosquitto"]
fn home_assistant_entities_are_read_through_a_restart_until_their_entry_goes() {
    let broker = Broker::start();
    let config = json!({
        "~": "esp", "stat_t": "~/t", "avty_t": "~/status", "dev_cla": "temperature", "unit_of_meas": "°C",
        "dev": {"ids": "1", "name": "shed"},
    });
    publish(&broker, "-q 1 -r", "esp/t", 4);
    publish(
        &broker,
        "-q 1 -r",
        "homeassistant/sensor/esp/t/config",
        config,
    );
    write(&broker, &[&ZIGBEE.replace("zigbee2mqtt", "homeAssistant")]);
    let process = start(&broker);
    expect(&process, &["+shed temperature 4.0 °C"]);
    publish(&broker, "-q 1", "esp/t", 5);
    expect(
        &process,
        &["-shed temperature 4.0 °C", "+shed temperature 5.0 °C"],
    );
    publish(&broker, "-q 1", "homeassistant/sensor/bad/config", "[");
    process.note_after("homeassistant/sensor/bad/config: the announcement is not taken");

    let arguments = [
        "discover",
        "-f",
        "m.yaml",
        "--for",
        "1s",
        "--record",
        "heard.jsonl",
    ];
    let heard = Run::new(broker.folder.path(), &arguments, "").ends(0, "2 messages");
    let again = Run::new(
        broker.folder.path(),
        &["discover", "-f", "m.yaml", "heard.jsonl"],
        "",
    );
    assert!(
        heard.stdout.contains("\"shed/temperature\"  # last: 4.0") && heard.stdout == again.stdout,
        "{}",
        heard.stdout
    );

    // The device is known from the disk alone, and the retained 4 does not count again.
    process.terminate();
    assert_eq!(process.finish().0, Some(0));
    publish(&broker, "-q 1", "esp/t", 6);
    let process = start(&broker);
    let mut events = std::iter::repeat_with(|| summary(&process.next_line()));
    assert!(
        events
            .by_ref()
            .take_while(|it| it != "+shed temperature 6.0 °C")
            .all(|it| it.contains("5.0"))
    );
    publish(&broker, "-q 1", "esp/status", "offline");
    assert_eq!(
        events.find(|it| !it.contains("5.0")).unwrap(),
        "-shed temperature 6.0 °C"
    );
    publish(&broker, "-q 1", "esp/t", 7);
    expect(&process, &["+shed temperature 7.0 °C"]);
    write(&broker, &[ZIGBEE]);
    expect(&process, &["-shed temperature 7.0 °C"]);
}

#[test]
#[ignore = "needs mosquitto and pysparkplug"]
fn a_sparkplug_edge_node_is_born_is_asked_for_a_rebirth_and_dies() {
    let broker = Broker::start();
    write(
        &broker,
        &[&ZIGBEE.replace("zigbee2mqtt: {}", "sparkplug: {group: plant}")],
    );
    let process = start(&broker);
    let mut peer = Command::new("python3")
        .args(["-c", include_str!("edge_node.py"), &broker.port.to_string()])
        .stdin(Stdio::piped())
        .stdout(Stdio::piped())
        .spawn()
        .unwrap();
    let mut commands = peer.stdin.take().unwrap();
    let mut requests = BufReader::new(peer.stdout.take().unwrap()).lines();
    expect(
        &process,
        &["+edge running true", "+press oil 21.3", "+press tilt -7"],
    );
    writeln!(commands, "oil 2.5 2").unwrap();
    expect(&process, &["-press oil 21.3", "+press oil 2.5"]);
    writeln!(commands, "oil 3.5 9").unwrap();
    expect(&process, &["-press oil 2.5", "+press oil 3.5"]);
    assert_eq!(
        requests.next().unwrap().unwrap(),
        "Node Control/Rebirth=True"
    );
    writeln!(commands, "remove").unwrap();
    expect(&process, &["-press oil 3.5", "-press tilt -7"]);
    drop(commands);
    expect(&process, &["-edge running true"]);
    assert!(peer.wait().unwrap().success());
}
