//! What only the nodes can say of a rule, found by running the tree once with no readings.

use leafward_engine::{Language, Time};
use leafward_protocol::{LinkError, NodeConfig, Replay, RuleReport, RuleSpec, Strategy};

use crate::System;

/// The root's word on each rule, in order of name.
pub(crate) fn place_rules(system: &System) -> Result<Vec<RuleReport>, LinkError> {
    let nodes = &system.topology.nodes;
    let has_modules = |rule: &RuleSpec| {
        rule.strategy == Strategy::Lowest || rule.source.language == Language::Shacl
    };
    let sensors = || system.topology.sensors();
    let has_limits = nodes.iter().any(|node| node.max_rules.is_some())
        || sensors().any(|sensor| sensor.confined_to.is_some());
    // Otherwise the tree's shape changes no verdict, and one node with every sensor is far quicker.
    let flattened = nodes
        .first()
        .filter(|_| !has_limits && !system.rules.iter().any(has_modules))
        .map(|root| NodeConfig {
            children: Vec::new(),
            sensors: sensors().cloned().collect(),
            ..root.clone()
        });
    let nodes = flattened.as_ref().map_or(&nodes[..], std::slice::from_ref);
    let start = Time::default();
    let mut replay = Replay::new(nodes, system.rules.clone(), start);
    replay.step(start, &[])?;
    Ok(replay.report().rules.unwrap_or_default())
}
