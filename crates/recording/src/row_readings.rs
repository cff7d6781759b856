//! Turns the rows of a table, a JSON file or line protocol into readings.

use std::collections::VecDeque;

use leafward_engine::Time;

use crate::catalog::{Matcher, Selections, hints};
use crate::error::{Place, Problem, RecordingError, listed, quoted};
use crate::keys::Keys;
use crate::layout::shown_name;
use crate::options::Options;
use crate::rows::{Row, Rows};
use crate::sections::Sections;
use crate::selector;
use crate::series::{FILE_LABELS_MAX, Stack, warn_of_labels};
use crate::spool::Entry;
use crate::time_doubts::warn_of_ignored_columns;
use crate::time_resolver::TimeResolver;
use crate::values::ValueConverter;
use crate::warnings::{Kind, Warnings};

/// Yields the readings of one file in the file's order, in memory that does not grow with its
/// length. An error is the last item. The error that no key matches a sensor comes only at the
/// file's end.
pub(crate) struct RowReadings<'a> {
    rows: Rows<'a>,
    time_resolver: TimeResolver<'a>,
    values: ValueConverter,
    keys: Keys<'a>,
    /// The current row's further readings, each with the position of its cell among the row's.
    pending: VecDeque<(Entry, usize)>,
    /// The position of the latest reading's cell.
    latest_cell: usize,
    /// A reused buffer for a key that picks a series.
    series_key: String,
    label_room: usize,
    sections: Sections,
    stack: Stack,
    /// The first key that both series of `stack` have.
    stacked_key: Option<String>,
    warnings: Warnings,
    /// The number of cells that belong to a sensor but gave no reading.
    pub empty_count: u32,
    has_timed_row: bool,
    has_reading: bool,
    is_done: bool,
}

impl<'a> RowReadings<'a> {
    pub fn new(rows: Rows<'a>, options: &'a Options) -> Self {
        RowReadings {
            rows,
            time_resolver: TimeResolver::new(options),
            values: ValueConverter::new(options),
            keys: Keys::default(),
            pending: VecDeque::new(),
            latest_cell: 0,
            series_key: String::new(),
            label_room: FILE_LABELS_MAX,
            sections: Sections::default(),
            stack: Stack::default(),
            stacked_key: None,
            warnings: Warnings::default(),
            empty_count: 0,
            has_timed_row: false,
            has_reading: false,
            is_done: false,
        }
    }

    pub fn next_entry(&mut self) -> Option<Result<Entry, RecordingError>> {
        while self.pending.is_empty() && !self.is_done {
            if let Err(error) = self.read_row() {
                self.is_done = true;
                self.pending.clear();
                return Some(Err(error));
            }
        }
        let entry;
        (entry, self.latest_cell) = self.pending.pop_front()?;
        Some(Ok(entry))
    }

    /// Returns the row and the key of the latest reading.
    pub fn origin(&self) -> (&Rows<'a>, &str) {
        let cell = self.rows.cells().nth(self.latest_cell);
        (&self.rows, cell.map_or("", |cell| cell.key))
    }

    /// Returns how many bytes of the stored file have been read, for a progress bar.
    pub fn read_bytes(&self) -> u64 {
        self.rows.lines().read_bytes()
    }

    /// Returns the warnings about the rows read so far.
    pub fn into_warnings(mut self) -> Warnings {
        let path = self.rows.path();
        let unused = self.keys.unused().into_iter();
        for (text, key) in unused.filter(|(_, key)| key.cell_count > 0) {
            let place = Place::new(path, Some(key.first_line));
            self.warnings
                .add_unused(Some((text, place)), key.cell_count);
        }
        self.warnings.add_unused(None, self.keys.unnamed_cell_count);
        for (text, key) in self.keys.used() {
            let is_stacked = self.stacked_key.as_deref() == Some(text);
            let stacked = self.stack.labels().filter(|_| is_stacked);
            warn_of_labels(text, key, stacked, &self.rows, &mut self.warnings);
        }
        self.warnings.add_if_legacy_encoding(self.rows.lines());
        self.warnings
    }

    fn read_row(&mut self) -> Result<(), RecordingError> {
        let row = self.rows.advance()?;
        let (rows, warnings) = (&self.rows, &mut self.warnings);
        let time = match row {
            Row::Data => self.time_resolver.time(rows, warnings)?,
            Row::Broken(cause) => {
                warnings.add_here(Kind::UnreadableRow, "cells", rows, || cause);
                return Ok(());
            }
            Row::End => {
                self.is_done = true;
                return self.check_outcome();
            }
        };
        let Some(time) = time else {
            let why = || format!("{} is not a time", rows.time.quoted());
            warnings.add_here(Kind::UnreadableRow, "time", rows, why);
            return Ok(());
        };
        self.has_timed_row = true;
        warn_of_ignored_columns(rows, warnings);
        self.take_cells(time)
    }

