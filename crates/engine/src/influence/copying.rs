//! Whether a template would carry a confined reading out of its subtree.

use std::sync::Arc;

use spargebra::algebra::{Expression, GraphPattern};
use spargebra::term::TermPattern;

use super::catalog::{Catalog, Origin};
use super::cell::{Cell, Possible};
use crate::rule::shape::shapes_read;
use crate::rule::volatile::definitions;
use crate::rule::walk::{Part, Variables};
use crate::{Language, Rule, Sensor, TriplePattern};

fn secret_in(cell: &Cell, catalog: &Catalog) -> Option<Arc<Sensor>> {
    match cell {
        Cell::Literal(Some(source))
            if let Origin::Sensor(sensor) = &catalog.origins[*source as usize] =>
        {
            Some(sensor.clone())
        }
        _ => None,
    }
}

/// The rows hold the template's variables alone.
pub(super) fn in_rows<'a>(
    rows: impl Iterator<Item = &'a Possible>,
    catalog: &Catalog,
) -> Option<Arc<Sensor>> {
    let secrets = rows
        .flat_map(|row| &row.cells)
        .filter_map(|cell| secret_in(cell, catalog));
    secrets.min_by(|a, b| a.name.cmp(&b.name))
}

/// For a rule that could not be traced. In doubt, it says yes.
pub(super) fn in_text(rule: &Rule, catalog: &Catalog) -> Option<Arc<Sensor>> {
    let shapes = match rule.source.language {
        Language::Sparql => shapes_behind_template(rule),
        Language::Shacl => rule.shapes.clone(),
    };
    let facts = shapes
        .iter()
        .flat_map(|shape| catalog.matching(shape, None));
    facts
        .filter_map(|fact| secret_in(&fact.cells[2], catalog))
        .min_by(|a, b| a.name.cmp(&b.name))
}

/// The patterns whose object can reach the template unchanged.
fn shapes_behind_template(rule: &Rule) -> Vec<TriplePattern> {
    let mut copied: Variables = rule.template.variables.iter().cloned().collect();
    let definitions = definitions(&rule.body);
    for _ in 0..definitions.len() {
        for (variable, expression) in &definitions {
            if copied.contains(variable)
                && matches!(
                    expression,
                    Expression::Variable(_) | Expression::Coalesce(_) | Expression::If(..)
                )
            {
                copied.extend(Part::Expression(expression).variables());
            }
        }
    }
    let is_copied = |term: &TermPattern| matches!(term, TermPattern::Variable(variable) if copied.contains(variable));
    let mut shapes = Vec::new();
    for pattern in Part::Pattern(&rule.body).patterns() {
        match pattern {
            GraphPattern::Bgp { patterns } => {
                let read = patterns.iter().zip(shapes_read(Part::Pattern(pattern)));
                shapes.extend(
                    read.filter(|(triple, _)| is_copied(&triple.object))
                        .map(|(_, shape)| shape),
                );
            }
            GraphPattern::Path {
                subject, object, ..
            } if is_copied(subject) || is_copied(object) => {
                shapes.extend(shapes_read(Part::Pattern(pattern)));
            }
            _ => {}
        }
    }
    shapes
}
