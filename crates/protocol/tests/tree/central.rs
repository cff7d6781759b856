//! The reference evaluation. It builds the whole graph, and runs a query on it.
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

/// What a query is run on.
#[derive(Clone, Copy)]
pub struct Data<'a> {
    pub readings: &'a [Reading],
    /// The triples that other rules have raised.
    pub derived: &'a [Triple],
    pub now: Time,
    /// Whether each sensor is seen as it was at its newest reading.
    pub is_last_known: bool,
}

impl<'a> Data<'a> {
    pub fn present(readings: &'a [Reading], derived: &'a [Triple], now: Time) -> Self {
        let is_last_known = false;
        Data {
            readings,
            derived,
            now,
            is_last_known,
        }
    }
}

fn node(value: &Value) -> NamedNode {
    NamedNode::new_unchecked(value.as_iri().unwrap())
}

/// Among the readings of a computed sensor, an IRI stands for the end of its value.
pub fn is_end(value: &Value) -> bool {
    value.as_iri().is_some()
}

fn sensor_triples(world: &World, rule: &RuleSpec, data: Data) -> Vec<Triple> {
    let Data { readings, now, .. } = data;
    let sosa = |name: &str| NamedNode::new_unchecked(format!("http://www.w3.org/ns/sosa/{name}"));
    let mut triples = Vec::new();
    for (_, sensor) in &world.sensors {
        let own = readings
            .iter()
            .filter(|reading| reading.sensor == sensor.name && reading.time <= now);
        let mut series: BTreeMap<Time, &Value> =
            own.map(|reading| (reading.time, &reading.value)).collect();
        let has_ended = series
            .values()
            .next_back()
            .is_some_and(|value| is_end(value));
        series.retain(|_, value| !is_end(value));
        let newest = series.keys().next_back().filter(|_| data.is_last_known);
        let now = newest.copied().unwrap_or(now);
        let current = series
            .last_key_value()
            .filter(|_| !has_ended || data.is_last_known)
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

/// Returns the rule's conclusions that hold.
pub fn holding(world: &World, rule: &RuleSpec, data: Data) -> Holding {
    let Data { derived, now, .. } = data;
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
    triples.extend(sensor_triples(world, rule, data));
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

/// Returns the conclusions that are raised at `now`, if every timer has elapsed since the last change.
pub fn settled_with_triples(
    world: &World,
    rules: &[RuleSpec],
    readings: &[Reading],
    now: Time,
) -> Holding {
    let mut all = Holding::new();
    for rule in rules {
        let derived: Vec<Triple> = all.values().flatten().cloned().collect();
        all.extend(holding(world, rule, Data::present(readings, &derived, now)));
    }
    all
}

pub fn settled(
    world: &World,
    rules: &[RuleSpec],
    readings: &[Reading],
    now: Time,
) -> BTreeSet<String> {
    settled_with_triples(world, rules, readings, now)
        .into_keys()
        .collect()
}
