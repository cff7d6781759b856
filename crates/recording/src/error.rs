//! Why a file cannot be read, and where.

use std::fmt;
use std::io;
use std::path::{Path, PathBuf};

#[derive(Debug, thiserror::Error)]
#[error("{place}: {problem}")]
pub struct RecordingError {
    place: Place,
    pub(crate) problem: Problem,
}

impl RecordingError {
    pub(crate) fn of_spool(error: io::Error) -> Self {
        Problem::Spool(error).at(&std::env::temp_dir(), None)
    }
}

#[derive(Clone, Debug)]
pub(crate) struct Place {
    pub path: PathBuf,
    pub line: Option<u64>,
}

impl fmt::Display for Place {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        write!(f, "{}", self.path.display())?;
        self.line.map_or(Ok(()), |line| write!(f, ":{line}"))
    }
}

#[derive(Debug, thiserror::Error)]
pub(crate) enum Problem {
    #[error("cannot be read: {0}")]
    Io(io::Error),
    #[error("is {0}; save or unpack it as CSV or JSON Lines, plain or in gzip")]
    NotText(&'static str),
    #[error("{what} is over the limit of {limit_bytes} bytes")]
    TooLong {
        what: &'static str,
        limit_bytes: usize,
    },
    #[error("is over the limit of {1} {0}")]
    TooMany(&'static str, usize),
    #[error("cannot hold a temporary file: {0}; set TMPDIR to a folder with room")]
    Spool(io::Error),
    #[error("{0}")]
    Expansion(String),
    #[error("is empty")]
    Empty,
    #[error("has a header and no rows")]
    NoRows,
    #[error("holds no observation with a result")]
    NoObservation,
    #[error("is not {format}: {cause}")]
    Syntax { format: &'static str, cause: String },
    #[error("is in gzip; send it unpacked")]
    PackedBody,
    #[error("{0}")]
    Lost(String),
    #[error("holds no recordings: no file ends in {0}")]
    EmptyFolder(String),
    #[error("is more than {0} folders deep")]
    TooDeep(usize),
    #[error(
        "found no time in {0}; a row needs a value and a time with its date, such as \
         2026-03-09T10:30:00Z or 1773052200"
    )]
    NoTime(String),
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
        "{date} could be {readings}, and no date in the file settles the order of day and month; \
         give {flags}"
    )]
    OpenDateOrder {
        date: String,
        readings: String,
        flags: String,
    },
    #[error(
        "{date} does not fit the order {order} of the date on line {settled_line}; correct it, \
         or give --date-order {order} to skip such rows"
    )]
    MixedDateOrder {
        date: String,
        order: &'static str,
        settled_line: u64,
    },
    #[error(
        "the time {0} could count seconds or a spreadsheet's days; give --time-unit s or \
         --time-unit spreadsheet"
    )]
    OpenTimeUnit(String),
    #[error("the zone in {0} is unknown or has several meanings; give --time-zone")]
    OpenZone(String),
    #[error(
        "{0} could hold a decimal mark or a thousands separator, and the file does not settle \
         which; give --decimal-mark comma or --decimal-mark point"
    )]
    OpenDecimalMark(String),
    #[error("matches no sensor: {0}")]
    NoSensor(String),
    #[error("{0}; the file has no reading that can be read")]
    NothingReadable(String),
}

impl Problem {
    pub fn at(self, path: &Path, line: impl Into<Option<u64>>) -> RecordingError {
        RecordingError {
            place: Place {
                path: path.to_owned(),
                line: line.into(),
            },
            problem: self,
        }
    }
}

/// Text from a file, made short and safe for a terminal.
pub(crate) fn quoted(text: &str) -> String {
    const SHOWN_MAX_CHARS: usize = 80;
    match text.char_indices().nth(SHOWN_MAX_CHARS) {
        Some((end, _)) => format!("{:?}…", &text[..end]),
        None => format!("{text:?}"),
    }
}

/// The first few items, and how many more there are.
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
