//! Parses durations such as `30s`, `1h30m` and `0`.

use std::borrow::Cow;
use std::time::Duration;

use schemars::{JsonSchema, Schema, SchemaGenerator, json_schema};
use serde::{Deserialize, Deserializer, Serialize};

use crate::limits::DURATION_MAX_DAYS;
use crate::scalar::scalar_as_text;
use crate::{FieldError, FieldPath, quoted};

const DAY_MICROS: u64 = 86_400_000_000;
const UNITS_IN_MICROS: [(&str, u64); 6] = [
    ("us", 1),
    ("ms", 1_000),
    ("s", 1_000_000),
    ("m", 60_000_000),
    ("h", 3_600_000_000),
    ("d", DAY_MICROS),
];
const SPELLED_UNITS: [(&str, &[&str]); 6] = [
    ("us", &["us", "µs", "μs", "usec", "microsecond"]),
    ("ms", &["ms", "msec", "millisecond"]),
    ("s", &["s", "sec", "second"]),
    ("m", &["m", "min", "minute"]),
    ("h", &["h", "hr", "hour"]),
    ("d", &["d", "day"]),
];

/// The text of a duration. Parsing is left to validation, so that a bad duration gets a precise
/// error and does not make the whole object unreadable.
#[derive(Clone, Debug, PartialEq, Eq, Serialize)]
pub struct DurationText(pub String);

impl From<&str> for DurationText {
    fn from(text: &str) -> Self {
        DurationText(text.to_owned())
    }
}

impl<'de> Deserialize<'de> for DurationText {
    fn deserialize<D: Deserializer<'de>>(input: D) -> Result<Self, D::Error> {
        scalar_as_text(input).map(DurationText)
    }
}

impl JsonSchema for DurationText {
    fn schema_name() -> Cow<'static, str> {
        "Duration".into()
    }

    fn json_schema(_: &mut SchemaGenerator) -> Schema {
        json_schema!({"x-kubernetes-int-or-string": true})
    }
}

impl DurationText {
    /// Parses the duration, and rounds it to microseconds.
    pub fn parse(&self, path: FieldPath) -> Result<Duration, FieldError> {
        let micros = self.parse_micros(path)?;
        Ok(Duration::from_micros(micros.round() as u64))
    }

    /// Parses the duration, and rounds it to nanoseconds. This suits a cost that is multiplied.
    pub fn parse_precisely(&self, path: FieldPath) -> Result<Duration, FieldError> {
        let micros = self.parse_micros(path)?;
        Ok(Duration::from_nanos((micros * 1e3).round() as u64))
    }

    fn parse_micros(&self, path: FieldPath) -> Result<f64, FieldError> {
        let text = self.0.trim();
        let Some(micros) = micros(text) else {
            let suggestion = match respelled(text) {
                Some(guess) => format!("write `{guess}`"),
                None if micros(&format!("{text}s")).is_some() => {
                    format!("add a unit (ms, s, m, h or d), as in `{text}s`")
                }
                None => "write it like 500ms, 30s, 5m, 1h30m or 2d".to_owned(),
            };
            let message = format!("{} is not a duration", quoted(text));
            return Err(FieldError::new(path, message).suggest(suggestion));
        };
        if micros > (DURATION_MAX_DAYS * DAY_MICROS) as f64 {
            let message = format!("{} is over the limit of {DURATION_MAX_DAYS}d", quoted(text));
            return Err(FieldError::new(path, message));
        }
        Ok(micros)
    }

    /// Parses a duration that may have a sign, such as a clock's skew.
    pub fn parse_signed_micros(&self, path: FieldPath) -> Result<i64, FieldError> {
        let text = self.0.trim();
        let size = DurationText::from(text.strip_prefix(['-', '+']).unwrap_or(text)).parse(path)?;
        let sign = if text.starts_with('-') { -1 } else { 1 };
        Ok(sign * size.as_micros() as i64)
    }
}

/// Parses a time on a trace's own clock. That clock may count from 1970, so the limit on durations
/// does not apply. A number without a unit is in seconds.
pub fn parse_clock_seconds(text: &str, path: FieldPath) -> Result<f64, FieldError> {
    let text = text.trim();
    let plain = text.strip_suffix('s').unwrap_or(text).parse::<f64>().ok();
    let seconds = plain.or_else(|| micros(text).map(|micros| micros / 1e6));
    match seconds.filter(|seconds| seconds.is_finite()) {
        Some(seconds) => Ok(seconds),
        None => DurationText::from(text)
            .parse(path)
            .map(|duration| duration.as_secs_f64()),
    }
}

/// Splits `1h30m` into `("1", "h")` and `("30", "m")`.
fn terms(mut text: &str) -> impl Iterator<Item = (&str, &str)> {
    let is_numeric = |c: char| c.is_ascii_digit() || c == '.';
    std::iter::from_fn(move || {
        let (number, rest) = text.split_at(text.find(|c| !is_numeric(c)).unwrap_or(text.len()));
        let (unit, rest) = rest.split_at(rest.find(is_numeric).unwrap_or(rest.len()));
        (!std::mem::replace(&mut text, rest).is_empty()).then_some((number, unit))
    })
}

fn micros(text: &str) -> Option<f64> {
    match text {
        "" => None,
        "0" => Some(0.0),
        _ => terms(text)
            .map(|(number, unit)| {
                let (_, scale) = UNITS_IN_MICROS.iter().find(|(name, _)| *name == unit)?;
                Some(number.parse::<f64>().ok()? * *scale as f64)
            })
            .sum(),
    }
}

/// Converts another notation, such as `5 minutes` or `PT5M`, to ours, for use in a suggestion.
fn respelled(text: &str) -> Option<String> {
    let text = text.to_ascii_lowercase();
    let respell = |(number, unit): (&str, &str)| {
        let unit = unit.trim();
        let is_spelling = |word: &&str| unit == *word || unit.strip_suffix('s') == Some(word);
        let (short, _) = SPELLED_UNITS
            .iter()
            .find(|(_, words)| words.iter().any(is_spelling))?;
        Some(format!("{number}{short}"))
    };
    let guess: String = terms(text.trim_start_matches("pt"))
        .map(respell)
        .collect::<Option<_>>()?;
    micros(&guess).map(|_| guess)
}

#[cfg(test)]
mod tests {
    use super::*;

    #[track_caller]
    fn check(text: &str, expected: Result<u128, &str>) {
        let parsed = DurationText::from(text).parse(FieldPath::spec());
        let outcome = parsed.map(|duration| duration.as_millis());
        let outcome = outcome.map_err(|error| error.suggestion.unwrap_or(error.message));
        assert_eq!(outcome, expected.map_err(str::to_owned));
    }

    #[test]
    fn units_add_up() {
        check("0", Ok(0));
        check("500ms", Ok(500));
        check("2000us", Ok(2));
        check("1.5s", Ok(1500));
        check("1h30m", Ok(5_400_000));
        check("2d", Ok(172_800_000));
    }

    #[test]
    fn other_spellings_are_shown_ours() {
        check("5 minutes", Err("write `5m`"));
        check("PT1H30M", Err("write `1h30m`"));
        check("30", Err("add a unit (ms, s, m, h or d), as in `30s`"));
        for text in ["", "-5s", "1..2s", "soon", "5é"] {
            check(text, Err("write it like 500ms, 30s, 5m, 1h30m or 2d"));
        }
        check(
            "99999999999999999999d",
            Err("`99999999999999999999d` is over the limit of 3650d"),
        );
    }
}
