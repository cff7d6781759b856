//! Defines sensors, converts their raw values, and gives their readings as triples.

use std::sync::Arc;
use std::time::Duration;

use leafward_sparql::values::LEAFWARD_NAMESPACE;

use crate::computed::{gap, is_gap};
use crate::vocabulary::{OBSERVATION_IRI_START, ObservationObject, SOSA, TERMS};
use crate::{Decoding, Reason, Scaling, Time, Triple, Value};

/// The longest text that a `string` sensor may report.
pub const TEXT_READING_MAX_BYTES: usize = 4096;

#[derive(Clone, Copy, Debug, Default, PartialEq, Eq, Hash)]
pub enum ValueType {
    #[default]
    Number,
    Integer,
    Boolean,
    String,
}

/// A source of readings of one property of one feature of interest. A rule sees the current reading
/// as the triple `feature property value`, and also as a SOSA observation.
#[derive(Clone, Debug, PartialEq, Eq, Hash)]
pub struct Sensor {
    /// The sensor's name, which is unique in its topology.
    pub name: Arc<str>,
    pub feature: Value,
    pub property: Value,
    pub value_type: ValueType,
    /// The age at which a reading expires. Without it, a reading holds until the next one.
    pub max_age: Option<Duration>,
    /// Values that mean "no reading". They need not be of the sensor's type.
    pub missing: Vec<Value>,
    /// The node whose subtree the sensor's readings must never leave.
    pub confined_to: Option<Arc<str>>,
    /// What is known of the sensor and its feature, such as a label. Rules read these triples as
    /// they do the context's, for as long as the sensor exists.
    pub facts: Vec<Triple>,
    pub decoding: Option<Arc<Decoding>>,
}

type Conversion<'a> = (&'a [(String, Value)], Option<Scaling>);

#[derive(Clone, Debug, PartialEq)]
pub struct Reading {
    pub sensor: Arc<str>,
    pub time: Time,
    pub value: Value,
}

impl Reading {
    /// Returns a reading that ends the sensor's current one, as an expiry does.
    pub fn end(sensor: Arc<str>, time: Time) -> Self {
        let value = gap(Reason::Expired);
        Reading {
            sensor,
            time,
            value,
        }
    }

    /// Whether the reading has no value, and only ends the one before it.
    pub fn is_end(&self) -> bool {
        is_gap(&self.value)
    }
}

/// A value as a device or a file gives it.
#[derive(Clone, Copy, Debug, PartialEq)]
pub enum RawValue<'a> {
    Null,
    Boolean(bool),
    Integer(i64),
    Number(f64),
    Text(&'a str),
}

#[derive(Clone, Debug, PartialEq, Eq, thiserror::Error)]
#[error("{found} is not {expected}")]
pub struct ValueError {
    found: String,
    expected: &'static str,
}

impl ValueType {
    /// Reads a raw value as a value of this type.
    pub fn read(self, raw: RawValue<'_>) -> Result<Value, ValueError> {
        let (value, expected) = match self {
            ValueType::Number => (raw.to_number().map(Value::Double), "a number"),
            ValueType::Integer => (raw.to_integer().map(Value::Integer), "a whole number"),
            ValueType::Boolean => (
                raw.to_boolean().map(Value::Boolean),
                "a boolean (true/false, on/off, yes/no or 1/0)",
            ),
            ValueType::String => (
                raw.to_text().map(Value::string),
                "a text of at most 4096 bytes",
            ),
        };
        value.ok_or_else(|| ValueError {
            found: raw.quoted(),
            expected,
        })
    }
}

impl Sensor {
    /// Converts a device's value to a reading's. Returns `None` for a value that means "no
    /// reading": null, blank text, or one of the `missing` values. Any other value is looked up in
    /// the map, or else scaled, and gets the sensor's type.
    ///
    /// A value must pass through here only once. After that, use [`Self::check_converted`].
    pub fn convert(&self, mut raw: RawValue<'_>) -> Result<Option<Value>, ValueError> {
        let is_blank = matches!(raw, RawValue::Text(text) if text.trim().is_empty());
        if raw == RawValue::Null || is_blank || self.missing.iter().any(|value| raw.means(value)) {
            return Ok(None);
        }
        if let Some(decoding) = &self.decoding {
            if let Some(value) = self.mapped(raw) {
                return Ok(Some(value.clone()));
            }
            if let (Some(scaling), Some(number)) = (decoding.scaling, raw.to_number()) {
                raw = RawValue::Number(scaling.apply(number));
            }
        }
        self.value_type.read(raw).map(Some)
    }

