//! Incremental evaluation: each operator turns changes of its inputs into changes of its output.
//!
//! Changes are applied in order, and no row is ever taken away before it was added.

mod aggregate;
mod combine;
mod extreme;
mod group;
mod index;
mod sum;
mod volatile;

use rustc_hash::FxHashMap;

use combine::Combine;
use group::Grouping;
use volatile::Volatile;

use crate::expression::{Expr, Row, Slot};
use crate::plan::{Operation, Pattern, Plan, ROWS_MAX};
use crate::run::budget::describe_overrun;
use crate::{Time, Value};

/// A row, and how many copies of it are added or, if negative, taken away.
pub(crate) type Change = (Row, i64);

/// The most rows that the operators of one rule may keep between steps.
const STORED_ROWS_MAX: isize = 4_000_000;

#[derive(Debug, thiserror::Error)]
pub(crate) enum TooLarge {
    #[error("it needs more than {ROWS_MAX} rows in a step, or {STORED_ROWS_MAX} in memory")]
    Rows,
    #[error("{}", describe_overrun())]
    Work,
}

pub(crate) struct Dataflow {
    root: Stage,
    patterns: Vec<Pattern>,
    shared: Shared,
}

/// What all operators of a rule have in common.
struct Shared {
    /// For each pattern, its changes since the last step.
    inputs: Vec<Vec<Change>>,
    width: usize,
    now: Time,
    idle_slots: Vec<Slot>,
    /// The first time at which an operator must run without any input.
    wake_at: Option<Time>,
    stored_row_count: isize,
    /// How many more rows the joins may look at.
    left_rows: u64,
}

impl Shared {
    fn spend(&mut self, row_count: u64) -> Result<(), TooLarge> {
        self.left_rows = self
            .left_rows
            .checked_sub(row_count)
            .ok_or(TooLarge::Work)?;
        Ok(())
    }
}

enum Stage {
    /// Gives its rows in the first step.
    Table(Vec<Row>),
    Scan(usize),
    Combine(Box<(Stage, Stage, Combine)>),
    Union(Box<(Stage, Stage)>),
    Filter(Box<Stage>, Expr),
    Extend(Box<Stage>, Slot, Expr),
    Volatile(Box<(Stage, Volatile)>),
    /// With the slots to unbind.
    Project(Box<Stage>, Vec<Slot>),
    Distinct(Box<Stage>, FxHashMap<Row, i64>),
    Group(Box<(Stage, Grouping)>),
}

impl Dataflow {
    /// `may_repeat` tells for each pattern whether two sources can assert one triple, which the
    /// graph then holds only once.
    pub fn new(plan: Plan, may_repeat: &[bool]) -> Self {
        let inputs = vec![Vec::new(); plan.patterns.len()];
        Dataflow {
            root: Stage::new(plan.root, plan.width, may_repeat),
            patterns: plan.patterns,
            shared: Shared {
                inputs,
                width: plan.width,
                now: Time::MIN,
                idle_slots: plan.idle_slots,
                wake_at: None,
                stored_row_count: 0,
                left_rows: 0,
            },
        }
    }

    pub fn offer(&mut self, pattern: usize, triples: &[[&Value; 3]], weight: i64) {
        if let Some(row) = self.patterns[pattern].bind(triples, self.shared.width) {
            self.shared.inputs[pattern].push((row, weight));
        }
    }

    pub fn step(&mut self, now: Time, left_rows: &mut u64) -> Result<Vec<Change>, TooLarge> {
        self.shared.now = now;
        self.shared.wake_at = None;
        self.shared.left_rows = *left_rows;
        let changes = self.root.step(&mut self.shared)?;
        *left_rows = self.shared.left_rows;
        if self.shared.stored_row_count > STORED_ROWS_MAX {
            return Err(TooLarge::Rows);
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
            Operation::Combine { left, right, how } => {
                let is_right_fixed = matches!(*right, Operation::Table(_));
                Stage::Combine(Box::new((
                    stage(left),
                    stage(right),
                    Combine::new(how, is_right_fixed),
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

    fn step(&mut self, shared: &mut Shared) -> Result<Vec<Change>, TooLarge> {
        let mut changes;
        match self {
            Stage::Table(rows) => {
                changes = std::mem::take(rows)
                    .into_iter()
                    .map(|row| (row, 1))
                    .collect()
            }
            Stage::Scan(pattern) => changes = std::mem::take(&mut shared.inputs[*pattern]),
            Stage::Combine(parts) => {
                let (left, right, combine) = &mut **parts;
                changes = combine.apply(left.step(shared)?, right.step(shared)?, shared)?;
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
