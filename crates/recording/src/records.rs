//! Splits the lines of a table into cells.
//!
//! A strict CSV parser would not do. These tables may have runs of spaces as separators, or spaces
//! before quotes, and an unclosed quote must affect only its own row and not the rest of the file.

use std::collections::VecDeque;

use crate::error::{Problem, RecordingError};
use crate::lines::Lines;

/// The separator that stands for any run of spaces and tabs.
pub(crate) const SPACES: u8 = b' ';
/// A spreadsheet has 16,384 columns, and a large topology 100,000 sensors.
pub(crate) const CELLS_MAX: usize = 250_000;
const QUOTED_MAX_LINES: usize = 64;
const QUOTED_MAX_BYTES: usize = 1 << 20;

/// The trimmed cells of one row. The buffers are reused from row to row.
#[derive(Clone, Debug, Default, PartialEq, Eq, Hash)]
pub(crate) struct Cells {
    text: String,
    ends: Vec<usize>,
}

impl Cells {
    pub fn clear(&mut self) {
        self.text.clear();
        self.ends.clear();
    }

    pub fn push(&mut self, cell: &str) {
        self.text.push_str(trim(cell));
        self.ends.push(self.text.len());
    }

    /// Returns a cell, or an empty string past the end of the row.
    pub fn get(&self, column: usize) -> &str {
        let Some(&end) = self.ends.get(column) else {
            return "";
        };
        &self.text[column.checked_sub(1).map_or(0, |before| self.ends[before])..end]
    }

    pub fn iter(&self) -> impl Iterator<Item = &str> {
        (0..self.len()).map(|column| self.get(column))
    }

    pub fn len(&self) -> usize {
        self.ends.len()
    }

    /// Returns the number of cells, not counting blank ones at the end.
    pub fn width(&self) -> usize {
        if self.text.is_empty() {
            return 0;
        }
        self.ends.partition_point(|&end| end < self.text.len()) + 1
    }

    pub fn size_bytes(&self) -> usize {
        self.text.len() + size_of_val(self.ends.as_slice())
    }

    pub fn is_comment(&self) -> bool {
        is_comment(self.get(0))
    }
}

/// Whether a line starts like a comment, or like a Markdown code fence.
pub(crate) fn is_comment(line: &str) -> bool {
    ["#", "//", "```"].iter().any(|mark| line.starts_with(mark))
}

/// Trims white space and control characters. Loggers that lose power leave NULs, and DOS ends a
/// file with a control character.
pub(crate) fn trim(text: &str) -> &str {
    match text.as_bytes() {
        [b'!'..=b'~', .., b'!'..=b'~'] | [b'!'..=b'~'] => text,
        _ => text.trim_matches(|c: char| c.is_whitespace() || c.is_control() || c == '\u{200b}'),
    }
}

/// Reads the rows of a table. A quoted cell may span several lines.
pub(crate) struct Records {
    pub lines: Lines,
    separator: u8,
    line: String,
    /// Lines that were read ahead in search of a closing quote, and are still to be split.
    ahead: VecDeque<String>,
    unquoted: String,
}

/// The state of a row's quotes. `Open` lacks a closing quote, and `Stray` has text after one.
#[derive(Clone, Copy, PartialEq, Eq, PartialOrd, Ord)]
enum Quotes {
    Paired,
    Open,
    Stray,
}

impl Records {
    /// `separator` must be an ASCII character.
    pub fn new(lines: Lines, separator: u8) -> Self {
        let (line, unquoted) = Default::default();
        Records {
            lines,
            separator,
            line,
            ahead: VecDeque::new(),
            unquoted,
        }
    }

    /// Fills `cells` from the next row that is not blank, and returns its line number.
    pub fn read(&mut self, cells: &mut Cells) -> Result<Option<u64>, RecordingError> {
        loop {
            match self.ahead.pop_front() {
                Some(line) => self.line = line,
                None if self.lines.read(&mut self.line)? => {}
                None => return Ok(None),
            }
            let number = self.lines.number - self.ahead.len() as u64;
            if split(&self.line, self.separator, cells, &mut self.unquoted) == Quotes::Open {
                self.join_quoted_lines(cells)?;
            }
            if cells.len() > CELLS_MAX {
                let problem = Problem::TooMany("cells in a row", CELLS_MAX);
                return Err(problem.at(&self.lines.path, number));
            }
            if cells.width() > 0 {
                return Ok(Some(number));
            }
        }
    }

