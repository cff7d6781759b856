//! Implements arithmetic, comparison and casts for the four numeric types.

use std::cmp::Ordering;

use oxsdatatypes::{Decimal, Double};
use spareval::ExpressionTerm;

#[derive(Clone, Copy, Debug)]
pub enum Number {
    Integer(i64),
    Decimal(Decimal),
    Float(f32),
    Double(f64),
}

/// Two operands that have been promoted to their common type.
enum Pair {
    Integers(i64, i64),
    Decimals(Decimal, Decimal),
    Floats(f32, f32),
    Doubles(f64, f64),
}

impl Number {
    pub fn of(term: &ExpressionTerm) -> Option<Number> {
        Some(match term {
            ExpressionTerm::IntegerLiteral(value) => Number::Integer((*value).into()),
            ExpressionTerm::DecimalLiteral(value) => Number::Decimal(*value),
            ExpressionTerm::FloatLiteral(value) => Number::Float((*value).into()),
            ExpressionTerm::DoubleLiteral(value) => Number::Double((*value).into()),
            _ => return None,
        })
    }

    pub fn to_f64(self) -> f64 {
        match self {
            Number::Integer(value) => value as f64,
            Number::Decimal(value) => Double::from(value).into(),
            Number::Float(value) => value.into(),
            Number::Double(value) => value,
        }
    }

    fn to_f32(self) -> f32 {
        match self {
            Number::Integer(value) => value as f32,
            other => other.to_f64() as f32,
        }
    }

    /// Casts to `xsd:integer`. spareval goes by way of a scaled double, and so can be off by one.
    pub(super) fn to_integer(self) -> Option<Number> {
        const END: f64 = (1u64 << 63) as f64;
        Some(Number::Integer(match self {
            Number::Integer(value) => value,
            Number::Decimal(value) => oxsdatatypes::Integer::try_from(value).ok()?.into(),
            _ if (-END..END).contains(&self.to_f64()) => self.to_f64() as i64,
            _ => return None,
        }))
    }

    /// Casts to `xsd:decimal`. A double becomes the decimal that it is printed as.
    pub(super) fn to_decimal(self) -> Option<Number> {
        let printed = match self {
            Number::Integer(value) => return Some(Number::Decimal(value.into())),
            Number::Decimal(_) => return Some(self),
            Number::Float(value) => value.to_string(),
            Number::Double(value) => value.to_string(),
        };
        let rounded = || format!("{:.18}", self.to_f64()).parse().ok();
        printed.parse().ok().or_else(rounded).map(Number::Decimal)
    }

    fn with(self, other: Number) -> Pair {
        match (self, other) {
            (Number::Integer(a), Number::Integer(b)) => Pair::Integers(a, b),
            (Number::Integer(a), Number::Decimal(b)) => Pair::Decimals(a.into(), b),
            (Number::Decimal(a), Number::Integer(b)) => Pair::Decimals(a, b.into()),
            (Number::Decimal(a), Number::Decimal(b)) => Pair::Decimals(a, b),
            (Number::Double(_), _) | (_, Number::Double(_)) => {
                Pair::Doubles(self.to_f64(), other.to_f64())
            }
            _ => Pair::Floats(self.to_f32(), other.to_f32()),
        }
    }

    /// Returns `None` if either number is NaN.
    pub(super) fn compare(self, other: Number) -> Option<Ordering> {
        match self.with(other) {
            Pair::Integers(a, b) => a.partial_cmp(&b),
            Pair::Decimals(a, b) => a.partial_cmp(&b),
            Pair::Floats(a, b) => a.partial_cmp(&b),
            Pair::Doubles(a, b) => a.partial_cmp(&b),
        }
    }

    pub(super) fn plus(self, other: Number) -> Option<Number> {
        Some(match self.with(other) {
            Pair::Integers(a, b) => Number::Integer(a.checked_add(b)?),
            Pair::Decimals(a, b) => Number::Decimal(a.checked_add(b)?),
            Pair::Floats(a, b) => Number::Float(a + b),
            Pair::Doubles(a, b) => Number::Double(a + b),
        })
    }

    pub(super) fn times(self, other: Number) -> Option<Number> {
        let inexact = || rounded(self.to_f64() * other.to_f64());
        Some(match self.with(other) {
            Pair::Integers(a, b) => Number::Integer(a.checked_mul(b)?),
            Pair::Decimals(a, b) => Number::Decimal(a.checked_mul(b).or_else(inexact)?),
            Pair::Floats(a, b) => Number::Float(a * b),
            Pair::Doubles(a, b) => Number::Double(a * b),
        })
    }

    pub(super) fn divided_by(self, other: Number) -> Option<Number> {
        let inexact = || rounded(self.to_f64() / other.to_f64());
        Some(match self.with(other) {
            Pair::Integers(a, b) => Number::Decimal(Decimal::from(a).checked_div(b)?),
            Pair::Decimals(a, b) => Number::Decimal(a.checked_div(b).or_else(inexact)?),
            Pair::Floats(a, b) => Number::Float(a / b),
            Pair::Doubles(a, b) => Number::Double(a / b),
        })
    }
}

/// Rounds a product or quotient of decimals. `Decimal` fails on a product that needs more than 18
/// decimal places, and on `0 / 1.5`.
fn rounded(result: f64) -> Option<Decimal> {
    format!("{result:.15}").parse().ok()
}

impl From<Number> for ExpressionTerm {
    fn from(number: Number) -> Self {
        match number {
            Number::Integer(value) => ExpressionTerm::IntegerLiteral(value.into()),
            Number::Decimal(value) => ExpressionTerm::DecimalLiteral(value),
            Number::Float(value) => ExpressionTerm::FloatLiteral(value.into()),
            Number::Double(value) => ExpressionTerm::DoubleLiteral(value.into()),
        }
    }
}
