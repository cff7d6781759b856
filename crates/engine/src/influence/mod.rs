//! Splits each rule's conclusions into groups, and finds the sensors and the other conclusions
//! that can influence each group. Where a group runs follows from those alone.

mod catalog;
mod cell;
mod copying;
mod cycles;
mod trace;

use std::collections::{BTreeMap, BTreeSet};
use std::sync::Arc;

use spargebra::algebra::Expression;

use catalog::{Catalog, Origin};
use cell::{Cell, Possible, Source, union};
pub use cycles::find_cycles;
use trace::{Tracer, merge_on};

use crate::plan::{Obstacle, Supply, build};
use crate::rule::template::TemplateTerm;
use crate::rule::volatile::definitions;
use crate::rule::walk::Chance;
use crate::{
    Assignment, Context, DeliveryConfig, Group, GroupKey, PreparedRule, Rule, Sensor,
    TriplePattern, Value,
};

#[derive(Clone, Debug)]
pub struct Influence {
    /// All of the rule's groups.
    pub assignment: Assignment,
    /// Why its conclusions could not be told apart, so that it is one group.
    pub obstacle: Option<Obstacle>,
    /// Whether a reading costs only the conclusions that it can change.
    pub is_incremental: bool,
    /// Then every reading of a feature that it matches counts as an input.
    pub has_variable_predicate: bool,
    /// A confined sensor whose value the template copies, or may copy for all that can be told.
    pub copied_secret: Option<Arc<Sensor>>,
}

/// One result for each rule: its influence, or the names of the cycle that it is part of.
pub fn analyze(
    context: &Context,
    sensors: &[Arc<Sensor>],
    rules: &[&Rule],
) -> Vec<Result<Influence, Vec<Arc<str>>>> {
    let dependencies = cycles::dependencies(rules, context, sensors);
    let mut results = vec![Err(Vec::new()); rules.len()];
    for cycle in &dependencies.cycles {
        let names: Vec<Arc<str>> = cycle
            .iter()
            .map(|&rule| rules[rule].source.name.clone())
            .collect();
        cycle
            .iter()
            .for_each(|&rule| results[rule] = Err(names.clone()));
    }
    let mut catalog = Catalog::of(sensors, rules, context);
    let is_read: BTreeSet<usize> = dependencies.upstream.iter().flatten().copied().collect();
    let mut ranks = vec![0; rules.len()];
    for &index in &dependencies.order {
        let (rule, upstream) = (rules[index], &dependencies.upstream[index]);
        ranks[index] = upstream
            .iter()
            .map(|&source| ranks[source] + 1)
            .max()
            .unwrap_or(0);
        let Traced {
            measured,
            is_incremental,
            obstacle,
            groups: (key_slots, groups),
        } = groups_of(rule, context, &catalog);

        let prepared = PreparedRule {
            delivery_config: DeliveryConfig::default(),
            source: rule.source.clone(),
            rank: ranks[index],
            measured,
            upstream: upstream
                .iter()
                .map(|&source| rules[source].as_upstream())
                .collect(),
            key_variables: key_slots
                .iter()
                .map(|slot| rule.template.names[*slot].clone())
                .collect(),
        };
        let assignment = Assignment {
            rule: Arc::new(prepared),
            groups: groups
                .iter()
                .map(|(key, rows)| Arc::new(group(key, rows, &catalog)))
                .collect(),
        };
        let copied_secret = match obstacle {
            None => copying::in_rows(groups.values().flatten(), &catalog),
            Some(_) => copying::in_text(rule, &catalog),
        };
        let has_variable_predicate = rule
            .shapes
            .iter()
            .any(|[_, predicate, _]| predicate.is_none());
        results[index] = Ok(Influence {
            assignment,
            obstacle,
            is_incremental,
            has_variable_predicate,
            copied_secret,
        });
        if is_read.contains(&index) {
            add_conclusions(rule, groups, &mut catalog);
        }
    }
    results
}

struct Traced {
    measured: Vec<Value>,
    is_incremental: bool,
    obstacle: Option<Obstacle>,
    groups: Groups,
}

fn groups_of(rule: &Rule, context: &Context, catalog: &Catalog) -> Traced {
    let measured = measured_by(rule, catalog);
    let supply = |shape: &TriplePattern| match catalog.matching(shape, None).next() {
        Some(_) => Supply::Changing,
        None => Supply::Fixed,
    };
    let plan = build(rule, context, &measured, &supply);
    let is_incremental = plan.is_ok();
    let traced =
        plan.and_then(|plan| trace(rule, Tracer::new(&plan, context, catalog), &plan.root));
    Traced {
        measured,
        is_incremental,
        obstacle: traced.as_ref().err().copied(),
        groups: traced.unwrap_or_else(|_| undivided(rule, context, catalog)),
    }
}

