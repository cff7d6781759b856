//! Instants in questions and answers.

use std::fmt;

use leafward_engine::{Time, describe_duration};
use serde::{Deserialize, Deserializer, Serialize, Serializer};

/// An instant that is RFC 3339 in JSON.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq, PartialOrd, Ord, Hash)]
pub struct Timestamp(pub Time);

impl Timestamp {
    /// Returns a text such as `12 min ago`.
    pub fn ago(self, now: Time) -> String {
        match now.since(self.0) {
            age if age.as_secs() == 0 => "just now".into(),
            age => format!("{} ago", describe_duration(age)),
        }
    }
}

impl fmt::Display for Timestamp {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        self.0.fmt(f)
    }
}

impl Serialize for Timestamp {
    fn serialize<S: Serializer>(&self, serializer: S) -> Result<S::Ok, S::Error> {
        serializer.collect_str(&self.0)
    }
}

impl<'de> Deserialize<'de> for Timestamp {
    fn deserialize<D: Deserializer<'de>>(deserializer: D) -> Result<Self, D::Error> {
        let time = String::deserialize(deserializer)?.parse::<jiff::Timestamp>();
        Ok(Timestamp(time.map_err(serde::de::Error::custom)?.into()))
    }
}

/// Reads a time with a zone, or a duration that counts back from `now`.
pub fn parse_moment(text: &str, now: Time) -> Result<Time, String> {
    let text = text.trim();
    // A URL's query turns the plus of an offset into a space.
    let time = text
        .parse::<jiff::Timestamp>()
        .or_else(|_| text.replace(' ', "+").parse());
    let relative = jiff::SpanRelativeTo::days_are_24_hours();
    let length = text
        .parse::<jiff::Span>()
        .and_then(|span| span.to_duration(relative));
    match (time, length) {
        (Ok(time), _) => Ok(time.into()),
        (_, Ok(length)) => Ok(now - length.unsigned_abs()),
        _ => Err(format!(
            "{:?} is neither a duration, such as 90m, 24h or 7d, nor a time with a zone, such as 2026-03-09T06:00:00Z",
            text.chars().take(80).collect::<String>()
        )),
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn a_moment_is_a_time_or_an_age() {
        let now = Time::from_seconds(1_000_000);
        for (text, seconds) in [
            ("24h", 913_600),
            ("1h30m", 994_600),
            ("7d", 395_200),
            ("1970-01-01T01:00:05+01:00", 5),
            ("1970-01-01T01:00:05 01:00", 5),
        ] {
            assert_eq!(
                parse_moment(text, now),
                Ok(Time::from_seconds(seconds)),
                "{text}"
            );
        }
        for text in ["", "24", "last night", "1970-01-01T01:00:05", "1 month"] {
            assert!(parse_moment(text, now).is_err(), "{text}");
        }
    }
}
