//! Reads a file as UTF-8 text of bounded size, whatever its compression and encoding.

use std::fs::File;
use std::io::{self, BufRead, Cursor, Read};
use std::path::Path;
use std::sync::Arc;
use std::sync::atomic::{AtomicU64, Ordering};

use encoding_rs::{UTF_16BE, UTF_16LE, WINDOWS_1252};
use encoding_rs_io::DecodeReaderBytesBuilder;
use flate2::read::MultiGzDecoder;

use super::TraceError;

const TEXT_MAX_BYTES: u64 = 16 << 30;
/// Guards against decompression bombs, which expand about 1,000 times. Real traces expand 5 to 100
/// times.
const EXPANSION_MAX: u64 = 400;
const EXPANSION_FREE_BYTES: u64 = 64 << 20;
const BLOCK_BYTES: usize = 64 << 10;
const GZIP: &[u8] = b"\x1f\x8b";
const BYTE_ORDER_MARK: &str = "\u{feff}";

type Bytes = Box<dyn Read + Send>;

/// A stream of decompressed and decoded text, without a byte-order mark. Line ends are unchanged.
pub struct Text {
    name: String,
    source: Bytes,
    block: String,
    consumed_bytes: usize,
    /// The first bytes of a character that was split at the end of the previous block.
    undecoded: Vec<u8>,
    stored_bytes: Arc<AtomicU64>,
    expanded_bytes: u64,
    is_legacy: bool,
}

/// Opens a file, or the standard input if the path is `-`.
pub fn open(path: &Path) -> Result<Text, TraceError> {
    let name = path.display().to_string();
    if name == "-" {
        return Text::from_reader("standard input", io::stdin());
    }
    if path.is_dir() {
        let message = "this is a folder; name the files in it";
        return Err(TraceError::new(&name, None, message));
    }
    let file = File::open(path).map_err(|error| TraceError::new(&name, None, error))?;
    Text::from_reader(&name, file)
}

impl Text {
    /// Wraps a stream. `name` identifies it in errors and warnings.
    pub fn from_reader(name: &str, reader: impl Read + Send + 'static) -> Result<Text, TraceError> {
        let failed = |error| TraceError::new(name, None, error);
        let stored_bytes = Arc::new(AtomicU64::new(0));
        let counter = ByteCounter {
            reader,
            bytes: stored_bytes.clone(),
        };
        let mut text = Text {
            name: name.to_owned(),
            source: decoded(Box::new(counter)).map_err(failed)?,
            block: String::new(),
            consumed_bytes: 0,
            undecoded: Vec::new(),
            stored_bytes,
            expanded_bytes: 0,
            is_legacy: false,
        };
        text.next_block().map_err(failed)?;
        text.consumed_bytes =
            text.block.len() - text.block.trim_start_matches(BYTE_ORDER_MARK).len();
        Ok(text)
    }

    pub fn name(&self) -> &str {
        &self.name
    }

    /// Returns the buffered text without consuming it. Before any reading, that is the first 64
    /// KiB.
    pub fn start(&self) -> &str {
        self.block.get(self.consumed_bytes..).unwrap_or_default()
    }

    /// Returns whether any bytes so far were not UTF-8, and were decoded as Windows-1252.
    pub fn is_legacy(&self) -> bool {
        self.is_legacy
    }

    fn next_block(&mut self) -> io::Result<()> {
        let mut bytes = std::mem::take(&mut self.undecoded);
        bytes.reserve(BLOCK_BYTES);
        let mut limited = self.source.by_ref().take(BLOCK_BYTES as u64);
        let count = limited.read_to_end(&mut bytes)?;
        self.expanded_bytes += count as u64;
        self.check_bounds()?;
        self.consumed_bytes = 0;
        self.block = match String::from_utf8(bytes) {
            Ok(block) => block,
            Err(error) => self.decode_mixed(error.as_bytes(), count < BLOCK_BYTES),
        };
        Ok(())
    }

    /// Decodes a block that is not valid UTF-8, reading the invalid bytes as Windows-1252. Invalid
    /// bytes at the end are kept for the next block, which may complete a character.
    fn decode_mixed(&mut self, bytes: &[u8], is_last: bool) -> String {
        let mut block = String::with_capacity(bytes.len());
        let mut chunks = bytes.utf8_chunks().peekable();
        while let Some(chunk) = chunks.next() {
            block.push_str(chunk.valid());
            if chunks.peek().is_none() && !is_last {
                self.undecoded = chunk.invalid().to_vec();
            } else if !chunk.invalid().is_empty() {
                self.is_legacy = true;
                block.push_str(&WINDOWS_1252.decode_without_bom_handling(chunk.invalid()).0);
            }
        }
        block
    }

    fn check_bounds(&self) -> io::Result<()> {
        let stored_bytes = self.stored_bytes.load(Ordering::Relaxed);
        if self.expanded_bytes > TEXT_MAX_BYTES {
            return Err(io::Error::other(format!(
                "the text is longer than the limit of {} GiB",
                TEXT_MAX_BYTES >> 30
            )));
        }
        if self.expanded_bytes > EXPANSION_FREE_BYTES.max(stored_bytes * EXPANSION_MAX) {
            return Err(io::Error::other(format!(
                "the file unpacks to more than {EXPANSION_MAX} times its size, which is the limit; \
                 if that is expected, gunzip it first"
            )));
        }
        Ok(())
    }
}

impl BufRead for Text {
    fn fill_buf(&mut self) -> io::Result<&[u8]> {
        if self.consumed_bytes >= self.block.len() {
            self.next_block()?;
        }
        Ok(&self.block.as_bytes()[self.consumed_bytes..])
    }