    fn take_cells(&mut self, time: Time) -> Result<(), RecordingError> {
        let (rows, warnings) = (&self.rows, &mut self.warnings);
        let Some(layout) = rows.layout() else {
            return Ok(());
        };
        let is_stacked = self.stack.add(rows, time) && self.stacked_key.is_none();
        let earlier_end = self.sections.add(rows, time);
        for (position, cell) in rows.cells().enumerate() {
            // The cell goes to its own key, and then to the key of each way of picking a series.
            let (mut selections, mut step, mut is_taken): (&Selections, _, _) = (&[], 0, false);
            while step <= selections.len() {
                let text = match step.checked_sub(1) {
                    None => cell.key,
                    Some(index) => {
                        series_key(cell.key, &selections[index], rows, &mut self.series_key)
                    }
                };
                let key = match self.keys.get(text) {
                    None => self.keys.add(text, rows),
                    known => known,
                };
                if let (0, Some(key)) = (step, &key) {
                    selections = key.selections;
                }
                step += 1;
                let is_unused = !is_taken && step > selections.len() && !cell.text.is_empty();
                let Some(key) = key else {
                    self.keys.unnamed_cell_count += u64::from(is_unused);
                    continue;
                };
                if key.targets.is_empty() {
                    key.cell_count += u64::from(is_unused);
                    continue;
                }
                is_taken = true;
                if cell.text.is_empty() {
                    self.empty_count = self.empty_count.saturating_add(1);
                    continue;
                }
                let count_before = self.pending.len();
                for &target in &key.targets {
                    let Some(value) = self.values.convert(target, cell, rows, warnings)? else {
                        self.empty_count = self.empty_count.saturating_add(1);
                        continue;
                    };
                    let entry = Entry {
                        time,
                        sensor: target.index,
                        file: 0,
                        value,
                    };
                    self.pending.push_back((entry, position));
                }
                if self.pending.len() == count_before {
                    continue;
                }
                self.has_reading = true;
                for &column in &layout.labels {
                    let name = shown_name(layout.names.get(column), column);
                    let (label, line) = (rows.cell(column), Some(rows.line));
                    key.labels
                        .add(&name, label, time, line, &mut self.label_room);
                }
                if earlier_end.is_some_and(|end| key.first_row < end) {
                    // A column that tells the tables apart gets a more useful warning.
                    match key.labels.mixed().or(self.stack.labels()) {
                        Some(_) => self.sections.skip_check(),
                        None => self.sections.check(rows, warnings)?,
                    }
                }
                if is_stacked && self.stack.is_in_first_series(key.first_row) {
                    self.stacked_key.get_or_insert_with(|| text.to_owned());
                }
            }
        }
        Ok(())
    }

    /// Fails at the end of a file that is empty, matches no sensor or has nothing readable.
    fn check_outcome(&self) -> Result<(), RecordingError> {
        let path = self.rows.path();
        if self.has_timed_row && !self.keys.has_sensor() {
            return Err(Problem::NoSensor(self.describe_mismatch()).at(path, None));
        }
        let kind = if self.has_timed_row {
            Kind::UnreadableCell
        } else {
            Kind::UnreadableRow
        };
        match self.warnings.first(kind) {
            Some(first) if !self.has_reading => {
                Err(Problem::NothingReadable(first.detail.clone()).at(path, first.place.line))
            }
            None if !self.has_timed_row => Err(Problem::Empty.at(path, None)),
            _ => Ok(()),
        }
    }

    fn describe_mismatch(&self) -> String {
        let Matcher { catalog, stem } = &self.rows.matcher;
        let unused = self.keys.unused();
        let keys = || unused.iter().map(|(text, _)| *text);
        let mut text = match keys().collect::<Vec<_>>().as_slice() {
            [] => "its rows have nothing but a time".to_owned(),
            [key] if key == stem => format!("its only key is its file name, {}", quoted(stem)),
            _ => format!("its keys are {}", listed(keys().map(quoted))),
        };
        let stem =
            Some(stem.as_str()).filter(|stem| keys().len() == 1 && keys().all(|key| key != *stem));
        for hint in hints(keys().chain(stem), catalog.sensors.iter()) {
            text += &format!("\n  {hint}");
        }
        text + &catalog.describe_keys()
    }
}

/// Writes `key` with the current row's values of `columns` to `buffer`, as in `usage[meter=17]`.
fn series_key<'a>(
    key: &str,
    columns: &[String],
    rows: &Rows<'_>,
    buffer: &'a mut String,
) -> &'a str {
    key.clone_into(buffer);
    for column in columns {
        selector::push_condition(buffer, column, rows.selecting_cell(column));
    }
    buffer
}
