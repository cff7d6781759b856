//! Tests that events reach their sinks despite outages, edits and restarts.

use std::time::Duration;

use leafward_client::Upstream;
use leafward_endpoint::{AlertmanagerSink, Sink, SinkKind};
use leafward_engine::{Delivery, RuleSource};
use leafward_node_agent::Agent;
use leafward_protocol::{Report, RuleSpec};

use crate::fixture::*;
use crate::hook::{Behaviour, Hook, sink};
use crate::proxy::ProxyMode;
use crate::requests::request;

const RAISED: &str = "raised hot";
const CLEARED: &str = "cleared hot";

fn hot_to(sinks: &[Sink], delivery: Delivery) -> RuleSpec {
    RuleSpec {
        sinks: sinks.to_vec(),
        delivery,
        ..hot()
    }
}

/// Waits until `node` reports exactly one trouble, whose message ends with `ending`.
async fn check_trouble(root: &Agent, node: &str, ending: &str) {
    let has_it = |report: &Report| {
        let mut nodes = report.nodes.iter().filter(|found| &*found.name == node);
        nodes.any(
            |found| matches!(&found.troubles[..], [only] if only.to_string().ends_with(ending)),
        )
    };
    soon(root.report_when(has_it)).await;
}

#[tokio::test]
async fn a_sink_that_is_down_or_slow_holds_up_no_other_and_gets_everything_in_order() {
    let (mut down, mut slow, mut well) = (
        Hook::start(Behaviour::Fails).await,
        Hook::start(Behaviour::Hangs).await,
        Hook::start(Behaviour::Accepts).await,
    );
    let chain = Chain::start(&[hot_to(
        &[down.sink(), slow.sink(), well.sink()],
        Delivery::Direct,
    )])
    .await;
    send(&chain.leaf, "temperature", &[35.0, 20.0, 35.0]).await;
    well.check(&[RAISED, CLEARED, RAISED]).await;
    check_trouble(
        &chain.cloud,
        "leaf",
        "it answers 503 Service Unavailable (3 waiting, 0 dropped)",
    )
    .await;
    let status = request(&chain.cloud, "GET /v1/status", "")
        .await
        .1
        .to_string();
    assert!(
        status.contains("503") && !status.contains("hush"),
        "{status}"
    );

    down.set(Behaviour::TakesNoArrays);
    slow.set(Behaviour::Accepts);
    down.check(&[RAISED, CLEARED, RAISED]).await;
    slow.check(&[RAISED, CLEARED, RAISED]).await;
    soon(
        chain
            .cloud
            .report_when(|report| report.nodes.iter().all(|node| node.troubles.is_empty())),
    )
    .await;
}

#[tokio::test]
async fn a_refused_raise_is_set_aside_and_sent_after_an_edit_if_it_still_holds() {
    for delivery in [Delivery::Direct, Delivery::HopByHop] {
        let caller = if delivery == Delivery::Direct {
            "leaf"
        } else {
            "cloud"
        };
        let mut hook = Hook::start(Behaviour::RefusesRaises).await;
        let chain = Chain::start(&[hot_to(&[hook.sink()], delivery)]).await;
        send(&chain.leaf, "temperature", &[35.0, 20.0, 35.0]).await;
        let answer = "it answers 422 Unprocessable Entity, saying: too hot for ***";
        check_trouble(
            &chain.cloud,
            caller,
            &format!("{answer} (0 waiting, 0 dropped)"),
        )
        .await;
        let status = request(&chain.cloud, "GET /v1/status", "")
            .await
            .1
            .to_string();
        assert!(
            status.contains("events set aside: 3, of which 1 still raised"),
            "{status}"
        );

        hook.set(Behaviour::Accepts);
        let url = hook.sink().url.unwrap().reveal();
        let edited = hot_to(&[sink(&url, &[("token", "new")])], delivery);
        chain
            .cloud
            .set_rules(vec![RuleSpec {
                source: RuleSource {
                    version: 2,
                    ..edited.source
                },
                ..edited
            }])
            .unwrap();
        hook.check(&["raised hot Bearer new"]).await;
        send(&chain.leaf, "temperature", &[20.0]).await;
        hook.check(&["cleared hot Bearer new"]).await;
    }
}

#[tokio::test]
async fn a_sink_that_refuses_the_repeat_of_a_raise_still_gets_the_clear() {
    let mut hook = Hook::start(Behaviour::TimesOut).await;
    let chain = Chain::start(&[hot_to(&[hook.sink()], Delivery::Direct)]).await;
    send(&chain.leaf, "temperature", &[35.0, 20.0]).await;
    check_trouble(&chain.cloud, "leaf", "Timeout (2 waiting, 0 dropped)").await;
    hook.set(Behaviour::RefusesRaises);
    hook.check(&[CLEARED]).await;
}

#[tokio::test]
async fn a_sink_that_asks_for_a_pause_is_not_called_before_its_end() {
    let mut hook = Hook::start(Behaviour::Throttles).await;
    let chain = Chain::start(&[hot_to(&[hook.sink()], Delivery::Direct)]).await;
    send(&chain.leaf, "temperature", &[35.0]).await;
    check_trouble(&chain.cloud, "leaf", "after 2 s (1 waiting, 0 dropped)").await;
    hook.set(Behaviour::Accepts);
    send(&chain.leaf, "temperature", &[20.0]).await;
    hook.check(&[RAISED, CLEARED]).await;
    let calls = hook.calls();
    assert!((calls[1] - calls[0]).as_secs() >= 2);
}

