//! What `why` says must be true of the central data: its inputs are enough, and its miss is unmet.

use std::sync::atomic::{AtomicUsize, Ordering::Relaxed};

use leafward_engine::{Finding, Input, Miss, Reading, Selection, Time, Value};
use leafward_protocol::RuleSpec;
use oxrdf::Triple;

use crate::central::{Data, holding};
use crate::for_seeds;
use crate::random_rule::random_rule;
use crate::world::{World, describe, rule};

#[test]
fn the_inputs_are_enough_and_the_nearest_miss_is_unmet() {
    let [raised_count, narrowed_count, miss_count] = [const { AtomicUsize::new(0) }; 3];
    for_seeds(150, |rng| {
        let world = World::random(rng);
        let rules = Vec::from_iter((0..3).map(|number| random_rule(rng, number)));
        let length = rng.i64(1..10);
        let (readings, now) = (
            world.random_readings(rng, length),
            Time::from_seconds(length),
        );
        let (mut replay, _) = world.replay(&rules, &readings);
        replay.step(now, &[]).unwrap();
        let raised = Vec::from_iter(replay.nodes().flat_map(|node| node.engine().raised()));
        for (number, spec) in rules.iter().enumerate() {
            let earlier = raised
                .iter()
                .filter(|one| rules[..number].iter().any(|it| it.source.name == one.rule));
            let derived = Vec::from_iter(earlier.flat_map(|one| &one.triples).map(as_triple));
            let data = Data::present(&readings, &derived, now);
            let holds = holding(&world, spec, data);
            let inquire = |node: &leafward_protocol::Node| {
                node.engine()
                    .inquire(&spec.source.name, Selection::default(), false, now)
            };
            for finding in replay
                .nodes()
                .filter_map(inquire)
                .flat_map(|it| it.answer())
            {
                let about = format!("{}\n{finding:#?}", spec.source.text);
                match (&finding.conclusion, &finding.miss) {
                    (Some(_), None) => {
                        check_enough(&world, spec, &finding, data, &about);
                        raised_count.fetch_add(1, Relaxed);
                        narrowed_count
                            .fetch_add(usize::from(!finding.other_inputs.is_empty()), Relaxed);
                    }
                    (None, Some(miss)) => {
                        let key = describe(
                            "",
                            finding.values.iter().map(|(name, value)| (&**name, value)),
                        );
                        let is_of_group = |one: &String| {
                            key.split_whitespace()
                                .all(|pair| one.split(' ').any(|own| own == pair))
                        };
                        assert!(!holds.keys().any(is_of_group), "the rule holds: {about}");
                        miss_count.fetch_add(
                            check_unmet(&world, spec, miss, data, &about).into(),
                            Relaxed,
                        );
                    }
                    _ => panic!("the explanation contradicts the rule: {about}"),
                }
            }
        }
    });
    let counts = [raised_count, narrowed_count, miss_count].map(AtomicUsize::into_inner);
    assert!(
        counts.iter().all(|count| *count > 20) || crate::chosen_seeds().is_some(),
        "{counts:?}"
    );
}

fn as_triple([subject, predicate, object]: &leafward_engine::Triple) -> Triple {
    let node = |value: &Value| oxrdf::NamedNode::new_unchecked(value.as_iri().unwrap());
    Triple::new(node(subject), node(predicate), object.to_term())
}

/// Evaluates the rule centrally on nothing but the named inputs.
fn check_enough(world: &World, spec: &RuleSpec, finding: &Finding, data: Data, about: &str) {
    let (mut readings, mut derived) = (Vec::<Reading>::new(), Vec::new());
    for input in &finding.inputs {
        match input {
            Input::Sensor(own) => readings.extend(
                data.readings
                    .iter()
                    .filter(|it| it.sensor == own.sensor.name)
                    .cloned(),
            ),
            Input::Conclusion { conclusion, .. } => {
                derived.extend(conclusion.triples.iter().map(as_triple))
            }
        }
    }
    let holds = holding(world, spec, Data::present(&readings, &derived, data.now));
    let conclusion = describe(
        &spec.source.name,
        finding.values.iter().map(|(name, value)| (&**name, value)),
    );
    assert!(
        holds.contains_key(&conclusion),
        "the inputs are not enough: {about}"
    );
}

/// Evaluates the miss's own text centrally, on its bindings. Returns false if it cannot stand alone.
fn check_unmet(world: &World, spec: &RuleSpec, miss: &Miss, data: Data, about: &str) -> bool {
    let is_aggregate = ["COUNT(", "SUM(", "AVG(", "MIN(", "MAX("]
        .iter()
        .any(|call| miss.condition.contains(call));
    if miss.condition.is_empty() || is_aggregate {
        return false;
    }
    let (names, values): (String, String) = miss
        .bindings
        .iter()
        .map(|(name, value)| (format!("?{name} "), format!("{value} ")))
        .unzip();
    let condition = if miss.is_filter {
        format!("FILTER({})", miss.condition)
    } else {
        miss.condition.clone()
    };
    let mut probe = rule(
        "probe",
        ":z0 a :Met",
        &format!("VALUES ({names}) {{ ({values}) }} {condition}"),
    );
    probe.source.window = spec.source.window;
    assert!(
        holding(world, &probe, data).is_empty(),
        "the miss is met: {about}"
    );
    true
}
