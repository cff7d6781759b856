//! Finds a table's separator, header and first data row among title lines and comments.

use std::cmp::Reverse;

use rustc_hash::FxHashMap;

use crate::catalog::Matcher;
use crate::column_zone::ColumnZone;
use crate::error::{Problem, RecordingError, quoted};
use crate::input::Input;
use crate::layout::{Layout, Sample};
use crate::records::{Cells, Records, SPACES};
use crate::time_columns::TimeColumns;
use crate::{names, numeral, timestamp};

/// The separators to try, least ambiguous first: a comma may be a decimal mark, and a space may be
/// part of a time.
const SEPARATORS: [u8; 5] = [b'\t', b';', b'|', b',', SPACES];
const HEAD_MAX_ROWS: usize = 1000;
const HEAD_MAX_BYTES: usize = 4 << 20;
const SAMPLE_ROWS: usize = 100;

/// The structure of a delimited file, as inferred from its first rows.
pub(crate) struct Table {
    pub separator: u8,
    /// The header exactly as written, so that a repetition of it can be recognised and skipped.
    pub header: Option<Cells>,
    /// The line number of the first data row.
    pub first_line: u64,
    pub width: usize,
    pub layout: Layout,
}

impl Table {
    /// Tries each separator, and returns the outcome of the first convincing one, or else of the
    /// first that yields a table at all. `first_line` is the file's first line of content.
    pub fn find(
        input: &Input,
        first_line: &str,
        matcher: &Matcher<'_>,
    ) -> Result<Self, RecordingError> {
        let declared = declared_separator(first_line);
        let mut fallback = None;
        let mut has_hit_limit = false;
        for separator in declared.into_iter().chain(SEPARATORS) {
            let head = Head::read(input, separator)?;
            has_hit_limit = head.has_hit_limit;
            let Some(candidate) = head.table(input, matcher) else {
                continue;
            };
            // Stop even at an error: a later split at spaces could separate the date from the
            // clock time, and seem to work.
            if candidate.is_convincing {
                return candidate.outcome;
            }
            fallback = fallback.or(Some(candidate.outcome));
        }
        let no_time = || Problem::NoTime(quoted(first_line)).at(&input.path, None);
        let outcome = fallback.unwrap_or_else(|| Err(no_time()));
        outcome.map_err(|mut error| {
            if has_hit_limit && let Problem::NoTime(row) = &error.problem {
                error.problem = Problem::NoTimeWithinLimit {
                    row: row.clone(),
                    limit_lines: HEAD_MAX_ROWS,
                    limit_mib: HEAD_MAX_BYTES >> 20,
                };
            }
            error
        })
    }

    pub fn with_layout(&self, layout: Layout) -> Self {
        let header = self.header.clone();
        Table {
            header,
            layout,
            ..*self
        }
    }

    /// Returns the table that a further header starts in an InfluxDB export, which has one for each
    /// set of tags. Returns `None` in any other file.
    pub fn continued_under(&self, header: &Cells, matcher: &Matcher<'_>) -> Option<Self> {
        let layout = Some(&self.layout).filter(|layout| layout.time.name == "_time")?;
        let find = |column| {
            header
                .iter()
                .position(|name| name == layout.names.get(column))
        };
        let [key, value] = layout.long_columns()?;
        let time = TimeColumns::single(find(layout.time.first_column())?, &layout.time.name);
        Some(Table {
            header: Some(header.clone()),
            width: header.len(),
            layout: Layout::long(header.clone(), time, [find(key)?, find(value)?], matcher),
            ..*self
        })
    }
}

/// Reads Excel's declaration of the separator, such as `sep=;`.
fn declared_separator(line: &str) -> Option<u8> {
    match line.trim_start_matches('"').as_bytes() {
        [b's' | b'S', b'e' | b'E', b'p' | b'P', b'=', mark, ..] if mark.is_ascii() => Some(*mark),
        _ => None,
    }
}

/// The first rows of a file, split at one candidate separator.
#[derive(Default)]
struct Head {
    separator: u8,
    rows: Vec<Cells>,
    lines: Vec<u64>,
    /// For each row that looks like data, the first column with a time.
    time_columns: Vec<Option<usize>>,
    /// Whether a limit was reached before any row with a time.
    has_hit_limit: bool,
}

