//! Turns the rows of a table or a JSON file into readings.

use std::collections::VecDeque;

use crate::catalog::{Matcher, hints};
use crate::error::{Place, Problem, RecordingError, listed, quoted};
use crate::keys::Keys;
use crate::options::Options;
use crate::rows::{Row, Rows};
use crate::spool::Entry;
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
    pending: VecDeque<Entry>,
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
        self.pending.pop_front().map(Ok)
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
        for cell in rows.cells() {
            let key = match self.keys.get(cell.key) {
                None => self.keys.add(cell.key, &rows.matcher, rows.line),
                known => known,
            };
            let Some(key) = key else {
                self.keys.unnamed_cell_count += u64::from(!cell.text.is_empty());
                continue;
            };
            if cell.text.is_empty() {
                let is_wanted = !key.targets.is_empty();
                self.empty_count = self.empty_count.saturating_add(is_wanted.into());
                continue;
            }
            key.cell_count += 1;
            for (position, &target) in key.targets.iter().enumerate() {
                let Some(value) = self.values.convert(target, cell, rows, warnings)? else {
                    self.empty_count = self.empty_count.saturating_add(1);
                    continue;
                };
                // Two values at one time often mean that an ignored column separates two series.
                if position == 0
                    && let Some((latest_time, latest)) = key.latest.replace((time, value.clone()))
                    && latest_time == time
                    && latest != value
                {
                    let name = &target.sensor.name;
                    let why = || format!("sensor {name} has a second value at {time}");
                    warnings.add_here(Kind::Conflict, "", rows, why);
                }
                self.has_reading = true;
                self.pending.push_back(Entry {
                    time,
                    sensor: target.index,
                    file: 0,
                    value,
                });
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
