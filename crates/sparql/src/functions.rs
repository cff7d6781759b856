//! Deterministic replacements for the SPARQL functions that read the clock or a random source.

use std::sync::atomic::{AtomicU64, Ordering};

use oxrdf::{NamedNode, Term};
use spareval::QueryEvaluator;
use spargebra::algebra::{Expression, Function, GraphPattern};

use crate::walk::{RandomFunction, expressions_mut, rewrite_expression, rewrite_patterns};

/// Returns the IRI under which one of Leafward's own functions is registered with an evaluator.
pub fn function_iri(name: impl std::fmt::Debug) -> NamedNode {
    NamedNode::new_unchecked(format!("urn:leafward:function:{name:?}"))
}

/// Makes the answer of `pattern` repeatable, and passes every other expression in it to `rewrite`.
///
/// `NOW()` becomes `now()`, and each random function becomes a call that [`with_random_functions`]
/// answers. Returns whether there is such a call.
pub fn make_repeatable(
    pattern: &mut GraphPattern,
    now: impl Fn() -> Expression,
    mut rewrite: impl FnMut(&mut Expression),
) -> bool {
    let mut is_random = false;
    let mut replace = |part: &mut Expression| {
        if let Some(function) = RandomFunction::of(part) {
            is_random = true;
            *part = Expression::FunctionCall(Function::Custom(function_iri(function)), Vec::new());
        } else if matches!(part, Expression::FunctionCall(Function::Now, _)) {
            *part = now();
        } else {
            rewrite(part);
        }
    };
    rewrite_patterns(pattern, &mut |pattern| {
        for expression in expressions_mut(pattern) {
            rewrite_expression(expression, &mut replace);
        }
    });
    is_random
}

/// Registers the random functions. `draw` gets the function, and a number that differs for each
/// call.
pub fn with_random_functions(
    evaluator: QueryEvaluator,
    draw: impl Fn(RandomFunction, u64) -> Term + Copy + Send + Sync + 'static,
) -> QueryEvaluator {
    RandomFunction::ALL
        .into_iter()
        .fold(evaluator, |evaluator, function| {
            let calls = AtomicU64::new((function as u64) << 32);
            evaluator.with_custom_function(function_iri(function), move |_| {
                Some(draw(function, calls.fetch_add(1, Ordering::Relaxed)))
            })
        })
}

/// Returns the value of `RAND()` for 128 random bits: a number from 0 up to 1.
pub fn rand_from(bits: u128) -> f64 {
    (bits >> (128 - 53)) as f64 / (1u64 << 53) as f64
}

/// Returns the value of `STRUUID()` for 128 random bits: a version 4 UUID.
pub fn uuid_from(bits: u128) -> String {
    let hex = format!("{bits:032x}");
    format!(
        "{}-{}-4{}-8{}-{}",
        &hex[..8],
        &hex[8..12],
        &hex[13..16],
        &hex[17..20],
        &hex[20..]
    )
}
