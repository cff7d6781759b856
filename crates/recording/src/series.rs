//! Detects several meters, devices or series under one key, even if no two readings share a time.
//!
//! A column names series if its name says so and it does not merely number the rows, or if it
//! changes just where the time starts again.

use std::cmp::Reverse;

use leafward_engine::Time;

use crate::error::quoted;
use crate::keys::Key;
use crate::rows::Rows;
use crate::warnings::{self, Kind, Warnings};
use crate::{names, numeral, selector, timestamp};

const COLUMNS_MAX: usize = 16;
const LABELS_MAX: usize = 32;
const LABEL_MAX_BYTES: usize = 256;
/// The labels that are remembered for all keys of one file.
pub(crate) const FILE_LABELS_MAX: usize = 500_000;
/// A column is given up after this many new labels in a row, because it numbers the rows.
const UNKNOWN_LABELS_MAX: u32 = 10_000;

/// A value of a column that may name a series, and the period of its readings.
#[derive(Clone)]
pub(crate) struct Label {
    pub text: Box<str>,
    /// The line on which the label first occurs, in a format that has lines.
    pub line: Option<u64>,
    first: Time,
    last: Time,
}

impl Label {
    fn new(text: &str, line: Option<u64>, time: Time) -> Self {
        Label {
            text: text.into(),
            line,
            first: time,
            last: time,
        }
    }

    fn extend(&mut self, time: Time) {
        (self.first, self.last) = (self.first.min(time), self.last.max(time));
    }

    fn contains(&self, time: Time) -> bool {
        (self.first..=self.last).contains(&time)
    }

    fn overlaps(&self, other: &Label) -> bool {
        self.first < other.last && other.first < self.last
    }
}

/// A column, and two of its labels in the order in which they first occur.
pub(crate) type LabelPair<'a> = (&'a str, [&'a Label; 2]);

struct Column {
    name: Box<str>,
    labels: Vec<Label>,
    unknown_count: u32,
}

impl Column {
    /// Whether the column holds units, or is an unused column of values such as `room` or `probe`.
    fn is_of_no_series(&self) -> bool {
        let is_fraction = |label: &Label| {
            let fraction = label.text.split_once(['.', ',']).map(|(_, digits)| digits);
            numeral::is_number(&label.text) && fraction.is_some_and(|digits| digits != "0")
        };
        names::is_unit(&self.name) || self.labels.iter().any(is_fraction)
    }

    fn overlapping(&self) -> Option<[&Label; 2]> {
        self.labels.iter().enumerate().find_map(|(index, later)| {
            let mut earlier = self.labels[..index].iter();
            Some([earlier.find(|label| label.overlaps(later))?, later])
        })
    }

    /// Returns the first two labels, unless each row has its own, as it has a number or a UUID.
    fn successive(&self) -> Option<[&Label; 2]> {
        let [first, second, ..] = &self.labels[..] else {
            return None;
        };
        let has_period = self.labels.iter().any(|label| label.first < label.last);
        let is_number = numeral::is_number(&first.text);
        let may_number_rows = is_number || names::is_bare_id(&self.name);
        // A `meter` whose number only rises is a meter's reading, and not its name.
        let may_count = is_number && !names::is_identifier(&self.name);
        ((has_period || !may_number_rows) && !may_count).then_some([first, second])
    }
}

/// The labels under which one key's readings came.
#[derive(Default)]
pub(crate) struct Labels {
    columns: Vec<Column>,
}

impl Labels {
    /// Notes a reading. `room` is the number of labels that the file may still add.
    pub fn add(&mut self, name: &str, text: &str, time: Time, line: Option<u64>, room: &mut usize) {
        if text.is_empty() || text.len().max(name.len()) > LABEL_MAX_BYTES {
            return;
        }
        let position = self.columns.iter().position(|column| *column.name == *name);
        let column = match position {
            Some(position) => &mut self.columns[position],
            None if self.columns.len() < COLUMNS_MAX && *room > 0 => {
                self.columns.reserve_exact(1);
                self.columns.push_mut(Column {
                    name: name.into(),
                    labels: Vec::with_capacity(1),
                    unknown_count: 0,
                })
            }
            None => return,
        };
        if column.unknown_count > UNKNOWN_LABELS_MAX {
            return;
        }
        if let Some(label) = column.labels.iter_mut().find(|label| *label.text == *text) {
            label.extend(time);
            column.unknown_count = 0;
        } else if column.labels.len() < LABELS_MAX && *room > 0 {
            *room -= 1;
            column.labels.push(Label::new(text, line, time));
        } else {
            column.unknown_count += 1;
        }
    }

    /// Returns two labels of different series. Labels whose periods overlap come first, and then
    /// those of the column that tells most series apart.
    pub fn mixed(&self) -> Option<LabelPair<'_>> {
        let columns = self.columns.iter();
        let found = columns.filter_map(|column| {
            let overlapping = column.overlapping();
            let pair = overlapping.or_else(|| column.successive())?;
            let rank = (overlapping.is_none(), Reverse(column.labels.len()));
            Some((rank, (&*column.name, pair))).filter(|_| !column.is_of_no_series())
        });
        found.min_by_key(|(rank, _)| *rank).map(|(_, pair)| pair)
    }

    /// Returns the first two units, if a column of units has several.
    pub fn changed_unit(&self) -> Option<LabelPair<'_>> {
        self.columns
            .iter()
            .find_map(|column| match &column.labels[..] {
                [old, new, ..] if names::is_unit(&column.name) => Some((&*column.name, [old, new])),
                _ => None,
            })
    }
}

