//! Tests which path events take to a subscriber, by breaking the other paths.

use futures::StreamExt;
use leafward_client::{RuleSubscriber, SubscriptionUpdate};
use leafward_engine::Delivery;
use leafward_node_agent::Agent;
use leafward_protocol::{RuleSpec, Strategy};

use crate::fixture::*;
use crate::proxy::ProxyMode;
use crate::requests::request;

fn hot_by(name: &str, strategy: Strategy, delivery: Delivery) -> RuleSpec {
    RuleSpec {
        strategy,
        delivery,
        ..rule(name, "?room <urn:temperature> ?t FILTER(?t > 30)")
    }
}

async fn subscribe(chain: &Chain, rule: &str, include_raised: bool) -> RuleSubscriber {
    let nodes = [
        ("cloud", &chain.cloud),
        ("hub", &chain.hub),
        ("leaf", &chain.leaf),
    ];
    let nodes = nodes.map(|(name, agent)| (name.into(), client(agent)));
    let (subscriber, attached_count) =
        RuleSubscriber::attach(rule, nodes.into(), include_raised).await;
    assert_eq!(attached_count, 3);
    subscriber
}

/// Checks that the subscriber's next items are exactly these.
async fn check(subscriber: &mut RuleSubscriber, expected: &[&str]) {
    for expected in expected {
        let found = match soon(subscriber.next()).await.unwrap() {
            (node, SubscriptionUpdate::Event(event)) => {
                format!("{} on {} from {node}", event.kind.as_str(), event.node)
            }
            (node, SubscriptionUpdate::Detached { .. }) => format!("detached from {node}"),
            (node, other) => format!("{other:?} to {node}"),
        };
        assert_eq!(found, *expected);
    }
}

async fn root_link(agent: &Agent) -> serde_json::Value {
    request(agent, "GET /v1/status", "").await.1["root"].take()
}

#[tokio::test]
async fn direct_events_need_no_uplink() {
    let chain = Chain::start(&[hot()]).await;
    let mut records = Events::of(&chain.cloud).await;
    let mut subscriber = subscribe(&chain, "hot", false).await;
    chain.proxy.set(ProxyMode::Cut);
    send(&chain.leaf, "temperature", &[35.0, 20.0, 35.0]).await;
    let (raised, cleared) = ("raised on leaf from leaf", "cleared on leaf from leaf");
    check(&mut subscriber, &[raised, cleared, raised]).await;
    check(&mut subscribe(&chain, "hot", true).await, &[raised]).await;
    assert!(root_link(&chain.leaf).await.is_null());

    // The events still go up to the root's event log, and are not delivered a second time.
    chain.proxy.set(ProxyMode::Open);
    records
        .check(&[
            "raised hot on leaf",
            "cleared hot on leaf",
            "raised hot on leaf",
        ])
        .await;
    chain.proxy.set(ProxyMode::Cut);
    send(&chain.leaf, "temperature", &[20.0]).await;
    check(&mut subscriber, &[cleared]).await;

    // The leaf's ancestors still list the conclusion as raised, but must not deliver it to a new
    // subscriber.
    let mut late = subscribe(&chain, "hot", true).await;
    chain.cloud.stop().await;
    check(&mut late, &["detached from cloud"]).await;
}

#[tokio::test]
async fn via_root_passes_a_stopped_node_and_hop_by_hop_waits_for_it() {
    let chain = Chain::start(&[
        hot_by("express", Strategy::Complete, Delivery::ViaRoot),
        hot_by("central", Strategy::Central, Delivery::ViaRoot),
        hot_by("relayed", Strategy::Complete, Delivery::HopByHop),
    ])
    .await;
    let mut via_root = subscribe(&chain, "express", false).await;
    let mut central = subscribe(&chain, "central", false).await;
    let mut relayed = subscribe(&chain, "relayed", false).await;
    let address = chain.hub.address();
    chain.hub.stop().await;
    for subscriber in [&mut via_root, &mut central, &mut relayed] {
        check(subscriber, &["detached from hub"]).await;
    }

    send(&chain.leaf, "temperature", &[35.0, 20.0, 35.0]).await;
    for (subscriber, node) in [(&mut via_root, "leaf"), (&mut central, "cloud")] {
        for kind in ["raised", "cleared", "raised"] {
            check(subscriber, &[&format!("{kind} on {node} from cloud")]).await;
        }
    }
    assert_eq!(root_link(&chain.leaf).await["connected"], true);

    // A hop-by-hop event that had bypassed the stopped hub would arrive before the `Reattached`
    // update.
    let hub = start("hub", Some(address)).await;
    check(&mut relayed, &["Reattached to hub"]).await;
    hub.configure(config("hub"), &below(&chain.cloud.url()))
        .unwrap();
    check(&mut relayed, &["raised on leaf from cloud"]).await;

    // The copies that reach the root through the hub are not delivered again.
    check(&mut via_root, &["Reattached to hub"]).await;
    settled(&chain.cloud, 3).await;
    send(&chain.leaf, "temperature", &[20.0]).await;
    check(&mut via_root, &["cleared on leaf from cloud"]).await;
}

#[tokio::test]
async fn a_node_says_that_it_lacks_the_roots_url() {
    let chain = Chain::start(&[hot_by("express", Strategy::Complete, Delivery::ViaRoot)]).await;
    chain
        .leaf
        .configure(config("leaf"), &below(&chain.proxy.url))
        .unwrap();
    let link = root_link(&chain.leaf).await;
    assert!(
        link["fault"]
            .as_str()
            .is_some_and(|fault| fault.contains("--root")),
        "{link}"
    );
}
