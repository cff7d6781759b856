//! An error at a place in a Turtle or SPARQL text.

/// An error inside a Turtle or SPARQL text.
#[derive(Clone, Debug, PartialEq, Eq, thiserror::Error)]
#[error("line {line}, column {column}: {message}")]
pub struct TextError {
    /// From 1, in the text.
    pub line: usize,
    /// From 1, in characters.
    pub column: usize,
    /// Advice, if any, follows "; ".
    pub message: String,
    /// The prefix, if the error is that the text uses one that nothing declares.
    pub undeclared_prefix: Option<Box<str>>,
}

impl TextError {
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

    /// How many characters of `text` come before the error.
    pub fn characters_before(&self, text: &str) -> usize {
        let lines = text.split_inclusive('\n').take(self.line - 1);
        lines.map(|line| line.chars().count()).sum::<usize>() + self.column - 1
    }
}

/// A parser's message made safe for a terminal, as it repeats whatever character it stopped at.
pub fn printable(message: &str) -> String {
    let mut text = String::new();
    for character in message.chars() {
        if character.is_control() {
            text.extend(character.escape_debug())
        } else {
            text.push(character)
        }
    }
    text
}
