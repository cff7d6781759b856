//! A rule together with the share of its conclusions that one subtree answers for.

use std::collections::BTreeMap;
use std::sync::Arc;

use leafward_endpoint::Sink;

use crate::{Conclusion, RuleSource, Sensor, Value};

/// Subject, predicate and object of a template's triple, or of a pattern; `None` is a variable.
pub type TriplePattern = [Option<Value>; 3];

/// The values of an assignment's `key_variables`.
pub type GroupKey = Vec<Value>;

#[derive(Clone, Debug, PartialEq)]
pub struct Assignment {
    pub rule: Arc<PreparedRule>,
    /// Sorted by key.
    pub groups: Vec<Arc<Group>>,
}

/// A rule with what the root found out about it, which no other node could.
#[derive(Clone, Debug, PartialEq)]
pub struct PreparedRule {
    pub source: RuleSource,
    /// Higher than the rank of every rule whose conclusions it reads.
    pub rank: u32,
    /// The rule's predicates that are some sensor's property. Their constants match by value.
    pub measured: Vec<Value>,
    pub upstream: Vec<Upstream>,
    /// The template's variables that the context fixes.
    pub key_variables: Vec<Arc<str>>,
    pub delivery_config: DeliveryConfig,
}

/// How a rule travels and reports. Evaluation does not look at it.
#[derive(Clone, Debug, Default, PartialEq, Eq)]
pub struct DeliveryConfig {
    pub delivery: Delivery,
    /// Turtle with the EDR envelope whose modules place the rule, if they do.
    pub envelope: Option<Arc<str>>,
    /// Other Rules that submitted the same envelope. Each gets every event under its own name.
    pub aliases: Vec<Arc<str>>,
    /// By the name of the rule or of an alias, for those that have any.
    pub sinks: BTreeMap<Arc<str>, Vec<Sink>>,
}

/// The way from the node that concludes to the application.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq)]
pub enum Delivery {
    #[default]
    Direct,
    /// Straight to the root, which delivers.
    ViaRoot,
    /// From neighbour to neighbour to the root, which delivers.
    HopByHop,
}

/// A rule whose conclusions another one reads.
#[derive(Clone, Debug, PartialEq)]
pub struct Upstream {
    pub rule: Arc<str>,
    pub template: Vec<TriplePattern>,
}

/// The conclusions that agree on the key variables, and all that can influence them.
#[derive(Clone, Debug, PartialEq)]
pub struct Group {
    pub key: GroupKey,
    pub sensors: Vec<Arc<Sensor>>,
    /// Groups of other rules, by rule name.
    pub conclusions: Vec<(Arc<str>, GroupKey)>,
    /// The node below which it must not go, though its inputs might allow it.
    pub stops_at: Option<Arc<str>>,
}

impl Assignment {
    pub fn name(&self) -> &Arc<str> {
        &self.rule.source.name
    }

    pub fn has_group(&self, key: &[Value]) -> bool {
        self.groups
            .binary_search_by(|group| group.key.as_slice().cmp(key))
            .is_ok()
    }

    /// Whether a conclusion of this rule falls in one of the groups.
    pub fn covers(&self, conclusion: &Conclusion) -> bool {
        group_key(&self.rule.key_variables, conclusion).is_some_and(|key| self.has_group(&key))
    }
}

/// `None` if the conclusion comes from a version of the rule with other variables.
fn group_key(key_variables: &[Arc<str>], conclusion: &Conclusion) -> Option<GroupKey> {
    key_variables
        .iter()
        .map(|variable| {
            conclusion
                .value(variable)
                .map(Value::without_observation_time)
        })
        .collect()
}
