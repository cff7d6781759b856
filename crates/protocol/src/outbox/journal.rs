//! Collects changes to a node's records, and says when they must be committed.

use std::collections::BTreeMap;
use std::ops::Range;
use std::sync::Arc;
use std::time::Duration;

use leafward_engine::{Conclusion, ConclusionKey, Engine, SeriesDelta, Time, earliest};
use rustc_hash::FxHashMap;

use crate::{Change, Commit, Holder, Record, RecordKey, SavedUpstream};

/// The longest that a reading waits for a commit, if no event causes one sooner.
pub const READINGS_SAVED_WITHIN: Duration = Duration::from_secs(5);
/// The longest that the start of a `for`, or its cancellation, waits for a commit.
pub const WAITS_SAVED_WITHIN: Duration = Duration::from_secs(1);
/// The largest size of a page in the log of readings, unless a single delta is larger.
const PAGE_MAX_SIZE: usize = 10_000;
/// A log of readings below this size is not worth compacting.
const LOG_SLACK_SIZE: usize = 1_000;

/// Stands for everything that a node had done at some moment. See [`Node::has_saved`](crate::Node::has_saved).
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub struct Ticket(u64);

/// The changes that the next commit will write.
///
/// Each commit leaves the store with the state between two steps, readings included, so a node
/// that restarts from it concludes what it concluded then. A change is either urgent, and then all
/// output waits for its commit (`commit_now`), or may be written later (`commit_by`).
///
/// The journal mirrors the store, so that writing a record that has not changed costs no commit.
/// Event batches, readings and discovered sensors are too many for that, and bypass the mirror (`stage`).
/// While the journal is off, `put`, `set` and the methods for conclusions do nothing.
#[derive(Default)]
pub(crate) struct Journal {
    is_on: bool,
    starts_afresh: bool,
    /// What the store will hold after the next commit, but for the clock and what bypasses this.
    mirror: FxHashMap<RecordKey, Record>,
    /// `None` stands for a deletion.
    staged: BTreeMap<RecordKey, Option<Record>>,
    due: Option<Time>,
    /// Commits are counted through the node's whole life, so that tickets outlast a failed disk.
    begun_count: u64,
    confirmed_count: u64,
    /// How many commits must be confirmed before output may reveal the present state.
    needed_count: u64,
    /// The serial numbers of the pages in the log of readings.
    pages: Range<u64>,
    /// The size of those pages, and the size at which compacting them is next considered.
    log_size: usize,
    log_size_max: usize,
}

/// A delta counts as one item, and each of its readings as another.
fn size_of(delta: &SeriesDelta) -> usize {
    1 + delta.readings.len()
}

impl Journal {
    /// Continues from a store that holds `records`, which are in order of key.
    pub fn restored(records: Vec<Record>) -> Self {
        let mut journal = Journal::default();
        for record in records {
            journal.log_size += record.readings().iter().map(size_of).sum::<usize>();
            match record {
                Record::Readings { serial, .. } => {
                    // Each page costs a deletion, so the range must not span a gap in the numbers.
                    let is_next = !journal.pages.is_empty() && journal.pages.end == serial;
                    let start = if is_next { journal.pages.start } else { serial };
                    journal.pages = start..serial.saturating_add(1);
                }
                Record::Clock(_)
                | Record::Clear { .. }
                | Record::Discovered(_)
                | Record::EventBatch { .. } => {}
                _ => drop(journal.mirror.insert(record.key(), record)),
            }
        }
        (journal.is_on, journal.log_size_max) = (true, 2 * journal.log_size);
        journal
    }

    /// Turns the journal on. The first commit replaces whatever the store holds.
    pub fn start(&mut self) {
        (self.is_on, self.starts_afresh) = (true, true);
    }

    /// Turns the journal off and drops its changes. Every ticket so far counts as saved.
    pub fn stop(&mut self) {
        let count = self.begun_count.max(self.needed_count);
        *self = Journal::default();
        (self.begun_count, self.confirmed_count) = (count, count);
    }

    pub fn is_on(&self) -> bool {
        self.is_on
    }

    pub fn ticket(&self) -> Ticket {
        Ticket(self.needed_count)
    }

    pub fn has_saved(&self, ticket: Ticket) -> bool {
        ticket.0 <= self.confirmed_count
    }

    /// Returns when to begin a commit, unless one is under way or nothing has changed.
    pub fn due(&self) -> Option<Time> {
        self.due
            .filter(|_| self.begun_count == self.confirmed_count)
    }

    pub fn commit_now(&mut self) {
        (self.needed_count, self.due) = (self.begun_count + 1, Some(Time::MIN));
    }

    pub fn commit_by(&mut self, time: Time) {
        self.due = earliest(self.due, Some(time));
    }

    /// Takes the staged changes. `clock` is the time of the last step.
    pub fn begin_commit(&mut self, clock: Time) -> Commit {
        (self.due, self.begun_count) = (None, self.begun_count + 1);
        let changes = std::mem::take(&mut self.staged)
            .into_iter()
            .map(|(key, record)| record.map_or(Change::Delete(key), Change::Put))
            .chain([Change::Put(Record::Clock(clock))]);
        Commit {
            starts_afresh: std::mem::take(&mut self.starts_afresh),
            changes: changes.collect(),
            ..Commit::default()
        }
    }

