//! The triples that a query sees, with a meter on the terms that it handles.
//!
//! spareval looks for a cancellation only when it reads a triple, and a cross product can fill the
//! memory between two reads. But it clones a term for each cell of each row, so the meter sits in
//! `clone`. That cannot fail, so the meter stops a query by unwinding, with a [`QueryError`].

use std::cell::Cell;
use std::collections::HashMap;
use std::convert::Infallible;
use std::hash::{Hash, Hasher};
use std::time::{Duration, Instant};

use leafward_engine::{Triple, Value};
use oxrdf::Term;
use spareval::{InternalQuad, QueryableDataset};

use super::QueryError;

const HELD_MAX_TERMS: usize = 1_000_000;
/// The text of all literals that a query computes.
const COMPUTED_MAX_BYTES: usize = 64 << 20;
const TERMS_PER_LOOK_AT_CLOCK: u32 = 1024;

pub struct Meter {
    deadline: Instant,
    handled_count: Cell<u32>,
    held_count: Cell<usize>,
    computed_bytes: Cell<usize>,
}

impl Meter {
    pub fn new(time_max: Duration) -> Self {
        Meter {
            deadline: Instant::now() + time_max,
            handled_count: Cell::new(0),
            held_count: Cell::new(0),
            computed_bytes: Cell::new(0),
        }
    }

    fn tick(&self) {
        self.handled_count.update(|count| count.wrapping_add(1));
        if self
            .handled_count
            .get()
            .is_multiple_of(TERMS_PER_LOOK_AT_CLOCK)
            && Instant::now() > self.deadline
        {
            stop(QueryError::Time);
        }
    }

    fn hold(&self, value: Value) -> Held<'_> {
        self.tick();
        if self.held_count.get() == HELD_MAX_TERMS || self.computed_bytes.get() > COMPUTED_MAX_BYTES
        {
            stop(QueryError::Memory);
        }
        self.held_count.update(|count| count + 1);
        Held { value, meter: self }
    }
}

/// Unlike a panic, it prints nothing.
fn stop(limit: QueryError) -> ! {
    std::panic::resume_unwind(Box::new(limit))
}

pub struct Held<'a> {
    value: Value,
    meter: &'a Meter,
}

impl Clone for Held<'_> {
    fn clone(&self) -> Self {
        self.meter.hold(self.value.clone())
    }
}

impl Drop for Held<'_> {
    fn drop(&mut self) {
        self.meter.held_count.update(|count| count - 1);
    }
}

impl PartialEq for Held<'_> {
    fn eq(&self, other: &Self) -> bool {
        self.meter.tick();
        self.value == other.value
    }
}

impl Eq for Held<'_> {}

impl Hash for Held<'_> {
    fn hash<H: Hasher>(&self, hasher: &mut H) {
        self.value.hash(hasher);
    }
}

pub struct Dataset<'a> {
    triples: Vec<Triple>,
    all: Vec<usize>,
    /// For the subject, the predicate and the object: the triples that have a value there.
    indexes: [HashMap<Value, Vec<usize>>; 3],
    meter: &'a Meter,
}

impl<'a> Dataset<'a> {
    pub fn new(mut triples: Vec<Triple>, meter: &'a Meter) -> Self {
        triples.sort();
        triples.dedup();
        let mut indexes: [HashMap<Value, Vec<usize>>; 3] = Default::default();
        for (position, triple) in triples.iter().enumerate() {
            for (index, value) in indexes.iter_mut().zip(triple) {
                index.entry(value.clone()).or_default().push(position);
            }
        }
        Dataset {
            all: (0..triples.len()).collect(),
            triples,
            indexes,
            meter,
        }
    }
}

impl<'a> QueryableDataset<'a> for &'a Dataset<'a> {
    type InternalTerm = Held<'a>;
    type Error = Infallible;

    fn internal_quads_for_pattern(
        &self,
        subject: Option<&Held<'a>>,
        predicate: Option<&Held<'a>>,
        object: Option<&Held<'a>>,
        graph_name: Option<Option<&Held<'a>>>,
    ) -> impl Iterator<Item = Result<InternalQuad<Held<'a>>, Infallible>> + use<'a> {
        let dataset: &'a Dataset<'a> = self;
        let wanted = [subject, predicate, object].map(|term| term.map(|term| term.value.clone()));
        let lists = wanted
            .iter()
            .zip(&dataset.indexes)
            .filter_map(|(value, index)| {
                Some(index.get(value.as_ref()?).map_or(&[][..], Vec::as_slice))
            });
        let candidates = match graph_name {
            Some(None) => lists.min_by_key(|list| list.len()).unwrap_or(&dataset.all),
            _ => &[],
        };
        let fits = move |triple: &&Triple| {
            dataset.meter.tick();
            wanted
                .iter()
                .zip(*triple)
                .all(|(wanted, value)| wanted.as_ref().is_none_or(|wanted| wanted == value))
        };
        let triples = candidates
            .iter()
            .map(|position| &dataset.triples[*position]);
        triples.filter(fits).map(|triple| {
            let [subject, predicate, object] =
                triple.clone().map(|value| dataset.meter.hold(value));
            Ok(InternalQuad {
                subject,
                predicate,
                object,
                graph_name: None,
            })
        })
    }

    fn internalize_term(&self, term: Term) -> Result<Held<'a>, Infallible> {
        if let Term::Literal(literal) = &term {
            self.meter
                .computed_bytes
                .update(|bytes| bytes + literal.value().len());
        }
        Ok(self.meter.hold(term.into()))
    }

    fn externalize_term(&self, term: Held<'a>) -> Result<Term, Infallible> {
        Ok(term.value.to_term())
    }
}
