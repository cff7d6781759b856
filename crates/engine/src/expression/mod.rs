//! Evaluates compiled SPARQL expressions.
//!
//! Logic, and the comparison and arithmetic of readings, have fast paths here. Every other
//! operation goes to `leafward_sparql::values`, which a full evaluation uses too.

mod clock;
mod errors;
mod fallback;
#[cfg(test)]
mod tests;
#[cfg(test)]
mod timed_tests;

use std::cmp::Ordering;

use leafward_sparql::values::effective_boolean_value;
use spargebra::algebra::Function;

pub(crate) use clock::next_change;
pub(crate) use errors::{ExpressionError, ExpressionErrors};
use fallback::apply;
pub(crate) use fallback::pseudo_random;
pub(crate) use leafward_sparql::values::Operator;

use crate::rule::walk::RandomFunction;
use crate::{Time, Value};

/// CONCAT, REPLACE and GROUP_CONCAT give an error in place of a longer text.
pub(crate) const TEXT_MAX_BYTES: usize = 1 << 20;

/// A variable's index in a row.
pub(crate) type Slot = usize;
/// One solution, in which `None` is an unbound variable. Most rows are narrow enough to need no
/// allocation.
pub(crate) type Row = smallvec::SmallVec<[Option<Value>; 4]>;

/// Returns the memory of a row of this width, without that of its terms.
pub(crate) fn row_bytes(width: usize) -> usize {
    let is_spilled = width > Row::new().inline_size();
    size_of::<Row>() + usize::from(is_spilled) * width * size_of::<Option<Value>>()
}

#[derive(Clone, Debug)]
pub(crate) enum Expr {
    Constant(Value),
    Slot(Slot),
    Bound(Slot),
    Now,
    /// A call of a random function, with a seed that distinguishes it from the rule's other calls.
    RandomFunction(RandomFunction, u64),
    Call(Operator, Vec<Expr>),
}

impl Expr {
    /// Returns `None` where SPARQL gives an error.
    pub fn evaluate(&self, row: &[Option<Value>], now: Time) -> Option<Value> {
        match self {
            Expr::Constant(value) => Some(value.clone()),
            Expr::Slot(slot) => row[*slot].clone(),
            Expr::Bound(slot) => Some(Value::Boolean(row[*slot].is_some())),
            Expr::Now => Some(Value::date_time(now)),
            Expr::RandomFunction(chance, seed) => {
                let digests = row.iter().flatten().map(Value::digest);
                Some(pseudo_random(
                    *chance,
                    digests.fold(*seed, |seed, digest| seed.rotate_left(7) ^ digest),
                    now,
                ))
            }
            Expr::Call(operator, operands) => call(operator, operands, row, now),
        }
    }

    pub fn holds(&self, row: &[Option<Value>], now: Time) -> bool {
        self.truth(row, now) == Some(true)
    }

    /// Returns SPARQL's effective boolean value.
    pub fn truth(&self, row: &[Option<Value>], now: Time) -> Option<bool> {
        match self.evaluate(row, now)? {
            Value::Boolean(truth) => Some(truth),
            other => effective_boolean_value(&other.to_expression_term()),
        }
    }

    /// Returns whether `test` is true of this expression or of any subexpression.
    pub fn any(&self, test: &impl Fn(&Expr) -> bool) -> bool {
        test(self)
            || matches!(self, Expr::Call(_, operands) if operands.iter().any(|operand| operand.any(test)))
    }

    /// Marks the slots that this expression reads.
    pub fn mark_slots(&self, marks: &mut [bool]) {
        match self {
            Expr::Slot(slot) | Expr::Bound(slot) => marks[*slot] = true,
            Expr::Call(_, operands) => operands.iter().for_each(|one| one.mark_slots(marks)),
            _ => {}
        }
    }

    pub fn is_volatile(&self) -> bool {
        self.any(&|part| matches!(part, Expr::Now | Expr::RandomFunction(..)))
    }
}

