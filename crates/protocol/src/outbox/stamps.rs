//! Stamps a node's events under failover, and screens those that come from below.

use std::collections::BTreeMap;
use std::sync::Arc;

use leafward_engine::{Event, Stamp};

use super::Journal;
use crate::{Record, Roster, Route};

type Runs = Vec<(u64, u64)>;

/// How many runs of serial numbers are remembered of each node. A restart begins a new run.
const RUNS_MAX: usize = 16;
/// The most nodes of which any are remembered, on both routes together.
const NODES_MAX: usize = 200_000;

/// What a stamp says about an event from below.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub(crate) enum Standing {
    Current,
    /// The event has come before, by another way.
    Repeated,
    /// Its node made it in an epoch that an ancestor has ended.
    Superseded,
}

/// A node that changes its parent sends again what the root has not confirmed, so an event can come
/// by two ways. The first copy counts.
#[derive(Default)]
pub(crate) struct Stamps {
    /// `None` without failover.
    node: Option<Arc<str>>,
    last_serial: u64,
    epoch: u64,
    /// The first and the last serial number of each run of a node's events, with the newest run at
    /// the end. Under `Route::Root` are the `viaRoot` events that the root has delivered.
    seen: BTreeMap<(Route, Arc<str>), Runs>,
    superseded_count: u64,
}

impl Stamps {
    /// Serial numbers count up from `incarnation`, so they differ from those before a restart.
    pub fn new(incarnation: u64) -> Self {
        Stamps {
            last_serial: incarnation / 2,
            ..Stamps::default()
        }
    }

    pub fn configure(&mut self, node: &Arc<str>, roster: &Roster) {
        self.node = roster.is_on().then(|| node.clone());
        self.epoch = roster.epoch_of(node);
        // A node that an edit takes out of the subtree may come back with the same events.
        let has_room = roster.is_on() && self.seen.len() < NODES_MAX / 2;
        self.seen
            .retain(|(_, node), _| has_room || roster.has(node));
    }

    pub fn set_epoch(&mut self, epoch: u64) {
        self.epoch = epoch;
    }

    pub fn superseded_count(&self) -> u64 {
        self.superseded_count
    }

    pub fn count_superseded(&mut self, journal: &mut Journal) {
        self.superseded_count += 1;
        journal.put(Record::SupersededCount(self.superseded_count));
    }

    /// `is_shared` says whether the event's group reads inputs of other nodes.
    pub fn stamp(&mut self, event: &mut Event, is_shared: impl FnOnce() -> bool) {
        if let Some(node) = &self.node {
            self.last_serial += 1;
            event.stamp = Some(Arc::new(Stamp {
                node: node.clone(),
                serial: self.last_serial,
                epoch: is_shared().then_some(self.epoch),
                is_superseded: false,
            }));
        }
    }

    pub fn is_superseded(event: &Event, roster: &Roster) -> bool {
        event.stamp.as_ref().is_some_and(|stamp| {
            let has_ended = |epoch| epoch < roster.epoch_of(&stamp.node);
            stamp.is_superseded || stamp.epoch.is_some_and(has_ended)
        })
    }

    /// Judges an event that has come up the tree, and remembers it.
    pub fn screen(&mut self, event: &Event, roster: &Roster, journal: &mut Journal) -> Standing {
        let stamp = event.stamp.as_ref().filter(|_| roster.is_on());
        if stamp.is_some_and(|stamp| !self.is_new(Route::Parent, stamp, 1, journal)) {
            return Standing::Repeated;
        }
        if Stamps::is_superseded(event, roster) {
            return Standing::Superseded;
        }
        Standing::Current
    }

    /// Returns whether a `viaRoot` event is the first copy, on the root link or up the tree.
    pub fn is_undelivered(&mut self, stamp: &Stamp, journal: &mut Journal) -> bool {
        // The node's other events leave gaps in the serial numbers.
        self.is_new(Route::Root, stamp, u32::MAX.into(), journal)
    }

    /// Remembers a stamp. It continues a run if it is at most `gap_max` beyond that run's end.
    fn is_new(&mut self, route: Route, stamp: &Stamp, gap_max: u64, journal: &mut Journal) -> bool {
        let (node, serial) = (stamp.node.clone(), stamp.serial);
        if self.seen.len() >= NODES_MAX && !self.seen.contains_key(&(route, node.clone())) {
            return true;
        }
        let runs = self.seen.entry((route, node.clone())).or_default();
        if runs.iter().any(|run| (run.0..=run.1).contains(&serial)) {
            return false;
        }
        let is_continued = |run: &(u64, u64)| serial.wrapping_sub(run.1) <= gap_max;
        let first = runs
            .iter()
            .position(is_continued)
            .map_or(serial, |at| runs.remove(at).0);
        runs.drain(..runs.len().saturating_sub(RUNS_MAX - 1));
        runs.push((first, serial));
        let runs = runs.clone();
        journal.put(Record::SeenEvents { route, node, runs });
        true
    }

    pub fn save(&self, records: &mut Vec<Record>) {
        let count = self.superseded_count;
        records.extend((count > 0).then_some(Record::SupersededCount(count)));
        records.extend(
            self.seen
                .iter()
                .map(|((route, node), runs)| Record::SeenEvents {
                    route: *route,
                    node: node.clone(),
                    runs: runs.clone(),
                }),
        );
    }

    pub fn restore(&mut self, record: &Record) {
        match record {
            Record::SeenEvents { route, node, runs } => {
                drop(self.seen.insert((*route, node.clone()), runs.clone()))
            }
            Record::SupersededCount(count) => self.superseded_count = *count,
            _ => {}
        }
    }
}

#[cfg(test)]
mod tests {
    use super::*;
    use crate::testing::{chain, conclusion};

    #[test]
    fn only_the_first_copy_of_an_event_of_the_present_epoch_counts() {
        let [mut above, mut below] = [Roster::default(), Roster::default()];
        let configs = chain(&["a", "b"]);
        above.configure(&configs[0]);
        below.configure(&configs[1]);
        let (mut sender, mut receiver) = (Stamps::new(7), Stamps::default());
        sender.configure(&"b".into(), &below);
        let events = [true, true, true, false].map(|is_shared| {
            let mut event = Event::raising(conclusion("a", 1));
            sender.stamp(&mut event, || is_shared);
            event
        });
        let mut screen = |index: usize, roster: &Roster| {
            receiver.screen(&events[index], roster, &mut Journal::default())
        };
        use Standing::*;
        let standings = [1, 1, 0, 0].map(|index| screen(index, &above));
        assert_eq!(standings, [Current, Repeated, Current, Repeated]);
        above.supersede(&"b".into(), &[]);
        assert_eq!(
            [2, 3].map(|index| screen(index, &above)),
            [Superseded, Current]
        );
    }
}
