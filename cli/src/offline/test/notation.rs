//! Writes events and expectations as the items of `expect`, so that a user can copy them there.

use leafward_engine::{Event, Prefixes, Time};
use leafward_manifest::rule_test::{EXPECTATION_FIELDS, Expectation, RuleTest};
use serde_json::{Value as Json, json};

use crate::output::shortened;

/// The object of the event's JSON that holds a field, if any, then the field's name and value.
type Field<'a> = (Option<&'a str>, &'a str, Json);

pub fn of_expectation(expected: &Expectation, test: &RuleTest) -> String {
    let fields = expected.fields.iter();
    let fields = fields.map(|field| (field.parent, field.name.as_str(), field.value.clone()));
    let head = head(expected.time, expected.kind, &expected.rule, test);
    item(head, fields.collect())
}

pub fn of_event(event: &Event, test: &RuleTest, prefixes: &Prefixes) -> String {
    let json = json!(event);
    let mut fields: Vec<Field<'_>> = Vec::new();
    for parent in ["values", "details"] {
        for (name, value) in json[parent].as_object().into_iter().flatten() {
            let short = value.as_str().map(|text| shortened(text, prefixes));
            // Text that starts with no prefix comes back in angle brackets.
            let short = short.filter(|short| !short.starts_with('<'));
            fields.push((Some(parent), name, short.map_or(value.clone(), Json::from)));
        }
    }
    for name in ["reason", "missing", "severity", "message"] {
        fields.extend(json.get(name).map(|value| (None, name, value.clone())));
    }
    let rule = &event.conclusion.rule;
    item(head(event.time, event.kind.as_str(), rule, test), fields)
}

fn head(time: Time, kind: &str, rule: &str, test: &RuleTest) -> String {
    let micros = time.since(test.start).as_micros();
    if test.is_relative {
        format!("at: {}, {kind}: {rule}", duration(micros))
    } else {
        format!("at: \"{time}\", {kind}: {rule}")
    }
}

fn item(head: String, fields: Vec<Field<'_>>) -> String {
    let is_nested = |(_, name, _): &&Field<'_>| EXPECTATION_FIELDS.contains(name);
    let show = |(_, name, value): &Field<'_>| format!("{name}: {value}");
    let mut parts = vec![head];
    let flat = fields.iter().filter(|it| it.0.is_none() || !is_nested(it));
    parts.extend(flat.map(show));
    for parent in ["values", "details"] {
        let own = fields.iter().filter(|it| it.0 == Some(parent));
        let nested = Vec::from_iter(own.filter(is_nested).map(show));
        if !nested.is_empty() {
            parts.push(format!("{parent}: {{{}}}", nested.join(", ")));
        }
    }
    format!("{{{}}}", parts.join(", "))
}

fn duration(micros: u128) -> String {
    let (mut text, mut rest) = (String::new(), micros);
    for (unit, seconds) in [("d", 86_400), ("h", 3600), ("m", 60)] {
        let size = seconds * 1_000_000;
        if rest >= size {
            text += &format!("{}{unit}", rest / size);
        }
        rest %= size;
    }
    if rest > 0 || text.is_empty() {
        text += &format!("{}s", rest as f64 / 1e6);
    }
    text
}
