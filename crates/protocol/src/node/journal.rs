//! What has changed since the last commit, and whether output must wait for the next.

use std::collections::{BTreeMap, VecDeque};
use std::ops::Range;
use std::sync::Arc;
use std::time::Duration;

use leafward_engine::{Conclusion, ConclusionKey, Event, Time, earliest};
use rustc_hash::FxHashMap;

use crate::link::{Gate, Progress};
use crate::{Holder, Record, RecordKey};

/// The longest that a reading waits for a commit, if no event causes one sooner.
pub const READINGS_SAVED_WITHIN: Duration = Duration::from_secs(5);
/// The same for the start of a `for`, or its breaking off.
pub const WAITS_SAVED_WITHIN: Duration = Duration::from_secs(1);

/// It notes nothing while it is off.
#[derive(Default)]
pub(super) struct Journal {
    pub is_on: bool,
    pub starts_afresh: bool,
    /// What the store will have after the next commit, but for parcels and readings.
    pub mirror: FxHashMap<RecordKey, Record>,
    pub pending: BTreeMap<RecordKey, Option<Record>>,
    pub due: Option<Time>,
    /// Commits are counted through the node's life, also while the journal is off.
    pub begun_count: u64,
    pub confirmed_count: u64,
    /// How many must be confirmed before the present state may show.
    pub needed_count: u64,
    /// The serial numbers of the pages in the log of readings.
    pub pages: Range<u64>,
    /// The stretches and readings in those pages, and how many there may be before it is looked at.
    pub logged_size: usize,
    pub logged_size_max: usize,
}

impl Journal {
    pub fn is_safe(&self) -> bool {
        self.needed_count <= self.confirmed_count
    }

    pub fn is_committing(&self) -> bool {
        self.begun_count > self.confirmed_count
    }

    pub fn hurry(&mut self) {
        (self.needed_count, self.due) = (self.begun_count + 1, Some(Time::MIN));
    }

    pub fn commit_by(&mut self, time: Time) {
        self.due = earliest(self.due, Some(time));
    }

    /// Gives whether that changes anything.
    pub fn set(&mut self, key: RecordKey, record: Option<Record>) -> bool {
        if !self.is_on || self.mirror.get(&key) == record.as_ref() {
            return false;
        }
        match &record {
            Some(record) => self.mirror.insert(key.clone(), record.clone()),
            None => self.mirror.remove(&key),
        };
        self.pending.insert(key, record);
        true
    }

    pub fn put(&mut self, record: Record) {
        if self.set(record.key(), Some(record)) {
            self.hurry();
        }
    }

    pub fn put_conclusion(&mut self, holder: Holder, conclusion: &Arc<Conclusion>, counts: bool) {
        self.put(Record::Conclusion {
            holder,
            conclusion: conclusion.clone(),
            is_withdrawn: !counts,
        });
    }

    pub fn delete_conclusion(&mut self, holder: Holder, key: ConclusionKey) {
        if self.set(RecordKey::Conclusion(holder, key), None) {
            self.hurry();
        }
    }

    /// Makes the mirror hold exactly these.
    pub fn replace_all(&mut self, records: Vec<Record>) {
        let mut earlier = std::mem::take(&mut self.mirror);
        self.mirror.reserve(records.len());
        let mut has_changed = false;
        for record in records {
            let key = record.key();
            if earlier.remove(&key).as_ref() != Some(&record) {
                has_changed = true;
                self.pending.insert(key.clone(), Some(record.clone()));
            }
            self.mirror.insert(key, record);
        }
        if has_changed || !earlier.is_empty() {
            self.pending
                .extend(earlier.into_keys().map(|key| (key, None)));
            self.hurry();
        }
    }
}

/// Events on their way out to the shell.
#[derive(Default)]
pub(super) struct Outflow {
    queue: VecDeque<Event>,
    taken_count: u64,
    gate: Gate,
}

impl Outflow {
    pub fn push(&mut self, event: Event) {
        self.queue.push_back(event);
    }

    pub fn advance(&mut self, progress: Progress) {
        self.gate
            .advance(progress, self.taken_count + self.queue.len() as u64);
    }

    pub fn poll(&mut self) -> Option<Event> {
        let event = self
            .queue
            .pop_front_if(|_| self.taken_count < self.gate.safe)?;
        self.taken_count += 1;
        Some(event)
    }

    pub fn untaken_count(&self) -> usize {
        self.queue.len()
    }

    pub fn has_unproposed(&self) -> bool {
        self.gate.proposed < self.taken_count + self.queue.len() as u64
    }

    /// Those that wait for the disk.
    pub fn held(&self) -> impl DoubleEndedIterator<Item = &Event> + ExactSizeIterator {
        self.queue
            .range((self.gate.safe - self.taken_count) as usize..)
    }
}
