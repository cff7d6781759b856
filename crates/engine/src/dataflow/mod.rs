//! Executes a plan incrementally: each operator turns deltas of its inputs into a delta of its
//! output.
//!
//! Relations are multisets. The changes in a delta are applied in order, and a row is never
//! retracted before it has been inserted.
//!
//! A step runs in rounds of bounded work. In a round each operator returns the next batch of its
//! delta, and an operator that is interrupted keeps its place for the next round.

mod aggregate;
mod extremum;
mod group;
mod index;
mod join;
mod volatile;

use std::collections::VecDeque;

use rustc_hash::FxHashMap;

use group::Grouping;
use join::Join;
use volatile::Volatile;

use crate::budget::describe_overrun;
use crate::expression::{Expr, ExpressionErrors, Row, Slot};
use crate::plan::{Operation, Pattern, Plan};
use crate::{Time, Value};

/// A row and its weight: how many copies are inserted or, if it is negative, retracted.
pub(crate) type Change = (Row, i64);

/// The most rows that the operators of one rule may keep between steps.
const STORED_ROWS_MAX: isize = 4_000_000;

/// Estimates of the memory for a stored row with its place in a table, and for each slot of a row
/// that is too wide to be held inline.
const ROW_BYTES: usize = 256;
const SLOT_BYTES: usize = size_of::<Option<Value>>();

#[derive(Debug, thiserror::Error)]
pub(crate) enum LimitExceeded {
    #[error("it needs more than {STORED_ROWS_MAX} rows in memory")]
    Rows,
    #[error("one of its solutions matches in more than 4 billion ways")]
    Copies,
    #[error("{}", describe_overrun())]
    Work,
}

/// A part of a step's delta.
pub(crate) struct Batch {
    pub changes: Vec<Change>,
    /// The delta is complete. Otherwise the round is over, and the next round continues it.
    pub is_last: bool,
}

impl Batch {
    fn partial(changes: Vec<Change>) -> Self {
        let is_last = false;
        Batch { changes, is_last }
    }
}

/// A plan's operators with their state. `offer` buffers the changes of the input patterns. After
/// `begin_step`, calls of `run` propagate them, and nothing may be offered before the last batch.
/// After `run` has failed, the state is inconsistent and the dataflow must be dropped.
pub(crate) struct Dataflow {
    root: Stage,
    patterns: Vec<Pattern>,
    shared: SharedState,
}

/// The state that all operators of a rule share.
struct SharedState {
    /// For each pattern, its changes since the last step.
    inputs: Vec<VecDeque<Change>>,
    width: usize,
    now: Time,
    passive_slots: Vec<Slot>,
    /// The first time at which an operator must run without any input.
    wake_at: Option<Time>,
    stored_row_count: isize,
    /// How many more rows the joins may look at before the rule stops.
    remaining_rows: u64,
    /// How many more rows the operators may handle before the round is over.
    round_rows: i64,
    errors: ExpressionErrors,
}

impl SharedState {
    /// Charges a change of a join's input, which has probed so many rows.
    fn charge(&mut self, probed_count: u64) -> Result<(), LimitExceeded> {
        self.round_rows -= 1 + probed_count as i64;
        self.remaining_rows = self
            .remaining_rows
            .checked_sub(probed_count)
            .ok_or(LimitExceeded::Work)?;
        Ok(())
    }

    fn is_round_over(&self) -> bool {
        self.round_rows <= 0
    }
}

/// Takes as many of the queued changes as the round has room for.
fn take_batch(queue: &mut VecDeque<Change>, round_rows: &mut i64) -> Batch {
    let room = usize::try_from(*round_rows).unwrap_or(0);
    let changes: Vec<Change> = if queue.len() <= room {
        std::mem::take(queue).into()
    } else {
        queue.drain(..room).collect()
    };
    *round_rows -= changes.len() as i64;
    let is_last = queue.is_empty();
    Batch { changes, is_last }
}

/// The stateful counterpart of an `Operation`.
enum Stage {
    /// Emits its rows in the first step, and nothing afterwards.
    Table(VecDeque<Change>),
    Scan(usize),
    Join(Box<(Stage, Stage, Join)>),
    /// The flag says that the left side has given its last batch of this step.
    Union(Box<(Stage, Stage, bool)>),
    Filter(Box<Stage>, Expr),
    Extend(Box<Stage>, Slot, Expr),
    Volatile(Box<(Stage, Volatile)>),
    /// Unbinds the listed slots.
    Project(Box<Stage>, Vec<Slot>),
    Distinct(Box<Stage>, FxHashMap<Row, i64>),
    Group(Box<(Stage, Grouping)>),
}

impl Dataflow {
    /// `may_repeat` says for each pattern whether two sources can assert the same triple. Such a
    /// scan is deduplicated, because a graph is a set.
    pub fn new(plan: Plan, may_repeat: &[bool]) -> Self {
        let inputs = vec![VecDeque::new(); plan.patterns.len()];
        Dataflow {
            root: Stage::new(plan.root, plan.width, may_repeat),
            patterns: plan.patterns,
            shared: SharedState {
                inputs,
                width: plan.width,
                now: Time::MIN,
                passive_slots: plan.passive_slots,
                wake_at: None,
                stored_row_count: 0,
                remaining_rows: 0,
                round_rows: 0,
                errors: ExpressionErrors::default(),
            },
        }
    }

    pub fn offer(&mut self, pattern: usize, triples: &[[&Value; 3]], weight: i64) {
        if let Some(row) = self.patterns[pattern].bind(triples, self.shared.width) {
            self.shared.inputs[pattern].push_back((row, weight));
        }
    }

