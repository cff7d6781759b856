//! Presents a table or a JSON file as rows, each with the text of a time and some keyed cells.

use std::path::Path;
use std::slice;
use std::sync::Arc;

use rustc_hash::FxHashMap;

use crate::catalog::Matcher;
use crate::error::{Problem, RecordingError};
use crate::header::Table;
use crate::input::Input;
use crate::json::{self, Objects};
use crate::layout::{KeySource, Layout, Sample};
use crate::lines::Lines;
use crate::names;
use crate::records::{self, Cells, Records, SPACES};
use crate::time_columns::TimeText;

/// Bounds the size of the member names in a `LayoutCache`.
const LAYOUT_CACHE_MAX_BYTES: usize = 16 << 20;

/// A cursor over a file's rows. After `advance` returns [`Row::Data`], `time`, `line` and `cells()`
/// describe the current row.
pub(crate) struct Rows<'a> {
    input: Input,
    pub matcher: Matcher<'a>,
    source: Source,
    cells: Cells,
    pub time: TimeText,
    pub line: u64,
    /// The row's number. Unlike `line`, it differs between JSON objects on one line.
    pub index: u64,
}

enum Source {
    Table(Box<Records>, Arc<Table>),
    Json(Box<Objects>, LayoutCache),
}

/// The layout inferred for each list of member names in a JSON file.
#[derive(Default)]
struct LayoutCache {
    known: FxHashMap<Cells, Arc<Layout>>,
    size_bytes: usize,
    current: Option<Arc<Layout>>,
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
    pub is_json_number: bool,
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
        let table = match (records::trim(&line), &comment) {
            ("", None) => return Err(Problem::Empty.at(&input.path, None)),
            ("", Some(comment)) => Some(Table::find(&input, comment, &matcher)?),
            (first, _) if json::starts_json(first) => None,
            (first, _) => Some(Table::find(&input, first, &matcher)?),
        };
        Self::new(input, matcher, table.map(Arc::new))
    }

    fn new(
        input: Input,
        matcher: Matcher<'a>,
        table: Option<Arc<Table>>,
    ) -> Result<Self, RecordingError> {
        let source = match table {
            Some(table) => {
                let records = Records::new(input.lines()?, table.separator);
                Source::Table(Box::new(records), table)
            }
            None => {
                let objects = Objects::new(json::lines_after_title(&input)?);
                Source::Json(Box::new(objects), LayoutCache::default())
            }
        };
        let (cells, time) = Default::default();
        Ok(Rows {
            input,
            matcher,
            source,
            cells,
            time,
            line: 0,
            index: 0,
        })
    }

    /// Makes a separate pass from the file's start, and calls `visit` on each well-formed row until
    /// it returns false. This cursor does not move.
    pub fn scan_ahead(&self, mut visit: impl FnMut(&Self) -> bool) -> Result<(), RecordingError> {
        let table = match &self.source {
            Source::Table(_, table) => Some(table.clone()),
            Source::Json(..) => None,
        };
        let mut rows = Self::new(self.input.clone(), self.matcher.clone(), table)?;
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
        let layout = match &mut self.source {
            Source::Table(records, table) => loop {
                let Some(line) = records.read(&mut self.cells)? else {
                    return Ok(Row::End);
                };
                self.line = line;
                let cells = &self.cells;
                if line < table.first_line
                    || cells.is_comment()
                    || table.header.as_ref() == Some(cells)
                {
                    continue;
                }
                if is_other_header(table, cells) {
                    return Err(Problem::SecondHeader.at(&self.input.path, line));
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
                break &table.layout;
            },
            Source::Json(objects, layouts) => {
                let Some((line, parsed)) = objects.read(&mut self.cells)? else {
                    return Ok(Row::End);
                };
                self.line = line;
                let names = &objects.members.names;
                match parsed.and_then(|()| layouts.select(names, &self.cells, &self.matcher)) {
                    Ok(layout) => layout,
                    Err(cause) => return Ok(Row::Broken(cause)),
                }
            }
        };
        layout.time.write(&self.cells, &mut self.time);
        Ok(Row::Data)
    }

    fn layout(&self) -> Option<&Layout> {
        match &self.source {
            Source::Table(_, table) => Some(&table.layout),
            Source::Json(_, layouts) => layouts.current.as_deref(),
        }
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
                is_json_number: match &self.source {
                    Source::Table(..) => false,
                    Source::Json(objects, _) => objects.members.is_number[value.column],
                },
            })
    }

    pub fn time_name(&self) -> &str {
        self.layout().map_or("", |layout| &layout.time.name)
    }

    pub fn separator(&self) -> Option<u8> {
        match &self.source {
            Source::Table(_, table) => Some(table.separator),
            Source::Json(..) => None,
        }
    }

    pub fn lines(&self) -> &Lines {
        match &self.source {
            Source::Table(records, _) => &records.lines,
            Source::Json(objects, _) => &objects.lines,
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
    let folded =
        |row: &Cells| -> Vec<String> { row.iter().take(row.width()).map(names::fold).collect() };
    let time_name = &table.layout.time.name;
    !time_name.is_empty()
        && cells
            .iter()
            .any(|cell| cell.eq_ignore_ascii_case(time_name))
        && !cells.iter().any(has_digit_first)
        && folded(cells) != folded(header)
}

impl LayoutCache {
    /// Returns the layout for an object, which is treated as a table of one row. Objects with the
    /// same member names share a layout.
    fn select(
        &mut self,
        names: &Cells,
        cells: &Cells,
        matcher: &Matcher<'_>,
    ) -> Result<&Layout, String> {
        let layout = match self.known.get(names) {
            Some(layout) => layout.clone(),
            None => {
                let rows = slice::from_ref(cells);
                let sample = Sample {
                    header: Some(names),
                    rows,
                    matcher,
                    width: names.len(),
                };
                let layout = Layout::find(&sample, self.current.is_none());
                let layout = Arc::new(layout.map_err(|problem| problem.to_string())?);
                self.size_bytes += names.size_bytes();
                if self.size_bytes > LAYOUT_CACHE_MAX_BYTES {
                    self.known.clear();
                    self.size_bytes = 0;
                }
                self.known.insert(names.clone(), layout.clone());
                layout
            }
        };
        Ok(self.current.insert(layout))
    }
}
