//! What an engine has to remember through a restart, and how it follows a jump of the clock.

use std::sync::Arc;
use std::time::Duration;

use super::{Engine, SensorState};
use crate::run::Run;
use crate::{Assignment, Conclusion, ConclusionKey, Context, Time, Value};

/// A conclusion that began to wait out its `for` or was raised; with `None`, one that ceased.
pub struct ConclusionChange {
    pub key: ConclusionKey,
    pub conclusion: Option<Arc<Conclusion>>,
}

/// The newest part of one sensor's kept readings.
#[derive(Clone, Debug, PartialEq)]
pub struct SeriesDelta {
    pub sensor: Arc<str>,
    /// How far back readings are kept.
    pub history: Duration,
    /// What earlier stretches hold from before this is no longer kept.
    pub kept_from: Time,
    pub readings: Vec<(Time, Value)>,
}

/// The changes that have yet to be taken.
#[derive(Default)]
pub(super) struct Notes {
    pub turns: Vec<ConclusionChange>,
    pub sensors: Vec<Arc<str>>,
}

#[derive(Clone, Copy, Default, PartialEq, Eq)]
pub(super) enum Unsaved {
    #[default]
    Nothing,
    From(Time),
    /// What was saved before is void.
    All,
}

impl SensorState {
    pub(super) fn note(&mut self, name: &Arc<str>, more: Unsaved, notes: &mut Option<Notes>) {
        let Some(notes) = notes else { return };
        self.unsaved = match (self.unsaved, more) {
            (Unsaved::Nothing, more) => {
                notes.sensors.push(name.clone());
                more
            }
            (Unsaved::From(a), Unsaved::From(b)) => Unsaved::From(a.min(b)),
            _ => Unsaved::All,
        };
    }

    fn stretch(&self, sensor: Arc<str>, part: Unsaved) -> SeriesDelta {
        let (from, kept_from) = match part {
            Unsaved::From(time) => (time, self.series.oldest_time()),
            _ => (Time::MIN, None),
        };
        SeriesDelta {
            sensor,
            history: self.history,
            kept_from: kept_from.unwrap_or(Time::MAX),
            readings: self.series.starting_at(from).cloned().collect(),
        }
    }
}

impl Engine {
    /// Starts afresh, or stops, noting which readings and conclusions change.
    pub fn note_changes(&mut self, is_on: bool) {
        self.notes = is_on.then(Notes::default);
        for state in self.sensors.values_mut() {
            state.unsaved = Unsaved::Nothing;
        }
    }

    /// Of the steps since the last call, in order. What `adopt` and `shrink` do is not among them.
    pub fn take_conclusion_changes(&mut self) -> impl Iterator<Item = ConclusionChange> {
        self.notes
            .iter_mut()
            .flat_map(|notes| notes.turns.drain(..))
    }

    pub fn has_unsaved_readings(&self) -> bool {
        self.notes
            .as_ref()
            .is_some_and(|notes| !notes.sensors.is_empty())
    }

    pub fn take_unsaved_readings(&mut self) -> Vec<SeriesDelta> {
        let names = self
            .notes
            .iter_mut()
            .flat_map(|notes| notes.sensors.drain(..));
        let take = |name: Arc<str>| match self.sensors.get_mut(&name) {
            Some(state) => match std::mem::take(&mut state.unsaved) {
                Unsaved::Nothing => None,
                part => Some(state.stretch(name, part)),
            },
            None => Some(SensorState::default().stretch(name, Unsaved::All)),
        };
        names.filter_map(take).collect()
    }

    /// In order of name.
    pub fn all_readings(&self) -> Vec<SeriesDelta> {
        let mut stretches: Vec<_> = self
            .sensors
            .iter()
            .map(|(name, state)| state.stretch(name.clone(), Unsaved::All))
            .collect();
        stretches.sort_by(|a, b| a.sensor.cmp(&b.sensor));
        stretches
    }

    /// The sensors that are kept, and their readings, counted together.
    pub fn kept_size(&self) -> usize {
        let sizes = self.sensors.values().map(|state| 1 + state.series.len());
        sizes.sum()
    }

    /// Oldest stretch first, and before any rule is assigned.
    pub fn restore_readings(&mut self, stretch: &SeriesDelta) {
        let state = self.sensors.entry(stretch.sensor.clone()).or_default();
        state.history = stretch.history;
        state.series.forget_before(stretch.kept_from);
        for (time, value) in &stretch.readings {
            state.series.insert(*time, value);
        }
    }

    /// The raised ones, and those that wait out their `for`.
    pub fn conclusions(&self) -> impl Iterator<Item = Arc<Conclusion>> {
        self.runs()
            .flat_map(|run| run.raised().cloned().chain(run.waiting()))
    }

    /// The one that the rules were last assigned with.
    pub fn context(&self) -> Option<&Arc<Context>> {
        self.runs().next().map(|run| &run.context)
    }

    /// The clock has jumped. Each `for` keeps the time that it has left, and the readings of
    /// `own_sensors` keep their age. Gives the sensors whose readings now have other times.
    pub fn follow_clock<'a>(
        &mut self,
        from: Time,
        to: Time,
        own_sensors: impl Iterator<Item = &'a Arc<str>>,
    ) -> Vec<Arc<str>> {
        let mut shifted = Vec::new();
        for name in own_sensors {
            // A reading that was ahead of the clock was dated by a better one.
            let is_dated_here = |latest: Time| latest <= from || to < from;
            if let Some(state) = self.sensors.get_mut(name)
                && state.series.latest_time().is_some_and(is_dated_here)
            {
                state.series.shift(from, to);
                state.note(name, Unsaved::All, &mut self.notes);
                shifted.push(name.clone());
            }
        }
        self.timers.clear();
        let restart = |run: &Run| (run.assignment().clone(), run.context.clone());
        for (assignment, context) in self.runs().map(restart).collect::<Vec<_>>() {
            let conclusions = self.shrink(Assignment {
                rule: assignment.rule.clone(),
                groups: Vec::new(),
            });
            // The text was parsed before.
            let _ = self.assign(assignment, &context, to);
            for conclusion in conclusions {
                self.adopt(Conclusion::after_jump(conclusion, from, to));
            }
        }
        shifted
    }
}
