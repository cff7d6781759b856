//! OPTIONAL and EXISTS, whose inner pattern may refer to the outer one.
//!
//! SPARQL evaluates EXISTS once for each outer row. To follow changes, it is turned into a pattern
//! evaluated on its own and a join.

use spargebra::algebra::{Expression, GraphPattern};

use super::build::{Builder, is_simple};
use super::joins::joined;
use super::{Kind, Obstacle, Operation};
use crate::expression::{Expr, Operator, Slot};
use crate::rule::walk::{
    Part, Variables, certain, children, children_mut, conjuncts, expressions, in_scope,
};

impl Builder<'_> {
    /// `operation` is the plan of `outer`.
    pub(super) fn optional(
        &mut self,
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
            return self.probe(Kind::Optional, operation, outer, inner, tests);
        }
        let used = &Part::Pattern(inner).variables() & &in_scope(outer);
        let used = tests.iter().fold(used, |used, test| {
            &used | &(&Part::Expression(test).variables() & &in_scope(outer))
        });
        let seeded = joined(seed(outer, used)?, inner.clone());
        self.probe(Kind::Optional, operation, outer, &seeded, tests)
    }

    /// `operation` is the plan of `outer`.
    pub(super) fn exists(
        &mut self,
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
        if stands_alone(core, &visible)
            && tests
                .iter()
                .all(|test| is_simple(test) || is_local(test, core, &visible))
        {
            return self.probe(Kind::Exists(answer), operation, outer, core, tests);
        }
        let mut seeded = inner.clone();
        sow(
            &mut seeded,
            &seed(outer, &Part::Pattern(inner).variables() & &visible)?,
            &visible,
        );
        if !stands_alone(&seeded, &visible) {
            return Err(Obstacle::Correlation);
        }
        self.probe(Kind::Exists(answer), operation, outer, &seeded, Vec::new())
    }

    fn probe(
        &mut self,
        kind: Kind,
        operation: Operation,
        outer: &GraphPattern,
        inner: &GraphPattern,
        tests: Vec<&Expression>,
    ) -> Result<Operation, Obstacle> {
        let visible = in_scope(outer);
        let (local, joint): (Vec<_>, Vec<_>) = tests
            .into_iter()
            .partition(|test| is_local(test, inner, &visible));
        let right = self.pattern(inner, local)?;
        let joint: Vec<Expr> = joint
            .into_iter()
            .map(|test| self.lower(test))
            .collect::<Result<_, _>>()?;
        let condition = (!joint.is_empty()).then_some(Expr::Call(Operator::And, joint));
        Ok(self.combine(kind, (operation, outer), (right, inner), condition))
    }
}

/// Whether `test` gives the same on a row of `pattern` with or without the outer row.
fn is_local(test: &Expression, pattern: &GraphPattern, visible: &Variables) -> bool {
    (&Part::Expression(test).variables() & visible).is_subset(&certain(pattern))
}

/// Whether putting outer values into `pattern` is the same as joining them to its result.
fn stands_alone(pattern: &GraphPattern, visible: &Variables) -> bool {
    let borrowed = |part: Part<'_>| &part.variables() & visible;
    let is_safe_here = match pattern {
        GraphPattern::Project { inner, variables } => {
            return stands_alone(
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
            parts.all(|part| borrowed(part).is_subset(&certain(left)))
        }
        GraphPattern::Group { .. } => borrowed(Part::Pattern(pattern)).is_subset(&certain(pattern)),
        GraphPattern::Slice { .. } => borrowed(Part::Pattern(pattern)).is_empty(),
        _ => true,
    };
    is_safe_here
        && children(pattern)
            .into_iter()
            .all(|child| stands_alone(child, visible))
}

/// The distinct values that `outer` gives to `used`.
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
fn sow(pattern: &mut GraphPattern, seed: &GraphPattern, visible: &Variables) {
    match pattern {
        GraphPattern::Union { left, right } => [left, right]
            .into_iter()
            .for_each(|side| sow(side, seed, visible)),
        GraphPattern::Join { left, right } => {
            if !stands_alone(right, visible) {
                sow(right, seed, visible);
            }
            sow(left, seed, visible);
        }
        GraphPattern::Filter { .. }
        | GraphPattern::Extend { .. }
        | GraphPattern::LeftJoin { .. }
        | GraphPattern::Minus { .. } => {
            children_mut(pattern)
                .into_iter()
                .take(1)
                .for_each(|first| sow(first, seed, visible));
        }
        _ => *pattern = joined(seed.clone(), std::mem::take(pattern)),
    }
}
