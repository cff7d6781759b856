//! Presents a table, a JSON file or line protocol as rows, each with the text of a time and some
//! keyed cells.

use std::borrow::Cow;
use std::path::Path;
use std::sync::Arc;

use crate::catalog::Matcher;
use crate::column_zone::ColumnZone;
use crate::error::{Problem, RecordingError};
use crate::header::Table;
use crate::input::Input;
use crate::json;
use crate::json_rows::JsonRows;
use crate::layout::{KeySource, Layout, shown_name};
use crate::lines::Lines;
use crate::point_rows::{self, PointRows};
use crate::records::{self, Cells, Records, SPACES};
use crate::time_columns::TimeText;
use crate::{names, numeral};

/// A cursor over a file's rows. After `advance` returns [`Row::Data`], `time`, `line` and `cells()`
/// describe the current row.
pub(crate) struct Rows<'a> {
    input: Input,
    pub matcher: Matcher<'a>,
    syntax: Syntax,
    source: Source,
    cells: Cells,
    pub time: TimeText,
    pub line: u64,
    /// The row's number. Unlike `line`, it differs between JSON objects on one line.
    pub index: u64,
    pub repeated_header_count: u64,
}

/// What a pass needs to know before the first row.
#[derive(Clone)]
enum Syntax {
    Table(Arc<Table>),
    Json,
    LineProtocol,
}

enum Source {
    /// The table is the one under the latest header.
    Table(Box<Records>, Arc<Table>),
    Json(Box<JsonRows>),
    Points(Box<PointRows>),
}

/// A cell of the current row that is neither its time, nor a key, nor a sensor's value.
pub(crate) struct OtherCell<'a> {
    pub column: usize,
    pub name: Cow<'a, str>,
    pub text: &'a str,
    pub is_label: bool,
}

pub(crate) enum Row {
    /// The row's time and cells are ready to be read.
    Data,
    /// The row is malformed, for the given reason.
    Broken(String),
    End,
}

#[derive(Clone, Copy)]
pub(crate) struct Cell<'a> {
    pub key: &'a str,
    pub text: &'a str,
    /// Whether the format marks the cell as a number, in which a point is always the decimal mark.
    pub is_typed_number: bool,
}

impl<'a> Rows<'a> {
    pub fn open(input: Input, matcher: Matcher<'a>) -> Result<Self, RecordingError> {
        let mut lines = json::lines_after_title(&input)?;
        let mut line = String::new();
        let mut comment = None;
        while lines.read(&mut line)? {
            match records::trim(&line) {
                "" => {}
                text if records::is_comment(text) => comment = Some(line.clone()),
                _ => break,
            }
        }
        let table = |line| Table::find(&input, line, &matcher).map(Arc::new);
        let syntax = match (records::trim(&line), &comment) {
            ("", None) => return Err(Problem::Empty.at(&input.path, None)),
            ("", Some(comment)) => Syntax::Table(table(comment)?),
            (first, _) if json::starts_json(first) => Syntax::Json,
            _ if point_rows::is_line_protocol(&input)? => Syntax::LineProtocol,
            (first, _) => Syntax::Table(table(first)?),
        };
        let rows = Self::new(input, matcher, syntax)?;
        match rows.table_with_other_keys() {
            Some(table) => Self::new(rows.input, rows.matcher, Syntax::Table(Arc::new(table))),
            None => Ok(rows),
        }
    }

    fn new(input: Input, matcher: Matcher<'a>, syntax: Syntax) -> Result<Self, RecordingError> {
        let source = match &syntax {
            Syntax::Table(table) => {
                let records = Records::new(input.lines()?, table.separator);
                Source::Table(Box::new(records), table.clone())
            }
            Syntax::Json => Source::Json(Box::new(JsonRows::new(&input, &matcher)?)),
            Syntax::LineProtocol => Source::Points(Box::new(PointRows::new(input.lines()?))),
        };
        let (cells, time) = Default::default();
        Ok(Rows {
            input,
            matcher,
            syntax,
            source,
            cells,
            time,
            line: 0,
            index: 0,
            repeated_header_count: 0,
        })
    }

