//! Which events were made, which the application got, and what it believes as a result.

use std::collections::hash_map::Entry;
use std::sync::Arc;

use leafward_engine::{ConclusionKey, Event, EventId, EventKind, Time};
use rustc_hash::{FxHashMap, FxHashSet};

/// Past this many on their way, events are only counted.
const UNMATCHED_MAX_EVENTS: usize = 500_000;
/// A second delivery is known for one if it comes within this many events of the first.
const REMEMBERED_MIN_EVENTS: usize = 500_000;

#[derive(Default)]
pub struct Ledger {
    /// Made, and not delivered yet.
    awaited: FxHashMap<EventId, Event>,
    /// Those that found no room in `awaited`.
    uncounted_awaited: u64,
    /// Deliveries that came before word of their making, which may never come from a killed node.
    unannounced: FxHashSet<EventId>,
    /// The present generation, and the one before it.
    delivered: [FxHashSet<EventId>; 2],
    raised: FxHashMap<ConclusionKey, Belief>,
}

struct Belief {
    node: Arc<str>,
    since: Time,
}

impl Ledger {
    pub fn note_made(&mut self, event: Event) {
        let id = event.id();
        if self.unannounced.remove(&id) || self.was_delivered(id) {
            return;
        }
        if self.awaited.len() < UNMATCHED_MAX_EVENTS {
            drop(self.awaited.insert(id, event))
        } else {
            self.uncounted_awaited += 1
        }
    }

    /// Gives whether the application has it for the first time.
    pub fn note_delivered(&mut self, event: &Event) -> bool {
        let id = event.id();
        if self.was_delivered(id) {
            return false;
        }
        if self.delivered[0].len() >= REMEMBERED_MIN_EVENTS {
            self.delivered.swap(0, 1);
            self.delivered[0].clear();
        }
        self.delivered[0].insert(id);
        if self.awaited.remove(&id).is_none() {
            if self.uncounted_awaited > 0 {
                self.uncounted_awaited -= 1;
            } else if self.unannounced.len() < UNMATCHED_MAX_EVENTS {
                self.unannounced.insert(id);
            }
        }
        self.believe(event);
        true
    }

    fn was_delivered(&self, id: EventId) -> bool {
        self.delivered.iter().any(|ids| ids.contains(&id))
    }

    /// Only one node's events have an order, so those of a rule that has moved can overtake.
    fn believe(&mut self, event: &Event) {
        let belief = Belief {
            node: event.node.clone(),
            since: event.conclusion.since,
        };
        let is_newer = |held: &Belief| held.node != belief.node && held.since > belief.since;
        if event.kind == EventKind::Raised {
            let clear = Event {
                kind: EventKind::Cleared,
                ..event.clone()
            };
            if self.was_delivered(clear.id()) {
                return;
            }
        }
        match (self.raised.entry(event.conclusion.key), event.kind) {
            (Entry::Occupied(held), _) if is_newer(held.get()) => {}
            (Entry::Occupied(held), EventKind::Cleared) => drop(held.remove()),
            (entry, EventKind::Raised) => drop(entry.insert_entry(belief)),
            (Entry::Vacant(_), EventKind::Cleared) => {}
        }
    }

    pub fn undelivered_count(&self) -> u64 {
        self.awaited.len() as u64 + self.uncounted_awaited
    }

    /// In the order of their making.
    pub fn undelivered(&self) -> Vec<Event> {
        let mut events: Vec<Event> = self.awaited.values().cloned().collect();
        events.sort_by_key(|event| (event.time, event.conclusion.key));
        events
    }

    pub fn raised(&self) -> FxHashSet<ConclusionKey> {
        self.raised.keys().copied().collect()
    }
}

#[cfg(test)]
mod tests {
    use leafward_engine::Conclusion;

    use super::*;

    /// Each word is `m`ade or `d`elivered, `+` or `-`, the second of the raise, and the node.
    #[track_caller]
    fn check(story: &str, undelivered_count: u64, is_raised: bool) {
        let mut ledger = Ledger::default();
        for word in story.split(' ') {
            let mut event = Event::raising(Arc::new(Conclusion {
                key: ConclusionKey(1),
                rule: "hot".into(),
                version: 1,
                node: word[3..].into(),
                since: Time::from_seconds(word[2..3].parse().unwrap()),
                is_raised: true,
                values: Vec::new(),
                triples: Vec::new(),
            }));
            if &word[1..2] == "-" {
                event.kind = EventKind::Cleared;
            }
            match &word[..1] {
                "m" => ledger.note_made(event),
                _ => drop(ledger.note_delivered(&event)),
            }
        }
        assert_eq!(
            (ledger.undelivered_count(), !ledger.raised().is_empty()),
            (undelivered_count, is_raised)
        );
    }

    #[test]
    fn an_event_is_lost_only_if_no_delivery_comes_before_or_after_word_of_it() {
        check("m+1a d+1a", 0, true);
        check("d+1a m+1a", 0, true);
        check("m+1a m-1a m+2a d+1a", 2, true);
        check("m+1a d+1a m-1a d-1a m+1a d+1a", 0, false);
    }

    #[test]
    fn events_from_two_nodes_may_overtake_each_other() {
        check("d-1b d+1a", 0, false);
        check("d+1a d+2b d-1a", 0, true);
        check("d+2b d+1a d-1a", 0, true);
        check("d+1a d-1b", 0, false);
    }
}
