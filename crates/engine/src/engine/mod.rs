//! The rules of one node, and the readings and conclusions that they see.

mod memory;
#[cfg(test)]
mod tests;

use std::cmp::Reverse;
use std::collections::{BTreeMap, BinaryHeap};
use std::sync::Arc;
use std::time::Duration;

use rustc_hash::FxHashMap;
use smallvec::SmallVec;

pub use memory::{ConclusionChange, SeriesDelta};
use memory::{Notes, Unsaved};

use crate::run::Run;
use crate::run::budget::{Budget, RESERVE_ROWS};
use crate::run::series::{Insertion, Series};
use crate::time::earliest;
use crate::{
    Assignment, Conclusion, ConclusionKey, Context, Event, EventKind, Reading, Rule, TextError,
    Time,
};

/// Clocks differ a little. A reading further ahead would shut out every true one until its time.
pub const FUTURE_TOLERANCE: Duration = Duration::from_secs(60);

/// A step is: `catch_up`, then any number of inputs, then `step`.
pub struct Engine {
    node: Arc<str>,
    slots: Vec<Option<Slot>>,
    free_slots: Vec<usize>,
    by_name: BTreeMap<Arc<str>, usize>,
    sensors: FxHashMap<Arc<str>, SensorState>,
    /// By the name of the rule that concludes.
    derived: FxHashMap<Arc<str>, Derived>,
    /// Runs with new input, by rank.
    dirty: BinaryHeap<Reverse<(u32, usize)>>,
    timers: BinaryHeap<Reverse<(Time, usize)>>,
    fault_count: u64,
    reserve_rows: u64,
    /// `None` unless changes are being noted.
    notes: Option<Notes>,
}

struct Slot {
    run: Run,
    is_dirty: bool,
    /// The time of this run's live entry in `timers`.
    timer: Option<Time>,
}

#[derive(Default)]
struct SensorState {
    series: Series,
    history: Duration,
    unsaved: Unsaved,
    /// A run, and the number of its feed.
    readers: SmallVec<[(usize, usize); 2]>,
}

#[derive(Default)]
struct Derived {
    raised: FxHashMap<ConclusionKey, Arc<Conclusion>>,
    readers: Vec<usize>,
}

impl Engine {
    pub fn new(node: Arc<str>) -> Self {
        Engine {
            node,
            slots: Vec::new(),
            free_slots: Vec::new(),
            by_name: BTreeMap::new(),
            sensors: FxHashMap::default(),
            derived: FxHashMap::default(),
            dirty: BinaryHeap::new(),
            timers: BinaryHeap::new(),
            fault_count: 0,
            reserve_rows: RESERVE_ROWS,
            notes: None,
        }
    }

    /// Sets the sensors whose readings are kept, each with how far back. The latest always is.
    pub fn keep_readings(&mut self, wanted: &BTreeMap<Arc<str>, Duration>) {
        let unwanted = self
            .sensors
            .extract_if(|name, state| !wanted.contains_key(name) && state.readers.is_empty());
        for (name, mut state) in unwanted {
            state.note(&name, Unsaved::All, &mut self.notes);
        }
        for (name, history) in wanted {
            let state = self.sensors.entry(name.clone()).or_default();
            if std::mem::replace(&mut state.history, *history) != *history {
                state.note(name, Unsaved::From(Time::MAX), &mut self.notes);
            }
        }
    }

    /// Keeps a sensor's latest reading, if nothing of it is kept yet.
    pub fn keep_latest(&mut self, sensor: &Arc<str>) {
        self.sensors.entry(sensor.clone()).or_default();
    }

    /// The latest reading, and those within `history`.
    pub fn kept_readings(&self, sensor: &Arc<str>, history: Duration, now: Time) -> Vec<Reading> {
        let mut series = self
            .sensors
            .get(sensor)
            .map(|state| state.series.clone())
            .unwrap_or_default();
        series.trim(history, now);
        series
            .iter()
            .map(|(time, value)| Reading {
                sensor: sensor.clone(),
                time: *time,
                value: value.clone(),
            })
            .collect()
    }

