//! The one way to run a query, so that every caller gets the standard's answer, has a limit on its
//! work, and survives a panic.

use oxrdf::Term;
use spareval::{QueryEvaluationError, QueryEvaluator, QueryResults};
use spargebra::Query;
use spargebra::algebra::{Expression, GraphPattern};
use spargebra::term::Variable;

use crate::corrections::correct;
use crate::metering::{Dataset, MeteredGraph, TEXT_MAX_BYTES, until_limit};
use crate::{Panic, contain};

/// Why a query ended before its results were read.
#[derive(Debug)]
pub enum Interruption<L> {
    Limit(L),
    Panic(Panic),
}

/// Runs `query` on `graph`, and passes the results to `read`. `evaluator` has the caller's own
/// functions.
///
/// spareval evaluates lazily, so the limit can be reached while the results are being read. That is
/// why they are read inside this call.
pub fn execute<'a, G: MeteredGraph<'a>, T>(
    evaluator: &QueryEvaluator,
    mut query: Query,
    graph: G,
    read: impl FnOnce(Result<QueryResults<'a>, QueryEvaluationError>) -> T,
) -> Result<T, Interruption<G::Limit>> {
    let run = || {
        let evaluator = correct(
            pattern_mut(&mut query),
            evaluator.clone(),
            G::TEXT_MAX_BYTES,
        );
        until_limit(|| read(evaluator.prepare(&query).execute(Dataset(graph))))
    };
    let outcome = contain(run).map_err(Interruption::Panic)?;
    outcome.map_err(Interruption::Limit)
}

pub(crate) fn pattern_mut(query: &mut Query) -> &mut GraphPattern {
    let (Query::Select { pattern, .. }
    | Query::Construct { pattern, .. }
    | Query::Describe { pattern, .. }
    | Query::Ask { pattern, .. }) = query;
    pattern
}

/// Evaluates a test that reads no graph. Returns `None` where SPARQL gives an error.
pub fn holds(test: &Expression, values: &[(Variable, Term)]) -> Option<bool> {
    // sparopt converts an expression only as part of a pattern.
    let mut carrier = GraphPattern::Filter {
        inner: Box::default(),
        expr: test.clone(),
    };
    let evaluator = correct(&mut carrier, QueryEvaluator::new(), TEXT_MAX_BYTES);
    let sparopt::algebra::GraphPattern::Filter { expression, .. } = (&carrier).into() else {
        return None;
    };
    let values = values.iter().map(|(name, value)| (name, value.clone()));
    evaluator.evaluate_effective_boolean_value_expression(&expression, values)
}

/// Builds the query that selects `variables` from the solutions of `pattern`.
pub fn select(pattern: GraphPattern, variables: Vec<Variable>, base_iri: Option<&str>) -> Query {
    Query::Select {
        dataset: None,
        pattern: GraphPattern::Project {
            inner: pattern.into(),
            variables,
        },
        base_iri: base_iri.and_then(|iri| iri.parse().ok()),
    }
}
