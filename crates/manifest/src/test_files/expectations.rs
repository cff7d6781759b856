//! Reads the events that a test expects.

use std::sync::Arc;

use leafward_api::{FieldPath, quoted};
use leafward_engine::EventVariables;
use serde_json::Value as Json;

use super::field::Field;
use super::names::Names;
use super::times::{Clock, Written};
use crate::rule_test::{EVENT_KINDS, EXPECTATION_FIELDS, Expectation, ExpectedField};
use crate::validate::expand;

/// The expectations of one test. Pairing those of one instant with its events takes cubic time at
/// worst.
const EXPECTED_MAX: usize = 1000;
const REASONS: [&str; 5] = ["recovered", "expired", "unreachable", "edited", "deleted"];
const SEVERITIES: [&str; 3] = ["info", "warning", "critical"];
const ADVICE: &str = "write it like `{at: 5m, raised: RULE}`, or with cleared, unknown or known";

/// An expectation whose time may still count from the test's start.
pub(super) struct Unresolved<'a> {
    line: usize,
    at: Written<'a>,
    kind: &'static str,
    rule: Arc<str>,
    fields: Vec<ExpectedField>,
}

impl Unresolved<'_> {
    pub fn resolve(self, clock: &mut Clock) -> Option<Expectation> {
        Some(Expectation {
            line: self.line,
            time: clock.resolve(&self.at)?,
            kind: self.kind,
            rule: self.rule,
            fields: self.fields,
        })
    }
}

/// `compared` has the test's `rules`, if it gives them.
pub(super) fn read<'a>(
    list: &Field<'a>,
    compared: Option<&[Arc<str>]>,
    names: &Names<'_>,
) -> Vec<Unresolved<'a>> {
    let items = list.items().unwrap_or_default();
    if let Some(excess) = items.get(EXPECTED_MAX) {
        let message = format!("the test expects more than the limit of {EXPECTED_MAX} events");
        let advice = "split the test, or use `leafward replay --against`";
        excess.advise(message, advice);
    }
    let items = items.iter().take(EXPECTED_MAX);
    items
        .filter_map(|item| read_one(item, compared, names))
        .collect()
}

fn read_one<'a>(
    item: &Field<'a>,
    compared: Option<&[Arc<str>]>,
    names: &Names<'_>,
) -> Option<Unresolved<'a>> {
    let entries = item.entries()?;
    let find = |name: &str| entries.iter().find(|entry| entry.name() == name);
    let at = find("at").cloned().and_then(Written::read);
    if find("at").is_none() {
        item.advise("`at` is missing", ADVICE);
    }
    let mut kinds = (EVENT_KINDS.iter()).filter_map(|kind| Some((*kind, find(kind)?)));
    let Some((kind, rule_field)) = kinds.next() else {
        item.advise("the item names no kind of event", ADVICE);
        return None;
    };
    if let Some((second, field)) = kinds.next() {
        let message = format!("`{second}` cannot go with `{kind}`");
        field.at_name().advise(message, "give each event an item");
    }
    let rule = names.rule(rule_field)?;
    if compared.is_some_and(|compared| !compared.is_empty() && !compared.contains(&rule)) {
        let message = format!("the test's `rules` leave out {}", quoted(&rule));
        rule_field.advise(message, "add it there");
    }
    let variables = names.variables(&rule)?;
    let mut fields = Vec::new();
    for entry in &entries {
        match entry.name() {
            name if name == "at" || EVENT_KINDS.contains(&name) => {}
            "values" => fields.extend(read_nested(entry, "values", &variables.values, names)),
            "details" => fields.extend(read_nested(entry, "details", &variables.details, names)),
            name if EXPECTATION_FIELDS.contains(&name) => {
                fields.extend(read_own_field(entry, kind, names));
            }
            _ => fields.extend(read_variable(entry, variables, names)),
        }
    }
    Some(Unresolved {
        line: item.line(),
        at: at?,
        kind,
        rule,
        fields,
    })
}

fn read_own_field(entry: &Field<'_>, kind: &str, names: &Names<'_>) -> Option<ExpectedField> {
    let value = match (entry.name(), kind) {
        ("reason", "cleared") => entry.choice(&REASONS)?.into(),
        ("missing", "cleared" | "unknown") => {
            let items = entry.one_or_more();
            items.iter().filter_map(|item| names.input(item)).collect()
        }
        ("severity", _) => entry.choice(&SEVERITIES)?.into(),
        ("message", _) => entry.text()?.into(),
        (name, _) => {
            let message = format!("`{kind}` events have no `{name}`");
            let advice = "leave it out, or put a variable of that name under `values`";
            entry.at_name().advise(message, advice);
            return None;
        }
    };
    Some(ExpectedField {
        parent: None,
        name: entry.name().to_owned(),
        value,
        iri: None,
    })
}

fn has(variables: &[Arc<str>], entry: &Field<'_>) -> bool {
    variables.iter().any(|name| **name == *entry.name())
}

fn read_variable(
    entry: &Field<'_>,
    EventVariables { values, details }: &EventVariables,
    names: &Names<'_>,
) -> Option<ExpectedField> {
    if has(values, entry) {
        return read_value(entry, "values", names);
    }
    if has(details, entry) {
        return read_value(entry, "details", names);
    }
    let known = values.iter().chain(details).map(|name| &**name);
    let own = ["reason", "missing", "message", "severity"];
    let plural = "event's variables and fields";
    entry.refuse_name("variable or field", plural, known.chain(own));
    None
}

fn read_nested(
    mapping: &Field<'_>,
    parent: &'static str,
    variables: &[Arc<str>],
    names: &Names<'_>,
) -> Vec<ExpectedField> {
    let read = |entry: &Field<'_>| {
        if has(variables, entry) {
            return read_value(entry, parent, names);
        }
        let known = variables.iter().map(|name| &**name);
        entry.refuse_name("variable", &format!("{parent} of this rule"), known);
        None
    };
    let entries = mapping.entries().unwrap_or_default();
    entries.iter().filter_map(read).collect()
}

fn read_value(entry: &Field<'_>, parent: &'static str, names: &Names<'_>) -> Option<ExpectedField> {
    let value: Json = entry.json()?;
    let prefixes = &names.topology().prefixes;
    let iri = |text| expand(text, prefixes, FieldPath::default).ok();
    Some(ExpectedField {
        parent: Some(parent),
        name: entry.name().to_owned(),
        iri: value.as_str().and_then(iri),
        value,
    })
}
