//! Routes each message to the sensors on its topic.

use std::collections::{BTreeMap, HashMap};
use std::sync::Arc;

use leafward_endpoint::MqttSensor;
use leafward_engine::{Reading, Time};
use leafward_protocol::{Node, NodeConfig, Trouble};
use rustc_hash::FxHashMap;

use super::cause::Cause;
use super::filter::{is_exact, is_shared, matches};
use super::payload::{Miss, Outcome, PayloadLayout};
use super::retained::Novelty;
use super::sensor::SensorState;
use super::subscriptions::Audience;
use crate::mqtt::Message;
use crate::telemetry::TakenReadings;

#[derive(Default)]
pub struct SensorTable {
    states: Vec<SensorState>,
    /// The layouts by topic filter. They refer to sensors by index.
    exact: FxHashMap<String, PayloadLayout>,
    inexact: BTreeMap<String, PayloadLayout>,
    /// What the present message gave each sensor, where `None` is a reading. It is kept for its
    /// capacity.
    results: Vec<(usize, Option<Miss>)>,
}

/// The node's time, and the time on a clock that never jumps.
#[derive(Clone, Copy)]
pub struct Clocks {
    pub node: Time,
    pub steady: Time,
}

/// The readings and the errors that one message produced.
#[derive(Default)]
pub struct Effect {
    pub taken: TakenReadings,
    /// The readings from arrays, which the node has not been given yet.
    pub series: Vec<Reading>,
    /// Why the message gave no sensor a current reading.
    pub cause: Option<Cause>,
    pub has_changed_troubles: bool,
    pub refused_count: u64,
}

impl SensorTable {
    pub fn configure(&mut self, specs: &[MqttSensor], config: &NodeConfig) {
        let earlier = self
            .states
            .drain(..)
            .map(|state| (state.name().clone(), state));
        let mut earlier: HashMap<_, _> = earlier.collect();
        let sensors: HashMap<_, _> = config
            .sensors
            .iter()
            .map(|sensor| (&sensor.name, sensor))
            .collect();
        self.exact.clear();
        self.inexact.clear();
        for spec in specs {
            let Some(&sensor) = sensors.get(&spec.sensor) else {
                continue;
            };
            let layout = if is_exact(&spec.topic) {
                self.exact.entry(spec.topic.clone()).or_default()
            } else {
                self.inexact.entry(spec.topic.clone()).or_default()
            };
            let recorded_as = config.recorded_as.get(&*spec.sensor);
            layout.add(self.states.len(), spec, sensor, recorded_as);
            let earlier = earlier.remove(&spec.sensor);
            self.states
                .push(SensorState::new(spec, sensor.clone(), earlier));
        }
    }

    /// Hands the node the message's readings. The caller then steps the node.
    pub fn take(
        &mut self,
        message: &Message,
        (audience, novelty): (Audience<'_>, Novelty),
        node: &mut Node,
        now: Clocks,
    ) -> Effect {
        let exact = self.exact.get(&message.topic);
        let exact = exact.filter(|_| !matches!(audience, Audience::Shared(_)));
        let inexact = self.inexact.iter().filter(|(filter, _)| match audience {
            Audience::Shared(shared) => *filter == shared,
            Audience::Unshared if is_shared(filter) => false,
            _ => matches(filter, &message.topic),
        });
        let mut effect = Effect::default();
        let mut take = |index: usize, outcome: Outcome<'_>| {
            let state = &self.states[index];
            let (is_queued, miss) = match outcome {
                _ if !state.wants(novelty, node) => (false, Some(Miss::new(Cause::Retained, ""))),
                Ok(sample) => state.offer(sample, novelty, node, now.node, &mut effect.series),
                Err(miss) => (false, Some(miss)),
            };
            if is_queued {
                effect.taken.add(state.name());
            }
            self.results.push((index, miss));
        };
        for layout in exact.into_iter().chain(inexact.map(|(_, layout)| layout)) {
            match &message.payload {
                Some(payload) => layout.read(payload, now.node, &mut take),
                None => {
                    let miss = Miss::new(Cause::TooLarge, "the message is over the limit of 1 MiB");
                    layout.miss_all(&miss, &mut take);
                }
            }
        }
        let payload = message.payload.as_deref().unwrap_or_default();
        self.record_results(payload, node, now.steady, &mut effect);
        if novelty == Novelty::Outdated {
            effect.cause = effect.cause.and(Some(Cause::Retained));
        }
        effect
    }

    fn record_results(&mut self, payload: &[u8], node: &Node, now: Time, effect: &mut Effect) {
        let has_reading =
            |results: &[(usize, Option<Miss>)]| results.iter().any(|(_, miss)| miss.is_none());
        let is_used = has_reading(&self.results);
        if !is_used {
            let misses = self.results.iter().flat_map(|(_, miss)| miss);
            effect.cause = misses
                .map(|miss| miss.cause)
                .max()
                .or(Some(Cause::NoSensor));
        }
        // A SenML pack may have several records for one sensor.
        for results in self.results.chunk_by(|a, b| a.0 == b.0) {
            let state = &mut self.states[results[0].0];
            let misses = || results.iter().flat_map(|(_, miss)| miss);
            for miss in misses().filter(|miss| miss.is_reported) {
                state.record_error(miss);
                effect.refused_count += u64::from(miss.cause.is_refusal());
                effect.has_changed_troubles = true;
            }
            if has_reading(results) {
                effect.has_changed_troubles |= state.record_reading();
            } else if let Some(miss) = misses().rfind(|miss| miss.cause != Cause::Retained) {
                state.record_miss(miss.clone(), payload, is_used, now);
                effect.has_changed_troubles |= state.review(node, now);
            }
        }
        self.results.clear();
    }

    /// Finds the sensors that have been without a reading for too long. Returns whether any is new.
    pub fn review(&mut self, node: &Node, now: Time) -> bool {
        let states = self.states.iter_mut();
        states.fold(false, |has_changed, state| {
            state.review(node, now) | has_changed
        })
    }

    /// Takes the filters that the broker refuses. Returns whether any sensor's trouble has changed.
    pub fn set_denials(&mut self, denials: &HashMap<&str, u8>) -> bool {
        self.states.iter_mut().fold(false, |has_changed, state| {
            state.set_denial(denials.get(state.filter()).copied()) | has_changed
        })
    }

    pub fn lacking_counts(&self) -> HashMap<Arc<str>, u64> {
        let lacking = self.states.iter().filter(|state| state.lacking_count() > 0);
        lacking
            .map(|state| (state.name().clone(), state.lacking_count()))
            .collect()
    }

    pub fn failing_count(&self) -> usize {
        self.states
            .iter()
            .filter(|state| state.is_failing())
            .count()
    }

    pub fn troubles(&self) -> impl Iterator<Item = Trouble> {
        self.states.iter().filter_map(SensorState::trouble)
    }
}
