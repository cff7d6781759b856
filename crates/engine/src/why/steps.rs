//! Breaks a graph pattern into a sequence of conditions.

use std::fmt;

use spargebra::algebra::{Expression, GraphPattern, PropertyPathExpression as Path};
use spargebra::term::{TermPattern, TriplePattern, Variable};

use super::solver::Solution;
use crate::rule::matching::constant;
use crate::rule::walk::{conjuncts, terms};

/// Applying a pattern's steps to the empty pattern, in order, gives the pattern's solutions.
#[derive(Clone, Debug)]
pub(super) enum Step {
    Triple(TriplePattern),
    /// A path, a `VALUES`, a union, a subquery, or a group with a scope of its own.
    Join(GraphPattern),
    Filter(Expression),
    Bind(Variable, Expression),
    Optional(GraphPattern, Option<Expression>),
    Minus(GraphPattern),
}

impl Step {
    /// Whether the step may swap places with a neighbour that also does.
    pub fn commutes(&self) -> bool {
        matches!(self, Step::Triple(_) | Step::Join(_))
    }

    /// A path of no steps matches only a term that some triple has, so it can fail by itself and
    /// still hold once the other steps have bound its ends.
    pub fn may_be_empty_path(&self) -> bool {
        fn may_be_empty(path: &Path) -> bool {
            match path {
                Path::ZeroOrMore(_) | Path::ZeroOrOne(_) => true,
                Path::Reverse(inner) | Path::OneOrMore(inner) => may_be_empty(inner),
                Path::Sequence(first, second) => may_be_empty(first) && may_be_empty(second),
                Path::Alternative(one, other) => may_be_empty(one) || may_be_empty(other),
                Path::NamedNode(_) | Path::NegatedPropertySet(_) => false,
            }
        }
        matches!(self, Step::Join(GraphPattern::Path { path, .. }) if may_be_empty(path))
    }

    pub fn applied_to(&self, before: GraphPattern) -> GraphPattern {
        let left = Box::new(before);
        match self.clone() {
            Step::Triple(triple) => {
                let right = GraphPattern::Bgp {
                    patterns: vec![triple],
                }
                .into();
                GraphPattern::Join { left, right }
            }
            Step::Join(right) => GraphPattern::Join {
                left,
                right: right.into(),
            },
            Step::Filter(expr) => GraphPattern::Filter { expr, inner: left },
            Step::Bind(variable, expression) => GraphPattern::Extend {
                inner: left,
                variable,
                expression,
            },
            Step::Optional(right, expression) => GraphPattern::LeftJoin {
                left,
                right: right.into(),
                expression,
            },
            Step::Minus(right) => GraphPattern::Minus {
                left,
                right: right.into(),
            },
        }
    }

    /// Returns the step as a pattern by itself, in which its triples and variables can be found.
    pub fn alone(&self) -> GraphPattern {
        self.applied_to(GraphPattern::default())
    }
}

impl fmt::Display for Step {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        match self {
            Step::Triple(triple) => triple.fmt(f),
            Step::Join(GraphPattern::Bgp { patterns }) => patterns
                .iter()
                .try_for_each(|triple| write!(f, "{triple} . ")),
            Step::Join(pattern) => pattern.fmt(f),
            Step::Filter(expression) => expression.fmt(f),
            Step::Bind(variable, expression) => write!(f, "BIND({expression} AS {variable})"),
            Step::Optional(pattern, _) => write!(f, "OPTIONAL {{ {pattern} }}"),
            Step::Minus(pattern) => write!(f, "MINUS {{ {pattern} }}"),
        }
    }
}

pub(super) fn steps_of(pattern: &GraphPattern) -> Vec<Step> {
    let (before, own) = match pattern {
        GraphPattern::Bgp { patterns } => {
            return patterns.iter().cloned().map(Step::Triple).collect();
        }
        GraphPattern::Join { left, right } => {
            let steps = Some(steps_of(right)).filter(|steps| steps.iter().all(Step::commutes));
            (
                left,
                steps.unwrap_or_else(|| vec![Step::Join((**right).clone())]),
            )
        }
        GraphPattern::Filter { expr, inner } => (
            inner,
            conjuncts(expr)
                .into_iter()
                .cloned()
                .map(Step::Filter)
                .collect(),
        ),
        GraphPattern::Extend {
            inner,
            variable,
            expression,
        } => (
            inner,
            vec![Step::Bind(variable.clone(), expression.clone())],
        ),
        GraphPattern::LeftJoin {
            left,
            right,
            expression,
        } => (
            left,
            vec![Step::Optional((**right).clone(), expression.clone())],
        ),
        GraphPattern::Minus { left, right } => (left, vec![Step::Minus((**right).clone())]),
        other => return vec![Step::Join(other.clone())],
    };
    [steps_of(before), own].concat()
}

pub(super) fn instantiate(triple: &TriplePattern, solution: &Solution) -> crate::TriplePattern {
    terms(triple).map(|term| match &term {
        TermPattern::Variable(name) => solution.get(name).cloned(),
        other => constant(other),
    })
}
