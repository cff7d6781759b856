//! Remembers the trace of each event while the node holds the event back for the disk.

use std::collections::VecDeque;

use leafward_engine::Event;
use leafward_protocol::TraceContext;

use crate::telemetry::OutboundEvent;

/// Mirrors the node's two queues of unreleased events, oldest first: all events, and deliveries.
///
/// Call [`record_step`](Self::record_step) after each step, and a `release_` method for each event
/// that the node then gives up.
#[derive(Default)]
pub struct HeldEvents {
    event_traces: VecDeque<TraceContext>,
    delivery_traces: VecDeque<TraceContext>,
    /// For each delivery that a commit has already offered to the sinks: whether one queued it.
    are_queued: VecDeque<bool>,
}

impl HeldEvents {
    /// Takes the lengths of the node's queues, and returns whether the step has added to either.
    /// Only then is `trace` called.
    pub fn record_step(
        &mut self,
        (event_count, delivery_count): (usize, usize),
        trace: impl FnOnce() -> TraceContext,
    ) -> bool {
        let has_new =
            event_count > self.event_traces.len() || delivery_count > self.delivery_traces.len();
        if has_new {
            let trace = trace();
            self.event_traces.resize(event_count, trace);
            self.delivery_traces.resize(delivery_count, trace);
        }
        has_new
    }

    pub fn delivery_trace(&self, index: usize) -> TraceContext {
        self.delivery_traces.get(index).copied().unwrap_or_default()
    }

    /// Records that the next delivery was offered to the sinks before its release.
    pub fn record_queueing(&mut self, is_queued: bool) {
        self.are_queued.push_back(is_queued);
    }

    pub fn release_event(&mut self, event: Event) -> OutboundEvent {
        let trace = self.event_traces.pop_front().unwrap_or_default();
        OutboundEvent { event, trace }
    }

    /// Also returns what [`record_queueing`](Self::record_queueing) was told of this delivery.
    pub fn release_delivery(&mut self, event: Event) -> (OutboundEvent, Option<bool>) {
        let trace = self.delivery_traces.pop_front().unwrap_or_default();
        (OutboundEvent { event, trace }, self.are_queued.pop_front())
    }
}

#[cfg(test)]
mod tests {
    use super::*;
    use crate::overflow::tests::flapping;

    #[test]
    fn each_event_leaves_with_the_trace_of_the_step_that_made_it() {
        let (mut held, event) = (HeldEvents::default(), || flapping().next().unwrap().event);
        let trace = |trace_id| TraceContext {
            trace_id,
            ..TraceContext::default()
        };
        assert!(held.record_step((2, 1), || trace(1)));
        assert!(!held.record_step((2, 1), || panic!("a step without events needs no trace")));
        assert!(held.record_step((3, 2), || trace(2)));
        held.record_queueing(true);

        let events = [(); 3].map(|()| held.release_event(event()).trace.trace_id);
        assert_eq!(events, [1, 1, 2]);
        let deliveries = [(); 2].map(|()| held.release_delivery(event()));
        let deliveries = deliveries.map(|(outbound, queued)| (outbound.trace.trace_id, queued));
        assert_eq!(deliveries, [(1, Some(true)), (2, None)]);
    }
}