    /// Returns whether a commit was under way.
    pub fn confirm(&mut self) -> bool {
        let was_committing = self.confirmed_count < self.begun_count;
        self.confirmed_count = self.begun_count;
        was_committing
    }

    pub fn saved_upstream(&self) -> Option<&SavedUpstream> {
        match self.mirror.get(&RecordKey::SavedUpstream)? {
            Record::SavedUpstream(saved) => Some(saved),
            _ => None,
        }
    }

    /// Stages a record that is not mirrored. The caller schedules the commit.
    pub fn stage(&mut self, key: RecordKey, record: Option<Record>) {
        self.staged.insert(key, record);
    }

    /// Stages a mirrored record, and returns whether it has changed. The caller schedules the commit.
    pub fn set(&mut self, key: RecordKey, record: Option<Record>) -> bool {
        if !self.is_on || self.mirror.get(&key) == record.as_ref() {
            return false;
        }
        match &record {
            Some(record) => self.mirror.insert(key.clone(), record.clone()),
            None => self.mirror.remove(&key),
        };
        self.stage(key, record);
        true
    }

    /// Stages a mirrored record as an urgent change.
    pub fn put(&mut self, record: Record) {
        if self.set(record.key(), Some(record)) {
            self.commit_now();
        }
    }

    pub fn put_conclusion(&mut self, holder: Holder, one: &Arc<Conclusion>, is_visible: bool) {
        self.put(Record::conclusion(holder, one, is_visible));
    }

    pub fn delete_conclusion(&mut self, holder: Holder, key: ConclusionKey) {
        if self.set(RecordKey::Conclusion(holder, key), None) {
            self.commit_now();
        }
    }

    /// Makes the mirror hold exactly `records`. Any difference is an urgent change.
    pub fn replace_all(&mut self, records: Vec<Record>) {
        let mut earlier = std::mem::take(&mut self.mirror);
        self.mirror.reserve(records.len());
        for record in records {
            let key = record.key();
            if earlier.remove(&key).as_ref() != Some(&record) {
                self.stage(key.clone(), Some(record.clone()));
                self.commit_now();
            }
            self.mirror.insert(key, record);
        }
        for key in earlier.into_keys() {
            self.stage(key, None);
            self.commit_now();
        }
    }

    /// Appends `deltas` to the log of readings. If the log has grown to more than twice what
    /// `engine` keeps, replaces the whole log with the kept readings instead.
    pub fn log_readings(&mut self, mut deltas: Vec<SeriesDelta>, engine: &Engine) {
        self.log_size += deltas.iter().map(size_of).sum::<usize>();
        if self.log_size > self.log_size_max || self.starts_afresh {
            let kept_size = engine.kept_size();
            self.log_size_max = 3 * kept_size + LOG_SLACK_SIZE;
            if self.log_size > 2 * kept_size || self.starts_afresh {
                for serial in self.pages.clone() {
                    self.stage(RecordKey::Readings(serial), None);
                }
                (self.pages.start, self.log_size) = (self.pages.end, kept_size);
                deltas = engine.all_readings();
            }
        }
        let mut remaining = deltas.into_iter().peekable();
        while remaining.peek().is_some() {
            let (serial, mut deltas, mut size) = (self.pages.end, Vec::new(), 0);
            while let Some(delta) = remaining.next_if(|_| size < PAGE_MAX_SIZE) {
                size += size_of(&delta);
                deltas.push(delta);
            }
            let page = Record::Readings { serial, deltas };
            self.stage(page.key(), Some(page));
            self.pages.end += 1;
        }
    }
}

#[cfg(test)]
mod tests {
    use super::*;
    use crate::Route;
    use crate::testing::at;

    fn mark(mark: u64) -> Record {
        Record::LastMark {
            route: Route::Parent,
            node: "child".into(),
            mark,
        }
    }

    #[test]
    fn only_a_record_that_differs_from_the_store_causes_a_commit() {
        let mut journal = Journal::restored(vec![mark(1)]);
        journal.put(mark(1));
        journal.replace_all(vec![mark(1)]);
        assert_eq!(journal.due(), None);

        journal.replace_all(Vec::new());
        assert_eq!(journal.due(), Some(Time::MIN));
        let expected = [
            Change::Delete(mark(1).key()),
            Change::Put(Record::Clock(at(5))),
        ];
        assert_eq!(journal.begin_commit(at(5)).changes, expected);
    }

    #[test]
    fn a_change_during_a_commit_waits_for_the_next_one() {
        let mut journal = Journal::restored(Vec::new());
        journal.put(mark(1));
        let first = journal.ticket();
        journal.begin_commit(at(0));
        journal.put(mark(2));
        let second = journal.ticket();
        assert!(journal.due().is_none() && !journal.has_saved(first));

        assert!(journal.confirm());
        assert!(journal.has_saved(first) && !journal.has_saved(second));
        journal.stop();
        assert!(journal.has_saved(second));
    }
}
