//! From the text of a row's time to an instant, with the help of the rest of the file.

use std::hash::BuildHasher;
use std::ops::ControlFlow::{Break, Continue};

use jiff::Timestamp;
use jiff::civil::{self, Date};
use jiff::tz::{AmbiguousOffset, Offset, TimeZone};
use leafward_engine::Time;
use rustc_hash::{FxBuildHasher, FxHashMap};

use crate::error::{Problem, RecordingError, quoted};
use crate::folds::{FoldSurvey, Pass};
use crate::names;
use crate::options::{DateOrder, Options, TimeUnit};
use crate::rows::Rows;
use crate::stamp::{
    Clock, Count, Day, EPOCH_MIN_SECONDS, MICROS_PER_DAY, MICROS_PER_SECOND, OpenDay, Stamp,
    StatedZone,
};
use crate::warnings::{Kind, Warnings};

const COUNTS_SAMPLED: usize = 100;
const SPREADSHEET_DAY_OF_1970: i64 = 25_569;
const SPREADSHEET_DAY_OF_2100: i64 = 73_051;

/// Each field is learnt when a row first needs it.
pub(crate) struct Timeline<'a> {
    options: &'a Options,
    /// With the line that showed it, if one did.
    date_order: Option<(DateOrder, Option<u64>)>,
    counting: Option<Counting>,
    passes: Option<FxHashMap<u64, Pass>>,
    has_assumed_utc: bool,
}

/// What a time that is a plain number means.
#[derive(Clone, Copy)]
enum Counting {
    /// Since 1970, in the unit that gives a likely year.
    BySize,
    Compact,
    In(TimeUnit),
}

/// Microseconds since 1970 on some clock, and what the row says about that clock's zone.
type WallTime = (i64, StatedZone);

impl<'a> Timeline<'a> {
    pub fn new(options: &'a Options) -> Self {
        let counting = options.time_unit.map(Counting::In);
        Timeline {
            options,
            date_order: None,
            counting,
            passes: None,
            has_assumed_utc: false,
        }
    }

    /// `None` if the row's time is unreadable.
    pub fn time(
        &mut self,
        rows: &Rows<'_>,
        warnings: &mut Warnings,
    ) -> Result<Option<Time>, RecordingError> {
        let Some((micros, stated)) = self.wall_time(rows, warnings)? else {
            return Ok(None);
        };
        let offset_seconds = match (stated, &self.options.time_zone) {
            (StatedZone::OffsetSeconds(seconds), _) => Some(seconds),
            (StatedZone::None, None) => {
                if !std::mem::replace(&mut self.has_assumed_utc, true) {
                    warn_of_offset_in_header(rows, warnings);
                }
                Some(0)
            }
            (StatedZone::Unknown, None) => {
                return Err(rows.error(Problem::OpenZone(rows.time.quoted())));
            }
            (_, Some(zone)) => self
                .offset(&zone.0, micros, rows, warnings)?
                .map(|o| o.seconds()),
        };
        let micros = offset_seconds.map(|seconds| micros - i64::from(seconds) * MICROS_PER_SECOND);
        Ok(micros.map(Time::from_micros))
    }

    fn wall_time(
        &mut self,
        rows: &Rows<'_>,
        warnings: &mut Warnings,
    ) -> Result<Option<WallTime>, RecordingError> {
        let Some((stamp, separate_clock)) = rows.time.parse() else {
            return Ok(None);
        };
        let (date, clock) = match stamp {
            Stamp::Civil(Day::Known(date), clock) => (Some(date), clock),
            Stamp::Civil(Day::Open(day), clock) => (self.date(day, rows, warnings)?, clock),
            Stamp::Count(count) => {
                let counting = match self.counting {
                    Some(counting) => counting,
                    None => *self.counting.insert(survey_counts(rows, warnings)?),
                };
                let counted = counting.wall_time(count);
                return Ok(counted.map(|(micros, zone)| match separate_clock {
                    Some(clock) => (micros + clock.micros, clock.zone),
                    None => (micros, zone),
                }));
            }
        };
        let Clock { micros, zone } = separate_clock.or(clock).unwrap_or_default();
        Ok(date.map(|date| (midnight_micros(date) + micros, zone)))
    }

    fn date(
        &mut self,
        day: OpenDay,
        rows: &Rows<'_>,
        warnings: &mut Warnings,
    ) -> Result<Option<Date>, RecordingError> {
        let given = self.options.date_order;
        let (order, settled_line) = match self.date_order {
            Some(order) => order,
            None => *self
                .date_order
                .insert(survey_dates(day, given, rows, warnings)?),
        };
        let date = day.in_order(order);
        let fits_swapped = || {
            DateOrder::ALL[..2]
                .iter()
                .any(|&order| day.in_order(order).is_some())
        };
        match settled_line {
            Some(settled_line) if date.is_none() && given != Some(order) && fits_swapped() => {
                let (date, order) = (rows.time.quoted(), order.name());
                Err(rows.error(Problem::MixedDateOrder {
                    date,
                    order,
                    settled_line,
                }))
            }
            _ => Ok(date),
        }
    }

