//! Routes each message to the sensors on its topic, and keeps each sensor's state and last error.

use std::collections::{BTreeMap, HashMap, VecDeque};
use std::sync::Arc;

use leafward_endpoint::MqttSensor;
use leafward_engine::{Sensor, Time};
use leafward_protocol::{FUTURE_TOLERANCE, Node, NodeConfig, ReadingError, Subject, Trouble};
use rustc_hash::FxHashMap;
use xxhash_rust::xxh3::xxh3_64;

use super::payload::{Outcome, PayloadLayout, Sample};
use crate::telemetry::TakenReadings;

/// A broker sets the retain flag only when it replays a message to a new subscription, so any recent
/// payload may be the one that is replayed.
const REMEMBERED_PAYLOADS_MAX: usize = 64;
const NO_ZONE: &str =
    "its time has no zone and is read as UTC; leave mqtt.time out, or set the device to UTC";

#[derive(Default)]
pub struct SensorTable {
    states: Vec<SensorState>,
    /// The layouts by topic filter. They refer to sensors by index.
    exact: FxHashMap<String, PayloadLayout>,
    with_wildcards: BTreeMap<String, PayloadLayout>,
}

struct SensorState {
    spec: MqttSensor,
    sensor: Arc<Sensor>,
    /// Digests of the latest payloads, the newest last.
    seen: VecDeque<u64>,
    last_retained: Option<u64>,
    /// Whether the current message is a retained one that the sensor has already received.
    is_repeat: bool,
    /// Whether the current message is the sensor's first since the agent started.
    is_first: bool,
    refused_count: u64,
    last_cause: Option<String>,
    /// Whether the broker has refused the subscription.
    is_denied: bool,
}

pub struct Message<'a> {
    pub topic: &'a str,
    /// The payload, or why it was not read.
    pub payload: Result<&'a [u8], &'a str>,
    pub is_retained: bool,
}

/// The readings and the errors that one message produced.
#[derive(Default)]
pub struct Effect {
    pub taken: TakenReadings,
    pub has_trouble: bool,
    pub refused_count: u64,
}

impl SensorTable {
    /// A sensor whose settings are unchanged keeps its counts and its payload digests.
    pub fn configure(&mut self, specs: &[MqttSensor], config: &NodeConfig) {
        let earlier = self
            .states
            .drain(..)
            .map(|state| (state.sensor.name.clone(), state));
        let mut earlier: HashMap<_, _> = earlier.collect();
        let sensors: HashMap<_, _> = config
            .sensors
            .iter()
            .map(|sensor| (&sensor.name, sensor))
            .collect();
        self.exact.clear();
        self.with_wildcards.clear();
        for spec in specs {
            let Some(&sensor) = sensors.get(&spec.sensor) else {
                continue;
            };
            let layout = if spec.topic.contains(['+', '#']) {
                self.with_wildcards.entry(spec.topic.clone()).or_default()
            } else {
                self.exact.entry(spec.topic.clone()).or_default()
            };
            layout.add(
                self.states.len(),
                spec,
                sensor,
                config.recorded_as.get(&*spec.sensor),
            );
            let sensor = sensor.clone();
            self.states.push(match earlier.remove(&spec.sensor) {
                Some(old) if old.spec == *spec && old.sensor.value_type == sensor.value_type => {
                    SensorState { sensor, ..old }
                }
                _ => SensorState {
                    spec: spec.clone(),
                    sensor,
                    seen: VecDeque::new(),
                    last_retained: None,
                    is_repeat: false,
                    is_first: false,
                    refused_count: 0,
                    last_cause: None,
                    is_denied: false,
                },
            });
        }
    }

    /// Hands the node the message's readings. The caller then steps the node.
    pub fn take(&mut self, message: &Message<'_>, node: &mut Node, now: Time) -> Effect {
        let mut effect = Effect::default();
        let states = &mut self.states;
        let matching = self
            .with_wildcards
            .iter()
            .filter(|(filter, _)| matches(filter, message.topic));
        let digest = xxh3_64(message.payload.unwrap_or_default());
        for layout in self
            .exact
            .get(message.topic)
            .into_iter()
            .chain(matching.map(|(_, layout)| layout))
        {
            layout
                .sensor_indices()
                .for_each(|index| states[index].remember(digest, message.is_retained));
            let mut take = |index: usize, outcome: Outcome<'_>| {
                let state = &mut states[index];
                match outcome {
                    _ if state.is_repeat => {}
                    Ok(sample) => state.offer(sample, message.is_retained, node, now, &mut effect),
                    Err(cause) => state.refuse(cause.to_owned(), &mut effect),
                }
            };
            match message.payload {
                Ok(payload) => layout.read(payload, now, take),
                Err(cause) => layout
                    .sensor_indices()
                    .for_each(|index| take(index, Err(cause))),
            }
        }
        effect
    }

    pub fn record_subscription(&mut self, topic: &str, is_denied: bool) {
        let layout = self.exact.get(topic).or(self.with_wildcards.get(topic));
        for index in layout.into_iter().flat_map(PayloadLayout::sensor_indices) {
            self.states[index].is_denied = is_denied;
        }
    }

    pub fn troubles(&self) -> impl Iterator<Item = Trouble> {
        self.states.iter().filter_map(|state| {
            Some(Trouble {
                last_cause: if state.is_denied {
                    format!("the broker refuses a subscription to {}", state.spec.topic)
                } else {
                    state.last_cause.clone()?
                },
                subject: Subject::Sensor {
                    name: state.sensor.name.clone(),
                },
                is_ongoing: state.is_denied,
                count: state.refused_count,
                waiting_count: 0,
            })
        })
    }
}

