//! Hands a request's readings to their nodes, all or none, whatever format they came in.

use std::collections::{BTreeMap, HashMap};
use std::fmt;
use std::sync::Arc;
use std::time::Duration;

use leafward_engine::{RawValue, Reading, Time};
use leafward_protocol::{Node, ReadingError, Ticket};
use leafward_recording::RecordedSensor;
use smallvec::SmallVec;
use tokio::time::timeout;

use crate::driver::{NodeDriver, State};
use crate::telemetry::{Origin, TakenReadings, Trigger};

/// How long a request waits for a disk that has too many events to write.
const DISK_WAIT_MAX: Duration = Duration::from_secs(25);
/// The steps of one request run without a pause, so their results must fit into the queues.
pub const STEPS_MAX: usize = 4096;
const REFUSALS_SHOWN_MAX: usize = 20;
const NAME_SHOWN_MAX_CHARS: usize = 253;

/// A reading as it was sent, before it is checked.
#[derive(Clone, Copy, Debug, PartialEq)]
pub struct Item<'a> {
    pub sensor: &'a str,
    pub value: RawValue<'a>,
    pub time: Option<Time>,
    /// Whether the sensor's map and scaling have been applied to the value.
    pub is_converted: bool,
}

impl Item<'_> {
    /// Returns `None` for a value that means "no reading".
    pub fn check(&self, node: &Node, now: Time) -> Result<Option<Reading>, ReadingError> {
        let check = if self.is_converted {
            Node::check_converted_reading
        } else {
            Node::check_reading
        };
        check(node, self.sensor, self.value, self.time, now)
    }
}

/// The answer to a request that was accepted.
#[derive(Debug, Default, serde::Serialize)]
pub struct Receipt {
    pub taken: u32,
    /// How many readings had a value that means "no reading".
    pub empty: u32,
    #[serde(skip)]
    pub unsaved: Unsaved,
}

/// The nodes whose events must reach the disk before a receipt is sent, by their index in
/// [`Intake::drivers`].
pub type Unsaved = SmallVec<[(usize, Ticket); 1]>;

/// Why one reading was refused.
#[derive(Debug, serde::Serialize)]
pub struct Refusal {
    /// The reading's position in the request, from 0.
    pub index: usize,
    #[serde(skip_serializing_if = "Option::is_none")]
    pub sensor: Option<String>,
    pub cause: String,
}

/// The first few refusals of a request, and how many there are in all.
#[derive(Debug, Default)]
pub struct Refusals {
    pub shown: Vec<Refusal>,
    pub count: usize,
}

impl Refusals {
    pub fn add(&mut self, index: usize, sensor: Option<&str>, cause: impl FnOnce() -> String) {
        self.count += 1;
        if self.shown.len() < REFUSALS_SHOWN_MAX {
            self.shown.push(Refusal {
                index,
                sensor: sensor.map(shortened),
                cause: cause(),
            });
        }
    }
}

impl fmt::Display for Refusals {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        let Some(first) = self.shown.first() else {
            return Ok(());
        };
        write!(f, "the reading at index {}: {}", first.index, first.cause)?;
        if self.count > 1 {
            write!(f, " (and {} more with errors)", self.count - 1)?;
        }
        Ok(())
    }
}

#[derive(Debug, thiserror::Error)]
pub enum IntakeError {
    #[error("{0}; nothing in this request was taken")]
    Refused(Refusals),
    #[error("node {node} {cause}; nothing in this request was taken, so send it again")]
    Unavailable { node: Arc<str>, cause: &'static str },
}

fn unavailable(driver: &NodeDriver, cause: &'static str) -> IntakeError {
    IntakeError::Unavailable {
        node: driver.name.clone(),
        cause,
    }
}

fn unconfigured(driver: &NodeDriver) -> IntakeError {
    unavailable(driver, "is not configured yet")
}

/// Routes readings to one node, or to the nodes of a whole tree.
///
/// It checks all readings of a request while it holds the locks of all nodes concerned, and steps
/// those nodes only if every reading is valid.
pub struct Intake {
    /// The root is first. It also gets, and refuses, the readings of sensors that no node has.
    pub drivers: Vec<Arc<NodeDriver>>,
    /// The index of each sensor's driver. Empty if there is only one driver.
    pub by_sensor: HashMap<Arc<str>, usize>,
    /// Whether a reading of an unknown sensor is only counted as refused, and the request is taken.
    pub skips_unknown_sensors: bool,
}

impl Intake {
    pub fn of(driver: Arc<NodeDriver>) -> Self {
        Intake {
            drivers: vec![driver],
            by_sensor: HashMap::new(),
            skips_unknown_sensors: false,
        }
    }

