//! Events on their way out of the node, to the program that drives it.

use std::collections::{BTreeMap, VecDeque};
use std::sync::Arc;

use leafward_engine::{Event, EventKind};

use crate::link::{Gate, Progress};

/// A queue that releases each event once the state that produced it is on disk. The driver empties
/// it after every step and commit, and pauses the input if too many events are held.
#[derive(Default)]
pub(crate) struct EventStream {
    queue: VecDeque<Event>,
    taken_count: u64,
    gate: Gate,
}

impl EventStream {
    /// Queues the event, and a copy of it under each alias of its rule.
    pub fn push(&mut self, event: &Event, aliases: &[Arc<str>]) {
        let copies = aliases.iter().map(|alias| event.for_alias(alias));
        for mut copy in [event.clone()].into_iter().chain(copies) {
            copy.stamp = None;
            self.queue.push_back(copy);
        }
    }

    fn pushed_count(&self) -> u64 {
        self.taken_count + self.queue.len() as u64
    }

    pub fn advance(&mut self, progress: Progress) {
        self.gate.advance(progress, self.pushed_count());
    }

    pub fn poll(&mut self) -> Option<Event> {
        let is_released = self.taken_count < self.gate.safe();
        let event = self.queue.pop_front_if(|_| is_released)?;
        self.taken_count += 1;
        Some(event)
    }

    pub fn untaken_count(&self) -> usize {
        self.queue.len()
    }

    /// Whether some event is in no commit yet.
    pub fn has_unproposed(&self) -> bool {
        self.gate.proposed() < self.pushed_count()
    }

    /// Returns the events that wait for the disk.
    pub fn held(&self) -> impl DoubleEndedIterator<Item = &Event> + ExactSizeIterator {
        let released_count = self.gate.safe() - self.taken_count;
        self.queue.range(released_count as usize..)
    }

    /// Turns the current `raises` into those that stood before the held events, oldest first. A
    /// reader that starts from them and then follows the stream sees each change once.
    pub fn rewind(&self, mut raises: Vec<Event>) -> Vec<Event> {
        let held = self.held().rev();
        let first_held: BTreeMap<_, _> = held.map(|event| (event.conclusion.key, event)).collect();
        raises.retain(|event| !first_held.contains_key(&event.conclusion.key));
        for event in first_held.into_values() {
            let before = match event.kind {
                EventKind::Raised => continue,
                EventKind::Unknown => event.conclusion.with_status(|own| own.unknown = None),
                EventKind::Cleared | EventKind::Known => event.conclusion.clone(),
            };
            raises.push(Event::raising(before));
        }
        raises.sort_by_key(|event| event.time);
        raises
    }
}
