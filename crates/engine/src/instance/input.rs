//! Turns one sensor's readings into changes of the triples that one rule reads.
//!
//! A rule sees a sensor in two ways: as one triple with the current reading, and as SOSA
//! observations. Without a window, only the current reading has an observation.

use std::sync::Arc;
use std::time::Duration;

use smallvec::SmallVec;

use super::presence::Presence;
use super::runner::Runner;
use super::view::View;
use crate::computed::reason_of_gap;
use crate::plan::{Pattern, Threshold};
use crate::rule::matching::{matches_current_reading, matches_observation, may_match_observation};
use crate::series::{Insertion, Series};
use crate::time::earliest;
use crate::vocabulary::ObservationObject;
use crate::{Context, Reason, Sensor, Time, Value};

/// With many sensors, cache misses dominate the cost of a reading. The sensor's feature, property
/// and maximum age are therefore copied here. The terms share their allocations with the rule's
/// tables and patterns, so that they compare equal by address.
pub(super) struct SensorInput {
    pub sensor: Arc<Sensor>,
    view: View,
    /// Whether the input's time stands still at its newest reading, so that nothing goes missing.
    is_last_known: bool,
    /// The readings were withdrawn, and none has come since. A last-known input keeps them meanwhile.
    is_withdrawn: bool,
    /// The newest reading is a gap, which says that an input of the computed sensor is unreachable.
    is_cut_off: bool,
    feature: Value,
    property: Value,
    max_age: Option<Duration>,
    /// The patterns that the current reading can match.
    pub current_patterns: SmallVec<[usize; 2]>,
    /// The time of the newest reading, which may have expired.
    latest: Option<Time>,
    /// The value of the newest reading, unless it has expired.
    current: Option<Value>,
    /// The filter on the current reading, if the rule uses the reading in no other way.
    pub threshold: Option<Threshold>,
    /// The value that the evaluator holds. This is the current reading or, with a threshold, the
    /// first of the consecutive readings that have passed it.
    offered: Option<Value>,
    /// The threshold was neither true nor false for the current reading.
    has_failed_test: bool,
    /// `None` if no pattern of the rule can match this sensor's observations.
    observations: Option<Box<Observations>>,
    /// The time of this input's live entry in the instance's timer queue.
    pub timer: Option<Time>,
}

