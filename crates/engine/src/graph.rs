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
    indexes: [FxHashMap<Value, Vec<usize>>; 3],
}

impl FromIterator<Triple> for Graph {
    fn from_iter<I: IntoIterator<Item = Triple>>(triples: I) -> Self {
        let mut graph = Graph::default();
        let mut seen = FxHashSet::default();
        for triple in triples {
            if !seen.insert(triple.clone()) {
                continue;
            }
            for (index, value) in graph.indexes.iter_mut().zip(&triple) {
                index
                    .entry(value.clone())
                    .or_default()
                    .push(graph.triples.len());
            }
            graph.triples.push(triple);
        }
        graph
    }
}

impl Graph {
    pub fn matching(&self, pattern: crate::TriplePattern) -> impl Iterator<Item = &Triple> {
        let shortest = self
            .indexes
            .iter()
            .zip(&pattern)
            .filter_map(|(index, value)| {
                Some(index.get(value.as_ref()?).map_or(&[][..], Vec::as_slice))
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
            .map(|&position| &self.triples[position])
            .chain(all)
            .filter(move |triple| matches_triple(&pattern, triple.each_ref()))
    }

    /// Returns the graph's own copy of a term if it has one, and otherwise `value`. Clones of one
    /// copy compare equal by address, which is faster.
    pub fn canonical<'a>(&'a self, value: &'a Value) -> &'a Value {
        let known = |index: &'a FxHashMap<_, _>| Some(index.get_key_value(value)?.0);
        self.indexes.iter().find_map(known).unwrap_or(value)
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

/// A graph with a limit on how many values a query may read, compute and copy.
#[derive(Clone, Copy)]
pub(crate) struct Metering<'a> {
    pub layers: LayeredGraph<'a>,
    pub remaining_copies: &'a Cell<u64>,
}

/// The query has reached its limit on copied values.
pub(crate) struct Overrun;

impl<'a> MeteredGraph<'a> for Metering<'a> {
    type Value = Value;
    type Limit = Overrun;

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
        Ok(term.into())
    }

    fn term_of(self, value: &Value) -> Result<Term, Overrun> {
        Ok(value.to_term())
    }

    fn hold(self, _: &Value, _: Origin) -> Result<(), Overrun> {
        let left = self.remaining_copies.get().checked_sub(1).ok_or(Overrun)?;
        self.remaining_copies.set(left);
        Ok(())
    }
}
