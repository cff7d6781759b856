//! Counts the solutions that support each conclusion, and drives the conclusions' state machines.

use std::collections::BTreeSet;
use std::sync::Arc;

use rustc_hash::{FxHashMap, FxHashSet};

use super::composer::Composer;
use super::conditions::Conditions;
use super::entry::{Entry, Origin};
use super::index::{Key, group_key};
use super::judge::Judge;
use super::lifecycle::{ConclusionState, Effect, Timer, Trigger};
use super::presence::Inputs;
use super::view::{Note, Outcome, View};
use crate::dataflow::Change;
use crate::expression::{Row, Slot};
use crate::{
    Assignment, Conclusion, ConclusionChange, Event, EventKind, FUTURE_TOLERANCE, Reason, Rule,
    Time, Value, earliest,
};

/// An estimate of the memory for a conclusion, with its triples and its entries in tables.
pub(super) const CONCLUSION_BYTES: usize = 768;
/// An estimate of the memory for a stored solution, a match of `clearWhen` or a period of `after`.
const ROW_BYTES: usize = 320;

/// In each step, call `apply` with the evaluator's outcome, and then `settle`.
///
/// A conclusion's *identity* is the values of the template's variables, without the volatile ones.
pub(super) struct Tracker {
    /// Solutions outside this assignment's groups are ignored. They belong to other nodes, and may
    /// be wrong here because this node lacks their inputs.
    pub assignment: Assignment,
    pub composer: Composer,
    /// The slots of the variables whose values name a conclusion's group.
    key_slots: Vec<Slot>,
    /// The keys of the assignment's groups.
    group_keys: FxHashSet<Key>,
    inputs: Inputs,
    conditions: Option<Box<Conditions>>,
    /// The conclusions, by identity.
    entries: FxHashMap<Row, Entry>,
    /// How many solutions the entries store.
    solution_count: usize,
    /// The identities that the next `settle` must look at.
    touched: Vec<Row>,
    /// The periods of `after` that have begun since the last `settle`.
    new_periods: Vec<Key>,
    /// The timers for `for` and for `clearAfter`, by when each started.
    timers: [BTreeSet<(Time, Row)>; 2],
    /// Adopted conclusions that were raised with another template. The next step clears them.
    outdated: Vec<Arc<Conclusion>>,
}

fn keys_of(assignment: &Assignment) -> FxHashSet<Key> {
    let keys = assignment.groups.iter().map(|group| group.key[..].into());
    keys.collect()
}

impl Tracker {
    pub fn new(rule: &Rule, assignment: Assignment, composer: Composer, inputs: Inputs) -> Self {
        let key_variables = assignment.rule.key_variables.iter();
        let key_slots =
            Vec::from_iter(key_variables.filter_map(|name| rule.template.slot_of(name)));
        Tracker {
            conditions: Conditions::new(rule, &assignment, &key_slots, &inputs).map(Box::new),
            group_keys: keys_of(&assignment),
            key_slots,
            assignment,
            composer,
            inputs,
            entries: FxHashMap::default(),
            solution_count: 0,
            touched: Vec::new(),
            new_periods: Vec::new(),
            timers: Default::default(),
            outdated: Vec::new(),
        }
    }

    pub fn inputs(&self) -> &Inputs {
        &self.inputs
    }

    fn is_assigned(&self, identity: &[Option<Value>]) -> bool {
        self.group_keys
            .contains(&group_key(&self.key_slots, identity))
    }

    fn touch(&mut self, identity: &[Option<Value>]) -> &mut Entry {
        let entry = self.entries.entry(identity.into()).or_insert_with(|| {
            if let Some(conditions) = &mut self.conditions {
                conditions.set_member(identity, true);
            }
            Entry::default()
        });
        if !std::mem::replace(&mut entry.is_touched, true) {
            self.touched.push(identity.into());
        }
        entry
    }

    fn touch_all(&mut self, identities: Vec<Row>) {
        for identity in identities {
            self.touch(&identity);
        }
    }

