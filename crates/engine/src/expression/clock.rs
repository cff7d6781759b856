//! Predicts when the value of an expression on `NOW()` can next change.
//!
//! By definition, such an expression is evaluated at every whole second. Skipping the seconds at
//! which nothing can change lets an idle agent sleep, and makes a replay of months quick.

use leafward_sparql::values::{Extension, micros_until_multiple, micros_until_transition};
use oxrdf::vocab::xsd;
use spargebra::algebra::Function;

use super::{Expr, Operator, apply, binary};
use crate::time::earliest;
use crate::{Time, Value};

const DAY_SECONDS: i64 = 86_400;

/// Returns the first whole second after `now` at which the value may differ, or `None` if it never
/// will.
pub(crate) fn next_change(expression: &Expr, row: &[Option<Value>], now: Time) -> Option<Time> {
    let next_second = now.next_whole_second();
    match course(expression, row, now) {
        Course::Steady(until) => {
            let second_not_before = Time::from_micros(until?.as_micros() - 1).next_whole_second();
            Some(second_not_before.max(next_second))
        }
        Course::Moving(_) => Some(next_second),
    }
}

/// How a value goes on from now.
enum Course {
    /// The value, or the lack of one, stays until this time or else for ever.
    Steady(Option<Time>),
    Moving(Motion),
}

/// A time, a duration or a number that advances at a constant rate.
struct Motion {
    value: Value,
    /// By how many seconds or units the value advances in a second.
    rate: f64,
    /// When the value jumps, or changes its rate or its zone.
    until: Option<Time>,
}

fn course(expression: &Expr, row: &[Option<Value>], now: Time) -> Course {
    let (operator, operands) = match expression {
        Expr::Call(operator, operands) => (operator, operands),
        Expr::Now => {
            return Course::Moving(Motion {
                value: Value::date_time(now),
                rate: 1.0,
                until: None,
            });
        }
        _ => return Course::Steady(None),
    };
    let courses = Vec::from_iter(operands.iter().map(|operand| course(operand, row, now)));
    let ends = courses.iter().filter_map(|course| match course {
        Course::Steady(until) | Course::Moving(Motion { until, .. }) => *until,
    });
    let until = ends.min();
    if courses.iter().all(|one| matches!(one, Course::Steady(_))) {
        return Course::Steady(until);
    }
    let unpredictable = Course::Steady(Some(now));
    if matches!(
        operator,
        Operator::If | Operator::Coalesce | Operator::And | Operator::Or | Operator::In
    ) {
        return unpredictable;
    }
    let (mut values, mut rates) = (Vec::new(), Vec::new());
    for (course, operand) in courses.into_iter().zip(operands) {
        let (value, rate) = match course {
            Course::Moving(motion) => (motion.value, motion.rate),
            Course::Steady(_) if let Some(value) = operand.evaluate(row, now) => (value, 0.0),
            // The other operators have no value while an operand has none.
            Course::Steady(until) => return Course::Steady(until),
        };
        values.push(value);
        rates.push(rate);
    }
    match course_of_call(operator, &values, &rates, now) {
        Some(Course::Steady(end)) => Course::Steady(earliest(end, until)),
        Some(Course::Moving(motion)) => Course::Moving(Motion {
            until: earliest(motion.until, until),
            ..motion
        }),
        None => unpredictable,
    }
}

