//! Translates a triple rule and its node expressions into a CONSTRUCT query.

use std::mem::take;

use leafward_sparql::walk::Part;
use oxrdf::Variable;
use spargebra::algebra::{Expression, GraphPattern};
use spargebra::term::{NamedNodePattern, TermPattern, TriplePattern};

use super::condition::conforms;
use super::construct::{Construct, Translated, constant};
use super::inline::inline;
use super::translator::Translator;
use crate::algebra::{all, filter, join, same_term, this, union};
use crate::model::{NodeExpression, variable};

fn extend(inner: GraphPattern, variable: &Variable, expression: Expression) -> GraphPattern {
    GraphPattern::Extend {
        inner: inner.into(),
        variable: variable.clone(),
        expression,
    }
}

pub fn triple_rule(
    translator: &mut Translator<'_>,
    parts: &[NodeExpression; 3],
    mut pattern: GraphPattern,
) -> Translated<Construct> {
    let mut term = |index: usize, name: &str| -> Translated<TermPattern> {
        match &parts[index] {
            NodeExpression::This => Ok(this().into()),
            NodeExpression::Constant(term) if index != 1 || term.is_named_node() => {
                Ok(term.clone().into())
            }
            part => {
                let (inner, value) = bind_nodes(translator, part, take(&mut pattern))?;
                pattern = extend(inner, &variable(name), value.into());
                Ok(variable(name).into())
            }
        }
    };
    let subject = term(0, "subject")?;
    let predicate = term(1, "predicate")?;
    let object = term(2, "object")?;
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

/// Extends the pattern `before`, which binds `?this`. Returns the new pattern, and the variable
/// that it binds to each node of the expression.
fn bind_nodes(
    translator: &mut Translator<'_>,
    expression: &NodeExpression,
    before: GraphPattern,
) -> Translated<(GraphPattern, Variable)> {
    let node = translator.fresh("node-");
    translator.nested(|translator| match expression {
        NodeExpression::This => Ok((before, this())),
        NodeExpression::Constant(term) => Ok((extend(before, &node, constant(term)?), node)),
        NodeExpression::Path(path, from) => {
            let (pattern, from) = bind_nodes(translator, from, before)?;
            Ok((
                join(pattern, translator.path(&from, path, node.clone())?),
                node,
            ))
        }
        NodeExpression::Filter(shape, from) => {
            let (pattern, from) = bind_nodes(translator, from, before)?;
            Ok((filter(pattern, conforms(translator, *shape, &from)?), from))
        }
        NodeExpression::Union(parts) => {
            let mut branches = Vec::new();
            for part in parts {
                translator.charge(Part::Pattern(&before).patterns().count())?;
                let (pattern, value) = bind_nodes(translator, part, before.clone())?;
                branches.push(extend(pattern, &node, value.into()));
            }
            Ok((with_columns(union(branches), &node), node))
        }
        NodeExpression::Intersection(parts) => {
            let (pattern, values) = bind_each(translator, parts, before)?;
            let Some(first) = values.first() else {
                return Ok((with_columns(union(Vec::new()), &node), node));
            };
            let is_first = |other: &Variable| same_term(first, other.clone());
            let test = all(values[1..].iter().map(is_first).collect());
            Ok((filter(pattern, test), first.clone()))
        }
        NodeExpression::Call(function, parts) => {
            let (pattern, values) = bind_each(translator, parts, before)?;
            let arguments = values.into_iter().map(Into::into).collect();
            let result = inline(translator, function, arguments)?;
            let is_bound = Expression::Bound(node.clone());
            Ok((filter(extend(pattern, &node, result), is_bound), node))
        }
    })
}

fn bind_each(
    translator: &mut Translator<'_>,
    parts: &[NodeExpression],
    mut pattern: GraphPattern,
) -> Translated<(GraphPattern, Vec<Variable>)> {
    let mut values = Vec::new();
    for part in parts {
        let value;
        (pattern, value) = bind_nodes(translator, part, pattern)?;
        values.push(value);
    }
    Ok((pattern, values))
}

/// Declares the variables of an empty union, which has no solutions but must have them in scope.
fn with_columns(pattern: GraphPattern, node: &Variable) -> GraphPattern {
    match pattern {
        GraphPattern::Values { bindings, .. } => GraphPattern::Values {
            variables: vec![this(), node.clone()],
            bindings,
        },
        other => other,
    }
}
