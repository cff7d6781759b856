//! Renders the source line of a diagnostic, with carets under the error, for a terminal.

use std::fmt;
use std::ops::Range;

use annotate_snippets::{AnnotationKind, Group, Level, Renderer, Snippet};
use leafward_sparql::is_unprintable;

/// How much of a line is kept on each side of the error. A JSON file may be one huge line, which
/// each of its diagnostics would otherwise copy.
const SIDE_MAX_CHARS: usize = 90;
/// The renderer is wide enough for any excerpt, even one of double-width characters.
const RENDERER: Renderer = Renderer::plain().term_width(5 * SIDE_MAX_CHARS);

/// A bounded part of one line of a user's text, with a span to underline.
#[derive(Clone, Debug, PartialEq, Eq)]
pub struct Excerpt {
    line_number: usize,
    text: String,
    span: Range<usize>,
}

impl Excerpt {
    /// Marks `length` characters of `line`, starting at `column`. Lines and columns count from 1.
    /// An empty span, or one past the end of the line, gets a single caret.
    pub fn new(line: &str, line_number: usize, column: usize, length: usize) -> Self {
        let start = column.saturating_sub(1);
        let skipped = start.saturating_sub(SIDE_MAX_CHARS);
        let mut chars = line.chars().skip(skipped).map(stand_in);
        let mut text = String::from(if skipped > 0 { "…" } else { "" });
        text.extend(chars.by_ref().take(start - skipped));
        let span_start = text.len();
        let marked = length.min(SIDE_MAX_CHARS);
        text.extend(chars.by_ref().take(marked));
        let span = span_start..text.len();
        text.extend(chars.by_ref().take(SIDE_MAX_CHARS - marked));
        text.extend(chars.next().map(|_| '…'));
        Excerpt {
            line_number,
            text,
            span,
        }
    }
}

impl fmt::Display for Excerpt {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.write_str(&render(Some(self), &[]))
    }
}

/// Renders an excerpt, followed by labelled notes. Every line is indented, so that a script can
/// tell these lines from the first line of the next diagnostic.
pub(crate) fn render(excerpt: Option<&Excerpt>, notes: &[(&str, &str)]) -> String {
    let mut group = Group::with_level(Level::ERROR);
    if let Some(excerpt) = excerpt {
        let carets = AnnotationKind::Primary.span(excerpt.span.clone());
        let snippet = Snippet::source(excerpt.text.as_str()).line_start(excerpt.line_number);
        group = group.element(snippet.annotation(carets));
    }
    for &(label, text) in notes.iter().filter(|(_, text)| !text.is_empty()) {
        group = group.element(Level::NOTE.with_name(label).message(text));
    }
    let rendered = RENDERER.render(&[group]);
    Vec::from_iter(rendered.lines().map(|line| format!("  {line}"))).join("\n")
}

/// Replaces an unprintable character with one visible character. An escape would be wider, and
/// would move the carets.
fn stand_in(c: char) -> char {
    match c {
        '\t' => '→',
        _ if is_unprintable(c) && c != '\n' => char::REPLACEMENT_CHARACTER,
        _ => c,
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn carets_stay_under_their_characters() {
        let shown = Excerpt::new("\té ?? b\u{9b}", 2, 4, 2).to_string();
        assert_eq!(shown, "    |\n  2 | →é ?? b\u{fffd}\n    |    ^^");
        let shown = Excerpt::new("EF (", 1, 5, 0).to_string();
        assert_eq!(shown, "    |\n  1 | EF (\n    |     ^");
    }

    #[test]
    fn a_long_line_is_clipped_around_the_error() {
        let long = format!("{0}#{0}", "a".repeat(500));
        let shown = Excerpt::new(&long, 1, 501, 1).to_string();
        let lines: Vec<&str> = shown.lines().collect();
        let column = |text: &str, mark| text.chars().position(|c| c == mark).unwrap();
        assert!(lines[1].len() < 200, "{shown}");
        assert_eq!(column(lines[1], '#'), column(lines[2], '^'));
    }

    #[test]
    fn any_span_gives_a_caret_and_bounded_printable_text() {
        for unit in [
            "", " ", "\t", "\r", "\u{1b}", "é", "漢", "\u{301}", "\u{200d}", "\u{202e}",
        ] {
            for line in [unit.to_owned(), unit.repeat(300), unit.repeat(60) + "x"] {
                for column in [0, 1, 2, 61, 62, 91, 92, 300, 301, usize::MAX] {
                    for length in [0, 1, 100, usize::MAX] {
                        let shown = Excerpt::new(&line, 1, column, length).to_string();
                        assert!(shown.contains('^') && shown.len() < 1200, "{shown:?}");
                        assert!(
                            shown.chars().all(|c| c == '\n' || !c.is_control()),
                            "{shown:?}"
                        );
                    }
                }
            }
        }
    }
}
