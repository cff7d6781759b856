//! Evaluates targets, paths and node expressions to sets of nodes.

use oxrdf::vocab::{rdf, rdfs};
use oxrdf::{NamedNode, NamedNodeRef, Term};
use rustc_hash::FxHashSet;
use spargebra::algebra::PropertyPathExpression as Path;

use super::query::{call_function, solutions, value_in};
use super::validate::conforms;
use super::{Outcome, Run};
use crate::model::{NodeExpression, Shape, Target, variable};
use crate::term::into_set;

pub fn focus_nodes(run: &Run<'_>, shape: &Shape) -> Outcome<Vec<Term>> {
    let mut nodes = Vec::new();
    for target in &shape.targets {
        match target {
            Target::Node(node) => nodes.push(node.clone()),
            Target::Class(class) => {
                nodes.extend(walk(run, &type_path(), vec![class.clone().into()], true)?)
            }
            Target::SubjectsOf(property) | Target::ObjectsOf(property) => {
                let triples = run.store.matching([None, Some(property.into()), None])?;
                nodes.extend(triples.into_iter().map(|triple| match target {
                    Target::SubjectsOf(_) => triple.subject.into_owned().into(),
                    _ => triple.object.into_owned(),
                }));
            }
            Target::Select(query, arguments) => {
                let (rows, this) = (solutions(run, query, arguments)?, variable("this"));
                nodes.extend(
                    rows.iter()
                        .filter_map(|row| value_in(query, row, arguments, &this).cloned()),
                );
            }
        }
    }
    Ok(into_set(nodes))
}

pub fn is_instance(run: &Run<'_>, node: &Term, class: &NamedNode) -> Outcome<bool> {
    let classes = walk(run, &type_path(), vec![node.clone()], false)?;
    Ok(classes.iter().any(|other| other.as_ref() == class.into()))
}

pub fn objects(run: &Run<'_>, node: &Term, property: &NamedNode) -> Outcome<Vec<Term>> {
    step(run, property.as_ref(), std::slice::from_ref(node), false)
}

fn step(
    run: &Run<'_>,
    property: NamedNodeRef<'_>,
    from: &[Term],
    is_reversed: bool,
) -> Outcome<Vec<Term>> {
    let mut reached = Vec::new();
    for node in from {
        let (node, property) = (Some(node.as_ref()), Some(property.into()));
        if is_reversed {
            let triples = run.store.matching([None, property, node])?;
            let subjects = triples.iter().map(|triple| triple.subject.into_owned());
            reached.extend(subjects.map(Term::from));
        } else {
            let triples = run.store.matching([node, property, None])?;
            reached.extend(triples.iter().map(|triple| triple.object.into_owned()));
        }
    }
    Ok(reached)
}

pub fn walk(run: &Run<'_>, path: &Path, from: Vec<Term>, is_reversed: bool) -> Outcome<Vec<Term>> {
    let along = |path: &Path, from: Vec<Term>| walk(run, path, from, is_reversed);
    Ok(into_set(match path {
        Path::NamedNode(property) => step(run, property.as_ref(), &from, is_reversed)?,
        Path::Reverse(inner) => walk(run, inner, from, !is_reversed)?,
        Path::Sequence(first, second) if is_reversed => along(first, along(second, from)?)?,
        Path::Sequence(first, second) => along(second, along(first, from)?)?,
        Path::Alternative(a, b) => [along(a, from.clone())?, along(b, from)?].concat(),
        Path::ZeroOrOne(inner) => [along(inner, from.clone())?, from].concat(),
        Path::ZeroOrMore(inner) | Path::OneOrMore(inner) => {
            let mut frontier = match path {
                Path::OneOrMore(_) => along(inner, from)?,
                _ => from,
            };
            let mut reached: FxHashSet<Term> = frontier.iter().cloned().collect();
            while !frontier.is_empty() {
                frontier = along(inner, frontier)?;
                frontier.retain(|node| reached.insert(node.clone()));
            }
            reached.into_iter().collect()
        }
        Path::NegatedPropertySet(_) => unreachable!("SHACL has no way to write a negated path"),
    }))
}

pub fn evaluate(run: &Run<'_>, expression: &NodeExpression, focus: &Term) -> Outcome<Vec<Term>> {
    let each = |parts: &[NodeExpression]| -> Outcome<Vec<Vec<Term>>> {
        run.nested(|| {
            parts
                .iter()
                .map(|part| evaluate(run, part, focus))
                .collect()
        })
    };
    let input = |part: &NodeExpression| run.nested(|| evaluate(run, part, focus));
    Ok(into_set(match expression {
        NodeExpression::This => vec![focus.clone()],
        NodeExpression::Constant(term) => vec![term.clone()],
        NodeExpression::Path(path, from) => walk(run, path, input(from)?, false)?,
        NodeExpression::Filter(shape, from) => {
            let mut kept = Vec::new();
            for node in input(from)? {
                kept.extend(conforms(run, *shape, &node)?.then_some(node));
            }
            kept
        }
        NodeExpression::Union(parts) => each(parts)?.concat(),
        NodeExpression::Intersection(parts) => {
            let common = each(parts)?.into_iter().reduce(|mut common, part| {
                let part: FxHashSet<Term> = part.into_iter().collect();
                common.retain(|node| part.contains(node));
                common
            });
            common.unwrap_or_default()
        }
        NodeExpression::Call(function, arguments) => {
            call_on_each(run, function, &each(arguments)?)?
        }
    }))
}

/// Calls the function with every combination of its arguments' values.
fn call_on_each(
    run: &Run<'_>,
    function: &NamedNode,
    arguments: &[Vec<Term>],
) -> Outcome<Vec<Term>> {
    let count = arguments.iter().fold(1usize, |count, values| {
        count.saturating_mul(values.len().max(1))
    });
    run.store.charge(count)?;
    let mut results = Vec::new();
    for mut number in 0..count {
        let combination = arguments.iter().map(|values| {
            let value = values.get(number % values.len().max(1)).cloned();
            number /= values.len().max(1);
            value
        });
        results.extend(call_function(run, function, combination.collect())?);
    }
    Ok(results)
}

fn type_path() -> Path {
    let superclasses = Path::ZeroOrMore(Box::new(rdfs::SUB_CLASS_OF.into_owned().into()));
    Path::Sequence(Box::new(rdf::TYPE.into_owned().into()), superclasses.into())
}
