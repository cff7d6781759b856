//! One file as an iterator of readings, and several as one sorted list.

use std::collections::VecDeque;
use std::path::{Path, PathBuf};

use leafward_engine::{Reading, Time, Value};
use rustc_hash::{FxHashMap, FxHashSet};

use crate::catalog::{self, Catalog, Matcher, RecordedSensor};
use crate::error::{Place, Problem, RecordingError, listed, quoted};
use crate::files;
use crate::lines::Input;
use crate::options::Options;
use crate::rows::{Row, Rows};
use crate::timeline::Timeline;
use crate::values::Values;
use crate::warnings::{Kind, Warnings};

/// For each file. The cells of further unused keys are counted, but not by name.
const UNUSED_KEYS_MAX: usize = 100_000;
const UNUSED_KEY_MAX_BYTES: usize = 1024;
const KEYS_COMPARED_MAX: usize = 50;
const HINTS_MAX: usize = 5;
const READINGS_PER_PROGRESS: usize = 4096;

pub struct Reader {
    catalog: Catalog,
    options: Options,
}

impl Reader {
    pub fn new(sensors: &[RecordedSensor], options: Options) -> Self {
        Reader {
            catalog: Catalog::new(sensors),
            options,
        }
    }

    /// `-` is the standard input.
    pub fn open(&self, path: &Path) -> Result<Recording<'_>, RecordingError> {
        let matcher = Matcher {
            catalog: &self.catalog,
            stem: files::stem(path),
        };
        Ok(Recording {
            rows: Rows::open(Input::new(path)?, matcher)?,
            timeline: Timeline::new(&self.options),
            values: Values::new(self.options.decimal_mark),
            keys: Keys::default(),
            pending: VecDeque::new(),
            warnings: Warnings::default(),
            has_timed_row: false,
            has_reading: false,
            is_done: false,
        })
    }

    /// The readings of all the files, sorted by time and otherwise in the order given.
    /// `on_progress` is told how many more bytes have been read.
    pub fn read_all(
        &self,
        files: &[PathBuf],
        warnings: &mut Warnings,
        mut on_progress: impl FnMut(u64),
    ) -> Result<Vec<Reading>, RecordingError> {
        let mut readings = Vec::new();
        let mut rowless_count = 0;
        for path in files {
            let mut recording = match self.open(path) {
                // One quiet day among daily exports is no fault.
                Err(error)
                    if matches!(error.problem, Problem::NoRows)
                        && rowless_count + 1 < files.len() =>
                {
                    rowless_count += 1;
                    warnings.add(Kind::SkippedFile, "no rows", path, None, || {
                        error.problem.to_string()
                    });
                    continue;
                }
                opened => opened?,
            };
            let start = readings.len();
            let mut reported_bytes = 0;
            while !recording.is_done || !recording.pending.is_empty() {
                for reading in recording.by_ref().take(READINGS_PER_PROGRESS) {
                    readings.push(reading?);
                }
                on_progress(recording.read_bytes() - reported_bytes);
                reported_bytes = recording.read_bytes();
            }
            warnings.merge(recording.into_warnings());
            turn_if_newest_first(&mut readings[start..]);
        }
        self.add_hints(&readings, warnings);
        readings.sort_by_key(|reading| reading.time);
        Ok(readings)
    }

    /// An unused key that resembles a sensor with no readings is probably a slip.
    fn add_hints(&self, readings: &[Reading], warnings: &mut Warnings) {
        if warnings.unused_keys().len() > 0 {
            let fed: FxHashSet<&str> = readings.iter().map(|reading| &*reading.sensor).collect();
            let unfed = self
                .catalog
                .sensors
                .iter()
                .filter(|s| !fed.contains(&*s.sensor.name));
            warnings.set_hints(hints(warnings.unused_keys(), unfed));
        }
    }
}

fn hints<'a, 'b>(
    keys: impl Iterator<Item = &'a str>,
    sensors: impl Iterator<Item = &'b RecordedSensor> + Clone,
) -> Vec<String> {
    let found = keys
        .take(KEYS_COMPARED_MAX)
        .filter_map(|key| catalog::suggestion(key, sensors.clone()));
    found.take(HINTS_MAX).collect()
}

/// In a file that runs backwards, the upper of two rows with one time is the newer.
fn turn_if_newest_first(readings: &mut [Reading]) {
    if readings.first().map(|first| first.time) > readings.last().map(|last| last.time)
        && readings.is_sorted_by(|a, b| a.time >= b.time)
    {
        readings.reverse();
    }
}

/// The readings of one file, in the file's order. Memory does not grow with its length.
/// An error is the last item; that the file matches no sensor is known only at its end.
pub struct Recording<'a> {
    rows: Rows<'a>,
    timeline: Timeline<'a>,
    values: Values,
    keys: Keys,
    pending: VecDeque<Reading>,
    warnings: Warnings,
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

impl Recording<'_> {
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
        if let Some(line) = self.rows.lines().first_legacy_line {
            let why = || "not UTF-8, so read as Windows-1252".to_owned();
            self.warnings
                .add(Kind::Assumed, "encoding", path, Some(line), why);
        }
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
                continue;
            }
            key.cell_count += 1;
            for (position, &index) in key.sensors.iter().enumerate() {
                let sensor = &rows.matcher.catalog.sensors[index].sensor;
                let Some(value) = self.values.convert(sensor, cell, rows, warnings)? else {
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
        let known = listed(catalog.sensors.iter().map(|sensor| quoted(sensor.key())));
        text + &match known.as_str() {
            "" => "\n  the topology has no sensors".to_owned(),
            _ => format!(
                "\n  the sensors go by {known}\n  to match a key, give it as a sensor's recordedAs"
            ),
        }
    }
}
