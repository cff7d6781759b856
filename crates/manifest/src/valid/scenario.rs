//! The validated form of a Scenario, with its names resolved and its units parsed.

use std::path::PathBuf;
use std::sync::Arc;
use std::time::Duration;

use leafward_api::Mechanism;
use leafward_engine::{Delivery, Reading, Sensor, Value};
use leafward_protocol::{RuleSpec, Strategy};
use leafward_recording::{OptionStyle, Options, Reader, Warnings};

use crate::ValidTopology;

/// A Scenario that has passed validation, and is ready to run on its topology.
#[derive(Clone, Debug)]
pub struct ValidScenario {
    pub name: String,
    pub topology: String,
    pub duration: Duration,
    pub seed: u64,
    pub repeat: u32,
    /// The mechanisms to compare. If it is empty, the rules run as they are written.
    pub compare: Vec<Mechanism>,
    pub workloads: Vec<Workload>,
    pub application_at: Arc<str>,
    pub links: Vec<Link>,
    pub clocks: Vec<Clock>,
    /// The events, sorted by time. Events with the same time keep the manifest's order.
    pub events: Vec<TimedEvent>,
    pub expect: Expectations,
}

impl ValidScenario {
    /// The longest that a run waits for the tree to settle or to drain.
    pub const SETTLE_TIMEOUT: Duration = Duration::from_secs(120);
    /// The longest that a workload may run past its duration, when the agents cannot keep up.
    pub const OVERTIME_MAX: Duration = Duration::from_secs(60);
    /// The most waits of [`Self::SETTLE_TIMEOUT`] in one run.
    const SETTLE_COUNT: u32 = 6;

    pub fn run_count(&self) -> u32 {
        self.compare.len().max(1) as u32 * self.repeat
    }

    /// The longest that all runs can take together, without the time to start and stop the agents.
    /// The operator derives the deadline of the Scenario's Jobs from this limit.
    pub fn time_limit(&self) -> Duration {
        let overhead = Self::SETTLE_TIMEOUT * Self::SETTLE_COUNT + Self::OVERTIME_MAX;
        (self.duration + overhead) * self.run_count()
    }
}

/// A source of the readings of a run.
#[derive(Clone, Debug)]
pub enum Workload {
    /// Random readings. The sensors all have one type, and belong to no other generated workload.
    Generated {
        sensors: Vec<Arc<Sensor>>,
        every: Duration,
        values: Values,
    },
    Recorded(Recording),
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
#[derive(Clone, Debug, PartialEq)]
pub enum Content {
    File(PathBuf),
    Bytes(Arc<[u8]>),
}

/// The emulated properties of a node's link to its parent, which apply in both directions.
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
    /// The clock's error, which is positive for a clock that is ahead.
    pub skew_micros: i64,
}

#[derive(Clone, Debug, PartialEq)]
pub struct TimedEvent {
    pub at: Duration,
    pub action: Action,
}

/// A change or an injected fault. If `lasts` is `None`, the fault lasts until the workload ends.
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

/// The limits on delays and on lost events that a run must stay within.
#[derive(Clone, Copy, Debug, Default, PartialEq)]
pub struct Expectations {
    pub p50: Option<Duration>,
    pub p90: Option<Duration>,
    pub p99: Option<Duration>,
    pub max: Option<Duration>,
    pub lost: Option<u64>,
}

/// Returns the rule with the strategy and the delivery of `mechanism`. A distributed mechanism
/// keeps the rule's own strategy if that is distributed too.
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
