//! The crate's entry point, which reads files or a request's body.

use std::iter;
use std::path::{Path, PathBuf};
use std::sync::Arc;

use leafward_engine::{Reading, Time, Value};

use crate::catalog::{Catalog, Matcher, RecordedSensor, hints};
use crate::conflict_report::{ConflictReport, ReadFile};
use crate::conflicts::{ConflictScan, Coverage};
use crate::error::{Problem, RecordingError};
use crate::files;
use crate::format::Format;
use crate::input::Input;
use crate::merge::Merge;
use crate::observations::Document;
use crate::options::Options;
use crate::row_readings::RowReadings;
use crate::rows::Rows;
use crate::spool::{CHUNK_BYTES, Entry};
use crate::warnings::{Kind, Warnings};
use crate::workbook::{self, Sheet};

/// This many readings take about 7 GB.
pub(crate) const HELD_READINGS_MAX: usize = 100_000_000;

type Entries<'a> = &'a mut dyn Iterator<Item = Entry>;

/// The readings of one request or document, not sorted by time.
#[derive(Debug, Default)]
pub struct Batch {
    /// Each reading's sensor name, value and time. A time of `None` means the time of arrival.
    pub readings: Vec<(Arc<str>, Value, Option<Time>)>,
    /// The number of values that meant "no reading", such as blank cells.
    pub empty_count: u32,
    pub warnings: Vec<String>,
}

/// Opens the files lazily, because there may be more than a process can hold open.
fn opened(files: &[PathBuf]) -> impl ExactSizeIterator<Item = Result<Input, RecordingError>> {
    files.iter().map(|path| Input::new(path))
}

