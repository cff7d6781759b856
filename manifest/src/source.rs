//! A file's text, and places in it.

use std::ops::Range;

use crate::decode_text;

use crate::Diagnostic;

pub(crate) struct Source {
    pub name: String,
    /// With no byte-order mark, and every line ended by `\n`.
    pub text: String,
    line_starts: Vec<usize>,
}

impl Source {
    pub fn new(name: &str, text: &str) -> Self {
        // Files joined with `cat` bring their marks to the start of a line.
        let text = text
            .replace("\r\n", "\n")
            .replace('\r', "\n")
            .replace("\n\u{feff}", "\n");
        let later_starts = text.match_indices('\n').map(|(offset, _)| offset + 1);
        let line_starts = [0].into_iter().chain(later_starts).collect();
        Source {
            name: name.to_owned(),
            text,
            line_starts,
        }
    }

    pub fn decode(name: &str, bytes: &[u8]) -> Result<Self, Box<Diagnostic>> {
        let (text, broken_encoding) = decode_text(bytes);
        let source = Source::new(name, &text);
        let (offset, message) = match (source.text.find('\0'), broken_encoding) {
            (None, None) => return Ok(source),
            (None, Some(encoding)) => (
                source.text.len(),
                format!("the text is not valid {encoding} here"),
            ),
            (Some(offset), _) => (offset, "this is not text in UTF-8 or UTF-16".to_owned()),
        };
        Err(Diagnostic::at(&source, offset..offset, message)
            .suggest("save the file as UTF-8")
            .into())
    }

    /// The number, from 1, and the extent of the line that holds `offset`.
    pub fn line_at(&self, offset: usize) -> (usize, Range<usize>) {
        let number = self.line_starts.partition_point(|&start| start <= offset);
        let end = self
            .line_starts
            .get(number)
            .map_or(self.text.len(), |next| next - 1);
        (number, self.line_starts[number - 1]..end)
    }
}
