//! A file's bytes as lines of UTF-8, whatever its compression, encoding and line ends.

use std::fs::File;
use std::io::{self, BufRead, BufReader, Cursor, Read};
use std::path::Path;
use std::sync::Arc;
use std::sync::atomic::{AtomicU64, Ordering};

use encoding_rs::{Encoding, UTF_16BE, UTF_16LE, WINDOWS_1252};
use encoding_rs_io::DecodeReaderBytesBuilder;
use flate2::read::MultiGzDecoder;

use crate::error::{Problem, RecordingError};

/// Room for a whole JSON array on one line.
pub(crate) const LINE_MAX_BYTES: usize = 64 << 20;
const PIPE_MAX_BYTES: usize = 1 << 30;
const BUFFER_BYTES: usize = 32 << 10;
const SNIFFED_BYTES: u64 = 64;
const GZIP_MAGIC: &[u8] = b"\x1f\x8b";
const OTHER_FORMATS: [(&[u8], &str); 9] = [
    (b"PK\x03\x04", "a zip archive or a spreadsheet"),
    (b"\xd0\xcf\x11\xe0", "a spreadsheet"),
    (b"\x28\xb5\x2f\xfd", "compressed with zstd"),
    (b"\xfd7zXZ", "compressed with xz"),
    (b"BZh91AY", "compressed with bzip2"),
    (b"PAR1\x15", "a Parquet file"),
    (b"SQLite format 3", "an SQLite database"),
    (b"\xff\xfe\0\0", "in UTF-32"),
    (GZIP_MAGIC, "compressed twice"),
];

type Bytes = Box<dyn Read + Send>;

/// A file that can be read from its start any number of times.
#[derive(Clone)]
pub(crate) struct Input {
    pub path: Arc<Path>,
    /// A pipe gives its bytes only once, so they are kept.
    piped: Option<Arc<[u8]>>,
}

impl Input {
    /// `-` is the standard input.
    pub fn new(path: &Path) -> Result<Self, RecordingError> {
        let failed = |error| Problem::Io(error).at(path, None);
        let pipe: Bytes = if path == Path::new("-") {
            Box::new(io::stdin())
        } else if path.metadata().map_err(failed)?.is_file() {
            return Ok(Input {
                path: path.into(),
                piped: None,
            });
        } else {
            Box::new(File::open(path).map_err(failed)?)
        };
        let mut bytes = Vec::new();
        if pipe
            .take(PIPE_MAX_BYTES as u64 + 1)
            .read_to_end(&mut bytes)
            .map_err(failed)?
            > PIPE_MAX_BYTES
        {
            let problem = Problem::TooLong {
                what: "piped input",
                limit_bytes: PIPE_MAX_BYTES,
            };
            return Err(problem.at(path, None));
        }
        Ok(Input {
            path: path.into(),
            piped: Some(bytes.into()),
        })
    }

    /// Gzip is refused, as it would lift the bound on a request's size.
    pub fn of_body(body: &[u8]) -> Result<Self, RecordingError> {
        let path = Path::new("body");
        if body.starts_with(GZIP_MAGIC) {
            return Err(Problem::PackedBody.at(path, None));
        }
        Ok(Input {
            path: path.into(),
            piped: Some(body.into()),
        })
    }

    pub fn lines(&self) -> Result<Lines, RecordingError> {
        let read_bytes = Arc::new(AtomicU64::new(0));
        let text = self
            .decoded(&read_bytes)
            .map_err(|problem| problem.at(&self.path, None))?;
        Ok(Lines {
            path: self.path.clone(),
            text: BufReader::with_capacity(BUFFER_BYTES, text),
            bytes: Vec::new(),
            follows_return: false,
            number: 0,
            first_legacy_line: None,
            read_bytes,
        })
    }

    fn decoded(&self, read_bytes: &Arc<AtomicU64>) -> Result<Bytes, Problem> {
        let stored: Bytes = match &self.piped {
            Some(bytes) => Box::new(Cursor::new(bytes.clone())),
            None => Box::new(File::open(&self.path).map_err(Problem::Io)?),
        };
        let (mut start, mut bytes) = peek(Box::new(Counted(stored, read_bytes.clone())))?;
        if start.starts_with(GZIP_MAGIC) {
            (start, bytes) = peek(Box::new(MultiGzDecoder::new(bytes)))?;
        }
        if let Some((_, name)) = OTHER_FORMATS
            .iter()
            .find(|(magic, _)| start.starts_with(magic))
        {
            return Err(Problem::NotText(name));
        }
        Ok(match utf16_encoding(&start) {
            None => bytes,
            encoding => Box::new(
                DecodeReaderBytesBuilder::new()
                    .encoding(encoding)
                    .build(bytes),
            ),
        })
    }
}

/// The first bytes of a stream, and the whole stream again.
fn peek(mut bytes: Bytes) -> Result<(Vec<u8>, Bytes), Problem> {
    let mut start = Vec::new();
    bytes
        .by_ref()
        .take(SNIFFED_BYTES)
        .read_to_end(&mut start)
        .map_err(Problem::Io)?;
    Ok((start.clone(), Box::new(Cursor::new(start).chain(bytes))))
}

/// With no byte-order mark, UTF-16 shows in the zero half of each ASCII character.
fn utf16_encoding(start: &[u8]) -> Option<&'static Encoding> {
    let is_mostly = |test: fn(&[u8]) -> bool| {
        start.chunks_exact(2).filter(|pair| test(pair)).count() * 4 > start.len()
    };
    match start {
        [0xff, 0xfe, ..] => Some(UTF_16LE),
        [0xfe, 0xff, ..] => Some(UTF_16BE),
        _ if is_mostly(|pair| matches!(pair, [1..=255, 0])) => Some(UTF_16LE),
        _ if is_mostly(|pair| matches!(pair, [0, 1..=255])) => Some(UTF_16BE),
        _ => None,
    }
}

struct Counted(Bytes, Arc<AtomicU64>);

impl Read for Counted {
    fn read(&mut self, buffer: &mut [u8]) -> io::Result<usize> {
        let count = self.0.read(buffer)?;
        self.1.fetch_add(count as u64, Ordering::Relaxed);
        Ok(count)
    }
}

pub(crate) struct Lines {
    pub path: Arc<Path>,
    text: BufReader<Bytes>,
    bytes: Vec<u8>,
    follows_return: bool,
    /// Of the line last read, from 1.
    pub number: u64,
    /// The first line that was not UTF-8.
    pub first_legacy_line: Option<u64>,
    read_bytes: Arc<AtomicU64>,
}

impl Lines {
    /// Of the file as it is stored.
    pub fn read_bytes(&self) -> u64 {
        self.read_bytes.load(Ordering::Relaxed)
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