    /// Checks a value that has been converted before, as by the reader of a recording.
    pub fn check_converted(&self, value: RawValue<'_>) -> Result<Option<Value>, ValueError> {
        if value != RawValue::Null && self.conversion().is_some() {
            self.value_type.read(value).map(Some)
        } else {
            self.convert(value)
        }
    }

    /// Returns the map and the scaling, unless the sensor has neither.
    pub fn conversion(&self) -> Option<Conversion<'_>> {
        let decoding = self.decoding.as_deref()?;
        (decoding.changes_values()).then_some((&decoding.map, decoding.scaling))
    }

    /// Returns the fields that a message or a row must have, each with the text of its value.
    pub fn conditions(&self) -> &[(String, String)] {
        self.decoding
            .as_ref()
            .map_or(&[], |decoding| &decoding.conditions)
    }

    /// Returns the reading that the sensor's map has for a raw value.
    pub fn mapped(&self, raw: RawValue<'_>) -> Option<&Value> {
        let entries = || self.decoding.iter().flat_map(|decoding| &decoding.map);
        // A map that inverts a contact must do so however the device spells its states. kubectl
        // also turns the keys `on` and `off` into `true` and `false`.
        let is_same_state = |key: &str| {
            let is_state = self.value_type == ValueType::Boolean
                || matches!(raw, RawValue::Boolean(_))
                || (matches!(key, "true" | "false") && raw.to_number().is_none());
            let state = raw.to_boolean().filter(|_| is_state);
            state.is_some() && state == RawValue::Text(key).to_boolean()
        };
        let found = entries().find(|(key, _)| raw.is_written_as(key));
        let (_, value) = found.or_else(|| entries().find(|(key, _)| is_same_state(key)))?;
        Some(value)
    }

    /// Returns the facts that state the sensor's unit, and by which a rule finds the sensor.
    pub fn unit_facts(&self, unit: &str) -> [Triple; 3] {
        [
            (LEAFWARD_NAMESPACE, "unit", Value::string(unit)),
            (SOSA, "observes", self.property.clone()),
            (SOSA, "isHostedBy", self.feature.clone()),
        ]
        .map(|(namespace, name, object)| {
            [self.iri(), Value::iri(format!("{namespace}{name}")), object]
        })
    }

    pub fn measures_the_same_as(&self, other: &Sensor) -> bool {
        (&self.feature, &self.property) == (&other.feature, &other.property)
    }

    pub fn iri(&self) -> Value {
        Value::iri(format!("urn:leafward:sensor:{}", escape(&self.name)))
    }

    /// Returns the triple of a current reading, followed by the triples of its observation.
    pub fn triples(&self, time: Time, value: &Value) -> impl Iterator<Item = Triple> {
        let observation = self.observation_iri(time);
        let view = self.observation_view().map(|(predicate, object)| {
            [
                observation.clone(),
                predicate.clone(),
                object.of(time, value),
            ]
        });
        std::iter::once([self.feature.clone(), self.property.clone(), value.clone()]).chain(view)
    }

    pub(crate) fn observation_iri(&self, time: Time) -> Value {
        let name = escape(&self.name);
        Value::iri(format!(
            "{OBSERVATION_IRI_START}{name}:{}",
            time.as_micros()
        ))
    }

    /// Returns the predicates and objects that each of this sensor's observations has.
    pub(crate) fn observation_view(&self) -> [(&'static Value, ObservationObject); 6] {
        use ObservationObject::{Fixed, Result, Time};

        [
            (&TERMS.rdf_type, Fixed(TERMS.observation.clone())),
            (&TERMS.made_by_sensor, Fixed(self.iri())),
            (&TERMS.observed_property, Fixed(self.property.clone())),
            (&TERMS.has_feature_of_interest, Fixed(self.feature.clone())),
            (&TERMS.has_simple_result, Result),
            (&TERMS.result_time, Time),
        ]
    }
}

