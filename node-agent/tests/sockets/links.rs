//! Tests how a tree recovers from broken links and restarted agents.

use std::collections::HashSet;
use std::sync::Arc;
use std::time::Duration;

use futures::StreamExt;
use leafward_client::names::NAMES;
use leafward_client::{FeedTarget, feed};
use leafward_engine::{Delivery, RawValue, Reading, Sensor, Time, Value};
use leafward_protocol::{NodeConfig, Report, RuleSpec, Strategy, Subject, Trouble};

use crate::fixture::*;
use crate::observe::{metric, scrape};
use crate::proxy::ProxyMode;
use crate::requests::request;

const RAISED: &str = "raised hot on leaf";
const CLEARED: &str = "cleared hot on leaf";

fn has_lost_a_node(report: &Report) -> bool {
    report.nodes.iter().any(|node| !node.is_reachable)
}

pub async fn status_when(agent: &leafward_node_agent::Agent, pointer: &str, expected: bool) {
    while request(agent, "GET /v1/status", "")
        .await
        .1
        .pointer(pointer)
        .unwrap()
        != expected
    {
        tokio::time::sleep(Duration::from_millis(20)).await;
    }
}

/// Waits until `agent` reports an ongoing trouble of `node`'s links whose cause has `words`.
pub async fn link_trouble(agent: &leafward_node_agent::Agent, node: &str, words: &str) {
    let is_it = |one: &Trouble| {
        one.subject == Subject::Link && one.is_ongoing && one.last_cause.contains(words)
    };
    let has_it = |report: &Report| {
        let mut nodes = report.nodes.iter();
        nodes.any(|one| &*one.name == node && one.troubles.iter().any(is_it))
    };
    soon(agent.report_when(has_it)).await;
}

async fn check_cut(wire: ProxyMode) {
    let chain = Chain::start(&[hot(), over()]).await;
    let (mut at_root, mut at_leaf) = (
        Events::of(&chain.cloud).await,
        Events::of(&chain.leaf).await,
    );
    send(&chain.hub, "limit", &[40.0]).await;
    send(&chain.leaf, "temperature", &[35.0]).await;
    at_root.check(&[RAISED]).await;

    chain.proxy.set(wire);
    soon(status_when(&chain.leaf, "/parent/connected", false)).await;
    send(&chain.leaf, "temperature", &[20.0, 35.0, 45.0, 35.0]).await;
    at_leaf.check(&[RAISED, CLEARED, RAISED]).await;

    chain.proxy.set(ProxyMode::Open);
    at_root
        .check(&[CLEARED, RAISED, "raised over on hub", "cleared over on hub"])
        .await;
    send(&chain.leaf, "temperature", &[20.0]).await;
    at_root.check(&[CLEARED]).await;
}

#[tokio::test]
async fn a_short_cut_loses_and_repeats_nothing() {
    check_cut(ProxyMode::Cut).await;
}

#[tokio::test]
async fn a_newer_connection_replaces_one_that_seems_alive() {
    check_cut(ProxyMode::CutUnnoticed).await;
}

#[tokio::test]
async fn a_long_cut_withdraws_the_childs_readings_until_it_is_back() {
    let impatient = |name: &str| NodeConfig {
        link_timeout: Duration::from_millis(100),
        ..config(name)
    };
    let chain = Chain::start_with(&[over()], impatient).await;
    let mut events = Events::of(&chain.cloud).await;
    send(&chain.hub, "limit", &[40.0]).await;
    send(&chain.leaf, "temperature", &[45.0]).await;
    events.check(&["raised over on hub"]).await;
    chain.proxy.set(ProxyMode::Cut);
    events.check(&["cleared over on hub"]).await;
    chain.proxy.set(ProxyMode::Open);
    events.check(&["raised over on hub"]).await;
}

