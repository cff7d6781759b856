//! The queues between a node and those who watch its events.

use std::collections::VecDeque;
use std::sync::Arc;
use std::task::{Context, Poll, Waker};

use futures::Stream;
use leafward_engine::Event;
use leafward_protocol::Node;
use leafward_trace::names::receiver;

use crate::clock::steady_ns;
use crate::driver::NodeDriver;
use crate::overflow::Bound;
use crate::telemetry::Outbound;

const SUBSCRIBERS_MAX: usize = 256;
/// Past this, a subscriber's oldest events go, in pairs; or, if it may lose none, the node's inputs wait.
const QUEUE_MAX_EVENTS: usize = 65_536;
const BATCH_MAX_EVENTS: usize = 128;

#[derive(Clone, Copy, Debug, Default, PartialEq, Eq)]
pub enum Source {
    /// The record of every event at or below the node.
    #[default]
    Subtree,
    /// What the node itself hands to the application.
    Deliveries,
    /// What the node itself makes.
    Own,
}

#[derive(Clone, Debug, Default)]
pub struct Interest {
    pub source: Source,
    pub rule: Option<String>,
    pub include_raised: bool,
    /// Only for a subscriber in this process: no remote one may hold up the rules.
    pub is_lossless: bool,
}

#[derive(Debug, Default, PartialEq)]
pub struct EventBatch {
    /// How many events were dropped just before these.
    pub lost_count: u64,
    pub events: Vec<Event>,
}

#[derive(Debug, thiserror::Error)]
#[error("this agent already has {SUBSCRIBERS_MAX} subscribers to its events, which is the limit")]
pub struct TooManySubscribers;

#[derive(Default)]
pub struct Subscribers {
    queues: Vec<Queue>,
    last_id: u64,
    pub dropped_count: u64,
}

struct Queue {
    id: u64,
    interest: Interest,
    /// What was raised at the start. The node holds as much, so it is exempt from the bound.
    raised: VecDeque<Event>,
    events: VecDeque<Outbound>,
    bound: Bound,
    lost_count: u64,
    has_ended: bool,
    waker: Option<Waker>,
}

impl Subscribers {
    /// Gives whether anybody wants it.
    pub fn publish(&mut self, source: Source, outbound: &Outbound) -> bool {
        let mut is_wanted = false;
        for queue in &mut self.queues {
            if queue.interest.source == source && !queue.has_ended && queue.wants(&outbound.event) {
                self.dropped_count += queue.push(outbound.clone());
                is_wanted = true;
            }
        }
        is_wanted
    }

    pub fn waiting_count(&self) -> usize {
        self.queues.iter().map(|queue| queue.events.len()).sum()
    }

    pub fn is_congested(&self) -> bool {
        let is_full = |queue: &Queue| queue.events.len() >= QUEUE_MAX_EVENTS;
        self.queues
            .iter()
            .any(|queue| queue.interest.is_lossless && !queue.has_ended && is_full(queue))
    }

    /// Each subscriber still gets what is queued for it.
    pub fn end_all(&mut self) {
        for queue in &mut self.queues {
            queue.has_ended = true;
            queue.wake();
        }
    }
}

impl Queue {
    fn new(id: u64, interest: Interest) -> Self {
        Queue {
            id,
            interest,
            raised: VecDeque::new(),
            events: VecDeque::new(),
            bound: Bound::new(QUEUE_MAX_EVENTS),
            lost_count: 0,
            has_ended: false,
            waker: None,
        }
    }

    fn wants(&self, event: &Event) -> bool {
        self.interest
            .rule
            .as_ref()
            .is_none_or(|rule| **rule == *event.conclusion.rule)
    }

    /// Gives how many events it dropped.
    fn push(&mut self, outbound: Outbound) -> u64 {
        self.events.push_back(outbound);
        self.wake();
        if self.interest.is_lossless || !self.bound.is_exceeded_by(self.events.len()) {
            return 0;
        }
        let dropped = self
            .bound
            .trim(&mut self.events, 0, |outbound| &outbound.event);
        self.lost_count += dropped.len() as u64;
        dropped.len() as u64
    }

    fn wake(&mut self) {
        if let Some(waker) = self.waker.take() {
            waker.wake();
        }
    }