#[tokio::test]
async fn direct_needs_no_uplink_and_the_root_delivers_the_others() {
    for (delivery, caller) in [
        (Delivery::Direct, "leaf"),
        (Delivery::ViaRoot, "cloud"),
        (Delivery::HopByHop, "cloud"),
    ] {
        let mut hook = Hook::start(Behaviour::Fails).await;
        let chain = Chain::start(&[hot_to(&[hook.sink()], delivery)]).await;
        send(&chain.leaf, "temperature", &[35.0]).await;
        check_trouble(&chain.cloud, caller, "(1 waiting, 0 dropped)").await;
        if delivery == Delivery::Direct {
            chain.proxy.set(ProxyMode::Cut);
        }
        hook.set(Behaviour::Accepts);
        send(&chain.leaf, "temperature", &[20.0]).await;
        hook.check(&[RAISED, CLEARED]).await;
    }
}

#[tokio::test]
async fn a_deleted_rules_last_events_reach_its_sinks() {
    let mut hook = Hook::start(Behaviour::Accepts).await;
    let chain = Chain::start(&[hot_to(&[hook.sink()], Delivery::Direct)]).await;
    send(&chain.leaf, "temperature", &[35.0]).await;
    hook.check(&[RAISED]).await;
    chain.cloud.set_rules(Vec::new()).unwrap();
    hook.check(&[CLEARED]).await;
}

#[tokio::test]
async fn an_edit_of_the_sinks_keeps_the_queue_and_the_conclusions() {
    let (wrong, mut right) = (
        Hook::start(Behaviour::Fails).await,
        Hook::start(Behaviour::Accepts).await,
    );
    let chain = Chain::start(&[hot_to(&[wrong.sink()], Delivery::Direct)]).await;
    send(&chain.leaf, "temperature", &[35.0, 20.0, 35.0]).await;
    chain
        .cloud
        .set_rules(vec![hot_to(&[right.sink()], Delivery::Direct)])
        .unwrap();
    right.check(&[RAISED, CLEARED, RAISED]).await;
    settled(&chain.cloud, 1).await;
    send(&chain.leaf, "temperature", &[36.0, 20.0, 35.0]).await;
    right.check(&[CLEARED, RAISED]).await;
}

#[tokio::test]
async fn a_root_that_restarts_delivers_stored_events_and_ends_a_rule_deleted_meanwhile() {
    let mut hook = Hook::start(Behaviour::Accepts).await;
    let chain = Chain::start(&[hot_to(&[hook.sink()], Delivery::HopByHop)]).await;
    let address = chain.cloud.address();
    chain.cloud.stop().await;
    send(&chain.leaf, "temperature", &[35.0, 20.0, 35.0]).await;
    let cloud = start("cloud", Some(address)).await;
    cloud
        .configure(config("cloud"), &Upstream::default())
        .unwrap();
    hook.check(&[RAISED, CLEARED, RAISED]).await;
    cloud.set_rules(Vec::new()).unwrap();
    hook.check(&[CLEARED]).await;
}

#[tokio::test]
async fn https_trusts_the_secrets_authority_and_sends_its_token() {
    let mut hook = Hook::start(Behaviour::Accepts).await;
    let (url, authority) = hook.secure().await;
    let chain = Chain::start(&[hot_to(&[sink(&url, &[])], Delivery::Direct)]).await;
    send(&chain.leaf, "temperature", &[35.0]).await;
    check_trouble(&chain.cloud, "leaf", "as ca.crt (1 waiting, 0 dropped)").await;
    let trusting = sink(&url, &[("ca.crt", &authority), ("token", "hush\n")]);
    chain
        .cloud
        .set_rules(vec![hot_to(&[trusting], Delivery::Direct)])
        .unwrap();
    hook.check(&["raised hot Bearer hush"]).await;
}

/// The leaf's records cannot reach the root, while its events come on the root link.
#[tokio::test]
async fn the_root_repeats_what_it_has_delivered_while_the_records_are_cut_off() {
    let listener = tokio::net::TcpListener::bind("127.0.0.1:0").await.unwrap();
    let url = format!("http://{}", listener.local_addr().unwrap());
    let (sender, mut alerts) = tokio::sync::mpsc::unbounded_channel();
    let take = async move |body: String| {
        for alert in serde_json::from_str::<Vec<serde_json::Value>>(&body).unwrap() {
            let line = format!(
                "{} {}",
                alert["annotations"]["state"], alert["labels"]["alertname"]
            );
            drop(sender.send(line.replace('"', "")));
        }
    };
    let routes = axum::Router::new().route("/api/v2/alerts", axum::routing::post(take));
    tokio::spawn(axum::serve(listener, routes).into_future());
    let mut skip_to = async |wanted: &str| {
        let mut skipped = Vec::new();
        while let Some(line) = soon(alerts.recv()).await.filter(|line| line != wanted) {
            skipped.push(line);
        }
        skipped
    };

    let kind = SinkKind::Alertmanager(AlertmanagerSink {
        repeat_every: Duration::from_millis(100),
        keep_for: Duration::from_secs(60),
    });
    let hot = hot_to(
        &[Sink {
            kind,
            ..sink(&url, &[])
        }],
        Delivery::ViaRoot,
    );
    let source = rule("cool", "?room <urn:temperature> ?t FILTER(?t < 25)").source;
    let chain = Chain::start(&[
        RuleSpec {
            source,
            ..hot.clone()
        },
        hot,
    ])
    .await;
    let mut record = Events::of(&chain.cloud).await;
    send(&chain.leaf, "temperature", &[35.0]).await;
    record.check(&["raised hot on leaf"]).await;
    chain.proxy.set(ProxyMode::Cut);
    send(&chain.leaf, "temperature", &[20.0]).await;
    skip_to(CLEARED).await;
    for _ in 0..4 {
        assert_eq!(skip_to("raised cool").await, [""; 0]);
    }
}