#[tokio::test]
async fn a_blocked_link_holds_up_a_recording_and_loses_nothing() {
    const READING_COUNT: usize = 8000;
    let chain = Chain::start(&[hot()]).await;
    let mut events = Events::of(&chain.cloud).await;
    let nodes = [
        ("cloud", &chain.cloud),
        ("hub", &chain.hub),
        ("leaf", &chain.leaf),
    ];
    let nodes = nodes.map(|(name, agent)| FeedTarget::of(&config(name), client(agent)));
    let readings = (0..READING_COUNT).map(|index| Reading {
        sensor: "temperature".into(),
        time: Time::from_seconds(index as i64),
        value: Value::Double([35.0, 20.0][index % 2]),
    });
    let readings: Vec<_> = readings.collect();

    chain.proxy.set(ProxyMode::Blocked);
    let mut taken_count = 0;
    let feeding = feed(&nodes, &readings, None, |count| taken_count += count);
    let unblocking = async {
        soon(status_when(&chain.leaf, "/congested", true)).await;
        chain.proxy.set(ProxyMode::Open);
        events
            .check(&[RAISED, CLEARED].repeat(READING_COUNT / 2))
            .await;
    };
    tokio::join!(feeding, unblocking).0.unwrap();
    assert_eq!(taken_count, READING_COUNT);
}

#[tokio::test]
async fn a_middle_node_restarts_and_gets_its_rules_again() {
    let Chain {
        cloud,
        hub,
        leaf,
        proxy: _proxy,
    } = Chain::start(&[hot(), over()]).await;
    let mut events = Events::of(&cloud).await;
    send(&leaf, "temperature", &[35.0]).await;
    events.check(&[RAISED]).await;

    client(&leaf).flush().await.unwrap();
    let address = hub.address();
    hub.stop().await;
    soon(cloud.report_when(has_lost_a_node)).await;
    let hub = start("hub", Some(address)).await;
    hub.configure(config("hub"), &below(&cloud.url())).unwrap();
    settled(&cloud, 2).await;

    // The hub uses the leaf's reading from before the restart, and the conclusion that this reading
    // raised is not raised again.
    send(&hub, "limit", &[32.0]).await;
    events.check(&["raised over on hub"]).await;
    send(&hub, "limit", &[40.0]).await;
    send(&leaf, "temperature", &[20.0]).await;
    events.check(&["cleared over on hub", CLEARED]).await;
}

#[tokio::test]
async fn the_root_restarts_and_learns_what_is_raised() {
    let Chain {
        cloud,
        hub: _hub,
        leaf,
        proxy: _proxy,
    } = Chain::start(&[hot()]).await;
    let mut at_leaf = Events::of(&leaf).await;
    let before = client(&cloud).status().await.unwrap();
    let address = cloud.address();
    cloud.stop().await;
    send(&leaf, "temperature", &[35.0]).await;

    let cloud = start("cloud", Some(address)).await;
    let after = client(&cloud).status().await.unwrap();
    assert!(after.incarnation != before.incarnation && after.report.is_none());
    let mut at_root = Events::of(&cloud).await;
    cloud
        .configure(config("cloud"), &Default::default())
        .unwrap();
    cloud.set_rules(vec![hot()]).unwrap();
    settled(&cloud, 1).await;
    Events::of(&cloud).await.check(&[RAISED]).await;

    send(&leaf, "temperature", &[20.0]).await;
    at_leaf.check(&[RAISED, CLEARED]).await;
    at_root.check(&[RAISED, CLEARED]).await;
}

#[tokio::test]
async fn a_stopping_agent_hands_over_its_events() {
    let chain = Chain::start(&[hot()]).await;
    let mut events = Events::of(&chain.cloud).await;
    chain.proxy.set(ProxyMode::Blocked);
    send(&chain.leaf, "temperature", &[35.0, 20.0]).await;
    tokio::join!(chain.leaf.stop(), async {
        chain.proxy.set(ProxyMode::Open)
    });
    events.check(&[RAISED, CLEARED]).await;
}

