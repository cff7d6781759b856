//! Runs every query of the chart's dashboards and alerts on a real Prometheus that scrapes real
//! agents and a real operator. The tests need `prometheus`, `promtool` and `curl` on the `PATH`.
//!
//! A scrape that times out hides its series until the next scrape, so each check retries.

mod dashboard;
mod prometheus;
mod without_cluster;

use std::collections::BTreeMap;
use std::process::Command;

use leafward_e2e::{Cluster, NAMESPACE, eventually, object};
use serde_json::{Value, json};

use dashboard::{Dashboard, Panels};
use prometheus::Prometheus;

const MANIFEST: &str = "examples/factory/leafward.yaml";

#[test]
fn each_alert_fires_on_its_fault_after_its_wait() {
    let output = Command::new("promtool")
        .args(["test", "rules", "tests/monitoring/alerts.yaml"])
        .output()
        .expect("promtool must be installed");
    let said = String::from_utf8_lossy(&output.stderr);
    assert!(output.status.success(), "{said}");
}

#[test]
fn dashboards_and_alerts_show_what_happens() {
    let cluster = Cluster::install();
    let mut prometheus = Prometheus::start();
    cluster.kubectl(&["apply", "-f", MANIFEST]);
    cluster.await_ready();
    assert_eq!(prometheus.discover(&cluster), 7);
    eventually(|| total(&prometheus, "up"), 7.0);

    shows_live_latency(&cluster, &prometheus);
    compares_variants(&cluster, &prometheus);
    alerts_on_faults(&cluster, &mut prometheus);
}

fn total(prometheus: &Prometheus, query: &str) -> f64 {
    let all = prometheus.query(query);
    all.iter().map(|series| series.value).sum()
}

fn apply(cluster: &Cluster, kind: &str, name: &str, spec: Value) {
    cluster.apply(&object(kind, name, spec));
}

fn feed(cluster: &Cluster) {
    let args = ["feed", "factory", "examples/factory/readings.csv"];
    cluster.leafward(&args).unwrap();
}

/// Describes each panel as `TITLE: NAME=VALUE, ...`. Outside the `exact` panels, a positive value
/// depends on timing, and is shown as `+`.
fn describe(panels: &Panels, exact: &[&str]) -> Vec<String> {
    let line = |(title, shown): (&String, &BTreeMap<String, f64>)| {
        let series = shown.iter().map(|(name, value)| {
            if *value > 0.0 && !exact.contains(&title.as_str()) {
                format!("{name}=+")
            } else {
                format!("{name}={value}")
            }
        });
        format!("{title}: {}", series.collect::<Vec<_>>().join(", "))
    };
    panels.iter().map(line).collect()
}

fn shows_live_latency(cluster: &Cluster, prometheus: &Prometheus) {
    let dashboard = Dashboard::find(cluster, "leafward-latency.json");
    let rules = "cold-chain|door-left-open|nowhere-cold|shaking";
    let dashboard = dashboard.with_all_chosen(prometheus, &[NAMESPACE, "factory", rules]);
    let observe = || {
        // A rate needs two scrapes of a rule's series, with events in between.
        feed(cluster);
        let mut panels = dashboard.panels(prometheus);
        // Pods on one host share a clock, so any offset is only estimation error, and is rounded
        // down to whole seconds.
        for offset_seconds in panels.get_mut("Clock offsets").unwrap().values_mut() {
            *offset_seconds = offset_seconds.floor();
        }
        describe(&panels, &["Agents ready", "Where rules run"])
    };
    let expected = [
        "Agents ready: in all=6, ready=6",
        "Bytes sent up: capper to hall=+, cold-store to site=+, filler to hall=+, hall to site=+, site to cloud=+",
        "Clock offsets: capper to hall=0, cold-store to site=0, filler to hall=0, hall to site=0, site to cloud=0",
        "Delay: p50=+, p90=+, p99=+",
        "Delay, p99: =+",
        "Drops: parent=0, root=0, sinks=0, spans=0, subscribers=0",
        "Each part, p99: idle=+, reasoning=+, transfer=+",
        "Events: =+",
        "Events by rule: cold-chain=+, door-left-open=0, nowhere-cold=+, shaking=+",
        "Events dropped: =0",
        "Gateways cut off: ",
        "Links down: =0",
        "Load: capper=+, cloud=+, cold-store=+, filler=+, hall=+, site=+",
        "Queues: parent=0, root=0, sinks=0, spans=0, subscribers=0",
        "Raised by rule: cold-chain=0, door-left-open=0, nowhere-cold=0, shaking=0",
        "Raised now: =0",
        "Readings: =+",
        "Readings by agent: capper=+, cloud=0, cold-store=+, filler=+, hall=+, refused=0, site=0",
        "Sensor values: ",
        "Silent sensors: =0",
        "Slowest rules, p99: cold-chain=+, nowhere-cold=+, shaking=+",
        "Where rules run: cold-chain hall=1, door-left-open cold-store=1, nowhere-cold site=1, shaking capper=1, shaking filler=1",
        "Where the time goes: idle=+, reasoning=+, transfer=+",
    ];
    eventually(observe, expected);

    let parts = ["transfer", "reasoning", "idle"]
        .map(|part| format!("sum(leafward_event_{part}_seconds_sum)"))
        .join(" + ");
    let share = format!("({parts}) / sum(leafward_event_delay_seconds_sum)");
    eventually(|| format!("{:.6}", total(prometheus, &share)), "1.000000");
}

