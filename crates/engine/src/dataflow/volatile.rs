//! FILTER and BIND on the clock or on chance.
//!
//! Each row's result is remembered, so that taking the row away takes away what it gave.

use std::collections::hash_map::Entry;

use rustc_hash::FxHashMap;

use super::{Change, Shared};
use crate::expression::{Expr, Row, Slot};
use crate::time::earliest;
use crate::{Time, Value};

pub(super) struct Volatile {
    expression: Expr,
    /// Where a BIND puts its result; `None` for a FILTER.
    target: Option<Slot>,
    rows: FxHashMap<Row, Remembered>,
    /// No later than the earliest `due` of the rows.
    due: Option<Time>,
}

struct Remembered {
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
        }
    }

    pub fn apply(&mut self, changes: Vec<Change>, shared: &mut Shared) -> Vec<Change> {
        let Volatile {
            expression,
            target,
            rows,
            due,
        } = self;
        let now = shared.now;
        let follows_clock = target.is_none_or(|slot| !shared.idle_slots.contains(&slot));
        let evaluate = |row: &Row, copies| Remembered {
            copies,
            result: match target {
                Some(_) => expression.evaluate(row, now),
                None => expression.holds(row, now).then_some(Value::Boolean(true)),
            },
            due: follows_clock
                .then(|| expression.next_change(row, now))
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
        for (row, weight) in changes {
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
        if due.is_some_and(|due| due <= now) {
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
        shared.wake_at = earliest(shared.wake_at, *due);
        output
    }
}