/// The result of reading the first rows with one candidate separator.
struct Candidate {
    outcome: Result<Table, RecordingError>,
    /// Whether the header names a time, or most rows have one. The separator is then right.
    is_convincing: bool,
}

impl Head {
    fn read(input: &Input, separator: u8) -> Result<Self, RecordingError> {
        let mut records = Records::new(input.lines()?, separator);
        let mut head = Head {
            separator,
            ..Head::default()
        };
        let (mut size_bytes, mut timed_count) = (0, 0);
        // The size limit grows with the widest row, so that a very wide table's header and row of
        // units still leave room for a data row.
        let mut widest_bytes = 0;
        while head.rows.len() <= HEAD_MAX_ROWS + 1
            && timed_count < SAMPLE_ROWS
            && size_bytes < HEAD_MAX_BYTES + 2 * widest_bytes
        {
            let mut row = Cells::default();
            let Some(line) = records.read(&mut row)? else {
                return Ok(head);
            };
            if declared_separator(row.get(0)).is_some() || row.get(0).eq_ignore_ascii_case("sep=") {
                continue;
            }
            let time_column = time_column(&row);
            timed_count += usize::from(time_column.is_some());
            size_bytes += row.size_bytes();
            widest_bytes = row.size_bytes().max(widest_bytes);
            head.time_columns.push(time_column);
            head.lines.push(line);
            head.rows.push(row);
        }
        head.has_hit_limit = timed_count == 0;
        Ok(head)
    }

    /// Infers the table. Returns `None` if this separator does not split the rows into one.
    fn table(&self, input: &Input, matcher: &Matcher<'_>) -> Option<Candidate> {
        let usual_time_column = most_common(self.time_columns.iter().flatten().copied());
        let first_timed = self
            .time_columns
            .iter()
            .position(|c| c.is_some() && *c == usual_time_column);
        let header_index = self.header_index(first_timed, matcher);
        let header = header_index.map(|index| &self.rows[index]);
        let has_time_header = header.is_some_and(has_time_name);
        let start = match header_index {
            // Skip any rows of units or types between the header and the data.
            Some(index) => (index + 1..self.rows.len())
                .find(|&index| has_data(&self.rows[index]))
                .unwrap_or(index + 1),
            None => self.first_row_without_header(first_timed)?,
        };
        let Some(&first_line) = self.lines.get(start) else {
            let outcome = Err(Problem::NoRows.at(&input.path, None));
            let is_header = has_time_header && self.separator != SPACES;
            return is_header.then_some(Candidate {
                outcome,
                is_convincing: true,
            });
        };
        let is_data = |row: &&Cells| !row.is_comment() && Some(*row) != header;
        let rows: Vec<_> = self.rows[start..]
            .iter()
            .filter(is_data)
            .take(SAMPLE_ROWS)
            .cloned()
            .collect();
        let usual_length = most_common(rows.iter().map(Cells::len)).filter(|length| *length > 1)?;
        let names = header.map(|header| self.aligned(header, &rows));
        let width = names.as_ref().map_or(usual_length, Cells::len);
        let sample = Sample {
            header: names.as_ref(),
            rows: &rows,
            matcher,
            width,
            own_width: width,
        };
        let layout = Layout::find(&sample, true).map(|mut layout| {
            let title_end = header_index.unwrap_or(start);
            let units = self.rows[title_end..start].iter().skip(1);
            let under_time = units.flat_map(|row| layout.time.columns().map(|c| row.get(c)));
            let stated = under_time.fold(layout.zone.clone(), |zone, unit| {
                zone.or(|| ColumnZone::of_header(unit))
            });
            layout.zone = stated.or(|| ColumnZone::of_title(&self.rows[..title_end], &self.lines));
            layout
        });
        let timed_count = match &layout {
            Ok(layout) => rows
                .iter()
                .filter(|row| has_readable_time(layout, row))
                .count(),
            Err(_) => rows.iter().filter_map(time_column).count(),
        };
        let (separator, header) = (self.separator, header.cloned());
        let outcome = layout
            .map(|layout| Table {
                separator,
                header,
                first_line,
                width,
                layout,
            })
            .map_err(|problem| {
                let is_of_header = matches!(problem, Problem::RepeatedColumn { .. });
                let index = header_index.filter(|_| is_of_header).unwrap_or(start);
                problem.at(&input.path, self.lines[index])
            });
        Some(Candidate {
            outcome,
            is_convincing: has_time_header || timed_count * 2 >= rows.len(),
        })
    }

