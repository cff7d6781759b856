//! The events that wait for one sink, and that sink's health.

use std::sync::{Arc, Mutex, MutexGuard, PoisonError};
use std::time::Duration;

use leafward_endpoint::Sink;
use leafward_protocol::{Subject, Trouble};
use tokio::sync::Notify;
use tokio::time::Instant;

use crate::store::{SavedQueue, SinkHeader};
use crate::telemetry::OutboundEvent;

/// Beyond this, the oldest tenth is dropped. A `raised` event is dropped together with its `cleared`
/// event, so that the sink still learns which conclusions are raised.
pub const QUEUE_MAX_EVENTS: usize = 100_000;
/// How long a failing sink is retried after it, or its rule, has left this node.
const GRACE_PERIOD: Duration = Duration::from_secs(24 * 3600);

/// Whether a queue can expect more events. Only a queue that is not `Current` is ever closed.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum SinkStatus {
    Current,
    /// The sink's rule was deleted, or has moved to another node. Its last events may still come.
    Departed,
    /// An edit has removed the sink from its rule.
    Removed,
}

/// The queue between the driver and one sink's worker.
///
/// The driver calls [`push`](Self::push) and [`set`](Self::set). The worker reads a batch with
/// [`front`](Self::front), and reports the outcome with [`confirm`](Self::confirm) or
/// [`fail`](Self::fail). The queue has a lock of its own, which may be taken under the driver's.
pub struct SinkQueue {
    pub rule: Arc<str>,
    state: Mutex<QueueState>,
    /// Signals that an event can be sent, or that the status has changed.
    pub has_work: Arc<Notify>,
    /// Makes the worker abandon its attempt or its pause, and start again.
    pub interrupt: Notify,
    troubles_changed: Arc<Notify>,
}

struct QueueState {
    sink: Sink,
    status: SinkStatus,
    status_since: Instant,
    is_closed: bool,
    events: SavedQueue,
    /// How many events at the front were sent but not confirmed. They are never dropped, because the
    /// sink may have them.
    sent_count: usize,
    dropped_count: u64,
    is_failing: bool,
    last_cause: Option<String>,
}

/// The events at the front of the queue. They stay queued until they are confirmed.
pub struct Batch {
    pub sink: Sink,
    pub events: Vec<OutboundEvent>,
}

impl SinkQueue {
    pub fn new(header: SinkHeader, queue: SavedQueue, troubles_changed: Arc<Notify>) -> Self {
        queue.set_header(Some(header.clone()));
        let has_work = queue.has_work.clone();
        let state = QueueState {
            sink: header.sink,
            status: if header.is_removed {
                SinkStatus::Removed
            } else {
                SinkStatus::Current
            },
            status_since: Instant::now(),
            is_closed: false,
            events: queue,
            sent_count: 0,
            dropped_count: header.dropped_count,
            is_failing: false,
            last_cause: None,
        };
        SinkQueue {
            rule: header.rule,
            state: Mutex::new(state),
            has_work,
            interrupt: Notify::new(),
            troubles_changed,
        }
    }

    pub fn restore(&self, serial: u64, outbound: OutboundEvent) {
        self.lock().events.restore(serial, outbound);
    }

    pub fn journal_all(&self) {
        let state = self.lock();
        self.save_header(&state);
        state.events.journal_all();
    }

    fn save_header(&self, state: &QueueState) {
        state.events.set_header(Some(SinkHeader {
            rule: self.rule.clone(),
            sink: state.sink.clone(),
            is_removed: state.status == SinkStatus::Removed,
            dropped_count: state.dropped_count,
        }));
    }

    pub fn try_again(&self) {
        if std::mem::take(&mut self.lock().is_failing) {
            self.interrupt.notify_waiters();
        }
    }

