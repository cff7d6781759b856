//! The JSON that a checked document is deserialized from.

use std::collections::BTreeMap;

use serde::de::value::{MapDeserializer, SeqDeserializer};
use serde::de::{IntoDeserializer, Visitor};
use serde::{Deserialize, Deserializer, forward_to_deserialize_any};
use serde_json::{Error, Value};

/// Deserializes as the same `Value` would, but takes about a quarter of the memory, because it
/// borrows its text and keeps each object in one allocation of the exact size.
pub(crate) enum Json<'a> {
    Text(&'a str),
    List(Vec<Json<'a>>),
    Object(Vec<(&'a str, Json<'a>)>),
    /// Any other scalar, or a placeholder.
    Other(Value),
}

impl<'a> Json<'a> {
    pub fn object(fields: BTreeMap<&'a str, Json<'a>>) -> Self {
        let mut exact = Vec::with_capacity(fields.len());
        exact.extend(fields);
        Json::Object(exact)
    }

    /// Sets a field of an object.
    pub fn set(&mut self, name: &'a str, text: &'a str) {
        if let Json::Object(fields) = self {
            fields.retain(|(other, _)| *other != name);
            fields.push((name, Json::Text(text)));
        }
    }
}

impl IntoDeserializer<'_, Error> for Json<'_> {
    type Deserializer = Self;

    fn into_deserializer(self) -> Self {
        self
    }
}

impl<'de> Deserializer<'de> for Json<'_> {
    type Error = Error;

    fn deserialize_any<V: Visitor<'de>>(self, visitor: V) -> Result<V::Value, Error> {
        match self {
            Json::Text(text) => visitor.visit_str(text),
            Json::List(items) => SeqDeserializer::new(items.into_iter()).deserialize_any(visitor),
            Json::Object(all) => MapDeserializer::new(all.into_iter()).deserialize_any(visitor),
            Json::Other(value) => value.deserialize_any(visitor),
        }
    }

    fn deserialize_option<V: Visitor<'de>>(self, visitor: V) -> Result<V::Value, Error> {
        match self {
            Json::Other(value) => value.deserialize_option(visitor),
            _ => visitor.visit_some(self),
        }
    }

    fn deserialize_newtype_struct<V: Visitor<'de>>(
        self,
        _: &'static str,
        visitor: V,
    ) -> Result<V::Value, Error> {
        visitor.visit_newtype_struct(self)
    }

    fn deserialize_enum<V: Visitor<'de>>(
        self,
        name: &'static str,
        variants: &'static [&'static str],
        visitor: V,
    ) -> Result<V::Value, Error> {
        Value::deserialize(self)?.deserialize_enum(name, variants, visitor)
    }

    forward_to_deserialize_any! {
        bool i8 i16 i32 i64 i128 u8 u16 u32 u64 u128 f32 f64 char str string bytes byte_buf unit
        unit_struct seq tuple tuple_struct map struct identifier ignored_any
    }
}

#[cfg(test)]
mod tests {
    use leafward_api::SensorSpec;
    use serde_json::json;

    use super::*;

    fn borrowed(value: &Value) -> Json<'_> {
        match value {
            Value::String(text) => Json::Text(text),
            Value::Array(items) => Json::List(items.iter().map(borrowed).collect()),
            Value::Object(fields) => {
                let fields = fields.iter().map(|(name, one)| (&**name, borrowed(one)));
                Json::object(fields.collect())
            }
            other => Json::Other(other.clone()),
        }
    }

    #[test]
    fn values_and_errors_are_those_of_serde_json() {
        let values = json!([null, true, -1, 0.1, "integer", "5s", [1, "a", null], {"topic": "t"}]);
        for field in ["name", "type", "maxAge", "missing", "recordedAs", "mqtt"] {
            for value in values.as_array().unwrap() {
                let mut sensor = json!({"name": "s", "feature": "f", "property": "p"});
                sensor[field] = value.clone();
                let [ours, theirs] = [
                    SensorSpec::deserialize(borrowed(&sensor)),
                    SensorSpec::deserialize(&sensor),
                ]
                .map(|outcome| outcome.map_err(|error| error.to_string()));
                assert_eq!(ours, theirs, "{sensor}");
            }
        }
    }
}
