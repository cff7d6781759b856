//! Sets of groups, by rule.

use std::collections::BTreeMap;
use std::sync::Arc;

use leafward_engine::{Assignment, Conclusion, Value};

use crate::Share;

/// The groups that one node, or one subtree, is responsible for. A rule with no groups is absent.
///
/// A group's key has meaning only under its rule's key variables, which an edit can change. Groups
/// under different key variables are therefore never the same group.
#[derive(Clone, Debug, Default, PartialEq)]
pub(crate) struct Assignments(BTreeMap<Arc<str>, Assignment>);

impl FromIterator<Assignment> for Assignments {
    fn from_iter<I: IntoIterator<Item = Assignment>>(items: I) -> Self {
        let mut assignments = Assignments::default();
        assignments.extend(items);
        assignments
    }
}

impl Assignments {
    /// Replaces the groups of the assignment's rule.
    pub fn insert(&mut self, assignment: Assignment) {
        if assignment.groups.is_empty() {
            self.0.remove(assignment.name());
        } else {
            self.0.insert(assignment.name().clone(), assignment);
        }
    }

    pub fn extend(&mut self, items: impl IntoIterator<Item = Assignment>) {
        items.into_iter().for_each(|item| self.insert(item));
    }

    pub fn get(&self, rule: &str) -> Option<&Assignment> {
        self.0.get(rule)
    }

    /// Returns the assignments in order of rule name.
    pub fn iter(&self) -> impl Iterator<Item = &Assignment> {
        self.0.values()
    }

    pub fn is_empty(&self) -> bool {
        self.0.is_empty()
    }

    /// Whether the conclusion belongs to one of the groups.
    pub fn covers(&self, conclusion: &Conclusion) -> bool {
        self.get(&conclusion.rule)
            .is_some_and(|assignment| assignment.covers(conclusion))
    }

    /// Adds groups to those of the same rule. Groups under other key variables are left out.
    pub fn merge(&mut self, more: &Assignment) {
        let own = self.0.entry(more.name().clone()).or_insert(more.clone());
        if own.rule.key_variables == more.rule.key_variables {
            own.groups.extend(more.groups.iter().cloned());
            own.groups.sort_by(|a, b| a.key.cmp(&b.key));
            own.groups.dedup_by(|a, b| a.key == b.key);
        }
    }

    /// Returns the groups of `others` that are not in this set.
    pub fn lacking<'a>(&self, others: impl Iterator<Item = &'a Assignment>) -> Vec<Share> {
        let lacking = |other: &Assignment| {
            let own = self.get(other.name());
            let own = own.filter(|own| own.rule.key_variables == other.rule.key_variables);
            share_of(other, |key| !own.is_some_and(|own| own.has_group(key)))
        };
        others.filter_map(lacking).collect()
    }

    /// Removes the groups in `shares`, and returns those that were in the set.
    pub fn remove(&mut self, shares: &[Share]) -> Vec<Share> {
        let mut removed = Vec::new();
        for share in shares {
            if let Some(own) = self.get(&share.rule) {
                removed.extend(share_of(own, |key| share.includes(own, key)));
                self.insert(share.taken_from(own));
            }
        }
        removed
    }
}

fn share_of(assignment: &Assignment, test: impl Fn(&[Value]) -> bool) -> Option<Share> {
    let keys = assignment.groups.iter().map(|group| &group.key);
    let keys: Vec<_> = keys.filter(|key| test(key)).cloned().collect();
    (!keys.is_empty()).then(|| Share {
        rule: assignment.name().clone(),
        key_variables: assignment.rule.key_variables.clone(),
        keys,
    })
}

impl Share {
    fn includes(&self, assignment: &Assignment, key: &[Value]) -> bool {
        self.key_variables == assignment.rule.key_variables
            && self.keys.binary_search_by(|own| own[..].cmp(key)).is_ok()
    }

    /// Returns what is left of `assignment` without this share.
    pub(crate) fn taken_from(&self, assignment: &Assignment) -> Assignment {
        let mut rest = assignment.clone();
        rest.groups
            .retain(|group| !self.includes(assignment, &group.key));
        rest
    }
}
