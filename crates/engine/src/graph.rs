//! Provides an immutable, indexed set of triples, and a metered view of it for spareval.

use std::cell::Cell;

use leafward_sparql::{MeteredGraph, Origin, Quad};
use oxrdf::Term;
use rustc_hash::{FxHashMap, FxHashSet};
use spareval::ExpressionTerm;

use crate::rule::matching::matches_triple;
use crate::{Triple, Value};

/// A set of triples, built with `collect` and indexed by subject, by predicate and by object.
#[derive(Debug, Default)]
pub struct Graph {
    triples: Vec<Triple>,
    /// For subject, predicate and object, the indexes in `triples` at which each value occurs.
    indexes: [FxHashMap<Value, Positions>; 3],
}

/// Most values occur only a few times, and then need no allocation.
type Positions = smallvec::SmallVec<[u32; 3]>;

impl FromIterator<Triple> for Graph {
    fn from_iter<I: IntoIterator<Item = Triple>>(triples: I) -> Self {
        let mut triples = Vec::from_iter(triples);
        let mut seen = FxHashSet::with_capacity_and_hasher(triples.len(), Default::default());
        let are_new = Vec::from_iter(triples.iter().map(|triple| seen.insert(triple)));
        drop(seen);
        let mut are_new = are_new.into_iter();
        triples.retain(|_| are_new.next() == Some(true));
        let mut indexes: [FxHashMap<Value, Positions>; 3] = Default::default();
        for (triple, position) in triples.iter().zip(0..) {
            for (index, value) in indexes.iter_mut().zip(triple) {
                index.entry(value.clone()).or_default().push(position);
            }
        }
        Graph { triples, indexes }
    }
}

impl Graph {
    pub fn matching(&self, pattern: crate::TriplePattern) -> impl Iterator<Item = &Triple> {
        let shortest = self
            .indexes
            .iter()
            .zip(&pattern)
            .filter_map(|(index, value)| {
                Some(
                    index
                        .get(value.as_ref()?)
                        .map_or(&[][..], Positions::as_slice),
                )
            })
            .min_by_key(|positions| positions.len());
        let all = if shortest.is_none() {
            &self.triples[..]
        } else {
            &[]
        };
        shortest
            .into_iter()
            .flatten()
            .map(|&position| &self.triples[position as usize])
            .chain(all)
            .filter(move |triple| matches_triple(&pattern, triple.each_ref()))
    }

    /// Returns the graph's own copy of a term if it has one, and otherwise `value`. Clones of one
    /// copy compare equal by address, which is faster.
    pub fn canonical<'a>(&'a self, value: &'a Value) -> &'a Value {
        let known = |index: &'a FxHashMap<_, _>| Some(index.get_key_value(value)?.0);
        self.indexes.iter().find_map(known).unwrap_or(value)
    }

    pub(crate) fn triple_count(&self) -> usize {
        self.triples.len()
    }

    pub fn contains(&self, triple: &Triple) -> bool {
        self.matching(triple.clone().map(Some)).next().is_some()
    }
}

/// The union of the context and the current facts, which must have no triple in common.
#[derive(Clone, Copy)]
pub(crate) struct LayeredGraph<'a> {
    pub context: &'a Graph,
    pub facts: Option<&'a Graph>,
}

/// The estimated memory of a value in a row that a query joins, groups or sorts.
const HELD_VALUE_BYTES: usize = 64;

/// A graph with limits on a query's work and memory. Each value of the query refers to it.
pub(crate) struct Metering<'a> {
    layers: LayeredGraph<'a>,
    /// How many more values the query may read, compute and copy.
    remaining_copies: Cell<u64>,
    used_bytes: Cell<usize>,
    bytes_max: usize,
}

/// The limit that a query has reached.
pub(crate) enum Overrun {
    Work,
    Memory,
}

impl<'a> Metering<'a> {
    pub fn new(layers: LayeredGraph<'a>, copies_max: u64, bytes_max: usize) -> Self {
        Metering {
            layers,
            remaining_copies: Cell::new(copies_max),
            used_bytes: Cell::new(0),
            bytes_max,
        }
    }

    pub fn charge_bytes(&self, bytes: usize) -> Result<(), Overrun> {
        self.used_bytes.update(|used| used + bytes);
        (self.used_bytes.get() <= self.bytes_max)
            .then_some(())
            .ok_or(Overrun::Memory)
    }

    pub fn remaining_copies(&self) -> u64 {
        self.remaining_copies.get()
    }
}

impl<'a> MeteredGraph<'a> for &'a Metering<'a> {
    type Value = Value;
    type Limit = Overrun;
    const TEXT_MAX_BYTES: usize = crate::expression::TEXT_MAX_BYTES;

    fn quads(
        self,
        pattern: [Option<&Value>; 3],
        graph: Option<Option<&Value>>,
    ) -> Result<impl Iterator<Item = Quad<Value>> + use<'a>, Overrun> {
        let pattern = pattern.map(|term| term.cloned());
        let is_default_graph = graph == Some(None);
        Ok(std::iter::once(self.layers.context)
            .chain(self.layers.facts)
            .filter(move |_| is_default_graph)
            .flat_map(move |graph| graph.matching(pattern.clone()))
            .map(|triple| (triple.clone(), None)))
    }

    fn value_of(self, term: Term) -> Result<Value, Overrun> {
        Ok(term.into())
    }

    fn computed_value_of(self, term: ExpressionTerm) -> Result<Value, Overrun> {
        let value = Value::from(term);
        // This is never given back, because `release` cannot tell a text's last copy.
        self.charge_bytes(value.text_bytes())?;
        Ok(value)
    }

    fn term_of(self, value: &Value) -> Result<Term, Overrun> {
        Ok(value.to_term())
    }

    fn hold(self, _: &Value, _: Origin) -> Result<(), Overrun> {
        let left = self
            .remaining_copies
            .get()
            .checked_sub(1)
            .ok_or(Overrun::Work)?;
        self.remaining_copies.set(left);
        self.charge_bytes(HELD_VALUE_BYTES)
    }

    fn release(self, _: &Value) {
        self.used_bytes.update(|used| used - HELD_VALUE_BYTES);
    }
}
