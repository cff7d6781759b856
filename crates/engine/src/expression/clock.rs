//! Predicts when the value of an expression on `NOW()` can next change.
//!
//! By definition, such an expression is evaluated at every whole second. Skipping the seconds at
//! which nothing can change lets an idle agent sleep, and makes a replay of months quick.

use oxsdatatypes::{DayTimeDuration, Double};
use spargebra::algebra::Function;

use super::{Expr, Operator, binary};
use crate::{Time, Value};

/// Returns the first whole second after `now` at which the value may differ, or `None` if it never
/// will.
pub(crate) fn next_change(expression: &Expr, row: &[Option<Value>], now: Time) -> Option<Time> {
    use Operator::{Equal, Greater, GreaterOrEqual, Less, LessOrEqual};
    let Expr::Call(operator, operands) = expression else {
        return matches!(expression, Expr::Now).then(|| now.next_whole_second());
    };
    match (operator, operands.as_slice()) {
        (Equal | Greater | GreaterOrEqual | Less | LessOrEqual, [a, b])
            if let Some(crossing) = crossing(a, b, row, now) =>
        {
            let second_not_before = Time::from_micros(crossing.as_micros() - 1).next_whole_second();
            (crossing >= now).then(|| second_not_before.max(now.next_whole_second()))
        }
        (
            Operator::Function(
                Function::Year
                | Function::Month
                | Function::Day
                | Function::Hours
                | Function::Minutes,
            ),
            [time],
        ) if is_now_in_some_zone(time) => Some(Time::from_seconds(
            (now.as_micros().div_euclid(60_000_000) + 1) * 60,
        )),
        _ => operands
            .iter()
            .filter_map(|operand| next_change(operand, row, now))
            .min(),
    }
}

fn is_now_in_some_zone(expression: &Expr) -> bool {
    match expression {
        Expr::Call(Operator::Function(Function::Adjust), operands) => {
            matches!(operands[..], [Expr::Now, Expr::Constant(_)])
        }
        other => matches!(other, Expr::Now),
    }
}

/// Returns by how many seconds the value advances in a second, if that rate is constant.
fn rate(expression: &Expr) -> Option<i32> {
    match expression {
        Expr::Now => Some(1),
        Expr::Call(Operator::Add, operands) if let [a, b] = &operands[..] => {
            Some(rate(a)? + rate(b)?)
        }
        Expr::Call(Operator::Subtract, operands) if let [a, b] = &operands[..] => {
            Some(rate(a)? - rate(b)?)
        }
        other => (!other.is_volatile()).then_some(0),
    }
}

/// Months differ in length, so a time that is shifted by months does not advance at a constant
/// rate.
fn involves_months(expression: &Expr, row: &[Option<Value>]) -> bool {
    use oxrdf::vocab::xsd::{DURATION, YEAR_MONTH_DURATION};
    let has_months = |value: &Value| {
        value.as_literal().is_some_and(|literal| {
            let date_part = literal.value().split('T').next().unwrap_or_default();
            [DURATION, YEAR_MONTH_DURATION].contains(&literal.datatype())
                && date_part.contains(['Y', 'M'])
        })
    };
    expression.any(&|part| {
        !part.is_volatile()
            && part
                .evaluate(row, Time::default())
                .is_some_and(|value| has_months(&value))
    })
}

/// Returns when two times or two durations are equal, if their difference moves with the clock.
fn crossing(a: &Expr, b: &Expr, row: &[Option<Value>], now: Time) -> Option<Time> {
    let rate = rate(a)? - rate(b)?;
    if rate.abs() != 1 || involves_months(a, row) || involves_months(b, row) {
        return None;
    }
    let gap = binary(
        &Operator::Subtract,
        &a.evaluate(row, now)?,
        &b.evaluate(row, now)?,
    )?;
    let gap: DayTimeDuration = gap.as_literal()?.value().parse().ok()?;
    let gap_micros = (f64::from(Double::from(gap.as_seconds())) * 1e6).round() as i64;
    Some(Time::from_micros(
        now.as_micros()
            .saturating_sub(gap_micros.saturating_mul(rate.into())),
    ))
}
