//! Finds the variables whose values depend on the clock or on a random function.

use spargebra::algebra::{AggregateExpression, Expression, Function, GraphPattern};
use spargebra::term::Variable;

use super::walk::{Part, Variables, children, expressions, in_scope, operands};

#[derive(Debug)]
pub(crate) struct Volatility {
    /// The variables that are computed, directly or not, from `NOW()`, `RAND()`, `UUID()` or
    /// `BNODE()`. A variable that only tests the clock, as in `IF(HOURS(NOW()) > 8, "day",
    /// "night")`, is not among them, because it behaves like a filter.
    pub variables: Variables,
    /// The volatile variables that a filter, a join or a grouping reads, and which can therefore
    /// decide what holds.
    pub decisive: Variables,
    /// Whether the passing of time alone can change what holds.
    pub follows_clock: bool,
}

impl Volatility {
    pub fn of(body: &GraphPattern) -> Self {
        let definitions = definitions(body);
        let timed = closure(&definitions, carries_clock);
        let random = closure(&definitions, |expression, random| {
            Part::Expression(expression).is_random()
                || !Part::Expression(expression).variables().is_disjoint(random)
        });
        let variables = &timed | &random;

        let mut tested = Variables::new();
        let mut has_timed_test = false;
        for pattern in Part::Pattern(body).patterns() {
            match pattern {
                GraphPattern::Extend { .. } => continue,
                GraphPattern::Group { variables, .. } => tested.extend(variables.iter().cloned()),
                _ if children(pattern).is_empty() => tested.extend(in_scope(pattern)),
                _ => {}
            }
            for test in expressions(pattern).into_iter().map(Part::Expression) {
                tested.extend(test.variables());
                has_timed_test |=
                    test.reads_clock() && !matches!(pattern, GraphPattern::Group { .. });
            }
        }
        for (_, expression) in definitions
            .iter()
            .filter(|(variable, _)| !variables.contains(variable))
        {
            tested.extend(Part::Expression(expression).variables());
            has_timed_test |= Part::Expression(expression).reads_clock();
        }
        // The inputs of a tested variable count as tested too.
        for _ in 0..definitions.len() {
            for (variable, expression) in &definitions {
                if tested.contains(variable) {
                    tested.extend(Part::Expression(expression).variables());
                }
            }
        }
        Volatility {
            decisive: &variables & &tested,
            follows_clock: has_timed_test
                || definitions.iter().any(|(variable, expression)| {
                    tested.contains(variable) && Part::Expression(expression).reads_clock()
                }),
            variables,
        }
    }
}

/// Returns the variables that a BIND or an aggregate defines, each with its expression.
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

/// Returns whether the time is part of the value, and does not merely choose between values.
fn carries_clock(expression: &Expression, timed: &Variables) -> bool {
    use Expression::*;
    match expression {
        FunctionCall(Function::Now, _) => true,
        Variable(variable) => timed.contains(variable),
        If(_, yes, no) => carries_clock(yes, timed) || carries_clock(no, timed),
        Or(..) | And(..) | Not(_) | Equal(..) | SameTerm(..) | Greater(..) | GreaterOrEqual(..)
        | Less(..) | LessOrEqual(..) | In(..) => false,
        other => operands(other)
            .into_iter()
            .any(|operand| carries_clock(operand, timed)),
    }
}

/// Returns the least set of defined variables that is closed under `is_reached`.
fn closure(
    definitions: &[(&Variable, &Expression)],
    is_reached: impl Fn(&Expression, &Variables) -> bool,
) -> Variables {
    let mut reached = Variables::new();
    loop {
        let before = reached.len();
        for (variable, expression) in definitions {
            if is_reached(expression, &reached) {
                reached.insert((*variable).clone());
            }
        }
        if reached.len() == before {
            return reached;
        }
    }
}
