//! The reference for the events of rules, with all settings of an alarm, second by second.
//! From the engine it takes only the sensors of each group, which decide what counts as an input.

use std::collections::{BTreeMap, BTreeSet};
use std::sync::Arc;

use leafward_engine::{Assignment, Reading, Rule, Sensor, Time, Value, analyze};
use leafward_protocol::RuleSpec;
use oxrdf::Triple;

use crate::central::{Data, Holding, holding, is_end};
use crate::world::{World, describe, iri, sensor};

/// Splits `RULE NAME=VALUE …` into its pairs.
fn values(conclusion: &str) -> BTreeMap<&str, &str> {
    conclusion
        .split(' ')
        .filter_map(|pair| pair.split_once('='))
        .collect()
}

/// Returns whether the rule's `clearWhen` matches for the conclusion, or `None` if it has none.
pub fn clear_when_matches(
    world: &World,
    rule: &RuleSpec,
    data: Data,
    conclusion: &str,
) -> Option<bool> {
    let alarm = &rule.source.alarm;
    let mut pattern = alarm.clear_when.clone()?;
    for (name, value) in values(conclusion) {
        pattern = pattern.replace(&format!("?{name} "), &format!("{value} "));
    }
    let mut query = rule.clone();
    query.source.text = format!("CONSTRUCT {{ :a :b :c }} WHERE {{ {pattern} }}");
    let is_last_known = alarm.holds;
    Some(
        !holding(
            world,
            &query,
            Data {
                is_last_known,
                ..data
            },
        )
        .is_empty(),
    )
}

fn assignments(world: &World, rules: &[RuleSpec]) -> Vec<Assignment> {
    let parsed = Vec::from_iter(
        rules
            .iter()
            .map(|one| Rule::parse(one.source.clone()).unwrap()),
    );
    let sensors = Vec::from_iter(world.sensors.iter().map(|(_, one)| Arc::new(one.clone())));
    let results = analyze(
        &world.configs()[0].context,
        &sensors,
        &Vec::from_iter(&parsed),
    );
    results
        .into_iter()
        .map(|one| one.unwrap().assignment)
        .collect()
}

fn has_missing_input(assignment: &Assignment, conclusion: &str, data: Data) -> bool {
    let is_its_group = |key: &[Value]| {
        let names = assignment.rule.key_variables.iter().map(|name| &**name);
        let key = describe("", names.zip(key));
        values(&key)
            .into_iter()
            .all(|(name, value)| values(conclusion)[name] == value)
    };
    let mut groups = assignment
        .groups
        .iter()
        .filter(|group| is_its_group(&group.key));
    let is_missing = |sensor: &Arc<Sensor>| has_expired(sensor, data) == Some(true);
    groups.any(|group| group.sensors.iter().any(is_missing))
}

/// Returns `None` if the sensor has never had a reading.
fn has_expired(sensor: &Sensor, data: Data) -> Option<bool> {
    let own =
        (data.readings.iter()).filter(|one| one.sensor == sensor.name && one.time <= data.now);
    let newest = own.max_by_key(|one| one.time)?;
    let is_old = (sensor.max_age).is_some_and(|age| newest.time + age <= data.now);
    Some(is_old || is_end(&newest.value))
}

/// Adds the sensors of a rule with `output: readings` to the world, and their new readings to the
/// others. The rule's feature must be a variable, and its values numbers.
fn compute(
    world: &mut World,
    rule: &RuleSpec,
    assignment: &Assignment,
    readings: &mut Vec<Reading>,
    derived: &[Triple],
    now: Time,
) {
    let data = Data::present(readings, derived, now);
    let found = holding(world, rule, data);
    let start = format!("{}(", rule.source.name);
    let mut values = BTreeMap::<Arc<str>, BTreeSet<Value>>::new();
    for triple in found.into_values().flatten() {
        let feature = Value::from(oxrdf::Term::from(triple.subject));
        let groups = assignment.groups.iter();
        let own = groups.filter(|group| group.key.first() == Some(&feature));
        let mut inputs = own.flat_map(|group| &group.sensors);
        if rule.source.alarm.holds && inputs.any(|one| has_expired(one, data) != Some(false)) {
            continue;
        }
        let name = format!("{start}{})", feature.as_iri().unwrap());
        if !world.sensors.iter().any(|(_, known)| *known.name == name) {
            let property = Value::iri(triple.predicate.as_str());
            world.sensors.push((
                0,
                Sensor {
                    feature,
                    property,
                    ..sensor(&name, "", "")
                },
            ));
        }
        values
            .entry(name.into())
            .or_default()
            .insert(match triple.object.into() {
                Value::Integer(whole) => Value::Integer(whole),
                other => Value::Double(other.as_f64().unwrap() + 0.0),
            });
    }
    for (_, sensor) in world
        .sensors
        .iter()
        .filter(|(_, one)| one.name.starts_with(&start))
    {
        let only = values.remove(&sensor.name).filter(|all| all.len() == 1);
        let value = only
            .and_then(|mut all| all.pop_first())
            .unwrap_or(iri("end"));
        let last = readings.iter().rfind(|one| one.sensor == sensor.name);
        if last.is_none_or(|last| last.value != value) && (last.is_some() || !is_end(&value)) {
            readings.push(Reading {
                sensor: sensor.name.clone(),
                time: now,
                value,
            });
        }
    }
}

