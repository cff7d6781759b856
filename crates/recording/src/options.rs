//! What the user says about things that a file leaves open.

use std::str::FromStr;

use jiff::tz::{Offset, TimeZone};

use crate::stamp;

#[derive(Clone, Debug, Default)]
pub struct Options {
    /// For times that name no zone. The default is UTC.
    pub time_zone: Option<Zone>,
    /// For files whose dates do not show it.
    pub date_order: Option<DateOrder>,
    /// For times that are plain numbers. The default goes by their size.
    pub time_unit: Option<TimeUnit>,
    /// For numbers such as `1,234`.
    pub decimal_mark: Option<DecimalMark>,
}

/// An IANA time zone, or a fixed offset.
#[derive(Clone, Debug)]
pub struct Zone(pub(crate) TimeZone);

impl FromStr for Zone {
    type Err = &'static str;

    fn from_str(text: &str) -> Result<Self, Self::Err> {
        let fixed = || Offset::from_seconds(stamp::parse_offset_seconds(text)?).ok();
        TimeZone::get(text)
            .ok()
            .filter(|zone| !zone.is_unknown())
            .or_else(|| fixed().map(TimeZone::fixed))
            .map(Zone)
            .ok_or("expected a zone such as Europe/Paris, or an offset such as +01:00")
    }
}

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum DateOrder {
    DayFirst,
    MonthFirst,
    YearFirst,
}

impl DateOrder {
    pub(crate) const ALL: [Self; 3] = [Self::DayFirst, Self::MonthFirst, Self::YearFirst];

    pub(crate) fn name(self) -> &'static str {
        match self {
            Self::DayFirst => "dmy",
            Self::MonthFirst => "mdy",
            Self::YearFirst => "ymd",
        }
    }
}

impl FromStr for DateOrder {
    type Err = &'static str;

    fn from_str(text: &str) -> Result<Self, Self::Err> {
        let order = Self::ALL
            .into_iter()
            .find(|order| order.name().eq_ignore_ascii_case(text));
        order.ok_or("expected dmy, mdy or ymd")
    }
}

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum TimeUnit {
    Seconds,
    Milliseconds,
    Microseconds,
    Nanoseconds,
    /// Local days since 1899-12-30, as spreadsheets count.
    SpreadsheetDays,
}

impl FromStr for TimeUnit {
    type Err = &'static str;

    fn from_str(text: &str) -> Result<Self, Self::Err> {
        match text.to_ascii_lowercase().as_str() {
            "s" => Ok(Self::Seconds),
            "ms" => Ok(Self::Milliseconds),
            "us" => Ok(Self::Microseconds),
            "ns" => Ok(Self::Nanoseconds),
            "spreadsheet" => Ok(Self::SpreadsheetDays),
            _ => Err("expected s, ms, us, ns or spreadsheet"),
        }
    }
}

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum DecimalMark {
    Point,
    Comma,
}

impl FromStr for DecimalMark {
    type Err = &'static str;

    fn from_str(text: &str) -> Result<Self, Self::Err> {
        match text.to_ascii_lowercase().as_str() {
            "point" | "." => Ok(Self::Point),
            "comma" | "," => Ok(Self::Comma),
            _ => Err("expected point or comma"),
        }
    }
}
