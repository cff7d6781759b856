//! What to search for, as the user wrote it.

use std::collections::BTreeMap;

#[derive(Clone, Debug, Default, PartialEq)]
pub struct Spec {
    /// For positions: a link gets the label of the smallest range that covers it.
    pub ranges: BTreeMap<String, f64>,
    pub from_seconds: Option<f64>,
    pub until_seconds: Option<f64>,
    pub step_seconds: Option<f64>,
    /// Keeps one of each set of matches that differ only by a symmetry of the patterns.
    pub fold: bool,
    pub patterns: Vec<Pattern>,
}

#[derive(Clone, Debug, Default, PartialEq)]
pub struct Pattern {
    pub nodes: Vec<String>,
    /// By node, then by attribute.
    pub attributes: BTreeMap<String, BTreeMap<String, String>>,
    /// Two nodes and a label. Pairs that are not here must be unlinked.
    pub links: Vec<[String; 3]>,
    /// In order, within the pattern's window.
    pub messages: Vec<MessagePattern>,
    /// Nowhere in the pattern's window.
    pub never: Vec<MessagePattern>,
}

/// What is left out may be anything.
#[derive(Clone, Debug, Default, PartialEq)]
pub struct MessagePattern {
    pub from: Option<String>,
    pub to: Option<String>,
    pub name: Option<String>,
    pub attributes: BTreeMap<String, String>,
    /// It must not come between the required messages before and after it.
    pub forbidden: bool,
}

#[derive(Clone, Copy, Debug, PartialEq, Eq, Hash)]
pub(super) enum Word<'a> {
    Constant(&'a str),
    Variable(&'a str),
}

/// A value, and whether it must be there or must not. `None` is the wildcard.
pub(super) fn wanted(text: &str) -> Option<(Word<'_>, bool)> {
    if is_wildcard(text) {
        return None;
    }
    let (rest, holds) = text.strip_prefix('!').map_or((text, true), |t| (t, false));
    let word = match rest.strip_prefix('?') {
        Some(name) => Word::Variable(name),
        None => Word::Constant(rest.strip_prefix('=').unwrap_or(rest)),
    };
    Some((word, holds))
}

pub(super) fn is_wildcard(text: &str) -> bool {
    matches!(text, "any" | "*")
}

impl Pattern {
    /// Each node, attribute and value.
    pub(super) fn attribute_values(&self) -> impl Iterator<Item = (&str, &str, &str)> {
        self.attributes.iter().flat_map(|(node, attributes)| {
            attributes
                .iter()
                .map(move |(key, value)| (&**node, &**key, &**value))
        })
    }

    pub(super) fn all_messages(&self) -> impl Iterator<Item = &MessagePattern> {
        self.messages.iter().chain(&self.never)
    }
}

impl Spec {
    pub(super) fn has_messages(&self) -> bool {
        self.patterns
            .iter()
            .any(|pattern| pattern.all_messages().next().is_some())
    }

    /// The variables that an attribute or a link gives a value, in order. One may come twice.
    pub(super) fn variables(&self) -> impl Iterator<Item = &str> {
        let values = self.patterns.iter().flat_map(|pattern| {
            let labels = pattern.links.iter().map(|link| &*link[2]);
            pattern.attribute_values().map(|a| a.2).chain(labels)
        });
        values.filter_map(|value| match wanted(value) {
            Some((Word::Variable(name), true)) => Some(name),
            _ => None,
        })
    }
}