/// Detects series that lie one below the other, whatever the name of their column: it keeps its
/// first value until the row at which the time starts again.
#[derive(Default)]
pub(crate) struct Stack {
    /// The position, name and text of each column that has not changed yet.
    constants: Vec<(usize, Box<str>, Box<str>)>,
    /// The first row's line and the period of the first series, and its latest row's time.
    first_series: Option<(Label, Time)>,
    second_series: Option<(usize, Box<str>, Label)>,
    second_series_row: u64,
    /// Whether a row of the second series fell into the period of the first.
    has_overlap: bool,
}

impl Stack {
    /// Notes the current row. Returns whether it belongs to a second series that overlaps the first.
    /// That is never so for the first such row, which may just be late.
    pub fn add(&mut self, rows: &Rows<'_>, time: Time) -> bool {
        let Some((first, latest)) = &mut self.first_series else {
            self.first_series = Some((Label::new("", Some(rows.line), time), time));
            // `Labels` watches the columns that are known to name a series.
            let usable = rows.other_columns().filter(|other| {
                !other.is_label
                    && (1..=LABEL_MAX_BYTES).contains(&other.text.len())
                    && !names::mentions_zone(&other.name)
                    && (numeral::is_number(other.text) || !timestamp::is_evident_time(other.text))
            });
            let constants =
                usable.map(|other| (other.column, other.name.into(), other.text.into()));
            self.constants = constants.take(COLUMNS_MAX).collect();
            // A text is more likely to name a series than a number is.
            self.constants
                .sort_by_key(|(_, _, text)| numeral::is_number(text));
            return false;
        };
        if let Some((column, name, _)) = &self.second_series {
            let is_other = rows
                .cell_if_named(*column, name)
                .is_some_and(|text| *text != *first.text);
            self.has_overlap |= is_other && first.contains(time);
            return is_other && self.has_overlap;
        }
        if self.constants.is_empty() {
            return false;
        }
        let starts_again = first.first < first.last
            && ((*latest == first.last && time < *latest)
                || (*latest == first.first && time > *latest));
        self.constants.retain(|(column, name, constant)| {
            let text = rows.cell_if_named(*column, name);
            let Some(text) = text.filter(|text| !text.is_empty() && **text != **constant) else {
                return true;
            };
            if starts_again && self.second_series.is_none() {
                first.text = constant.clone();
                self.second_series_row = rows.index;
                let label = Label::new(text, Some(rows.line), time);
                self.second_series = Some((*column, name.clone(), label));
            }
            false
        });
        if self.second_series.is_none() {
            first.extend(time);
            *latest = time;
        } else {
            self.has_overlap = first.contains(time);
        }
        false
    }

    pub fn is_in_first_series(&self, row_index: u64) -> bool {
        row_index < self.second_series_row
    }

    /// Returns the labels of the two series, once the second has begun.
    pub fn labels(&self) -> Option<LabelPair<'_>> {
        let ((first, _), (_, name, second)) = self
            .first_series
            .as_ref()
            .zip(self.second_series.as_ref())?;
        Some((name, [first, second]))
    }
}

/// Warns if the key's sensors got the readings of several series, or in several units.
pub(crate) fn warn_of_labels(
    text: &str,
    key: &Key<'_>,
    stacked: Option<LabelPair<'_>>,
    rows: &Rows<'_>,
    warnings: &mut Warnings,
) {
    let mixed = key.labels.mixed().or(stacked);
    for target in &key.targets {
        let name = &target.sensor.name;
        if let Some((column, [first, second])) = mixed {
            let subject = format!("{name} {column}");
            warnings.add(
                Kind::MixedSeries,
                &subject,
                rows.path(),
                second.line,
                || {
                    let recorded = &rows.matcher.catalog.sensors[target.index as usize];
                    let key = selector::key_to_extend(recorded.key(), text);
                    format!(
                        "sensor {name} gets rows whose {} is {}, as here, and {}, as on line {}; \
                     if they are of different series, {}",
                        quoted(column),
                        quoted(&second.text),
                        quoted(&first.text),
                        first.line.unwrap_or_default(),
                        selector::advice(key, column, &first.text)
                    )
                },
            );
        } else if let Some((_, [old, new])) = key.labels.changed_unit() {
            let why = || warnings::changed_unit(name, &old.text, &new.text);
            warnings.add(Kind::ChangedUnit, name, rows.path(), new.line, why);
        }
    }
}
