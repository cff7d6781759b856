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
use crate::memory::{Charge, Interner, MemoryBudget, Pool, Share, conclusion_bytes};
use crate::overflow::{QueueBound, release_slack, reserve_one};
use crate::telemetry::OutboundEvent;

const SUBSCRIBERS_MAX: usize = 256;
/// Beyond this length a subscriber's oldest events are dropped, in pairs. For a lossless subscriber
/// the node's inputs wait instead.
const QUEUE_MAX_EVENTS: usize = 65_536;
const BATCH_MAX_EVENTS: usize = 128;
/// Not every input can wait, so a lossless subscriber's queue has a bound as well.
const LOSSLESS_MAX_EVENTS: usize = 4 * QUEUE_MAX_EVENTS;
/// A queue of this length is not shortened for lack of memory.
const KEPT_MIN_EVENTS: usize = 2 * BATCH_MAX_EVENTS;
/// What the HTTP server and the socket hold for a subscriber that has stopped reading.
const BUFFERS_BYTES: usize = 112 << 10;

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
pub enum TooManySubscribers {
    #[error("this agent already has {0} subscribers to its events, which is the limit")]
    Count(usize),
    #[error("the subscribers to this agent's events have used up their share of its memory budget")]
    Memory,
}

/// One bounded queue for each [`Subscription`]. The driver calls [`publish`](Self::publish) for
/// each event, and takes no input while [`is_congested`](Self::is_congested). A subscription adds,
/// empties and removes its own queue.
pub struct Subscribers {
    queues: Vec<Queue>,
    max_count: usize,
    pool: Arc<Pool>,
    interner: Interner,
    /// Counts the events that were queued. It serves as the clock that tells who has stalled.
    published_count: u64,
    last_id: u64,
    dropped_count: u64,
}

/// An event that all queues share. It is charged until the last of them has let it go.
struct SharedEvent {
    outbound: OutboundEvent,
    _charge: Charge,
}

impl SharedEvent {
    fn new(outbound: OutboundEvent, pool: &Arc<Pool>) -> Arc<Self> {
        let mut _charge = pool.charge();
        _charge.set(size_of::<Self>() + conclusion_bytes(&outbound.event.conclusion));
        Arc::new(SharedEvent { outbound, _charge })
    }
}

struct Queue {
    id: u64,
    interest: Interest,
    /// The conclusions that were raised when the subscription began. The node holds just as many,
    /// so the bound does not apply to them.
    raised: VecDeque<Event>,
    events: VecDeque<Arc<SharedEvent>>,
    /// Covers the queue's own buffers, and those of its connection.
    charge: Charge,
    /// The `published_count` at which the subscriber last took events, or had none waiting.
    served_at: u64,
    bound: QueueBound,
    lost_count: u64,
    has_ended: bool,
    waker: Option<Waker>,
}

impl Subscribers {
    pub fn new(memory: &MemoryBudget) -> Self {
        let pool = memory.pool(Share::Subscribers).clone();
        Subscribers {
            queues: Vec::new(),
            // Buffers cannot be shed, so they must leave half of the pool to the events.
            max_count: SUBSCRIBERS_MAX.min(pool.limit_bytes() / 2 / BUFFERS_BYTES),
            pool,
            interner: Interner::default(),
            published_count: 0,
            last_id: 0,
            dropped_count: 0,
        }
    }

    /// Returns whether any subscriber wants the event.
    pub fn publish(&mut self, feed: Feed, outbound: &OutboundEvent) -> bool {
        let mut shared = None;
        for queue in &mut self.queues {
            if queue.interest.feed == feed && !queue.has_ended && queue.wants(&outbound.event) {
                let shared = shared.get_or_insert_with(|| {
                    let mut outbound = outbound.clone();
                    self.interner
                        .intern_if_backlogged(&mut outbound.event, &self.pool);
                    self.published_count += 1;
                    SharedEvent::new(outbound, &self.pool)
                });
                if queue.events.is_empty() {
                    queue.served_at = self.published_count;
                }
                self.dropped_count += queue.push(shared.clone());
            }
        }
        if shared.is_some() && self.pool.is_exceeded() {
            self.shed();
            self.pool.ask_for_room();
        }
        shared.is_some()
    }

