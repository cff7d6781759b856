//! Compiles SPARQL expressions, and folds their constant parts.

use oxrdf::Term;
use spargebra::algebra::{Expression, Function, GraphPattern};

use super::build::Builder;
use super::correlation::exists;
use super::{Obstacle, Operation};
use crate::expression::{Expr, Operator, Slot};
use crate::rule::walk::{RandomFunction, operands};

/// A longer text is computed on each use, so that a plan is not much larger than its query.
const FOLDED_MAX_BYTES: usize = 4096;

/// Compiles an expression that must not contain EXISTS.
pub(super) fn lower(builder: &mut Builder<'_>, expression: &Expression) -> Result<Expr, Obstacle> {
    let mut tests = Vec::new();
    let lowered = lower_with(builder, expression, &mut tests);
    if tests.is_empty() {
        Ok(lowered)
    } else {
        Err(Obstacle::Correlation)
    }
}

/// Compiles an expression over the rows of `operation`, which is the plan of `pattern`. Each EXISTS
/// becomes a join that writes its answer to the row.
pub(super) fn lower_over(
    builder: &mut Builder<'_>,
    mut operation: Operation,
    pattern: &GraphPattern,
    expression: &Expression,
) -> Result<(Operation, Expr), Obstacle> {
    let mut tests = Vec::new();
    let lowered = lower_with(builder, expression, &mut tests);
    for (slot, inner) in tests {
        operation = exists(builder, (operation, pattern), inner, slot)?;
    }
    Ok((operation, lowered))
}

fn lower_with<'e>(
    builder: &mut Builder<'_>,
    expression: &'e Expression,
    tests: &mut Vec<(Slot, &'e GraphPattern)>,
) -> Expr {
    if let Some(chance) = RandomFunction::of(expression) {
        return Expr::RandomFunction(chance, builder.next_random_seed());
    }
    let operator = match (expression, Operator::of(expression)) {
        (Expression::NamedNode(iri), _) => return Expr::Constant(Term::from(iri.clone()).into()),
        (Expression::Literal(literal), _) => {
            return Expr::Constant(Term::from(literal.clone()).into());
        }
        (Expression::Variable(variable), _) => return Expr::Slot(builder.slot(variable)),
        (Expression::Bound(variable), _) => return Expr::Bound(builder.slot(variable)),
        (Expression::FunctionCall(Function::Now, _), _) => return Expr::Now,
        (Expression::Exists(inner), _) => {
            let slot = builder.spare_slot();
            tests.push((slot, inner));
            return Expr::Slot(slot);
        }
        (_, operator) => operator.expect("every other expression has an operator"),
    };
    let operands: Vec<Expr> = operands(expression)
        .into_iter()
        .map(|operand| lower_with(builder, operand, tests))
        .collect();
    let is_constant = operands
        .iter()
        .all(|operand| matches!(operand, Expr::Constant(_)));
    let call = Expr::Call(operator, operands);
    let folded = is_constant
        .then(|| call.evaluate(&[], crate::Time::default()))
        .flatten()
        .filter(|value| value.text_bytes() <= FOLDED_MAX_BYTES);
    folded.map_or(call, Expr::Constant)
}
