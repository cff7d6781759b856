//! Which columns hold a row's time.

use std::cell::LazyCell;

use crate::layout::Sample;
use crate::records::Cells;
use crate::stamp::{self, Stamp};
use crate::{names, numeral};

/// Each is tried with every other column as its clock time.
const DATE_COLUMNS_PAIRED_MAX: usize = 16;

/// A column, and the text to put after its cell.
type Piece = (usize, &'static str);

#[derive(Debug)]
pub(crate) struct TimeColumns {
    /// Joined, they give a date, with or without its clock time.
    date: Vec<Piece>,
    /// Empty, unless the clock time stands apart.
    clock: Vec<Piece>,
    /// The header of the first, which may name a unit.
    pub name: String,
}

/// How surely a column is the time. The best comes first.
#[derive(Clone, Copy, PartialEq, Eq, PartialOrd, Ord)]
enum Grade {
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
            .filter_map(|column| Self::graded(sample, column, &mut date_count, &has_bare_clock))
            .min_by_key(|(grade, found)| {
                let name = &found.name;
                let is_unnamed = !names::mentions_time(name);
                (
                    *grade,
                    names::time_rank(name).unwrap_or(usize::MAX),
                    is_unnamed,
                )
            });
        match best {
            Some((Grade::DateAndClock, found)) => Some(found),
            _ => Self::from_calendar_columns(sample).or(best.map(|(_, found)| found)),
        }
    }

    fn graded(
        sample: &Sample<'_>,
        column: usize,
        date_count: &mut usize,
        has_bare_clock: &LazyCell<bool, impl FnOnce() -> bool>,
    ) -> Option<(Grade, Self)> {
        let name = sample.name(column);
        let is_sensor = sample.matcher.matches(name);
        let is_named = names::time_rank(name).is_some() && !is_sensor;
        let stamps: Vec<_> = sample.cells(column).filter_map(Stamp::parse).collect();
        if stamps.is_empty() || (!is_named && stamps.len() * 2 < sample.cells(column).count()) {
            return None;
        }
        let is = |test: fn(Stamp) -> bool| {
            stamps.iter().filter(|stamp| test(**stamp)).count() * 2 >= stamps.len()
        };
        let is_civil = is(|stamp| matches!(stamp, Stamp::Civil(..)));
        let is_evident = is_civil || is(Stamp::is_evident);
        let has_clock = stamps.iter().any(|stamp| match stamp {
            Stamp::Civil(_, clock) => clock.is_some_and(|clock| clock.micros != 0),
            Stamp::Count(count) => count.whole >= stamp::EPOCH_MIN_SECONDS,
        });
        let is_day = !has_clock && (is_evident || (is_named && names::mentions_date(name)));
        *date_count += usize::from(is_day);
        let clock = if is_day && *date_count <= DATE_COLUMNS_PAIRED_MAX {
            clock_pieces(sample, column)
        } else {
            Vec::new()
        };
        let is_trusted = is_civil || (names::mentions_time(name) && !is_sensor);
        let grade = if !clock.is_empty() || (has_clock && is_evident && is_trusted) {
            Grade::DateAndClock
        } else if is_evident && is_trusted {
            Grade::DateAlone
        } else if is_named && !**has_bare_clock {
            // A counter may be as large as an epoch time, and a name says more than a size.
            if names::bare(name) == "t" {
                Grade::NamedNumber
            } else {
                Grade::DateAlone
            }
        } else if is_evident && !is_sensor {
            Grade::LargeNumber
        } else if column == 0 && sample.header.is_none() && is_rising(sample) {
            Grade::RisingFirstColumn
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
        Some((grade, found))
    }

    /// `year,month,day`, and perhaps `hour,minute,second`.
    fn from_calendar_columns(sample: &Sample<'_>) -> Option<Self> {
        let year = named(sample, &["year", "yyyy", "yr"])?;
        let (month, day) = (
            named(sample, &["month", "mo"])?,
            named(sample, &["day", "dd", "dy"])?,
        );
        let date = vec![(year, "-"), (month, "-"), (day, "")];
        Some(TimeColumns {
            date,
            clock: clock_pieces(sample, day),
            name: String::new(),
        })
    }

    /// Takes in the `PM` or `+01:00` of the columns that follow the time.
    fn add_suffixes(&mut self, sample: &Sample<'_>) {
        let pieces = if self.clock.is_empty() {
            &mut self.date
        } else {
            &mut self.clock
        };
        // There is room for a `PM`, an offset and a zone's name.
        let count_max = pieces.len() + 3;
        while pieces.len() < count_max
            && let Some((column, glue @ "")) = pieces.last_mut()
            && sample.is_mostly(*column + 1, stamp::is_clock_suffix)
            && !sample.matcher.matches(sample.name(*column + 1))
        {
            *glue = " ";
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
            for (column, glue) in pieces {
                text.push_str(cells.get(*column));
                text.push_str(glue);
            }
            text.truncate(text.trim_ascii_end().len());
        }
        time.has_clock_column = !self.clock.is_empty();
    }
}

fn named(sample: &Sample<'_>, any_of: &[&str]) -> Option<usize> {
    sample.columns().find(|&column| {
        let name = sample.name(column);
        any_of.contains(&names::bare(name).as_str()) && !sample.matcher.matches(name)
    })
}

/// The columns with the clock time that belongs to the date in `date_column`.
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
        names::time_rank(name).is_some() && !names::mentions_date(name) && names::bare(name) != "t"
    };
    // `18.30` and `1830` are clock times only under a header that says so.
    let is_clock = |column| {
        let is_named = is_time_named(column);
        sample.is_mostly(column, |cell| {
            let is_ruled_out = !is_named && numeral::is_number(cell);
            !is_ruled_out && stamp::parse_clock(cell).is_some()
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
        return match (
            named(sample, &["minute", "min", "mn"]),
            named(sample, &["second", "sec"]),
        ) {
            (Some(minute), Some(second)) => vec![(hour, ":"), (minute, ":"), (second, "")],
            (Some(minute), None) => vec![(hour, ":"), (minute, "")],
            _ => vec![(hour, ":00")],
        };
    }
    // A time column that cannot be read must fail, rather than put every row at midnight.
    let is_unread = |&column: &usize| {
        is_time_named(column)
            && sample.cells(column).next().is_some()
            && !sample.is_mostly(column, stamp::is_evident_time)
    };
    others()
        .find(is_unread)
        .map(|column| (column, ""))
        .into_iter()
        .collect()
}

fn is_rising(sample: &Sample<'_>) -> bool {
    let counts = sample
        .cells(0)
        .filter_map(|cell| match Stamp::parse(cell)? {
            Stamp::Count(count) => Some(count.whole),
            Stamp::Civil(..) => None,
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
    /// The date or whole time, and the clock time if that stands apart.
    pub fn parse(&self) -> Option<(Stamp, Option<stamp::Clock>)> {
        let clock = if self.has_clock_column {
            Some(stamp::parse_clock(&self.clock)?)
        } else {
            None
        };
        Some((Stamp::parse(&self.date)?, clock))
    }

    pub fn quoted(&self) -> String {
        crate::error::quoted(format!("{} {}", self.date, self.clock).trim())
    }
}
