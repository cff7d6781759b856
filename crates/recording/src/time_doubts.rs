//! Finds columns that seem to hold the time of the readings, but are not used for it.

use crate::error::quoted;
use crate::layout::{Doubt, Sample};
use crate::records::Cells;
use crate::rows::Rows;
use crate::time_columns::TimeColumns;
use crate::timestamp::{self, ParsedTime};
use crate::warnings::{Kind, Warnings};
use crate::{names, numeral};

const DOUBTS_MAX: usize = 4;
const RIVALS_MAX: usize = 16;
const HOUR_WORDS: &str = "hour hours hr hrs he hhmm hhmmss minute minutes period interval halfhour \
    stunde uhr heure hora ora uur";

/// Returns a warning for each unused column whose times cannot be read, or contradict the chosen
/// ones.
pub(crate) fn doubts(sample: &Sample<'_>, time: &TimeColumns) -> Vec<Doubt> {
    let unused = (0..sample.own_width)
        .filter(|&column| !time.contains(column) && !sample.matcher.matches(sample.name(column)));
    let found = unused.filter_map(|column| {
        let text = unread_clock(sample, time, column)
            .or_else(|| second_clock(sample, time, column))
            .or_else(|| passed_over(sample, time, column));
        Some(Doubt::new(sample.name(column), text?))
    });
    found.take(DOUBTS_MAX).collect()
}

/// Whether the text has digits like `18:30` in it. A MAC address has more colons than a time.
pub(crate) fn has_clock_digits(text: &str) -> bool {
    let is_clock =
        |part: &[u8]| matches!(part, [b'0'..=b'9', b':' | b'h', b'0'..=b'5', b'0'..=b'9']);
    text.len() <= 48 && text.matches(':').count() < 5 && text.as_bytes().windows(4).any(is_clock)
}

/// Warns if the rows have a date alone, and `column` seems to hold their time of day.
fn unread_clock(sample: &Sample<'_>, time: &TimeColumns, column: usize) -> Option<String> {
    let (name, cell) = (sample.name(column), sample.cells(column).next()?);
    if !time.is_date_alone
        || names::is_other_clock(name)
        || sample.is_mostly(column, timestamp::is_evident_time)
    {
        return None;
    }
    let is_misspelt = || strsim::damerau_levenshtein("time", &names::simplified(name)) <= 1;
    // A column of hours beside one row for each day holds durations.
    let has_repeated_date = || {
        let dates: Vec<_> = sample.rows.iter().map(|row| time.text(row)).collect();
        dates.windows(2).any(|pair| pair[0] == pair[1])
    };
    let is_clock = sample.is_mostly(column, has_clock_digits)
        || name
            .split('.')
            .any(|part| names::is_plain_time(part) && names::has_word("time zeit", part))
        || (name.len() <= 8
            && is_misspelt()
            && sample.is_mostly(column, |cell| timestamp::parse_clock(cell).is_some()))
        || (names::has_word(HOUR_WORDS, name)
            && sample.is_mostly(column, |cell| {
                cell.starts_with(|c: char| c.is_ascii_digit())
            })
            && has_repeated_date());
    is_clock.then(|| {
        format!(
            "the readings are placed at midnight, because {} in {} is not read as a time of day; \
             if it is one, name the column \"time\" and write it like 18:30",
            quoted(cell),
            quoted(&sample.shown_name(column))
        )
    })
}

/// Warns if the chosen times all have one time of day, and a column called `time` has others.
fn second_clock(sample: &Sample<'_>, time: &TimeColumns, column: usize) -> Option<String> {
    if !names::is_plain_time(sample.name(column)) || time.is_date_alone {
        return None;
    }
    let clocks = |row: &Cells| match time.text(row).parse()? {
        (ParsedTime::Civil(_, Some(own)), None) => {
            Some((own, timestamp::parse_clock(row.get(column))?))
        }
        _ => None,
    };
    let clocks: Vec<_> = sample.rows.iter().filter_map(clocks).collect();
    let (own, other) = clocks.first()?;
    let is_passed_over =
        clocks.iter().all(|pair| pair.0 == *own) && clocks.iter().any(|pair| pair.1 != *other);
    is_passed_over.then(|| {
        format!(
            "the time of day is taken from {}, where it never changes, and not from {}; if that is \
             wrong, leave only the dates in the first",
            quoted(&sample.shown_name(time.first_column())),
            quoted(sample.name(column))
        )
    })
}

