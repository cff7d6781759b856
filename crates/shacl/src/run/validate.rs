//! Checks whether a node conforms to a shape, and reports the violations if it does not.

use std::collections::BTreeMap;

use leafward_sparql::rewrite::number;
use oxrdf::{Graph, NamedNode, Term};
use rustc_hash::FxHashSet;
use spargebra::algebra::PropertyPathExpression as Path;

use super::nodes::{evaluate, focus_nodes, is_instance, objects, walk};
use super::query::{holds, solutions, value_in};
use super::{Outcome, Run, shape_bindings};
use crate::model::{Check, Constraint, Query, Shape, ShapeId, variable};
use crate::term::{is_true, is_well_formed};
use crate::{InferError, Options, Shapes};

/// The approximate cost of compiling and evaluating one SPARQL test.
const TEST_STEPS: usize = 10;

/// One validation result, with the fields of a `sh:ValidationResult`.
#[derive(Clone, Debug, PartialEq, Eq)]
pub struct Violation {
    pub focus: Term,
    pub path: Option<Path>,
    pub value: Option<Term>,
    pub shape: Term,
    pub component: NamedNode,
    pub severity: Term,
}

/// The offending value, if any, and the offending property if that is not the shape's path.
type Finding = (Option<Term>, Option<NamedNode>);

pub fn validate(shapes: &Shapes, data: &Graph, options: &Options) -> Outcome<Vec<Violation>> {
    let run = &Run::new(shapes, data, options);
    let mut violations = Vec::new();
    let shapes = run.model.shapes.iter().enumerate();
    for (id, shape) in shapes.filter(|(_, shape)| !shape.is_deactivated) {
        for focus in focus_nodes(run, shape)? {
            violations.extend(violations_of(run, id, &focus, false)?);
        }
    }
    Ok(violations)
}

pub fn conforms(run: &Run<'_>, id: ShapeId, node: &Term) -> Outcome<bool> {
    Ok(run.model.shapes[id].is_deactivated || meets_constraints(run, id, node)?)
}

/// Checks the shape's constraints, even if the shape is deactivated.
pub fn meets_constraints(run: &Run<'_>, id: ShapeId, node: &Term) -> Outcome<bool> {
    Ok(violations_of(run, id, node, true)?.is_empty())
}

pub fn conforming_count(run: &Run<'_>, shapes: &[ShapeId], node: &Term) -> Outcome<usize> {
    shapes
        .iter()
        .map(|shape| conforms(run, *shape, node).map(usize::from))
        .sum()
}

fn violations_of(
    run: &Run<'_>,
    id: ShapeId,
    focus: &Term,
    stop_at_first: bool,
) -> Outcome<Vec<Violation>> {
    let shape = &run.model.shapes[id];
    run.unless_recursive(id, focus, || check_shape(run, shape, focus, stop_at_first))
}

fn check_shape(
    run: &Run<'_>,
    shape: &Shape,
    focus: &Term,
    stop_at_first: bool,
) -> Outcome<Vec<Violation>> {
    let values = match &shape.path {
        Some(path) => walk(run, path, vec![focus.clone()], false)?,
        None => vec![focus.clone()],
    };
    let mut violations = Vec::new();
    for (component, constraint) in &shape.constraints {
        run.store.charge(1 + values.len())?;
        if let Constraint::Property(inner) = constraint
            && !run.model.shapes[*inner].is_deactivated
        {
            for value in &values {
                violations.extend(violations_of(run, *inner, value, stop_at_first)?);
            }
        }
        let findings = findings_of(run, shape, constraint, focus, &values)?;
        violations.extend(findings.into_iter().map(|(value, property)| Violation {
            focus: focus.clone(),
            path: property.map(Path::from).or_else(|| shape.path.clone()),
            value,
            shape: shape.node.clone(),
            component: component.clone(),
            severity: shape.severity.clone(),
        }));
        if stop_at_first && !violations.is_empty() {
            break;
        }
    }
    Ok(violations)
}