/// The predicate and object of one of an observation's triples.
type Statement = (&'static Value, ObservationObject);

struct Observations {
    /// The patterns that an observation can match. Each comes with the statements that match the
    /// pattern and its companions, in that order.
    patterns: Vec<(usize, Vec<Statement>)>,
    /// The window's length and the readings in it, if the rule has a window.
    window: Option<(Duration, Series)>,
}

impl Observations {
    fn new(sensor: &Sensor, patterns: &[Pattern], window: Option<Duration>) -> Option<Self> {
        let (mut matched, mut view) = (Vec::new(), None);
        for (index, pattern) in patterns.iter().enumerate() {
            if !may_match_observation(&pattern.constants) {
                continue;
            }
            let view = view.get_or_insert_with(|| sensor.observation_view());
            let matching_statements = |pattern: &Pattern| -> Vec<Statement> {
                let is_match = |(predicate, object): &&Statement| {
                    matches_observation(&pattern.constants, predicate, object)
                };
                view.iter().filter(is_match).cloned().collect()
            };
            for first in matching_statements(pattern) {
                // A companion has a constant predicate, so at most one statement matches it.
                let others = pattern
                    .companions
                    .iter()
                    .map(|other| matching_statements(other).pop());
                let all: Option<Vec<_>> = [Some(first)].into_iter().chain(others).collect();
                matched.extend(all.map(|statements| (index, statements)));
            }
        }
        (!matched.is_empty()).then(|| Observations {
            patterns: matched,
            window: window.map(|length| (length, Series::default())),
        })
    }
}

impl SensorInput {
    pub fn new(
        sensor: Arc<Sensor>,
        view: View,
        is_last_known: bool,
        patterns: &[Pattern],
        window: Option<Duration>,
        context: &Context,
    ) -> Self {
        let mut predicates = patterns.iter().flat_map(|pattern| &pattern.constants[1]);
        let property = predicates.find(|predicate| **predicate == sensor.property);
        let feature = context.graph.own_copy(&sensor.feature);
        SensorInput {
            feature: feature.unwrap_or(&sensor.feature).clone(),
            property: property.unwrap_or(&sensor.property).clone(),
            view,
            is_last_known,
            is_withdrawn: false,
            is_cut_off: false,
            max_age: sensor.max_age.filter(|_| !is_last_known),
            current_patterns: (0..patterns.len())
                .filter(|&index| matches_current_reading(&patterns[index].constants, &sensor))
                .collect(),
            latest: None,
            current: None,
            threshold: None,
            offered: None,
            has_failed_test: false,
            observations: Observations::new(&sensor, patterns, window).map(Box::new),
            timer: None,
            sensor,
        }
    }

    /// Whether some pattern of the view can match the sensor's readings.
    pub fn is_read(&self) -> bool {
        !self.current_patterns.is_empty() || self.observations.is_some()
    }

    /// Only an input of the body's view has a presence.
    pub fn presence(&self) -> Option<Presence> {
        let has_left_window = || self.window().is_some_and(|(_, series)| series.len() == 0);
        Some(match self.latest {
            _ if self.view != View::Body => return None,
            None if self.is_withdrawn => Presence::Withdrawn,
            None => Presence::Absent,
            Some(_) if self.is_cut_off => Presence::Withdrawn,
            Some(_) if self.current.is_none() || has_left_window() => Presence::Expired,
            Some(_) => Presence::Present,
        })
    }

    fn window(&self) -> Option<&(Duration, Series)> {
        self.observations.as_ref()?.window.as_ref()
    }

    pub fn window_length(&self) -> usize {
        self.window().map_or(0, |(_, series)| series.len())
    }

    pub fn window_bytes(&self) -> usize {
        self.window().map_or(0, |(_, series)| series.memory_bytes())
    }

    fn window_mut(&mut self) -> Option<&mut (Duration, Series)> {
        self.observations.as_mut()?.window.as_mut()
    }

    /// Applies a reading. Returns false only if it is certain that nothing has changed for the
    /// rule.
    pub fn push(&mut self, time: Time, value: &Value, now: Time, runner: &mut Runner) -> bool {
        if let Some(reason) = reason_of_gap(value) {
            if !self.is_last_known && self.latest.is_none_or(|latest| latest <= time) {
                (self.is_withdrawn, self.is_cut_off) = (false, reason == Reason::Unreachable);
                self.replace_current(Some(time), None, runner);
            }
            return true;
        }
        let had_passed = self.offered.is_some();
        if std::mem::take(&mut self.is_withdrawn) {
            self.clear(runner);
        }
        let now = match self.latest {
            _ if !self.is_last_known => now,
            latest => latest.map_or(time, |latest| latest.max(time)),
        };
        if let Some((length, series)) = self.window_mut()
            && time + *length > now
        {
            match series.insert(time, value) {
                Insertion::Repeated => {}
                Insertion::Added => self.offer_observation(time, value, 1, runner),
                Insertion::Replaced(old) => {
                    self.offer_observation(time, &old, -1, runner);
                    self.offer_observation(time, value, 1, runner);
                }
            }
            self.slide_window(now, runner);
        }
        if self.latest.is_none_or(|latest| latest <= time) {
            self.is_cut_off = false;
            let is_fresh = self.max_age.is_none_or(|max_age| time + max_age > now);
            self.replace_current(Some(time), is_fresh.then(|| value.clone()), runner);
        }
        (self.threshold.is_none() && !self.current_patterns.is_empty())
            || self.observations.is_some()
            || self.offered.is_some() != had_passed
            || self.has_failed_test
    }

    pub fn expire(&mut self, now: Time, runner: &mut Runner) {
        self.slide_window(now, runner);
        if self.current_expiry().is_some_and(|expiry| expiry <= now) {
            self.replace_current(self.latest, None, runner);
        }
    }

    pub fn withdraw(&mut self, runner: &mut Runner) {
        self.is_withdrawn |= self.latest.is_some();
        if !self.is_last_known {
            self.clear(runner);
        }
    }

    fn clear(&mut self, runner: &mut Runner) {
        self.slide_window(Time::MAX, runner);
        self.replace_current(None, None, runner);
    }

    /// Drops the window of a rule that has stopped.
    pub fn forget(&mut self) {
        self.observations = None;
    }

    pub fn next_expiry(&self) -> Option<Time> {
        let oldest_leaves = self
            .window()
            .filter(|_| !self.is_last_known)
            .and_then(|(length, series)| Some(series.oldest_time()? + *length));
        earliest(self.current_expiry(), oldest_leaves)
    }

    fn current_expiry(&self) -> Option<Time> {
        self.current.as_ref()?;
        Some(self.latest? + self.max_age?)
    }

    fn slide_window(&mut self, now: Time, runner: &mut Runner) {
        while let Some((time, value)) = self
            .window_mut()
            .and_then(|(length, series)| series.pop_outside(*length, now))
        {
            self.offer_observation(time, &value, -1, runner);
        }
    }

    /// Inserts the new value before it retracts the old one, so that an EXISTS does not flip and
    /// flip back.
    fn replace_current(&mut self, time: Option<Time>, value: Option<Value>, runner: &mut Runner) {
        let old_time = std::mem::replace(&mut self.latest, time);
        let old_value = std::mem::replace(&mut self.current, value);
        self.offer_current(runner);
        if self.observations.is_none()
            || self.window().is_some()
            || (self.latest == old_time && self.current == old_value)
        {
            return;
        }
        for (time, value, weight) in [(time, &self.current, 1), (old_time, &old_value, -1)] {
            if let (Some(time), Some(value)) = (time, value) {
                self.offer_observation(time, value, weight, runner);
            }
        }
    }

    fn offer_current(&mut self, runner: &mut Runner) {
        self.has_failed_test = false;
        let wanted = match (&self.current, &self.threshold) {
            (Some(value), Some(threshold)) => match threshold.passes(value) {
                Some(true) if self.offered.is_some() => return,
                Some(true) => &self.current,
                Some(false) => &None,
                None => {
                    // The dataflow's own filter counts the error, and lets nothing through.
                    self.offer_value(value, 1, runner);
                    self.offer_value(value, -1, runner);
                    self.has_failed_test = true;
                    &None
                }
            },
            (current, _) => current,
        };
        if *wanted == self.offered {
            return;
        }
        let old = std::mem::replace(&mut self.offered, wanted.clone());
        for (value, weight) in [(&self.offered, 1), (&old, -1)] {
            if let Some(value) = value {
                self.offer_value(value, weight, runner);
            }
        }
    }

    fn offer_value(&self, value: &Value, weight: i64, runner: &mut Runner) {
        for pattern in &self.current_patterns {
            let triple = [&self.feature, &self.property, value];
            runner.offer((self.view, *pattern), &[triple], weight);
        }
    }

    fn offer_observation(&self, time: Time, result: &Value, weight: i64, runner: &mut Runner) {
        let Some(observations) = &self.observations else {
            return;
        };
        let observation = self.sensor.observation_iri(time);
        for (pattern, statements) in &observations.patterns {
            let objects = statements.iter().map(|(_, object)| object.of(time, result));
            let objects: SmallVec<[Value; 4]> = objects.collect();
            let triples: SmallVec<[_; 4]> = statements
                .iter()
                .zip(&objects)
                .map(|((predicate, _), object)| [&observation, *predicate, object])
                .collect();
            runner.offer((self.view, *pattern), &triples, weight);
        }
    }
}
