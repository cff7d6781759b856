//! The text of a time in a graph, where no order of rows can settle what it leaves open.

use jiff::tz::{AmbiguousOffset, Offset};
use leafward_engine::Time;

use crate::error::{Problem, quoted};
use crate::options::{DateOrder, Options};
use crate::stamp::{Clock, Day, MICROS_PER_SECOND, Stamp, StatedZone};
use crate::timeline::{midnight_micros, offsets_at};
use crate::warnings::Kind;

/// A warning that goes with a time.
pub(crate) type Doubt = (Kind, String);

pub(crate) fn lone_time(text: &str, options: &Options) -> Result<(Time, Option<Doubt>), String> {
    if let Ok(timestamp) = text.parse::<jiff::Timestamp>() {
        return Ok((Time::from(timestamp), None));
    }
    let unreadable = || format!("{} is not a time like 2026-03-09T00:51:30Z", quoted(text));
    let Some(Stamp::Civil(day, clock)) = Stamp::parse(text) else {
        return Err(unreadable());
    };
    let date = match (day, options.date_order) {
        (Day::Known(date), _) => date,
        (Day::Open(day), Some(order)) => day.in_order(order).ok_or_else(unreadable)?,
        (Day::Open(day), None) => {
            let mut dates = DateOrder::ALL
                .iter()
                .filter_map(|&order| day.in_order(order));
            let first = dates.next().ok_or_else(unreadable)?;
            if dates.any(|other| other != first) {
                let text = quoted(text);
                return Err(format!(
                    "{text} leaves the order of day and month open; give --date-order"
                ));
            }
            first
        }
    };
    let Clock { micros, zone } = clock.unwrap_or_default();
    let wall_micros = midnight_micros(date) + micros;
    let doubted = |kind, what: &str, offset: Offset| {
        let text = quoted(text);
        let why = format!("{text} {what}; read with the offset before the change, {offset}");
        (offset.seconds(), Some((kind, why)))
    };
    let (offset_seconds, doubt) = match (zone, &options.time_zone) {
        (StatedZone::OffsetSeconds(seconds), _) => (seconds, None),
        (StatedZone::None, None) => (0, None),
        (StatedZone::Unknown, None) => return Err(Problem::OpenZone(quoted(text)).to_string()),
        (_, Some(zone)) => match offsets_at(&zone.0, wall_micros).ok_or_else(unreadable)? {
            AmbiguousOffset::Unambiguous { offset } => (offset.seconds(), None),
            AmbiguousOffset::Gap { before, .. } => doubted(
                Kind::SkippedHour,
                "is skipped when the clocks go forward",
                before,
            ),
            AmbiguousOffset::Fold { before, .. } => doubted(
                Kind::RepeatedHour,
                "comes twice when the clocks go back",
                before,
            ),
        },
    };
    let micros = wall_micros - i64::from(offset_seconds) * MICROS_PER_SECOND;
    Ok((Time::from_micros(micros), doubt))
}
