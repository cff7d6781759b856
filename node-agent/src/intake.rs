//! Takes a request's readings, all or none, whatever format they came in.

use std::collections::{BTreeMap, HashMap};
use std::fmt;
use std::sync::Arc;
use std::time::Duration;

use leafward_engine::{RawValue, Time};
use leafward_protocol::{Node, Ticket};
use leafward_recording::RecordedSensor;
use smallvec::SmallVec;

use crate::driver::NodeDriver;
use crate::telemetry::{Origin, Taken, Trigger};

/// Longer than keepalive needs to find a dead link, which ends the congestion that it caused.
const CONGESTION_WAIT_MAX: Duration = Duration::from_secs(25);
/// A request's steps are made without a pause, so their results must fit the queues.
const STEPS_MAX: usize = 4096;
const REFUSALS_SHOWN_MAX: usize = 20;
const NAME_SHOWN_MAX_CHARS: usize = 253;

#[derive(Clone, Copy, Debug, PartialEq)]
pub struct Item<'a> {
    pub sensor: &'a str,
    pub value: RawValue<'a>,
    pub time: Option<Time>,
}

#[derive(Debug, Default, serde::Serialize)]
pub struct Receipt {
    pub taken: u32,
    /// Those that meant "no reading".
    pub empty: u32,
    #[serde(skip)]
    pub unsaved: Unsaved,
}

/// The stations, by index, whose events must reach the disk before a receipt is sent.
pub type Unsaved = SmallVec<[(usize, Ticket); 1]>;

#[derive(Debug, serde::Serialize)]
pub struct Refusal {
    /// In the request, from 0.
    pub index: usize,
    #[serde(skip_serializing_if = "Option::is_none")]
    pub sensor: Option<String>,
    pub cause: String,
}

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
            write!(f, " (and {} more at fault)", self.count - 1)?;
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

/// Where readings go: to one station, or to those of a whole tree.
pub struct Intake {
    /// The root first. It also gets, and refuses, the sensors that no station has.
    pub stations: Vec<Arc<NodeDriver>>,
    /// Empty if there is only one station.
    pub by_sensor: HashMap<Arc<str>, usize>,
}

impl Intake {
    pub fn of(driver: Arc<NodeDriver>) -> Self {
        Intake {
            stations: vec![driver],
            by_sensor: HashMap::new(),
        }
    }

    /// Those of all the stations, for the formats that have their own ways to name one.
    pub fn sensors(&self) -> Result<Vec<RecordedSensor>, IntakeError> {
        let mut sensors = Vec::new();
        for driver in &self.stations {
            let state = driver.lock();
            let node = state.node.as_ref();
            let config = node
                .ok_or_else(|| unavailable(driver, "is not configured yet"))?
                .config();
            sensors.extend(config.sensors.iter().map(|sensor| RecordedSensor {
                sensor: sensor.clone(),
                recorded_as: config.recorded_as.get(&*sensor.name).cloned(),
            }));
        }
        Ok(sensors)
    }

