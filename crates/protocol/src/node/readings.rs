//! Readings on their way in.

use std::borrow::Cow;
use std::sync::Arc;

use leafward_engine::{FUTURE_TOLERANCE, RawValue, Reading, Time, ValueError};

use super::{Input, Node};
use crate::{Demand, Step};

#[derive(Clone, Debug, PartialEq, Eq, thiserror::Error)]
pub enum ReadingError {
    #[error("node `{node}` has no sensor {sensor:?}")]
    UnknownSensor { node: Arc<str>, sensor: String },
    #[error("sensor `{sensor}`: {cause}")]
    BadValue { sensor: Arc<str>, cause: ValueError },
    #[error("sensor `{sensor}`: {time} is in the future; the node's clock says {now}")]
    InTheFuture {
        sensor: Arc<str>,
        time: Time,
        now: Time,
    },
}

impl Node {
    /// What `handle_reading` would take. `None` is a value that means "no reading".
    pub fn check_reading(
        &self,
        sensor: &str,
        value: RawValue<'_>,
        time: Option<Time>,
        now: Time,
    ) -> Result<Option<Reading>, ReadingError> {
        let Some(sensor) = self.own_sensors.get(sensor) else {
            return Err(ReadingError::UnknownSensor {
                node: self.config.name.clone(),
                sensor: sensor.chars().take(100).collect(),
            });
        };
        let name = sensor.name.clone();
        let time = time.unwrap_or(now);
        if time > now + FUTURE_TOLERANCE {
            return Err(ReadingError::InTheFuture {
                sensor: name,
                time,
                now,
            });
        }
        match sensor.convert(value) {
            Ok(value) => Ok(value.map(|value| Reading {
                sensor: name,
                time,
                value,
            })),
            Err(cause) => Err(ReadingError::BadValue {
                sensor: name,
                cause,
            }),
        }
    }

    /// However old it is.
    pub fn latest_reading(&self, sensor: &Arc<str>) -> Option<Reading> {
        self.engine
            .kept_readings(sensor, std::time::Duration::ZERO, Time::MAX)
            .pop()
    }

    /// Gives whether the value was a reading.
    pub fn handle_reading(
        &mut self,
        sensor: &str,
        value: RawValue<'_>,
        time: Option<Time>,
        now: Time,
    ) -> Result<bool, ReadingError> {
        Ok(self
            .check_reading(sensor, value, time, now)?
            .map(|reading| self.handle_checked_reading(reading))
            .is_some())
    }

    /// For a reading that `check_reading` gave, or that is known to be of this node's sensor's type.
    pub fn handle_checked_reading(&mut self, reading: Reading) {
        self.inbox.push(Input::Reading(reading));
    }

    pub(super) fn take_reading(&mut self, reading: Cow<'_, Reading>, now: Time) {
        self.engine.push_reading(&reading, now);
        match self.demand_above(&reading.sensor) {
            Some(demand) if demand.is_express => {
                // A withdrawal that went up the tree alone would leave the root with nothing.
                if self.outgoing.withdrawn_sensors.contains(&reading.sensor) {
                    self.outgoing.readings.push((*reading).clone());
                }
                self.express.outgoing.readings.push(reading.into_owned());
            }
            Some(_) => self.outgoing.readings.push(reading.into_owned()),
            None => {}
        }
    }

    pub(super) fn withdraw_sensor(&mut self, sensor: &Arc<str>) {
        self.engine.withdraw_sensor(sensor);
        self.withdraw_above(sensor);
    }

    /// In place of those that the nodes above have of this sensor.
    pub(super) fn send_readings_anew(&mut self, sensor: &Arc<str>, now: Time) {
        self.withdraw_above(sensor);
        if let Some(demand) = self.demand_above(sensor) {
            let readings = self.engine.kept_readings(sensor, demand.history, now);
            for step in self.outgoing_steps(demand.is_express) {
                step.readings.extend(readings.iter().cloned());
            }
        }
    }

    fn withdraw_above(&mut self, sensor: &Arc<str>) {
        if let Some(is_express) = self.demand_above(sensor).map(|demand| demand.is_express) {
            for step in self.outgoing_steps(is_express) {
                step.readings.retain(|reading| reading.sensor != *sensor);
                step.withdrawn_sensors.push(sensor.clone());
            }
        } else if let Some(parent) = &mut self.parent {
            parent.link.missed_withdrawals.insert(sensor.clone());
        }
    }

    /// An express sensor's first readings go up the tree. A withdrawal must follow on each route,
    /// as the two keep no order between them.
    fn outgoing_steps(&mut self, is_express: bool) -> impl Iterator<Item = &mut Step> {
        let express = is_express.then_some(&mut self.express.outgoing);
        express.into_iter().chain([&mut self.outgoing])
    }

    fn demand_above(&self, sensor: &str) -> Option<&Demand> {
        self.parent.as_ref()?.supplied.get(sensor)
    }
}
