//! Decides which columns of a table hold the time, the keys and the values.
//!
//! A long table has one column of keys and one of values. A wide table has a column for each key,
//! named in the header. A single series has one value column, whose key is the file's stem.

use std::cmp::Reverse;
use std::ops::Range;

use rustc_hash::FxHashMap;

use crate::catalog::Matcher;
use crate::error::{Problem, quoted};
use crate::records::Cells;
use crate::time_columns::TimeColumns;
use crate::{names, numeral, timestamp};

/// The header, if any, and the first data rows, from which a layout is inferred.
pub(crate) struct Sample<'a> {
    pub header: Option<&'a Cells>,
    pub rows: &'a [Cells],
    pub matcher: &'a Matcher<'a>,
    pub width: usize,
}

impl Sample<'_> {
    pub fn columns(&self) -> Range<usize> {
        0..self.width
    }

    pub fn name(&self, column: usize) -> &str {
        self.header.map_or("", |header| header.get(column))
    }

    /// Returns the column's cells that are not blank.
    pub fn cells(&self, column: usize) -> impl Iterator<Item = &str> {
        self.rows
            .iter()
            .map(move |row| row.get(column))
            .filter(|cell| !cell.is_empty())
    }

    /// Whether at least half of the column's non-blank cells, and at least one, pass `test`.
    pub fn is_mostly(&self, column: usize, test: impl Fn(&str) -> bool) -> bool {
        let passed = self.cells(column).filter(|cell| test(cell)).count();
        passed > 0 && passed * 2 >= self.cells(column).count()
    }

    /// Whether some column holds clock times without dates. If so, a column of small numbers holds
    /// row numbers or days, and is not the time.
    pub fn has_clock_without_date(&self) -> bool {
        let is_clock = |cell: &str| cell.contains(':') && timestamp::parse_clock(cell).is_some();
        self.columns()
            .any(|column| self.is_mostly(column, is_clock))
    }

    fn match_count(&self, column: usize) -> usize {
        self.cells(column)
            .filter(|cell| self.matcher.matches(cell))
            .count()
    }

    fn has_row_numbers(&self) -> bool {
        let numbers: Option<Vec<u64>> = self.cells(0).map(|cell| cell.parse().ok()).collect();
        let is_counting = |numbers: &[u64]| {
            numbers.len() > 1
                && numbers
                    .windows(2)
                    .all(|pair| pair[0].abs_diff(pair[1]) == 1)
        };
        let name = self.name(0);
        let is_key = self.header.is_none() || names::key_rank(name).is_some();
        let is_wanted = self.matcher.matches(name)
            || names::value_rank(name).is_some()
            || (is_key && self.match_count(0) > 0);
        let is_numbering = match &numbers {
            Some(numbers) if self.header.is_none() => {
                numbers.is_sorted_by(|a, b| a < b) || numbers.is_sorted_by(|a, b| a > b)
            }
            Some(numbers) => names::is_row_number(name) || is_counting(numbers),
            None => false,
        };
        is_numbering && !is_wanted
    }
}

/// The roles of a table's columns.
#[derive(Debug)]
pub(crate) struct Layout {
    pub time: TimeColumns,
    pub values: Vec<ValueColumn>,
}

#[derive(Debug)]
pub(crate) struct ValueColumn {
    pub column: usize,
    pub key: KeySource,
}

/// Where the key of a value column comes from: another column of the row, or the header or stem.
#[derive(Debug)]
pub(crate) enum KeySource {
    InColumn(usize),
    Fixed(String),
}

impl Layout {
    /// Infers the layout. If `is_whole_file`, a sole value column may take the file's stem as its
    /// key, whatever its name. Otherwise it needs a generic name such as `value`.
    pub fn find(sample: &Sample<'_>, is_whole_file: bool) -> Result<Self, Problem> {
        let time = TimeColumns::find(sample).ok_or_else(|| no_time(sample))?;
        let is_in_use = |&column: &usize| {
            !sample.name(column).is_empty() || sample.cells(column).next().is_some()
        };
        let mut columns: Vec<_> = sample
            .columns()
            .filter(|&column| !time.contains(column))
            .filter(is_in_use)
            .collect();
        // If the only other column holds keys, the first one holds values, even if they count up
        // like row numbers.
        let is_value_and_key = matches!(columns[..], [0, key] if sample.match_count(key) > 0);
        if columns.len() > 1 && columns[0] == 0 && !is_value_and_key && sample.has_row_numbers() {
            columns.remove(0);
        }
        let values = match long_column(sample, &columns) {
            Some(value) => vec![value],
            None => wide_columns(sample, &columns, is_whole_file)?,
        };
        Ok(Layout { time, values })
    }
}

