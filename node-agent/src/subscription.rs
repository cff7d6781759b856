//! The queues between a node and the subscribers to its events.

use std::collections::VecDeque;
use std::pin::Pin;
use std::sync::Arc;
use std::task::{Context, Poll, Waker};

use futures::Stream;
use leafward_engine::Event;
use leafward_trace::names::receiver;

use crate::clock::steady_ns;
use crate::driver::NodeDriver;
use crate::overflow::QueueBound;
use crate::telemetry::OutboundEvent;

const SUBSCRIBERS_MAX: usize = 256;
/// Beyond this length a subscriber's oldest events are dropped, in pairs. For a lossless subscriber
/// the node's inputs wait instead.
const QUEUE_MAX_EVENTS: usize = 65_536;
const BATCH_MAX_EVENTS: usize = 128;

/// Which of a node's events a subscriber gets.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq)]
pub enum Feed {
    /// Every event made at or below the node.
    #[default]
    Subtree,
    /// The events that this node delivers to the application.
    Deliveries,
    /// The events that this node makes.
    Own,
}

/// What a subscriber has asked for.
#[derive(Clone, Debug, Default)]
pub struct Interest {
    pub feed: Feed,
    pub rule: Option<String>,
    /// Begin with the conclusions that are already raised.
    pub include_raised: bool,
    /// Allowed only within this process, because a remote subscriber must not be able to stall the
    /// rules.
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

/// One bounded queue for each [`Subscription`]. The driver calls [`publish`](Self::publish) for
/// each event, and takes no input while [`is_congested`](Self::is_congested). A subscription adds,
/// empties and removes its own queue.
#[derive(Default)]
pub struct Subscribers {
    queues: Vec<Queue>,
    last_id: u64,
    dropped_count: u64,
}

struct Queue {
    id: u64,
    interest: Interest,
    /// The conclusions that were raised when the subscription began. The node holds just as many,
    /// so the bound does not apply to them.
    raised: VecDeque<Event>,
    events: VecDeque<OutboundEvent>,
    bound: QueueBound,
    lost_count: u64,
    has_ended: bool,
    waker: Option<Waker>,
}

impl Subscribers {
    /// Returns whether any subscriber wants the event.
    pub fn publish(&mut self, feed: Feed, outbound: &OutboundEvent) -> bool {
        let mut is_wanted = false;
        for queue in &mut self.queues {
            if queue.interest.feed == feed && !queue.has_ended && queue.wants(&outbound.event) {
                self.dropped_count += queue.push(outbound.clone());
                is_wanted = true;
            }
        }
        is_wanted
    }

    /// Returns how many events wait, and how many were dropped.
    pub fn counts(&self) -> (usize, u64) {
        let lengths = self.queues.iter().map(|queue| queue.events.len());
        (lengths.sum(), self.dropped_count)
    }

    pub fn is_congested(&self) -> bool {
        let is_full = |queue: &Queue| queue.events.len() >= QUEUE_MAX_EVENTS;
        self.queues
            .iter()
            .any(|queue| queue.interest.is_lossless && !queue.has_ended && is_full(queue))
    }

    /// Ends every subscription. Each subscriber still gets the events that are queued for it.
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
            bound: QueueBound::new(QUEUE_MAX_EVENTS),
            lost_count: 0,
            has_ended: false,
            waker: None,
        }
    }

    fn wants(&self, event: &Event) -> bool {
        let wanted = self.interest.rule.as_ref();
        wanted.is_none_or(|rule| **rule == *event.conclusion.rule)
    }

    /// Returns how many events were dropped to make room.
    fn push(&mut self, outbound: OutboundEvent) -> u64 {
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

    /// Calls `on_leaving` for each event, except those that were already raised at the start.
    fn take_batch(&mut self, on_leaving: impl FnMut(&OutboundEvent)) -> Option<EventBatch> {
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

/// A stream of a node's events, in order. It ends when the agent stops, or ceases to be the root.
pub struct Subscription {
    driver: Arc<NodeDriver>,
    id: u64,
}

impl Subscription {
    pub(crate) fn open(
        driver: Arc<NodeDriver>,
        interest: Interest,
    ) -> Result<Self, TooManySubscribers> {
        if driver.lock().subscribers.queues.len() >= SUBSCRIBERS_MAX {
            return Err(TooManySubscribers);
        }
        Ok(Self::open_unlimited(driver, interest))
    }

    pub(crate) fn open_unlimited(driver: Arc<NodeDriver>, interest: Interest) -> Self {
        let mut state = driver.lock();
        state.subscribers.last_id += 1;
        let id = state.subscribers.last_id;
        let mut queue = Queue::new(id, interest);
        queue.has_ended = state.is_stopping();
        if let Some(node) = state.node().filter(|_| queue.interest.include_raised) {
            let mut raised = match queue.interest.feed {
                Feed::Subtree | Feed::Own => node.raised(),
                Feed::Deliveries => node.raised_deliveries(),
            };
            raised.retain(|event| queue.wants(event));
            queue.raised = raised.into();
        }
        state.subscribers.queues.push(queue);
        drop(state);
        Subscription { driver, id }
    }
}

impl Stream for Subscription {
    type Item = EventBatch;

    fn poll_next(self: Pin<&mut Self>, context: &mut Context<'_>) -> Poll<Option<EventBatch>> {
        let state = &mut *self.driver.lock();
        let telemetry = &mut state.telemetry;
        let mut queues = state.subscribers.queues.iter_mut();
        let Some(queue) = queues.find(|queue| queue.id == self.id) else {
            return Poll::Ready(None);
        };
        let (is_delivery, mut now_ns) = (queue.interest.feed == Feed::Deliveries, None);
        let batch = queue.take_batch(|outbound| {
            if is_delivery {
                let now_ns = *now_ns.get_or_insert_with(steady_ns);
                telemetry.handed_over(outbound, receiver::SUBSCRIBER, now_ns);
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

    /// Publishes five events too many. `expected` has whether that congests the node, how many
    /// events are lost, and the version of the first that is kept.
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
            subscribers.publish(Feed::Subtree, &outbound);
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