    /// Picks the header: the row above the data that has the most recognised names.
    fn header_index(&self, first_timed: Option<usize>, matcher: &Matcher<'_>) -> Option<usize> {
        let Some(first_timed) = first_timed else {
            let is_header = |row: &Cells| row.width() > 1 && has_time_name(row);
            let first = self.rows.iter().position(is_header)?;
            let end = (first + 1..self.rows.len()).find(|&index| has_data(&self.rows[index]));
            let candidates =
                (first..end.unwrap_or(first + 1)).filter(|&i| is_header(&self.rows[i]));
            return candidates.max_by_key(|&index| score(&self.rows[index], matcher));
        };
        let data_width = self.rows[first_timed].width();
        let ranked = self.rows[..first_timed]
            .iter()
            .enumerate()
            .filter_map(|(index, row)| {
                let score = score(row, matcher);
                // A header may be narrower than the data by the cell above the row numbers, and by
                // the extra cells of a time that was split at spaces.
                let lacking_max = if self.separator == SPACES { 3 } else { 1 };
                let is_wide_enough = row.width() >= data_width
                    || (score > 0 && row.width() + lacking_max >= data_width);
                let is_names = has_time_name(row)
                    || !row.iter().any(numeral::is_number)
                    || row.get(0).is_empty();
                let is_candidate = row.width() > 1
                    && is_names
                    && !row.iter().any(|cell| {
                        matches!(
                            timestamp::ParsedTime::parse(cell),
                            Some(timestamp::ParsedTime::Civil(..))
                        )
                    })
                    && (score > 0 || !row.is_comment())
                    && (score > 0 || self.separator != SPACES || row.width() == data_width)
                    && (is_wide_enough || has_time_name(row));
                is_candidate.then_some((is_wide_enough, score, index))
            });
        ranked.max().map(|(_, _, index)| index)
    }

    /// Finds the first data row of a table without a header. A row of the usual width whose time is
    /// malformed counts as data and not as a title, so that it gets a warning.
    fn first_row_without_header(&self, first_timed: Option<usize>) -> Option<usize> {
        let Some(first_timed) = first_timed else {
            return self
                .rows
                .iter()
                .position(|row| row.width() > 1 && has_data(row));
        };
        let width = self.rows[first_timed].width();
        let is_like_data =
            |row: &&Cells| row.width() == width && row.iter().any(numeral::is_number);
        let above = self.rows[..first_timed].iter().rev();
        Some(first_timed - above.take_while(is_like_data).count())
    }

    /// Returns the header's names, with blanks inserted so that each name is above its own column.
    fn aligned(&self, header: &Cells, rows: &[Cells]) -> Cells {
        let length = if self.separator == SPACES {
            header.width()
        } else {
            header.len()
        };
        let mut names: Vec<_> = header.iter().take(length).collect();
        let first = names[0].trim_start_matches(['#', '/']).trim_start();
        if header.is_comment() && !first.is_empty() {
            names[0] = first;
        } else if header.is_comment() && self.separator == SPACES {
            names.remove(0);
        }
        let row = rows
            .iter()
            .max_by_key(|row| (time_column(row).is_some(), row.width()));
        if let Some(row) = row {
            if lacks_row_number_cell(&names, row, rows) {
                names.insert(0, "");
            }
            // A time that contains spaces occupies several cells under one name.
            let mut column = time_column(row)
                .filter(|_| self.separator == SPACES)
                .unwrap_or(usize::MAX);
            while column < names.len() && names.len() < row.width() {
                column += 1;
                let cell = row.get(column);
                let is_clock = !numeral::is_number(cell) && timestamp::parse_clock(cell).is_some();
                if !is_clock && !timestamp::is_clock_suffix(cell) {
                    break;
                }
                let name = names.get(column);
                if !name.is_some_and(|name| names::mentions_time(name)) {
                    names.insert(column, "");
                }
            }
        }
        // An unquoted `Date Time, GMT-05:00` would shift each later name to the next column.
        let is_short = rows.iter().all(|row| row.len() < names.len());
        let zone = (1..names.len()).find(|&column| {
            timestamp::parse_offset_seconds(names[column]).is_some()
                && names::mentions_time(names[column - 1])
        });
        let joined;
        if let Some(column) = zone.filter(|_| is_short) {
            let zone = names.remove(column);
            joined = format!("{}, {zone}", names[column - 1]);
            names[column - 1] = &joined;
        }
        let mut aligned = Cells::default();
        names.iter().for_each(|name| aligned.push(name));
        aligned
    }
}

