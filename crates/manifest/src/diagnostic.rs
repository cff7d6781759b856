//! Errors and warnings with their position in a file.

use std::cell::RefCell;
use std::fmt;
use std::ops::Range;

use leafward_sparql::printable;
use serde::Serialize;

use crate::excerpt::{self, Excerpt};
use crate::secrets::{is_in_secret, mask_urls};
use crate::source::Source;

/// The number of diagnostics that are listed for each severity.
const LISTED_MAX: usize = 1000;

#[derive(Clone, Copy, Debug, PartialEq, Eq, Serialize)]
#[serde(rename_all = "lowercase")]
pub enum Severity {
    Error,
    Warning,
}

/// An error or a warning about a manifest. `Display` gives the form for a terminal, and `Serialize`
/// gives the fields of `check -o json`.
#[derive(Clone, Debug, PartialEq, Eq, Serialize)]
pub struct Diagnostic {
    pub severity: Severity,
    pub file: String,
    /// The line, counted from 1. It is `None` if the diagnostic concerns the whole file.
    pub line: Option<usize>,
    /// The column, counted in characters from 1.
    pub column: Option<usize>,
    /// The object's kind and name, such as `Rule/cold-chain`.
    pub object: Option<String>,
    /// The field's path, such as `spec.nodes[2].parent`.
    pub field: Option<String>,
    pub message: String,
    pub suggestion: Option<String>,
    #[serde(skip)]
    excerpt: Option<Excerpt>,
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

    pub(crate) fn at(source: &Source<'_>, span: Range<usize>, message: impl Into<String>) -> Self {
        let text = &source.text;
        let start = text.floor_char_boundary(span.start);
        let (line, extent) = source.line_at(start);
        let end = text.floor_char_boundary(span.end.clamp(start, extent.end));
        let column = 1 + text[extent.start..start].chars().count();
        let length = text[start..end].chars().count();
        // The value of a webhook's header may be a credential.
        let is_private = is_in_secret(text, start) || text[extent.clone()].contains("headers");
        let excerpt = || Excerpt::new(&mask_urls(&text[extent], false), line, column, length);
        Diagnostic {
            line: Some(line),
            column: Some(column),
            excerpt: (!is_private).then(excerpt),
            ..Self::in_file(&source.name, message)
        }
    }

    pub(crate) fn suggest(self, suggestion: impl Into<String>) -> Self {
        Diagnostic {
            suggestion: Some(suggestion.into()),
            ..self
        }
    }

    pub(crate) fn into_warning(mut self) -> Self {
        self.severity = Severity::Warning;
        self
    }

    pub fn is_error(&self) -> bool {
        self.severity == Severity::Error
    }
}

/// The first line has the form `file:line:column: error: message`, which editors and scripts parse.
impl fmt::Display for Diagnostic {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        let mut text = printable(&self.file);
        for number in self.line.iter().chain(&self.column) {
            text += &format!(":{number}");
        }
        let severity = if self.is_error() { "error" } else { "warning" };
        let place = Vec::from_iter(self.object.iter().chain(&self.field).cloned()).join(", ");
        let help = self.suggestion.as_deref().unwrap_or_default();
        let details = excerpt::render(
            self.excerpt.as_ref(),
            &[("in", place.as_str()), ("help", help)],
        );
        text += &format!(": {severity}: {}\n{details}", self.message);
        f.write_str(&Vec::from_iter(text.trim_end().split('\n').map(printable)).join("\n"))
    }
}

/// Collects the diagnostics of one load, up to a limit. All objects of the load share the
/// collector, so it is filled through a shared reference.
#[derive(Default)]
pub(crate) struct Diagnostics {
    errors: RefCell<Vec<Diagnostic>>,
    warnings: RefCell<Vec<Diagnostic>>,
}

impl Diagnostics {
    fn list(&self, severity: Severity) -> &RefCell<Vec<Diagnostic>> {
        match severity {
            Severity::Error => &self.errors,
            Severity::Warning => &self.warnings,
        }
    }

    pub fn push(&self, mut diagnostic: Diagnostic) {
        if self.has_room(diagnostic.severity) {
            let field = diagnostic.field.as_deref().unwrap_or_default();
            let is_of_sink = field.contains("sinks");
            diagnostic
                .excerpt
                .take_if(|_| is_of_sink && field.contains(".headers"));
            diagnostic.message = mask_urls(&diagnostic.message, is_of_sink);
            diagnostic.suggestion =
                (diagnostic.suggestion).map(|text| mask_urls(&text, is_of_sink));
            self.list(diagnostic.severity).borrow_mut().push(diagnostic);
        }
    }

    /// Returns whether another diagnostic would be kept. If not, a caller can skip the costly
    /// search for its position or its suggestion.
    pub fn has_room(&self, severity: Severity) -> bool {
        self.list(severity).borrow().len() <= LISTED_MAX
    }

    pub fn has_errors(&self) -> bool {
        !self.errors.borrow().is_empty()
    }

    pub fn into_sorted(self) -> Vec<Diagnostic> {
        let (mut all, mut notices) = (Vec::new(), Vec::new());
        for (list, plural) in [(self.errors, "errors"), (self.warnings, "warnings")] {
            let mut list = list.into_inner();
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
        // Each alias of a YAML anchor repeats the errors in the anchored node.
        all.dedup_by(|a, b| {
            (&a.file, a.line, a.column, &a.message) == (&b.file, b.line, b.column, &b.message)
        });
        all.append(&mut notices);
        all
    }
}
