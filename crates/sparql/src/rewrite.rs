//! Rewrites that simplify a query's algebra, so that later stages have fewer forms to handle.

use std::mem::take;

use oxrdf::{Literal, Term};
use oxsdatatypes::Double;
use spareval::ExpressionTerm;
use spargebra::algebra::{Expression, GraphPattern, PropertyPathExpression as Path};
use spargebra::term::{GroundTerm, NamedNodePattern, TermPattern, TriplePattern, Variable};

use crate::walk::{Part, certain, in_scope, rewrite_expression, rewrite_patterns};

/// Bound the size of an expression after inlining, which can double with each BIND.
const FILTER_PARTS_MAX: usize = 256;
const BIND_PARTS_MAX: usize = 32;

/// Returns a new variable. Its name contains `-`, so it cannot clash with a user's variable.
fn fresh(kind: &str, count: &mut usize) -> Variable {
    *count += 1;
    Variable::new_unchecked(format!("{kind}-{count}"))
}

/// Replaces blank nodes with variables, and expands property paths until only repetitions and
/// negated sets remain. Also inlines the BINDs through which an expression reads the clock.
pub fn normalize(body: &mut GraphPattern) {
    expand_paths(body);
    if !Part::Pattern(body).reads_clock() {
        return;
    }
    rewrite_patterns(body, &mut |pattern| match pattern {
        GraphPattern::Filter { expr, inner } => inline_clock(expr, inner, FILTER_PARTS_MAX),
        GraphPattern::Extend {
            inner, expression, ..
        } => inline_clock(expression, inner, BIND_PARTS_MAX),
        _ => {}
    });
}

pub(crate) fn expand_paths(body: &mut GraphPattern) {
    let mut count = 0;
    rewrite_patterns(body, &mut |pattern| match pattern {
        GraphPattern::Bgp { patterns } => {
            for triple in patterns {
                name_blank_node(&mut triple.subject);
                name_blank_node(&mut triple.object);
            }
        }
        GraphPattern::Path {
            subject,
            path,
            object,
        } => {
            name_blank_node(subject);
            name_blank_node(object);
            *pattern = expand(subject, path, object, &mut count);
        }
        _ => {}
    });
}

fn name_blank_node(term: &mut TermPattern) {
    if let TermPattern::BlankNode(node) = term {
        *term = Variable::new_unchecked(format!("blank-{}", node.as_str())).into();
    }
}

fn expand(
    subject: &TermPattern,
    path: &Path,
    object: &TermPattern,
    count: &mut usize,
) -> GraphPattern {
    match path {
        Path::NamedNode(predicate) => GraphPattern::Bgp {
            patterns: vec![TriplePattern {
                subject: subject.clone(),
                predicate: predicate.clone().into(),
                object: object.clone(),
            }],
        },
        Path::Reverse(inner) => expand(object, inner, subject, count),
        Path::Sequence(first, second) => {
            let middle = fresh("via", count).into();
            GraphPattern::Join {
                left: expand(subject, first, &middle, count).into(),
                right: expand(&middle, second, object, count).into(),
            }
        }
        Path::Alternative(a, b) => GraphPattern::Union {
            left: expand(subject, a, object, count).into(),
            right: expand(subject, b, object, count).into(),
        },
        _ => {
            let kept = GraphPattern::Path {
                subject: subject.clone(),
                path: path.clone(),
                object: object.clone(),
            };
            match zero_length_path(subject, object).filter(|_| can_be_empty(path)) {
                Some(empty) => GraphPattern::Distinct {
                    inner: GraphPattern::Union {
                        left: kept.into(),
                        right: empty.into(),
                    }
                    .into(),
                },
                None => kept,
            }
        }
    }
}

/// Returns the solution for the zero-length path from a constant. SPARQL has that solution even if
/// the graph does not mention the constant. spareval omits it then, which would make the result
/// depend on which sensors have a reading.
fn zero_length_path(subject: &TermPattern, object: &TermPattern) -> Option<GraphPattern> {
    match (subject, object) {
        (TermPattern::Variable(variable), TermPattern::NamedNode(iri))
        | (TermPattern::NamedNode(iri), TermPattern::Variable(variable)) => {
            Some(GraphPattern::Values {
                variables: vec![variable.clone()],
                bindings: vec![vec![Some(GroundTerm::NamedNode(iri.clone()))]],
            })
        }
        (TermPattern::NamedNode(a), TermPattern::NamedNode(b)) if a == b => {
            Some(GraphPattern::default())
        }
        _ => None,
    }
}

