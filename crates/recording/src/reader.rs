//! Several files as one sorted list of readings, and the body of a request as a batch.

use std::iter;
use std::path::{Path, PathBuf};
use std::sync::Arc;

use leafward_engine::{Reading, Time, Value};

use crate::catalog::{Catalog, Matcher, RecordedSensor, hints};
use crate::error::{Problem, RecordingError};
use crate::files;
use crate::format::Format;
use crate::input::Input;
use crate::merge::Merge;
use crate::observations::{Document, Observed};
use crate::options::Options;
use crate::row_readings::Recording;
use crate::rows::Rows;
use crate::spool::{CHUNK_BYTES, Entry};
use crate::warnings::{Kind, Warnings};

/// 4 GB.
pub(crate) const HELD_READINGS_MAX: usize = 100_000_000;

type Entries<'a> = &'a mut dyn Iterator<Item = Entry>;

/// What one request holds, in its own order.
#[derive(Debug, Default)]
pub struct Batch {
    /// A sensor's name, its value, and the time, unless that is the time of arrival.
    pub readings: Vec<(Arc<str>, Value, Option<Time>)>,
    /// The values that meant "no reading".
    pub empty_count: u32,
    pub warnings: Vec<String>,
}

/// Each only when its turn comes, as there may be more than a process can hold open.
fn opened(files: &[PathBuf]) -> impl ExactSizeIterator<Item = Result<Input, RecordingError>> {
    files.iter().map(|path| Input::new(path))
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

    /// The readings of all the files, sorted by time and otherwise in the order given.
    /// `-` is the standard input. `on_progress` is told how many more bytes have been read.
    pub fn read_all(
        &self,
        files: &[PathBuf],
        warnings: &mut Warnings,
        on_progress: impl FnMut(u64),
    ) -> Result<Vec<Reading>, RecordingError> {
        self.read_sorted(opened(files), warnings, on_progress)
    }

    /// What `read_all` would give for a file of this name and content.
    pub fn read_bytes(
        &self,
        file_name: &str,
        bytes: Arc<[u8]>,
        warnings: &mut Warnings,
    ) -> Result<Vec<Reading>, RecordingError> {
        let input = Input::of_bytes(Path::new(file_name), bytes);
        self.read_sorted(iter::once(Ok(input)), warnings, drop)
    }

    fn read_sorted(
        &self,
        inputs: impl ExactSizeIterator<Item = Result<Input, RecordingError>>,
        warnings: &mut Warnings,
        on_progress: impl FnMut(u64),
    ) -> Result<Vec<Reading>, RecordingError> {
        let mut readings = Vec::new();
        self.scan(inputs, warnings, on_progress, |path, entries| {
            let start = readings.len();
            for entry in entries {
                if readings.len() >= HELD_READINGS_MAX {
                    let problem = Problem::TooMany("readings held in memory", HELD_READINGS_MAX);
                    return Err(problem.at(path, None));
                }
                readings.push(self.catalog.reading(entry));
            }
            turn_if_newest_first(&mut readings[start..]);
            Ok(())
        })?;
        readings.sort_by_key(|reading| reading.time);
        Ok(readings)
    }

    /// What `read_all` gives, an instant at a time. The files are first read through, so their
    /// errors and warnings are all known before any reading is handed out.
    pub fn merge(
        &self,
        files: &[PathBuf],
        warnings: &mut Warnings,
        on_progress: impl FnMut(u64),
    ) -> Result<Merge, RecordingError> {
        let sensors = self.catalog.sensors.iter();
        let names = sensors.map(|recorded| recorded.sensor.name.clone());
        let mut merge = Merge::new(names.collect(), CHUNK_BYTES);
        self.scan(opened(files), warnings, on_progress, |_, entries| {
            merge.add_file(entries)
        })?;
        merge.finish()
    }

    /// Gives `take` each file's readings, which end early at an error.
    fn scan(
        &self,
        inputs: impl ExactSizeIterator<Item = Result<Input, RecordingError>>,
        warnings: &mut Warnings,
        mut on_progress: impl FnMut(u64),
        mut take: impl FnMut(&Path, Entries<'_>) -> Result<(), RecordingError>,
    ) -> Result<(), RecordingError> {
        let mut is_fed = vec![false; self.catalog.sensors.len()];
        let (file_count, mut rowless_count) = (inputs.len(), 0);
        for input in inputs {
            let input = input?;
            let path = &*input.path.clone();
            let scanned = self.scan_file(input, &mut on_progress, |entries| {
                let mut noted = entries.inspect(|entry| is_fed[entry.sensor as usize] = true);
                take(path, &mut noted)
            });
            match scanned {
                Ok(found) => warnings.merge(found),
                // One quiet day among daily exports is no fault, nor is a context beside them.
                Err(error)
                    if matches!(error.problem, Problem::NoRows | Problem::NoObservation)
                        && rowless_count + 1 < file_count =>
                {
                    rowless_count += 1;
                    warnings.add(Kind::SkippedFile, "no rows", path, None, || {
                        error.problem.to_string()
                    });
                }
                Err(error) => return Err(error),
            }
        }
        // An unused key that resembles a sensor with no readings is probably a slip.
        let sensors = self.catalog.sensors.iter().zip(&is_fed);
        let unfed = sensors.filter_map(|(sensor, is_fed)| (!is_fed).then_some(sensor));
        warnings.set_hints(hints(warnings.unused_keys(), unfed));
        Ok(())
    }

    fn scan_file(
        &self,
        input: Input,
        on_progress: &mut impl FnMut(u64),
        take: impl FnOnce(Entries<'_>) -> Result<(), RecordingError>,
    ) -> Result<Warnings, RecordingError> {
        let path = &*input.path;
        let format = Format::of_file_name(path).map_or_else(|| Format::of_input(&input), Ok)?;
        let matcher = self.matcher(files::stem(path));
        if let Some(document) = Document::read(&input, format, &self.options)? {
            on_progress(document.read_bytes);
            let Observed { batch, warnings } = document.resolve(&matcher, None)?;
            let mut entries = batch
                .readings
                .into_iter()
                .filter_map(|(name, value, time)| {
                    Some(Entry {
                        time: time.unwrap_or_default(),
                        sensor: self.catalog.named(&name)? as u32,
                        file: 0,
                        value,
                    })
                });
            take(&mut entries)?;
            return Ok(warnings);
        }
        let mut rows = Recording::new(Rows::open(input, matcher)?, &self.options);
        let (mut reported_bytes, mut failure) = (0, None);
        let mut entries = iter::from_fn(|| {
            let next = rows.next_entry();
            if rows.read_bytes() > reported_bytes {
                on_progress(rows.read_bytes() - reported_bytes);
                reported_bytes = rows.read_bytes();
            }
            next?.map_err(|error| failure = Some(error)).ok()
        });
        take(&mut entries)?;
        failure.map_or_else(|| Ok(rows.into_warnings()), Err)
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
}

/// Whether a file runs backwards. If so, the upper of two rows with one time is the newer.
#[derive(Default)]
pub(crate) struct Direction {
    latest: Option<Time>,
    has_fallen: bool,
    has_risen: bool,
}

impl Direction {
    pub fn add(&mut self, time: Time) {
        let before = self.latest.replace(time).unwrap_or(time);
        self.has_fallen |= time < before;
        self.has_risen |= time > before;
    }

    pub fn is_newest_first(&self) -> bool {
        self.has_fallen && !self.has_risen
    }
}

pub(crate) fn turn_if_newest_first(readings: &mut [Reading]) {
    let mut direction = Direction::default();
    readings
        .iter()
        .for_each(|reading| direction.add(reading.time));
    if direction.is_newest_first() {
        readings.reverse();
    }
}
