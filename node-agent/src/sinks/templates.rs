//! Renders a sink's templates for an event, so that each inserted value stays text.

use std::borrow::Cow;
use std::cell::OnceCell;
use std::sync::Arc;

use leafward_endpoint::{BodyFormat, BodyTemplate, is_template};
use leafward_engine::Event;
use leafward_template::{Escape, Template, verbatim};
use percent_encoding::percent_encode_byte;
use serde::Serialize;
use serde::de::IgnoredAny;
use serde_json::{Map, Value, json};

use super::connection::Scope;
use super::mqtt::is_unfit_for_mqtt;
use super::wording;

/// What the templates can read of one event. It is built only if there is a template.
pub struct Variables<'a> {
    event: &'a Event,
    scope: &'a Scope,
    map: OnceCell<Map<String, Value>>,
}

impl<'a> Variables<'a> {
    pub fn new(event: &'a Event, scope: &'a Scope) -> Self {
        let map = OnceCell::new();
        Variables { event, scope, map }
    }

    /// Every field is defined in every event, so that one template serves all kinds of event.
    fn build(&self) -> Map<String, Value> {
        let (event, conclusion) = (self.event, &self.event.conclusion);
        let variables = conclusion.values.iter().chain(conclusion.details());
        let mut map =
            Map::from_iter(variables.map(|(name, value)| (name.to_string(), json!(value))));
        let defaults = json!({
            "details": {}, "labels": {}, "missing": [], "reason": null, "severity": null,
            "message": wording::message(event, self.scope), "test": self.scope.is_test,
        });
        for fields in [defaults, json!(event)] {
            if let Value::Object(fields) = fields {
                map.extend(fields);
            }
        }
        map
    }
}

/// A setting that may be a template.
pub enum Field {
    Fixed(String),
    Template {
        /// Names the setting in a failure.
        name: String,
        template: Box<Template>,
        escape: Escape,
    },
}

impl Field {
    pub fn parse(name: &str, text: &str, escape: Escape) -> Result<Self, String> {
        if !is_template(text) {
            // Jinja drops the line break that ends a block of YAML, so a fixed text loses it too.
            return Ok(Field::Fixed(text.strip_suffix('\n').unwrap_or(text).into()));
        }
        let template = Template::parse(text).map_err(|error| format!("in {name}: {error}"))?;
        Ok(Field::Template {
            name: name.into(),
            template: template.into(),
            escape,
        })
    }

    pub fn render(&self, variables: &Variables<'_>) -> Result<String, String> {
        match self {
            Field::Fixed(text) => Ok(text.clone()),
            Field::Template {
                name,
                template,
                escape,
            } => {
                let context = variables.scope.context.clone();
                let labeller = Arc::new(move |iri: &str| context.label(iri));
                let map = variables.map.get_or_init(|| variables.build());
                let text = template.render(map, labeller, *escape);
                text.map_err(|cause| format!("in {name}: {cause}"))
            }
        }
    }
}

/// A webhook's body, or an MQTT payload.
pub enum Body {
    /// The event as JSON.
    Event,
    Custom {
        name: &'static str,
        field: Field,
        is_json: bool,
    },
}

#[derive(Serialize)]
struct TestEvent<'a> {
    test: bool,
    #[serde(flatten)]
    event: &'a Event,
}

impl Body {
    pub fn parse(name: &'static str, template: Option<&BodyTemplate>) -> Result<Self, String> {
        let Some(BodyTemplate { text, format }) = template else {
            return Ok(Body::Event);
        };
        let escape: Escape = match format {
            BodyFormat::Text => verbatim,
            BodyFormat::Json => escape_json,
            BodyFormat::Form => escape_form,
            BodyFormat::Xml => escape_xml,
        };
        Ok(Body::Custom {
            name,
            field: Field::parse(name, text, escape)?,
            is_json: *format == BodyFormat::Json,
        })
    }

    pub fn render(&self, variables: &Variables<'_>) -> Result<Vec<u8>, String> {
        let (event, test) = (variables.event, variables.scope.is_test);
        match self {
            Body::Event if test => Ok(json!(TestEvent { test, event }).to_string().into()),
            Body::Event => Ok(serde_json::to_vec(event).unwrap_or_default()),
            Body::Custom {
                name,
                field,
                is_json,
            } => {
                let text = field.render(variables)?;
                if *is_json && let Err(error) = serde_json::from_str::<IgnoredAny>(&text) {
                    return Err(format!("{name} is not JSON: {error}"));
                }
                Ok(text.into())
            }
        }
    }
}

/// Escapes text for the inside of a JSON string.
fn escape_json(text: &str) -> Cow<'_, str> {
    let quoted = Value::from(text).to_string();
    quoted[1..quoted.len() - 1].to_owned().into()
}

fn escape_form(text: &str) -> Cow<'_, str> {
    form_urlencoded::byte_serialize(text.as_bytes())
        .collect::<String>()
        .into()
}

fn escape_xml(text: &str) -> Cow<'_, str> {
    let escape = |c: char| match c {
        '&' | '<' | '>' | '"' | '\'' | '\t' | '\n' | '\r' => format!("&#{};", c as u32),
        // XML has no way to write the other control characters.
        _ if c.is_control() => " ".into(),
        _ => c.into(),
    };
    text.chars().map(escape).collect::<String>().into()
}

/// Percent-encodes what would start another level, be a wildcard, or name a broker's own topic.
pub fn escape_topic_level(text: &str) -> Cow<'_, str> {
    let mut level = String::new();
    for (index, c) in text.char_indices() {
        if matches!((index, c), (_, '/' | '+' | '#') | (0, '$')) || is_unfit_for_mqtt(c) {
            level.extend(c.encode_utf8(&mut [0; 4]).bytes().map(percent_encode_byte));
        } else {
            level.push(c);
        }
    }
    level.into()
}

#[cfg(test)]
mod tests {
    use leafward_endpoint::EVENT_FIELDS;

    use super::*;
    use crate::overflow::tests::raise;

    #[test]
    fn every_event_has_exactly_the_fields_that_validation_allows() {
        let map = Variables::new(&raise(0, 0), &Scope::default()).build();
        let mut names = Vec::from_iter(map.keys());
        names.sort();
        assert_eq!(names, EVENT_FIELDS);
    }
}
