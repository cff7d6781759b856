//! The reference evaluation. For each second, it builds the whole graph and runs every query on it.
//! It shares no code with the engine, apart from the type of values.

use std::collections::{BTreeMap, BTreeSet};

use leafward_engine::{BUILT_IN_PREFIXES, Reading, Time, Value};
use leafward_protocol::RuleSpec;
use oxrdf::vocab::{rdf, xsd};
use oxrdf::{Dataset, GraphName, Literal, NamedNode, Quad, Term, Triple};
use spareval::{QueryEvaluator, QueryResults};
use spargebra::SparqlParser;

use crate::world::{NAMESPACE, World, describe};

/// Each conclusion that holds, with its triples.
pub type Holding = BTreeMap<String, Vec<Triple>>;

fn node(value: &Value) -> NamedNode {
    NamedNode::new_unchecked(value.as_iri().unwrap())
}

fn sensor_triples(world: &World, rule: &RuleSpec, readings: &[Reading], now: Time) -> Vec<Triple> {
    let sosa = |name: &str| NamedNode::new_unchecked(format!("http://www.w3.org/ns/sosa/{name}"));
    let mut triples = Vec::new();
    for (_, sensor) in &world.sensors {
        let own = readings
            .iter()
            .filter(|reading| reading.sensor == sensor.name && reading.time <= now);
        let series: BTreeMap<Time, &Value> =
            own.map(|reading| (reading.time, &reading.value)).collect();
        let current = series
            .last_key_value()
            .filter(|(time, _)| sensor.max_age.is_none_or(|age| now < **time + age));
        triples.extend(current.map(|(_, value)| {
            Triple::new(
                node(&sensor.feature),
                node(&sensor.property),
                value.to_term(),
            )
        }));
        let observed: Vec<_> = match rule.source.window {
            Some(window) => series
                .iter()
                .filter(|(time, _)| **time > now - window)
                .collect(),
            None => current.into_iter().collect(),
        };
        for (time, value) in observed {
            let observation = NamedNode::new_unchecked(format!(
                "urn:leafward:observation:{}:{}",
                sensor.name,
                time.as_micros()
            ));
            let facts: [(NamedNode, Term); 6] = [
                (rdf::TYPE.into(), sosa("Observation").into()),
                (
                    sosa("madeBySensor"),
                    NamedNode::new_unchecked(format!("urn:leafward:sensor:{}", sensor.name)).into(),
                ),
                (sosa("observedProperty"), sensor.property.to_term()),
                (sosa("hasFeatureOfInterest"), sensor.feature.to_term()),
                (sosa("hasSimpleResult"), value.to_term()),
                (
                    sosa("resultTime"),
                    Literal::new_typed_literal(time.to_string(), xsd::DATE_TIME).into(),
                ),
            ];
            triples
                .extend(facts.map(|(predicate, object)| {
                    Triple::new(observation.clone(), predicate, object)
                }));
        }
    }
    triples
}

/// Rewrites the random rules' `(COUNT(… + 0e0) AS ?g) { … }` to count a variable that is bound to the
/// sum. In SPARQL 1.1 (18.5.1.2) COUNT skips errors, but spareval skips only unbound variables.
fn with_counts_of_variables(body: &str) -> String {
    let mut text = body.to_owned();
    for (start, opening) in body.rmatch_indices("(COUNT(") {
        let (before, rest) = text.split_at(start + opening.len());
        let distinct = if rest.starts_with("DISTINCT ") {
            "DISTINCT "
        } else {
            ""
        };
        let Some((counted, rest)) = rest[distinct.len()..].split_once(") AS ") else {
            continue;
        };
        if counted.starts_with('*') || !counted.ends_with("+ 0e0") {
            continue;
        }
        let (output, rest) = rest.split_once(") ").unwrap();
        let mut depth = 0;
        let end = rest.find(|letter| {
            depth += i32::from(letter == '{') - i32::from(letter == '}');
            depth == 0
        });
        let (group, after) = rest.split_at(end.unwrap() + 1);
        text = format!(
            "{before}{distinct}{output}c) AS {output}) {{ {group} BIND({counted} AS {output}c) }}{after}"
        );
    }
    text
}

