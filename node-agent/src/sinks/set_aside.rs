//! The raises that a sink has refused, for as long as their conclusions hold.

use std::collections::BTreeMap;
use std::sync::Arc;

use leafward_engine::{ConclusionKey, Delivery, Event, EventKind, Time};
use rustc_hash::{FxHashMap, FxHashSet};

use super::repeats::unknown_of;
use crate::memory::{Charge, conclusion_bytes};
use crate::store::{Entry, SavedQueue, SetAsideRaise};
use crate::telemetry::OutboundEvent;

/// Beyond this, the oldest raise is forgotten.
const RAISES_MAX: usize = 10_000;

/// Identifies one raise of a conclusion, and the clear that ends it.
pub type RaiseId = (ConclusionKey, Time);

pub fn raise_id(event: &Event) -> RaiseId {
    (event.conclusion.key, event.conclusion.since)
}

/// The raises that hold, as far as the node knows.
pub struct Holding {
    pub node: Arc<str>,
    pub raises: FxHashMap<RaiseId, Event>,
    /// False while rules move or events wait for the disk. A raise that is missing may then still
    /// hold, or have its clear on the way.
    pub is_complete: bool,
}

impl Holding {
    /// The root learns what is raised from its children, and the event of a `viaRoot` rule goes
    /// around them.
    fn may_not_know(&self, raise: &Event) -> bool {
        raise.delivery == Delivery::ViaRoot && raise.node != self.node
    }
}

struct Kept {
    serial: u64,
    raise: SetAsideRaise,
    size_bytes: usize,
    /// Whether a review has found the raise among those that hold.
    was_known: bool,
}

/// A raise stays on disk under the serial number that it had in its queue, so the methods that
/// change anything take that queue.
pub struct SetAside {
    /// The key starts with the raise's time, so that the oldest comes first.
    raises: BTreeMap<(Time, ConclusionKey), Kept>,
    /// The raises that may have arrived, and that are back in the queue.
    requeued_doubtful: FxHashSet<RaiseId>,
    charge: Charge,
}

fn key_of(event: &Event) -> (Time, ConclusionKey) {
    (event.conclusion.since, event.conclusion.key)
}

impl SetAside {
    pub fn new(charge: Charge) -> Self {
        let raises = BTreeMap::new();
        SetAside {
            raises,
            requeued_doubtful: FxHashSet::default(),
            charge,
        }
    }

    pub fn len(&self) -> usize {
        self.raises.len()
    }

    pub fn is_empty(&self) -> bool {
        self.raises.is_empty()
    }

    /// Returns whether the raise may have arrived before it was last set aside.
    pub fn was_doubtful(&self, raise: &Event) -> bool {
        self.requeued_doubtful.contains(&raise_id(raise))
    }

    /// Returns whether an older raise was forgotten to make room.
    pub fn insert(&mut self, serial: u64, raise: SetAsideRaise, queue: &SavedQueue) -> bool {
        let (key, conclusion) = (
            key_of(&raise.outbound.event),
            &raise.outbound.event.conclusion,
        );
        // A tree's nodes may be half empty.
        let size_bytes = 2 * size_of::<Kept>() + conclusion_bytes(conclusion);
        self.remove(key, queue);
        queue.save(serial, Some(Entry::SetAside(raise.clone())));
        self.raises.insert(
            key,
            Kept {
                serial,
                raise,
                size_bytes,
                was_known: false,
            },
        );
        self.charge.set(self.charge.size_bytes() + size_bytes);
        let oldest = self.raises.keys().next().copied();
        let excess = oldest.filter(|_| self.len() > RAISES_MAX);
        excess.and_then(|key| self.remove(key, queue)).is_some()
    }

    fn remove(&mut self, key: (Time, ConclusionKey), queue: &SavedQueue) -> Option<SetAsideRaise> {
        let Kept {
            serial,
            raise,
            size_bytes,
            ..
        } = self.raises.remove(&key)?;
        queue.save(serial, None);
        self.charge.set(self.charge.size_bytes() - size_bytes);
        Some(raise)
    }

    /// Returns whether the event follows one of these raises that the sink cannot have.
    pub fn withholds(&self, event: &Event) -> bool {
        let is_unknown_to_sink = |kept: &Kept| !kept.raise.may_have_arrived;
        event.kind != EventKind::Raised
            && self
                .raises
                .get(&key_of(event))
                .is_some_and(is_unknown_to_sink)
    }

    /// Forgets the raise that the event repeats or clears, if it is here.
    pub fn forget(&mut self, event: &Event, queue: &SavedQueue) {
        self.requeued_doubtful.remove(&raise_id(event));
        self.remove(key_of(event), queue);
    }

    pub fn forget_all(&mut self, queue: &SavedQueue) {
        for Kept { serial, .. } in std::mem::take(&mut self.raises).into_values() {
            queue.save(serial, None);
        }
        self.charge.set(0);
    }

    /// Notes that the sink was edited, so that [`review`](Self::review) sends the raises again.
    pub fn mark_due(&mut self, queue: &SavedQueue) {
        for kept in self.raises.values_mut() {
            kept.raise.is_due = true;
        }
        self.journal_all(queue);
    }

    pub fn journal_all(&self, queue: &SavedQueue) {
        for Kept { serial, raise, .. } in self.raises.values() {
            queue.save(*serial, Some(Entry::SetAside(raise.clone())));
        }
    }

    /// Queues the raises that are due and still hold. Forgets those that this node no longer knows,
    /// because their clears go through another node. Returns how many it has queued.
    pub fn review(&mut self, holding: &Holding, queue: &mut SavedQueue) -> usize {
        let (mut due, mut gone) = (FxHashSet::default(), FxHashSet::default());
        for Kept {
            raise, was_known, ..
        } in self.raises.values_mut()
        {
            let id = raise_id(&raise.outbound.event);
            let is_known = holding.raises.contains_key(&id);
            *was_known |= is_known;
            let holds = is_known || (!*was_known && holding.may_not_know(&raise.outbound.event));
            if holds && raise.is_due {
                due.insert(id);
            } else if !holds && holding.is_complete {
                gone.insert(id);
            }
        }
        if due.is_empty() && gone.is_empty() {
            return 0;
        }
        // A raise with a later event in the queue stays, so that the event is set aside as well.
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
                if raise.may_have_arrived && self.requeued_doubtful.len() < RAISES_MAX {
                    self.requeued_doubtful.insert((key, since));
                }
                let trace = raise.outbound.trace;
                queue.push(raise.outbound);
                // The sink was not told that the conclusion became unknown either.
                if let Some(event) = holding.raises.get(&(key, since)).and_then(unknown_of) {
                    queue.push(OutboundEvent { event, trace });
                }
            }
        }
        due.len()
    }
}
