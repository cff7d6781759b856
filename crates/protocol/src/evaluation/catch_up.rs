//! Gives the groups that arrive on a node the readings that came while they were travelling.
//!
//! The node's other rules have seen those readings, and must not go back in time. So the groups run
//! in an engine of their own, from the readings that their last node had up to the present ones.

use std::collections::{BTreeMap, BTreeSet};
use std::sync::Arc;
use std::time::Duration;

use leafward_engine::{
    Assignment, Conclusion, Context, Engine, Event, EventKind, INLINE_ROWS, Reading, Time,
    computed_sensors,
};

use super::recent::RecentReadings;
use crate::placement::HeldCursor;
use crate::{Assignments, Cursor, Transit};

/// A catch-up runs within one step of the node, so its work is bounded by these two.
const ENGINES_MAX: usize = 256;
const ROWS_MAX: u64 = 20 * INLINE_ROWS;
const TICK: Duration = Duration::from_micros(1);

/// What the node has when the groups arrive.
pub(super) struct Present<'a> {
    pub node: &'a Arc<str>,
    pub context: &'a Arc<Context>,
    pub engine: &'a Engine,
    pub recent: &'a RecentReadings,
    /// The raised conclusions that the rules here can read.
    pub visible: Vec<&'a Arc<Conclusion>>,
    /// The raised conclusions of unreachable nodes, which are missing rather than cleared.
    pub hidden: Vec<&'a Arc<Conclusion>>,
    pub now: Time,
}

#[derive(Default)]
pub(crate) struct CaughtUp {
    pub events: Vec<Event>,
    /// By rule that has arrived: whether it may have missed something all the same.
    pub has_missed: BTreeMap<Arc<str>, bool>,
}

enum Input<'a> {
    Reading(&'a Reading),
    Event(&'a Event),
}

/// Takes the cursors of the `own` groups from `transit`, and brings their conclusions there up to date.
pub(super) fn catch_up(
    own: &Assignments,
    transit: &mut Transit,
    present: &Present<'_>,
) -> CaughtUp {
    let mut outcome = CaughtUp::default();
    // Groups that have left one node together had the same readings.
    let mut batches = BTreeMap::<Time, Vec<HeldCursor>>::new();
    for held in transit.cursors_mut().take(own) {
        outcome.has_missed.insert(held.cursor.rule.clone(), false);
        batches
            .entry(held.cursor.released_at)
            .or_default()
            .push(held);
    }
    let cursors = batches.values().flatten().map(|held| &held.cursor);
    let groups = cursors.filter_map(|one| own.group(&one.rule, &one.key));
    let names = groups
        .flat_map(|(_, group)| &group.sensors)
        .map(|one| one.name.clone());
    let series = present
        .recent
        .series(BTreeSet::from_iter(names).into_iter(), present.engine);
    let logged = transit.cursors_mut().events().map(<[_]>::to_vec);
    let mut engines = 0..ENGINES_MAX;
    for (released_at, cursors) in batches {
        let mut batch = Batch {
            groups: Assignments::default(),
            positions: BTreeMap::new(),
            series: &series,
            events: Vec::new(),
            released_at,
        };
        let left_out = batch.admit(&cursors, own, logged.as_deref());
        let mut missing = Vec::from_iter(left_out.into_iter().map(|one| one.rule.clone()));
        let inputs = batch.inputs();
        let is_whole = inputs.is_empty()
            || (engines.next().is_some()
                && batch.run(&inputs, transit, present, &mut outcome.events));
        missing.extend(
            batch
                .groups
                .iter()
                .filter(|_| !is_whole)
                .map(|one| one.name().clone()),
        );
        outcome
            .has_missed
            .extend(missing.into_iter().map(|rule| (rule, true)));
    }
    outcome
}

struct Batch<'a> {
    groups: Assignments,
    /// By sensor: the time of the last reading that the groups have had.
    positions: BTreeMap<&'a Arc<str>, Time>,
    series: &'a BTreeMap<Arc<str>, Vec<Reading>>,
    /// The events of other groups that these read, and have not had.
    events: Vec<&'a (Time, Event)>,
    released_at: Time,
}