    /// Makes a step for each time, in order, on each station concerned, and waits until the events
    /// are on disk. Gives up if a station stays congested.
    pub async fn take(&self, items: &[Item<'_>], origin: Origin) -> Result<Receipt, IntakeError> {
        let shares = self.share_out(items);
        for (driver, _) in &shares {
            tokio::time::timeout(CONGESTION_WAIT_MAX, room_in(driver))
                .await
                .map_err(|_| {
                    unavailable(
                        driver,
                        "gets readings faster than it can pass their results on",
                    )
                })?;
        }
        let receipt = self.take_shares(&shares, items, origin)?;
        self.saved(&receipt.unsaved).await;
        Ok(receipt)
    }

    pub async fn saved(&self, unsaved: &Unsaved) {
        for &(index, ticket) in unsaved {
            self.stations[index].saved(Some(ticket)).await;
        }
    }

    /// For a stream, whose flow control makes the sender wait instead. It does not wait for the disk.
    pub async fn take_patiently(
        &self,
        items: &[Item<'_>],
        origin: Origin,
    ) -> Result<Receipt, IntakeError> {
        let shares = self.share_out(items);
        for (driver, _) in &shares {
            room_in(driver).await;
        }
        self.take_shares(&shares, items, origin)
    }

    fn index_of(&self, item: &Item<'_>) -> usize {
        self.by_sensor.get(item.sensor).copied().unwrap_or(0)
    }

    /// In order of name, so that all requests take the stations' locks in the same order.
    fn share_out(&self, items: &[Item<'_>]) -> Vec<(&NodeDriver, Vec<usize>)> {
        if let ([driver], [_, ..]) = (&*self.stations, items) {
            return vec![(driver, (0..items.len()).collect())];
        }
        let mut shares = BTreeMap::new();
        for (index, item) in items.iter().enumerate() {
            let driver = &*self.stations[self.index_of(item)];
            shares
                .entry(&*driver.name)
                .or_insert((driver, Vec::new()))
                .1
                .push(index);
        }
        shares.into_values().collect()
    }

    fn take_shares(
        &self,
        shares: &[(&NodeDriver, Vec<usize>)],
        items: &[Item<'_>],
        origin: Origin,
    ) -> Result<Receipt, IntakeError> {
        let mut held = Vec::with_capacity(shares.len());
        let (mut readings, mut faults) = (vec![None; items.len()], Vec::new());
        for (driver, indexes) in shares {
            let mut state = driver.lock();
            if state.is_stopping {
                return Err(unavailable(driver, "is stopping"));
            }
            let now = state.now();
            let node = state
                .node
                .as_ref()
                .ok_or_else(|| unavailable(driver, "is not configured yet"))?;
            let earlier_fault_count = faults.len();
            for &index in indexes {
                let Item {
                    sensor,
                    value,
                    time,
                } = items[index];
                match node.check_reading(sensor, value, time, now) {
                    Ok(reading) => readings[index] = reading,
                    Err(error) => faults.push((index, error)),
                }
            }
            state.refused_reading_count += (faults.len() - earlier_fault_count) as u64;
            held.push((state, now));
        }
        if !faults.is_empty() {
            drop(held);
            faults.sort_by_key(|(index, _)| *index);
            let mut refusals = Refusals::default();
            for (index, error) in faults {
                let sensor = items[index].sensor;
                refusals.add(index, Some(sensor), || {
                    self.explain_unknown(sensor)
                        .unwrap_or_else(|| error.to_string())
                });
            }
            return Err(IntakeError::Refused(refusals));
        }
        // A reading with no time has that of its arrival, which is one for the whole request.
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
            held[0].0.refused_reading_count += 1;
            return Err(IntakeError::Refused(refusals));
        }
        let mut receipt = Receipt::default();
        for step in order.chunk_by(|a, b| (a.0, a.1) == (b.0, b.1)) {
            let share = step[0].1;
            let state = &mut *held[share].0;
            let driver = shares[share].0;
            let (moment, mut taken) = (driver.begin_step_of_burst(state), Taken::default());
            let Some(node) = &mut state.node else {
                continue;
            };
            for &(_, _, index) in step {
                match readings[index].take() {
                    Some(mut reading) => {
                        reading.time = items[index].time.unwrap_or(moment.now);
                        if state.telemetry.tracer.is_on() {
                            taken.add(&reading.sensor)
                        } else {
                            taken.count += 1
                        }
                        node.handle_checked_reading(reading);
                    }
                    None => receipt.empty += 1,
                }
            }
            receipt.taken += taken.count;
            driver.step_node(state, moment, Trigger::Readings(origin, &taken));
        }
        for ((state, _), (driver, indexes)) in held.iter_mut().zip(shares) {
            driver.follow_node(state);
            let ticket = state.unsaved();
            receipt
                .unsaved
                .extend(ticket.map(|ticket| (self.index_of(&items[indexes[0]]), ticket)));
        }
        Ok(receipt)
    }

    /// `None` if some station has the sensor.
    fn explain_unknown(&self, sensor: &str) -> Option<String> {
        let mut names = Vec::new();
        for driver in &self.stations {
            let state = driver.lock();
            let sensors = state
                .node
                .iter()
                .map(Node::config)
                .flat_map(|config| &config.sensors);
            names.extend(sensors.map(|sensor| sensor.name.clone()));
        }
        if names.iter().any(|name| &**name == sensor) {
            return None;
        }
        let sensor = shortened(sensor);
        let advice = nearest(&sensor, &names)
            .map(|name| format!(" (did you mean {name:?}?)"))
            .unwrap_or_default();
        Some(match &*self.stations {
            [driver] => format!("node {} has no sensor {sensor:?}{advice}", driver.name),
            _ => format!("no node has a sensor {sensor:?}{advice}"),
        })
    }
}

async fn room_in(driver: &NodeDriver) {
    driver
        .wait_for(|state| (state.is_stopping || !state.is_congested()).then_some(()))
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
