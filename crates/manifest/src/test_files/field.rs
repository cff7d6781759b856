//! A YAML node of a test, with the place at which its errors are reported.

use std::collections::HashSet;
use std::ops::Range;

use leafward_api::{FieldError, FieldPath, did_you_mean, nearest, quoted};
use serde_json::Value as Json;

use crate::diagnostic::Diagnostics;
use crate::source::Source;
use crate::yaml::{Content, Node};
use crate::{Diagnostic, Severity};

/// Each method that returns `None` has reported why.
#[derive(Clone)]
pub(super) struct Field<'a> {
    source: &'a Source<'a>,
    diagnostics: &'a Diagnostics,
    node: Node<'a>,
    path: FieldPath,
    /// The field's name, if it is an entry of a mapping.
    key: Option<Node<'a>>,
    span: Range<usize>,
}

impl<'a> Field<'a> {
    pub fn root(source: &'a Source<'a>, node: Node<'a>, diagnostics: &'a Diagnostics) -> Self {
        Field {
            source,
            diagnostics,
            node,
            path: FieldPath::default(),
            key: None,
            span: node.span(),
        }
    }

    pub fn file(&self) -> &'a str {
        &self.source.name
    }

    pub fn line(&self) -> usize {
        self.source.line_at(self.span.start).0
    }

    pub fn name(&self) -> &'a str {
        self.key.and_then(Node::text).unwrap_or_default()
    }

    /// Returns the same field, for an error that concerns its name.
    pub fn at_name(&self) -> Self {
        Field {
            span: self.key.map_or(self.span.clone(), Node::span),
            ..self.clone()
        }
    }

    /// Returns whether an error would still be listed, so that a caller can skip costly advice.
    pub fn has_room(&self) -> bool {
        self.diagnostics.has_room(Severity::Error)
    }

    pub fn report(&self, severity: Severity, message: String, suggestion: Option<String>) {
        if self.diagnostics.has_room(severity) {
            let mut diagnostic = Diagnostic::at(self.source, self.span.clone(), message);
            diagnostic.severity = severity;
            diagnostic.field = (!self.path.0.is_empty()).then(|| self.path.to_string());
            diagnostic.suggestion = suggestion;
            self.diagnostics.push(diagnostic);
        }
    }

    pub fn advise(&self, message: impl Into<String>, advice: impl Into<String>) {
        self.report(Severity::Error, message.into(), Some(advice.into()));
    }

    /// Returns the value of `outcome`, or reports its error here.
    pub fn ok<T>(&self, outcome: Result<T, FieldError>) -> Option<T> {
        let report =
            |error: FieldError| self.report(Severity::Error, error.message, error.suggestion);
        outcome.map_err(report).ok()
    }

    fn wrong_type<T>(&self, expected: &str, advice: &str) -> Option<T> {
        let found = match self.node.content() {
            Content::Scalar(scalar) if scalar.is_null() => "nothing".to_owned(),
            Content::Scalar(scalar) => quoted(scalar.text),
            Content::List => "a list".to_owned(),
            Content::Mapping => "a mapping".to_owned(),
        };
        self.advise(format!("expected {expected}, found {found}"), advice);
        None
    }

    pub fn is_null(&self) -> bool {
        self.node.is_null()
    }

    /// Returns a scalar as it is written.
    pub fn text(&self) -> Option<&'a str> {
        match self.node.text() {
            Some(text) if !self.is_null() => Some(text),
            _ => self.wrong_type("a single value", "write `name: value`, with no brackets"),
        }
    }

    /// Returns a scalar with the type that YAML gives it.
    pub fn json(&self) -> Option<Json> {
        self.text()?;
        self.node.scalar().map(|scalar| scalar.value())
    }

    pub fn choice(&self, choices: &[&'static str]) -> Option<&'static str> {
        let text = self.text()?;
        let found = choices.iter().copied().find(|choice| *choice == text);
        if found.is_none() {
            let advice = did_you_mean(text, "choices", choices.iter().copied());
            self.advise(format!("unknown value {}", quoted(text)), advice);
        }
        found
    }

    pub fn items(&self) -> Option<Vec<Self>> {
        if !matches!(self.node.content(), Content::List) {
            return self.wrong_type("a list", "start each item with `- `");
        }
        let item = |(index, node): (usize, Node<'a>)| Field {
            node,
            path: self.path.index(index),
            key: None,
            span: node.span(),
            ..*self
        };
        Some(self.node.items().enumerate().map(item).collect())
    }

    /// Returns the items of a list that is not empty. Any other value counts as a list of itself.
    pub fn one_or_more(&self) -> Vec<Self> {
        if !matches!(self.node.content(), Content::List) {
            return vec![self.clone()];
        }
        let items = self.items().unwrap_or_default();
        if items.is_empty() {
            self.advise("the list is empty", "add an item, or leave the field out");
        }
        items
    }

    /// Returns the entries of a mapping, whatever their names.
    pub fn entries(&self) -> Option<Vec<Self>> {
        if !matches!(self.node.content(), Content::Mapping) {
            return self.wrong_type("a mapping", "write `name: value` pairs");
        }
        let (mut entries, mut seen) = (Vec::new(), HashSet::new());
        for entry in self.node.entries() {
            let field = Field {
                node: entry.value,
                path: self.path.field(entry.name()),
                key: Some(entry.key),
                span: entry.span(),
                ..*self
            };
            if seen.insert(entry.name()) {
                entries.push(field);
            } else {
                let message = format!("{} is given twice", quoted(entry.name()));
                let advice = "remove one, or put `- ` before it if it starts another item";
                field.at_name().advise(message, advice);
            }
        }
        Some(entries)
    }

    /// Returns a mapping whose entries must have these names.
    pub fn mapping(&self, names: &[&'static str]) -> Option<Mapping<'a>> {
        let mut known = Vec::new();
        for entry in self.entries()? {
            if !names.contains(&entry.name()) {
                entry.refuse_name("field", "fields here", names.iter().copied());
            }
            // A misspelt field is read as the intended one, which would otherwise be missing too.
            known.extend(nearest(entry.name(), names.iter().copied()).map(|name| (name, entry)));
        }
        Some(Mapping {
            whole: self.clone(),
            known,
        })
    }

    /// Reports that the entry's name is none of the `candidates`.
    pub fn refuse_name<'n>(
        &self,
        noun: &str,
        plural: &str,
        candidates: impl IntoIterator<Item = &'n str>,
    ) {
        let name = self.name();
        let advice = match name.contains(':') && self.is_null() {
            _ if !self.has_room() => return,
            true => "put a space after the colon".to_owned(),
            false => did_you_mean(name, plural, candidates),
        };
        let message = format!("unknown {noun} {}", quoted(name));
        self.at_name().advise(message, advice);
    }
}

pub(super) struct Mapping<'a> {
    whole: Field<'a>,
    known: Vec<(&'static str, Field<'a>)>,
}

impl<'a> Mapping<'a> {
    /// As in a manifest, a field without a value counts as left out.
    pub fn get(&self, name: &str) -> Option<Field<'a>> {
        let (_, field) = self.known.iter().find(|(known, _)| *known == name)?;
        (!field.is_null()).then(|| field.clone())
    }

    pub fn require(&self, name: &str, advice: &str) -> Option<Field<'a>> {
        let field = self.get(name);
        if field.is_none() {
            self.whole.advise(format!("`{name}` is missing"), advice);
        }
        field
    }
}
