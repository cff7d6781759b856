//! Counts the solutions that support each conclusion, and drives the conclusions' state machines.

use std::collections::BTreeSet;
use std::sync::Arc;

use leafward_sparql::contain;
use rustc_hash::{FxHashMap, FxHashSet};
use smallvec::SmallVec;

use super::lifecycle::{ConclusionState, Effect, Trigger};
use crate::dataflow::Change;
use crate::expression::{Expr, Row, Slot};
use crate::rule::template::Template;
use crate::{Assignment, Conclusion, ConclusionChange, Event, EventKind, Time, Value};

/// An estimate of the memory for a conclusion, with its triples and its entries in tables.
pub(super) const CONCLUSION_BYTES: usize = 768;

/// In each step, call `apply` with the evaluator's changes, and then `settle`.
///
/// A conclusion's *identity* is the values of the template's variables, without the volatile ones.
pub(super) struct Tracker {
    /// Solutions outside this assignment's groups are ignored. They belong to other nodes, and may
    /// be wrong here because this node lacks their inputs.
    pub assignment: Assignment,
    template: Arc<Template>,
    /// The slots of the variables whose values name a conclusion's group.
    key_slots: Vec<Slot>,
    /// The keys of the assignment's groups.
    group_keys: FxHashSet<Key>,
    deferred_binds: Vec<(Slot, Expr)>,
    node: Arc<str>,
    /// The conclusions, by identity.
    entries: FxHashMap<Row, Entry>,
    /// The identities that the next `settle` must look at.
    touched: Vec<Row>,
    /// The `for` timers of the pending conclusions, by when each began to hold.
    timers: BTreeSet<(Time, Row)>,
    /// Adopted conclusions that were raised with another template. The next step clears them.
    outdated: Vec<Arc<Conclusion>>,
}

#[derive(Default)]
struct Entry {
    /// How many solutions of the body support the conclusion.
    solution_count: i64,
    state: ConclusionState,
    /// The newest solution, if the template has volatile variables to take from it.
    witness: Option<Row>,
    is_touched: bool,
}

type Key = SmallVec<[Value; 1]>;

fn keys_of(assignment: &Assignment) -> FxHashSet<Key> {
    let keys = assignment.groups.iter().map(|group| group.key[..].into());
    keys.collect()
}

impl Tracker {
    pub fn new(
        assignment: Assignment,
        template: Arc<Template>,
        deferred_binds: Vec<(Slot, Expr)>,
        node: Arc<str>,
    ) -> Self {
        let key_variables = assignment.rule.key_variables.iter();
        Tracker {
            key_slots: key_variables
                .filter_map(|name| template.slot_of(name))
                .collect(),
            group_keys: keys_of(&assignment),
            assignment,
            template,
            deferred_binds,
            node,
            entries: FxHashMap::default(),
            touched: Vec::new(),
            timers: BTreeSet::new(),
            outdated: Vec::new(),
        }
    }

    fn is_assigned(&self, row: &[Option<Value>]) -> bool {
        let key = self
            .key_slots
            .iter()
            .filter_map(|slot| row.get(*slot)?.as_ref())
            .map(Value::without_observation_time);
        self.group_keys.contains(&key.collect::<Key>())
    }

    fn touch(&mut self, identity: &[Option<Value>]) -> &mut Entry {
        let entry = self.entries.entry(identity.into()).or_default();
        if !std::mem::replace(&mut entry.is_touched, true) {
            self.touched.push(identity.into());
        }
        entry
    }

    /// Updates the support counts. No state changes before `settle`, so a solution that is
    /// retracted and inserted again within a step gives no event.
    pub fn apply(&mut self, changes: Vec<Change>) {
        let (identity_count, variable_count) =
            (self.template.identity_count, self.template.variables.len());
        for (row, weight) in changes {
            let identity = &row[..identity_count];
            if row[..variable_count].contains(&None) {
                continue;
            }
            let entry = match self.entries.get_mut(identity) {
                // While other solutions support it, nothing about the conclusion changes.
                Some(entry) if entry.solution_count + weight > 0 && entry.solution_count > 0 => {
                    entry
                }
                Some(_) => self.touch(identity),
                None if weight < 0 => continue,
                None => {
                    if !self.is_assigned(identity) {
                        continue;
                    }
                    self.touch(identity)
                }
            };
            entry.solution_count += weight;
            if weight > 0 && variable_count > identity_count {
                entry.witness = Some(row);
            }
        }
    }

