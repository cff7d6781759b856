//! The body of `GET /v1/status`.

use leafward_client::describe_trouble;
use leafward_protocol::{Node, NodeReport, Route, RuleReport};
use leafward_trace::names::attribute;
use serde_json::{Value, json};

use crate::driver::NodeDriver;
use crate::memory::{MemoryBudget, Share};

pub fn describe(driver: &NodeDriver) -> Value {
    let state = driver.lock();
    let report = state.node().map(Node::report).unwrap_or_default();
    let link = |route| {
        let (peer, failure) = (state.links.peer(route), state.links.failure(route));
        (peer.is_some() || failure.is_some()).then(|| {
            json!({
                "name": peer.as_ref().map(|peer| &*peer.name),
                "url": peer.as_ref().map(|peer| &peer.url),
                "connected": state.links.is_up(route),
                "fault": failure,
            })
        })
    };
    json!({
        "node": &*driver.name,
        "topology": state.telemetry.tracer.resource().get(attribute::TOPOLOGY).map(ToString::to_string),
        "prefixes": state.node().map(|node| node.config().context.prefixes()),
        "incarnation": hexadecimal(driver.incarnation),
        "configured": state.node().is_some(),
        "settled": report.is_settled,
        "congested": state.is_congested(),
        "refusedReadings": state.telemetry.metrics.refused_reading_count,
        "memory": describe_memory(&driver.memory),
        "parent": link(Route::Parent),
        "root": link(Route::Root),
        "nodes": report.nodes.iter().map(describe_node).collect::<Value>(),
        "rules": report.rules.map(|rules| rules.iter().map(describe_rule).collect::<Value>()),
    })
}

fn describe_memory(memory: &MemoryBudget) -> Value {
    let shares = Share::ALL.into_iter().map(|share| {
        let limit_bytes = memory.pool(share).limit_bytes();
        let described = json!({"limitBytes": limit_bytes, "usedBytes": memory.used_bytes(share)});
        (share.name(), described)
    });
    json!({
        "budgetBytes": memory.total_bytes(),
        "origin": memory.origin(),
        "shares": shares.collect::<Value>(),
    })
}

/// Writes a number as text, because many JSON readers round numbers beyond 53 bits.
fn hexadecimal(number: u64) -> String {
    format!("{number:016x}")
}

fn describe_node(node: &NodeReport) -> Value {
    let rules = node.rules.iter().map(
        |rule| json!({"name": &*rule.name, "version": rule.version, "groups": rule.group_count, "fault": rule.fault}),
    );
    json!({
        "name": &*node.name,
        "parent": node.parent.as_deref(),
        "linkedTo": node.linked_to.as_deref(),
        "loadPercent": node.load_percent,
        "reachable": node.is_reachable,
        "revision": hexadecimal(node.revision),
        "sensors": node.sensor_count,
        "rules": rules.collect::<Value>(),
        "lostEvents": node.lost_event_count,
        "troubles": node.troubles.iter().map(describe_trouble).collect::<Value>(),
    })
}

fn describe_rule(rule: &RuleReport) -> Value {
    let warnings = Vec::from_iter(rule.warnings.iter().map(ToString::to_string));
    json!({"name": &*rule.name, "version": rule.version, "groups": rule.group_count, "refusal": rule.refusal, "warnings": warnings})
}
