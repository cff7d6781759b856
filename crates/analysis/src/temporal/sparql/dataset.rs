//! The graph as spareval sees it, with a count of the work done and the memory held.
//!
//! spareval's joins make rows without asking the dataset or looking at a cancellation token, so the
//! copy of a term is the only place at which to stop one, and unwinding the only way.

use std::cell::Cell;
use std::convert::Infallible;
use std::hash::{Hash, Hasher};
use std::panic::{AssertUnwindSafe, catch_unwind, resume_unwind};
use std::rc::Rc;

use oxrdf::{Term, TermRef};
use spareval::{InternalQuad, QueryableDataset};

use crate::temporal::budget::{Bounded, Budget, fits_memory};
use crate::temporal::graph::{ABSENT, Graph, TermId};

const TERM_STEPS: usize = 4;
/// A term's share of a row that is being sorted, grouped or joined.
const HELD_TERM_BYTES: usize = 64;
/// A chain of CONCATs multiplies a text at each link, and must be stopped before the next.
const TEXT_WEIGHT: usize = 16;

pub fn stoppable<T>(query: impl FnOnce() -> T) -> Bounded<T> {
    catch_unwind(AssertUnwindSafe(query)).map_err(|payload| match payload.downcast() {
        Ok(stop) => *stop,
        Err(panic) => resume_unwind(panic),
    })
}

pub struct Meter<'a> {
    pub graph: &'a Graph,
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

    fn charge(&self, steps: usize, weighed_bytes: usize) {
        let fits = fits_memory(self.held_bytes.get() + weighed_bytes);
        if let Err(stop) = fits.and_then(|()| self.budget.spend(steps)) {
            resume_unwind(Box::new(stop));
        }
    }

    fn hold(&'a self, value: Value) -> Held<'a> {
        self.held_bytes.update(|held| held + value.size_bytes());
        self.charge(TERM_STEPS, 0);
        Held { value, meter: self }
    }
}

#[derive(Clone, PartialEq, Eq, Hash)]
enum Value {
    Stored(TermId),
    /// One that the graph lacks.
    Made(Rc<Term>),
}

impl Value {
    fn size_bytes(&self) -> usize {
        match self {
            Value::Stored(_) => HELD_TERM_BYTES,
            Value::Made(term) => 2 * HELD_TERM_BYTES + text_bytes(Term::as_ref(term)),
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

pub struct Held<'a> {
    value: Value,
    meter: &'a Meter<'a>,
}

impl Held<'_> {
    fn id(&self) -> TermId {
        match self.value {
            Value::Stored(id) => id,
            Value::Made(_) => ABSENT,
        }
    }
}

impl Clone for Held<'_> {
    fn clone(&self) -> Self {
        self.meter.hold(self.value.clone())
    }
}

impl Drop for Held<'_> {
    fn drop(&mut self) {
        self.meter
            .held_bytes
            .update(|held| held - self.value.size_bytes());
    }
}

impl PartialEq for Held<'_> {
    fn eq(&self, other: &Self) -> bool {
        self.value == other.value
    }
}

impl Eq for Held<'_> {}

impl Hash for Held<'_> {
    fn hash<H: Hasher>(&self, state: &mut H) {
        self.value.hash(state);
    }
}

impl<'a> QueryableDataset<'a> for &'a Meter<'a> {
    type InternalTerm = Held<'a>;
    type Error = Infallible;

    fn internal_quads_for_pattern(
        &self,
        subject: Option<&Held<'a>>,
        predicate: Option<&Held<'a>>,
        object: Option<&Held<'a>>,
        graph_name: Option<Option<&Held<'a>>>,
    ) -> impl Iterator<Item = Result<InternalQuad<Held<'a>>, Infallible>> + use<'a> {
        let meter: &'a Meter<'a> = self;
        let wanted = [subject, predicate, object].map(|term| term.map(Held::id));
        let wanted_graph = graph_name.map(|name| name.map(Held::id));
        let is_default = wanted_graph == Some(None);
        meter.charge(8 * TERM_STEPS, 0);
        meter.graph.matching(wanted).flat_map(move |triple| {
            meter.charge(TERM_STEPS, 0);
            let named = (!is_default).then(|| meter.graph.graphs_of(triple).map(Some));
            let graphs = named
                .into_iter()
                .flatten()
                .chain(is_default.then_some(None));
            let hold = |id| meter.hold(Value::Stored(id));
            graphs
                .filter(move |graph| wanted_graph.is_none_or(|it| it == *graph))
                .map(move |graph| {
                    Ok(InternalQuad {
                        subject: hold(triple[0]),
                        predicate: hold(triple[1]),
                        object: hold(triple[2]),
                        graph_name: graph.map(hold),
                    })
                })
        })
    }

    fn internalize_term(&self, term: Term) -> Result<Held<'a>, Infallible> {
        let size_bytes = text_bytes(term.as_ref());
        self.charge(size_bytes, TEXT_WEIGHT * size_bytes);
        Ok(self.hold(match self.graph.id(&term) {
            ABSENT => Value::Made(Rc::new(term)),
            id => Value::Stored(id),
        }))
    }

    fn externalize_term(&self, held: Held<'a>) -> Result<Term, Infallible> {
        let term = match &held.value {
            Value::Stored(id) => self.graph.term(*id),
            Value::Made(term) => Term::as_ref(term),
        };
        // A step for each byte bounds what GROUP_CONCAT can gather.
        self.charge(text_bytes(term), 0);
        Ok(term.into_owned())
    }
}
