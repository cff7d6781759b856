//! Partitions each rule's conclusions into groups, and finds the sensors and the other rules'
//! groups that can influence each. Those inputs determine where in the tree a group can run.

mod catalog;
mod conditions;
mod cycles;
mod domain;
mod interpreter;
mod leaks;
#[cfg(test)]
mod tests;
mod update;
mod widening;

use std::collections::{BTreeMap, BTreeSet};
use std::sync::Arc;

use leafward_sparql::contain;
use leafward_sparql::syntax::nearest;
use rustc_hash::FxHashSet;
use spargebra::algebra::Expression;

use catalog::{Catalog, Origin, RuleOrigins};
pub use cycles::find_cycles;
use domain::AbstractValue::{Known, Open};
use domain::{AbstractRow, AbstractValue, SourceId, union};
use interpreter::solutions;
pub use update::reanalyze;

use crate::computed::sensor_name;
use crate::plan::{InputKind, Obstacle, Plan, build, reads_only_about};
use crate::rule::matching::is_observation;
use crate::rule::template::TemplateTerm;
use crate::rule::volatile::definitions;
use crate::rule::walk::RandomFunction;
use crate::{
    Assignment, Context, DeliveryConfig, Group, GroupKey, PreparedRule, Rule, Sensor,
    TriplePattern, Value,
};

/// The result of analyzing one rule.
#[derive(Clone, Debug)]
pub struct Influence {
    /// The assignment that has all of the rule's groups.
    pub assignment: Assignment,
    /// Why the conclusions could not be partitioned, in which case there is one group.
    pub obstacle: Option<Obstacle>,
    /// Whether the rule has a plan, so that a reading does not cause a full evaluation.
    pub is_incremental: bool,
    /// Whether a pattern has a variable as its predicate. If so, every sensor of a feature that the
    /// pattern matches is an input.
    pub has_variable_predicate: bool,
    /// A confined sensor whose value the template copies. If there is an `obstacle`, the analysis
    /// is conservative, and the template only may copy it.
    pub copied_confined_sensor: Option<Arc<Sensor>>,
    /// A position in the groups' keys, if each group reads only triples whose subject is there.
    subject_position: Option<usize>,
}

/// Why a rule has no influence, and so cannot run.
#[derive(Clone, Debug)]
pub enum Refusal {
    /// The rule is part of a cycle of the rules with these names.
    Cycle(Vec<Arc<str>>),
    /// The rule's `after` or `clearWhen` cannot be used, or analyzing the rule panicked. The results
    /// of the rules that read its conclusions assume that it concludes nothing.
    Failure(String),
}

