//! Splits text into lines, and parses numbers and times.

use std::io::BufRead;

use jiff::Timestamp;
use jiff::civil::DateTime;
use jiff::tz::Offset;

use super::context::quoted;
use super::{Text, TraceError};

/// The limit is high because BonnMotion writes all of a node's waypoints on one line.
pub(super) const LINE_MAX_BYTES: usize = 64 << 20;
/// This limit admits Unix time in milliseconds, and keeps squares and sums from overflowing.
const NUMBER_MAX: f64 = 1e15;

/// Calls `read` on each line that is neither blank nor a comment. An error from `read` gets the
/// file's name and the line's number.
pub(super) fn for_each_line(
    text: &mut Text,
    mut read: impl FnMut(&str) -> Result<(), String>,
) -> Result<(), TraceError> {
    let name = text.name().to_owned();
    let (mut line, mut number, mut after_return) = (Vec::new(), 1, false);
    loop {
        let failed = |message: String| TraceError::new(&name, number, message);
        let buffer = text.fill_buf().map_err(|e| failed(e.to_string()))?;
        let length = memchr::memchr2(b'\n', b'\r', buffer).unwrap_or(buffer.len());
        let (is_last, ending) = (buffer.is_empty(), buffer.get(length).copied());
        line.extend_from_slice(&buffer[..length]);
        text.consume(length + usize::from(ending.is_some()));
        if line.len() > LINE_MAX_BYTES {
            let limit = LINE_MAX_BYTES >> 20;
            return Err(failed(format!("the line is longer than {limit} MiB")));
        }
        if ending.is_none() && !is_last {
            continue;
        }
        if let Some(content) = content(&String::from_utf8_lossy(&line)) {
            read(content).map_err(failed)?;
        }
        if is_last {
            return Ok(());
        }
        let ends_crlf = after_return && line.is_empty() && ending == Some(b'\n');
        number += u64::from(!ends_crlf);
        after_return = ending == Some(b'\r');
        line.clear();
    }
}

/// Returns the trimmed line, or `None` if it is blank or a comment. Tabs are kept, because they may
/// delimit empty fields.
pub(super) fn content(line: &str) -> Option<&str> {
    // Concatenated files have byte-order marks on later lines too, and DOS files end with Ctrl-Z.
    let is_margin = |c: char| c != '\t' && c.is_whitespace() || "\u{feff}\u{1a}\0".contains(c);
    let line = line.trim_matches(is_margin);
    let start = line.trim_start();
    let is_comment = ["#", "%", "//"].iter().any(|mark| start.starts_with(mark));
    (!start.is_empty() && !is_comment).then_some(line)
}

/// Parses a number. A decimal comma is accepted, because simulators write one in some locales.
pub(super) fn as_number(word: &str) -> Option<f64> {
    let normalized = || word.replacen(',', ".", 1).replacen('−', "-", 1);
    let number: f64 = word.parse().or_else(|_| normalized().parse::<f64>()).ok()?;
    (number.abs() <= NUMBER_MAX).then_some(number)
}

/// Parses a number. `what` names the number's role in the error, such as "the time".
pub(super) fn number(word: &str, what: &str) -> Result<f64, String> {
    as_number(word).ok_or_else(|| {
        let word = quoted(word);
        format!("{what} is {word}, which is not a number between -1e15 and 1e15")
    })
}

/// Parses seconds, or an ISO 8601 date and time into Unix time. A time without an offset is in UTC.
pub(super) fn as_time(word: &str) -> Option<f64> {
    as_number(word).or_else(|| {
        // A date alone is refused, because it may be half of a date and time that was split at a
        // space.
        let word = Some(word).filter(|word| word.contains(':'))?;
        let in_utc = |civil: DateTime| Offset::UTC.to_timestamp(civil);
        let instant = word
            .parse::<Timestamp>()
            .or_else(|_| word.parse().and_then(in_utc));
        Some(instant.ok()?.as_duration().as_secs_f64())
    })
}

pub(super) fn time(word: &str) -> Result<f64, String> {
    as_time(word).ok_or_else(|| {
        format!(
            "the time is {}; write seconds, up to 1e15, or a date and time like 2026-03-09T14:30:00Z",
            quoted(word)
        )
    })
}
