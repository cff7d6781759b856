//! Queues of events that the store has a copy of, and what it has yet to be told of them.

use std::collections::{BTreeMap, VecDeque};
use std::sync::{Arc, Mutex, MutexGuard, PoisonError};
use std::time::Duration;

use leafward_endpoint::Sink;
use tokio::sync::Notify;
use tokio::time::Instant;

use crate::overflow::Bound;
use crate::telemetry::Outbound;

/// An event that its sink has taken stays on disk this long at most. A crash then sends it again.
const REMOVALS_SAVED_WITHIN: Duration = Duration::from_secs(1);

pub type QueueId = u64;
/// A queue, and a serial number in it. Its header has number 0.
pub type EntryKey = (QueueId, u64);

#[derive(Clone)]
pub enum Entry {
    Sink(Box<SinkHeader>),
    Event(Outbound),
}

#[derive(Clone, PartialEq)]
pub struct SinkHeader {
    pub rule: Arc<str>,
    pub sink: Sink,
    /// The rule no longer lists it.
    pub is_removed: bool,
    pub dropped_count: u64,
}

/// Shared by all of an agent's queues. While it is off it notes nothing, and no event waits.
#[derive(Clone, Default)]
pub struct Journal {
    notes: Arc<Mutex<Notes>>,
    /// There is something to write, or sooner than there was.
    pub has_news: Arc<Notify>,
}

#[derive(Default)]
struct Notes {
    is_on: bool,
    pending: BTreeMap<EntryKey, Option<Entry>>,
    due: Option<Instant>,
    last_serial: u64,
    /// The events up to these are in the commit under way, and on disk.
    proposed_serial: u64,
    saved_serial: u64,
    /// The readers of queues that have events beyond the one, and the other.
    unproposed_readers: Vec<Arc<Notify>>,
    proposed_readers: Vec<Arc<Notify>>,
}

impl Journal {
    fn lock(&self) -> MutexGuard<'_, Notes> {
        self.notes.lock().unwrap_or_else(PoisonError::into_inner)
    }

    fn note(&self, notes: &mut Notes, key: EntryKey, entry: Option<Entry>, within: Duration) {
        notes.pending.insert(key, entry);
        let due = Instant::now() + within;
        if notes.due.is_none_or(|earlier| due < earlier) {
            notes.due = Some(due);
            self.has_news.notify_one();
        }
    }

    fn note_if_on(&self, changes: impl Iterator<Item = (EntryKey, Option<Entry>)>) {
        let notes = &mut *self.lock();
        if notes.is_on {
            changes.for_each(|(key, entry)| self.note(notes, key, entry, REMOVALS_SAVED_WITHIN));
        }
    }

    pub fn turn_on(&self) {
        self.lock().is_on = true;
    }

    /// Lets out the events that waited.
    pub fn turn_off(&self) {
        self.lock().is_on = false;
        self.propose();
        self.confirm();
    }

    pub fn due(&self) -> Option<Instant> {
        self.lock().due
    }

    /// What has changed since the last call.
    pub fn propose(&self) -> Vec<(EntryKey, Option<Entry>)> {
        let notes = &mut *self.lock();
        (notes.due, notes.proposed_serial) = (None, notes.last_serial);
        notes.proposed_readers.append(&mut notes.unproposed_readers);
        std::mem::take(&mut notes.pending).into_iter().collect()
    }

    /// What was proposed is on disk.
    pub fn confirm(&self) {
        let notes = &mut *self.lock();
        notes.saved_serial = notes.proposed_serial;
        notes
            .proposed_readers
            .drain(..)
            .for_each(|reader| reader.notify_one());
    }
}

pub struct SavedQueue {
    id: QueueId,
    journal: Journal,
    entries: VecDeque<(u64, Outbound)>,
    bound: Bound,
    /// Up to this one, the receiver may have had them before a restart.
    restored_serial: u64,
    /// An event may now be sent.
    pub has_work: Arc<Notify>,
}

impl SavedQueue {
    /// Events of rules that the node has yet to hear of.
    pub const EARLY: QueueId = 0;
    /// Events for a Scenario's application.
    pub const APPLICATION: QueueId = 1;
    pub const FIRST_SINK: QueueId = 2;

    pub fn new(id: QueueId, journal: Journal, max_events: usize) -> Self {
        SavedQueue {
            id,
            journal,
            entries: VecDeque::new(),
            bound: Bound::new(max_events),
            restored_serial: 0,
            has_work: Arc::default(),
        }
    }

    /// In order of serial number.
    pub fn restore(&mut self, serial: u64, outbound: Outbound) {
        let notes = &mut *self.journal.lock();
        notes.last_serial = notes.last_serial.max(serial);
        (notes.proposed_serial, notes.saved_serial) = (notes.last_serial, notes.last_serial);
        self.restored_serial = serial;
        self.entries.push_back((serial, outbound));
    }

    pub fn len(&self) -> usize {
        self.entries.len()
    }

    pub fn is_empty(&self) -> bool {
        self.entries.is_empty()
    }

    pub fn push(&mut self, outbound: Outbound) {
        let notes = &mut *self.journal.lock();
        notes.last_serial += 1;
        let serial = notes.last_serial;
        if notes.is_on {
            if self
                .entries
                .back()
                .is_none_or(|(last, _)| *last <= notes.proposed_serial)
            {
                notes.unproposed_readers.push(self.has_work.clone());
            }
            let entry = Some(Entry::Event(outbound.clone()));
            self.journal
                .note(notes, (self.id, serial), entry, Duration::ZERO);
        } else {
            (notes.proposed_serial, notes.saved_serial) = (serial, serial);
            self.has_work.notify_one();
        }
        self.entries.push_back((serial, outbound));
    }

    /// Gives the events that had to go. The first `sent_count` stay, as the receiver may have them.
    pub fn trim(&mut self, sent_count: usize) -> Vec<Outbound> {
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
        self.journal.note_if_on(keys);
        dropped.into_iter().map(|(_, outbound)| outbound).collect()
    }

    /// From `start` on, those that need not wait for the disk.
    pub fn sendable(&self, start: usize) -> impl Iterator<Item = &Outbound> {
        let saved_serial = self.journal.lock().saved_serial;
        self.entries
            .range(start..)
            .take_while(move |(serial, _)| *serial <= saved_serial)
            .map(|(_, outbound)| outbound)
    }

    pub fn pop(&mut self, count: usize) -> Vec<Outbound> {
        let keys = self
            .entries
            .range(..count)
            .map(|(serial, _)| ((self.id, *serial), None));
        self.journal.note_if_on(keys);
        let popped = self.entries.drain(..count).map(|(_, outbound)| outbound);
        let popped = popped.collect();
        if self.entries.is_empty() {
            self.entries.shrink_to(16);
        }
        popped
    }

    /// `None` for a queue that is done with.
    pub fn set_header(&self, header: Option<SinkHeader>) {
        let entry = header.map(|header| Entry::Sink(Box::new(header)));
        self.journal.note_if_on([((self.id, 0), entry)].into_iter());
    }

    /// For a store that starts afresh.
    pub fn note_all(&self) {
        let entry = |(serial, outbound): &(u64, Outbound)| {
            ((self.id, *serial), Some(Entry::Event(outbound.clone())))
        };
        self.journal.note_if_on(self.entries.iter().map(entry));
    }
}