/// Analyzes a topology's rules together. Returns one result for each rule, in the same order.
pub fn analyze(
    context: &Context,
    sensors: &[Arc<Sensor>],
    rules: &[&Rule],
) -> Vec<Result<Influence, Refusal>> {
    let dependencies = cycles::dependencies(rules, context, sensors);
    let mut results = vec![Err(Refusal::Cycle(Vec::new())); rules.len()];
    for cycle in &dependencies.cycles {
        for &rule in cycle {
            results[rule] = Err(Refusal::Cycle(cycles::names(cycle, rules)));
        }
    }
    let mut catalog = Catalog::of(sensors, rules, context);
    let is_read: BTreeSet<usize> = dependencies.upstream.iter().flatten().copied().collect();
    // Rules about the same things often have equal groups, which then share one allocation.
    let mut known_groups: FxHashSet<Arc<Group>> = FxHashSet::default();
    let mut shared = |group: Group| {
        known_groups.get(&group).cloned().unwrap_or_else(|| {
            let group = Arc::new(group);
            known_groups.insert(group.clone());
            group
        })
    };
    let mut ranks = vec![0; rules.len()];
    for &index in &dependencies.order {
        let (rule, upstream) = (rules[index], &dependencies.upstream[index]);
        ranks[index] = upstream
            .iter()
            .map(|&source| ranks[source] + 1)
            .max()
            .unwrap_or(0);
        let analysis = after_variables(rule, upstream, rules).and_then(|shared| {
            let analysis = contain(|| groups_of(rule, context, &catalog));
            Ok((shared, analysis.map_err(|panic| panic.to_string())??))
        });
        let (after_variables, analysis) = match analysis {
            Ok(found) => found,
            Err(cause) => {
                results[index] = Err(Refusal::Failure(cause));
                continue;
            }
        };
        let RuleAnalysis {
            measured,
            is_incremental,
            obstacle,
            subject_position,
            groups: (key_slots, groups),
        } = analysis;

        let prepared = PreparedRule {
            delivery_config: DeliveryConfig::default(),
            source: rule.source.clone(),
            rank: ranks[index],
            measured,
            after_variables,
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
            groups: groups
                .iter()
                .map(|(key, rows)| shared(group(key, rows, &prepared, &catalog)))
                .collect(),
            rule: Arc::new(prepared),
        };
        let copied_confined_sensor = match obstacle {
            None => leaks::in_rows(groups.values().flatten(), &catalog),
            Some(_) => leaks::in_text(rule, &catalog),
        };
        let has_variable_predicate = rule
            .triple_patterns
            .iter()
            .any(|[_, predicate, _]| predicate.is_none());
        results[index] = Ok(Influence {
            assignment,
            obstacle,
            is_incremental,
            has_variable_predicate,
            copied_confined_sensor,
            subject_position,
        });
        if is_read.contains(&index) {
            add_conclusions(rule, (key_slots, groups), &mut catalog);
        }
    }
    results
}

struct RuleAnalysis {
    measured: Vec<Value>,
    is_incremental: bool,
    obstacle: Option<Obstacle>,
    subject_position: Option<usize>,
    groups: Groups,
}

/// Returns the variables that the rule's template shares with that of its `after` rule.
fn after_variables(
    rule: &Rule,
    upstream: &[usize],
    rules: &[&Rule],
) -> Result<Vec<Arc<str>>, String> {
    let Some(after) = &rule.source.alarm.after else {
        return Ok(Vec::new());
    };
    let mut read = upstream.iter().map(|index| rules[*index]);
    let Some(earlier) = read.find(|other| other.source.name == after.rule) else {
        let names = rules.iter().map(|other| &*other.source.name);
        let near = nearest(
            &after.rule,
            names.filter(|name| **name != *rule.source.name && **name != *after.rule),
        );
        let advice = near
            .map(|near| format!("; did you mean `{near}`?"))
            .unwrap_or_default();
        let name = leafward_sparql::printable(&after.rule);
        return Err(format!(
            "`after` names the rule `{name}`, which does not run in this Topology{advice}"
        ));
    };
    if earlier.output.is_some() {
        return Err(format!(
            "`after` names the rule `{}`, which gives readings and no events",
            after.rule
        ));
    }
    let identity = &rule.template.names[..rule.template.identity_count];
    let shared = identity
        .iter()
        .filter(|name| earlier.template.names.contains(name));
    Ok(shared.cloned().collect())
}

fn plan_of(
    rule: &Rule,
    context: &Context,
    measured: &[Value],
    catalog: &Catalog,
) -> Result<Plan, Obstacle> {
    let input_kind = |pattern: &TriplePattern| match catalog.matching(pattern, None).next() {
        Some(_) => InputKind::Changing,
        None => InputKind::Fixed,
    };
    build(rule, context, measured, &input_kind)
}