/// Returns the course of a call if its operands kept their rates for ever, or `None` if it is not
/// known.
fn course_of_call(
    operator: &Operator,
    values: &[Value],
    rates: &[f64],
    now: Time,
) -> Option<Course> {
    use Operator::{Equal, Greater, GreaterOrEqual, Less, LessOrEqual};
    let after = |micros: i64| Time::from_micros(now.as_micros().saturating_add(micros));
    let next_multiple = |time: &Value, seconds| {
        micros_until_multiple(&time.to_expression_term(), seconds).map(after)
    };
    let next_transition = |time: &Value, zone: &Value| {
        micros_until_transition(&time.to_expression_term(), &zone.to_expression_term()).map(after)
    };
    let moving = |rate: f64, until| {
        let value = apply(operator, values).filter(|_| rate.is_normal())?;
        Some(Course::Moving(Motion { value, rate, until }))
    };
    let steady = |until: Time| Some(Course::Steady(Some(until)));
    match (operator, values, rates) {
        (Equal | Greater | GreaterOrEqual | Less | LessOrEqual, [a, b], [rate_a, rate_b]) => {
            crossing(a, b, rate_a - rate_b, now).map(Course::Steady)
        }
        (Operator::Add, [a, b], [rate_a, rate_b]) if adds_evenly(a) && adds_evenly(b) => {
            moving(rate_a + rate_b, None)
        }
        (Operator::Subtract, [a, b], [rate_a, rate_b]) if adds_evenly(a) && adds_evenly(b) => {
            moving(rate_a - rate_b, None)
        }
        (Operator::Multiply, [_, factor], [rate, 0.0])
        | (Operator::Multiply, [factor, _], [0.0, rate]) => moving(rate * factor.as_f64()?, None),
        (Operator::Divide, [_, divisor], [rate, 0.0]) => moving(rate / divisor.as_f64()?, None),
        (Operator::Extension(Extension::Seconds), _, [rate]) => moving(*rate, None),
        (Operator::Function(Function::Adjust), [time, _], [1.0, 0.0]) if adds_evenly(time) => {
            moving(1.0, None)
        }
        (Operator::Extension(Extension::Local), [time, zone], [1.0, 0.0]) => {
            moving(1.0, Some(next_transition(time, zone)?))
        }
        (Operator::Extension(Extension::StartOfDay), [time, zone], [1.0, 0.0]) => {
            let local = binary(&Operator::Extension(Extension::Local), time, zone)?;
            steady(next_multiple(&local, DAY_SECONDS)?.min(next_transition(time, zone)?))
        }
        (Operator::Extension(Extension::TimeOfDay), [time], [1.0]) => {
            moving(1.0, Some(next_multiple(time, DAY_SECONDS)?))
        }
        (_, [time], [1.0]) => steady(next_multiple(time, period_seconds(operator)?)?),
        _ => None,
    }
}

/// Returns for how long a function of a time keeps its value.
fn period_seconds(operator: &Operator) -> Option<i64> {
    match operator {
        Operator::Function(Function::Minutes) => Some(60),
        Operator::Function(Function::Hours) => Some(3600),
        Operator::Function(Function::Day | Function::Month | Function::Year)
        | Operator::Extension(Extension::Weekday) => Some(DAY_SECONDS),
        Operator::Function(Function::Custom(cast)) if *cast == xsd::DATE => Some(DAY_SECONDS),
        _ => None,
    }
}

/// Months differ in length, a date moves in whole days, and a time of day wraps around. So a sum
/// with one of those does not advance at a constant rate.
fn adds_evenly(value: &Value) -> bool {
    value.as_f64().is_some()
        || value
            .as_literal()
            .is_some_and(|literal| match literal.datatype() {
                xsd::DATE_TIME | xsd::DAY_TIME_DURATION => true,
                xsd::DURATION => {
                    let date_part = literal.value().split('T').next().unwrap_or_default();
                    !date_part.contains(['Y', 'M'])
                }
                _ => false,
            })
}

/// Returns until when two values keep their order, if `a` gains on `b` at `rate`.
fn crossing(a: &Value, b: &Value, rate: f64, now: Time) -> Option<Option<Time>> {
    /// Rounding can move the crossing, by no more than this share of a number's size.
    const ROUNDING: f64 = 1e-6;
    let is_time_of_day = |value: &Value| {
        let literal = value.as_literal();
        literal.is_some_and(|time| {
            time.datatype() == xsd::TIME && !time.value().contains(['Z', '+', '-'])
        })
    };
    let (gap, margin) = match (a.as_f64(), b.as_f64()) {
        (Some(a), Some(b)) => (a - b, (a.abs() + b.abs()) * ROUNDING),
        _ if (adds_evenly(a) && adds_evenly(b)) || (is_time_of_day(a) && is_time_of_day(b)) => {
            let gap = binary(&Operator::Subtract, a, b)?;
            let seconds = apply(&Operator::Extension(Extension::Seconds), &[gap])?;
            (seconds.as_f64()?, 0.0)
        }
        _ => return None,
    };
    let (seconds, margin) = (-gap / rate, margin / rate.abs() + 1e-3);
    let earliest_micros = ((seconds - margin) * 1e6) as i64;
    let earliest = Time::from_micros(now.as_micros().saturating_add(earliest_micros));
    (seconds + margin)
        .is_finite()
        .then(|| (seconds + margin >= 0.0).then_some(earliest))
}
