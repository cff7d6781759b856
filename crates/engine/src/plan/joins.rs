//! Chooses the order of joins.
//!
//! The static parts that share variables are joined first, once, into tables. A greedy search then
//! builds a left-deep tree, and prefers a part that shares variables with those before it.

use spargebra::algebra::{Expression, GraphPattern};
use spargebra::term::{TermPattern, TriplePattern, Variable};

use super::build::{Builder, InputKind, take_ready};
use super::{JoinKind, JoinSpec, Obstacle, Operation, Pattern};
use crate::expression::Expr;
use crate::rule::matching::constant;
use crate::rule::rewrite::can_be_empty;
use crate::rule::walk::{Part, Variables, certain, in_scope, terms};

/// One input of a join: a plan, and the pattern that it was made from.
pub(super) type Side<'p> = (Operation, &'p GraphPattern);

pub(super) fn joined(left: GraphPattern, right: GraphPattern) -> GraphPattern {
    match (left, right) {
        (GraphPattern::Bgp { mut patterns }, GraphPattern::Bgp { patterns: more }) => {
            patterns.extend(more);
            GraphPattern::Bgp { patterns }
        }
        (left, right) => GraphPattern::Join {
            left: left.into(),
            right: right.into(),
        },
    }
}

fn flatten(pattern: &GraphPattern, parts: &mut Vec<GraphPattern>) {
    match pattern {
        GraphPattern::Bgp { patterns } => {
            parts.extend(patterns.iter().map(|triple| GraphPattern::Bgp {
                patterns: vec![triple.clone()],
            }));
        }
        GraphPattern::Join { left, right } => {
            flatten(left, parts);
            flatten(right, parts);
        }
        other => parts.push(other.clone()),
    }
}

/// Returns the ends of a path between two variables, if the path may have length zero.
fn reflexive_path_ends(pattern: &GraphPattern) -> Option<[&Variable; 2]> {
    match pattern {
        GraphPattern::Path {
            subject: TermPattern::Variable(a),
            path,
            object: TermPattern::Variable(b),
        } if can_be_empty(path) => Some([a, b]),
        _ => None,
    }
}

/// Joins the static parts into connected components. A path that may have length zero stays
/// separate unless a static triple pattern binds one of its ends, because it may start from a value
/// that the context does not mention.
fn connect(fixed: Vec<GraphPattern>) -> Vec<GraphPattern> {
    let in_context: Variables = fixed
        .iter()
        .filter(|part| matches!(part, GraphPattern::Bgp { .. }))
        .flat_map(in_scope)
        .collect();
    let (paths, fixed): (Vec<_>, Vec<_>) = fixed.into_iter().partition(|part| {
        reflexive_path_ends(part)
            .is_some_and(|ends| ends.iter().all(|end| !in_context.contains(end)))
    });
    let mut components: Vec<GraphPattern> = Vec::new();
    for part in fixed {
        let variables = in_scope(&part);
        let touching = components.extract_if(.., |other| !in_scope(other).is_disjoint(&variables));
        let component = touching.fold(part, |component, other| joined(other, component));
        components.push(component);
    }
    components.extend(paths);
    components
}

/// Plans a join of any number of parts. The filters that it cannot apply stay in `filters`.
pub(super) fn join(
    builder: &mut Builder<'_>,
    pattern: &GraphPattern,
    filters: &mut Vec<&Expression>,
) -> Result<Operation, Obstacle> {
    let mut parts = Vec::new();
    flatten(pattern, &mut parts);
    let (fixed, changing): (Vec<_>, Vec<_>) =
        parts.into_iter().partition(|part| builder.is_fixed(part));
    let mut changing = gather_observations(builder, changing);
    let mut fixed = connect(fixed);

    let first = (0..changing.len())
        .min_by_key(|&index| fan_out(&changing[index], &Variables::new(), filters));
    let mut so_far = changing.remove(first.ok_or(Obstacle::Path)?);
    let mut operation = plan_part(builder, &so_far, filters)?;
    loop {
        let bound = certain(&so_far);
        let candidates = fixed
            .iter()
            .map(|part| (part, false))
            .chain(changing.iter().map(|part| (part, true)));
        let best = candidates
            .enumerate()
            .min_by_key(|(_, (part, is_changing))| {
                let variables = certain(part);
                let is_cross_product = !variables.is_empty() && variables.is_disjoint(&bound);
                let is_unanchored_path = is_cross_product && reflexive_path_ends(part).is_some();
                (
                    is_cross_product,
                    is_unanchored_path,
                    !has_subject_in(part, &bound) && *is_changing,
                    fan_out(part, &bound, filters),
                    *is_changing,
                )
            });
        let Some((index, _)) = best else {
            return Ok(operation);
        };
        let part = if index < fixed.len() {
            fixed.remove(index)
        } else {
            changing.remove(index - fixed.len())
        };
        let kind = match reflexive_path_ends(&part) {
            Some([from, to] | [to, from]) if bound.contains(from) => JoinKind::ReflexivePath {
                from: builder.slot(from),
                to: builder.slot(to),
            },
            _ => JoinKind::Join,
        };
        let right = match kind {
            JoinKind::Join => plan_part(builder, &part, filters)?,
            _ => builder.pattern(&part, Vec::new())?,
        };
        operation = combine(builder, kind, (operation, &so_far), (right, &part), None);
        so_far = joined(so_far, part);
        operation = builder.filtered(operation, &so_far, take_ready(filters, &certain(&so_far)))?;
    }
}