    fn remove(&mut self, identity: &Row) {
        if let Some(entry) = self.entries.remove(identity) {
            self.solution_count -= entry.stored_count();
        }
        if let Some(conditions) = &mut self.conditions {
            conditions.set_member(identity, false);
        }
    }

    /// Updates the support counts. No state changes before `settle`, so a solution that is
    /// retracted and inserted again within a step gives no event.
    pub fn apply(&mut self, outcome: Outcome, now: Time) {
        let [body, last_known, clear_when] = outcome.changes;
        self.count(View::Body, body);
        if let Some(conditions) = &mut self.conditions {
            let concerned = conditions.apply_matches(clear_when);
            self.touch_all(concerned);
            self.count(View::LastKnown, last_known);
        }
        if !outcome.notes.is_empty() {
            self.take_notes(outcome.notes, now);
        }
    }

    fn count(&mut self, view: View, changes: Vec<Change>) {
        if changes.is_empty() {
            return;
        }
        let template = self.composer.template.clone();
        let count_of = |entry: &Entry| match view {
            View::Body => entry.solution_count,
            _ => entry.last_known_count,
        };
        for (row, weight) in changes {
            let identity = &row[..template.identity_count];
            if row[..template.names.len()].contains(&None) {
                continue;
            }
            let entry = match self.entries.get_mut(identity) {
                // While other solutions support it, nothing about the conclusion changes.
                Some(entry) if count_of(entry) + weight > 0 && count_of(entry) > 0 => entry,
                Some(_) => self.touch(identity),
                None if weight < 0 => continue,
                None => {
                    if !self.is_assigned(identity) {
                        continue;
                    }
                    self.touch(identity)
                }
            };
            if view == View::Body {
                let growth = entry.add_solution(row, weight, &template);
                self.solution_count = self.solution_count.saturating_add_signed(growth);
            } else {
                entry.last_known_count += weight;
            }
        }
    }

    fn take_notes(&mut self, notes: Vec<Note>, now: Time) {
        let (mut sensors, mut has_other_reach) = (Vec::new(), false);
        for note in notes {
            match note {
                Note::Sensor(index, presence) => {
                    self.inputs.set_presence(index, presence);
                    sensors.push(index);
                }
                Note::Unreachable(conclusion, is_unreachable) => {
                    self.inputs.set_unreachable(&conclusion, is_unreachable);
                    has_other_reach = true;
                }
                Note::Event(event) => {
                    self.inputs.take_event(&event);
                    let is_clear = event.kind == EventKind::Cleared;
                    self.start_periods(&event.conclusion, is_clear, event.time, now);
                }
                // A raise that seems to lie ahead dates from before a jump of the clock.
                Note::Raised(conclusion) if conclusion.since > now + FUTURE_TOLERANCE => {}
                Note::Raised(conclusion) => {
                    self.start_periods(&conclusion, false, conclusion.since, now)
                }
            }
        }
        self.inputs.end_notes();
        let readers = self.conditions.as_ref().map(|own| own.readers_of(&sensors));
        self.touch_all(readers.unwrap_or_default());
        if has_other_reach
            && self
                .conditions
                .as_deref()
                .is_some_and(Conditions::watches_inputs)
        {
            self.touch_all(self.entries.keys().cloned().collect());
        }
    }

    fn start_periods(&mut self, conclusion: &Conclusion, is_clear: bool, time: Time, now: Time) {
        if let Some(periods) = self
            .conditions
            .as_mut()
            .and_then(|own| own.periods.as_mut())
        {
            let started = periods.take_event(conclusion, is_clear, time.min(now), now);
            self.new_periods.extend(started);
        }
    }

    /// Advances a conclusion's state, and keeps its timer in step. Notes the conclusion in `changed`
    /// if its timer is another one.
    fn advance(
        &mut self,
        identity: &Row,
        trigger: Trigger,
        changed: Option<&mut Vec<Row>>,
    ) -> Option<Effect> {
        let state = &mut self.entries.get_mut(identity)?.state;
        let before = state.timer();
        let effect = state.transition(trigger);
        let after = state.timer().filter(|_| effect != Some(Effect::RaiseNow));
        if before != after {
            before.inspect(|timer| self.set_timer(*timer, identity, false));
            after.inspect(|timer| self.set_timer(*timer, identity, true));
            changed
                .into_iter()
                .for_each(|list| list.push(identity.clone()));
        }
        effect
    }