#[tokio::test]
async fn messages_may_exceed_four_mebibytes() {
    let long_name = "x".repeat(64 * 1024);
    let large = |name: &str| {
        let mut config = config(name);
        if name == "leaf" {
            let like = |index| {
                let feature = Value::iri(format!("urn:{long_name}{index}"));
                Arc::new(Sensor {
                    name: format!("t{index}").into(),
                    feature,
                    ..(*sensor("temperature", "")).clone()
                })
            };
            config.sensors = (0..80).map(like).collect();
        }
        config
    };
    let chain = Chain::start_with(&[hot()], large).await;
    send(&chain.leaf, "t79", &[35.0]).await;
    Events::of(&chain.cloud).await.check(&[RAISED]).await;
}

#[tokio::test]
async fn a_timer_fires_with_no_further_input() {
    let mut slow = hot();
    slow.source.hold_for = Duration::from_millis(50);
    let chain = Chain::start(&[slow]).await;
    send(&chain.leaf, "temperature", &[35.0]).await;
    Events::of(&chain.cloud).await.check(&[RAISED]).await;
}

#[tokio::test]
#[ignore = "needs 20 s for the pings to go unanswered"]
async fn both_ends_find_a_peer_that_vanished_without_closing() {
    let chain = Chain::start(&[hot()]).await;
    chain.proxy.set(ProxyMode::Blocked);
    soon(
        chain
            .cloud
            .report_when(|report| !report.nodes[2].is_reachable),
    )
    .await;
    let status = async || {
        crate::requests::request(&chain.leaf, "GET /v1/status", "")
            .await
            .1
    };
    soon(async {
        while status().await["parent"]["connected"] == true {
            tokio::time::sleep(std::time::Duration::from_millis(100)).await;
        }
    })
    .await;
    chain.proxy.set(ProxyMode::Open);
    settled(&chain.cloud, 1).await;
}

#[tokio::test]
async fn each_step_of_a_burst_counts_by_itself_after_two_hops() {
    const READING_COUNT: i64 = 3000;
    let central = RuleSpec {
        strategy: Strategy::Central,
        delivery: Delivery::HopByHop,
        ..hot()
    };
    let chain = Chain::start(&[central]).await;
    let events = client(&chain.cloud).watch_events(false).await.unwrap();
    let start = Time::from_seconds(1_700_000_000);
    let readings = Vec::from_iter((0..READING_COUNT).map(|index| {
        let value = RawValue::Number([35.0, 36.0, 20.0][index as usize % 3]);
        let time = Time::from_micros(start.as_micros() + index);
        ("temperature", value, Some(time))
    }));
    client(&chain.leaf).send_readings(&readings).await.unwrap();
    let events = events
        .take(READING_COUNT as usize / 3 * 2)
        .map(Result::unwrap);
    let events: Vec<_> = soon(events.collect()).await;
    let kinds = events.iter().map(|event| event.kind.as_str());
    assert!(kinds.eq(["raised", "cleared"].repeat(events.len() / 2)));
    let ids: HashSet<_> = events.iter().map(|event| event.id().to_string()).collect();
    assert_eq!(ids.len(), events.len());
    soon(client(&chain.leaf).flush()).await.unwrap();
}

#[tokio::test]
async fn a_parent_whose_name_does_not_resolve_is_dialled_at_its_last_address() {
    // The label is too long for DNS, so its lookup fails without asking a server.
    let host = format!("{}.invalid", "h".repeat(64));
    let chain = Chain::start(&[hot()]).await;
    let address = chain.hub.address();
    NAMES.remember(&host, &[address.ip()]);
    let upstream = below(&format!("http://{host}:{}", address.port()));
    chain.leaf.configure(config("leaf"), &upstream).unwrap();
    link_trouble(&chain.cloud, "leaf", "its last address, 127.0.0.1, is used").await;
    let metrics = scrape(chain.leaf.address()).await;
    assert_eq!(
        metric(
            &metrics,
            r#"link_name_failing{agent="leaf",link="parent",peer="hub"}"#
        ),
        1.0
    );
}
