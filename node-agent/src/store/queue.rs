//! Queues of events that are mirrored on disk, and the journal of their unsaved changes.

use std::collections::{BTreeMap, VecDeque};
use std::sync::{Arc, Mutex, MutexGuard, PoisonError};
use std::time::Duration;

use leafward_endpoint::Sink;
use tokio::sync::Notify;
use tokio::time::Instant;

use crate::overflow::QueueBound;
use crate::telemetry::OutboundEvent;

/// The longest that a delivered event stays on disk. After a crash in that time, it is sent again.
const REMOVALS_SAVED_WITHIN: Duration = Duration::from_secs(1);

pub type QueueId = u64;
/// A queue's id, and a serial number in that queue. The queue's header has number 0.
pub type EntryKey = (QueueId, u64);

#[derive(Clone)]
pub enum Entry {
    Sink(Box<SinkHeader>),
    Event(OutboundEvent),
}

/// Says which sink a saved queue belongs to.
#[derive(Clone, PartialEq)]
pub struct SinkHeader {
    pub rule: Arc<str>,
    pub sink: Sink,
    /// Whether the sink has been removed from its rule.
    pub is_removed: bool,
    pub dropped_count: u64,
}

/// The changes to all of an agent's queues that are not on disk yet.
///
/// A commit takes the changes with [`propose`](Self::propose), and calls [`confirm`](Self::confirm)
/// once they are written. Only then may the new events be sent. While the journal is off, it
/// records nothing and no event waits.
#[derive(Clone, Default)]
pub struct Journal {
    state: Arc<Mutex<JournalState>>,
    /// Wakes the saver: there is something to write, or it is due sooner than before.
    pub has_changes: Arc<Notify>,
}

#[derive(Default)]
struct JournalState {
    is_on: bool,
    pending: BTreeMap<EntryKey, Option<Entry>>,
    due: Option<Instant>,
    last_serial: u64,
    /// The events up to this serial number have been proposed.
    proposed_serial: u64,
    /// The events up to this serial number are on disk.
    saved_serial: u64,
    /// The readers to wake once the events that are not yet proposed are on disk.
    unproposed_readers: Vec<Arc<Notify>>,
    /// The readers to wake once the commit under way has ended.
    proposed_readers: Vec<Arc<Notify>>,
}

impl Journal {
    fn lock(&self) -> MutexGuard<'_, JournalState> {
        self.state.lock().unwrap_or_else(PoisonError::into_inner)
    }

    fn record(
        &self,
        state: &mut JournalState,
        key: EntryKey,
        entry: Option<Entry>,
        within: Duration,
    ) {
        state.pending.insert(key, entry);
        let due = Instant::now() + within;
        if state.due.is_none_or(|earlier| due < earlier) {
            state.due = Some(due);
            self.has_changes.notify_one();
        }
    }

    fn record_if_on(&self, changes: impl Iterator<Item = (EntryKey, Option<Entry>)>) {
        let state = &mut *self.lock();
        if state.is_on {
            changes.for_each(|(key, entry)| self.record(state, key, entry, REMOVALS_SAVED_WITHIN));
        }
    }

    pub fn turn_on(&self) {
        self.lock().is_on = true;
    }

    /// Stops recording, and releases the events that waited for the disk.
    pub fn turn_off(&self) {
        self.lock().is_on = false;
        self.propose();
        self.confirm();
    }

    pub fn due(&self) -> Option<Instant> {
        self.lock().due
    }

    /// Returns the changes since the last call.
    pub fn propose(&self) -> Vec<(EntryKey, Option<Entry>)> {
        let state = &mut *self.lock();
        (state.due, state.proposed_serial) = (None, state.last_serial);
        state.proposed_readers.append(&mut state.unproposed_readers);
        std::mem::take(&mut state.pending).into_iter().collect()
    }

    /// Records that the proposed changes are on disk, and wakes the readers that waited for them.
    pub fn confirm(&self) {
        let state = &mut *self.lock();
        state.saved_serial = state.proposed_serial;
        state
            .proposed_readers
            .drain(..)
            .for_each(|reader| reader.notify_one());
    }
}

/// A bounded queue of events that survives a restart. A reader sends what is
/// [`sendable`](Self::sendable), and calls [`pop`](Self::pop) once the receiver has it.
pub struct SavedQueue {
    id: QueueId,
    journal: Journal,
    entries: VecDeque<(u64, OutboundEvent)>,
    bound: QueueBound,
    /// The receiver may have got the events up to this serial number before a restart.
    restored_serial: u64,
    /// Signals that an event has become sendable.
    pub has_work: Arc<Notify>,
}

