//! Computes with time zones, days and durations.
//!
//! The zones come from the database in the binary and never from the machine, so that all nodes
//! agree, and so that a container needs no `zoneinfo`.

use jiff::Timestamp;
use jiff::tz::{TimeZone, TimeZoneDatabase};
use oxsdatatypes::{DateTime, DayTimeDuration, Decimal, Duration, TimezoneOffset};
use spareval::ExpressionTerm::{self, DateTimeLiteral, StringLiteral};

use super::Number;
use super::order::seconds_in;
use crate::syntax::nearest;

const SECOND_MICROS: i64 = 1_000_000;
const DAY_MICROS: i64 = 86_400 * SECOND_MICROS;
/// `Decimal` counts in units of 10⁻¹⁸.
const UNITS_PER_MICRO: i128 = 1_000_000_000_000;
/// oxsdatatypes counts from the start of the year 1.
const UNIX_EPOCH_MICROS: i64 = 62_135_596_800 * SECOND_MICROS;

fn zone_named(name: &str) -> Option<TimeZone> {
    let zone = TimeZoneDatabase::bundled().get(name).ok()?;
    (!zone.is_unknown()).then_some(zone)
}

fn zone_of(term: &ExpressionTerm) -> Option<TimeZone> {
    match term {
        StringLiteral(name) => zone_named(name),
        _ => None,
    }
}

/// Returns advice if `name` is not that of a time zone.
pub(crate) fn check_zone(name: &str) -> Result<(), String> {
    if zone_named(name).is_some() {
        return Ok(());
    }
    let database = TimeZoneDatabase::bundled();
    let known = Vec::from_iter(database.available().map(|name| name.to_string()));
    let known = || known.iter().map(String::as_str);
    let city = |name: &str| {
        let last = name.rsplit('/').next().unwrap_or_default();
        last.trim().replace(' ', "_").to_lowercase()
    };
    let same_city = known().find(|other| city(other) == city(name));
    Err(match same_city.or_else(|| nearest(name, known())) {
        Some(near) => format!("did you mean \"{near}\"?"),
        None => "write an IANA name, such as \"Europe/Paris\"".to_owned(),
    })
}

/// Returns the microseconds since 1970. A time without a zone counts as UTC.
pub(super) fn unix_micros(time: DateTime) -> Option<i64> {
    let units = i128::from_be_bytes(seconds_in(&time.to_be_bytes()).to_be_bytes());
    let micros = i64::try_from(units.div_euclid(UNITS_PER_MICRO)).ok()?;
    micros.checked_sub(UNIX_EPOCH_MICROS)
}

/// Returns the microseconds since 1970 on a clock in the time's own zone.
fn wall_micros(time: DateTime) -> Option<i64> {
    unix_micros(time.adjust(None)?)
}

/// Returns the instant of a time. A time without a zone is taken as the wall clock's in `zone`.
fn instant(time: DateTime, zone: &TimeZone) -> Option<Timestamp> {
    let as_given = Timestamp::from_microsecond(unix_micros(time)?).ok()?;
    match time.timezone_offset() {
        Some(_) => Some(as_given),
        None => zone.to_timestamp(TimeZone::UTC.to_datetime(as_given)).ok(),
    }
}

fn in_zone(instant: Timestamp, zone: &TimeZone) -> Option<DateTime> {
    let seconds = Decimal::new(instant.as_microsecond().into(), 6).ok()?;
    let epoch: DateTime = "1970-01-01T00:00:00Z".parse().ok()?;
    let minutes = i16::try_from(zone.to_offset(instant).seconds() / 60).ok()?;
    epoch
        .checked_add_day_time_duration(DayTimeDuration::new(seconds))?
        .adjust(Some(TimezoneOffset::new(minutes).ok()?))
}

pub(super) fn local(time: DateTime, zone: &ExpressionTerm) -> Option<DateTime> {
    let zone = zone_of(zone)?;
    in_zone(instant(time, &zone)?, &zone)
}

pub(super) fn start_of_day(time: DateTime, zone: &ExpressionTerm) -> Option<DateTime> {
    let zone = zone_of(zone)?;
    let zoned = instant(time, &zone)?.to_zoned_datetime(zone.clone());
    in_zone(zoned.start_of_day().ok()?.timestamp(), &zone)
}

/// Returns 1 for a Monday, and 7 for a Sunday.
pub(super) fn weekday(time: DateTime) -> Option<Number> {
    // The first day of 1970 was a Thursday.
    let day = wall_micros(time)?.div_euclid(DAY_MICROS);
    Some(Number::Integer((day + 3).rem_euclid(7) + 1))
}

/// Returns `None` for a duration with months, which have no fixed length.
pub(super) fn seconds(duration: Duration) -> Option<Number> {
    let duration = DayTimeDuration::try_from(duration).ok()?;
    Some(Number::Decimal(duration.as_seconds()))
}

/// Returns the microseconds from `time` until a clock with its offset next shows a whole multiple
/// of `period_seconds`.
pub fn micros_until_multiple(time: &ExpressionTerm, period_seconds: i64) -> Option<i64> {
    let DateTimeLiteral(time) = time else {
        return None;
    };
    let period = period_seconds * SECOND_MICROS;
    Some(period - wall_micros(*time)?.rem_euclid(period))
}

/// Returns the microseconds from `time`, which must have a zone, until `zone` changes its offset.
/// They are `i64::MAX` if it never does.
pub fn micros_until_transition(time: &ExpressionTerm, zone: &ExpressionTerm) -> Option<i64> {
    let (DateTimeLiteral(time), zone) = (time, zone_of(zone)?) else {
        return None;
    };
    time.timezone_offset()?;
    let from = instant(*time, &zone)?;
    Some(zone.following(from).next().map_or(i64::MAX, |next| {
        next.timestamp().as_microsecond() - from.as_microsecond()
    }))
}
