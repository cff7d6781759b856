//! Decides which columns of a table hold the time, the keys and the values.
//!
//! A long table has one column of keys and one of values. A wide table has a column for each key,
//! named in the header. A single series has one value column, whose key is the file's stem.

use std::borrow::Cow;
use std::cmp::Reverse;
use std::ops::Range;

use rustc_hash::FxHashMap;

use crate::catalog::Matcher;
use crate::column_zone::ColumnZone;
use crate::error::{Problem, quoted};
use crate::records::Cells;
use crate::time_columns::TimeColumns;
use crate::{names, numeral, time_doubts, timestamp};

const LABELS_MAX: usize = 16;
/// The columns of an InfluxDB export that are not tags.
const INFLUX_COLUMNS: [&str; 5] = ["", "result", "table", "_start", "_stop"];

/// The header, if any, and the first data rows, from which a layout is inferred.
pub(crate) struct Sample<'a> {
    pub header: Option<&'a Cells>,
    pub rows: &'a [Cells],
    pub matcher: &'a Matcher<'a>,
    pub width: usize,
    /// The columns from here on belong to JSON objects around the rows, and never hold values.
    pub own_width: usize,
}

/// Returns a column's header, or a name like `column 3` if it has none.
pub(crate) fn shown_name(header: &str, column: usize) -> Cow<'_, str> {
    match header {
        "" => format!("column {}", column + 1).into(),
        name => name.into(),
    }
}

impl Sample<'_> {
    pub fn columns(&self) -> Range<usize> {
        0..self.width
    }

    pub fn name(&self, column: usize) -> &str {
        self.header.map_or("", |header| header.get(column))
    }

    pub fn shown_name(&self, column: usize) -> Cow<'_, str> {
        shown_name(self.name(column), column)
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
    /// The name of each column, which is blank in a table without a header.
    pub names: Cells,
    pub time: TimeColumns,
    pub zone: ColumnZone,
    pub values: Vec<ValueColumn>,
    /// The columns that give neither the time, nor a key, nor a sensor's values.
    pub others: Vec<usize>,
    /// Those of `others` that name a device, a place or a unit.
    pub labels: Vec<usize>,
    /// The columns by which a sensor picks its series.
    pub selecting: Vec<usize>,
    /// Each further column of times that may be meant for some values, and the column of `time`
    /// that it should agree with.
    pub rivals: Vec<(usize, usize)>,
    pub doubts: Vec<Doubt>,
}

/// A warning that applies to every row with some layout.
#[derive(Clone, Debug)]
pub(crate) struct Doubt {
    pub column: String,
    pub text: String,
}

impl Doubt {
    pub fn new(column: &str, text: String) -> Self {
        let column = column.to_owned();
        Doubt { column, text }
    }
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
    /// `is_tag` says which columns name a series, whatever they are called.
    pub fn new(
        names: Cells,
        time: TimeColumns,
        mut values: Vec<ValueColumn>,
        matcher: &Matcher<'_>,
        is_tag: impl Fn(usize) -> bool,
    ) -> Self {
        let mut is_used = vec![false; names.len()];
        for ValueColumn { column, key } in &values {
            match key {
                KeySource::InColumn(key) => (is_used[*key], is_used[*column]) = (true, true),
                KeySource::Fixed(key) => is_used[*column] = matcher.matches(key),
            }
        }
        let is_other = |&column: &usize| !is_used[column] && !time.contains(column);
        let others: Vec<_> = (0..names.len()).filter(is_other).collect();
        let is_influx = ["_field", "_value"].map(|own| names.iter().any(|name| name == own));
        let is_long = matches!(
            &values[..],
            [ValueColumn {
                key: KeySource::InColumn(_),
                ..
            }]
        );
        let labels = others.iter().copied().filter(|&column| {
            let name = names.get(column);
            is_tag(column)
                || names::is_label(name)
                || names::is_unit(name)
                || (is_long && names::may_head_keys(name))
                || (is_influx == [true; 2] && !INFLUX_COLUMNS.contains(&name))
        });
        let mut selecting = Vec::from_iter(0..names.len());
        selecting.retain(|&c| matcher.catalog.is_selecting(&shown_name(names.get(c), c)));
        values.retain(|value| {
            is_used[value.column] || selecting.binary_search(&value.column).is_err()
        });
        Layout {
            labels: labels.take(LABELS_MAX).collect(),
            names,
            time,
            zone: ColumnZone::Unstated,
            values,
            others,
            selecting,
            rivals: Vec::new(),
            doubts: Vec::new(),
        }
    }

