//! Changes a node's discovered sensors, gives it their readings, and records what is refused.

use std::collections::{HashSet, VecDeque};
use std::sync::Arc;

use leafward_engine::{RawValue, Reading, Sensor, Time};
use leafward_protocol::{DISCOVERED_MAX_SENSORS, DiscoveryError, Node, ReadingError};
use serde_json::Value as Json;

use crate::catalog::Found;
use crate::convention::Update;
use crate::{Delivery, Listing, Message, Problem, Publication, Weight};

/// Beyond this many subjects, the one whose problem is oldest is dropped.
const PROBLEMS_MAX: usize = 100;

/// What a message has done.
#[derive(Debug, Default)]
pub struct Outcome {
    /// The readings that the node has queued.
    pub readings: Vec<Reading>,
    /// The sensors that the node has gained, or that have changed.
    pub sensors: Vec<(Arc<Sensor>, Option<Listing>)>,
    /// Whether the node has had any input, and so needs a step.
    pub has_changed_node: bool,
    /// Whether the message was of use to discovery, even if it gave no reading.
    pub is_used: bool,
    pub refused_count: u64,
    pub may_have_changed_problems: bool,
    pub may_have_changed_filters: bool,
    pub publications: Vec<Publication>,
}

#[derive(Default)]
pub(crate) struct Intake {
    /// The sensors that have had a reading. The node does not show one that it still holds back.
    heard: HashSet<Arc<str>>,
    problems: VecDeque<Problem>,
    /// Set from when the node is full until it next takes a new sensor.
    flood: Option<Problem>,
}

impl Intake {
    /// Makes sure that the node has the sensor as it is now. Returns whether it does.
    pub fn add(
        &mut self,
        found: &Found,
        node: &mut Node,
        now: Time,
        outcome: &mut Outcome,
    ) -> bool {
        node.sensor(&found.sensor.name) == Some(&found.sensor)
            || self.put(found, node, now, outcome)
    }

    /// As `add`, but also renews the sensor's `forgetAfter`, which the node does not show.
    pub fn put(
        &mut self,
        found: &Found,
        node: &mut Node,
        now: Time,
        outcome: &mut Outcome,
    ) -> bool {
        let sensor = &found.sensor;
        let earlier_type = node.sensor(&sensor.name).map(|earlier| earlier.value_type);
        match node.handle_discovered(sensor.clone(), found.forget_after, now) {
            Ok(()) => {
                if earlier_type != Some(sensor.value_type) {
                    self.heard.remove(&sensor.name);
                }
                outcome.may_have_changed_problems |=
                    self.flood.take_if(|_| earlier_type.is_none()).is_some();
                outcome.has_changed_node = true;
                outcome
                    .sensors
                    .push((sensor.clone(), found.listing.clone()));
                return true;
            }
            Err(DiscoveryError::Listed) => {}
            Err(error @ DiscoveryError::Full) => {
                outcome.may_have_changed_problems |= self.flood.is_none();
                let cause = format!("{error}, so it takes neither this one nor later ones");
                self.flood
                    .get_or_insert_with(|| Problem::new(&sensor.name, cause, Weight::Ongoing));
            }
            Err(error) => self.refuse(&sensor.name, &error.to_string(), outcome),
        }
        false
    }

    pub fn forget(&mut self, name: &str, node: &mut Node, now: Time, outcome: &mut Outcome) {
        node.handle_forgotten(name, now);
        self.heard.remove(name);
        outcome.has_changed_node = true;
    }

    pub fn update(
        &mut self,
        found: &Found,
        update: &Update,
        message: &Message,
        (node, now): (&mut Node, Time),
        outcome: &mut Outcome,
    ) {
        let (sensor, name) = (&found.sensor, &found.sensor.name);
        let (value, time) = match update {
            Update::Value(value, time) => (value, time.unwrap_or(message.time)),
            Update::Unreadable(_) if message.delivery == Delivery::Repeated => return,
            Update::Unreadable(cause) => return self.refuse(name, cause, outcome),
            Update::End => {
                // A listed sensor of the same name ends by its own settings.
                if node.sensor(name) == Some(sensor) {
                    outcome.has_changed_node |= node.handle_reading_ended(name, now);
                }
                return;
            }
        };
        if message.delivery == Delivery::Repeated {
            let is_forgotten = found.forget_after.is_some() && node.sensor(name).is_none();
            if is_forgotten || self.heard.contains(name) || node.latest_reading(name).is_some() {
                return;
            }
        }
        let raw = match value {
            Json::Null => return,
            Json::Bool(value) => RawValue::Boolean(*value),
            Json::String(text) => RawValue::Text(text),
            Json::Number(number) => match number.as_i64() {
                Some(integer) => RawValue::Integer(integer),
                None => number.as_f64().map_or(RawValue::Null, RawValue::Number),
            },
            Json::Array(_) | Json::Object(_) => {
                return self.refuse(name, "the value is an object or an array", outcome);
            }
        };
        if !self.add(found, node, now, outcome) {
            return;
        }
        match node.check_reading(name, raw, Some(time), now) {
            Ok(None) => {}
            Ok(Some(reading)) => {
                node.handle_checked_reading(reading.clone());
                outcome.readings.push(reading);
                outcome.has_changed_node = true;
                self.heard.insert(name.clone());
                if self.heard.len() > 2 * DISCOVERED_MAX_SENSORS {
                    self.heard.retain(|name| node.sensor(name).is_some());
                }
            }
            // A cause is reported up the tree, so it must not quote a confined value.
            Err(ReadingError::BadValue { .. }) if sensor.confined_to.is_some() => {
                self.refuse(name, "the value is not of the sensor's type", outcome);
            }
            Err(ReadingError::BadValue { cause, .. }) => {
                self.refuse(name, &cause.to_string(), outcome)
            }
            Err(error) => self.refuse(name, &error.to_string(), outcome),
        }
    }

    /// Counts a message that gave no reading because of an error.
    pub fn refuse(&mut self, subject: &str, cause: &str, outcome: &mut Outcome) {
        let mut problem = Problem::new(subject, cause, Weight::Refused(1));
        if let Some(Weight::Refused(count)) = self.resolve(subject, outcome) {
            problem.weight = Weight::Refused(count + 1);
        }
        outcome.refused_count += 1;
        self.report(problem, outcome);
    }

    pub fn report(&mut self, problem: Problem, outcome: &mut Outcome) {
        self.resolve(&problem.subject, outcome);
        if self.problems.len() == PROBLEMS_MAX {
            self.problems.pop_front();
        }
        self.problems.push_back(problem);
        outcome.may_have_changed_problems = true;
    }

    /// Removes the subject's problem, and returns its weight.
    pub fn resolve(&mut self, subject: &str, outcome: &mut Outcome) -> Option<Weight> {
        let subject = Problem::new(subject, "", Weight::Remark).subject;
        let index = self
            .problems
            .iter()
            .position(|one| one.subject == subject)?;
        outcome.may_have_changed_problems = true;
        self.problems.remove(index).map(|problem| problem.weight)
    }

    pub fn clear_problems(&mut self) {
        (self.problems, self.flood) = Default::default();
    }

    pub fn problems(&self) -> impl Iterator<Item = Problem> {
        self.flood.iter().chain(&self.problems).cloned()
    }
}
