//! Resolves the text of a row's time to an instant, using the rest of the file where the row alone
//! is ambiguous.

use std::hash::BuildHasher;

use jiff::Timestamp;
use jiff::civil::{self, Date};
use jiff::tz::{AmbiguousOffset, Offset, TimeZone};
use leafward_engine::Time;
use rustc_hash::{FxBuildHasher, FxHashMap};

use crate::column_zone::ColumnZone;
use crate::error::{Problem, RecordingError};
use crate::names;
use crate::options::{DATE_ORDER, DateOrder, OptionStyle, Options, TIME_UNIT, TIME_ZONE, TimeUnit};
use crate::repeated_hour::{Occurrence, RepeatedHourScan};
use crate::rows::Rows;
use crate::timestamp::{
    AmbiguousDay, Clock, Count, Day, EPOCH_MIN_SECONDS, MICROS_PER_DAY, MICROS_PER_SECOND,
    ParsedTime, StatedZone,
};
use crate::warnings::{Kind, Warnings};

const COUNTS_SAMPLED: usize = 100;
const SPREADSHEET_DAY_OF_1970: i64 = 25_569;
const SPREADSHEET_DAY_OF_2100: i64 = 73_051;

fn is_spreadsheet_day(count: &Count) -> bool {
    (SPREADSHEET_DAY_OF_1970..SPREADSHEET_DAY_OF_2100).contains(&count.whole)
}

/// Resolves the times of one file. The date order, the format of numeric times and the occurrences
/// of repeated hours each need a pass over the file, which is made when a row first needs its
/// result.
pub(crate) struct TimeResolver<'a> {
    options: &'a Options,
    /// The date order, and the line of the date that ruled out the other orders, if one did.
    date_order: Option<(DateOrder, Option<u64>)>,
    count_format: Option<CountFormat>,
    occurrences: Option<FxHashMap<u64, Occurrence>>,
    has_warned_of_zone: bool,
}

/// What a time that is a plain number means.
#[derive(Clone, Copy)]
enum CountFormat {
    /// A Unix time, in whichever unit gives a plausible year.
    BySize,
    /// The digits of a date and time, as in `20260319183000`.
    Compact,
    In(TimeUnit),
}

/// A wall-clock time in microseconds since 1970, and the zone that the row states for it.
type WallTime = (i64, StatedZone);

impl<'a> TimeResolver<'a> {
    pub fn new(options: &'a Options) -> Self {
        let count_format = options.time_unit.map(CountFormat::In);
        TimeResolver {
            options,
            date_order: None,
            count_format,
            occurrences: None,
            has_warned_of_zone: false,
        }
    }

