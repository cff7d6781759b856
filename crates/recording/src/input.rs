//! Opens a file, a pipe or a buffer for any number of passes, decompressing gzip and decoding
//! UTF-16.

use std::fs::File;
use std::io::{self, Cursor, Read, Seek, SeekFrom, Write};
use std::ops::Range;
use std::path::Path;
use std::sync::atomic::{AtomicU64, Ordering};
use std::sync::{Arc, Mutex, PoisonError};

use encoding_rs::{Encoding, UTF_16BE, UTF_16LE};
use encoding_rs_io::DecodeReaderBytesBuilder;
use flate2::read::MultiGzDecoder;
use tempfile::SpooledTempFile;

use crate::error::{Problem, RecordingError};
use crate::lines::Lines;

const PIPE_MAX_GIB: usize = 16;
const PIPE_IN_MEMORY_BYTES: usize = 4 << 20;
/// The largest compression ratio that is accepted. Real recordings compress 5 to 50 times, and a
/// gzip bomb about 1,000 times.
const UNPACKED_FACTOR_MAX: u64 = 400;
const UNPACKED_FREE_BYTES: u64 = 64 << 20;
const SNIFFED_BYTES: u64 = 512;
const GZIP_MAGIC: &[u8] = b"\x1f\x8b";
const TAR_MAGIC_BYTES: Range<usize> = 257..263;
const OTHER_FORMATS: [(&[u8], &str); 10] = [
    (b"PK\x03\x04", "a zip archive or a spreadsheet"),
    (b"\xd0\xcf\x11\xe0", "a spreadsheet"),
    (b"\x28\xb5\x2f\xfd", "compressed with zstd"),
    (b"\xfd7zXZ", "compressed with xz"),
    (b"BZh91AY", "compressed with bzip2"),
    (b"PAR1\x15", "a Parquet file"),
    (b"SQLite format 3", "an SQLite database"),
    (b"\xff\xfe\0\0", "in UTF-32"),
    (b"\0\0\xfe\xff", "in UTF-32"),
    (GZIP_MAGIC, "compressed twice"),
];

pub(crate) type Bytes = Box<dyn Read + Send>;

/// A source of bytes that can be read from its start any number of times, even concurrently.
#[derive(Clone)]
pub(crate) struct Input {
    pub path: Arc<Path>,
    store: Arc<Mutex<dyn Store>>,
    /// The length when the file was opened. Bytes that a logger appends later are ignored, so that
    /// every pass sees the same rows.
    length_bytes: u64,
    is_on_disk: bool,
}

/// A way back to an [`Input`]. It does not hold a file open, because there may be too many.
pub(crate) enum Revisit {
    File(Arc<Path>),
    Held(Input),
}

impl Revisit {
    pub fn path(&self) -> &Path {
        match self {
            Revisit::File(path) | Revisit::Held(Input { path, .. }) => path,
        }
    }

    pub fn open(&self) -> Result<Input, RecordingError> {
        match self {
            Revisit::File(path) => Input::new(path),
            Revisit::Held(input) => Ok(input.clone()),
        }
    }
}

trait Store: Read + Seek + Send {}

impl<T: Read + Seek + Send> Store for T {}

impl Input {
    /// Opens a file, or the standard input if `path` is `-`.
    pub fn new(path: &Path) -> Result<Self, RecordingError> {
        if path == Path::new("-") {
            return Input::of_pipe(path, io::stdin());
        }
        let failed = |error| Problem::Io(error).at(path, None);
        let file = File::open(path).map_err(failed)?;
        match file.metadata().map_err(failed)? {
            metadata if metadata.is_file() => Ok(Input {
                is_on_disk: true,
                ..Input::of_store(path, file, metadata.len())
            }),
            _ => Input::of_pipe(path, file),
        }
    }

    /// Copies a pipe to memory or to a temporary file, because a pipe can be read only once.
    pub fn of_pipe(path: &Path, mut pipe: impl Read) -> Result<Self, RecordingError> {
        let mut copy = SpooledTempFile::new(PIPE_IN_MEMORY_BYTES);
        let (mut buffer, mut length_bytes) = (vec![0; 64 << 10], 0);
        while length_bytes <= (PIPE_MAX_GIB as u64) << 30 {
            let count = match pipe.read(&mut buffer) {
                Ok(0) => return Ok(Input::of_store(path, copy, length_bytes)),
                Ok(count) => count,
                Err(error) if error.kind() == io::ErrorKind::Interrupted => continue,
                Err(error) => return Err(Problem::Io(error).at(path, None)),
            };
            copy.write_all(&buffer[..count])
                .map_err(RecordingError::of_spool)?;
            length_bytes += count as u64;
        }
        Err(Problem::TooMany("GiB from a pipe", PIPE_MAX_GIB).at(path, None))
    }

    fn of_store(path: &Path, store: impl Store + 'static, length_bytes: u64) -> Self {
        Input {
            path: path.into(),
            store: Arc::new(Mutex::new(store)),
            length_bytes,
            is_on_disk: false,
        }
    }

    pub fn length_bytes(&self) -> u64 {
        self.length_bytes
    }

    pub fn revisit(&self) -> Revisit {
        if self.is_on_disk {
            Revisit::File(self.path.clone())
        } else {
            Revisit::Held(self.clone())
        }
    }