    /// Corrects a long table whose keys match no sensor anywhere, while those of another column do.
    /// An export that is grouped by field may have none of the wanted ones among its first rows.
    fn table_with_other_keys(&self) -> Option<Table> {
        let Syntax::Table(table) = &self.syntax else {
            return None;
        };
        let layout = &table.layout;
        let [key, _] = layout.long_columns()?;
        let mut others = layout.others.clone();
        others.retain(|&column| names::key_rank(layout.names.get(column)).is_some());
        let (mut previous, mut found) = (Cells::default(), None);
        let mut is_key_right = others.is_empty();
        // A read error is ignored here. The real pass reports it when it gets there.
        drop(self.scan_ahead(|row| {
            let is_match = |&column: &usize| {
                let cell = row.cell_if_named(column, &shown_name(layout.names.get(column), column));
                cell.is_some_and(|cell| cell != previous.get(column) && self.matcher.matches(cell))
            };
            is_key_right = is_key_right || is_match(&key);
            let texts = (others.iter().copied()).filter(|&c| !numeral::is_number(row.cells.get(c)));
            found = found.or_else(|| texts.clone().find(is_match));
            previous.clone_from(&row.cells);
            !is_key_right
        }));
        let key = found.filter(|_| !is_key_right)?;
        Some(table.with_layout(layout.with_key_column(key, &self.matcher)?))
    }

    /// Makes a separate pass from the file's start, and calls `visit` on each well-formed row until
    /// it returns false. This cursor does not move.
    pub fn scan_ahead(&self, mut visit: impl FnMut(&Self) -> bool) -> Result<(), RecordingError> {
        let mut rows = Self::new(
            self.input.clone(),
            self.matcher.clone(),
            self.syntax.clone(),
        )?;
        loop {
            match rows.advance()? {
                Row::Data if !visit(&rows) => return Ok(()),
                Row::End => return Ok(()),
                Row::Data | Row::Broken(_) => {}
            }
        }
    }

    pub fn advance(&mut self) -> Result<Row, RecordingError> {
        self.index += 1;
        let row;
        (self.line, row) = match &mut self.source {
            Source::Table(records, table) => loop {
                let Some(line) = records.read(&mut self.cells)? else {
                    return Ok(Row::End);
                };
                self.line = line;
                let cells = &self.cells;
                if line < table.first_line {
                    continue;
                }
                if table.header.as_ref() == Some(cells) {
                    self.repeated_header_count += 1;
                    continue;
                }
                if is_other_header(table, cells) {
                    let next = table.continued_under(cells, &self.matcher);
                    let refusal = || Problem::SecondHeader.at(&self.input.path, line);
                    *table = Arc::new(next.ok_or_else(refusal)?);
                    continue;
                }
                if cells.is_comment() {
                    continue;
                }
                // In a row that is too long, the cells cannot be assigned to columns. The same
                // holds for a short row if spaces separate the cells, since a blank cell then
                // leaves no trace.
                let (width, expected) = (cells.width(), table.width);
                let is_short = table.separator == SPACES
                    && matches!(&table.layout.values[..], [_, .., last] if width <= last.column);
                if width > expected || is_short {
                    return Ok(Row::Broken(format!(
                        "the row has {width} cells, not {expected}"
                    )));
                }
                break (line, Row::Data);
            },
            Source::Json(rows) => rows.read(&mut self.cells, &self.matcher)?,
            Source::Points(rows) => rows.read(&mut self.cells, &self.matcher)?,
        };
        if let (Row::Data, Some(layout)) = (&row, self.source.layout()) {
            layout.time.write(&self.cells, &mut self.time);
        }
        Ok(row)
    }

    /// Returns the current row's layout. Only before the first row may there be none.
    pub fn layout(&self) -> Option<&Layout> {
        self.source.layout()
    }

    pub fn cell(&self, column: usize) -> &str {
        self.cells.get(column)
    }

