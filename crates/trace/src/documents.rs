//! Splits a stream into its top-level JSON objects, which may be one to a line, spread over lines,
//! or in an array.

use std::io::BufRead;

use crate::ReadError;

/// Bounds one export request, which is held in memory whole. Collectors write a few megabytes at
/// most.
pub(crate) const DOCUMENT_MAX_BYTES: usize = 256 * 1024 * 1024;
const BYTE_ORDER_MARK: [u8; 3] = [0xEF, 0xBB, 0xBF];

pub(crate) struct Documents<R> {
    input: R,
    text: Vec<u8>,
    line: u64,
}

impl<R: BufRead> Documents<R> {
    pub fn new(input: R) -> Self {
        Documents {
            input,
            text: Vec::new(),
            line: 1,
        }
    }

    /// Returns the next object's text, and the line on which it starts.
    pub fn next(&mut self) -> Result<Option<(&[u8], u64)>, ReadError> {
        if !self.skip_to_object()? {
            return Ok(None);
        }
        let line = self.line;
        let (mut depth, mut is_in_string, mut is_escaped) = (0_usize, false, false);
        self.text.clear();
        loop {
            let chunk = self.input.fill_buf()?;
            if chunk.is_empty() {
                return Err(ReadError::Truncated { line });
            }
            let last = chunk.iter().position(|byte| {
                match byte {
                    _ if is_escaped => is_escaped = false,
                    b'"' => is_in_string = !is_in_string,
                    b'\\' => is_escaped = is_in_string,
                    b'\n' => self.line += 1,
                    b'{' if !is_in_string => depth += 1,
                    b'}' if !is_in_string => depth -= 1,
                    _ => {}
                }
                depth == 0
            });
            let length = last.map_or(chunk.len(), |last| last + 1);
            if self.text.len() + length > DOCUMENT_MAX_BYTES {
                return Err(ReadError::TooLarge { line });
            }
            self.text.extend(&chunk[..length]);
            self.input.consume(length);
            if last.is_some() {
                return Ok(Some((&self.text, line)));
            }
        }
    }

    fn skip_to_object(&mut self) -> Result<bool, ReadError> {
        loop {
            match self.input.fill_buf()?.first() {
                None => return Ok(false),
                Some(b'{') => return Ok(true),
                Some(b'\n') => self.line += 1,
                Some(b' ' | b'\t' | b'\r' | b'[' | b',' | b']') => {}
                Some(byte) if BYTE_ORDER_MARK.contains(byte) => {}
                Some(_) => {
                    return Err(ReadError::Malformed {
                        line: self.line,
                        cause: "expected a JSON object".into(),
                    });
                }
            }
            self.input.consume(1);
        }
    }
}