impl<'a> Batch<'a> {
    /// Adds the groups whose input is known without a gap, and returns the others.
    fn admit<'c>(
        &mut self,
        cursors: &'c [HeldCursor],
        own: &Assignments,
        logged: Option<&'a [(Time, Event)]>,
    ) -> Vec<&'c Cursor> {
        let (mut left_out, mut by_rule) = (Vec::new(), BTreeMap::new());
        let arriving = cursors
            .iter()
            .filter_map(|held| own.group(&held.cursor.rule, &held.cursor.key));
        let computed = BTreeSet::from_iter(arriving.flat_map(|(assignment, group)| {
            let (rule, groups) = (assignment.rule.clone(), vec![group.clone()]);
            Vec::from_iter(computed_sensors(&Assignment { rule, groups }).map(|(name, _)| name))
        }));
        for HeldCursor { cursor, .. } in cursors {
            let Some((assignment, group)) = own.group(&cursor.rule, &cursor.key) else {
                continue;
            };
            let sensors = group
                .sensors
                .iter()
                .filter(|one| !computed.contains(&one.name));
            let inputs = || {
                sensors
                    .clone()
                    .filter_map(|one| self.series.get_key_value(&one.name))
            };
            // Readings are forgotten oldest first, so none is missing after one that is still there.
            let has_gap = |(name, series): (&Arc<str>, &Vec<Reading>)| {
                cursor.seen_of(name).is_some_and(|seen| {
                    let found = series.binary_search_by_key(&seen, |one| one.time);
                    found.is_err_and(|at| at < series.len())
                })
            };
            if inputs().any(has_gap) || (logged.is_none() && !group.conclusions.is_empty()) {
                left_out.push(cursor);
                continue;
            }
            for (name, _) in inputs() {
                self.positions.insert(name, cursor.position(name));
            }
            let (rule, groups) = (assignment.rule.clone(), Vec::new());
            let own = by_rule
                .entry(&cursor.rule)
                .or_insert(Assignment { rule, groups });
            own.groups.push(group.clone());
        }
        self.groups = by_rule.into_values().collect();
        let upstream = self.groups.iter().flat_map(|one| &one.rule.upstream);
        let read = BTreeSet::from_iter(upstream.map(|one| &one.rule));
        let first_event = cursors.iter().map(|held| held.first_event).max();
        let since = logged.into_iter().flatten().skip(first_event.unwrap_or(0));
        self.events = since
            .filter(|(_, one)| read.contains(&one.conclusion.rule))
            .collect();
        left_out
    }

    /// Returns what the groups have missed, in order of time.
    fn inputs(&self) -> Vec<(Time, Input<'a>)> {
        let mut inputs = Vec::new();
        for (name, position) in &self.positions {
            let missed = self.series[*name].iter().filter(|one| one.time > *position);
            inputs.extend(missed.map(|one| (one.time, Input::Reading(one))));
        }
        inputs.extend(
            self.events
                .iter()
                .map(|(time, one)| (*time, Input::Event(one))),
        );
        inputs.sort_by_key(|(time, _)| *time);
        inputs
    }

    /// Returns an engine with the groups, in the state in which they were released.
    fn rebuild(&self, transit: &mut Transit, present: &Present<'_>, start: Time) -> Engine {
        let mut engine = Engine::new(present.node.clone());
        engine.use_workers(ROWS_MAX);
        let computed = self
            .groups
            .iter()
            .flat_map(computed_sensors)
            .map(|(name, _)| name);
        for name in self
            .positions
            .keys()
            .map(|name| Arc::clone(name))
            .chain(computed)
        {
            engine.keep_history(&name, present.engine.kept_history(&name));
        }
        for (name, position) in &self.positions {
            let seen = self.series[*name]
                .iter()
                .filter(|one| one.time <= *position);
            seen.for_each(|one| engine.push_reading(one, start));
        }
        for assignment in self.groups.iter() {
            // A rule that cannot be assigned fails again, and is dealt with, in the node's engine.
            drop(engine.assign(assignment.clone(), present.context, start));
        }
        let is_assigned = |one: &Conclusion| {
            engine
                .assignment(&one.rule)
                .is_some_and(|it| it.covers(one))
        };
        for conclusion in transit.take(is_assigned) {
            engine.take_over(conclusion.with_timer(|since| since.min(start)), start);
        }
        let others = present.visible.iter().copied().chain(transit.raised());
        let mut facts = BTreeMap::from_iter(others.map(|one| (one.key, one)));
        for (_, event) in self.events.iter().rev() {
            match event.kind {
                EventKind::Raised => facts.remove(&event.conclusion.key),
                EventKind::Cleared => facts.insert(event.conclusion.key, &event.conclusion),
                EventKind::Unknown | EventKind::Known => None,
            };
        }
        engine.show_only(facts.into_values(), present.hidden.iter().copied());
        engine
    }

    /// Returns false if the work was too much, so that it has stopped early.
    fn run(
        &self,
        inputs: &[(Time, Input<'_>)],
        transit: &mut Transit,
        present: &Present<'_>,
        events: &mut Vec<Event>,
    ) -> bool {
        let mut time = self.released_at.min(present.now);
        let mut engine = self.rebuild(transit, present, time);
        let mut event_count = events.len();
        engine.step(time, events);
        // The last node may have raised something in the instant in which it let the groups go.
        time = time + TICK;
        for instant in inputs.chunk_by(|a, b| a.0 == b.0) {
            if engine.is_behind() {
                break;
            }
            // An event's id includes its time, so a step after an event needs another time.
            let has_events = std::mem::replace(&mut event_count, events.len()) < events.len();
            time = (time + TICK * u32::from(has_events)).max(instant[0].0.min(present.now));
            engine.catch_up(time, events);
            for (_, input) in instant {
                match input {
                    Input::Reading(reading) => engine.push_reading(reading, time),
                    Input::Event(event) => engine.take_event(event, true),
                }
            }
            engine.step(time, events);
        }
        let is_whole = !engine.is_behind();
        for assignment in self.groups.iter() {
            let (rule, groups) = (assignment.rule.clone(), Vec::new());
            let released = engine.shrink(Assignment { rule, groups });
            released.into_iter().for_each(|one| transit.insert(one));
        }
        is_whole
    }
}
