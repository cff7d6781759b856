//! The queues between a node and those who watch its events.

use std::collections::VecDeque;
use std::sync::Arc;
use std::task::{Context, Poll, Waker};

use futures::Stream;
use leafward_engine::Event;
use leafward_protocol::Node;

use crate::station::Station;

const SUBSCRIBERS_MAX: usize = 256;
/// Past this, a subscriber's oldest event goes; or, if it may lose none, the node's inputs wait.
const QUEUE_MAX_EVENTS: usize = 65_536;
const BATCH_MAX_EVENTS: usize = 128;

#[derive(Clone, Copy, Debug, Default, PartialEq, Eq)]
pub enum Source {
    /// The record of every event at or below the node.
    #[default]
    Subtree,
    /// What the node itself hands to the application.
    Deliveries,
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
}

#[derive(Default)]
struct Queue {
    id: u64,
    interest: Interest,
    /// What was raised at the start. The node holds as much, so it is exempt from the bound.
    raised: VecDeque<Event>,
    events: VecDeque<Event>,
    lost_count: u64,
    has_ended: bool,
    waker: Option<Waker>,
}

impl Subscribers {
    pub fn publish(&mut self, source: Source, event: &Event) {
        self.queues
            .iter_mut()
            .filter(|queue| queue.interest.source == source)
            .for_each(|queue| queue.push(event));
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
    fn wants(&self, event: &Event) -> bool {
        self.interest
            .rule
            .as_ref()
            .is_none_or(|rule| **rule == *event.conclusion.rule)
    }

    fn push(&mut self, event: &Event) {
        if self.has_ended || !self.wants(event) {
            return;
        }
        if self.events.len() >= QUEUE_MAX_EVENTS && !self.interest.is_lossless {
            self.events.pop_front();
            self.lost_count += 1;
        }
        self.events.push_back(event.clone());
        self.wake();
    }

    fn wake(&mut self) {
        if let Some(waker) = self.waker.take() {
            waker.wake();
        }
    }

    fn take_batch(&mut self) -> Option<EventBatch> {
        let (source, lost_count) = match self.raised.is_empty() {
            true => (&mut self.events, std::mem::take(&mut self.lost_count)),
            false => (&mut self.raised, 0),
        };
        let events: Vec<Event> = source.drain(..source.len().min(BATCH_MAX_EVENTS)).collect();
        (!events.is_empty()).then_some(EventBatch { lost_count, events })
    }
}

/// A node's events, in order. It ends when the agent stops, or is no longer the root.
pub struct Subscription {
    station: Arc<Station>,
    id: u64,
}

impl Subscription {
    pub(crate) fn open(
        station: Arc<Station>,
        interest: Interest,
    ) -> Result<Self, TooManySubscribers> {
        let full = station.lock().subscribers.queues.len() >= SUBSCRIBERS_MAX;
        if full {
            Err(TooManySubscribers)
        } else {
            Ok(Self::open_unlimited(station, interest))
        }
    }

    pub(crate) fn open_unlimited(station: Arc<Station>, interest: Interest) -> Self {
        let mut state = station.lock();
        state.subscribers.last_id += 1;
        let id = state.subscribers.last_id;
        let mut queue = Queue {
            id,
            interest,
            has_ended: state.is_stopping,
            ..Queue::default()
        };
        if queue.interest.include_raised {
            queue.raised = state
                .node
                .iter()
                .flat_map(match queue.interest.source {
                    Source::Subtree => Node::raised,
                    Source::Deliveries => Node::raised_deliveries,
                })
                .filter(|event| queue.wants(event))
                .collect();
        }
        state.subscribers.queues.push(queue);
        drop(state);
        Subscription { station, id }
    }
}

impl Stream for Subscription {
    type Item = EventBatch;

    fn poll_next(
        self: std::pin::Pin<&mut Self>,
        context: &mut Context<'_>,
    ) -> Poll<Option<EventBatch>> {
        let mut state = self.station.lock();
        let Some(queue) = state
            .subscribers
            .queues
            .iter_mut()
            .find(|queue| queue.id == self.id)
        else {
            return Poll::Ready(None);
        };
        let batch = queue.take_batch();
        if batch.is_none() && !queue.has_ended {
            queue.waker = Some(context.waker().clone());
            return Poll::Pending;
        }
        if queue.interest.is_lossless {
            self.station.notify_changed();
        }
        Poll::Ready(batch)
    }
}

impl Drop for Subscription {
    fn drop(&mut self) {
        if let Some(mut state) = self.station.lock_unless_panicked() {
            state.subscribers.queues.retain(|queue| queue.id != self.id);
            self.station.notify_changed();
        }
    }
}

#[cfg(test)]
mod tests {
    use leafward_engine::{Conclusion, ConclusionKey, Time};

    use super::*;

    /// Publishes five events too many; expects congestion, the count lost and the first one kept.
    #[track_caller]
    fn check(is_lossless: bool, expected: (bool, u64, u64)) {
        let interest = Interest {
            is_lossless,
            ..Interest::default()
        };
        let mut subscribers = Subscribers {
            queues: vec![Queue {
                interest,
                ..Queue::default()
            }],
            last_id: 0,
        };
        let mut event = Event::raising(Arc::new(Conclusion {
            key: ConclusionKey(0),
            rule: "hot".into(),
            version: 0,
            node: "hall".into(),
            since: Time::default(),
            is_raised: true,
            values: Vec::new(),
            triples: Vec::new(),
        }));
        for _ in 0..QUEUE_MAX_EVENTS + 5 {
            subscribers.publish(Source::Subtree, &event);
            event.version += 1;
        }
        let is_congested = subscribers.is_congested();
        let batch = subscribers.queues[0].take_batch().unwrap();
        assert_eq!(
            (is_congested, batch.lost_count, batch.events[0].version),
            expected
        );
        assert!(!subscribers.is_congested());
        assert_eq!(subscribers.queues[0].take_batch().unwrap().lost_count, 0);
    }

    #[test]
    fn a_slow_subscriber_loses_the_oldest_events_and_is_told() {
        check(false, (false, 5, 5));
    }

    #[test]
    fn a_lossless_subscriber_holds_up_the_inputs_instead() {
        check(true, (true, 0, 0));
    }
}
