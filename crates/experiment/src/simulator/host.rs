//! A simulated machine: its processor, its clock and its disk, and the agent that runs on it.

use std::sync::Arc;
use std::time::Duration;

use leafward_engine::{Time, earliest};
use leafward_node_agent::extension::{Origin, Tracer, Trigger};
use leafward_protocol::{Node, NodeConfig, RuleSpec, TraceContext};
use leafward_trace::Attributes;
use leafward_trace::names::span;

use super::agent::{Agent, Cause, Moment};
use super::application::DeliveryQueue;
use super::disk::Disk;
use super::inbox::{Inbox, Input};
use super::network::{ConnectionId, Network};
use super::{spans, time_of};
use crate::outcome::NodeUsage;
use crate::processor::Processor;
use crate::run::Observations;

const TICK: Duration = Duration::from_micros(1);

/// [`push`](Self::push) its input, and let it [`work`](Self::work) when [`due_ns`](Self::due_ns)
/// has come.
///
/// A step changes the node at once. Its output leaves when the processor has finished it.
pub struct Host {
    /// `None` while the host is down, or out of the tree.
    agent: Option<Agent>,
    /// Only a host that will be killed has one, because commits take real time.
    disk: Option<Disk>,
    inbox: Inbox,
    /// The readings that a killed agent had not taken.
    unanswered: Vec<Input>,
    deliveries: DeliveryQueue,
    processor: Processor,
    tracer: Tracer,
    skew_ns: i64,
    /// The earliest time for the node's next step.
    next_time: Time,
    /// After a timer's step an input has its turn, so that timers cannot starve the inbox.
    has_served_timer: bool,
    /// The processor's counts when the measured period began.
    usage_start: (u64, u64),
    queue_max: u64,
}

impl Host {
    pub fn new(processor: Processor, tracer: Tracer, skew_ns: i64, has_disk: bool) -> Self {
        Host {
            agent: None,
            disk: has_disk.then(Disk::default),
            inbox: Inbox::default(),
            unanswered: Vec::new(),
            deliveries: DeliveryQueue::default(),
            processor,
            tracer,
            skew_ns,
            next_time: Time::MIN,
            has_served_timer: false,
            usage_start: (0, 0),
            queue_max: 0,
        }
    }

    pub fn name(&self) -> &Arc<str> {
        &self.tracer.node
    }

    pub fn node(&self) -> Option<&Node> {
        Some(&self.agent.as_ref()?.node)
    }

    pub fn poll_probe(&mut self) -> Option<Arc<str>> {
        self.agent.as_mut()?.node.poll_probe()
    }

    pub fn deliveries(&mut self) -> &mut DeliveryQueue {
        &mut self.deliveries
    }

    pub fn slow_by(&mut self, factor: f64) {
        self.processor.slow_by(factor);
    }

    /// Starts the agent from its disk, or else afresh. Only the root is given `rules`.
    pub fn start(
        &mut self,
        config: &NodeConfig,
        rules: Option<&[RuleSpec]>,
        incarnation: u64,
        now_ns: i64,
    ) {
        let now = self.moment(now_ns).now;
        let restored = self
            .disk
            .as_ref()
            .and_then(|disk| disk.restore(incarnation, now));
        self.agent = Some(Agent::new(restored.unwrap_or_else(|| {
            let mut node = Node::new(config.clone(), incarnation, now);
            if self.disk.is_some() {
                node.start_saving();
            }
            node
        })));
        self.tracer
            .change(span::PRESENCE, now_ns, true, Attributes::default());
        self.inbox.push(Input::Config(Box::new(config.clone())));
        let rules = rules.map(|rules| Input::Rules(rules.to_vec()));
        for input in rules.into_iter().chain(self.unanswered.drain(..)) {
            self.inbox.push(input);
        }
    }

    /// Ends the agent with no chance to finish anything.
    pub fn stop(&mut self, now_ns: i64, observations: &mut Observations) {
        self.agent = None;
        self.processor.abort();
        self.unanswered = self.inbox.take_readings();
        self.tracer
            .change(span::PRESENCE, now_ns, false, Attributes::default());
        observations.record_spans(spans::take(&mut self.tracer));
    }

    /// Erases what a stopped agent has left behind.
    pub fn erase(&mut self) {
        self.disk = self.disk.take().map(|_| Disk::default());
        self.unanswered.clear();
        self.deliveries = DeliveryQueue::default();
    }

    pub fn push(&mut self, input: Input, now_ns: i64) {
        if self.agent.is_some() {
            self.inbox.push(input);
        }
        if self.processor.free_ns() > now_ns {
            self.queue_max = self.queue_max.max(self.inbox.step_count());
        }
    }

    pub fn waiting_count(&self) -> u64 {
        self.inbox.step_count()
    }

    pub fn has_input(&self) -> bool {
        !self.inbox.is_empty() || self.node().is_some_and(Node::is_in_burst)
    }

    /// Returns when the host has something to do. That may be in the past.
    pub fn due_ns(&self) -> Option<i64> {
        let node = self.node()?;
        let timer = earliest(node.poll_timeout(), node.commit_due());
        let timer_ns = timer.map(|time| self.instant_of(time.max(self.next_time)));
        let due_ns = if self.has_input() {
            i64::MIN
        } else {
            timer_ns?
        };
        Some(due_ns.max(self.processor.free_ns()))
    }

