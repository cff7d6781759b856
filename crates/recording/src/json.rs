//! Reads JSON objects as rows of named cells. The objects may be one to a line, spread over lines,
//! or in an array.

use std::fmt::{self, Display, Write};

use serde::de::{DeserializeSeed, Deserializer, IgnoredAny, MapAccess, SeqAccess, Visitor};

use crate::error::{Problem, RecordingError, quoted};
use crate::input::Input;
use crate::json_repair::repair;
use crate::lines::{LINE_MAX_BYTES, Lines};
use crate::records::{CELLS_MAX, Cells, is_comment, trim};

/// Bounds the flattened names of one object. Each repeats its parents' names, so together they can
/// be far larger than the object's text.
const NAMES_MAX_BYTES: usize = 16 << 20;

const TITLE_LINES_MAX: usize = 20;

/// The member names of one flattened object. A nested member is named `outer.inner`.
#[derive(Default)]
pub(crate) struct Members {
    pub names: Cells,
    /// Whether each cell was a JSON number, in which a point is always the decimal mark.
    pub is_number: Vec<bool>,
    /// For each array, its column unless it is empty.
    pub arrays: Vec<Option<usize>>,
    name: String,
    scalar: String,
}

impl Members {
    pub fn clear(&mut self, cells: &mut Cells) {
        cells.clear();
        self.names.clear();
        self.is_number.clear();
        self.arrays.clear();
    }

    /// Adds the cells of a JSON value that has this name. Returns the syntax error if it has one.
    pub fn append(&mut self, name: &str, json: &str, cells: &mut Cells) -> Result<(), String> {
        name.clone_into(&mut self.name);
        let members = self;
        let mut deserializer = serde_json::Deserializer::from_str(json);
        let parsed = Flatten { members, cells }.deserialize(&mut deserializer);
        parsed.map_err(|error| {
            // Drop the parser's position, which counts from the start of the value, not of the
            // file.
            let text = describe(&error);
            let cause = text.split(" at line ").next().unwrap_or_default();
            format!("broken JSON: {cause}")
        })
    }

    /// Adds a cell that is not a number.
    pub fn push(&mut self, name: &str, cell: &str, cells: &mut Cells) {
        self.names.push(name);
        self.is_number.push(false);
        cells.push(cell);
    }
}

/// Reads a file's objects one at a time. A malformed object does not affect the next one.
pub(crate) struct Objects {
    pub lines: Lines,
    line: String,
    position: usize,
    object: String,
}

/// The line on which an object starts, and the syntax error if it has one.
pub(crate) type ParsedObject = (u64, Result<(), String>);

/// Whether a file whose first line of content is `line` holds JSON.
pub(crate) fn starts_json(line: &str) -> bool {
    let inside = line.trim_start_matches(['[', ' ', '\t']);
    inside.starts_with('{') || (inside.is_empty() && line.starts_with('['))
}

/// Opens the input's lines, past any title that precedes a JSON text.
pub(crate) fn lines_after_title(input: &Input) -> Result<Lines, RecordingError> {
    let mut lines = input.lines()?;
    let mut line = String::new();
    for _ in 0..title_line_count(input)? {
        lines.read(&mut line)?;
    }
    Ok(lines)
}

/// Counts the lines before the JSON begins. Returns 0 if there is no title, or no JSON.
fn title_line_count(input: &Input) -> Result<u64, RecordingError> {
    let mut lines = input.lines()?;
    let mut line = String::new();
    let (mut title_count, mut start) = (0, None);
    // A read error is ignored here. The format's own reader reports it when it gets there.
    while title_count <= TITLE_LINES_MAX && lines.read(&mut line).unwrap_or(false) {
        match trim(&line) {
            "" => {}
            text if is_comment(text) => {}
            text if starts_json(text) && title_count == 0 => return Ok(0),
            "[" | "{" | "[{" => start = start.or(Some(lines.number - 1)),
            // The next line must look like JSON too: a table may have a line of JSON in its title,
            // and Turtle may have a `[` on a line of its own.
            text if start.is_some() => {
                return Ok(start.filter(|_| is_json_like(text)).unwrap_or(0));
            }
            text if starts_json(text) => start = Some(lines.number - 1),
            // A table row or the tail of a truncated object is data, and must not be skipped as a
            // title.
            text if text.starts_with(|c: char| c.is_ascii_digit()) || text.contains('}') => {
                return Ok(0);
            }
            _ => title_count += 1,
        }
    }
    Ok(start.unwrap_or(0))
}

