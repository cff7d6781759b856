//! The state of a simulated agent that outlasts a kill. Writing takes no time, and never fails.

use std::collections::BTreeMap;

use leafward_engine::Time;
use leafward_protocol::{Change, Node, Record, RecordKey};

#[derive(Default)]
pub struct Disk {
    records: BTreeMap<RecordKey, Record>,
}

impl Disk {
    /// Returns the node as it was at its last commit, if it has made one.
    pub fn restore(&self, incarnation: u64, now: Time) -> Option<Node> {
        Node::restore(self.records.values().cloned().collect(), incarnation, now).ok()
    }

    /// Writes the node's changes if they are due.
    pub fn commit(&mut self, node: &mut Node, now: Time) {
        let is_due = node.commit_due().is_some_and(|due| due <= now);
        let Some(commit) = is_due.then(|| node.begin_commit()).flatten() else {
            return;
        };
        if commit.starts_afresh {
            self.records.clear();
        }
        for change in commit.changes {
            match change {
                Change::Put(record) => self.records.insert(record.key(), record),
                Change::Delete(key) => self.records.remove(&key),
            };
        }
        node.handle_committed();
    }
}