/// Whether the path can match with zero steps.
pub fn can_be_empty(path: &Path) -> bool {
    match path {
        Path::NamedNode(_) | Path::NegatedPropertySet(_) => false,
        Path::ZeroOrMore(_) | Path::ZeroOrOne(_) => true,
        Path::Reverse(inner) | Path::OneOrMore(inner) => can_be_empty(inner),
        Path::Sequence(a, b) => can_be_empty(a) && can_be_empty(b),
        Path::Alternative(a, b) => can_be_empty(a) || can_be_empty(b),
    }
}

/// Turns `BIND(NOW() - ?t AS ?age) FILTER(?age > …)` into a filter on `NOW()` itself, from which
/// the engine can compute when to evaluate the filter again.
fn inline_clock(target: &mut Expression, below: &GraphPattern, parts_max: usize) {
    let size = |expression: &Expression| Part::Expression(expression).with_depths().count();
    let mut inlined = target.clone();
    for (variable, expression) in binds_of_every_row(below) {
        let definition = Part::Expression(expression);
        let is_use =
            |part: &Expression| matches!(part, Expression::Variable(used) if used == variable);
        let uses = Part::Expression(&inlined)
            .expressions()
            .filter(|part| is_use(part));
        let use_count = uses.count();
        if use_count > 0
            && size(&inlined) + use_count * size(expression) <= parts_max
            && !definition.is_random()
            && !definition.has_exists()
        {
            rewrite_expression(&mut inlined, &mut |part| {
                if is_use(part) {
                    *part = expression.clone();
                }
            });
            if definition.reads_clock() {
                target.clone_from(&inlined);
            }
        }
    }
}

/// Returns the BINDs whose expression gives their variable's value on each row of `pattern`, the
/// outermost first.
fn binds_of_every_row(pattern: &GraphPattern) -> Vec<(&Variable, &Expression)> {
    // The other side of a join may bind what this side has left unbound.
    let beside = |side, other| {
        let (bound, set_by_other) = (certain(side), in_scope(other));
        let mut binds = binds_of_every_row(side);
        binds.retain(|(variable, expression)| {
            let read = Part::Expression(expression).variables();
            !set_by_other.contains(variable) && (&read - &bound).is_disjoint(&set_by_other)
        });
        binds
    };
    match pattern {
        GraphPattern::Extend {
            inner,
            variable,
            expression,
        } => {
            let mut binds = binds_of_every_row(inner);
            binds.retain(|(_, earlier)| !Part::Expression(earlier).variables().contains(variable));
            binds.insert(0, (variable, expression));
            binds
        }
        GraphPattern::Join { left, right } => [beside(left, right), beside(right, left)].concat(),
        GraphPattern::LeftJoin { left, right, .. } => beside(left, right),
        GraphPattern::Filter { inner, .. } | GraphPattern::Minus { left: inner, .. } => {
            binds_of_every_row(inner)
        }
        _ => Vec::new(),
    }
}

/// Makes a numeric constant match by value, so that `?room f:light 0` matches the reading 0.0. This
/// applies to the properties for which `is_measured` is true.
pub fn match_numbers_by_value(
    body: &GraphPattern,
    is_measured: &dyn Fn(&str) -> bool,
) -> GraphPattern {
    let mut body = body.clone();
    let mut count = 0;
    rewrite_patterns(&mut body, &mut |pattern| {
        let GraphPattern::Bgp { patterns } = pattern else {
            return;
        };
        let mut tests = Vec::new();
        for triple in patterns {
            if let (NamedNodePattern::NamedNode(predicate), TermPattern::Literal(literal)) =
                (&triple.predicate, &triple.object)
                && is_measured(predicate.as_str())
                && number(literal).is_some()
            {
                let variable = fresh("value", &mut count);
                tests.push(Expression::Equal(
                    Box::new(variable.clone().into()),
                    Box::new(literal.clone().into()),
                ));
                triple.object = variable.into();
            }
        }
        if let Some(expr) = tests
            .into_iter()
            .reduce(|a, b| Expression::And(a.into(), b.into()))
        {
            *pattern = GraphPattern::Filter {
                expr,
                inner: take(pattern).into(),
            };
        }
    });
    body
}

/// Returns the value of a literal of any numeric datatype.
pub fn number(literal: &Literal) -> Option<f64> {
    match ExpressionTerm::from(Term::from(literal.clone())) {
        ExpressionTerm::IntegerLiteral(value) => Some(Double::from(value).into()),
        ExpressionTerm::DecimalLiteral(value) => Some(Double::from(value).into()),
        ExpressionTerm::FloatLiteral(value) => Some(Double::from(value).into()),
        ExpressionTerm::DoubleLiteral(value) => Some(value.into()),
        _ => None,
    }
}
