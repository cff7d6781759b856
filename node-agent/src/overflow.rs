//! Keeps a queue of events within its bound.

use std::collections::VecDeque;

use leafward_engine::Event;
use leafward_protocol::oldest_pairs;

pub struct Bound {
    pub max_events: usize,
    /// Those that the last overflow had to leave, for want of pairs: two for each conclusion at most.
    unpaired_count: usize,
}

impl Bound {
    pub fn new(max_events: usize) -> Self {
        Bound {
            max_events,
            unpaired_count: 0,
        }
    }

    pub fn is_exceeded_by(&mut self, count: usize) -> bool {
        if count < self.max_events / 2 {
            self.unpaired_count = 0;
        }
        count > self.max_events + self.unpaired_count
    }

    /// Takes out the oldest tenth, each raise with its clear, so that the rest still alternate.
    pub fn trim<T>(
        &mut self,
        queue: &mut VecDeque<T>,
        spared_count: usize,
        event_of: impl Fn(&T) -> &Event,
    ) -> Vec<T> {
        let kept_count = self.max_events - self.max_events.div_ceil(10);
        let excess_count = queue.len().saturating_sub(kept_count);
        let verdicts = oldest_pairs(queue.iter().map(event_of), spared_count, excess_count);
        let mut dropped = Vec::new();
        for is_dropped in verdicts {
            match (queue.pop_front(), is_dropped) {
                (item, true) => dropped.extend(item),
                (item, false) => queue.extend(item),
            }
        }
        self.unpaired_count = queue.len().saturating_sub(kept_count);
        dropped
    }
}

#[cfg(test)]
pub mod tests {
    use std::sync::Arc;

    use leafward_engine::{Conclusion, ConclusionKey, Time};

    use super::*;
    use crate::telemetry::Outbound;

    fn raise(key: u128, number: u64) -> Event {
        Event::raising(Arc::new(Conclusion {
            key: ConclusionKey(key),
            rule: "r".into(),
            version: number,
            node: "n".into(),
            since: Time::from_seconds(number as i64),
            is_raised: true,
            values: Vec::new(),
            triples: Vec::new(),
        }))
    }

    /// One conclusion, raised and cleared for ever. Each event has its number as its version.
    pub fn flapping() -> impl Iterator<Item = Outbound> {
        let events = (0..).step_by(2).flat_map(|number| {
            let raise = raise(0, number);
            let mut clear = Event::clearing(raise.conclusion.clone(), raise.time);
            clear.version = number + 1;
            [raise, clear]
        });
        events.map(|event| Outbound {
            event,
            cause: Default::default(),
        })
    }

    #[test]
    fn what_is_still_raised_stays_and_is_not_searched_again_at_each_event() {
        let mut queue: VecDeque<_> = (0..101).map(|key| raise(key, 0)).collect();
        let mut bound = Bound::new(100);
        assert!(bound.is_exceeded_by(queue.len()));
        assert_eq!(bound.trim(&mut queue, 0, |event| event), []);
        assert!(!bound.is_exceeded_by(111) && bound.is_exceeded_by(112));
    }
}
