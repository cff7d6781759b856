//! Queues of events that are mirrored on disk, and the journal of their unsaved changes.

use std::collections::{BTreeMap, VecDeque};
use std::ops::Range;
use std::sync::{Arc, Mutex, MutexGuard, PoisonError};
use std::time::Duration;

use leafward_endpoint::Sink;
use leafward_engine::Event;
use tokio::sync::Notify;
use tokio::time::Instant;

use crate::memory::{Charge, Pool, conclusion_bytes};
use crate::overflow::{QueueBound, release_slack, reserve_one};
use crate::telemetry::OutboundEvent;

/// The longest that a delivered event stays on disk. After a crash in that time, it is sent again.
const REMOVALS_SAVED_WITHIN: Duration = Duration::from_secs(1);
/// A sink is sent at most this many events beyond the oldest that is still on disk. After a restart,
/// only that many may therefore have been sent.
const SEND_WINDOW_EVENTS: usize = 1024;
/// How many events back a clear looks for the raise with which it shares its conclusion.
const RAISE_SEARCH_EVENTS: usize = 8;

pub type QueueId = u64;
/// A queue's id, and a serial number in that queue. The queue's header has number 0.
pub type EntryKey = (QueueId, u64);

#[derive(Clone)]
pub enum Entry {
    Sink(Box<SinkHeader>),
    Event(OutboundEvent),
    SetAside(SetAsideRaise),
}

/// A raise that its sink has refused.
#[derive(Clone)]
pub struct SetAsideRaise {
    pub outbound: OutboundEvent,
    /// The sink has been edited since.
    pub is_due: bool,
    /// An earlier attempt had an unknown outcome, so the sink may have refused only the repeat.
    pub may_have_arrived: bool,
}

/// Says which sink a saved queue belongs to.
#[derive(Clone, PartialEq)]
pub struct SinkHeader {
    pub rule: Arc<str>,
    pub sink: Sink,
    /// Whether the sink has been removed from its rule.
    pub is_removed: bool,
    pub dropped_count: u64,
    /// Counts the events that were dropped for their age.
    pub expired_count: u64,
    pub set_aside_count: u64,
    /// Says which event the sink last refused, and how.
    pub last_refusal: String,
}

/// One queue, as it was read from the disk. Its events move into a [`SavedQueue`] without a copy.
#[derive(Default)]
pub struct RestoredQueue {
    pub header: Option<SinkHeader>,
    pub set_aside: Vec<(u64, SetAsideRaise)>,
    pub events: RestoredEvents,
}

#[derive(Default)]
pub struct RestoredEvents {
    entries: VecDeque<Queued>,
    /// The highest serial number in use, also by a raise that is set aside.
    last_serial: u64,
}

impl RestoredEvents {
    /// Returns each event with its serial number, in order.
    pub fn into_entries(self) -> impl Iterator<Item = (u64, OutboundEvent)> {
        let entries = self.entries.into_iter();
        entries.map(|entry| (entry.serial, entry.outbound))
    }
}

impl RestoredQueue {
    /// Call this in order of serial number.
    pub fn add(&mut self, serial: u64, entry: Entry) {
        self.events.last_serial = serial;
        match entry {
            Entry::Sink(header) => self.header = Some(*header),
            Entry::Event(outbound) => drop(append(&mut self.events.entries, serial, outbound)),
            Entry::SetAside(raise) => self.set_aside.push((serial, raise)),
        }
    }
}

struct Queued {
    serial: u64,
    /// The memory that the event holds outside the queue's own buffer.
    size_bytes: usize,
    outbound: OutboundEvent,
}

impl Queued {
    fn event(&self) -> &Event {
        &self.outbound.event
    }
}

/// Returns the new entry's `size_bytes`.
fn append(entries: &mut VecDeque<Queued>, serial: u64, outbound: OutboundEvent) -> usize {
    let conclusion = &outbound.event.conclusion;
    let mut recent = entries.iter().rev().take(RAISE_SEARCH_EVENTS);
    let is_shared = recent.any(|earlier| Arc::ptr_eq(&earlier.event().conclusion, conclusion));
    let size_bytes = if is_shared {
        0
    } else {
        conclusion_bytes(conclusion)
    };
    reserve_one(entries);
    entries.push_back(Queued {
        serial,
        size_bytes,
        outbound,
    });
    size_bytes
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
    /// How many commits have been proposed, and the number of the last that is on disk.
    proposal_count: u64,
    saved_proposal: u64,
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
        state.proposal_count += 1;
        state.proposed_readers.append(&mut state.unproposed_readers);
        std::mem::take(&mut state.pending).into_iter().collect()
    }

    /// Records that the proposed changes are on disk, and wakes the readers that waited for them.
    pub fn confirm(&self) {
        let state = &mut *self.lock();
        state.saved_serial = state.proposed_serial;
        state.saved_proposal = state.proposal_count;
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
    entries: VecDeque<Queued>,
    /// The sum of the entries' sizes.
    held_bytes: usize,
    charge: Charge,
    bound: QueueBound,
    /// The receiver may have got the events up to this serial number before a restart.
    restored_serial: u64,
    /// A sink may have the events up to this serial number, although it has not confirmed them.
    doubtful_serial: u64,
    /// The events that have left the queue but may be on disk, counted by the commit that erases them.
    unerased: Vec<(u64, usize)>,
    /// Signals that an event has become sendable.
    pub has_work: Arc<Notify>,
}

