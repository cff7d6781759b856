//! The body of `GET /v1/status`.

use leafward_protocol::{Node, NodeReport, RuleReport, Subject, Trouble};
use serde_json::{Value, json};

use crate::link::Route;
use crate::station::Station;

pub fn describe(station: &Station) -> Value {
    let state = station.lock();
    let report = state.node.as_ref().map(Node::report).unwrap_or_default();
    let link = |route| {
        let (peer, fault) = (station.peers[route].borrow(), state.link_fault(route));
        (peer.is_some() || fault.is_some()).then(|| {
            json!({
                "name": peer.as_ref().map(|peer| &*peer.name),
                "url": peer.as_ref().map(|peer| &peer.url),
                "connected": state.links.is_up(route),
                "fault": fault,
            })
        })
    };
    json!({
        "node": &*station.name,
        "incarnation": hexadecimal(station.incarnation),
        "configured": state.node.is_some(),
        "settled": report.is_settled,
        "congested": state.is_congested(),
        "refusedReadings": state.refused_reading_count,
        "parent": link(Route::Parent),
        "root": link(Route::Root),
        "nodes": report.nodes.iter().map(describe_node).collect::<Value>(),
        "rules": report.rules.map(|rules| rules.iter().map(describe_rule).collect::<Value>()),
    })
}

/// Many JSON readers round a number past 53 bits.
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
        "reachable": node.is_reachable,
        "revision": hexadecimal(node.revision),
        "sensors": node.sensor_count,
        "rules": rules.collect::<Value>(),
        "lostEvents": node.lost_event_count,
        "troubles": node.troubles.iter().map(describe_trouble).collect::<Value>(),
    })
}

/// A trouble as `/v1/status` and `leafward status` give it.
pub fn describe_trouble(trouble: &Trouble) -> Value {
    let mut described = match &trouble.subject {
        Subject::Broker { address } => json!({"broker": address}),
        Subject::Sensor { name } => json!({"sensor": &**name, "refused": trouble.count}),
        Subject::Sink { rule, address } => {
            json!({"rule": &**rule, "sink": address, "waiting": trouble.waiting_count, "dropped": trouble.count})
        }
        Subject::Disk => json!({"disk": true, "failures": trouble.count}),
    };
    described["ongoing"] = trouble.is_ongoing.into();
    described["cause"] = trouble.last_cause.as_str().into();
    described
}

fn describe_rule(rule: &RuleReport) -> Value {
    json!({"name": &*rule.name, "version": rule.version, "groups": rule.group_count, "refusal": rule.refusal, "warnings": rule.warnings})
}
