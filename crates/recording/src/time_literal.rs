//! Parses a time literal in an RDF graph. A graph has no order of rows, so only the literal and the
//! user's options can resolve an ambiguity.

use jiff::tz::{AmbiguousOffset, Offset};
use leafward_engine::Time;

use crate::error::{Problem, quoted};
use crate::options::{DATE_ORDER, Options, TIME_ZONE};
use crate::time_resolver::{clock_change_warning, midnight_micros, offsets_at};
use crate::timestamp::{Clock, Day, MICROS_PER_SECOND, ParsedTime, StatedZone};
use crate::warnings::Kind;

/// A warning about an assumption that was made in reading a time.
pub(crate) type TimeWarning = (Kind, String);

pub(crate) fn parse_time_literal(
    text: &str,
    options: &Options,
) -> Result<(Time, Option<TimeWarning>), String> {
    if let Ok(timestamp) = text.parse::<jiff::Timestamp>() {
        return Ok((Time::from(timestamp), None));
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
