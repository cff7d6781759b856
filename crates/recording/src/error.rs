//! The errors of reading a recording, and helpers for quoting a file's text in messages.

use std::fmt;
use std::io;
use std::path::{Path, PathBuf};

/// An error that stops the reading of a recording. Its message starts with the file and, if known,
/// the line.
#[derive(Debug, thiserror::Error)]
#[error("{place}: {problem}")]
pub struct RecordingError {
    place: Place,
    pub(crate) problem: Problem,
}

impl RecordingError {
    /// Reports a failure of a temporary file, and names the temporary folder as its place.
    pub(crate) fn of_spool(error: io::Error) -> Self {
        Problem::Spool(error).at(&std::env::temp_dir(), None)
    }
}

#[derive(Clone, Debug)]
pub(crate) struct Place {
    pub path: PathBuf,
    pub line: Option<u64>,
}

impl Place {
    pub fn new(path: &Path, line: Option<u64>) -> Self {
        let path = path.to_owned();
        Place { path, line }
    }
}

impl fmt::Display for Place {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        write!(f, "{}", self.path.display())?;
        self.line.map_or(Ok(()), |line| write!(f, ":{line}"))
    }
}

const TIME_ADVICE: &str =
    "a row needs a value and a time with its date, such as 2026-03-09T10:30:00Z or 1773052200";

/// The cause of a [`RecordingError`]. Each message follows the file's name, which is often its
/// subject. An `option` field is already spelled in the user's `OptionStyle`.
#[derive(Debug, thiserror::Error)]
pub(crate) enum Problem {
    #[error("cannot be read: {0}")]
    Io(io::Error),
    #[error("is {0}; save or unpack it as CSV or JSON Lines, plain or in gzip")]
    NotText(&'static str),
    #[error("{0} is over the limit of {1} bytes")]
    TooLong(&'static str, usize),
    #[error("is over the limit of {1} {0}")]
    TooMany(&'static str, usize),
    #[error("cannot hold a temporary file: {0}; set TMPDIR to a folder with free space")]
    Spool(io::Error),
    #[error("{0}")]
    ExpansionLimit(String),
    #[error("is empty")]
    Empty,
    #[error("has a header and no rows")]
    NoRows,
    #[error("holds no observation with a result")]
    NoObservation,
    #[error("is not {format}: {cause}")]
    Syntax { format: &'static str, cause: String },
    #[error("is in gzip; send it unpacked")]
    GzipBody,
    #[error("{0}")]
    Skipped(String),
    #[error("holds no recordings: no file ends in {0}")]
    EmptyFolder(String),
    #[error("is more than {0} folders deep")]
    TooDeep(usize),
    #[error("found no time in {0}; {TIME_ADVICE}")]
    NoTime(String),
    #[error(
        "found no time in {row}, nor within the limit of {limit_lines} title lines or \
         {limit_mib} MiB; {TIME_ADVICE}"
    )]
    NoTimeWithinLimit {
        row: String,
        limit_lines: usize,
        limit_mib: usize,
    },
    #[error("has {0} columns beside the time, and no header to name them")]
    NoHeader(usize),
    #[error("a second header names other columns than the first; split the file here")]
    SecondHeader,
    #[error("columns {first} and {second} are both sensor {sensor}; rename one")]
    RepeatedColumn {
        first: usize,
        second: usize,
        sensor: String,
    },
    #[error(
        "{date} could be {candidates}, and no date in the file settles the order of day and \
         month; give {option}"
    )]
    AmbiguousDateOrder {
        date: String,
        candidates: String,
        option: String,
    },
    #[error(
        "{date} does not fit the order {order} of the date on line {settled_line}; correct it, \
         or give {option} to skip such rows"
    )]
    MixedDateOrder {
        date: String,
        order: &'static str,
        settled_line: u64,
        option: String,
    },
    #[error("the time {time} could count seconds or a spreadsheet's days; give {option}")]
    AmbiguousTimeUnit { time: String, option: String },
    #[error("the zone in {time} is unknown or has several meanings; give {option}")]
    AmbiguousZone { time: String, option: String },
    #[error(
        "{number} could hold a decimal mark or a thousands separator, and the file does not \
         settle which; give {option}"
    )]
    AmbiguousDecimalMark { number: String, option: String },
    #[error("matches no sensor: {0}")]
    NoSensor(String),
    #[error("{0}; the file has no reading that can be read")]
    NothingReadable(String),
}

impl Problem {
    /// Whether the file is about something else, as opposed to a table that is ambiguous.
    pub fn means_no_table(&self) -> bool {
        use Problem::*;

        matches!(
            self,
            Empty
                | NoRows
                | NoTime(_)
                | NoTimeWithinLimit { .. }
                | NoHeader(_)
                | NoSensor(_)
                | NothingReadable(_)
        )
    }

    pub fn at(self, path: &Path, line: impl Into<Option<u64>>) -> RecordingError {
        RecordingError {
            place: Place::new(path, line.into()),
            problem: self,
        }
    }
}

/// Shortens and escapes text from a file, so that it is safe to print on a terminal.
pub(crate) fn quoted(text: &str) -> String {
    const SHOWN_MAX_CHARS: usize = 80;
    match text.char_indices().nth(SHOWN_MAX_CHARS) {
        Some((end, _)) => format!("{:?}…", &text[..end]),
        None => format!("{text:?}"),
    }
}

/// Joins the first few items with commas, and counts the rest.
pub(crate) fn listed(items: impl ExactSizeIterator<Item = String>) -> String {
    const SHOWN_MAX: usize = 20;
    let hidden = items.len().saturating_sub(SHOWN_MAX);
    let shown = items.take(SHOWN_MAX).collect::<Vec<_>>().join(", ");
    if hidden == 0 {
        shown
    } else {
        format!("{shown} and {hidden} more")
    }
}