fn findings_of(
    run: &Run<'_>,
    shape: &Shape,
    constraint: &Constraint,
    focus: &Term,
    values: &[Term],
) -> Outcome<Vec<Finding>> {
    let at = |value: &Term| (Some(value.clone()), None);
    let unless = |is_met: bool| -> Vec<Finding> { vec![(None, None); usize::from(!is_met)] };
    let mut findings = Vec::new();
    match constraint {
        Constraint::Each(check) => {
            for value in values {
                findings.extend((!passes(run, shape, check, focus, value)?).then(|| at(value)));
            }
        }
        Constraint::Count {
            min,
            max,
            qualified,
            siblings,
        } => {
            let mut count = 0;
            for value in values {
                let is_counted = qualified.map_or(Ok(true), |shape| conforms(run, shape, value))?
                    && conforming_count(run, siblings, value)? == 0;
                count += usize::from(is_counted);
            }
            findings = unless(count >= *min && max.is_none_or(|max| count <= max));
        }
        Constraint::UniqueLang => {
            let mut counts: BTreeMap<&str, usize> = BTreeMap::new();
            for value in values {
                if let Term::Literal(literal) = value
                    && let Some(language) = literal.language()
                {
                    *counts.entry(language).or_default() += 1;
                }
            }
            findings.extend(counts.values().flat_map(|count| unless(*count == 1)));
        }
        Constraint::Equals(property) | Constraint::Disjoint(property) => {
            let others = objects(run, focus, property)?;
            let [own, others] =
                [values, &others].map(|terms| terms.iter().collect::<FxHashSet<_>>());
            match constraint {
                Constraint::Equals(_) => {
                    findings.extend(own.symmetric_difference(&others).map(|value| at(value)))
                }
                _ => findings.extend(own.intersection(&others).map(|value| at(value))),
            }
        }
        Constraint::Compare(property, test) => {
            for other in objects(run, focus, property)? {
                run.store.charge(values.len() * TEST_STEPS)?;
                let fails = |value: &&Term| {
                    let pair = [
                        (variable("value"), (*value).clone()),
                        (variable("other"), other.clone()),
                    ];
                    holds(test, &pair) != Some(true)
                };
                findings.extend(values.iter().filter(fails).map(at));
            }
        }
        Constraint::HasValue(wanted) => findings = unless(has_value(run, shape, values, wanted)),
        Constraint::Closed(allowed) => {
            for value in values {
                let triples = run.store.matching([Some(value.as_ref()), None, None])?;
                let extra = triples
                    .iter()
                    .filter(|triple| !allowed.iter().any(|iri| *iri == triple.predicate));
                for triple in extra {
                    let property = triple.predicate.into_owned();
                    findings.push((Some(triple.object.into_owned()), Some(property)));
                }
            }
        }
        Constraint::Property(_) => {}
        Constraint::Select(query, arguments) => {
            findings = sparql_findings(run, shape, query, arguments, focus)?
        }
    }
    Ok(findings)
}

fn has_value(run: &Run<'_>, shape: &Shape, values: &[Term], wanted: &Term) -> bool {
    let mut last = shape.path.as_ref();
    while let Some(Path::Sequence(_, second)) = last {
        last = Some(second);
    }
    let as_number = |term: &Term| match (last, term) {
        (Some(Path::NamedNode(property)), Term::Literal(literal))
            if run.is_measured(property.as_str()) =>
        {
            number(literal)
        }
        _ => None,
    };
    values.contains(wanted)
        || as_number(wanted)
            .is_some_and(|wanted| values.iter().any(|value| as_number(value) == Some(wanted)))
}

fn sparql_findings(
    run: &Run<'_>,
    shape: &Shape,
    query: &Query,
    arguments: &[(oxrdf::Variable, Term)],
    focus: &Term,
) -> Outcome<Vec<Finding>> {
    let bindings = [&shape_bindings(shape, focus), arguments].concat();
    let mut findings = Vec::new();
    for row in solutions(run, query, &bindings)? {
        let get = |name| value_in(query, &row, &[], &variable(name)).cloned();
        if get("failure").is_some_and(|failure| is_true(&failure)) {
            return Err(InferError::Failure(shape.node.to_string()));
        }
        let value = get("value").or_else(|| shape.path.is_none().then(|| focus.clone()));
        findings.push((value, get("path").and_then(|path| path.try_into().ok())));
    }
    Ok(findings)
}

fn passes(
    run: &Run<'_>,
    shape: &Shape,
    check: &Check,
    focus: &Term,
    value: &Term,
) -> Outcome<bool> {
    Ok(match check {
        Check::Class(class) => is_instance(run, value, class)?,
        Check::Datatype(datatype) => {
            matches!(value, Term::Literal(literal) if literal.datatype() == *datatype && is_well_formed(literal))
        }
        Check::Test(test) => {
            run.store.charge(TEST_STEPS)?;
            holds(test, &[(variable("value"), value.clone())]) == Some(true)
        }
        Check::In(members) => members.contains(value),
        Check::Not(inner) => !conforms(run, *inner, value)?,
        Check::And(shapes) => conforming_count(run, shapes, value)? == shapes.len(),
        Check::Or(shapes) => conforming_count(run, shapes, value)? > 0,
        Check::Xone(shapes) => conforming_count(run, shapes, value)? == 1,
        Check::Ask(query, arguments) => {
            let own = vec![(variable("value"), value.clone())];
            let bindings = [shape_bindings(shape, focus), own, arguments.clone()].concat();
            !solutions(run, query, &bindings)?.is_empty()
        }
        Check::Expression(expression) => {
            matches!(&evaluate(run, expression, value)?[..], [only] if is_true(only))
        }
    })
}