    fn consume(&mut self, count: usize) {
        self.consumed_bytes += count;
    }
}

impl Read for Text {
    fn read(&mut self, buffer: &mut [u8]) -> io::Result<usize> {
        let count = self.fill_buf()?.read(buffer)?;
        self.consume(count);
        Ok(count)
    }
}

/// Decompresses gzip and converts UTF-16 to UTF-8. It refuses other compressions and UTF-32.
fn decoded(stored: Bytes) -> io::Result<Bytes> {
    let (mut head, mut bytes) = with_head(stored)?;
    if head.starts_with(GZIP) {
        (head, bytes) = with_head(Box::new(Gunzip(MultiGzDecoder::new(bytes))))?;
    }
    let refusal = |what| Err(io::Error::other(format!("this is {what}")));
    let encoding = match head[..] {
        [0x1f, 0x8b, ..] => return refusal("compressed twice; gunzip it once"),
        [b'P', b'K', 3, 4, ..] => {
            return refusal("a zip archive or a spreadsheet; extract it or save it as CSV");
        }
        [0x28, 0xb5, 0x2f, 0xfd, ..] => return refusal("compressed with zstd; only gzip is read"),
        [0xfd, b'7', b'z', b'X', ..] => return refusal("compressed with xz; only gzip is read"),
        [b'B', b'Z', b'h', b'1'..=b'9', ..] => {
            return refusal("compressed with bzip2; only gzip is read");
        }
        [0xff, 0xfe, 0, 0] | [0, 0, 0xfe, 0xff] => return refusal("UTF-32; save it as UTF-8"),
        // Every format starts with ASCII, so zero bytes reveal UTF-16 without a byte-order mark.
        [0xff, 0xfe, ..] | [1..=255, 0, 1..=255, 0] => UTF_16LE,
        [0xfe, 0xff, ..] | [0, 1..=255, 0, 1..=255] => UTF_16BE,
        _ => return Ok(bytes),
    };
    let mut decoder = DecodeReaderBytesBuilder::new();
    Ok(Box::new(decoder.encoding(Some(encoding)).build(bytes)))
}

/// Returns the first four bytes, and a stream that still starts with them.
fn with_head(mut bytes: Bytes) -> io::Result<(Vec<u8>, Bytes)> {
    let mut head = Vec::new();
    bytes.by_ref().take(4).read_to_end(&mut head)?;
    Ok((head.clone(), Box::new(Cursor::new(head).chain(bytes))))
}

/// Adds to flate2's errors that they concern the gzip data, which their own text does not say.
struct Gunzip(MultiGzDecoder<Bytes>);

impl Read for Gunzip {
    fn read(&mut self, buffer: &mut [u8]) -> io::Result<usize> {
        self.0.read(buffer).map_err(|error| match error.kind() {
            io::ErrorKind::Interrupted => error,
            _ => io::Error::other(format!("the gzip data is cut short or damaged: {error}")),
        })
    }
}

struct ByteCounter<R> {
    reader: R,
    bytes: Arc<AtomicU64>,
}

impl<R: Read> Read for ByteCounter<R> {
    fn read(&mut self, buffer: &mut [u8]) -> io::Result<usize> {
        self.reader.read(buffer).inspect(|&count| {
            self.bytes.fetch_add(count as u64, Ordering::Relaxed);
        })
    }
}

#[cfg(test)]
mod tests {
    use std::io::Write;

    use flate2::{Compression, write::GzEncoder};

    use super::*;

    fn read(bytes: Vec<u8>) -> Result<String, String> {
        let mut text = Text::from_reader("f", Cursor::new(bytes)).map_err(|e| e.to_string())?;
        io::read_to_string(&mut text).map_err(|error| error.to_string())
    }

    fn gzip(bytes: &[u8]) -> Vec<u8> {
        let mut packer = GzEncoder::new(Vec::new(), Compression::default());
        packer.write_all(bytes).unwrap();
        packer.finish().unwrap()
    }

    #[test]
    fn every_encoding_gives_the_same_text() {
        // The odd length of the prefix makes a block end inside a character.
        let text = format!("abc{}", "é".repeat(BLOCK_BYTES));
        let marked = format!("{BYTE_ORDER_MARK}{text}");
        let little = |text: &str| text.encode_utf16().flat_map(u16::to_le_bytes).collect();
        let big = |text: &str| text.encode_utf16().flat_map(u16::to_be_bytes).collect();
        let forms: [Vec<u8>; 7] = [
            text.clone().into(),
            marked.clone().into(),
            WINDOWS_1252.encode(&text).0.into(),
            little(&text),
            little(&marked),
            big(&text),
            big(&marked),
        ];
        for (number, form) in forms.into_iter().enumerate() {
            assert!(read(gzip(&form)).as_ref() == Ok(&text), "gzip of {number}");
            assert!(read(form).as_ref() == Ok(&text), "form {number}");
        }
    }

    #[test]
    fn what_cannot_be_unpacked_is_named() {
        let packed = gzip(b"0 CONN 1 2 up\n");
        let error_of = |bytes| read(bytes).unwrap_err();
        assert!(error_of(packed[..packed.len() - 9].to_vec()).contains("cut short"));
        assert!(error_of(gzip(&packed)).contains("twice"));
        assert!(error_of(b"PK\x03\x04..".to_vec()).contains("zip archive"));
        assert!(error_of(gzip(&[b' '; 1 << 20]).repeat(80)).contains("400 times"));
    }
}
