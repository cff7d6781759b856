//! Tests rules that need much work: they hold up nothing else, and a stop is visible.

use std::time::Duration;

use leafward_engine::{RawValue, Time};
use leafward_node_agent::Agent;
use leafward_protocol::{Report, RuleSpec, Subject};
use serde_json::json;

use crate::fixture::*;
use crate::requests::request;

/// A reading over 30 makes this rule look at every pair of readings.
const PAIRS: &str = "{ SELECT ?room ?v { ?room <urn:temperature> ?t FILTER(?t > 30)
        ?o sosa:hasFeatureOfInterest ?room ; sosa:observedProperty <urn:temperature> ; sosa:hasSimpleResult ?v } }
    ?p sosa:hasFeatureOfInterest ?room ; sosa:observedProperty <urn:temperature> ; sosa:hasSimpleResult ?w .
    FILTER(?v + ?w > 100)";

fn over_an_hour(body: &str) -> RuleSpec {
    let mut spec = rule("costly", body);
    spec.source.window = Some(Duration::from_secs(3600));
    spec
}

/// Sends 400 readings near 20 and then `last_values`, in one request and with past times.
async fn fill_window(leaf: &Agent, last_values: &[f64]) {
    let start = Time::from(jiff::Timestamp::now()) - Duration::from_secs(60);
    let usual = (0..400).map(|index| 20.0 + f64::from(index) / 1000.0);
    let reading = |(value, index)| {
        let time = start + Duration::from_millis(index);
        ("temperature", RawValue::Number(value), Some(time))
    };
    let values = usual.chain(last_values.iter().copied());
    let readings: Vec<_> = values.zip(0..).map(reading).collect();
    client(leaf).send_readings(&readings).await.unwrap();
}

#[tokio::test]
async fn a_costly_rule_gives_its_event_after_a_cheap_one_and_before_a_flush_ends() {
    let rise = over_an_hour(PAIRS);
    let chain = Chain::start(&[rise, hot()]).await;
    let mut events = Events::of(&chain.leaf).await;
    fill_window(&chain.leaf, &[70.0]).await;
    soon(client(&chain.leaf).flush()).await.unwrap();
    let (_, metrics) = request(&chain.leaf, "GET /metrics", "").await;
    let raised = r#"leafward_events_total{agent="leaf",rule="costly",event="raised"} 1"#;
    assert!(metrics.as_str().unwrap().contains(raised), "{metrics}");
    let expected = ["raised hot on leaf", "raised costly on leaf"];
    events.check(&expected).await;
}

#[tokio::test]
async fn each_queued_step_of_a_request_gives_its_own_events() {
    let pairs = over_an_hour(PAIRS);
    let chain = Chain::start(&[pairs]).await;
    let mut events = Events::of(&chain.cloud).await;
    fill_window(&chain.leaf, &[70.0, 20.0, 70.0, 20.0]).await;
    let pair = ["raised costly on leaf", "cleared costly on leaf"];
    events.check(&pair.repeat(2)).await;
}

#[tokio::test]
async fn a_stopped_rule_is_a_trouble_at_the_root_and_a_metric() {
    // Each solution matches in 400 to the fourth ways, which is too many.
    let each = "{ SELECT ?room { ?o sosa:hasFeatureOfInterest ?room ; sosa:observedProperty <urn:temperature> } }";
    let body = format!("{} ?room <urn:temperature> ?t", each.repeat(6));
    let chain = Chain::start(&[over_an_hour(&body), hot()]).await;
    fill_window(&chain.leaf, &[70.0]).await;
    let subject = Subject::Rule {
        name: "costly".into(),
    };
    let has_trouble = |report: &Report| {
        let mut troubles = report.nodes.iter().flat_map(|node| &node.troubles);
        troubles.any(|trouble| trouble.subject == subject && trouble.count > 1)
    };
    soon(chain.cloud.report_when(has_trouble)).await;

    let (_, status) = request(&chain.leaf, "GET /v1/status", "").await;
    let trouble = &status["nodes"][0]["troubles"][0];
    assert_eq!(
        (&trouble["rule"], &trouble["ongoing"]),
        (&json!("costly"), &json!(true))
    );
    let (_, metrics) = request(&chain.leaf, "GET /metrics", "").await;
    let failing = r#"leafward_rule_failing{agent="leaf",rule="costly"} 1"#;
    assert!(metrics.as_str().unwrap().contains(failing), "{metrics}");
}

#[tokio::test]
async fn an_error_in_an_expression_is_a_trouble_at_the_root_and_a_metric() {
    let ratio = rule(
        "ratio",
        "?room <urn:temperature> ?t FILTER(1 / <http://www.w3.org/2001/XMLSchema#integer>(?t) > 0)",
    );
    let chain = Chain::start(&[ratio, hot()]).await;
    let readings = [0.25, 0.5].map(|value| ("temperature", RawValue::Number(value), None));
    for reading in readings {
        client(&chain.leaf).send_readings(&[reading]).await.unwrap();
        soon(client(&chain.leaf).flush()).await.unwrap();
    }
    let subject = Subject::Expression {
        rule: "ratio".into(),
    };
    let has_trouble = |report: &Report| {
        let mut troubles = report.nodes.iter().flat_map(|node| &node.troubles);
        troubles.any(|trouble| trouble.subject == subject)
    };
    soon(chain.cloud.report_when(has_trouble)).await;

    let (_, status) = request(&chain.leaf, "GET /v1/status", "").await;
    let cause = "`/` has no value for a number (`1`) and a number (`0`)";
    assert_eq!(
        status["nodes"][0]["troubles"],
        json!([{"rule": "ratio", "errors": 2, "ongoing": true, "cause": cause}])
    );
    let (_, metrics) = request(&chain.leaf, "GET /metrics", "").await;
    for (rule, count) in [("ratio", 2), ("hot", 0)] {
        let labels = format!(r#"{{agent="leaf",rule="{rule}"}}"#);
        let line = format!("leafward_rule_expression_errors_total{labels} {count}\n");
        assert!(metrics.as_str().unwrap().contains(&line), "{metrics}");
    }
}
