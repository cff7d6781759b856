//! Decorrelates OPTIONAL and EXISTS, whose inner pattern may refer to the outer one.
//!
//! SPARQL evaluates EXISTS once for each outer row. To maintain it incrementally, it is rewritten
//! as a join with an independent pattern. If the inner pattern needs outer values, their distinct
//! combinations are joined into it as a seed, as in the magic-sets rewriting.

use spargebra::algebra::{Expression, GraphPattern};

use super::build::{Builder, is_simple};
use super::joins::{Side, combine, joined};
use super::lower::lower;
use super::{JoinKind, Obstacle, Operation};
use crate::expression::{Expr, Operator, Slot};
use crate::rule::walk::{
    Part, Variables, certain, children, children_mut, conjuncts, expressions, in_scope,
};

/// Plans `outer OPTIONAL { inner }`.
pub(super) fn optional(
    builder: &mut Builder<'_>,
    outer: Side<'_>,
    inner: &GraphPattern,
    condition: Option<&Expression>,
) -> Result<Operation, Obstacle> {
    let visible = in_scope(outer.1);
    let tests = condition.map(conjuncts).unwrap_or_default();
    if are_joinable(&tests, inner, &visible) {
        return probe(builder, JoinKind::Optional, outer, inner, tests);
    }
    let mut used = Part::Pattern(inner).variables();
    for test in &tests {
        used.extend(Part::Expression(test).variables());
    }
    let seed = seed(outer.1, &used & &visible)?;
    builder.charge_copies(&seed, 1)?;
    let seeded = joined(seed, inner.clone());
    probe(builder, JoinKind::Optional, outer, &seeded, tests)
}

/// Plans an EXISTS over the rows of `outer`, which writes its result to `answer`.
pub(super) fn exists(
    builder: &mut Builder<'_>,
    outer: Side<'_>,
    inner: &GraphPattern,
    answer: Slot,
) -> Result<Operation, Obstacle> {
    let (kind, visible) = (JoinKind::Exists(answer), in_scope(outer.1));
    let (mut core, mut tests) = (inner, Vec::new());
    while let GraphPattern::Filter { expr, inner } = core {
        tests.extend(conjuncts(expr));
        core = inner;
    }
    if is_uncorrelated(core, &visible) && are_joinable(&tests, core, &visible) {
        return probe(builder, kind, outer, core, tests);
    }
    let used = &Part::Pattern(inner).variables() & &visible;
    let mut seeded = inner.clone();
    let seed = seed(outer.1, used)?;
    let leaves = Part::Pattern(inner)
        .patterns()
        .filter(|part| children(part).is_empty());
    builder.charge_copies(&seed, leaves.count())?;
    inject_seed(&mut seeded, &seed, &visible);
    if !is_uncorrelated(&seeded, &visible) {
        return Err(Obstacle::Correlation);
    }
    probe(builder, kind, outer, &seeded, Vec::new())
}

/// Joins `outer` with `inner`. The tests that need no outer value are pushed into `inner`, and the
/// others become the join's condition.
fn probe(
    builder: &mut Builder<'_>,
    kind: JoinKind,
    outer: Side<'_>,
    inner: &GraphPattern,
    tests: Vec<&Expression>,
) -> Result<Operation, Obstacle> {
    let visible = in_scope(outer.1);
    let (local, joint): (Vec<_>, Vec<_>) = tests
        .into_iter()
        .partition(|test| is_local(test, inner, &visible));
    let right = builder.pattern(inner, local)?;
    let joint: Vec<Expr> = joint
        .into_iter()
        .map(|test| lower(builder, test))
        .collect::<Result<_, _>>()?;
    let condition = (!joint.is_empty()).then_some(Expr::Call(Operator::And, joint));
    Ok(combine(builder, kind, outer, (right, inner), condition))
}

/// Returns whether each test can be either a join's condition or a filter on `inner` alone.
fn are_joinable(tests: &[&Expression], inner: &GraphPattern, visible: &Variables) -> bool {
    let is_joinable = |test: &&Expression| is_simple(test) || is_local(test, inner, visible);
    tests.iter().all(is_joinable)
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
            let projected: Variables = variables.iter().cloned().collect();
            return is_uncorrelated(inner, &(&projected & visible));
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

/// Returns a pattern for the distinct values that `outer` gives to the variables in `used`. It may
/// have further values, which the join with `outer` then ignores.
fn seed(outer: &GraphPattern, used: Variables) -> Result<GraphPattern, Obstacle> {
    if !used.is_subset(&certain(outer)) || Part::Pattern(outer).is_random() {
        return Err(Obstacle::Correlation);
    }
    let projected = GraphPattern::Project {
        inner: required_part(outer, &mut Variables::new()).into(),
        variables: used.into_iter().collect(),
    };
    Ok(GraphPattern::Distinct {
        inner: projected.into(),
    })
}

/// Returns `pattern` without its OPTIONALs, MINUSes and EXISTS tests, and without what depends on
/// them. Those may have seeds of their own, so copying them would double the plan for each one.
///
/// Every solution of `pattern` agrees with a solution of the result on the variables that it
/// certainly binds. The variables that may lose their values are added to `dropped`.
fn required_part(pattern: &GraphPattern, dropped: &mut Variables) -> GraphPattern {
    let is_kept = |expression: &Expression, inner: &GraphPattern, dropped: &Variables| {
        !Part::Expression(expression).has_exists() && is_local(expression, inner, dropped)
    };
    match pattern {
        GraphPattern::LeftJoin { left, right, .. } => {
            dropped.extend(in_scope(right));
            required_part(left, dropped)
        }
        GraphPattern::Minus { left, .. } => required_part(left, dropped),
        GraphPattern::Join { left, right } => GraphPattern::Join {
            left: required_part(left, dropped).into(),
            right: required_part(right, dropped).into(),
        },
        GraphPattern::Union { left, right } => GraphPattern::Union {
            left: required_part(left, dropped).into(),
            right: required_part(right, dropped).into(),
        },
        GraphPattern::Filter { expr, inner } => {
            let required = required_part(inner, dropped);
            let tests = conjuncts(expr).into_iter();
            let kept = tests.filter(|test| is_kept(test, inner, dropped)).cloned();
            match kept.reduce(|a, b| Expression::And(a.into(), b.into())) {
                Some(expr) => GraphPattern::Filter {
                    expr,
                    inner: required.into(),
                },
                None => required,
            }
        }
        GraphPattern::Extend {
            inner,
            variable,
            expression,
        } => {
            let required = required_part(inner, dropped);
            if !is_kept(expression, inner, dropped) {
                dropped.insert(variable.clone());
                return required;
            }
            GraphPattern::Extend {
                inner: required.into(),
                variable: variable.clone(),
                expression: expression.clone(),
            }
        }
        other => other.clone(),
    }
}

/// Joins `seed` in below every operator that needs outer values.
fn inject_seed(pattern: &mut GraphPattern, seed: &GraphPattern, visible: &Variables) {
    match pattern {
        GraphPattern::Union { left, right } => {
            inject_seed(left, seed, visible);
            inject_seed(right, seed, visible);
        }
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
            if let Some(first) = children_mut(pattern).into_iter().next() {
                inject_seed(first, seed, visible);
            }
        }
        _ => *pattern = joined(seed.clone(), std::mem::take(pattern)),
    }
}