    fn set_timer(&mut self, timer: Timer, identity: &Row, is_running: bool) {
        let (timers, since) = match timer {
            Timer::For(since) => (&mut self.timers[0], since),
            Timer::ClearAfter(since) => (&mut self.timers[1], since),
        };
        if is_running {
            timers.insert((since, identity.clone()));
        } else if !timers.is_empty() {
            timers.remove(&(since, identity.clone()));
        }
    }

    /// Takes over a conclusion from another node or version. If it does not hold here, the next
    /// step ends it.
    pub fn adopt(&mut self, conclusion: Arc<Conclusion>, origin: Origin) {
        if let Some(periods) = self
            .conditions
            .as_mut()
            .and_then(|own| own.periods.as_mut())
            && let Some(key) = periods.adopt(&conclusion)
        {
            return self.new_periods.push(key);
        }
        let template = &self.composer.template;
        let names = &template.names[..template.identity_count];
        let values = names.iter().filter_map(|name| conclusion.value(name));
        let identity: Vec<Value> = values.cloned().collect();
        if identity.len() < names.len() || template.key(&identity) != conclusion.key {
            self.outdated
                .extend(conclusion.is_raised.then(|| conclusion.without_release()));
            return;
        }
        let identity: Row = identity.into_iter().map(Some).collect();
        self.touch(&identity).origin = Some(origin);
        // Adoption never gives an event.
        self.advance(&identity, Trigger::Adopt(conclusion), None);
    }

    /// Removes and returns the conclusions outside `kept`, without clearing them.
    pub fn shrink(&mut self, kept: Assignment) -> Vec<Arc<Conclusion>> {
        self.group_keys = keys_of(&kept);
        let mut released = std::mem::take(&mut self.outdated);
        let identities = self.entries.keys();
        let mut leaving = Vec::from_iter(identities.filter(|one| !self.is_assigned(one)).cloned());
        leaving.sort_unstable();
        for identity in leaving {
            released.extend(self.saved(&identity));
            if let Some(timer) = self.entries[&identity].state.timer() {
                self.set_timer(timer, &identity, false);
            }
            self.remove(&identity);
        }
        released.extend(self.saved_periods().filter(|period| !kept.covers(period)));
        if let Some(periods) = self
            .conditions
            .as_mut()
            .and_then(|own| own.periods.as_mut())
        {
            periods.shrink(&kept);
        }
        self.assignment = kept;
        released
    }

    fn judge<'a>(&'a self, identity: &'a Row, now: Time) -> Option<Judge<'a>> {
        Some(Judge {
            entry: self.entries.get(identity)?,
            identity,
            assignment: &self.assignment,
            key_slots: &self.key_slots,
            inputs: &self.inputs,
            conditions: self.conditions.as_deref(),
            now,
        })
    }

