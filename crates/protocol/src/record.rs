//! What a node keeps on disk: keyed records, which commits change. They mirror `store.proto`.

use std::borrow::Borrow;
use std::collections::{BTreeMap, BTreeSet};
use std::sync::Arc;
use std::time::Duration;

use leafward_endpoint::Sink;
use leafward_engine::{
    Assignment, Conclusion, ConclusionKey, Context, Event, Sensor, SeriesDelta, Time, Value,
};

use crate::{Announcement, Attachment, Demand, Description, NodeConfig, RuleSpec, Step};

/// How many clears a node keeps on disk. It is part of the stored format.
const CLEARS_STORED: u64 = 1024;

/// Changes that the driver must write atomically, and then confirm with `Node::handle_committed`.
#[derive(Clone, Debug, Default)]
pub struct Commit {
    /// The store must delete all of its records before it applies the changes.
    pub starts_afresh: bool,
    /// There is at most one change for each key.
    pub changes: Vec<Change>,
    /// What `poll_event` will return once the commit is confirmed.
    pub events: Vec<Event>,
    /// What `poll_delivery` will return once the commit is confirmed. The node keeps no copy, so
    /// the sinks' queues must take them in the same transaction.
    pub deliveries: Vec<Event>,
}

#[derive(Clone, Debug, PartialEq)]
pub enum Change {
    Put(Record),
    /// The key may be absent from the store.
    Delete(RecordKey),
}

#[derive(Clone, Debug, PartialEq)]
pub enum Record {
    /// The node's time at the last commit.
    Clock(Time),
    Config(Arc<NodeConfig>),
    /// The context that the rules still run on, while an edit of it is under way.
    EarlierContext(Arc<Context>),
    SavedUpstream(Arc<SavedUpstream>),
    /// Under failover, those of the node and of its descendants.
    Attachments(Vec<Attachment>),
    /// The runs of serial numbers, first and last, of the events that have come from a descendant.
    SeenEvents {
        /// `Route::Root` stands for the `viaRoot` events that were delivered, however they came.
        route: Route,
        node: Arc<str>,
        runs: Vec<(u64, u64)>,
    },
    /// On the root: how many events have come from an epoch that had ended.
    SupersededCount(u64),
    /// Under failover: a raise that was cleared. Its copies may still come by another way.
    Clear {
        /// It counts the node's clears. The newest replace the oldest.
        serial: u64,
        key: ConclusionKey,
        since: Time,
    },
    Discovered(SavedSensor),
    /// One of the root's rules.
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
        /// This node's rules may not read the conclusion. For the ledger, it means cleared.
        is_withdrawn: bool,
    },
    /// One step's events, until they are acknowledged.
    EventBatch {
        route: Route,
        serial: u64,
        mark: u64,
        events: Vec<Event>,
        late_events: Vec<Event>,
    },
    /// The mark of the last event batch that was taken from a node below.
    LastMark {
        route: Route,
        node: Arc<str>,
        mark: u64,
    },
    /// A page of the log of readings. The log is compacted when it far exceeds the kept readings.
    Readings {
        serial: u64,
        deltas: Vec<SeriesDelta>,
    },
}

/// A node restores its records in the order of their keys, and relies on the order of the variants.
#[derive(Clone, Debug, PartialEq, Eq, PartialOrd, Ord, Hash)]
pub enum RecordKey {
    Clock,
    Config,
    EarlierContext,
    SavedUpstream,
    Attachments,
    SeenEvents(Route, Arc<str>),
    SupersededCount,
    Clear(u64),
    Discovered(Arc<str>),
    Rule(Arc<str>),
    Sinks(Arc<str>),
    Child(Arc<str>),
    Groups(Holder, Arc<str>),
    Conclusion(Holder, ConclusionKey),
    EventBatch(Route, u64),
    LastMark(Route, Arc<str>),
    Readings(u64),
}

/// Whose groups or conclusions a record holds.
#[derive(Clone, Debug, PartialEq, Eq, PartialOrd, Ord, Hash)]
pub enum Holder {
    /// The node's own rules.
    Own,
    Child(Arc<str>),
    /// The groups that the whole subtree is responsible for, and the conclusions in transit.
    Subtree,
    /// Conclusions that were sent to a neighbour, which may not have them yet.
    Neighbour,
    /// The conclusions that the root's event log has as raised.
    Ledger,
}

/// The two links upwards.
#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord, Hash)]
pub enum Route {
    Parent,
    Root,
}

