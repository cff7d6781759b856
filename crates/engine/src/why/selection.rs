//! The conclusions that a question is about, as a person writes them.

use std::sync::Arc;

use crate::vocabulary::with_built_in;
use crate::{Prefixes, RawValue, Value};

/// Some variables, each with the text of its value: a prefixed name, an IRI, a local name or a
/// literal. The name `#0` stands for the first variable of a group's key, and so on.
#[derive(Clone, Debug, Default)]
pub struct Selection {
    pub(super) values: Vec<(String, String)>,
    pub(super) prefixes: Arc<Prefixes>,
}

impl Selection {
    pub fn new(values: Vec<(String, String)>, prefixes: Arc<Prefixes>) -> Self {
        Selection { values, prefixes }
    }

    /// Whether the subject allows this value for the variable.
    pub fn admits(&self, variable: &str, value: &Value) -> bool {
        let mut texts = self.values.iter().filter(|(name, _)| name == variable);
        texts.all(|(_, text)| self.means(text, value))
    }

    pub fn admits_key(&self, variables: &[Arc<str>], key: &[Value]) -> bool {
        self.values.iter().all(|(name, text)| {
            let position = match name.strip_prefix('#') {
                Some(digits) => digits.parse().ok(),
                None => variables.iter().position(|one| **one == **name),
            };
            // A key has an observation without its time.
            let value = position.and_then(|at: usize| key.get(at));
            value.is_none_or(|value| self.means(text, value) || is_observation_of(text, value))
        })
    }

    pub(super) fn means(&self, text: &str, value: &Value) -> bool {
        let Some(iri) = value.as_iri() else {
            let bare = text
                .strip_prefix('"')
                .and_then(|rest| rest.strip_suffix('"'));
            return RawValue::from(value).is_written_as(bare.unwrap_or(text))
                || value.to_string() == text;
        };
        let is_local_name = iri
            .strip_suffix(text)
            .is_some_and(|start| start.ends_with(['#', '/', ':']));
        iri == text.trim_matches(['<', '>'])
            || is_local_name
            || self
                .expansions(text)
                .any(|(start, end)| iri.strip_prefix(start) == Some(end))
    }

    /// Returns the namespace and the local part, if `text` is a prefixed name.
    pub(super) fn expansions<'a>(
        &'a self,
        text: &'a str,
    ) -> impl Iterator<Item = (&'a str, &'a str)> {
        with_built_in(&self.prefixes).filter_map(move |(name, namespace)| {
            Some((namespace, text.strip_prefix(name)?.strip_prefix(':')?))
        })
    }
}

fn is_observation_of(text: &str, key: &Value) -> bool {
    crate::rule::matching::is_observation(key)
        && Value::iri(text.trim_matches(['<', '>'])).without_observation_time() == *key
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn a_value_may_be_written_in_any_usual_form() {
        let subject = Selection::new(
            Vec::new(),
            Prefixes::from([("f".into(), "urn:plant#".into())]).into(),
        );
        let (lab, half) = (Value::iri("urn:plant#lab"), Value::Double(0.5));
        for text in ["f:lab", "lab", "urn:plant#lab", "<urn:plant#lab>"] {
            assert!(subject.means(text, &lab), "{text}");
        }
        for text in ["ab", "f:la", "g:lab", ""] {
            assert!(!subject.means(text, &lab), "{text}");
        }
        assert!(subject.means("0.50", &half) && subject.means(&half.to_string(), &half));
        assert!(subject.means("\"on\"", &Value::string("on")) && !subject.means("5", &half));
    }
}
