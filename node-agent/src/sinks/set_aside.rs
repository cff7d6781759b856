//! The raises that a sink has refused, for as long as their conclusions hold.

use std::collections::BTreeMap;

use leafward_engine::{ConclusionKey, Event, EventKind, Time};
use rustc_hash::FxHashSet;

use crate::memory::{Charge, conclusion_bytes};
use crate::store::{Entry, SavedQueue, SetAsideRaise};

/// Beyond this, the oldest raise is forgotten.
const RAISES_MAX: usize = 10_000;

/// Identifies one raise of a conclusion, and the clear that ends it.
pub type RaiseId = (ConclusionKey, Time);

pub fn raise_id(event: &Event) -> RaiseId {
    (event.conclusion.key, event.conclusion.since)
}

/// The raises that hold, as far as the node knows.
pub struct Holding {
    pub raises: FxHashSet<RaiseId>,
    /// False while rules move or events wait for the disk. A raise that is missing may then still
    /// hold, or have its clear on the way.
    pub is_complete: bool,
}

/// A raise stays on disk under the serial number that it had in its queue, so the methods that
/// change anything take that queue.
pub struct SetAside {
    /// The key starts with the raise's time, so that the oldest comes first.
    raises: BTreeMap<(Time, ConclusionKey), (u64, SetAsideRaise, usize)>,
    charge: Charge,
}

fn key_of(event: &Event) -> (Time, ConclusionKey) {
    (event.conclusion.since, event.conclusion.key)
}

impl SetAside {
    pub fn new(charge: Charge) -> Self {
        let raises = BTreeMap::new();
        SetAside { raises, charge }
    }

    pub fn len(&self) -> usize {
        self.raises.len()
    }

    pub fn is_empty(&self) -> bool {
        self.raises.is_empty()
    }

    /// Returns whether an older raise was forgotten to make room.
    pub fn insert(&mut self, serial: u64, raise: SetAsideRaise, queue: &SavedQueue) -> bool {
        let (key, conclusion) = (
            key_of(&raise.outbound.event),
            &raise.outbound.event.conclusion,
        );
        // A tree's nodes may be half empty.
        let size_bytes = 2 * size_of::<SetAsideRaise>() + conclusion_bytes(conclusion);
        self.remove(key, queue);
        queue.save(serial, Some(Entry::SetAside(raise.clone())));
        self.raises.insert(key, (serial, raise, size_bytes));
        self.charge.set(self.charge.size_bytes() + size_bytes);
        let oldest = self.raises.keys().next().copied();
        let excess = oldest.filter(|_| self.len() > RAISES_MAX);
        excess.and_then(|key| self.remove(key, queue)).is_some()
    }

    fn remove(&mut self, key: (Time, ConclusionKey), queue: &SavedQueue) -> Option<SetAsideRaise> {
        let (serial, raise, size_bytes) = self.raises.remove(&key)?;
        queue.save(serial, None);
        self.charge.set(self.charge.size_bytes() - size_bytes);
        Some(raise)
    }

    /// Returns whether the event clears one of these raises.
    pub fn is_cleared_by(&self, event: &Event) -> bool {
        event.kind == EventKind::Cleared && self.raises.contains_key(&key_of(event))
    }

    /// Forgets the raise that the event repeats or clears, if it is here.
    pub fn forget(&mut self, event: &Event, queue: &SavedQueue) {
        self.remove(key_of(event), queue);
    }

    pub fn forget_all(&mut self, queue: &SavedQueue) {
        for (serial, ..) in std::mem::take(&mut self.raises).into_values() {
            queue.save(serial, None);
        }
        self.charge.set(0);
    }

    /// Notes that the sink was edited, so that [`review`](Self::review) sends the raises again.
    pub fn mark_due(&mut self, queue: &SavedQueue) {
        for (_, raise, _) in self.raises.values_mut() {
            raise.is_due = true;
        }
        self.journal_all(queue);
    }

    pub fn journal_all(&self, queue: &SavedQueue) {
        for (serial, raise, _) in self.raises.values() {
            queue.save(*serial, Some(Entry::SetAside(raise.clone())));
        }
    }

    /// Queues the raises that are due and still hold. Forgets those that this node no longer knows,
    /// because their clears go through another node. Returns how many it has queued.
    pub fn review(&mut self, holding: &Holding, queue: &mut SavedQueue) -> usize {
        let (mut due, mut gone) = (FxHashSet::default(), FxHashSet::default());
        for (_, raise, _) in self.raises.values() {
            let id = raise_id(&raise.outbound.event);
            match holding.raises.contains(&id) {
                true if raise.is_due => due.insert(id),
                false if holding.is_complete => gone.insert(id),
                _ => continue,
            };
        }
        if due.is_empty() && gone.is_empty() {
            return 0;
        }
        // A raise whose clear is queued stays, so that the clear is set aside as well.
        for id in queue.events().map(raise_id) {
            due.remove(&id);
            gone.remove(&id);
        }
        for (since, key) in Vec::from_iter(self.raises.keys().copied()) {
            if gone.contains(&(key, since)) {
                self.remove((since, key), queue);
            } else if due.contains(&(key, since))
                && let Some(raise) = self.remove((since, key), queue)
            {
                queue.push(raise.outbound);
            }
        }
        due.len()
    }
}
