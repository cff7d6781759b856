//! The operators with two inputs: joins, OPTIONAL, MINUS and EXISTS.

use super::index::{Index, Tally, key_of};
use super::{Change, Shared, TooLarge};
use crate::expression::Row;
use crate::plan::{Combination, Kind, ROWS_MAX};
use crate::{Time, Value};

pub(super) struct Combine {
    how: Combination,
    /// `None` if the right side never changes, so that nothing ever looks the left rows up.
    left: Option<Index>,
    right: Index,
}

impl Combine {
    pub fn new(how: Combination, is_right_fixed: bool) -> Self {
        Combine {
            how,
            left: (!is_right_fixed).then(Index::default),
            right: Index::default(),
        }
    }

    pub fn apply(
        &mut self,
        left: Vec<Change>,
        right: Vec<Change>,
        shared: &mut Shared,
    ) -> Result<Vec<Change>, TooLarge> {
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
        shared: &mut Shared,
    ) -> Result<(), TooLarge> {
        let how = &self.how;
        let key = key_of(&row, &how.key);
        let mut seen_count = 0;
        for (left, tally) in self
            .left
            .iter_mut()
            .filter(|left| !left.is_empty())
            .flat_map(|left| left.rows(&key))
        {
            seen_count += 1;
            if !how.matches(left, &row, shared.now) {
                continue;
            }
            if how.merges() {
                output.push((merged(left, &row), product(tally.copies, weight)?));
            }
            let had_match = tally.matches > 0;
            tally.matches += weight;
            if had_match != (tally.matches > 0) {
                output.extend(how.alone(left, !had_match).map(|row| (row, tally.copies)));
                output.extend(how.alone(left, had_match).map(|row| (row, -tally.copies)));
            }
        }
        shared.stored_row_count += self.right.add(
            key,
            row,
            Tally {
                copies: weight,
                matches: 0,
            },
        );
        if output.len() > ROWS_MAX {
            Err(TooLarge::Rows)
        } else {
            shared.spend(seen_count)
        }
    }

    fn change_left(
        &mut self,
        (row, weight): Change,
        output: &mut Vec<Change>,
        shared: &mut Shared,
    ) -> Result<(), TooLarge> {
        let how = &self.how;
        let key = key_of(&row, &how.key);
        let mut seen_count = 0;
        let mut matches = 0;
        for (right, tally) in self
            .right
            .rows(&key)
            .inspect(|_| seen_count += 1)
            .filter(|(right, _)| how.matches(&row, right, shared.now))
        {
            matches += tally.copies;
            if how.merges() {
                output.push((merged(&row, right), product(tally.copies, weight)?));
            }
        }
        output.extend(how.alone(&row, matches > 0).map(|row| (row, weight)));
        if let Some(left) = &mut self.left {
            shared.stored_row_count += left.add(
                key,
                row,
                Tally {
                    copies: weight,
                    matches,
                },
            );
        }
        if output.len() > ROWS_MAX {
            Err(TooLarge::Rows)
        } else {
            shared.spend(seen_count)
        }
    }
}

/// Bounded well below overflow, since counts of copies are also added up.
fn product(a: i64, b: i64) -> Result<i64, TooLarge> {
    a.checked_mul(b)
        .filter(|copies| copies.abs() < 1 << 32)
        .ok_or(TooLarge::Rows)
}

fn merged(left: &Row, right: &Row) -> Row {
    left.iter()
        .zip(right)
        .map(|(left, right)| left.as_ref().or(right.as_ref()).cloned())
        .collect()
}

impl Combination {
    pub(crate) fn merges(&self) -> bool {
        matches!(self.kind, Kind::Join | Kind::Walk { .. } | Kind::Optional)
    }

    /// For two rows with the same key.
    fn matches(&self, left: &Row, right: &Row, now: Time) -> bool {
        let mut both_bound = self
            .shared
            .iter()
            .filter_map(|slot| left[*slot].as_ref().zip(right[*slot].as_ref()));
        let has_common_variable = !self.key.is_empty() || both_bound.clone().next().is_some();
        both_bound.all(|(left, right)| left == right)
            && (self.kind != Kind::Minus || has_common_variable)
            && self
                .condition
                .as_ref()
                .is_none_or(|condition| condition.holds(&merged(left, right), now))
    }

    /// What a left row gives besides its merges with right rows.
    fn alone(&self, left: &Row, has_match: bool) -> Option<Row> {
        let with = |slot: usize, value: Option<Value>| {
            let mut row = left.clone();
            row[slot] = value;
            row
        };
        match self.kind {
            Kind::Join => None,
            Kind::Exists(answer) => Some(with(answer, Some(Value::Boolean(has_match)))),
            _ if has_match => None,
            Kind::Optional | Kind::Minus => Some(left.clone()),
            Kind::Walk { from, to } => {
                (left[to].is_none() || left[to] == left[from]).then(|| with(to, left[from].clone()))
            }
        }
    }
}
