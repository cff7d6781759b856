//! The validated form of a Scenario, with its names resolved and its units parsed.

mod churn;
mod layout;
mod sweep;
mod variant;
mod workload;

use std::collections::BTreeMap;
use std::ops::Range;
use std::sync::Arc;
use std::time::Duration;

pub use churn::Churn;
pub use layout::Layout;
pub use leafward_api::scenario::ClockKind;
pub use sweep::{Point, ValidSweep};
pub use variant::Variant;
pub use workload::{Arrivals, Content, Recording, Values, Workload};

/// For each node that is ever out of the tree, the periods in which it is, sorted by time.
pub type Absences = BTreeMap<Arc<str>, Vec<Range<Duration>>>;

/// A Scenario that has passed validation, with one value for each of its parameters.
#[derive(Clone, Debug)]
pub struct ValidScenario {
    pub name: String,
    pub topology: String,
    pub clock: ClockKind,
    pub duration: Duration,
    /// The first part of `duration`, which no figure counts.
    pub warmup: Duration,
    /// The first of `seeds`, or the one that was given to [`Self::for_seed`].
    pub seed: u64,
    /// The list is never empty.
    pub seeds: Vec<u64>,
    pub repeat: u32,
    /// Those of `compare` and then those of `variants`, or else one that is named `default`.
    pub variants: Vec<Variant>,
    pub workloads: Vec<Workload>,
    pub application_at: Arc<str>,
    /// One entry for each selected node.
    pub nodes: Vec<SlowNode>,
    /// One entry for each selected link.
    pub links: Vec<Link>,
    pub clocks: Vec<Clock>,
    /// The events, sorted by time. Events with the same time keep the manifest's order.
    pub events: Vec<TimedEvent>,
    /// One entry for each selected node.
    pub churn: Vec<Churn>,
    /// This follows from the events `join` and `leave`.
    pub absences: Absences,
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
        (self.variants.len() * self.seeds.len()) as u32 * self.repeat
    }

    /// The longest that all runs can take together with a real clock, without the time to start and
    /// stop the agents.
    pub fn time_limit(&self) -> Duration {
        let overhead = Self::SETTLE_TIMEOUT * Self::SETTLE_COUNT + Self::OVERTIME_MAX;
        (self.duration + overhead) * self.run_count()
    }

    /// Returns the Scenario of the runs with this seed, whose events include the churn as kills.
    pub fn for_seed(&self, seed: u64) -> ValidScenario {
        let mut scenario = self.clone();
        scenario.seed = seed;
        scenario.events.retain(|event| !event.is_churn);
        scenario.events.extend(churn::kills(&scenario));
        scenario.events.sort_by_key(|event| event.at);
        scenario
    }
}

/// The emulated speed and power of a node.
#[derive(Clone, Debug, PartialEq)]
pub struct SlowNode {
    pub node: Arc<str>,
    pub costs: Costs,
    pub watts: Option<Watts>,
}

/// How long a node is busy for each kind of work.
#[derive(Clone, Copy, Debug, PartialEq)]
pub struct Costs {
    pub step: Duration,
    pub rule: Duration,
    pub fact: Duration,
    pub message: Duration,
    /// The number of steps that the node serves at once.
    pub cores: u32,
}

impl Default for Costs {
    fn default() -> Self {
        Costs {
            step: Duration::ZERO,
            rule: Duration::ZERO,
            fact: Duration::ZERO,
            message: Duration::ZERO,
            cores: 1,
        }
    }
}

#[derive(Clone, Copy, Debug, PartialEq)]
pub struct Watts {
    pub idle: f64,
    pub busy: f64,
}

/// The emulated properties of a node's link to its parent, which apply in both directions.
#[derive(Clone, Debug, PartialEq)]
pub struct Link {
    pub node: Arc<str>,
    pub latency: Duration,
    pub jitter: Duration,
    pub bandwidth_bits_per_second: Option<u64>,
    /// The share of packets that are lost, from 0 up to 0.5.
    pub loss: f64,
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
    /// Whether this is a kill that `churn` has drawn, and not an entry of `events`.
    pub is_churn: bool,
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
    Slow {
        node: Arc<str>,
        by: f64,
        lasts: Option<Duration>,
    },
    Join {
        node: Arc<str>,
    },
    Leave {
        node: Arc<str>,
    },
    MoveSensor {
        sensor: Arc<str>,
        to: Arc<str>,
    },
    AddRule {
        rule: Arc<str>,
    },
    RemoveRule {
        rule: Arc<str>,
    },
    /// The rule keeps its name, and takes the spec of the Rule `to`.
    EditRule {
        rule: Arc<str>,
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
    pub missed: Option<u64>,
    pub spurious: Option<u64>,
}