/// Returns the rule's conclusions that hold at `now`, given the triples that other rules have raised.
pub fn holding(
    world: &World,
    rule: &RuleSpec,
    readings: &[Reading],
    derived: &[Triple],
    now: Time,
) -> Holding {
    let turtle = oxttl::TurtleParser::new()
        .with_prefix("", NAMESPACE)
        .unwrap();
    let canonical = |triple: Triple| Triple {
        object: Value::from(triple.object).to_term(),
        ..triple
    };
    let mut triples: Vec<Triple> = turtle
        .for_slice(&world.context())
        .map(|triple| canonical(triple.unwrap()))
        .collect();
    triples.extend(sensor_triples(world, rule, readings, now));
    triples.extend(derived.iter().cloned());
    let dataset: Dataset = triples
        .into_iter()
        .map(|triple| -> Quad { triple.in_graph(GraphName::DefaultGraph) })
        .collect();

    let text = rule
        .source
        .text
        .replace("NOW()", &format!("\"{now}\"^^xsd:dateTime"));
    let (template, body) = text
        .strip_prefix("CONSTRUCT {")
        .unwrap()
        .split_once("} WHERE")
        .unwrap();
    let variables: BTreeSet<&str> = template
        .split_whitespace()
        .filter_map(|word| word.strip_prefix('?'))
        .collect();
    let parser = BUILT_IN_PREFIXES
        .into_iter()
        .chain([("", NAMESPACE)])
        .fold(SparqlParser::new(), |parser, (name, iri)| {
            parser.with_prefix(name, iri).unwrap()
        });
    let query = parser
        .parse_query(&format!(
            "SELECT * WHERE {}",
            with_counts_of_variables(body)
        ))
        .unwrap();
    let Ok(QueryResults::Solutions(solutions)) = QueryEvaluator::new()
        .without_optimizations()
        .prepare(&query)
        .execute(&dataset)
    else {
        panic!("no solutions table for {text}")
    };
    let conclude = |solution: spareval::QuerySolution| {
        let values: BTreeMap<&str, Value> = variables
            .iter()
            .map(|name| Some((*name, solution.get(*name)?.clone().into())))
            .collect::<Option<_>>()?;
        let words = template.split_whitespace().map(|word| {
            word.strip_prefix('?')
                .map_or(word.to_owned(), |name| values[name].to_string())
        });
        let turtle = words.collect::<Vec<_>>().join(" ") + " .";
        let parser = oxttl::TurtleParser::new()
            .with_prefix("", NAMESPACE)
            .unwrap();
        let triples = parser.for_slice(&turtle).flatten().collect();
        Some((
            describe(
                &rule.source.name,
                values.iter().map(|(name, value)| (*name, value)),
            ),
            triples,
        ))
    };
    solutions
        .filter_map(|solution| conclude(solution.unwrap()))
        .collect()
}

/// Returns all events in the format of `event_line`. `rules` must be in dependency order, and all
/// times must be whole seconds.
pub fn events(world: &World, rules: &[RuleSpec], readings: &[Reading]) -> Vec<String> {
    let mut lines = Vec::new();
    let mut since: Vec<BTreeMap<String, Time>> = vec![BTreeMap::new(); rules.len()];
    let mut raised: Vec<Holding> = vec![Holding::new(); rules.len()];
    for second in 0..=readings.last().unwrap().time.as_micros() / 1_000_000 {
        let now = Time::from_seconds(second);
        for (index, rule) in rules.iter().enumerate() {
            let derived: Vec<Triple> = raised[..index]
                .iter()
                .flat_map(Holding::values)
                .flatten()
                .cloned()
                .collect();
            let mut holds = holding(world, rule, readings, &derived, now);
            since[index].retain(|conclusion, _| holds.contains_key(conclusion));
            holds.retain(|conclusion, _| {
                *since[index].entry(conclusion.clone()).or_insert(now) + rule.source.hold_for <= now
            });
            lines.extend(
                raised[index]
                    .keys()
                    .filter(|old| !holds.contains_key(*old))
                    .map(|old| format!("{second} cleared {old}")),
            );
            lines.extend(
                holds
                    .keys()
                    .filter(|new| !raised[index].contains_key(*new))
                    .map(|new| format!("{second} raised {new}")),
            );
            raised[index] = holds;
        }
    }
    lines
}

/// Returns the conclusions that are raised at `now`, if every `for` has elapsed since the last change.
pub fn settled(
    world: &World,
    rules: &[RuleSpec],
    readings: &[Reading],
    now: Time,
) -> BTreeSet<String> {
    let mut all = Holding::new();
    for rule in rules {
        let derived: Vec<Triple> = all.values().flatten().cloned().collect();
        all.extend(holding(world, rule, readings, &derived, now));
    }
    all.into_keys().collect()
}
