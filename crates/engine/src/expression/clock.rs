//! When an expression on `NOW()` has to be looked at again.
//!
//! The meaning is "at every whole second". Skipping the seconds at which nothing can change keeps
//! an idle agent asleep, and a replay of months quick.

use oxsdatatypes::{DayTimeDuration, Double};
use spargebra::algebra::Function;

use super::{Expr, Operator, binary};
use crate::{Time, Value};

impl Expr {
    /// The first whole second after `now` at which the value may differ; `None` if it never will.
    pub fn next_change(&self, row: &[Option<Value>], now: Time) -> Option<Time> {
        use Operator::{Equal, Greater, GreaterOrEqual, Less, LessOrEqual};
        let Expr::Call(operator, operands) = self else {
            return matches!(self, Expr::Now).then(|| now.next_whole_second());
        };
        match (operator, operands.as_slice()) {
            (Equal | Greater | GreaterOrEqual | Less | LessOrEqual, [a, b])
                if let Some(crossing) = crossing(a, b, row, now) =>
            {
                let second_not_before =
                    Time::from_micros(crossing.as_micros() - 1).next_whole_second();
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
            ) if time.is_now_in_some_zone() => Some(Time::from_seconds(
                (now.as_micros().div_euclid(60_000_000) + 1) * 60,
            )),
            _ => operands
                .iter()
                .filter_map(|operand| operand.next_change(row, now))
                .min(),
        }
    }

    fn is_now_in_some_zone(&self) -> bool {
        match self {
            Expr::Call(Operator::Function(Function::Adjust), operands) => {
                matches!(operands[..], [Expr::Now, Expr::Constant(_)])
            }
            other => matches!(other, Expr::Now),
        }
    }

    /// By how many seconds the value moves in a second, if that is constant.
    fn speed(&self) -> Option<i32> {
        match self {
            Expr::Now => Some(1),
            Expr::Call(Operator::Add, operands) if let [a, b] = &operands[..] => {
                Some(a.speed()? + b.speed()?)
            }
            Expr::Call(Operator::Subtract, operands) if let [a, b] = &operands[..] => {
                Some(a.speed()? - b.speed()?)
            }
            other => (!other.is_volatile()).then_some(0),
        }
    }

    /// Months differ in length, so a time shifted by them does not move evenly.
    fn involves_months(&self, row: &[Option<Value>]) -> bool {
        use oxrdf::vocab::xsd::{DURATION, YEAR_MONTH_DURATION};
        let has_months = |value: &Value| {
            value.as_literal().is_some_and(|literal| {
                let date_part = literal.value().split('T').next().unwrap_or_default();
                [DURATION, YEAR_MONTH_DURATION].contains(&literal.datatype())
                    && date_part.contains(['Y', 'M'])
            })
        };
        self.any(&|part| {
            !part.is_volatile()
                && part
                    .evaluate(row, Time::default())
                    .is_some_and(|value| has_months(&value))
        })
    }
}

/// When two times, or two durations, of which one moves with the clock, are equal.
fn crossing(a: &Expr, b: &Expr, row: &[Option<Value>], now: Time) -> Option<Time> {
    let speed = a.speed()? - b.speed()?;
    if speed.abs() != 1 || a.involves_months(row) || b.involves_months(row) {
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
            .saturating_sub(gap_micros.saturating_mul(speed.into())),
    ))
}
