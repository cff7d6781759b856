//! The groups that one node, or one subtree, answers for.

use std::collections::BTreeMap;
use std::sync::Arc;

use leafward_engine::{Assignment, Conclusion};

use crate::Share;

#[derive(Clone, Debug, Default, PartialEq)]
pub(crate) struct Holdings(BTreeMap<Arc<str>, Assignment>);

impl FromIterator<Assignment> for Holdings {
    fn from_iter<I: IntoIterator<Item = Assignment>>(assignments: I) -> Self {
        let mut holdings = Holdings::default();
        assignments
            .into_iter()
            .for_each(|assignment| holdings.insert(assignment));
        holdings
    }
}

impl Holdings {
    pub fn insert(&mut self, assignment: Assignment) {
        if assignment.groups.is_empty() {
            self.0.remove(assignment.name());
        } else {
            self.0.insert(assignment.name().clone(), assignment);
        }
    }

    pub fn get(&self, rule: &str) -> Option<&Assignment> {
        self.0.get(rule)
    }

    /// In order of name.
    pub fn iter(&self) -> impl Iterator<Item = &Assignment> {
        self.0.values()
    }

    /// Each after those whose conclusions it reads.
    pub fn by_rank(&self) -> Vec<&Assignment> {
        let mut assignments: Vec<&Assignment> = self.iter().collect();
        assignments.sort_by_key(|assignment| assignment.rule.rank);
        assignments
    }

    pub fn is_empty(&self) -> bool {
        self.0.is_empty()
    }

    pub fn covers(&self, conclusion: &Conclusion) -> bool {
        self.get(&conclusion.rule)
            .is_some_and(|assignment| assignment.covers(conclusion))
    }

    /// Adds groups to those of the same rule. Groups under other key variables are left out.
    pub fn merge(&mut self, more: &Assignment) {
        let assignment = self
            .0
            .entry(more.name().clone())
            .or_insert_with(|| more.clone());
        if assignment.rule.key_variables == more.rule.key_variables {
            assignment.groups.extend(more.groups.iter().cloned());
            assignment.groups.sort_by(|a, b| a.key.cmp(&b.key));
            assignment.groups.dedup_by(|a, b| a.key == b.key);
        }
    }

    /// The groups of `held` that are not among these.
    pub fn lacking<'a>(&self, held: impl Iterator<Item = &'a Assignment>) -> Vec<Share> {
        let lacking = |held: &Assignment| {
            let own = self
                .get(held.name())
                .filter(|own| own.rule.key_variables == held.rule.key_variables);
            share_of(held, |key| !own.is_some_and(|own| own.has_group(key)))
        };
        held.filter_map(lacking).collect()
    }

    /// Gives those of the shares that it had.
    pub fn remove(&mut self, shares: &[Share]) -> Vec<Share> {
        let mut removed = Vec::new();
        for share in shares {
            let Some(held) = self.get(&share.rule) else {
                continue;
            };
            removed.extend(share_of(held, |key| share.includes(held, key)));
            self.insert(share.taken_from(held));
        }
        removed
    }
}

fn share_of(held: &Assignment, is_in: impl Fn(&[leafward_engine::Value]) -> bool) -> Option<Share> {
    let keys: Vec<_> = held
        .groups
        .iter()
        .map(|group| &group.key)
        .filter(|key| is_in(key))
        .cloned()
        .collect();
    (!keys.is_empty()).then(|| Share {
        rule: held.name().clone(),
        key_variables: held.rule.key_variables.clone(),
        keys,
    })
}

impl Share {
    fn includes(&self, held: &Assignment, key: &[leafward_engine::Value]) -> bool {
        self.key_variables == held.rule.key_variables
            && self
                .keys
                .binary_search_by(|own| own.as_slice().cmp(key))
                .is_ok()
    }

    /// What is left of `held` without this share.
    pub(crate) fn taken_from(&self, held: &Assignment) -> Assignment {
        let groups = held
            .groups
            .iter()
            .filter(|group| !self.includes(held, &group.key));
        Assignment {
            rule: held.rule.clone(),
            groups: groups.cloned().collect(),
        }
    }
}
