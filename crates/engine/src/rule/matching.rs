//! Tests which triples, readings and observations a triple pattern can match, from its constants
//! alone.

use oxrdf::Term;
use spargebra::algebra::{GraphPattern, PropertyPathExpression as Path};
use spargebra::term::TermPattern;

use super::walk::{Part, terms};
use crate::vocabulary::{OBSERVATION_IRI_START, ObservationObject, TERMS};
use crate::{Sensor, TriplePattern, Value};

pub(crate) fn constant(term: &TermPattern) -> Option<Value> {
    match term {
        TermPattern::NamedNode(iri) => Some(Term::from(iri.clone()).into()),
        TermPattern::Literal(literal) => Some(Term::from(literal.clone()).into()),
        _ => None,
    }
}

/// Returns patterns that together match every triple that can affect `part`.
pub(crate) fn triple_patterns_of(part: Part<'_>) -> Vec<TriplePattern> {
    let mut triple_patterns = Vec::new();
    for pattern in part.patterns() {
        match pattern {
            GraphPattern::Bgp { patterns } => triple_patterns.extend(
                patterns
                    .iter()
                    .map(|triple| terms(triple).each_ref().map(constant)),
            ),
            GraphPattern::Path { path, .. } => add_steps(path, &mut triple_patterns),
            _ => {}
        }
    }
    triple_patterns
}

fn add_steps(path: &Path, triple_patterns: &mut Vec<TriplePattern>) {
    match path {
        Path::NamedNode(predicate) => {
            triple_patterns.push([None, Some(Value::iri(predicate.as_str())), None])
        }
        Path::NegatedPropertySet(_) => triple_patterns.push([None, None, None]),
        Path::Reverse(inner)
        | Path::ZeroOrMore(inner)
        | Path::OneOrMore(inner)
        | Path::ZeroOrOne(inner) => add_steps(inner, triple_patterns),
        Path::Sequence(a, b) | Path::Alternative(a, b) => {
            add_steps(a, triple_patterns);
            add_steps(b, triple_patterns);
        }
    }
}

/// Returns whether some triple matches both patterns. Numbers are compared by value, because a rule
/// may match them by value.
pub(crate) fn overlap(a: &TriplePattern, b: &TriplePattern) -> bool {
    a.iter().zip(b).all(|pair| match pair {
        (Some(a), Some(b)) => a == b || a.as_f64().is_some_and(|number| b.as_f64() == Some(number)),
        _ => true,
    })
}

fn admits(wanted: &Option<Value>, value: &Value) -> bool {
    wanted.as_ref().is_none_or(|wanted| wanted == value)
}

pub(crate) fn matches_triple(pattern: &TriplePattern, triple: [&Value; 3]) -> bool {
    pattern
        .iter()
        .zip(triple)
        .all(|(wanted, value)| admits(wanted, value))
}

pub(crate) fn matches_current_reading(
    [subject, predicate, object]: &TriplePattern,
    sensor: &Sensor,
) -> bool {
    admits(predicate, &sensor.property)
        && admits(subject, &sensor.feature)
        && object.as_ref().is_none_or(Value::is_literal)
}

/// Returns whether the pattern can match a triple of any sensor's observation.
pub(crate) fn may_match_observation([subject, predicate, object]: &TriplePattern) -> bool {
    let fits_property = TERMS
        .observation_properties()
        .iter()
        .any(|known| admits(predicate, known));
    let fits_class = admits(predicate, &TERMS.rdf_type) && admits(object, &TERMS.observation);
    subject.as_ref().is_none_or(is_observation) && (fits_property || fits_class)
}

pub(crate) fn matches_observation(
    [subject, wanted_predicate, wanted_object]: &TriplePattern,
    predicate: &Value,
    object: &ObservationObject,
) -> bool {
    admits(wanted_predicate, predicate)
        && subject.as_ref().is_none_or(is_observation)
        && match object {
            ObservationObject::Fixed(value) => admits(wanted_object, value),
            _ => wanted_object.as_ref().is_none_or(Value::is_literal),
        }
}

pub(crate) fn is_observation(value: &Value) -> bool {
    value
        .as_iri()
        .is_some_and(|iri| iri.starts_with(OBSERVATION_IRI_START))
}