    /// Returns the current row's time, or `None` if it is unreadable.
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
            (StatedZone::None, _) => self.offset_of_column(micros, rows, warnings)?,
            (StatedZone::Unknown, None) => {
                let (time, option) = (rows.time.quoted(), self.options.style.name(TIME_ZONE));
                return Err(rows.error(Problem::AmbiguousZone { time, option }));
            }
            (StatedZone::Unknown, Some(zone)) => self.offset(&zone.0, micros, rows, warnings)?,
        };
        let micros = offset_seconds.map(|seconds| micros - i64::from(seconds) * MICROS_PER_SECOND);
        Ok(micros.map(Time::from_micros))
    }

    /// Returns the offset in seconds of a time that states none. A zone that the header states for
    /// certain comes before the user's, which may be meant for other files.
    fn offset_of_column(
        &mut self,
        micros: i64,
        rows: &Rows<'_>,
        warnings: &mut Warnings,
    ) -> Result<Option<i32>, RecordingError> {
        let (given, style) = (self.options.time_zone.as_ref(), self.options.style);
        let stated = rows.layout().map(|layout| &layout.zone);
        let seconds = match (stated, given) {
            (Some(ColumnZone::Offset(seconds)), _)
            | (Some(ColumnZone::Abbreviated(seconds)), None) => Some(*seconds),
            (Some(ColumnZone::Named(zone)), _) => self.offset(zone, micros, rows, warnings)?,
            (_, Some(zone)) => return self.offset(&zone.0, micros, rows, warnings),
            (_, None) => Some(0),
        };
        let Some(offset) = seconds.and_then(|seconds| Offset::from_seconds(seconds).ok()) else {
            return Ok(None);
        };
        let option = || style.name(TIME_ZONE);
        let remark = match (stated, given) {
            _ if self.has_warned_of_zone => None,
            (Some(ColumnZone::Hinted(hint)), None) => Some(format!(
                "the times are read as UTC, although {hint}; if that is wrong, give {}",
                option()
            )),
            (Some(ColumnZone::Abbreviated(_)), None) if !offset.is_zero() => Some(format!(
                "the times are read with their header's offset, {offset}, in summer and winter \
                 alike; if the clocks change, give {}",
                option()
            )),
            (_, Some(zone)) => offsets_at(&zone.0, micros)
                .filter(|given| matches!(given, AmbiguousOffset::Unambiguous { offset: own } if *own != offset))
                .map(|_| format!(
                    "{} is read with the offset that its header states, {offset}, and not with that \
                     of {}; if the header is wrong, correct it",
                    rows.time.quoted(),
                    option()
                )),
            _ => None,
        };
        if let Some(remark) = remark {
            self.has_warned_of_zone = true;
            warnings.add_here(Kind::Assumed, "zone", rows, || remark);
        }
        Ok(seconds)
    }

    fn wall_time(
        &mut self,
        rows: &Rows<'_>,
        warnings: &mut Warnings,
    ) -> Result<Option<WallTime>, RecordingError> {
        let Some((timestamp, separate_clock)) = rows.time.parse() else {
            return Ok(None);
        };
        let (date, clock) = match timestamp {
            ParsedTime::Civil(Day::Known(date), clock) => (Some(date), clock),
            ParsedTime::Civil(Day::Ambiguous(day), clock) => {
                (self.date(day, rows, warnings)?, clock)
            }
            ParsedTime::Count(count) => {
                let count_format = match self.count_format {
                    Some(count_format) => count_format,
                    None => {
                        let inferred = infer_count_format(self.options.style, rows, warnings)?;
                        *self.count_format.insert(inferred)
                    }
                };
                let counted = count_format.wall_time(count);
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
        day: AmbiguousDay,
        rows: &Rows<'_>,
        warnings: &mut Warnings,
    ) -> Result<Option<Date>, RecordingError> {
        let given = self.options.date_order;
        let (order, settled_line) = match self.date_order {
            Some(order) => order,
            None => *self
                .date_order
                .insert(infer_date_order(day, self.options, rows, warnings)?),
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
                    option: self.options.style.choices(DATE_ORDER, &[order]),
                }))
            }
            _ => Ok(date),
        }
    }

    /// Returns the zone's offset in seconds at a wall-clock time.
    fn offset(
        &mut self,
        zone: &TimeZone,
        micros: i64,
        rows: &Rows<'_>,
        warnings: &mut Warnings,
    ) -> Result<Option<i32>, RecordingError> {
        let (kind, remark, offset) = match offsets_at(zone, micros) {
            None => return Ok(None),
            Some(AmbiguousOffset::Unambiguous { offset }) => return Ok(Some(offset.seconds())),
            Some(AmbiguousOffset::Gap { before, .. }) => (Kind::SkippedHour, "", before),
            Some(AmbiguousOffset::Fold { before, after }) => {
                if self.occurrences.is_none() {
                    self.occurrences = Some(self.scan_repeated_hours(zone, rows)?);
                }
                let known = self.occurrences.as_ref();
                let remark = ", and the order of the rows leaves it ambiguous";
                match known.and_then(|known| known.get(&rows.index)) {
                    Some(Occurrence::First) => return Ok(Some(before.seconds())),
                    Some(Occurrence::Second) => return Ok(Some(after.seconds())),
                    None => (Kind::RepeatedHour, remark, before),
                }
            }
        };
        let why = || clock_change_warning(&rows.time.quoted(), kind, remark, offset);
        warnings.add_here(kind, "", rows, why);
        Ok(Some(offset.seconds()))
    }

    fn scan_repeated_hours(
        &mut self,
        zone: &TimeZone,
        rows: &Rows<'_>,
    ) -> Result<FxHashMap<u64, Occurrence>, RecordingError> {
        let mut scan = RepeatedHourScan::default();
        // The pass uses a copy of the resolver and discards what it infers, so that any warning is
        // given later, when the real pass reaches its row.
        let mut ahead = TimeResolver {
            occurrences: None,
            ..*self
        };
        let mut discarded = Warnings::default();
        let mut failure: Option<RecordingError> = None;
        rows.scan_ahead(|row| {
            match ahead.wall_time(row, &mut discarded) {
                Ok(Some((micros, StatedZone::None | StatedZone::Unknown))) => {
                    let is_repeated =
                        matches!(offsets_at(zone, micros), Some(AmbiguousOffset::Fold { .. }));
                    scan.add(row.index, micros, is_repeated.then(|| series_hash(row)));
                }
                Ok(_) => {}
                Err(error) => failure = Some(error),
            }
            failure.is_none()
        })?;
        failure.map_or_else(|| Ok(scan.finish()), Err)
    }
}

