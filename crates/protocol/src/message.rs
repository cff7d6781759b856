//! What neighbours say to each other.

use std::sync::Arc;
use std::time::Duration;

use leafward_engine::{
    Assignment, Conclusion, ConclusionKey, Event, GroupKey, Reading, Sensor, Value,
};

use crate::{Burst, NodeReport, TraceContext};

/// From child to parent, or from any node straight to the root. The first frame on every connection is `Hello`.
#[derive(Clone, Debug, PartialEq)]
pub enum UpFrame {
    /// `received` is the highest sequence number that the child has from this session.
    Hello {
        node: Arc<str>,
        session: u64,
        received: u64,
    },
    Message {
        sequence: u64,
        message: Arc<Up>,
    },
    Ack {
        received: u64,
    },
}

/// From parent to child. The first frame on every connection is `Welcome`.
#[derive(Clone, Debug, PartialEq)]
pub enum DownFrame {
    /// Unless `resumed`, both ends start again from sequence number 1, under the name `session`.
    Welcome {
        session: u64,
        resumed: bool,
        received: u64,
        /// Of the last step with events that the parent took from this child, in any session.
        last_mark: u64,
    },
    Message {
        sequence: u64,
        message: Arc<Down>,
    },
    Ack {
        received: u64,
    },
}

#[derive(Clone, Debug, PartialEq)]
pub enum Up {
    /// Opens a session: what the subtree was given before, and what is raised in it.
    Sync {
        assignments: Vec<Assignment>,
        raised: Vec<Arc<Conclusion>>,
    },
    Announce(Announcement),
    Describe(Description),
    Step(Step),
    Burst(Burst),
    /// Answers every `Recall` and `Plan` up to the one numbered `order`, and hands back the
    /// conclusions that the subtree no longer answers for.
    Done {
        order: u64,
        released: Vec<Arc<Conclusion>>,
    },
    /// The sender and the nodes below it.
    Report(Vec<NodeReport>),
    /// Replaces some nodes of this session's last report, by position.
    ReportChanges(Vec<(u32, NodeReport)>),
}

impl Up {
    /// What it counts as in a queue.
    pub fn step_count(&self) -> usize {
        match self {
            Up::Burst(burst) => burst.steps.len(),
            _ => 1,
        }
    }
}

/// The sensors in a subtree.
#[derive(Clone, Debug, PartialEq)]
pub struct Announcement {
    pub revision: u64,
    /// False while a node in it was never heard from.
    pub is_complete: bool,
    pub sensors: Vec<Arc<Sensor>>,
    /// For each sensor, a number that changes when its node has lost its readings.
    pub memories: Vec<u64>,
    /// Empty unless the subtree has a `maxRules` or a confined sensor.
    pub branches: Vec<Branch>,
}

/// Where some sensors lie, for the root to respect limits below it.
#[derive(Clone, Debug, PartialEq)]
pub struct Branch {
    /// From the sender downwards. Below its last node there is no limit.
    pub path: Vec<Waypoint>,
    pub sensors: Vec<Arc<str>>,
}

#[derive(Clone, Debug, PartialEq, Eq)]
pub struct Waypoint {
    pub node: Arc<str>,
    pub max_rules: Option<u32>,
}

/// What the sender says of itself, in the EDR paper's vocabulary or in the user's.
#[derive(Clone, Debug, Default, PartialEq)]
pub struct Description {
    /// A complete update replaces what the receiver knew; a partial one adds to it.
    pub is_complete: bool,
    /// Predicates and objects.
    pub statements: Vec<(Value, Value)>,
}

/// What one step changed, as far as nodes above need to know.
#[derive(Clone, Debug, Default, PartialEq)]
pub struct Step {
    /// Only of sensors that the parent asked for.
    pub readings: Vec<Reading>,
    pub events: Vec<Event>,
    /// From a node that no longer answered for their conclusions. They are only for the record.
    pub late_events: Vec<Event>,
    /// Names a step that has events, through sessions and restarts. Zero otherwise.
    pub mark: u64,
    /// Inputs behind a link that timed out. They go before `readings` count.
    pub withdrawn_sensors: Vec<Arc<str>>,
    pub withdrawn_conclusions: Vec<ConclusionKey>,
    /// Raised conclusions that count again, now that their link is back.
    pub restored: Vec<Arc<Conclusion>>,
    pub cause: Option<TraceContext>,
}

impl Step {
    pub(crate) fn event_count(&self) -> usize {
        self.events.len() + self.late_events.len()
    }

    pub(crate) fn is_empty(&self) -> bool {
        self.readings.is_empty() && self.has_only_readings()
    }

    pub(crate) fn has_only_readings(&self) -> bool {
        self.event_count() == 0
            && self.withdrawn_sensors.is_empty()
            && self.withdrawn_conclusions.is_empty()
            && self.restored.is_empty()
    }
}

#[derive(Clone, Debug, PartialEq)]
pub enum Down {
    /// Takes groups away, so that they can be given to another node with their conclusions.
    Recall {
        order: u64,
        shares: Vec<Share>,
    },
    Plan(Plan),
}

/// Some groups of one rule.
#[derive(Clone, Debug, PartialEq)]
pub struct Share {
    pub rule: Arc<str>,
    pub key_variables: Vec<Arc<str>>,
    /// Sorted.
    pub keys: Vec<GroupKey>,
}

/// Gives or changes rules. It never takes a group away: a `Recall` comes first.
#[derive(Clone, Debug, PartialEq)]
pub struct Plan {
    pub order: u64,
    /// The revision of the topology that the plan was made for.
    pub revision: u64,
    /// Only those that changed.
    pub assignments: Vec<Assignment>,
    /// Conclusions that other nodes reached for these groups.
    pub carried: Vec<Arc<Conclusion>>,
    /// All readings wanted from the subtree; `None` if that has not changed.
    pub demand: Option<Vec<Demand>>,
    /// `None` if what the sender says of itself has not changed.
    pub description: Option<Description>,
}

#[derive(Clone, Debug, PartialEq)]
pub struct Demand {
    pub sensor: Arc<str>,
    /// The longest window over the sensor; zero for the current reading alone.
    pub history: Duration,
    /// Only the root wants it, and straight from the node that has it.
    pub is_express: bool,
}
