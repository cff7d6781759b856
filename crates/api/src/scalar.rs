//! Fields that accept several scalar types. A structural schema cannot express a choice of types,
//! so validation checks these fields.

use std::borrow::Cow;

use schemars::{JsonSchema, Schema, SchemaGenerator, json_schema};
use serde::{Deserialize, Deserializer, Serialize};
use serde_json::Value;

use crate::{FieldError, FieldPath, quoted};

pub(crate) fn list_of_scalars(_: &mut SchemaGenerator) -> Schema {
    json_schema!({"type": "array", "items": {"x-kubernetes-preserve-unknown-fields": true}})
}

pub(crate) fn map_of_scalars(_: &mut SchemaGenerator) -> Schema {
    json_schema!({
        "type": "object",
        "additionalProperties": {"x-kubernetes-preserve-unknown-fields": true},
    })
}

pub(crate) fn map_of_lists_of_scalars(generator: &mut SchemaGenerator) -> Schema {
    json_schema!({"type": "object", "additionalProperties": list_of_scalars(generator)})
}

pub(crate) fn scalar_as_text<'de, D: Deserializer<'de>>(input: D) -> Result<String, D::Error> {
    Value::deserialize(input).map(text_of)
}

/// Returns the content of a string, and the JSON text of any other value.
pub fn text_of(value: Value) -> String {
    match value {
        Value::String(text) => text,
        other => other.to_string(),
    }
}

/// A string, a number or a boolean, kept as its text.
#[derive(Clone, Debug, PartialEq, Eq, Serialize, Deserialize)]
#[serde(transparent)]
pub struct ScalarText(#[serde(deserialize_with = "scalar_as_shortest_text")] pub String);

/// Writes a number in its shortest form. kubectl sends `2.0` as `2`, and a manifest must mean the
/// same when it is read from a file.
fn scalar_as_shortest_text<'de, D: Deserializer<'de>>(input: D) -> Result<String, D::Error> {
    Ok(match Value::deserialize(input)? {
        Value::Number(number) if number.is_f64() => number.as_f64().unwrap_or_default().to_string(),
        other => text_of(other),
    })
}

impl JsonSchema for ScalarText {
    fn schema_name() -> Cow<'static, str> {
        "Scalar".into()
    }

    fn json_schema(_: &mut SchemaGenerator) -> Schema {
        json_schema!({"x-kubernetes-preserve-unknown-fields": true})
    }
}

/// A number, kept as its text, so that a parameter such as `$(cores)` can stand in its place.
#[derive(Clone, Debug, PartialEq, Eq, Serialize, Deserialize)]
#[serde(transparent)]
pub struct NumberText(#[serde(deserialize_with = "scalar_as_shortest_text")] pub String);

impl JsonSchema for NumberText {
    fn schema_name() -> Cow<'static, str> {
        "Number".into()
    }

    fn json_schema(_: &mut SchemaGenerator) -> Schema {
        json_schema!({"x-kubernetes-preserve-unknown-fields": true, "title": "number or parameter"})
    }
}

impl NumberText {
    /// Parses a finite number.
    pub fn parse(&self, path: FieldPath) -> Result<f64, FieldError> {
        let number = self.0.trim().parse::<f64>().ok();
        let error = || FieldError::new(path, format!("{} is not a number", quoted(&self.0)));
        number.filter(|number| number.is_finite()).ok_or_else(error)
    }
}

/// A name, which may be written as an integer. Its schema excludes booleans, so that a cluster
/// refuses an unquoted `y` instead of turning it into the name `true`.
#[derive(Clone, Debug, PartialEq, Eq, Serialize, Deserialize)]
#[serde(transparent)]
pub struct NameText(#[serde(deserialize_with = "scalar_as_text")] pub String);

impl JsonSchema for NameText {
    fn schema_name() -> Cow<'static, str> {
        "Name".into()
    }

    fn json_schema(_: &mut SchemaGenerator) -> Schema {
        json_schema!({"x-kubernetes-int-or-string": true, "title": "name"})
    }
}
