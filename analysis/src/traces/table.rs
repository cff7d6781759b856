//! Rows of fields, as simulators write them and as spreadsheets save them.

use smallvec::SmallVec;

use super::lines::{as_number, content, for_each_line};
use super::{Text, TraceError};

/// Of two that fit as well, the earlier wins. A space stands for any run of white space.
const SEPARATORS: [char; 5] = [';', '|', '\t', ' ', ','];
const SAMPLED_LINES: usize = 2_000;
const HEADINGS_MAX: usize = 50;

pub(super) type Fields<'a> = SmallVec<[&'a str; 8]>;

pub(super) struct Table {
    separator: char,
    /// The lines above the first row: titles, and names of columns.
    headings: Vec<String>,
    /// Where the time stands, if the columns are named and it is not the first.
    time_column: usize,
    /// Whether the first column has no name, and only counts the rows.
    is_numbered: bool,
}

impl Table {
    pub fn of(start: &str) -> Table {
        let fitting_lines = |&&separator: &&char| {
            let fits = |line: &&str| {
                let fields = split(line, separator);
                fields.len() >= 3
                    && fields.iter().any(|field| as_number(field).is_some())
                    && !fields.iter().any(|field| field.ends_with(','))
            };
            sampled_lines(start).filter(fits).count()
        };
        let separator = *(SEPARATORS.iter().rev().max_by_key(fitting_lines)).unwrap_or(&' ');
        let mut table = Table {
            separator,
            headings: Vec::new(),
            time_column: 0,
            is_numbered: false,
        };
        for line in sampled_lines(start).take(HEADINGS_MAX) {
            let fields = split(line, separator);
            if table.is_row(&fields) {
                break;
            }
            table.headings.push(line.to_owned());
            if fields.len() >= 3 && fields.iter().all(|field| as_number(field).is_none()) {
                table.time_column = time_column(&fields).unwrap_or(0);
                table.is_numbered = fields[0].is_empty() && table.time_column > 0;
            }
        }
        table
    }

    /// A title such as "Contacts on 3 May" has a number too, but not where the time stands.
    fn is_row(&self, fields: &[&str]) -> bool {
        let is_number = |field: &&str| as_number(field).is_some();
        fields.len() >= 3
            && (is_number(&fields[0]) || fields.get(self.time_column).is_some_and(is_number))
    }

    /// The fields with the time first, or `None` if the line is a heading or has only separators.
    fn row<'a>(&self, line: &'a str) -> Option<Fields<'a>> {
        let mut fields = split(line, self.separator);
        if fields.is_empty() || self.headings.iter().any(|heading| heading == line) {
            return None;
        }
        if self.time_column < fields.len() {
            fields[..=self.time_column].rotate_right(1);
            if self.is_numbered {
                fields.remove(1);
            }
        }
        Some(fields)
    }

    /// The first rows, for telling the format. The last may be cut short.
    pub fn sample<'a>(&self, start: &'a str) -> Vec<Fields<'a>> {
        sampled_lines(start).filter_map(|l| self.row(l)).collect()
    }

    /// A row has at least one field.
    pub fn for_each_row(
        &self,
        text: &mut Text,
        mut read: impl FnMut(&[&str]) -> Result<(), String>,
    ) -> Result<(), TraceError> {
        for_each_line(text, |line| self.row(line).map_or(Ok(()), |row| read(&row)))
    }
}

fn sampled_lines(start: &str) -> impl Iterator<Item = &str> {
    (start.split(['\n', '\r']).filter_map(content)).take(SAMPLED_LINES)
}

fn time_column(names: &[&str]) -> Option<usize> {
    let names: Vec<String> = names.iter().map(|name| name.to_lowercase()).collect();
    let is_exact = |name: &String| ["t", "time", "timestamp"].contains(&name.as_str());
    let is_near = |name: &String| name.contains("time") && !name.contains("date");
    (names.iter().position(is_exact)).or_else(|| names.iter().position(is_near))
}

/// Without quotes, margins, and empty fields at the end.
fn split(line: &str, separator: char) -> Fields<'_> {
    let mut is_quoted = false;
    let ends_field = |c: char| {
        is_quoted ^= c == '"';
        !is_quoted && (c == separator || separator == ' ' && c.is_whitespace())
    };
    let mut fields: Fields<'_> = (line.split(ends_field))
        .filter(|field| separator != ' ' || !field.is_empty())
        .map(|field| field.trim().trim_matches('"').trim())
        .collect();
    while fields.last() == Some(&"") {
        fields.pop();
    }
    fields
}