fn call(operator: &Operator, operands: &[Expr], row: &[Option<Value>], now: Time) -> Option<Value> {
    let value_of = |operand: &Expr| operand.evaluate(row, now);
    let truths = operands.iter().map(|operand| operand.truth(row, now));
    match (operator, operands) {
        (Operator::And, _) => decide(truths, false),
        (Operator::Or, _) => decide(truths, true),
        (Operator::Not, [operand]) => Some(Value::Boolean(!operand.truth(row, now)?)),
        (Operator::If, [test, yes, no]) => value_of(if test.truth(row, now)? { yes } else { no }),
        (Operator::Coalesce, _) => operands.iter().find_map(value_of),
        (Operator::In, [_]) => Some(Value::Boolean(false)),
        (Operator::In, [needle, list @ ..]) => {
            let needle = value_of(needle)?;
            let is_needle = |item| {
                Some(binary(&Operator::Equal, &needle, &value_of(item)?)? == Value::Boolean(true))
            };
            decide(list.iter().map(is_needle), true)
        }
        (_, [a, b]) => binary(operator, &value_of(a)?, &value_of(b)?),
        (_, [operand]) => match (operator, value_of(operand)?) {
            (Operator::Negate, Value::Double(number)) => Some(Value::Double(-number)),
            (Operator::Function(Function::Abs), Value::Double(number)) => {
                Some(Value::Double(number.abs()))
            }
            (_, value) => apply(operator, &[value]),
        },
        _ => apply(
            operator,
            &operands.iter().map(value_of).collect::<Option<Vec<_>>>()?,
        ),
    }
}

/// SPARQL's three-valued `&&` and `||`: one `decisive` operand outweighs any errors.
fn decide(truths: impl Iterator<Item = Option<bool>>, decisive: bool) -> Option<Value> {
    let mut has_error = false;
    for truth in truths {
        if truth == Some(decisive) {
            return Some(Value::Boolean(decisive));
        }
        has_error |= truth.is_none();
    }
    (!has_error).then_some(Value::Boolean(!decisive))
}

pub(crate) fn binary(operator: &Operator, a: &Value, b: &Value) -> Option<Value> {
    fast_binary(operator, a, b).or_else(|| apply(operator, &[a.clone(), b.clone()]))
}

/// Returns `None` if there is no fast path for the operands.
fn fast_binary(operator: &Operator, a: &Value, b: &Value) -> Option<Value> {
    let truth = match operator {
        Operator::SameTerm => a == b,
        Operator::Equal => match (a, b) {
            (Value::Boolean(a), Value::Boolean(b)) => a == b,
            _ if !a.is_literal() || !b.is_literal() || (is_text(a) && is_text(b)) => a == b,
            _ => compare_numbers(a, b)?.is_eq(),
        },
        Operator::Less => compare_numbers(a, b)?.is_lt(),
        Operator::LessOrEqual => compare_numbers(a, b)?.is_le(),
        Operator::Greater => compare_numbers(a, b)?.is_gt(),
        Operator::GreaterOrEqual => compare_numbers(a, b)?.is_ge(),
        _ => return fast_arithmetic(operator, a, b),
    };
    Some(Value::Boolean(truth))
}

fn is_text(value: &Value) -> bool {
    value
        .as_literal()
        .is_some_and(|literal| literal.datatype() == oxrdf::vocab::xsd::STRING)
}

/// Returns both operands as doubles, but only where SPARQL promotes both to doubles.
fn as_doubles(a: &Value, b: &Value) -> Option<(f64, f64)> {
    (matches!(a, Value::Double(_)) || matches!(b, Value::Double(_)))
        .then_some((a.as_f64()?, b.as_f64()?))
}

fn compare_numbers(a: &Value, b: &Value) -> Option<Ordering> {
    match (a, b) {
        (Value::Integer(a), Value::Integer(b)) => Some(a.cmp(b)),
        _ => as_doubles(a, b).and_then(|(a, b)| a.partial_cmp(&b)),
    }
}

fn fast_arithmetic(operator: &Operator, a: &Value, b: &Value) -> Option<Value> {
    if let (Value::Integer(a), Value::Integer(b)) = (a, b) {
        return match operator {
            Operator::Add => a.checked_add(*b).map(Value::Integer),
            Operator::Subtract => a.checked_sub(*b).map(Value::Integer),
            Operator::Multiply => a.checked_mul(*b).map(Value::Integer),
            _ => None,
        };
    }
    let (a, b) = as_doubles(a, b)?;
    match operator {
        Operator::Add => Some(Value::Double(a + b)),
        Operator::Subtract => Some(Value::Double(a - b)),
        Operator::Multiply => Some(Value::Double(a * b)),
        Operator::Divide => Some(Value::Double(a / b)),
        _ => None,
    }
}