/// A node's state towards the nodes above it.
#[derive(Clone, Debug, Default, PartialEq)]
pub struct SavedUpstream {
    /// A random number that changes when the node loses the readings of its own sensors.
    pub readings_epoch: u64,
    /// The node has had a request from its parent or, on the root, has analysed its rules.
    pub is_assigned: bool,
    /// The node is the root and has been given rules, if only an empty list.
    pub has_rules: bool,
    /// The revision of the last plan, unless a recall or a change of parent has made it void.
    pub planned_revision: Option<u64>,
    pub demand: Vec<Demand>,
    pub parent_description: Description,
    /// Maps each evaluated rule to the other rules that share its envelope.
    pub aliases: BTreeMap<Arc<str>, Vec<Arc<str>>>,
    pub lost_to_parent_count: u64,
    pub lost_to_root_count: u64,
    /// Sensors of which the parent, or the root, may still hold withdrawn readings.
    pub withdrawals_to_parent: BTreeSet<Arc<str>>,
    pub withdrawals_to_root: BTreeSet<Arc<str>>,
}

/// The part of a node's view of a child that outlasts a restart.
#[derive(Clone, Debug, PartialEq)]
pub struct SavedChild {
    pub name: Arc<str>,
    pub has_timed_out: bool,
    /// Groups were taken from the child while it was unreachable, and it has not confirmed that.
    pub has_revoked_groups: bool,
    /// The child has not answered a recall.
    pub owes_conclusions: bool,
    pub announcement: Option<Arc<Announcement>>,
    pub description: Description,
}

/// A sensor that the node has discovered.
#[derive(Clone, Debug, PartialEq)]
pub struct SavedSensor {
    pub sensor: Arc<Sensor>,
    /// See [`AnnouncedSensor`](crate::AnnouncedSensor).
    pub term: u64,
    pub readings_epoch: u64,
    pub forget_after: Option<Duration>,
    /// The readings that do not count yet, oldest first.
    pub held: Vec<(Time, Value)>,
}

impl Record {
    pub(crate) fn conclusion(holder: Holder, one: &Arc<Conclusion>, is_visible: bool) -> Record {
        Record::Conclusion {
            holder,
            conclusion: one.clone(),
            is_withdrawn: !is_visible,
        }
    }

    pub(crate) fn conclusions(
        holder: Holder,
        all: impl Iterator<Item = impl Borrow<Arc<Conclusion>>>,
    ) -> impl Iterator<Item = Record> {
        all.map(move |one| Record::conclusion(holder.clone(), one.borrow(), true))
    }

    pub(crate) fn groups<'a>(
        holder: &Holder,
        assignments: impl Iterator<Item = &'a Assignment>,
    ) -> impl Iterator<Item = Record> {
        assignments.map(|assignment| Record::Groups {
            holder: holder.clone(),
            assignment: assignment.clone(),
        })
    }

    pub(crate) fn event_batch(route: Route, serial: u64, step: &Step) -> Record {
        Record::EventBatch {
            route,
            serial,
            mark: step.mark,
            events: step.events.clone(),
            late_events: step.late_events.clone(),
        }
    }

    /// Returns the content of a page of readings, and nothing for any other record.
    pub(crate) fn readings(&self) -> &[SeriesDelta] {
        match self {
            Record::Readings { deltas, .. } => deltas,
            _ => &[],
        }
    }

    pub fn key(&self) -> RecordKey {
        match self {
            Record::Clock(_) => RecordKey::Clock,
            Record::Config(_) => RecordKey::Config,
            Record::EarlierContext(_) => RecordKey::EarlierContext,
            Record::SavedUpstream(_) => RecordKey::SavedUpstream,
            Record::Attachments(_) => RecordKey::Attachments,
            Record::SeenEvents { route, node, .. } => RecordKey::SeenEvents(*route, node.clone()),
            Record::SupersededCount(_) => RecordKey::SupersededCount,
            Record::Clear { serial, .. } => RecordKey::Clear(serial % CLEARS_STORED),
            Record::Discovered(saved) => RecordKey::Discovered(saved.sensor.name.clone()),
            Record::Rule(spec) => RecordKey::Rule(spec.source.name.clone()),
            Record::Sinks { rule, .. } => RecordKey::Sinks(rule.clone()),
            Record::Child(child) => RecordKey::Child(child.name.clone()),
            Record::Groups { holder, assignment } => {
                RecordKey::Groups(holder.clone(), assignment.name().clone())
            }
            Record::Conclusion {
                holder, conclusion, ..
            } => RecordKey::Conclusion(holder.clone(), conclusion.key),
            Record::EventBatch { route, serial, .. } => RecordKey::EventBatch(*route, *serial),
            Record::LastMark { route, node, .. } => RecordKey::LastMark(*route, node.clone()),
            Record::Readings { serial, .. } => RecordKey::Readings(*serial),
        }
    }
}
