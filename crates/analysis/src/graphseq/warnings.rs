//! Warns about names in the patterns that the trace lacks, which are probably typing errors.

use std::collections::BTreeSet;

use leafward_sparql::syntax::nearest;

use super::spec::{Spec, Word, parse_value};
use crate::traces::model::{ID, Symbol, Trace};
use crate::traces::{Traces, quoted};

const WARNINGS_MAX: usize = 20;
const LISTED_MAX: usize = 8;
/// Longer names get no suggestion, because edit distance takes quadratic time.
const COMPARED_MAX_BYTES: usize = 200;

/// Suggests the known name that is nearest to `word`, or else lists the first few known names.
pub(super) fn suggestion<'a>(word: &str, known: impl Iterator<Item = &'a str> + Clone) -> String {
    let is_short = |name: &&str| name.len().max(word.len()) <= COMPARED_MAX_BYTES;
    if let Some(near) = nearest(word, known.clone().filter(is_short)) {
        return format!("did you mean {}?", quoted(near));
    }
    let listed: Vec<String> = known.clone().take(LISTED_MAX).map(quoted).collect();
    match (known.count(), listed.join(", ")) {
        (0, _) => "there is none".to_owned(),
        (1, only) => format!("there is only {only}"),
        (2..=LISTED_MAX, all) => format!("there are {all}"),
        (count, first) => format!("there are {first} and {} more", count - LISTED_MAX),
    }
}

pub(super) fn unknown_names(spec: &Spec, traces: &Traces) -> Vec<String> {
    let mut checker = NameChecker {
        traces,
        checked: BTreeSet::new(),
        warnings: Vec::new(),
    };
    if traces.runs.is_empty() {
        return Vec::new();
    }
    for pattern in &spec.patterns {
        for (_, key, value) in pattern.attribute_values() {
            let known = checker.check("node attribute", key, || traces.node_keys.clone());
            let what = match key {
                ID => "node".to_owned(),
                _ => format!("node whose {} is", quoted(key)),
            };
            if let Some(key) = known {
                checker.check_value(&what, value, |run| {
                    run.values.get(&key).cloned().unwrap_or_default()
                });
            }
        }
        for [.., label] in &pattern.links {
            checker.check_value("link labelled", label, |run| run.labels.clone());
        }
        for message in pattern.all_messages() {
            if let Some(name) = &message.name {
                checker.check_value("message named", name, |run| {
                    run.messages.iter().map(|message| message.name).collect()
                });
            }
            for (key, value) in &message.attributes {
                let what = format!("message whose {} is", quoted(key));
                let keys = || traces.message_keys.clone();
                if let Some(key) = checker.check("message attribute", key, keys) {
                    checker.check_value(&what, value, |run| {
                        let pairs = run.messages.iter().flat_map(|m| &m.attributes);
                        pairs.filter(|p| p.0 == key).map(|p| p.1).collect()
                    });
                }
            }
        }
    }
    if spec.has_messages() && traces.runs.iter().all(|run| run.messages.is_empty()) {
        let warning = "the trace has no messages, so every required message is missing";
        checker.warnings.push(warning.to_owned());
    }
    checker.warnings
}

struct NameChecker<'a> {
    traces: &'a Traces,
    /// The kinds and names that were already checked, so that no warning is repeated.
    checked: BTreeSet<(String, &'a str)>,
    warnings: Vec<String>,
}

impl<'a> NameChecker<'a> {
    fn check_value(&mut self, what: &str, text: &'a str, of: impl Fn(&Trace) -> BTreeSet<Symbol>) {
        if let Some((Word::Constant(name), _)) = parse_value(text)
            && !self.checked.contains(&(what.to_owned(), name))
        {
            let runs = &self.traces.runs;
            self.check(what, name, || runs.iter().flat_map(of).collect());
        }
    }

    /// Returns the name's symbol if it is among the `known` symbols, and otherwise adds a warning.
    fn check(
        &mut self,
        what: &str,
        name: &'a str,
        known: impl FnOnce() -> BTreeSet<Symbol>,
    ) -> Option<Symbol> {
        let (symbols, known) = (&self.traces.symbols, known());
        let found = symbols.find(name).filter(|symbol| known.contains(symbol));
        let is_new = self.checked.insert((what.to_owned(), name));
        if found.is_none() && is_new && self.warnings.len() < WARNINGS_MAX {
            let advice = suggestion(name, known.iter().map(|&symbol| symbols.text(symbol)));
            let warning = format!("the trace has no {what} {}; {advice}", quoted(name));
            self.warnings.push(warning);
        }
        found
    }
}
