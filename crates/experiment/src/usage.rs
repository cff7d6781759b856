//! How much the nodes and links of a variant were used, over all its runs.

use std::collections::BTreeMap;

use crate::record::RunRecord;
use crate::statistics::rounded;
use crate::summary::{Bottleneck, BottleneckKind};
use crate::units;

/// A node or link that is busier than this cannot work off its queue.
const SATURATED_SHARE: f64 = 0.98;

#[derive(Clone, Default)]
pub struct NodeTotals {
    pub step_count: u64,
    pub busy_share: f64,
    pub queue_max: u64,
    pub energy_j: Option<f64>,
}

#[derive(Clone, Default)]
pub struct LinkTotals {
    pub up_bytes: u64,
    pub down_bytes: u64,
    pub up_messages: u64,
    pub down_messages: u64,
    pub busy_share: Option<f64>,
}

/// The sums over the runs, except that `queue_max` is their maximum.
#[derive(Default)]
pub struct Usage {
    run_count: u32,
    nodes: BTreeMap<String, NodeTotals>,
    links: BTreeMap<String, LinkTotals>,
}

impl Usage {
    pub fn add(&mut self, record: &RunRecord) {
        self.run_count += 1;
        for node in &record.nodes {
            let totals = self.nodes.entry(node.node.clone()).or_default();
            totals.step_count += node.step_count;
            totals.busy_share += node.busy_share.0;
            totals.queue_max = totals.queue_max.max(node.queue_max);
            if let Some(joules) = node.energy_j {
                *totals.energy_j.get_or_insert(0.0) += joules.0;
            }
        }
        for link in &record.links {
            let totals = self.links.entry(link.node.clone()).or_default();
            totals.up_bytes += link.up_bytes;
            totals.down_bytes += link.down_bytes;
            totals.up_messages += link.up_messages;
            totals.down_messages += link.down_messages;
            if let Some(share) = link.busy_share {
                *totals.busy_share.get_or_insert(0.0) += share.0;
            }
        }
    }

    /// Returns the busiest nodes first, each with the mean of its shares.
    pub fn busiest_nodes(&self, count: usize) -> Vec<(String, NodeTotals)> {
        let mut nodes = Vec::from_iter(self.nodes.clone());
        nodes.sort_by(|(_, a), (_, b)| {
            (b.busy_share.total_cmp(&a.busy_share)).then(b.step_count.cmp(&a.step_count))
        });
        nodes.truncate(count);
        for (_, node) in &mut nodes {
            node.busy_share /= f64::from(self.run_count);
        }
        nodes
    }

    /// Returns the busiest links first, each with the mean of its shares.
    pub fn busiest_links(&self, count: usize) -> Vec<(String, LinkTotals)> {
        let mut links = Vec::from_iter(self.links.clone());
        let share = |link: &LinkTotals| link.busy_share.unwrap_or(0.0);
        links.sort_by(|(_, a), (_, b)| {
            share(b)
                .total_cmp(&share(a))
                .then(b.up_bytes.cmp(&a.up_bytes))
        });
        links.truncate(count);
        for (_, link) in &mut links {
            link.busy_share = link.busy_share.map(|sum| sum / f64::from(self.run_count));
        }
        links
    }

    /// Returns the node or link with the highest busy share, unless none was ever busy.
    pub fn bottleneck(&self) -> Option<Bottleneck> {
        let node = self.busiest_nodes(1).pop();
        let node = node.map(|(name, node)| (BottleneckKind::Node, name, node.busy_share));
        let link = self.busiest_links(1).pop();
        let link =
            link.and_then(|(name, link)| Some((BottleneckKind::Link, name, link.busy_share?)));
        let (kind, node, share) = link
            .into_iter()
            .chain(node)
            .max_by(|a, b| a.2.total_cmp(&b.2))?;
        (share > 0.0).then(|| Bottleneck {
            kind,
            node,
            busy_share: rounded(share),
        })
    }
}

pub fn warn_of_saturation(bottleneck: &Bottleneck) -> Option<String> {
    (bottleneck.busy_share > SATURATED_SHARE).then(|| {
        format!(
            "{bottleneck} is busy {} of the time, so its queue grows, and the delays depend on `duration`",
            units::percent(bottleneck.busy_share)
        )
    })
}
