//! Tests that the work budget stops a runaway rule, and only that rule.

use super::*;
use crate::{Language, RuleSource, Sensor, Value, ValueType, analyze};

const SENSOR_COUNT: usize = 60;

/// Runs `body` beside a simple threshold rule, with one reading each millisecond. Returns the
/// number of readings after which `body` was stopped, if it was.
fn stopped_after(body: &str, reading_count: usize) -> Option<usize> {
    let rule = |name: &str, body: &str| {
        let source = RuleSource {
            name: name.into(),
            version: 1,
            language: Language::Sparql,
            text: format!("CONSTRUCT {{ ?a a <urn:{name}> }} WHERE {{ {body} }}"),
            prefixes: Arc::default(),
            hold_for: Duration::ZERO,
            window: None,
        };
        Rule::parse(source).unwrap()
    };
    let sensor = |index: usize| Sensor {
        name: format!("s{index}").into(),
        feature: Value::iri(format!("urn:s{index}")),
        property: Value::iri("urn:t"),
        value_type: ValueType::Number,
        max_age: None,
        missing: Vec::new(),
        confined_to: None,
    };
    let sensors: Vec<_> = (0..SENSOR_COUNT).map(sensor).map(Arc::new).collect();
    let context = Arc::new(Context::default());
    let mut engine = Engine::new("n".into());
    engine.reserve_rows = 100_000;
    let rules = [
        rule("costly", body),
        rule("plain", "?a <urn:t> ?t FILTER(?t > 0)"),
    ];
    for influence in analyze(&context, &sensors, &rules.each_ref()) {
        let assignment = influence.ok().unwrap().assignment;
        engine
            .assign(assignment, &context, Time::default())
            .unwrap();
    }
    let (mut events, mut stopped_after) = (Vec::new(), None);
    for (count, sensor) in sensors.iter().cycle().take(reading_count).enumerate() {
        let reading = Reading {
            sensor: sensor.name.clone(),
            time: Time::from_micros(1000 * count as i64),
            value: Value::Double(1.0 + count as f64),
        };
        engine.push_reading(&reading, reading.time);
        engine.step(reading.time, &mut events);
        let is_stopped = engine
            .failure("costly")
            .is_some_and(|cause| cause.contains("budget"));
        stopped_after = stopped_after.or(is_stopped.then_some(count));
    }
    assert_eq!(engine.raised_by("plain").count(), SENSOR_COUNT);
    stopped_after
}

#[test]
fn a_runaway_rule_is_stopped_and_the_others_go_on() {
    let product = "?a <urn:t> ?t . ?b <urn:t> ?u . ?c <urn:t> ?v . ?d <urn:t> ?w FILTER(?t + ?u + ?v + ?w < 0)";
    assert!(stopped_after(product, SENSOR_COUNT).is_some());
    // With a LIMIT, the rule is evaluated in full.
    let limited = format!("{{ SELECT ?a {{ {product} }} LIMIT 1 }}");
    assert!(stopped_after(&limited, SENSOR_COUNT).is_some());
}

#[test]
fn a_rule_of_moderate_cost_runs_for_good() {
    let pairs = "?a <urn:t> ?t . ?b <urn:t> ?u FILTER(?t + ?u < 0)";
    assert_eq!(stopped_after(pairs, 1000), None);
}
