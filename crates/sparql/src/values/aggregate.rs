//! Defines the aggregates, none of which depends on the order of its values.

use std::cmp::Ordering;
use std::collections::HashSet;

use oxrdf::vocab::xsd;
use oxrdf::{Literal, Term};
use oxsdatatypes::Decimal;
use spareval::{AggregateFunctionAccumulator, ExpressionTerm};
use spargebra::algebra::AggregateFunction as Function;

use super::exact_sum::ExactSum;
use super::{Number, Sample, Statistic, Summary, UNBOUND, total_order};
use crate::observations::unpack;

/// The state of SUM and AVG, from which terms can be retracted. A sum has the widest type among its
/// terms, so the terms of each type are counted separately.
#[derive(Default)]
pub struct Sum {
    integers: i128,
    /// The sum of the decimals, in the fixed-point units of `Decimal`.
    decimals: i128,
    all: ExactSum,
    count: i64,
    decimal_count: i64,
    float_count: i64,
    double_count: i64,
    other_count: i64,
}

impl Sum {
    /// Adds `weight` copies of a term, which is `None` if it is not a number.
    pub fn add(&mut self, term: Option<Number>, weight: i64) {
        let Some(number) = term else {
            return self.other_count += weight;
        };
        self.count += weight;
        self.all.add(number.to_f64(), weight);
        match number {
            Number::Integer(integer) => self.integers += i128::from(integer) * i128::from(weight),
            Number::Decimal(decimal) => {
                self.decimal_count += weight;
                let units = i128::from_be_bytes(decimal.to_be_bytes());
                self.decimals = self
                    .decimals
                    .wrapping_add(units.wrapping_mul(weight.into()));
            }
            Number::Float(_) => self.float_count += weight,
            Number::Double(_) => self.double_count += weight,
        }
    }

    pub fn total(&self) -> Option<Number> {
        if self.other_count > 0 {
            return None;
        }
        if self.double_count > 0 {
            return Some(Number::Double(self.all.total()));
        }
        if self.float_count > 0 {
            return Some(Number::Float(self.all.total() as f32));
        }
        let integers = i64::try_from(self.integers).ok()?;
        if self.decimal_count == 0 {
            return Some(Number::Integer(integers));
        }
        // Beyond the range of a decimal, the fixed-point sum has wrapped around.
        const DECIMAL_MAX: f64 = 1e20;
        let total = Decimal::from_be_bytes(self.decimals.to_be_bytes()).checked_add(integers)?;
        (self.all.total().abs() < DECIMAL_MAX).then_some(Number::Decimal(total))
    }

    /// Returns the mean, which is 0 if there are no terms.
    pub fn mean(&self) -> Option<Number> {
        match self.count {
            0 => self.total(),
            count => self.total()?.divided_by(Number::Integer(count)),
        }
    }
}

/// Computes GROUP_CONCAT from sorted values, each with its number of copies. Returns `None` if a
/// value is not a string, or if the result would be too long.
pub fn concatenate<'a>(
    values: impl IntoIterator<Item = (Option<&'a Term>, usize)>,
    separator: Option<&str>,
    text_max_bytes: usize,
) -> Option<String> {
    let mut texts = Vec::new();
    let mut size_bytes = 0_usize;
    for (value, copies) in values {
        let text = string_in(value?)?;
        size_bytes = size_bytes.checked_add(joined_bytes(text, separator).checked_mul(copies)?)?;
        if size_bytes > text_max_bytes {
            return None;
        }
        texts.extend(std::iter::repeat_n(text, copies));
    }
    Some(texts.join(separator.unwrap_or(" ")))
}

fn string_in(term: &Term) -> Option<&str> {
    let Term::Literal(literal) = term else {
        return None;
    };
    (literal.language().is_some() || literal.datatype() == xsd::STRING).then(|| literal.value())
}

fn joined_bytes(text: &str, separator: Option<&str>) -> usize {
    (text.len() + separator.map_or(1, str::len)).max(1)
}