    /// Takes over a conclusion from another node or version. If it does not hold here, the next
    /// step ends it.
    pub fn adopt(&mut self, conclusion: Arc<Conclusion>) {
        let names = &self.template.names[..self.template.identity_count];
        let identity: Vec<Value> = names
            .iter()
            .filter_map(|name| conclusion.value(name).cloned())
            .collect();
        if identity.len() < names.len() || self.template.key(&identity) != conclusion.key {
            self.outdated
                .extend(conclusion.is_raised.then_some(conclusion));
            return;
        }
        let identity: Row = identity.into_iter().map(Some).collect();
        let state = &mut self.touch(&identity).state;
        match state.transition(Trigger::Adopt(conclusion)) {
            Some(Effect::StartTimer(since)) => self.timers.insert((since, identity)),
            Some(Effect::CancelTimer(since)) => self.timers.remove(&(since, identity)),
            // Adoption never gives an event.
            Some(Effect::RaiseNow | Effect::Clear(_)) | None => false,
        };
    }

    /// Removes and returns the conclusions outside `kept`, without clearing them.
    pub fn shrink(&mut self, kept: Assignment) -> Vec<Arc<Conclusion>> {
        self.group_keys = keys_of(&kept);
        self.assignment = kept;
        let mut released = std::mem::take(&mut self.outdated);
        let mut leaving: Vec<Row> = self
            .entries
            .keys()
            .filter(|identity| !self.is_assigned(identity))
            .cloned()
            .collect();
        leaving.sort_unstable();
        for identity in leaving {
            match self.entries.remove(&identity).map(|entry| entry.state) {
                Some(ConclusionState::Raised(conclusion)) => released.push(conclusion),
                Some(ConclusionState::Pending(since)) => {
                    released.push(self.pending_conclusion(&identity, since));
                    self.timers.remove(&(since, identity));
                }
                Some(ConclusionState::Inactive) | None => {}
            }
        }
        released
    }

    /// Ends a step by advancing the state of each touched or due conclusion. All `cleared` events
    /// come before the `raised` events. Conclusions are visited in order of identity, so that the
    /// order of the events does not depend on the order of the step's input.
    pub fn settle(
        &mut self,
        now: Time,
        events: &mut Vec<Event>,
        log: Option<&mut Vec<ConclusionChange>>,
    ) {
        let first_event = events.len();
        // Each identity is paired with whether its timer was started rather than cancelled.
        let mut timer_changes = Vec::new();
        let hold_for = self.assignment.rule.source.hold_for;
        let mut cleared = std::mem::take(&mut self.outdated);
        let mut due = Vec::new();
        self.touched.sort_unstable();
        for identity in self.touched.drain(..) {
            let Some(entry) = self.entries.get_mut(&identity) else {
                continue;
            };
            entry.is_touched = false;
            let effect = entry.state.transition(if entry.solution_count > 0 {
                Trigger::Holds { now, hold_for }
            } else {
                Trigger::DoesNotHold
            });
            if matches!(entry.state, ConclusionState::Inactive) {
                self.entries.remove(&identity);
            }
            match effect {
                Some(Effect::StartTimer(since)) => {
                    timer_changes.extend(log.is_some().then(|| (identity.clone(), true)));
                    self.timers.insert((since, identity));
                }
                Some(Effect::CancelTimer(since)) => {
                    timer_changes.extend(log.is_some().then(|| (identity.clone(), false)));
                    self.timers.remove(&(since, identity));
                }
                Some(Effect::RaiseNow) => due.push(identity),
                Some(Effect::Clear(conclusion)) => cleared.push(conclusion),
                None => {}
            }
        }
        while self.next_due().is_some_and(|time| time <= now) {
            due.extend(self.timers.pop_first().map(|(_, identity)| identity));
        }
        let rule = &self.assignment.rule;
        events.extend(cleared.into_iter().map(|conclusion| Event {
            kind: EventKind::Cleared,
            time: now,
            version: rule.source.version,
            node: self.node.clone(),
            delivery: rule.delivery_config.delivery,
            ..Event::clearing(conclusion, crate::Reason::Recovered, now)
        }));
        events.extend(due.iter().filter_map(|identity| self.raise(identity, now)));
        let Some(log) = log else { return };
        let change = |conclusion: Arc<Conclusion>, holds: bool| ConclusionChange {
            key: conclusion.key,
            conclusion: holds.then_some(conclusion),
        };
        for (identity, is_started) in &timer_changes {
            log.push(change(self.pending_conclusion(identity, now), *is_started));
        }
        for event in &events[first_event..] {
            let holds = event.kind == EventKind::Raised;
            log.push(change(event.conclusion.clone(), holds));
        }
    }

