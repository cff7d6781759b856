//! The root's record, in which each conclusion's raises and clears alternate and end at the truth.
//!
//! Events come up in order and once, unless an edit meets a fault or a node loses its disk. Then a
//! raise can come twice, be overtaken, or be made by two nodes. None is dropped but a repeat: the
//! root puts in the raises and clears that are missing between them.

use std::collections::{BTreeMap, VecDeque};
use std::sync::Arc;

use leafward_engine::{Conclusion, ConclusionKey, Delivery, Event, EventKind, Time};
use rustc_hash::{FxHashMap, FxHashSet};

use super::Node;
use super::parent::Parent;
use crate::Holder;
use crate::link::parcel_in;

/// How many cleared raises are known again when they are repeated.
const CLEARED_MAX: usize = 4096;

#[derive(Default)]
pub(super) struct Ledger {
    raised: FxHashMap<ConclusionKey, Arc<Conclusion>>,
    cleared: FxHashSet<(ConclusionKey, Time)>,
    cleared_order: VecDeque<(ConclusionKey, Time)>,
    /// Clears told by a root that began without records, until it has rules. They are on disk, or
    /// after a restart it would take a child's copy of the raise for one that it had told.
    early_clears: FxHashMap<ConclusionKey, Arc<Conclusion>>,
    /// An event did not fit, so the record may no longer be what the tree has raised.
    pub is_in_doubt: bool,
}

impl Ledger {
    pub fn raised(&self) -> impl Iterator<Item = &Arc<Conclusion>> {
        self.raised.values()
    }

    pub fn restore(&mut self, conclusion: Arc<Conclusion>) {
        self.early_clears.remove(&conclusion.key);
        self.raised.insert(conclusion.key, conclusion);
    }

    pub fn early_clears(&self) -> impl Iterator<Item = &Arc<Conclusion>> {
        self.early_clears.values()
    }

    pub fn restore_early_clear(&mut self, conclusion: Arc<Conclusion>) {
        self.note_cleared(&conclusion);
        self.early_clears.insert(conclusion.key, conclusion);
    }

    pub fn has_raised(&self, conclusion: &Conclusion) -> bool {
        self.raised.contains_key(&conclusion.key)
    }

    fn has_cleared(&self, conclusion: &Conclusion) -> bool {
        self.cleared.contains(&(conclusion.key, conclusion.since))
    }

    fn note_cleared(&mut self, conclusion: &Conclusion) {
        let raise = (conclusion.key, conclusion.since);
        if self.cleared.insert(raise) {
            self.cleared_order.push_back(raise);
        }
        let is_full = self.cleared_order.len() > CLEARED_MAX;
        if let Some(oldest) = self.cleared_order.pop_front_if(|_| is_full) {
            self.cleared.remove(&oldest);
        }
    }
}

impl Node {
    /// On the root. It also delivers the event, and those put in for it, if `is_delivered_here`.
    pub(super) fn enter(&mut self, event: Event, is_delivered_here: bool) {
        let conclusion = &event.conclusion;
        let open = self.ledger.raised.get(&conclusion.key).cloned();
        let is_same = open
            .as_ref()
            .is_some_and(|open| open.since == conclusion.since);
        if !is_same && self.ledger.has_cleared(conclusion) {
            self.ledger.is_in_doubt = true;
            return;
        }
        // Modules can give a conclusion to several nodes. One raises it, and another may clear it.
        let has_modules = || {
            let held = self.placement.given.get(&conclusion.rule);
            held.is_some_and(|held| held.rule.delivery_config.envelope.is_some())
        };
        let fits = match (event.kind, &open) {
            (EventKind::Raised, _) if is_same => return,
            (EventKind::Raised, open) => open.is_none(),
            (EventKind::Cleared, Some(_)) => is_same || has_modules(),
            // A root that started without records cannot know what it has told.
            (EventKind::Cleared, None) => !self.placement.is_instructed,
        };
        if !fits {
            self.ledger.is_in_doubt = true;
            let clear = open.map(|open| Event::clearing(open, event.time));
            let raise = Some(Event::raising(conclusion.clone()))
                .filter(|_| event.kind == EventKind::Cleared);
            for missing in clear.into_iter().chain(raise) {
                let delivery = event.delivery;
                self.write(
                    Event {
                        delivery,
                        ..missing
                    },
                    is_delivered_here,
                );
            }
        }
        self.write(event, is_delivered_here);
    }

    /// For a node that has just become the root. Those above had been told what it has raised,
    /// but for the events that it still had for them.
    pub(super) fn enter_waiting_events(&mut self, parent: &Parent) {
        let parcels = parent.link.parcels.iter();
        for step in parcels.filter_map(|(_, message)| parcel_in(message)) {
            for event in step.events.iter().chain(&step.late_events) {
                if event.delivery != Delivery::Direct {
                    self.deliver(event);
                }
            }
        }
        for conclusion in self.raised_conclusions() {
            self.ledger.restore(conclusion);
        }
    }

    fn write(&mut self, event: Event, is_delivered_here: bool) {
        let conclusion = &event.conclusion;
        if event.kind == EventKind::Raised {
            self.journal
                .put_conclusion(Holder::Ledger, conclusion, true);
            self.ledger.restore(conclusion.clone());
        } else {
            self.ledger.raised.remove(&conclusion.key);
            if !self.placement.is_instructed && self.ledger.early_clears.len() < CLEARED_MAX {
                self.journal
                    .put_conclusion(Holder::Ledger, conclusion, false);
                self.ledger.restore_early_clear(conclusion.clone());
            } else {
                self.journal
                    .delete_conclusion(Holder::Ledger, conclusion.key);
                self.ledger.note_cleared(conclusion);
            }
        }
        if is_delivered_here {
            self.deliver(&event);
        }
        self.show_in_record(&event);
    }

    /// Once nothing is on the move, makes the record end at what is raised.
    pub(super) fn square_ledger(&mut self, now: Time) {
        self.ledger.is_in_doubt = false;
        if self.parent.is_some() || (self.placement.is_instructed && !self.placement.has_obeyed) {
            return;
        }
        let raised: BTreeMap<_, _> = self
            .raised_conclusions()
            .into_iter()
            .map(|conclusion| (conclusion.key, conclusion))
            .collect();
        if !self.placement.is_instructed {
            // It has just started without records: what its children hold was told before.
            for conclusion in raised.into_values() {
                let is_cleared = self.ledger.has_cleared(&conclusion)
                    || self.ledger.early_clears.contains_key(&conclusion.key);
                if !is_cleared && !self.ledger.has_raised(&conclusion) {
                    self.ledger.restore(conclusion);
                }
            }
            return;
        }
        self.ledger.early_clears = FxHashMap::default();
        let gone = self
            .ledger
            .raised()
            .filter(|told| !raised.contains_key(&told.key));
        let mut gone: Vec<_> = gone.cloned().collect();
        gone.sort_by_key(|conclusion| conclusion.key);
        for conclusion in gone {
            self.write(Event::clearing(conclusion, now), true);
        }
        for mut conclusion in raised.into_values() {
            if !self.ledger.has_raised(&conclusion) {
                // Under an id that was cleared, a receiver would take the raise for a repeat.
                if self.ledger.has_cleared(&conclusion) {
                    Arc::make_mut(&mut conclusion).since = now;
                }
                self.write(Event::raising(conclusion), true);
            }
        }
    }
}