/// Identifies the row's series by its first key, and the cells by which sensors pick their series.
fn series_hash(row: &Rows<'_>) -> u64 {
    let selecting = row
        .layout()
        .into_iter()
        .flat_map(|layout| &layout.selecting);
    let picked: Vec<_> = selecting.map(|&column| row.cell(column)).collect();
    FxBuildHasher.hash_one((row.cells().next().map(|cell| cell.key), picked))
}

/// Words the warning for a local time that a change of the clocks skips or repeats.
pub(crate) fn clock_change_warning(time: &str, kind: Kind, remark: &str, offset: Offset) -> String {
    let what = match kind {
        Kind::SkippedHour => "is skipped when the clocks go forward",
        _ => "comes twice when the clocks go back",
    };
    format!("{time} {what}{remark}; read with the offset before the change, {offset}")
}

pub(crate) fn midnight_micros(date: Date) -> i64 {
    date.duration_since(civil::date(1970, 1, 1)).as_secs() * MICROS_PER_SECOND
}

/// Returns the offsets that `zone` can have at a wall-clock time, or `None` if it is out of range.
pub(crate) fn offsets_at(zone: &TimeZone, wall_micros: i64) -> Option<AmbiguousOffset> {
    let wall = Offset::UTC.to_datetime(Timestamp::from_microsecond(wall_micros).ok()?);
    Some(zone.to_ambiguous_timestamp(wall).offset())
}

/// Infers the date order, by reading the file until only one order fits all its dates. Returns the
/// order, and the line that decided it if one did.
fn infer_date_order(
    first: AmbiguousDay,
    options: &Options,
    rows: &Rows<'_>,
    warnings: &mut Warnings,
) -> Result<(DateOrder, Option<u64>), RecordingError> {
    let (given, style) = (options.date_order, options.style);
    let mut orders = DateOrder::ALL.to_vec();
    // A date like `26-03-09` often starts with the year. `26/03/09` and `26.03.09` hardly ever do.
    if first.separator != b'-' && given != Some(DateOrder::YearFirst) {
        orders.pop();
    }
    let mut settled_line: Option<u64> = None;
    let mut differing = None;
    rows.scan_ahead(|row| {
        let Some((ParsedTime::Civil(Day::Ambiguous(day), _), _)) = row.time.parse() else {
            return true;
        };
        if orders.iter().any(|&order| day.in_order(order).is_some()) {
            orders.retain(|&order| day.in_order(order).is_some());
        }
        let differs = |&order: &DateOrder| day.in_order(order) != day.in_order(orders[0]);
        if differing.is_none() && orders.iter().any(differs) {
            differing = Some((day, row.time.quoted(), row.line));
        }
        settled_line = Some(row.line).filter(|_| orders.len() == 1);
        settled_line.is_none()
    })?;
    if let Some(order) = given.filter(|order| orders.contains(order)) {
        return Ok((order, settled_line));
    }
    let order = orders[0];
    let is_ambiguous = orders.len() > 1 && differing.is_some();
    // Dotted dates are not an error: every locale that uses them puts the day first.
    if let Some((day, date, line)) = differing.filter(|_| is_ambiguous && first.separator != b'.') {
        let dates = orders.iter().filter_map(|&order| day.in_order(order));
        let dates: Vec<String> = dates.map(|date| date.to_string()).collect();
        let values: Vec<&str> = orders.iter().map(|order| order.name()).collect();
        let problem = Problem::AmbiguousDateOrder {
            date,
            candidates: dates.join(" or "),
            option: style.choices(DATE_ORDER, &values),
        };
        return Err(problem.at(rows.path(), line));
    }
    if let Some(date) = first
        .in_order(order)
        .filter(|_| is_ambiguous || given.is_some() || first.has_short_year)
    {
        warnings.add_here(Kind::Assumed, "date order", rows, || {
            let advice = match given {
                Some(given) => {
                    let option = style.choices(DATE_ORDER, &[given.name()]);
                    format!("the file's dates do not fit {option}")
                }
                None => format!("if that is wrong, give {}", style.name(DATE_ORDER)),
            };
            let time = rows.time.quoted();
            format!("the date in {time} is read as {date}; {advice}")
        });
    }
    Ok((order, settled_line))
}

