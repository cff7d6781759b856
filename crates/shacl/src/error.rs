//! What can go wrong in reading shapes, and in running them.

/// A fault inside a Turtle or SPARQL text.
#[derive(Clone, Debug, PartialEq, Eq, thiserror::Error)]
#[error("line {line}, column {column}: {message}")]
pub struct ShaclError {
    /// From 1, in the text.
    pub line: usize,
    /// From 1, in characters.
    pub column: usize,
    /// Advice, if any, follows "; ".
    pub message: String,
}

impl ShaclError {
    pub(crate) fn at(text: &str, offset: usize, message: impl Into<String>) -> Self {
        let before = &text[..text.floor_char_boundary(offset)];
        let line_start = before.rfind('\n').map_or(0, |newline| newline + 1);
        ShaclError {
            line: before.matches('\n').count() + 1,
            column: before[line_start..].chars().count() + 1,
            message: printable(&message.into()),
        }
    }

    /// How many characters of `text` come before the fault.
    pub(crate) fn characters_before(&self, text: &str) -> usize {
        let lines = text.split_inclusive('\n').take(self.line - 1);
        lines.map(|line| line.chars().count()).sum::<usize>() + self.column - 1
    }
}

/// A parser's message made safe for a terminal, as it repeats whatever character it stopped at.
pub fn printable(message: &str) -> String {
    let mut text = String::new();
    for character in message.chars() {
        match character.is_control() {
            true => text.extend(character.escape_debug()),
            false => text.push(character),
        }
    }
    text
}

#[derive(Clone, Debug, PartialEq, Eq, thiserror::Error)]
pub enum InferError {
    #[error("the rules take more than {0} steps; look for patterns that share no variable")]
    TooMuchWork(u64),
    #[error(
        "shapes or functions call each other more than {0} deep; look for a recursion with no end"
    )]
    TooDeep(usize),
    #[error("the rules make a text of more than {0} bytes")]
    TooLong(usize),
    #[error("a SPARQL constraint of {0} reports ?failure")]
    Failure(String),
    #[error("a query failed: {0}")]
    Query(String),
}
