//! What a node keeps on disk: keyed records, changed in commits.

use std::collections::{BTreeMap, BTreeSet};
use std::sync::Arc;

use leafward_endpoint::Sink;
use leafward_engine::{Assignment, Conclusion, ConclusionKey, Context, Event, SeriesDelta, Time};

use crate::{Announcement, Demand, Description, NodeConfig, RuleSpec};

/// To be written whole or not at all, and then confirmed.
#[derive(Clone, Debug, Default)]
pub struct Commit {
    /// Whatever records the store has are void, and go first.
    pub starts_afresh: bool,
    /// At most one for each key.
    pub changes: Vec<Change>,
    /// What `poll_event` will give once this is confirmed.
    pub events: Vec<Event>,
    /// What `poll_delivery` will give once this is confirmed. The node keeps no copy, so the sinks'
    /// queues must take them in the same transaction.
    pub deliveries: Vec<Event>,
}

#[derive(Clone, Debug, PartialEq)]
pub enum Change {
    Put(Record),
    /// The store may not have the key.
    Delete(RecordKey),
}

#[derive(Clone, Debug, PartialEq)]
pub enum Record {
    /// The node's time at the last commit.
    Clock(Time),
    Config(Arc<NodeConfig>),
    /// The one that the rules still run on, while an edit of it is under way.
    EarlierContext(Arc<Context>),
    SavedUpstream(Arc<SavedUpstream>),
    /// On the root.
    Rule(Arc<RuleSpec>),
    Sinks {
        rule: Arc<str>,
        sinks: Vec<Sink>,
    },
    Child(Arc<SavedChild>),
    Groups {
        holder: Holder,
        assignment: Assignment,
    },
    Conclusion {
        holder: Holder,
        conclusion: Arc<Conclusion>,
        /// The rules here may not read it. In the ledger: it was cleared.
        is_withdrawn: bool,
    },
    /// One step's events, until they are acknowledged.
    Parcel {
        way: Route,
        serial: u64,
        mark: u64,
        events: Vec<Event>,
        late_events: Vec<Event>,
    },
    /// The mark of the last parcel taken from a node below.
    LastParcel {
        way: Route,
        node: Arc<str>,
        mark: u64,
    },
    /// A page of a log, which is replaced by a summary when it has grown to twice that size.
    Readings {
        serial: u64,
        stretches: Vec<SeriesDelta>,
    },
}

#[derive(Clone, Debug, PartialEq, Eq, PartialOrd, Ord, Hash)]
pub enum RecordKey {
    Clock,
    Config,
    EarlierContext,
    SavedUpstream,
    Rule(Arc<str>),
    Sinks(Arc<str>),
    Child(Arc<str>),
    Groups(Holder, Arc<str>),
    Conclusion(Holder, ConclusionKey),
    Parcel(Route, u64),
    LastParcel(Route, Arc<str>),
    Readings(u64),
}

#[derive(Clone, Debug, PartialEq, Eq, PartialOrd, Ord, Hash)]
pub enum Holder {
    /// The node's own rules.
    Own,
    Child(Arc<str>),
    /// The groups that the whole subtree answers for, and the conclusions on their way within it.
    Subtree,
    /// Conclusions that were sent to a neighbour, which may not have them yet.
    Neighbour,
    /// The conclusions that the root's record has raised.
    Ledger,
}

/// The two links upwards.
#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord, Hash)]
pub enum Route {
    Parent,
    Root,
}

/// Where a node stands with those above it.
#[derive(Clone, Debug, Default, PartialEq)]
pub struct SavedUpstream {
    /// Random, and the same for as long as the node remembers its readings.
    pub memory: u64,
    pub is_instructed: bool,
    /// On the root: it was handed rules, if only an empty list.
    pub has_rules: bool,
    pub planned_revision: Option<u64>,
    pub demand: Vec<Demand>,
    pub parent_said: Description,
    /// By the name of the rule that is evaluated for them.
    pub aliases: BTreeMap<Arc<str>, Vec<Arc<str>>>,
    pub lost_to_parent_count: u64,
    pub lost_to_root_count: u64,
    /// Sensors of which the parent, or the root, may still have readings that no longer count.
    pub withdrawals_to_parent: BTreeSet<Arc<str>>,
    pub withdrawals_to_root: BTreeSet<Arc<str>>,
}

#[derive(Clone, Debug, PartialEq)]
pub struct SavedChild {
    pub name: Arc<str>,
    pub has_timed_out: bool,
    pub is_overruled: bool,
    pub owes_conclusions: bool,
    pub announcement: Option<Announcement>,
    pub said: Description,
}

impl Record {
    pub fn key(&self) -> RecordKey {
        match self {
            Record::Clock(_) => RecordKey::Clock,
            Record::Config(_) => RecordKey::Config,
            Record::EarlierContext(_) => RecordKey::EarlierContext,
            Record::SavedUpstream(_) => RecordKey::SavedUpstream,
            Record::Rule(spec) => RecordKey::Rule(spec.source.name.clone()),
            Record::Sinks { rule, .. } => RecordKey::Sinks(rule.clone()),
            Record::Child(child) => RecordKey::Child(child.name.clone()),
            Record::Groups { holder, assignment } => {
                RecordKey::Groups(holder.clone(), assignment.name().clone())
            }
            Record::Conclusion {
                holder, conclusion, ..
            } => RecordKey::Conclusion(holder.clone(), conclusion.key),
            Record::Parcel { way, serial, .. } => RecordKey::Parcel(*way, *serial),
            Record::LastParcel { way, node, .. } => RecordKey::LastParcel(*way, node.clone()),
            Record::Readings { serial, .. } => RecordKey::Readings(*serial),
        }
    }
}
