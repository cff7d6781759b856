//! Sets of groups, by rule.

use std::collections::{BTreeMap, BTreeSet};
use std::sync::Arc;

use leafward_engine::{Assignment, Conclusion, Group, Value, computed_sensors};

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

    pub fn group(&self, rule: &str, key: &[Value]) -> Option<(&Assignment, &Arc<Group>)> {
        let assignment = self.get(rule)?;
        let found = assignment
            .groups
            .binary_search_by(|one| one.key[..].cmp(key));
        Some((assignment, &assignment.groups[found.ok()?]))
    }

    pub fn has(&self, rule: &str, key: &[Value]) -> bool {
        self.group(rule, key).is_some()
    }

    /// Returns the rule, and those in the set that read it, directly or through others.
    pub fn rules_above(&self, rule: &Arc<str>) -> BTreeSet<Arc<str>> {
        let (mut by_rank, mut rules) =
            (Vec::from_iter(self.iter()), BTreeSet::from([rule.clone()]));
        by_rank.sort_by_key(|assignment| assignment.rule.rank);
        for one in by_rank {
            if one.rule.upstream.iter().any(|it| rules.contains(&it.rule)) {
                rules.insert(one.name().clone());
            }
        }
        rules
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

    /// Returns the groups of `new` that differ from this set's, if they are few and the rule is the same.
    pub fn amendment_to(&self, new: &Assignment) -> Option<Assignment> {
        const GROUPS_MAX: usize = 256;
        let own = self.get(new.name()).filter(|own| own.rule == new.rule)?;
        let differing = new
            .groups_beside(own)
            .filter(|(new, own)| Some(*new) != *own);
        let groups = Vec::from_iter(differing.map(|(new, _)| new.clone()).take(GROUPS_MAX + 1));
        let rule = new.rule.clone();
        (groups.len() <= GROUPS_MAX).then_some(Assignment { rule, groups })
    }

    /// Adds groups to those of their rule, in place of any with the same keys.
    pub fn amend(&mut self, amendment: &Assignment) {
        let Some(own) = self.0.get_mut(amendment.name()) else {
            return self.insert(amendment.clone());
        };
        for group in &amendment.groups {
            match own.groups.binary_search_by(|one| one.key.cmp(&group.key)) {
                Ok(position) => own.groups[position] = group.clone(),
                Err(position) => own.groups.insert(position, group.clone()),
            }
        }
    }

    /// Returns the groups that read only sensors for which `is_own` holds, and each other.
    pub fn local<'a>(
        all: impl Iterator<Item = &'a Assignment>,
        is_own: impl Fn(&str) -> bool,
    ) -> Assignments {
        let mut by_rank = Vec::from_iter(all);
        by_rank.sort_by_key(|assignment| assignment.rule.rank);
        let (mut local, mut computed) = (Assignments::default(), BTreeSet::new());
        for mut assignment in by_rank.into_iter().cloned() {
            assignment.groups.retain(|group| {
                let (mut sensors, mut sources) = (group.sensors.iter(), group.conclusions.iter());
                sensors.all(|one| is_own(&one.name) || computed.contains(&one.name))
                    && sources
                        .all(|(rule, key)| local.get(rule).is_some_and(|it| it.has_group(key)))
            });
            computed.extend(computed_sensors(&assignment).map(|(sensor, _)| sensor));
            local.insert(assignment);
        }
        local
    }

    /// Returns the groups of `others` that are not in this set.
    pub fn lacking<'a>(&self, others: impl Iterator<Item = &'a Assignment>) -> Vec<Share> {
        let lacking = |other: &Assignment| {
            let own = self.get(other.name());
            let own = own.filter(|own| own.rule.key_variables == other.rule.key_variables);
            let Some(own) = own else {
                return share_of(other, other.groups.iter());
            };
            let lacking = other.groups_beside(own).filter(|(_, own)| own.is_none());
            share_of(other, lacking.map(|(group, _)| group))
        };
        others.filter_map(lacking).collect()
    }

    /// Removes the groups in `shares`, and returns those that were in the set.
    pub fn remove(&mut self, shares: &[Share]) -> Vec<Share> {
        let mut removed = Vec::new();
        for share in shares {
            if let Some(own) = self.get(&share.rule) {
                let included = own
                    .groups
                    .iter()
                    .filter(|one| share.includes(own, &one.key));
                removed.extend(share_of(own, included));
                self.insert(share.taken_from(own));
            }
        }
        removed
    }
}

fn share_of<'a>(
    assignment: &Assignment,
    groups: impl Iterator<Item = &'a Arc<Group>>,
) -> Option<Share> {
    let keys = Vec::from_iter(groups.map(|group| group.key.clone()));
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

    /// Returns the part of `assignment` that is in this share.
    pub(crate) fn taken_of(&self, assignment: &Assignment) -> Assignment {
        let mut part = assignment.clone();
        part.groups
            .retain(|group| self.includes(assignment, &group.key));
        part
    }

    /// Returns what is left of `assignment` without this share.
    pub(crate) fn taken_from(&self, assignment: &Assignment) -> Assignment {
        let mut rest = assignment.clone();
        rest.groups
            .retain(|group| !self.includes(assignment, &group.key));
        rest
    }
}
