//! Reports on the state of a subtree. They are for people: no node bases a decision on them.

use std::collections::BTreeMap;
use std::fmt;
use std::sync::Arc;

use leafward_engine::{Assignment, Warning};

/// The most nodes that one sentence names.
const NAMES_SHOWN_MAX: usize = 5;

#[derive(Clone, Debug, Default, PartialEq, Eq)]
pub struct NodeReport {
    pub name: Arc<str>,
    pub parent: Option<Arc<str>>,
    /// The ancestor that the node has failed over to. It stands in for the nodes in between.
    pub linked_to: Option<Arc<str>>,
    /// False if the node's link, or one above it, is down. The other fields are then the last known.
    pub is_reachable: bool,
    /// The revision of the node's configuration, or zero if the node was never heard from.
    pub revision: u64,
    pub sensor_count: u32,
    /// The share of its time that the node is busy, in steps of 10. Only `balance` measures it.
    pub load_percent: Option<u8>,
    /// The rules evaluated on this node, in order of name.
    pub rules: Vec<RunningRule>,
    /// Events dropped because the queue for the parent or the root was full.
    pub lost_event_count: u64,
    pub notices: Vec<Notice>,
    pub troubles: Vec<Trouble>,
}

/// A present or past failure on a node. It holds no secret.
#[derive(Clone, Debug, PartialEq, Eq)]
pub struct Trouble {
    pub subject: Subject,
    /// The failure has not ended.
    pub is_ongoing: bool,
    /// Counts a sensor's refused messages, a sink's dropped events, the readings that the links have
    /// dropped, the superseded events, or else the failures.
    pub count: u64,
    /// Counts the events in a sink's queue.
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
    /// The disk is full or damaged, so the node runs from memory.
    Disk,
    /// A rule has stopped on the node, or is far behind its input.
    Rule {
        name: Arc<str>,
    },
    /// An expression of the rule was an error, so a FILTER was false or a BIND gave no value.
    Expression {
        rule: Arc<str>,
    },
    /// An edit of the manifests was refused, so the node runs the last valid ones.
    Manifests,
    /// A link between this node and another.
    Link,
    /// The agent has reached its memory budget.
    Memory,
    /// The node is linked to a stand-in, has paused rules, or has had superseded events.
    Failover,
    /// A device that the node polls.
    Device {
        address: String,
    },
}

impl fmt::Display for Subject {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        match self {
            Subject::Broker { address } => write!(f, "broker {address}"),
            Subject::Device { address } => write!(f, "device {address}"),
            Subject::Sensor { name } => write!(f, "sensor {name}"),
            Subject::Sink { rule, address } => write!(f, "sink {address} of rule {rule}"),
            Subject::Disk => f.write_str("disk"),
            Subject::Rule { name } => write!(f, "rule {name}"),
            Subject::Expression { rule } => write!(f, "expression of rule {rule}"),
            Subject::Manifests => f.write_str("manifests"),
            Subject::Link => f.write_str("link"),
            Subject::Failover => f.write_str("failover"),
            Subject::Memory => f.write_str("memory"),
        }
    }
}

impl fmt::Display for Trouble {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        write!(f, "{}: {}", self.subject, self.last_cause)?;
        let (count, waiting) = (self.count, self.waiting_count);
        match self.subject {
            Subject::Sensor { .. } => write!(f, " ({count} refused)"),
            Subject::Expression { .. } if count == 1 => f.write_str(" (1 error)"),
            Subject::Expression { .. } => write!(f, " (the last of {count} errors)"),
            Subject::Sink { .. } => write!(f, " ({waiting} waiting, {count} dropped)"),
            _ => Ok(()),
        }
    }
}

/// A node's warning or failure in placing a rule.
#[derive(Clone, Debug, PartialEq, Eq)]
pub struct Notice {
    pub rule: Arc<str>,
    pub version: u64,
    /// The node has stopped the rule, or cannot run its groups. Otherwise this is a warning.
    pub is_fault: bool,
    pub message: String,
}

impl Notice {
    pub(crate) fn new(assignment: &Assignment, is_fault: bool, message: String) -> Self {
        Notice {
            rule: assignment.name().clone(),
            version: assignment.rule.source.version,
            is_fault,
            message,
        }
    }
}

#[derive(Clone, Debug, PartialEq, Eq)]
pub struct RunningRule {
    pub name: Arc<str>,
    pub version: u64,
    pub group_count: u32,
    /// Why the rule is stopped on this node, if it is.
    pub fault: Option<String>,
}

/// The root's verdict on one of its rules.
#[derive(Clone, Debug, PartialEq, Eq)]
pub struct RuleReport {
    pub name: Arc<str>,
    pub version: u64,
    /// Why the rule does not run as written: a syntax error, a cycle, a confined reading, no room, or
    /// modules that do not settle.
    pub refusal: Option<String>,
    /// For example, the sensors whose conclusions its strategy would miss.
    pub warnings: Vec<Warning>,
    /// Zero if nothing in the topology can match the rule.
    pub group_count: u32,
}

/// What a node knows of its subtree.
#[derive(Clone, Debug, Default, PartialEq, Eq)]
pub struct Report {
    /// The node itself first, and every parent before its children.
    pub nodes: Vec<NodeReport>,
    /// In order of name. Only a root that has been given rules has them.
    pub rules: Option<Vec<RuleReport>>,
    /// No rule is on its way to or from a reachable node.
    pub is_settled: bool,
}

impl Report {
    /// Says in one sentence each who stands in for whom, and which nodes have failed over to it.
    pub fn stand_ins(&self) -> Vec<String> {
        let mut moved = BTreeMap::<_, Vec<&str>>::new();
        for node in &self.nodes {
            if let (Some(parent), Some(stand_in)) = (&node.parent, &node.linked_to) {
                moved
                    .entry((stand_in, parent))
                    .or_default()
                    .push(&node.name);
            }
        }
        let describe = |((stand_in, parent), mut names): (_, Vec<&str>)| {
            let verb = if names.len() == 1 { "is" } else { "are" };
            let rest = format!("{} more", names.len().saturating_sub(NAMES_SHOWN_MAX));
            if names.len() > NAMES_SHOWN_MAX {
                names.splice(NAMES_SHOWN_MAX.., [&*rest]);
            }
            let names = names.join(", ");
            format!("{stand_in} stands in for {parent}: {names} {verb} linked to it")
        };
        moved.into_iter().map(describe).collect()
    }

    /// Describes each rule that is stopped on some node or has been, and so may have missed events.
    pub fn rule_stops(&self) -> impl Iterator<Item = String> {
        self.nodes.iter().flat_map(|node| {
            let is_stop =
                |one: &&Trouble| matches!(one.subject, Subject::Rule { .. }) && one.count > 0;
            let stops = node.troubles.iter().filter(is_stop);
            stops.map(|stop| format!("node {}, {stop}", node.name))
        })
    }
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
    /// Under failover: acknowledged events that gave way to newer ones before the root had them.
    pub unretained_event_count: u64,
    /// Readings that were dropped, or never queued, because of an overflow since the node started.
    pub dropped_reading_count: u64,
    /// How many messages have been acknowledged since the node started.
    pub acknowledged_count: u64,
}
