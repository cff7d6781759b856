//! Finds the conclusions that a superseded node has spoken of, from the messages alone.

use std::collections::{HashMap, HashSet};
use std::sync::Arc;

use leafward_engine::ConclusionKey;
use leafward_protocol::Up;

#[derive(Default)]
pub struct EpochWatcher {
    /// The highest epoch that has been announced for each node.
    epochs: HashMap<Arc<str>, u64>,
    /// This episode's events of groups that an ancestor could take over, with their nodes and epochs.
    shared: HashSet<(ConclusionKey, Arc<str>, u64)>,
    has_takeover: bool,
}

impl EpochWatcher {
    pub fn follow(&mut self, message: &Up) {
        match message {
            Up::Announce(announcement) => {
                for one in &announcement.attachments {
                    let epoch = self.epochs.entry(one.node.clone()).or_default();
                    self.has_takeover |= one.epoch > *epoch;
                    *epoch = one.epoch.max(*epoch);
                }
            }
            Up::Step(step) => {
                let events = step.events.iter().chain(&step.late_events);
                self.shared.extend(events.filter_map(|event| {
                    let stamp = event.stamp.as_ref()?;
                    Some((event.conclusion.key, stamp.node.clone(), stamp.epoch?))
                }));
            }
            _ => {}
        }
    }

    /// Returns whether an epoch has ended since the last call.
    pub fn take_takeover(&mut self) -> bool {
        std::mem::take(&mut self.has_takeover)
    }

    /// Returns the conclusions of which a node has sent an event in an epoch that has ended since.
    pub fn take_superseded(&mut self) -> HashSet<ConclusionKey> {
        let has_ended =
            |node: &Arc<str>, epoch| self.epochs.get(node).is_some_and(|it| *it > epoch);
        let shared = self.shared.drain();
        (shared.filter_map(|(key, node, epoch)| has_ended(&node, epoch).then_some(key))).collect()
    }
}
