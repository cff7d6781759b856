//! The text of a time, taken apart. What needs the rest of the file is left to `timeline`.

mod grammar;
mod usual;

use jiff::civil::Date;

use crate::DateOrder;
use grammar::{Cursor, whole};

pub(crate) const MICROS_PER_SECOND: i64 = 1_000_000;
pub(crate) const MICROS_PER_DAY: i64 = 86_400 * MICROS_PER_SECOND;
/// As seconds since 1970, 1973. Anything smaller is hardly a clock's time.
pub(crate) const EPOCH_MIN_SECONDS: i64 = 100_000_000;

#[derive(Clone, Copy, Debug, PartialEq)]
pub(crate) enum Stamp {
    Count(Count),
    Civil(Day, Option<Clock>),
}

/// A plain number, of seconds or of something else.
#[derive(Clone, Copy, Debug, PartialEq)]
pub(crate) struct Count {
    pub whole: i64,
    pub billionths: i64,
}

#[derive(Clone, Copy, Debug, PartialEq)]
pub(crate) enum Day {
    Known(Date),
    Open(OpenDay),
}

/// Three numbers that do not begin with a four-digit year.
#[derive(Clone, Copy, Debug, PartialEq)]
pub(crate) struct OpenDay {
    fields: [i64; 3],
    pub has_short_year: bool,
    pub separator: u8,
}

#[derive(Clone, Copy, Debug, Default, PartialEq)]
pub(crate) struct Clock {
    pub micros: i64,
    pub zone: StatedZone,
}

#[derive(Clone, Copy, Debug, Default, PartialEq)]
pub(crate) enum StatedZone {
    #[default]
    None,
    OffsetSeconds(i32),
    Unknown,
}

impl Stamp {
    pub fn parse(text: &str) -> Option<Stamp> {
        usual::parse(text).or_else(|| Stamp::parse_any(text))
    }

    fn parse_any(text: &str) -> Option<Stamp> {
        whole(text, Cursor::count)
            .map(Stamp::Count)
            .or_else(|| whole(text, Cursor::civil))
            .or_else(|| Count::from_exponent_form(text).map(Stamp::Count))
    }

    /// Whether this is a time by its looks alone, with no header to say so.
    pub fn is_evident(self) -> bool {
        match self {
            Stamp::Count(count) => count.whole >= EPOCH_MIN_SECONDS || count.as_compact().is_some(),
            Stamp::Civil(..) => true,
        }
    }
}

pub(crate) fn is_evident_time(text: &str) -> bool {
    Stamp::parse(text).is_some_and(Stamp::is_evident)
}

pub(crate) fn parse_clock(text: &str) -> Option<Clock> {
    whole(text, Cursor::clock)
}

pub(crate) fn parse_offset_seconds(text: &str) -> Option<i32> {
    match whole(text, |cursor| Some(cursor.zone()))? {
        StatedZone::OffsetSeconds(seconds) => Some(seconds),
        _ => None,
    }
}

/// `PM`, `UTC` or `+01:00`: what follows a clock time, but no plain number.
pub(crate) fn is_clock_suffix(text: &str) -> bool {
    let is_padded = text.len() >= 5 && text.as_bytes()[1] == b'0';
    let is_no_number = !text.starts_with(['+', '-']) || text.contains(':') || is_padded;
    whole(text, Cursor::is_afternoon).is_some()
        || (is_no_number && parse_offset_seconds(text).is_some())
}

impl Count {
    fn from_exponent_form(text: &str) -> Option<Count> {
        let number: f64 = text.contains(['e', 'E']).then(|| text.parse().ok())??;
        let billionths = (number.fract() * 1e6).round() as i64 * 1000;
        (0.0..9e18).contains(&number).then_some(Count {
            whole: number as i64,
            billionths,
        })
    }

    /// The digits as `yyyymmdd`, then perhaps `hh`, `mm` and `ss`: a date and microseconds.
    pub fn as_compact(self) -> Option<(Date, i64)> {
        let digits = self.whole.checked_ilog10()? + 1;
        if ![8, 10, 12, 14].contains(&digits) || (digits < 14 && self.billionths != 0) {
            return None;
        }
        let full = self.whole * 10_i64.pow(14 - digits);
        let pair = |place: u32| full / 100_i64.pow(place) % 100;
        let year = Some(full / 10_000_000_000).filter(|year| (1900..2100).contains(year))?;
        let micros = clock_micros(pair(2), pair(1), pair(0))? + self.billionths / 1000;
        Some((date(year, pair(4), pair(3))?, micros))
    }
}

impl OpenDay {
    pub fn in_order(self, order: DateOrder) -> Option<Date> {
        let [a, b, c] = self.fields;
        let year = |year| {
            if self.has_short_year {
                full_year(year)
            } else {
                year
            }
        };
        match order {
            DateOrder::DayFirst => date(year(c), b, a),
            DateOrder::MonthFirst => date(year(c), a, b),
            DateOrder::YearFirst => date(full_year(a), b, c).filter(|_| self.has_short_year),
        }
    }
}

/// As POSIX has it.
fn full_year(year: i64) -> i64 {
    year + if year < 69 { 2000 } else { 1900 }
}

fn date(year: i64, month: i64, day: i64) -> Option<Date> {
    let year = i16::try_from(year)
        .ok()
        .filter(|year| (1..9999).contains(year))?;
    Date::new(year, month.try_into().ok()?, day.try_into().ok()?).ok()
}

/// Meters end the day at 24:00, and a leap second is 60.
fn clock_micros(hour: i64, minute: i64, second: i64) -> Option<i64> {
    let seconds = hour * 3600 + minute * 60 + second;
    (minute < 60 && second <= 60 && seconds <= 86_400).then_some(seconds * MICROS_PER_SECOND)
}
