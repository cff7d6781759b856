//! Reads property paths and node expressions.

use oxrdf::Term;
use oxrdf::vocab::rdf;
use spargebra::algebra::PropertyPathExpression as Path;

use super::values::name;
use super::{Read, Reader};
use crate::model::NodeExpression;
use crate::term::{SH, sh};
use crate::turtle::Statement;

impl Reader<'_> {
    pub(super) fn path(&mut self, at: &Statement, node: &Term, depth: usize) -> Read<Path> {
        self.count_part(at, depth)?;
        if let Term::NamedNode(iri) = node
            && *iri != rdf::NIL
        {
            return Ok(iri.clone().into());
        }
        if self.objects(node, rdf::FIRST).next().is_some() {
            return self.chain(at, node, depth, Path::Sequence);
        }
        for inner in self.document.about(node) {
            let wrap = match name(inner) {
                Some("alternativePath") => {
                    return self.chain(inner, &inner.triple.object, depth, Path::Alternative);
                }
                Some("inversePath") => Path::Reverse,
                Some("zeroOrMorePath") => Path::ZeroOrMore,
                Some("oneOrMorePath") => Path::OneOrMore,
                Some("zeroOrOnePath") => Path::ZeroOrOne,
                _ => continue,
            };
            return Ok(wrap(
                self.path(inner, &inner.triple.object, depth + 1)?.into(),
            ));
        }
        self.expected(
            at,
            "a path; write an IRI, a list of paths, or a node such as [ sh:inversePath … ]",
        )
    }

    fn chain(
        &mut self,
        at: &Statement,
        list: &Term,
        depth: usize,
        link: fn(Box<Path>, Box<Path>) -> Path,
    ) -> Read<Path> {
        let members = self.list(at, list)?;
        // Each member of the list nests the path one level deeper.
        let depth = depth + members.len();
        let steps: Vec<Path> = members
            .into_iter()
            .map(|step| self.path(at, step, depth))
            .collect::<Read<_>>()?;
        match steps.into_iter().reduce(|a, b| link(a.into(), b.into())) {
            Some(path) => Ok(path),
            None => self.expected(at, "a list that is not empty"),
        }
    }

    pub(super) fn expression(
        &mut self,
        at: &Statement,
        node: &Term,
        depth: usize,
    ) -> Read<NodeExpression> {
        self.count_part(at, depth)?;
        if *node == sh("this").into() {
            return Ok(NodeExpression::This);
        }
        if !node.is_blank_node() {
            return Ok(NodeExpression::Constant(node.clone()));
        }
        if let Some(path) = self.one(node, "path")? {
            return Ok(NodeExpression::Path(
                self.path(path, &path.triple.object, 0)?,
                self.input(node, depth)?,
            ));
        }
        if let Some(filter) = self.one(node, "filterShape")? {
            return Ok(NodeExpression::Filter(
                self.shape_at(filter, &filter.triple.object)?,
                self.input(node, depth)?,
            ));
        }
        if let Some(list) = self.one(node, "union")? {
            return Ok(NodeExpression::Union(self.expressions(list, depth)?));
        }
        if let Some(list) = self.one(node, "intersection")? {
            return Ok(NodeExpression::Intersection(self.expressions(list, depth)?));
        }
        let is_call = |call: &&Statement| {
            let predicate = &call.triple.predicate;
            !predicate.as_str().starts_with(SH)
                && !predicate.as_str().starts_with("http://www.w3.org/1999/")
                && !call.triple.object.is_literal()
        };
        match self.document.about(node).find(is_call) {
            Some(call) => self.call(call, depth),
            None => self.expected(at, "a node expression; write sh:this, a constant, a function call, or a node with sh:path, sh:filterShape, sh:union or sh:intersection"),
        }
    }

    fn call(&mut self, at: &Statement, depth: usize) -> Read<NodeExpression> {
        let function = &at.triple.predicate;
        let document = self.document;
        let located = |message: String| document.error(at, message);
        // An unknown function is reported before any error in its arguments.
        self.check_call(function, 0).map_err(located)?;
        let is_list = at.triple.object.as_ref() == rdf::NIL.into()
            || self.objects(&at.triple.object, rdf::FIRST).next().is_some();
        if !is_list {
            return self.fail(
                at,
                "a function needs a list of arguments; write them between ( and )",
            );
        }
        let arguments = self.expressions(at, depth)?;
        self.check_call(function, arguments.len())
            .map_err(located)?;
        Ok(NodeExpression::Call(function.clone(), arguments))
    }

    fn input(&mut self, node: &Term, depth: usize) -> Read<Box<NodeExpression>> {
        Ok(Box::new(match self.one(node, "nodes")? {
            Some(at) => self.expression(at, &at.triple.object, depth + 1)?,
            None => NodeExpression::This,
        }))
    }

    fn expressions(&mut self, at: &Statement, depth: usize) -> Read<Vec<NodeExpression>> {
        let members = self.list(at, &at.triple.object)?;
        members
            .into_iter()
            .map(|member| self.expression(at, member, depth + 1))
            .collect()
    }
}
