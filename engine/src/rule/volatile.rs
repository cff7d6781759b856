//! Which variables depend on the clock or on chance.

use spargebra::algebra::{AggregateExpression, Expression, GraphPattern};
use spargebra::term::Variable;

use super::walk::{Part, Variables, children, expressions, in_scope};

#[derive(Debug)]
pub(crate) struct Volatility {
    /// Bound from `NOW()`, `RAND()`, `UUID()` or `BNODE()`, directly or not.
    pub variables: Variables,
    /// Those that a filter, a join or a grouping looks at, so that they can decide what holds.
    pub decisive: Variables,
    /// Time alone can change what holds.
    pub follows_clock: bool,
}

impl Volatility {
    pub fn of(body: &GraphPattern) -> Self {
        let definitions = definitions(body);
        let variables = spread(&definitions, |part| part.is_volatile());
        let timed = spread(&definitions, |part| part.reads_clock());

        let mut looked_at = Variables::new();
        let mut has_timed_test = false;
        for pattern in Part::Pattern(body).patterns() {
            match pattern {
                GraphPattern::Extend { .. } => continue,
                GraphPattern::Group { variables, .. } => {
                    looked_at.extend(variables.iter().cloned())
                }
                _ if children(pattern).is_empty() => looked_at.extend(in_scope(pattern)),
                _ => {}
            }
            for test in expressions(pattern).into_iter().map(Part::Expression) {
                looked_at.extend(test.variables());
                has_timed_test |=
                    test.reads_clock() && !matches!(pattern, GraphPattern::Group { .. });
            }
        }
        // What a looked-at variable is computed from is looked at too.
        for _ in 0..definitions.len() {
            for (variable, expression) in &definitions {
                if looked_at.contains(variable) {
                    looked_at.extend(Part::Expression(expression).variables());
                }
            }
        }
        Volatility {
            decisive: &variables & &looked_at,
            follows_clock: has_timed_test || !timed.is_disjoint(&looked_at),
            variables,
        }
    }
}

pub(crate) fn definitions(body: &GraphPattern) -> Vec<(&Variable, &Expression)> {
    let mut definitions = Vec::new();
    for pattern in Part::Pattern(body).patterns() {
        match pattern {
            GraphPattern::Extend {
                variable,
                expression,
                ..
            } => definitions.push((variable, expression)),
            GraphPattern::Group { aggregates, .. } => {
                for (variable, aggregate) in aggregates {
                    if let AggregateExpression::FunctionCall { expr, .. } = aggregate {
                        definitions.push((variable, expr));
                    }
                }
            }
            _ => {}
        }
    }
    definitions
}

fn spread(
    definitions: &[(&Variable, &Expression)],
    is_source: impl Fn(Part<'_>) -> bool,
) -> Variables {
    let mut reached = Variables::new();
    loop {
        let before = reached.len();
        for (variable, expression) in definitions {
            let part = Part::Expression(expression);
            if is_source(part) || !part.variables().is_disjoint(&reached) {
                reached.insert((*variable).clone());
            }
        }
        if reached.len() == before {
            return reached;
        }
    }
}
