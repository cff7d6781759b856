//! Maintains inner joins, OPTIONAL, MINUS and EXISTS, as a symmetric hash join.

use super::index::{Index, key_of};
use super::{Change, LimitExceeded, SharedState};
use crate::expression::Row;
use crate::plan::{JoinKind, JoinSpec};
use crate::{Time, Value};

pub(super) struct Join {
    spec: JoinSpec,
    /// `None` if the right side never changes, because then nothing probes the left rows.
    left: Option<Index>,
    right: Index,
}

impl Join {
    pub fn new(spec: JoinSpec, is_right_fixed: bool) -> Self {
        Join {
            spec,
            left: (!is_right_fixed).then(Index::default),
            right: Index::default(),
        }
    }

    pub fn apply(
        &mut self,
        left: Vec<Change>,
        right: Vec<Change>,
        shared: &mut SharedState,
    ) -> Result<Vec<Change>, LimitExceeded> {
        let mut output = Vec::new();
        for change in right {
            self.change_right(change, &mut output, shared)?;
        }
        for change in left {
            self.change_left(change, &mut output, shared)?;
        }
        Ok(output)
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
            if !is_match(spec, left, &row, shared.now) {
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
        shared.charge(output.len(), probed_count)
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
            .filter(|(right, _)| is_match(spec, &row, right, shared.now))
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
        shared.charge(output.len(), probed_count)
    }
}

/// Multiplies two weights. The bound is far below overflow, because weights are also summed.
fn product(a: i64, b: i64) -> Result<i64, LimitExceeded> {
    a.checked_mul(b)
        .filter(|copies| copies.abs() < 1 << 32)
        .ok_or(LimitExceeded::Rows)
}

fn merged(left: &Row, right: &Row) -> Row {
    left.iter()
        .zip(right)
        .map(|(left, right)| left.as_ref().or(right.as_ref()).cloned())
        .collect()
}

/// Returns whether two rows that have the same key are compatible and meet the join's condition.
fn is_match(spec: &JoinSpec, left: &Row, right: &Row, now: Time) -> bool {
    let mut both_bound = spec
        .shared
        .iter()
        .filter_map(|slot| left[*slot].as_ref().zip(right[*slot].as_ref()));
    let has_common_variable = !spec.key.is_empty() || both_bound.clone().next().is_some();
    both_bound.all(|(left, right)| left == right)
        && (spec.kind != JoinKind::Minus || has_common_variable)
        && spec
            .condition
            .as_ref()
            .is_none_or(|condition| condition.holds(&merged(left, right), now))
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