impl SavedQueue {
    /// The queue for events of rules that the node does not know yet.
    pub const EARLY: QueueId = 0;
    /// The queue of an isolated agent's [outbox](crate::outbox).
    pub const OUTBOX: QueueId = 1;
    pub const FIRST_SINK: QueueId = 2;

    pub fn new(id: QueueId, journal: Journal, max_events: usize) -> Self {
        SavedQueue {
            id,
            journal,
            entries: VecDeque::new(),
            bound: QueueBound::new(max_events),
            restored_serial: 0,
            has_work: Arc::default(),
        }
    }

    /// Adds a saved event. Call this in order of serial number.
    pub fn restore(&mut self, serial: u64, outbound: OutboundEvent) {
        let state = &mut *self.journal.lock();
        state.last_serial = state.last_serial.max(serial);
        (state.proposed_serial, state.saved_serial) = (state.last_serial, state.last_serial);
        self.restored_serial = serial;
        self.entries.push_back((serial, outbound));
    }

    pub fn len(&self) -> usize {
        self.entries.len()
    }

    pub fn is_empty(&self) -> bool {
        self.entries.is_empty()
    }

    pub fn push(&mut self, outbound: OutboundEvent) {
        let state = &mut *self.journal.lock();
        state.last_serial += 1;
        let serial = state.last_serial;
        if state.is_on {
            if self
                .entries
                .back()
                .is_none_or(|(last, _)| *last <= state.proposed_serial)
            {
                state.unproposed_readers.push(self.has_work.clone());
            }
            let entry = Some(Entry::Event(outbound.clone()));
            self.journal
                .record(state, (self.id, serial), entry, Duration::ZERO);
        } else {
            (state.proposed_serial, state.saved_serial) = (serial, serial);
            self.has_work.notify_one();
        }
        self.entries.push_back((serial, outbound));
    }

    /// Drops and returns events if the queue is over its bound. The first `sent_count` stay,
    /// because the receiver may already have them.
    pub fn trim(&mut self, sent_count: usize) -> Vec<OutboundEvent> {
        if !self.bound.is_exceeded_by(self.entries.len()) {
            return Vec::new();
        }
        let restored_count = self
            .entries
            .partition_point(|(serial, _)| *serial <= self.restored_serial);
        let spared_count = sent_count.max(restored_count.min(self.bound.max_events / 2));
        let dropped = self
            .bound
            .trim(&mut self.entries, spared_count, |(_, outbound)| {
                &outbound.event
            });
        let keys = dropped.iter().map(|(serial, _)| ((self.id, *serial), None));
        self.journal.record_if_on(keys);
        dropped.into_iter().map(|(_, outbound)| outbound).collect()
    }

    /// Returns the events from position `start` on that need not wait for the disk.
    pub fn sendable(&self, start: usize) -> impl Iterator<Item = &OutboundEvent> {
        let saved_serial = self.journal.lock().saved_serial;
        self.entries
            .range(start..)
            .take_while(move |(serial, _)| *serial <= saved_serial)
            .map(|(_, outbound)| outbound)
    }

    pub fn pop(&mut self, count: usize) -> Vec<OutboundEvent> {
        let keys = self
            .entries
            .range(..count)
            .map(|(serial, _)| ((self.id, *serial), None));
        self.journal.record_if_on(keys);
        let popped = self.entries.drain(..count).map(|(_, outbound)| outbound);
        let popped = popped.collect();
        if self.entries.is_empty() {
            self.entries.shrink_to(16);
        }
        popped
    }

    /// Saves the queue's header. `None` removes it, for a queue that is closed.
    pub fn set_header(&self, header: Option<SinkHeader>) {
        let entry = header.map(|header| Entry::Sink(Box::new(header)));
        self.journal
            .record_if_on([((self.id, 0), entry)].into_iter());
    }

    /// Records every event as a change, for a commit that starts afresh.
    pub fn journal_all(&self) {
        let entry = |(serial, outbound): &(u64, OutboundEvent)| {
            ((self.id, *serial), Some(Entry::Event(outbound.clone())))
        };
        self.journal.record_if_on(self.entries.iter().map(entry));
    }
}
