//! Takes the node's events to subscribers and sinks, once they are on disk.

use std::collections::VecDeque;

use leafward_engine::Event;
use leafward_protocol::{Node, TraceContext};
use leafward_trace::names::receiver;

use super::{NodeDriver, State};
use crate::subscription::Source;
use crate::telemetry::Outbound;

/// What is known of each event that the node has yet to give, oldest first.
#[derive(Default)]
pub struct Held {
    event_causes: VecDeque<TraceContext>,
    delivery_causes: VecDeque<TraceContext>,
    /// For the deliveries that are in their queues already: whether some queue took them.
    are_taken: VecDeque<bool>,
}

impl Held {
    /// Gives whether the step has made events, and only then asks for its cause.
    pub fn note_step(&mut self, node: &Node, cause: impl FnOnce() -> TraceContext) -> bool {
        let (event_count, delivery_count) = node.untaken_counts();
        let has_new =
            event_count > self.event_causes.len() || delivery_count > self.delivery_causes.len();
        if has_new {
            let cause = cause();
            self.event_causes.resize(event_count, cause);
            self.delivery_causes.resize(delivery_count, cause);
        }
        has_new
    }
}

impl State {
    /// Gives false if the rule is known to have no sink.
    fn queue_delivery(&mut self, outbound: &Outbound) -> bool {
        match (&mut self.experiment, &self.node) {
            (Some(experiment), _) => {
                experiment.outbox.push(outbound.clone());
                true
            }
            (None, node) => node
                .as_ref()
                .is_some_and(|node| self.sinks.deliver(outbound, node)),
        }
    }

    /// They go to disk in their queues, in the same commit as the state that made them.
    pub(super) fn queue_held_deliveries(&mut self, deliveries: Vec<Event>) {
        for (index, event) in deliveries.into_iter().enumerate() {
            let cause = self
                .held
                .delivery_causes
                .get(index)
                .copied()
                .unwrap_or_default();
            let is_taken = self.queue_delivery(&Outbound { event, cause });
            self.held.are_taken.push_back(is_taken);
        }
    }
}

impl NodeDriver {
    /// After each step that makes events, and each commit.
    pub(super) fn let_out(&self, state: &mut State) {
        while let Some(event) = state.node.as_mut().and_then(Node::poll_event) {
            let cause = state.held.event_causes.pop_front().unwrap_or_default();
            let outbound = Outbound { event, cause };
            if outbound.event.node == self.name {
                state.telemetry.tracer.event(&cause, &outbound.event);
                state.telemetry.figures.count(&outbound.event);
                state.subscribers.publish(Source::Own, &outbound);
            }
            state.subscribers.publish(Source::Subtree, &outbound);
        }
        while let Some(event) = state.node.as_mut().and_then(Node::poll_delivery) {
            let cause = state.held.delivery_causes.pop_front().unwrap_or_default();
            let outbound = Outbound { event, cause };
            let has_subscriber = state.subscribers.publish(Source::Deliveries, &outbound);
            let is_taken = state
                .held
                .are_taken
                .pop_front()
                .unwrap_or_else(|| state.queue_delivery(&outbound));
            if !is_taken && !has_subscriber {
                state
                    .telemetry
                    .handed_over(&outbound, receiver::NOBODY, cause.until_ns);
            }
        }
    }
}
