//! Runs the tree once in virtual time, without readings, to find the errors that show only when
//! rules are placed.

use std::collections::HashMap;
use std::sync::Arc;

use leafward_api::quoted;
use leafward_engine::{Language, Time};
use leafward_protocol::{
    LinkError, NodeConfig, Replay, Report, RuleReport, RuleSpec, Strategy, dry_run,
};

use crate::{System, ValidTopology};

/// Returns why the root would refuse some of these valid rules, by the name of the rule.
pub fn find_refusals(topology: &ValidTopology, rules: &[RuleSpec]) -> HashMap<Arc<str>, String> {
    let has_condition = |RuleSpec { source, .. }: &RuleSpec| {
        source.alarm.after.is_some()
            || source.alarm.clear_when.is_some()
            || source.alarm.gives_readings
    };
    if !depends_on_shape(topology, rules) && !rules.iter().any(has_condition) {
        return HashMap::new();
    }
    let system = System {
        topology: topology.clone(),
        rules: rules.to_vec(),
    };
    let reports = place_rules(&system).unwrap_or_default().reports;
    reports
        .into_iter()
        .filter_map(|report| Some((report.name, report.refusal?)))
        .collect()
}

/// Without limits or SHACL modules, the tree's shape does not change any report, and the root
/// refuses a valid rule only for its `after`, its `clearWhen` or its `output`.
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

#[derive(Default)]
pub(crate) struct Outcome {
    /// The root's report on each rule, sorted by name.
    pub reports: Vec<RuleReport>,
    /// A warning for each rule that was stopped on some node, by the name of the rule.
    pub stops: HashMap<Arc<str>, String>,
}

pub(crate) fn place_rules(system: &System) -> Result<Outcome, LinkError> {
    let report = simulate(system)?;
    let mut stops = HashMap::new();
    for rule in report.nodes.iter().flat_map(|node| &node.rules) {
        if let Some(cause) = &rule.fault {
            let (name, limit) = (quoted(&rule.name), RULE_MEMORY_MAX_BYTES >> 20);
            stops.entry(rule.name.clone()).or_insert(format!(
                "rule {name} stopped in a dry run with no readings and {limit} MiB for rules: {cause}"
            ));
        }
    }
    let reports = report.rules.unwrap_or_default();
    Ok(Outcome { reports, stops })
}

fn simulate(System { topology, rules }: &System) -> Result<Report, LinkError> {
    // One node with all the sensors takes much less time and memory.
    if let Some(root) = topology.nodes.first()
        && !depends_on_shape(topology, rules)
    {
        let flattened = NodeConfig {
            children: Vec::new(),
            sensors: topology.sensors().cloned().collect(),
            ..root.clone()
        };
        return Ok(dry_run(&flattened, rules.clone(), RULE_MEMORY_MAX_BYTES));
    }
    let start = Time::default();
    let mut replay = Replay::new(&topology.nodes, rules.clone(), start);
    replay.limit_rule_memory(RULE_MEMORY_MAX_BYTES);
    replay.step(start, &[])?;
    Ok(replay.report())
}
