//! Reads property paths and node expressions.

use oxrdf::Term;
use oxrdf::vocab::rdf;
use spargebra::algebra::PropertyPathExpression as Path;

use super::Read;
use super::reader::{Reader, name};
use crate::model::NodeExpression;
use crate::term::{SH, sh};
use crate::turtle::Statement;

pub fn read_path(reader: &mut Reader<'_>, at: &Statement, node: &Term, depth: usize) -> Read<Path> {
    reader.count_part(at, depth)?;
    if let Term::NamedNode(iri) = node
        && *iri != rdf::NIL
    {
        return Ok(iri.clone().into());
    }
    if reader.starts_list(node) {
        return read_chain(reader, at, node, depth, Path::Sequence);
    }
    for inner in reader.document.about(node) {
        let wrap = match name(inner) {
            Some("alternativePath") => {
                return read_chain(reader, inner, &inner.object, depth, Path::Alternative);
            }
            Some("inversePath") => Path::Reverse,
            Some("zeroOrMorePath") => Path::ZeroOrMore,
            Some("oneOrMorePath") => Path::OneOrMore,
            Some("zeroOrOnePath") => Path::ZeroOrOne,
            _ => continue,
        };
        return read_path(reader, inner, &inner.object, depth + 1).map(|path| wrap(path.into()));
    }
    reader.expected(
        at,
        "a path; write an IRI, a list of paths, or a node such as [ sh:inversePath … ]",
    )
}

fn read_chain(
    reader: &mut Reader<'_>,
    at: &Statement,
    list: &Term,
    depth: usize,
    link: fn(Box<Path>, Box<Path>) -> Path,
) -> Read<Path> {
    let members = reader.list(at, list)?;
    // Each member of the list nests the path one level deeper.
    let depth = depth + members.len();
    let steps: Vec<Path> = members
        .into_iter()
        .map(|step| read_path(reader, at, step, depth))
        .collect::<Read<_>>()?;
    match steps.into_iter().reduce(|a, b| link(a.into(), b.into())) {
        Some(path) => Ok(path),
        None => reader.expected(at, "a list that is not empty"),
    }
}

pub fn read_expression(
    reader: &mut Reader<'_>,
    at: &Statement,
    node: &Term,
    depth: usize,
) -> Read<NodeExpression> {
    reader.count_part(at, depth)?;
    if *node == sh("this").into() {
        return Ok(NodeExpression::This);
    }
    if !node.is_blank_node() {
        return Ok(NodeExpression::Constant(node.clone()));
    }
    if let Some(path) = reader.one(node, "path")? {
        return Ok(NodeExpression::Path(
            read_path(reader, path, &path.object, 0)?,
            read_input(reader, node, depth)?,
        ));
    }
    if let Some(filter) = reader.one(node, "filterShape")? {
        return Ok(NodeExpression::Filter(
            reader.shape_at(filter, &filter.object)?,
            read_input(reader, node, depth)?,
        ));
    }
    if let Some(list) = reader.one(node, "union")? {
        return read_expressions(reader, list, depth).map(NodeExpression::Union);
    }
    if let Some(list) = reader.one(node, "intersection")? {
        return read_expressions(reader, list, depth).map(NodeExpression::Intersection);
    }
    let is_call = |call: &&Statement| {
        let predicate = &call.predicate;
        !predicate.as_str().starts_with(SH)
            && !predicate.as_str().starts_with("http://www.w3.org/1999/")
            && !call.object.is_literal()
    };
    match reader.document.about(node).find(is_call) {
        Some(call) => read_call(reader, call, depth),
        None => reader.expected(at, "a node expression; write sh:this, a constant, a function call, or a node with sh:path, sh:filterShape, sh:union or sh:intersection"),
    }
}

fn read_call(reader: &mut Reader<'_>, at: &Statement, depth: usize) -> Read<NodeExpression> {
    let function = &at.predicate;
    let document = reader.document;
    let located = |message: String| document.error(at, message);
    // An unknown function is reported before any error in its arguments.
    reader.check_call(function, 0).map_err(located)?;
    let is_list = at.object.as_ref() == rdf::NIL.into() || reader.starts_list(&at.object);
    if !is_list {
        return reader.fail(
            at,
            "a function needs a list of arguments; write them between ( and )",
        );
    }
    let arguments = read_expressions(reader, at, depth)?;
    reader
        .check_call(function, arguments.len())
        .map_err(located)?;
    Ok(NodeExpression::Call(function.clone(), arguments))
}

fn read_input(reader: &mut Reader<'_>, node: &Term, depth: usize) -> Read<Box<NodeExpression>> {
    Ok(Box::new(match reader.one(node, "nodes")? {
        Some(at) => read_expression(reader, at, &at.object, depth + 1)?,
        None => NodeExpression::This,
    }))
}

fn read_expressions(
    reader: &mut Reader<'_>,
    at: &Statement,
    depth: usize,
) -> Read<Vec<NodeExpression>> {
    let members = reader.list(at, &at.object)?;
    members
        .into_iter()
        .map(|member| read_expression(reader, at, member, depth + 1))
        .collect()
}
