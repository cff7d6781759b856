//! Keeps the root's event log consistent: each conclusion's raises and clears alternate, and end
//! at what the tree has raised.

use std::sync::Arc;

use leafward_engine::{Conclusion, ConclusionKey, Event, EventKind, Reason, Time};
use rustc_hash::FxHashMap;

use super::Journal;
use crate::recent_raises::{RECENT_RAISES_MAX, RecentRaises};
use crate::{Holder, Record};

/// The root inserts a clear only after an outage, and cannot know whether anything has recovered.
const INSERTED_REASON: Reason = Reason::Unreachable;

/// What the root's event log has reported so far.
///
/// Events reach the root once and in order, unless an edit coincides with an outage or a node loses
/// its disk. Then a raise can come twice, be overtaken, or be made by two nodes. `check` drops only
/// repetitions, and returns the events to insert before any other event that does not fit. Every
/// event that goes into the log must then be passed to `apply`.
#[derive(Default)]
pub(super) struct Ledger {
    raised: FxHashMap<ConclusionKey, Arc<Conclusion>>,
    cleared: RecentRaises,
    /// The clears reported by a root that started without records, until it has rules. They are
    /// stored, or after a restart the root would take a child's copy for a raise that still stands.
    early_clears: FxHashMap<ConclusionKey, Arc<Conclusion>>,
    /// An event did not fit, so the log may differ from what the tree has raised.
    is_in_doubt: bool,
}

impl Ledger {
    /// Returns the conclusions that the log has as raised, in order of key.
    pub fn raised(&self) -> Vec<Arc<Conclusion>> {
        let mut raised: Vec<_> = self.raised.values().cloned().collect();
        raised.sort_by_key(|conclusion| conclusion.key);
        raised
    }

    pub fn has_raised(&self, conclusion: &Conclusion) -> bool {
        self.raised.contains_key(&conclusion.key)
    }

    pub fn has_cleared(&self, conclusion: &Conclusion) -> bool {
        self.cleared.contains(conclusion)
    }

    pub fn doubt(&mut self) {
        self.is_in_doubt = true;
    }

    pub fn is_in_doubt(&self) -> bool {
        self.is_in_doubt
    }

    pub fn take_doubt(&mut self) -> bool {
        std::mem::take(&mut self.is_in_doubt)
    }

    /// A raise that the log has had to make anew has another time there than on its node. Returns
    /// what that node says of its inputs, as an event of the log's raise.
    pub fn redated(&self, event: &Event) -> Option<Event> {
        let is_status = matches!(event.kind, EventKind::Unknown | EventKind::Known);
        let open = self
            .raised
            .get(&event.conclusion.key)
            .filter(|_| is_status)?;
        (event.conclusion.since < open.since && open.since <= event.time).then(|| {
            let mut event = event.clone();
            Arc::make_mut(&mut event.conclusion).since = open.since;
            event
        })
    }

    /// Returns `None` for a repetition, and otherwise the clear and the raise that are missing
    /// before `event`. `is_assigned` is false on a root that has neither records nor rules yet.
    pub fn check(
        &mut self,
        event: &Event,
        is_assigned: bool,
        has_strategy: impl FnOnce() -> bool,
    ) -> Option<[Option<Event>; 2]> {
        let conclusion = &event.conclusion;
        let open = self.raised.get(&conclusion.key).cloned();
        let is_same = open.as_ref().map(|open| open.since) == Some(conclusion.since);
        if !is_same && self.has_cleared(conclusion) {
            self.doubt();
            return None;
        }
        let fits = match (event.kind, &open) {
            (EventKind::Unknown | EventKind::Known, Some(open)) if is_same => {
                let is_news = open.unknown().is_some() != conclusion.unknown().is_some();
                return is_news.then_some([None, None]);
            }
            // It is about a raise that the log does not have, so it would tell users nothing.
            (EventKind::Unknown | EventKind::Known, _) => {
                self.doubt();
                return None;
            }
            (EventKind::Raised, _) if is_same => return None,
            (EventKind::Raised, open) => open.is_none(),
            // A strategy can run a group on several nodes. One raises, and another may clear.
            (EventKind::Cleared, Some(_)) => is_same || has_strategy(),
            // A root that started without records cannot know what it has reported.
            (EventKind::Cleared, None) => !is_assigned,
        };
        if fits {
            return Some([None, None]);
        }
        self.doubt();
        let clear = open.map(|open| Event::clearing(open, INSERTED_REASON, event.time));
        let raise = (event.kind == EventKind::Cleared).then(|| Event::raising(conclusion.clone()));
        let delivery = event.delivery;
        Some([clear, raise].map(|missing| {
            Some(Event {
                delivery,
                ..missing?
            })
        }))
    }

