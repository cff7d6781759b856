//! Keeps a queue of events within its bound.

use std::collections::VecDeque;

use leafward_engine::Event;
use leafward_protocol::oldest_pairs;

/// After each push, ask [`is_exceeded_by`](Self::is_exceeded_by), and if so call
/// [`trim`](Self::trim). When memory is short, [`shed`](Self::shed) cuts a queue below its bound.
pub struct QueueBound {
    pub max_events: usize,
    /// The excess events that the last trim had to keep because they were not in pairs. There are
    /// at most four for each conclusion: `known`, `cleared`, `raised` and `unknown`.
    unpaired_count: usize,
    /// The queue's length when it last had too few pairs to shed.
    unsheddable_count: usize,
}

impl QueueBound {
    pub fn new(max_events: usize) -> Self {
        QueueBound {
            max_events,
            unpaired_count: 0,
            unsheddable_count: 0,
        }
    }

    pub fn is_exceeded_by(&mut self, count: usize) -> bool {
        if count < self.max_events / 2 {
            self.unpaired_count = 0;
        }
        self.unsheddable_count = self.unsheddable_count.min(count);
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
        let dropped = drop_pairs(queue, spared_count, excess_count, event_of);
        self.unpaired_count = queue.len().saturating_sub(kept_count);
        dropped
    }

    /// Returns false until a queue that had too few pairs has grown by a tenth, so that it is not
    /// searched again at each event.
    pub fn may_shed(&self, count: usize) -> bool {
        count > self.unsheddable_count + self.unsheddable_count / 10
    }

    /// Like [`trim`](Self::trim), but takes the oldest tenth of a queue of any length, and gives
    /// its memory back.
    pub fn shed<T>(
        &mut self,
        queue: &mut VecDeque<T>,
        spared_count: usize,
        event_of: impl Fn(&T) -> &Event,
    ) -> Vec<T> {
        let excess_count = queue.len().div_ceil(10);
        let dropped = drop_pairs(queue, spared_count, excess_count, event_of);
        self.unsheddable_count = usize::from(dropped.len() < excess_count) * queue.len();
        queue.shrink_to(queue.len() + queue.len() / 4);
        dropped
    }
}

fn drop_pairs<T>(
    queue: &mut VecDeque<T>,
    spared_count: usize,
    excess_count: usize,
    event_of: impl Fn(&T) -> &Event,
) -> Vec<T> {
    let verdicts = oldest_pairs(queue.iter().map(event_of), spared_count, excess_count);
    let searched_count = verdicts.iter().rposition(|is_dropped| *is_dropped);
    let searched: Vec<T> = queue
        .drain(..searched_count.map_or(0, |last| last + 1))
        .collect();
    let mut dropped = Vec::new();
    for (item, is_dropped) in searched.into_iter().zip(verdicts).rev() {
        if is_dropped {
            dropped.push(item);
        } else {
            queue.push_front(item);
        }
    }
    dropped
}

/// Makes room for one more item. A long queue grows by a quarter instead of doubling, because a
/// ring buffer comes to touch all of its pages.
pub fn reserve_one<T>(queue: &mut VecDeque<T>) {
    if queue.len() == queue.capacity() {
        queue.reserve_exact(queue.len() / 4 + 4);
    }
}

/// Gives back the memory of a queue that has become much shorter.
pub fn release_slack<T>(queue: &mut VecDeque<T>) {
    if queue.capacity() > 4 * queue.len() + 256 {
        queue.shrink_to(2 * queue.len() + 16);
    }
}

#[cfg(test)]
pub mod tests {
    use std::sync::Arc;

    use leafward_engine::{Conclusion, ConclusionKey, Time};

    use super::*;
    use crate::telemetry::OutboundEvent;

    pub fn raise(key: u128, number: u64) -> Event {
        Event::raising(Arc::new(Conclusion {
            key: ConclusionKey(key),
            rule: "r".into(),
            version: number,
            node: "n".into(),
            since: Time::from_seconds(number as i64),
            is_raised: true,
            annotations: None,
            status: None,
            values: Vec::new(),
            triples: Vec::new(),
        }))
    }

    /// Raises and clears one conclusion forever. Each event has its position as its version.
    pub fn flapping() -> impl Iterator<Item = OutboundEvent> {
        let events = (0..).step_by(2).flat_map(|number| {
            let raise = raise(0, number);
            let mut clear = Event::clearing(
                raise.conclusion.clone(),
                leafward_engine::Reason::Recovered,
                raise.time,
            );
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
