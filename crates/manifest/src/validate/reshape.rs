//! The changes that a Scenario's timed events make to a list of nodes. In each list, the root is
//! first, and every parent comes before its children.

use std::collections::{HashMap, HashSet};
use std::sync::Arc;

use leafward_protocol::NodeConfig;

pub(super) fn with_parent(nodes: &[NodeConfig], node: &str, parent: &str) -> Vec<NodeConfig> {
    let named = nodes.iter().map(|node| (&*node.name, node.clone()));
    let mut by_name: HashMap<_, _> = named.collect();
    for config in by_name.values_mut() {
        config.children.retain(|child| **child != *node);
        if *config.name == *parent {
            config.children.push(node.into());
        } else if *config.name == *node {
            config.parent = Some(parent.into());
        }
    }
    let mut ordered = Vec::new();
    let mut stack = Vec::from_iter(nodes.first().map(|root| root.name.clone()));
    while let Some(config) = stack.pop().and_then(|name| by_name.remove(&*name)) {
        stack.extend(config.children.iter().rev().cloned());
        ordered.push(config);
    }
    ordered
}

pub(super) fn with_sensor_at(nodes: &[NodeConfig], sensor: &str, home: &str) -> Vec<NodeConfig> {
    let mut nodes = nodes.to_vec();
    let taken = nodes.iter_mut().find_map(|node| {
        let index = node.sensors.iter().position(|it| *it.name == *sensor)?;
        Some((
            node.sensors.remove(index),
            node.recorded_as.remove_entry(sensor),
        ))
    });
    let home = nodes.iter_mut().find(|node| *node.name == *home);
    if let Some(((sensor, recorded_as), home)) = taken.zip(home) {
        home.sensors.push(sensor);
        home.recorded_as.extend(recorded_as);
    }
    nodes
}

pub(super) fn without_subtrees(nodes: &[NodeConfig], tops: &HashSet<Arc<str>>) -> Vec<NodeConfig> {
    let (mut kept, mut gone) = (Vec::new(), HashSet::new());
    for node in nodes {
        if tops.contains(&node.name) || node.parent.as_ref().is_some_and(|it| gone.contains(it)) {
            gone.insert(&node.name);
        } else {
            let mut node = node.clone();
            node.children.retain(|child| !tops.contains(child));
            kept.push(node);
        }
    }
    kept
}
