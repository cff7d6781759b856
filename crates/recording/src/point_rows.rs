//! Presents a file in InfluxDB's line protocol as rows.

use std::fmt::Write;

use crate::catalog::Matcher;
use crate::error::RecordingError;
use crate::input::Input;
use crate::layout::{KeySource, Layout, ValueColumn};
use crate::layout_cache::LayoutCache;
use crate::line_protocol::{FieldValue, Point, PointError};
use crate::lines::Lines;
use crate::records::{Cells, is_comment, trim};
use crate::rows::Row;
use crate::time_columns::TimeColumns;

const SNIFFED_LINES: usize = 20;
const QUOTED_MAX_LINES: usize = 64;
const QUOTED_MAX_BYTES: usize = 1 << 20;
/// A row starts with the timestamp and the measurement. The tags and then the fields follow.
const FIRST_TAG_COLUMN: usize = 2;

/// Whether at least half of the first lines are points with a timestamp. One such line is not
/// enough, because a table's title may be like `Logger serial=17 2026`.
pub(crate) fn is_line_protocol(input: &Input) -> Result<bool, RecordingError> {
    let (mut lines, mut line) = (input.lines()?, String::new());
    let (mut line_count, mut point_count) = (0, 0);
    // A read error is ignored here. The format's own reader reports it when it gets there.
    while line_count < SNIFFED_LINES && lines.read(&mut line).unwrap_or(false) {
        // A point whose text goes on in the next line counts neither way.
        if !is_ignored(&line) && Point::parse(&line) != Err(PointError::OpenQuote) {
            line_count += 1;
            point_count += usize::from(is_timed_point(&line));
        }
    }
    Ok(point_count > 0 && point_count * 2 >= line_count)
}

fn is_timed_point(line: &str) -> bool {
    matches!(Point::parse(line), Ok(Some(point)) if point.timestamp.is_some())
}

/// An export of InfluxDB 1 starts with the statement that creates its database.
fn is_ignored(line: &str) -> bool {
    let line = trim(line);
    line.is_empty() || is_comment(line) || line.starts_with("CREATE DATABASE ")
}

pub(crate) struct PointRows {
    pub lines: Lines,
    pub layouts: LayoutCache,
    /// Whether each cell is a typed number, in which a point is always the decimal mark.
    pub is_number: Vec<bool>,
    line: String,
    /// A line that was read in search of a closing quote, and is a point of its own.
    ahead: Option<String>,
    names: Cells,
    scalar: String,
    is_in_title: bool,
}

impl PointRows {
    pub fn new(lines: Lines) -> Self {
        PointRows {
            lines,
            layouts: LayoutCache::default(),
            is_number: Vec::new(),
            line: String::new(),
            ahead: None,
            names: Cells::default(),
            scalar: String::new(),
            is_in_title: true,
        }
    }

    /// Fills `cells` from the next point, and returns the number of its first line.
    pub fn read(
        &mut self,
        cells: &mut Cells,
        matcher: &Matcher<'_>,
    ) -> Result<(u64, Row), RecordingError> {
        loop {
            match self.ahead.take() {
                Some(line) => self.line = line,
                None if self.lines.read(&mut self.line)? => {}
                None => return Ok((self.lines.number, Row::End)),
            }
            if !is_ignored(&self.line) && (!self.is_in_title || self.line.contains('=')) {
                break;
            }
        }
        self.is_in_title = false;
        let number = self.lines.number;
        loop {
            match self.fill(cells, matcher) {
                Ok(row) => return Ok((number, row)),
                Err(PointError::OpenQuote) if self.join_next_line(number)? => {}
                Err(error) => return Ok((number, Row::Broken(error.to_string()))),
            }
        }
    }

    /// Continues a quoted text, unless the next line shows that this one was cut short.
    fn join_next_line(&mut self, first_line: u64) -> Result<bool, RecordingError> {
        let mut next = String::new();
        let has_room = self.lines.number - first_line < QUOTED_MAX_LINES as u64
            && self.line.len() <= QUOTED_MAX_BYTES;
        if !has_room || !self.lines.read(&mut next)? {
            return Ok(false);
        }
        if is_timed_point(&next) {
            self.ahead = Some(next);
            return Ok(false);
        }
        self.line.extend(["\n", &next]);
        Ok(true)
    }

    fn fill(&mut self, cells: &mut Cells, matcher: &Matcher<'_>) -> Result<Row, PointError> {
        let point = Point::parse(trim(&self.line))?.ok_or(PointError::NoMeasurement)?;
        let Some(timestamp) = point.timestamp else {
            return Ok(Row::Broken("the line has no timestamp".to_owned()));
        };
        cells.clear();
        self.names.clear();
        self.is_number.clear();
        let mut push = |name: &str, value: &dyn std::fmt::Display, is_number| {
            self.scalar.clear();
            // Writing to a `String` cannot fail.
            let _ = write!(self.scalar, "{value}");
            cells.push(&self.scalar);
            self.names.push(name);
            self.is_number.push(is_number);
        };
        // The fields' keys depend on the measurement. Naming a column after it gives each
        // measurement its own entry in the cache.
        push(&point.measurement, &timestamp, true);
        push("_measurement", &point.measurement, false);
        for (key, value) in &point.tags {
            push(key, value, false);
        }
        for (key, value) in &point.fields {
            let is_number = !matches!(value, FieldValue::Boolean(_) | FieldValue::Text(_));
            push(key, value, is_number);
        }
        let (names, first_field) = (&self.names, FIRST_TAG_COLUMN + point.tags.len());
        let selected = self.layouts.select(names, (first_field, 0), |_| {
            Ok(layout(names, first_field, matcher))
        });
        Ok(selected.map_or_else(Row::Broken, |()| Row::Data))
    }
}

/// A field's key is `MEASUREMENT/FIELD` if a sensor has that key, and otherwise `FIELD`.
fn layout(names: &Cells, first_field: usize, matcher: &Matcher<'_>) -> Layout {
    let values = (first_field..names.len()).map(|column| {
        let qualified = format!("{}/{}", names.get(0), names.get(column));
        let key = Some(qualified).filter(|key| matcher.matches(key));
        ValueColumn {
            column,
            key: KeySource::Fixed(key.unwrap_or_else(|| names.get(column).to_owned())),
        }
    });
    let time = TimeColumns::single(0, "");
    let is_tag = |column| column < first_field;
    Layout::new(names.clone(), time, values.collect(), matcher, is_tag)
}
