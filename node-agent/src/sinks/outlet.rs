//! One sink's queue, and how the sink fares.

use std::collections::VecDeque;
use std::sync::{Arc, Mutex, MutexGuard, PoisonError};
use std::time::Duration;

use leafward_engine::Sink;
use leafward_protocol::{Subject, Trouble};
use tokio::sync::Notify;
use tokio::time::Instant;

use crate::telemetry::Outbound;

/// Past it the oldest event is dropped, so that the sink still ends at what is raised.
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
    pub has_work: Notify,
    /// The sink was edited, so a try or a pause is cut short.
    pub was_edited: Notify,
    troubles_changed: Arc<Notify>,
}

struct Inner {
    sink: Sink,
    standing: Standing,
    standing_since: Instant,
    is_closed: bool,
    queue: VecDeque<Outbound>,
    /// How many events have left the front of the queue, sent or dropped.
    passed_count: u64,
    dropped_count: u64,
    is_failing: bool,
    last_cause: Option<String>,
}

/// The events at the front of the queue. They stay in it until they are confirmed.
pub struct Batch {
    pub sink: Sink,
    pub events: Vec<Outbound>,
    position: u64,
}

impl Outlet {
    pub fn new(rule: Arc<str>, sink: Sink, troubles_changed: Arc<Notify>) -> Self {
        let inner = Inner {
            sink,
            standing: Standing::Current,
            standing_since: Instant::now(),
            is_closed: false,
            queue: VecDeque::new(),
            passed_count: 0,
            dropped_count: 0,
            is_failing: false,
            last_cause: None,
        };
        Outlet {
            rule,
            inner: Mutex::new(inner),
            has_work: Notify::new(),
            was_edited: Notify::new(),
            troubles_changed,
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
        own.endpoint.url == sink.endpoint.url && own.topic == sink.topic
    }

    pub fn set(&self, sink: Option<&Sink>, standing: Standing) {
        let mut inner = self.lock();
        if let Some(sink) = sink.filter(|sink| **sink != inner.sink) {
            inner.sink = sink.clone();
            inner.is_failing = false;
            self.was_edited.notify_waiters();
        }
        if inner.standing != standing {
            (inner.standing, inner.standing_since) = (standing, Instant::now());
            self.has_work.notify_one();
        }
    }

    /// `dropped_count` is of earlier events that never got here.
    pub fn push(&self, event: Outbound, dropped_count: u64) {
        let mut inner = self.lock();
        let is_full = inner.queue.len() == QUEUE_MAX_EVENTS;
        if is_full {
            inner.queue.pop_front();
            inner.passed_count += 1;
        }
        inner.dropped_count += dropped_count + u64::from(is_full);
        inner.queue.push_back(event);
        if inner.is_failing || inner.dropped_count > 0 {
            self.troubles_changed.notify_one();
        }
        self.has_work.notify_one();
    }

    pub fn front(&self, count_max: usize) -> Option<Batch> {
        let inner = self.lock();
        (!inner.queue.is_empty()).then(|| Batch {
            sink: inner.sink.clone(),
            events: inner.queue.iter().take(count_max).cloned().collect(),
            position: inner.passed_count,
        })
    }

    /// The sink has taken the batch's first `count` events.
    pub fn confirm(&self, batch: &Batch, count: usize) {
        let mut inner = self.lock();
        // Those that were pushed out while they were on their way are not lost after all.
        let pushed_out_count = (inner.passed_count - batch.position).min(count as u64);
        inner.dropped_count -= pushed_out_count;
        inner.passed_count += count as u64 - pushed_out_count;
        inner.queue.drain(..count - pushed_out_count as usize);
        if inner.queue.is_empty() {
            inner.queue.shrink_to(16);
        }
        let was_failing = std::mem::take(&mut inner.is_failing);
        if was_failing {
            tracing::info!("{} takes events again", self.subject(&inner));
        }
        if was_failing || inner.dropped_count + pushed_out_count > 0 {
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
            let count = std::mem::take(&mut inner.queue).len() as u64;
            inner.passed_count += count;
            inner.dropped_count += count;
            tracing::warn!("{}: giving up on {count} events", self.subject(&inner));
        }
    }

    pub fn close_if_done(&self) -> bool {
        let mut inner = self.lock();
        inner.is_closed = inner.standing != Standing::Current && inner.queue.is_empty();
        inner.is_closed
    }

    fn subject(&self, inner: &Inner) -> Subject {
        let Sink { endpoint, topic } = &inner.sink;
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
    use leafward_engine::{Conclusion, ConclusionKey, Endpoint, Event, Time, Url};

    use super::*;

    fn event(number: u64) -> Outbound {
        let event = Event::raising(Arc::new(Conclusion {
            key: ConclusionKey(0),
            rule: "r".into(),
            version: number,
            node: "n".into(),
            since: Time::default(),
            is_raised: true,
            values: Vec::new(),
            triples: Vec::new(),
        }));
        Outbound {
            event,
            cause: Default::default(),
        }
    }

    /// Ten events are on their way while `excess_count` too many come. Expects the drops, and the next event.
    #[track_caller]
    fn check(excess_count: u64, is_taken: bool, expected: (u64, u64)) {
        let endpoint = Endpoint {
            url: Url::parse("http://localhost").unwrap(),
            secret: None,
        };
        let outlet = Outlet::new(
            "r".into(),
            Sink {
                endpoint,
                topic: None,
            },
            Arc::default(),
        );
        let mut events = (0..QUEUE_MAX_EVENTS as u64 + excess_count).map(event);
        events
            .by_ref()
            .take(10)
            .for_each(|event| outlet.push(event, 0));
        let batch = outlet.front(10).unwrap();
        events.for_each(|event| outlet.push(event, 0));
        match is_taken {
            true => outlet.confirm(&batch, 10),
            false => outlet.fail("down".into()),
        }
        let dropped_count = outlet.trouble().map_or(0, |trouble| trouble.count);
        assert_eq!(
            (
                dropped_count,
                outlet.front(1).unwrap().events[0].event.version
            ),
            expected
        );
    }

    #[test]
    fn a_full_queue_drops_its_oldest_and_counts_just_what_never_arrived() {
        check(0, false, (0, 0));
        check(4, false, (4, 4));
        check(4, true, (0, 10));
        check(25, true, (15, 25));
    }
}
