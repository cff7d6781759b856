//! Constructors for SPARQL algebra, which box their operands.

use oxrdf::{Literal, NamedNode, Variable};
use spargebra::algebra::{Expression, Function, GraphPattern};
use spargebra::term::{TermPattern, TriplePattern};

/// Returns `?this`, the variable for the focus node.
pub(crate) fn this() -> Variable {
    Variable::new_unchecked("this")
}

/// Joins two patterns, and leaves out an empty one.
pub(crate) fn join(left: GraphPattern, right: GraphPattern) -> GraphPattern {
    let is_unit = |pattern: &GraphPattern| *pattern == GraphPattern::default();
    match (is_unit(&left), is_unit(&right)) {
        (true, _) => right,
        (_, true) => left,
        _ => GraphPattern::Join {
            left: left.into(),
            right: right.into(),
        },
    }
}

/// Returns the union of `parts`. The union of no parts has no solutions.
pub(crate) fn union(parts: Vec<GraphPattern>) -> GraphPattern {
    let joined = parts.into_iter().reduce(|a, b| GraphPattern::Union {
        left: a.into(),
        right: b.into(),
    });
    joined.unwrap_or(GraphPattern::Values {
        variables: Vec::new(),
        bindings: Vec::new(),
    })
}

pub(crate) fn triple_pattern(
    subject: &Variable,
    predicate: NamedNode,
    object: impl Into<TermPattern>,
) -> GraphPattern {
    let patterns = vec![TriplePattern {
        subject: subject.clone().into(),
        predicate: predicate.into(),
        object: object.into(),
    }];
    GraphPattern::Bgp { patterns }
}

pub(crate) fn filter(inner: GraphPattern, expr: Expression) -> GraphPattern {
    let inner = Box::new(inner);
    GraphPattern::Filter { expr, inner }
}

pub(crate) fn exists(pattern: GraphPattern) -> Expression {
    Expression::Exists(pattern.into())
}

/// Negates `test`, and cancels a double negation.
pub(crate) fn not(test: Expression) -> Expression {
    match test {
        Expression::Not(inner) => *inner,
        other => Expression::Not(other.into()),
    }
}

pub(crate) fn all(tests: Vec<Expression>) -> Expression {
    let joined = tests
        .into_iter()
        .reduce(|a, b| Expression::And(a.into(), b.into()));
    joined.unwrap_or(Literal::from(true).into())
}

pub(crate) fn any(tests: Vec<Expression>) -> Expression {
    let joined = tests
        .into_iter()
        .reduce(|a, b| Expression::Or(a.into(), b.into()));
    joined.unwrap_or(Literal::from(false).into())
}

/// Makes `test` false where it would be an error.
pub(crate) fn or_false(test: Expression) -> Expression {
    Expression::Coalesce(vec![test, Literal::from(false).into()])
}

pub(crate) fn same_term(a: &Variable, b: impl Into<Expression>) -> Expression {
    Expression::SameTerm(Box::new(a.clone().into()), Box::new(b.into()))
}

/// Calls a function of one argument.
pub(crate) fn call(function: Function, argument: impl Into<Expression>) -> Expression {
    Expression::FunctionCall(function, vec![argument.into()])
}