    /// A reading of a sensor that is not kept is dropped.
    pub fn push_reading(&mut self, reading: &Reading, now: Time) {
        let Some(state) = self.sensors.get_mut(&reading.sensor) else {
            return;
        };
        // Left by a clock that was ahead, and has been put right.
        let is_shut_out = |latest: Time| {
            reading.time < latest && (reading.time..latest).contains(&(now + FUTURE_TOLERANCE))
        };
        if state.series.latest_time().is_some_and(is_shut_out) {
            self.withdraw_sensor(&reading.sensor);
            return self.push_reading(reading, now);
        }
        let insertion = state.series.keep(reading, state.history, now);
        if !matches!(insertion, Insertion::Repeated) {
            let unsaved = Unsaved::From(reading.time);
            state.note(&reading.sensor, unsaved, &mut self.notes);
        }
        for &(index, feed) in &state.readers {
            if let Some(Slot { run, .. }) = &mut self.slots[index]
                && run.push_reading(feed, reading.time, &reading.value, now)
            {
                wake(&mut self.slots, &mut self.dirty, index);
            }
        }
    }

    /// Forgets a sensor's readings.
    pub fn withdraw_sensor(&mut self, sensor: &Arc<str>) {
        let Some(state) = self.sensors.get_mut(sensor) else {
            return;
        };
        for &(index, feed) in &state.readers {
            if let Some(run) = wake(&mut self.slots, &mut self.dirty, index) {
                run.withdraw(feed);
            }
        }
        if std::mem::take(&mut state.series).latest_time().is_some() {
            state.note(sensor, Unsaved::All, &mut self.notes);
        }
    }

    /// Lets the rules see a conclusion that another node raised.
    pub fn show(&mut self, conclusion: &Arc<Conclusion>) {
        let derived = self.derived.entry(conclusion.rule.clone()).or_default();
        let replaced = derived.raised.insert(conclusion.key, conclusion.clone());
        for &index in derived
            .readers
            .iter()
            .filter(|_| replaced.as_ref() != Some(conclusion))
        {
            if let Some(run) = wake(&mut self.slots, &mut self.dirty, index) {
                run.offer_conclusion(conclusion, 1);
                replaced
                    .iter()
                    .for_each(|replaced| run.offer_conclusion(replaced, -1));
            }
        }
    }

    /// The raise that the rules see of the same conclusion.
    pub fn shown(&self, conclusion: &Conclusion) -> Option<&Arc<Conclusion>> {
        self.derived
            .get(&conclusion.rule)?
            .raised
            .get(&conclusion.key)
    }

    pub fn hide(&mut self, conclusion: &Conclusion) {
        let Some(derived) = self.derived.get_mut(&conclusion.rule) else {
            return;
        };
        let Some(shown) = derived.raised.remove(&conclusion.key) else {
            return;
        };
        for &index in &derived.readers {
            if let Some(run) = wake(&mut self.slots, &mut self.dirty, index) {
                run.offer_conclusion(&shown, -1);
            }
        }
    }

    /// Makes the rules see exactly this node's raised conclusions and `others`.
    pub fn show_only(&mut self, others: impl Iterator<Item = Arc<Conclusion>>) {
        let wanted: BTreeMap<ConclusionKey, Arc<Conclusion>> = others
            .chain(self.raised().cloned())
            .map(|conclusion| (conclusion.key, conclusion))
            .collect();
        let shown = self
            .derived
            .values()
            .flat_map(|derived| derived.raised.values());
        let unwanted: Vec<Arc<Conclusion>> = shown
            .filter(|shown| !wanted.contains_key(&shown.key))
            .cloned()
            .collect();
        wanted.values().for_each(|conclusion| self.show(conclusion));
        unwanted.iter().for_each(|conclusion| self.hide(conclusion));
        self.derived
            .retain(|_, derived| !derived.raised.is_empty() || !derived.readers.is_empty());
    }

