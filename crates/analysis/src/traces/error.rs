//! The error for a trace that cannot be read.

use std::fmt;

#[derive(Clone, Debug, PartialEq, Eq)]
pub struct TraceError {
    pub file: String,
    /// The line of the error, counted from 1.
    pub line: Option<u64>,
    pub message: String,
}

impl TraceError {
    pub fn new(file: &str, line: impl Into<Option<u64>>, message: impl ToString) -> Self {
        TraceError {
            file: file.to_owned(),
            line: line.into(),
            message: message.to_string(),
        }
    }
}

impl fmt::Display for TraceError {
    fn fmt(&self, out: &mut fmt::Formatter<'_>) -> fmt::Result {
        match self.line {
            Some(line) => write!(out, "{}:{line}: {}", self.file, self.message),
            None => write!(out, "{}: {}", self.file, self.message),
        }
    }
}

impl std::error::Error for TraceError {}
