//! Tests a second agent under a node's name.

use leafward_client::Upstream;
use leafward_engine::Delivery;
use leafward_node_agent::Agent;
use leafward_protocol::RuleSpec;

use crate::fixture::*;
use crate::links::{link_trouble, status_when};
use crate::observe::{metric, scrape};
use crate::proxy::ProxyMode;

async fn second_leaf(chain: &Chain) -> Agent {
    let upstream = Upstream {
        root_url: Some(chain.cloud.url()),
        ..below(&chain.hub.url())
    };
    let agent = start("leaf", None).await;
    agent.configure(config("leaf"), &upstream).unwrap();
    agent
}

#[tokio::test]
async fn a_second_agent_is_refused_until_the_first_has_stopped() {
    let via_root = RuleSpec {
        delivery: Delivery::ViaRoot,
        ..hot()
    };
    let chain = Chain::start(&[via_root]).await;
    let mut events = Events::of(&chain.cloud).await;
    send(&chain.leaf, "temperature", &[35.0]).await;
    events.check(&["raised hot on leaf"]).await;

    let second = second_leaf(&chain).await;
    link_trouble(
        &second,
        "leaf",
        "another agent is already linked as node leaf",
    )
    .await;
    link_trouble(&chain.cloud, "hub", "a second agent claims to be leaf").await;
    for (agent, name) in [(&second, "leaf"), (&chain.hub, "hub")] {
        let metrics = scrape(agent.address()).await;
        assert_eq!(
            metric(&metrics, &format!("duplicate_agents{{agent={name:?}}}")),
            1.0
        );
    }
    assert_eq!(second.report().unwrap().nodes[0].rules, []);
    send(&chain.leaf, "temperature", &[20.0]).await;
    events.check(&["cleared hot on leaf"]).await;

    chain.leaf.stop().await;
    soon(second.report_when(|report| report.nodes[0].rules.len() == 1)).await;
    send(&second, "temperature", &[35.0]).await;
    events.check(&["raised hot on leaf"]).await;
}

#[tokio::test]
async fn a_replacement_takes_over_from_a_connection_that_was_never_closed() {
    let chain = Chain::start(&[hot()]).await;
    chain.proxy.set(ProxyMode::CutUnnoticed);
    soon(status_when(&chain.leaf, "/parent/connected", false)).await;
    let replacement = second_leaf(&chain).await;
    let is_running = |report: &leafward_protocol::Report| {
        assert_eq!(report.nodes[0].troubles, []);
        report.nodes[0].rules.len() == 1
    };
    soon(replacement.report_when(is_running)).await;
    assert_eq!(chain.hub.report().unwrap().nodes[0].troubles, []);
}
