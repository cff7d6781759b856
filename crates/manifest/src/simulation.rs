//! Runs the tree once in virtual time, without readings, to find the errors that show only when
//! rules are placed.

use std::collections::HashMap;
use std::sync::Arc;

use leafward_engine::{Language, Time};
use leafward_protocol::{LinkError, NodeConfig, Replay, RuleReport, RuleSpec, Strategy};

use crate::{System, ValidTopology};

/// Returns why the root would refuse some of these valid rules, by the name of the rule.
pub fn find_refusals(topology: &ValidTopology, rules: &[RuleSpec]) -> HashMap<Arc<str>, String> {
    if !depends_on_shape(topology, rules) {
        return HashMap::new();
    }
    let system = System {
        topology: topology.clone(),
        rules: rules.to_vec(),
    };
    let reports = place_rules(&system).into_iter().flatten();
    reports
        .filter_map(|report| Some((report.name, report.refusal?)))
        .collect()
}

/// Without limits or SHACL modules, the tree's shape does not change any report, and the root
/// refuses no valid rule.
fn depends_on_shape(topology: &ValidTopology, rules: &[RuleSpec]) -> bool {
    let has_modules = |rule: &RuleSpec| {
        rule.strategy == Strategy::Lowest || rule.source.language == Language::Shacl
    };
    topology.nodes.iter().any(|node| node.max_rules.is_some())
        || topology
            .sensors()
            .any(|sensor| sensor.confined_to.is_some())
        || rules.iter().any(has_modules)
}

/// A rule can conclude a great deal from the context alone. Its placement does not depend on that,
/// so it may be stopped early.
const RULE_MEMORY_MAX_BYTES: usize = 32 << 20;

/// Returns the root's report on each rule, sorted by name.
pub(crate) fn place_rules(system: &System) -> Result<Vec<RuleReport>, LinkError> {
    let nodes = &system.topology.nodes;
    // One node with all the sensors is much faster to simulate.
    let flattened = nodes
        .first()
        .filter(|_| !depends_on_shape(&system.topology, &system.rules))
        .map(|root| NodeConfig {
            children: Vec::new(),
            sensors: system.topology.sensors().cloned().collect(),
            ..root.clone()
        });
    let nodes = flattened.as_ref().map_or(&nodes[..], std::slice::from_ref);
    let start = Time::default();
    let mut replay = Replay::new(nodes, system.rules.clone(), start);
    replay.limit_rule_memory(RULE_MEMORY_MAX_BYTES);
    replay.step(start, &[])?;
    Ok(replay.report().rules.unwrap_or_default())
}
