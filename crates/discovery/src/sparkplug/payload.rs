//! The parts of Sparkplug B's payload that hold readings, and the values of its datatypes.

use leafward_engine::{Time, ValueType};
use prost::Message;
use serde_json::Value as Json;

#[derive(Clone, PartialEq, Message)]
pub(crate) struct Payload {
    #[prost(uint64, optional, tag = 1)]
    pub timestamp: Option<u64>,
    #[prost(message, repeated, tag = 2)]
    pub metrics: Vec<Metric>,
    #[prost(uint64, optional, tag = 3)]
    pub seq: Option<u64>,
}

#[derive(Clone, PartialEq, Message)]
pub(crate) struct Metric {
    #[prost(string, optional, tag = 1)]
    pub name: Option<String>,
    #[prost(uint64, optional, tag = 2)]
    pub alias: Option<u64>,
    /// In milliseconds since 1970.
    #[prost(uint64, optional, tag = 3)]
    pub timestamp: Option<u64>,
    #[prost(uint32, optional, tag = 4)]
    pub datatype: Option<u32>,
    #[prost(bool, tag = 5)]
    pub is_historical: bool,
    #[prost(bool, tag = 7)]
    pub is_null: bool,
    #[prost(message, optional, tag = 9)]
    pub properties: Option<PropertySet>,
    #[prost(uint32, optional, tag = 10)]
    pub int_value: Option<u32>,
    #[prost(uint64, optional, tag = 11)]
    pub long_value: Option<u64>,
    #[prost(float, optional, tag = 12)]
    pub float_value: Option<f32>,
    #[prost(double, optional, tag = 13)]
    pub double_value: Option<f64>,
    #[prost(bool, optional, tag = 14)]
    pub boolean_value: Option<bool>,
    #[prost(string, optional, tag = 15)]
    pub string_value: Option<String>,
    #[prost(message, optional, tag = 18)]
    pub template_value: Option<Template>,
}

#[derive(Clone, PartialEq, Message)]
pub(crate) struct Template {
    #[prost(message, repeated, tag = 2)]
    pub metrics: Vec<Metric>,
    #[prost(bool, tag = 5)]
    pub is_definition: bool,
}

#[derive(Clone, PartialEq, Message)]
pub(crate) struct PropertySet {
    #[prost(string, repeated, tag = 1)]
    pub keys: Vec<String>,
    #[prost(message, repeated, tag = 2)]
    pub values: Vec<PropertyValue>,
}

#[derive(Clone, PartialEq, Message)]
pub(crate) struct PropertyValue {
    #[prost(uint32, optional, tag = 3)]
    pub int_value: Option<u32>,
    #[prost(string, optional, tag = 8)]
    pub string_value: Option<String>,
}

pub(crate) const INT8: u32 = 1;
const INT16: u32 = 2;
const INT32: u32 = 3;
const INT64: u32 = 4;
const UINT64: u32 = 8;
pub(crate) const FLOAT: u32 = 9;
const DOUBLE: u32 = 10;
pub(crate) const BOOLEAN: u32 = 11;
const STRING: u32 = 12;
const DATE_TIME: u32 = 13;
const UUID: u32 = 15;
/// The values of the property `Quality` that the specification calls bad and stale.
const POOR_QUALITIES: [u32; 2] = [0, 500];

/// Returns `None` for arrays, data sets, bytes and files.
pub(super) fn value_type(datatype: u32) -> Option<ValueType> {
    match datatype {
        INT8..=UINT64 => Some(ValueType::Integer),
        FLOAT | DOUBLE => Some(ValueType::Number),
        BOOLEAN => Some(ValueType::Boolean),
        STRING..=UUID => Some(ValueType::String),
        _ => None,
    }
}

pub(super) fn time_of(millis: u64) -> Time {
    Time::from_micros(i64::try_from(millis.saturating_mul(1000)).unwrap_or(i64::MAX))
}

impl Metric {
    fn property(&self, key: &str) -> Option<&PropertyValue> {
        let set = self.properties.as_ref()?;
        set.values.get(set.keys.iter().position(|one| one == key)?)
    }

    pub(super) fn unit(&self) -> Option<String> {
        self.property("engUnit")?
            .string_value
            .clone()
            .filter(|unit| !unit.is_empty())
    }

    pub(super) fn integer(&self) -> Option<u64> {
        self.long_value.or(self.int_value.map(u64::from))
    }

    /// Returns null if the device says that it has no value, and `None` if the value is not of the
    /// datatype that the birth gave.
    pub(super) fn value(&self, datatype: u32) -> Option<Json> {
        let quality = self
            .property("Quality")
            .and_then(|quality| quality.int_value);
        if self.is_null || quality.is_some_and(|quality| POOR_QUALITIES.contains(&quality)) {
            return Some(Json::Null);
        }
        // Signed integers travel in unsigned fields, as two's complement of any wider size.
        Some(match datatype {
            INT8 => (self.integer()? as i8).into(),
            INT16 => (self.integer()? as i16).into(),
            INT32 => (self.integer()? as i32).into(),
            INT64 => self.integer()?.cast_signed().into(),
            ..=UINT64 => self.integer()?.into(),
            FLOAT | DOUBLE => match self.float_value {
                // The shortest decimal keeps 21.3 from becoming 21.299999237060547.
                Some(float) => float.to_string().parse::<f64>().ok()?.into(),
                None => self.double_value?.into(),
            },
            BOOLEAN => self.boolean_value?.into(),
            DATE_TIME => time_of(self.integer()?).to_string().into(),
            _ => self.string_value.clone()?.into(),
        })
    }
}
