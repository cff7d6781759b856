//! Helpers for the readers of JSON formats.

use std::io::{self, BufRead, Read};

use serde::de::DeserializeOwned;
use serde_json::Value;

use super::{Text, TraceError};

/// Calls `read` on each top-level JSON value, or on each item of a top-level array.
pub(super) fn for_each_value<T: DeserializeOwned>(
    text: &mut Text,
    value_max_bytes: usize,
    mut read: impl FnMut(T) -> Result<(), String>,
) -> Result<(), TraceError> {
    let file = text.name().to_owned();
    let mut reader = JsonReader {
        text,
        line: 1,
        value_bytes: 0,
        value_max_bytes,
    };
    loop {
        let has_more = reader.skip_separators();
        let line = reader.line;
        if !has_more.map_err(|error| TraceError::new(&file, line, error))? {
            return Ok(());
        }
        reader.value_bytes = 0;
        let value = T::deserialize(&mut serde_json::Deserializer::from_reader(&mut reader));
        let value = value.map_err(|error| {
            // serde_json counts lines from the start of the value, not from the start of the file.
            let message = error.to_string();
            let cause = message.rsplit_once(" at line ").map_or(&*message, |m| m.0);
            let line = line + (error.line() as u64).saturating_sub(1);
            TraceError::new(&file, line, cause.chars().take(200).collect::<String>())
        })?;
        read(value).map_err(|message| TraceError::new(&file, line, message))?;
    }
}

/// Counts lines, and limits the size of each value.
struct JsonReader<'a> {
    text: &'a mut Text,
    line: u64,
    value_bytes: usize,
    value_max_bytes: usize,
}

impl JsonReader<'_> {
    /// Skips what separates objects: white space, an array's punctuation, byte-order marks and
    /// comment lines. Returns `false` at the end of the text.
    fn skip_separators(&mut self) -> io::Result<bool> {
        let mut in_comment = false;
        while let Some(&byte) = self.text.fill_buf()?.first() {
            in_comment = byte == b'#' || in_comment && !b"\r\n".contains(&byte);
            if !in_comment && !b" \t\r\n[],\x1a\x1e\0\xef\xbb\xbf".contains(&byte) {
                return Ok(true);
            }
            self.line += u64::from(byte == b'\n');
            self.text.consume(1);
        }
        Ok(false)
    }
}

impl Read for JsonReader<'_> {
    fn read(&mut self, buffer: &mut [u8]) -> io::Result<usize> {
        let count = self.text.read(buffer)?;
        self.line += buffer[..count].iter().filter(|&&b| b == b'\n').count() as u64;
        self.value_bytes += count;
        if self.value_bytes > self.value_max_bytes {
            let limit_mib = self.value_max_bytes >> 20;
            let message = format!("one JSON value is longer than the limit of {limit_mib} MiB");
            return Err(io::Error::other(message));
        }
        Ok(count)
    }
}

/// Formats a string, number or boolean as a pattern would write it.
pub(super) fn scalar(value: &Value) -> Option<String> {
    match value {
        Value::String(text) => Some(text.clone()),
        Value::Number(number) if number.is_f64() => number.as_f64().map(|n| n.to_string()),
        Value::Number(_) | Value::Bool(_) => Some(value.to_string()),
        _ => None,
    }
}

/// Returns an attribute's values: the items of an array, or else the single value.
pub(super) fn scalars(value: &Value) -> Vec<String> {
    match value {
        Value::Array(items) => items.iter().filter_map(scalar).collect(),
        _ => Vec::from_iter(scalar(value)),
    }
}
