//! An immutable, indexed set of triples, in the form that spareval queries.

use std::cell::Cell;
use std::convert::Infallible;
use std::hash::{Hash, Hasher};

use oxrdf::Term;
use rustc_hash::{FxHashMap, FxHashSet};
use spareval::{ExpressionTerm, InternalQuad, QueryableDataset};

use crate::rule::shape::fits;
use crate::{Triple, Value};

#[derive(Debug, Default)]
pub(crate) struct Graph {
    triples: Vec<Triple>,
    /// For each position in a triple, where each value stands in it.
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
    pub fn matching(&self, shape: crate::Shape) -> impl Iterator<Item = &Triple> {
        let shortest = self
            .indexes
            .iter()
            .zip(&shape)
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
            .filter(move |triple| fits(&shape, triple.each_ref()))
    }

    /// The graph's copy of a term, if it has one. Copies of one copy are compared by address.
    pub fn own_copy<'a>(&'a self, value: &'a Value) -> &'a Value {
        let known = |index: &'a FxHashMap<_, _>| Some(index.get_key_value(value)?.0);
        self.indexes.iter().find_map(known).unwrap_or(value)
    }

    pub fn contains(&self, triple: &Triple) -> bool {
        self.matching(triple.clone().map(Some)).next().is_some()
    }
}

/// The context with the facts of one moment on top. The two have no triple in common.
#[derive(Clone, Copy)]
pub(crate) struct Layers<'a> {
    pub context: &'a Graph,
    pub facts: Option<&'a Graph>,
}

/// The layers as spareval sees them, with a bound on its work.
#[derive(Clone, Copy)]
pub(crate) struct Metering<'a> {
    pub layers: Layers<'a>,
    pub left_copies: &'a Cell<u64>,
}

/// What a query is unwound with, once it has no copies left.
pub(crate) struct Overrun;

/// spareval's joins make rows without asking the dataset, so copying a value is the only place at
/// which one can be stopped.
pub(crate) struct Metered<'a> {
    value: Value,
    left_copies: &'a Cell<u64>,
}

fn spend_copy(left_copies: &Cell<u64>) {
    match left_copies.get().checked_sub(1) {
        Some(left) => left_copies.set(left),
        None => std::panic::resume_unwind(Box::new(Overrun)),
    }
}

impl<'a> Metering<'a> {
    fn metered(self, value: Value) -> Metered<'a> {
        let left_copies = self.left_copies;
        spend_copy(left_copies);
        Metered { value, left_copies }
    }
}

impl Clone for Metered<'_> {
    fn clone(&self) -> Self {
        spend_copy(self.left_copies);
        Metered {
            value: self.value.clone(),
            left_copies: self.left_copies,
        }
    }
}

impl PartialEq for Metered<'_> {
    fn eq(&self, other: &Self) -> bool {
        self.value == other.value
    }
}

impl Eq for Metered<'_> {}

impl Hash for Metered<'_> {
    fn hash<H: Hasher>(&self, state: &mut H) {
        self.value.hash(state);
    }
}

impl<'a> QueryableDataset<'a> for Metering<'a> {
    type InternalTerm = Metered<'a>;
    type Error = Infallible;

    fn internal_quads_for_pattern(
        &self,
        subject: Option<&Metered<'a>>,
        predicate: Option<&Metered<'a>>,
        object: Option<&Metered<'a>>,
        graph_name: Option<Option<&Metered<'a>>>,
    ) -> impl Iterator<Item = Result<InternalQuad<Metered<'a>>, Infallible>> + use<'a> {
        let shape = [subject, predicate, object].map(|term| term.map(|term| term.value.clone()));
        let (metering, is_default_graph) = (*self, matches!(graph_name, Some(None)));
        std::iter::once(self.layers.context)
            .chain(self.layers.facts)
            .filter(move |_| is_default_graph)
            .flat_map(move |graph| graph.matching(shape.clone()))
            .map(move |triple| {
                let [subject, predicate, object] =
                    triple.clone().map(|value| metering.metered(value));
                Ok(InternalQuad {
                    subject,
                    predicate,
                    object,
                    graph_name: None,
                })
            })
    }

    fn internalize_term(&self, term: Term) -> Result<Metered<'a>, Infallible> {
        Ok(self.metered(term.into()))
    }

    fn externalize_term(&self, term: Metered<'a>) -> Result<Term, Infallible> {
        Ok(term.value.to_term())
    }

    fn internalize_expression_term(&self, term: ExpressionTerm) -> Result<Metered<'a>, Infallible> {
        Ok(self.metered(term.into()))
    }
}
