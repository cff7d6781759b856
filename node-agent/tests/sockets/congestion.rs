//! Tests what goes on, and what waits, behind a link that is too slow.

use std::time::Duration;

use futures::StreamExt;
use leafward_client::{FeedTarget, Upstream, feed};
use leafward_engine::{Delivery, RawValue, Reading, Time, Value};
use leafward_node_agent::Agent;
use leafward_protocol::{RuleSpec, Strategy};

use crate::fixture::*;
use crate::links::{link_trouble, status_when};
use crate::observe::{metric, scrape};
use crate::proxy::{Proxy, ProxyMode};

/// Needs every temperature on the root, and raises nothing.
fn central(delivery: Delivery) -> RuleSpec {
    RuleSpec {
        strategy: Strategy::Central,
        delivery,
        ..rule("central", "?room <urn:temperature> ?t FILTER(?t > 1000)")
    }
}

/// Puts a proxy before the root, for the hub's link and for the leaf's root link.
async fn proxy_to_root(chain: &Chain) -> Proxy {
    let proxy = Proxy::to(chain.cloud.address()).await;
    let upstream = Upstream {
        root_url: Some(proxy.url.clone()),
        ..below(&chain.proxy.url)
    };
    chain.leaf.configure(config("leaf"), &upstream).unwrap();
    chain
        .hub
        .configure(config("hub"), &below(&proxy.url))
        .unwrap();
    soon(status_when(&chain.hub, "/parent/connected", true)).await;
    proxy
}

/// Sends readings below every limit, in requests of 4,000 steps.
async fn flood(leaf: &Agent, request_count: i64) {
    for request in 0..request_count {
        let reading = |step| {
            let time = Time::from_seconds(1_700_000_000 + request * 4000 + step);
            ("temperature", RawValue::Number(20.0), Some(time))
        };
        let readings = Vec::from_iter((0..4000).map(reading));
        client(leaf).send_readings(&readings).await.unwrap();
    }
}

/// The backlog takes minutes, so whatever has happened before this has not waited for it.
async fn check_is_behind(agent: &Agent, name: &str, proxy: &Proxy) {
    soon(status_when(agent, "/congested", true)).await;
    link_trouble(agent, name, "is too slow").await;
    proxy.set(ProxyMode::Open);
    soon(client(agent).flush()).await.unwrap();
}

#[tokio::test]
async fn a_slow_link_to_the_parent_holds_up_no_rule_below_it() {
    let chain = Chain::start(&[hot(), over(), central(Delivery::HopByHop)]).await;
    let proxy = proxy_to_root(&chain).await;
    let mut events = Events::of(&chain.hub).await;
    proxy.set(ProxyMode::Slow(1000));
    flood(&chain.leaf, 4).await;
    send(&chain.hub, "limit", &[40.0]).await;
    send(&chain.leaf, "temperature", &[45.0]).await;
    events
        .check(&["raised hot on leaf", "raised over on hub"])
        .await;
    check_is_behind(&chain.hub, "hub", &proxy).await;
}

#[tokio::test]
async fn a_slow_link_to_the_root_holds_up_no_rule_below_it() {
    let chain = Chain::start(&[hot(), central(Delivery::ViaRoot)]).await;
    let proxy = proxy_to_root(&chain).await;
    soon(status_when(&chain.leaf, "/root/connected", true)).await;
    let mut events = Events::of(&chain.leaf).await;
    proxy.set(ProxyMode::Slow(1000));
    flood(&chain.leaf, 4).await;
    send(&chain.leaf, "temperature", &[45.0]).await;
    events.check(&["raised hot on leaf"]).await;
    check_is_behind(&chain.leaf, "leaf", &proxy).await;
}

#[tokio::test]
async fn readings_beyond_the_bound_are_counted_and_the_current_one_arrives() {
    let chain = Chain::start(&[central(Delivery::HopByHop)]).await;
    let mut events = Events::of(&chain.cloud).await;
    chain.proxy.set(ProxyMode::Slow(1000));
    flood(&chain.leaf, 55).await;
    send(&chain.leaf, "temperature", &[2000.0]).await;
    link_trouble(&chain.leaf, "leaf", "has overflowed").await;
    let metrics = scrape(chain.leaf.address()).await;
    let dropped_count = metric(
        &metrics,
        r#"readings_dropped_total{agent="leaf",queue="parent"}"#,
    );
    assert!(
        (200_001.0..=220_001.0).contains(&dropped_count),
        "{dropped_count}"
    );
    chain.proxy.set(ProxyMode::Open);
    events.check(&["raised central on cloud"]).await;
}

#[tokio::test]
async fn a_recording_waits_for_a_slow_link_two_hops_above_it() {
    const READING_COUNT: usize = 20_000;
    let flapping = RuleSpec {
        strategy: Strategy::Central,
        delivery: Delivery::HopByHop,
        ..hot()
    };
    let chain = Chain::start(&[flapping]).await;
    let proxy = proxy_to_root(&chain).await;
    let events = client(&chain.cloud).watch_events(false).await.unwrap();
    let nodes = [
        ("cloud", &chain.cloud),
        ("hub", &chain.hub),
        ("leaf", &chain.leaf),
    ];
    let nodes = nodes.map(|(name, agent)| FeedTarget::of(&config(name), client(agent)));
    let readings = Vec::from_iter((0..READING_COUNT).map(|index| Reading {
        sensor: "temperature".into(),
        time: Time::from_seconds(index as i64),
        value: Value::Double([35.0, 20.0][index / 100 % 2]),
    }));

    proxy.set(ProxyMode::Slow(1000));
    let speeding_up = async {
        soon(status_when(&chain.hub, "/congested", true)).await;
        link_trouble(&chain.hub, "hub", "is too slow").await;
        let metrics = scrape(chain.leaf.address()).await;
        let taken_count = metric(&metrics, r#"readings_total{agent="leaf"}"#);
        assert!(taken_count < 15_000.0, "{taken_count}");
        proxy.set(ProxyMode::Open);
        soon(events.take(READING_COUNT / 100).count()).await
    };
    let (fed, event_count) = tokio::join!(feed(&nodes, &readings, None, |_| {}), speeding_up);
    fed.unwrap();
    assert_eq!(event_count, READING_COUNT / 100);
}

#[tokio::test]
#[ignore = "needs 35 s to outlast keepalive"]
async fn keepalive_does_not_close_a_link_whose_batches_take_longer_than_its_timeout() {
    let chain = Chain::start(&[central(Delivery::HopByHop)]).await;
    chain.proxy.set(ProxyMode::Slow(600));
    flood(&chain.leaf, 4).await;
    let is_lost = |report: &leafward_protocol::Report| !report.nodes[1].is_reachable;
    let lost = tokio::time::timeout(Duration::from_secs(35), chain.hub.report_when(is_lost));
    assert!(lost.await.is_err());
}
