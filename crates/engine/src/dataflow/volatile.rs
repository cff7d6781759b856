//! Maintains a FILTER or BIND whose expression reads the clock or is random.
//!
//! Evaluating such an expression again could give another result. Each row's result is therefore
//! cached, so that retracting the row retracts exactly what its insertion emitted.

use std::collections::hash_map::Entry;

use rustc_hash::FxHashMap;

use super::{Batch, SharedState};
use crate::expression::{Expr, Row, Slot, next_change};
use crate::time::earliest;
use crate::{Time, Value};

pub(super) struct Volatile {
    expression: Expr,
    /// The slot that a BIND writes, or `None` for a FILTER.
    target: Option<Slot>,
    rows: FxHashMap<Row, CachedResult>,
    /// A lower bound on the `due` times of the rows.
    due: Option<Time>,
    /// The time of the last step that was charged for looking at every row.
    charged_at: Option<Time>,
}

struct CachedResult {
    copies: i64,
    result: Option<Value>,
    due: Option<Time>,
}

impl Volatile {
    pub fn new(expression: Expr, target: Option<Slot>) -> Self {
        Volatile {
            expression,
            target,
            rows: FxHashMap::default(),
            due: None,
            charged_at: None,
        }
    }

    /// Charges the round for the rows that the clock makes this step look at, and returns whether
    /// that has ended the round. The scan cannot pause, so a long one must not begin on the node's
    /// thread.
    pub fn must_wait_for_round(&mut self, shared: &mut SharedState) -> bool {
        let now = shared.now;
        if self.due.is_none_or(|due| due > now) || self.charged_at.replace(now) == Some(now) {
            return false;
        }
        shared.round_rows -= self.rows.len() as i64;
        shared.is_round_over()
    }

    pub fn apply(&mut self, batch: Batch, shared: &mut SharedState) -> Batch {
        let Volatile {
            expression,
            target,
            rows,
            due,
            ..
        } = self;
        let now = shared.now;
        let follows_clock = target.is_none_or(|slot| !shared.passive_slots.contains(&slot));
        let errors = &mut shared.errors;
        let mut evaluate = |row: &Row, copies| CachedResult {
            copies,
            result: match target {
                Some(_) => errors.evaluate(expression, row, copies, now),
                None => (errors.test(expression, row, copies, now)).then_some(Value::Boolean(true)),
            },
            due: follows_clock
                .then(|| next_change(expression, row, now))
                .flatten(),
        };
        let mut output = Vec::new();
        let mut emit = |row: &Row, result: &Option<Value>, weight| {
            if target.is_some() || result.is_some() {
                let mut row = row.clone();
                target.iter().for_each(|slot| row[*slot].clone_from(result));
                output.push((row, weight));
            }
        };
        for (row, weight) in batch.changes {
            match rows.entry(row) {
                Entry::Vacant(entry) => {
                    let fresh = evaluate(entry.key(), weight);
                    emit(entry.key(), &fresh.result, weight);
                    *due = earliest(*due, fresh.due);
                    entry.insert(fresh);
                    shared.stored_row_count += 1;
                }
                Entry::Occupied(mut entry) => {
                    emit(entry.key(), &entry.get().result, weight);
                    entry.get_mut().copies += weight;
                    if entry.get().copies == 0 {
                        entry.remove();
                        shared.stored_row_count -= 1;
                    }
                }
            }
        }
        if batch.is_last && due.is_some_and(|due| due <= now) {
            *due = None;
            for (row, known) in rows.iter_mut() {
                if known.due.is_some_and(|due| due <= now) {
                    let fresh = evaluate(row, known.copies);
                    if fresh.result != known.result {
                        emit(row, &fresh.result, known.copies);
                        emit(row, &known.result, -known.copies);
                    }
                    *known = fresh;
                }
                *due = earliest(*due, known.due);
            }
        }
        if batch.is_last {
            shared.wake_at = earliest(shared.wake_at, *due);
        }
        Batch {
            changes: output,
            ..batch
        }
    }
}
