//! Chooses the events to drop from a full queue.

use leafward_engine::{Event, EventKind};
use rustc_hash::FxHashMap;

/// Returns, for each event of a queue, oldest first, whether to drop it so that `excess_count` go.
///
/// A raise is dropped only together with its clear and the events between them, and an `unknown`
/// only with its `known` or its raise. So the remaining events still alternate, and end at the
/// present state. Fewer are dropped if there are too few such pairs. The first `spared_count` events
/// stay, because the receiver may already have them.
pub fn oldest_pairs<'a>(
    events: impl Iterator<Item = &'a Event>,
    spared_count: usize,
    excess_count: usize,
) -> Vec<bool> {
    let (mut is_dropped, mut dropped_count) = (Vec::new(), 0);
    let (mut raises, mut unknowns) = (FxHashMap::default(), FxHashMap::default());
    for (index, event) in events.enumerate() {
        is_dropped.push(false);
        if index < spared_count || dropped_count >= excess_count {
            continue;
        }
        let raise = (event.conclusion.key, event.conclusion.since);
        let earlier = match event.kind {
            EventKind::Raised => {
                raises.insert(raise, index);
                continue;
            }
            EventKind::Unknown => {
                unknowns.insert(raise, index);
                continue;
            }
            EventKind::Known => [unknowns.remove(&raise), None],
            EventKind::Cleared => [raises.remove(&raise), unknowns.remove(&raise)],
        };
        if earlier[0].is_some() {
            for at in earlier.into_iter().flatten().chain([index]) {
                is_dropped[at] = true;
                dropped_count += 1;
            }
        }
    }
    is_dropped
}

#[cfg(test)]
mod tests {
    use leafward_engine::EventKind::{Cleared, Known, Raised, Unknown};

    use super::*;
    use crate::testing::conclusion;

    fn kept(kinds: &[EventKind], spared_count: usize) -> Vec<EventKind> {
        let event = |kind: &EventKind| Event {
            kind: *kind,
            ..Event::raising(conclusion("a", 1))
        };
        let events = Vec::from_iter(kinds.iter().map(event));
        let mut verdicts = oldest_pairs(events.iter(), spared_count, usize::MAX).into_iter();
        Vec::from_iter(kinds.iter().copied().filter(|_| !verdicts.next().unwrap()))
    }

    #[test]
    fn the_events_that_stay_end_at_the_present_state() {
        let story = [Raised, Unknown, Known, Unknown, Cleared];
        assert_eq!(kept(&story, 0), []);
        assert_eq!(kept(&story[..4], 0), [Raised, Unknown]);
        assert_eq!(kept(&story, 1), [Raised, Unknown, Cleared]);
        assert_eq!(kept(&story, 2), story);
    }
}
