//! One node of the tree. `handle_*` takes input, `step` acts on it, `poll_*` gives output.

mod bursts;
mod child;
mod children;
mod clock;
mod demand;
mod events;
mod express;
mod introspection;
mod journal;
mod ledger;
mod parent;
mod placement;
mod readings;
mod reporting;
mod resets;
mod restoring;
mod saving;
mod sinks;
mod topology;
mod windows;

use std::borrow::Cow;
use std::collections::BTreeMap;
use std::sync::Arc;

use leafward_engine::{ConclusionKey, Engine, Event, Reading, Sensor, Time, earliest};
use rustc_hash::{FxHashMap, FxHashSet};

use bursts::Arrival;
use child::Child;
use express::Express;
use journal::{Journal, Outflow};
pub use journal::{READINGS_SAVED_WITHIN, WAITS_SAVED_WITHIN};
use ledger::Ledger;
use parent::Parent;
use placement::Placement;
pub use readings::ReadingError;
use resets::Resets;
pub use restoring::NoConfig;
pub use saving::Ticket;
pub use sinks::KnownSinks;
use sinks::SinkBook;
use topology::Agreement;
use windows::Windows;

use crate::link::Downlink;
use crate::root::RuleBook;
use crate::{Down, NodeConfig, RuleSpec, Step, TraceContext, Trouble, Up};

#[derive(Clone, Debug, PartialEq, Eq, thiserror::Error)]
#[error("rules enter at the root, and `{0}` is not the root")]
pub struct NotRoot(pub Arc<str>);

type Children = BTreeMap<Arc<str>, Child>;

pub struct Node {
    config: Arc<NodeConfig>,
    incarnation: u64,
    /// The incarnation since which it has remembered its readings.
    memory: u64,
    own_sensors: FxHashMap<Arc<str>, Arc<Sensor>>,
    /// `None` on the root.
    parent: Option<Parent>,
    children: Children,
    express: Express,
    /// On the root: the nodes that send straight to it.
    descendants: BTreeMap<Arc<str>, Downlink>,
    /// On the root, once it has been handed rules.
    rule_book: Option<RuleBook>,
    agreement: Agreement,
    placement: Placement,
    engine: Engine,
    /// The input of the coming step.
    inbox: Vec<Input>,
    arrival: Option<Arrival>,
    /// What the present step has for the parent.
    outgoing: Step,
    /// Empty between steps; kept for its capacity.
    own_events: Vec<Event>,
    events: Outflow,
    deliveries: Outflow,
    journal: Journal,
    sink_book: SinkBook,
    troubles: Vec<Trouble>,
    ledger: Ledger,
    resets: Resets,
    windows: Windows,
    /// Conclusions that two nodes have raised, as happens when an edit is made during a cut.
    contested: FxHashSet<ConclusionKey>,
    stepped_at: Time,
    /// Something other than readings and events has happened since the last step.
    must_reconcile: bool,
    /// Only the report has changed. That is far more frequent near the root of a large tree.
    must_report: bool,
    /// When a child times out, or the wait for neighbours to agree ends.
    deadline: Option<Time>,
    next_session: u64,
    report_version: u64,
}

enum Input {
    Reading(Reading),
    FromChild(Arc<str>, Arc<Up>),
    FromParent(Arc<Down>),
    FromDescendant(Arc<str>, Arc<Up>),
}

impl Node {
    /// `incarnation` is random, so that no session is mistaken for one from before a restart.
    pub fn new(config: NodeConfig, incarnation: u64, now: Time) -> Self {
        let mut node = Node {
            engine: Engine::new(config.name.clone()),
            config: Arc::new(config.clone()),
            incarnation,
            memory: incarnation,
            own_sensors: FxHashMap::default(),
            parent: config.parent.as_ref().map(|_| Parent::new(incarnation)),
            children: BTreeMap::new(),
            rule_book: None,
            agreement: Agreement::default(),
            placement: Placement::default(),
            inbox: Vec::new(),
            arrival: None,
            outgoing: Step::default(),
            own_events: Vec::new(),
            events: Outflow::default(),
            deliveries: Outflow::default(),
            journal: Journal::default(),
            sink_book: SinkBook::default(),
            troubles: Vec::new(),
            ledger: Ledger::default(),
            resets: Resets::default(),
            windows: Windows::default(),
            contested: FxHashSet::default(),
            stepped_at: now,
            express: Express::new(incarnation),
            descendants: BTreeMap::new(),
            must_reconcile: true,
            must_report: false,
            deadline: None,
            next_session: incarnation,
            report_version: 0,
        };
        node.apply_config(config, now);
        node
    }

