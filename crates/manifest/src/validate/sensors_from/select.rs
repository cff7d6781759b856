//! Runs a SELECT query on the context, within limits.

use std::cell::Cell;

use leafward_engine::{Context, Value};
use leafward_sparql::{Interruption, MeteredGraph, Origin, Quad, execute};
use oxrdf::Term;
use spareval::{QueryEvaluator, QueryResults};
use spargebra::Query;

/// A step is one value that the query reads, computes, copies or compares.
const STEPS_MAX: u64 = 100_000_000;
const MEMORY_MAX_BYTES: usize = 256 << 20;
/// The estimated memory of a value that the query holds, without its text.
const VALUE_BYTES: usize = 64;

pub(super) struct Table {
    pub columns: Vec<String>,
    pub rows: Vec<Vec<Option<Value>>>,
}

/// Returns the first `rows_max` rows. An error has the form `cause; advice`.
pub(super) fn select(query: Query, context: &Context, rows_max: usize) -> Result<Table, String> {
    let graph = MeteredContext {
        context,
        step_count: Cell::new(0),
        used_bytes: Cell::new(0),
    };
    let outcome = execute(&QueryEvaluator::new(), query, &graph, |results| {
        let QueryResults::Solutions(solutions) = results.map_err(|error| error.to_string())? else {
            return Err("the query is not a SELECT query".to_owned());
        };
        let variables = solutions.variables().to_vec();
        let rows = solutions.take(rows_max).map(|solution| {
            let solution = solution.map_err(|error| error.to_string())?;
            let value = |variable| {
                let term = solution.get(variable)?;
                graph
                    .used_bytes
                    .update(|used| used + VALUE_BYTES + text_bytes(term));
                Some(Value::from(term.clone()))
            };
            Ok(variables.iter().map(value).collect())
        });
        Ok(Table {
            rows: rows.collect::<Result<_, String>>()?,
            columns: variables
                .into_iter()
                .map(|name| name.into_string())
                .collect(),
        })
    });
    outcome.map_err(|interruption| match interruption {
        Interruption::Limit(()) => format!(
            "the query takes more than {STEPS_MAX} steps or {} MiB; join its patterns on shared variables",
            MEMORY_MAX_BYTES >> 20
        ),
        Interruption::Panic(panic) => panic.to_string(),
    })?
}

fn text_bytes(term: &Term) -> usize {
    match term {
        Term::NamedNode(iri) => iri.as_str().len(),
        Term::Literal(literal) => literal.value().len(),
        _ => 0,
    }
}

struct MeteredContext<'a> {
    context: &'a Context,
    step_count: Cell<u64>,
    used_bytes: Cell<usize>,
}

impl MeteredContext<'_> {
    fn charge(&self, bytes: usize) -> Result<(), ()> {
        self.step_count.update(|count| count + 1);
        self.used_bytes.update(|used| used + bytes);
        let fits = self.step_count.get() <= STEPS_MAX && self.used_bytes.get() <= MEMORY_MAX_BYTES;
        fits.then_some(()).ok_or(())
    }
}

impl<'a> MeteredGraph<'a> for &'a MeteredContext<'a> {
    type Value = Value;
    type Limit = ();
    const TEXT_MAX_BYTES: usize = 1 << 20;

    fn quads(
        self,
        pattern: [Option<&Value>; 3],
        graph: Option<Option<&Value>>,
    ) -> Result<impl Iterator<Item = Quad<Value>> + use<'a>, ()> {
        let is_default_graph = graph == Some(None);
        let triples = self.context.triples(pattern.map(|term| term.cloned()));
        let triples = triples.take_while(move |_| is_default_graph);
        Ok(triples.map(|triple| (triple.clone(), None)))
    }

    fn value_of(self, term: Term) -> Result<Value, ()> {
        self.charge(text_bytes(&term))?;
        Ok(term.into())
    }

    fn term_of(self, value: &Value) -> Result<Term, ()> {
        Ok(value.to_term())
    }

    fn hold(self, _: &Value, _: Origin) -> Result<(), ()> {
        self.charge(VALUE_BYTES)
    }

    fn release(self, _: &Value) {
        self.used_bytes
            .update(|used| used.saturating_sub(VALUE_BYTES));
    }

    fn compare(self) -> Result<(), ()> {
        self.charge(0)
    }
}
