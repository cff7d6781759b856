//! Maintains the minimum or maximum of a multiset.
//!
//! Values leave a window in about the order in which they entered it, so a monotonic queue handles
//! each in amortized constant time. Any other order of retraction falls back on a sorted map.

use std::cmp::Ordering;
use std::collections::btree_map::Entry;
use std::collections::{BTreeMap, VecDeque};

use leafward_sparql::values::total_order;

use crate::Value;

/// How many older values may still be queued when a value is retracted. Sensors that report
/// together expire in any order.
const DISORDER_MAX: usize = 32;

/// A value that sorts as ORDER BY does.
#[derive(Clone, PartialEq, Eq)]
pub(super) struct Ranked(pub Value);

fn order(a: &Value, b: &Value) -> Ordering {
    match (a, b) {
        (Value::Double(a), Value::Double(b)) if a < b => Ordering::Less,
        (Value::Double(a), Value::Double(b)) if a > b => Ordering::Greater,
        (Value::Integer(a), Value::Integer(b)) => a.cmp(b),
        (Value::Boolean(a), Value::Boolean(b)) => a.cmp(b),
        _ if a == b => Ordering::Equal,
        _ if let (Some(a), Some(b)) = (a.as_term(), b.as_term()) => total_order(a, b),
        _ => total_order(&a.to_term(), &b.to_term()),
    }
}

impl Ord for Ranked {
    fn cmp(&self, other: &Self) -> Ordering {
        order(&self.0, &other.0)
    }
}

impl PartialOrd for Ranked {
    fn partial_cmp(&self, other: &Self) -> Option<Ordering> {
        Some(self.cmp(other))
    }
}

pub(super) type Counts = BTreeMap<Ranked, i64>;

pub(super) fn add_to(counts: &mut Counts, value: &Value, weight: i64) {
    match counts.entry(Ranked(value.clone())) {
        Entry::Occupied(entry) if *entry.get() + weight == 0 => drop(entry.remove()),
        entry => *entry.or_default() += weight,
    }
}

pub(super) struct Extremum {
    /// `Greater` for a maximum, and `Less` for a minimum.
    beats: Ordering,
    /// All values, oldest first. It is in use only while `sorted` is empty.
    queue: VecDeque<Value>,
    /// The monotonic queue: the values of `queue` that no later value beats. The first is the
    /// result.
    candidates: VecDeque<Value>,
    sorted: Counts,
}

impl Extremum {
    pub fn new(beats: Ordering) -> Self {
        Extremum {
            beats,
            queue: VecDeque::new(),
            candidates: VecDeque::new(),
            sorted: Counts::new(),
        }
    }

    pub fn value(&self) -> Option<&Value> {
        let best_sorted = || match self.beats {
            Ordering::Greater => self.sorted.keys().next_back(),
            _ => self.sorted.keys().next(),
        };
        self.candidates.front().or_else(|| Some(&best_sorted()?.0))
    }

    pub fn kept_count(&self) -> usize {
        self.queue.len() + self.sorted.len()
    }

    pub fn add(&mut self, value: &Value, weight: i64) {
        if self.sorted.is_empty() {
            if weight == 1 {
                return self.push(value);
            }
            let mut oldest = self.queue.iter().take(DISORDER_MAX + 1);
            if weight == -1
                && let Some(position) = oldest.position(|other| other == value)
            {
                return self.remove(position);
            }
            self.candidates = VecDeque::new();
            for value in std::mem::take(&mut self.queue) {
                add_to(&mut self.sorted, &value, 1);
            }
        }
        add_to(&mut self.sorted, value, weight);
    }

    fn push(&mut self, value: &Value) {
        let is_beaten = |last: &mut Value| order(value, last) == self.beats;
        while self.candidates.pop_back_if(is_beaten).is_some() {}
        self.candidates.push_back(value.clone());
        self.queue.push_back(value.clone());
    }

    fn remove(&mut self, position: usize) {
        for value in self.queue.range(..=position) {
            self.candidates.pop_front_if(|first| first == value);
        }
        self.queue.remove(position);
        for value in self.queue.range(..position).rev() {
            let best_later = self.candidates.front();
            if best_later.is_none_or(|later| order(later, value) != self.beats) {
                self.candidates.push_front(value.clone());
            }
        }
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn the_result_equals_a_full_search_and_needs_sorting_only_for_unordered_retractions() {
        for seed in 0..200 {
            let mut rng = fastrand::Rng::with_seed(seed);
            let disorder = [0, 3, DISORDER_MAX, 100][seed as usize % 4];
            let mut extremes = [Ordering::Less, Ordering::Greater].map(Extremum::new);
            let mut values: Vec<Value> = Vec::new();
            for step in 0..400 {
                let is_filling = step % 200 < 100;
                let (value, weight) = if values.is_empty() || is_filling == (rng.u8(..5) > 0) {
                    let value = Value::Double(rng.u8(..60).into());
                    let copies = if disorder == 100 { rng.usize(1..3) } else { 1 };
                    values.extend(std::iter::repeat_n(value.clone(), copies));
                    (value, copies as i64)
                } else {
                    let position = rng.usize(..=disorder.min(values.len() - 1));
                    (values.remove(position), -1)
                };
                extremes
                    .iter_mut()
                    .for_each(|extremum| extremum.add(&value, weight));
                let found = extremes.each_ref().map(Extremum::value);
                let expected = [values.iter().min(), values.iter().max()];
                assert_eq!(found, expected, "seed {seed}");
                assert!(disorder > 3 || extremes[0].sorted.is_empty(), "seed {seed}");
            }
        }
    }
}
