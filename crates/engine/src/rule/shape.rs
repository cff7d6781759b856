//! The constants of patterns: a quick test of what can match what.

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

/// Every triple that can matter to `part` fits one of these.
pub(crate) fn shapes_read(part: Part<'_>) -> Vec<TriplePattern> {
    let mut shapes = Vec::new();
    for pattern in part.patterns() {
        match pattern {
            GraphPattern::Bgp { patterns } => shapes.extend(
                patterns
                    .iter()
                    .map(|triple| terms(triple).each_ref().map(constant)),
            ),
            GraphPattern::Path { path, .. } => add_steps(path, &mut shapes),
            _ => {}
        }
    }
    shapes
}

fn add_steps(path: &Path, shapes: &mut Vec<TriplePattern>) {
    match path {
        Path::NamedNode(predicate) => {
            shapes.push([None, Some(Value::iri(predicate.as_str())), None])
        }
        Path::NegatedPropertySet(_) => shapes.push([None, None, None]),
        Path::Reverse(inner)
        | Path::ZeroOrMore(inner)
        | Path::OneOrMore(inner)
        | Path::ZeroOrOne(inner) => add_steps(inner, shapes),
        Path::Sequence(a, b) | Path::Alternative(a, b) => {
            add_steps(a, shapes);
            add_steps(b, shapes);
        }
    }
}

/// Whether some triple fits both. Numbers are compared by value, as they may be matched.
pub(crate) fn overlap(a: &TriplePattern, b: &TriplePattern) -> bool {
    a.iter().zip(b).all(|pair| match pair {
        (Some(a), Some(b)) => a == b || a.as_f64().is_some_and(|number| b.as_f64() == Some(number)),
        _ => true,
    })
}

fn admits(wanted: &Option<Value>, value: &Value) -> bool {
    wanted.as_ref().is_none_or(|wanted| wanted == value)
}

pub(crate) fn fits(shape: &TriplePattern, triple: [&Value; 3]) -> bool {
    shape
        .iter()
        .zip(triple)
        .all(|(wanted, value)| admits(wanted, value))
}

pub(crate) fn fits_current_reading(
    [subject, predicate, object]: &TriplePattern,
    sensor: &Sensor,
) -> bool {
    admits(predicate, &sensor.property)
        && admits(subject, &sensor.feature)
        && object.as_ref().is_none_or(Value::is_literal)
}

/// Whichever sensor made it.
pub(crate) fn may_fit_observation([subject, predicate, object]: &TriplePattern) -> bool {
    let fits_property = TERMS
        .observation_properties()
        .iter()
        .any(|known| admits(predicate, known));
    let fits_class = admits(predicate, &TERMS.rdf_type) && admits(object, &TERMS.observation);
    subject.as_ref().is_none_or(is_observation) && (fits_property || fits_class)
}

pub(crate) fn fits_observation(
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
