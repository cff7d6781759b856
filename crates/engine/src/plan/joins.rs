//! The order of joins.
//!
//! What the context alone connects is joined first, once, into tables. The changing parts are
//! then chained so that each shares variables with those before it.

use spargebra::algebra::{Expression, GraphPattern};
use spargebra::term::{TermPattern, TriplePattern, Variable};

use super::build::{Builder, Supply, take_ready};
use super::{Combination, Kind, Obstacle, Operation, Pattern};
use crate::expression::Expr;
use crate::rule::rewrite::can_be_empty;
use crate::rule::shape::constant;
use crate::rule::walk::{Part, Variables, certain, in_scope, terms};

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

/// The ends of a path between two variables that may take no step.
fn walk_ends(pattern: &GraphPattern) -> Option<[&Variable; 2]> {
    match pattern {
        GraphPattern::Path {
            subject: TermPattern::Variable(a),
            path,
            object: TermPattern::Variable(b),
        } if can_be_empty(path) => Some([a, b]),
        _ => None,
    }
}

/// Joins the fixed parts that share variables. A walk whose ends only changing parts bind stays
/// apart, since it may start from a value that the context does not mention.
fn connect(fixed: Vec<GraphPattern>) -> Vec<GraphPattern> {
    let in_context: Variables = fixed
        .iter()
        .filter(|part| matches!(part, GraphPattern::Bgp { .. }))
        .flat_map(in_scope)
        .collect();
    let (walks, fixed): (Vec<_>, Vec<_>) = fixed.into_iter().partition(|part| {
        walk_ends(part).is_some_and(|ends| ends.iter().all(|end| !in_context.contains(end)))
    });
    let mut components: Vec<GraphPattern> = Vec::new();
    for part in fixed {
        let variables = in_scope(&part);
        let touching = components.extract_if(.., |other| !in_scope(other).is_disjoint(&variables));
        let component = touching.fold(part, |component, other| joined(other, component));
        components.push(component);
    }
    components.extend(walks);
    components
}

impl Builder<'_> {
    /// Leaves in `filters` those that it could not apply.
    pub(super) fn join(
        &mut self,
        pattern: &GraphPattern,
        filters: &mut Vec<&Expression>,
    ) -> Result<Operation, Obstacle> {
        let mut parts = Vec::new();
        flatten(pattern, &mut parts);
        let (fixed, changing): (Vec<_>, Vec<_>) =
            parts.into_iter().partition(|part| self.is_fixed(part));
        let mut changing = self.gather_observations(changing);
        let mut fixed = connect(fixed);

        let first = (0..changing.len())
            .min_by_key(|&index| open_count(&changing[index], &Variables::new(), filters));
        let mut so_far = changing.remove(first.ok_or(Obstacle::Path)?);
        let mut operation = self.part(&so_far, filters)?;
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
                    let is_apart = !variables.is_empty() && variables.is_disjoint(&bound);
                    let is_loose_walk = is_apart && walk_ends(part).is_some();
                    (
                        is_apart,
                        is_loose_walk,
                        !has_subject_in(part, &bound) && *is_changing,
                        open_count(part, &bound, filters),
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
            let kind = match walk_ends(&part) {
                Some([from, to] | [to, from]) if bound.contains(from) => Kind::Walk {
                    from: self.slot(from),
                    to: self.slot(to),
                },
                _ => Kind::Join,
            };
            let right = match kind {
                Kind::Join => self.part(&part, filters)?,
                _ => self.pattern(&part, Vec::new())?,
            };
            operation = self.combine(kind, (operation, &so_far), (right, &part), None);
            so_far = joined(so_far, part);
            operation =
                self.filtered(operation, &so_far, take_ready(filters, &certain(&so_far)))?;
        }
    }

    /// Makes one part of the triple patterns that are about one observation.
    fn gather_observations(&self, parts: Vec<GraphPattern>) -> Vec<GraphPattern> {
        let observation_in = |part: &GraphPattern| {
            let GraphPattern::Bgp { patterns } = part else {
                return None;
            };
            let terms = terms(patterns.first()?);
            let shape = terms.each_ref().map(constant);
            let is_observed = shape[1].is_some() && (self.supply)(&shape) == Supply::Observations;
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

    fn scanned(&mut self, triple: &TriplePattern) -> Pattern {
        let terms = terms(triple);
        Pattern {
            slots: terms.each_ref().map(|term| match term {
                TermPattern::Variable(variable) => Some(self.slot(variable)),
                _ => None,
            }),
            ..Pattern::of_shape(terms.each_ref().map(constant))
        }
    }

    fn part(
        &mut self,
        part: &GraphPattern,
        filters: &mut Vec<&Expression>,
    ) -> Result<Operation, Obstacle> {
        let ready = take_ready(filters, &certain(part));
        match part {
            GraphPattern::Bgp { patterns }
                if let [first, others @ ..] = &patterns[..]
                    && !self.is_fixed(part) =>
            {
                let mut pattern = self.scanned(first);
                pattern.companions = others.iter().map(|other| self.scanned(other)).collect();
                self.patterns.push(pattern);
                self.filtered(Operation::Scan(self.patterns.len() - 1), part, ready)
            }
            _ => self.pattern(part, ready),
        }
    }

    /// Each side is a plan with the pattern that it was made from.
    pub(super) fn combine(
        &mut self,
        kind: Kind,
        left: (Operation, &GraphPattern),
        right: (Operation, &GraphPattern),
        condition: Option<Expr>,
    ) -> Operation {
        let mut key = match kind {
            Kind::Walk { from, .. } => vec![from],
            _ => self.slots(&(&certain(left.1) & &certain(right.1))),
        };
        let mut shared = self.slots(&(&in_scope(left.1) & &in_scope(right.1)));
        shared.retain(|slot| !key.contains(slot));
        key.sort_unstable();
        Operation::Combine {
            left: left.0.into(),
            right: right.0.into(),
            how: Combination {
                kind,
                key,
                shared,
                condition,
            },
        }
    }
}

/// How many variables `part` would bring in that no filter narrows: a guess at how much it widens.
fn open_count(part: &GraphPattern, bound: &Variables, filters: &[&Expression]) -> usize {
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

/// A subject has few values for a predicate, whereas an object may have any number of subjects.
fn has_subject_in(part: &GraphPattern, bound: &Variables) -> bool {
    match part {
        GraphPattern::Bgp { patterns } => patterns.iter().all(|triple| match &triple.subject {
            TermPattern::Variable(subject) => bound.contains(subject),
            _ => true,
        }),
        _ => false,
    }
}