impl SavedQueue {
    /// The queue for events of rules that the node does not know yet.
    pub const EARLY: QueueId = 0;
    /// The queue of an isolated agent's [outbox](crate::outbox).
    pub const OUTBOX: QueueId = 1;
    /// The events that the root remembers for its repeats. An isolated agent has no sinks, so the
    /// two share an id. Under a higher id, version 0.1.0 would take these for a sink's events.
    pub const ROOT_LINK: QueueId = Self::OUTBOX;
    pub const FIRST_SINK: QueueId = 2;

    pub fn new(id: QueueId, journal: Journal, max_events: usize, pool: &Arc<Pool>) -> Self {
        SavedQueue {
            id,
            journal,
            entries: VecDeque::new(),
            held_bytes: 0,
            charge: pool.charge(),
            bound: QueueBound::new(max_events),
            restored_serial: 0,
            doubtful_serial: 0,
            unerased: Vec::new(),
            has_work: Arc::default(),
        }
    }

    /// Takes over the saved events, all of them even if they exceed the budget.
    pub fn restore(&mut self, saved: RestoredEvents) {
        self.entries = saved.entries;
        self.entries.shrink_to_fit();
        self.restored_serial = saved.last_serial;
        self.mark_doubtful(SEND_WINDOW_EVENTS);
        self.held_bytes = self.entries.iter().map(|entry| entry.size_bytes).sum();
        self.update_charge();
        let state = &mut *self.journal.lock();
        state.last_serial = state.last_serial.max(saved.last_serial);
        (state.proposed_serial, state.saved_serial) = (state.last_serial, state.last_serial);
    }

    /// Notes that the sink may have got the oldest `count` events.
    pub fn mark_doubtful(&mut self, count: usize) {
        let last = self.entries.iter().take(count).next_back();
        self.doubtful_serial = self.doubtful_serial.max(last.map_or(0, |last| last.serial));
    }

    pub fn is_doubtful(&self, serial: u64) -> bool {
        serial <= self.doubtful_serial
    }

    /// Returns how many events a sink may be sent. At zero, `has_work` signals the next room.
    pub fn send_window(&self) -> usize {
        SEND_WINDOW_EVENTS.saturating_sub(self.unerased_count(&self.journal.lock()))
    }

    fn unerased_count(&self, state: &JournalState) -> usize {
        let pending = self
            .unerased
            .iter()
            .filter(|(proposal, _)| *proposal > state.saved_proposal);
        pending.map(|(_, count)| count).sum()
    }

    /// Records what replaces events that have left the queue. The commit is due at once if they
    /// take half of the send window.
    fn journal_removals(&mut self, changes: impl ExactSizeIterator<Item = (u64, Option<Entry>)>) {
        let state = &mut *self.journal.lock();
        if !state.is_on || changes.len() == 0 {
            return;
        }
        self.unerased
            .retain(|(proposal, _)| *proposal > state.saved_proposal);
        match self.unerased.last_mut() {
            Some((proposal, count)) if *proposal > state.proposal_count => *count += changes.len(),
            _ => self
                .unerased
                .push((state.proposal_count + 1, changes.len())),
        }
        let mut within = REMOVALS_SAVED_WITHIN;
        if self.id >= Self::FIRST_SINK && self.unerased_count(state) >= SEND_WINDOW_EVENTS / 2 {
            state.unproposed_readers.push(self.has_work.clone());
            within = Duration::ZERO;
        }
        for (serial, entry) in changes {
            self.journal.record(state, (self.id, serial), entry, within);
        }
    }

    fn update_charge(&mut self) {
        let buffer_bytes = self.entries.capacity() * size_of::<Queued>();
        let is_used = !self.entries.is_empty();
        self.charge
            .set(usize::from(is_used) * (buffer_bytes + self.held_bytes));
    }

    pub fn size_bytes(&self) -> usize {
        self.charge.size_bytes()
    }

    pub fn pool(&self) -> &Arc<Pool> {
        self.charge.pool()
    }

    pub fn events(&self) -> impl Iterator<Item = &Event> {
        self.entries.iter().map(Queued::event)
    }

    pub fn len(&self) -> usize {
        self.entries.len()
    }

    pub fn is_empty(&self) -> bool {
        self.entries.is_empty()
    }

    pub fn push(&mut self, outbound: OutboundEvent) {
        let serial = self.journal_new(&outbound);
        self.held_bytes += append(&mut self.entries, serial, outbound);
        self.update_charge();
    }

