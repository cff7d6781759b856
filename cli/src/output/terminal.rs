//! The writers through which all output passes, so that no user's text can control a terminal.

use std::io::{self, Write};

use leafward_sparql::printable;

/// Escapes every unprintable character except line feeds and tabs. JSON and Turtle keep their
/// meaning. A write must not end inside a character.
pub struct Escaping<W>(W);

pub fn stdout() -> Escaping<io::Stdout> {
    Escaping(io::stdout())
}

pub(super) fn stderr() -> Escaping<io::Stderr> {
    Escaping(io::stderr())
}

impl<W: Write> Write for Escaping<W> {
    fn write(&mut self, bytes: &[u8]) -> io::Result<usize> {
        // A fold has no early exit, so the compiler can vectorize it.
        let is_plain = |byte: &u8| matches!(byte, b' '..=b'~' | b'\n');
        if bytes.iter().fold(true, |all, byte| all & is_plain(byte)) {
            return self.0.write_all(bytes).map(|()| bytes.len());
        }
        let mut shown = String::with_capacity(bytes.len());
        for piece in String::from_utf8_lossy(bytes).split_inclusive(['\n', '\t']) {
            let text = piece.trim_end_matches(['\n', '\t']);
            shown.extend([&printable(text), &piece[text.len()..]]);
        }
        self.0.write_all(shown.as_bytes()).map(|()| bytes.len())
    }

    fn flush(&mut self) -> io::Result<()> {
        self.0.flush()
    }
}

/// Takes one log entry in each write, and indents its later lines, so that a user's text cannot
/// pose as an entry.
pub(super) struct LogWriter<W>(pub W);

impl<W: Write> Write for LogWriter<W> {
    fn write(&mut self, entry: &[u8]) -> io::Result<usize> {
        let text = String::from_utf8_lossy(entry);
        let indented = text.trim_end_matches('\n').replace('\n', "\n  ") + "\n";
        self.0.write_all(indented.as_bytes()).map(|()| entry.len())
    }

    fn flush(&mut self) -> io::Result<()> {
        self.0.flush()
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn json_keeps_its_meaning() {
        let value = serde_json::json!({"é\u{2066}": "\\\u{9d}0;title\u{7}\t\u{7f}"});
        let mut out = Escaping(Vec::new());
        writeln!(out, "{value:#}").unwrap();
        let text = String::from_utf8(out.0).unwrap();
        assert_eq!(text.replace('é', "").bytes().max(), Some(b'}'), "{text}");
        assert_eq!(text.parse::<serde_json::Value>().unwrap(), value);
    }

    #[test]
    fn a_text_in_the_log_cannot_start_an_entry() {
        let mut log = LogWriter(Escaping(Vec::new()));
        log.write_all("WARN topic a\nERROR b\r\u{9b}K\n".as_bytes())
            .unwrap();
        assert_eq!(log.0.0, b"WARN topic a\n  ERROR b\\r\\u009bK\n");
    }
}