fn groups_of(rule: &Rule, context: &Context, catalog: &Catalog) -> Result<RuleAnalysis, String> {
    let measured = measured_by(rule, catalog);
    let plan = plan_of(rule, context, &measured, catalog);
    let has_plan = plan.is_ok();
    let mut subject_position = None;
    let analyzed = plan.and_then(|plan| {
        let groups = partition(rule, &plan, context, catalog)?;
        let is_subject = |slot: &usize| rule.clear_when.is_none() && reads_only_about(&plan, *slot);
        subject_position = groups.0.iter().position(is_subject);
        Ok(groups)
    });
    let obstacle = analyzed.as_ref().err().copied();
    let mut groups = analyzed.unwrap_or_else(|_| single_group(rule, context, catalog));
    check_computed_sensors(rule, &groups, obstacle, catalog)?;
    let is_clear_when_planned =
        conditions::add_clear_when(rule, &mut groups, &measured, context, catalog)?;
    conditions::add_after(rule, &mut groups, catalog);
    Ok(RuleAnalysis {
        measured,
        is_incremental: has_plan && is_clear_when_planned,
        obstacle,
        subject_position,
        groups,
    })
}

/// If the rule gives readings, checks that each group is one sensor with a name of its own.
fn check_computed_sensors(
    rule: &Rule,
    (key_slots, groups): &Groups,
    obstacle: Option<Obstacle>,
    catalog: &Catalog,
) -> Result<(), String> {
    let Some(output) = &rule.output else {
        return Ok(());
    };
    let is_feature = |value: &Value| value.as_iri().is_some() && !is_observation(value);
    if let Some(slot) = output.feature_slot()
        && !(key_slots[..] == [slot] && groups.keys().flatten().all(is_feature))
    {
        let (name, why) = (
            &rule.template.names[slot],
            obstacle.map(|cause| format!(", but {cause}")),
        );
        return Err(format!(
            "with `output: readings`, ?{name} must be the IRI of a feature that the context and the sensors determine{}",
            why.unwrap_or_default()
        ));
    }
    let names = FxHashSet::from_iter(groups.keys().map(|key| sensor_name(&rule.source.name, key)));
    match catalog.origins.iter().find_map(|origin| match origin {
        Origin::Sensor(sensor) => names.get(&sensor.name),
        _ => None,
    }) {
        Some(name) => Err(format!(
            "it would compute the sensor `{name}`, and another sensor has that name"
        )),
        None => Ok(()),
    }
}

/// Returns the rule's predicates that are some sensor's property.
fn measured_by(rule: &Rule, catalog: &Catalog) -> Vec<Value> {
    let predicates = rule
        .triple_patterns
        .iter()
        .filter_map(|[_, predicate, _]| predicate.as_ref());
    let measured: BTreeSet<&Value> = predicates
        .filter(|predicate| catalog.properties.contains(predicate))
        .collect();
    measured.into_iter().cloned().collect()
}

/// The slots of the group key, and the abstract rows of each group.
type Groups = (Vec<usize>, BTreeMap<GroupKey, Vec<AbstractRow>>);

/// Groups the rule's abstract solutions by the template's variables that are known in all of them.
fn partition(
    rule: &Rule,
    plan: &Plan,
    context: &Context,
    catalog: &Catalog,
) -> Result<Groups, Obstacle> {
    let template = &rule.template;
    let rows = solutions(plan, template, context, catalog)?;
    let is_fixed = |slot: &usize| {
        rows.iter()
            .all(|row| matches!(row.bindings[*slot], Known(_)))
    };
    let mut key_slots: Vec<usize> = (0..template.identity_count).filter(is_fixed).collect();
    if let Some(output) = &rule.output {
        key_slots.retain(|slot| Some(*slot) == output.feature_slot());
    }
    // The key is ordered by name, so that reordering the template changes no group's key.
    key_slots.sort_by_key(|slot| &template.names[*slot]);
    let mut groups: BTreeMap<GroupKey, Vec<AbstractRow>> = BTreeMap::new();
    for row in rows {
        let key = key_slots
            .iter()
            .filter_map(|slot| row.bindings[*slot].known());
        // Most groups have one row.
        let group = groups.entry(key.collect());
        group.or_insert_with(|| Vec::with_capacity(1)).push(row);
    }
    Ok((key_slots, groups))
}

/// Returns all sources that match any of the rule's patterns.
fn sources_by_text(rule: &Rule, context: &Context, catalog: &Catalog) -> BTreeSet<SourceId> {
    rule.triple_patterns_in(context)
        .iter()
        .flat_map(|pattern| catalog.matching(pattern, None))
        .map(|fact| fact.source)
        .collect()
}

