//! Maintains aggregates under both insertion and retraction.

use std::cmp::Ordering;

use oxrdf::vocab::xsd;
use oxrdf::{Literal, Term};
use oxsdatatypes::{Decimal, Float};
use rustc_hash::FxHashMap;
use spargebra::algebra::AggregateFunction as Function;

use super::extremum::{Counts, Extremum, add_to};
use super::index::count;
use super::sum::ExactSum;
use crate::Value;
use crate::expression::{Operator, Row, binary};
use crate::plan::Aggregate;

pub(super) struct Accumulator {
    /// Under DISTINCT, the multiplicity of each value, or of each whole row for `COUNT(DISTINCT
    /// *)`.
    seen: FxHashMap<Row, i64>,
    value_count: i64,
    /// The number of unbound inputs. While there is one, only COUNT and SAMPLE have a value.
    error_count: i64,
    state: State,
}

enum State {
    Count,
    Sum(Box<Numbers>),
    Extremum(Extremum),
    Ordered(Counts),
}

/// A sum has the widest type among its terms, so the terms of each type are counted separately.
#[derive(Default)]
struct Numbers {
    integers: i128,
    /// The sum of the decimals, in the fixed-point units of `Decimal`.
    decimals: i128,
    all: ExactSum,
    decimal_count: i64,
    float_count: i64,
    double_count: i64,
    other_count: i64,
}

impl Accumulator {
    pub fn new(aggregate: &Aggregate) -> Self {
        let state = match aggregate.function {
            Function::Count => State::Count,
            Function::Sum | Function::Avg => State::Sum(Box::default()),
            Function::GroupConcat { .. } => State::Ordered(Counts::new()),
            Function::Max => State::Extremum(Extremum::new(Ordering::Greater)),
            _ => State::Extremum(Extremum::new(Ordering::Less)),
        };
        Accumulator {
            seen: FxHashMap::default(),
            value_count: 0,
            error_count: 0,
            state,
        }
    }

    pub fn add(&mut self, aggregate: &Aggregate, row: &Row, mut weight: i64) {
        if aggregate.is_distinct {
            let item = aggregate
                .input
                .map_or_else(|| row.clone(), |slot| Row::from(&row[slot..=slot]));
            weight = count(&mut self.seen, &item, weight);
        }
        let value = match aggregate.input.map(|slot| &row[slot]) {
            _ if weight == 0 => return,
            None => return self.value_count += weight,
            Some(None) => return self.error_count += weight,
            Some(Some(value)) => value,
        };
        self.value_count += weight;
        match &mut self.state {
            State::Count => {}
            State::Sum(numbers) => numbers.add(value, weight),
            State::Extremum(extremum) => extremum.add(value, weight),
            State::Ordered(values) => add_to(values, value, weight),
        }
    }

    pub fn result(&self, function: &Function) -> Option<Value> {
        match (&self.state, function) {
            (State::Count, _) => Some(Value::Integer(self.value_count)),
            (State::Extremum(extremum), Function::Sample) => extremum.value().cloned(),
            _ if self.error_count > 0 => None,
            (State::Sum(numbers), Function::Avg) if self.value_count > 0 => binary(
                &Operator::Divide,
                &numbers.total()?,
                &Value::Integer(self.value_count),
            ),
            (State::Sum(numbers), _) => numbers.total(),
            (State::Ordered(values), Function::GroupConcat { separator }) => {
                concatenate(values, separator.as_deref().unwrap_or(" "))
            }
            (State::Ordered(_), _) => None,
            (State::Extremum(extremum), _) => extremum.value().cloned(),
        }
    }
}

impl Numbers {
    fn add(&mut self, value: &Value, weight: i64) {
        let Some(number) = value.as_f64() else {
            return self.other_count += weight;
        };
        self.all.add(number, weight);
        match value {
            Value::Integer(integer) => self.integers += i128::from(*integer) * i128::from(weight),
            Value::Double(_) => self.double_count += weight,
            _ if let Some(decimal) = value.as_decimal() => {
                self.decimal_count += weight;
                let units = i128::from_be_bytes(decimal.to_be_bytes());
                self.decimals = self
                    .decimals
                    .wrapping_add(units.wrapping_mul(weight.into()));
            }
            _ => self.float_count += weight,
        }
    }

    fn total(&self) -> Option<Value> {
        if self.other_count > 0 {
            return None;
        }
        if self.double_count > 0 {
            return Some(Value::Double(self.all.total()));
        }
        if self.float_count > 0 {
            return Some(Term::from(Literal::from(Float::from(self.all.total() as f32))).into());
        }
        let integers = i64::try_from(self.integers).ok()?;
        if self.decimal_count == 0 {
            return Some(Value::Integer(integers));
        }
        // Beyond the range of a decimal, the fixed-point sum has wrapped around.
        const DECIMAL_MAX: f64 = 1e20;
        let total = Decimal::from_be_bytes(self.decimals.to_be_bytes()).checked_add(integers)?;
        (self.all.total().abs() < DECIMAL_MAX).then(|| Term::from(Literal::from(total)).into())
    }
}

/// Joins the values in sorted order, so that the result does not depend on their order of arrival.
fn concatenate(values: &Counts, separator: &str) -> Option<Value> {
    const TEXT_MAX_BYTES: usize = 1 << 20;
    let mut texts = Vec::new();
    let mut size_bytes = 0;
    for (value, copies) in values {
        let literal = value
            .as_literal()
            .filter(|literal| literal.language().is_some() || literal.datatype() == xsd::STRING)?;
        let copies = usize::try_from(*copies).ok()?;
        size_bytes += (literal.value().len() + separator.len()).max(1) * copies;
        if size_bytes > TEXT_MAX_BYTES {
            return None;
        }
        texts.extend(std::iter::repeat_n(literal.value(), copies));
    }
    Some(Value::string(texts.join(separator)))
}
