//! The last announcement on each topic, and which of them the disk lacks.

use std::collections::{BTreeMap, BTreeSet};
use std::sync::Arc;

const COUNT_MAX: usize = 20_000;
const TOTAL_MAX_BYTES: usize = 16 << 20;

#[derive(Default)]
pub(crate) struct Announcements {
    payloads: BTreeMap<Arc<str>, Arc<[u8]>>,
    total_bytes: usize,
    unsaved: BTreeSet<Arc<str>>,
}

impl Announcements {
    pub fn contains(&self, topic: &str) -> bool {
        self.payloads.contains_key(topic)
    }

    pub fn all(&self) -> Vec<(Arc<str>, Arc<[u8]>)> {
        self.payloads.clone().into_iter().collect()
    }

    fn bytes_on(&self, topic: &str) -> usize {
        let payload = self.payloads.get(topic);
        payload.map_or(0, |payload| topic.len() + payload.len())
    }

    pub fn check_room(&self, topic: &str, payload: &[u8]) -> Result<(), String> {
        let bytes = self.total_bytes - self.bytes_on(topic) + topic.len() + payload.len();
        let count = self.payloads.len() + usize::from(!self.contains(topic));
        if payload.is_empty() || (bytes <= TOTAL_MAX_BYTES && count <= COUNT_MAX) {
            return Ok(());
        }
        let mib = TOTAL_MAX_BYTES >> 20;
        Err(format!(
            "the node has reached its limit of {COUNT_MAX} announcements or {mib} MiB"
        ))
    }

    /// An empty payload removes the topic.
    pub fn put(&mut self, topic: Arc<str>, payload: Arc<[u8]>) {
        if self.payloads.get(&topic).map_or(&[][..], |old| old) == &*payload {
            return;
        }
        self.total_bytes -= self.bytes_on(&topic);
        if payload.is_empty() {
            self.payloads.remove(&topic);
        } else {
            self.total_bytes += topic.len() + payload.len();
            self.payloads.insert(topic.clone(), payload);
        }
        self.unsaved.insert(topic);
        // Without a disk, no commit empties this set. The first commit to a disk writes everything.
        if self.unsaved.len() > 2 * COUNT_MAX {
            self.unsaved
                .retain(|topic| self.payloads.contains_key(topic));
        }
    }

    pub fn restore(&mut self, topic: &str, payload: &[u8]) {
        self.put(topic.into(), payload.into());
        self.unsaved.remove(topic);
    }

    pub fn needs_commit(&self) -> bool {
        !self.unsaved.is_empty()
    }

    pub fn begin_commit(&mut self, starts_afresh: bool) -> Vec<(Arc<str>, Option<Vec<u8>>)> {
        if starts_afresh {
            self.unsaved.extend(self.payloads.keys().cloned());
        }
        let row = |topic: Arc<str>| {
            let payload = self.payloads.get(&topic).map(|payload| payload.to_vec());
            (topic, payload)
        };
        std::mem::take(&mut self.unsaved)
            .into_iter()
            .map(row)
            .collect()
    }
}