    /// Makes the layout of a long table whose columns are known.
    pub fn long(
        names: Cells,
        time: TimeColumns,
        [key, column]: [usize; 2],
        matcher: &Matcher<'_>,
    ) -> Self {
        let key = KeySource::InColumn(key);
        Layout::new(
            names,
            time,
            vec![ValueColumn { column, key }],
            matcher,
            |_| false,
        )
    }

    /// Returns the columns of the keys and of the values, if the table is long.
    pub fn long_columns(&self) -> Option<[usize; 2]> {
        match self.values[..] {
            [
                ValueColumn {
                    column,
                    key: KeySource::InColumn(key),
                },
            ] => Some([key, column]),
            _ => None,
        }
    }

    /// Returns the layout of this long table with its keys in another column.
    pub fn with_key_column(&self, key: usize, matcher: &Matcher<'_>) -> Option<Self> {
        let [_, value] = self.long_columns()?;
        Some(Layout {
            zone: self.zone.clone(),
            rivals: self.rivals.clone(),
            doubts: self.doubts.clone(),
            ..Layout::long(self.names.clone(), self.time.clone(), [key, value], matcher)
        })
    }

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
        columns.retain(|&column| column < sample.own_width || sample.match_count(column) > 0);
        let values = match long_column(sample, &columns) {
            Some(value) => vec![value],
            None => {
                columns.retain(|&column| column < sample.own_width);
                wide_columns(sample, &columns, is_whole_file)?
            }
        };
        let mut names = Cells::default();
        (sample.columns()).for_each(|column| names.push(sample.name(column)));
        let mut layout = Layout::new(names, time, values, sample.matcher, |_| false);
        layout.zone = layout.time.zone(sample);
        layout.rivals = time_doubts::rivals(sample, &layout.time);
        layout.doubts = time_doubts::doubts(sample, &layout.time);
        layout.doubts.extend(second_value_column(sample, &layout));
        Ok(layout)
    }
}

/// Warns if the column of values, whose name is not a key, has a namesake that is ignored.
fn second_value_column(sample: &Sample<'_>, layout: &Layout) -> Option<Doubt> {
    let is_generic = |value: &&ValueColumn| match &value.key {
        KeySource::InColumn(_) => true,
        KeySource::Fixed(key) => *key == sample.matcher.stem,
    };
    let first = layout.values.iter().find(is_generic)?.column;
    let name = Some(sample.name(first)).filter(|name| !name.is_empty())?;
    let mut others = layout.others.iter();
    let second = others.find(|&&c| c != first && sample.name(c).eq_ignore_ascii_case(name))?;
    let text = format!(
        "columns {} and {} are both named {}, and only the values of the first are read; rename \
         one, or split the file",
        first + 1,
        second + 1,
        quoted(name)
    );
    Some(Doubt::new(name, text))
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
            let is_selecting = sample.matcher.catalog.is_selecting(sample.name(c));
            let rank = key_rank(c).filter(|_| !is_selecting).unwrap_or(usize::MAX);
            (sample.match_count(c), Reverse(rank), Reverse(c))
        })
        .max()?;
    let mut others = columns.to_vec();
    others.retain(|&column| column != key && column < sample.own_width);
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
    let mut unpicked = columns.to_vec();
    unpicked.retain(|&column| !matcher.catalog.is_selecting(&sample.shown_name(column)));
    let series = if is_whole_file {
        only_value(sample, &unpicked)
    } else {
        named_value(sample, &unpicked)
    };
    if sample.header.is_none() && series.is_none() && !columns.is_empty() {
        return Err(Problem::NoHeader(columns.len()));
    }
    let series = series.filter(|&column| {
        let name = sample.name(column);
        let (sensors, selections) = matcher.look_up(&matcher.stem);
        let is_stem_free =
            !selections.is_empty() || sensors.iter().any(|s| !column_of_sensor.contains_key(s));
        let is_generic = names::value_rank(name).is_some();
        !matcher.matches(name)
            && (name.is_empty() || (is_stem_free && (is_generic || column_of_sensor.is_empty())))
    });
    let value_column = |&column: &usize| {
        let key = if series == Some(column) {
            matcher.stem.clone()
        } else {
            sample.shown_name(column).into_owned()
        };
        ValueColumn {
            column,
            key: KeySource::Fixed(key),
        }
    };
    Ok(columns.iter().map(value_column).collect())
}
