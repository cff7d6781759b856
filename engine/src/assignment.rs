//! A rule together with the share of its conclusions that one subtree answers for.

use std::sync::Arc;

use crate::{Conclusion, RuleSource, Sensor, Value};

/// Subject, predicate and object of a template's triple, or of a pattern; `None` is a variable.
pub type Shape = [Option<Value>; 3];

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
}

/// A rule whose conclusions another one reads.
#[derive(Clone, Debug, PartialEq)]
pub struct Upstream {
    pub rule: Arc<str>,
    pub template: Vec<Shape>,
}

/// The conclusions that agree on the key variables, and all that can influence them.
#[derive(Clone, Debug, PartialEq)]
pub struct Group {
    pub key: GroupKey,
    pub sensors: Vec<Arc<Sensor>>,
    /// Groups of other rules, by rule name.
    pub conclusions: Vec<(Arc<str>, GroupKey)>,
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
pub fn group_key(key_variables: &[Arc<str>], conclusion: &Conclusion) -> Option<GroupKey> {
    key_variables
        .iter()
        .map(|variable| {
            conclusion
                .value(variable)
                .map(Value::without_observation_time)
        })
        .collect()
}
