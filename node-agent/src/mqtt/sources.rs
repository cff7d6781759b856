//! The sensors that are read from the broker: what a message does to them, and how they fare.

use std::collections::{BTreeMap, HashMap, VecDeque};
use std::sync::Arc;

use leafward_endpoint::{MqttSensor, MqttSource};
use leafward_engine::{Sensor, Time};
use leafward_protocol::{FUTURE_TOLERANCE, Node, NodeConfig, ReadingError, Subject, Trouble};
use rustc_hash::FxHashMap;
use tokio::sync::watch;
use xxhash_rust::xxh3::xxh3_64;

use super::payload::{Layout, Sample};
use crate::telemetry::TakenReadings;

/// A broker marks a retained message only when it repeats it, so any recent payload may come again.
const REMEMBERED_PAYLOADS_MAX: usize = 64;
const NO_ZONE: &str =
    "its time has no zone and is read as UTC; leave mqtt.time out, or set the device to UTC";

#[derive(Default)]
pub struct Sources {
    sources: Vec<Source>,
    exact: FxHashMap<String, Layout>,
    with_wildcards: BTreeMap<String, Layout>,
    /// The broker has neither answered all subscriptions nor failed yet.
    pub is_connecting: bool,
    /// Only while the broker is out of reach.
    pub broker_trouble: Option<Trouble>,
    /// `None` if no sensor is read from a broker, and once the agent stops.
    broker: watch::Sender<Option<Arc<MqttSource>>>,
}

struct Source {
    spec: MqttSensor,
    sensor: Arc<Sensor>,
    /// Digests of the latest payloads, the newest last.
    seen: VecDeque<u64>,
    last_retained: Option<u64>,
    /// The message in hand is one that it has had before.
    is_repeat: bool,
    /// The message in hand is its first since the start.
    is_first: bool,
    refused_count: u64,
    last_cause: Option<String>,
    is_denied: bool,
}

pub struct Message<'a> {
    pub topic: &'a str,
    /// The error is why there is none.
    pub payload: Result<&'a [u8], &'a str>,
    pub is_retained: bool,
}

#[derive(Default)]
pub struct Effect {
    pub taken: TakenReadings,
    pub has_trouble: bool,
    pub refused_count: u64,
}

impl Sources {
    pub fn watch_broker(&self) -> watch::Receiver<Option<Arc<MqttSource>>> {
        self.broker.subscribe()
    }

    pub fn set_broker(&mut self, broker: Option<&MqttSource>) {
        if self.broker.borrow().as_deref() != broker {
            self.is_connecting = broker.is_some();
            self.broker.send_replace(broker.cloned().map(Arc::new));
        }
    }

    /// A sensor that is read as before keeps its counts, and its memory of retained messages.
    pub fn configure(&mut self, config: &NodeConfig) {
        let earlier = self
            .sources
            .drain(..)
            .map(|source| (source.sensor.name.clone(), source));
        let mut earlier: HashMap<_, _> = earlier.collect();
        let sensors: HashMap<_, _> = config
            .sensors
            .iter()
            .map(|sensor| (&sensor.name, sensor))
            .collect();
        self.exact.clear();
        self.with_wildcards.clear();
        for spec in config
            .sources
            .iter()
            .filter_map(leafward_endpoint::Source::as_mqtt)
            .flat_map(|broker| &broker.sensors)
        {
            let Some(&sensor) = sensors.get(&spec.sensor) else {
                continue;
            };
            let layout = if spec.topic.contains(['+', '#']) {
                self.with_wildcards.entry(spec.topic.clone()).or_default()
            } else {
                self.exact.entry(spec.topic.clone()).or_default()
            };
            layout.add(
                self.sources.len(),
                spec,
                sensor,
                config.recorded_as.get(&*spec.sensor),
            );
            let sensor = sensor.clone();
            self.sources.push(match earlier.remove(&spec.sensor) {
                Some(old) if old.spec == *spec && old.sensor.value_type == sensor.value_type => {
                    Source { sensor, ..old }
                }
                _ => Source {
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

    /// Hands the node the message's readings. The caller then steps it.
    pub fn take(&mut self, message: &Message<'_>, node: &mut Node, now: Time) -> Effect {
        let mut effect = Effect::default();
        let sources = &mut self.sources;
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
                .sources()
                .for_each(|index| sources[index].remember(digest, message.is_retained));
            let mut take = |index: usize, outcome: super::payload::Outcome<'_>| {
                let source = &mut sources[index];
                match outcome {
                    _ if source.is_repeat => {}
                    Ok(sample) => source.offer(sample, message.is_retained, node, now, &mut effect),
                    Err(cause) => source.refuse(cause.to_owned(), &mut effect),
                }
            };
            match message.payload {
                Ok(payload) => layout.read(payload, now, take),
                Err(cause) => layout.sources().for_each(|index| take(index, Err(cause))),
            }
        }
        effect
    }

    pub fn note_subscription(&mut self, topic: &str, is_denied: bool) {
        let layout = self.exact.get(topic).or(self.with_wildcards.get(topic));
        for index in layout.into_iter().flat_map(Layout::sources) {
            self.sources[index].is_denied = is_denied;
        }
    }

    pub fn troubles(&self) -> impl Iterator<Item = Trouble> {
        let of_sensors = self.sources.iter().filter_map(|source| {
            Some(Trouble {
                last_cause: if source.is_denied {
                    format!("the broker refuses a subscription to {}", source.spec.topic)
                } else {
                    source.last_cause.clone()?
                },
                subject: Subject::Sensor {
                    name: source.sensor.name.clone(),
                },
                is_ongoing: source.is_denied,
                count: source.refused_count,
                waiting_count: 0,
            })
        });
        self.broker_trouble.clone().into_iter().chain(of_sensors)
    }
}

impl Source {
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
            // Causes go up the tree, where a confined value must not.
            Err(ReadingError::BadValue { .. }) if self.sensor.confined_to.is_some() => {
                "the value is not of the sensor's type".to_owned()
            }
            Err(ReadingError::BadValue { cause, .. }) => cause.to_string(),
            // With no time in it, the cause stays the same from one message to the next.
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

    /// The payloads that were seen are not on disk, but the reading that came of the last one is.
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

/// rumqttc's own panics on a topic that starts with a letter outside ASCII.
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