    /// Returns the event's serial number.
    fn journal_new(&self, outbound: &OutboundEvent) -> u64 {
        let state = &mut *self.journal.lock();
        state.last_serial += 1;
        let serial = state.last_serial;
        if state.is_on {
            if self
                .entries
                .back()
                .is_none_or(|last| last.serial <= state.proposed_serial)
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
        serial
    }

    /// Drops and returns events if the queue is over its bound. The first `sent_count` stay,
    /// because the receiver may already have them.
    pub fn trim(&mut self, sent_count: usize) -> Vec<OutboundEvent> {
        if !self.bound.is_exceeded_by(self.entries.len()) {
            return Vec::new();
        }
        let spared_count = self.spared_count(sent_count);
        let dropped = self
            .bound
            .trim(&mut self.entries, spared_count, Queued::event);
        self.discard(dropped)
    }

    /// A queue may always keep half of an equal part of the pool, so that a short one loses nothing
    /// to a long one.
    pub fn may_shed(&self) -> bool {
        self.size_bytes() > self.pool().equal_part_bytes() / 2 && self.bound.may_shed(self.len())
    }

    /// Like [`trim`](Self::trim), but drops events to free memory. The reader must keep to the
    /// [`send_window`](Self::send_window), or include in `sent_count` all that it may have sent.
    pub fn shed(&mut self, sent_count: usize) -> Vec<OutboundEvent> {
        let doubtful_count = self
            .entries
            .partition_point(|entry| self.is_doubtful(entry.serial));
        let spared_count = sent_count.max(doubtful_count);
        let dropped = self
            .bound
            .shed(&mut self.entries, spared_count, Queued::event);
        self.pool().record_shed(dropped.len());
        self.discard(dropped)
    }

    /// Trims the queue, and sheds if the pool is full. For a queue that nobody weighs against others.
    pub fn trim_or_shed(&mut self, sent_count: usize) -> Vec<OutboundEvent> {
        let mut dropped = self.trim(sent_count);
        if self.pool().is_exceeded() && self.may_shed() {
            dropped.extend(self.shed(self.spared_count(sent_count)));
        }
        dropped
    }

    fn spared_count(&self, sent_count: usize) -> usize {
        let restored_count = self
            .entries
            .partition_point(|entry| entry.serial <= self.restored_serial);
        sent_count.max(restored_count.min(self.bound.max_events / 2))
    }

    /// Removes from the disk and from the charge the entries that have left the queue.
    fn discard(&mut self, entries: Vec<Queued>) -> Vec<OutboundEvent> {
        self.journal_removals(entries.iter().map(|entry| (entry.serial, None)));
        self.held_bytes -= entries.iter().map(|entry| entry.size_bytes).sum::<usize>();
        self.update_charge();
        entries.into_iter().map(|entry| entry.outbound).collect()
    }

    /// Returns the events from position `start` on that need not wait for the disk.
    pub fn sendable(&self, start: usize) -> impl Iterator<Item = &OutboundEvent> {
        let saved_serial = self.journal.lock().saved_serial;
        self.entries
            .range(start..)
            .take_while(move |entry| entry.serial <= saved_serial)
            .map(|entry| &entry.outbound)
    }

    pub fn pop(&mut self, count: usize) -> Vec<OutboundEvent> {
        self.remove(0..count)
    }

    pub fn remove(&mut self, positions: Range<usize>) -> Vec<OutboundEvent> {
        let popped = self.entries.drain(positions).collect();
        release_slack(&mut self.entries);
        if self.entries.is_empty() {
            self.entries.shrink_to(16);
        }
        self.discard(popped)
    }

    pub fn serial_at(&self, position: usize) -> Option<u64> {
        Some(self.entries.get(position)?.serial)
    }

    /// Removes an event. On disk, `replacement` takes its place in the same commit.
    pub fn replace(&mut self, position: usize, replacement: Option<Entry>) {
        if let Some(entry) = self.entries.remove(position) {
            self.journal_removals([(entry.serial, replacement)].into_iter());
            release_slack(&mut self.entries);
            self.held_bytes -= entry.size_bytes;
            self.update_charge();
        }
    }

    /// Saves an entry that is not a queued event. `None` removes it.
    pub fn save(&self, serial: u64, entry: Option<Entry>) {
        self.journal
            .record_if_on([((self.id, serial), entry)].into_iter());
    }

    /// Saves the queue's header. `None` removes it, for a queue that is closed.
    pub fn set_header(&self, header: Option<SinkHeader>) {
        self.save(0, header.map(|header| Entry::Sink(Box::new(header))));
    }

    /// Records every event as a change, for a commit that starts afresh.
    pub fn journal_all(&self) {
        let change = |entry: &Queued| {
            (
                (self.id, entry.serial),
                Some(Entry::Event(entry.outbound.clone())),
            )
        };
        self.journal.record_if_on(self.entries.iter().map(change));
    }
}
