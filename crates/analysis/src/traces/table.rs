//! Splits delimited text into rows of fields, as simulators write it and as spreadsheets save it.

use smallvec::SmallVec;

use super::columns::Columns;
use super::lines::{as_number, as_time, content, for_each_line};
use super::{Text, TraceError};

/// The candidate separators. The earlier one wins a tie, and a space stands for any run of white
/// space.
const SEPARATORS: [char; 5] = [';', '|', '\t', ' ', ','];
const SAMPLED_LINES: usize = 2_000;
const UNITS: [&str; 3] = ["s", "sec", "seconds"];
const HEADINGS_MAX: usize = 50;
const NUMBERED_ROWS_SEEN: u32 = 20;

pub(super) type Fields<'a> = SmallVec<[&'a str; 8]>;

/// The layout of a table, as inferred from the start of its file.
pub(super) struct Table {
    separator: char,
    /// The lines above the first row, such as titles and the header.
    headings: Vec<String>,
    pub columns: Option<Columns>,
    /// Whether each row starts with a row number that has no cell in the header, as R writes it.
    is_numbered: bool,
}

impl Table {
    pub fn of(start: &str) -> Table {
        let fitting_lines = |&&separator: &&char| {
            let fits = |line: &&str| {
                let fields = split(line, separator);
                fields.len() >= 3
                    && fields.iter().any(|field| as_time(field).is_some())
                    && !fields.iter().any(|field| field.ends_with(','))
            };
            sampled_lines(start).filter(fits).count()
        };
        let best = SEPARATORS.iter().rev().max_by_key(fitting_lines);
        let separator = *best.unwrap_or(&' ');
        let mut table = Table {
            separator,
            headings: Vec::new(),
            columns: None,
            is_numbered: false,
        };
        let are_events = sampled_lines(start).any(|line| is_connection(&split(line, separator)));
        for line in sampled_lines(start).take(HEADINGS_MAX) {
            let fields = split(line, separator);
            if table.is_row(&fields) {
                break;
            }
            table.headings.push(line.to_owned());
            if fields.len() >= 3 && fields.iter().all(|field| as_time(field).is_none()) {
                table.columns = Columns::of(&fields, are_events);
            }
        }
        if let Some(columns) = &table.columns {
            let mut rows = sampled_lines(start)
                .skip(table.headings.len())
                .zip(1..=NUMBERED_ROWS_SEEN);
            table.is_numbered = rows.all(|(line, number)| {
                let fields = split(line, separator);
                fields
                    .first()
                    .is_some_and(|first| first.parse() == Ok(number))
                    && (number > 1 || fields.len() == columns.count + 1)
            });
        }
        table
    }

    /// Distinguishes a data row from a heading. A title such as "Contacts on 3 May" contains a
    /// number, but not in the time's column. A row with an unreadable time must still count as a
    /// row, so that it causes an error and is not silently dropped.
    fn is_row(&self, fields: &[&str]) -> bool {
        let is_time = |field: &&str| as_time(field).is_some();
        let is_unit = |field: &&str| UNITS.contains(&field.trim_matches(['(', ')', '[', ']']));
        let is_below_header = |columns: &Columns| {
            !fields.get(columns.order[0]).is_some_and(is_unit)
                && Columns::of(fields, false).is_none()
        };
        fields.len() >= 3
            && (is_time(&fields[0])
                || fields[1..].iter().all(is_time)
                || self.columns.as_ref().is_some_and(is_below_header))
    }

    /// Returns a number such as `1,140` whose mark could be a thousands separator, unless another
    /// number in the sample shows that the mark is a decimal one.
    pub fn ambiguous_number<'a>(&self, start: &'a str) -> Option<&'a str> {
        // A point can group thousands only in locales with a decimal comma, which separate fields
        // with semicolons.
        let is_mark = |c: char| c == ',' || c == '.' && self.separator == ';';
        let fields = self.sample(start).into_iter().flatten();
        let mut marked = fields.filter(|f| f.contains(is_mark) && as_number(f).is_some());
        let may_be_thousands = |field: &str| {
            let parts = field.trim_start_matches('-').split_once(is_mark);
            parts.is_some_and(|(whole, rest)| {
                (1..=3).contains(&whole.len()) && !whole.starts_with('0') && rest.len() == 3
            })
        };
        let first = marked.next()?;
        (may_be_thousands(first) && marked.all(may_be_thousands)).then_some(first)
    }

    /// Returns the line's fields with the time first, or `None` if the line is a heading or
    /// contains only separators.
    fn row<'a>(&self, line: &'a str) -> Option<Fields<'a>> {
        let fields = split(line, self.separator);
        if fields.is_empty() || self.headings.iter().any(|heading| heading == line) {
            return None;
        }
        let Some(columns) = &self.columns else {
            return Some(fields);
        };
        let fields = &fields[usize::from(self.is_numbered)..];
        let field = |&column: &usize| fields.get(column).copied().unwrap_or_default();
        let mut row: Fields<'a> = columns.order.iter().map(field).collect();
        if !columns.are_positions {
            row.extend(fields.iter().copied().skip(columns.count));
        }
        while row.len() > 1 && row.last() == Some(&"") {
            row.pop();
        }
        Some(row)
    }

    /// Returns the first rows, for detecting the format. The last row may be truncated.
    pub fn sample<'a>(&self, start: &'a str) -> Vec<Fields<'a>> {
        sampled_lines(start).filter_map(|l| self.row(l)).collect()
    }

    /// Calls `read` on each data row. A row has at least one field.
    pub fn for_each_row(
        &self,
        text: &mut Text,
        mut read: impl FnMut(&[&str]) -> Result<(), String>,
    ) -> Result<(), TraceError> {
        for_each_line(text, |line| self.row(line).map_or(Ok(()), |row| read(&row)))
    }
}

/// Returns whether the row is one of the ONE's connection events, with its fields in any order.
pub(super) fn is_connection(row: &[&str]) -> bool {
    let has = |word| row.iter().any(|field| field.eq_ignore_ascii_case(word));
    has("CONN") && (has("up") || has("down"))
}

fn sampled_lines(start: &str) -> impl Iterator<Item = &str> {
    start
        .split(['\n', '\r'])
        .filter_map(content)
        .take(SAMPLED_LINES)
}

/// Splits a line into trimmed and unquoted fields, and drops empty fields at the end.
fn split(line: &str, separator: char) -> Fields<'_> {
    let mut is_quoted = false;
    let ends_field = |c: char| {
        is_quoted ^= c == '"';
        !is_quoted && (c == separator || separator == ' ' && c.is_whitespace())
    };
    let mut fields: Fields<'_> = line
        .split(ends_field)
        .filter(|field| separator != ' ' || !field.is_empty())
        .map(|field| field.trim().trim_matches('"').trim())
        .collect();
    while fields.last() == Some(&"") {
        fields.pop();
    }
    fields
}
