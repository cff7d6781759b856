//! Text as lines, and words as numbers.

use std::io::BufRead;

use jiff::Timestamp;
use jiff::civil::DateTime;
use jiff::tz::Offset;

use super::context::quoted;
use super::{Text, TraceError};

/// BonnMotion has a node's whole life on one line.
pub(super) const LINE_MAX_BYTES: usize = 64 << 20;
/// Milliseconds since 1970 fit, and no square or sum of such numbers overflows.
const NUMBER_MAX: f64 = 1e15;

/// Calls `read` on each line that is neither blank nor a comment, and adds the place to its error.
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

/// The line without its margins, unless it is blank or a comment.
pub(super) fn content(line: &str) -> Option<&str> {
    // Files joined with `cat` have a byte-order mark on later lines too, and DOS ends with Ctrl-Z.
    let is_margin = |c: char| c != '\t' && c.is_whitespace() || "\u{feff}\u{1a}\0".contains(c);
    let line = line.trim_matches(is_margin);
    let start = line.trim_start();
    let is_comment = ["#", "%", "//"].iter().any(|mark| start.starts_with(mark));
    (!start.is_empty() && !is_comment).then_some(line)
}

/// A comma may stand for the decimal point, as it does where a simulator ran in such a locale.
pub(super) fn as_number(word: &str) -> Option<f64> {
    let number: f64 = word.parse().ok().or_else(|| {
        word.replacen(',', ".", 1)
            .replacen('−', "-", 1)
            .parse()
            .ok()
    })?;
    (number.abs() <= NUMBER_MAX).then_some(number)
}

/// `what` is the word's role, such as "the time".
pub(super) fn number(word: &str, what: &str) -> Result<f64, String> {
    as_number(word).ok_or_else(|| {
        let word = quoted(word);
        format!("{what} is {word}, which is not a number between -1e15 and 1e15")
    })
}

/// Seconds, or an ISO 8601 date and time as Unix time. With no offset it is in UTC.
pub(super) fn as_time(word: &str) -> Option<f64> {
    as_number(word).or_else(|| {
        // A date alone may be the first half of a time that a space has cut in two.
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
