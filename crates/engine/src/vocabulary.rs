//! Defines the prefixes and terms that every topology has.

use std::collections::BTreeMap;
use std::sync::LazyLock;

use leafward_sparql::values::{LEAFWARD_NAMESPACE, MATH_NAMESPACE};

use crate::{Time, Value};

/// A map from a prefix, without its colon, to its IRI.
pub type Prefixes = BTreeMap<String, String>;

pub(crate) const SOSA: &str = "http://www.w3.org/ns/sosa/";

pub const BUILT_IN_PREFIXES: [(&str, &str); 6] = [
    ("lw", LEAFWARD_NAMESPACE),
    ("math", MATH_NAMESPACE),
    ("rdf", "http://www.w3.org/1999/02/22-rdf-syntax-ns#"),
    ("rdfs", "http://www.w3.org/2000/01/rdf-schema#"),
    ("sosa", SOSA),
    ("xsd", "http://www.w3.org/2001/XMLSchema#"),
];

/// Lists the built-in prefixes and then the user's, which therefore override them.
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
