//! Counts the readings that requests have had refused, by sensor.

use std::sync::Arc;

use leafward_engine::Sensor;
use leafward_protocol::{Node, ReadingError};
use rustc_hash::FxHashMap;

/// It has entries only for sensors that the node has had, each with its count and its last cause.
#[derive(Default)]
pub struct Refusals(FxHashMap<Arc<str>, (u64, String)>);

impl Refusals {
    pub fn add(&mut self, sensor: &Sensor, error: &ReadingError) {
        let (count, cause) = self.0.entry(sensor.name.clone()).or_default();
        *count += 1;
        *cause = match error {
            // The cause would quote the value.
            ReadingError::BadValue { .. } if sensor.confined_to.is_some() => {
                "the value is not of the sensor's type".into()
            }
            ReadingError::BadValue { cause, .. } => cause.to_string(),
            other => other.to_string(),
        };
    }

    pub fn of(&self, sensor: &str) -> Option<&(u64, String)> {
        self.0.get(sensor)
    }

    pub fn forget_removed(&mut self, node: &Node) {
        self.0.retain(|name, _| node.sensor(name).is_some());
    }
}