    fn offset(
        &mut self,
        zone: &TimeZone,
        micros: i64,
        rows: &Rows<'_>,
        warnings: &mut Warnings,
    ) -> Result<Option<Offset>, RecordingError> {
        let (kind, what, offset) = match offsets_at(zone, micros) {
            None => return Ok(None),
            Some(AmbiguousOffset::Unambiguous { offset }) => return Ok(Some(offset)),
            Some(AmbiguousOffset::Gap { before, .. }) => (
                Kind::SkippedHour,
                "is skipped when the clocks go forward",
                before,
            ),
            Some(AmbiguousOffset::Fold { before, after }) => {
                if self.passes.is_none() {
                    self.passes = Some(self.survey_folds(zone, rows)?);
                }
                match self
                    .passes
                    .as_ref()
                    .and_then(|passes| passes.get(&rows.index))
                {
                    Some(Pass::First) => return Ok(Some(before)),
                    Some(Pass::Second) => return Ok(Some(after)),
                    None => (
                        Kind::RepeatedHour,
                        "comes twice when the clocks go back, and the order of the rows leaves \
                         it ambiguous",
                        before,
                    ),
                }
            }
        };
        warnings.add_here(kind, "", rows, || {
            format!(
                "{} {what}; read with the offset before the change, {offset}",
                rows.time.quoted()
            )
        });
        Ok(Some(offset))
    }

    fn survey_folds(
        &mut self,
        zone: &TimeZone,
        rows: &Rows<'_>,
    ) -> Result<FxHashMap<u64, Pass>, RecordingError> {
        let mut survey = FoldSurvey::default();
        // What the rows ahead teach is dropped, so that its warnings come when they are reached.
        let mut ahead = Timeline {
            passes: None,
            ..*self
        };
        let mut unheard = Warnings::default();
        let mut failure = None;
        rows.survey(|row| {
            match ahead.wall_time(row, &mut unheard) {
                Ok(Some((micros, StatedZone::None | StatedZone::Unknown))) => {
                    let is_fold =
                        matches!(offsets_at(zone, micros), Some(AmbiguousOffset::Fold { .. }));
                    let series = || FxBuildHasher.hash_one(row.cells().next().map(|cell| cell.key));
                    survey.add(row.index, micros, is_fold.then(series));
                }
                Ok(_) => {}
                Err(error) => failure = Some(error),
            }
            if failure.is_some() {
                Break(())
            } else {
                Continue(())
            }
        })?;
        failure.map_or_else(|| Ok(survey.finish()), Err)
    }
}

/// Some loggers head the column `Date Time, GMT+01:00`.
fn warn_of_offset_in_header(rows: &Rows<'_>, warnings: &mut Warnings) {
    let name = rows.time_name();
    if ["GMT+", "GMT-", "UTC+", "UTC-"]
        .iter()
        .any(|offset| name.contains(offset))
    {
        warnings.add_here(Kind::Assumed, "zone", rows, || {
            format!(
                "the times under {} are read as UTC; if that is wrong, give --time-zone",
                quoted(name)
            )
        });
    }
}

pub(crate) fn midnight_micros(date: Date) -> i64 {
    date.duration_since(civil::date(1970, 1, 1)).as_secs() * MICROS_PER_SECOND
}

pub(crate) fn offsets_at(zone: &TimeZone, wall_micros: i64) -> Option<AmbiguousOffset> {
    let wall = Offset::UTC.to_datetime(Timestamp::from_microsecond(wall_micros).ok()?);
    Some(zone.to_ambiguous_timestamp(wall).offset())
}

