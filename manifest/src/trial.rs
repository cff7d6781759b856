//! What only the nodes can say of a rule, found by running the tree once with no readings.

use leafward_engine::{Language, Time};
use leafward_protocol::{LinkError, Replay, RuleReport, RuleSpec, Strategy};

use crate::System;

/// The root's word on each rule, in order of name. Empty if it could have nothing to add.
pub(crate) fn run(system: &System) -> Result<Vec<RuleReport>, LinkError> {
    let nodes = &system.topology.nodes;
    let has_modules = |rule: &RuleSpec| {
        rule.strategy == Strategy::Lowest || rule.source.language == Language::Shacl
    };
    let has_limits = nodes.iter().any(|node| {
        node.max_rules.is_some()
            || node
                .sensors
                .iter()
                .any(|sensor| sensor.confined_to.is_some())
    });
    if system.rules.is_empty() || !(has_limits || system.rules.iter().any(has_modules)) {
        return Ok(Vec::new());
    }
    let start = Time::default();
    let mut replay = Replay::new(nodes, system.rules.clone(), start);
    replay.step(start, &[])?;
    Ok(replay.report().rules.unwrap_or_default())
}
