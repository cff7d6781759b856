//! The one way to run a query, so that every caller gets the same answer and has a limit on its
//! work.

use spareval::{QueryEvaluationError, QueryEvaluator, QueryResults};
use spargebra::Query;
use spargebra::algebra::{AggregateExpression, AggregateFunction, Expression, GraphPattern};
use spargebra::term::Variable;

use crate::metering::{Dataset, MeteredGraph, until_limit};
use crate::walk::rewrite_patterns;

/// Runs `query` on `graph`, and passes the results to `read`.
///
/// spareval evaluates lazily, so the limit can be reached while the results are being read. That is
/// why they are read inside this call.
pub fn execute<'a, G: MeteredGraph<'a>, T>(
    evaluator: &QueryEvaluator,
    mut query: Query,
    graph: G,
    read: impl FnOnce(Result<QueryResults<'a>, QueryEvaluationError>) -> T,
) -> Result<T, G::Limit> {
    let (Query::Select { pattern, .. }
    | Query::Construct { pattern, .. }
    | Query::Describe { pattern, .. }
    | Query::Ask { pattern, .. }) = &mut query;
    rewrite_patterns(pattern, &mut count_variables_only);
    until_limit(|| read(evaluator.prepare(&query).execute(Dataset(graph))))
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

/// Binds the argument of each `COUNT(expression)` to a variable. SPARQL's COUNT skips the rows on
/// which its expression fails, but spareval does so only when the argument is a variable.
fn count_variables_only(pattern: &mut GraphPattern) {
    let GraphPattern::Group {
        inner, aggregates, ..
    } = pattern
    else {
        return;
    };
    for (output, aggregate) in aggregates {
        if let AggregateExpression::FunctionCall {
            name: AggregateFunction::Count,
            expr,
            ..
        } = aggregate
            && !matches!(expr, Expression::Variable(_))
        {
            let variable = Variable::new_unchecked(format!("counted-{}", output.as_str()));
            **inner = GraphPattern::Extend {
                inner: std::mem::take(inner),
                expression: std::mem::replace(expr, variable.clone().into()),
                variable,
            };
        }
    }
}
