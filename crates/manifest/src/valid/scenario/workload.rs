//! The validated form of a Scenario's workload.

use std::path::PathBuf;
use std::sync::Arc;
use std::time::Duration;

use leafward_engine::{Reading, Sensor, Value};
use leafward_recording::{OptionStyle, Options, Reader, Warnings};

use crate::ValidTopology;

/// A source of the readings of a run.
#[derive(Clone, Debug)]
pub enum Workload {
    /// Random readings. The sensors all have one type, and belong to no other generated workload.
    Generated {
        sensors: Vec<Arc<Sensor>>,
        /// The interval between two readings of one sensor, or its mean.
        every: Duration,
        arrivals: Arrivals,
        values: Values,
    },
    Recorded(Recording),
}

/// How a sensor's generated readings are spread over time.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq)]
pub enum Arrivals {
    #[default]
    Periodic,
    Poisson,
}

/// The distribution of a generated workload's values.
#[derive(Clone, Debug, PartialEq)]
pub enum Values {
    /// A uniform distribution, for number sensors, or for integer sensors if the range has an
    /// integer.
    Uniform { low: f64, high: f64 },
    /// The probability of true for a boolean sensor, or of 1 rather than 0 for a numeric one.
    Chance(f64),
    /// A choice among values of the sensors' type. The list is never empty.
    OneOf(Vec<Value>),
    /// A normal distribution, for number sensors. Integer sensors get the nearest integer.
    Normal { mean: f64, stddev: f64 },
    /// A random walk whose steps have the standard deviation `step`. It is reflected at `low` and
    /// `high`, which may be infinite. Integer sensors get the nearest integer.
    Walk {
        start: f64,
        step: f64,
        low: f64,
        high: f64,
    },
}

/// A recorded file that a Scenario replays.
#[derive(Clone, Debug)]
pub struct Recording {
    /// The file's name without its folder. Its stem may serve as the key of the readings.
    pub file_name: String,
    pub content: Content,
    pub speed: f64,
    pub options: Options,
}

impl Recording {
    /// Returns the readings, sorted by time, and the warnings. Messages name options as the
    /// workload's fields, because the flags of `replay` have no effect on a Scenario.
    pub fn read(&self, topology: &ValidTopology) -> Result<(Vec<Reading>, Vec<String>), String> {
        let options = Options {
            style: OptionStyle::ScenarioFields,
            ..self.options.clone()
        };
        let reader = Reader::new(&topology.recorded_sensors(), options);
        let mut warnings = Warnings::default();
        let readings = match &self.content {
            Content::File(path) => reader.read_all(std::slice::from_ref(path), &mut warnings, drop),
            Content::Bytes(bytes) => {
                reader.read_bytes(&self.file_name, bytes.clone(), &mut warnings)
            }
        };
        let readings = readings.map_err(|error| error.to_string())?;
        Ok((readings, warnings.messages()))
    }
}

/// Where a recording's bytes are: in a file beside the manifest, or copied from a ConfigMap.
#[derive(Clone, Debug, PartialEq, Eq, Hash)]
pub enum Content {
    File(PathBuf),
    Bytes(Arc<[u8]>),
}
