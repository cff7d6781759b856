//! The prefixes and terms that every topology has.

use std::collections::BTreeMap;
use std::sync::LazyLock;

use crate::{Sensor, Time, Value};

/// From a prefix, without its colon, to its IRI.
pub type Prefixes = BTreeMap<String, String>;

pub(crate) const SOSA: &str = "http://www.w3.org/ns/sosa/";

pub const BUILT_IN_PREFIXES: [(&str, &str); 4] = [
    ("rdf", "http://www.w3.org/1999/02/22-rdf-syntax-ns#"),
    ("rdfs", "http://www.w3.org/2000/01/rdf-schema#"),
    ("sosa", SOSA),
    ("xsd", "http://www.w3.org/2001/XMLSchema#"),
];

/// The user's prefixes come last, so they win.
pub(crate) fn with_built_in(prefixes: &Prefixes) -> impl Iterator<Item = (&str, &str)> {
    let own = prefixes
        .iter()
        .map(|(name, iri)| (name.as_str(), iri.as_str()));
    BUILT_IN_PREFIXES.into_iter().chain(own)
}

pub(crate) struct Vocabulary {
    pub rdf_type: Value,
    pub observation: Value,
    pub made_by_sensor: Value,
    pub observed_property: Value,
    pub has_feature_of_interest: Value,
    pub has_simple_result: Value,
    pub result_time: Value,
}

pub(crate) static TERMS: LazyLock<Vocabulary> = LazyLock::new(|| {
    let sosa = |name: &str| Value::iri(format!("{SOSA}{name}"));
    Vocabulary {
        rdf_type: Value::iri(oxrdf::vocab::rdf::TYPE.as_str()),
        observation: sosa("Observation"),
        made_by_sensor: sosa("madeBySensor"),
        observed_property: sosa("observedProperty"),
        has_feature_of_interest: sosa("hasFeatureOfInterest"),
        has_simple_result: sosa("hasSimpleResult"),
        result_time: sosa("resultTime"),
    }
});

impl Vocabulary {
    pub fn observation_properties(&self) -> [&Value; 5] {
        [
            &self.made_by_sensor,
            &self.observed_property,
            &self.has_feature_of_interest,
            &self.has_simple_result,
            &self.result_time,
        ]
    }
}

pub(crate) const OBSERVATION_IRI_START: &str = "urn:leafward:observation:";

/// The object of one of an observation's triples.
#[derive(Clone, Debug, PartialEq)]
pub(crate) enum ObservationObject {
    Fixed(Value),
    Result,
    Time,
}

impl ObservationObject {
    pub fn of(&self, time: Time, result: &Value) -> Value {
        match self {
            ObservationObject::Fixed(value) => value.clone(),
            ObservationObject::Result => result.clone(),
            ObservationObject::Time => Value::date_time(time),
        }
    }
}

impl Sensor {
    pub fn iri(&self) -> Value {
        Value::iri(format!("urn:leafward:sensor:{}", escape(&self.name)))
    }

    /// Both views of a current reading.
    pub fn triples(&self, time: Time, value: &Value) -> impl Iterator<Item = crate::Triple> {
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

    /// The predicates and objects of each of this sensor's observations.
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

impl Value {
    /// All observations of one sensor fall in one group, which this value names.
    pub(crate) fn without_observation_time(&self) -> Value {
        let observation = self
            .as_iri()
            .and_then(|iri| iri.strip_prefix(OBSERVATION_IRI_START));
        match observation.and_then(|rest| rest.split_once(':')) {
            Some((sensor, _)) => Value::iri(format!("{OBSERVATION_IRI_START}{sensor}")),
            None => self.clone(),
        }
    }
}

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
