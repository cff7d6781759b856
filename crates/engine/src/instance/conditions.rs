//! Holds what `onMissing: hold`, `clearWhen` and `after` need, which a plain rule does without.

use std::sync::Arc;

use rustc_hash::{FxHashMap, FxHashSet};
use smallvec::SmallVec;

use super::after::Periods;
use super::index::{Index, Key};
use super::presence::Inputs;
use crate::dataflow::Change;
use crate::expression::{Row, Slot};
use crate::{Assignment, Group, Rule, Value};

/// Each part finds the conclusions that one of its changes concerns.
pub(super) struct Conditions {
    watched: Option<WatchedSensors>,
    clear_when: Option<ClearMatches>,
    pub periods: Option<Periods>,
}

struct WatchedSensors {
    /// The groups that read each sensor, by the sensor's index.
    groups: FxHashMap<usize, SmallVec<[Arc<Group>; 1]>>,
    conclusions: Index,
}

struct ClearMatches {
    variable_count: usize,
    /// How many solutions `clearWhen` has, by the values of the shared variables.
    counts: FxHashMap<Key, i64>,
    conclusions: Index,
}

impl Conditions {
    /// Returns `None` for a rule that has none of the three settings.
    pub fn new(
        rule: &Rule,
        assignment: &Assignment,
        key_slots: &[Slot],
        inputs: &Inputs,
    ) -> Option<Self> {
        let (alarm, template) = (&rule.source.alarm, &rule.template);
        let watched = (alarm.holds || rule.clear_when.is_some()).then(|| {
            let mut groups: FxHashMap<_, SmallVec<_>> = FxHashMap::default();
            for group in &assignment.groups {
                for index in group
                    .sensors
                    .iter()
                    .filter_map(|one| inputs.index_of(&one.name))
                {
                    groups.entry(index).or_default().push(group.clone());
                }
            }
            let conclusions = Index::new(key_slots.to_vec(), Vec::new());
            WatchedSensors {
                groups,
                conclusions,
            }
        });
        let clear_when = rule.clear_when.as_ref().map(|pattern| {
            let shared = &pattern.template.names;
            let slots = shared.iter().filter_map(|name| template.slot_of(name));
            ClearMatches {
                variable_count: shared.len(),
                counts: FxHashMap::default(),
                conclusions: Index::new(Vec::new(), slots.collect()),
            }
        });
        let periods = alarm
            .after
            .as_ref()
            .map(|after| Periods::new(after, assignment, template, key_slots));
        (watched.is_some() || periods.is_some()).then_some(Conditions {
            watched,
            clear_when,
            periods,
        })
    }

    /// Call it when the tracker begins or ceases to have an entry for a conclusion.
    pub fn set_member(&mut self, identity: &[Option<Value>], is_member: bool) {
        let indexes = [
            self.watched.as_mut().map(|one| &mut one.conclusions),
            self.clear_when.as_mut().map(|one| &mut one.conclusions),
            self.periods.as_mut().map(Periods::index_mut),
        ];
        for index in indexes.into_iter().flatten() {
            index.set(identity, is_member);
        }
    }

    /// Whether a raised conclusion depends on which of its inputs are missing.
    pub fn watches_inputs(&self) -> bool {
        self.watched.is_some()
    }

    /// Returns the conclusions that read any of the sensors with these indexes.
    pub fn readers_of(&self, sensors: &[usize]) -> Vec<Row> {
        let Some(watched) = &self.watched else {
            return Vec::new();
        };
        let groups = sensors.iter().filter_map(|one| watched.groups.get(one));
        let mut seen = FxHashSet::default();
        groups
            .flatten()
            .filter(|group| seen.insert(Arc::as_ptr(group)))
            .flat_map(|group| watched.conclusions.members(&group.key))
            .collect()
    }

    /// Takes changes of the solutions of `clearWhen`, and returns the conclusions that they concern.
    pub fn apply_matches(&mut self, changes: Vec<Change>) -> Vec<Row> {
        let mut concerned = Vec::new();
        let Some(matches) = &mut self.clear_when else {
            return concerned;
        };
        for (row, weight) in changes {
            let key: Option<Key> = row[..matches.variable_count].iter().cloned().collect();
            let Some(key) = key else { continue };
            let count = matches.counts.entry(key.clone()).or_default();
            *count += weight;
            if *count == 0 || *count == weight {
                concerned.extend(matches.conclusions.members(&key));
            }
            if *count == 0 {
                matches.counts.remove(&key);
            }
        }
        concerned
    }

    /// Returns whether `clearWhen` matches for the conclusion, or `None` if the rule has none.
    pub fn clear_when_matches(&self, identity: &[Option<Value>]) -> Option<bool> {
        let matches = self.clear_when.as_ref()?;
        Some(
            matches
                .counts
                .contains_key(&matches.conclusions.key_of(identity)),
        )
    }

    /// Returns the number of stored matches and periods.
    pub fn len(&self) -> usize {
        self.clear_when.as_ref().map_or(0, |one| one.counts.len())
            + self.periods.as_ref().map_or(0, Periods::len)
    }
}
