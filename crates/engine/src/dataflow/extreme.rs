//! The least or greatest of changing values.
//!
//! Values leave a window in about the order in which they came, and then each costs the same
//! however many there are. Any other order falls back to a sorted map.

use std::cmp::Ordering;
use std::collections::btree_map::Entry;
use std::collections::{BTreeMap, VecDeque};

use crate::Value;

/// How many older values one may leave ahead of. Sensors that report together expire in any order.
const OVERTAKEN_MAX: usize = 32;

pub(super) type Counts = BTreeMap<Value, i64>;

pub(super) fn add_to(counts: &mut Counts, value: &Value, weight: i64) {
    match counts.entry(value.clone()) {
        Entry::Occupied(entry) if *entry.get() + weight == 0 => drop(entry.remove()),
        entry => *entry.or_default() += weight,
    }
}

pub(super) struct Extreme {
    /// How a value that beats another compares with it.
    beats: Ordering,
    /// The values, oldest first, while `sorted` is empty.
    queue: VecDeque<Value>,
    /// Those of `queue` that no later one beats. The first is the extreme.
    unbeaten: VecDeque<Value>,
    sorted: Counts,
}

impl Extreme {
    pub fn new(beats: Ordering) -> Self {
        Extreme {
            beats,
            queue: VecDeque::new(),
            unbeaten: VecDeque::new(),
            sorted: Counts::new(),
        }
    }

    pub fn value(&self) -> Option<&Value> {
        self.unbeaten.front().or_else(|| match self.beats {
            Ordering::Greater => self.sorted.keys().next_back(),
            _ => self.sorted.keys().next(),
        })
    }

    pub fn add(&mut self, value: &Value, weight: i64) {
        if self.sorted.is_empty() {
            if weight == 1 {
                return self.push(value);
            }
            let mut oldest = self.queue.iter().take(OVERTAKEN_MAX + 1);
            if weight == -1
                && let Some(position) = oldest.position(|other| other == value)
            {
                return self.remove(position);
            }
            self.unbeaten = VecDeque::new();
            for value in std::mem::take(&mut self.queue) {
                add_to(&mut self.sorted, &value, 1);
            }
        }
        add_to(&mut self.sorted, value, weight);
    }

    fn push(&mut self, value: &Value) {
        let is_beaten = |last: &mut Value| value.cmp(last) == self.beats;
        while self.unbeaten.pop_back_if(is_beaten).is_some() {}
        self.unbeaten.push_back(value.clone());
        self.queue.push_back(value.clone());
    }

    fn remove(&mut self, position: usize) {
        for value in self.queue.range(..=position) {
            self.unbeaten.pop_front_if(|first| first == value);
        }
        self.queue.remove(position);
        for value in self.queue.range(..position).rev() {
            let best_later = self.unbeaten.front();
            if best_later.is_none_or(|later| later.cmp(value) != self.beats) {
                self.unbeaten.push_front(value.clone());
            }
        }
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn it_equals_a_search_of_all_values_and_sorts_only_when_they_leave_out_of_turn() {
        for seed in 0..200 {
            let mut rng = fastrand::Rng::with_seed(seed);
            let disorder = [0, 3, OVERTAKEN_MAX, 100][seed as usize % 4];
            let mut extremes = [Ordering::Less, Ordering::Greater].map(Extreme::new);
            let mut values: Vec<Value> = Vec::new();
            for turn in 0..400 {
                let is_filling = turn % 200 < 100;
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
                    .for_each(|extreme| extreme.add(&value, weight));
                let found = extremes.each_ref().map(Extreme::value);
                let expected = [values.iter().min(), values.iter().max()];
                assert_eq!(found, expected, "seed {seed}");
                assert!(disorder > 3 || extremes[0].sorted.is_empty(), "seed {seed}");
            }
        }
    }
}