/// Computes one aggregate of one group for spareval, which handles COUNT, and which makes the
/// result unbound if a value is an error.
pub(crate) struct Accumulator {
    function: Function,
    /// The values so far, under DISTINCT. spareval would take one instant in two time zones for one
    /// term.
    seen: Option<HashSet<Term>>,
    sum: Box<Sum>,
    /// The best value so far, or all the values of a GROUP_CONCAT.
    kept: Vec<Term>,
    text_bytes: usize,
    text_max_bytes: usize,
}

impl Accumulator {
    pub fn new(function: Function, is_distinct: bool, text_max_bytes: usize) -> Self {
        let ignores_copies = matches!(function, Function::Min | Function::Max | Function::Sample);
        Accumulator {
            function,
            seen: (is_distinct && !ignores_copies).then(HashSet::new),
            sum: Box::default(),
            kept: Vec::new(),
            text_bytes: 0,
            text_max_bytes,
        }
    }
}

impl AggregateFunctionAccumulator for Accumulator {
    fn accumulate(&mut self, value: Term) {
        let is_repeated = |seen: &mut HashSet<Term>| !seen.insert(value.clone());
        if matches!(&value, Term::NamedNode(iri) if *iri == UNBOUND)
            || self.text_bytes > self.text_max_bytes
            || self.seen.as_mut().is_some_and(is_repeated)
        {
            return;
        }
        match &self.function {
            Function::Sum | Function::Avg => self.sum.add(Number::of(&value.into()), 1),
            Function::GroupConcat { separator } => {
                let text = string_in(&value).unwrap_or_default();
                self.text_bytes += joined_bytes(text, separator.as_deref());
                self.kept.push(value);
            }
            function => {
                let is_better = |best| match function {
                    Function::Max => total_order(&value, best).is_gt(),
                    _ => total_order(&value, best).is_lt(),
                };
                if self.kept.first().is_none_or(is_better) {
                    self.kept = vec![value];
                }
            }
        }
    }

    fn finish(&mut self) -> Option<Term> {
        let number = match &self.function {
            Function::Sum => self.sum.total()?,
            Function::Avg => self.sum.mean()?,
            Function::GroupConcat { separator } => {
                self.kept.sort_unstable_by(total_order);
                let values = self.kept.iter().map(|value| (Some(value), 1));
                let text = concatenate(values, separator.as_deref(), self.text_max_bytes)?;
                return Some(Literal::new_simple_literal(text).into());
            }
            _ => return self.kept.pop(),
        };
        Some(ExpressionTerm::from(number).into())
    }
}

/// Computes one of Leafward's own aggregates of one group for spareval.
pub(crate) struct StatisticAccumulator {
    takes_observations: bool,
    summary: Summary<Ranked>,
}

impl StatisticAccumulator {
    pub fn new(statistic: Statistic) -> Self {
        StatisticAccumulator {
            takes_observations: matches!(statistic, Statistic::Trend(_)),
            summary: Summary::new(statistic),
        }
    }
}

impl AggregateFunctionAccumulator for StatisticAccumulator {
    fn accumulate(&mut self, term: Term) {
        match self.takes_observations.then(|| unpack(&term)).flatten() {
            Some([time, value]) => self.summary.add(&Ranked(value), Some(&time), 1),
            None => self.summary.add(&Ranked(term), None, 1),
        }
    }

    fn finish(&mut self) -> Option<Term> {
        self.summary.result().map(|Ranked(term)| term)
    }
}

#[derive(Clone, PartialEq, Eq)]
struct Ranked(Term);

impl Ord for Ranked {
    fn cmp(&self, other: &Self) -> Ordering {
        total_order(&self.0, &other.0)
    }
}

impl PartialOrd for Ranked {
    fn partial_cmp(&self, other: &Self) -> Option<Ordering> {
        Some(self.cmp(other))
    }
}

impl Sample for Ranked {
    fn from_number(number: Number) -> Self {
        Ranked(ExpressionTerm::from(number).into())
    }

    fn number(&self) -> Option<Number> {
        Number::of(&self.0.clone().into())
    }

    fn boolean(&self) -> Option<bool> {
        match self.0.clone().into() {
            ExpressionTerm::BooleanLiteral(truth) => Some(truth.into()),
            _ => None,
        }
    }
}