/// Percent-encodes a name for use in an IRI.
fn escape(name: &str) -> std::borrow::Cow<'_, str> {
    let is_plain = |byte: u8| byte.is_ascii_alphanumeric() || b"-._~".contains(&byte);
    if name.bytes().all(is_plain) {
        return name.into();
    }
    let escaped = name.bytes().map(|byte| {
        if is_plain(byte) {
            char::from(byte).to_string()
        } else {
            format!("%{byte:02X}")
        }
    });
    escaped.collect::<String>().into()
}

impl<'a> From<&'a Value> for RawValue<'a> {
    fn from(value: &'a Value) -> Self {
        match value {
            Value::Boolean(value) => RawValue::Boolean(*value),
            Value::Integer(value) => RawValue::Integer(*value),
            _ => match (value.as_f64(), value.as_literal()) {
                (Some(number), _) => RawValue::Number(number),
                (_, Some(literal)) => RawValue::Text(literal.value()),
                _ => value.as_iri().map_or(RawValue::Null, RawValue::Text),
            },
        }
    }
}

impl RawValue<'_> {
    /// Whether `text` is this value, whatever the case of its letters or the form of its number.
    pub fn is_written_as(self, text: &str) -> bool {
        match self {
            RawValue::Text(own) if own.trim().eq_ignore_ascii_case(text.trim()) => true,
            RawValue::Boolean(own) => text.eq_ignore_ascii_case(if own { "true" } else { "false" }),
            _ => {
                (self.to_number()).is_some_and(|own| RawValue::Text(text).to_number() == Some(own))
            }
        }
    }

    fn means(self, missing: &Value) -> bool {
        match (self, RawValue::from(missing)) {
            (RawValue::Text(a), RawValue::Text(b)) if a.trim().eq_ignore_ascii_case(b.trim()) => {
                true
            }
            (_, RawValue::Boolean(missing)) => self.to_boolean() == Some(missing),
            (_, missing) => self
                .to_number()
                .is_some_and(|number| missing.to_number() == Some(number)),
        }
    }

    fn to_number(self) -> Option<f64> {
        let number = match self {
            RawValue::Integer(value) => value as f64,
            RawValue::Number(value) => value,
            RawValue::Text(text) => text.trim().parse().ok()?,
            RawValue::Null | RawValue::Boolean(_) => return None,
        };
        // Adding zero turns -0.0 into 0.0, which would otherwise be a different term.
        number.is_finite().then_some(number + 0.0)
    }

    fn to_integer(self) -> Option<i64> {
        const EXACT_MAX: f64 = (1u64 << f64::MANTISSA_DIGITS) as f64;
        match self {
            RawValue::Integer(value) => Some(value),
            RawValue::Text(text) if let Ok(value) = text.trim().parse() => Some(value),
            _ => self
                .to_number()
                .filter(|number| number.fract() == 0.0 && number.abs() <= EXACT_MAX)
                .map(|number| number as i64),
        }
    }

    fn to_boolean(self) -> Option<bool> {
        let is_one_of = |text: &str, words: [&str; 3]| {
            words
                .iter()
                .any(|word| text.trim().eq_ignore_ascii_case(word))
        };
        match self {
            RawValue::Boolean(value) => Some(value),
            RawValue::Text(text) if is_one_of(text, ["true", "on", "yes"]) => Some(true),
            RawValue::Text(text) if is_one_of(text, ["false", "off", "no"]) => Some(false),
            _ => match self.to_integer()? {
                0 => Some(false),
                1 => Some(true),
                _ => None,
            },
        }
    }

    fn to_text(self) -> Option<String> {
        match self {
            RawValue::Null => None,
            RawValue::Boolean(value) => Some(value.to_string()),
            RawValue::Integer(value) => Some(value.to_string()),
            RawValue::Number(value) => Some(value.to_string()),
            RawValue::Text(text) => (text.len() <= TEXT_READING_MAX_BYTES).then(|| text.to_owned()),
        }
    }

    fn quoted(self) -> String {
        const SHOWN_MAX_CHARS: usize = 40;
        match self {
            RawValue::Text(text) => match text.char_indices().nth(SHOWN_MAX_CHARS) {
                Some((end, _)) => format!("{:?}…", &text[..end]),
                None => format!("{text:?}"),
            },
            RawValue::Number(value) => format!("{value:?}"),
            _ => self.to_text().unwrap_or_default(),
        }
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[track_caller]
    fn check(value_type: ValueType, raw: RawValue<'_>, expected: Result<Option<Value>, &str>) {
        let sensor = Sensor {
            name: "s".into(),
            feature: Value::iri("urn:f"),
            property: Value::iri("urn:p"),
            value_type,
            max_age: None,
            missing: vec![Value::Integer(-200), Value::string("unavailable")],
            confined_to: None,
            facts: Vec::new(),
            decoding: None,
        };
        let converted = sensor.convert(raw).map_err(|error| error.to_string());
        assert_eq!(converted, expected.map_err(str::to_owned));
    }

    #[test]
    fn text_takes_the_sensors_type() {
        check(
            ValueType::Number,
            RawValue::Text(" 21.5"),
            Ok(Some(Value::Double(21.5))),
        );
        check(
            ValueType::Number,
            RawValue::Text("-0"),
            Ok(Some(Value::Double(0.0))),
        );
        check(
            ValueType::Integer,
            RawValue::Text("3.0"),
            Ok(Some(Value::Integer(3))),
        );
        check(
            ValueType::Boolean,
            RawValue::Text("ON"),
            Ok(Some(Value::Boolean(true))),
        );
        check(
            ValueType::Boolean,
            RawValue::Number(0.0),
            Ok(Some(Value::Boolean(false))),
        );
        check(
            ValueType::String,
            RawValue::Integer(7),
            Ok(Some(Value::string("7"))),
        );
    }

    #[test]
    fn missing_values_are_no_reading_whatever_their_spelling() {
        check(ValueType::Number, RawValue::Text("-200.0"), Ok(None));
        check(ValueType::Boolean, RawValue::Text("Unavailable"), Ok(None));
        check(ValueType::Integer, RawValue::Null, Ok(None));
    }

    fn decoded(value_type: ValueType, map: &[(&str, Value)], scaling: Option<Scaling>) -> Sensor {
        let map = map
            .iter()
            .map(|(key, value)| (key.to_string(), value.clone()));
        Sensor {
            name: "s".into(),
            feature: Value::iri("urn:f"),
            property: Value::iri("urn:p"),
            value_type,
            max_age: None,
            missing: vec![Value::Integer(0)],
            confined_to: None,
            facts: Vec::new(),
            decoding: Some(Arc::new(Decoding {
                conditions: Vec::new(),
                map: map.collect(),
                scaling,
            })),
        }
    }

    #[test]
    fn missing_and_map_see_the_raw_value_and_a_converted_one_stays() {
        let scaling = Some(Scaling::new(0.1, -40.0));
        let sensor = decoded(ValueType::Number, &[("LOW", Value::Double(-50.0))], scaling);
        for (raw, expected) in [("0", None), ("400", Some(0.0)), ("low", Some(-50.0))] {
            let value = sensor.convert(RawValue::Text(raw)).unwrap();
            assert_eq!(value, expected.map(Value::Double));
            let again = value.as_ref().map_or(RawValue::Null, RawValue::from);
            assert_eq!(sensor.check_converted(again), Ok(value.clone()));
        }
        let error = sensor.convert(RawValue::Text("high")).unwrap_err();
        assert_eq!(error.to_string(), "\"high\" is not a number");
    }

    #[test]
    fn a_map_inverts_a_state_in_any_spelling() {
        let sensor = decoded(ValueType::Boolean, &[("true", Value::Boolean(false))], None);
        for raw in [
            RawValue::Boolean(true),
            RawValue::Text("ON"),
            RawValue::Integer(1),
        ] {
            assert_eq!(sensor.convert(raw), Ok(Some(Value::Boolean(false))));
        }
        let dimmer = decoded(ValueType::Integer, &[("true", Value::Integer(100))], None);
        assert_eq!(
            dimmer.convert(RawValue::Text("on")),
            Ok(Some(Value::Integer(100)))
        );
        assert_eq!(
            dimmer.convert(RawValue::Text("1")),
            Ok(Some(Value::Integer(1)))
        );
    }

    #[test]
    fn a_value_of_another_type_is_named() {
        check(
            ValueType::Number,
            RawValue::Text("NaN"),
            Err("\"NaN\" is not a number"),
        );
        check(
            ValueType::Integer,
            RawValue::Number(1.5),
            Err("1.5 is not a whole number"),
        );
    }
}