    pub fn config(&self) -> &NodeConfig {
        &self.config
    }

    pub fn handle_config(&mut self, config: NodeConfig, now: Time) {
        if config != *self.config {
            self.apply_config(config, now);
        }
    }

    /// Replaces all rules. Until it is first called, a root leaves its tree running what it runs.
    pub fn handle_rules(&mut self, rules: Vec<RuleSpec>) -> Result<(), NotRoot> {
        if self.parent.is_some() {
            return Err(NotRoot(self.config.name.clone()));
        }
        let is_first = self.rule_book.is_none();
        if self.rule_book.get_or_insert_default().replace(rules) || is_first {
            self.placement.reconsider();
            self.must_reconcile = true;
        }
        Ok(())
    }

    /// All input since the last step counts as having arrived together.
    pub fn step(&mut self, now: Time) {
        self.step_with(now, || None);
    }

    /// The readings and events that this step sends up carry `cause`. It is asked once the rules
    /// have run, and only if there is something to send.
    pub fn step_with(&mut self, now: Time, cause: impl FnOnce() -> Option<TraceContext>) {
        let troubles_before = self.trouble_count();
        self.stepped_at = now;
        self.run_engine(now, Engine::catch_up);
        let mut inbox = std::mem::take(&mut self.inbox);
        for input in inbox.drain(..) {
            match input {
                Input::Reading(reading) => self.take_reading(Cow::Owned(reading), now),
                Input::FromChild(name, message) => self.take_from_child(&name, &message, now),
                Input::FromParent(message) => self.take_from_parent(&message, now),
                Input::FromDescendant(name, message) => {
                    self.take_from_descendant(&name, &message, now)
                }
            }
        }
        self.inbox = inbox;
        let is_reconciling = std::mem::take(&mut self.must_reconcile)
            || self.deadline.is_some_and(|deadline| deadline <= now);
        if is_reconciling {
            self.time_out_children(now);
            self.follow_topology(now);
            self.learn_sinks();
            self.resets.expire(now);
            self.place(now);
            self.deadline = self
                .children
                .values()
                .map(|child| child.deadline)
                .chain([self.resets.deadline(), self.windows.deadline(now)])
                .chain([self.express.fence_deadline()])
                .fold(self.agreement.deadline(), earliest);
        }
        self.run_engine(now, Engine::step);
        if is_reconciling || self.ledger.is_in_doubt {
            self.square_ledger(now);
        }
        self.restate();
        self.open_express_session(now);
        if !self.outgoing.is_empty() || !self.express.outgoing.is_empty() {
            let cause = cause();
            self.send_step(cause);
            self.send_express(cause);
        }
        let has_news = is_reconciling || troubles_before != self.trouble_count();
        if std::mem::take(&mut self.must_report) || has_news {
            self.report_version += 1;
            self.tell_parent();
        }
        self.note_step(has_news, now);
    }

    /// Grows when a rule stops, or events are dropped.
    fn trouble_count(&self) -> u64 {
        self.engine.fault_count() + self.lost_event_count()
    }

    fn lost_event_count(&self) -> u64 {
        let to_parent = self.parent.as_ref().map(|parent| &parent.link.parcels);
        to_parent.map_or(0, |parcels| parcels.lost_event_count)
            + self.express.link.parcels.lost_event_count
    }

    /// In place of [`QUEUE_MAX_EVENTS`](crate::QUEUE_MAX_EVENTS), for the present links upwards.
    pub fn limit_queues(&mut self, max_events: usize) {
        for (_, link) in saving::uplinks(&mut self.parent, &mut self.express) {
            link.parcels.max_events = max_events;
        }
    }

    /// When to call `step` if no input comes first.
    pub fn poll_timeout(&self) -> Option<Time> {
        earliest(self.engine.poll_timeout(), self.deadline)
    }

    pub(crate) fn rule_book(&self) -> Option<&RuleBook> {
        self.rule_book.as_ref()
    }

    pub(crate) fn engine(&self) -> &Engine {
        &self.engine
    }
}
