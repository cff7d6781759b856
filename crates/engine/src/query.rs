//! Plain evaluation of a pattern, by spareval.

use std::cell::Cell;
use std::panic::{AssertUnwindSafe, catch_unwind, resume_unwind};
use std::sync::atomic::{AtomicU64, Ordering};

use leafward_shacl::sparql::execute;
use oxrdf::{Literal, NamedNode, vocab::xsd};
use spareval::{QueryEvaluator, QueryResults};
use spargebra::Query;
use spargebra::algebra::{Expression, Function, GraphPattern};
use spargebra::term::Variable;

use crate::expression::{Operator, Row, binary, by_chance};
use crate::graph::{Layers, Metering, Overrun};
use crate::plan::ROWS_MAX;
use crate::rule::walk::{Chance, expressions_mut, rewrite_expression, rewrite_patterns};
use crate::run::budget::describe_overrun;
use crate::{Time, Value};

fn function_for(name: impl std::fmt::Debug) -> NamedNode {
    NamedNode::new_unchecked(format!("urn:leafward:function:{name:?}"))
}

/// Copying this many terms takes about as long as an incremental rule needs for a row.
const COPIES_PER_ROW: u64 = 4;

/// The solutions of `pattern`, each with the values of `variables`. The work is taken from `left_rows`.
pub(crate) fn select(
    pattern: GraphPattern,
    variables: Vec<Variable>,
    base_iri: Option<&str>,
    layers: Layers<'_>,
    now: Time,
    left_rows: &mut u64,
) -> Result<Vec<Row>, String> {
    let left_copies = &Cell::new(*left_rows * COPIES_PER_ROW);
    let graph = Metering {
        layers,
        left_copies,
    };
    let query = AssertUnwindSafe(|| solutions(pattern, variables, base_iri, graph, now));
    let outcome = catch_unwind(query).unwrap_or_else(|panic| match panic.is::<Overrun>() {
        true => Err(describe_overrun()),
        false => resume_unwind(panic),
    });
    *left_rows = left_copies.get() / COPIES_PER_ROW;
    outcome
}

fn solutions(
    mut pattern: GraphPattern,
    variables: Vec<Variable>,
    base_iri: Option<&str>,
    graph: Metering<'_>,
    now: Time,
) -> Result<Vec<Row>, String> {
    let evaluator = with_own_functions(&mut pattern, now);
    let query = Query::Select {
        dataset: None,
        pattern: GraphPattern::Project {
            inner: pattern.into(),
            variables: variables.clone(),
        },
        base_iri: base_iri.and_then(|iri| iri.parse().ok()),
    };
    let results = execute(&evaluator, query, graph).map_err(|error| error.to_string())?;
    let QueryResults::Solutions(solutions) = results else {
        return Err("the query gave no solutions table".to_owned());
    };
    let mut rows = Vec::new();
    for solution in solutions {
        if rows.len() == ROWS_MAX {
            return Err(format!("the query has more than {ROWS_MAX} solutions"));
        }
        let solution = solution.map_err(|error| error.to_string())?;
        rows.push(
            variables
                .iter()
                .map(|variable| solution.get(variable).cloned().map(Value::from))
                .collect(),
        );
    }
    Ok(rows)
}

/// spareval would read the wall clock and the system's randomness, and fail on some decimals.
fn with_own_functions(pattern: &mut GraphPattern, now: Time) -> QueryEvaluator {
    let mut has_chance = false;
    rewrite_patterns(pattern, &mut |pattern| {
        for expression in expressions_mut(pattern) {
            rewrite_expression(expression, &mut |part| {
                if let Some(chance) = Chance::of(part) {
                    has_chance = true;
                    *part = Expression::FunctionCall(
                        Function::Custom(function_for(chance)),
                        Vec::new(),
                    );
                } else if matches!(part, Expression::FunctionCall(Function::Now, _)) {
                    *part = Literal::new_typed_literal(now.to_string(), xsd::DATE_TIME).into();
                } else if let Expression::Multiply(a, b) | Expression::Divide(a, b) = &*part {
                    let operator = if matches!(part, Expression::Divide(..)) {
                        Operator::Divide
                    } else {
                        Operator::Multiply
                    };
                    *part = Expression::FunctionCall(
                        Function::Custom(function_for(operator)),
                        vec![(**a).clone(), (**b).clone()],
                    );
                }
            });
        }
    });
    let evaluator = [Operator::Multiply, Operator::Divide].into_iter().fold(
        QueryEvaluator::new(),
        |evaluator, operator| {
            evaluator.with_custom_function(
                function_for(&operator),
                move |operands| match operands {
                    [a, b] => binary(&operator, &a.clone().into(), &b.clone().into())
                        .map(|result| result.to_term()),
                    _ => None,
                },
            )
        },
    );
    Chance::ALL
        .into_iter()
        .filter(|_| has_chance)
        .fold(evaluator, |evaluator, chance| {
            let calls = AtomicU64::new((chance as u64) << 32);
            evaluator.with_custom_function(function_for(chance), move |_| {
                Some(by_chance(chance, calls.fetch_add(1, Ordering::Relaxed), now).to_term())
            })
        })
}