#[derive(Default)]
struct State {
    holding_since: BTreeMap<String, Time>,
    raised: Holding,
    released_since: BTreeMap<String, Time>,
    unknown: BTreeSet<String>,
}

/// Returns all events in the format of `event_line`. `rules` must be in dependency order, and all
/// times must be whole seconds. A reading that leaves a window does not count as missing here.
pub fn events(world: &World, rules: &[RuleSpec], readings: &[Reading]) -> Vec<String> {
    let mut log: Vec<(i64, &str, String)> = Vec::new();
    let mut states = Vec::from_iter(rules.iter().map(|_| State::default()));
    let assignments = assignments(world, rules);
    let last_second = readings.last().unwrap().time.as_micros() / 1_000_000;
    let (mut world, mut readings) = (world.clone(), readings.to_vec());
    for second in 0..=last_second {
        let now = Time::from_seconds(second);
        for (index, rule) in rules.iter().enumerate() {
            let earlier = states[..index]
                .iter()
                .flat_map(|state| state.raised.values());
            let derived = Vec::from_iter(earlier.flatten().cloned());
            if rule.source.alarm.gives_readings {
                let assignment = &assignments[index];
                compute(&mut world, rule, assignment, &mut readings, &derived, now);
                continue;
            }
            let (world, data) = (&world, Data::present(&readings, &derived, now));
            let (alarm, state) = (&rule.source.alarm, &mut states[index]);
            let is_in_period = |conclusion: &str| {
                let Some(after) = &alarm.after else {
                    return true;
                };
                log.iter().any(|(time, kind, other)| {
                    let own = values(conclusion);
                    other.split(' ').next() == Some(&after.rule)
                        && *kind == if after.is_clear { "cleared" } else { "raised" }
                        && now < Time::from_seconds(*time) + after.within
                        && values(other)
                            .iter()
                            .all(|(name, value)| own.get(name).is_none_or(|own| own == value))
                })
            };
            let in_view = |is_last_known| {
                let mut found = holding(
                    world,
                    rule,
                    Data {
                        is_last_known,
                        ..data
                    },
                );
                found.retain(|conclusion, _| is_in_period(conclusion));
                found
            };
            let holds = in_view(false);
            let last_known = if alarm.holds {
                in_view(true)
            } else {
                Holding::new()
            };
            let is_missing =
                |conclusion: &str| has_missing_input(&assignments[index], conclusion, data);
            state.raised.retain(|conclusion, _| {
                let is_released = !holds.contains_key(conclusion)
                    && !last_known.contains_key(conclusion)
                    && (clear_when_matches(world, rule, data, conclusion) != Some(false)
                        || (!alarm.holds && is_missing(conclusion)));
                let since = state.released_since.remove(conclusion).unwrap_or(now);
                if is_released && since + alarm.clear_after <= now {
                    state.unknown.remove(conclusion);
                    log.push((second, "cleared", conclusion.clone()));
                    return false;
                }
                state
                    .released_since
                    .extend(is_released.then(|| (conclusion.clone(), since)));
                if alarm.holds && !holds.contains_key(conclusion) && is_missing(conclusion) {
                    let is_new = state.unknown.insert(conclusion.clone());
                    log.extend(is_new.then(|| (second, "unknown", conclusion.clone())));
                } else if state.unknown.remove(conclusion) {
                    log.push((second, "known", conclusion.clone()));
                }
                true
            });
            state
                .holding_since
                .retain(|conclusion, _| holds.contains_key(conclusion));
            for (conclusion, triples) in holds {
                let since = *state.holding_since.entry(conclusion.clone()).or_insert(now);
                if since + rule.source.hold_for <= now && !state.raised.contains_key(&conclusion) {
                    log.push((second, "raised", conclusion.clone()));
                    state.raised.insert(conclusion, triples);
                }
            }
        }
    }
    let line = |(second, kind, conclusion)| format!("{second} {kind} {conclusion}");
    log.into_iter().map(line).collect()
}
