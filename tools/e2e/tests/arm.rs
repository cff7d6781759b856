//! Tests the path from a real broker through an arm64 pod to a webhook, also across an outage of
//! that host's link.
//!
//! `docs/guides/kubernetes.md` lists the environment variables that the test needs.

use std::time::Duration;

use jiff::Timestamp;
use leafward_e2e::{Cluster, LinkOutage, Mosquitto, Webhook, eventually, object};
use serde_json::{Value, json};

const TOPOLOGY: &str = "topology/home";
/// The outage is longer than the reading's `maxAge`, and than Kubernetes takes to declare a host
/// unreachable.
const OUTAGE: Duration = Duration::from_secs(60);

#[test]
#[ignore = "needs an arm64 host whose link can be cut"]
fn a_payload_reaches_the_webhook_through_an_arm64_pod_and_an_outage() {
    let webhook = Webhook::start();
    let cluster = Cluster::install();
    let broker = Mosquitto::start(&cluster);
    apply_manifests(&cluster, &webhook);
    await_health(&cluster);
    let host = cluster.get(&format!("node/{}", cluster.host_of("home-pi-0")));
    assert_eq!(host["metadata"]["labels"]["kubernetes.io/arch"], "arm64");
    let incarnations = cluster.incarnations();

    eprintln!("== a payload is published");
    // The message is published repeatedly, because the agent may not have subscribed yet.
    let heard_after = |temperature: i32| {
        let payload = json!({"battery": 97, "linkquality": 120, "temperature": temperature});
        broker.publish("zigbee2mqtt/freezer", &payload, &[]);
        summaries(&webhook.events())
    };
    eventually(|| heard_after(4), ["raised warm on pi"]);

    eprintln!("== the link is cut");
    let cut = LinkOutage::begin();
    let cut_time = Timestamp::now();
    let message = cluster.await_reason(TOPOLOGY, "NodesNotReady");
    assert!(message.starts_with("pi: "), "{message}");
    cluster.await_reason("rule/warm", "NodesNotReady");
    let elapsed = Timestamp::now().duration_since(cut_time).unsigned_abs();
    std::thread::sleep(OUTAGE.saturating_sub(elapsed));
    assert_eq!(webhook.events().len(), 1, "the link was not cut");

    eprintln!("== the link is restored");
    let restore_time = Timestamp::now();
    drop(cut);
    // The broker was unreachable too, so these events were caused by `for` and `maxAge`.
    let expected = [
        "cleared thawing on pi",
        "cleared warm on pi",
        "raised thawing on pi",
    ];
    let sorted = || {
        let mut summaries = summaries(&webhook.events()[1..]);
        summaries.sort();
        summaries
    };
    eventually(sorted, expected);
    let events = webhook.events();
    for event in &events[1..] {
        let time: Timestamp = event["time"].as_str().unwrap().parse().unwrap();
        assert!(
            cut_time < time && time < restore_time,
            "{event} is not of the outage"
        );
    }
    let mut thawing = summaries(&events);
    thawing.retain(|summary| summary.contains("thawing"));
    assert_eq!(thawing, ["raised thawing on pi", "cleared thawing on pi"]);

    await_health(&cluster);
    eventually(
        || heard_after(5).get(4).cloned(),
        Some("raised warm on pi".to_owned()),
    );
    assert_eq!(cluster.incarnations(), incarnations, "a pod was restarted");
}

fn summaries(events: &[Value]) -> Vec<String> {
    let summary = |event: &Value| {
        let [kind, rule, node] = ["event", "rule", "node"].map(|key| event[key].as_str().unwrap());
        format!("{kind} {rule} on {node}")
    };
    events.iter().map(summary).collect()
}

fn await_health(cluster: &Cluster) {
    for object in [TOPOLOGY, "rule/warm", "rule/thawing"] {
        cluster.await_reason(object, "Running");
        let ongoing = "jsonpath={.status.troubles[?(@.ongoing==true)].cause}";
        eventually(|| cluster.kubectl(&["get", object, "-o", ongoing]), "");
    }
}

fn apply_manifests(cluster: &Cluster, webhook: &Webhook) {
    let apply = |kind, name, spec| cluster.apply(&object(kind, name, spec));
    let sensor = json!({
        "name": "freezer", "feature": "h:freezer", "property": "h:temperature", "maxAge": "40s",
        "mqtt": {"topic": "zigbee2mqtt/freezer", "value": "/temperature"},
    });
    let pi = json!({
        "name": "pi", "parent": "box", "placement": {"arch": "arm64"},
        "broker": {"url": Mosquitto::URL}, "sensors": [sensor],
    });
    apply(
        "Topology",
        "home",
        json!({"prefixes": {"h": "https://example.org/home#"}, "nodes": [{"name": "box"}, pi]}),
    );
    // The Pi delivers the first rule's events itself, and the root delivers the second rule's.
    for (name, class, hold_for, delivery) in [
        ("warm", "Warm", "0", "direct"),
        ("thawing", "Thawing", "20s", "hopByHop"),
    ] {
        let construct = format!(
            "CONSTRUCT {{ ?x a h:{class} }} WHERE {{ ?x h:temperature ?t FILTER(?t > -10) }}"
        );
        let sinks = json!([{"webhook": {"url": webhook.url}}]);
        apply(
            "Rule",
            name,
            json!({"topology": "home", "construct": construct, "for": hold_for, "delivery": delivery, "sinks": sinks}),
        );
    }
}
