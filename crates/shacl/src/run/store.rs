//! The graphs that a run reads, which are the data, the inferred triples and the shapes, and the
//! count of its work.

use std::cell::Cell;
use std::rc::Rc;

use leafward_sparql::{MeteredGraph, Origin, Quad, or_stop};
use oxrdf::{BlankNode, Graph, NamedNodeRef, Term, TermRef, Triple, TripleRef};

use crate::InferError;
use crate::bind::BLANK_IRI_START;
use crate::term::{as_subject, terms_of, triple_key};

/// The value of `$shapesGraph`.
pub(super) const SHAPES_GRAPH: NamedNodeRef<'_> =
    NamedNodeRef::new_unchecked("urn:leafward:shapes");
/// Bounds a computed string, since each CONCAT in a chain can double its length.
const TEXT_MAX_BYTES: usize = 16 * 1024 * 1024;

pub struct Store<'a> {
    data: &'a Graph,
    /// The triples inferred by earlier stages, except those that `data` has.
    inferred: Graph,
    shapes: &'a Graph,
    steps: Cell<u64>,
    steps_max: u64,
    is_too_long: Cell<bool>,
}

impl<'a> Store<'a> {
    pub fn new(data: &'a Graph, shapes: &'a Graph, steps_max: u64) -> Self {
        Store {
            data,
            inferred: Graph::new(),
            shapes,
            steps: Cell::new(0),
            steps_max,
            is_too_long: Cell::new(false),
        }
    }

    pub fn add_inferred(&mut self, triples: &[Triple]) {
        for triple in triples {
            if !self.data.contains(triple) {
                self.inferred.insert(triple);
            }
        }
    }

    pub fn step_count(&self) -> u64 {
        self.steps.get()
    }

    /// Counts work, and fails beyond the limit. After one failure every call fails, so an error
    /// that a query swallows is still detected afterwards.
    pub fn charge(&self, steps: usize) -> Result<(), InferError> {
        self.steps
            .set(self.steps.get().saturating_add(steps as u64));
        if self.is_too_long.get() {
            Err(InferError::TooLong(TEXT_MAX_BYTES))
        } else if self.steps.get() > self.steps_max {
            Err(InferError::TooMuchWork(self.steps_max))
        } else {
            Ok(())
        }
    }

    pub fn matching(
        &self,
        wanted: [Option<TermRef<'_>>; 3],
    ) -> Result<Vec<TripleRef<'_>>, InferError> {
        self.matching_in(&[self.data, &self.inferred], wanted)
    }

    fn matching_in<'g>(
        &self,
        graphs: &[&'g Graph],
        wanted: [Option<TermRef<'_>>; 3],
    ) -> Result<Vec<TripleRef<'g>>, InferError> {
        self.charge(1)?;
        let mut found: Vec<TripleRef<'g>> = Vec::new();
        for graph in graphs.iter().filter(|graph| !graph.is_empty()) {
            match wanted {
                [Some(subject), ..] => found.extend(
                    as_subject(subject)
                        .into_iter()
                        .flat_map(|subject| graph.triples_for_subject(subject)),
                ),
                [_, _, Some(object)] => found.extend(graph.triples_for_object(object)),
                [_, Some(TermRef::NamedNode(predicate)), _] => {
                    found.extend(graph.triples_for_predicate(predicate))
                }
                [_, Some(_), _] => {}
                _ => found.extend(graph.iter()),
            }
        }
        self.charge(found.len())?;
        found.retain(|triple| {
            let mut pairs = wanted.iter().zip(terms_of(*triple));
            pairs.all(|(wanted, term)| wanted.is_none_or(|wanted| wanted == term))
        });
        found.sort_unstable_by_key(|triple| triple_key(*triple));
        Ok(found)
    }
}

impl<'a> MeteredGraph<'a> for &'a Store<'a> {
    type Value = Rc<Term>;
    type Limit = InferError;

    fn quads(
        self,
        pattern: [Option<&Rc<Term>>; 3],
        graph: Option<Option<&Rc<Term>>>,
    ) -> Result<impl Iterator<Item = Quad<Rc<Term>>> + use<'a>, InferError> {
        let wanted = pattern.map(|term| term.map(|term| Term::as_ref(term)));
        let is_default = graph == Some(None);
        let found = match graph {
            Some(None) => self.matching(wanted)?,
            Some(Some(name)) if Term::as_ref(name) != SHAPES_GRAPH.into() => Vec::new(),
            _ => self.matching_in(&[self.shapes], wanted)?,
        };
        let value = |term: TermRef<'_>| Rc::new(term.into_owned());
        Ok(found.into_iter().map(move |triple| {
            or_stop(self.charge(1));
            let graph_name = (!is_default).then(|| value(SHAPES_GRAPH.into()));
            (terms_of(triple).map(value), graph_name)
        }))
    }

    fn value_of(self, term: Term) -> Result<Rc<Term>, InferError> {
        if let Term::Literal(literal) = &term {
            let bytes = literal.value().len();
            self.is_too_long.update(|was| was || bytes > TEXT_MAX_BYTES);
            self.charge(bytes / 64)?;
        }
        if let Term::NamedNode(iri) = &term
            && let Some(label) = iri.as_str().strip_prefix(BLANK_IRI_START)
            && let Ok(node) = BlankNode::new(label)
        {
            return Ok(Rc::new(node.into()));
        }
        Ok(Rc::new(term))
    }

    fn term_of(self, value: &Rc<Term>) -> Result<Term, InferError> {
        Ok(Term::clone(value))
    }

    fn hold(self, _: &Rc<Term>, origin: Origin) -> Result<(), InferError> {
        // `quads` and `value_of` have charged for a new value.
        self.charge(usize::from(origin == Origin::Copy))
    }
}
