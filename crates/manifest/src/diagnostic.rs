//! A fault or a warning at its place in a file.

use std::fmt;
use std::ops::Range;

use serde::Serialize;

use crate::secrets::{is_in_secret, mask_urls};
use crate::source::Source;

/// Of each severity.
const LISTED_MAX: usize = 1000;
/// JSON may be all on one line, so only this much of a line is shown on each side of the place.
const EXCERPT_SIDE_MAX_CHARS: usize = 90;

#[derive(Clone, Copy, Debug, PartialEq, Eq, Serialize)]
#[serde(rename_all = "lowercase")]
pub enum Severity {
    Error,
    Warning,
}

#[derive(Clone, Debug, PartialEq, Eq, Serialize)]
pub struct Diagnostic {
    pub severity: Severity,
    pub file: String,
    /// From 1. `None` if the whole file is meant.
    pub line: Option<usize>,
    /// From 1, in characters.
    pub column: Option<usize>,
    /// Such as `Rule/cold-chain`.
    pub object: Option<String>,
    /// Such as `spec.nodes[2].parent`.
    pub field: Option<String>,
    pub message: String,
    pub suggestion: Option<String>,
    #[serde(skip)]
    excerpt: Option<Excerpt>,
}

#[derive(Clone, Debug, PartialEq, Eq)]
struct Excerpt {
    text: String,
    marked_chars: Range<usize>,
}

impl Diagnostic {
    pub(crate) fn in_file(file: &str, message: impl Into<String>) -> Self {
        Diagnostic {
            severity: Severity::Error,
            file: file.to_owned(),
            line: None,
            column: None,
            object: None,
            field: None,
            message: message.into(),
            suggestion: None,
            excerpt: None,
        }
    }

    pub(crate) fn at(source: &Source, span: Range<usize>, message: impl Into<String>) -> Self {
        let text = &source.text;
        let start = text.floor_char_boundary(span.start);
        let (line, extent) = source.line_at(start);
        let end = text.floor_char_boundary(span.end.clamp(start, extent.end));
        let column_chars = text[extent.start..start].chars().count();
        let masked = mask_urls(&text[extent.clone()]);
        let cut = masked.char_indices().nth(column_chars);
        let (before, rest) = masked.split_at(cut.map_or(masked.len(), |(cut, _)| cut));
        Diagnostic {
            line: Some(line),
            column: Some(column_chars + 1),
            excerpt: (!is_in_secret(text, start))
                .then(|| Excerpt::new(before, rest, text[start..end].chars().count())),
            ..Self::in_file(&source.name, message)
        }
    }

    pub(crate) fn suggest(self, suggestion: impl Into<String>) -> Self {
        Diagnostic {
            suggestion: Some(suggestion.into()),
            ..self
        }
    }

    pub fn is_error(&self) -> bool {
        self.severity == Severity::Error
    }
}

impl Excerpt {
    fn new(before: &str, rest: &str, marked_count: usize) -> Self {
        let before = match before.char_indices().nth_back(EXCERPT_SIDE_MAX_CHARS) {
            Some((cut, _)) => format!("…{}", &before[cut..]),
            None => before.to_owned(),
        };
        let rest = match rest.char_indices().nth(EXCERPT_SIDE_MAX_CHARS) {
            Some((cut, _)) => format!("{}…", &rest[..cut]),
            None => rest.to_owned(),
        };
        let start = before.chars().count();
        let printable = |c: char| match c {
            '\t' => '→',
            _ if c.is_control() => char::REPLACEMENT_CHARACTER,
            _ => c,
        };
        Excerpt {
            text: before.chars().chain(rest.chars()).map(printable).collect(),
            marked_chars: start..start + marked_count.clamp(1, EXCERPT_SIDE_MAX_CHARS),
        }
    }
}

impl fmt::Display for Diagnostic {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        write!(f, "{}", self.file)?;
        for number in self.line.iter().chain(&self.column) {
            write!(f, ":{number}")?;
        }
        write!(
            f,
            ": {}: {}",
            if self.is_error() { "error" } else { "warning" },
            self.message
        )?;
        if let (Some(line), Some(Excerpt { text, marked_chars })) = (self.line, &self.excerpt) {
            let gutter = format!("{line:>5}");
            let (indent, carets) = (
                " ".repeat(marked_chars.start),
                "^".repeat(marked_chars.len()),
            );
            write!(
                f,
                "\n{gutter} | {text}\n{} | {indent}{carets}",
                " ".repeat(gutter.len())
            )?;
        }
        let place: Vec<&str> = self
            .object
            .iter()
            .chain(&self.field)
            .map(String::as_str)
            .collect();
        if !place.is_empty() {
            write!(f, "\n    in: {}", place.join(", "))?;
        }
        self.suggestion
            .iter()
            .try_for_each(|suggestion| write!(f, "\n  help: {suggestion}"))
    }
}

#[derive(Default)]
pub(crate) struct Diagnostics {
    errors: Vec<Diagnostic>,
    warnings: Vec<Diagnostic>,
}

impl Diagnostics {
    pub fn push(&mut self, mut diagnostic: Diagnostic) {
        if self.has_room(diagnostic.severity) {
            diagnostic.message = mask_urls(&diagnostic.message);
            diagnostic.suggestion = diagnostic.suggestion.as_deref().map(mask_urls);
            let list = if diagnostic.is_error() {
                &mut self.errors
            } else {
                &mut self.warnings
            };
            list.push(diagnostic);
        }
    }

    /// Lets a caller skip the search for a place or a suggestion that would not be shown.
    pub fn has_room(&self, severity: Severity) -> bool {
        match severity {
            Severity::Error => self.errors.len() <= LISTED_MAX,
            Severity::Warning => self.warnings.len() <= LISTED_MAX,
        }
    }

    pub fn has_errors(&self) -> bool {
        !self.errors.is_empty()
    }

    pub fn into_sorted(self) -> Vec<Diagnostic> {
        let (mut all, mut notices) = (Vec::new(), Vec::new());
        for (mut list, plural) in [(self.errors, "faults"), (self.warnings, "warnings")] {
            notices.extend(list.drain(list.len().min(LISTED_MAX)..).map(|excess| {
                let message = format!("only the first {LISTED_MAX} {plural} are listed");
                Diagnostic {
                    severity: excess.severity,
                    ..Diagnostic::in_file(&excess.file, message)
                }
            }));
            all.append(&mut list);
        }
        all.sort_by(|a, b| (&a.file, a.line, a.column).cmp(&(&b.file, b.line, b.column)));
        // Each use of an anchor repeats the faults in it.
        all.dedup_by(|a, b| {
            (&a.file, a.line, a.column, &a.message) == (&b.file, b.line, b.column, &b.message)
        });
        all.append(&mut notices);
        all
    }
}
