//! Stores readings in a temporary file, as runs that are each sorted by time.

use std::collections::VecDeque;
use std::io::{self, Read, Seek, SeekFrom, Write};
use std::ops::Range;

use leafward_engine::{RawValue, TEXT_READING_MAX_BYTES, Time, Value};
use tempfile::SpooledTempFile;

/// The amount that is sorted in memory at once: about 130,000 numeric readings. A spool no larger
/// than this never creates its file.
pub(crate) const CHUNK_BYTES: usize = 3 << 20;
/// The amount that a run reads from the file at once.
const PAGE_BYTES: usize = 16 << 10;
/// The size of a stored entry without its text: time, sensor, file, value and the value's type.
const HEAD_BYTES: usize = 25;
const _: () = assert!(HEAD_BYTES + TEXT_READING_MAX_BYTES <= PAGE_BYTES);

const BOOLEAN: u8 = 0;
const INTEGER: u8 = 1;
const DOUBLE: u8 = 2;
const TEXT: u8 = 3;

/// A reading that refers to its sensor by catalog position, which avoids cloning the sensor's name.
#[derive(Clone, Debug, PartialEq)]
pub(crate) struct Entry {
    pub time: Time,
    pub sensor: u32,
    /// The position of the reading's file among those being merged.
    pub file: u32,
    pub value: Value,
}

impl Entry {
    /// Returns the value's text, which is empty for a number or a boolean.
    fn text(&self) -> &str {
        match &self.value {
            value @ Value::Shared(_) if let RawValue::Text(text) = value.into() => text,
            _ => "",
        }
    }

    fn write(&self, bytes: &mut Vec<u8>) {
        let (kind, bits) = match self.value {
            Value::Boolean(value) => (BOOLEAN, value.into()),
            Value::Integer(value) => (INTEGER, value.cast_unsigned()),
            Value::Double(value) => (DOUBLE, value.to_bits()),
            Value::Shared(_) => (TEXT, self.text().len() as u64),
        };
        bytes.extend_from_slice(&self.time.as_micros().to_le_bytes());
        bytes.extend_from_slice(&self.sensor.to_le_bytes());
        bytes.extend_from_slice(&self.file.to_le_bytes());
        bytes.extend_from_slice(&bits.to_le_bytes());
        bytes.push(kind);
        bytes.extend_from_slice(self.text().as_bytes());
    }

    /// Decodes the first entry, and returns it with the remaining bytes. Returns `None` if it is
    /// incomplete.
    fn read(bytes: &[u8]) -> Option<(Entry, &[u8])> {
        let (time, rest) = bytes.split_first_chunk()?;
        let (sensor, rest) = rest.split_first_chunk()?;
        let (file, rest) = rest.split_first_chunk()?;
        let (bits, rest) = rest.split_first_chunk()?;
        let bits = u64::from_le_bytes(*bits);
        let (value, rest) = match rest.split_first()? {
            (&BOOLEAN, rest) => (Value::Boolean(bits != 0), rest),
            (&INTEGER, rest) => (Value::Integer(bits.cast_signed()), rest),
            (&DOUBLE, rest) => (Value::Double(f64::from_bits(bits)), rest),
            (_, rest) => {
                let (text, rest) = rest.split_at_checked(bits as usize)?;
                (Value::string(str::from_utf8(text).ok()?), rest)
            }
        };
        let entry = Entry {
            time: Time::from_micros(i64::from_le_bytes(*time)),
            sensor: u32::from_le_bytes(*sensor),
            file: u32::from_le_bytes(*file),
            value,
        };
        Some((entry, rest))
    }
}

/// A sorted part of the file. Chunks that arrive in time order extend one run, however many they
/// are.
pub(crate) struct Run {
    pub first: Time,
    pub last: Time,
    start: u64,
    unread: Range<u64>,
    ready: VecDeque<Entry>,
}

