//! Evaluates a graph pattern in full, with spareval.

use leafward_sparql::functions::{make_repeatable, with_random_functions};
use leafward_sparql::{Interruption, execute, or_stop};
use oxrdf::Literal;
use oxrdf::vocab::xsd;
use rustc_hash::FxHashSet;
use spareval::{QueryEvaluator, QueryResults};
use spargebra::algebra::GraphPattern;
use spargebra::term::Variable;

use crate::budget::describe_overrun;
use crate::expression::{Row, pseudo_random, row_bytes};
use crate::graph::{Graph, LayeredGraph, Metering, Overrun};
use crate::instance::describe_lack_of_memory;
use crate::{Time, Value};

/// Copying this many terms takes about as long as an incremental rule needs for a row.
const COPIES_PER_ROW: u64 = 4;
/// The most memory for one query with its solutions, however much the caller has to spare.
const QUERY_MEMORY_MAX_BYTES: usize = 128 << 20;

/// Returns the solutions of `pattern`, each with the values of `variables`. The work is charged to
/// `remaining_rows`, and the query fails if it needs more memory than `spare_bytes`.
pub(crate) fn select<Rows: FromIterator<Row>>(
    mut pattern: GraphPattern,
    variables: Vec<Variable>,
    base_iri: Option<&str>,
    layers: LayeredGraph<'_>,
    now: Time,
    remaining_rows: &mut u64,
    spare_bytes: usize,
) -> Result<Rows, String> {
    let bytes_max = spare_bytes.min(QUERY_MEMORY_MAX_BYTES);
    let graph = Metering::new(layers, *remaining_rows * COPIES_PER_ROW, bytes_max);
    let evaluator = repeatable(&mut pattern, now);
    let query = leafward_sparql::select(pattern, variables.clone(), base_iri);
    let outcome = execute(&evaluator, query, &graph, |results| {
        let results = results.map_err(|error| error.to_string())?;
        rows(results, &variables, layers.context, &graph)
    });
    *remaining_rows = graph.remaining_copies() / COPIES_PER_ROW;
    outcome.map_err(|interruption| match interruption {
        Interruption::Limit(Overrun::Work) => describe_overrun(),
        Interruption::Limit(Overrun::Memory) if bytes_max == spare_bytes => {
            describe_lack_of_memory(spare_bytes)
        }
        Interruption::Limit(Overrun::Memory) => format!(
            "its query needs more than {} MiB; join its patterns on shared variables",
            bytes_max >> 20
        ),
        Interruption::Panic(panic) => panic.to_string(),
    })?
}

/// Reads the solutions. Equal terms share one allocation, which is the context's if it has them.
fn rows<Rows: FromIterator<Row>>(
    results: QueryResults<'_>,
    variables: &[Variable],
    context: &Graph,
    meter: &Metering<'_>,
) -> Result<Rows, String> {
    let QueryResults::Solutions(solutions) = results else {
        return Err(
            "the query returned no table of solutions, which is a bug in Leafward".to_owned(),
        );
    };
    let mut terms: FxHashSet<Value> = FxHashSet::default();
    let mut shared = |value: Value| match terms.get(&value) {
        Some(known) => known.clone(),
        None if value.as_term().is_none() => value,
        None => context.own_copy(&value).cloned().unwrap_or_else(|| {
            terms.insert(value.clone());
            value
        }),
    };
    let rows = solutions.map(|solution| {
        or_stop(meter.charge_bytes(row_bytes(variables.len())));
        let solution = solution.map_err(|error| error.to_string())?;
        let value = |variable| Some(shared(solution.get(variable)?.clone().into()));
        Ok(variables.iter().map(value).collect::<Row>())
    });
    rows.collect()
}

/// Makes the query deterministic, and returns the evaluator that it then needs.
fn repeatable(pattern: &mut GraphPattern, now: Time) -> QueryEvaluator {
    let time = || Literal::new_typed_literal(now.to_string(), xsd::DATE_TIME).into();
    if !make_repeatable(pattern, time, |_| {}) {
        return QueryEvaluator::new();
    }
    with_random_functions(QueryEvaluator::new(), move |chance, call| {
        pseudo_random(chance, call, now).to_term()
    })
}
