//! A file as rows, each the text of a time and some keyed cells, be it a table or JSON.

use std::ops::ControlFlow;
use std::path::Path;
use std::slice;
use std::sync::Arc;

use rustc_hash::FxHashMap;

use crate::catalog::Matcher;
use crate::error::{Problem, RecordingError};
use crate::header::Table;
use crate::input::Input;
use crate::json::{self, Objects};
use crate::layout::{Key, Layout, Sample};
use crate::lines::Lines;
use crate::names;
use crate::records::{self, Cells, Records, SPACES};
use crate::time_columns::TimeText;

/// Bounds what is remembered about the sets of member names in a JSON file.
const SHAPES_MAX_BYTES: usize = 16 << 20;

pub(crate) struct Rows<'a> {
    input: Input,
    pub matcher: Matcher<'a>,
    source: Source,
    cells: Cells,
    pub time: TimeText,
    pub line: u64,
    /// Tells apart the JSON objects of one line.
    pub index: u64,
}

enum Source {
    Table(Box<Records>, Arc<Table>),
    Json(Box<Objects>, Shapes),
}

#[derive(Default)]
struct Shapes {
    known: FxHashMap<Cells, Arc<Layout>>,
    size_bytes: usize,
    current: Option<Arc<Layout>>,
}

pub(crate) enum Row {
    /// The time and the cells are ready.
    Data,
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
        let mut lines = input.lines()?;
        lines.skip(json::title_line_count(&input)?)?;
        let mut line = String::new();
        let mut comment = None;
        while lines.read(&mut line)? {
            match records::trim(&line) {
                "" => {}
                text if json::is_comment(text) => comment = Some(line.clone()),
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
        let mut lines = input.lines()?;
        if table.is_none() {
            lines.skip(json::title_line_count(&input)?)?;
        }
        let source = match table {
            Some(table) => Source::Table(Box::new(Records::new(lines, table.separator)), table),
            None => Source::Json(Box::new(Objects::new(lines)), Shapes::default()),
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

    /// Shows `visit` the file's rows from the start, without moving on in them.
    pub fn survey(
        &self,
        mut visit: impl FnMut(&Self) -> ControlFlow<()>,
    ) -> Result<(), RecordingError> {
        let table = match &self.source {
            Source::Table(_, table) => Some(table.clone()),
            Source::Json(..) => None,
        };
        let mut rows = Self::new(self.input.clone(), self.matcher.clone(), table)?;
        loop {
            match rows.advance()? {
                Row::Data if visit(&rows).is_break() => return Ok(()),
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
                // Which cell is whose would be a guess. Where blanks can be seen, a short row is none.
                let (width, expected) = (cells.width(), table.width);
                let is_short = table.separator == SPACES
                    && table.layout.values.len() > 1
                    && table
                        .layout
                        .values
                        .last()
                        .is_some_and(|last| width <= last.column);
                if width > expected || is_short {
                    return Ok(Row::Broken(format!(
                        "the row has {width} cells, not {expected}"
                    )));
                }
                break &table.layout;
            },
            Source::Json(objects, shapes) => {
                let Some((line, parsed)) = objects.read(&mut self.cells)? else {
                    return Ok(Row::End);
                };
                self.line = line;
                let names = &objects.members.names;
                match parsed.and_then(|()| shapes.select(names, &self.cells, &self.matcher)) {
                    Ok(layout) => layout,
                    Err(fault) => return Ok(Row::Broken(fault)),
                }
            }
        };
        layout.time.write(&self.cells, &mut self.time);
        Ok(Row::Data)
    }

    fn layout(&self) -> Option<&Layout> {
        match &self.source {
            Source::Table(_, table) => Some(&table.layout),
            Source::Json(_, shapes) => shapes.current.as_deref(),
        }
    }

    pub fn cells(&self) -> impl Iterator<Item = Cell<'_>> {
        self.layout()
            .into_iter()
            .flat_map(|layout| &layout.values)
            .map(|value| Cell {
                key: match &value.key {
                    Key::InColumn(column) => self.cells.get(*column),
                    Key::Fixed(key) => key,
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

/// Files joined with `cat` repeat their header, and may have changed their columns.
fn is_other_header(table: &Table, cells: &Cells) -> bool {
    let Some(header) = &table.header else {
        return false;
    };
    let time = cells.get(table.layout.time.first_column());
    if time.starts_with(|c: char| c.is_ascii_digit()) || cells.width() < 2 {
        return false;
    }
    let has_digit_first = |cell: &str| cell.starts_with(|c: char| c.is_ascii_digit());
    let time_name = &table.layout.time.name;
    !time_name.is_empty()
        && cells
            .iter()
            .any(|cell| cell.eq_ignore_ascii_case(time_name))
        && !cells.iter().any(has_digit_first)
        && !cells
            .iter()
            .take(cells.width())
            .map(names::fold)
            .eq(header.iter().take(header.width()).map(names::fold))
}

impl Shapes {
    /// An object is a table of one row, and those with the same names share a layout.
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
                if self.size_bytes > SHAPES_MAX_BYTES {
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