/// Infers what numeric times mean, from the column's name and the file's first rows.
fn infer_count_format(
    style: OptionStyle,
    rows: &Rows<'_>,
    warnings: &mut Warnings,
) -> Result<CountFormat, RecordingError> {
    let mut counts = Vec::new();
    let mut dated_count = 0;
    rows.scan_ahead(|row| {
        match row.time.parse() {
            Some((ParsedTime::Count(count), _)) => counts.push(count),
            Some((ParsedTime::Civil(..), _)) => dated_count += 1,
            None => {}
        }
        counts.len() + dated_count < COUNTS_SAMPLED
    })?;
    let share_percent = |test: fn(&Count) -> bool| {
        counts.iter().filter(|count| test(count)).count() * 100 / counts.len().max(1)
    };
    let name = rows.time_name();
    // A stray number among dates is a malformed date, and must not become a time in 1970.
    Ok(if dated_count >= counts.len() {
        CountFormat::BySize
    } else if let Some(unit) = names::time_unit(name) {
        CountFormat::In(unit)
    } else if share_percent(|count| count.as_compact().is_some()) >= 90 {
        CountFormat::Compact
    } else if share_percent(|count| count.whole >= EPOCH_MIN_SECONDS) >= 50 {
        CountFormat::BySize
    } else if share_percent(is_spreadsheet_day) >= 90 {
        if !names::mentions_date(name) {
            let time = rows.time.quoted();
            let option = style.choices(TIME_UNIT, &["s", "spreadsheet"]);
            return Err(rows.error(Problem::AmbiguousTimeUnit { time, option }));
        }
        CountFormat::In(TimeUnit::SpreadsheetDays)
    } else {
        warnings.add_here(Kind::Assumed, "time unit", rows, || {
            let (time, option) = (rows.time.quoted(), style.name(TIME_UNIT));
            format!(
                "the time {time} is read as seconds since 1970; if that is wrong, give {option}"
            )
        });
        CountFormat::In(TimeUnit::Seconds)
    })
}

impl CountFormat {
    fn wall_time(self, count: Count) -> Option<WallTime> {
        let Count { whole, billionths } = count;
        let unit = match self {
            CountFormat::In(unit) => unit,
            CountFormat::Compact => {
                let (date, micros) = count.as_compact()?;
                return Some((midnight_micros(date) + micros, StatedZone::None));
            }
            // Each range covers the years 1973 to 2262.
            CountFormat::BySize => match whole.checked_ilog10()? {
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
                // A fraction of a day is seldom exact, so it is rounded to the nearest second.
                let seconds = (billionths * 86_400 + 500_000_000) / 1_000_000_000;
                let midnight = (whole - SPREADSHEET_DAY_OF_1970).checked_mul(MICROS_PER_DAY)?;
                let micros = midnight.checked_add(seconds * MICROS_PER_SECOND)?;
                (micros, StatedZone::None)
            }
        };
        (micros <= Time::MAX.as_micros()).then_some((micros, zone))
    }
}
