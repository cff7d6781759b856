//! Distinguishes real cycles among rules from apparent ones.
//!
//! Judged by their text, two rules that both match `a/rdfs:subClassOf* f:Room` read each other's
//! classes, and a rule that derives a floor's temperature from its rooms' temperatures reads
//! itself. Abstract interpretation with the context shows that they do not.

use std::collections::BTreeSet;
use std::sync::Arc;

use leafward_sparql::contain;

use super::catalog::{Catalog, Origin};
use super::{add_conclusions, groups_of};
use crate::rule::dependencies::{Dependencies, upstream_by_text};
use crate::{Context, Rule, Sensor};

/// The most rounds of the fixpoint iteration, each of which propagates conclusions through one more
/// rule. If there is no fixpoint by then, the syntactic dependencies are used.
const ROUNDS_MAX: usize = 16;

/// Returns each cycle as a list of rules, in which each reads the next and the last reads the
/// first.
pub fn find_cycles(
    rules: &[&Rule],
    context: &Context,
    sensors: &[Arc<Sensor>],
) -> Vec<Vec<Arc<str>>> {
    let cycles = dependencies(rules, context, sensors).cycles;
    cycles.iter().map(|cycle| names(cycle, rules)).collect()
}

pub(super) fn names(cycle: &[usize], rules: &[&Rule]) -> Vec<Arc<str>> {
    let name = |index: &usize| rules[*index].source.name.clone();
    cycle.iter().map(name).collect()
}

pub(super) fn dependencies(
    rules: &[&Rule],
    context: &Context,
    sensors: &[Arc<Sensor>],
) -> Dependencies {
    let mut upstream = upstream_by_text(rules, context);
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
    let Some(analyzed) = rules_really_read(rules, &involved, context, sensors) else {
        return by_text;
    };
    for (rule, read) in involved.into_iter().zip(analyzed) {
        // A rule that can match nothing keeps its syntactic dependencies, so that a cycle that no
        // sensor feeds is still reported.
        let after = rules[rule].source.alarm.after.as_ref();
        upstream[rule].retain(|source| {
            let name = &rules[*source].source.name;
            read.as_ref().is_none_or(|read| read.contains(name))
                || after.is_some_and(|after| after.rule == *name)
        });
    }
    Dependencies::new(upstream)
}

/// Returns, for each rule of `involved`, the rules whose conclusions can reach it, or `None` if it
/// has no group. The whole result is `None` if there is no fixpoint.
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
            // `analyze` meets the same panic, and refuses the rule.
            let analysis = contain(|| groups_of(rule, context, &catalog));
            let found = analysis.ok().and_then(Result::ok);
            let (key_slots, groups) = found.map(|found| found.groups).unwrap_or_default();
            let sources = groups.values().flatten().flat_map(|row| row.sources.iter());
            let read = sources.filter_map(|source| match &catalog.origins[*source as usize] {
                Origin::Group(rule, _) | Origin::Computed(rule, ..) => Some(rule.clone()),
                Origin::Sensor(_) | Origin::Fact(_) => None,
            });
            round.push((
                groups.values().map(Vec::len).sum::<usize>(),
                read.collect::<BTreeSet<_>>(),
            ));
            add_conclusions(rule, (key_slots, groups), &mut next);
        }
        if round == last_round {
            let rules = round.into_iter();
            let reads = rules.map(|(row_count, read)| (row_count > 0).then_some(read));
            return Some(reads.collect());
        }
        (catalog, last_round) = (next, round);
    }
    None
}
