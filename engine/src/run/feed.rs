//! One sensor's readings as one rule sees them: the current one, and the observations.

use std::sync::Arc;
use std::time::Duration;

use smallvec::SmallVec;

use super::evaluator::Evaluator;
use super::series::{Insertion, Series};
use crate::rule::shape::{fits_current_reading, fits_observation};
use crate::time::earliest;
use crate::vocabulary::ObservationObject;
use crate::{Sensor, Shape, Time, Value};

pub(super) struct Feed {
    pub sensor: Arc<Sensor>,
    /// The patterns that the current reading can match.
    pub current_patterns: SmallVec<[usize; 2]>,
    /// The patterns that a triple of an observation can match, with that triple's second half.
    observation_patterns: Vec<(usize, &'static Value, ObservationObject)>,
    /// The time of the newest reading, which may have expired.
    latest: Option<Time>,
    current: Option<Value>,
    /// The observations, if the rule has a window and looks at them.
    window: Option<(Duration, Series)>,
    /// When the run's timer for this feed is set to go off.
    pub timer: Option<Time>,
}

impl Feed {
    pub fn new(sensor: Arc<Sensor>, shapes: &[Shape], window: Option<Duration>) -> Self {
        let current_patterns = (0..shapes.len())
            .filter(|&index| fits_current_reading(&shapes[index], &sensor))
            .collect();
        let mut observation_patterns = Vec::new();
        for (predicate, object) in sensor.observation_view() {
            let fitting = (0..shapes.len())
                .filter(|&index| fits_observation(&shapes[index], predicate, &object));
            observation_patterns.extend(fitting.map(|index| (index, predicate, object.clone())));
        }
        let window = window
            .filter(|_| !observation_patterns.is_empty())
            .map(|length| (length, Series::default()));
        Feed {
            sensor,
            current_patterns,
            observation_patterns,
            latest: None,
            current: None,
            window,
            timer: None,
        }
    }

    pub fn push(&mut self, time: Time, value: &Value, now: Time, evaluator: &mut Evaluator) {
        if let Some((length, series)) = &mut self.window
            && time + *length > now
        {
            match series.insert(time, value) {
                Insertion::Repeated => {}
                Insertion::Added => self.offer_observation(time, value, 1, evaluator),
                Insertion::Replaced(old) => {
                    self.offer_observation(time, &old, -1, evaluator);
                    self.offer_observation(time, value, 1, evaluator);
                }
            }
            self.slide_window(now, evaluator);
        }
        if self.latest.is_none_or(|latest| latest <= time) {
            let is_fresh = self
                .sensor
                .max_age
                .is_none_or(|max_age| time + max_age > now);
            self.replace_current(Some(time), is_fresh.then(|| value.clone()), evaluator);
        }
    }

    pub fn expire(&mut self, now: Time, evaluator: &mut Evaluator) {
        self.slide_window(now, evaluator);
        if self.current_expiry().is_some_and(|expiry| expiry <= now) {
            self.replace_current(self.latest, None, evaluator);
        }
    }

    pub fn withdraw(&mut self, evaluator: &mut Evaluator) {
        self.slide_window(Time::MAX, evaluator);
        self.replace_current(None, None, evaluator);
    }

    pub fn next_expiry(&self) -> Option<Time> {
        let oldest_leaves = self
            .window
            .as_ref()
            .and_then(|(length, series)| Some(series.oldest_time()? + *length));
        earliest(self.current_expiry(), oldest_leaves)
    }

    fn current_expiry(&self) -> Option<Time> {
        self.current.as_ref()?;
        Some(self.latest? + self.sensor.max_age?)
    }

    fn slide_window(&mut self, now: Time, evaluator: &mut Evaluator) {
        while let Some((time, value)) = self
            .window
            .as_mut()
            .and_then(|(length, series)| series.pop_outside(*length, now))
        {
            self.offer_observation(time, &value, -1, evaluator);
        }
    }

    /// The new goes in before the old goes out, so that an EXISTS does not flip and flip back.
    fn replace_current(
        &mut self,
        time: Option<Time>,
        value: Option<Value>,
        evaluator: &mut Evaluator,
    ) {
        let old_time = std::mem::replace(&mut self.latest, time);
        let old_value = std::mem::replace(&mut self.current, value);
        for (time, value, weight) in [(time, &self.current, 1), (old_time, &old_value, -1)] {
            let (Some(time), Some(value)) = (time, value) else {
                continue;
            };
            if self.current != old_value {
                for pattern in &self.current_patterns {
                    evaluator.offer(
                        *pattern,
                        [&self.sensor.feature, &self.sensor.property, value],
                        weight,
                    );
                }
            }
            if self.window.is_none() && (self.latest != old_time || self.current != old_value) {
                self.offer_observation(time, value, weight, evaluator);
            }
        }
    }

    fn offer_observation(
        &self,
        time: Time,
        result: &Value,
        weight: i64,
        evaluator: &mut Evaluator,
    ) {
        if self.observation_patterns.is_empty() {
            return;
        }
        let observation = self.sensor.observation_iri(time);
        for (pattern, predicate, object) in &self.observation_patterns {
            evaluator.offer(
                *pattern,
                [&observation, predicate, &object.of(time, result)],
                weight,
            );
        }
    }
}
