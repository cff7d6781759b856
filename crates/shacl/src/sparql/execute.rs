//! The one way to ask a query of spareval, so that it has the same answer wherever it is asked.

use spareval::{QueryEvaluationError, QueryEvaluator, QueryResults, QueryableDataset};
use spargebra::Query;
use spargebra::algebra::{AggregateExpression, AggregateFunction, Expression, GraphPattern};
use spargebra::term::Variable;

use super::walk::rewrite_patterns;

pub fn execute<'a>(
    evaluator: &QueryEvaluator,
    mut query: Query,
    dataset: impl QueryableDataset<'a>,
) -> Result<QueryResults<'a>, QueryEvaluationError> {
    let (Query::Select { pattern, .. }
    | Query::Construct { pattern, .. }
    | Query::Describe { pattern, .. }
    | Query::Ask { pattern, .. }) = &mut query;
    rewrite_patterns(pattern, &mut count_variables_only);
    evaluator.prepare(&query).execute(dataset)
}

/// COUNT skips the rows on which its expression fails. spareval does so only for a variable.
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
