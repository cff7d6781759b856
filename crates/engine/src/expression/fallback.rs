//! Evaluates the operations that have no fast path, with spareval, and the random functions.

use leafward_sparql::functions::{rand_from, uuid_from};
use oxrdf::{Literal, Term};
use oxsdatatypes::Decimal;
use spareval::QueryEvaluator;
use spargebra::term::Variable;
use sparopt::algebra::Expression;
use xxhash_rust::xxh3::xxh3_128_with_seed;

use super::Operator;
use crate::rule::walk::RandomFunction;
use crate::{Time, Value};

pub(crate) fn apply(operator: &Operator, values: &[Value]) -> Option<Value> {
    by_spareval(operator, values).or_else(|| match (operator, values) {
        (Operator::Multiply, [a, b]) => rounded_decimal(a.as_f64()? * b.as_f64()?, values),
        (Operator::Divide, [a, b]) => rounded_decimal(a.as_f64()? / b.as_f64()?, values),
        _ => None,
    })
}

/// Rounds a product or quotient of decimals. spareval fails on one that needs more than 18 decimal
/// places, and on `0 / 1.5`.
fn rounded_decimal(result: f64, operands: &[Value]) -> Option<Value> {
    let has_decimal = operands
        .iter()
        .any(|operand| operand.as_decimal().is_some());
    let decimal: Decimal = format!("{:.15}", result + 0.0)
        .parse()
        .ok()
        .filter(|_| has_decimal)?;
    Some(Term::from(Literal::from(decimal)).into())
}

fn by_spareval(operator: &Operator, values: &[Value]) -> Option<Value> {
    let variables: Vec<Variable> = (0..values.len())
        .map(|index| Variable::new_unchecked(format!("v{index}")))
        .collect();
    let mut operands = variables.iter().cloned().map(Expression::Variable);
    let mut next = || operands.next().map(Box::new);
    let expression = match operator {
        Operator::And => Expression::And(operands.collect()),
        Operator::Or => Expression::Or(operands.collect()),
        Operator::Not => Expression::Not(next()?),
        Operator::If => Expression::If(next()?, next()?, next()?),
        Operator::SameTerm => Expression::SameTerm(next()?, next()?),
        Operator::Equal => Expression::Equal(next()?, next()?),
        Operator::Less => Expression::Less(next()?, next()?),
        Operator::LessOrEqual => Expression::LessOrEqual(next()?, next()?),
        Operator::Greater => Expression::Greater(next()?, next()?),
        Operator::GreaterOrEqual => Expression::GreaterOrEqual(next()?, next()?),
        Operator::Add => Expression::Add(next()?, next()?),
        Operator::Subtract => Expression::Subtract(next()?, next()?),
        Operator::Multiply => Expression::Multiply(next()?, next()?),
        Operator::Divide => Expression::Divide(next()?, next()?),
        Operator::Plus => Expression::UnaryPlus(next()?),
        Operator::Negate => Expression::UnaryMinus(next()?),
        Operator::In => {
            let needle = next()?;
            Expression::Or(
                operands
                    .map(|item| Expression::Equal(needle.clone(), item.into()))
                    .collect(),
            )
        }
        Operator::Coalesce => Expression::Coalesce(operands.collect()),
        Operator::Function(function) => {
            Expression::FunctionCall(function.clone(), operands.collect())
        }
    };
    let bindings = variables.iter().zip(values.iter().map(Value::to_term));
    QueryEvaluator::new()
        .evaluate_expression(&expression, bindings)
        .map(Value::from)
}

/// Evaluates a random function deterministically, so that a replay gives the same bytes each time.
pub(crate) fn pseudo_random(function: RandomFunction, seed: u64, now: Time) -> Value {
    let bits = xxh3_128_with_seed(&now.as_micros().to_le_bytes(), seed);
    match function {
        RandomFunction::Rand => Value::Double(rand_from(bits)),
        RandomFunction::Uuid => Value::iri(format!("urn:uuid:{}", uuid_from(bits))),
        RandomFunction::StrUuid => Value::string(uuid_from(bits)),
        RandomFunction::BlankNode => Value::blank(format!("b{bits:032x}")),
    }
}
