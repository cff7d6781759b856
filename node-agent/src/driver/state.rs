//! The parts under the driver's lock, and how the node's outputs get to them.

use std::collections::BTreeMap;
use std::sync::Arc;
use std::sync::atomic::Ordering;

use leafward_engine::Time;
use leafward_protocol::{Node, NodeConfig, Route, Ticket, Trouble};
use leafward_trace::names::receiver;

use super::Signals;
use super::held::HeldEvents;
use super::persistence::Persistence;
use super::stepper::Stepper;
use super::update::Update;
use crate::extension::StepObserver;
use crate::history::RecentEvents;
use crate::inspection::Refusals;
use crate::link::{LinkHealth, Links};
use crate::memory::Share;
use crate::options::Options;
use crate::outbox::Outbox;
use crate::sinks::Sinks;
use crate::slow::{Release, SlowNode};
use crate::sources::Sources;
use crate::store::{PendingWrite, QueueId, RestoredQueue, SavedQueue};
use crate::subscription::{Feed, Subscribers};
use crate::telemetry::{OutboundEvent, Telemetry};

/// The node and the parts that serve it. Each part owns its state; this type only connects them.
///
/// Any task may call a part's methods. The node can be read through [`node`](Self::node), but
/// changed only through [`update`](Self::update).
pub struct State {
    pub stepper: Stepper,
    pub persistence: Persistence,
    pub links: Links,
    pub link_health: LinkHealth,
    pub subscribers: Subscribers,
    pub sources: Sources,
    pub sinks: Sinks,
    /// Takes the deliveries in place of the sinks, if the agent is isolated.
    pub outbox: Option<Outbox>,
    pub telemetry: Telemetry,
    pub history: RecentEvents,
    pub refusals: Refusals,
    /// Only an experiment sets this and the next.
    pub slow: Option<Box<SlowNode>>,
    pub step_observer: Option<Arc<dyn StepObserver>>,
    /// Why the manifests are not applied or not saved, if the agent follows any.
    pub manifest_trouble: Option<Trouble>,
    pub(super) held: HeldEvents,
    name: Arc<str>,
    is_stopping: bool,
    /// The version of the node's report that watchers were last told of.
    report_version: Option<u64>,
    pub(super) signals: Arc<Signals>,
}

impl State {
    pub(super) fn new(
        name: Arc<str>,
        identity: u64,
        options: &Options,
        signals: Arc<Signals>,
    ) -> Self {
        let persistence = Persistence::new(identity, signals.troubles.clone());
        let journal = persistence.journal().clone();
        let sinks_pool = options.memory.pool(Share::Sinks);
        State {
            stepper: Stepper::new(!options.is_isolated),
            persistence,
            links: Links::default(),
            link_health: LinkHealth::default(),
            subscribers: Subscribers::new(&options.memory),
            sources: Sources::default(),
            outbox: options
                .is_isolated
                .then(|| Outbox::new(journal.clone(), sinks_pool)),
            sinks: Sinks::new(signals.troubles.clone(), journal, sinks_pool),
            telemetry: Telemetry::new(&name, options),
            history: RecentEvents::new(options.state.is_some()),
            refusals: Refusals::default(),
            slow: None,
            step_observer: None,
            manifest_trouble: None,
            held: HeldEvents::default(),
            name,
            is_stopping: false,
            report_version: None,
            signals,
        }
    }

    /// Returns `None` until the agent is configured.
    pub fn node(&self) -> Option<&Node> {
        self.stepper.node()
    }