/// Reads on until only one order fits all the dates.
fn survey_dates(
    first: OpenDay,
    given: Option<DateOrder>,
    rows: &Rows<'_>,
    warnings: &mut Warnings,
) -> Result<(DateOrder, Option<u64>), RecordingError> {
    let mut orders = DateOrder::ALL.to_vec();
    // `26-03-09` often begins with the year. `26/03/09` and `26.03.09` hardly ever do.
    if first.separator != b'-' && given != Some(DateOrder::YearFirst) {
        orders.pop();
    }
    let mut settled_line = None;
    let mut differing = None;
    rows.survey(|row| {
        let Some((Stamp::Civil(Day::Open(day), _), _)) = row.time.parse() else {
            return Continue(());
        };
        if orders.iter().any(|&order| day.in_order(order).is_some()) {
            orders.retain(|&order| day.in_order(order).is_some());
        }
        if differing.is_none()
            && orders
                .iter()
                .any(|&o| day.in_order(o) != day.in_order(orders[0]))
        {
            differing = Some((day, row.time.quoted(), row.line));
        }
        settled_line = Some(row.line).filter(|_| orders.len() == 1);
        if settled_line.is_some() {
            Break(())
        } else {
            Continue(())
        }
    })?;
    if let Some(order) = given.filter(|order| orders.contains(order)) {
        return Ok((order, settled_line));
    }
    let order = orders[0];
    let is_open = orders.len() > 1 && differing.is_some();
    // Dates with dots have the day first wherever they are in use.
    if let Some((day, date, line)) = differing.filter(|_| is_open && first.separator != b'.') {
        let either = |texts: Vec<String>| texts.join(" or ");
        let dates = orders.iter().filter_map(|&order| day.in_order(order));
        let readings = either(dates.map(|date| date.to_string()).collect());
        let flags = either(
            orders
                .iter()
                .map(|o| format!("--date-order {}", o.name()))
                .collect(),
        );
        return Err(Problem::OpenDateOrder {
            date,
            readings,
            flags,
        }
        .at(rows.path(), line));
    }
    if let Some(date) = first
        .in_order(order)
        .filter(|_| is_open || given.is_some() || first.has_short_year)
    {
        warnings.add_here(Kind::Assumed, "date order", rows, || {
            let advice = match given {
                Some(given) => format!("the file's dates do not fit --date-order {}", given.name()),
                None => "if that is wrong, give --date-order".to_owned(),
            };
            format!(
                "the date in {} is read as {date}; {advice}",
                rows.time.quoted()
            )
        });
    }
    Ok((order, settled_line))
}

fn survey_counts(rows: &Rows<'_>, warnings: &mut Warnings) -> Result<Counting, RecordingError> {
    let mut counts = Vec::new();
    let mut dated_count = 0;
    rows.survey(|row| {
        match row.time.parse() {
            Some((Stamp::Count(count), _)) => counts.push(count),
            Some((Stamp::Civil(..), _)) => dated_count += 1,
            None => {}
        }
        if counts.len() + dated_count < COUNTS_SAMPLED {
            Continue(())
        } else {
            Break(())
        }
    })?;
    let share_percent = |test: fn(&Count) -> bool| {
        counts.iter().filter(|count| test(count)).count() * 100 / counts.len().max(1)
    };
    let name = rows.time_name();
    // A stray number among dates is a broken date, and must not become a time in 1970.
    Ok(if dated_count >= counts.len() {
        Counting::BySize
    } else if let Some(unit) = names::time_unit(name) {
        Counting::In(unit)
    } else if share_percent(|count| count.as_compact().is_some()) >= 90 {
        Counting::Compact
    } else if share_percent(|count| count.whole >= EPOCH_MIN_SECONDS) >= 50 {
        Counting::BySize
    } else if share_percent(|c| {
        (SPREADSHEET_DAY_OF_1970..SPREADSHEET_DAY_OF_2100).contains(&c.whole)
    }) >= 90
    {
        if !names::mentions_date(name) {
            return Err(rows.error(Problem::OpenTimeUnit(rows.time.quoted())));
        }
        Counting::In(TimeUnit::SpreadsheetDays)
    } else {
        warnings.add_here(Kind::Assumed, "time unit", rows, || {
            let time = rows.time.quoted();
            format!(
                "the time {time} is read as seconds since 1970; if that is wrong, give --time-unit"
            )
        });
        Counting::In(TimeUnit::Seconds)
    })
}

impl Counting {
    fn wall_time(self, count: Count) -> Option<WallTime> {
        let Count { whole, billionths } = count;
        let unit = match self {
            Counting::In(unit) => unit,
            Counting::Compact => {
                let (date, micros) = count.as_compact()?;
                return Some((midnight_micros(date) + micros, StatedZone::None));
            }
            // Each range covers the years 1973 to 2262.
            Counting::BySize => match whole.checked_ilog10()? {
                8 | 9 => TimeUnit::Seconds,
                11 | 12 => TimeUnit::Milliseconds,
                14 | 15 => TimeUnit::Microseconds,
                17 | 18 => TimeUnit::Nanoseconds,
                _ => return None,
            },
        };
        let utc = StatedZone::OffsetSeconds(0);
        let scaled = |unit_micros: i64| {
            whole
                .checked_mul(unit_micros)?
                .checked_add(billionths * unit_micros / 1_000_000_000)
        };
        let (micros, zone) = match unit {
            TimeUnit::Seconds => (scaled(MICROS_PER_SECOND)?, utc),
            TimeUnit::Milliseconds => (scaled(1000)?, utc),
            TimeUnit::Microseconds => (whole, utc),
            TimeUnit::Nanoseconds => (whole / 1000, utc),
            TimeUnit::SpreadsheetDays => {
                // A day's fraction is seldom written exactly, so it goes to the nearest second.
                let seconds = (billionths * 86_400 + 500_000_000) / 1_000_000_000;
                let midnight = (whole - SPREADSHEET_DAY_OF_1970).checked_mul(MICROS_PER_DAY)?;
                (
                    midnight.checked_add(seconds * MICROS_PER_SECOND)?,
                    StatedZone::None,
                )
            }
        };
        (micros <= Time::MAX.as_micros()).then_some((micros, zone))
    }
}
