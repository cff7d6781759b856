//! The data, what has been inferred so far and the shapes, with a count of the work done on them.

use std::cell::Cell;
use std::hash::{Hash, Hasher};
use std::panic::{AssertUnwindSafe, catch_unwind, resume_unwind};
use std::rc::Rc;

use oxrdf::{BlankNode, Graph, NamedNodeRef, Term, TermRef, TripleRef};
use spareval::{InternalQuad, QueryableDataset};

use crate::InferError;
use crate::sparql::bind::BLANK_IRI_START;
use crate::term::{as_subject, triple_key};

/// The value of `$shapesGraph`.
pub(super) const SHAPES_GRAPH: NamedNodeRef<'_> =
    NamedNodeRef::new_unchecked("urn:leafward:shapes");
/// A chain of CONCATs can double a text at each link.
const TEXT_MAX_BYTES: usize = 16 * 1024 * 1024;

pub(super) struct Store<'a> {
    pub data: &'a Graph,
    /// It has no triple in common with `data`.
    pub inferred: Graph,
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

    /// Once it fails it always does, so a failure that a query swallows is found after it.
    pub fn spend(&self, steps: usize) -> Result<(), InferError> {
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
        self.spend(1)?;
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
        self.spend(found.len())?;
        found.retain(|triple| {
            let terms = [
                triple.subject.into(),
                triple.predicate.into(),
                triple.object,
            ];
            wanted
                .iter()
                .zip(terms)
                .all(|(wanted, term)| wanted.is_none_or(|wanted| wanted == term))
        });
        found.sort_unstable_by_key(|triple| triple_key(*triple));
        Ok(found)
    }

    fn metered(&self, term: impl Into<Term>) -> Metered<'_> {
        Metered {
            term: Rc::new(term.into()),
            store: self,
        }
    }
}

/// Runs a query, which `Metered` may end by unwinding.
pub(super) fn stoppable<T>(query: impl FnOnce() -> Result<T, InferError>) -> Result<T, InferError> {
    catch_unwind(AssertUnwindSafe(query)).unwrap_or_else(|payload| match payload.downcast() {
        Ok(error) => Err(*error),
        Err(panic) => resume_unwind(panic),
    })
}

/// A term that counts its copies. spareval's joins make rows without asking the dataset or looking
/// at a cancellation token, so a copy is the only place at which to stop one.
pub(super) struct Metered<'a> {
    term: Rc<Term>,
    store: &'a Store<'a>,
}

impl Clone for Metered<'_> {
    fn clone(&self) -> Self {
        if let Err(error) = self.store.spend(1) {
            resume_unwind(Box::new(error));
        }
        Metered {
            term: self.term.clone(),
            store: self.store,
        }
    }
}

impl PartialEq for Metered<'_> {
    fn eq(&self, other: &Self) -> bool {
        self.term == other.term
    }
}

impl Eq for Metered<'_> {}

impl Hash for Metered<'_> {
    fn hash<H: Hasher>(&self, state: &mut H) {
        self.term.hash(state);
    }
}

#[derive(Clone, Copy)]
pub(super) struct Dataset<'a>(pub &'a Store<'a>);

impl<'a> QueryableDataset<'a> for Dataset<'a> {
    type InternalTerm = Metered<'a>;
    type Error = InferError;

    fn internal_quads_for_pattern(
        &self,
        subject: Option<&Metered<'a>>,
        predicate: Option<&Metered<'a>>,
        object: Option<&Metered<'a>>,
        graph_name: Option<Option<&Metered<'a>>>,
    ) -> impl Iterator<Item = Result<InternalQuad<Metered<'a>>, InferError>> + use<'a> {
        let store = self.0;
        let wanted =
            [subject, predicate, object].map(|term| term.map(|term| Term::as_ref(&term.term)));
        let is_default = matches!(graph_name, Some(None));
        let found = match graph_name {
            Some(None) => store.matching(wanted),
            Some(Some(name)) if Term::as_ref(&name.term) != SHAPES_GRAPH.into() => Ok(Vec::new()),
            _ => store.matching_in(&[store.shapes], wanted),
        };
        let failure = found.as_ref().err().cloned().map(Err);
        let quads = found
            .unwrap_or_default()
            .into_iter()
            .map_while(move |triple| {
                store.spend(1).ok()?;
                Some(Ok(InternalQuad {
                    subject: store.metered(triple.subject.into_owned()),
                    predicate: store.metered(triple.predicate.into_owned()),
                    object: store.metered(triple.object.into_owned()),
                    graph_name: (!is_default).then(|| store.metered(SHAPES_GRAPH.into_owned())),
                }))
            });
        failure.into_iter().chain(quads)
    }

    fn internalize_term(&self, term: Term) -> Result<Metered<'a>, InferError> {
        if let Term::Literal(literal) = &term {
            self.0
                .is_too_long
                .update(|was| was || literal.value().len() > TEXT_MAX_BYTES);
            self.0.spend(literal.value().len() / 64)?;
        }
        if let Term::NamedNode(iri) = &term
            && let Some(label) = iri.as_str().strip_prefix(BLANK_IRI_START)
            && let Ok(node) = BlankNode::new(label)
        {
            return Ok(self.0.metered(node));
        }
        Ok(self.0.metered(term))
    }

    fn externalize_term(&self, term: Metered<'a>) -> Result<Term, InferError> {
        Ok(Rc::unwrap_or_clone(term.term))
    }
}
