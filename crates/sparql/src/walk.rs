//! Traverses and inspects SPARQL algebra.

use std::collections::BTreeSet;

use spargebra::algebra::{
    AggregateExpression, Expression, Function, GraphPattern, OrderExpression,
};
use spargebra::term::{NamedNodePattern, TermPattern, TriplePattern, Variable};

pub type Variables = BTreeSet<Variable>;

/// Defines, for shared or for mutable references, the functions that return a pattern's child
/// patterns, a pattern's own expressions, and an expression's operands.
macro_rules! direct_parts {
    ($children:ident, $expressions:ident, $operands:ident, $iter:ident $(, $mutable:tt)?) => {
        pub fn $children(pattern: &$($mutable)? GraphPattern) -> Vec<&$($mutable)? GraphPattern> {
            use GraphPattern::*;
            match pattern {
                Bgp { .. } | Path { .. } | Values { .. } => vec![],
                Join { left, right } | LeftJoin { left, right, .. } | Union { left, right } | Minus { left, right } => vec![left, right],
                Filter { inner, .. } | Graph { inner, .. } | Extend { inner, .. } | OrderBy { inner, .. }
                | Project { inner, .. } | Distinct { inner } | Reduced { inner } | Slice { inner, .. }
                | Group { inner, .. } | Service { inner, .. } => vec![inner],
                // LATERAL exists if another crate enables that feature. Queries that use it are
                // refused.
                #[allow(unreachable_patterns)]
                _ => vec![],
            }
        }

        pub fn $expressions(pattern: &$($mutable)? GraphPattern) -> Vec<&$($mutable)? Expression> {
            match pattern {
                GraphPattern::Filter { expr: expression, .. }
                | GraphPattern::Extend { expression, .. }
                | GraphPattern::LeftJoin { expression: Some(expression), .. } => vec![expression],
                GraphPattern::OrderBy { expression, .. } => expression.$iter()
                    .map(|(OrderExpression::Asc(key) | OrderExpression::Desc(key))| key)
                    .collect(),
                GraphPattern::Group { aggregates, .. } => aggregates.$iter()
                    .filter_map(|(_, aggregate)| match aggregate {
                        AggregateExpression::FunctionCall { expr, .. } => Some(expr),
                        AggregateExpression::CountSolutions { .. } => None,
                    })
                    .collect(),
                _ => vec![],
            }
        }

        pub fn $operands(expression: &$($mutable)? Expression) -> Vec<&$($mutable)? Expression> {
            use Expression::*;
            match expression {
                NamedNode(_) | Literal(_) | Variable(_) | Bound(_) | Exists(_) => vec![],
                UnaryPlus(a) | UnaryMinus(a) | Not(a) => vec![a],
                Or(a, b) | And(a, b) | Equal(a, b) | SameTerm(a, b) | Greater(a, b) | GreaterOrEqual(a, b)
                | Less(a, b) | LessOrEqual(a, b) | Add(a, b) | Subtract(a, b) | Multiply(a, b) | Divide(a, b) => vec![a, b],
                If(a, b, c) => vec![a, b, c],
                In(a, list) => std::iter::once(&$($mutable)? **a).chain(list).collect(),
                Coalesce(list) | FunctionCall(_, list) => list.$iter().collect(),
            }
        }
    };
}

direct_parts!(children, expressions, operands, iter);
direct_parts!(children_mut, expressions_mut, operands_mut, iter_mut, mut);

/// A node of the algebra, from which everything below it can be visited.
#[derive(Clone, Copy)]
pub enum Part<'a> {
    Pattern(&'a GraphPattern),
    Expression(&'a Expression),
}

impl<'a> Part<'a> {
    /// Yields this part and all parts within it, including those in EXISTS, each with its depth. It
    /// uses no recursion, so it is safe on a query whose depth has not been checked.
    pub fn with_depths(self) -> impl Iterator<Item = (Part<'a>, usize)> {
        let mut stack = vec![(self, 0)];
        std::iter::from_fn(move || {
            let (part, depth) = stack.pop()?;
            let (patterns, inner) = match part {
                Part::Pattern(pattern) => (children(pattern), expressions(pattern)),
                Part::Expression(Expression::Exists(pattern)) => (vec![&**pattern], vec![]),
                Part::Expression(expression) => (vec![], operands(expression)),
            };
            let parts = patterns
                .into_iter()
                .map(Part::Pattern)
                .chain(inner.into_iter().map(Part::Expression));
            stack.extend(parts.rev().map(|part| (part, depth + 1)));
            Some((part, depth))
        })
    }

    pub fn patterns(self) -> impl Iterator<Item = &'a GraphPattern> {
        self.with_depths().filter_map(|(part, _)| match part {
            Part::Pattern(pattern) => Some(pattern),
            Part::Expression(_) => None,
        })
    }

    pub fn expressions(self) -> impl Iterator<Item = &'a Expression> {
        self.with_depths().filter_map(|(part, _)| match part {
            Part::Pattern(_) => None,
            Part::Expression(expression) => Some(expression),
        })
    }

    /// Returns every variable that occurs in this part, whether or not it is in scope.
    pub fn variables(self) -> Variables {
        let mut variables = Variables::new();
        for (part, _) in self.with_depths() {
            match part {
                Part::Expression(Expression::Variable(variable) | Expression::Bound(variable))
                | Part::Pattern(GraphPattern::Extend { variable, .. }) => {
                    variables.insert(variable.clone());
                }
                Part::Pattern(pattern) if children(pattern).is_empty() => {
                    variables.extend(in_scope(pattern))
                }
                _ => {}
            }
        }
        variables
    }

    pub fn has_exists(self) -> bool {
        self.expressions()
            .any(|expression| matches!(expression, Expression::Exists(_)))
    }

    pub fn reads_clock(self) -> bool {
        self.expressions()
            .any(|expression| matches!(expression, Expression::FunctionCall(Function::Now, _)))
    }

    pub fn is_random(self) -> bool {
        self.expressions()
            .any(|expression| RandomFunction::of(expression).is_some())
    }

    /// Whether this part can give different results on the same data.
    pub fn is_volatile(self) -> bool {
        self.reads_clock() || self.is_random()
    }
}

