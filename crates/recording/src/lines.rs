//! Splits a file into lines of UTF-8, accepting any line ending and falling back to Windows-1252.

use std::io::{BufRead, BufReader};
use std::path::Path;
use std::sync::Arc;
use std::sync::atomic::{AtomicU64, Ordering};

use encoding_rs::WINDOWS_1252;

use crate::error::{Problem, RecordingError};
use crate::input::Bytes;

/// This is large enough for a whole JSON array on one line.
pub(crate) const LINE_MAX_BYTES: usize = 64 << 20;
/// This is twice the rows of a spreadsheet, which may export all of its empty rows.
const EMPTY_LINES_MAX: usize = 2_100_000;
const BUFFER_BYTES: usize = 32 << 10;

pub(crate) struct Lines {
    pub path: Arc<Path>,
    text: BufReader<Bytes>,
    bytes: Vec<u8>,
    /// Whether the last line ended in CR, so that an LF next belongs to that line ending.
    follows_return: bool,
    /// The number of consecutive empty lines just read.
    empty_count: usize,
    /// The number of the line last read, counted from 1.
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

    /// Returns how many bytes of the stored file have been read, before decompression.
    pub fn read_bytes(&self) -> u64 {
        self.read_bytes.load(Ordering::Relaxed)
    }

    /// Replaces `line` with the next line. Returns false at the end of the file.
    pub fn read(&mut self, line: &mut String) -> Result<bool, RecordingError> {
        line.clear();
        let filled = self.fill();
        if !filled.map_err(|problem| problem.at(&self.path, self.number + 1))? {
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

    /// Reads the next line's bytes into `self.bytes`. Returns false at the end of the file.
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
                return Err(Problem::TooLong("the line", LINE_MAX_BYTES));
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