/// Detects the output of R's `write.table`, which starts each row with its number and gives that
/// column no header cell.
fn lacks_row_number_cell(names: &[&str], row: &Cells, rows: &[Cells]) -> bool {
    let named_width = names
        .iter()
        .rposition(|name| !name.is_empty())
        .map_or(0, |last| last + 1);
    let is_row_number = |cell| !timestamp::is_evident_time(cell) && str::parse::<u64>(cell).is_ok();
    if row.len() <= named_width || names[0].is_empty() || !is_row_number(row.get(0)) {
        return false;
    }
    let time_name = names
        .iter()
        .position(|name| names::time_rank(name).is_some());
    match (time_column(row), time_name) {
        (Some(column), Some(named)) if column == named + 1 => true,
        (Some(column), Some(named)) if column == named => false,
        (Some(_), _) => row.width() == named_width + 1,
        (None, _) => {
            let numbers = || rows.iter().map(|row| row.get(0).parse::<usize>().ok());
            let counts_from = |first| numbers().eq((first..first + rows.len()).map(Some));
            row.width() == named_width + 1 && (counts_from(0) || counts_from(1))
        }
    }
}

/// Returns the first column that holds a time, unless the row is a note such as
/// `Exported,2026-03-09`.
fn time_column(row: &Cells) -> Option<usize> {
    let column = row
        .iter()
        .position(timestamp::is_evident_time)
        .filter(|_| !row.is_comment())?;
    let is_value = |(index, cell): (usize, &str)| {
        let is_label = index == 0 && !numeral::is_number(cell);
        let is_clock = cell.contains(':') && timestamp::parse_clock(cell).is_some();
        index != column && !cell.is_empty() && !is_label && !is_clock
    };
    ((column == 0 && row.len() > 1) || row.iter().enumerate().any(is_value)).then_some(column)
}

fn has_data(row: &Cells) -> bool {
    let is_data = |cell| numeral::is_number(cell) || timestamp::is_evident_time(cell);
    let has_digit_first = row.get(0).starts_with(|c: char| c.is_ascii_digit());
    !row.is_comment() && (has_digit_first || row.iter().any(is_data))
}

fn has_time_name(row: &Cells) -> bool {
    let is_calendar = || row.iter().any(|cell| names::simplified(cell) == "month");
    row.iter().any(|cell| names::time_rank(cell).is_some()) || is_calendar()
}

fn has_readable_time(layout: &Layout, row: &Cells) -> bool {
    layout.time.text(row).parse().is_some()
}

/// Scores how much the row looks like a header. Sensors' keys count most, then a time column's
/// name.
fn score(row: &Cells, matcher: &Matcher<'_>) -> usize {
    let has = |test: fn(&str) -> bool| usize::from(row.iter().any(test));
    4 * row.iter().filter(|cell| matcher.matches(cell)).count()
        + 2 * has(|name| names::time_rank(name).is_some())
        + has(names::mentions_time)
        + has(|name| names::key_rank(name).is_some())
        + has(|name| names::value_rank(name).is_some())
}

/// Returns the most frequent item. A tie goes to the lowest.
fn most_common(items: impl Iterator<Item = usize>) -> Option<usize> {
    let mut counts = FxHashMap::<usize, usize>::default();
    items.for_each(|item| *counts.entry(item).or_default() += 1);
    counts
        .into_iter()
        .max_by_key(|&(item, count)| (count, Reverse(item)))
        .map(|(item, _)| item)
}
