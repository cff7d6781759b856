//! A directed graph on numbered nodes, and its strongly connected components.

use std::ops::Range;

pub const NONE: u32 = u32::MAX;

/// A directed graph in compressed sparse row form. Edges are numbered in the order of their
/// sources.
pub struct Adjacency {
    starts: Vec<u32>,
    targets: Vec<u32>,
}

impl Default for Adjacency {
    fn default() -> Self {
        Adjacency {
            starts: vec![0],
            targets: Vec::new(),
        }
    }
}

impl Adjacency {
    /// Adds a node with edges to `targets`. The node gets the next free number.
    pub fn push(&mut self, targets: impl IntoIterator<Item = u32>) {
        self.targets.extend(targets);
        self.starts.push(self.targets.len() as u32);
    }

    pub fn node_count(&self) -> usize {
        self.starts.len() - 1
    }

    pub fn edge_count(&self) -> usize {
        self.targets.len()
    }

    pub fn nodes(&self) -> Range<u32> {
        0..self.node_count() as u32
    }

    pub fn edges(&self, node: u32) -> Range<usize> {
        self.starts[node as usize] as usize..self.starts[node as usize + 1] as usize
    }

    pub fn target(&self, edge: usize) -> u32 {
        self.targets[edge]
    }

    pub fn of(&self, node: u32) -> &[u32] {
        &self.targets[self.edges(node)]
    }

    pub fn reversed(&self) -> Adjacency {
        let mut starts = vec![0; self.starts.len()];
        for &target in &self.targets {
            starts[target as usize + 1] += 1;
        }
        for node in 1..starts.len() {
            starts[node] += starts[node - 1];
        }
        let mut free = starts.clone();
        let mut targets = vec![0; self.targets.len()];
        for source in self.nodes() {
            for &target in self.of(source) {
                targets[free[target as usize] as usize] = source;
                free[target as usize] += 1;
            }
        }
        Adjacency { starts, targets }
    }

    /// Returns each node's strongly connected component, by an iterative form of Tarjan's
    /// algorithm. Components are numbered in reverse topological order: no edge leads to a higher
    /// number.
    pub fn components(&self) -> Vec<u32> {
        let mut components = vec![NONE; self.node_count()];
        // A node's lowlink, as an index into the stack `open`. It starts as the node's own index.
        let mut lowest = vec![NONE; self.node_count()];
        let mut open = Vec::new();
        let mut calls: Vec<(u32, u32, Range<usize>)> = Vec::new();
        let mut count = 0;
        for first in self.nodes() {
            let mut entering = Some(first).filter(|&node| lowest[node as usize] == NONE);
            loop {
                if let Some(node) = entering.take() {
                    lowest[node as usize] = open.len() as u32;
                    calls.push((node, open.len() as u32, self.edges(node)));
                    open.push(node);
                }
                let Some((node, position, edges)) = calls.last_mut() else {
                    break;
                };
                let node = *node as usize;
                if edges.start < edges.end {
                    let target = self.targets[edges.start] as usize;
                    if lowest[target] == NONE {
                        entering = Some(target as u32);
                        continue;
                    }
                    if components[target] == NONE {
                        lowest[node] = lowest[node].min(lowest[target]);
                    }
                    edges.start += 1;
                    continue;
                }
                if lowest[node] == *position {
                    open.drain(*position as usize..)
                        .for_each(|it| components[it as usize] = count);
                    count += 1;
                }
                calls.pop();
            }
        }
        components
    }
}