/// Merges the triple patterns that are about the same observation into one part.
fn gather_observations(builder: &Builder<'_>, parts: Vec<GraphPattern>) -> Vec<GraphPattern> {
    let observation_in = |part: &GraphPattern| {
        let GraphPattern::Bgp { patterns } = part else {
            return None;
        };
        let terms = terms(patterns.first()?);
        let constants = terms.each_ref().map(constant);
        let is_observed =
            constants[1].is_some() && builder.input_kind(&constants) == InputKind::Observations;
        let [subject, ..] = terms;
        is_observed.then_some(subject)
    };
    let mut gathered: Vec<(Option<TermPattern>, GraphPattern)> = Vec::new();
    for part in parts {
        let observation = observation_in(&part);
        let earlier = gathered
            .iter_mut()
            .find(|(other, _)| other.is_some() && *other == observation);
        match earlier {
            Some((_, earlier)) => *earlier = joined(earlier.clone(), part),
            None => gathered.push((observation, part)),
        }
    }
    gathered.into_iter().map(|(_, part)| part).collect()
}

fn scanned(builder: &mut Builder<'_>, triple: &TriplePattern) -> Pattern {
    let terms = terms(triple);
    Pattern {
        slots: terms.each_ref().map(|term| match term {
            TermPattern::Variable(variable) => Some(builder.slot(variable)),
            _ => None,
        }),
        ..Pattern::from_constants(terms.each_ref().map(constant))
    }
}

fn plan_part(
    builder: &mut Builder<'_>,
    part: &GraphPattern,
    filters: &mut Vec<&Expression>,
) -> Result<Operation, Obstacle> {
    let ready = take_ready(filters, &certain(part));
    match part {
        GraphPattern::Bgp { patterns }
            if let [first, others @ ..] = &patterns[..]
                && !builder.is_fixed(part) =>
        {
            let mut pattern = scanned(builder, first);
            pattern.companions = others.iter().map(|other| scanned(builder, other)).collect();
            let scan = builder.scan(pattern);
            builder.filtered(scan, part, ready)
        }
        _ => builder.pattern(part, ready),
    }
}

/// Makes a binary join, whose key is the variables that both sides always bind.
pub(super) fn combine(
    builder: &mut Builder<'_>,
    kind: JoinKind,
    left: Side<'_>,
    right: Side<'_>,
    condition: Option<Expr>,
) -> Operation {
    let mut key = match kind {
        JoinKind::ReflexivePath { from, .. } => vec![from],
        _ => builder.slots(&(&certain(left.1) & &certain(right.1))),
    };
    let mut shared = builder.slots(&(&in_scope(left.1) & &in_scope(right.1)));
    shared.retain(|slot| !key.contains(slot));
    key.sort_unstable();
    Operation::Join {
        left: left.0.into(),
        right: right.0.into(),
        spec: JoinSpec {
            kind,
            key,
            shared,
            condition,
        },
    }
}

/// Estimates a part's fan-out, as the number of its new variables that no filter restricts.
fn fan_out(part: &GraphPattern, bound: &Variables, filters: &[&Expression]) -> usize {
    let narrowed = |variable: &Variable| {
        filters
            .iter()
            .any(|filter| Part::Expression(filter).variables().iter().eq([variable]))
    };
    in_scope(part)
        .difference(bound)
        .filter(|variable| !narrowed(variable))
        .count()
}

/// Returns whether all of a part's subjects are bound. Such a part is selective: a subject has few
/// values for a predicate, whereas an object may have any number of subjects.
fn has_subject_in(part: &GraphPattern, bound: &Variables) -> bool {
    match part {
        GraphPattern::Bgp { patterns } => patterns.iter().all(|triple| match &triple.subject {
            TermPattern::Variable(subject) => bound.contains(subject),
            _ => true,
        }),
        _ => false,
    }
}
