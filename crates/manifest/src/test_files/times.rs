//! Reads the times of a test, which are absolute or count from its start.

use std::time::Duration;

use leafward_api::{DurationText, FieldError, FieldPath, quoted};
use leafward_engine::Time;
use leafward_recording::ReadingTime;

use super::field::{Field, Mapping};

/// 2026-01-05T00:00:00Z, which is a Monday.
const DEFAULT_START_SECONDS: i64 = 1_767_571_200;
const TIME_ADVICE: &str = "write it like 2026-03-09T08:00:00+01:00";

/// A time, or a duration that counts from some other time.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Moment {
    At(Time),
    After(Duration),
}

impl Moment {
    pub fn parse(text: &str) -> Result<Self, FieldError> {
        let text = text.trim();
        let error = |problem: &str, advice: &str| {
            let message = format!("{} {problem}", quoted(text));
            Err(FieldError::new(FieldPath::default(), message).suggest(advice))
        };
        match ReadingTime::parse(text) {
            Some(ReadingTime::Zoned(time)) => Ok(Moment::At(time)),
            Some(ReadingTime::Unzoned(_)) if text.contains(':') => {
                error("has no time zone", "add Z, or an offset such as +01:00")
            }
            _ if text.contains([':', '/']) || text.matches('-').count() > 1 => {
                error("is not a date with a time and a zone", TIME_ADVICE)
            }
            _ => DurationText::from(text)
                .parse(FieldPath::default())
                .map(Moment::After),
        }
    }

    /// Returns the time, where a duration counts from `origin`.
    pub fn counted_from(self, origin: Time) -> Time {
        match self {
            Moment::At(time) => time,
            Moment::After(duration) => origin + duration,
        }
    }
}

/// A moment with the field that gives it.
pub(super) struct Written<'a> {
    field: Field<'a>,
    moment: Moment,
}

impl<'a> Written<'a> {
    pub fn read(field: Field<'a>) -> Option<Self> {
        let moment = field.ok(Moment::parse(field.text()?))?;
        Some(Written { field, moment })
    }

    pub fn absolute(&self) -> Option<Time> {
        match self.moment {
            Moment::At(time) => Some(time),
            Moment::After(_) => None,
        }
    }
}

/// The span of a test. Without `until`, it ends at the latest time that it has been given.
pub(super) struct Clock {
    start: Time,
    /// Whether neither `start` nor a reading gives the test a date.
    is_undated: bool,
    until: Option<Time>,
    latest: Time,
    is_relative: bool,
}

impl Clock {
    /// `first_reading` is the earliest absolute time among the readings.
    pub fn new(test: &Mapping<'_>, first_reading: Option<Time>) -> Option<Self> {
        let given = match test.get("start") {
            None => first_reading,
            Some(field) => {
                let start = Written::read(field)?;
                if start.absolute().is_none() {
                    let message = "`start` is a time, and not a duration";
                    start.field.advise(message, TIME_ADVICE);
                }
                Some(start.absolute()?)
            }
        };
        let start = given.unwrap_or(Time::from_seconds(DEFAULT_START_SECONDS));
        let mut clock = Clock {
            start,
            is_undated: given.is_none(),
            until: None,
            latest: start,
            is_relative: true,
        };
        if let Some(until) = test.get("until") {
            clock.until = Some(clock.resolve(&Written::read(until)?)?);
        }
        Some(clock)
    }

    /// Returns the time, which must be within the test's span.
    pub fn resolve(&mut self, written: &Written<'_>) -> Option<Time> {
        let time = written.moment.counted_from(self.start);
        let is_absolute = written.absolute().is_some();
        let (message, advice) = match self.until {
            _ if is_absolute && self.is_undated => (
                "this time has a date, but the test's start has none".to_owned(),
                "give the test a `start`",
            ),
            _ if time < self.start => (
                format!("this is before the test's start, {}", self.start),
                "give the test an earlier `start`",
            ),
            Some(until) if time > until => (
                "this is after the test's end".to_owned(),
                "give the test a later `until`",
            ),
            _ => {
                self.is_relative &= !is_absolute;
                self.latest = self.latest.max(time);
                return Some(time);
            }
        };
        written.field.advise(message, advice);
        None
    }

    /// Returns whether a recorded reading of this time is within the test's span.
    pub fn admit_recorded(&mut self, time: Time) -> bool {
        self.is_relative = false;
        self.latest = self.latest.max(time);
        (self.start..=self.end()).contains(&time)
    }

    pub fn start(&self) -> Time {
        self.start
    }

    pub fn end(&self) -> Time {
        self.until.unwrap_or(self.latest)
    }

    pub fn is_relative(&self) -> bool {
        self.is_relative
    }
}