    fn pending_conclusion(&self, identity: &Row, since: Time) -> Arc<Conclusion> {
        Arc::new(Conclusion {
            is_raised: false,
            ..self.conclusion(identity, since)
        })
    }

    pub fn pending(&self) -> impl Iterator<Item = Arc<Conclusion>> {
        self.timers
            .iter()
            .map(|(since, identity)| self.pending_conclusion(identity, *since))
    }

    /// Builds a due conclusion, with its deferred BINDs evaluated at `now`, and raises it.
    fn raise(&mut self, identity: &Row, now: Time) -> Option<Event> {
        let conclusion = match self.entries.get(identity)?.witness.clone() {
            Some(mut row) => {
                for (slot, bind) in &self.deferred_binds {
                    if row[*slot].is_some()
                        && let Ok(Some(value)) = contain(|| bind.evaluate(&row, now))
                    {
                        row[*slot] = Some(value);
                    }
                }
                self.conclusion(&row[..self.template.variables.len()], now)
            }
            None => self.conclusion(identity, now),
        };
        let conclusion = Arc::new(conclusion);
        let state = &mut self.entries.get_mut(identity)?.state;
        state.transition(Trigger::Raise(conclusion.clone()));
        Some(Event {
            delivery: self.assignment.rule.delivery_config.delivery,
            ..Event::raising(conclusion)
        })
    }

    /// Builds a conclusion, which has triples only if `row` binds all of the template's variables.
    fn conclusion(&self, row: &[Option<Value>], since: Time) -> Conclusion {
        let values: SmallVec<[Value; 4]> = row.iter().flatten().cloned().collect();
        let key = self.template.key(&values[..self.template.identity_count]);
        let is_complete = values.len() == self.template.variables.len();
        Conclusion {
            key,
            rule: self.assignment.name().clone(),
            version: self.assignment.rule.source.version,
            node: self.node.clone(),
            since,
            is_raised: true,
            triples: if is_complete {
                self.template.instantiate(&values, key, since)
            } else {
                Vec::new()
            },
            annotations: None,
            status: None,
            values: self.template.names.iter().cloned().zip(values).collect(),
        }
    }

    /// Whether some conclusion was adopted, and no step has found out whether it holds here.
    pub fn has_unsettled(&self) -> bool {
        !self.touched.is_empty()
    }

    pub fn memory_bytes(&self) -> usize {
        self.entries.len() * CONCLUSION_BYTES
    }

    /// Returns when the earliest `for` elapses.
    pub fn next_due(&self) -> Option<Time> {
        self.timers
            .first()
            .map(|(since, _)| *since + self.assignment.rule.source.hold_for)
    }

    pub fn raised(&self) -> impl Iterator<Item = &Arc<Conclusion>> {
        let raised = self
            .entries
            .values()
            .filter_map(|entry| entry.state.raised());
        raised.chain(&self.outdated)
    }
}
