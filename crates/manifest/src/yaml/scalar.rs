//! Resolves the type of a YAML scalar, and maps its characters to positions in the file.

use std::ops::Range;

use serde_json::{Number, Value};
use serde_saphyr::granit_parser::ScalarStyle;

/// How a scalar is written.
#[derive(Clone, Copy, PartialEq)]
pub(super) enum Style {
    /// The scalar is unquoted and untagged, so its spelling decides its type.
    Bare,
    SingleQuoted,
    DoubleQuoted,
    /// The scalar is a block, or is tagged as a string.
    UnquotedText,
}

impl Style {
    pub fn new(style: ScalarStyle, is_tagged_string: bool) -> Self {
        match style {
            ScalarStyle::Plain { .. } if !is_tagged_string => Style::Bare,
            ScalarStyle::SingleQuoted { .. } => Style::SingleQuoted,
            ScalarStyle::DoubleQuoted { .. } => Style::DoubleQuoted,
            _ => Style::UnquotedText,
        }
    }
}

pub(crate) struct Scalar<'a> {
    pub text: &'a str,
    style: Style,
}

impl<'a> Scalar<'a> {
    pub(super) fn new(text: &'a str, style: Style) -> Self {
        Scalar { text, style }
    }

    fn is_bare(&self) -> bool {
        self.style == Style::Bare
    }

    pub fn is_null(&self) -> bool {
        self.is_bare() && matches!(self.text, "" | "~" | "null" | "Null" | "NULL")
    }

    pub fn is_merge_key(&self) -> bool {
        self.is_bare() && self.text == "<<"
    }

    pub fn value(&self) -> Value {
        let text = || Value::String(self.text.to_owned());
        match self.text {
            _ if !self.is_bare() => text(),
            _ if self.is_null() => Value::Null,
            "true" | "True" | "TRUE" => Value::Bool(true),
            "false" | "False" | "FALSE" => Value::Bool(false),
            other => number(other).map_or_else(text, Value::Number),
        }
    }

    /// Returns the boolean that kubectl would read. kubectl uses YAML 1.1, which has more words for
    /// booleans.
    pub fn as_yaml_1_1_boolean(&self) -> Option<bool> {
        match self.text {
            _ if !self.is_bare() => None,
            "y" | "Y" | "yes" | "Yes" | "YES" | "on" | "On" | "ON" => Some(true),
            "n" | "N" | "no" | "No" | "NO" | "off" | "Off" | "OFF" => Some(false),
            _ => None,
        }
    }

    /// Returns the byte range of the word at a line and column of the scalar's text. The range is
    /// within `written`, which is the scalar as the file spells it.
    ///
    /// Indentation and folding change only white space, so the position is found by counting the
    /// other characters.
    pub fn locate(&self, written: &str, line: usize, column: usize) -> Range<usize> {
        let mut lines = self.text.split('\n');
        let earlier = lines
            .by_ref()
            .take(line.saturating_sub(1))
            .flat_map(str::chars);
        let earlier_count = earlier.filter(is_visible).count();
        let mut chars = lines.next().unwrap_or_default().chars();
        let count = earlier_count
            + chars
                .by_ref()
                .take(column.saturating_sub(1))
                .filter(is_visible)
                .count();
        let word_count = chars
            .take_while(|c| c.is_alphanumeric() || "?$:_-".contains(*c))
            .count();

        let mut visible = self
            .written_chars(written)
            .filter(|(_, c)| is_visible(c))
            .map(|(span, _)| span);
        let previous_end = visible
            .by_ref()
            .take(count)
            .last()
            .map_or(0, |span| span.end);
        let first = visible.next().unwrap_or(previous_end..previous_end);
        let last = visible.take(word_count.saturating_sub(1)).last();
        first.start..last.map_or(first.end, |span| span.end)
    }

    /// Returns each character of the text with the bytes that spell it. Escaped white space is
    /// returned as a space.
    fn written_chars(&self, written: &str) -> impl Iterator<Item = (Range<usize>, char)> {
        let quote = match self.style {
            Style::SingleQuoted => "'",
            Style::DoubleQuoted => "\"",
            _ => "",
        };
        let written = written.strip_suffix(quote).unwrap_or(written);
        let mut offset = quote.len();
        std::iter::from_fn(move || {
            let rest = written.get(offset..)?;
            let (length, c) = match (quote, rest.chars().next()?) {
                ("'", '\'') => (2, '\''),
                ("\"", '\\') => escape(rest)?,
                (_, c) => (c.len_utf8(), c),
            };
            offset += length;
            Some((offset - length..offset, c))
        })
    }
}

fn is_visible(c: &char) -> bool {
    !matches!(c, ' ' | '\t' | '\n' | '\r')
}

/// Decodes the escape sequence at the start of `text` to its length and a character. The character
/// is exact only in whether it is white space.
fn escape(text: &str) -> Option<(usize, char)> {
    let length = match text[1..].chars().next()? {
        'n' | 't' | 'r' | ' ' | '\t' | '\n' => return Some((2, ' ')),
        'x' => 4,
        'u' => 6,
        'U' => 10,
        other => return Some((1 + other.len_utf8(), other)),
    };
    let code = u32::from_str_radix(text.get(2..length)?, 16).ok()?;
    // JSON writes a character beyond 16 bits as a surrogate pair of two escapes.
    Some(char::from_u32(code).map_or((2 * length, char::REPLACEMENT_CHARACTER), |c| (length, c)))
}

/// Parses a number as kubectl does, which accepts `1_000`, `0x1f`, and `010` for eight.
fn number(text: &str) -> Option<Number> {
    if !text.starts_with(|c: char| c.is_ascii_digit() || "+-.".contains(c)) {
        return None;
    }
    let text = text.replace('_', "");
    let (sign, unsigned) = text.split_at(usize::from(text.starts_with(['+', '-'])));
    let radixes = [("0x", 16), ("0o", 8), ("0b", 2), ("0", 8), ("", 10)];
    let integer = radixes.into_iter().find_map(|(mark, radix)| {
        let digits = unsigned
            .strip_prefix(mark)
            .filter(|digits| !digits.starts_with(['+', '-']))?;
        i64::from_str_radix(&format!("{sign}{digits}"), radix).ok()
    });
    integer
        .map(Number::from)
        .or_else(|| Number::from_f64(text.parse().ok()?))
}