/// The SPARQL functions that return a new value on each call.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum RandomFunction {
    Rand,
    Uuid,
    StrUuid,
    BlankNode,
}

impl RandomFunction {
    pub const ALL: [Self; 4] = [Self::Rand, Self::Uuid, Self::StrUuid, Self::BlankNode];

    pub fn of(expression: &Expression) -> Option<Self> {
        match expression {
            Expression::FunctionCall(Function::Rand, _) => Some(Self::Rand),
            Expression::FunctionCall(Function::Uuid, _) => Some(Self::Uuid),
            Expression::FunctionCall(Function::StrUuid, _) => Some(Self::StrUuid),
            Expression::FunctionCall(Function::BNode, _) => Some(Self::BlankNode),
            _ => None,
        }
    }
}

/// Applies `change` to every pattern, the innermost first.
pub fn rewrite_patterns(pattern: &mut GraphPattern, change: &mut impl FnMut(&mut GraphPattern)) {
    for child in children_mut(pattern) {
        rewrite_patterns(child, change);
    }
    for expression in expressions_mut(pattern) {
        rewrite_expression(expression, &mut |expression| {
            if let Expression::Exists(inner) = expression {
                rewrite_patterns(inner, change);
            }
        });
    }
    change(pattern);
}

/// Applies `change` to the expression and its operands, the innermost first. It does not enter
/// EXISTS.
pub fn rewrite_expression(expression: &mut Expression, change: &mut dyn FnMut(&mut Expression)) {
    for operand in operands_mut(expression) {
        rewrite_expression(operand, change);
    }
    change(expression);
}

/// Returns the variables that a solution of the pattern may bind.
pub fn in_scope(pattern: &GraphPattern) -> Variables {
    let mut variables = Variables::new();
    pattern.on_in_scope_variable(|variable| {
        variables.insert(variable.clone());
    });
    variables
}

/// Returns the variables that every solution of the pattern binds.
pub fn certain(pattern: &GraphPattern) -> Variables {
    match pattern {
        GraphPattern::Bgp { .. } | GraphPattern::Path { .. } => in_scope(pattern),
        GraphPattern::Values {
            variables,
            bindings,
        } => variables
            .iter()
            .enumerate()
            .filter(|(column, _)| bindings.iter().all(|row| row[*column].is_some()))
            .map(|(_, variable)| variable.clone())
            .collect(),
        GraphPattern::Join { left, right } => &certain(left) | &certain(right),
        GraphPattern::Union { left, right } => &certain(left) & &certain(right),
        GraphPattern::Project { inner, variables }
        | GraphPattern::Group {
            inner, variables, ..
        } => certain(inner)
            .into_iter()
            .filter(|variable| variables.contains(variable))
            .collect(),
        GraphPattern::Extend {
            inner,
            variable,
            expression,
        } => {
            let mut variables = certain(inner);
            let cannot_fail = match expression {
                Expression::Variable(source) => variables.contains(source),
                other => matches!(other, Expression::NamedNode(_) | Expression::Literal(_)),
            };
            variables.extend(cannot_fail.then(|| variable.clone()));
            variables
        }
        _ => children(pattern)
            .first()
            .map(|first| certain(first))
            .unwrap_or_default(),
    }
}

/// Returns the subject, the predicate and the object.
pub fn terms(triple: &TriplePattern) -> [TermPattern; 3] {
    let predicate = match &triple.predicate {
        NamedNodePattern::NamedNode(iri) => TermPattern::NamedNode(iri.clone()),
        NamedNodePattern::Variable(variable) => TermPattern::Variable(variable.clone()),
    };
    [triple.subject.clone(), predicate, triple.object.clone()]
}

/// Returns the operands of a chain of `&&`.
pub fn conjuncts(expression: &Expression) -> Vec<&Expression> {
    match expression {
        Expression::And(a, b) => [conjuncts(a), conjuncts(b)].concat(),
        other => vec![other],
    }
}
