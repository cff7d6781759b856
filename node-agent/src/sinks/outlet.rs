//! One sink's queue, and how the sink fares.

use std::sync::{Arc, Mutex, MutexGuard, PoisonError};
use std::time::Duration;

use leafward_endpoint::Sink;
use leafward_protocol::{Subject, Trouble};
use tokio::sync::Notify;
use tokio::time::Instant;

use crate::store::{SavedQueue, SinkHeader};
use crate::telemetry::OutboundEvent;

/// Past it the oldest tenth goes, in pairs, so that the sink still ends at what is raised.
pub const QUEUE_MAX_EVENTS: usize = 100_000;
/// How long a sink is still tried once it, or its rule, has gone from this node.
const AFTERLIFE: Duration = Duration::from_secs(24 * 3600);

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Standing {
    Current,
    /// Its rule was deleted, or has moved away. The last events may still come.
    Departed,
    /// The rule no longer lists it.
    Removed,
}

pub struct Outlet {
    pub rule: Arc<str>,
    inner: Mutex<Inner>,
    /// There is an event, or the outlet was edited.
    pub has_work: Arc<Notify>,
    /// The sink was edited, so a try or a pause is cut short.
    pub was_edited: Notify,
    troubles_changed: Arc<Notify>,
}

struct Inner {
    sink: Sink,
    standing: Standing,
    standing_since: Instant,
    is_closed: bool,
    queue: SavedQueue,
    /// How many at its front have been sent, so that the sink may have them.
    sent_count: usize,
    dropped_count: u64,
    is_failing: bool,
    last_cause: Option<String>,
}

/// The events at the front of the queue. They stay in it until they are confirmed.
pub struct Batch {
    pub sink: Sink,
    pub events: Vec<OutboundEvent>,
}

impl Outlet {
    pub fn new(header: SinkHeader, queue: SavedQueue, troubles_changed: Arc<Notify>) -> Self {
        queue.set_header(Some(header.clone()));
        let has_work = queue.has_work.clone();
        let inner = Inner {
            sink: header.sink,
            standing: if header.is_removed {
                Standing::Removed
            } else {
                Standing::Current
            },
            standing_since: Instant::now(),
            is_closed: false,
            queue,
            sent_count: 0,
            dropped_count: header.dropped_count,
            is_failing: false,
            last_cause: None,
        };
        Outlet {
            rule: header.rule,
            inner: Mutex::new(inner),
            has_work,
            was_edited: Notify::new(),
            troubles_changed,
        }
    }

    pub fn restore(&self, serial: u64, outbound: OutboundEvent) {
        self.lock().queue.restore(serial, outbound);
    }

    pub fn journal_all(&self) {
        let inner = self.lock();
        self.note_header(&inner);
        inner.queue.journal_all();
    }

    fn note_header(&self, inner: &Inner) {
        inner.queue.set_header(Some(SinkHeader {
            rule: self.rule.clone(),
            sink: inner.sink.clone(),
            is_removed: inner.standing == Standing::Removed,
            dropped_count: inner.dropped_count,
        }));
    }

    pub fn try_again(&self) {
        if std::mem::take(&mut self.lock().is_failing) {
            self.was_edited.notify_waiters();
        }
    }

