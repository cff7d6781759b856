//! A file's bytes as lines of UTF-8, whatever their code page and line ends.

use std::io::{BufRead, BufReader};
use std::path::Path;
use std::sync::Arc;
use std::sync::atomic::{AtomicU64, Ordering};

use encoding_rs::WINDOWS_1252;

use crate::error::{Problem, RecordingError};
use crate::input::Bytes;

/// Room for a whole JSON array on one line.
pub(crate) const LINE_MAX_BYTES: usize = 64 << 20;
/// Twice the rows of a spreadsheet, which may write them all.
const EMPTY_LINES_MAX: usize = 2_100_000;
const BUFFER_BYTES: usize = 32 << 10;

pub(crate) struct Lines {
    pub path: Arc<Path>,
    text: BufReader<Bytes>,
    bytes: Vec<u8>,
    follows_return: bool,
    /// Since the last line that was not empty.
    empty_count: usize,
    /// Of the line last read, from 1.
    pub number: u64,
    /// The first line that was not UTF-8.
    pub first_legacy_line: Option<u64>,
    read_bytes: Arc<AtomicU64>,
}

impl Lines {
    pub fn new(path: Arc<Path>, text: Bytes, read_bytes: Arc<AtomicU64>) -> Self {
        Lines {
            path,
            text: BufReader::with_capacity(BUFFER_BYTES, text),
            bytes: Vec::new(),
            follows_return: false,
            empty_count: 0,
            number: 0,
            first_legacy_line: None,
            read_bytes,
        }
    }

    /// Of the file as it is stored.
    pub fn read_bytes(&self) -> u64 {
        self.read_bytes.load(Ordering::Relaxed)
    }

    pub fn skip(&mut self, count: u64) -> Result<(), RecordingError> {
        let mut line = String::new();
        (0..count).try_for_each(|_| self.read(&mut line).map(drop))
    }

    /// Replaces `line` by the next one. False at the end of the file.
    pub fn read(&mut self, line: &mut String) -> Result<bool, RecordingError> {
        line.clear();
        if !self
            .fill()
            .map_err(|problem| problem.at(&self.path, self.number + 1))?
        {
            return Ok(false);
        }
        self.number += 1;
        self.empty_count = if self.bytes.is_empty() {
            self.empty_count + 1
        } else {
            0
        };
        if self.empty_count > EMPTY_LINES_MAX {
            let problem = Problem::TooMany("empty lines in a row", EMPTY_LINES_MAX);
            return Err(problem.at(&self.path, self.number));
        }
        // Files joined with `cat` have a byte-order mark on later lines too.
        let bytes = self
            .bytes
            .strip_prefix("\u{feff}".as_bytes())
            .unwrap_or(&self.bytes);
        match str::from_utf8(bytes) {
            Ok(text) => line.push_str(text),
            Err(_) => {
                self.first_legacy_line.get_or_insert(self.number);
                for chunk in bytes.utf8_chunks() {
                    line.push_str(chunk.valid());
                    line.push_str(&WINDOWS_1252.decode_without_bom_handling(chunk.invalid()).0);
                }
            }
        }
        Ok(true)
    }

    fn fill(&mut self) -> Result<bool, Problem> {
        self.bytes.clear();
        loop {
            let buffer = self.text.fill_buf().map_err(Problem::Io)?;
            if buffer.is_empty() {
                return Ok(!self.bytes.is_empty());
            }
            if std::mem::take(&mut self.follows_return) && buffer[0] == b'\n' {
                self.text.consume(1);
                continue;
            }
            let end = memchr::memchr2(b'\n', b'\r', buffer);
            let length = end.unwrap_or(buffer.len());
            if self.bytes.len() + length > LINE_MAX_BYTES {
                return Err(Problem::TooLong {
                    what: "the line",
                    limit_bytes: LINE_MAX_BYTES,
                });
            }
            self.bytes.extend_from_slice(&buffer[..length]);
            self.follows_return = buffer.get(length) == Some(&b'\r');
            self.text.consume(length + usize::from(end.is_some()));
            if end.is_some() {
                return Ok(true);
            }
        }
    }
}