    /// Starts a rule, or replaces it. What its earlier form had raised, and still holds, stays raised.
    pub fn assign(
        &mut self,
        assignment: Assignment,
        context: &Arc<Context>,
        now: Time,
    ) -> Result<(), TextError> {
        let name = assignment.name().clone();
        if self
            .run(&name)
            .is_some_and(|run| *run.assignment() == assignment && run.context == *context)
        {
            return Ok(());
        }
        let rule = Rule::parse(assignment.rule.source.clone())?;
        let earlier = self.shrink(Assignment {
            rule: assignment.rule.clone(),
            groups: Vec::new(),
        });
        let budget = Budget::new(self.reserve_rows);
        let mut run = Run::new(rule, assignment, context.clone(), self.node.clone(), budget);
        earlier
            .into_iter()
            .for_each(|conclusion| run.adopt(conclusion));

        let index = self.free_slots.pop().unwrap_or(self.slots.len());
        let sensor_names: Vec<Arc<str>> = run.sensors().map(|sensor| sensor.name.clone()).collect();
        for (feed, sensor) in sensor_names.into_iter().enumerate() {
            let state = self.sensors.entry(sensor).or_default();
            state.readers.push((index, feed));
            for (time, value) in state.series.iter() {
                run.push_reading(feed, *time, value, now);
            }
        }
        for upstream in &run.assignment().rule.clone().upstream {
            let derived = self.derived.entry(upstream.rule.clone()).or_default();
            derived.readers.push(index);
            derived
                .raised
                .values()
                .for_each(|conclusion| run.offer_conclusion(conclusion, 1));
        }
        self.slots
            .resize_with(self.slots.len().max(index + 1), || None);
        self.slots[index] = Some(Slot {
            run,
            is_dirty: false,
            timer: None,
        });
        self.by_name.insert(name, index);
        wake(&mut self.slots, &mut self.dirty, index);
        Ok(())
    }

    /// Leaves a rule only the groups of `kept`, and gives its other conclusions without clearing
    /// them. The other rules go on seeing those until `show_only`.
    pub fn shrink(&mut self, kept: Assignment) -> Vec<Arc<Conclusion>> {
        let Some(&index) = self.by_name.get(kept.name()) else {
            return Vec::new();
        };
        let (name, is_removed) = (kept.name().clone(), kept.groups.is_empty());
        let released = self.slots[index]
            .as_mut()
            .map(|slot| slot.run.shrink(kept))
            .unwrap_or_default();
        if is_removed && let Some(slot) = self.slots[index].take() {
            self.by_name.remove(&name);
            self.free_slots.push(index);
            self.dirty.retain(|Reverse((_, other))| *other != index);
            for sensor in slot.run.sensors() {
                self.sensors
                    .entry(sensor.name.clone())
                    .and_modify(|state| state.readers.retain(|(other, _)| *other != index));
            }
            self.derived
                .values_mut()
                .for_each(|derived| derived.readers.retain(|other| *other != index));
        }
        released
    }

    /// Takes over a conclusion that another node reached, for a rule that runs here.
    pub fn adopt(&mut self, conclusion: Arc<Conclusion>) {
        let index = self.by_name.get(&conclusion.rule).copied();
        if let Some(run) = index.and_then(|index| wake(&mut self.slots, &mut self.dirty, index)) {
            run.adopt(conclusion);
        }
    }

    fn run(&self, rule: &str) -> Option<&Run> {
        self.slots[*self.by_name.get(rule)?]
            .as_ref()
            .map(|slot| &slot.run)
    }

    fn runs(&self) -> impl Iterator<Item = &Run> {
        self.by_name
            .values()
            .filter_map(|index| self.slots[*index].as_ref())
            .map(|slot| &slot.run)
    }

