//! Conclusions that are between two nodes while their group moves.

use std::collections::BTreeMap;
use std::sync::Arc;

use leafward_engine::{Conclusion, ConclusionKey, Time};

use super::Cursors;
use crate::recent_raises::RecentRaises;
use crate::{Holder, Journal, Record};

/// Holds a conclusion from when its group stops on one node until it is passed to the next. So a
/// move neither clears it nor raises it again, and a `for` keeps the time that it has waited.
#[derive(Default)]
pub(crate) struct Transit {
    held: BTreeMap<ConclusionKey, Arc<Conclusion>>,
    /// Copies of conclusions that wait out their `for` and were sent to a neighbour, kept until the
    /// move is over. A raised conclusion needs no such copy, since every node above it has one.
    handed: BTreeMap<ConclusionKey, Arc<Conclusion>>,
    /// Under failover, a clear and a copy of its raise can come by different ways, in either order.
    cleared: RecentRaises,
    clear_count: u64,
    unsaved_clears: Vec<Record>,
    has_grown: bool,
    cursors: Cursors,
}

impl Transit {
    /// Of two copies of a conclusion, a raised one wins, because users have been told of it.
    pub fn insert(&mut self, conclusion: Arc<Conclusion>) {
        let wins = conclusion.is_raised || !self.held.contains_key(&conclusion.key);
        if wins && !self.has_seen_clear(&conclusion) {
            self.held.insert(conclusion.key, conclusion);
            self.has_grown = true;
        }
    }

    pub fn cursors_mut(&mut self) -> &mut Cursors {
        &mut self.cursors
    }

    pub fn forget_cursors(&mut self) {
        self.cursors = Cursors::default();
    }

    /// Returns whether a conclusion was inserted since the last call.
    pub fn take_growth(&mut self) -> bool {
        std::mem::take(&mut self.has_grown)
    }

    /// Makes the node refuse copies of a raise from now on.
    pub fn note_clear(&mut self, conclusion: &Conclusion) {
        if !self.cleared.contains(conclusion) {
            self.cleared.insert(conclusion);
            self.clear_count += 1;
            self.unsaved_clears.push(Record::Clear {
                serial: self.clear_count,
                key: conclusion.key,
                since: conclusion.since,
            });
        }
    }

    /// Call it in each step. The clears go to disk with the commit that has their events.
    pub fn save_clears(&mut self, journal: &mut Journal) {
        let is_on = journal.is_on();
        for record in self.unsaved_clears.drain(..).filter(|_| is_on) {
            journal.stage(record.key(), Some(record));
        }
    }

    pub fn restore_clear(&mut self, serial: u64, raise: (ConclusionKey, Time)) {
        self.clear_count = self.clear_count.max(serial);
        self.cleared.insert_raise(raise);
    }

    pub fn has_seen_clear(&self, conclusion: &Conclusion) -> bool {
        conclusion.is_raised && self.cleared.contains(conclusion)
    }

    /// Returns whether the conclusion was in transit.
    pub fn remove(&mut self, key: ConclusionKey) -> bool {
        self.held.remove(&key).is_some()
    }

    pub fn raised(&self) -> impl Iterator<Item = &Arc<Conclusion>> {
        self.held.values().filter(|conclusion| conclusion.is_raised)
    }

    /// Removes and returns the conclusions that pass `test`.
    pub fn take(&mut self, test: impl Fn(&Conclusion) -> bool) -> Vec<Arc<Conclusion>> {
        let taken = self.held.extract_if(.., |_, conclusion| test(conclusion));
        taken.map(|(_, conclusion)| conclusion).collect()
    }

    /// As `take`, for conclusions that are to be sent to a neighbour.
    pub fn hand_over(&mut self, test: impl Fn(&Conclusion) -> bool) -> Vec<Arc<Conclusion>> {
        let taken = self.take(test);
        for waiting in taken.iter().filter(|conclusion| !conclusion.is_raised) {
            self.handed.insert(waiting.key, waiting.clone());
        }
        taken
    }

    /// Call it when a session ends, since what was handed over may have been lost with it.
    pub fn take_back_handed(&mut self) {
        for conclusion in std::mem::take(&mut self.handed).into_values() {
            self.insert(conclusion);
        }
    }

    pub fn forget_handed(&mut self) {
        self.handed.clear();
    }

    pub fn follow_clock(&mut self, from: Time, to: Time) {
        self.forget_cursors();
        for conclusion in self.held.values_mut().chain(self.handed.values_mut()) {
            *conclusion = conclusion.clone().after_jump(from, to);
        }
    }

    pub fn save(&self, records: &mut Vec<Record>) {
        records.extend(Record::conclusions(Holder::Subtree, self.held.values()));
        records.extend(Record::conclusions(Holder::Neighbour, self.handed.values()));
    }

    pub fn restore(&mut self, holder: &Holder, conclusion: &Arc<Conclusion>) {
        if *holder == Holder::Subtree {
            self.insert(conclusion.clone());
        } else if *holder == Holder::Neighbour {
            self.handed.insert(conclusion.key, conclusion.clone());
        }
    }
}

#[cfg(test)]
mod tests {
    use super::*;
    use crate::testing::conclusion;

    fn waiting(room: &str) -> Arc<Conclusion> {
        Arc::new(Conclusion {
            is_raised: false,
            ..Conclusion::clone(&conclusion(room, 5))
        })
    }

    #[test]
    fn a_raised_copy_wins_over_a_waiting_one() {
        let mut transit = Transit::default();
        for copy in [waiting("a"), conclusion("a", 1), waiting("a")] {
            transit.insert(copy);
        }
        assert_eq!(transit.take(|_| true), [conclusion("a", 1)]);
    }

    #[test]
    fn only_waiting_conclusions_are_taken_back_after_a_session_ends() {
        let mut transit = Transit::default();
        transit.insert(conclusion("a", 1));
        transit.insert(waiting("b"));
        assert_eq!(transit.hand_over(|_| true).len(), 2);
        transit.take_back_handed();
        assert_eq!(transit.take(|_| true), [waiting("b")]);
    }
}
