//! Finds the columns that hold a row's time, and joins their cells into one text.

use std::cell::LazyCell;

use crate::column_zone::ColumnZone;
use crate::layout::Sample;
use crate::records::Cells;
use crate::timestamp::{self, ParsedTime};
use crate::{names, numeral};

/// Bounds the search, in which each date column is tried with every other column as its clock time.
const DATE_COLUMNS_PAIRED_MAX: usize = 16;

/// Bounds the search for a related column, which may be made for each column of a wide table.
const NEAR_COLUMNS_MAX: usize = 16;
const HOURS: [&str; 9] = [
    "hour",
    "hr",
    "hh",
    "heure",
    "hora",
    "stunde",
    "hourending",
    "hourbeginning",
    "hourofday",
];

/// A column, and the text to put after its cell.
type Piece = (usize, &'static str);

/// The columns from which a row's time is assembled.
#[derive(Clone, Debug)]
pub(crate) struct TimeColumns {
    /// The columns that together give the date, which may include the clock time.
    date: Vec<Piece>,
    /// The columns of the clock time, if it is separate from the date.
    clock: Vec<Piece>,
    /// The header of the first column, which may name a unit.
    pub name: String,
    /// Whether the sampled rows have no time of day.
    pub is_date_alone: bool,
}

/// The evidence that a column holds the time, strongest first.
#[derive(Clone, Copy, PartialEq, Eq, PartialOrd, Ord)]
enum Confidence {
    DateAndClock,
    DateAlone,
    LargeNumber,
    NamedNumber,
    RisingFirstColumn,
}

impl TimeColumns {
    /// Makes the time of a format that has it in a known column.
    pub fn single(column: usize, name: &str) -> Self {
        TimeColumns {
            date: vec![(column, "")],
            clock: Vec::new(),
            name: name.to_owned(),
            is_date_alone: false,
        }
    }

    pub fn find(sample: &Sample<'_>) -> Option<Self> {
        let mut found = Self::likeliest(sample)?;
        found.add_half_of_day(sample);
        // The time of an object around the rows must not stand in for their own, unreadable one.
        let is_own_time = |column| {
            let name = sample.name(column);
            (names::is_plain_time(name) || names::time_rank(name).is_some())
                && !found.contains(column)
                && !sample.matcher.matches(name)
        };
        let is_inherited = found.first_column() >= sample.own_width;
        let is_trusted = names::mentions_time(&found.name)
            || !sample.is_mostly(found.first_column(), numeral::is_number);
        (!is_inherited || (is_trusted && !(0..sample.own_width).any(is_own_time))).then_some(found)
    }

    fn likeliest(sample: &Sample<'_>) -> Option<Self> {
        let mut date_count = 0;
        let has_bare_clock = LazyCell::new(|| sample.has_clock_without_date());
        let best = sample
            .columns()
            .filter_map(|column| Self::candidate(sample, column, &mut date_count, &has_bare_clock))
            .min_by_key(|(confidence, found)| {
                let name = &found.name;
                let is_unnamed = !names::mentions_time(name);
                let rank = names::time_rank(name).unwrap_or(usize::MAX);
                (*confidence, rank, is_unnamed)
            });
        match best {
            Some((Confidence::DateAndClock, found)) => Some(found),
            _ => Self::from_calendar_columns(sample).or(best.map(|(_, found)| found)),
        }
    }

    /// Considers `column` as the time column. Returns `None` if it cannot be that.
    fn candidate(
        sample: &Sample<'_>,
        column: usize,
        date_count: &mut usize,
        has_bare_clock: &LazyCell<bool, impl FnOnce() -> bool>,
    ) -> Option<(Confidence, Self)> {
        let name = sample.name(column);
        let is_sensor = sample.matcher.matches(name);
        let is_named = names::time_rank(name).is_some() && !is_sensor;
        let timestamps: Vec<_> = sample.cells(column).filter_map(ParsedTime::parse).collect();
        if timestamps.is_empty()
            || (!is_named && timestamps.len() * 2 < sample.cells(column).count())
        {
            return None;
        }
        let is = |test: fn(ParsedTime) -> bool| {
            timestamps
                .iter()
                .filter(|timestamp| test(**timestamp))
                .count()
                * 2
                >= timestamps.len()
        };
        let is_civil = is(|timestamp| matches!(timestamp, ParsedTime::Civil(..)));
        let is_evident = is_civil || is(ParsedTime::is_evident);
        if is_fraction_of_second(sample, column) {
            return None;
        }
        // InfluxDB's `_time` may be at midnight in every row, and must still come before `_start`.
        let has_clock = name == "_time"
            || timestamps.iter().any(|timestamp| match timestamp {
                ParsedTime::Civil(_, clock) => clock.is_some_and(|clock| clock.micros != 0),
                ParsedTime::Count(count) => count.whole >= timestamp::EPOCH_MIN_SECONDS,
            });
        let is_day = !has_clock && (is_evident || (is_named && names::mentions_date(name)));
        *date_count += usize::from(is_day);
        let clock = if is_day && *date_count <= DATE_COLUMNS_PAIRED_MAX {
            clock_pieces(sample, column)
        } else {
            Vec::new()
        };
        let is_trusted = is_civil || (names::mentions_time(name) && !is_sensor);
        let confidence = if !clock.is_empty() || (has_clock && is_evident && is_trusted) {
            Confidence::DateAndClock
        } else if is_evident && is_trusted {
            Confidence::DateAlone
        } else if is_named && !**has_bare_clock {
            // A counter may be as large as a Unix time, so a column's name outranks its magnitude.
            // The name `t` is weak evidence, because it may mean a temperature.
            if names::simplified(name) == "t" {
                Confidence::NamedNumber
            } else {
                Confidence::DateAlone
            }
        } else if is_evident && !is_sensor && !is_serial_number(sample, column) {
            Confidence::LargeNumber
        } else if column == 0 && sample.header.is_none() && is_rising(sample) {
            Confidence::RisingFirstColumn
        } else {
            return None;
        };
        let mut found = TimeColumns {
            is_date_alone: is_day && clock.is_empty(),
            clock,
            ..TimeColumns::single(column, name)
        };
        if is_civil {
            found.add_suffixes(sample);
        }
        Some((confidence, found))
    }

    /// Recognises separate columns for `year,month,day`, and optionally `hour,minute,second`.
    fn from_calendar_columns(sample: &Sample<'_>) -> Option<Self> {
        let year = named(sample, &["year", "yyyy", "yr"])?;
        let month = named(sample, &["month", "mo"])?;
        let day = named(sample, &["day", "dd", "dy"])?;
        let date = vec![(year, "-"), (month, "-"), (day, "")];
        let clock = clock_pieces(sample, day);
        Some(TimeColumns {
            date,
            is_date_alone: clock.is_empty(),
            clock,
            name: String::new(),
        })
    }

    /// Adds the columns after the time that hold suffixes such as `PM` or `+01:00`.
    fn add_suffixes(&mut self, sample: &Sample<'_>) {
        let pieces = if self.clock.is_empty() {
            &mut self.date
        } else {
            &mut self.clock
        };
        // At most three suffixes follow: `PM`, an offset and a zone's name.
        let count_max = pieces.len() + 3;
        while pieces.len() < count_max
            && let Some((column, separator @ "")) = pieces.last_mut()
            && sample.is_mostly(*column + 1, timestamp::is_clock_suffix)
            && !sample.matcher.matches(sample.name(*column + 1))
        {
            *separator = " ";
            let next = *column + 1;
            pieces.push((next, ""));
        }
    }

    /// Adds a column named `AM/PM`, wherever it stands.
    fn add_half_of_day(&mut self, sample: &Sample<'_>) {
        let column = named(sample, &["ampm", "meridiem", "meridian"]).filter(|&column| {
            !self.contains(column) && sample.is_mostly(column, timestamp::is_half_of_day)
        });
        let pieces = if self.clock.is_empty() {
            &mut self.date
        } else {
            &mut self.clock
        };
        pieces.extend(
            column
                .filter(|_| !self.is_date_alone)
                .map(|column| (column, "")),
        );
    }

    /// Returns the zone that the columns' headers state, or else the hint of a column of zones.
    pub fn zone(&self, sample: &Sample<'_>) -> ColumnZone {
        let stated = self
            .columns()
            .rev()
            .fold(ColumnZone::Unstated, |zone, column| {
                zone.or(|| ColumnZone::of_header(sample.name(column)))
            });
        let others = sample.columns().filter(|&column| {
            let name = sample.name(column);
            !self.contains(column) && !sample.matcher.matches(name) && names::mentions_zone(name)
        });
        let hints = others.filter_map(|column| {
            let cell = sample.cells(column).last()?;
            (!timestamp::is_evident_time(cell))
                .then(|| ColumnZone::of_cell(sample.name(column), cell))
        });
        hints.fold(stated, |zone, hint| zone.or(|| hint))
    }

    pub fn columns(&self) -> impl DoubleEndedIterator<Item = usize> {
        self.date.iter().chain(&self.clock).map(|piece| piece.0)
    }

    pub fn contains(&self, column: usize) -> bool {
        self.columns().any(|own| own == column)
    }

    /// Whether the year, the month and the day each have a column.
    pub fn is_calendar(&self) -> bool {
        self.date[0].1 == "-"
    }

    pub fn text(&self, cells: &Cells) -> TimeText {
        let mut text = TimeText::default();
        self.write(cells, &mut text);
        text
    }

    pub fn first_column(&self) -> usize {
        self.date[0].0
    }

    pub fn write(&self, cells: &Cells, time: &mut TimeText) {
        for (pieces, text) in [(&self.date, &mut time.date), (&self.clock, &mut time.clock)] {
            text.clear();
            for (column, separator) in pieces {
                text.push_str(cells.get(*column));
                text.push_str(separator);
            }
            text.truncate(text.trim_ascii_end().len());
        }
        time.has_clock_column = !self.clock.is_empty();
    }
}

/// Whether a column of large numbers names a device, in a table that has another column for the time.
fn is_serial_number(sample: &Sample<'_>, column: usize) -> bool {
    names::is_label(sample.name(column)) && has_name_near(sample, column, names::is_plain_time)
}

/// Whether the column is the second part of a time like `{"seconds": …, "nanoseconds": …}`.
fn is_fraction_of_second(sample: &Sample<'_>, column: usize) -> bool {
    names::has_word("nanos nanoseconds", sample.name(column))
        && sample.cells(column).all(|cell| cell.len() <= 9)
        && has_name_near(sample, column, |name| names::has_word("seconds secs", name))
}

fn has_name_near(sample: &Sample<'_>, column: usize, test: fn(&str) -> bool) -> bool {
    let mut near = column.saturating_sub(NEAR_COLUMNS_MAX)..column + NEAR_COLUMNS_MAX;
    near.any(|other| test(sample.name(other)))
}

fn named(sample: &Sample<'_>, any_of: &[&str]) -> Option<usize> {
    sample.columns().find(|&column| {
        let name = sample.name(column);
        any_of.contains(&names::simplified(name).as_str()) && !sample.matcher.matches(name)
    })
}

/// Finds the columns of the clock time that belongs to the date in `date_column`.
fn clock_pieces(sample: &Sample<'_>, date_column: usize) -> Vec<Piece> {
    let others = || {
        let is_free = move |&column: &usize| !sample.matcher.matches(sample.name(column));
        sample
            .columns()
            .filter(move |&column| column != date_column)
            .filter(is_free)
    };
    let is_time_named = |column| {
        let name = sample.name(column);
        names::time_rank(name).is_some()
            && !names::mentions_date(name)
            && names::simplified(name) != "t"
    };
    // `18.30` and `1830` are clock times only under a header that says so.
    let is_clock = |column| {
        let is_named = is_time_named(column);
        !names::is_other_clock(sample.name(column))
            && sample.is_mostly(column, |cell| {
                let is_ruled_out = !is_named && numeral::is_number(cell);
                !is_ruled_out && timestamp::parse_clock(cell).is_some()
            })
    };
    let nearest = |column: &usize| (!is_time_named(*column), column.abs_diff(date_column + 1));
    if let Some(column) = others()
        .filter(|&column| is_clock(column))
        .min_by_key(nearest)
    {
        return vec![(column, "")];
    }
    // Beside `max`, `min` is the lowest value. Without minutes, `hours` may be a duration.
    let minute = named(sample, &["minute", "minutes", "mins", "mn"])
        .or_else(|| named(sample, &["min"]).filter(|_| !has_maximum(sample)));
    let hour = named(sample, &HOURS).or_else(|| minute.and(named(sample, &["hours"])));
    if let Some(hour) = hour {
        // Beside any other name for the hour, `mm` may be a rain gauge's millimetres.
        let is_abbreviated = names::simplified(sample.name(hour)) == "hh";
        let mm = named(sample, &["mm"]).filter(|&column| is_abbreviated && column == hour + 1);
        let minute = minute.or(mm);
        return match (
            minute,
            named(sample, &["second", "seconds", "sec", "secs", "ss"]),
        ) {
            (Some(minute), Some(second)) => vec![(hour, ":"), (minute, ":"), (second, "")],
            (Some(minute), None) => vec![(hour, ":"), (minute, "")],
            _ => vec![(hour, ":00")],
        };
    }
    // An unreadable clock column is still included, so that its rows are reported as unreadable and
    // are not all placed at midnight.
    let is_unread = |&column: &usize| {
        is_time_named(column)
            && sample.cells(column).next().is_some()
            && !sample.is_mostly(column, timestamp::is_evident_time)
    };
    Vec::from_iter(others().find(is_unread).map(|column| (column, "")))
}

fn has_maximum(sample: &Sample<'_>) -> bool {
    (sample.columns()).any(|column| names::simplified(sample.name(column)) == "max")
}

fn is_rising(sample: &Sample<'_>) -> bool {
    let counts = sample
        .cells(0)
        .filter_map(|cell| match ParsedTime::parse(cell)? {
            ParsedTime::Count(count) => Some(count.whole),
            ParsedTime::Civil(..) => None,
        });
    counts.is_sorted() && !sample.has_clock_without_date()
}

/// The text of one row's time.
#[derive(Default, PartialEq)]
pub(crate) struct TimeText {
    date: String,
    clock: String,
    has_clock_column: bool,
}

impl TimeText {
    /// Parses the timestamp, and the clock time if that has columns of its own.
    pub fn parse(&self) -> Option<(ParsedTime, Option<timestamp::Clock>)> {
        let clock = if self.has_clock_column {
            Some(timestamp::parse_clock(&self.clock)?)
        } else {
            None
        };
        Some((ParsedTime::parse(&self.date)?, clock))
    }

    pub fn quoted(&self) -> String {
        crate::error::quoted(format!("{} {}", self.date, self.clock).trim())
    }
}
