//! The patterns and options of a search, as the user wrote them.

use std::collections::BTreeMap;

use super::validate::{SpecError, find_errors};

#[derive(Clone, Debug, Default, PartialEq)]
pub struct Spec {
    /// The distance for each link label, for traces of positions. A link gets the label of the
    /// smallest range that covers it.
    pub ranges: BTreeMap<String, f64>,
    pub from_seconds: Option<f64>,
    pub until_seconds: Option<f64>,
    pub step_seconds: Option<f64>,
    /// Whether to keep only one of the matches that differ only by a symmetry of the patterns.
    pub fold: bool,
    pub patterns: Vec<Pattern>,
}

#[derive(Clone, Debug, Default, PartialEq)]
pub struct Pattern {
    pub nodes: Vec<String>,
    /// The required values, by node and then by attribute.
    pub attributes: BTreeMap<String, BTreeMap<String, String>>,
    /// Each link is two nodes and a label. A pair of nodes that is not listed must be unlinked.
    pub links: Vec<[String; 3]>,
    /// The messages that must occur in this order within the pattern's window.
    pub messages: Vec<MessagePattern>,
    /// The messages that must not occur anywhere in the pattern's window.
    pub never: Vec<MessagePattern>,
}

/// Describes a message. A field that is left out matches anything.
#[derive(Clone, Debug, Default, PartialEq)]
pub struct MessagePattern {
    pub from: Option<String>,
    pub to: Option<String>,
    pub name: Option<String>,
    pub attributes: BTreeMap<String, String>,
    /// If set, the message must not occur between the required messages that surround it.
    pub forbidden: bool,
}

#[derive(Clone, Copy, Debug, PartialEq, Eq, Hash)]
pub(super) enum Word<'a> {
    Constant(&'a str),
    Variable(&'a str),
}

/// Parses a value of a pattern into a word and whether the word must match (`true`) or must not.
/// Returns `None` for the wildcard.
pub(super) fn parse_value(text: &str) -> Option<(Word<'_>, bool)> {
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
    /// Returns each attribute constraint as a node, a key and a value.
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
    /// Returns the spec's errors, up to a limit. A spec without errors can be searched.
    pub fn errors(&self) -> Vec<SpecError> {
        find_errors(self)
    }

    pub(super) fn has_messages(&self) -> bool {
        let mut messages = self.patterns.iter().flat_map(Pattern::all_messages);
        messages.next().is_some()
    }

    /// Returns the variables that an attribute or a link binds, in order and possibly with repeats.
    pub(super) fn variables(&self) -> impl Iterator<Item = &str> {
        let values = self.patterns.iter().flat_map(|pattern| {
            let labels = pattern.links.iter().map(|link| &*link[2]);
            pattern.attribute_values().map(|a| a.2).chain(labels)
        });
        values.filter_map(|value| match parse_value(value) {
            Some((Word::Variable(name), true)) => Some(name),
            _ => None,
        })
    }
}