    /// Drops events until all queues fit the budget. Those who have not read for longest lose
    /// theirs first, so that a stalled subscriber costs a working one nothing.
    pub fn shed(&mut self) {
        while self.pool.is_exceeded() {
            let sheddable = self.queues.iter_mut().filter(|queue| queue.may_shed());
            let Some(queue) = sheddable.min_by_key(|queue| queue.served_at) else {
                return;
            };
            self.dropped_count += queue.shed();
        }
    }

    fn check_room(&self) -> Result<(), TooManySubscribers> {
        if self.queues.len() >= self.max_count {
            return Err(TooManySubscribers::Count(self.max_count));
        }
        // Shedding keeps the pool within its limit, unless the rest is raised conclusions.
        if self.pool.is_exceeded() {
            self.pool.record_shed(1);
            return Err(TooManySubscribers::Memory);
        }
        Ok(())
    }

    /// Returns how many events wait, and how many were dropped.
    pub fn counts(&self) -> (usize, u64) {
        let lengths = self.queues.iter().map(|queue| queue.events.len());
        (lengths.sum(), self.dropped_count)
    }

    pub fn is_congested(&self) -> bool {
        let is_full = |queue: &Queue| match queue.events.len() {
            ..KEPT_MIN_EVENTS => false,
            count => count >= QUEUE_MAX_EVENTS || self.pool.is_exceeded(),
        };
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
    fn new(id: u64, interest: Interest, pool: &Arc<Pool>) -> Self {
        let max_events = if interest.is_lossless {
            LOSSLESS_MAX_EVENTS
        } else {
            QUEUE_MAX_EVENTS
        };
        Queue {
            id,
            interest,
            raised: VecDeque::new(),
            events: VecDeque::new(),
            charge: pool.charge(),
            served_at: 0,
            bound: QueueBound::new(max_events),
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
    fn push(&mut self, shared: Arc<SharedEvent>) -> u64 {
        reserve_one(&mut self.events);
        self.events.push_back(shared);
        self.update_charge();
        self.wake();
        if !self.bound.is_exceeded_by(self.events.len()) {
            return 0;
        }
        let dropped = self
            .bound
            .trim(&mut self.events, 0, |shared| &shared.outbound.event);
        self.lost_count += dropped.len() as u64;
        dropped.len() as u64
    }

    fn may_shed(&self) -> bool {
        let count = self.events.len();
        !self.interest.is_lossless && count > KEPT_MIN_EVENTS && self.bound.may_shed(count)
    }

    /// Returns how many events were dropped.
    fn shed(&mut self) -> u64 {
        let dropped = self
            .bound
            .shed(&mut self.events, 0, |shared| &shared.outbound.event);
        self.update_charge();
        self.charge.pool().record_shed(dropped.len());
        self.lost_count += dropped.len() as u64;
        dropped.len() as u64
    }

    /// A connection's buffers count as full whenever its queue has a backlog.
    fn update_charge(&mut self) {
        let has_backlog = self.events.len() + self.raised.len() > BATCH_MAX_EVENTS;
        self.charge.set(
            usize::from(has_backlog && !self.interest.is_lossless) * BUFFERS_BYTES
                + self.events.capacity() * size_of::<Arc<SharedEvent>>()
                + self.raised.capacity() * size_of::<Event>(),
        );
    }

    fn wake(&mut self) {
        if let Some(waker) = self.waker.take() {
            waker.wake();
        }
    }

    /// Calls `on_leaving` for each event, except those that were already raised at the start.
    fn take_batch(&mut self, mut on_leaving: impl FnMut(&OutboundEvent)) -> Option<EventBatch> {
        let (events, lost_count): (Vec<Event>, _) = match self.raised.len().min(BATCH_MAX_EVENTS) {
            0 => {
                let leaving = self.events.drain(..self.events.len().min(BATCH_MAX_EVENTS));
                let events = leaving.map(|shared| {
                    on_leaving(&shared.outbound);
                    shared.outbound.event.clone()
                });
                (events.collect(), std::mem::take(&mut self.lost_count))
            }
            count => (self.raised.drain(..count).collect(), 0),
        };
        release_slack(&mut self.events);
        release_slack(&mut self.raised);
        self.update_charge();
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
        driver.lock().subscribers.check_room()?;
        Ok(Self::open_unlimited(driver, interest))
    }

    pub(crate) fn open_unlimited(driver: Arc<NodeDriver>, interest: Interest) -> Self {
        let mut state = driver.lock();
        state.subscribers.last_id += 1;
        let id = state.subscribers.last_id;
        let mut queue = Queue::new(id, interest, &state.subscribers.pool);
        queue.has_ended = state.is_stopping();
        if let Some(node) = state.node().filter(|_| queue.interest.include_raised) {
            let mut raised = match queue.interest.feed {
                Feed::Subtree | Feed::Own => node.raised(),
                Feed::Deliveries => node.raised_deliveries(),
            };
            raised.retain(|event| queue.wants(event));
            queue.raised = raised.into();
            queue.raised.shrink_to_fit();
            queue.update_charge();
        }
        state.subscribers.queues.push(queue);
        state.subscribers.shed();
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
        queue.served_at = state.subscribers.published_count;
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
    use futures::{FutureExt, StreamExt};

    use super::*;
    use crate::Options;
    use crate::overflow::tests::flapping;

    /// Publishes five events too many. `expected` has whether that congests the node, how many
    /// events are lost, and the version of the first that is kept.
    #[track_caller]
    fn check(is_lossless: bool, expected: (bool, u64, u64)) {
        let interest = Interest {
            is_lossless,
            ..Interest::default()
        };
        let mut subscribers = Subscribers::new(&MemoryBudget::of_bytes(512 << 20));
        subscribers
            .queues
            .push(Queue::new(1, interest, &subscribers.pool));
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

    #[test]
    fn stalled_subscribers_stay_within_the_budget_and_cost_a_working_one_nothing() {
        let memory = MemoryBudget::of_bytes(32 << 20);
        let driver = Arc::new(NodeDriver::new(
            "oven",
            String::new(),
            &Options {
                memory,
                ..Options::default()
            },
        ));
        let pool = driver.memory.pool(Share::Subscribers);
        let open = || Subscription::open(driver.clone(), Interest::default());
        let drain = |subscription: &mut Subscription| {
            let batches = std::iter::from_fn(|| subscription.next().now_or_never().flatten());
            Vec::from_iter(batches)
        };
        let (mut working, mut events) = (open().unwrap(), flapping());
        let mut stalled = Vec::from_iter(std::iter::from_fn(|| open().ok()));
        for _ in 0..20 {
            for outbound in events.by_ref().take(1001) {
                driver.lock().subscribers.publish(Feed::Subtree, &outbound);
                assert!(!pool.is_exceeded());
            }
            let batches = drain(&mut working);
            assert_eq!(batches.iter().flat_map(|batch| &batch.events).count(), 1001);
        }
        let mut lost_count = 0;
        for batches in stalled.iter_mut().map(drain) {
            let kept = Vec::from_iter(batches.iter().flat_map(|batch| &batch.events));
            assert_eq!(kept.len() as u64 + batches[0].lost_count, 20_020);
            assert!(kept.windows(2).all(|pair| pair[0].kind != pair[1].kind));
            assert_eq!(kept.last().unwrap().version, 20_019);
            lost_count += batches[0].lost_count;
        }
        assert!(lost_count > 0);
        assert_eq!(
            [pool.shed_count(), driver.lock().subscribers.counts().1],
            [lost_count; 2]
        );

        assert!(matches!(open(), Err(TooManySubscribers::Count(18))));
        let on_small_pi = Subscribers::new(&MemoryBudget::of_bytes(450 << 20));
        assert_eq!(on_small_pi.max_count, 256);
        drop((stalled, working));
        assert_eq!(pool.used_bytes(), 0);
    }
}
