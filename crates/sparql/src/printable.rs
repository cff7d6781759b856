//! Makes users' text safe to show on a terminal.

use std::fmt::Write;

/// Whether a terminal would act on the character instead of showing it. That is true of the C0 and
/// C1 controls, and of the characters that reorder or break a line.
pub fn is_unprintable(character: char) -> bool {
    character.is_control()
        || matches!(
            character,
            '\u{61c}' | '\u{200e}' | '\u{200f}' | '\u{2028}'..='\u{202e}' | '\u{2066}'..='\u{2069}'
        )
}

/// Escapes the unprintable characters, so that the text takes one line. JSON, Turtle and SPARQL
/// share these escapes, so a quoted string in any of them keeps its meaning.
pub fn printable(text: &str) -> String {
    let mut shown = String::with_capacity(text.len());
    for character in text.chars() {
        match character {
            '\t' | '\n' | '\r' => shown.extend(character.escape_default()),
            _ if is_unprintable(character) => {
                let _ = write!(shown, "\\u{:04x}", u32::from(character));
            }
            _ => shown.push(character),
        }
    }
    shown
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn controls_are_escaped_and_other_scripts_are_kept() {
        assert_eq!(
            printable("\0\u{1b}[1m\u{7f}\u{85}\u{2067}\r\n\t"),
            r"\u0000\u001b[1m\u007f\u0085\u2067\r\n\t"
        );
        let kept = "Kühlraum שלום 冷蔵 👩\u{200d}🔧 \\n";
        assert_eq!(printable(kept), kept);
    }
}
