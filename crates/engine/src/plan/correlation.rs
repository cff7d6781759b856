//! Decorrelates OPTIONAL and EXISTS, whose inner pattern may refer to the outer one.
//!
//! SPARQL evaluates EXISTS once for each outer row. To maintain it incrementally, it is rewritten
//! as a join with an independent pattern. If the inner pattern needs outer values, their distinct
//! combinations are joined into it as a seed, as in the magic-sets rewriting.

use spargebra::algebra::{Expression, GraphPattern};

use super::build::{Builder, is_simple};
use super::joins::{combine, joined};
use super::lower::lower;
use super::{JoinKind, Obstacle, Operation};
use crate::expression::{Expr, Operator, Slot};
use crate::rule::walk::{
    Part, Variables, certain, children, children_mut, conjuncts, expressions, in_scope,
};

/// Plans `outer OPTIONAL { inner }`. `operation` is the plan of `outer`.
pub(super) fn optional(
    builder: &mut Builder<'_>,
    operation: Operation,
    outer: &GraphPattern,
    inner: &GraphPattern,
    condition: Option<&Expression>,
) -> Result<Operation, Obstacle> {
    let tests = condition.map(conjuncts).unwrap_or_default();
    if tests
        .iter()
        .all(|test| is_simple(test) || is_local(test, inner, &in_scope(outer)))
    {
        return probe(builder, JoinKind::Optional, operation, outer, inner, tests);
    }
    let used = &Part::Pattern(inner).variables() & &in_scope(outer);
    let used = tests.iter().fold(used, |used, test| {
        &used | &(&Part::Expression(test).variables() & &in_scope(outer))
    });
    let seeded = joined(seed(outer, used)?, inner.clone());
    probe(
        builder,
        JoinKind::Optional,
        operation,
        outer,
        &seeded,
        tests,
    )
}

/// Plans an EXISTS that writes its result to `answer`. `operation` is the plan of `outer`.
pub(super) fn exists(
    builder: &mut Builder<'_>,
    operation: Operation,
    outer: &GraphPattern,
    inner: &GraphPattern,
    answer: Slot,
) -> Result<Operation, Obstacle> {
    let visible = in_scope(outer);
    let (mut core, mut tests) = (inner, Vec::new());
    while let GraphPattern::Filter { expr, inner } = core {
        tests.extend(conjuncts(expr));
        core = inner;
    }
    if is_uncorrelated(core, &visible)
        && tests
            .iter()
            .all(|test| is_simple(test) || is_local(test, core, &visible))
    {
        return probe(
            builder,
            JoinKind::Exists(answer),
            operation,
            outer,
            core,
            tests,
        );
    }
    let mut seeded = inner.clone();
    inject_seed(
        &mut seeded,
        &seed(outer, &Part::Pattern(inner).variables() & &visible)?,
        &visible,
    );
    if !is_uncorrelated(&seeded, &visible) {
        return Err(Obstacle::Correlation);
    }
    probe(
        builder,
        JoinKind::Exists(answer),
        operation,
        outer,
        &seeded,
        Vec::new(),
    )
}

/// Joins `operation` with `inner`. The tests that need no outer value are pushed into `inner`, and
/// the others become the join's condition.
fn probe(
    builder: &mut Builder<'_>,
    kind: JoinKind,
    operation: Operation,
    outer: &GraphPattern,
    inner: &GraphPattern,
    tests: Vec<&Expression>,
) -> Result<Operation, Obstacle> {
    let visible = in_scope(outer);
    let (local, joint): (Vec<_>, Vec<_>) = tests
        .into_iter()
        .partition(|test| is_local(test, inner, &visible));
    let right = builder.pattern(inner, local)?;
    let joint: Vec<Expr> = joint
        .into_iter()
        .map(|test| lower(builder, test))
        .collect::<Result<_, _>>()?;
    let condition = (!joint.is_empty()).then_some(Expr::Call(Operator::And, joint));
    Ok(combine(
        builder,
        kind,
        (operation, outer),
        (right, inner),
        condition,
    ))
}

/// Returns whether `test` has the same result on a row of `pattern` with and without the outer row.
fn is_local(test: &Expression, pattern: &GraphPattern, visible: &Variables) -> bool {
    (&Part::Expression(test).variables() & visible).is_subset(&certain(pattern))
}

/// Returns whether substituting outer values into `pattern` is the same as joining them to its
/// result.
fn is_uncorrelated(pattern: &GraphPattern, visible: &Variables) -> bool {
    let outer_variables = |part: Part<'_>| &part.variables() & visible;
    let is_safe_here = match pattern {
        GraphPattern::Project { inner, variables } => {
            return is_uncorrelated(
                inner,
                &variables
                    .iter()
                    .filter(|name| visible.contains(name))
                    .cloned()
                    .collect(),
            );
        }
        GraphPattern::Filter { expr, inner } => is_local(expr, inner, visible),
        GraphPattern::Extend {
            inner,
            variable,
            expression,
        } => !visible.contains(variable) && is_local(expression, inner, visible),
        GraphPattern::LeftJoin { left, right, .. } | GraphPattern::Minus { left, right } => {
            let mut parts = expressions(pattern)
                .into_iter()
                .map(Part::Expression)
                .chain([Part::Pattern(right)]);
            parts.all(|part| outer_variables(part).is_subset(&certain(left)))
        }
        GraphPattern::Group { .. } => {
            outer_variables(Part::Pattern(pattern)).is_subset(&certain(pattern))
        }
        GraphPattern::Slice { .. } => outer_variables(Part::Pattern(pattern)).is_empty(),
        _ => true,
    };
    is_safe_here
        && children(pattern)
            .into_iter()
            .all(|child| is_uncorrelated(child, visible))
}

/// Returns a pattern for the distinct values that `outer` gives to the variables in `used`.
fn seed(outer: &GraphPattern, used: Variables) -> Result<GraphPattern, Obstacle> {
    if !used.is_subset(&certain(outer)) || Part::Pattern(outer).is_random() {
        return Err(Obstacle::Correlation);
    }
    let projected = GraphPattern::Project {
        inner: outer.clone().into(),
        variables: used.into_iter().collect(),
    };
    Ok(GraphPattern::Distinct {
        inner: projected.into(),
    })
}

/// Joins `seed` in below every operator that needs outer values.
fn inject_seed(pattern: &mut GraphPattern, seed: &GraphPattern, visible: &Variables) {
    match pattern {
        GraphPattern::Union { left, right } => [left, right]
            .into_iter()
            .for_each(|side| inject_seed(side, seed, visible)),
        GraphPattern::Join { left, right } => {
            if !is_uncorrelated(right, visible) {
                inject_seed(right, seed, visible);
            }
            inject_seed(left, seed, visible);
        }
        GraphPattern::Filter { .. }
        | GraphPattern::Extend { .. }
        | GraphPattern::LeftJoin { .. }
        | GraphPattern::Minus { .. } => {
            children_mut(pattern)
                .into_iter()
                .take(1)
                .for_each(|first| inject_seed(first, seed, visible));
        }
        _ => *pattern = joined(seed.clone(), std::mem::take(pattern)),
    }
}
