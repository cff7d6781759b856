//! Evaluates a graph pattern in full, with spareval.

use std::cell::Cell;

use leafward_sparql::execute;
use leafward_sparql::functions::{function_iri, make_repeatable, with_random_functions};
use oxrdf::Literal;
use oxrdf::vocab::xsd;
use spareval::{QueryEvaluator, QueryResults};
use spargebra::algebra::{Expression, Function, GraphPattern};
use spargebra::term::Variable;

use crate::budget::describe_overrun;
use crate::expression::{Operator, Row, binary, pseudo_random};
use crate::graph::{LayeredGraph, Metering, Overrun};
use crate::plan::ROWS_MAX;
use crate::{Time, Value};

/// Copying this many terms takes about as long as an incremental rule needs for a row.
const COPIES_PER_ROW: u64 = 4;

/// Returns the solutions of `pattern`, each with the values of `variables`. The work is charged to
/// `remaining_rows`.
pub(crate) fn select(
    mut pattern: GraphPattern,
    variables: Vec<Variable>,
    base_iri: Option<&str>,
    layers: LayeredGraph<'_>,
    now: Time,
    remaining_rows: &mut u64,
) -> Result<Vec<Row>, String> {
    let remaining_copies = &Cell::new(*remaining_rows * COPIES_PER_ROW);
    let graph = Metering {
        layers,
        remaining_copies,
    };
    let evaluator = with_own_functions(&mut pattern, now);
    let query = leafward_sparql::select(pattern, variables.clone(), base_iri);
    let outcome = execute(&evaluator, query, graph, |results| {
        rows(results.map_err(|error| error.to_string())?, &variables)
    });
    *remaining_rows = remaining_copies.get() / COPIES_PER_ROW;
    outcome.map_err(|Overrun| describe_overrun())?
}

fn rows(results: QueryResults<'_>, variables: &[Variable]) -> Result<Vec<Row>, String> {
    let QueryResults::Solutions(solutions) = results else {
        return Err(
            "the query returned no table of solutions, which is a bug in Leafward".to_owned(),
        );
    };
    let mut rows = Vec::new();
    for solution in solutions {
        if rows.len() == ROWS_MAX {
            return Err(format!("the query has more than {ROWS_MAX} solutions"));
        }
        let solution = solution.map_err(|error| error.to_string())?;
        let value = |variable| solution.get(variable).cloned().map(Value::from);
        rows.push(variables.iter().map(value).collect());
    }
    Ok(rows)
}

/// Makes the query deterministic, and replaces `*` and `/`, which fail in spareval on some
/// decimals.
fn with_own_functions(pattern: &mut GraphPattern, now: Time) -> QueryEvaluator {
    let time = || Literal::new_typed_literal(now.to_string(), xsd::DATE_TIME).into();
    let is_random = make_repeatable(pattern, time, |part| {
        let (operator, a, b) = match &*part {
            Expression::Multiply(a, b) => (Operator::Multiply, a, b),
            Expression::Divide(a, b) => (Operator::Divide, a, b),
            _ => return,
        };
        let operands = vec![(**a).clone(), (**b).clone()];
        *part = Expression::FunctionCall(Function::Custom(function_iri(operator)), operands);
    });
    let mut evaluator = QueryEvaluator::new();
    for operator in [Operator::Multiply, Operator::Divide] {
        evaluator = evaluator.with_custom_function(function_iri(&operator), move |operands| {
            let [a, b] = operands else { return None };
            Some(binary(&operator, &a.clone().into(), &b.clone().into())?.to_term())
        });
    }
    if !is_random {
        return evaluator;
    }
    with_random_functions(evaluator, move |chance, call| {
        pseudo_random(chance, call, now).to_term()
    })
}