    /// Returns the sensors of all nodes, for formats that name a sensor in their own way.
    pub fn sensors(&self) -> Result<Vec<RecordedSensor>, IntakeError> {
        let mut sensors = Vec::new();
        for driver in &self.drivers {
            let state = driver.lock();
            let config = state.node().ok_or_else(|| unconfigured(driver))?.config();
            sensors.extend(config.sensors.iter().map(|sensor| RecordedSensor {
                sensor: sensor.clone(),
                recorded_as: config.recorded_as.get(&*sensor.name).cloned(),
            }));
        }
        Ok(sensors)
    }

    /// Makes one step for each distinct time, in order, on each node concerned, and waits until the
    /// events are on disk. It never waits for a link, and fails if a disk stays behind.
    pub async fn take(&self, items: &[Item<'_>], origin: Origin) -> Result<Receipt, IntakeError> {
        let shares = self.share_out(items);
        for (driver, _) in &shares {
            let cause = "makes events faster than its disk can save them";
            let waited = timeout(DISK_WAIT_MAX, wait_while(driver, State::awaits_disk)).await;
            waited.map_err(|_| unavailable(driver, cause))?;
        }
        let receipt = self.take_shares(&shares, items, origin)?;
        self.saved(&receipt.unsaved).await;
        Ok(receipt)
    }

    pub async fn saved(&self, unsaved: &Unsaved) {
        for &(index, ticket) in unsaved {
            self.drivers[index].saved(Some(ticket)).await;
        }
    }

    /// Like [`take`](Self::take), but waits out any congestion on the way to the root, so that a
    /// recording loses nothing. The caller must wait for the disk, with [`saved`](Self::saved).
    pub async fn take_from_stream(
        &self,
        items: &[Item<'_>],
        origin: Origin,
    ) -> Result<Receipt, IntakeError> {
        let shares = self.share_out(items);
        for (driver, _) in &shares {
            wait_while(driver, State::holds_back_streams).await;
        }
        self.take_shares(&shares, items, origin)
    }

    fn index_of(&self, item: &Item<'_>) -> usize {
        self.by_sensor.get(item.sensor).copied().unwrap_or(0)
    }

    /// Groups the items' indexes by node. The nodes are sorted by name, so that all requests take
    /// the locks in the same order.
    fn share_out(&self, items: &[Item<'_>]) -> Vec<(&NodeDriver, Vec<usize>)> {
        if let ([driver], [_, ..]) = (&*self.drivers, items) {
            return vec![(driver, (0..items.len()).collect())];
        }
        let mut shares = BTreeMap::new();
        for (index, item) in items.iter().enumerate() {
            let driver = &*self.drivers[self.index_of(item)];
            let (_, indexes) = shares.entry(&*driver.name).or_insert((driver, Vec::new()));
            indexes.push(index);
        }
        shares.into_values().collect()
    }

    fn take_shares(
        &self,
        shares: &[(&NodeDriver, Vec<usize>)],
        items: &[Item<'_>],
        origin: Origin,
    ) -> Result<Receipt, IntakeError> {
        let mut held = SmallVec::<[_; 1]>::with_capacity(shares.len());
        let (mut readings, mut errors) = (vec![None; items.len()], Vec::new());
        for (driver, indexes) in shares {
            let mut state = driver.lock();
            if state.is_stopping() {
                return Err(unavailable(driver, "is stopping"));
            }
            let now = state.now();
            let node = state.node().ok_or_else(|| unconfigured(driver))?;
            let (mut refused_count, mut refused) = (0, Vec::new());
            for &index in indexes {
                let item = items[index];
                match item.check(node, now) {
                    Ok(reading) => readings[index] = reading,
                    Err(error) => {
                        refused_count += 1;
                        refused.extend(
                            node.sensor(item.sensor)
                                .map(|own| (own.clone(), error.clone())),
                        );
                        if !self.skips_unknown_sensors || node.sensor(item.sensor).is_some() {
                            errors.push((index, error));
                        }
                    }
                }
            }
            state.telemetry.metrics.refused_reading_count += refused_count;
            for (sensor, error) in refused {
                state.refusals.add(&sensor, &error);
            }
            held.push((state, now));
        }
        if !errors.is_empty() {
            drop(held);
            errors.sort_by_key(|(index, _)| *index);
            let mut refusals = Refusals::default();
            for (index, error) in errors {
                let sensor = items[index].sensor;
                refusals.add(index, Some(sensor), || {
                    self.explain_unknown(sensor)
                        .unwrap_or_else(|| error.to_string())
                });
            }
            return Err(IntakeError::Refused(refusals));
        }
        // Readings without a time share one time of arrival, and so they share a step.
        let arrival = held.iter().map(|(_, now)| *now).max().unwrap_or_default();
        let mut order: Vec<_> = shares
            .iter()
            .enumerate()
            .flat_map(|(share, (_, indexes))| indexes.iter().map(move |&index| (share, index)))
            .map(|(share, index)| (items[index].time.unwrap_or(arrival), share, index))
            .collect();
        order.sort_unstable();
        if let Some([(_, _, index), ..]) = order.chunk_by(|a, b| a.0 == b.0).nth(STEPS_MAX) {
            let mut refusals = Refusals::default();
            refusals.add(*index, Some(items[*index].sensor), || {
                format!("a request may hold {STEPS_MAX} different times, so split it")
            });
            held[0].0.telemetry.metrics.refused_reading_count += 1;
            return Err(IntakeError::Refused(refusals));
        }
        let mut receipt = Receipt::default();
        let mut updates: SmallVec<[_; 1]> =
            held.iter_mut().map(|(state, _)| state.update()).collect();
        for step in order.chunk_by(|a, b| (a.0, a.1) == (b.0, b.1)) {
            let update = &mut updates[step[0].1];
            let (start, mut taken) = (update.begin_burst_step(), TakenReadings::default());
            let is_traced = update.telemetry.tracer.is_on();
            let Some(node) = update.node_mut() else {
                continue;
            };
            for &(_, _, index) in step {
                let Some(mut reading) = readings[index].take() else {
                    receipt.empty += 1;
                    continue;
                };
                reading.time = items[index].time.unwrap_or(start.now);
                if is_traced {
                    taken.add(&reading.sensor)
                } else {
                    taken.count += 1
                }
                node.handle_checked_reading(reading);
            }
            receipt.taken += taken.count;
            update.step(start, Trigger::Readings(origin, &taken));
        }
        for (update, (_, indexes)) in updates.iter().zip(shares) {
            if let Some(ticket) = update.unsaved() {
                receipt
                    .unsaved
                    .push((self.index_of(&items[indexes[0]]), ticket));
            }
        }
        Ok(receipt)
    }

    /// Explains that a sensor is unknown, and suggests a similar name. Returns `None` if some node
    /// has the sensor.
    fn explain_unknown(&self, sensor: &str) -> Option<String> {
        let mut names = Vec::new();
        for driver in &self.drivers {
            if let Some(config) = driver.lock().node().map(Node::config) {
                names.extend(config.sensors.iter().map(|sensor| sensor.name.clone()));
            }
        }
        if names.iter().any(|name| &**name == sensor) {
            return None;
        }
        let sensor = shortened(sensor);
        let advice = nearest(&sensor, &names)
            .map(|name| format!(" (did you mean {name:?}?)"))
            .unwrap_or_default();
        Some(match &*self.drivers {
            [driver] => format!("node {} has no sensor {sensor:?}{advice}", driver.name),
            _ => format!("no node has a sensor {sensor:?}{advice}"),
        })
    }
}

async fn wait_while(driver: &NodeDriver, must_wait: fn(&State) -> bool) {
    driver
        .wait_for(|state| (state.is_stopping() || !must_wait(state)).then_some(()))
        .await;
}

fn shortened(name: &str) -> String {
    name.chars().take(NAME_SHOWN_MAX_CHARS).collect()
}

fn nearest<'a>(sensor: &str, names: &'a [Arc<str>]) -> Option<&'a str> {
    let sensor = sensor.to_lowercase();
    let distance_max = sensor.len().div_ceil(3);
    names
        .iter()
        .filter(|name| name.len().abs_diff(sensor.len()) <= distance_max)
        .map(|name| (strsim::osa_distance(&sensor, &name.to_lowercase()), &**name))
        .min()
        .and_then(|(distance, name)| (distance <= distance_max).then_some(name))
}
