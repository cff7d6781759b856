//! Maintains the aggregates of observations in order of time.
//!
//! Each is a function of the first and the last observations, or a sum over neighbouring pairs. So
//! an observation that comes or goes changes at most three terms, wherever it is in the order.

use std::collections::{BTreeMap, VecDeque};
use std::ops::Bound::{Excluded, Unbounded};

use super::exact_sum::ExactSum;
use super::statistic::within_range;
use super::{Number, Sample, Trend};

/// How far from either end of the queue an observation may come or go.
const DISORDER_MAX: usize = 256;

/// A time in microseconds, and a value. The values order the observations of one instant.
type Point<V> = (i64, V);

pub(super) struct Timeline<V> {
    trend: Trend,
    points: Points<V>,
    /// The sum over the neighbouring pairs.
    sum: ExactSum,
}

impl<V: Sample> Timeline<V> {
    pub fn new(trend: Trend) -> Self {
        Timeline {
            trend,
            points: Points::Queue(VecDeque::new()),
            sum: ExactSum::default(),
        }
    }

    /// Returns `None`, and adds nothing, if the trend does not take such a value. A join can repeat
    /// an observation, so further copies of a point change nothing.
    pub fn add(&mut self, micros: i64, value: &V, weight: i64) -> Option<()> {
        if matches!(
            self.trend,
            Trend::Rate | Trend::Increase | Trend::TimeAverage
        ) {
            level(value)?;
        }
        let point = (micros, value.clone());
        let sign = self.points.add(&point, weight);
        if sign != 0
            && matches!(
                self.trend,
                Trend::Changes | Trend::Increase | Trend::TimeAverage
            )
        {
            let [before, after] = self.points.neighbours(&point);
            let point = Some(&point);
            for (a, b, sign) in [
                (before, after, -sign),
                (before, point, sign),
                (point, after, sign),
            ] {
                if let (Some(a), Some(b)) = (a, b) {
                    add_pair(self.trend, &mut self.sum, a, b, sign);
                }
            }
        }
        Some(())
    }

    pub fn kept_count(&self) -> usize {
        self.points.len()
    }

    pub fn result(&self) -> Option<V> {
        let [first, previous, last] = self.points.ends();
        let value_of = |point: Option<&Point<V>>| point.map(|(_, value)| value.clone());
        let span_micros = || Some(micros_between(first?, last?)).filter(|span| *span > 0.0);
        let number = match self.trend {
            Trend::First => return value_of(first),
            Trend::Last => return value_of(last),
            Trend::Previous => return value_of(previous),
            Trend::Changes => Number::Integer(self.sum.total() as i64),
            Trend::Increase => Number::Double(self.sum.total()),
            Trend::Rate => {
                let rise = level(&last?.1)? - level(&first?.1)?;
                Number::Double(rise / (span_micros()? / 1e6))
            }
            Trend::TimeAverage => Number::Double(self.sum.divided_by(span_micros()?)),
        };
        Some(V::from_number(number))
    }
}

/// Returns a value as a number, where true is 1 and false is 0.
fn level(value: &impl Sample) -> Option<f64> {
    let number = value.number().map(Number::to_f64);
    within_range(number.or_else(|| value.boolean().map(f64::from))?)
}

fn micros_between<V>(a: &Point<V>, b: &Point<V>) -> f64 {
    b.0.abs_diff(a.0) as f64
}

fn add_pair<V: Sample>(trend: Trend, sum: &mut ExactSum, a: &Point<V>, b: &Point<V>, sign: i64) {
    let levels = || [&a.1, &b.1].map(|value| level(value).unwrap_or_default());
    match trend {
        Trend::Changes => {
            let order =
                a.1.number()
                    .zip(b.1.number())
                    .and_then(|(a, b)| a.compare(b));
            if order.map_or_else(|| a.1 != b.1, |order| order.is_ne()) {
                sum.add(1.0, sign);
            }
        }
        Trend::Increase => {
            let [from, to] = levels();
            sum.add(to, sign);
            // After a fall, the counter has risen from zero.
            if to >= from {
                sum.add(from, -sign);
            }
        }
        _ => sum.add_product(levels()[0], micros_between(a, b), sign),
    }
}

/// The distinct points in order, each with its number of copies.
enum Points<V> {
    /// Readings enter a window near one end and leave it near the other, which takes constant time.
    Queue(VecDeque<(Point<V>, i64)>),
    /// Any other order takes logarithmic time.
    Tree(BTreeMap<Point<V>, i64>),
}

impl<V: Sample> Points<V> {
    fn len(&self) -> usize {
        match self {
            Points::Queue(queue) => queue.len(),
            Points::Tree(tree) => tree.len(),
        }
    }

    /// Returns 1 if the point is new, -1 if its last copy has gone, and otherwise 0.
    fn add(&mut self, point: &Point<V>, weight: i64) -> i64 {
        let copies = match self {
            Points::Queue(queue) => {
                let found = search(queue, point);
                let (Ok(at) | Err(at)) = found;
                if at.min(queue.len() - at) > DISORDER_MAX {
                    *self = Points::Tree(queue.drain(..).collect());
                    return self.add(point, weight);
                }
                if found.is_err() {
                    queue.insert(at, (point.clone(), 0));
                }
                queue[at].1 += weight;
                let copies = queue[at].1;
                if copies == 0 {
                    queue.remove(at);
                }
                copies
            }
            Points::Tree(tree) => {
                let copies = tree.get(point).unwrap_or(&0) + weight;
                match copies {
                    0 => tree.remove(point),
                    _ => tree.insert(point.clone(), copies),
                };
                copies
            }
        };
        i64::from(copies == weight) - i64::from(copies == 0)
    }

    /// Returns the points just before and just after `point`, whether or not it is present.
    fn neighbours(&self, point: &Point<V>) -> [Option<&Point<V>>; 2] {
        match self {
            Points::Queue(queue) => {
                let (before, after) = match search(queue, point) {
                    Ok(at) => (at.checked_sub(1), at + 1),
                    Err(at) => (at.checked_sub(1), at),
                };
                [before, Some(after)].map(|at| Some(&queue.get(at?)?.0))
            }
            Points::Tree(tree) => [
                tree.range(..point).next_back(),
                tree.range((Excluded(point), Unbounded)).next(),
            ]
            .map(|entry| Some(entry?.0)),
        }
    }

    /// Returns the first point, the last but one, and the last.
    fn ends(&self) -> [Option<&Point<V>>; 3] {
        match self {
            Points::Queue(queue) => {
                [queue.front(), queue.iter().nth_back(1), queue.back()].map(|entry| Some(&entry?.0))
            }
            Points::Tree(tree) => [
                tree.keys().next(),
                tree.keys().nth_back(1),
                tree.keys().next_back(),
            ],
        }
    }
}

/// Searches from both ends in doubling steps, so that the time depends only on the distance from
/// the nearer end.
fn search<V: Ord>(queue: &VecDeque<(Point<V>, i64)>, point: &Point<V>) -> Result<usize, usize> {
    let (mut start, mut end, mut step) = (0, queue.len(), 1);
    while step <= end - start {
        if queue[end - step].0 < *point {
            start = end - step + 1;
            break;
        } else if queue[start + step - 1].0 >= *point {
            end = start + step - 1;
            break;
        }
        step *= 2;
    }
    while start < end {
        let middle = start.midpoint(end);
        if queue[middle].0 < *point {
            start = middle + 1;
        } else {
            end = middle;
        }
    }
    match queue.get(start) {
        Some((found, _)) if found == point => Ok(start),
        _ => Err(start),
    }
}
