//! Silent partitions between a node and single ancestors, and the probes that they swallow.

use leafward_engine::{Time, earliest};

use super::Network;
use super::speed::KEEPALIVE_DETECTION;
use crate::world::node_number;

impl Network {
    /// Swallows all traffic between a node and one of its ancestors. Neither end is told.
    pub fn partition(&mut self, node: usize, ancestor: usize) {
        self.partitions.entry((node, ancestor)).or_insert(self.now);
    }

    /// Cuts a node off from all others, and leaves it running.
    pub fn cut_off(&mut self, node: usize) {
        for other in (0..self.nodes.len()).filter(|other| *other != node) {
            self.partition(node.max(other), node.min(other));
        }
    }

    /// Ends every partition that a node is part of.
    pub fn rejoin(&mut self, node: usize) {
        self.partitions
            .retain(|pair, _| pair.0 != node && pair.1 != node);
    }

    /// Whether a node is down, is partitioned from an ancestor, or has failed over.
    pub fn is_impaired(&self, node: usize) -> bool {
        let own = &self.nodes[node];
        self.hosts[node].is_down
            || own.parent() != own.config().parent.as_ref()
            || self.partitions.keys().any(|pair| pair.0 == node)
    }

    /// Returns since when nothing passes between a node and an ancestor.
    pub(super) fn swallowed_since(&self, node: usize, ancestor: usize) -> Option<Time> {
        let own = self.partitions.get(&(node, ancestor)).copied();
        earliest(own, self.wire_of(node).black_hole_since())
    }

    /// Returns when a swallowed connection next turns silent, or is closed by keepalive.
    pub(super) fn partition_due(&self, node: usize) -> Option<Time> {
        let own = &self.nodes[node];
        let silence = own.config().failover.as_ref()?.silence();
        let ancestors = own.parent().map(|name| node_number(name)).into_iter();
        let starts = (ancestors.chain([0])).filter_map(|it| self.swallowed_since(node, it));
        let times = starts.flat_map(|since| [since + silence, since + KEEPALIVE_DETECTION]);
        times.filter(|time| *time > self.now).min()
    }

    /// Sends one probe, which is answered at once or never. Returns whether there was one.
    pub(super) fn work_on_probe(&mut self, node: usize) -> bool {
        let Some(name) = self.nodes[node].poll_probe() else {
            return false;
        };
        let (ancestor, asker) = (node_number(&name), self.nodes[node].config().name.clone());
        if self.can_connect(node, ancestor)
            && let Some(answer) = self.nodes[ancestor].answer_probe(&asker)
        {
            self.give(node, |own, now| own.handle_probe_answer(&name, answer, now));
        }
        true
    }
}
