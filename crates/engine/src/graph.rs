//! Provides an immutable, indexed set of triples, and a metered view of it for spareval.

use std::cell::Cell;
use std::hash::BuildHasher;

use hashbrown::HashTable;
use leafward_sparql::{MeteredGraph, Origin, Quad};
use oxrdf::Term;
use rustc_hash::{FxBuildHasher, FxHashSet};
use spareval::ExpressionTerm;

use crate::rule::matching::matches_triple;
use crate::{Triple, Value};

/// A set of triples, built with `collect` and indexed by subject, by predicate and by object.
#[derive(Debug, Default)]
pub struct Graph {
    triples: Vec<Triple>,
    /// One index each for the subject, the predicate and the object.
    indexes: [Index; 3],
}

/// Links the triples that have the same term in one place. A context can have a million terms, so
/// the index does not hold them, but reads each from the first triple of its chain.
#[derive(Debug, Default)]
struct Index {
    place: usize,
    chains: HashTable<Chain>,
    /// For each triple but the last of its chain, the position of the next one.
    next: Vec<u32>,
}

#[derive(Clone, Copy, Debug, Default)]
struct Chain {
    first: u32,
    length: u32,
}

impl Index {
    fn new(triples: &[Triple], place: usize) -> Self {
        let (mut chains, mut next) = (HashTable::new(), vec![0; triples.len()]);
        let term_of = |chain: &Chain| &triples[chain.first as usize][place];
        // Each triple goes to the front of its chain, so going backwards keeps their order.
        for (position, triple) in triples.iter().enumerate().rev() {
            let entry = chains.entry(
                FxBuildHasher.hash_one(&triple[place]),
                |chain| *term_of(chain) == triple[place],
                |chain| FxBuildHasher.hash_one(term_of(chain)),
            );
            let chain = entry.or_insert_with(Chain::default).into_mut();
            next[position] = std::mem::replace(&mut chain.first, position as u32);
            chain.length += 1;
        }
        Index {
            place,
            chains,
            next,
        }
    }

    fn term_of<'a>(&self, chain: Chain, triples: &'a [Triple]) -> &'a Value {
        &triples[chain.first as usize][self.place]
    }

    fn find(&self, term: &Value, triples: &[Triple]) -> Option<Chain> {
        let is_it = |chain: &Chain| self.term_of(*chain, triples) == term;
        self.chains
            .find(FxBuildHasher.hash_one(term), is_it)
            .copied()
    }

    fn positions(&self, chain: Chain) -> impl Iterator<Item = usize> {
        let mut next = chain.first;
        (0..chain.length).map(move |_| {
            let position = next as usize;
            next = self.next[position];
            position
        })
    }
}

impl FromIterator<Triple> for Graph {
    fn from_iter<I: IntoIterator<Item = Triple>>(triples: I) -> Self {
        let mut triples = Vec::from_iter(triples);
        let mut seen = FxHashSet::with_capacity_and_hasher(triples.len(), Default::default());
        let are_new = Vec::from_iter(triples.iter().map(|triple| seen.insert(triple)));
        drop(seen);
        let mut are_new = are_new.into_iter();
        triples.retain(|_| are_new.next() == Some(true));
        let indexes = [0, 1, 2].map(|place| Index::new(&triples, place));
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
                let chain = index.find(value.as_ref()?, &self.triples);
                Some((index, chain.unwrap_or_default()))
            })
            .min_by_key(|(_, chain)| chain.length);
        let all = if shortest.is_none() {
            &self.triples[..]
        } else {
            &[]
        };
        shortest
            .into_iter()
            .flat_map(|(index, chain)| index.positions(chain))
            .map(|position| &self.triples[position])
            .chain(all)
            .filter(move |triple| matches_triple(&pattern, triple.each_ref()))
    }

    /// Returns the graph's own copy of a term, if it has one. Clones of one copy compare equal by
    /// address, which is faster.
    pub(crate) fn own_copy(&self, term: &Value) -> Option<&Value> {
        let mut indexes = self.indexes.iter();
        indexes
            .find_map(|index| Some(index.term_of(index.find(term, &self.triples)?, &self.triples)))
    }

    /// Returns the distinct subjects, then the distinct predicates, and then the distinct objects.
    pub(crate) fn terms(&self) -> impl Iterator<Item = &Value> {
        self.indexes.iter().flat_map(|index| {
            let chains = index.chains.iter();
            chains.map(|chain| index.term_of(*chain, &self.triples))
        })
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

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn the_indexes_give_what_a_scan_gives_in_the_same_order() {
        for seed in 0..50 {
            let mut random = fastrand::Rng::with_seed(seed);
            let mut triple =
                |count| [(); 3].map(|()| Value::iri(format!("urn:{}", random.u64(..count))));
            let given = Vec::from_iter((0..seed * 3).map(|_| triple(6)));
            let graph = Graph::from_iter(given.clone());
            let mut seen = FxHashSet::default();
            let distinct = Vec::from_iter(given.iter().filter(|one| seen.insert(*one)));
            let terms = FxHashSet::from_iter(given.iter().flatten());
            assert_eq!(FxHashSet::from_iter(graph.terms()), terms);
            for bound in 0..32 {
                let wanted = triple(7);
                let pattern =
                    [0, 1, 2].map(|at| (bound >> at & 1 == 1).then(|| wanted[at].clone()));
                let is_match = |one: &&Triple| matches_triple(&pattern, one.each_ref());
                let scanned = Vec::from_iter(distinct.iter().copied().filter(is_match));
                assert_eq!(
                    Vec::from_iter(graph.matching(pattern)),
                    scanned,
                    "seed {seed}"
                );
                assert_eq!(graph.own_copy(&wanted[0]), terms.get(&wanted[0]).copied());
            }
        }
    }
}