    fn instant_of(&self, time: Time) -> i64 {
        time.as_micros()
            .saturating_mul(1000)
            .saturating_sub(self.skew_ns)
    }

    fn moment(&self, now_ns: i64) -> Moment {
        let now = time_of(now_ns + self.skew_ns).max(self.next_time);
        Moment {
            now_ns,
            now,
            skew_ns: self.skew_ns,
        }
    }

    /// Takes one step, and sends its output. Returns the connections that must be closed.
    pub fn work(
        &mut self,
        now_ns: i64,
        network: &mut Network,
        observations: &mut Observations,
    ) -> Vec<ConnectionId> {
        let moment = self.moment(now_ns);
        let parent = self.node().and_then(Node::parent).cloned();
        if let Some(cause) = self.take_input(moment) {
            self.step(&cause, moment, observations);
        }
        if let Some(agent) = &mut self.agent {
            agent.review(parent.as_ref(), &mut self.tracer, now_ns);
        }
        self.send(now_ns, network, observations);
        self.agent
            .as_mut()
            .map(Agent::take_failed)
            .unwrap_or_default()
    }

    /// Gives the node what its next step is about.
    fn take_input(&mut self, moment: Moment) -> Option<Cause> {
        // An input that arrives just as a timer is due shares that timer's step, as in `replay`.
        let is_due =
            |due: &Time| *due < moment.now || (*due == moment.now && self.inbox.is_empty());
        let due_ns = self
            .node()?
            .poll_timeout()
            .filter(is_due)
            .map(|due| self.instant_of(due));
        let (agent, tracer) = (self.agent.as_mut()?, &mut self.tracer);
        if agent.node.is_in_burst() {
            return Some(agent.take_from_burst(moment.now, tracer));
        }
        let due_ns = due_ns.filter(|_| !self.has_served_timer || self.inbox.is_empty());
        self.has_served_timer = due_ns.is_some();
        if let Some(due_ns) = due_ns {
            return Some(Cause::Timer { due_ns });
        }
        if let Some(input) = self.inbox.pop_if(|input| input.step_count() > 0) {
            return Some(agent.take(input, moment, tracer));
        }
        while let Some(input) = self.inbox.pop_if(|input| input.step_count() == 0) {
            agent.take(input, moment, tracer);
        }
        Some(Cause::Change)
    }

    fn step(&mut self, cause: &Cause, moment: Moment, observations: &mut Observations) {
        let Some(agent) = &mut self.agent else {
            return;
        };
        let trigger = match cause {
            Cause::Readings { taken, arrived_ns } => Trigger::Readings(
                Origin {
                    arrived_ns: *arrived_ns,
                    parent: None,
                },
                taken,
            ),
            Cause::Message(trace) => Trigger::Message(trace),
            Cause::Timer { due_ns } => Trigger::Timer { due_ns: *due_ns },
            Cause::Change => Trigger::Change,
        };
        let (node, Moment { now, now_ns, .. }) = (&mut agent.node, moment);
        let (processor, tracer) = (&mut self.processor, &mut self.tracer);
        let mut sent = None;
        node.step_metered(now, |work| {
            let end_ns = processor.book(now_ns, work);
            Some(*sent.insert(trigger.trace_during(tracer, now_ns..end_ns)))
        });
        let (work, has_events) = (node.take_work(), node.untaken_counts() != (0, 0));
        let trace = sent.unwrap_or_else(|| {
            let end_ns = processor.book(now_ns, work);
            if has_events || matches!(cause, Cause::Readings { .. } | Cause::Message(_)) {
                trigger.trace_during(tracer, now_ns..end_ns)
            } else {
                TraceContext::default()
            }
        });
        // An event's id includes its time, so the next step needs another time.
        let needs_new_time = has_events || matches!(cause, Cause::Timer { .. });
        self.next_time = if needs_new_time { now + TICK } else { now };
        node.handle_busy(processor.busy(work));
        if let Some(disk) = &mut self.disk {
            disk.commit(node, now);
        }
        while let Some(event) = node.poll_event() {
            if event.node == tracer.node {
                tracer.event(&trace, &event);
                observations.deliveries.record_made(event);
            }
        }
        while let Some(event) = node.poll_delivery() {
            self.deliveries.push(event, trace);
        }
    }

    /// Sends what waits for room on a connection.
    pub fn send(&mut self, now_ns: i64, network: &mut Network, observations: &mut Observations) {
        if let Some(agent) = &mut self.agent {
            let sent_ns = now_ns.max(self.processor.released_ns());
            agent.send(network, &mut self.tracer, sent_ns);
            self.deliveries.send(network, &mut self.tracer, sent_ns);
        }
        observations.record_spans(spans::take(&mut self.tracer));
    }

    pub fn reset_usage(&mut self) {
        self.usage_start = (self.processor.step_count(), self.processor.busy_ns());
        self.queue_max = self.inbox.step_count();
    }

    /// `length` is the time since `reset_usage`.
    pub fn usage(&self, length: Duration) -> NodeUsage {
        let busy_ns = (self.processor.busy_ns() - self.usage_start.1) as f64;
        let capacity_ns = length.as_nanos() as f64 * f64::from(self.processor.core_count());
        NodeUsage {
            node: self.name().clone(),
            step_count: self.processor.step_count() - self.usage_start.0,
            // The last step is booked whole, even if it ends after the period.
            busy_share: (busy_ns / capacity_ns).min(1.0),
            queue_max: self.queue_max,
        }
    }
}
