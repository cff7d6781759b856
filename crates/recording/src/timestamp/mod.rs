//! Parses the text of a timestamp. Ambiguities that need the rest of the file are left to
//! `time_resolver`.

mod grammar;
mod iso;

use jiff::civil::Date;

use crate::DateOrder;
use grammar::{Cursor, parse_all};

pub(crate) const MICROS_PER_SECOND: i64 = 1_000_000;
pub(crate) const MICROS_PER_DAY: i64 = 86_400 * MICROS_PER_SECOND;
/// The smallest number that is taken for a Unix time without other evidence. It falls in 1973.
pub(crate) const EPOCH_MIN_SECONDS: i64 = 100_000_000;

/// A parsed timestamp, whose unit, date order or zone may still be unknown.
#[derive(Clone, Copy, Debug, PartialEq)]
pub(crate) enum ParsedTime {
    Count(Count),
    Civil(Day, Option<Clock>),
}

/// A timestamp that is a plain, non-negative number in an unknown unit.
#[derive(Clone, Copy, Debug, PartialEq)]
pub(crate) struct Count {
    pub whole: i64,
    pub billionths: i64,
}

#[derive(Clone, Copy, Debug, PartialEq)]
pub(crate) enum Day {
    Known(Date),
    Ambiguous(AmbiguousDay),
}

/// A date of three numbers whose order is unknown, because it does not start with a four-digit
/// year.
#[derive(Clone, Copy, Debug, PartialEq)]
pub(crate) struct AmbiguousDay {
    fields: [i64; 3],
    pub has_short_year: bool,
    pub separator: u8,
}

/// A time of day, in microseconds since midnight, and the zone written after it.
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
    /// The text has a zone abbreviation that is unknown or ambiguous.
    Unknown,
}

impl ParsedTime {
    pub fn parse(text: &str) -> Option<ParsedTime> {
        iso::parse(text).or_else(|| ParsedTime::parse_any(text))
    }

    fn parse_any(text: &str) -> Option<ParsedTime> {
        parse_all(text, Cursor::count)
            .map(ParsedTime::Count)
            .or_else(|| parse_all(text, Cursor::civil))
            .or_else(|| Count::from_exponent_form(text).map(ParsedTime::Count))
    }

    /// Returns the date, unless it depends on the order of day and month or on a unit.
    pub fn known_date(self) -> Option<Date> {
        match self {
            ParsedTime::Civil(Day::Known(date), _) => Some(date),
            _ => None,
        }
    }

    /// Whether the form alone shows that this is a time, without a column name to say so.
    pub fn is_evident(self) -> bool {
        match self {
            ParsedTime::Count(count) => {
                count.whole >= EPOCH_MIN_SECONDS || count.as_compact().is_some()
            }
            ParsedTime::Civil(..) => true,
        }
    }
}

pub(crate) fn is_evident_time(text: &str) -> bool {
    ParsedTime::parse(text).is_some_and(ParsedTime::is_evident)
}

/// Spreadsheets and pandas put one of these dates before a time of day that has none.
const NO_DATES: [&str; 3] = ["1899-12-30", "1899-12-31", "1900-01-01"];

pub(crate) fn parse_clock(text: &str) -> Option<Clock> {
    let bare = |date| text.strip_prefix(date)?.strip_prefix([' ', 'T']);
    let text = NO_DATES.into_iter().find_map(bare).unwrap_or(text);
    parse_all(text, Cursor::clock)
}

pub(crate) fn parse_offset_seconds(text: &str) -> Option<i32> {
    match parse_all(text, |cursor| Some(cursor.zone()))? {
        StatedZone::OffsetSeconds(seconds) => Some(seconds),
        _ => None,
    }
}

/// Whether the text is `AM` or `PM`.
pub(crate) fn is_half_of_day(text: &str) -> bool {
    parse_all(text, Cursor::is_afternoon).is_some()
}

/// Whether the text can follow a clock time, as `PM`, `UTC` and `+01:00` can. A plain signed number
/// does not count.
pub(crate) fn is_clock_suffix(text: &str) -> bool {
    let is_padded = text.len() >= 5 && text.as_bytes()[1] == b'0';
    let is_no_number = !text.starts_with(['+', '-']) || text.contains(':') || is_padded;
    is_half_of_day(text) || (is_no_number && parse_offset_seconds(text).is_some())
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

    /// Reads the digits as `yyyymmdd`, optionally followed by `hh`, `mm` and `ss`. Returns the date
    /// and the microseconds since midnight.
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

impl AmbiguousDay {
    /// Returns the date under each order in which the fields form a valid one.
    pub fn dates(self) -> impl Iterator<Item = Date> {
        let orders = DateOrder::ALL.into_iter();
        orders.filter_map(move |order| self.in_order(order))
    }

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

/// Expands a two-digit year to one from 1969 to 2068, as POSIX does.
fn full_year(year: i64) -> i64 {
    year + if year < 69 { 2000 } else { 1900 }
}

fn date(year: i64, month: i64, day: i64) -> Option<Date> {
    let year = i16::try_from(year)
        .ok()
        .filter(|year| (1..9999).contains(year))?;
    Date::new(year, month.try_into().ok()?, day.try_into().ok()?).ok()
}

/// Returns the microseconds since midnight. It accepts 24:00, with which meters end the day, and
/// second 60, which is a leap second.
fn clock_micros(hour: i64, minute: i64, second: i64) -> Option<i64> {
    let seconds = hour * 3600 + minute * 60 + second;
    (minute < 60 && second <= 60 && seconds <= 86_400).then_some(seconds * MICROS_PER_SECOND)
}
