//! The Modbus source, which polls devices over TCP.
//!
//! `plan` groups a device's sensors into requests, `task` sends them, and `value` decodes the
//! answers. Each address has a task and a connection of its own, so one device delays no other.

mod plan;
mod task;
mod value;

use std::collections::BTreeMap;
use std::sync::Arc;

use leafward_endpoint::ModbusSource;
use leafward_engine::Time;
use leafward_protocol::{Node, ReadingError, Subject, Trouble};
use tokio::sync::watch;

use crate::telemetry::TakenReadings;
use value::Decoded;

pub use task::run;

#[derive(Default)]
pub struct ModbusState {
    /// The devices that should be polled.
    devices: watch::Sender<Vec<Arc<ModbusSource>>>,
    /// The health of each unit that has been polled, by its URL.
    units: BTreeMap<String, Health>,
    /// The health of each sensor that has had a value that it cannot take.
    sensors: BTreeMap<Arc<str>, Health>,
}

#[derive(Default)]
struct Health {
    is_failing: bool,
    failure_count: u64,
    last_cause: String,
}

impl Health {
    /// Records the outcome of a poll, and logs a change. Returns whether the trouble has changed.
    fn record(&mut self, subject: impl FnOnce() -> Subject, failure: Option<String>) -> bool {
        let was_failing = std::mem::replace(&mut self.is_failing, failure.is_some());
        match failure {
            Some(cause) => {
                if !was_failing {
                    tracing::warn!("{}: {cause}", subject());
                }
                self.failure_count += 1;
                self.last_cause = cause;
            }
            None if was_failing => tracing::info!("{} has readings again", subject()),
            None => {}
        }
        was_failing || self.is_failing
    }

    fn trouble(&self, subject: Subject) -> Option<Trouble> {
        (self.failure_count > 0).then(|| Trouble {
            subject,
            is_ongoing: self.is_failing,
            count: self.failure_count,
            waiting_count: 0,
            last_cause: self.last_cause.clone(),
        })
    }
}

/// The figures of one unit.
pub struct ModbusMetrics<'a> {
    pub url: &'a str,
    pub is_failing: bool,
    pub failure_count: u64,
}

/// What the values of one poll have caused.
#[derive(Default)]
struct Effect {
    taken: TakenReadings,
    refused_count: u64,
    has_changed_troubles: bool,
}

impl ModbusState {
    /// A device whose settings are unchanged keeps its connection and its health.
    pub fn configure<'a>(&mut self, wanted: impl Iterator<Item = &'a ModbusSource>) {
        let earlier = self.devices.borrow().clone();
        let keep_or_new = |device: &ModbusSource| {
            let kept = earlier.iter().find(|old| ***old == *device);
            kept.cloned().unwrap_or_else(|| Arc::new(device.clone()))
        };
        self.devices.send_replace(wanted.map(keep_or_new).collect());
        for old in &earlier {
            if !self.is_wanted(old) {
                for sensor in &old.sensors {
                    self.units.remove(&old.url(sensor.unit));
                    self.sensors.remove(&sensor.sensor);
                }
            }
        }
    }

    /// Wakes the task even if it has no device, so that it sees that the agent is stopping.
    pub fn disconnect(&mut self) {
        self.devices.send_replace(Vec::new());
    }

    fn is_wanted(&self, device: &Arc<ModbusSource>) -> bool {
        self.devices
            .borrow()
            .iter()
            .any(|one| Arc::ptr_eq(one, device))
    }

    /// Records why a unit's sensors get no values, or that all do. Returns whether its trouble has
    /// changed.
    fn record_poll(&mut self, url: String, failure: Option<String>) -> bool {
        let health = self.units.entry(url.clone()).or_default();
        health.record(|| Subject::Device { address: url }, failure)
    }

    /// Hands the node the values of one poll. The caller then steps the node.
    fn take_values(
        &mut self,
        values: &[(Arc<str>, Decoded)],
        node: &mut Node,
        now: Time,
    ) -> Effect {
        let mut effect = Effect::default();
        for (name, value) in values {
            let is_confined = node
                .sensor(name)
                .is_some_and(|one| one.confined_to.is_some());
            let failure = match node.handle_reading(name, value.as_raw(), None, now) {
                Ok(is_reading) => {
                    if is_reading {
                        effect.taken.add(name);
                    }
                    None
                }
                // A cause is reported up the tree, so it must not quote a confined value.
                Err(_) if is_confined => Some("the value is not of the sensor's type".to_owned()),
                Err(ReadingError::BadValue { cause, .. }) => Some(cause.to_string()),
                Err(other) => Some(other.to_string()),
            };
            if failure.is_some() || self.sensors.contains_key(name) {
                effect.refused_count += u64::from(failure.is_some());
                let health = self.sensors.entry(name.clone()).or_default();
                let subject = || Subject::Sensor { name: name.clone() };
                effect.has_changed_troubles |= health.record(subject, failure);
            }
        }
        effect
    }

    pub fn troubles(&self) -> impl Iterator<Item = Trouble> {
        let units = self.units.iter().filter_map(|(url, health)| {
            health.trouble(Subject::Device {
                address: url.clone(),
            })
        });
        let sensors = self
            .sensors
            .iter()
            .filter_map(|(name, health)| health.trouble(Subject::Sensor { name: name.clone() }));
        units.chain(sensors)
    }

    pub fn metrics(&self) -> impl Iterator<Item = ModbusMetrics<'_>> {
        self.units.iter().map(|(url, health)| ModbusMetrics {
            url,
            is_failing: health.is_failing,
            failure_count: health.failure_count,
        })
    }
}
