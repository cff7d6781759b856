//! Tests valid and invalid requests from applications and from the operator.

use std::collections::BTreeSet;

use futures::{FutureExt, StreamExt};
use leafward_engine::{RawValue, Time};
use leafward_node_agent::{Agent, MemoryBudget, Options};
use leafward_protocol::{RuleSpec, Strategy};
use serde_json::{Value, json};
use tokio::io::{AsyncBufReadExt, AsyncReadExt, AsyncWriteExt, BufReader};
use tokio::net::TcpStream;
use tonic_health::pb::health_check_response::ServingStatus;
use tonic_health::pb::{HealthCheckRequest, health_client::HealthClient};

use crate::fixture::*;

/// Sends a request, and returns the status and a reader of the body. The request uses HTTP/1.0, so
/// that the body is not chunked.
async fn open(agent: &Agent, route: &str, body: &str) -> (u16, BufReader<TcpStream>) {
    let mut stream = BufReader::new(TcpStream::connect(agent.address()).await.unwrap());
    let request = format!(
        "{route} HTTP/1.0\r\nContent-Length: {}\r\n\r\n{body}",
        body.len()
    );
    stream.write_all(request.as_bytes()).await.unwrap();
    let mut head = String::new();
    while !head.ends_with("\r\n\r\n") {
        assert_ne!(
            soon(stream.read_line(&mut head)).await.unwrap(),
            0,
            "{head}"
        );
    }
    (head.split(' ').nth(1).unwrap().parse().unwrap(), stream)
}

pub async fn request(agent: &Agent, route: &str, body: &str) -> (u16, Value) {
    let (code, mut stream) = open(agent, route, body).await;
    let mut text = String::new();
    soon(stream.read_to_string(&mut text)).await.unwrap();
    (code, text.parse().unwrap_or(Value::String(text)))
}

async fn check(agent: &Agent, body: &str, expected: (u16, &str)) {
    let (code, answer) = request(agent, "POST /v1/readings", body).await;
    let error = answer["error"].as_str().unwrap_or_default();
    assert!(
        code == expected.0 && error.contains(expected.1),
        "{code} {answer}"
    );
    assert!(
        error.contains("nothing in this request was taken") && answer["taken"] == 0,
        "{answer}"
    );
}

#[tokio::test]
async fn readings_come_in_and_events_go_out_over_http() {
    let chain = Chain::start(&[hot(), over()]).await;
    let (_, events) = open(&chain.cloud, "GET /v1/events?rule=over", "").await;
    let limit =
        "\u{feff}{\"sensor\": \"limit\", \"value\": \"40\", \"time\": \"2020-01-01T00:00:00Z\"}";
    assert_eq!(
        request(&chain.hub, "POST /v1/readings", limit).await,
        (200, json!({"taken": 1, "empty": 0}))
    );
    let two =
        r#"[{"sensor": "temperature", "value": 45}, {"sensor": "temperature", "value": null}]"#;
    assert_eq!(
        request(&chain.leaf, "POST /v1/readings", two).await,
        (200, json!({"taken": 1, "empty": 1}))
    );

    let event: Value = soon(events.lines().next_line())
        .await
        .unwrap()
        .unwrap()
        .parse()
        .unwrap();
    assert_eq!(
        json!([event["event"], event["rule"], event["values"]]),
        json!(["raised", "over", {"room": "urn:hall"}])
    );
    let (_, status) = request(&chain.cloud, "GET /v1/status", "").await;
    assert_eq!(
        json!([
            status["nodes"][2]["name"],
            status["nodes"][2]["rules"][0]["name"]
        ]),
        json!(["leaf", "hot"])
    );
}