impl SensorState {
    fn remember(&mut self, digest: u64, is_retained: bool) {
        self.is_first = self.seen.is_empty();
        self.is_repeat = is_retained
            && (self.last_retained.replace(digest) == Some(digest) || self.seen.contains(&digest));
        if self.seen.back() != Some(&digest) {
            if self.seen.len() == REMEMBERED_PAYLOADS_MAX {
                self.seen.pop_front();
            }
            self.seen.push_back(digest);
        }
    }

    fn offer(
        &mut self,
        sample: Sample<'_>,
        is_retained: bool,
        node: &mut Node,
        now: Time,
        effect: &mut Effect,
    ) {
        if is_retained && sample.time.is_none() && self.was_saved(sample, node) {
            return;
        }
        let cause = match node.handle_reading(&self.sensor.name, sample.value, sample.time, now) {
            Ok(is_reading) => {
                if is_reading {
                    effect.taken.add(&self.sensor.name);
                }
                let expiry = sample
                    .time
                    .zip(self.sensor.max_age)
                    .map(|(time, age)| time + age);
                if sample.lacks_zone && !is_retained && expiry.is_some_and(|expiry| expiry <= now) {
                    self.last_cause = Some(format!(
                        "a reading was past its maxAge on arrival: {NO_ZONE}"
                    ));
                    effect.has_trouble = true;
                }
                return;
            }
            // A cause is reported up the tree, so it must not quote a confined value.
            Err(ReadingError::BadValue { .. }) if self.sensor.confined_to.is_some() => {
                "the value is not of the sensor's type".to_owned()
            }
            Err(ReadingError::BadValue { cause, .. }) => cause.to_string(),
            // The cause quotes no time, so that it stays the same from one message to the next.
            Err(ReadingError::InTheFuture { .. }) => {
                let cause = format!(
                    "the reading is dated over {} s in the future",
                    FUTURE_TOLERANCE.as_secs()
                );
                if sample.lacks_zone {
                    format!("{cause}: {NO_ZONE}")
                } else {
                    cause
                }
            }
            Err(other) => other.to_string(),
        };
        self.refuse(cause, effect);
    }

    /// Detects a repeat after a restart. The payload digests are not saved, but the last reading is.
    fn was_saved(&self, sample: Sample<'_>, node: &Node) -> bool {
        let saved = node.latest_reading(&self.sensor.name);
        let is_same = |value| self.sensor.convert(sample.value).ok().flatten() == Some(value);
        self.is_first && saved.is_some_and(|saved| is_same(saved.value))
    }

    fn refuse(&mut self, cause: String, effect: &mut Effect) {
        self.refused_count += 1;
        self.last_cause = Some(cause);
        effect.refused_count += 1;
        effect.has_trouble = true;
    }
}

/// Matches a topic against a filter. rumqttc's function for this panics on a topic that starts with
/// a character outside ASCII.
fn matches(filter: &str, topic: &str) -> bool {
    if topic.starts_with('$') && filter.starts_with(['+', '#']) {
        return false;
    }
    let mut levels = topic.split('/');
    for wanted in filter.split('/') {
        match (wanted, levels.next()) {
            ("#", _) => return true,
            (_, Some(level)) if wanted == "+" || wanted == level => {}
            _ => return false,
        }
    }
    levels.next().is_none()
}

#[cfg(test)]
mod tests {
    use super::*;

    #[track_caller]
    fn check(filter: &str, topics: &[&str], expected: &[&str]) {
        let found: Vec<_> = topics
            .iter()
            .copied()
            .filter(|topic| matches(filter, topic))
            .collect();
        assert_eq!(found, expected);
    }

    #[test]
    fn wildcards_match_whole_levels() {
        check(
            "+/t",
            &["église/t", "a/b/t", "a/t/u", "t", "$SYS/t"],
            &["église/t"],
        );
        check("a/#", &["a", "a/b/c", "ab"], &["a", "a/b/c"]);
    }
}
