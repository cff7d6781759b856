//! Numbers the versions of each rule. A cluster does this with `metadata.generation`, which an edit
//! of a file does not raise.

use std::collections::{BTreeMap, HashMap};
use std::sync::Arc;

use leafward_protocol::RuleSpec;

use crate::manifests::System;

/// Each rule's version, by its name.
pub type Numbers = BTreeMap<String, u64>;

/// The latest version of each rule. Deleted rules are kept, so that a rule that returns with
/// changes does not reuse a version.
#[derive(Default)]
pub struct RuleVersions(HashMap<Arc<str>, RuleSpec>);

impl RuleVersions {
    /// Raises the version of each rule that has been edited.
    pub fn assign(&self, system: &mut System) {
        let shared_count = system.topology.sinks.len();
        for rule in &mut system.rules {
            if let Some(before) = self.0.get(&rule.source.name) {
                let increment = is_edited(before, &own_part(rule, shared_count)).into();
                let version = before.source.version.saturating_add(increment);
                rule.source.version = rule.source.version.max(version);
            }
        }
    }

    pub fn record(&mut self, system: &System) {
        let (rules, shared_count) = (system.rules.iter(), system.topology.sinks.len());
        self.0
            .extend(rules.map(|rule| (rule.source.name.clone(), own_part(rule, shared_count))));
    }

    /// Gives the rules the versions that they had before a restart, and records them.
    pub fn restore(&mut self, system: &mut System, numbers: &Numbers) {
        for RuleSpec { source, .. } in &mut system.rules {
            source.version = *numbers.get(&*source.name).unwrap_or(&source.version);
        }
        self.record(system);
    }
}

/// Leaves out the Topology's sinks, because an edit of those is no edit of the rule.
fn own_part(rule: &RuleSpec, shared_count: usize) -> RuleSpec {
    let mut own = rule.clone();
    own.sinks
        .truncate(own.sinks.len().saturating_sub(shared_count));
    own
}

pub fn numbers_of(system: &System) -> Numbers {
    let sources = system.rules.iter().map(|rule| &rule.source);
    sources
        .map(|source| (source.name.to_string(), source.version))
        .collect()
}

/// Returns whether the rule itself changed. A change to the topology's prefixes or to a Secret's
/// content does not count.
pub fn is_edited(before: &RuleSpec, after: &RuleSpec) -> bool {
    let mut after = after.clone();
    after.source.version = before.source.version;
    after.source.prefixes = before.source.prefixes.clone();
    for (new, old) in after.secrets_mut().zip(before.secrets()) {
        new.content = old.content.clone();
    }
    after != *before
}
