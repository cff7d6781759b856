//! Decodes a whole file to text, whatever its encoding and compression.

use std::io::Read;

use leafward_analysis::traces::Text;

#[derive(Debug)]
pub struct Decoded {
    /// The text, without a byte-order mark.
    pub text: String,
    /// Whether some bytes were not UTF-8, and were read as Windows-1252.
    pub is_legacy: bool,
}

impl Decoded {
    /// Reads UTF-8, UTF-16 or Windows-1252, which may be gzipped. The limit applies to the decoded
    /// text.
    pub fn read(bytes: impl Read + Send + 'static, limit_bytes: usize) -> Result<Self, String> {
        let mut reader = Text::from_reader("", bytes).map_err(|error| error.message)?;
        let mut bytes = Vec::new();
        let outcome = reader
            .by_ref()
            .take(limit_bytes as u64 + 1)
            .read_to_end(&mut bytes);
        if outcome.map_err(|error| format!("cannot read it: {error}"))? > limit_bytes {
            return Err(format!(
                "the file is over the limit of {} MiB",
                limit_bytes >> 20
            ));
        }
        Ok(Decoded {
            text: String::from_utf8(bytes).map_err(|error| error.to_string())?,
            is_legacy: reader.is_legacy(),
        })
    }
}