    /// In order of name.
    pub fn assignments(&self) -> impl Iterator<Item = &Assignment> {
        self.runs().map(Run::assignment)
    }

    pub fn assignment(&self, rule: &str) -> Option<&Assignment> {
        self.run(rule).map(Run::assignment)
    }

    /// Why a rule has stopped, if it has.
    pub fn fault(&self, rule: &str) -> Option<&str> {
        self.run(rule)?.fault()
    }

    /// Goes up whenever a rule stops.
    pub fn fault_count(&self) -> u64 {
        self.fault_count
    }

    /// By this node's own rules.
    pub fn raised(&self) -> impl Iterator<Item = &Arc<Conclusion>> {
        self.runs().flat_map(Run::raised)
    }

    pub fn raised_by(&self, rule: &str) -> impl Iterator<Item = &Arc<Conclusion>> {
        self.run(rule).into_iter().flat_map(Run::raised)
    }

    /// Whether some rule has had input since the last step.
    pub fn awaits_step(&self) -> bool {
        !self.dirty.is_empty()
    }

    /// May be early.
    pub fn poll_timeout(&self) -> Option<Time> {
        self.timers.peek().map(|Reverse((time, _))| *time)
    }

    /// Takes the steps that were due before `now`, each at its own time.
    pub fn catch_up(&mut self, now: Time, events: &mut Vec<Event>) {
        while let Some(due) = self.poll_timeout().filter(|due| *due < now) {
            self.step_towards(due, now, events);
        }
    }

    pub fn step(&mut self, now: Time, events: &mut Vec<Event>) {
        self.step_towards(now, now, events);
    }

    /// Seconds missed before `present` are not made up for: after a jump of the clock there could
    /// be millions.
    fn step_towards(&mut self, now: Time, present: Time, events: &mut Vec<Event>) {
        while let Some(&Reverse((time, index))) = self.timers.peek()
            && time <= now
        {
            self.timers.pop();
            if let Some(slot) = &mut self.slots[index]
                && slot.timer == Some(time)
            {
                slot.timer = None;
                wake(&mut self.slots, &mut self.dirty, index);
            }
        }
        // Only ever forward, so that the loop ends even if a neighbour sent ranks with a cycle.
        let mut last = None;
        while let Some(&Reverse(next @ (_, index))) = self.dirty.peek()
            && last < Some(next)
        {
            self.dirty.pop();
            last = Some(next);
            let Some(slot) = &mut self.slots[index] else {
                continue;
            };
            let (first_event, was_stopped) = (events.len(), slot.run.fault().is_some());
            slot.is_dirty = false;
            let turns = self.notes.as_mut().map(|notes| &mut notes.turns);
            slot.run.step(now, events, turns);
            self.fault_count += u64::from(slot.run.fault().is_some() && !was_stopped);
            let next = earliest(
                slot.run.next_deadline(),
                slot.run.next_tick().map(|tick| tick.max(present)),
            );
            if let Some(next) =
                next.filter(|next| *next > now && slot.timer.is_none_or(|timer| *next < timer))
            {
                slot.timer = Some(next);
                self.timers.push(Reverse((next, index)));
            }
            for event in &events[first_event..] {
                match event.kind {
                    EventKind::Raised => self.show(&event.conclusion),
                    EventKind::Cleared => self.hide(&event.conclusion),
                }
            }
        }
    }
}

/// Puts a run in line for the next step.
fn wake<'a>(
    slots: &'a mut [Option<Slot>],
    dirty: &mut BinaryHeap<Reverse<(u32, usize)>>,
    index: usize,
) -> Option<&'a mut Run> {
    let slot = slots[index].as_mut()?;
    if !std::mem::replace(&mut slot.is_dirty, true) {
        dirty.push(Reverse((slot.run.assignment().rule.rank, index)));
    }
    Some(&mut slot.run)
}
