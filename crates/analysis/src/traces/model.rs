//! A sequence of configurations, stored as the changes between them. A configuration is the graph
//! of nodes, attributes and links during a period in which none of them changes.

use std::collections::{BTreeMap, BTreeSet};
use std::ops::Range;
use std::sync::Arc;

use rustc_hash::FxHashMap;
use smallvec::SmallVec;

/// An interned text, identified by its index in [`Symbols`].
pub(crate) type Symbol = u32;
/// In a [`Trace`], a node's index in order of name. In a reader's log, the symbol of its name.
pub(crate) type Node = u32;

/// A label that every link has in addition to its own, so that "linked at all" is a single fact.
pub(crate) const ANY_LABEL: Symbol = Symbol::MAX - 1;
/// The label of links in formats that have only one kind of link.
pub(crate) const LINKED: &str = "linked";
/// The attribute that holds a node's own name.
pub(crate) const ID: &str = "id";

#[derive(Debug, Default)]
pub(crate) struct Symbols {
    texts: Vec<Arc<str>>,
    numbers: FxHashMap<Arc<str>, Symbol>,
}

impl Symbols {
    pub fn add(&mut self, text: &str) -> Symbol {
        self.find(text).unwrap_or_else(|| {
            let (symbol, text) = (self.texts.len() as Symbol, Arc::<str>::from(text));
            self.numbers.insert(text.clone(), symbol);
            self.texts.push(text);
            symbol
        })
    }

    pub fn find(&self, text: &str) -> Option<Symbol> {
        self.numbers.get(text).copied()
    }

    pub fn text(&self, symbol: Symbol) -> &str {
        &self.texts[symbol as usize]
    }
}

/// An elementary statement about a graph. A configuration is the set of facts that hold in it.
#[derive(Clone, Copy, Debug, PartialEq, Eq, Hash, PartialOrd, Ord)]
pub(crate) enum Fact {
    Present(Node),
    /// The lesser node, the greater node, and the link's label.
    Link(Node, Node, Symbol),
    /// A node, an attribute's key, and one of the attribute's values.
    Has(Node, Symbol, Symbol),
}

impl Fact {
    pub fn link(one: Node, other: Node, label: Symbol) -> Fact {
        Fact::Link(one.min(other), one.max(other), label)
    }

    /// Returns both ends of a link, or else the fact's only node twice.
    pub fn nodes(self) -> [Node; 2] {
        match self {
            Fact::Present(node) | Fact::Has(node, ..) => [node, node],
            Fact::Link(one, other, _) => [one, other],
        }
    }
}

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub(crate) struct Change {
    /// The first configuration that reflects the change.
    pub configuration: u32,
    pub fact: Fact,
    pub holds: bool,
}

#[derive(Clone, Debug, PartialEq)]
pub(crate) struct Message {
    pub time_seconds: f64,
    pub from: Node,
    pub to: Node,
    pub name: Symbol,
    /// Pairs of a key and a value. A key may occur several times.
    pub attributes: Vec<(Symbol, Symbol)>,
}

/// The configurations and messages of one run, with the indexes that a search needs.
#[derive(Debug, Default)]
pub(crate) struct Trace {
    /// The labels that distinguish this run from the input's other runs, if there are any.
    pub run: BTreeMap<String, String>,
    /// The name of each node.
    pub names: Vec<Symbol>,
    /// The start time of each configuration.
    pub times_seconds: Vec<f64>,
    /// The latest time that the input covers.
    pub end_seconds: f64,
    /// The changes in order of configuration. Every fact of the first configuration is a change.
    pub changes: Vec<Change>,
    /// For each fact, the configurations in which it alternately becomes true and false.
    pub flips: FxHashMap<Fact, SmallVec<[u32; 4]>>,
    /// The sorted pairs of a configuration and a node that appears in it.
    pub arrivals: Vec<(u32, Node)>,
    /// All values that a node's attribute ever has, by node and key.
    pub node_values: FxHashMap<(Node, Symbol), Vec<Symbol>>,
    /// All values that an attribute ever has on any node, by key.
    pub values: BTreeMap<Symbol, BTreeSet<Symbol>>,
    pub labels: BTreeSet<Symbol>,
    /// The messages in time order.
    pub messages: Vec<Message>,
}

impl Trace {
    pub fn configurations(&self) -> u32 {
        self.times_seconds.len() as u32
    }

    pub fn holds(&self, fact: Fact, configuration: u32) -> bool {
        self.interval(fact, configuration).0
    }

    /// Returns whether the fact holds in the configuration, and the maximal range of configurations
    /// around it in which the fact has that same truth value.
    pub fn interval(&self, fact: Fact, configuration: u32) -> (bool, Range<u32>) {
        let flips = self.flips.get(&fact).map_or(&[][..], |flips| flips);
        let past = flips.partition_point(|&flip| flip <= configuration);
        let start = past.checked_sub(1).map_or(0, |last| flips[last]);
        let end = flips.get(past).copied().unwrap_or(self.configurations());
        (past % 2 == 1, start..end)
    }
}

/// All runs of the input files, with the symbols that they share.
#[derive(Debug, Default)]
pub struct Traces {
    pub(crate) symbols: Symbols,
    pub(crate) runs: Vec<Trace>,
    /// The attribute keys that the input has, including those whose values were not kept.
    pub(crate) node_keys: BTreeSet<Symbol>,
    pub(crate) message_keys: BTreeSet<Symbol>,
    pub(crate) warnings: Vec<String>,
}
