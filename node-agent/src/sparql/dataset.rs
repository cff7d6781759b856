//! The triples that a query sees, with limits on its time and on the terms that it holds.

use std::cell::{Cell, RefCell};
use std::time::Instant;

use leafward_engine::Value;
use leafward_protocol::KnowledgeGraph;
use leafward_sparql::{MeteredGraph, Origin, Quad};
use oxrdf::Term;

use super::QueryError;
use crate::memory::Charge;

const HELD_MAX_TERMS: usize = 1_000_000;
/// The limit on the text of all literals that a query computes.
const COMPUTED_MAX_BYTES: usize = 64 << 20;
const TERMS_PER_CLOCK_CHECK: u32 = 1024;
/// The memory of a term that a query holds, with its part of a row and of a table.
const TERM_BYTES: usize = 32;
/// The charge grows in steps of at least this size.
const CHARGE_STEP_BYTES: usize = 64 << 10;

pub struct Dataset {
    graph: KnowledgeGraph,
    /// Covers the most that the query has held at once.
    charge: RefCell<Charge>,
    deadline: Instant,
    handled_count: Cell<u32>,
    held_count: Cell<usize>,
    computed_bytes: Cell<usize>,
}

impl Dataset {
    pub fn new(graph: KnowledgeGraph, charge: Charge, deadline: Instant) -> Self {
        Dataset {
            graph,
            charge: RefCell::new(charge),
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

    fn check_budget(&self) -> Result<(), QueryError> {
        let size_bytes = self.held_count.get() * TERM_BYTES + self.computed_bytes.get();
        let mut charge = self.charge.borrow_mut();
        if size_bytes > charge.size_bytes() {
            charge.set(size_bytes + CHARGE_STEP_BYTES);
            if charge.pool().is_exceeded() {
                charge.pool().record_shed(1);
                return Err(QueryError::Memory);
            }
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
    const TEXT_MAX_BYTES: usize = super::RESULT_MAX_BYTES;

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
        self.check_budget()?;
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
