//! Tests that an alarm over two children outlives their gateway, under mutual TLS and the chart's
//! NetworkPolicies.

use std::collections::HashSet;
use std::time::Instant;

use leafward_e2e::{Cluster, LinkOutage, Webhook, assert_contains, eventually, object};
use serde_json::{Value, json};

const TOPOLOGY: &str = "topology/store";

/// `lose` takes the gateway away, until what it returns is dropped.
fn an_alarm_outlives_its_gateway<T>(
    cluster: &Cluster,
    webhook: &Webhook,
    arch: &str,
    lose: impl Fn() -> T,
) {
    let values = ["networkPolicy.enabled=true"];
    cluster
        .release("upgrade", "charts/leafward", &values)
        .unwrap();
    let node = |name: &str, parent: Option<&str>, arch: &str| {
        let sensor =
            json!({"name": name, "feature": format!("urn:{name}"), "property": "urn:heat"});
        let sensors = Vec::from_iter((parent == Some("hall")).then_some(sensor));
        json!({"name": name, "parent": parent, "sensors": sensors, "placement": {"arch": arch}})
    };
    let nodes = [
        node("cloud", None, "amd64"),
        node("hall", Some("cloud"), arch),
        node("left", Some("hall"), "amd64"),
        node("right", Some("hall"), "amd64"),
    ];
    cluster.apply(&object(
        "Topology",
        "store",
        json!({"failover": {"after": "4s"}, "nodes": nodes}),
    ));
    let construct = "CONSTRUCT { <urn:store> a <urn:Warm> } WHERE { <urn:left> <urn:heat> ?l . <urn:right> <urn:heat> ?r FILTER(?l > 0 && ?r > 0) }";
    let spec = json!({"topology": "store", "construct": construct, "sinks": [{"webhook": {"url": webhook.url}}]});
    cluster.apply(&object("Rule", "warm", spec));
    cluster.await_reason(TOPOLOGY, "Running");
    let hosts = || cluster.get("rule/warm")["status"]["nodes"].clone();
    eventually(hosts, json!(["hall"]));
    // A sink drops repeats by their id.
    let events = || {
        let (mut events, mut ids) = (webhook.events(), HashSet::new());
        events.retain(|event| ids.insert(event["id"].to_string()));
        let text = |value: &Value| value.as_str().unwrap().to_owned();
        Vec::from_iter(
            events
                .iter()
                .map(|it| format!("{} on {}", text(&it["event"]), text(&it["node"]))),
        )
    };
    let mut expected = vec!["raised on hall"];
    cluster.feed("store", &[("left", 5.0), ("right", 5.0)]);
    eventually(events, expected.clone());

    eprintln!("== the gateway is lost");
    let outage = lose();
    let lost_at = Instant::now();
    eventually(hosts, json!(["cloud"]));
    eprintln!(
        "the Rule's status has the stand-in after {:?}",
        lost_at.elapsed()
    );
    let stand_in = "cloud stands in for hall: left, right are linked to it";
    eventually(
        || cluster.condition(TOPOLOGY, "FailedOver")["message"].clone(),
        stand_in,
    );
    cluster.await_reason("rule/warm", "Running");
    assert_contains(&cluster.leafward(&["status", "store"]).unwrap(), stand_in);
    for (value, event) in [(-20.0, "cleared on cloud"), (6.0, "raised on cloud")] {
        cluster.feed("store", &[("left", value)]);
        expected.push(event);
        eventually(events, expected.clone());
    }

    eprintln!("== the gateway is back");
    drop(outage);
    eventually(hosts, json!(["hall"]));
    eventually(|| cluster.condition(TOPOLOGY, "FailedOver"), Value::Null);
    cluster.await_reason(TOPOLOGY, "Running");
    cluster.feed("store", &[("right", -20.0)]);
    expected.push("cleared on hall");
    eventually(events, expected);
}

/// Lets pods be created again when it is dropped.
struct NoNewPods<'a>(&'a Cluster);

impl Drop for NoNewPods<'_> {
    fn drop(&mut self) {
        drop(self.0.try_kubectl(&["delete", "quota", "full"]));
    }
}

#[test]
fn an_alarm_outlives_a_gateway_whose_pod_is_gone() {
    let (webhook, cluster) = (Webhook::start(), Cluster::install());
    an_alarm_outlives_its_gateway(&cluster, &webhook, "amd64", || {
        cluster.kubectl(&["create", "quota", "full", "--hard=pods=0"]);
        let limit = || cluster.get("quota/full")["status"]["hard"]["pods"].clone();
        eventually(limit, "0");
        cluster.kubectl(&["delete", "pod", "store-hall-0", "--wait=false"]);
        NoNewPods(&cluster)
    });
}

#[test]
#[ignore = "needs an image that runs on the arm64 host"]
fn an_alarm_outlives_a_gateway_whose_host_is_cut_off() {
    let (webhook, cluster) = (Webhook::start(), Cluster::install());
    an_alarm_outlives_its_gateway(&cluster, &webhook, "arm64", LinkOutage::begin);
}