fn compares_variants(cluster: &Cluster, prometheus: &Prometheus) {
    let nodes = json!([
        {"name": "top"},
        {"name": "leaf", "parent": "top", "sensors": [{"name": "t", "feature": "sosa:a", "property": "sosa:b"}]},
    ]);
    apply(cluster, "Topology", "pair", json!({"nodes": nodes}));
    let construct = "CONSTRUCT { ?x a sosa:Hot } WHERE { ?x sosa:b ?t FILTER(?t > 5) }";
    apply(
        cluster,
        "Rule",
        "hot",
        json!({"topology": "pair", "construct": construct}),
    );
    let spec = json!({
        "topology": "pair",
        "duration": "2s",
        "compare": ["CIR", "ADP"],
        "workload": [{"sensor": "t", "every": "50ms", "uniform": [0, 10]}],
        "links": [{"node": "leaf", "latency": "20ms"}],
        "expect": {"lost": 0},
    });
    apply(cluster, "Scenario", "trial", spec);
    cluster.kubectl(&[
        "wait",
        "--for=condition=Passed",
        "--timeout=5m",
        "scenario/trial",
    ]);
    eventually(|| total(prometheus, "leafward_scenario_passed"), 1.0);

    let mut expected = Panels::new();
    let mut add = |title: &str, name: &str, value: f64| {
        *expected
            .entry(title.into())
            .or_default()
            .entry(name.into())
            .or_default() += value;
    };
    add("Expectations", "", 1.0);
    add("Progress", "", 1.0);
    for summary in cluster.get("scenario/trial")["status"]["variants"]
        .as_array()
        .unwrap()
    {
        let variant = summary["variant"].as_str().unwrap();
        let figure = |pointer: &str| summary.pointer(pointer).and_then(Value::as_f64).unwrap();
        add("Events", "", figure("/events"));
        add("Events by variant", variant, figure("/events"));
        add("Lost", "", figure("/lost"));
        add("Lost by variant", variant, figure("/lost"));
        add("Bytes on uplinks", variant, figure("/uplinkBytes"));
        for statistic in ["p50", "p99", "max"] {
            let seconds = figure(&format!("/delayMs/{statistic}")) / 1e3;
            add(&format!("Delay, {statistic}"), variant, seconds);
        }
        for part in ["transfer", "reasoning", "idle"] {
            let seconds = figure(&format!("/meanMs/{part}")) / 1e3;
            add("Where the time goes", &format!("{variant} {part}"), seconds);
        }
    }
    assert!(expected["Where the time goes"]["ADP transfer"] > 0.01);
    let dashboard = Dashboard::find(cluster, "leafward-scenario.json");
    let dashboard = dashboard.with_all_chosen(prometheus, &[NAMESPACE, "trial"]);
    let shown = || {
        let mut panels = dashboard.panels(prometheus);
        // This Prometheus has not scraped the Scenario's pods.
        panels.retain(|title, _| !title.starts_with("Live "));
        format!("{panels:.9?}")
    };
    eventually(shown, format!("{expected:.9?}"));
    cluster.kubectl(&["delete", "rule/hot", "topology/pair"]);
}

fn alerts_on_faults(cluster: &Cluster, prometheus: &mut Prometheus) {
    eventually(|| prometheus.active_alerts(), [""; 0]);

    cluster.kubectl(&["create", "service", "clusterip", "no-hook", "--tcp=80"]);
    cluster.edit("rule/shaking", |spec| {
        spec["sinks"] = json!([{"webhook": {"url": "http://no-hook/"}}]);
    });
    cluster.await_reason("rule/shaking", "Running");
    feed(cluster);
    apply(
        cluster,
        "Rule",
        "bad",
        json!({"topology": "factory", "construct": "CONSTRUCT {"}),
    );
    let nowhere = json!({"nodeSelector": {"kubernetes.io/hostname": "no-such"}});
    let sensor =
        json!({"name": "t", "feature": "<urn:a>", "property": "<urn:t>", "mqtt": {"topic": "t"}});
    let nodes = json!([
        {"name": "root", "placement": nowhere},
        {"name": "orphan", "parent": "root", "broker": {"url": "mqtt://no-hook:80"}, "sensors": [sensor]},
    ]);
    let construct = "CONSTRUCT { ?x a ?y } WHERE { ?x a ?y }";
    apply(
        cluster,
        "Rule",
        "stray",
        json!({"topology": "absent", "construct": construct}),
    );
    apply(
        cluster,
        "Topology",
        "broken",
        json!({"nodes": nodes, "failover": {"after": "1h"}}),
    );
    eventually(
        || {
            let ready = "jsonpath={.status.containerStatuses[0].ready}";
            cluster.try_kubectl(&["get", "pod/broken-orphan-0", "-o", ready])
        },
        Ok("true".to_owned()),
    );
    prometheus.discover(cluster);
    for (name, expression) in prometheus.alerts() {
        // An alert on a misspelt series would never fire, so check that the series exists.
        let (measure, _) = expression.split_at(expression.rfind(['<', '>']).unwrap());
        let is_measured = || !prometheus.query(measure).is_empty();
        eventually(|| (&name, is_measured()), (&name, true));
    }

    let expected = [
        "LeafwardBrokerDown",
        "LeafwardLinkDown",
        "LeafwardNodesNotReady",
        "LeafwardObjectsBlocked",
        "LeafwardObjectsStalled",
        "LeafwardSinkFailing",
    ];
    eventually(|| prometheus.active_alerts(), expected);

    cluster.operator_kubectl(&["scale", "--replicas=0", "deployment/leafward-operator"]);
    let expected = [
        "LeafwardBrokerDown",
        "LeafwardLinkDown",
        "LeafwardNoOperator",
        "LeafwardSinkFailing",
    ];
    eventually(|| prometheus.active_alerts(), expected);
}
