//! The messages between nodes, and the frames that carry them. They mirror `link.proto`.

use std::sync::Arc;
use std::time::Duration;

use leafward_engine::{
    Assignment, Conclusion, ConclusionKey, Event, GroupKey, Reading, Time, Value,
};

use crate::{
    Announcement, Attachment, Burst, Claim, FlowControl, LoadReport, NodeReport, SensorChanges,
    TraceContext,
};

/// A frame from a child to its parent, or on a root link. Each connection starts with `Hello`.
#[derive(Clone, Debug, PartialEq)]
pub enum UpFrame {
    Hello(Hello),
    Message { sequence: u64, message: Arc<Up> },
    Ack { received: u64 },
}

/// Asks to resume a session.
#[derive(Clone, Debug, Default, PartialEq)]
pub struct Hello {
    pub node: Arc<str>,
    pub session: u64,
    /// The highest sequence number that the sender has of the session.
    pub received: u64,
    /// The sender's topology has failover, so it takes the messages that serve only that.
    pub has_failover: bool,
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
        /// Whether the sender knows `Up::Changes` and `Up::Claims`, which version 0.1.0 does not.
        takes_claims: bool,
        /// What the sender knows of the receiver and its descendants, if the `Hello` had failover.
        attachments: Option<Vec<Attachment>>,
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
    /// Changes the sensors of this session's last announcement.
    Changes(SensorChanges),
    Claims(Vec<Claim>),
    Describe(Description),
    Step(Step),
    Burst(Burst),
    /// Answers every `Recall` and `Plan` up to the one numbered `order`, and hands back the
    /// conclusions whose groups have left the subtree.
    Done {
        order: u64,
        released: Vec<Arc<Conclusion>>,
        cursors: Vec<Cursor>,
    },
    /// Only a node whose topology has `balance` sends it, and only to a parent that takes claims.
    Load(LoadReport),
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
    /// Earlier readings that a plan has asked for. Only groups that have moved are given them.
    pub recent: Vec<Reading>,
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
    /// Under failover: raises that a plan has carried down, although they had been cleared.
    pub voided: Vec<Arc<Conclusion>>,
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
        self.event_count() == 0
            && self.recent.is_empty()
            && self.withdrawn_sensors.is_empty()
            && !self.changes_visibility()
    }

    pub(crate) fn changes_visibility(&self) -> bool {
        !self.withdrawn_conclusions.is_empty()
            || !self.restored.is_empty()
            || !self.voided.is_empty()
    }
}

/// A parent's message. `order` numbers its requests, and [`Up::Done`] answers them.
#[derive(Clone, Debug, PartialEq)]
pub enum Down {
    /// Takes groups away, so that they can be given to another node with their conclusions.
    Recall {
        order: u64,
        shares: Vec<Share>,
    },
    Plan(Plan),
    /// This and the later kinds are no request, and have no answer in `Done`.
    Claims(Vec<Claim>),
    /// Attachments in the receiver's subtree that are newer than those which it has announced.
    Attachments(Vec<Attachment>),
    /// Whether every link from the sender up to the root works. A session starts with yes.
    Reach {
        reaches_root: bool,
    },
    /// Raises in the receiver's `Sync` that have been cleared. If one still holds, its node raises it anew.
    Void(Vec<Arc<Conclusion>>),
    /// The root has the receiver's events, up to those of the step with this mark.
    Secured {
        mark: u64,
    },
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
    /// Groups that join those of an unchanged rule, or replace some. Only a child that has sent
    /// `Up::Changes` gets any.
    pub amendments: Vec<Assignment>,
    /// The conclusions that these groups had on their previous nodes.
    pub carried: Vec<Arc<Conclusion>>,
    pub cursors: Vec<Cursor>,
    /// Asks once for the readings of these sensors that are still remembered, from these times on.
    pub recent: Vec<(Arc<str>, Time)>,
    /// All readings wanted from the subtree; `None` if that has not changed.
    pub demand: Option<Vec<Demand>>,
    /// `None` if what the sender says about itself has not changed.
    pub description: Option<Description>,
}

/// How far a group had read when it left its node.
#[derive(Clone, Debug, PartialEq)]
pub struct Cursor {
    pub rule: Arc<str>,
    pub key: GroupKey,
    pub released_at: Time,
    /// The time of the newest reading of each sensor that had one, in order of name.
    pub seen: Vec<(Arc<str>, Time)>,
}

impl Cursor {
    pub(crate) fn seen_of(&self, sensor: &str) -> Option<Time> {
        let found = self.seen.binary_search_by(|(name, _)| (**name).cmp(sensor));
        Some(self.seen[found.ok()?].1)
    }

    /// The group has missed the sensor's readings that are later than this.
    pub(crate) fn position(&self, sensor: &str) -> Time {
        self.seen_of(sensor).unwrap_or(self.released_at)
    }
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