    fn lock(&self) -> MutexGuard<'_, Inner> {
        self.inner.lock().unwrap_or_else(PoisonError::into_inner)
    }

    pub fn standing(&self) -> Standing {
        self.lock().standing
    }

    pub fn is_closed(&self) -> bool {
        self.lock().is_closed
    }

    pub fn has_address_of(&self, sink: &Sink) -> bool {
        let own = &self.lock().sink;
        own.endpoint().url == sink.endpoint().url && own.topic() == sink.topic()
    }

    pub fn set(&self, sink: Option<&Sink>, standing: Standing) {
        let mut inner = self.lock();
        if let Some(sink) = sink.filter(|sink| **sink != inner.sink) {
            inner.sink = sink.clone();
            inner.is_failing = false;
            self.was_edited.notify_waiters();
            self.note_header(&inner);
        }
        if inner.standing != standing {
            let was_removed = inner.standing == Standing::Removed;
            (inner.standing, inner.standing_since) = (standing, Instant::now());
            if was_removed || standing == Standing::Removed {
                self.note_header(&inner);
            }
            self.has_work.notify_one();
        }
    }

    /// `dropped_count` is of earlier events that never got here.
    pub fn push(&self, event: OutboundEvent, dropped_count: u64) {
        let inner = &mut *self.lock();
        inner.queue.push(event);
        let dropped_count = dropped_count + inner.queue.trim(inner.sent_count).len() as u64;
        if dropped_count > 0 {
            inner.dropped_count += dropped_count;
            self.note_header(inner);
        }
        if inner.is_failing || inner.dropped_count > 0 {
            self.troubles_changed.notify_one();
        }
    }

    pub fn front(&self, count_max: usize) -> Option<Batch> {
        let mut inner = self.lock();
        let events: Vec<_> = inner.queue.sendable(0).take(count_max).cloned().collect();
        inner.sent_count = inner.sent_count.max(events.len());
        (!events.is_empty()).then(|| Batch {
            sink: inner.sink.clone(),
            events,
        })
    }

    /// The sink has taken the first `count` events.
    pub fn confirm(&self, count: usize) {
        let mut inner = self.lock();
        inner.queue.pop(count);
        inner.sent_count -= count;
        let was_failing = std::mem::take(&mut inner.is_failing);
        if was_failing {
            tracing::info!("{} takes events again", self.subject(&inner));
        }
        if was_failing || inner.dropped_count > 0 {
            self.troubles_changed.notify_one();
        }
    }

    pub fn fail(&self, cause: String) {
        let mut inner = self.lock();
        if !inner.is_failing || inner.last_cause.as_ref() != Some(&cause) {
            tracing::warn!("{}: {cause}", self.subject(&inner));
            (inner.is_failing, inner.last_cause) = (true, Some(cause));
            self.troubles_changed.notify_one();
        }
        if inner.standing != Standing::Current && inner.standing_since.elapsed() >= AFTERLIFE {
            let count = inner.queue.len();
            inner.queue.pop(count);
            inner.sent_count = 0;
            inner.dropped_count += count as u64;
            tracing::warn!("{}: giving up on {count} events", self.subject(&inner));
        }
    }

    pub fn close_if_done(&self) -> bool {
        let mut inner = self.lock();
        inner.is_closed = inner.standing != Standing::Current && inner.queue.is_empty();
        if inner.is_closed {
            inner.queue.set_header(None);
        }
        inner.is_closed
    }

    fn subject(&self, inner: &Inner) -> Subject {
        let (endpoint, topic) = (inner.sink.endpoint(), inner.sink.topic());
        let address = match topic {
            Some(topic) => format!("{}/{topic}", endpoint.url),
            None => endpoint.url.to_string(),
        };
        Subject::Sink {
            rule: self.rule.clone(),
            address,
        }
    }

    /// How many events wait, how many were dropped, and whether the last try failed.
    pub fn counts(&self) -> (usize, u64, bool) {
        let inner = self.lock();
        (inner.queue.len(), inner.dropped_count, inner.is_failing)
    }

    pub fn state(&self) -> Trouble {
        let inner = self.lock();
        let cause = inner
            .last_cause
            .as_deref()
            .filter(|_| inner.is_failing || inner.dropped_count > 0);
        Trouble {
            subject: self.subject(&inner),
            is_ongoing: inner.is_failing,
            count: inner.dropped_count,
            waiting_count: inner.queue.len() as u64,
            last_cause: cause
                .unwrap_or("it takes events more slowly than they come")
                .to_owned(),
        }
    }

    pub fn trouble(&self) -> Option<Trouble> {
        Some(self.state()).filter(|state| state.is_ongoing || state.count > 0)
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
    fn a_full_queue_drops_its_oldest_pairs_but_not_those_on_their_way() {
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
        let (outlet, mut events) = (Outlet::new(header, queue, Arc::default()), flapping());
        events
            .by_ref()
            .take(3)
            .for_each(|event| outlet.push(event, 0));
        outlet.front(10).unwrap();
        events
            .by_ref()
            .take(97)
            .for_each(|event| outlet.push(event, 0));
        assert_eq!(outlet.trouble(), None);
        outlet.push(events.next().unwrap(), 0);
        outlet.confirm(3);
        assert_eq!(outlet.trouble().map(|trouble| trouble.count), Some(12));
        let next = outlet.front(2).unwrap().events.into_iter();
        assert_eq!(
            Vec::from_iter(next.map(|next| (next.event.kind, next.event.version))),
            [(EventKind::Cleared, 3), (EventKind::Raised, 16)]
        );
    }
}
