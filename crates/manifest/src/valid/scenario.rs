//! A Scenario with its names resolved and its units parsed.

use std::path::PathBuf;
use std::sync::Arc;
use std::time::Duration;

use leafward_api::Mechanism;
use leafward_engine::{Delivery, Reading, Sensor, Value};
use leafward_protocol::{RuleSpec, Strategy};
use leafward_recording::{Options, Reader, Warnings};

use crate::ValidTopology;

#[derive(Clone, Debug)]
pub struct ValidScenario {
    pub name: String,
    pub topology: String,
    pub duration: Duration,
    pub seed: u64,
    pub repeat: u32,
    /// Empty if the rules are to run as they are written.
    pub compare: Vec<Mechanism>,
    pub workloads: Vec<Workload>,
    pub application_at: Arc<str>,
    pub links: Vec<Link>,
    pub clocks: Vec<Clock>,
    /// In order of time, and as written within one instant.
    pub events: Vec<TimedEvent>,
    pub expect: Expectations,
}

impl ValidScenario {
    pub fn run_count(&self) -> u32 {
        self.compare.len().max(1) as u32 * self.repeat
    }
}

#[derive(Clone, Debug)]
pub enum Workload {
    /// Its sensors are of one type, and in no other generated workload.
    Generated {
        sensors: Vec<Arc<Sensor>>,
        every: Duration,
        values: Values,
    },
    Recorded(Recording),
}

#[derive(Clone, Debug, PartialEq)]
pub enum Values {
    /// For sensors of numbers, or of integers if there is one in the range.
    Uniform { low: f64, high: f64 },
    /// Of true for a boolean sensor, and of 1 rather than 0 for a numeric one.
    Chance(f64),
    /// Of the sensors' type. Never empty.
    OneOf(Vec<Value>),
}

#[derive(Clone, Debug)]
pub struct Recording {
    /// With no folder. Its stem may be a reading's key.
    pub file_name: String,
    pub content: Content,
    pub speed: f64,
    pub options: Options,
}

impl Recording {
    /// Its readings in order of time, and its warnings. Messages name the entry's fields.
    pub fn read(&self, topology: &ValidTopology) -> Result<(Vec<Reading>, Vec<String>), String> {
        let reader = Reader::new(&topology.recorded_sensors(), self.options.clone());
        let mut warnings = Warnings::default();
        let readings = match &self.content {
            Content::File(path) => reader.read_all(std::slice::from_ref(path), &mut warnings, drop),
            Content::Bytes(bytes) => {
                reader.read_bytes(&self.file_name, bytes.clone(), &mut warnings)
            }
        };
        let readings = readings.map_err(|error| with_fields(error.to_string()))?;
        let warnings = warnings.messages().into_iter().map(with_fields);
        Ok((readings, warnings.collect()))
    }
}

/// A recording's messages name the flags of `replay`, which do nothing to a Scenario.
fn with_fields(mut message: String) -> String {
    let options: [(&str, &str, &[&str]); 4] = [
        ("--time-zone", "timeZone", &[]),
        ("--date-order", "dateOrder", &["dmy", "mdy", "ymd"]),
        ("--time-unit", "timeUnit", &["spreadsheet", "s"]),
        ("--decimal-mark", "decimalMark", &["comma", "point"]),
    ];
    for (flag, field, values) in options {
        for value in values {
            message = message.replace(&format!("{flag} {value}"), &format!("`{field}: {value}`"));
        }
        message = message.replace(flag, &format!("`{field}`"));
    }
    message
}

#[derive(Clone, Debug, PartialEq)]
pub enum Content {
    File(PathBuf),
    Bytes(Arc<[u8]>),
}

/// A node's uplink, each way.
#[derive(Clone, Debug, PartialEq)]
pub struct Link {
    pub node: Arc<str>,
    pub latency: Duration,
    pub jitter: Duration,
    pub bandwidth_bits_per_second: Option<u64>,
}

#[derive(Clone, Debug, PartialEq)]
pub struct Clock {
    pub node: Arc<str>,
    /// Above zero for a clock that is ahead.
    pub skew_micros: i64,
}

#[derive(Clone, Debug, PartialEq)]
pub struct TimedEvent {
    pub at: Duration,
    pub action: Action,
}

/// What has no `lasts` goes on until the workload ends.
#[derive(Clone, Debug, PartialEq)]
pub enum Action {
    Cut {
        node: Arc<str>,
        lasts: Option<Duration>,
    },
    Kill {
        node: Arc<str>,
        lasts: Duration,
    },
    Unplug {
        sensor: Arc<str>,
        lasts: Option<Duration>,
    },
    Move {
        node: Arc<str>,
        to: Arc<str>,
    },
}

#[derive(Clone, Copy, Debug, Default, PartialEq)]
pub struct Expectations {
    pub p50: Option<Duration>,
    pub p90: Option<Duration>,
    pub p99: Option<Duration>,
    pub max: Option<Duration>,
    pub lost: Option<u64>,
}

/// The rule as `mechanism` runs it. A distributed mechanism keeps the rule's own distributed strategy.
pub fn under_mechanism(mechanism: Mechanism, rule: &RuleSpec) -> RuleSpec {
    let distributed = match rule.strategy {
        Strategy::Central => Strategy::Complete,
        own => own,
    };
    let (strategy, delivery) = match mechanism {
        Mechanism::Cir => (Strategy::Central, Delivery::HopByHop),
        Mechanism::Cdr => (Strategy::Central, Delivery::ViaRoot),
        Mechanism::Cip => (distributed, Delivery::HopByHop),
        Mechanism::Cdp => (distributed, Delivery::ViaRoot),
        Mechanism::Adp => (distributed, Delivery::Direct),
    };
    RuleSpec {
        strategy,
        delivery,
        ..rule.clone()
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn flags_are_put_as_fields() {
        for (message, expected) in [
            ("give --time-zone", "give `timeZone`"),
            (
                "give --date-order dmy to skip",
                "give `dateOrder: dmy` to skip",
            ),
            (
                "--time-unit s or --time-unit spreadsheet",
                "`timeUnit: s` or `timeUnit: spreadsheet`",
            ),
            ("give --decimal-mark comma", "give `decimalMark: comma`"),
        ] {
            assert_eq!(with_fields(message.into()), expected);
        }
    }
}