fn measured_by(rule: &Rule, catalog: &Catalog) -> Vec<Value> {
    let predicates = rule
        .shapes
        .iter()
        .filter_map(|[_, predicate, _]| predicate.as_ref());
    let measured: BTreeSet<&Value> = predicates
        .filter(|predicate| catalog.properties.contains(predicate))
        .collect();
    measured.into_iter().cloned().collect()
}

/// The key's slots, and the possible rows under each key.
type Groups = (Vec<usize>, BTreeMap<GroupKey, Vec<Possible>>);

fn trace(
    rule: &Rule,
    mut tracer: Tracer<'_>,
    root: &crate::plan::Operation,
) -> Result<Groups, Obstacle> {
    let template = &rule.template;
    let mut rows = merge_on(
        tracer.rows(root, None)?,
        &(0..template.variables.len()).collect::<Vec<_>>(),
    );
    rows.retain(|row| !row.cells[..template.variables.len()].contains(&Cell::Unbound));
    tracer.spend(rows.iter().map(|row| row.sources.len()).sum())?;
    let is_fixed = |slot: &usize| {
        rows.iter()
            .all(|row| matches!(row.cells[*slot], Cell::Known(_)))
    };
    let mut key_slots: Vec<usize> = (0..template.identity_count).filter(is_fixed).collect();
    // By name, so that reordering the template moves no group.
    key_slots.sort_by_key(|slot| &template.names[*slot]);
    let mut groups: BTreeMap<GroupKey, Vec<Possible>> = BTreeMap::new();
    for row in rows {
        let key = key_slots.iter().filter_map(|slot| match &row.cells[*slot] {
            Cell::Known(value) => Some(value.clone()),
            _ => None,
        });
        groups.entry(key.collect()).or_default().push(row);
    }
    Ok((key_slots, groups))
}

/// One group, influenced by all that fits any of the rule's patterns.
fn undivided(rule: &Rule, context: &Context, catalog: &Catalog) -> Groups {
    let sources: BTreeSet<Source> = rule
        .shapes_within(context)
        .iter()
        .flat_map(|shape| catalog.matching(shape, None))
        .map(|fact| fact.source)
        .collect();
    let row = Possible {
        cells: vec![Cell::Open; rule.template.variables.len()],
        sources: sources.into_iter().collect(),
        is_certain: false,
    };
    (Vec::new(), [(Vec::new(), vec![row])].into())
}

fn group(key: &GroupKey, rows: &[Possible], catalog: &Catalog) -> Group {
    let mut group = Group {
        key: key.clone(),
        sensors: Vec::new(),
        conclusions: Vec::new(),
        stops_at: None,
    };
    for source in union(rows.iter().map(|row| &row.sources)).iter() {
        match &catalog.origins[*source as usize] {
            Origin::Sensor(sensor) => group.sensors.push(sensor.clone()),
            Origin::Group(rule, key) => group.conclusions.push((rule.clone(), key.clone())),
        }
    }
    group.sensors.sort_by(|a, b| a.name.cmp(&b.name));
    group.conclusions.sort();
    group
}

fn add_conclusions(rule: &Rule, groups: BTreeMap<GroupKey, Vec<Possible>>, catalog: &mut Catalog) {
    let template = &rule.template;
    let definitions = definitions(&rule.body);
    let mints = |expression: &Expression| {
        matches!(
            Chance::of(expression),
            Some(Chance::Uuid | Chance::BlankNode)
        )
    };
    let is_minted = |slot: usize| {
        let mut own = definitions
            .iter()
            .filter(|(variable, _)| **variable == template.variables[slot])
            .peekable();
        own.peek().is_some() && own.all(|(_, expression)| mints(expression))
    };
    for (key, rows) in groups {
        let source = catalog.add_origin(Origin::Group(rule.source.name.clone(), key));
        for (row, triple) in rows
            .iter()
            .flat_map(|row| template.triples.iter().map(move |triple| (row, triple)))
        {
            let cells = triple.each_ref().map(|term| match term {
                TemplateTerm::Constant(value) => Cell::of(value),
                TemplateTerm::Variable(slot)
                    if row.cells[*slot] == Cell::Open && is_minted(*slot) =>
                {
                    Cell::Minted(source, *slot)
                }
                TemplateTerm::Variable(slot) => row.cells[*slot].clone(),
                TemplateTerm::Blank(index) => {
                    Cell::Minted(source, template.variables.len() + index)
                }
            });
            catalog.add_fact(cells, source);
        }
    }
}
