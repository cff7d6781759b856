//! Maps a query's columns to a sensor's fields. It follows the CRD's schema, so a new field of a
//! sensor needs no change here.

use leafward_api::{did_you_mean, quoted, text_of};
use leafward_engine::Value;
use oxrdf::Term;
use serde_json::{Value as Json, json};

use crate::kinds::{SCHEMAS, TOPOLOGY};

pub(super) const NODE: &str = "node";

pub(super) struct Column {
    pub name: String,
    /// The field, and the field or the key inside it if it is an object.
    field: (String, Option<String>),
    schema: &'static Json,
}

impl Column {
    /// Takes `field`, `outer_inner`, or an inner field whose name is unique, such as `topic`. An
    /// error has the form `cause; advice`.
    pub fn new(name: &str) -> Result<Self, String> {
        let node = &SCHEMAS[TOPOLOGY]["properties"]["spec"]["properties"]["nodes"]["items"];
        let sensor = &node["properties"]["sensors"]["items"];
        let column = |outer: &str, inner: Option<&str>, schema: &'static Json| Column {
            name: name.to_owned(),
            field: (outer.to_owned(), inner.map(str::to_owned)),
            schema,
        };
        if name == NODE {
            return Ok(column(NODE, None, &node["properties"]["name"]));
        }
        let (mut known, mut short) = (vec![NODE.to_owned()], Vec::new());
        for (outer, schema) in fields(sensor) {
            if schema["type"] != "object" {
                if outer == name {
                    return Ok(column(outer, None, schema));
                }
                known.push(outer.clone());
            }
            let key = name
                .strip_prefix(outer.as_str())
                .and_then(|rest| rest.strip_prefix('_'));
            let is_map = schema["type"] == "object" && schema.get("properties").is_none();
            if is_map && key.is_some() {
                return Ok(column(outer, key, &schema["additionalProperties"]));
            }
            for (inner, schema) in fields(schema) {
                if key == Some(inner.as_str()) {
                    return Ok(column(outer, key, schema));
                }
                short.extend((inner == name).then(|| column(outer, Some(inner), schema)));
                known.extend([format!("{outer}_{inner}"), inner.clone()]);
            }
        }
        known.retain(|other| other != name);
        <[Column; 1]>::try_from(short)
            .map(|[only]| only)
            .map_err(|_| {
                let advice = did_you_mean(name, "columns", known.iter().map(String::as_str));
                format!(
                    "the column {} is not one field of a sensor; {advice}",
                    quoted(name)
                )
            })
    }

    /// Sets the column's field in `sensor`, which must be an object.
    pub fn fill(&self, sensor: &mut Json, value: &Value) -> Result<(), String> {
        let (outer, inner) = &self.field;
        let converted = match value.as_term() {
            Some(Term::BlankNode(_)) => {
                return Err(format!(
                    "?{} is a blank node, which has no lasting name",
                    self.name
                ));
            }
            Some(Term::NamedNode(iri)) if ["feature", "property"].contains(&&**outer) => {
                json!(iri.to_string())
            }
            Some(Term::NamedNode(iri)) => {
                json!(
                    iri.as_str()
                        .rsplit(['#', '/', ':'])
                        .find(|part| !part.is_empty())
                )
            }
            _ => fit(json!(value), self.schema),
        };
        match inner {
            Some(inner) => sensor[outer][inner] = converted,
            None => sensor[outer] = converted,
        }
        Ok(())
    }
}

fn fields(schema: &Json) -> impl Iterator<Item = (&String, &Json)> {
    schema["properties"].as_object().into_iter().flatten()
}

/// Converts a literal to the field's type where that is possible. Models often hold numbers as text.
fn fit(value: Json, schema: &Json) -> Json {
    match (schema["type"].as_str(), value) {
        (Some("array"), value) => json!([fit(value, &schema["items"])]),
        (Some("string"), value) => json!(text_of(value)),
        (Some("integer" | "number" | "boolean"), Json::String(text)) => {
            text.parse().unwrap_or(Json::String(text))
        }
        (_, value) => value,
    }
}
