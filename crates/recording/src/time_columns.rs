//! Finds the columns that hold a row's time, and joins their cells into one text.

use std::cell::LazyCell;

use crate::layout::Sample;
use crate::records::Cells;
use crate::timestamp::{self, ParsedTime};
use crate::{names, numeral};

/// Bounds the search, in which each date column is tried with every other column as its clock time.
const DATE_COLUMNS_PAIRED_MAX: usize = 16;

/// A column, and the text to put after its cell.
type Piece = (usize, &'static str);

/// The columns from which a row's time is assembled.
#[derive(Debug)]
pub(crate) struct TimeColumns {
    /// The columns that together give the date, which may include the clock time.
    date: Vec<Piece>,
    /// The columns of the clock time, if it is separate from the date.
    clock: Vec<Piece>,
    /// The header of the first column, which may name a unit.
    pub name: String,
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
    pub fn find(sample: &Sample<'_>) -> Option<Self> {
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
        let has_clock = timestamps.iter().any(|timestamp| match timestamp {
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
        } else if is_evident && !is_sensor {
            Confidence::LargeNumber
        } else if column == 0 && sample.header.is_none() && is_rising(sample) {
            Confidence::RisingFirstColumn
        } else {
            return None;
        };
        let mut found = TimeColumns {
            date: vec![(column, "")],
            clock,
            name: name.to_owned(),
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
        Some(TimeColumns {
            date,
            clock: clock_pieces(sample, day),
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

    pub fn contains(&self, column: usize) -> bool {
        self.date
            .iter()
            .chain(&self.clock)
            .any(|piece| piece.0 == column)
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
        sample.is_mostly(column, |cell| {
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
    if let Some(hour) = named(sample, &["hour", "hr", "hh", "heure", "hora", "stunde"]) {
        let minute = named(sample, &["minute", "min", "mn"]);
        return match (minute, named(sample, &["second", "sec"])) {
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
#[derive(Default)]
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
