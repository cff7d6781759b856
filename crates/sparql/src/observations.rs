//! Gives an aggregate of observations, such as `lw:rate(?o)`, the time and the value of each.
//!
//! After parsing, the patterns that match `?o` also match its `sosa:resultTime` and its
//! `sosa:hasSimpleResult`, and the aggregate's argument is a call that pairs the two.

use oxrdf::vocab::rdf;
use oxrdf::{Literal, NamedNode, Term, Variable};
use spargebra::algebra::{
    AggregateExpression, AggregateFunction, Expression, Function, GraphPattern,
};
use spargebra::term::{NamedNodePattern, TermPattern, TriplePattern};

use crate::values::Statistic;
use crate::walk::children_mut;

const SOSA: &str = "http://www.w3.org/ns/sosa/";
/// A query cannot call this function, because an IRI has no spaces.
pub(crate) const PAIRING: &str = "urn:leafward:function:time and value";

/// Returns the time and the value, if this is the argument of an aggregate of observations.
pub fn time_and_value(argument: &Expression) -> Option<[&Expression; 2]> {
    match argument {
        Expression::FunctionCall(Function::Custom(name), operands)
            if let [time, value] = &operands[..] =>
        {
            (name.as_str() == PAIRING).then_some([time, value])
        }
        _ => None,
    }
}

/// Puts a time and a value into one term, because spareval gives an aggregate only one.
pub(crate) fn pack(operands: &[Term]) -> Option<Term> {
    let [time, value] = operands else { return None };
    Some(Literal::from(format!("{time}\n{value}")).into())
}

pub(crate) fn unpack(pair: &Term) -> Option<[Term; 2]> {
    let Term::Literal(pair) = pair else {
        return None;
    };
    let (time, value) = pair.value().split_once('\n')?;
    Some([time.parse().ok()?, value.parse().ok()?])
}

/// Rewrites the aggregates of one grouping. An argument that matches no observations stays as it
/// is, for [`check_calls`](crate::check_calls) to refuse.
pub(crate) fn bind_observations(pattern: &mut GraphPattern) {
    let GraphPattern::Group {
        inner, aggregates, ..
    } = pattern
    else {
        return;
    };
    for (_, aggregate) in aggregates {
        if let AggregateExpression::FunctionCall {
            name: AggregateFunction::Custom(name),
            expr,
            ..
        } = aggregate
            && let Some(Statistic::Trend(_)) = Statistic::of(name)
            && let Expression::Variable(observation) = &*expr
        {
            // A name with `-` cannot clash with a user's variable.
            let parts = ["time", "value"]
                .map(|part| Variable::new_unchecked(format!("{}-{part}", observation.as_str())));
            if add_patterns(inner, observation, &parts) {
                let pairing = Function::Custom(NamedNode::new_unchecked(PAIRING));
                *expr = Expression::FunctionCall(pairing, parts.map(Into::into).into());
            }
        }
    }
}

/// Binds `parts` wherever `pattern` binds `observation`, and returns whether it does so anywhere.
fn add_patterns(pattern: &mut GraphPattern, observation: &Variable, parts: &[Variable; 2]) -> bool {
    match pattern {
        GraphPattern::Bgp { patterns } => {
            let subject = TermPattern::from(observation.clone());
            if !patterns
                .iter()
                .any(|one| one.subject == subject && is_of_observation(one))
            {
                return false;
            }
            for (property, part) in ["resultTime", "hasSimpleResult"].into_iter().zip(parts) {
                let triple = TriplePattern {
                    subject: subject.clone(),
                    predicate: NamedNode::new_unchecked(format!("{SOSA}{property}")).into(),
                    object: part.clone().into(),
                };
                if !patterns.contains(&triple) {
                    patterns.push(triple);
                }
            }
            true
        }
        GraphPattern::Project { inner, variables }
        | GraphPattern::Group {
            inner, variables, ..
        } => {
            let is_bound =
                variables.contains(observation) && add_patterns(inner, observation, parts);
            if is_bound && !variables.contains(&parts[0]) {
                variables.extend_from_slice(parts);
            }
            is_bound
        }
        GraphPattern::Minus { left, .. } => add_patterns(left, observation, parts),
        other => {
            let children = children_mut(other).into_iter();
            let bound = children.map(|child| add_patterns(child, observation, parts));
            Vec::from_iter(bound).contains(&true)
        }
    }
}

/// Whether the pattern says, in SOSA's terms, that its subject is an observation.
fn is_of_observation(triple: &TriplePattern) -> bool {
    match (&triple.predicate, &triple.object) {
        (NamedNodePattern::NamedNode(predicate), TermPattern::NamedNode(class))
            if *predicate == rdf::TYPE =>
        {
            class.as_str().strip_prefix(SOSA) == Some("Observation")
        }
        (NamedNodePattern::NamedNode(predicate), _) => matches!(
            predicate.as_str().strip_prefix(SOSA),
            Some(
                "madeBySensor"
                    | "observedProperty"
                    | "hasFeatureOfInterest"
                    | "hasSimpleResult"
                    | "resultTime"
            )
        ),
        _ => false,
    }
}
