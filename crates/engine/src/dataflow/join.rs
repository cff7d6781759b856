//! Maintains inner joins, OPTIONAL, MINUS and EXISTS, as a symmetric hash join.

use super::index::{Index, key_of};
use super::{Batch, Change, LimitExceeded, SharedState, Stage};
use crate::Value;
use crate::expression::Row;
use crate::plan::{JoinKind, JoinSpec};

pub(super) struct Join {
    spec: JoinSpec,
    /// `None` if the right side never changes, because then nothing probes the left rows.
    left: Option<Index>,
    right: Index,
    /// Where the last round has interrupted the step, if it has.
    interrupted: Option<Box<Position>>,
}

/// A place in a step, which applies all changes of the right side and then those of the left.
struct Position {
    side: Side,
    /// What is left of that side's latest batch.
    changes: std::vec::IntoIter<Change>,
    is_last_batch: bool,
}

#[derive(Clone, Copy, PartialEq)]
enum Side {
    Right,
    Left,
}

impl Position {
    fn of_next_batch(
        side: Side,
        stage: &mut Stage,
        shared: &mut SharedState,
    ) -> Result<Self, LimitExceeded> {
        let batch = stage.run(shared)?;
        Ok(Position {
            side,
            changes: batch.changes.into_iter(),
            is_last_batch: batch.is_last,
        })
    }
}

impl Join {
    pub fn new(spec: JoinSpec, is_right_fixed: bool) -> Self {
        Join {
            spec,
            left: (!is_right_fixed).then(Index::default),
            right: Index::default(),
            interrupted: None,
        }
    }

    pub fn run(
        &mut self,
        left: &mut Stage,
        right: &mut Stage,
        shared: &mut SharedState,
    ) -> Result<Batch, LimitExceeded> {
        let mut output = Vec::new();
        let mut at = match self.interrupted.take() {
            Some(position) => *position,
            None => Position::of_next_batch(Side::Right, right, shared)?,
        };
        while !shared.is_round_over() {
            match (at.changes.next(), at.side, at.is_last_batch) {
                (Some(change), Side::Right, _) => self.change_right(change, &mut output, shared)?,
                (Some(change), Side::Left, _) => self.change_left(change, &mut output, shared)?,
                (None, Side::Right, false) => {
                    at = Position::of_next_batch(Side::Right, right, shared)?
                }
                (None, Side::Right, true) | (None, Side::Left, false) => {
                    at = Position::of_next_batch(Side::Left, left, shared)?
                }
                (None, Side::Left, true) => {
                    let (changes, is_last) = (output, true);
                    return Ok(Batch { changes, is_last });
                }
            }
        }
        self.interrupted = Some(at.into());
        Ok(Batch::partial(output))
    }

    fn change_right(
        &mut self,
        (row, weight): Change,
        output: &mut Vec<Change>,
        shared: &mut SharedState,
    ) -> Result<(), LimitExceeded> {
        let spec = &self.spec;
        let key = key_of(&row, &spec.key);
        let mut probed_count = 0;
        for (left, counts) in self
            .left
            .iter_mut()
            .filter(|left| !left.is_empty())
            .flat_map(|left| left.rows(&key))
        {
            probed_count += 1;
            if !is_match(spec, left, &row, weight, shared) {
                continue;
            }
            if spec.merges() {
                output.push((merged(left, &row), product(counts.copies, weight)?));
            }
            let had_match = counts.matches > 0;
            counts.matches += weight;
            if had_match != (counts.matches > 0) {
                output.extend(outer_row(spec, left, !had_match).map(|row| (row, counts.copies)));
                output.extend(outer_row(spec, left, had_match).map(|row| (row, -counts.copies)));
            }
        }
        shared.stored_row_count += self.right.add(key, row, weight, 0);
        shared.charge(probed_count)
    }

    fn change_left(
        &mut self,
        (row, weight): Change,
        output: &mut Vec<Change>,
        shared: &mut SharedState,
    ) -> Result<(), LimitExceeded> {
        let spec = &self.spec;
        let key = key_of(&row, &spec.key);
        let mut probed_count = 0;
        let mut matches = 0;
        for (right, counts) in self
            .right
            .rows(&key)
            .inspect(|_| probed_count += 1)
            .filter(|(right, _)| is_match(spec, &row, right, weight, shared))
        {
            matches += counts.copies;
            if spec.merges() {
                output.push((merged(&row, right), product(counts.copies, weight)?));
            }
        }
        output.extend(outer_row(spec, &row, matches > 0).map(|row| (row, weight)));
        if let Some(left) = &mut self.left {
            shared.stored_row_count += left.add(key, row, weight, matches);
        }
        shared.charge(probed_count)
    }
}

/// Multiplies two weights. The bound is far below overflow, because weights are also summed.
fn product(a: i64, b: i64) -> Result<i64, LimitExceeded> {
    a.checked_mul(b)
        .filter(|copies| copies.abs() < 1 << 32)
        .ok_or(LimitExceeded::Copies)
}

fn merged(left: &Row, right: &Row) -> Row {
    left.iter()
        .zip(right)
        .map(|(left, right)| left.as_ref().or(right.as_ref()).cloned())
        .collect()
}

/// Returns whether two rows that have the same key are compatible and meet the join's condition.
fn is_match(
    spec: &JoinSpec,
    left: &Row,
    right: &Row,
    weight: i64,
    shared: &mut SharedState,
) -> bool {
    let mut both_bound = spec
        .shared
        .iter()
        .filter_map(|slot| left[*slot].as_ref().zip(right[*slot].as_ref()));
    let has_common_variable = !spec.key.is_empty() || both_bound.clone().next().is_some();
    both_bound.all(|(left, right)| left == right)
        && (spec.kind != JoinKind::Minus || has_common_variable)
        && spec.condition.as_ref().is_none_or(|condition| {
            (shared.errors).test(condition, &merged(left, right), weight, shared.now)
        })
}

/// Returns the row that a left row contributes apart from its merges with right rows.
fn outer_row(spec: &JoinSpec, left: &Row, has_match: bool) -> Option<Row> {
    let with = |slot: usize, value: Option<Value>| {
        let mut row = left.clone();
        row[slot] = value;
        row
    };
    match spec.kind {
        JoinKind::Join => None,
        JoinKind::Exists(answer) => Some(with(answer, Some(Value::Boolean(has_match)))),
        _ if has_match => None,
        JoinKind::Optional | JoinKind::Minus => Some(left.clone()),
        JoinKind::ReflexivePath { from, to } => {
            (left[to].is_none() || left[to] == left[from]).then(|| with(to, left[from].clone()))
        }
    }
}
