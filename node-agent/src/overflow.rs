//! Keeps a queue of events within its bound.

use std::collections::VecDeque;

use leafward_engine::Event;
use leafward_protocol::oldest_pairs;

/// After each push, ask [`is_exceeded_by`](Self::is_exceeded_by), and if so call
/// [`trim`](Self::trim).
pub struct QueueBound {
    pub max_events: usize,
    /// The excess events that the last trim had to keep because they were not in pairs. There are
    /// at most two for each conclusion.
    unpaired_count: usize,
}

impl QueueBound {
    pub fn new(max_events: usize) -> Self {
        QueueBound {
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

    /// Removes and returns the oldest tenth, except for the first `spared_count`. A raise goes
    /// together with its clear, so that the remaining events still alternate.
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
    use crate::telemetry::OutboundEvent;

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

    /// Raises and clears one conclusion forever. Each event has its position as its version.
    pub fn flapping() -> impl Iterator<Item = OutboundEvent> {
        let events = (0..).step_by(2).flat_map(|number| {
            let raise = raise(0, number);
            let mut clear = Event::clearing(raise.conclusion.clone(), raise.time);
            clear.version = number + 1;
            [raise, clear]
        });
        events.map(|event| OutboundEvent {
            event,
            trace: Default::default(),
        })
    }

    #[test]
    fn what_is_still_raised_stays_and_is_not_searched_again_at_each_event() {
        let mut queue: VecDeque<_> = (0..101).map(|key| raise(key, 0)).collect();
        let mut bound = QueueBound::new(100);
        assert!(bound.is_exceeded_by(queue.len()));
        assert_eq!(bound.trim(&mut queue, 0, |event| event), []);
        assert!(!bound.is_exceeded_by(111) && bound.is_exceeded_by(112));
    }
}
