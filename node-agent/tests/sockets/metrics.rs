//! Tests the metrics that Prometheus scrapes.

use leafward_engine::{Delivery, RawValue};
use leafward_node_agent::{Gateway, Options};
use leafward_protocol::RuleSpec;
use tokio::net::TcpListener;

use crate::collector::export;
use crate::fixture::*;
use crate::observe::{get, metric, scrape};

/// The series that the first release exports. Dashboards depend on them, so lines may be added but
/// never changed.
const FROZEN: &str = include_str!("../frozen/metrics.txt");
const MANUAL: &str = include_str!("../../../docs/reference/metrics.md");

/// Returns the metrics of a tree that has taken four readings, refused one, and made three events.
async fn after_some_work() -> String {
    let chain = Chain::start(&[RuleSpec {
        delivery: Delivery::HopByHop,
        ..hot()
    }])
    .await;
    let listener = TcpListener::bind("127.0.0.1:0").await.unwrap();
    let gateway = Gateway::start(
        listener,
        Default::default(),
        &chain.cloud,
        [&chain.hub, &chain.leaf],
    )
    .unwrap();
    let mut events = Events::of(&chain.cloud).await;
    send(&chain.leaf, "temperature", &[20.0, 40.0, 20.0, 40.0]).await;
    let bad = [("temperature", RawValue::Text("warm"), None)];
    client(&chain.leaf).send_readings(&bad).await.unwrap_err();
    events
        .check(&[
            "raised hot on leaf",
            "cleared hot on leaf",
            "raised hot on leaf",
        ])
        .await;

    scrape(gateway.address()).await
}

#[tokio::test]
async fn released_metrics_remain_and_all_are_documented() {
    let metrics = after_some_work().await;
    let metrics = metrics.replace(env!("CARGO_PKG_VERSION"), "VERSION");
    for frozen in FROZEN.lines() {
        let is_kept = |line: &str| line == frozen || line.starts_with(&format!("{frozen} "));
        assert!(metrics.lines().any(is_kept), "{frozen} has gone");
    }
    for line in metrics.lines() {
        if let Some((name, _)) = line
            .strip_prefix("# TYPE leafward_")
            .and_then(|rest| rest.split_once(' '))
        {
            assert!(
                MANUAL.contains(&format!("`{name}`")),
                "docs/reference/metrics.md lacks {name}"
            );
        }
    }
}

#[tokio::test]
async fn only_their_own_switch_turns_them_off() {
    let untraced = Options {
        export: export(
            "http://127.0.0.1:1",
            &[("SDK_DISABLED", "true"), ("METRICS_EXPORTER", "none")],
        ),
        ..Options::default()
    };
    let agent = start_with("leaf", untraced).await;
    assert_eq!(
        metric(&scrape(agent.address()).await, r#"rules{agent="leaf"}"#),
        0.0
    );
    let unmeasured = Options {
        lacks_metrics: true,
        ..Options::default()
    };
    let agent = start_with("leaf", unmeasured).await;
    let answer = scrape(agent.address()).await;
    assert!(
        answer.contains(" 404 ") && answer.contains("--no-metrics"),
        "{answer}"
    );
}

#[tokio::test]
async fn a_gateway_has_the_metrics_of_the_whole_tree() {
    let metrics = after_some_work().await;
    for (series, expected) in [
        (r#"readings_total{agent="leaf"}"#, 4.0),
        (r#"readings_total{agent="hub"}"#, 0.0),
        (r#"readings_refused_total{agent="leaf"}"#, 1.0),
        (
            r#"events_total{agent="leaf",rule="hot",event="raised"}"#,
            2.0,
        ),
        (
            r#"events_total{agent="leaf",rule="hot",event="cleared"}"#,
            1.0,
        ),
        (
            r#"event_delay_seconds_count{agent="cloud",rule="hot"}"#,
            3.0,
        ),
        (r#"rule_running{agent="leaf",rule="hot"}"#, 1.0),
        (r#"rules{agent="hub"}"#, 0.0),
        (r#"link_up{agent="leaf",link="parent",peer="hub"}"#, 1.0),
        (r#"events_dropped_total{agent="leaf",queue="parent"}"#, 0.0),
    ] {
        assert_eq!(metric(&metrics, series), expected, "{series}");
    }
    assert!(
        metric(
            &metrics,
            r#"link_bytes_total{agent="hub",link="parent",direction="up"}"#
        ) > 300.0
    );
    let [delay, transfer, reasoning, idle] =
        ["delay", "transfer", "reasoning", "idle"].map(|part| {
            metric(
                &metrics,
                &format!(r#"event_{part}_seconds_sum{{agent="cloud",rule="hot"}}"#),
            )
        });
    assert!(
        transfer.min(reasoning).min(idle) > 0.0
            && (transfer + reasoning + idle - delay).abs() < 1e-9
    );
}

#[tokio::test]
async fn the_metrics_port_serves_nothing_else_and_labels_stay_text() {
    let listener = TcpListener::bind("127.0.0.1:0").await.unwrap();
    let address = listener.local_addr().unwrap();
    let options = Options {
        metrics_listener: Some(listener),
        topology: Some("a\"}\n\\".into()),
        ..Options::default()
    };
    let _agent = start_with("leaf", options).await;
    assert_eq!(
        metric(
            &scrape(address).await,
            r#"agent_ready{agent="leaf",topology="a\"}\n\\"}"#
        ),
        0.0
    );
    assert!(
        get(address, "/v1/status")
            .await
            .contains("serves only GET /metrics")
    );
}
