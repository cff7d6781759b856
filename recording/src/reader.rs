//! Several files as one sorted list of readings, and the body of a request as a batch.

use std::path::{Path, PathBuf};
use std::sync::Arc;

use leafward_engine::{Reading, Time, Value};
use rustc_hash::FxHashSet;

use crate::catalog::{Catalog, Matcher, RecordedSensor, hints};
use crate::error::{Problem, RecordingError};
use crate::files;
use crate::format::Format;
use crate::lines::Input;
use crate::observations::{Document, Observed};
use crate::options::Options;
use crate::row_readings::Recording;
use crate::rows::Rows;
use crate::warnings::{Kind, Warnings};

const READINGS_PER_PROGRESS: usize = 4096;

/// What one request holds, in its own order.
#[derive(Debug, Default)]
pub struct Batch {
    /// A sensor's name, its value, and the time, unless that is the time of arrival.
    pub readings: Vec<(Arc<str>, Value, Option<Time>)>,
    /// The values that meant "no reading".
    pub empty_count: u32,
    pub warnings: Vec<String>,
}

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

    /// Streams a table or JSON Lines. SenML and Turtle need `read_all`.
    pub fn open(&self, path: &Path) -> Result<Recording<'_>, RecordingError> {
        let rows = Rows::open(Input::new(path)?, self.matcher(files::stem(path)))?;
        Ok(Recording::new(rows, &self.options))
    }

    /// The readings of all the files, sorted by time and otherwise in the order given.
    /// `-` is the standard input. `on_progress` is told how many more bytes have been read.
    pub fn read_all(
        &self,
        files: &[PathBuf],
        warnings: &mut Warnings,
        mut on_progress: impl FnMut(u64),
    ) -> Result<Vec<Reading>, RecordingError> {
        let mut readings = Vec::new();
        let mut rowless_count = 0;
        for path in files {
            let start = readings.len();
            match self.read_file(path, &mut readings, &mut on_progress) {
                Ok(found) => warnings.merge(found),
                // One quiet day among daily exports is no fault, nor is a context beside them.
                Err(error)
                    if matches!(error.problem, Problem::NoRows | Problem::NoObservation)
                        && rowless_count + 1 < files.len() =>
                {
                    rowless_count += 1;
                    warnings.add(Kind::SkippedFile, "no rows", path, None, || {
                        error.problem.to_string()
                    });
                }
                Err(error) => return Err(error),
            }
            turn_if_newest_first(&mut readings[start..]);
        }
        self.add_hints(&readings, warnings);
        readings.sort_by_key(|reading| reading.time);
        Ok(readings)
    }

    fn read_file(
        &self,
        path: &Path,
        readings: &mut Vec<Reading>,
        on_progress: &mut impl FnMut(u64),
    ) -> Result<Warnings, RecordingError> {
        let input = Input::new(path)?;
        let matcher = self.matcher(files::stem(path));
        let format = Format::of_file_name(path).map_or_else(|| Format::of_input(&input), Ok)?;
        if let Some(document) = Document::read(&input, format, &self.options)? {
            on_progress(document.read_bytes);
            let Observed { batch, warnings } = document.resolve(&matcher, None)?;
            readings.extend(
                batch
                    .readings
                    .into_iter()
                    .map(|(sensor, value, time)| Reading {
                        sensor,
                        time: time.unwrap_or_default(),
                        value,
                    }),
            );
            return Ok(warnings);
        }
        let mut rows = Recording::new(Rows::open(input, matcher)?, &self.options);
        let mut reported_bytes = 0;
        loop {
            let count_before = readings.len();
            for reading in rows.by_ref().take(READINGS_PER_PROGRESS) {
                readings.push(reading?);
            }
            on_progress(rows.read_bytes() - reported_bytes);
            reported_bytes = rows.read_bytes();
            if readings.len() == count_before {
                return Ok(rows.into_warnings());
            }
        }
    }

    /// Stricter than for a file, as the sender can try again: whatever would be skipped is an error.
    /// `stem` stands for a file's name, and relative times count from `now`.
    pub fn read_body(
        &self,
        body: &[u8],
        format: Format,
        stem: &str,
        now: Time,
    ) -> Result<Batch, RecordingError> {
        let input = Input::of_body(body)?;
        let matcher = self.matcher(stem.to_owned());
        let Observed {
            mut batch,
            mut warnings,
        } = match Document::read(&input, format, &self.options)? {
            Some(document) => document.resolve(&matcher, Some(now))?,
            None => {
                let mut rows = Recording::new(Rows::open(input, matcher)?, &self.options);
                let mut readings: Vec<Reading> = rows.by_ref().collect::<Result<_, _>>()?;
                turn_if_newest_first(&mut readings);
                let dated = |reading: Reading| (reading.sensor, reading.value, Some(reading.time));
                let batch = Batch {
                    readings: readings.into_iter().map(dated).collect(),
                    empty_count: rows.empty_count,
                    warnings: Vec::new(),
                };
                let warnings = rows.into_warnings();
                Observed { batch, warnings }
            }
        };
        warnings.set_hints(hints(warnings.unused_keys(), self.catalog.sensors.iter()));
        warnings.refuse_losses()?;
        batch.warnings = warnings.messages();
        Ok(batch)
    }

    fn matcher(&self, stem: String) -> Matcher<'_> {
        let catalog = &self.catalog;
        Matcher { catalog, stem }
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

/// In a file that runs backwards, the upper of two rows with one time is the newer.
fn turn_if_newest_first(readings: &mut [Reading]) {
    if readings.first().map(|first| first.time) > readings.last().map(|last| last.time)
        && readings.is_sorted_by(|a, b| a.time >= b.time)
    {
        readings.reverse();
    }
}