/// Returns a single group, which has every input that the rule's text allows.
fn single_group(rule: &Rule, context: &Context, catalog: &Catalog) -> Groups {
    let sources = sources_by_text(rule, context, catalog);
    let row = AbstractRow {
        bindings: vec![Open; rule.template.variables.len()],
        sources: sources.into_iter().collect(),
        is_certain: false,
    };
    (Vec::new(), [(Vec::new(), vec![row])].into())
}

fn group(key: &GroupKey, rows: &[AbstractRow], reader: &PreparedRule, catalog: &Catalog) -> Group {
    let mut group = Group {
        key: key.clone(),
        sensors: Vec::new(),
        conclusions: Vec::new(),
        facts: Vec::new(),
        stops_at: None,
    };
    for source in union(rows.iter().map(|row| &row.sources)).iter() {
        match &catalog.origins[*source as usize] {
            Origin::Sensor(sensor) => group.sensors.push(sensor.clone()),
            Origin::Fact(fact) => group.facts.push((**fact).clone()),
            Origin::Group(rule, key) => group.conclusions.push((rule.clone(), key.clone())),
            // A rule that is judged by its patterns alone seems to match every observation.
            Origin::Computed(rule, ..) if !reader.upstream.iter().any(|one| one.rule == *rule) => {}
            // The group that computes the sensor says where the sensor lies.
            Origin::Computed(rule, key, sensor) => {
                group.sensors.push(sensor.clone());
                group.conclusions.push((rule.clone(), key.clone()));
            }
        }
    }
    group.sensors.sort_by(|a, b| a.name.cmp(&b.name));
    group.conclusions.sort();
    group.facts.sort();
    group
}

/// Adds the triples that the rule's groups could assert to the catalog, for the rules downstream.
fn add_conclusions(rule: &Rule, (key_slots, groups): Groups, catalog: &mut Catalog) {
    let (template, name) = (&rule.template, &rule.source.name);
    if let Some(output) = &rule.output {
        for key in groups.into_keys() {
            if let Some(sensor) = output.sensor(name, &key) {
                let source =
                    catalog.add_origin(Origin::Computed(name.clone(), key, sensor.clone()));
                catalog.add_sensor(&sensor, source, true, true);
            }
        }
        return;
    }
    let first_source = catalog.origins.len() as SourceId;
    let origins = RuleOrigins {
        key_variables: key_slots
            .iter()
            .map(|slot| template.names[*slot].clone())
            .collect(),
        sources: first_source..first_source + groups.len() as SourceId,
    };
    catalog.rules.insert(rule.source.name.clone(), origins);
    let definitions = definitions(&rule.body);
    let generates = |expression: &Expression| {
        matches!(
            RandomFunction::of(expression),
            Some(RandomFunction::Uuid | RandomFunction::BlankNode)
        )
    };
    let is_generated = |slot: usize| {
        let mut own = definitions
            .iter()
            .filter(|(variable, _)| **variable == template.variables[slot])
            .peekable();
        own.peek().is_some() && own.all(|(_, expression)| generates(expression))
    };
    for (key, rows) in groups {
        let source = catalog.add_origin(Origin::Group(rule.source.name.clone(), key));
        for (row, triple) in rows
            .iter()
            .flat_map(|row| template.triples.iter().map(move |triple| (row, triple)))
        {
            let bindings = triple.each_ref().map(|term| match term {
                TemplateTerm::Constant(value) => AbstractValue::of(value),
                TemplateTerm::Variable(slot)
                    if row.bindings[*slot] == Open && is_generated(*slot) =>
                {
                    AbstractValue::Generated(source, *slot)
                }
                TemplateTerm::Variable(slot) => row.bindings[*slot].clone(),
                TemplateTerm::Blank(index) => {
                    AbstractValue::Generated(source, template.variables.len() + index)
                }
            });
            catalog.add_fact(bindings, source);
        }
    }
}