    pub fn begin_step(&mut self, now: Time) {
        self.shared.now = now;
        self.shared.wake_at = None;
    }

    /// Runs one round of about `round_rows` rows. Returns the next changes of the solutions, and
    /// the rows that the round has handled.
    pub fn run(
        &mut self,
        round_rows: i64,
        remaining_rows: &mut u64,
    ) -> Result<(Batch, i64), LimitExceeded> {
        self.shared.remaining_rows = *remaining_rows;
        self.shared.round_rows = round_rows;
        let batch = self.root.run(&mut self.shared)?;
        *remaining_rows = self.shared.remaining_rows;
        if self.shared.stored_row_count > STORED_ROWS_MAX {
            return Err(LimitExceeded::Rows);
        }
        Ok((batch, round_rows - self.shared.round_rows))
    }

    /// Returns the errors of the expressions since the last call.
    pub fn take_errors(&mut self) -> ExpressionErrors {
        std::mem::take(&mut self.shared.errors)
    }

    pub fn memory_bytes(&self) -> usize {
        let width = self.shared.width;
        let is_spilled = width > Row::new().inline_size();
        let row_bytes = ROW_BYTES + usize::from(is_spilled) * width * SLOT_BYTES;
        self.shared.stored_row_count.unsigned_abs() * row_bytes
    }

    pub fn wake_at(&self) -> Option<Time> {
        self.shared.wake_at
    }
}

impl Stage {
    fn new(operation: Operation, width: usize, may_repeat: &[bool]) -> Stage {
        let stage = |operation: Box<Operation>| Stage::new(*operation, width, may_repeat);
        match operation {
            Operation::Table(table) => {
                Stage::Table(table.rows().map(|row| (row.to_row(width), 1)).collect())
            }
            Operation::Scan(pattern) if may_repeat[pattern] => {
                Stage::Distinct(Stage::Scan(pattern).into(), FxHashMap::default())
            }
            Operation::Scan(pattern) => Stage::Scan(pattern),
            Operation::Join { left, right, spec } => {
                let is_right_fixed = matches!(*right, Operation::Table(_));
                Stage::Join(Box::new((
                    stage(left),
                    stage(right),
                    Join::new(spec, is_right_fixed),
                )))
            }
            Operation::Union(left, right) => {
                Stage::Union(Box::new((stage(left), stage(right), false)))
            }
            Operation::Filter(inner, test) if test.is_volatile() => {
                Stage::Volatile(Box::new((stage(inner), Volatile::new(test, None))))
            }
            Operation::Filter(inner, test) => Stage::Filter(stage(inner).into(), test),
            Operation::Extend(inner, slot, value) if value.is_volatile() => {
                Stage::Volatile(Box::new((stage(inner), Volatile::new(value, Some(slot)))))
            }
            Operation::Extend(inner, slot, value) => {
                Stage::Extend(stage(inner).into(), slot, value)
            }
            Operation::Project(inner, kept) => Stage::Project(
                stage(inner).into(),
                (0..width).filter(|slot| !kept.contains(slot)).collect(),
            ),
            Operation::Distinct(inner) => {
                Stage::Distinct(stage(inner).into(), FxHashMap::default())
            }
            Operation::Group {
                inner,
                keys,
                aggregates,
            } => Stage::Group(Box::new((stage(inner), Grouping::new(keys, aggregates)))),
        }
    }

    fn run(&mut self, shared: &mut SharedState) -> Result<Batch, LimitExceeded> {
        let mut batch;
        match self {
            Stage::Table(rows) => batch = take_batch(rows, &mut shared.round_rows),
            Stage::Scan(pattern) => {
                batch = take_batch(&mut shared.inputs[*pattern], &mut shared.round_rows)
            }
            Stage::Join(parts) => {
                let (left, right, join) = &mut **parts;
                batch = join.run(left, right, shared)?;
            }
            Stage::Union(parts) => {
                let (left, right, is_left_done) = &mut **parts;
                batch = Batch::partial(Vec::new());
                if !*is_left_done {
                    batch = left.run(shared)?;
                    if !batch.is_last {
                        return Ok(batch);
                    }
                }
                let mut more = right.run(shared)?;
                batch.changes.append(&mut more.changes);
                (batch.is_last, *is_left_done) = (more.is_last, !more.is_last);
            }
            Stage::Filter(inner, test) => {
                batch = inner.run(shared)?;
                let (errors, now) = (&mut shared.errors, shared.now);
                (batch.changes).retain(|(row, weight)| errors.test(test, row, *weight, now));
            }
            Stage::Extend(inner, slot, value) => {
                batch = inner.run(shared)?;
                for (row, weight) in &mut batch.changes {
                    row[*slot] = shared.errors.evaluate(value, row, *weight, shared.now);
                }
            }
            Stage::Volatile(parts) => {
                let (inner, volatile) = &mut **parts;
                if volatile.must_wait_for_round(shared) {
                    return Ok(Batch::partial(Vec::new()));
                }
                batch = volatile.apply(inner.run(shared)?, shared);
            }
            Stage::Project(inner, hidden) => {
                batch = inner.run(shared)?;
                for (row, _) in &mut batch.changes {
                    hidden.iter().for_each(|slot| row[*slot] = None);
                }
            }
            Stage::Distinct(inner, counts) => {
                batch = inner.run(shared)?;
                batch.changes.retain_mut(|(row, weight)| {
                    *weight = index::count(counts, row, *weight);
                    shared.stored_row_count += *weight as isize;
                    *weight != 0
                });
            }
            Stage::Group(parts) => batch = parts.1.apply(parts.0.run(shared)?, shared),
        }
        Ok(batch)
    }
}
