//! The options with which a user resolves the ambiguities of a file.

use std::str::FromStr;

use jiff::tz::{Offset, TimeZone};

use crate::timestamp;

/// How to interpret ambiguous times and numbers. With the defaults, the reader infers what it can
/// from the file, and reports an error or a warning for the rest.
#[derive(Clone, Debug, Default)]
pub struct Options {
    /// The zone of times that state none. The default is UTC.
    pub time_zone: Option<Zone>,
    /// The order of day and month, for a file whose dates do not show it.
    pub date_order: Option<DateOrder>,
    /// The unit of times that are plain numbers. By default it is inferred from their magnitude.
    pub time_unit: Option<TimeUnit>,
    /// The decimal mark, for ambiguous numbers such as `1,234`.
    pub decimal_mark: Option<DecimalMark>,
    /// How errors and warnings spell an option when they advise the user to set it.
    pub style: OptionStyle,
}

/// How the user sets the [`Options`], and so how messages must spell them.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq)]
pub enum OptionStyle {
    /// As in `--date-order dmy`.
    #[default]
    Flags,
    /// As in `dateOrder: dmy`, which a message puts in backticks.
    ScenarioFields,
    /// As in `?date-order=dmy`.
    QueryParameters,
}

/// An option's name as a flag, without the dashes, and as a field.
#[derive(Clone, Copy)]
pub(crate) struct OptionName {
    flag: &'static str,
    field: &'static str,
}

pub(crate) const TIME_ZONE: OptionName = OptionName::new("time-zone", "timeZone");
pub(crate) const DATE_ORDER: OptionName = OptionName::new("date-order", "dateOrder");
pub(crate) const TIME_UNIT: OptionName = OptionName::new("time-unit", "timeUnit");
pub(crate) const DECIMAL_MARK: OptionName = OptionName::new("decimal-mark", "decimalMark");

impl OptionName {
    const fn new(flag: &'static str, field: &'static str) -> Self {
        OptionName { flag, field }
    }
}

impl OptionStyle {
    /// Spells the option without a value.
    pub(crate) fn name(self, option: OptionName) -> String {
        match self {
            Self::Flags => format!("--{}", option.flag),
            Self::ScenarioFields => format!("`{}`", option.field),
            Self::QueryParameters => format!("?{}", option.flag),
        }
    }

    /// Spells the option once with each of `values`, and joins the alternatives with "or".
    pub(crate) fn choices(self, option: OptionName, values: &[&str]) -> String {
        let choices = values.iter().map(|value| match self {
            Self::Flags => format!("--{} {value}", option.flag),
            Self::QueryParameters => format!("?{}={value}", option.flag),
            Self::ScenarioFields => format!("`{}: {value}`", option.field),
        });
        choices.collect::<Vec<_>>().join(" or ")
    }
}

/// An IANA time zone, or a fixed offset.
#[derive(Clone, Debug)]
pub struct Zone(pub(crate) TimeZone);

impl FromStr for Zone {
    type Err = &'static str;

    fn from_str(text: &str) -> Result<Self, Self::Err> {
        let fixed = || Offset::from_seconds(timestamp::parse_offset_seconds(text)?).ok();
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
    /// Days since 1899-12-30 in local time, which is how spreadsheets store dates.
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