    /// Wraps a request's body. Gzip is refused, because it would defeat the limit on a request's
    /// size.
    pub fn of_body(body: &[u8]) -> Result<Self, RecordingError> {
        let path = Path::new("body");
        if body.starts_with(GZIP_MAGIC) {
            return Err(Problem::GzipBody.at(path, None));
        }
        Ok(Input::of_bytes(path, body.into()))
    }

    pub fn of_bytes(path: &Path, bytes: Arc<[u8]>) -> Self {
        let length_bytes = bytes.len() as u64;
        Input::of_store(path, Cursor::new(bytes), length_bytes)
    }

    /// Returns at most `count` bytes from the start, as they are stored.
    pub fn first_bytes(&self, count: usize) -> io::Result<Vec<u8>> {
        let cursor = InputCursor {
            input: self.clone(),
            read_bytes: Arc::default(),
        };
        let mut bytes = Vec::new();
        cursor.take(count as u64).read_to_end(&mut bytes)?;
        Ok(bytes)
    }

    /// Starts a new pass from the first line.
    pub fn lines(&self) -> Result<Lines, RecordingError> {
        let read_bytes = Arc::new(AtomicU64::new(0));
        let text = self
            .decoded(&read_bytes)
            .map_err(|problem| problem.at(&self.path, None))?;
        Ok(Lines::new(self.path.clone(), text, read_bytes))
    }

    fn decoded(&self, read_bytes: &Arc<AtomicU64>) -> Result<Bytes, Problem> {
        let (mut start, mut bytes) = peek(Box::new(InputCursor {
            input: self.clone(),
            read_bytes: read_bytes.clone(),
        }))?;
        if start.starts_with(GZIP_MAGIC) {
            (start, bytes) = peek(Box::new(BoundedGzip {
                decoder: MultiGzDecoder::new(bytes),
                packed_bytes: read_bytes.clone(),
                unpacked_bytes: 0,
            }))?;
        }
        if let Some((_, name)) = OTHER_FORMATS
            .iter()
            .find(|(magic, _)| start.starts_with(magic))
        {
            return Err(Problem::NotText(name));
        }
        if let Some(b"ustar\0" | b"ustar ") = start.get(TAR_MAGIC_BYTES) {
            return Err(Problem::NotText("a tar archive"));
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

/// Returns the first bytes of a stream, and a stream that still starts with them.
fn peek(mut bytes: Bytes) -> Result<(Vec<u8>, Bytes), Problem> {
    let mut start = Vec::new();
    bytes
        .by_ref()
        .take(SNIFFED_BYTES)
        .read_to_end(&mut start)
        .map_err(Problem::Io)?;
    Ok((start.clone(), Box::new(Cursor::new(start).chain(bytes))))
}

/// Detects UTF-16 by its byte-order mark, or else by the zero byte in each ASCII character.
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

/// One pass over an [`Input`]. Passes can overlap, so each keeps its own position.
struct InputCursor {
    input: Input,
    read_bytes: Arc<AtomicU64>,
}

impl Read for InputCursor {
    fn read(&mut self, buffer: &mut [u8]) -> io::Result<usize> {
        let position = self.read_bytes.load(Ordering::Relaxed);
        let left_bytes = self.input.length_bytes - position;
        let store = self.input.store.lock();
        let mut store = store.unwrap_or_else(PoisonError::into_inner);
        store.seek(SeekFrom::Start(position))?;
        let count = (&mut *store).take(left_bytes).read(buffer)?;
        if count == 0 && left_bytes > 0 && !buffer.is_empty() {
            return Err(io::Error::other("it was cut short while it was read"));
        }
        self.read_bytes.fetch_add(count as u64, Ordering::Relaxed);
        Ok(count)
    }
}

/// A gzip decoder that fails when its output grows out of proportion to its input.
struct BoundedGzip {
    decoder: MultiGzDecoder<Bytes>,
    packed_bytes: Arc<AtomicU64>,
    unpacked_bytes: u64,
}

impl Read for BoundedGzip {
    fn read(&mut self, buffer: &mut [u8]) -> io::Result<usize> {
        let count = self
            .decoder
            .read(buffer)
            .map_err(|error| match error.kind() {
                io::ErrorKind::UnexpectedEof => io::Error::other("its gzip is cut short"),
                _ => error,
            })?;
        self.unpacked_bytes += count as u64;
        let packed_bytes = self.packed_bytes.load(Ordering::Relaxed);
        if self.unpacked_bytes > UNPACKED_FREE_BYTES + packed_bytes * UNPACKED_FACTOR_MAX {
            return Err(io::Error::other(format!(
                "its gzip unpacks to over the limit of {} MiB plus {UNPACKED_FACTOR_MAX} times \
                 its size; if it is a recording, unpack it first",
                UNPACKED_FREE_BYTES >> 20
            )));
        }
        Ok(count)
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn a_long_pipe_can_be_read_by_two_passes_at_once() {
        let expected: Vec<_> = (0..60).map(|n| format!("{n:02}").repeat(40_000)).collect();
        let text = expected.join("\n");
        assert!(text.len() > PIPE_IN_MEMORY_BYTES);
        let input = Input::of_pipe(Path::new("-"), text.as_bytes()).unwrap();
        let mut passes = [input.lines().unwrap(), input.lines().unwrap()];
        let mut line = String::new();
        for expected in expected {
            for pass in &mut passes {
                assert!(pass.read(&mut line).unwrap() && line == expected);
            }
        }
        assert!(!passes[0].read(&mut line).unwrap());
    }
}