/// The storage of an external sort. Call `push` for each entry, then `finish`, then `take`.
pub(crate) struct Spool {
    /// The file has no name, so the system removes it however the process ends.
    file: SpooledTempFile,
    chunk: Vec<Entry>,
    chunk_bytes: usize,
    chunk_max_bytes: usize,
    bytes: Vec<u8>,
    /// If entries in two runs have the same time, the one in the earlier run was pushed first.
    pub runs: Vec<Run>,
}

impl Spool {
    pub fn new(chunk_max_bytes: usize) -> Self {
        Spool {
            file: SpooledTempFile::new(CHUNK_BYTES),
            chunk: Vec::new(),
            chunk_bytes: 0,
            chunk_max_bytes,
            bytes: Vec::new(),
            runs: Vec::new(),
        }
    }

    pub fn push(&mut self, entry: Entry) -> io::Result<()> {
        self.chunk_bytes += HEAD_BYTES + entry.text().len();
        self.chunk.push(entry);
        if self.chunk_bytes >= self.chunk_max_bytes {
            self.write_chunk()?;
        }
        Ok(())
    }

    /// Writes the last chunk, and frees the buffers used for writing.
    pub fn finish(&mut self) -> io::Result<()> {
        self.write_chunk()?;
        (self.chunk, self.bytes) = Default::default();
        Ok(())
    }

    /// Makes all entries available to `take` again, after the last one was taken.
    pub fn rewind(&mut self) {
        for run in &mut self.runs {
            run.unread.start = run.start;
        }
    }

    fn write_chunk(&mut self) -> io::Result<()> {
        self.chunk.sort_by_key(|entry| entry.time);
        let (Some(first), Some(last)) = (self.chunk.first(), self.chunk.last()) else {
            return Ok(());
        };
        let (first, last) = (first.time, last.time);
        self.bytes.clear();
        self.chunk
            .drain(..)
            .for_each(|entry| entry.write(&mut self.bytes));
        self.chunk_bytes = 0;
        self.file.write_all(&self.bytes)?;
        let start = self.runs.last().map_or(0, |run| run.unread.end);
        let end = start + self.bytes.len() as u64;
        match self.runs.last_mut() {
            Some(run) if run.last <= first => (run.last, run.unread.end) = (last, end),
            _ => self.runs.push(Run {
                first,
                last,
                start,
                unread: start..end,
                ready: VecDeque::new(),
            }),
        }
        Ok(())
    }

    /// Moves a run's entries at `time` to `taken`, until that holds `count_max`. Returns the time
    /// of the run's next entry. A run holds memory only between the taking of its first entry and
    /// its last.
    pub fn take(
        &mut self,
        run: usize,
        time: Time,
        count_max: usize,
        taken: &mut Vec<Entry>,
    ) -> io::Result<Option<Time>> {
        let run = &mut self.runs[run];
        loop {
            match run.ready.front() {
                Some(next) if next.time != time || taken.len() >= count_max => {
                    return Ok(Some(next.time));
                }
                Some(_) => taken.extend(run.ready.pop_front()),
                None if run.unread.is_empty() => {
                    run.ready = VecDeque::new();
                    return Ok(None);
                }
                None => run.read_page(&mut self.file, &mut self.bytes)?,
            }
        }
    }
}

impl Run {
    fn read_page(&mut self, file: &mut SpooledTempFile, page: &mut Vec<u8>) -> io::Result<()> {
        let Range { start, end } = self.unread;
        page.resize((end - start).min(PAGE_BYTES as u64) as usize, 0);
        file.seek(SeekFrom::Start(start))?;
        file.read_exact(page)?;
        let mut rest = page.as_slice();
        while let Some((entry, after)) = Entry::read(rest) {
            self.ready.push_back(entry);
            rest = after;
        }
        if self.ready.is_empty() {
            return Err(io::ErrorKind::InvalidData.into());
        }
        self.unread.start += (page.len() - rest.len()) as u64;
        Ok(())
    }
}
