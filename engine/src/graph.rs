//! An immutable, indexed set of triples, in the form that spareval queries.

use std::convert::Infallible;

use oxrdf::Term;
use rustc_hash::{FxHashMap, FxHashSet};
use spareval::{ExpressionTerm, InternalQuad, QueryableDataset};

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
        let shortest = (self.indexes.iter().zip(&shape))
            .filter_map(|(index, value)| {
                Some(index.get(value.as_ref()?).map_or(&[][..], Vec::as_slice))
            })
            .min_by_key(|positions| positions.len());
        let all = if shortest.is_none() {
            &self.triples[..]
        } else {
            &[]
        };
        (shortest
            .into_iter()
            .flatten()
            .map(|&position| &self.triples[position]))
        .chain(all)
        .filter(move |triple| {
            (shape.iter().zip(*triple))
                .all(|(wanted, value)| wanted.as_ref().is_none_or(|wanted| wanted == value))
        })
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

impl<'a> QueryableDataset<'a> for Layers<'a> {
    type InternalTerm = Value;
    type Error = Infallible;

    fn internal_quads_for_pattern(
        &self,
        subject: Option<&Value>,
        predicate: Option<&Value>,
        object: Option<&Value>,
        graph_name: Option<Option<&Value>>,
    ) -> impl Iterator<Item = Result<InternalQuad<Value>, Infallible>> + use<'a> {
        let shape = [subject.cloned(), predicate.cloned(), object.cloned()];
        let is_default_graph = graph_name == Some(None);
        (std::iter::once(self.context).chain(self.facts))
            .filter(move |_| is_default_graph)
            .flat_map(move |graph| graph.matching(shape.clone()))
            .map(|triple| {
                let [subject, predicate, object] = triple.clone();
                Ok(InternalQuad {
                    subject,
                    predicate,
                    object,
                    graph_name: None,
                })
            })
    }

    fn internalize_term(&self, term: Term) -> Result<Value, Infallible> {
        Ok(term.into())
    }

    fn externalize_term(&self, value: Value) -> Result<Term, Infallible> {
        Ok(value.to_term())
    }

    fn internalize_expression_term(&self, term: ExpressionTerm) -> Result<Value, Infallible> {
        Ok(term.into())
    }
}
