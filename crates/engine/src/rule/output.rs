//! Checks the template of a rule with `output: readings`, and finds the rules that observe it.

use std::collections::BTreeSet;
use std::sync::Arc;

use spargebra::algebra::{Expression, GraphPattern};
use spargebra::term::TermPattern;

use super::Rule;
use super::matching::{constant, may_match_observation};
use super::syntax::error_at_word;
use super::template::TemplateTerm;
use super::volatile::Volatility;
use super::walk::{Part, terms};
use crate::computed::sensor_name;
use crate::expression::Slot;
use crate::vocabulary::TERMS;
use crate::{Sensor, TextError, Value, ValueType};

/// The template `feature property value`.
#[derive(Debug)]
pub(crate) struct Output {
    /// The slot of a variable, or else a constant.
    feature: Result<Slot, Value>,
    pub property: Value,
    pub value_slot: Slot,
}

impl Output {
    /// Also makes the rule's value follow the clock, if it is computed from `NOW()`.
    pub(super) fn of(rule: &mut Rule) -> Result<Output, TextError> {
        use TemplateTerm::{Constant, Variable};
        let refuse = || {
            let message = "with `output: readings`, the template must be one triple of a feature, a constant property and a variable for the value, such as `?room f:dewPoint ?dew`";
            error_at_word(&rule.source.text, "CONSTRUCT", message)
        };
        let [[feature, Constant(property), Variable(value_slot)]] = &rule.template.triples[..]
        else {
            return Err(refuse());
        };
        let feature = match feature {
            _ if *property == TERMS.rdf_type => return Err(refuse()),
            Variable(slot) if slot != value_slot => Ok(*slot),
            Constant(iri) if iri.as_iri().is_some() => Err(iri.clone()),
            _ => return Err(refuse()),
        };
        if rule
            .volatility
            .variables
            .contains(&rule.template.variables[*value_slot])
        {
            // Only a variable that is tested is evaluated again as time passes.
            rule.body = GraphPattern::Filter {
                expr: Expression::Bound(rule.template.variables[*value_slot].clone()),
                inner: std::mem::take(&mut rule.body).into(),
            };
            rule.volatility = Volatility::of(&rule.body);
        }
        Ok(Output {
            feature,
            property: property.clone(),
            value_slot: *value_slot,
        })
    }

    /// Returns the slot of the rule's only key variable, unless the feature is a constant.
    pub fn feature_slot(&self) -> Option<Slot> {
        self.feature.as_ref().ok().copied()
    }

    /// Returns the sensor of the group with this key. Its type is nominal, since it takes no raw
    /// values.
    pub fn sensor(&self, rule: &str, key: &[Value]) -> Option<Arc<Sensor>> {
        Some(Arc::new(Sensor {
            name: sensor_name(rule, key),
            feature: self.feature.as_ref().err().or(key.first())?.clone(),
            property: self.property.clone(),
            value_type: ValueType::Number,
            max_age: None,
            missing: Vec::new(),
            confined_to: None,
            facts: Vec::new(),
            decoding: None,
        }))
    }
}

/// Returns the properties whose observations the rule can match, or `None` if its text does not
/// limit them.
pub(crate) fn observed_properties(rule: &Rule) -> Option<BTreeSet<Value>> {
    let mut properties = BTreeSet::new();
    if !rule.triple_patterns.iter().any(may_match_observation) {
        return Some(properties);
    }
    if rule
        .shacl
        .as_ref()
        .is_some_and(|shacl| shacl.obstacle.is_some())
    {
        return None;
    }
    let bodies = std::iter::once(&rule.body).chain(rule.clear_when.iter().map(|own| &own.body));
    for pattern in bodies.flat_map(|body| Part::Pattern(body).patterns()) {
        match pattern {
            GraphPattern::Bgp { patterns } => {
                let constants = |triple| terms(triple).each_ref().map(constant);
                let property_of = |observation: &TermPattern| {
                    let about = patterns
                        .iter()
                        .filter(|other| other.subject == *observation);
                    about
                        .map(constants)
                        .find_map(|[_, predicate, object]| match predicate? {
                            predicate if predicate == TERMS.observed_property => object.map(Some),
                            // The name of a computed sensor ends in a bracket.
                            predicate if predicate == TERMS.made_by_sensor => {
                                (!object?.as_iri()?.ends_with("%29")).then_some(None)
                            }
                            _ => None,
                        })
                };
                for triple in patterns
                    .iter()
                    .filter(|one| may_match_observation(&constants(one)))
                {
                    properties.extend(property_of(&triple.subject)?);
                }
            }
            GraphPattern::Path { .. } => {
                let steps = super::matching::triple_patterns_of(Part::Pattern(pattern));
                if steps.iter().any(may_match_observation) {
                    return None;
                }
            }
            _ => {}
        }
    }
    Some(properties)
}
