//! Parses the time of a single reading: in a request, an MQTT message or an RDF graph. Unlike a
//! table, these have no other rows that could resolve an ambiguity.

use jiff::tz::{AmbiguousOffset, Offset, TimeZone};
use leafward_engine::Time;

use crate::error::{Problem, quoted};
use crate::options::{DATE_ORDER, Options, TIME_ZONE};
use crate::time_resolver::{clock_change_warning, midnight_micros, offsets_at};
use crate::timestamp::{Clock, Day, MICROS_PER_SECOND, ParsedTime, StatedZone};
use crate::warnings::Kind;

/// As seconds, this count is in the year 5138, and as milliseconds in 1973. Each further unit is
/// told from the one before it in the same way.
const COUNT_MAX_SECONDS: f64 = 1e11;

/// A reading's time, and the form in which it was written. Each caller decides which forms it
/// trusts.
#[derive(Clone, Copy, Debug, PartialEq)]
pub enum ReadingTime {
    /// An ISO 8601 time with an offset.
    Zoned(Time),
    /// An ISO 8601 date or time without an offset, read as UTC.
    Unzoned(Time),
    /// Seconds, milliseconds, microseconds or nanoseconds since 1970.
    Count(Time),
}

impl ReadingTime {
    pub fn parse(text: &str) -> Option<Self> {
        if let Ok(count) = text.parse() {
            return Self::from_count(count);
        }
        if let Ok(timestamp) = text.parse::<jiff::Timestamp>() {
            return Some(Self::Zoned(timestamp.into()));
        }
        let timestamp = TimeZone::UTC.to_timestamp(text.parse().ok()?).ok()?;
        Some(Self::Unzoned(timestamp.into()))
    }

    /// Infers the unit from the count's magnitude.
    pub fn from_count(count: f64) -> Option<Self> {
        let per_second = [1.0, 1e3, 1e6, 1e9]
            .into_iter()
            .find(|unit| (0.0..COUNT_MAX_SECONDS * unit).contains(&count))?;
        let micros = (count * (1e6 / per_second)).round();
        Some(Self::Count(Time::from_micros(micros as i64)))
    }
}

/// A warning about an assumption that was made in reading a time.
pub(crate) type TimeWarning = (Kind, String);

/// Parses a literal of a recorded graph. A time without an offset may have any form that a table's
/// cell may have, and follows the user's options.
pub(crate) fn parse_time_literal(
    text: &str,
    options: &Options,
) -> Result<(Time, Option<TimeWarning>), String> {
    if let Some(ReadingTime::Zoned(time)) = ReadingTime::parse(text) {
        return Ok((time, None));
    }
    let unreadable = || format!("{} is not a time like 2026-03-09T00:51:30Z", quoted(text));
    let Some(ParsedTime::Civil(day, clock)) = ParsedTime::parse(text) else {
        return Err(unreadable());
    };
    let date = match (day, options.date_order) {
        (Day::Known(date), _) => date,
        (Day::Ambiguous(day), Some(order)) => day.in_order(order).ok_or_else(unreadable)?,
        (Day::Ambiguous(day), None) => {
            let mut dates = day.dates();
            let first = dates.next().ok_or_else(unreadable)?;
            if dates.any(|other| other != first) {
                let (text, option) = (quoted(text), options.style.name(DATE_ORDER));
                return Err(format!(
                    "{text} leaves the order of day and month open; give {option}"
                ));
            }
            first
        }
    };
    let Clock { micros, zone } = clock.unwrap_or_default();
    let wall_micros = midnight_micros(date) + micros;
    let assumed = |kind: Kind, offset: Offset| {
        let why = clock_change_warning(&quoted(text), kind, "", offset);
        (offset.seconds(), Some((kind, why)))
    };
    let (offset_seconds, time_warning) = match (zone, &options.time_zone) {
        (StatedZone::OffsetSeconds(seconds), _) => (seconds, None),
        (StatedZone::None, None) => (0, None),
        (StatedZone::Unknown, None) => {
            let (time, option) = (quoted(text), options.style.name(TIME_ZONE));
            return Err(Problem::AmbiguousZone { time, option }.to_string());
        }
        (_, Some(zone)) => match offsets_at(&zone.0, wall_micros).ok_or_else(unreadable)? {
            AmbiguousOffset::Unambiguous { offset } => (offset.seconds(), None),
            AmbiguousOffset::Gap { before, .. } => assumed(Kind::SkippedHour, before),
            AmbiguousOffset::Fold { before, .. } => assumed(Kind::RepeatedHour, before),
        },
    };
    let micros = wall_micros - i64::from(offset_seconds) * MICROS_PER_SECOND;
    Ok((Time::from_micros(micros), time_warning))
}