fn no_time(sample: &Sample<'_>) -> Problem {
    let first = sample
        .rows
        .first()
        .map(|row| row.iter().take(20).collect::<Vec<_>>().join(", "));
    Problem::NoTime(quoted(&first.unwrap_or_default()))
}

fn named_value(sample: &Sample<'_>, columns: &[usize]) -> Option<usize> {
    let ranked = columns
        .iter()
        .filter_map(|&c| Some((names::value_rank(sample.name(c))?, c)));
    ranked.min().map(|(_, column)| column)
}

/// Finds the only column that can hold the values: it is named so, it is the only column, or it is
/// the only numeric one.
fn only_value(sample: &Sample<'_>, columns: &[usize]) -> Option<usize> {
    let only = |test: &dyn Fn(usize) -> bool| {
        let mut passed = columns.iter().copied().filter(|&column| test(column));
        passed.next().filter(|_| passed.next().is_none())
    };
    named_value(sample, columns)
        .or_else(|| only(&|_| true))
        .or_else(|| only(&|column| sample.is_mostly(column, numeral::is_number)))
}

/// Returns the value column and its key column, if the table is long.
fn long_column(sample: &Sample<'_>, columns: &[usize]) -> Option<ValueColumn> {
    let has_sensor_header = columns
        .iter()
        .any(|&c| sample.matcher.matches(sample.name(c)));
    let key_rank = |column| names::key_rank(sample.name(column));
    let is_text = |column| !sample.is_mostly(column, numeral::is_number);
    let (match_count, _, Reverse(key)) = columns
        .iter()
        .filter(|&&c| key_rank(c).is_some() || sample.header.is_none() || is_text(c))
        .filter(|&&c| key_rank(c).is_some() || names::value_rank(sample.name(c)).is_none())
        .map(|&c| {
            let rank = key_rank(c).unwrap_or(usize::MAX);
            (sample.match_count(c), Reverse(rank), Reverse(c))
        })
        .max()?;
    let mut others = columns.to_vec();
    others.retain(|&column| column != key);
    let is_key_named = key_rank(key).is_some();
    let is_value_named = named_value(sample, &others).is_some();
    let is_long = if has_sensor_header {
        match_count > 0 && is_key_named && is_value_named
    } else {
        // If no sampled cell matches a sensor, a text column may hold units or remarks, not keys.
        let is_series = sample.matcher.matches(&sample.matcher.stem);
        let is_surely_key = key_rank(key).is_some_and(names::is_sure_key_rank) && is_value_named;
        let may_be_key = is_key_named || (sample.header.is_none() && is_text(key));
        match_count > 0 || is_surely_key || (may_be_key && !is_series)
    };
    let column = only_value(sample, &others).filter(|_| is_long)?;
    Some(ValueColumn {
        column,
        key: KeySource::InColumn(key),
    })
}

/// Gives each of `columns` a fixed key, as in a wide table or a single series.
fn wide_columns(
    sample: &Sample<'_>,
    columns: &[usize],
    is_whole_file: bool,
) -> Result<Vec<ValueColumn>, Problem> {
    let matcher = sample.matcher;
    let mut column_of_sensor = FxHashMap::default();
    for &column in columns {
        for sensor in matcher.sensors(sample.name(column)) {
            if let Some(first) = column_of_sensor.insert(sensor, column) {
                let sensor = matcher.catalog.sensors[sensor].sensor.name.to_string();
                return Err(Problem::RepeatedColumn {
                    first: first + 1,
                    second: column + 1,
                    sensor,
                });
            }
        }
    }
    let series = if is_whole_file {
        only_value(sample, columns)
    } else {
        named_value(sample, columns)
    };
    if sample.header.is_none() && series.is_none() && !columns.is_empty() {
        return Err(Problem::NoHeader(columns.len()));
    }
    let series = series.filter(|&column| {
        let name = sample.name(column);
        let is_stem_free = matcher
            .sensors(&matcher.stem)
            .iter()
            .any(|s| !column_of_sensor.contains_key(s));
        let is_generic = names::value_rank(name).is_some();
        !matcher.matches(name)
            && (name.is_empty() || (is_stem_free && (is_generic || column_of_sensor.is_empty())))
    });
    let value_column = |&column: &usize| {
        let key = match sample.name(column) {
            _ if series == Some(column) => matcher.stem.clone(),
            "" => format!("column {}", column + 1),
            name => name.to_owned(),
        };
        ValueColumn {
            column,
            key: KeySource::Fixed(key),
        }
    };
    Ok(columns.iter().map(value_column).collect())
}
