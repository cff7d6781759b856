//! Detects a template that would carry a confined sensor's value out of its subtree.

use std::sync::Arc;

use leafward_sparql::time_and_value;
use spargebra::algebra::{Expression, GraphPattern};
use spargebra::term::TermPattern;

use super::catalog::{Catalog, Origin};
use super::domain::{AbstractRow, AbstractValue};
use crate::rule::matching::triple_patterns_of;
use crate::rule::volatile::definitions;
use crate::rule::walk::{Part, Variables};
use crate::{Language, Rule, Sensor, TriplePattern};

fn confined_sensor(binding: &AbstractValue, catalog: &Catalog) -> Option<Arc<Sensor>> {
    match &catalog.origins[binding.confined_source()? as usize] {
        Origin::Sensor(sensor) => Some(sensor.clone()),
        Origin::Group(..) | Origin::Computed(..) | Origin::Fact(_) => None,
    }
}

/// Finds a confined value in abstract rows that bind only the template's variables.
pub(super) fn in_rows<'a>(
    rows: impl Iterator<Item = &'a AbstractRow>,
    catalog: &Catalog,
) -> Option<Arc<Sensor>> {
    let sensors = rows
        .flat_map(|row| &row.bindings)
        .filter_map(|binding| confined_sensor(binding, catalog));
    sensors.min_by(|a, b| a.name.cmp(&b.name))
}

/// Finds a confined value from the text of a rule that could not be interpreted. The test is
/// conservative, so it may name a sensor whose value is not copied.
pub(super) fn in_text(rule: &Rule, catalog: &Catalog) -> Option<Arc<Sensor>> {
    let triple_patterns = match rule.source.language {
        Language::Sparql => copied_patterns(rule),
        Language::Shacl => rule.triple_patterns.clone(),
    };
    let facts = triple_patterns
        .iter()
        .flat_map(|constants| catalog.matching(constants, None));
    facts
        .filter_map(|fact| confined_sensor(&fact.bindings[2], catalog))
        .min_by(|a, b| a.name.cmp(&b.name))
}

/// Returns the patterns whose object can reach the template unchanged.
fn copied_patterns(rule: &Rule) -> Vec<TriplePattern> {
    let mut copied: Variables = rule.template.variables.iter().cloned().collect();
    let definitions = definitions(&rule.body);
    for _ in 0..definitions.len() {
        for (variable, expression) in &definitions {
            if copied.contains(variable)
                && (time_and_value(expression).is_some()
                    || matches!(
                        expression,
                        Expression::Variable(_) | Expression::Coalesce(_) | Expression::If(..)
                    ))
            {
                copied.extend(Part::Expression(expression).variables());
            }
        }
    }
    let is_copied = |term: &TermPattern| matches!(term, TermPattern::Variable(variable) if copied.contains(variable));
    let mut triple_patterns = Vec::new();
    for pattern in Part::Pattern(&rule.body).patterns() {
        match pattern {
            GraphPattern::Bgp { patterns } => {
                let read = patterns
                    .iter()
                    .zip(triple_patterns_of(Part::Pattern(pattern)));
                triple_patterns.extend(
                    read.filter(|(triple, _)| is_copied(&triple.object))
                        .map(|(_, constants)| constants),
                );
            }
            GraphPattern::Path {
                subject, object, ..
            } if is_copied(subject) || is_copied(object) => {
                triple_patterns.extend(triple_patterns_of(Part::Pattern(pattern)));
            }
            _ => {}
        }
    }
    triple_patterns
}
