//! Finds comparisons with constants that no value passes together, such as `?t > 30 && ?t < 10`, or
//! that every value passes.

use leafward_sparql::values::Extension;
use spargebra::algebra::{Expression, Function};

use super::checker::Checker;
use super::expressions::{constant_of, sign_of};
use super::text::Anchor;
use crate::Value;
use crate::expression::{Operator, binary};
use crate::rule::walk::{Part, conjuncts, operands};

/// Each pair of bounds in one conjunction is compared.
const COMPARISONS_MAX: usize = 64;

/// A comparison of an expression with a constant.
pub(super) struct Comparison<'a> {
    pub subject: &'a Expression,
    pub lower: Option<Bound>,
    upper: Option<Bound>,
    pub anchor: Anchor,
}

#[derive(Clone)]
pub(super) struct Bound {
    pub value: Value,
    is_strict: bool,
}

impl<'a> Comparison<'a> {
    pub fn of(test: &'a Expression) -> Option<Self> {
        let (operator, &[a, b]) = (Operator::of(test)?, &operands(test)[..]) else {
            return None;
        };
        let (subject, value, is_swapped) = match (constant_of(a), constant_of(b)) {
            (None, Some(value)) => (a, value, false),
            (Some(value), None) => (b, value, true),
            _ => return None,
        };
        let is_strict = matches!(operator, Operator::Less | Operator::Greater);
        let bound = Some(Bound { value, is_strict });
        let (lower, upper) = match (&operator, is_swapped) {
            (Operator::Equal, _) => (bound.clone(), bound),
            (Operator::Greater | Operator::GreaterOrEqual, false)
            | (Operator::Less | Operator::LessOrEqual, true) => (bound, None),
            (
                Operator::Greater
                | Operator::GreaterOrEqual
                | Operator::Less
                | Operator::LessOrEqual,
                _,
            ) => (None, bound),
            _ => return None,
        };
        Some(Comparison {
            subject,
            lower,
            upper,
            anchor: Anchor::of_operator(a, sign_of(&operator)?, b),
        })
    }

    /// Whether no value of at least `least` passes.
    pub fn is_false_from(&self, least: i64) -> bool {
        let least = Bound {
            value: Value::Integer(least),
            is_strict: false,
        };
        self.excludes(Some(&least), None)
    }

    fn excludes(&self, lower: Option<&Bound>, upper: Option<&Bound>) -> bool {
        is_empty(self.lower.as_ref(), upper) || is_empty(lower, self.upper.as_ref())
    }
}

fn is_empty(lower: Option<&Bound>, upper: Option<&Bound>) -> bool {
    lower.zip(upper).is_some_and(|(lower, upper)| {
        let operator = if lower.is_strict || upper.is_strict {
            Operator::GreaterOrEqual
        } else {
            Operator::Greater
        };
        binary(&operator, &lower.value, &upper.value) == Some(Value::Boolean(true))
    })
}

/// Returns the name and the range of a function that gives a part of a time.
fn range_of(expression: &Expression) -> Option<(&'static str, [i64; 2])> {
    Some(match Operator::of(expression)? {
        Operator::Function(Function::Hours) => ("HOURS", [0, 23]),
        Operator::Function(Function::Minutes) => ("MINUTES", [0, 59]),
        Operator::Function(Function::Day) => ("DAY", [1, 31]),
        Operator::Function(Function::Month) => ("MONTH", [1, 12]),
        Operator::Extension(Extension::Weekday) => ("lw:weekday", [1, 7]),
        _ => return None,
    })
}

/// Warns of `?mode != "a" || ?mode != "b"`.
pub(super) fn check_either(checker: &mut Checker<'_>, either: &[&Expression]) -> Option<()> {
    fn inequality(test: &Expression) -> Option<Comparison<'_>> {
        match test {
            Expression::Not(equal) if matches!(**equal, Expression::Equal(..)) => {
                Comparison::of(equal)
            }
            _ => None,
        }
    }
    let (first, second) = (inequality(either.first()?)?, inequality(either.last()?)?);
    let [a, b] = [first.lower?.value, second.lower?.value];
    if first.subject == second.subject
        && binary(&Operator::Equal, &a, &b) == Some(Value::Boolean(false))
    {
        let cause = "every value passes this comparison or the one before it".to_owned();
        checker.warn(
            &second.anchor,
            cause,
            "join them with `&&`, or write `NOT IN (…)`",
        );
    }
    Some(())
}

pub(super) fn check(checker: &mut Checker<'_>, conjunction: &Expression) {
    let comparisons = conjuncts(conjunction)
        .into_iter()
        .filter_map(Comparison::of);
    let comparisons = Vec::from_iter(comparisons.take(COMPARISONS_MAX));
    for (index, later) in comparisons.iter().enumerate() {
        if let Some((name, range @ [least, most])) = range_of(later.subject) {
            let [lower, upper] = range.map(|value| Bound {
                value: Value::Integer(value),
                is_strict: false,
            });
            if later.excludes(Some(&lower), Some(&upper)) {
                let advice = format!("{name} gives a number from {least} to {most}");
                let cause = "this comparison is never true".to_owned();
                return checker.warn(&later.anchor, cause, advice);
            }
        }
        let contradicts = |earlier: &Comparison<'_>| {
            earlier.subject == later.subject
                && later.excludes(earlier.lower.as_ref(), earlier.upper.as_ref())
        };
        if comparisons[..index].iter().any(contradicts)
            && !Part::Expression(later.subject).is_random()
        {
            let cause = "no value passes both this comparison and an earlier one".to_owned();
            let advice = "if either is enough, join them with `||` in one FILTER";
            return checker.warn(&later.anchor, cause, advice);
        }
    }
}