    /// Ends a step by advancing the state of each touched or due conclusion. The `cleared` events
    /// come first, and the `raised` events next. Conclusions are visited in order of identity, so
    /// that the order of the events does not depend on the order of the step's input.
    pub fn settle(
        &mut self,
        now: Time,
        events: &mut Vec<Event>,
        mut log: Option<&mut Vec<ConclusionChange>>,
    ) {
        self.settle_periods(now, log.as_deref_mut());
        if self.touched.is_empty()
            && self.outdated.is_empty()
            && self.next_due().is_none_or(|due| due > now)
        {
            return self.inputs.end_step();
        }
        // The conclusions whose saved form is another one after this step.
        let mut changed = log.is_some().then(Vec::new);
        for outdated in std::mem::take(&mut self.outdated) {
            let (key, conclusion) = (outdated.key, None);
            log.iter_mut().for_each(|log| {
                log.push(ConclusionChange {
                    key,
                    conclusion: conclusion.clone(),
                })
            });
            events.push(self.own(Event::clearing(outdated, Reason::Edited, now)));
        }
        let (mut touched, mut due) = (std::mem::take(&mut self.touched), Vec::new());
        touched.sort_unstable();
        for identity in &touched {
            let Some(trigger) = self.judge(identity, now).map(|judge| judge.trigger()) else {
                continue;
            };
            match self.advance(identity, trigger, changed.as_mut()) {
                Some(Effect::RaiseNow) => due.push(identity.clone()),
                effect => events.extend(self.clear(identity, effect, now, changed.as_mut())),
            }
        }
        let source = &self.assignment.rule.source;
        let (hold_for, clear_after) = (source.hold_for, source.alarm.clear_after);
        while let Some(identity) = self.pop_timer(1, now, clear_after) {
            let effect = self.advance(&identity, Trigger::Clear, None);
            events.extend(self.clear(&identity, effect, now, changed.as_mut()));
            touched.push(identity);
        }
        due.extend(std::iter::from_fn(|| self.pop_timer(0, now, hold_for)));
        events.extend(due.iter().filter_map(|identity| self.raise(identity, now)));
        changed.iter_mut().for_each(|list| list.append(&mut due));
        for identity in touched.drain(..) {
            events.extend(self.finish(identity, now, changed.as_mut()));
        }
        self.touched = touched;
        self.inputs.end_step();
        if let Some((log, changed)) = log.zip(changed) {
            log.extend(changed.iter().map(|identity| self.change_of(identity)));
        }
    }

    /// Ends the periods of `after` that are over, and touches the conclusions in those and in new ones.
    fn settle_periods(&mut self, now: Time, log: Option<&mut Vec<ConclusionChange>>) {
        let Some(periods) = self
            .conditions
            .as_mut()
            .and_then(|own| own.periods.as_mut())
        else {
            return;
        };
        let mut keys = std::mem::take(&mut self.new_periods);
        keys.extend(std::iter::from_fn(|| periods.pop_ended(now)));
        if let Some(log) = log {
            log.extend(keys.iter().map(|key| {
                let (saved, is_open) =
                    periods.saved(key, self.composer.blank(&self.assignment.rule));
                ConclusionChange {
                    key: saved.key,
                    conclusion: is_open.then_some(saved),
                }
            }));
        }
        let concerned = keys.iter().flat_map(|key| periods.members(key)).collect();
        self.touch_all(concerned);
    }

    fn pop_timer(&mut self, kind: usize, now: Time, length: std::time::Duration) -> Option<Row> {
        let timers = &mut self.timers[kind];
        timers.first().filter(|(since, _)| *since + length <= now)?;
        timers.pop_first().map(|(_, identity)| identity)
    }

    /// Marks an event as made by this node, under this version of the rule.
    fn own(&self, event: Event) -> Event {
        let rule = &self.assignment.rule;
        Event {
            version: rule.source.version,
            node: self.composer.node.clone(),
            delivery: rule.delivery_config.delivery,
            ..event
        }
    }

    fn clear(
        &self,
        identity: &Row,
        effect: Option<Effect>,
        now: Time,
        changed: Option<&mut Vec<Row>>,
    ) -> Option<Event> {
        let Effect::Clear(conclusion, release) = effect? else {
            return None;
        };
        changed
            .into_iter()
            .for_each(|list| list.push(identity.clone()));
        Some(self.own(Event {
            missing: release.missing,
            ..Event::clearing(conclusion, release.reason, now)
        }))
    }

    fn raise(&mut self, identity: &Row, now: Time) -> Option<Event> {
        let solution = self.entries.get(identity)?.solution();
        let mut conclusion =
            Arc::new(
                self.composer
                    .raised(&self.assignment.rule, identity, solution, now),
            );
        if self.conditions.is_some() {
            conclusion = self.judge(identity, now)?.restated(&conclusion);
        }
        self.advance(identity, Trigger::Raise(conclusion.clone()), None);
        Some(Event {
            delivery: self.assignment.rule.delivery_config.delivery,
            ..Event::raising(conclusion)
        })
    }