    /// Returns the guard through which the node is changed.
    pub fn update(&mut self) -> Update<'_> {
        Update::new(self)
    }

    /// Reads the node's clock.
    pub fn now(&mut self) -> Time {
        let now = self.stepper.now();
        if now.jumped_from.is_some() {
            // After a jump the node needs a step. The saver makes it if no input comes first.
            self.persistence.journal().has_changes.notify_one();
        }
        now.time
    }

    /// Returns whether the disk, an uplink or a lossless subscriber is far behind.
    pub fn is_congested(&self) -> bool {
        self.node().is_some_and(Node::is_congested) || self.subscribers.is_congested()
    }

    /// Returns whether a device's readings must wait. Nothing but the node's own disk makes them.
    pub fn awaits_disk(&self) -> bool {
        self.node().is_some_and(Node::awaits_disk)
    }

    /// Returns whether frames from below must wait. Frames from above never wait: they bring the
    /// acknowledgements that empty the queues, so two nodes cannot wait for each other.
    pub fn holds_back_children(&self) -> bool {
        self.awaits_disk() || self.subscribers.is_congested() || self.has_full_queue()
    }

    /// Returns whether streams of readings must wait, so that none of their results is dropped.
    pub fn holds_back_streams(&self) -> bool {
        self.node().is_some_and(Node::holds_back_streams)
            || self.subscribers.is_congested()
            || self.has_full_queue()
    }

    fn has_full_queue(&self) -> bool {
        self.slow.as_deref().is_some_and(SlowNode::is_full)
    }

    /// Returns whether the node has evaluated all input, and the nodes above have all its output.
    pub fn is_drained(&self) -> bool {
        self.node().is_none_or(Node::is_drained)
            && self.slow.as_deref().is_none_or(SlowNode::is_idle)
    }

    pub fn slow_down(&mut self, slow: SlowNode) {
        self.slow = Some(Box::new(slow));
        self.stepper
            .node_mut()
            .into_iter()
            .for_each(Node::meter_work);
    }

    /// Returns `None` unless the node is slow, because all output may then leave at once.
    pub fn release(&self) -> Option<Release> {
        self.slow.as_deref().map(SlowNode::release)
    }

    /// Wakes the tasks that carry output away, because a step of a slow node has ended.
    pub fn release_output(&mut self) {
        self.outbox.iter_mut().for_each(Outbox::wake);
        self.propagate();
    }

    pub fn is_ready(&self) -> bool {
        self.node().is_some() && !self.is_stopping
    }

    pub fn is_stopping(&self) -> bool {
        self.is_stopping
    }

    /// Returns a ticket for the events that wait for the disk, if there are any.
    pub fn unsaved(&self) -> Option<Ticket> {
        let node = self.node()?;
        Some(node.ticket()).filter(|ticket| !node.has_saved(*ticket))
    }

    /// Refuses further readings. Subscribers still get the events that wait for the disk.
    pub fn stop_input(&mut self) {
        self.is_stopping = true;
        self.signals.is_ready.store(false, Ordering::Relaxed);
    }

    /// Closes all inputs and subscriptions. The uplinks and sinks stay, so that their queues drain.
    pub fn begin_stop(&mut self) {
        self.stop_input();
        self.sources.disconnect();
        self.links.drop_children();
        self.links.close_descendants(self.stepper.node_mut());
        self.subscribers.end_all();
        self.outbox.iter_mut().for_each(Outbox::wake);
        self.slow.as_deref().into_iter().for_each(SlowNode::wake);
        self.sinks.try_again();
        self.signals.status.send_replace(());
        self.signals.changed.notify_waiters();
    }

    pub(super) fn configure_parts(&mut self, config: &NodeConfig) {
        self.links.pending_orders().keep_children(&config.children);
        let may_connect = !self.is_stopping && self.outbox.is_none();
        self.sources.configure(config, may_connect);
        if let Some(node) = self.stepper.node() {
            self.refusals.forget_removed(node);
        }
        self.signals.troubles.notify_one();
    }

    /// Brings the parts up to date with the node, and wakes the tasks that have work as a result.
    pub(super) fn propagate(&mut self) {
        self.stepper.end_burst();
        let is_ready = self.is_ready();
        self.signals.is_ready.store(is_ready, Ordering::Relaxed);
        let release = self.release();
        let Some(node) = self.stepper.node_mut() else {
            return;
        };
        self.links.follow(node, release);
        self.telemetry
            .record_link(self.links.linked_peer(Route::Parent));
        if self.report_version.replace(node.report_version()) != self.report_version {
            self.telemetry.record_rules(node);
            self.signals.status.send_replace(());
        }
        if node.engine().has_job() || node.has_analysis() {
            self.signals.jobs.notify_waiters();
        }
        if self.stepper.reschedule() {
            self.signals.timer.notify_one();
        }
        self.persistence.schedule(self.stepper.commit_due());
        self.signals.changed.notify_waiters();
    }

    /// Hands subscribers and sinks the events that the node has released. A node that saves its
    /// state releases an event only once the event is on disk.
    pub(super) fn dispatch_events(&mut self) {
        while let Some(event) = self.stepper.node_mut().and_then(Node::poll_event) {
            let outbound = self.held.release_event(event);
            if outbound.event.node == self.name {
                self.telemetry.record_event(&outbound);
                self.subscribers.publish(Feed::Own, &outbound);
            }
            self.subscribers.publish(Feed::Subtree, &outbound);
            if self.outbox.is_none() && self.node().is_some_and(|it| it.config().parent.is_none()) {
                self.history.push(&outbound.event);
            }
        }
        while let Some(event) = self.stepper.node_mut().and_then(Node::poll_delivery) {
            let (outbound, was_queued) = self.held.release_delivery(event);
            let has_subscriber = self.subscribers.publish(Feed::Deliveries, &outbound);
            let is_queued = was_queued.unwrap_or_else(|| self.queue_delivery(&outbound));
            if !is_queued && !has_subscriber {
                let now_ns = outbound.trace.until_ns;
                self.telemetry
                    .handed_over(&outbound, receiver::NOBODY, now_ns);
            }
        }
    }

    /// Returns false if the event's rule is known to have no sink.
    fn queue_delivery(&mut self, outbound: &OutboundEvent) -> bool {
        if let Some(outbox) = &mut self.outbox {
            outbox.push(outbound.clone());
            return true;
        }
        self.stepper
            .node()
            .is_some_and(|node| self.sinks.deliver(outbound, node))
    }

    pub(super) fn restore_queues(&mut self, queues: BTreeMap<QueueId, RestoredQueue>) {
        for (id, saved) in queues {
            match &mut self.outbox {
                Some(outbox) if id == SavedQueue::OUTBOX => outbox.restore(saved.events),
                _ => self.sinks.restore(id, saved),
            }
        }
    }

    /// Makes the next commit write the whole state, if the agent has a store.
    pub(super) fn save_afresh(&mut self) {
        if let Some(node) = self
            .stepper
            .node_mut()
            .filter(|_| self.persistence.is_in_use())
        {
            self.persistence.start_afresh(node);
            self.sinks.journal_all();
            self.outbox.iter().for_each(Outbox::journal_all);
        }
    }

    /// Starts to write what has changed. Returns `None` if there is nothing to write.
    pub(super) fn begin_commit(&mut self) -> Option<PendingWrite> {
        self.node()
            .filter(|node| node.is_saving() && self.persistence.is_in_use())?;
        if self.stepper.commit_due().is_none() {
            self.update().request_step();
        }
        let commit = self.stepper.node_mut()?.begin_commit().unwrap_or_default();
        // Deliveries enter their queues here, so that they share a commit with the state that made
        // them.
        for (index, event) in commit.deliveries.into_iter().enumerate() {
            let trace = self.held.delivery_trace(index);
            let is_queued = self.queue_delivery(&OutboundEvent { event, trace });
            self.held.record_queueing(is_queued);
        }
        let sources = self.sources.begin_commit(commit.starts_afresh);
        self.persistence
            .begin_commit(commit.starts_afresh, commit.changes, sources)
    }

    /// Releases the events that waited for the commit, whether or not it succeeded.
    pub(super) fn end_commit(&mut self, written: Result<(), String>) {
        if let Some(node) = self.stepper.node_mut() {
            self.persistence.end_commit(written, node);
        }
        self.outbox.iter_mut().for_each(Outbox::wake);
        self.dispatch_events();
        self.propagate();
        self.signals.committed.notify_waiters();
    }
}
