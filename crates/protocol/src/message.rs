//! The messages between nodes, and the frames that carry them. They mirror `link.proto`.

use std::collections::BTreeMap;
use std::sync::Arc;
use std::time::Duration;

use leafward_engine::{
    Assignment, Conclusion, ConclusionKey, Event, GroupKey, Reading, Sensor, Value,
};

use crate::{Burst, FlowControl, NodeReport, TraceContext};

/// A frame from a child to its parent, or on a root link. Each connection starts with `Hello`.
#[derive(Clone, Debug, PartialEq)]
pub enum UpFrame {
    /// Asks to resume `session`. `received` is the highest sequence number that the sender has of it.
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

impl UpFrame {
    /// Returns the `session` and `received` of a `Hello`.
    pub(crate) fn hello(&self) -> Option<(u64, u64)> {
        match *self {
            UpFrame::Hello {
                session, received, ..
            } => Some((session, received)),
            _ => None,
        }
    }
}

/// A frame in the other direction. Each connection starts with `Welcome`.
#[derive(Clone, Debug, PartialEq)]
pub enum DownFrame {
    /// Unless `resumed`, both ends start again from sequence number 1, in the new session `session`.
    Welcome {
        session: u64,
        resumed: bool,
        received: u64,
        /// The mark of the last step with events that the parent took from this child, in any session.
        last_mark: u64,
    },
    Message {
        sequence: u64,
        message: Arc<Down>,
    },
    Ack {
        received: u64,
        flow: FlowControl,
    },
}

#[derive(Clone, Debug, PartialEq)]
pub enum Up {
    /// Opens a session with the groups that the subtree holds, and the conclusions raised in it.
    Sync {
        assignments: Vec<Assignment>,
        raised: Vec<Arc<Conclusion>>,
    },
    Announce(Announcement),
    Describe(Description),
    Step(Step),
    Burst(Burst),
    /// Answers every `Recall` and `Plan` up to the one numbered `order`, and hands back the
    /// conclusions whose groups have left the subtree.
    Done {
        order: u64,
        released: Vec<Arc<Conclusion>>,
    },
    /// Reports on the sender and the nodes below it.
    Report(Vec<NodeReport>),
    /// Replaces some nodes of this session's last report, by position.
    ReportChanges(Vec<(u32, NodeReport)>),
}

impl Up {
    /// Returns how many places the message takes in a queue.
    pub fn step_count(&self) -> usize {
        match self {
            Up::Burst(burst) => burst.steps.len(),
            _ => 1,
        }
    }

    /// Returns the message's step if it has events, which makes it an event batch.
    pub(crate) fn batch(&self) -> Option<&Step> {
        match self {
            Up::Step(step) if step.event_count() > 0 => Some(step),
            _ => None,
        }
    }
}

/// The sensors in a subtree.
#[derive(Clone, Debug, PartialEq)]
pub struct Announcement {
    pub revision: u64,
    /// False while some node of the subtree has never been heard from.
    pub is_complete: bool,
    pub sensors: Vec<Arc<Sensor>>,
    /// For each sensor, a number that changes when its node has lost its readings.
    pub readings_epochs: Vec<u64>,
    /// Empty unless the subtree has a `maxRules` or a confined sensor.
    pub branches: Vec<Branch>,
}

impl Announcement {
    /// Returns each sensor with its readings epoch, which is zero if the sender gave none.
    pub(crate) fn entries(&self) -> impl Iterator<Item = (&Arc<Sensor>, u64)> {
        let epochs = self.readings_epochs.iter().copied();
        self.sensors.iter().zip(epochs.chain(std::iter::repeat(0)))
    }

