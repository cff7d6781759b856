//! A triple rule and its node expressions, as a CONSTRUCT query.

use std::mem::take;

use leafward_sparql::walk::Part;
use oxrdf::Variable;
use spargebra::algebra::{Expression, GraphPattern};
use spargebra::term::{NamedNodePattern, TermPattern, TriplePattern};

use super::condition::{all, filter};
use super::construct::{Construct, Writer, Written, constant, this, union};
use crate::bind::join;
use crate::model::{NodeExpression, variable};

fn extend(inner: GraphPattern, variable: &Variable, expression: Expression) -> GraphPattern {
    GraphPattern::Extend {
        inner: inner.into(),
        variable: variable.clone(),
        expression,
    }
}

impl Writer<'_> {
    pub fn triple_rule(
        &mut self,
        parts: &[NodeExpression; 3],
        mut pattern: GraphPattern,
    ) -> Written<Construct> {
        let mut term = |index: usize, name: &str| -> Written<TermPattern> {
            match &parts[index] {
                NodeExpression::This => Ok(this().into()),
                NodeExpression::Constant(term) if index != 1 || term.is_named_node() => {
                    Ok(term.clone().into())
                }
                part => {
                    let (inner, value) = self.nodes(part, take(&mut pattern))?;
                    pattern = extend(inner, &variable(name), value.into());
                    Ok(variable(name).into())
                }
            }
        };
        let (subject, predicate, object) = (
            term(0, "subject")?,
            term(1, "predicate")?,
            term(2, "object")?,
        );
        let predicate = match predicate {
            TermPattern::NamedNode(iri) => NamedNodePattern::NamedNode(iri),
            TermPattern::Variable(name) => NamedNodePattern::Variable(name),
            _ => unreachable!("a predicate that is no IRI is given a variable"),
        };
        Ok(Construct {
            template: vec![TriplePattern {
                subject,
                predicate,
                object,
            }],
            pattern,
            base_iri: None,
        })
    }

    /// `before`, in which `?this` is bound, with a variable for each node of the expression.
    fn nodes(
        &mut self,
        expression: &NodeExpression,
        before: GraphPattern,
    ) -> Written<(GraphPattern, Variable)> {
        let node = self.fresh("node-");
        self.nested(|writer| match expression {
            NodeExpression::This => Ok((before, this())),
            NodeExpression::Constant(term) => Ok((extend(before, &node, constant(term)?), node)),
            NodeExpression::Path(path, from) => {
                let (pattern, from) = writer.nodes(from, before)?;
                Ok((join(pattern, writer.path(&from, path, node.clone())?), node))
            }
            NodeExpression::Filter(shape, from) => {
                let (pattern, from) = writer.nodes(from, before)?;
                Ok((filter(pattern, writer.conforms(*shape, &from)?), from))
            }
            NodeExpression::Union(parts) => {
                let mut branches = Vec::new();
                for part in parts {
                    writer.spend(Part::Pattern(&before).patterns().count())?;
                    let (pattern, value) = writer.nodes(part, before.clone())?;
                    branches.push(extend(pattern, &node, value.into()));
                }
                Ok((with_columns(union(branches), &node), node))
            }
            NodeExpression::Intersection(parts) => {
                let (pattern, values) = writer.each(parts, before)?;
                let Some(first) = values.first() else {
                    return Ok((with_columns(union(Vec::new()), &node), node));
                };
                let is_first = |other: &Variable| {
                    Expression::SameTerm(
                        Box::new(first.clone().into()),
                        Box::new(other.clone().into()),
                    )
                };
                Ok((
                    filter(pattern, all(values[1..].iter().map(is_first).collect())),
                    first.clone(),
                ))
            }
            NodeExpression::Call(function, parts) => {
                let (pattern, values) = writer.each(parts, before)?;
                let result =
                    writer.inline(function, values.into_iter().map(Into::into).collect())?;
                Ok((
                    filter(
                        extend(pattern, &node, result),
                        Expression::Bound(node.clone()),
                    ),
                    node,
                ))
            }
        })
    }

    fn each(
        &mut self,
        parts: &[NodeExpression],
        mut pattern: GraphPattern,
    ) -> Written<(GraphPattern, Vec<Variable>)> {
        let mut values = Vec::new();
        for part in parts {
            let value;
            (pattern, value) = self.nodes(part, pattern)?;
            values.push(value);
        }
        Ok((pattern, values))
    }
}

/// A union of nothing has no rows, but must still have the columns.
fn with_columns(pattern: GraphPattern, node: &Variable) -> GraphPattern {
    match pattern {
        GraphPattern::Values { bindings, .. } => GraphPattern::Values {
            variables: vec![this(), node.clone()],
            bindings,
        },
        other => other,
    }
}