    pub fn apply(&mut self, event: &Event, is_assigned: bool, journal: &mut Journal) {
        let (conclusion, is_raise) = (&event.conclusion, event.kind != EventKind::Cleared);
        if is_raise || (!is_assigned && self.early_clears.len() < RECENT_RAISES_MAX) {
            journal.put_conclusion(Holder::Ledger, conclusion, is_raise);
            self.insert(conclusion.clone(), is_raise);
        } else {
            journal.delete_conclusion(Holder::Ledger, conclusion.key);
            self.note_cleared(conclusion);
        }
    }

    /// Notes a raise or an early clear that was reported before, without journalling it.
    pub fn insert(&mut self, conclusion: Arc<Conclusion>, is_raised: bool) {
        if is_raised {
            self.early_clears.remove(&conclusion.key);
            self.raised.insert(conclusion.key, conclusion);
        } else {
            self.note_cleared(&conclusion);
            self.early_clears.insert(conclusion.key, conclusion);
        }
    }

    pub fn restore_clear(&mut self, raise: (ConclusionKey, Time)) {
        self.cleared.insert_raise(raise);
    }

    fn note_cleared(&mut self, conclusion: &Conclusion) {
        self.raised.remove(&conclusion.key);
        self.cleared.insert(conclusion);
    }

    /// For a root that started without records: assumes that what the tree has raised was reported.
    pub fn assume_reported(&mut self, raised: Vec<Arc<Conclusion>>) {
        for one in raised {
            let is_cleared = self.has_cleared(&one) || self.early_clears.contains_key(&one.key);
            if !is_cleared && !self.has_raised(&one) {
                self.insert(one, true);
            }
        }
    }

    /// Returns a clear for each logged raise that is not in `raised`, which is in order of key.
    pub fn missing_clears(&mut self, raised: &[Arc<Conclusion>], now: Time) -> Vec<Event> {
        self.early_clears = FxHashMap::default();
        let stands = |key| raised.binary_search_by_key(&key, |one| one.key).is_ok();
        let gone = self.raised.values().filter(|logged| !stands(logged.key));
        let mut clears: Vec<_> = gone
            .map(|one| Event::clearing(one.clone(), INSERTED_REASON, now))
            .collect();
        clears.sort_by_key(|clear| clear.conclusion.key);
        clears
    }

    /// Returns a raise for a raised conclusion that the log lacks.
    pub fn missing_raise(&self, mut conclusion: Arc<Conclusion>, now: Time) -> Option<Event> {
        if self.has_raised(&conclusion) {
            return None;
        }
        // Under the id of a raise that was cleared, a receiver would take it for a repetition.
        if self.has_cleared(&conclusion) {
            Arc::make_mut(&mut conclusion).since = now;
        }
        Some(Event::raising(conclusion))
    }

    pub fn save(&self, records: &mut Vec<Record>) {
        records.extend(Record::conclusions(Holder::Ledger, self.raised.values()));
        for cleared in self.early_clears.values() {
            records.push(Record::conclusion(Holder::Ledger, cleared, false));
        }
    }
}

#[cfg(test)]
mod tests {
    use super::*;
    use crate::testing::{at, conclusion};

    #[test]
    fn a_raise_that_the_log_has_cleared_comes_back_under_a_new_time() {
        let (mut ledger, journal) = (Ledger::default(), &mut Journal::default());
        ledger.apply(&Event::raising(conclusion("a", 1)), true, journal);
        assert_eq!(ledger.missing_raise(conclusion("a", 1), at(5)), None);
        let clears = ledger.missing_clears(&[], at(5));
        assert_eq!(
            clears,
            [Event::clearing(conclusion("a", 1), INSERTED_REASON, at(5))]
        );

        ledger.apply(&clears[0], true, journal);
        let raise = ledger.missing_raise(conclusion("a", 1), at(9)).unwrap();
        assert_eq!(raise.conclusion.since, at(9));
    }
}