fn is_json_like(line: &str) -> bool {
    starts_json(line) || line == "]" || (line.starts_with('"') && line.contains("\":"))
}

impl Objects {
    pub fn new(lines: Lines) -> Self {
        let (line, object) = Default::default();
        Objects {
            lines,
            line,
            position: 0,
            object,
        }
    }

    /// Returns the text of the object last read, after any repair.
    pub fn text(&self) -> &str {
        &self.object
    }

    /// Fills `members` and `cells` from the next object. Returns `None` at the end of the file.
    pub fn read(
        &mut self,
        members: &mut Members,
        cells: &mut Cells,
    ) -> Result<Option<ParsedObject>, RecordingError> {
        loop {
            let is_filler = |c: char| matches!(c, '[' | ']' | ',') || c <= ' ' || c.is_whitespace();
            let rest = self.line[self.position..].trim_start_matches(is_filler);
            self.position = self.line.len() - rest.len();
            if rest.starts_with('{') {
                break;
            }
            if !rest.is_empty() && !is_comment(rest) {
                let cause = format!("{} is not a JSON object", quoted(rest));
                self.position = self.line.len();
                return Ok(Some((self.lines.number, Err(cause))));
            }
            if !self.next_line()? {
                return Ok(None);
            }
        }
        let number = self.lines.number;
        self.gather_object()?;
        members.clear(cells);
        let parsed = members.append("", &self.object, cells).or_else(|_| {
            self.object = repair(&self.object).into_owned();
            members.clear(cells);
            members.append("", &self.object, cells)
        });
        Ok(Some((number, parsed)))
    }

    fn next_line(&mut self) -> Result<bool, RecordingError> {
        self.position = 0;
        self.lines.read(&mut self.line)
    }

    /// Copies the object's text, up to its closing brace, to `self.object`. The object also ends
    /// before a line that starts with a brace where no value is expected, so that a truncated line
    /// does not swallow the next object.
    fn gather_object(&mut self) -> Result<(), RecordingError> {
        self.object.clear();
        let first_line = trim(&self.line);
        let opens_rows =
            first_line.ends_with('[') || first_line.ends_with("},") && first_line.contains("[{");
        let is_on_its_own_line = self.position == 0 && first_line != "{" && !opens_rows;
        let mut depth = 0;
        loop {
            let rest = &self.line[self.position..];
            let end = closing_brace(rest, &mut depth);
            let length = end.unwrap_or(rest.len());
            self.object.push_str(&rest[..length]);
            self.position += length;
            if self.object.len() > LINE_MAX_BYTES {
                let problem = Problem::TooLong("the object", LINE_MAX_BYTES);
                return Err(problem.at(&self.lines.path, self.lines.number));
            }
            if end.is_some() || !self.next_line()? {
                return Ok(());
            }
            let is_value_due = self.object.trim_end().ends_with([':', '[', ',']);
            if self.line.starts_with('{') && (is_on_its_own_line || !is_value_due) {
                return Ok(());
            }
            self.object.push('\n');
        }
    }
}

/// Returns serde_json's message, adding the nesting limit that it does not state.
pub(crate) fn describe(error: &serde_json::Error) -> String {
    error
        .to_string()
        .replace("recursion limit exceeded", "nested more than 127 deep")
}

/// Returns the position just after the brace that brings `depth` back to zero.
fn closing_brace(line: &str, depth: &mut usize) -> Option<usize> {
    let (mut is_in_string, mut is_escaped) = (false, false);
    for (index, byte) in line.bytes().enumerate() {
        match byte {
            _ if is_escaped => is_escaped = false,
            b'\\' => is_escaped = is_in_string,
            b'"' => is_in_string = !is_in_string,
            b'{' if !is_in_string => *depth += 1,
            b'}' if !is_in_string && *depth <= 1 => return Some(index + 1),
            b'}' if !is_in_string => *depth -= 1,
            _ => {}
        }
    }
    None
}

