//! Remembers the recent events of the rule that a rule's `after` names.

use std::collections::BTreeSet;
use std::sync::Arc;

use rustc_hash::FxHashMap;
use xxhash_rust::xxh3::xxh3_128;

use super::index::{Index, Key};
use crate::expression::{Row, Slot};
use crate::rule::template::{Template, key_from};
use crate::{After, Assignment, Conclusion, Group, Time, Value};

/// The periods in which the rule's body may hold. A period's key has the key of one group, and the
/// values of the other variables that both templates have.
///
/// A period is saved, and moves with its group, in the form of a pending conclusion that has those
/// values and began at the event.
pub(super) struct Periods {
    after: After,
    /// The variables of a period's key.
    names: Vec<Arc<str>>,
    /// The positions in a group's key of the variables that both templates have.
    shared_positions: Vec<usize>,
    /// The groups, by their values at those positions.
    groups: FxHashMap<Key, Vec<Arc<Group>>>,
    key_length: usize,
    digest: u128,
    conclusions: Index,
    starts: FxHashMap<Key, Time>,
    by_start: BTreeSet<(Time, Key)>,
}

impl Periods {
    pub fn new(
        after: &After,
        assignment: &Assignment,
        template: &Template,
        key_slots: &[Slot],
    ) -> Self {
        let rule = &assignment.rule;
        let (keys, shared) = (&rule.key_variables, &rule.after_variables);
        let others = shared.iter().filter(|name| !keys.contains(name));
        let other_slots = others.clone().filter_map(|name| template.slot_of(name));
        let shared_positions =
            Vec::from_iter((0..keys.len()).filter(|at| shared.contains(&keys[*at])));
        let mut groups: FxHashMap<Key, Vec<_>> = FxHashMap::default();
        for group in &assignment.groups {
            let part = shared_positions
                .iter()
                .filter_map(|at| group.key.get(*at).cloned());
            groups
                .entry(part.collect())
                .or_default()
                .push(group.clone());
        }
        let subject = format!(
            "{} after {} {}",
            assignment.name(),
            after.rule,
            after.is_clear
        );
        Periods {
            after: after.clone(),
            conclusions: Index::new(key_slots.to_vec(), other_slots.collect()),
            names: keys.iter().chain(others).cloned().collect(),
            shared_positions,
            groups,
            key_length: keys.len(),
            digest: xxh3_128(subject.as_bytes()),
            starts: FxHashMap::default(),
            by_start: BTreeSet::new(),
        }
    }

    pub fn index_mut(&mut self) -> &mut Index {
        &mut self.conclusions
    }

    pub fn members(&self, key: &[Value]) -> impl Iterator<Item = Row> {
        self.conclusions.members(key)
    }

    pub fn is_open(&self, identity: &[Option<Value>]) -> bool {
        self.starts.contains_key(&self.conclusions.key_of(identity))
    }

    /// Takes a raise or a clear that happened at `time`. Returns the periods that it has started.
    pub fn take_event(
        &mut self,
        conclusion: &Conclusion,
        is_clear: bool,
        time: Time,
        now: Time,
    ) -> Vec<Key> {
        let After { rule, within, .. } = &self.after;
        if conclusion.rule != *rule || is_clear != self.after.is_clear || time + *within <= now {
            return Vec::new();
        }
        let value_at = |at: &usize| {
            Some(
                conclusion
                    .value(&self.names[*at])?
                    .without_observation_time(),
            )
        };
        let part: Option<Key> = self.shared_positions.iter().map(value_at).collect();
        let others = self.names[self.key_length..].iter();
        let others: Option<Key> = others.map(|name| conclusion.value(name).cloned()).collect();
        let Some((groups, others)) = part.and_then(|part| self.groups.get(&part)).zip(others)
        else {
            return Vec::new();
        };
        let keys = groups
            .iter()
            .map(|group| group.key.iter().chain(&others).cloned().collect());
        let mut keys: Vec<Key> = keys.collect();
        keys.retain(|key| self.start(key, time));
        keys
    }

    fn start(&mut self, key: &Key, time: Time) -> bool {
        if self.starts.get(key).is_some_and(|earlier| *earlier >= time) {
            return false;
        }
        if let Some(earlier) = self.starts.insert(key.clone(), time) {
            self.by_start.remove(&(earlier, key.clone()));
        }
        self.by_start.insert((time, key.clone()))
    }

    /// Takes a period from its saved form, and returns its key. Returns `None` for anything else.
    pub fn adopt(&mut self, saved: &Conclusion) -> Option<Key> {
        let key: Option<Key> = self
            .names
            .iter()
            .map(|name| saved.value(name).cloned())
            .collect();
        let key = key.filter(|key| key_from(self.digest, &self.names, key) == saved.key)?;
        self.start(&key, saved.since);
        Some(key)
    }

    pub fn next_end(&self) -> Option<Time> {
        Some(self.by_start.first()?.0 + self.after.within)
    }

    /// Ends a period that is over, and returns its key.
    pub fn pop_ended(&mut self, now: Time) -> Option<Key> {
        self.next_end().filter(|end| *end <= now)?;
        let (_, key) = self.by_start.pop_first()?;
        self.starts.remove(&key);
        Some(key)
    }

    pub fn keys(&self) -> impl Iterator<Item = &Key> {
        self.by_start.iter().map(|(_, key)| key)
    }

    /// Returns the period's saved form, made from `blank`, and whether the period is open.
    pub fn saved(&self, key: &Key, blank: Conclusion) -> (Arc<Conclusion>, bool) {
        let start = self.starts.get(key).copied();
        let saved = Conclusion {
            key: key_from(self.digest, &self.names, key),
            since: start.unwrap_or_default(),
            values: self
                .names
                .iter()
                .cloned()
                .zip(key.iter().cloned())
                .collect(),
            ..blank
        };
        (Arc::new(saved), start.is_some())
    }

    /// Forgets the groups that `kept` lacks, and their periods.
    pub fn shrink(&mut self, kept: &Assignment) {
        for groups in self.groups.values_mut() {
            groups.retain(|group| kept.has_group(&group.key));
        }
        let is_kept = |key: &Key| kept.has_group(&key[..self.key_length.min(key.len())]);
        self.starts.retain(|key, _| is_kept(key));
        self.by_start.retain(|(_, key)| is_kept(key));
    }

    pub fn len(&self) -> usize {
        self.starts.len()
    }
}
