//! The state of a subtree, for people. No node decides anything from it.

use std::fmt;
use std::sync::Arc;

#[derive(Clone, Debug, PartialEq, Eq)]
pub struct NodeReport {
    pub name: Arc<str>,
    pub parent: Option<Arc<str>>,
    /// False if its link, or one above it, is down. The other fields are then the last known.
    pub is_reachable: bool,
    /// The revision of the topology that it was last given; zero if it was never heard from.
    pub revision: u64,
    pub sensor_count: u32,
    /// The rules evaluated on this node, by name.
    pub rules: Vec<RunningRule>,
    /// Events dropped because the queue for the parent was full.
    pub lost_event_count: u64,
    pub notices: Vec<Notice>,
    pub troubles: Vec<Trouble>,
}

/// What is, or was, wrong between a node and the world outside the tree. It holds no secret.
#[derive(Clone, Debug, PartialEq, Eq)]
pub struct Trouble {
    pub subject: Subject,
    /// The broker, the sink or the disk is still out of use.
    pub is_ongoing: bool,
    /// Of a sensor's messages that were refused, a sink's events that were dropped, or a disk's failures.
    pub count: u64,
    /// Of events in a sink's queue.
    pub waiting_count: u64,
    pub last_cause: String,
}

#[derive(Clone, Debug, PartialEq, Eq, PartialOrd, Ord)]
pub enum Subject {
    Broker {
        address: String,
    },
    Sensor {
        name: Arc<str>,
    },
    Sink {
        rule: Arc<str>,
        address: String,
    },
    /// It is full or damaged, so the node runs from memory.
    Disk,
}

impl fmt::Display for Subject {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        match self {
            Subject::Broker { address } => write!(f, "broker {address}"),
            Subject::Sensor { name } => write!(f, "sensor {name}"),
            Subject::Sink { rule, address } => write!(f, "sink {address} of rule {rule}"),
            Subject::Disk => f.write_str("disk"),
        }
    }
}

impl fmt::Display for Trouble {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        write!(f, "{}: {}", self.subject, self.last_cause)?;
        let (count, waiting) = (self.count, self.waiting_count);
        match self.subject {
            Subject::Broker { .. } | Subject::Disk => Ok(()),
            Subject::Sensor { .. } => write!(f, " ({count} refused)"),
            Subject::Sink { .. } => write!(f, " ({waiting} waiting, {count} dropped)"),
        }
    }
}

/// What a node has to say about placing a rule.
#[derive(Clone, Debug, PartialEq, Eq)]
pub struct Notice {
    pub rule: Arc<str>,
    pub version: u64,
    /// The node has stopped the rule, or cannot run its share. Otherwise this is a warning.
    pub is_fault: bool,
    pub message: String,
}

#[derive(Clone, Debug, PartialEq, Eq)]
pub struct RunningRule {
    pub name: Arc<str>,
    pub version: u64,
    pub group_count: u32,
    /// Why the rule is stopped on this node, if it is.
    pub fault: Option<String>,
}

/// The root's word on a rule that it was handed.
#[derive(Clone, Debug, PartialEq, Eq)]
pub struct RuleReport {
    pub name: Arc<str>,
    pub version: u64,
    /// Why it does not run as written: a syntax error, a cycle, a confined reading, no room, or
    /// modules that do not settle.
    pub refusal: Option<String>,
    /// Such as the sensors whose conclusions its strategy would miss.
    pub warnings: Vec<String>,
    /// Zero if nothing in the topology can match the rule.
    pub group_count: u32,
}

/// What a node knows of its subtree.
#[derive(Clone, Debug, Default, PartialEq, Eq)]
pub struct Report {
    /// The node itself first, and every parent before its children.
    pub nodes: Vec<NodeReport>,
    /// On the root, once it has been handed rules; in order of name.
    pub rules: Option<Vec<RuleReport>>,
    /// No rule is on its way to or from a reachable node.
    pub is_settled: bool,
}

/// What waits to be acknowledged on a node's two links upwards.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq)]
pub struct Queues {
    pub parent: Queue,
    pub root: Queue,
}

#[derive(Clone, Copy, Debug, Default, PartialEq, Eq)]
pub struct Queue {
    pub message_count: usize,
    pub event_count: usize,
    /// Dropped because the queue was full.
    pub lost_event_count: u64,
}