    /// Ends the step of a touched conclusion. Returns its `unknown` or `known` event, if it has one.
    fn finish(
        &mut self,
        identity: Row,
        now: Time,
        changed: Option<&mut Vec<Row>>,
    ) -> Option<Event> {
        let entry = self.entries.get_mut(&identity)?;
        (entry.is_touched, entry.origin) = (false, None);
        if entry.is_void() {
            self.remove(&identity);
            return None;
        }
        let has_status =
            |raised: &&Arc<Conclusion>| self.conditions.is_some() || raised.status.is_some();
        let before = entry.state.raised().filter(has_status)?.clone();
        let after = self.judge(&identity, now)?.restated(&before);
        if Arc::ptr_eq(&before, &after) {
            return None;
        }
        self.advance(&identity, Trigger::Restate(after.clone()), None);
        changed
            .into_iter()
            .for_each(|list| list.push(identity.clone()));
        let kind = match (before.unknown(), after.unknown()) {
            (None, Some(_)) => EventKind::Unknown,
            (Some(_), None) => EventKind::Known,
            _ => return None,
        };
        Some(self.own(Event {
            kind,
            time: now,
            ..Event::raising(after)
        }))
    }

    /// Returns the form in which a conclusion is saved and handed over, unless it is inactive.
    fn saved(&self, identity: &Row) -> Option<Arc<Conclusion>> {
        match &self.entries.get(identity)?.state {
            ConclusionState::Inactive => None,
            ConclusionState::Pending(since) => Some(
                self.composer
                    .pending(&self.assignment.rule, identity, *since)
                    .into(),
            ),
            ConclusionState::Raised(conclusion) => Some(conclusion.clone()),
            ConclusionState::Released(conclusion, release) => {
                Some(conclusion.with_status(|status| status.release = Some((**release).clone())))
            }
        }
    }

    fn change_of(&self, identity: &Row) -> ConclusionChange {
        let conclusion = self.saved(identity);
        let key = conclusion.as_ref().map_or_else(
            || {
                self.composer
                    .template
                    .key(&Key::from_iter(identity.iter().flatten().cloned()))
            },
            |saved| saved.key,
        );
        ConclusionChange { key, conclusion }
    }

    fn saved_periods(&self) -> impl Iterator<Item = Arc<Conclusion>> {
        let periods = self.conditions.iter().flat_map(|own| &own.periods);
        periods.flat_map(|periods| {
            let saved = |key| {
                periods
                    .saved(key, self.composer.blank(&self.assignment.rule))
                    .0
            };
            periods.keys().map(saved)
        })
    }

    /// Returns the raised and the pending conclusions.
    pub fn active(&self) -> impl Iterator<Item = Arc<Conclusion>> {
        (self.entries.keys()).filter_map(|identity| self.saved(identity))
    }

    /// Returns all that must be saved.
    pub fn conclusions(&self) -> impl Iterator<Item = Arc<Conclusion>> {
        (self.active().chain(self.outdated.iter().cloned())).chain(self.saved_periods())
    }

    /// Whether something was adopted, and no step has found out what it means here.
    pub fn has_unsettled(&self) -> bool {
        !self.touched.is_empty() || !self.new_periods.is_empty()
    }

    pub fn memory_bytes(&self) -> usize {
        let row_count = self.solution_count + self.conditions.as_ref().map_or(0, |own| own.len());
        self.entries.len() * CONCLUSION_BYTES + row_count * ROW_BYTES
    }

    /// Returns when the earliest `for`, `clearAfter` or period of `after` ends.
    pub fn next_due(&self) -> Option<Time> {
        let source = &self.assignment.rule.source;
        let raise = self.timers[0]
            .first()
            .map(|(since, _)| *since + source.hold_for);
        let clear = self.timers[1]
            .first()
            .map(|(since, _)| *since + source.alarm.clear_after);
        let period = self
            .conditions
            .as_ref()
            .and_then(|own| own.periods.as_ref()?.next_end());
        earliest(earliest(raise, clear), period)
    }

    pub fn raised(&self) -> impl Iterator<Item = &Arc<Conclusion>> {
        let raised = self
            .entries
            .values()
            .filter_map(|entry| entry.state.raised());
        raised.chain(&self.outdated)
    }
}
