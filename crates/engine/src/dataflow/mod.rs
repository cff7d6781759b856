//! Executes a plan incrementally: each operator turns deltas of its inputs into a delta of its
//! output.
//!
//! Relations are multisets. The changes in a delta are applied in order, and a row is never
//! retracted before it has been inserted.

mod aggregate;
mod extremum;
mod group;
mod index;
mod join;
mod sum;
mod volatile;

use rustc_hash::FxHashMap;

use group::Grouping;
use join::Join;
use volatile::Volatile;

use crate::budget::describe_overrun;
use crate::expression::{Expr, Row, Slot};
use crate::plan::{Operation, Pattern, Plan, ROWS_MAX};
use crate::{Time, Value};

/// A row and its weight: how many copies are inserted or, if it is negative, retracted.
pub(crate) type Change = (Row, i64);

/// The most rows that the operators of one rule may keep between steps.
const STORED_ROWS_MAX: isize = 4_000_000;

#[derive(Debug, thiserror::Error)]
pub(crate) enum LimitExceeded {
    #[error(
        "it needs more than {ROWS_MAX} rows in a step, or more than {STORED_ROWS_MAX} rows in memory"
    )]
    Rows,
    #[error("{}", describe_overrun())]
    Work,
}

/// A plan's operators with their state. `offer` buffers the changes of the input patterns, and
/// `step` propagates them and returns the changes of the solutions. After `step` has failed, the
/// state is inconsistent and the dataflow must be dropped.
pub(crate) struct Dataflow {
    root: Stage,
    patterns: Vec<Pattern>,
    shared: SharedState,
}

/// The state that all operators of a rule share.
struct SharedState {
    /// For each pattern, its changes since the last step.
    inputs: Vec<Vec<Change>>,
    width: usize,
    now: Time,
    passive_slots: Vec<Slot>,
    /// The first time at which an operator must run without any input.
    wake_at: Option<Time>,
    stored_row_count: isize,
    /// How many more rows the joins may look at.
    remaining_rows: u64,
}

impl SharedState {
    /// Checks the size of a join's output so far, and charges the rows that it probed to the budget.
    fn charge(&mut self, output_count: usize, row_count: u64) -> Result<(), LimitExceeded> {
        if output_count > ROWS_MAX {
            return Err(LimitExceeded::Rows);
        }
        self.remaining_rows = self
            .remaining_rows
            .checked_sub(row_count)
            .ok_or(LimitExceeded::Work)?;
        Ok(())
    }
}

/// The stateful counterpart of an `Operation`.
enum Stage {
    /// Emits its rows in the first step, and nothing afterwards.
    Table(Vec<Row>),
    Scan(usize),
    Join(Box<(Stage, Stage, Join)>),
    Union(Box<(Stage, Stage)>),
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
        let inputs = vec![Vec::new(); plan.patterns.len()];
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
            },
        }
    }

    pub fn offer(&mut self, pattern: usize, triples: &[[&Value; 3]], weight: i64) {
        if let Some(row) = self.patterns[pattern].bind(triples, self.shared.width) {
            self.shared.inputs[pattern].push((row, weight));
        }
    }

    pub fn step(
        &mut self,
        now: Time,
        remaining_rows: &mut u64,
    ) -> Result<Vec<Change>, LimitExceeded> {
        self.shared.now = now;
        self.shared.wake_at = None;
        self.shared.remaining_rows = *remaining_rows;
        let changes = self.root.step(&mut self.shared)?;
        *remaining_rows = self.shared.remaining_rows;
        if self.shared.stored_row_count > STORED_ROWS_MAX {
            return Err(LimitExceeded::Rows);
        }
        Ok(changes)
    }

    pub fn wake_at(&self) -> Option<Time> {
        self.shared.wake_at
    }
}

impl Stage {
    fn new(operation: Operation, width: usize, may_repeat: &[bool]) -> Stage {
        let stage = |operation: Box<Operation>| Stage::new(*operation, width, may_repeat);
        match operation {
            Operation::Table(mut rows) => {
                rows.iter_mut().for_each(|row| row.resize(width, None));
                Stage::Table(rows)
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
            Operation::Union(left, right) => Stage::Union(Box::new((stage(left), stage(right)))),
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

    fn step(&mut self, shared: &mut SharedState) -> Result<Vec<Change>, LimitExceeded> {
        let mut changes;
        match self {
            Stage::Table(rows) => {
                changes = std::mem::take(rows)
                    .into_iter()
                    .map(|row| (row, 1))
                    .collect()
            }
            Stage::Scan(pattern) => changes = std::mem::take(&mut shared.inputs[*pattern]),
            Stage::Join(parts) => {
                let (left, right, join) = &mut **parts;
                changes = join.apply(left.step(shared)?, right.step(shared)?, shared)?;
            }
            Stage::Union(sides) => {
                changes = sides.0.step(shared)?;
                changes.append(&mut sides.1.step(shared)?);
            }
            Stage::Filter(inner, test) => {
                changes = inner.step(shared)?;
                changes.retain(|(row, _)| test.holds(row, shared.now));
            }
            Stage::Extend(inner, slot, value) => {
                changes = inner.step(shared)?;
                changes
                    .iter_mut()
                    .for_each(|(row, _)| row[*slot] = value.evaluate(row, shared.now));
            }
            Stage::Volatile(parts) => changes = parts.1.apply(parts.0.step(shared)?, shared),
            Stage::Project(inner, hidden) => {
                changes = inner.step(shared)?;
                changes
                    .iter_mut()
                    .for_each(|(row, _)| hidden.iter().for_each(|slot| row[*slot] = None));
            }
            Stage::Distinct(inner, counts) => {
                changes = inner.step(shared)?;
                changes.retain_mut(|(row, weight)| {
                    *weight = index::count(counts, row, *weight);
                    shared.stored_row_count += *weight as isize;
                    *weight != 0
                });
            }
            Stage::Group(parts) => changes = parts.1.apply(parts.0.step(shared)?, shared),
        }
        Ok(changes)
    }
}
