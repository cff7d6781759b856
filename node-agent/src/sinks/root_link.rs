//! The root's memory of the events that have come around the tree, for its repeats.
//!
//! The root learns what is raised from the records that its children pass up. The event of a
//! `viaRoot` rule comes on a link of its own, and can be far ahead of its record, as when a node in
//! between is down. The root would then repeat a raise whose clear it has already delivered.

use std::collections::BTreeMap;
use std::sync::Arc;
use std::time::Duration;

use leafward_engine::{ConclusionKey, Delivery, Event, EventKind};
use leafward_protocol::Node;
use rustc_hash::{FxHashMap, FxHashSet};
use tokio::time::Instant;

use crate::memory::{Charge, Pool, conclusion_bytes};
use crate::store::{Entry, Journal, SavedQueue};
use crate::telemetry::OutboundEvent;

/// Beyond this, the oldest event is forgotten.
const EVENTS_MAX: usize = 10_000;
/// The record of an event from a reachable node is taken to have arrived after this long.
const RECORD_ARRIVES_WITHIN: Duration = Duration::from_secs(300);

struct Noted {
    event: Event,
    at: Instant,
    size_bytes: usize,
}

/// The newest delivered event of each conclusion, until the root's own knowledge has caught up.
pub struct RootLinkEvents {
    by_serial: BTreeMap<u64, Noted>,
    serials: FxHashMap<ConclusionKey, u64>,
    last_serial: u64,
    /// It queues nothing, and only lends its place on disk.
    store: SavedQueue,
    charge: Charge,
}

impl RootLinkEvents {
    pub fn new(journal: Journal, pool: &Arc<Pool>) -> Self {
        RootLinkEvents {
            by_serial: BTreeMap::new(),
            serials: FxHashMap::default(),
            last_serial: 0,
            store: SavedQueue::new(SavedQueue::ROOT_LINK, journal, 0, pool),
            charge: pool.charge(),
        }
    }

    /// Call this in order of serial number.
    pub fn insert(&mut self, serial: u64, event: Event) {
        self.remove(event.conclusion.key);
        let size_bytes = 4 * size_of::<Noted>() + conclusion_bytes(&event.conclusion);
        self.charge.set(self.charge.size_bytes() + size_bytes);
        self.serials.insert(event.conclusion.key, serial);
        let at = Instant::now();
        self.by_serial.insert(
            serial,
            Noted {
                event,
                at,
                size_bytes,
            },
        );
        self.last_serial = serial;
    }

    fn remove(&mut self, key: ConclusionKey) {
        if let Some(serial) = self.serials.remove(&key)
            && let Some(noted) = self.by_serial.remove(&serial)
        {
            self.charge.set(self.charge.size_bytes() - noted.size_bytes);
            self.store.save(serial, None);
        }
    }

    fn save(&self, serial: u64, event: &Event) {
        let (event, trace) = (event.clone(), Default::default());
        let entry = Entry::Event(OutboundEvent { event, trace });
        self.store.save(serial, Some(entry));
    }

    pub fn journal_all(&self) {
        for (serial, noted) in &self.by_serial {
            self.save(*serial, &noted.event);
        }
    }

    /// Takes an event that the node called `own_name` delivers.
    pub fn note(&mut self, event: &Event, own_name: &str) {
        let conclusion = &event.conclusion;
        let is_news = match self.serials.get(&conclusion.key) {
            Some(serial) => self.by_serial[serial].event.conclusion.since <= conclusion.since,
            None => event.delivery == Delivery::ViaRoot && *event.node != *own_name,
        };
        if !is_news {
            return;
        }
        self.insert(self.last_serial + 1, event.clone());
        self.save(self.last_serial, event);
        let max_bytes = self.charge.pool().limit_bytes() / 4;
        while (self.by_serial.len() > EVENTS_MAX || self.charge.size_bytes() > max_bytes)
            && let Some(oldest) = self.by_serial.values().next()
        {
            self.remove(oldest.event.conclusion.key);
        }
    }

    /// Returns the raises of the conclusions that the node has delivered, and has not seen end.
    pub fn raised(&mut self, node: &Node) -> Vec<Event> {
        let recorded = node.raised_deliveries();
        if self.by_serial.is_empty() {
            return recorded;
        }
        let nodes = node.report().nodes.into_iter();
        let cut_off = nodes.filter(|one| !one.is_reachable).map(|one| one.name);
        self.correct(recorded, &cut_off.collect(), Instant::now())
    }

    fn correct(
        &mut self,
        recorded: Vec<Event>,
        cut_off: &FxHashSet<Arc<str>>,
        now: Instant,
    ) -> Vec<Event> {
        let mut raises =
            BTreeMap::from_iter(recorded.into_iter().map(|one| (one.conclusion.key, one)));
        let mut outdated = Vec::new();
        for Noted { event, at, .. } in self.by_serial.values() {
            let (own, is_clear) = (&event.conclusion, event.kind == EventKind::Cleared);
            let is_overdue = *at + RECORD_ARRIVES_WITHIN <= now && !cut_off.contains(&event.node);
            let has_caught_up = match raises.get(&own.key).map(|raise| &raise.conclusion) {
                Some(known) if known.since > own.since => true,
                Some(_) if is_clear => false,
                Some(known) if known.since == own.since => {
                    is_overdue || known.unknown() == own.unknown()
                }
                // Either the record of the raise is still on its way, or that of the clear has come.
                _ => is_overdue,
            };
            if has_caught_up {
                outdated.push(own.key);
            } else if is_clear {
                raises.remove(&own.key);
            } else {
                raises.insert(own.key, Event::raising(own.clone()));
            }
        }
        outdated.into_iter().for_each(|key| self.remove(key));
        raises.into_values().collect()
    }
}

#[cfg(test)]
mod tests {
    use leafward_engine::Reason;

    use super::*;
    use crate::overflow::tests::raise;

    #[test]
    fn what_was_delivered_counts_until_its_record_has_arrived() {
        let pool = Pool::of_bytes(1 << 20);
        let mut events = RootLinkEvents::new(Journal::default(), &pool);
        let via_root = |event| Event {
            delivery: Delivery::ViaRoot,
            ..event
        };
        let (first, second) = (raise(0, 1), raise(0, 2));
        let clear = Event::clearing(first.conclusion.clone(), Reason::Recovered, second.time);
        let (cut_off, whole) = (FxHashSet::from_iter(["n".into()]), FxHashSet::default());
        let (now, later) = (Instant::now(), Instant::now() + 2 * RECORD_ARRIVES_WITHIN);

        events.note(&via_root(first.clone()), "root");
        assert_eq!(
            events.correct(Vec::new(), &cut_off, later),
            std::slice::from_ref(&first)
        );
        events.note(&via_root(clear.clone()), "root");
        assert_eq!(events.correct(Vec::new(), &whole, now), []);
        assert_eq!(events.correct(vec![first], &whole, later), []);
        assert_eq!(events.correct(vec![second.clone()], &whole, now), [second]);
        assert_eq!(pool.used_bytes(), 0);

        events.note(&via_root(clear), "root");
        assert_eq!(events.correct(Vec::new(), &whole, later), []);
        assert_eq!(pool.used_bytes(), 0);
    }
}
