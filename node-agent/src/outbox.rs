//! The queue from which an extension takes an isolated agent's deliveries.

use std::sync::Arc;
use std::task::{Context, Poll, Waker};

use leafward_engine::Event;
use leafward_protocol::TraceContext;
use leafward_trace::Part;

use crate::clock::steady_ns;
use crate::driver::NodeDriver;
use crate::memory::{Interner, Pool};
use crate::store::{Journal, RestoredEvents, SavedQueue};
use crate::telemetry::{OutboundEvent, delay_of};

/// Beyond this length the oldest deliveries are dropped, and counted.
const OUTBOX_MAX_EVENTS: usize = 262_144;

/// Keeps each delivery, also on disk, until the current [`OutboxReader`] confirms it.
pub struct Outbox {
    queue: SavedQueue,
    interner: Interner,
    /// How many events at the front of the queue were taken and are not confirmed yet.
    in_flight_count: usize,
    reader_id: u64,
    waker: Option<Waker>,
    dropped_count: u64,
    confirmed_bytes: u64,
}

impl Outbox {
    pub fn new(journal: Journal, pool: &Arc<Pool>) -> Self {
        Outbox {
            queue: SavedQueue::new(SavedQueue::OUTBOX, journal, OUTBOX_MAX_EVENTS, pool),
            interner: Interner::default(),
            in_flight_count: 0,
            reader_id: 0,
            waker: None,
            dropped_count: 0,
            confirmed_bytes: 0,
        }
    }

    /// Returns how many events wait, and how many were dropped.
    pub fn counts(&self) -> (usize, u64) {
        (self.queue.len(), self.dropped_count)
    }

    pub fn confirmed_bytes(&self) -> u64 {
        self.confirmed_bytes
    }

    pub fn push(&mut self, mut outbound: OutboundEvent) {
        self.interner
            .intern_if_backlogged(&mut outbound.event, self.queue.pool());
        self.queue.push(outbound);
        self.dropped_count += self.queue.trim_or_shed(self.in_flight_count).len() as u64;
        self.wake();
    }

    pub fn restore(&mut self, saved: RestoredEvents) {
        self.queue.restore(saved);
    }

    pub fn journal_all(&self) {
        self.queue.journal_all();
    }

    pub fn wake(&mut self) {
        if let Some(waker) = self.waker.take() {
            waker.wake();
        }
    }
}

/// Takes deliveries with [`poll_batch`](Self::poll_batch), and removes them with
/// [`confirm`](Self::confirm) once they have arrived. Opening another reader ends this one.
#[derive(Clone)]
pub struct OutboxReader {
    driver: Arc<NodeDriver>,
    id: u64,
}

impl OutboxReader {
    pub(crate) fn open(driver: Arc<NodeDriver>) -> Self {
        let id = driver.lock().outbox.as_mut().map_or(0, |outbox| {
            outbox.reader_id += 1;
            outbox.wake();
            outbox.reader_id
        });
        OutboxReader { driver, id }
    }

    fn own<'a>(&self, outbox: &'a mut Option<Outbox>) -> Option<&'a mut Outbox> {
        outbox.as_mut().filter(|outbox| outbox.reader_id == self.id)
    }

    /// Starts again from the oldest unconfirmed event. Returns `None` if the reader has been
    /// replaced, or if the agent is stopping.
    pub fn rewind(&self) -> Option<()> {
        let state = &mut *self.driver.lock();
        self.own(&mut state.outbox)?.in_flight_count = 0;
        (!state.is_stopping()).then_some(())
    }

    /// Hands `take` the next events, for as long as it returns true. The result is the time at
    /// which they left, on the steady clock, and the clock's skew. It is `None` when the reader has
    /// ended.
    pub fn poll_batch(
        &self,
        context: &Context<'_>,
        mut take: impl FnMut(&Event, TraceContext) -> bool,
    ) -> Poll<Option<(i64, i64)>> {
        let state = &mut *self.driver.lock();
        let release = state.release();
        let (is_stopping, sent_ns) = (state.is_stopping(), steady_ns());
        let Some(outbox) = self.own(&mut state.outbox) else {
            return Poll::Ready(None);
        };
        let first = outbox.in_flight_count;
        for outbound in outbox.queue.sendable(first) {
            if release.is_some_and(|release| !release.is_due(outbound.trace.until_ns)) {
                break;
            }
            outbox.in_flight_count += 1;
            if !take(
                &outbound.event,
                state.telemetry.tracer.depart(outbound.trace, sent_ns),
            ) {
                break;
            }
        }
        if outbox.in_flight_count > first {
            return Poll::Ready(Some((sent_ns, state.stepper.skew_ns())));
        }
        outbox.waker = Some(context.waker().clone());
        if is_stopping {
            Poll::Ready(None)
        } else {
            Poll::Pending
        }
    }

    /// Removes the oldest `count` events in flight, which left at `sent_ns`, and adds their delays
    /// to the metrics. Returns `None` if the reader has been replaced.
    pub fn confirm(&self, count: usize, size_bytes: u64, sent_ns: i64) -> Option<()> {
        let (now_ns, state) = (steady_ns(), &mut *self.driver.lock());
        let outbox = self.own(&mut state.outbox)?;
        outbox.in_flight_count -= count;
        outbox.confirmed_bytes += size_bytes;
        for OutboundEvent { event, trace } in outbox.queue.pop(count) {
            let mut delay = delay_of(&trace);
            delay.add(Part::Idle, sent_ns - trace.until_ns);
            delay.add(Part::Transfer, now_ns - sent_ns);
            state
                .telemetry
                .metrics
                .observe(&event.conclusion.rule, delay);
        }
        Some(())
    }
}

#[cfg(test)]
mod tests {
    use super::*;
    use crate::Options;
    use crate::overflow::tests::flapping;

    #[test]
    fn a_new_reader_replaces_the_old_one_and_gets_what_was_not_confirmed() {
        let options = Options {
            is_isolated: true,
            ..Options::default()
        };
        let driver = Arc::new(NodeDriver::new("oven", String::new(), &options));
        for outbound in flapping().take(3) {
            driver.lock().outbox.as_mut().unwrap().push(outbound);
        }
        let take_all = |reader: &OutboxReader| {
            let mut versions = Vec::new();
            let _ = reader.poll_batch(&Context::from_waker(Waker::noop()), |event, _| {
                versions.push(event.version);
                true
            });
            versions
        };
        let old = OutboxReader::open(driver.clone());
        assert_eq!(take_all(&old), [0, 1, 2]);
        old.confirm(1, 0, 0).unwrap();

        let new = OutboxReader::open(driver);
        new.rewind().unwrap();
        assert_eq!(old.confirm(1, 0, 0), None);
        assert_eq!(take_all(&new), [1, 2]);
    }
}