    /// Splits the row again together with the following lines, if they close its open quote.
    /// Otherwise leaves `cells` unchanged.
    fn join_quoted_lines(&mut self, cells: &mut Cells) -> Result<(), RecordingError> {
        let mut joined = self.line.clone();
        let mut joined_cells = Cells::default();
        for index in 0..QUOTED_MAX_LINES {
            if index == self.ahead.len() {
                let mut line = String::new();
                if joined.len() > QUOTED_MAX_BYTES || !self.lines.read(&mut line)? {
                    break;
                }
                self.ahead.push_back(line);
            }
            joined.push('\n');
            joined.push_str(&self.ahead[index]);
            let unquoted = &mut self.unquoted;
            match split(&joined, self.separator, &mut joined_cells, unquoted) {
                Quotes::Open => {}
                Quotes::Stray => break,
                Quotes::Paired => {
                    self.ahead.drain(..=index);
                    *cells = joined_cells;
                    break;
                }
            }
        }
        Ok(())
    }
}

/// Splits `line` into `cells`. An unpaired quote is kept as text.
fn split(line: &str, separator: u8, cells: &mut Cells, unquoted: &mut String) -> Quotes {
    let is_separator = |byte: u8| byte == separator || (separator == SPACES && byte == b'\t');
    let cell_end = |text: &str| text.bytes().position(is_separator).unwrap_or(text.len());
    let mut quotes = Quotes::Paired;
    let mut rest = line;
    cells.clear();
    loop {
        let is_padding = |&byte: &u8| byte == b' ' || (separator == SPACES && byte == b'\t');
        rest = &rest[rest.bytes().take_while(is_padding).count()..];
        let after_quote = rest
            .strip_prefix('"')
            .map(|inside| unquote(inside, unquoted));
        match after_quote {
            Some(Some(after)) if trim(&after[..cell_end(after)]).is_empty() => {
                cells.push(unquoted);
                rest = &after[cell_end(after)..];
            }
            _ => {
                quotes = quotes.max(match after_quote {
                    None => Quotes::Paired,
                    Some(None) => Quotes::Open,
                    Some(Some(_)) => Quotes::Stray,
                });
                let (cell, after) = rest.split_at(cell_end(rest));
                cells.push(cell);
                rest = after;
            }
        }
        if rest.is_empty() || cells.len() > CELLS_MAX {
            return quotes;
        }
        rest = &rest[1..];
    }
}

/// Copies the text before the closing quote to `unquoted`, and returns the text after it.
fn unquote<'a>(mut inside: &'a str, unquoted: &mut String) -> Option<&'a str> {
    unquoted.clear();
    loop {
        let (text, after) = inside.split_once('"')?;
        unquoted.push_str(text);
        let Some(more) = after.strip_prefix('"') else {
            return Some(after);
        };
        unquoted.push('"');
        inside = more;
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[track_caller]
    fn check(line: &str, separator: u8, expected: &[&str]) {
        let mut cells = Cells::default();
        split(line, separator, &mut cells, &mut String::new());
        assert_eq!(
            cells.iter().take(cells.width()).collect::<Vec<_>>(),
            expected
        );
    }

    #[test]
    fn cells_are_trimmed_and_unquoted() {
        check(r#"a, "b,""c""" ,,é ,,"#, b',', &["a", "b,\"c\"", "", "é"]);
        check("  1 \t \"a b\"   2 ", SPACES, &["1", "a b", "2"]);
        check("\t1\0\t", b'\t', &["", "1"]);
    }

    #[test]
    fn a_stray_quote_is_text() {
        check(
            r#""5" pipe;3";"open"#,
            b';',
            &["\"5\" pipe", "3\"", "\"open"],
        );
    }
}
