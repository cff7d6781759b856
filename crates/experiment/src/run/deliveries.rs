//! Matches the events that nodes made with those that the application got, and tracks what the
//! application sees as raised.

use std::collections::hash_map::Entry;
use std::sync::Arc;

use leafward_engine::{ConclusionKey, Event, EventId, EventKind, Time};
use rustc_hash::{FxHashMap, FxHashSet};

/// Beyond this many unmatched events, further ones are only counted.
const UNMATCHED_MAX_EVENTS: usize = 500_000;
/// A duplicate is recognized if it comes within this many events of the first delivery.
const REMEMBERED_MIN_EVENTS: usize = 500_000;

/// An event is reported twice, in either order: by the node that made it, and by the application.
#[derive(Default)]
pub struct DeliveryTracker {
    /// The events that were made and are not delivered yet.
    awaited: FxHashMap<EventId, Event>,
    /// How many more such events did not fit into `awaited`.
    uncounted_awaited: u64,
    /// The events that were delivered before their node reported them. A killed node may never do
    /// so.
    unreported: FxHashSet<EventId>,
    /// The ids of recent deliveries, in two generations, the newer first.
    delivered: [FxHashSet<EventId>; 2],
    raised: FxHashMap<ConclusionKey, SeenRaise>,
}

/// The raise that the application has last seen for a conclusion.
struct SeenRaise {
    node: Arc<str>,
    since: Time,
}

impl DeliveryTracker {
    pub fn record_made(&mut self, event: Event) {
        let id = event.id();
        if self.unreported.remove(&id) || self.was_delivered(id) {
            return;
        }
        if self.awaited.len() < UNMATCHED_MAX_EVENTS {
            drop(self.awaited.insert(id, event))
        } else {
            self.uncounted_awaited += 1
        }
    }

    /// Returns false for a duplicate.
    pub fn record_delivered(&mut self, event: &Event) -> bool {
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
            } else if self.unreported.len() < UNMATCHED_MAX_EVENTS {
                self.unreported.insert(id);
            }
        }
        self.update_raised(event);
        true
    }

    fn was_delivered(&self, id: EventId) -> bool {
        self.delivered.iter().any(|ids| ids.contains(&id))
    }

    /// Updates what the application sees as raised. Only the events of one node arrive in order, so
    /// after a rule has moved, newer events can overtake older ones.
    fn update_raised(&mut self, event: &Event) {
        let raise = SeenRaise {
            node: event.node.clone(),
            since: event.conclusion.since,
        };
        let is_newer = |held: &SeenRaise| held.node != raise.node && held.since > raise.since;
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
            (entry, EventKind::Raised) => drop(entry.insert_entry(raise)),
            (Entry::Vacant(_), EventKind::Cleared) | (_, EventKind::Unknown | EventKind::Known) => {
            }
        }
    }

    pub fn undelivered_count(&self) -> u64 {
        self.awaited.len() as u64 + self.uncounted_awaited
    }

    /// Returns the undelivered events in the order in which they were made.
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

    /// Each word has `m` for made or `d` for delivered, `+` for a raise or `-` for a clear, the
    /// second at which the conclusion was raised, and the node.
    #[track_caller]
    fn check(story: &str, undelivered_count: u64, is_raised: bool) {
        let mut deliveries = DeliveryTracker::default();
        for word in story.split(' ') {
            let mut event = Event::raising(Arc::new(Conclusion {
                key: ConclusionKey(1),
                rule: "hot".into(),
                version: 1,
                node: word[3..].into(),
                since: Time::from_seconds(word[2..3].parse().unwrap()),
                is_raised: true,
                annotations: None,
                status: None,
                values: Vec::new(),
                triples: Vec::new(),
            }));
            if &word[1..2] == "-" {
                event.kind = EventKind::Cleared;
            }
            match &word[..1] {
                "m" => deliveries.record_made(event),
                _ => drop(deliveries.record_delivered(&event)),
            }
        }
        assert_eq!(
            (
                deliveries.undelivered_count(),
                !deliveries.raised().is_empty()
            ),
            (undelivered_count, is_raised)
        );
    }

    #[test]
    fn an_event_is_lost_only_if_it_is_never_delivered() {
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
