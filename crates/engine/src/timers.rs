//! A priority queue of timers with lazy deletion.

use std::cmp::Reverse;
use std::collections::BinaryHeap;

use crate::Time;

/// Timers for numbered owners, each of which has at most one live timer.
///
/// An owner stores the time of its live timer. Entries are never removed early, so the caller of
/// `pop_due` must ignore an entry whose time differs from the one that its owner stores.
#[derive(Default)]
pub(crate) struct TimerQueue(BinaryHeap<Reverse<(Time, usize)>>);

impl TimerQueue {
    /// Makes the owner's `live` timer fire at `time`, unless it already fires by then.
    pub fn schedule(&mut self, owner: usize, live: &mut Option<Time>, time: Time) {
        if live.is_none_or(|scheduled| time < scheduled) {
            *live = Some(time);
            self.0.push(Reverse((time, owner)));
        }
    }

    /// Returns the time of the earliest entry, which may be stale.
    pub fn next_time(&self) -> Option<Time> {
        self.0.peek().map(|Reverse((time, _))| *time)
    }

    /// Removes the earliest entry if it is due, and returns its time and its owner.
    pub fn pop_due(&mut self, now: Time) -> Option<(Time, usize)> {
        self.next_time().filter(|time| *time <= now)?;
        self.0.pop().map(|Reverse(entry)| entry)
    }
}