    /// Returns the cell in `column`, unless that column has another name in the current row.
    pub fn cell_if_named(&self, column: usize, name: &str) -> Option<&str> {
        let own = shown_name(self.layout()?.names.get(column), column);
        (own == name).then(|| self.cells.get(column))
    }

    /// Returns the cell of the column that a sensor's key names, or an empty string.
    pub fn selecting_cell(&self, name: &str) -> &str {
        let Some(layout) = self.layout() else {
            return "";
        };
        let is_named = |&column: &usize| {
            let own = shown_name(layout.names.get(column), column);
            own.eq_ignore_ascii_case(name)
                || (!own.is_ascii() && names::fold(&own) == names::fold(name))
        };
        let mut columns = layout.selecting.iter().copied();
        columns
            .find(is_named)
            .map_or("", |column| self.cells.get(column))
    }

    pub fn other_columns(&self) -> impl Iterator<Item = OtherCell<'_>> {
        self.layout().into_iter().flat_map(move |layout| {
            layout.others.iter().map(move |&column| OtherCell {
                column,
                name: shown_name(layout.names.get(column), column),
                text: self.cells.get(column),
                is_label: layout.labels.contains(&column),
            })
        })
    }

    pub fn cells(&self) -> impl Iterator<Item = Cell<'_>> {
        self.layout()
            .into_iter()
            .flat_map(|layout| &layout.values)
            .map(|value| Cell {
                key: match &value.key {
                    KeySource::InColumn(column) => self.cells.get(*column),
                    KeySource::Fixed(key) => key,
                },
                text: self.cells.get(value.column),
                is_typed_number: match &self.source {
                    Source::Table(..) => false,
                    Source::Json(rows) => rows.walk.members.is_number[value.column],
                    Source::Points(rows) => rows.is_number[value.column],
                },
            })
    }

    pub fn time_name(&self) -> &str {
        self.layout().map_or("", |layout| &layout.time.name)
    }

    pub fn separator(&self) -> Option<u8> {
        match &self.source {
            Source::Table(_, table) => Some(table.separator),
            Source::Json(_) | Source::Points(_) => None,
        }
    }

    pub fn lines(&self) -> &Lines {
        match &self.source {
            Source::Table(records, _) => &records.lines,
            Source::Json(rows) => rows.walk.lines(),
            Source::Points(rows) => &rows.lines,
        }
    }

    pub fn path(&self) -> &Path {
        &self.input.path
    }

    pub fn error(&self, problem: Problem) -> RecordingError {
        problem.at(self.path(), self.line)
    }
}

/// Whether the row is a header that differs from the first. Files joined with `cat` repeat their
/// header, and their columns may have changed.
fn is_other_header(table: &Table, cells: &Cells) -> bool {
    let Some(header) = &table.header else {
        return false;
    };
    let time = cells.get(table.layout.time.first_column());
    let has_digit_first = |cell: &str| cell.starts_with(|c: char| c.is_ascii_digit());
    if has_digit_first(time) || cells.width() < 2 {
        return false;
    }
    // Under a header such as `#time,temp`, only a comment of the same width may be another.
    if cells.is_comment() && !(header.is_comment() && cells.width() == header.width()) {
        return false;
    }
    let bare = |cell: &str| names::fold(cell.trim_start_matches(['#', '/']));
    let folded = |row: &Cells| -> Vec<String> { row.iter().take(row.width()).map(bare).collect() };
    let (time_name, names) = (bare(&table.layout.time.name), folded(cells));
    let has_other_zone = names::is_plain_time(time)
        && cells.width() == header.width()
        && !matches!(ColumnZone::of_header(time), ColumnZone::Unstated);
    !time_name.is_empty()
        && (names.contains(&time_name) || has_other_zone)
        && !cells.iter().any(has_digit_first)
        && names != folded(header)
}

impl Source {
    fn layout(&self) -> Option<&Layout> {
        match self {
            Source::Table(_, table) => Some(&table.layout),
            Source::Json(rows) => rows.layouts.current(),
            Source::Points(rows) => rows.layouts.current(),
        }
    }
}
