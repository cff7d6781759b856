//! Brings the results of `analyze` up to date after a few sensors have come, changed or gone.

use std::sync::Arc;

use rustc_hash::FxHashSet;

use super::{Influence, Refusal, analyze};
use crate::rule::dependencies::upstream_by_text;
use crate::rule::matching::{matches_triple, may_match_observation};
use crate::{Context, Group, Rule, Sensor, TriplePattern, Value};

/// Returns what `analyze` would give each rule, or `None` for a rule whose earlier result stands.
///
/// `sensors` are all present sensors. `changed` has the old and the new form of each sensor that
/// differs from those of the earlier results.
pub fn reanalyze(
    context: &Context,
    sensors: &[Arc<Sensor>],
    changed: &[Arc<Sensor>],
    earlier: &[(&Rule, &Influence)],
) -> Vec<Option<Result<Influence, Refusal>>> {
    let rules = Vec::from_iter(earlier.iter().map(|(rule, _)| *rule));
    let neighbours = neighbours(&rules, context);
    let mut results = vec![None; rules.len()];
    let mut subjects = None;
    let mut to_visit = Vec::new();
    for (index, (rule, influence)) in earlier.iter().enumerate() {
        let patterns = rule.triple_patterns_in(context);
        let is_read = |sensor: &Arc<Sensor>| patterns.iter().any(|one| may_read(one, sensor));
        if !changed.iter().any(is_read) {
            continue;
        }
        if neighbours[index].is_empty() && influence.subject_position.is_some() {
            let subjects = subjects.get_or_insert_with(|| Subjects::of(changed, sensors));
            results[index] = subjects.patch(rule, influence, context, sensors).map(Ok);
        }
        to_visit.extend(results[index].is_none().then_some(index));
    }
    let mut is_stale = vec![false; rules.len()];
    while let Some(index) = to_visit.pop() {
        if !std::mem::replace(&mut is_stale[index], true) {
            to_visit.extend(&neighbours[index]);
        }
    }
    let stale = Vec::from_iter((0..rules.len()).filter(|index| is_stale[*index]));
    if !stale.is_empty() {
        let stale_rules = Vec::from_iter(stale.iter().map(|index| rules[*index]));
        for (index, result) in stale.iter().zip(analyze(context, sensors, &stale_rules)) {
            results[*index] = Some(result);
        }
    }
    results
}

/// Returns, for each rule, the rules that it reads and those that read it.
fn neighbours(rules: &[&Rule], context: &Context) -> Vec<Vec<usize>> {
    let upstream = upstream_by_text(rules, context);
    let mut neighbours = upstream.clone();
    for (reader, sources) in upstream.iter().enumerate() {
        for source in sources {
            neighbours[*source].push(reader);
        }
    }
    neighbours
}

/// The subject of a reading is not tested, because any sensor makes its property a measured one.
fn may_read(pattern: &TriplePattern, sensor: &Sensor) -> bool {
    pattern[1]
        .as_ref()
        .is_none_or(|one| *one == sensor.property)
        || may_match_observation(pattern)
        || (sensor.facts.iter()).any(|fact| matches_triple(pattern, fact.each_ref()))
}

fn subjects_of(sensor: &Sensor) -> impl Iterator<Item = &Value> {
    let of_facts = sensor.facts.iter().map(|[subject, ..]| subject);
    of_facts.chain([&sensor.feature])
}

/// The things about which the changed sensors say something, and all sensors that do so.
struct Subjects<'a> {
    terms: FxHashSet<&'a Value>,
    sensors: Vec<Arc<Sensor>>,
}

impl<'a> Subjects<'a> {
    fn of(changed: &'a [Arc<Sensor>], all: &[Arc<Sensor>]) -> Self {
        let terms = FxHashSet::from_iter(changed.iter().flat_map(|one| subjects_of(one)));
        let is_about = |one: &&Arc<Sensor>| subjects_of(one).any(|term| terms.contains(term));
        let sensors = all.iter().filter(is_about).cloned().collect();
        Subjects { terms, sensors }
    }

    /// Analyses only the groups of these subjects. Returns `None` if the others may change too.
    fn patch(
        &self,
        rule: &Rule,
        earlier: &Influence,
        context: &Context,
        all: &[Arc<Sensor>],
    ) -> Option<Influence> {
        let (old, position) = (&earlier.assignment, earlier.subject_position?);
        // With one sensor of each property, the rule gets the plan that it has with all sensors.
        let mut sensors = self.sensors.clone();
        for property in &old.rule.measured {
            if !sensors.iter().any(|one| one.property == *property) {
                sensors.push(all.iter().find(|one| one.property == *property)?.clone());
            }
        }
        let mut part = analyze(context, &sensors, &[rule]).pop()?.ok()?;
        let new = &part.assignment.rule;
        if part.subject_position != Some(position)
            || (&new.key_variables, &new.measured) != (&old.rule.key_variables, &old.rule.measured)
        {
            return None;
        }
        let is_concerned = |group: &Arc<Group>| self.terms.contains(&group.key[position]);
        let mut added = std::mem::take(&mut part.assignment.groups);
        added.retain(is_concerned);
        let kept = old.groups.iter().filter(|group| !is_concerned(group));
        let mut groups = Vec::from_iter(kept.cloned());
        // A few insertions cost less than a sort, and a sort less than many insertions.
        if added.len() > 16 {
            groups.extend(added);
            groups.sort_by(|a, b| a.key.cmp(&b.key));
        } else {
            for group in added {
                groups.insert(groups.partition_point(|one| one.key < group.key), group);
            }
        }
        part.assignment.groups = groups;
        Some(part)
    }
}
