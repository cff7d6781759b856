//! The rows of a table or of JSON Lines, as an iterator of readings.

use std::collections::VecDeque;

use leafward_engine::{Reading, Time, Value};
use rustc_hash::FxHashMap;

use crate::catalog::{Matcher, hints};
use crate::error::{Place, Problem, RecordingError, listed, quoted};
use crate::options::Options;
use crate::rows::{Row, Rows};
use crate::timeline::Timeline;
use crate::values::Values;
use crate::warnings::{Kind, Warnings};

/// For each file. The cells of further unused keys are counted, but not by name.
const UNUSED_KEYS_MAX: usize = 100_000;
const UNUSED_KEY_MAX_BYTES: usize = 1024;

/// The readings of one file, in the file's order. Memory does not grow with its length.
/// An error is the last item; that the file matches no sensor is known only at its end.
pub struct Recording<'a> {
    rows: Rows<'a>,
    timeline: Timeline<'a>,
    values: Values,
    keys: Keys,
    pending: VecDeque<Reading>,
    warnings: Warnings,
    /// The sensors' cells that gave no reading.
    pub(crate) empty_count: u32,
    has_timed_row: bool,
    has_reading: bool,
    is_done: bool,
}

#[derive(Default)]
struct Keys {
    index_of: FxHashMap<Box<str>, usize>,
    seen: Vec<SeenKey>,
    unnamed_cell_count: u64,
}

struct SeenKey {
    text: Box<str>,
    sensors: Vec<usize>,
    first_line: u64,
    cell_count: u64,
    latest: Option<(Time, Value)>,
}

impl Keys {
    /// `None` for an unused key that there is no room to remember.
    fn find(&mut self, key: &str, rows: &Rows<'_>) -> Option<&mut SeenKey> {
        if let Some(&index) = self.index_of.get(key) {
            return self.seen.get_mut(index);
        }
        let sensors = rows.matcher.sensors(key);
        let is_full = self.seen.len() >= UNUSED_KEYS_MAX || key.len() > UNUSED_KEY_MAX_BYTES;
        if sensors.is_empty() && is_full {
            return None;
        }
        self.index_of.insert(key.into(), self.seen.len());
        let first_line = rows.line;
        self.seen.push(SeenKey {
            text: key.into(),
            sensors,
            first_line,
            cell_count: 0,
            latest: None,
        });
        self.seen.last_mut()
    }
}

impl Iterator for Recording<'_> {
    type Item = Result<Reading, RecordingError>;

    fn next(&mut self) -> Option<Self::Item> {
        while self.pending.is_empty() && !self.is_done {
            if let Err(error) = self.read_row() {
                self.is_done = true;
                self.pending.clear();
                return Some(Err(error));
            }
        }
        self.pending.pop_front().map(Ok)
    }
}

impl<'a> Recording<'a> {
    pub(crate) fn new(rows: Rows<'a>, options: &'a Options) -> Self {
        Recording {
            rows,
            timeline: Timeline::new(options),
            values: Values::new(options.decimal_mark),
            keys: Keys::default(),
            pending: VecDeque::new(),
            warnings: Warnings::default(),
            empty_count: 0,
            has_timed_row: false,
            has_reading: false,
            is_done: false,
        }
    }

    /// Of the file as it is stored, for a progress bar.
    pub fn read_bytes(&self) -> u64 {
        self.rows.lines().read_bytes()
    }

    /// About the rows read so far.
    pub fn into_warnings(mut self) -> Warnings {
        let path = self.rows.path();
        for key in self
            .keys
            .seen
            .iter()
            .filter(|key| key.sensors.is_empty() && key.cell_count > 0)
        {
            let place = Place {
                path: path.to_owned(),
                line: Some(key.first_line),
            };
            self.warnings
                .add_unused(Some((&key.text, place)), key.cell_count);
        }
        self.warnings.add_unused(None, self.keys.unnamed_cell_count);
        self.warnings.add_if_legacy_encoding(self.rows.lines());
        self.warnings
    }

    fn read_row(&mut self) -> Result<(), RecordingError> {
        let row = self.rows.advance()?;
        let (rows, warnings) = (&self.rows, &mut self.warnings);
        let time = match row {
            Row::Data => self.timeline.time(rows, warnings)?,
            Row::Broken(fault) => {
                warnings.add_here(Kind::UnreadableRow, "cells", rows, || fault);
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
            let Some(key) = self.keys.find(cell.key, rows) else {
                self.keys.unnamed_cell_count += u64::from(!cell.text.is_empty());
                continue;
            };
            if cell.text.is_empty() {
                let is_wanted = !key.sensors.is_empty();
                self.empty_count = self.empty_count.saturating_add(is_wanted.into());
                continue;
            }
            key.cell_count += 1;
            for (position, &index) in key.sensors.iter().enumerate() {
                let sensor = &rows.matcher.catalog.sensors[index].sensor;
                let Some(value) = self.values.convert(sensor, cell, rows, warnings)? else {
                    self.empty_count = self.empty_count.saturating_add(1);
                    continue;
                };
                // This is how it shows when a column that we ignore tells two series apart.
                if position == 0
                    && let Some((latest_time, latest)) = key.latest.replace((time, value.clone()))
                    && latest_time == time
                    && latest != value
                {
                    let why = || format!("sensor {} has a second value at {time}", sensor.name);
                    warnings.add_here(Kind::Conflict, "", rows, why);
                }
                self.has_reading = true;
                self.pending.push_back(Reading {
                    sensor: sensor.name.clone(),
                    time,
                    value,
                });
            }
        }
        Ok(())
    }

    fn check_outcome(&self) -> Result<(), RecordingError> {
        let path = self.rows.path();
        if self.has_timed_row && self.keys.seen.iter().all(|key| key.sensors.is_empty()) {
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
        let keys = || self.keys.seen.iter().map(|key| &*key.text);
        let mut text = match keys().collect::<Vec<_>>().as_slice() {
            [] => "its rows have nothing but a time".to_owned(),
            [key] if key == stem => format!("its key is its name, {}", quoted(stem)),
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
