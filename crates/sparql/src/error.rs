//! The error type for Turtle and SPARQL texts.

use crate::printable;

/// An error at a line and column of a Turtle or SPARQL text.
#[derive(Clone, Debug, PartialEq, Eq, thiserror::Error)]
#[error("line {line}, column {column}: {message}")]
pub struct TextError {
    /// The line, counted from 1.
    pub line: usize,
    /// The column, counted in characters from 1.
    pub column: usize,
    /// The cause. Any advice follows it after "; ".
    pub message: String,
    /// The prefix, if the error is that the text uses one that nothing declares.
    pub undeclared_prefix: Option<Box<str>>,
}

impl TextError {
    /// Creates an error at byte `offset` of `text`.
    pub fn at(text: &str, offset: usize, message: impl Into<String>) -> Self {
        let before = &text[..text.floor_char_boundary(offset)];
        let line_start = before.rfind('\n').map_or(0, |newline| newline + 1);
        TextError {
            line: before.matches('\n').count() + 1,
            column: before[line_start..].chars().count() + 1,
            message: printable(&message.into()),
            undeclared_prefix: None,
        }
    }

    /// Returns how many characters of `text` precede the error.
    pub fn characters_before(&self, text: &str) -> usize {
        let lines = text.split_inclusive('\n').take(self.line - 1);
        lines.map(|line| line.chars().count()).sum::<usize>() + self.column - 1
    }
}