    fn lock(&self) -> MutexGuard<'_, QueueState> {
        self.state.lock().unwrap_or_else(PoisonError::into_inner)
    }

    pub fn status(&self) -> SinkStatus {
        self.lock().status
    }

    pub fn is_closed(&self) -> bool {
        self.lock().is_closed
    }

    /// Compares the whole URL and the rest of the address, but not the Secret.
    pub fn has_address_of(&self, sink: &Sink) -> bool {
        let own = &self.lock().sink;
        own.endpoint().url == sink.endpoint().url && own.address() == sink.address()
    }

    /// Applies an edit. `None` keeps the sink's settings.
    pub fn set(&self, sink: Option<&Sink>, status: SinkStatus) {
        let mut state = self.lock();
        if let Some(sink) = sink.filter(|sink| **sink != state.sink) {
            state.sink = sink.clone();
            state.is_failing = false;
            self.interrupt.notify_waiters();
            self.save_header(&state);
        }
        if state.status != status {
            let was_removed = state.status == SinkStatus::Removed;
            (state.status, state.status_since) = (status, Instant::now());
            if was_removed || status == SinkStatus::Removed {
                self.save_header(&state);
            }
            self.has_work.notify_one();
        }
    }

    /// `dropped_count` counts the rule's events that were dropped before they could be queued here.
    pub fn push(&self, event: OutboundEvent, dropped_count: u64) {
        let state = &mut *self.lock();
        state.events.push(event);
        let dropped_count = dropped_count + state.events.trim(state.sent_count).len() as u64;
        if dropped_count > 0 {
            state.dropped_count += dropped_count;
            self.save_header(state);
        }
        if state.is_failing || state.dropped_count > 0 {
            self.troubles_changed.notify_one();
        }
    }

    pub fn front(&self, count_max: usize) -> Option<Batch> {
        let mut state = self.lock();
        let events: Vec<_> = state.events.sendable(0).take(count_max).cloned().collect();
        state.sent_count = state.sent_count.max(events.len());
        (!events.is_empty()).then(|| Batch {
            sink: state.sink.clone(),
            events,
        })
    }

    /// Removes the first `count` events, which the sink has confirmed.
    pub fn confirm(&self, count: usize) {
        let mut state = self.lock();
        state.events.pop(count);
        state.sent_count -= count;
        let was_failing = std::mem::take(&mut state.is_failing);
        if was_failing {
            tracing::info!("{} takes events again", self.subject(&state));
        }
        if was_failing || state.dropped_count > 0 {
            self.troubles_changed.notify_one();
        }
    }

    /// Records a failed attempt. Once the grace period is over, this drops all events.
    pub fn fail(&self, cause: String) {
        let mut state = self.lock();
        if !state.is_failing || state.last_cause.as_ref() != Some(&cause) {
            tracing::warn!("{}: {cause}", self.subject(&state));
            (state.is_failing, state.last_cause) = (true, Some(cause));
            self.troubles_changed.notify_one();
        }
        if state.status != SinkStatus::Current && state.status_since.elapsed() >= GRACE_PERIOD {
            let count = state.events.len();
            state.events.pop(count);
            state.sent_count = 0;
            state.dropped_count += count as u64;
            tracing::warn!("{}: giving up on {count} events", self.subject(&state));
        }
    }

    pub fn close_if_done(&self) -> bool {
        let mut state = self.lock();
        state.is_closed = state.status != SinkStatus::Current && state.events.is_empty();
        if state.is_closed {
            state.events.set_header(None);
        }
        state.is_closed
    }

    fn subject(&self, state: &QueueState) -> Subject {
        Subject::Sink {
            rule: self.rule.clone(),
            address: state.sink.address(),
        }
    }

    pub fn waiting_count(&self) -> usize {
        self.lock().events.len()
    }

    pub fn dropped_count(&self) -> u64 {
        self.lock().dropped_count
    }

    pub fn is_failing(&self) -> bool {
        self.lock().is_failing
    }

    /// Describes the queue in the form of a trouble, even if nothing is wrong.
    pub fn report(&self) -> Trouble {
        let state = self.lock();
        let cause = state
            .last_cause
            .as_deref()
            .filter(|_| state.is_failing || state.dropped_count > 0);
        Trouble {
            subject: self.subject(&state),
            is_ongoing: state.is_failing,
            count: state.dropped_count,
            waiting_count: state.events.len() as u64,
            last_cause: cause
                .unwrap_or("it takes events more slowly than they come")
                .to_owned(),
        }
    }
}

#[cfg(test)]
mod tests {
    use leafward_endpoint::{Endpoint, Url};
    use leafward_engine::EventKind;

    use super::*;
    use crate::overflow::tests::flapping;
    use crate::store::Journal;

    #[test]
    fn a_full_queue_drops_its_oldest_pairs_but_not_those_already_sent() {
        let endpoint = Endpoint {
            url: Url::parse("http://localhost").unwrap(),
            secret: None,
        };
        let header = SinkHeader {
            rule: "r".into(),
            sink: Sink::Webhook(endpoint),
            is_removed: false,
            dropped_count: 0,
        };
        let queue = SavedQueue::new(SavedQueue::FIRST_SINK, Journal::default(), 100);
        let (queue, mut events) = (SinkQueue::new(header, queue, Arc::default()), flapping());
        events
            .by_ref()
            .take(3)
            .for_each(|event| queue.push(event, 0));
        queue.front(10).unwrap();
        events
            .by_ref()
            .take(97)
            .for_each(|event| queue.push(event, 0));
        assert_eq!((queue.is_failing(), queue.dropped_count()), (false, 0));
        queue.push(events.next().unwrap(), 0);
        queue.confirm(3);
        assert_eq!(queue.report().count, 12);
        let next = queue.front(2).unwrap().events.into_iter();
        assert_eq!(
            Vec::from_iter(next.map(|next| (next.event.kind, next.event.version))),
            [(EventKind::Cleared, 3), (EventKind::Raised, 16)]
        );
    }
}