/// Reads recordings for a fixed set of sensors. It keeps no state between calls.
///
/// - [`read_all`](Self::read_all) and [`read_bytes`](Self::read_bytes) return sorted readings in
///   memory.
/// - [`merge`](Self::merge) returns the same readings as a stream, for files too large for that.
/// - [`read_body`](Self::read_body) reads the body of a request.
///
/// [`list_files`](crate::list_files) expands folders into the files that these methods take.
/// Unreadable parts of a file are skipped and counted in [`Warnings`], which the caller must show.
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

    /// Returns the readings of all the files, sorted by time. Readings with equal times keep the
    /// order of their files. The path `-` is the standard input. `on_progress` receives the number
    /// of bytes read since its last call.
    pub fn read_all(
        &self,
        files: &[PathBuf],
        warnings: &mut Warnings,
        on_progress: impl FnMut(u64),
    ) -> Result<Vec<Reading>, RecordingError> {
        self.read_sorted(opened(files), warnings, on_progress)
    }

    /// Works like `read_all` on one file with this name and content.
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
        let mut held = Vec::new();
        let (coverage, files) = self.scan(inputs, warnings, on_progress, |path, entries| {
            let start = held.len();
            for entry in entries {
                if held.len() >= HELD_READINGS_MAX {
                    let problem = Problem::TooMany("readings held in memory", HELD_READINGS_MAX);
                    return Err(problem.at(path, None));
                }
                held.push(entry);
            }
            reverse_if_newest_first(&mut held[start..]);
            Ok(())
        })?;
        held.sort_by_key(|entry| entry.time);
        if coverage.may_conflict() {
            let mut scan = ConflictScan::new(self.catalog.sensors.len());
            held.iter().for_each(|entry| scan.add(entry));
            self.report(scan, &files, None, warnings);
        }
        Ok(held
            .into_iter()
            .map(|entry| self.catalog.reading(entry))
            .collect())
    }

    fn report(
        &self,
        scan: ConflictScan,
        files: &[ReadFile],
        arrival: Option<Time>,
        warnings: &mut Warnings,
    ) {
        let report = ConflictReport {
            catalog: &self.catalog,
            options: &self.options,
            files,
            arrival,
        };
        report.add_to(warnings, &scan.finish());
    }

    /// Works like `read_all`, but returns a stream. The files are read to their end first, so all
    /// their errors and warnings are known before the first reading is returned.
    pub fn merge(
        &self,
        files: &[PathBuf],
        warnings: &mut Warnings,
        on_progress: impl FnMut(u64),
    ) -> Result<Merge, RecordingError> {
        let sensors = self.catalog.sensors.iter();
        let names = sensors.map(|recorded| recorded.sensor.name.clone());
        let mut merge = Merge::new(names.collect(), CHUNK_BYTES);
        let (coverage, files) = self.scan(opened(files), warnings, on_progress, |_, entries| {
            merge.add_file(entries)
        })?;
        let mut merge = merge.finish()?;
        if coverage.may_conflict() {
            let mut scan = ConflictScan::new(self.catalog.sensors.len());
            merge.show_to(&mut scan)?;
            self.report(scan, &files, None, warnings);
        }
        Ok(merge)
    }

    /// Passes each file's readings to `take`. At an error the iterator ends early, and the error is
    /// returned. Otherwise the result lists the files that were passed, by `Entry::file`.
    fn scan(
        &self,
        inputs: impl ExactSizeIterator<Item = Result<Input, RecordingError>>,
        warnings: &mut Warnings,
        mut on_progress: impl FnMut(u64),
        mut take: impl FnMut(&Path, Entries<'_>) -> Result<(), RecordingError>,
    ) -> Result<(Coverage, Vec<ReadFile>), RecordingError> {
        let (mut coverage, mut read) = (Coverage::new(self.catalog.sensors.len()), Vec::new());
        let (file_count, mut rowless_count) = (inputs.len(), 0);
        let mut scan_part = |input: Input, stem: String, on_progress: &mut dyn FnMut(u64)| {
            let path = &*input.path.clone();
            let format = Format::of_file_name(path).map_or_else(|| Format::of_input(&input), Ok)?;
            let source = ReadFile {
                input: input.revisit(),
                format,
                stem: stem.clone(),
            };
            self.scan_file(input, format, stem, on_progress, |entries| {
                let file = read.len() as u32;
                read.push(source);
                let noted = entries.inspect(|entry| coverage.add(entry));
                take(path, &mut noted.map(|entry| Entry { file, ..entry }))
            })
        };
        for input in inputs {
            let input = input?;
            let path = &*input.path.clone();
            let scanned = match workbook::sheets(&input)? {
                None => scan_part(input, files::stem(path), &mut on_progress),
                Some(sheets) => {
                    on_progress(input.length_bytes());
                    self.scan_sheets(path, sheets, |sheet, stem| {
                        scan_part(sheet, stem, &mut drop)
                    })
                }
            };
            match scanned {
                Ok(found) => warnings.merge(found),
                // A file without readings is only skipped, unless all files are so. It may be a
                // quiet day among daily exports, or a context graph in the same folder.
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
        // An unused key that resembles a sensor with no readings is probably a typo.
        let sensors = self.catalog.sensors.iter().enumerate();
        let without_readings =
            sensors.filter_map(|(index, sensor)| (!coverage.has_readings(index)).then_some(sensor));
        warnings.set_hints(hints(warnings.unused_keys(), without_readings));
        Ok((coverage, read))
    }

    /// A sheet that holds no table for the sensors is skipped with a warning, unless all are so.
    fn scan_sheets(
        &self,
        path: &Path,
        sheets: Vec<Sheet>,
        mut scan: impl FnMut(Input, String) -> Result<Warnings, RecordingError>,
    ) -> Result<Warnings, RecordingError> {
        let (mut warnings, mut has_table) = (Warnings::default(), false);
        let mut refusal: Option<RecordingError> = None;
        for Sheet {
            name,
            input,
            is_hidden,
            unsaved,
        } in sheets
        {
            let place = input.path.clone();
            if is_hidden {
                let why = || "the sheet is hidden; unhide it to have it read".to_owned();
                warnings.add(Kind::SkippedFile, &name, &place, None, why);
                continue;
            }
            warnings.merge(unsaved);
            let stem = if self.catalog.uses_stem(&name) {
                name.clone()
            } else {
                files::stem(path)
            };
            match scan(input, stem) {
                Ok(found) => {
                    has_table = true;
                    warnings.merge(found);
                }
                Err(error) if error.problem.means_no_table() => {
                    let why = || error.problem.to_string().lines().take(1).collect();
                    warnings.add(Kind::SkippedFile, &name, &place, None, why);
                    // A table with the wrong keys says more than a sheet of notes.
                    if refusal.is_none() || matches!(error.problem, Problem::NoSensor(_)) {
                        refusal = Some(error);
                    }
                }
                Err(error) => return Err(error),
            }
        }
        if has_table {
            return Ok(warnings);
        }
        Err(refusal.unwrap_or_else(|| Problem::Empty.at(path, None)))
    }

    fn scan_file(
        &self,
        input: Input,
        format: Format,
        stem: String,
        on_progress: &mut dyn FnMut(u64),
        take: impl FnOnce(Entries<'_>) -> Result<(), RecordingError>,
    ) -> Result<Warnings, RecordingError> {
        let matcher = self.matcher(stem);
        if let Some(document) = Document::read(&input, format, &self.options)? {
            on_progress(document.read_bytes);
            let mut entries = Vec::new();
            let (_, warnings) = document.resolve(&matcher, None, &mut |reading| {
                entries.push(reading.entry(None))
            })?;
            take(&mut entries.into_iter())?;
            return Ok(warnings);
        }
        let mut rows = RowReadings::new(Rows::open(input, matcher)?, &self.options);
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

    /// Reads a request's body. Whatever a file would skip with a warning is an error here, because
    /// the sender can correct it and retry. `stem` takes the place of a file's stem, and relative
    /// times count from `now`.
    pub fn read_body(
        &self,
        body: &[u8],
        format: Format,
        stem: &str,
        now: Time,
    ) -> Result<Batch, RecordingError> {
        let input = Input::of_body(body)?;
        let matcher = self.matcher(stem.to_owned());
        let source = ReadFile {
            input: input.revisit(),
            format,
            stem: stem.to_owned(),
        };
        let (mut entries, mut times) = (Vec::new(), Vec::new());
        let (empty_count, mut warnings) = match Document::read(&input, format, &self.options)? {
            Some(document) => document.resolve(&matcher, Some(now), &mut |reading| {
                entries.push(reading.entry(Some(now)));
                times.push(reading.time);
            })?,
            None => {
                let mut rows = RowReadings::new(Rows::open(input, matcher)?, &self.options);
                while let Some(entry) = rows.next_entry() {
                    entries.push(entry?);
                }
                reverse_if_newest_first(&mut entries);
                times.extend(entries.iter().map(|entry| Some(entry.time)));
                (rows.empty_count, rows.into_warnings())
            }
        };
        warnings.set_hints(hints(warnings.unused_keys(), self.catalog.sensors.iter()));
        warnings.fail_if_skipped()?;
        let mut coverage = Coverage::new(self.catalog.sensors.len());
        entries.iter().for_each(|entry| coverage.add(entry));
        if coverage.may_conflict() {
            let mut sorted: Vec<_> = entries.iter().collect();
            sorted.sort_by_key(|entry| entry.time);
            let mut scan = ConflictScan::new(self.catalog.sensors.len());
            sorted.into_iter().for_each(|entry| scan.add(entry));
            self.report(scan, &[source], Some(now), &mut warnings);
        }
        let readings = entries.into_iter().zip(times).map(|(entry, time)| {
            let reading = self.catalog.reading(entry);
            (reading.sensor, reading.value, time)
        });
        Ok(Batch {
            readings: readings.collect(),
            empty_count,
            warnings: warnings.messages(),
        })
    }

    fn matcher(&self, stem: String) -> Matcher<'_> {
        let catalog = &self.catalog;
        Matcher { catalog, stem }
    }
}

/// Detects a file that lists its newest reading first. In such a file, the earlier of two rows with
/// the same time is the newer.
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

pub(crate) fn reverse_if_newest_first(entries: &mut [Entry]) {
    let mut direction = Direction::default();
    entries.iter().for_each(|entry| direction.add(entry.time));
    if direction.is_newest_first() {
        entries.reverse();
    }
}
