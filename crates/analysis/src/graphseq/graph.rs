//! The nodes and links of one configuration, updated incrementally from the trace's changes.

use std::collections::BTreeSet;

use crate::traces::model::{Fact, Node, Symbol, Trace};

pub(super) struct Graph {
    applied_changes: usize,
    pub present: BTreeSet<Node>,
    /// Each node's sorted adjacency list. An entry has the label in its high half and the neighbour
    /// in its low half, so the neighbours with one label are contiguous.
    links: Vec<Vec<u64>>,
}

fn entry(label: Symbol, neighbour: Node) -> u64 {
    u64::from(label) << 32 | u64::from(neighbour)
}

impl Graph {
    pub fn new(trace: &Trace) -> Graph {
        Graph {
            applied_changes: 0,
            present: BTreeSet::new(),
            links: vec![Vec::new(); trace.names.len()],
        }
    }

    /// Applies the changes up to and including `configuration`. The graph cannot move backwards.
    pub fn advance(&mut self, trace: &Trace, configuration: u32) {
        while let Some(change) = trace.changes.get(self.applied_changes)
            && change.configuration <= configuration
        {
            self.applied_changes += 1;
            match change.fact {
                Fact::Present(node) if change.holds => _ = self.present.insert(node),
                Fact::Present(node) => _ = self.present.remove(&node),
                Fact::Link(one, other, label) => {
                    self.toggle(one, entry(label, other));
                    self.toggle(other, entry(label, one));
                }
                Fact::Has(..) => {}
            }
        }
    }

    fn toggle(&mut self, node: Node, entry: u64) {
        let links = &mut self.links[node as usize];
        match links.binary_search(&entry) {
            Ok(index) => _ = links.remove(index),
            Err(index) => links.insert(index, entry),
        }
    }

    pub fn is_linked(&self, one: Node, other: Node, label: Symbol) -> bool {
        self.links[one as usize]
            .binary_search(&entry(label, other))
            .is_ok()
    }

    /// Returns the node's neighbours by links with this label, in ascending order.
    pub fn neighbours(&self, node: Node, label: Symbol) -> impl ExactSizeIterator<Item = Node> {
        let links = &self.links[node as usize];
        let start = links.partition_point(|&link| link < entry(label, 0));
        let end = links.partition_point(|&link| link < entry(label, Node::MAX));
        links[start..end].iter().map(|&link| link as Node)
    }
}
