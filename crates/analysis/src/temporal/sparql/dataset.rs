//! Exposes the graph to spareval, and meters the query's work and memory.

use std::cell::Cell;
use std::rc::Rc;

use leafward_sparql::{MeteredGraph, Origin, Quad, or_stop};
use oxrdf::{Term, TermRef};

use crate::temporal::budget::{Bounded, Budget, Stop, fits_memory};
use crate::temporal::graph::{ABSENT, Graph, TermId};

const TERM_STEPS: usize = 4;
/// The estimated memory of a term in a row that is being sorted, grouped or joined.
const HELD_TERM_BYTES: usize = 64;
/// A new text is charged at this multiple of its size. Nested `CONCAT` calls multiply a text's
/// size, and must be stopped before the next call allocates.
const TEXT_WEIGHT: usize = 16;

pub struct Meter<'a> {
    graph: &'a Graph,
    budget: &'a Budget,
    held_bytes: Cell<usize>,
}

impl<'a> Meter<'a> {
    pub fn new(graph: &'a Graph, budget: &'a Budget) -> Self {
        Meter {
            graph,
            budget,
            held_bytes: Cell::new(0),
        }
    }

    fn charge(&self, steps: usize, weighed_bytes: usize) -> Bounded<()> {
        fits_memory(self.held_bytes.get() + weighed_bytes)?;
        self.budget.spend(steps)
    }
}

#[derive(Clone, PartialEq, Eq, Hash)]
pub enum Value {
    Stored(TermId),
    /// A term that the query computed and that the graph lacks.
    Computed(Rc<Term>),
}

impl Value {
    fn id(&self) -> TermId {
        match self {
            Value::Stored(id) => *id,
            Value::Computed(_) => ABSENT,
        }
    }

    fn size_bytes(&self) -> usize {
        match self {
            Value::Stored(_) => HELD_TERM_BYTES,
            Value::Computed(term) => 2 * HELD_TERM_BYTES + text_bytes(Term::as_ref(term)),
        }
    }
}

fn text_bytes(term: TermRef<'_>) -> usize {
    match term {
        TermRef::NamedNode(iri) => iri.as_str().len(),
        TermRef::BlankNode(node) => node.as_str().len(),
        TermRef::Literal(literal) => literal.value().len(),
    }
}

impl<'a> MeteredGraph<'a> for &'a Meter<'a> {
    type Value = Value;
    type Limit = Stop;

    fn quads(
        self,
        pattern: [Option<&Value>; 3],
        graph: Option<Option<&Value>>,
    ) -> Bounded<impl Iterator<Item = Quad<Value>> + use<'a>> {
        let wanted_graph = graph.map(|name| name.map(Value::id));
        let is_default = wanted_graph == Some(None);
        self.charge(8 * TERM_STEPS, 0)?;
        let triples = self.graph.matching(pattern.map(|term| term.map(Value::id)));
        Ok(triples.flat_map(move |triple| {
            or_stop(self.charge(TERM_STEPS, 0));
            let named = (!is_default).then(|| self.graph.graphs_of(triple).map(Some));
            let default = is_default.then_some(None);
            let graphs = named.into_iter().flatten().chain(default);
            graphs
                .filter(move |graph| wanted_graph.is_none_or(|wanted| wanted == *graph))
                .map(move |graph| (triple.map(Value::Stored), graph.map(Value::Stored)))
        }))
    }

    fn value_of(self, term: Term) -> Bounded<Value> {
        let size_bytes = text_bytes(term.as_ref());
        self.charge(size_bytes, TEXT_WEIGHT * size_bytes)?;
        Ok(match self.graph.id(&term) {
            ABSENT => Value::Computed(Rc::new(term)),
            id => Value::Stored(id),
        })
    }

    fn term_of(self, value: &Value) -> Bounded<Term> {
        let term = match value {
            Value::Stored(id) => self.graph.term(*id),
            Value::Computed(term) => Term::as_ref(term),
        };
        // Charging a step for each byte bounds how much text `GROUP_CONCAT` can accumulate.
        self.charge(text_bytes(term), 0)?;
        Ok(term.into_owned())
    }

    fn hold(self, value: &Value, _: Origin) -> Bounded<()> {
        self.held_bytes.update(|held| held + value.size_bytes());
        self.charge(TERM_STEPS, 0)
    }

    fn release(self, value: &Value) {
        self.held_bytes.update(|held| held - value.size_bytes());
    }
}
