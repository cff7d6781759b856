//! Checks a sink's templates on their own, without regard to a rule.

use std::sync::Arc;

use leafward_api::{FieldError, FieldPath, SinkSpec, TextPosition};
use leafward_endpoint::{BodyFormat, EVENT_FIELDS, Sink, SinkKind, is_template};
use leafward_template::{Template, verbatim};
use serde::de::IgnoredAny;
use serde_json::{Map, Value, json};

use super::{Errors, list, path_of};

/// Returns the path and the text of each of the sink's templates.
pub(super) fn texts(sink: &Sink, index: usize) -> Vec<(FieldPath, &str)> {
    let path = path_of(sink, index);
    let mut texts = match &sink.kind {
        SinkKind::Webhook(webhook) => (webhook.headers.iter())
            .map(|header| (path.field("headers").field(&header.name), &*header.value))
            .collect(),
        SinkKind::Mqtt(mqtt) => vec![(path.field("topic"), &*mqtt.topic)],
        _ => Vec::new(),
    };
    let body = sink.kind.body();
    texts.extend(body.map(|body| (body_path(sink, index), &*body.text)));
    texts.retain(|(_, text)| is_template(text));
    texts
}

fn body_path(sink: &Sink, index: usize) -> FieldPath {
    path_of(sink, index).field(match sink.kind {
        SinkKind::Mqtt(_) => "payload",
        _ => "body",
    })
}

pub(super) fn check(sink: &Sink, index: usize, errors: &mut Errors) {
    for (path, text) in texts(sink, index) {
        if let Err(error) = Template::parse(text) {
            errors.push(FieldError {
                position: Some(TextPosition::at_offset(text, error.offset)),
                ..FieldError::advising(path, &error.message)
            });
        }
    }
    let Some(body) = sink.kind.body() else { return };
    let path = body_path(sink, index);
    if !is_template(&body.text) {
        let max_bytes = leafward_template::TEMPLATE_MAX_BYTES;
        errors.within(&path, body.text.len(), max_bytes, "bytes");
    }
    let kinds = ["raised", "cleared", "unknown", "known"].into_iter();
    let mut flaws = kinds
        .filter(|kind| body.format == BodyFormat::Json && sink.filter.takes_kind(kind))
        .filter_map(|kind| {
            let error = serde_json::from_str::<IgnoredAny>(&sample(&body.text, kind)?).err()?;
            Some(format!("for the event `{kind}`, this is not JSON: {error}"))
        });
    if let Some(message) = flaws.next() {
        let advice = r#"insert a value as `"{{ message }}"` or as `{{ message | tojson }}`"#;
        errors.advise(path, message, advice);
    }
}

/// Renders the template for a made-up event. Returns `None` if that fails, because the types of a
/// rule's variables are not known here.
fn sample(text: &str, kind: &str) -> Option<String> {
    if !is_template(text) {
        return Some(text.to_owned());
    }
    let template = Template::parse(text).ok()?;
    // A string of digits is valid JSON with and without quotes, but its label is not.
    [json!("1"), json!(1)].into_iter().find_map(|value| {
        let names = template.attributes().map(|(_, name)| name).chain(["x"]);
        let values = Map::from_iter(names.map(|name| (name.to_owned(), value.clone())));
        let field = |name: &str| match name {
            "event" => json!(kind),
            "values" | "details" | "labels" => Value::Object(values.clone()),
            "missing" | "triples" => json!(["text"]),
            "test" => json!(false),
            "version" => json!(1),
            _ if EVENT_FIELDS.contains(&name) => json!("text"),
            _ => value.clone(),
        };
        let variables = Map::from_iter(template.variables().map(|name| (name.into(), field(name))));
        let labeller = Arc::new(|_: &str| "text".to_owned());
        template.render(&variables, labeller, verbatim).ok()
    })
}

/// Warns of each command that a raise and a clear would send alike.
pub(in crate::validate) fn warnings(specs: &[SinkSpec]) -> Vec<FieldError> {
    let is_suspect = |spec: &SinkSpec| {
        let mqtt = spec.mqtt.as_ref();
        mqtt.is_some_and(|mqtt| mqtt.payload.is_some() && mqtt.options.events.is_none())
    };
    if !specs.iter().any(is_suspect) {
        return Vec::new();
    }
    let reads_kind = |(_, text): &(FieldPath, &str)| match Template::parse(text) {
        Ok(template) => (template.variables()).any(|name| ["event", "reason"].contains(&name)),
        Err(_) => true,
    };
    let sinks = list(specs, &mut Errors::default()).into_iter().enumerate();
    let warn = |(index, sink): (usize, Option<Sink>)| {
        let sink = sink.filter(|_| is_suspect(&specs[index]))?;
        let message = "the same message is published for a raise and for its clear";
        let advice = "add `events: [raised]`, or let the payload depend on `event`";
        let warning = FieldError::new(body_path(&sink, index), message).suggest(advice);
        (!texts(&sink, index).iter().any(reads_kind)).then_some(warning)
    };
    sinks.filter_map(warn).collect()
}

/// Returns the template's own text, without its expressions and statements.
pub(super) fn literal_text(template: &str) -> String {
    without_tags(&without_tags(template, "{%", "%}"), "{{", "}}")
}

fn without_tags(mut text: &str, open: &str, close: &str) -> String {
    let mut kept = String::new();
    while let Some((before, tag)) = text.split_once(open) {
        kept += before;
        text = tag.split_once(close).map_or("", |(_, after)| after);
    }
    kept + text
}

pub(super) fn format_of_content_type(value: &str) -> BodyFormat {
    let media_type = value.split(';').next().unwrap_or_default();
    match media_type.trim().to_ascii_lowercase() {
        name if name.ends_with("json") => BodyFormat::Json,
        name if name.ends_with("x-www-form-urlencoded") => BodyFormat::Form,
        name if name.ends_with("xml") || name.ends_with("html") => BodyFormat::Xml,
        _ => BodyFormat::Text,
    }
}

/// Tells a template for JSON from one for plain text, such as `[{{ severity }}] {{ message }}`.
pub(super) fn format_of_text(template: &str) -> BodyFormat {
    let without_comments = without_tags(template, "{#", "#}");
    let literal = literal_text(&without_comments);
    let (literal, has_filter) = (literal.trim(), template.contains("tojson"));
    let is_array = literal.starts_with('[') && literal.ends_with(']');
    let is_one_value = literal.is_empty() && template.matches("{{").count() == 1;
    let is_json = literal.starts_with('{')
        || (is_array && (has_filter || literal.contains('"')))
        || (is_one_value && has_filter);
    if is_json {
        BodyFormat::Json
    } else {
        BodyFormat::Text
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn json_is_told_from_text() {
        for json in [
            r#" {"a": {"b": {{ t }}}}"#,
            r#"{# why #}{% if t %}{"a": 1}{% else %}{}{% endif %}"#,
            r#"["{{ room }}"]"#,
            "{{ values | tojson }}",
        ] {
            assert_eq!(format_of_text(json), BodyFormat::Json, "{json}");
        }
        for text in [
            "",
            "OFF",
            "{{ message }}",
            "[{{ severity }}] {{ message }} [{{ node }}]",
            "{{ rule }}: {{ values | tojson }}",
        ] {
            assert_eq!(format_of_text(text), BodyFormat::Text, "{text}");
        }
    }
}
