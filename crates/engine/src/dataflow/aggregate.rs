//! Maintains aggregates under both insertion and retraction.

use std::cmp::Ordering;

use leafward_sparql::values::{Number, Sample, Statistic, Sum, Summary, Trend, concatenate};
use rustc_hash::FxHashMap;
use spareval::ExpressionTerm;
use spargebra::algebra::AggregateFunction as Function;

use super::extremum::{Counts, Extremum, Ranked, add_to};
use super::index::count;
use crate::Value;
use crate::expression::{ExpressionError, Row, TEXT_MAX_BYTES};
use crate::plan::Aggregate;
use crate::typecheck::aggregate_name;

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
    Sum(Box<Sum>),
    Extremum(Extremum),
    Ordered(Counts),
    Statistic(Box<Summary<Ranked>>),
}

impl Accumulator {
    pub fn new(aggregate: &Aggregate) -> Self {
        let state = match aggregate.function {
            _ if let Some(statistic) = aggregate.statistic() => {
                State::Statistic(Summary::new(statistic).into())
            }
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
            State::Sum(sum) => sum.add(value.as_number(), weight),
            State::Extremum(extremum) => extremum.add(value, weight),
            State::Ordered(values) => add_to(values, value, weight),
            State::Statistic(summary) => {
                let time = aggregate
                    .time
                    .and_then(|slot| row[slot].as_ref()?.as_term());
                summary.add(&Ranked(value.clone()), time, weight);
            }
        }
    }

    /// Estimates the memory of the values that are kept for later retractions.
    pub fn memory_bytes(&self) -> usize {
        let value_count = match &self.state {
            State::Count | State::Sum(_) => 0,
            State::Extremum(extremum) => extremum.kept_count(),
            State::Ordered(counts) => counts.len(),
            State::Statistic(summary) => summary.kept_count(),
        };
        // A table or a queue is about half full.
        2 * (self.seen.len() * size_of::<(Row, i64)>() + value_count * size_of::<(Value, i64)>())
    }

    pub fn result(&self, function: &Function) -> Option<Value> {
        match (&self.state, function) {
            (State::Count, _) => Some(Value::Integer(self.value_count)),
            (State::Extremum(extremum), Function::Sample) => extremum.value().cloned(),
            _ if self.error_count > 0 => None,
            (State::Sum(sum), Function::Avg) => sum.mean().map(value_of),
            (State::Sum(sum), _) => sum.total().map(value_of),
            (State::Ordered(counts), Function::GroupConcat { separator }) => {
                let values = counts.iter().map(|(Ranked(value), copies)| {
                    (
                        value.as_term(),
                        usize::try_from(*copies).unwrap_or(usize::MAX),
                    )
                });
                concatenate(values, separator.as_deref(), TEXT_MAX_BYTES).map(Value::string)
            }
            (State::Ordered(_), _) => None,
            (State::Statistic(summary), _) => summary.result().map(|Ranked(value)| value),
            (State::Extremum(extremum), _) => extremum.value().cloned(),
        }
    }
}

/// Returns an error if the row's value leaves the aggregate without one, because of its type.
pub(super) fn type_error(aggregate: &Aggregate, row: &Row) -> Option<ExpressionError> {
    let value = row[aggregate.input?].as_ref()?;
    let fits = match &aggregate.function {
        Function::GroupConcat { separator } => {
            let text = [(value.as_term(), 0)];
            concatenate(text, separator.as_deref(), TEXT_MAX_BYTES).is_some()
        }
        _ if value.as_f64().is_some() => true,
        Function::Sum | Function::Avg => false,
        _ => match aggregate.statistic() {
            Some(Statistic::Trend(Trend::Rate | Trend::Increase | Trend::TimeAverage)) => {
                matches!(value, Value::Boolean(_))
            }
            Some(Statistic::Trend(_)) | None => true,
            Some(_) => false,
        },
    };
    let error =
        || ExpressionError::in_aggregate(aggregate_name(&aggregate.function), value.clone());
    (!fits).then(error)
}

impl Sample for Ranked {
    fn from_number(number: Number) -> Self {
        Ranked(value_of(number))
    }

    fn number(&self) -> Option<Number> {
        self.0.as_number()
    }

    fn boolean(&self) -> Option<bool> {
        match self.0 {
            Value::Boolean(truth) => Some(truth),
            _ => None,
        }
    }
}

fn value_of(number: Number) -> Value {
    ExpressionTerm::from(number).into()
}
