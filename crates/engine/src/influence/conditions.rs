//! Adds the inputs of a rule's `clearWhen` and `after` to the rule's groups.

use std::collections::{BTreeMap, BTreeSet};
use std::rc::Rc;
use std::sync::Arc;

use super::catalog::Catalog;
use super::domain::{SourceId, union};
use super::interpreter::solutions;
use super::{Groups, plan_of, sources_by_text};
use crate::rule::clear_when::{for_groups, unbound_variable};
use crate::{Context, Rule, Value};

/// Sources by the values that they have for some of a rule's key variables.
#[derive(Default)]
struct SourcesByKey {
    /// The positions of those variables in a group's key.
    positions: Vec<usize>,
    sources: BTreeMap<Vec<Value>, BTreeSet<SourceId>>,
}

impl SourcesByKey {
    fn add_to(self, (_, groups): &mut Groups) {
        let lists = self.sources.into_iter();
        let lists: BTreeMap<_, Rc<[SourceId]>> = lists
            .map(|(key, ids)| (key, ids.into_iter().collect()))
            .collect();
        for (key, rows) in groups {
            let part = Vec::from_iter(self.positions.iter().map(|at| key[*at].clone()));
            if let Some((added, row)) = lists.get(&part).zip(rows.first_mut()) {
                row.sources = union([&row.sources, added]);
            }
        }
    }
}

fn key_variables(rule: &Rule, (key_slots, _): &Groups) -> Vec<Arc<str>> {
    let names = key_slots.iter().map(|slot| &rule.template.names[*slot]);
    names.cloned().collect()
}

/// Returns whether the pattern has a plan, or why it cannot be matched against conclusions.
pub(super) fn add_clear_when(
    rule: &Rule,
    groups: &mut Groups,
    measured: &[Value],
    context: &Context,
    catalog: &Catalog,
) -> Result<bool, String> {
    let Some(pattern) = rule.clear_when.as_ref().filter(|_| !groups.1.is_empty()) else {
        return Ok(true);
    };
    let names = key_variables(rule, groups);
    let pattern = for_groups(pattern, &names, groups.1.keys());
    if let Some(variable) = unbound_variable(&pattern) {
        return Err(format!(
            "`clearWhen` uses the template's {variable}, whose values are not known in advance, without binding it; bind it in a triple pattern of `clearWhen`"
        ));
    }
    let plan = plan_of(&pattern, context, measured, catalog);
    let rows = plan
        .as_ref()
        .ok()
        .and_then(|plan| solutions(plan, &pattern.template, context, catalog).ok());
    let mut found = SourcesByKey::default();
    if let Some(rows) = rows {
        let known_slot = |name: &Arc<str>| {
            let slot = pattern.template.slot_of(name)?;
            rows.iter()
                .all(|row| row.bindings[slot].known().is_some())
                .then_some(slot)
        };
        let known = names
            .iter()
            .enumerate()
            .filter_map(|(at, name)| Some((at, known_slot(name)?)));
        let slots: Vec<usize>;
        (found.positions, slots) = known.unzip();
        for row in &rows {
            let key = slots.iter().filter_map(|slot| row.bindings[*slot].known());
            found
                .sources
                .entry(key.collect())
                .or_default()
                .extend(row.sources.iter());
        }
    } else {
        found
            .sources
            .insert(Vec::new(), sources_by_text(&pattern, context, catalog));
    }
    found.add_to(groups);
    Ok(plan.is_ok())
}

/// Makes each group read those groups of the `after` rule whose events can count for it.
pub(super) fn add_after(rule: &Rule, groups: &mut Groups, catalog: &Catalog) {
    let after = rule.source.alarm.after.as_ref();
    let Some(earlier) = after.and_then(|after| catalog.rules.get(&after.rule)) else {
        return;
    };
    let position_there = |name| earlier.key_variables.iter().position(|other| other == name);
    let names = key_variables(rule, groups);
    let shared = names
        .iter()
        .enumerate()
        .filter_map(|(at, name)| Some((at, position_there(name)?)));
    let (positions, positions_there): (_, Vec<usize>) = shared.unzip();
    let mut found = SourcesByKey {
        positions,
        ..SourcesByKey::default()
    };
    for (key, source) in catalog.groups(earlier) {
        let part = positions_there.iter().map(|at| key[*at].clone());
        found
            .sources
            .entry(part.collect())
            .or_default()
            .insert(source);
    }
    found.add_to(groups);
}
