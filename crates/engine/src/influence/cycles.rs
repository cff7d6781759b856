//! Tells cycles from what only looks like one.
//!
//! By their text alone, two rules that both ask for `a/rdfs:subClassOf* f:Room` read each other's
//! classes, and a rule that gives floors a temperature from their rooms' reads itself. The context
//! shows that they do not.

use std::collections::BTreeSet;
use std::sync::Arc;

use super::catalog::{Catalog, Origin};
use super::{add_conclusions, groups_of};
use crate::rule::dependencies::Dependencies;
use crate::{Context, Rule, Sensor};

/// Each round follows conclusions one rule further. If they are still spreading, the text decides.
const ROUNDS_MAX: usize = 16;

/// Each cycle, as rules of which each reads the next and the last reads the first.
pub fn find_cycles(
    rules: &[&Rule],
    context: &Context,
    sensors: &[Arc<Sensor>],
) -> Vec<Vec<Arc<str>>> {
    let name = |index: usize| rules[index].source.name.clone();
    let cycles = dependencies(rules, context, sensors).cycles;
    cycles
        .into_iter()
        .map(|cycle| cycle.into_iter().map(name).collect())
        .collect()
}

pub(super) fn dependencies(
    rules: &[&Rule],
    context: &Context,
    sensors: &[Arc<Sensor>],
) -> Dependencies {
    let mut upstream = Dependencies::by_text(rules, context);
    let by_text = Dependencies::new(upstream.clone());
    if by_text.cycles.is_empty() {
        return by_text;
    }
    let mut involved = BTreeSet::new();
    let mut to_visit = by_text.cycles.concat();
    while let Some(rule) = to_visit.pop() {
        if involved.insert(rule) {
            to_visit.extend(&upstream[rule]);
        }
    }
    let Some(traced) = rules_really_read(rules, &involved, context, sensors) else {
        return by_text;
    };
    for (rule, read) in involved.into_iter().zip(traced) {
        // A rule that can match nothing keeps what its text says, so a cycle with no way in is still named.
        upstream[rule].retain(|source| {
            read.as_ref()
                .is_none_or(|read| read.contains(&rules[*source].source.name))
        });
    }
    Dependencies::new(upstream)
}

/// For each of `involved` that has any group.
fn rules_really_read(
    rules: &[&Rule],
    involved: &BTreeSet<usize>,
    context: &Context,
    sensors: &[Arc<Sensor>],
) -> Option<Vec<Option<BTreeSet<Arc<str>>>>> {
    let mut catalog = Catalog::of(sensors, rules, context);
    let mut last_round = Vec::new();
    for _ in 0..ROUNDS_MAX {
        let mut next = Catalog::of(sensors, rules, context);
        let mut round = Vec::new();
        for rule in involved.iter().map(|index| rules[*index]) {
            let (_, groups) = groups_of(rule, context, &catalog).groups;
            let sources = groups.values().flatten().flat_map(|row| row.sources.iter());
            let read = sources.filter_map(|source| match &catalog.origins[*source as usize] {
                Origin::Group(rule, _) => Some(rule.clone()),
                Origin::Sensor(_) => None,
            });
            round.push((
                groups.values().map(Vec::len).sum::<usize>(),
                read.collect::<BTreeSet<_>>(),
            ));
            add_conclusions(rule, groups, &mut next);
        }
        if round == last_round {
            return Some(
                round
                    .into_iter()
                    .map(|(row_count, read)| (row_count > 0).then_some(read))
                    .collect(),
            );
        }
        (catalog, last_round) = (next, round);
    }
    None
}