/// Warns if `column` is more like the rows' time than the chosen column, in its name or its form.
fn passed_over(sample: &Sample<'_>, time: &TimeColumns, column: usize) -> Option<String> {
    let (name, cell) = (sample.name(column), sample.cells(column).next()?);
    let chosen = time.first_column();
    let is_likelier = if names::is_plain_time(name) {
        !names::is_plain_time(&time.name)
    } else {
        !names::mentions_time(&time.name)
            && sample.is_mostly(chosen, numeral::is_number)
            && sample.is_mostly(column, has_clock_digits)
    };
    if !is_likelier || time.is_calendar() {
        return None;
    }
    let is_readable = |cell: &str| {
        ParsedTime::parse(cell).is_some()
            || timestamp::parse_clock(cell).is_some()
            || numeral::is_number(cell)
    };
    let is_other_day = |row: &Cells| {
        let days = [column, chosen].map(|column| ParsedTime::parse(row.get(column))?.known_date());
        // The same instant may fall on neighbouring days in two zones.
        matches!(days, [Some(a), Some(b)] if a.duration_since(b).as_hours().abs() > 24)
    };
    let (name, chosen_name) = (sample.shown_name(column), sample.shown_name(chosen));
    let (name, chosen_name) = (quoted(&name), quoted(&chosen_name));
    if !sample.is_mostly(column, is_readable) {
        Some(format!(
            "{} in {name} is not a time, so the times are taken from {chosen_name}; if that is \
             wrong, write it like 2026-03-09T10:30:00Z",
            quoted(cell)
        ))
    } else if sample.rows.iter().any(is_other_day) {
        Some(format!(
            "the times are taken from {chosen_name}, and {name} has other dates; if those are the \
             readings' dates, remove {chosen_name}"
        ))
    } else {
        None
    }
}

/// Returns the further columns that may hold the times of the values to their right, as in
/// `time,hall,time,cellar`, each with the column of the row's time that it repeats.
pub(crate) fn rivals(sample: &Sample<'_>, time: &TimeColumns) -> Vec<(usize, usize)> {
    let is_value = |column: usize| {
        let name = sample.name(column);
        sample.matcher.matches(name) || names::value_rank(name).is_some()
    };
    let last_value = (0..sample.own_width).rfind(|&column| is_value(column));
    let is_between_values = |column: usize| {
        Some(column) < last_value && column > 0 && !time.contains(column - 1) && !is_value(column)
    };
    let found = (0..sample.own_width)
        .filter(|&column| !time.contains(column))
        .filter_map(|column| {
            let name = sample.name(column);
            let original = time.columns().find(|&original| {
                let other = sample.name(original);
                (name == other && !name.is_empty())
                    || (original < column
                        && names::share_time_word(name, other)
                        && is_between_values(column)
                        && sample.is_mostly(column, timestamp::is_evident_time))
            })?;
            Some((column, original))
        });
    found.take(RIVALS_MAX).collect()
}

/// Warns of the doubts about the current row's layout, and of rival times that differ in this row.
pub(crate) fn warn_of_ignored_columns(rows: &Rows<'_>, warnings: &mut Warnings) {
    let Some(layout) = rows.layout() else { return };
    for doubt in &layout.doubts {
        warnings.add_here(Kind::IgnoredColumn, &doubt.column, rows, || {
            doubt.text.clone()
        });
    }
    let differs =
        |(rival, own): &&(usize, usize)| !["", rows.cell(*own)].contains(&rows.cell(*rival));
    if let Some((rival, own)) = layout.rivals.iter().find(differs) {
        let name = layout.names.get(*rival);
        warnings.add_here(Kind::IgnoredColumn, name, rows, || {
            format!(
                "all values get the time in column {}, but column {}, {}, has another; if that is the \
                 time of the values after it, split the file there",
                own + 1,
                rival + 1,
                quoted(name)
            )
        });
    }
}