/// A serde visitor that appends each scalar of a JSON value as one named cell.
struct Flatten<'a> {
    members: &'a mut Members,
    cells: &'a mut Cells,
}

impl Flatten<'_> {
    fn push<E: serde::de::Error>(self, value: impl Display, is_number: bool) -> Result<(), E> {
        let members = self.members;
        if members.names.size_bytes() > NAMES_MAX_BYTES {
            return Err(E::custom(format_args!(
                "the names of the object's members are over {NAMES_MAX_BYTES} bytes"
            )));
        }
        if members.names.len() >= CELLS_MAX {
            return Err(E::custom(Problem::TooMany("members", CELLS_MAX)));
        }
        members.scalar.clear();
        write!(members.scalar, "{value}").map_err(E::custom)?;
        members.names.push(&members.name);
        members.is_number.push(is_number);
        self.cells.push(&members.scalar);
        Ok(())
    }
}

impl<'de> DeserializeSeed<'de> for Flatten<'_> {
    type Value = ();

    fn deserialize<D: Deserializer<'de>>(self, deserializer: D) -> Result<(), D::Error> {
        deserializer.deserialize_any(self)
    }
}

impl<'de> Visitor<'de> for Flatten<'_> {
    type Value = ();

    fn expecting(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.write_str("a JSON value")
    }

    fn visit_unit<E: serde::de::Error>(self) -> Result<(), E> {
        self.push("", false)
    }

    fn visit_bool<E: serde::de::Error>(self, value: bool) -> Result<(), E> {
        self.push(value, false)
    }

    fn visit_i64<E: serde::de::Error>(self, value: i64) -> Result<(), E> {
        self.push(value, true)
    }

    fn visit_u64<E: serde::de::Error>(self, value: u64) -> Result<(), E> {
        self.push(value, true)
    }

    fn visit_f64<E: serde::de::Error>(self, value: f64) -> Result<(), E> {
        self.push(value, true)
    }

    fn visit_str<E: serde::de::Error>(self, value: &str) -> Result<(), E> {
        self.push(value, false)
    }

    /// An array is not a reading. It still gets a cell, so that it is counted as unreadable unless
    /// it holds rows.
    fn visit_seq<A: SeqAccess<'de>>(self, mut items: A) -> Result<(), A::Error> {
        let first = items.next_element::<IgnoredAny>()?;
        if first.is_some() {
            IgnoredAny.visit_seq(items)?;
        }
        self.members.arrays.push(first.map(|_| self.cells.len()));
        self.push(ARRAY, false)
    }

    fn visit_map<A: MapAccess<'de>>(self, mut map: A) -> Result<(), A::Error> {
        let outer_length = self.members.name.len();
        while map
            .next_key_seed(AppendName(&mut self.members.name))?
            .is_some()
        {
            map.next_value_seed(Flatten {
                members: self.members,
                cells: self.cells,
            })?;
            self.members.name.truncate(outer_length);
        }
        Ok(())
    }
}

/// The text of the cell for a member whose value is an array.
pub(crate) const ARRAY: &str = "[…]";

/// A serde visitor that appends a member's name to its parents' dotted name.
struct AppendName<'a>(&'a mut String);

impl<'de> DeserializeSeed<'de> for AppendName<'_> {
    type Value = ();

    fn deserialize<D: Deserializer<'de>>(self, deserializer: D) -> Result<(), D::Error> {
        deserializer.deserialize_str(self)
    }
}

impl Visitor<'_> for AppendName<'_> {
    type Value = ();

    fn expecting(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.write_str("a member's name")
    }

    fn visit_str<E>(self, name: &str) -> Result<(), E> {
        if !self.0.is_empty() {
            self.0.push('.');
        }
        self.0.push_str(name);
        Ok(())
    }
}
