//! The triples that a query sees, with limits on its time and on the terms that it holds.

use std::cell::Cell;
use std::time::Instant;

use leafward_engine::{Graph, Triple, Value};
use leafward_sparql::{MeteredGraph, Origin, Quad};
use oxrdf::Term;

use super::QueryError;

const HELD_MAX_TERMS: usize = 1_000_000;
/// The limit on the text of all literals that a query computes.
const COMPUTED_MAX_BYTES: usize = 64 << 20;
const TERMS_PER_CLOCK_CHECK: u32 = 1024;

pub struct Dataset {
    graph: Graph,
    deadline: Instant,
    handled_count: Cell<u32>,
    held_count: Cell<usize>,
    computed_bytes: Cell<usize>,
}

impl Dataset {
    pub fn new(mut triples: Vec<Triple>, deadline: Instant) -> Self {
        // Sorting makes the order of a query's results repeatable.
        triples.sort();
        Dataset {
            graph: triples.into_iter().collect(),
            deadline,
            handled_count: Cell::new(0),
            held_count: Cell::new(0),
            computed_bytes: Cell::new(0),
        }
    }

    fn check_deadline(&self) -> Result<(), QueryError> {
        if Instant::now() > self.deadline {
            return Err(QueryError::Time);
        }
        Ok(())
    }

    fn count_term(&self) -> Result<(), QueryError> {
        let count = self.handled_count.get().wrapping_add(1);
        self.handled_count.set(count);
        if count.is_multiple_of(TERMS_PER_CLOCK_CHECK) {
            self.check_deadline()?;
        }
        Ok(())
    }
}

impl<'a> MeteredGraph<'a> for &'a Dataset {
    type Value = Value;
    type Limit = QueryError;

    fn quads(
        self,
        pattern: [Option<&Value>; 3],
        graph: Option<Option<&Value>>,
    ) -> Result<impl Iterator<Item = Quad<Value>> + use<'a>, QueryError> {
        // A lookup can scan many triples and yield none, so each one reads the clock.
        self.check_deadline()?;
        let pattern = pattern.map(|term| term.cloned());
        let triples = (graph == Some(None)).then(|| self.graph.matching(pattern));
        Ok(triples
            .into_iter()
            .flatten()
            .map(|triple| (triple.clone(), None)))
    }

    fn value_of(self, term: Term) -> Result<Value, QueryError> {
        if let Term::Literal(literal) = &term {
            self.computed_bytes
                .update(|bytes| bytes + literal.value().len());
        }
        Ok(term.into())
    }

    fn term_of(self, value: &Value) -> Result<Term, QueryError> {
        Ok(value.to_term())
    }

    fn hold(self, _: &Value, _: Origin) -> Result<(), QueryError> {
        self.count_term()?;
        if self.held_count.get() == HELD_MAX_TERMS || self.computed_bytes.get() > COMPUTED_MAX_BYTES
        {
            return Err(QueryError::Memory);
        }
        self.held_count.update(|count| count + 1);
        Ok(())
    }

    fn release(self, _: &Value) {
        self.held_count.update(|count| count - 1);
    }

    fn compare(self) -> Result<(), QueryError> {
        self.count_term()
    }
}
