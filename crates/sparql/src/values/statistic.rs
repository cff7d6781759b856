//! Maintains Leafward's own aggregates under both insertion and retraction. A result depends only
//! on the values that are present, and not on the order in which they came and went.

use std::collections::BTreeMap;
use std::collections::btree_map::Entry;

use oxrdf::Term;
use oxrdf::vocab::xsd;

use super::exact_sum::ExactSum;
use super::timeline::Timeline;
use super::{Number, Statistic, calendar};

/// An evaluator's own form of a term. It must sort as [`total_order`](super::total_order) does.
pub trait Sample: Ord + Clone {
    fn from_number(number: Number) -> Self;
    fn number(&self) -> Option<Number>;
    fn boolean(&self) -> Option<bool>;
}

/// The state of one [`Statistic`] for one group.
pub struct Summary<V> {
    state: State<V>,
    /// How many inputs have a type that the aggregate does not take. It has no value meanwhile.
    invalid_count: i64,
}

enum State<V> {
    Moments(Moments),
    Quantile(Quantile<V>),
    Timeline(Timeline<V>),
}

impl<V: Sample> Summary<V> {
    pub fn new(statistic: Statistic) -> Self {
        let state = match statistic {
            Statistic::StandardDeviation => State::Moments(Moments::default()),
            Statistic::Median => State::Quantile(Quantile::new(None)),
            Statistic::Percentile(percent) => State::Quantile(Quantile::new(Some(percent))),
            Statistic::Trend(trend) => State::Timeline(Timeline::new(trend)),
        };
        Summary {
            state,
            invalid_count: 0,
        }
    }

    /// Adds `weight` copies of a value. `time` is that of its observation, which a trend needs.
    pub fn add(&mut self, value: &V, time: Option<&Term>, weight: i64) {
        let added = match &mut self.state {
            State::Moments(moments) => value.number().and_then(|x| moments.add(x.to_f64(), weight)),
            State::Quantile(quantile) => value.number().map(|_| quantile.add(value, weight)),
            State::Timeline(timeline) => time
                .and_then(micros_of)
                .and_then(|micros| timeline.add(micros, value, weight)),
        };
        if added.is_none() {
            self.invalid_count += weight;
        }
    }

    pub fn result(&self) -> Option<V> {
        match &self.state {
            _ if self.invalid_count > 0 => None,
            State::Moments(moments) => moments.deviation().map(V::from_number),
            State::Quantile(quantile) => quantile.result(),
            State::Timeline(timeline) => timeline.result(),
        }
    }

    /// Returns how many values are kept for later retractions.
    pub fn kept_count(&self) -> usize {
        match &self.state {
            State::Moments(_) => 0,
            State::Quantile(quantile) => quantile.lower.len() + quantile.upper.len(),
            State::Timeline(timeline) => timeline.kept_count(),
        }
    }
}

fn micros_of(time: &Term) -> Option<i64> {
    match time {
        Term::Literal(time) if matches!(time.datatype(), xsd::DATE_TIME | xsd::DATE_TIME_STAMP) => {
            calendar::unix_micros(time.value().parse().ok()?)
        }
        _ => None,
    }
}

/// Returns a number of which exact products can be taken, because they neither overflow nor
/// underflow. One that is too small counts as zero.
pub(super) fn within_range(number: f64) -> Option<f64> {
    const MAGNITUDE_MAX: f64 = 1e100;
    match number.abs() {
        size if size < 1.0 / MAGNITUDE_MAX => Some(0.0),
        size => (size <= MAGNITUDE_MAX).then_some(number),
    }
}

/// The exact sums of the values and of their squares. With rounded sums, the variance would be lost
/// in a large mean, and a spike that has left the window would leave an error behind.
#[derive(Default)]
struct Moments {
    count: i64,
    sum: ExactSum,
    squares: ExactSum,
}

impl Moments {
    fn add(&mut self, number: f64, weight: i64) -> Option<()> {
        let number = within_range(number)?;
        self.count += weight;
        self.sum.add(number, weight);
        self.squares.add_product(number, number, weight);
        Some(())
    }

    /// Computes √(n Σx² − (Σx)²) / n, of which the difference is exact.
    fn deviation(&self) -> Option<Number> {
        let count = (self.count > 0).then_some(self.count as f64)?;
        let mut spread = ExactSum::default();
        for part in self.squares.parts() {
            spread.add_product(part, count, 1);
        }
        for a in self.sum.parts() {
            self.sum.parts().for_each(|b| spread.add_product(a, b, -1));
        }
        Some(Number::Double(spread.total().max(0.0).sqrt() / count))
    }
}

/// Splits the values at a rank, so that the value of that rank is the greatest in `lower`.
struct Quantile<V> {
    /// `None` for the median.
    percent: Option<u8>,
    /// Each value with its number of copies. A value is in only one of the two maps.
    lower: BTreeMap<V, i64>,
    upper: BTreeMap<V, i64>,
    lower_count: i64,
    count: i64,
}

impl<V: Sample> Quantile<V> {
    fn new(percent: Option<u8>) -> Self {
        Quantile {
            percent,
            lower: BTreeMap::new(),
            upper: BTreeMap::new(),
            lower_count: 0,
            count: 0,
        }
    }

    /// Returns the nearest rank, counted from 1. For a median it is the lower of the middle two.
    fn rank(&self) -> i64 {
        let percent = i128::from(self.percent.unwrap_or(50));
        ((i128::from(self.count) * percent + 99) / 100) as i64
    }

    fn add(&mut self, value: &V, weight: i64) {
        let greatest_lower = self.lower.keys().next_back();
        let side = if greatest_lower.is_some_and(|greatest| value <= greatest) {
            self.lower_count += weight;
            &mut self.lower
        } else {
            &mut self.upper
        };
        match side.entry(value.clone()) {
            Entry::Occupied(entry) if *entry.get() + weight == 0 => drop(entry.remove()),
            entry => *entry.or_default() += weight,
        }
        self.count += weight;
        let rank = self.rank();
        while self.lower_count < rank
            && let Some((least, copies)) = self.upper.pop_first()
        {
            self.lower_count += copies;
            self.lower.insert(least, copies);
        }
        while let Some(greatest) = self.lower.last_entry()
            && self.lower_count - greatest.get() >= rank
        {
            let (greatest, copies) = greatest.remove_entry();
            self.lower_count -= copies;
            self.upper.insert(greatest, copies);
        }
    }

    fn result(&self) -> Option<V> {
        let at_rank = self.lower.keys().next_back()?;
        if self.percent.is_some() || self.count % 2 == 1 || self.lower_count > self.rank() {
            return Some(at_rank.clone());
        }
        let sum = at_rank
            .number()?
            .plus(self.upper.keys().next()?.number()?)?;
        sum.divided_by(Number::Integer(2)).map(V::from_number)
    }
}
