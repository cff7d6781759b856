//! Holds a file's text, and maps byte offsets to lines.

use std::borrow::Cow;
use std::ops::Range;

use crate::diagnostic::Diagnostics;
use crate::{Decoded, Diagnostic};

pub(crate) struct Source<'a> {
    pub name: String,
    /// The text, without byte-order marks, and with `\n` as its only line ending.
    pub text: Cow<'a, str>,
    line_starts: Vec<usize>,
}

impl<'a> Source<'a> {
    pub fn new(name: &str, text: &'a str) -> Self {
        let mut text = Cow::Borrowed(text);
        // Files that were joined with `cat` have their byte-order marks at the start of a line.
        for line_break in ["\r\n", "\r", "\n\u{feff}"] {
            if text.contains(line_break) {
                text = text.replace(line_break, "\n").into();
            }
        }
        let later_starts = text.match_indices('\n').map(|(offset, _)| offset + 1);
        let line_starts = [0].into_iter().chain(later_starts).collect();
        Source {
            name: name.to_owned(),
            text,
            line_starts,
        }
    }

    /// Creates the source, and reports problems with its encoding. Returns `None` for a binary
    /// file.
    pub fn checked(name: &str, decoded: &'a Decoded, diagnostics: &Diagnostics) -> Option<Self> {
        let source = Source::new(name, &decoded.text);
        let at = |offset, message| Diagnostic::at(&source, offset..offset, message);
        if let Some(offset) = source.text.find('\0') {
            diagnostics.push(at(offset, "the file is not text").suggest("save the file as UTF-8"));
            return None;
        }
        if decoded.is_legacy {
            let offset = source.text.find(|c: char| !c.is_ascii()).unwrap_or(0);
            let warning = at(
                offset,
                "the file is not UTF-8, and was read as Windows-1252",
            )
            .into_warning();
            diagnostics.push(warning.suggest("save it as UTF-8, which kubectl needs"));
        }
        Some(source)
    }

    /// Returns the byte offset of a line and a column, which are counted from 1.
    pub fn offset_of(&self, line: usize, column: usize) -> usize {
        let start = self.line_starts.get(line.saturating_sub(1));
        let start = start.copied().unwrap_or(self.text.len());
        let before = self.text[start..].chars().take(column.saturating_sub(1));
        start + before.map(char::len_utf8).sum::<usize>()
    }

    /// Returns the number, counted from 1, and the byte range of the line that contains `offset`.
    pub fn line_at(&self, offset: usize) -> (usize, Range<usize>) {
        let number = self.line_starts.partition_point(|&start| start <= offset);
        let end = self
            .line_starts
            .get(number)
            .map_or(self.text.len(), |next| next - 1);
        (number, self.line_starts[number - 1]..end)
    }
}
