//! Maintains GROUP BY, and emits at most one new row for each group in a step.

use rustc_hash::FxHashMap;

use super::aggregate::{Accumulator, type_error};
use super::index::{Key, key_of};
use super::{Batch, Change, ROW_BYTES, SharedState};
use crate::expression::{Row, Slot};
use crate::plan::Aggregate;

pub(super) struct Grouping {
    keys: Vec<Slot>,
    aggregates: Vec<Aggregate>,
    groups: FxHashMap<Key, Group>,
    touched: Vec<Key>,
    /// The memory of the values that all accumulators keep.
    kept_bytes: usize,
}

struct Group {
    row_count: i64,
    accumulators: Vec<Accumulator>,
    /// The row that was last emitted for this group, which must be retracted when it changes.
    emitted: Option<Row>,
    is_touched: bool,
}

impl Grouping {
    pub fn new(keys: Vec<Slot>, aggregates: Vec<Aggregate>) -> Self {
        let mut grouping = Grouping {
            keys,
            aggregates,
            groups: FxHashMap::default(),
            touched: Vec::new(),
            kept_bytes: 0,
        };
        // Without GROUP BY there is one group, even if there are no rows.
        if grouping.keys.is_empty() {
            grouping.touch(Key::new());
        }
        grouping
    }

    fn touch(&mut self, key: Key) -> (&mut Group, &[Aggregate]) {
        let group = self.groups.entry(key.clone()).or_insert_with(|| Group {
            row_count: 0,
            accumulators: self.aggregates.iter().map(Accumulator::new).collect(),
            emitted: None,
            is_touched: false,
        });
        if !std::mem::replace(&mut group.is_touched, true) {
            self.touched.push(key);
        }
        (group, &self.aggregates)
    }

    pub fn apply(&mut self, mut batch: Batch, shared: &mut SharedState) -> Batch {
        let size_before = self.size_in_rows();
        let mut kept_bytes = self.kept_bytes;
        for (row, weight) in batch.changes.drain(..) {
            let (group, aggregates) = self.touch(key_of(&row, &self.keys));
            group.row_count += weight;
            for (accumulator, aggregate) in group.accumulators.iter_mut().zip(aggregates) {
                kept_bytes -= accumulator.memory_bytes();
                accumulator.add(aggregate, &row, weight);
                if weight > 0 {
                    shared.errors.add(type_error(aggregate, &row));
                }
                kept_bytes += accumulator.memory_bytes();
            }
        }
        self.kept_bytes = kept_bytes;
        if batch.is_last {
            self.emit(&mut batch.changes, shared.width);
        }
        shared.stored_row_count += self.size_in_rows() - size_before;
        batch
    }

    fn size_in_rows(&self) -> isize {
        (self.groups.len() + self.kept_bytes / ROW_BYTES) as isize
    }

    fn emit(&mut self, changes: &mut Vec<Change>, width: usize) {
        for key in self.touched.drain(..) {
            let Some(group) = self.groups.get_mut(&key) else {
                continue;
            };
            group.is_touched = false;
            let row = (group.row_count > 0 || self.keys.is_empty()).then(|| {
                let mut row = Row::from_elem(None, width);
                self.keys
                    .iter()
                    .zip(&key)
                    .for_each(|(slot, value)| row[*slot].clone_from(value));
                for (accumulator, aggregate) in group.accumulators.iter().zip(&self.aggregates) {
                    row[aggregate.output] = accumulator.result(&aggregate.function);
                }
                row
            });
            if row != group.emitted {
                changes.extend(row.clone().map(|row| (row, 1)));
                changes.extend(std::mem::replace(&mut group.emitted, row).map(|row| (row, -1)));
            }
            if group.emitted.is_none() {
                self.groups.remove(&key);
            }
        }
    }
}