#[tokio::test]
async fn a_bad_request_is_explained_and_changes_nothing() {
    let chain = Chain::start(&[hot()]).await;
    let leaf = &chain.leaf;
    for (reading, cause) in [
        (
            r#"{"sensor": "Temprature", "value": 1}"#,
            r#"index 1: node leaf has no sensor "Temprature" (did you mean "temperature"?)"#,
        ),
        (
            r#"{"sensor": "temperature", "value": "warm"}"#,
            r#""warm" is not a number"#,
        ),
        (
            r#"{"sensor": "temperature", "value": 1, "time": "2999-01-01T00:00:00Z"}"#,
            "2999-01-01",
        ),
        (
            r#"{"sensor": "temperature", "value": 1, "ts": 5}"#,
            r#"the field "ts" is unknown"#,
        ),
        (r#"{"sensor": "temperature"}"#, r#""value" is missing"#),
        ("7", "index 1: it should be"),
        ("\n{", "at line 2 column 2"),
    ] {
        check(
            leaf,
            &format!(r#"[{{"sensor": "temperature", "value": 35}}, {reading}]"#),
            (400, cause),
        )
        .await;
    }
    check(leaf, "", (400, "the body is empty")).await;
    check(leaf, &" ".repeat((4 << 20) + 1), (413, "4 MiB")).await;
    let error = client(leaf)
        .send_readings(&[("temperature", RawValue::Boolean(true), None)])
        .await
        .unwrap_err();
    assert!(
        error.to_string().contains("true is not a number"),
        "{error}"
    );
    assert_eq!(
        request(leaf, "GET /v1/status", "").await.1["refusedReadings"],
        7
    );
    for (route, code) in [
        ("GET /v1/readings", 405),
        ("GET /", 404),
        ("GET /v1/events?rules=hot", 400),
    ] {
        assert_eq!(request(leaf, route, "").await.0, code);
    }

    let mut raised = leaf.subscribe(true, true);
    assert_eq!(raised.next().now_or_never(), None);
    send(leaf, "temperature", &[35.0]).await;
    assert_eq!(
        raised.next().now_or_never().unwrap().unwrap().events.len(),
        1
    );
}

#[tokio::test]
async fn an_agent_is_alive_at_once_and_ready_when_configured() {
    let hub = start("hub", None).await;
    let channel = tonic::transport::Endpoint::new(hub.url())
        .unwrap()
        .connect_lazy();
    let health = async |service: &str| {
        let answer = HealthClient::new(channel.clone())
            .check(HealthCheckRequest {
                service: service.into(),
            })
            .await;
        answer.unwrap().into_inner().status()
    };
    let mut statuses = client(&hub).watch_status().await.unwrap();
    assert_eq!(soon(statuses.next()).await.unwrap().unwrap().report, None);
    assert_eq!(
        (
            request(&hub, "GET /healthz", "").await.0,
            request(&hub, "GET /readyz", "").await.0
        ),
        (200, 503)
    );
    assert_eq!(health("").await, ServingStatus::Serving);
    assert_eq!(
        health("leafward.v1alpha1.Application").await,
        ServingStatus::NotServing
    );
    check(
        &hub,
        r#"{"sensor": "limit", "value": 1}"#,
        (503, "not configured"),
    )
    .await;

    let cloud = start("cloud", None).await;
    client(&hub)
        .configure(&config("hub"), &below(&cloud.url()))
        .await
        .unwrap();
    assert_eq!(
        &*soon(statuses.next())
            .await
            .unwrap()
            .unwrap()
            .report
            .unwrap()
            .nodes[0]
            .name,
        "hub"
    );
    assert_eq!(request(&hub, "GET /readyz", "").await.0, 200);
    assert_eq!(
        health("leafward.v1alpha1.Application").await,
        ServingStatus::Serving
    );
}

#[tokio::test]
async fn a_configuration_that_cannot_work_is_refused() {
    let chain = Chain::start(&[]).await;
    let hub = client(&chain.hub);
    for (name, url, cause) in [
        (
            "leaf",
            Some(&*chain.proxy.url),
            "this agent is node hub, not leaf",
        ),
        ("hub", None, "needs the URL of its parent, cloud"),
        ("hub", Some("cloud:7700"), "is not an agent's URL"),
    ] {
        let error = hub
            .configure(&config(name), &url.map(below).unwrap_or_default())
            .await
            .unwrap_err();
        assert!(error.to_string().contains(cause), "{error}");
    }
    assert!(
        hub.set_rules(&[hot()])
            .await
            .unwrap_err()
            .to_string()
            .contains("root")
    );
}

#[tokio::test]
async fn the_steps_of_one_request_give_events_with_ids_of_their_own_on_either_side_of_a_link() {
    let central = RuleSpec {
        strategy: Strategy::Central,
        ..rule("far", "?room <urn:temperature> ?t FILTER(?t > 30)")
    };
    let chain = Chain::start(&[hot(), central]).await;
    let events = client(&chain.cloud).watch_events(false).await.unwrap();
    let values = [40.0, 41.0, 20.0, 21.0].into_iter().cycle();
    let readings = (1..=400).zip(values).map(|(second, value)| {
        let time = Time::from_seconds(1_700_000_000 + second);
        ("temperature", RawValue::Number(value), Some(time))
    });
    let readings: Vec<_> = readings.collect();
    client(&chain.leaf).send_readings(&readings).await.unwrap();
    let ids = events
        .take(400)
        .map(|event| event.unwrap().id().to_string());
    assert_eq!(soon(ids.collect::<BTreeSet<_>>()).await.len(), 400);
}

#[tokio::test]
async fn a_query_is_stopped_at_its_share_of_the_memory_budget_and_gives_it_back() {
    let memory = MemoryBudget::of_bytes(8 << 20);
    let agent = start_with(
        "cloud",
        Options {
            memory,
            ..Options::default()
        },
    )
    .await;
    agent
        .configure(config("cloud"), &Default::default())
        .unwrap();
    let product = "SELECT * { ?a ?b ?c . ?d ?e ?f . ?g ?h ?i . ?j ?k ?l . ?m ?n ?o } ORDER BY ?a";
    let query: String = form_urlencoded::byte_serialize(product.as_bytes()).collect();
    let (code, answer) = request(&agent, &format!("GET /v1/sparql?query={query}"), "").await;
    assert!(
        code == 422 && answer.to_string().contains("what it may hold"),
        "{answer}"
    );
    let report = soon(agent.report_when(|report| !report.nodes[0].troubles.is_empty())).await;
    let trouble = report.nodes[0].troubles[0].to_string();
    assert!(
        trouble.starts_with("memory: the queries have used up their 1 MiB"),
        "{trouble}"
    );

    let memory = &request(&agent, "GET /v1/status", "").await.1["memory"];
    assert_eq!(memory["budgetBytes"], 8 << 20);
    assert_eq!(
        memory["shares"]["queries"],
        json!({"limitBytes": 1 << 20, "usedBytes": 0})
    );
    assert_eq!(
        request(&agent, "GET /v1/sparql?query=ASK%7B%7D", "")
            .await
            .0,
        200
    );
}