    /// `on_leaving` is told of each event, but for those that were raised at the start.
    fn take_batch(&mut self, on_leaving: impl FnMut(&Outbound)) -> Option<EventBatch> {
        let (events, lost_count): (Vec<Event>, _) = match self.raised.len().min(BATCH_MAX_EVENTS) {
            0 => {
                let leaving = self.events.drain(..self.events.len().min(BATCH_MAX_EVENTS));
                let events = leaving.inspect(on_leaving).map(|outbound| outbound.event);
                (events.collect(), std::mem::take(&mut self.lost_count))
            }
            count => (self.raised.drain(..count).collect(), 0),
        };
        (!events.is_empty()).then_some(EventBatch { lost_count, events })
    }
}

/// A node's events, in order. It ends when the agent stops, or is no longer the root.
pub struct Subscription {
    driver: Arc<NodeDriver>,
    id: u64,
}

impl Subscription {
    pub(crate) fn open(
        driver: Arc<NodeDriver>,
        interest: Interest,
    ) -> Result<Self, TooManySubscribers> {
        let full = driver.lock().subscribers.queues.len() >= SUBSCRIBERS_MAX;
        if full {
            Err(TooManySubscribers)
        } else {
            Ok(Self::open_unlimited(driver, interest))
        }
    }

    pub(crate) fn open_unlimited(driver: Arc<NodeDriver>, interest: Interest) -> Self {
        let mut state = driver.lock();
        state.subscribers.last_id += 1;
        let id = state.subscribers.last_id;
        let mut queue = Queue::new(id, interest);
        queue.has_ended = state.is_stopping;
        if queue.interest.include_raised {
            queue.raised = state
                .node
                .iter()
                .flat_map(match queue.interest.source {
                    Source::Subtree | Source::Own => Node::raised,
                    Source::Deliveries => Node::raised_deliveries,
                })
                .filter(|event| queue.wants(event))
                .collect();
        }
        state.subscribers.queues.push(queue);
        drop(state);
        Subscription { driver, id }
    }
}

impl Stream for Subscription {
    type Item = EventBatch;

    fn poll_next(
        self: std::pin::Pin<&mut Self>,
        context: &mut Context<'_>,
    ) -> Poll<Option<EventBatch>> {
        let state = &mut *self.driver.lock();
        let Some(queue) = state
            .subscribers
            .queues
            .iter_mut()
            .find(|queue| queue.id == self.id)
        else {
            return Poll::Ready(None);
        };
        let (is_delivery, mut now_ns) = (queue.interest.source == Source::Deliveries, None);
        let batch = queue.take_batch(|outbound| {
            if is_delivery {
                let now_ns = *now_ns.get_or_insert_with(steady_ns);
                state
                    .telemetry
                    .handed_over(outbound, receiver::SUBSCRIBER, now_ns);
            }
        });
        if batch.is_none() && !queue.has_ended {
            queue.waker = Some(context.waker().clone());
            return Poll::Pending;
        }
        if queue.interest.is_lossless {
            self.driver.notify_changed();
        }
        Poll::Ready(batch)
    }
}

impl Drop for Subscription {
    fn drop(&mut self) {
        if let Some(mut state) = self.driver.lock_unless_panicked() {
            state.subscribers.queues.retain(|queue| queue.id != self.id);
            self.driver.notify_changed();
        }
    }
}

#[cfg(test)]
mod tests {
    use super::*;
    use crate::overflow::tests::flapping;

    /// Publishes five events too many; expects congestion, the count lost and the first one kept.
    #[track_caller]
    fn check(is_lossless: bool, expected: (bool, u64, u64)) {
        let interest = Interest {
            is_lossless,
            ..Interest::default()
        };
        let mut subscribers = Subscribers {
            queues: vec![Queue::new(1, interest)],
            ..Subscribers::default()
        };
        for outbound in flapping().take(QUEUE_MAX_EVENTS + 5) {
            subscribers.publish(Source::Subtree, &outbound);
        }
        let is_congested = subscribers.is_congested();
        let batch = subscribers.queues[0].take_batch(|_| {}).unwrap();
        assert_eq!(
            (is_congested, batch.lost_count, batch.events[0].version),
            expected
        );
        assert_eq!(subscribers.dropped_count, expected.1);
        assert!(!subscribers.is_congested());
        assert_eq!(
            subscribers.queues[0].take_batch(|_| {}).unwrap().lost_count,
            0
        );
    }

    #[test]
    fn a_slow_subscriber_loses_the_oldest_events_and_is_told() {
        check(false, (false, 6556, 6556));
    }

    #[test]
    fn a_lossless_subscriber_holds_up_the_inputs_instead() {
        check(true, (true, 0, 0));
    }
}