    /// Fills the gaps of an incomplete announcement from an earlier one of the same revision. A
    /// child that has restarted knows nothing of an unreachable part below it, but its parent does.
    pub(crate) fn completed_by(self, earlier: Option<Announcement>) -> Announcement {
        let earlier = earlier.filter(|old| !self.is_complete && old.revision == self.revision);
        let Some(mut merged) = earlier else {
            return self;
        };
        let entries = merged.entries().chain(self.entries());
        let by_name: BTreeMap<_, _> = entries.map(|entry| (&entry.0.name, entry)).collect();
        let owned = |(sensor, epoch): (&Arc<Sensor>, u64)| (sensor.clone(), epoch);
        (merged.sensors, merged.readings_epochs) = by_name.into_values().map(owned).unzip();
        merged.branches.retain(|old| !self.branches.contains(old));
        merged.branches.extend(self.branches);
        merged
    }
}

/// The path to some sensors, which lets the root respect `maxRules` and `confinedTo` on the way.
#[derive(Clone, Debug, PartialEq)]
pub struct Branch {
    /// The nodes from the sender downwards. There is no limit below the last one.
    pub path: Vec<Waypoint>,
    pub sensors: Vec<Arc<str>>,
}

#[derive(Clone, Debug, PartialEq, Eq)]
pub struct Waypoint {
    pub node: Arc<str>,
    pub max_rules: Option<u32>,
}

/// What the sender says about itself, in the EDR paper's vocabulary or in the user's.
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
    /// Only readings of sensors that the parent has asked for.
    pub readings: Vec<Reading>,
    pub events: Vec<Event>,
    /// Events of a node whose group had already been taken away. They are logged, but feed no rule.
    pub late_events: Vec<Event>,
    /// Identifies a step that has events, across sessions and restarts. It is zero for other steps.
    pub mark: u64,
    /// Sensors whose earlier readings are void, as after a link timeout. It applies before `readings`.
    pub withdrawn_sensors: Vec<Arc<str>>,
    /// Conclusions that stay raised, but that rules above may not read.
    pub withdrawn_conclusions: Vec<ConclusionKey>,
    /// Raised conclusions that rules above may read again.
    pub restored: Vec<Arc<Conclusion>>,
    /// The trace context of the input that caused the step.
    pub cause: Option<TraceContext>,
}

impl Step {
    pub(crate) fn event_count(&self) -> usize {
        self.events.len() + self.late_events.len()
    }

    pub(crate) fn all_events(&self) -> impl Iterator<Item = &Event> {
        self.events.iter().chain(&self.late_events)
    }

    /// Returns the part of the step that outlasts its session.
    pub(crate) fn events_only(&self) -> Step {
        Step {
            events: self.events.clone(),
            late_events: self.late_events.clone(),
            mark: self.mark,
            cause: self.cause,
            ..Step::default()
        }
    }

    pub(crate) fn is_empty(&self) -> bool {
        self.readings.is_empty() && self.has_only_readings()
    }

    pub(crate) fn has_only_readings(&self) -> bool {
        self.event_count() == 0 && self.withdrawn_sensors.is_empty() && !self.changes_visibility()
    }

    pub(crate) fn changes_visibility(&self) -> bool {
        !self.withdrawn_conclusions.is_empty() || !self.restored.is_empty()
    }
}

/// A parent's request. `order` numbers the requests, and [`Up::Done`] answers them.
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
    /// The groups' keys, sorted.
    pub keys: Vec<GroupKey>,
}

/// Assigns groups, or changes their rules. It never takes a group away: a `Recall` comes first.
#[derive(Clone, Debug, PartialEq)]
pub struct Plan {
    pub order: u64,
    /// The revision of the topology that the plan was made for.
    pub revision: u64,
    /// Only the assignments that have changed.
    pub assignments: Vec<Assignment>,
    /// The conclusions that these groups had on their previous nodes.
    pub carried: Vec<Arc<Conclusion>>,
    /// All readings wanted from the subtree; `None` if that has not changed.
    pub demand: Option<Vec<Demand>>,
    /// `None` if what the sender says about itself has not changed.
    pub description: Option<Description>,
}

/// A request for one sensor's readings.
#[derive(Clone, Debug, PartialEq)]
pub struct Demand {
    pub sensor: Arc<str>,
    /// The longest window over the sensor; zero for the current reading alone.
    pub history: Duration,
    /// Only the root wants the readings, so they go on the root link and skip the nodes in between.
    pub uses_root_link: bool,
}
