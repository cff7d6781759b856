//! A sequence of configurations, held as the changes between them.

use std::collections::{BTreeMap, BTreeSet};
use std::ops::Range;
use std::sync::Arc;

use rustc_hash::FxHashMap;
use smallvec::SmallVec;

/// A text, by its number in [`Symbols`].
pub(crate) type Symbol = u32;
/// In a [`Trace`], a node's rank by name. In a reader's log, the symbol of its name.
pub(crate) type Node = u32;

/// The label that every link has besides its own.
pub(crate) const ANY_LABEL: Symbol = Symbol::MAX - 1;
/// The label of links in formats that have only one kind.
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

/// A configuration is the set of facts that hold in it.
#[derive(Clone, Copy, Debug, PartialEq, Eq, Hash, PartialOrd, Ord)]
pub(crate) enum Fact {
    Present(Node),
    /// The lesser node, the greater, and a label.
    Link(Node, Node, Symbol),
    /// An attribute, and one of its values.
    Has(Node, Symbol, Symbol),
}

impl Fact {
    pub fn link(one: Node, other: Node, label: Symbol) -> Fact {
        Fact::Link(one.min(other), one.max(other), label)
    }

    /// The same node twice, unless it is a link.
    pub fn nodes(self) -> [Node; 2] {
        match self {
            Fact::Present(node) | Fact::Has(node, ..) => [node, node],
            Fact::Link(one, other, _) => [one, other],
        }
    }
}

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub(crate) struct Change {
    /// The first in which it shows.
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
    /// A key may come several times.
    pub attributes: Vec<(Symbol, Symbol)>,
}

/// One run.
#[derive(Debug, Default)]
pub(crate) struct Trace {
    /// What tells it from the other runs of the input, if there are any.
    pub run: BTreeMap<String, String>,
    /// By node.
    pub names: Vec<Symbol>,
    /// When each configuration starts.
    pub times_seconds: Vec<f64>,
    /// The last time of which the input says anything.
    pub end_seconds: f64,
    /// By configuration. The first is a change from nothing.
    pub changes: Vec<Change>,
    /// The configurations in which a fact starts, stops, starts again, and so on.
    pub flips: FxHashMap<Fact, SmallVec<[u32; 4]>>,
    /// A configuration, and a node that appears in it. Sorted.
    pub arrivals: Vec<(u32, Node)>,
    /// The values that an attribute of a node ever has.
    pub node_values: FxHashMap<(Node, Symbol), Vec<Symbol>>,
    /// The values that an attribute ever has.
    pub values: BTreeMap<Symbol, BTreeSet<Symbol>>,
    pub labels: BTreeSet<Symbol>,
    /// By time.
    pub messages: Vec<Message>,
}

impl Trace {
    pub fn configurations(&self) -> u32 {
        self.times_seconds.len() as u32
    }

    pub fn holds(&self, fact: Fact, configuration: u32) -> bool {
        self.stretch(fact, configuration).0
    }

    /// Whether the fact holds, and the configurations around this one in which that is the same.
    pub fn stretch(&self, fact: Fact, configuration: u32) -> (bool, Range<u32>) {
        let flips = self.flips.get(&fact).map_or(&[][..], |flips| flips);
        let past = flips.partition_point(|&flip| flip <= configuration);
        let start = past.checked_sub(1).map_or(0, |last| flips[last]);
        let end = flips.get(past).copied().unwrap_or(self.configurations());
        (past % 2 == 1, start..end)
    }
}

/// All the runs in some files.
#[derive(Debug, Default)]
pub struct Traces {
    pub(crate) symbols: Symbols,
    pub(crate) runs: Vec<Trace>,
    /// Keys that the files have, be they kept or not.
    pub(crate) node_keys: BTreeSet<Symbol>,
    pub(crate) message_keys: BTreeSet<Symbol>,
    pub(crate) warnings: Vec<String>,
}
