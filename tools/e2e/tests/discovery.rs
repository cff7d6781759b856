//! Tests that a device which is paired while a Topology runs gets its sensors with no restart.

use leafward_e2e::{Cluster, Mosquitto, Webhook, eventually, object};
use serde_json::{Value, json};

const TOPOLOGY: &str = "topology/home";

fn devices(names: &[&str]) -> Value {
    let exposes = json!([
        {"type": "numeric", "property": "temperature", "access": 1, "unit": "°C"},
        {"type": "numeric", "property": "battery", "access": 1, "unit": "%"},
    ]);
    let device = |name: &&str| json!({"friendly_name": name, "definition": {"exposes": exposes}});
    names.iter().map(device).collect()
}

#[test]
#[ignore = "needs LEAFWARD_MOSQUITTO_IMAGE"]
fn a_paired_device_shows_in_the_status_with_no_pod_restarted() {
    let webhook = Webhook::start();
    let cluster = Cluster::install();
    let broker = Mosquitto::start(&cluster);
    // Every message is retained, because the agent may not have subscribed yet.
    let list =
        |names: &[&str]| broker.publish("zigbee2mqtt/bridge/devices", &devices(names), &["-r"]);
    let sensor_count = || cluster.get(TOPOLOGY)["status"]["sensorCount"].clone();
    let events = || Vec::from_iter(webhook.events().iter().map(|event| event["event"].clone()));
    list(&["kitchen"]);
    let pi = json!({
        "name": "pi", "parent": "box", "broker": {"url": Mosquitto::URL},
        "discover": [{"zigbee2mqtt": {}, "feature": "h:{device}", "property": "h:{field}"}],
    });
    let spec =
        json!({"prefixes": {"h": "https://example.org/home#"}, "nodes": [{"name": "box"}, pi]});
    cluster.apply(&object("Topology", "home", spec));
    let construct = "CONSTRUCT { ?x a h:Warm } WHERE { ?x h:temperature ?t FILTER(?t > -10) }";
    let spec = json!({"topology": "home", "construct": construct, "sinks": [{"webhook": {"url": webhook.url}}]});
    cluster.apply(&object("Rule", "warm", spec));
    cluster.await_reason(TOPOLOGY, "Running");
    eventually(sensor_count, 2);
    cluster.await_reason("rule/warm", "Running");
    let incarnations = cluster.incarnations();

    eprintln!("== a device is paired");
    list(&["kitchen", "freezer"]);
    broker.publish("zigbee2mqtt/freezer", &json!({"temperature": 4}), &["-r"]);
    eventually(sensor_count, 4);
    eventually(events, ["raised"]);

    eprintln!("== the device leaves");
    list(&["kitchen"]);
    eventually(sensor_count, 2);
    eventually(events, ["raised", "cleared"]);
    assert_eq!(cluster.incarnations(), incarnations, "a pod was restarted");
}
