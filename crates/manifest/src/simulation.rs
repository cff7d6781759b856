//! Runs the tree once in virtual time, without readings, to find the errors that show only when
//! rules are placed.

use leafward_engine::{Language, Time};
use leafward_protocol::{LinkError, NodeConfig, Replay, RuleReport, RuleSpec, Strategy};

use crate::System;

/// Returns the root's report on each rule, sorted by name.
pub(crate) fn place_rules(system: &System) -> Result<Vec<RuleReport>, LinkError> {
    let nodes = &system.topology.nodes;
    let has_modules = |rule: &RuleSpec| {
        rule.strategy == Strategy::Lowest || rule.source.language == Language::Shacl
    };
    let sensors = || system.topology.sensors();
    let has_limits = nodes.iter().any(|node| node.max_rules.is_some())
        || sensors().any(|sensor| sensor.confined_to.is_some());
    // Without limits or SHACL modules, the tree's shape does not change any report. One node with
    // all the sensors is then much faster to simulate.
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
