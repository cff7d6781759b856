//! Tests the aggregates of a sliding window, and the rules on the clock, as time passes.

use std::collections::BTreeMap;
use std::sync::Arc;
use std::time::Duration;

use fastrand::Rng;

use crate::{
    Context, Engine, Language, Reading, Rule, RuleSource, Sensor, Time, Value, ValueType, analyze,
};

const OBSERVATIONS: &str = "?o sosa:hasFeatureOfInterest ?room ; sosa:hasSimpleResult ?v";
const AGGREGATES: [&str; 12] = [
    "first(?o)",
    "last(?o)",
    "previous(?o)",
    "changes(?o)",
    "rate(?o)",
    "increase(?o)",
    "timeAverage(?o)",
    "stddev(?v)",
    "median(?v)",
    "p90(?v)",
    "p95(?v)",
    "p99(?v)",
];

/// An engine with one rule, which reads the sensors `a` and `b` of one room.
struct Runner(Engine);

impl Runner {
    fn new(body: &str, window: Option<Duration>, is_incremental: bool, now: Time) -> Self {
        let limit = if is_incremental {
            ""
        } else {
            "{ SELECT ?any { ?any :t [] } LIMIT 1 }"
        };
        let source = RuleSource {
            name: "r".into(),
            version: 1,
            language: Language::Sparql,
            text: format!("CONSTRUCT {{ ?room :has ?result }} WHERE {{ {{ {body} }} {limit} }}"),
            prefixes: Arc::new([(String::new(), "urn:".to_owned())].into()),
            hold_for: Duration::ZERO,
            window,
            alarm: Default::default(),
        };
        let rule = Rule::parse(source).unwrap_or_else(|error| panic!("{error} in {body}"));
        let sensors = ["a", "b"].map(|name| {
            Arc::new(Sensor {
                name: name.into(),
                feature: Value::iri("urn:room"),
                property: Value::iri("urn:t"),
                value_type: ValueType::Number,
                max_age: None,
                missing: Vec::new(),
                confined_to: None,
                facts: Vec::new(),
                decoding: None,
            })
        });
        let turtle = "<urn:room> <urn:on> 1, 2 .".to_owned();
        let context = Arc::new(Context::parse(vec![turtle], BTreeMap::new()).unwrap());
        let influence = analyze(&context, &sensors, &[&rule]).remove(0).unwrap();
        assert_eq!(influence.is_incremental, is_incremental, "{body}");
        let mut engine = Engine::new("n".into());
        engine.assign(influence.assignment, &context, now).unwrap();
        Runner(engine)
    }

    fn push(&mut self, sensor: &str, time: Time, value: &Value, now: Time) {
        let (sensor, value) = (sensor.into(), value.clone());
        self.0.push_reading(
            &Reading {
                sensor,
                time,
                value,
            },
            now,
        );
    }

    fn result_at(&mut self, now: Time) -> Option<Value> {
        self.0.step(now, &mut Vec::new());
        assert_eq!(self.0.failure("r"), None);
        let mut raised = self.0.raised_by("r");
        let result = raised.next().and_then(|one| one.value("result").cloned());
        assert!(raised.next().is_none());
        result
    }
}

fn grouped(aggregate: &str, pattern: &str) -> String {
    format!("SELECT ?room (lw:{aggregate} AS ?result) {{ {pattern} }} GROUP BY ?room")
}

/// Computes an aggregate by its definition, from seconds and values.
fn by_definition(aggregate: &str, mut points: Vec<(i64, f64)>) -> Option<f64> {
    let mut values = Vec::from_iter(points.iter().map(|(_, value)| *value));
    values.sort_by(f64::total_cmp);
    points.sort_by(|a, b| a.partial_cmp(b).unwrap());
    points.dedup();
    let (count, first, last) = (values.len(), *points.first()?, *points.last()?);
    let pairs = || points.windows(2).map(|pair| (pair[0], pair[1]));
    let span = Some((last.0 - first.0) as f64).filter(|span| *span > 0.0);
    let rank = |percent: usize| values[(count * percent).div_ceil(100) - 1];
    let mean = values.iter().sum::<f64>() / count as f64;
    Some(match aggregate.split('(').next()? {
        "first" => first.1,
        "last" => last.1,
        "previous" => points.iter().nth_back(1)?.1,
        "changes" => pairs().filter(|(a, b)| a.1 != b.1).count() as f64,
        "rate" => (last.1 - first.1) / span?,
        "increase" => pairs()
            .map(|(a, b)| if b.1 < a.1 { b.1 } else { b.1 - a.1 })
            .sum(),
        "timeAverage" => pairs().map(|(a, b)| a.1 * (b.0 - a.0) as f64).sum::<f64>() / span?,
        "stddev" => (values.iter().map(|v| (v - mean).powi(2)).sum::<f64>() / count as f64).sqrt(),
        "median" => (values[(count - 1) / 2] + values[count / 2]) / 2.0,
        name => rank(name[1..].parse().unwrap()),
    })
}

#[test]
fn the_aggregates_follow_a_window_with_late_and_corrected_readings_of_two_sensors() {
    for seed in 0..120 {
        let rng = &mut Rng::with_seed(seed);
        let aggregate = AGGREGATES[seed as usize % AGGREGATES.len()];
        // A long window gets readings far from its ends. It is too slow for a full evaluation.
        let is_long = seed < 12;
        let (length, step_count) = if is_long {
            (900, 1500)
        } else {
            (rng.i64(2..15), 30)
        };
        let window = Some(Duration::from_secs(length as u64));
        let body = grouped(aggregate, OBSERVATIONS);
        let kinds = [true, false].into_iter().filter(|kind| *kind || !is_long);
        let mut runners =
            Vec::from_iter(kinds.map(|kind| Runner::new(&body, window, kind, Time::default())));
        let (mut readings, mut second) = (BTreeMap::new(), 0);
        for step in 0..step_count {
            second += if rng.u8(..20) == 0 && !is_long {
                length
            } else {
                rng.i64(0..3)
            };
            let now = Time::from_seconds(second);
            for _ in 0..rng.u8(1..3) {
                let lateness = if rng.u8(..5) == 0 {
                    rng.i64(0..length + 2)
                } else {
                    0
                };
                let sensor = ["a", "a", "b"][rng.usize(..3)];
                let value = f64::from(rng.i8(-5..if is_long { 120 } else { 8 })) / 10.0;
                readings.insert((second - lateness, sensor), value);
                for runner in &mut runners {
                    runner.push(
                        sensor,
                        Time::from_seconds(second - lateness),
                        &Value::Double(value),
                        now,
                    );
                }
            }
            let results = Vec::from_iter(runners.iter_mut().map(|runner| runner.result_at(now)));
            assert_eq!(results.first(), results.last(), "seed {seed}");
            if is_long && step % 25 != 0 {
                continue;
            }
            let points = readings
                .range((second - length + 1, "")..)
                .map(|((time, _), value)| (*time, *value));
            let expected = by_definition(aggregate, points.collect());
            let found = results[0].as_ref().and_then(Value::as_f64);
            let is_near = |(a, b): (f64, f64)| (a - b).abs() < 1e-9;
            assert!(
                found == expected || found.zip(expected).is_some_and(is_near),
                "seed {seed}: {aggregate} is {found:?} and not {expected:?}"
            );
        }
    }
}

/// Checks the result after one value in each second, in a window of five seconds.
#[track_caller]
fn check(body: &str, values: &[Value], expected: Option<Value>) {
    for is_incremental in [true, false] {
        let window = Some(Duration::from_secs(5));
        let mut runner = Runner::new(body, window, is_incremental, Time::default());
        let mut result = None;
        for (value, now) in values.iter().zip((0..).map(Time::from_seconds)) {
            runner.push("a", now, value, now);
            result = runner.result_at(now);
        }
        assert_eq!(result, expected, "{body}");
    }
}

#[test]
fn trends_take_booleans_and_some_take_strings() {
    let switch = [false, true, true, false, true].map(Value::Boolean);
    let words = ["idle", "idle", "wash", "spin"].map(Value::string);
    for (aggregate, values, expected) in [
        ("previous(?o)", &switch[..], Some(Value::Boolean(false))),
        ("changes(?o)", &switch, Some(Value::Integer(3))),
        ("increase(?o)", &switch, Some(Value::Double(2.0))),
        ("timeAverage(?o)", &switch, Some(Value::Double(0.5))),
        ("median(?v)", &switch, None),
        ("first(?o)", &words, Some(Value::string("idle"))),
        ("last(?o)", &words, Some(Value::string("spin"))),
        ("changes(?o)", &words, Some(Value::Integer(2))),
        ("rate(?o)", &words, None),
    ] {
        check(&grouped(aggregate, OBSERVATIONS), values, expected);
    }
}

#[test]
fn a_spike_that_has_left_the_window_leaves_no_error_behind() {
    let after_spike =
        |values: [f64; 5]| Vec::from_iter([1e18].into_iter().chain(values).map(Value::Double));
    let offset = [1.0, 1.0, 1.0, 1.0, 6.0].map(|value| value + 1e12);
    for (aggregate, values, expected) in [
        ("stddev(?v)", [0.1; 5], 0.0),
        ("stddev(?v)", offset, 2.0),
        ("timeAverage(?o)", [0.1; 5], 0.1),
        ("increase(?o)", [0.1, 0.2, 0.3, 0.7, 1.1], 1.1 - 0.1),
    ] {
        check(
            &grouped(aggregate, OBSERVATIONS),
            &after_spike(values),
            Some(Value::Double(expected)),
        );
    }
}

#[test]
fn a_trend_finds_its_observations_wherever_they_are_matched() {
    for pattern in [
        "?o sosa:hasFeatureOfInterest ?room",
        "?room ^sosa:hasFeatureOfInterest ?o ; :on ?twice",
        "?room :on 1 OPTIONAL { ?o sosa:hasFeatureOfInterest ?room }",
        "{ SELECT DISTINCT ?o ?room { ?o sosa:hasFeatureOfInterest ?room } }",
        "{ ?o sosa:hasFeatureOfInterest ?room } UNION { ?o a sosa:Observation . ?room :on 2 }",
    ] {
        check(
            &grouped("previous(?o)", pattern),
            &[3, 1, 2].map(Value::Integer),
            Some(Value::Integer(1)),
        );
    }
}

fn time(text: &str) -> Time {
    text.parse::<jiff::Timestamp>().unwrap().into()
}

#[test]
fn todays_increase_starts_at_local_midnight_and_survives_a_reset() {
    let today = "?o sosa:hasFeatureOfInterest ?room ; sosa:resultTime ?at
        FILTER(?at >= lw:startOfDay(NOW(), 'Europe/Paris'))";
    let (window, start) = (Duration::from_secs(25 * 3600), time("2026-10-24T21:00:00Z"));
    let mut runner = Runner::new(&grouped("increase(?o)", today), Some(window), true, start);
    // The 25th has 25 hours.
    for (at, counter, expected) in [
        ("2026-10-24T21:00:00Z", 90.0, 0.0),
        ("2026-10-24T22:00:00Z", 100.0, 0.0),
        ("2026-10-25T08:00:00Z", 104.0, 4.0),
        ("2026-10-25T22:59:00Z", 3.0, 7.0),
    ] {
        runner.push("a", time(at), &Value::Double(counter), time(at));
        assert_eq!(runner.result_at(time(at)), Some(Value::Double(expected)));
    }
    assert_eq!(runner.result_at(time("2026-10-25T23:00:00Z")), None);
}

#[test]
fn a_rule_on_the_clock_sleeps_until_its_answer_can_change() {
    const HERE: &str = "BIND(lw:local(NOW(), 'Europe/Berlin') AS ?here)";
    const READING: &str = "?o sosa:hasFeatureOfInterest ?room ; sosa:resultTime ?at .";
    // Each comes with the most wake-ups in three days.
    let bodies = [
        (
            "$READING $HERE FILTER(HOURS(?here) >= 2 && lw:weekday(?here) = 7)",
            75,
        ),
        ("$HERE $READING FILTER(HOURS(?here) = 2)", 75),
        (
            "$HERE OPTIONAL { $READING } BIND(lw:weekday(?here) AS ?day) FILTER(?day IN (6, 7))",
            4,
        ),
        (
            "$READING $HERE BIND(IF(HOURS(?here) < 3, 1, 2) AS ?shift) FILTER(?shift = 1)",
            75,
        ),
        (
            "$READING $HERE FILTER(lw:timeOfDay(?here) >= '02:30:00'^^xsd:time)",
            13,
        ),
        (
            "$READING FILTER(HOURS(lw:local(NOW(), 'Asia/Kathmandu')) < 12)",
            73,
        ),
        (
            "$READING FILTER(DAY(lw:local(NOW(), 'America/Santiago')) = DAY(?at))",
            4,
        ),
        (
            "$READING FILTER(?at >= lw:startOfDay(NOW() - 'PT30H'^^xsd:dayTimeDuration, 'Europe/Berlin'))",
            4,
        ),
        ("$READING FILTER(lw:seconds(NOW() - ?at) > 300)", 2),
        (
            "$READING BIND(lw:seconds(NOW() - ?at) / 3600 AS ?hours) FILTER(2 * ?hours <= 25.5e0)",
            3,
        ),
        ("$READING FILTER(lw:seconds(?at - NOW()) + 900 = 0)", 2),
        ("$READING FILTER(NOW() - ?at < 'PT15M'^^xsd:duration)", 2),
    ];
    for (start, (body, wake_count_max)) in ["2026-03-28T00:00:00Z", "2026-10-24T00:00:00Z"]
        .into_iter()
        .flat_map(|start| bodies.map(|body| (time(start), body)))
    {
        let body = body.replace("$HERE", HERE).replace("$READING", READING) + " BIND(1 AS ?result)";
        let [mut sleeper, mut full] =
            [true, false].map(|kind| Runner::new(&body, None, kind, start));
        for runner in [&mut sleeper, &mut full] {
            runner.push("a", start, &Value::Integer(1), start);
        }
        let end = start + Duration::from_secs(3 * 86_400);
        let mut results = BTreeMap::from([(start, sleeper.result_at(start))]);
        while let Some(wake) = sleeper.0.poll_timeout().filter(|wake| *wake < end) {
            results.insert(wake, sleeper.result_at(wake));
            assert!(
                results.len() <= 1 + wake_count_max,
                "{body} wakes too often"
            );
        }
        assert!(
            results.values().any(|result| *result != results[&start]),
            "{body}"
        );
        // A full evaluation confirms the first and the last second of each sleep, and some between.
        let second = Duration::from_secs(1);
        let mut probes = Vec::from_iter(results.keys().flat_map(|wake| [*wake - second, *wake]));
        probes.extend((0..40).map(|step| start + second * 6300 * step));
        probes.sort();
        probes.dedup();
        for probe in probes.into_iter().filter(|probe| *probe >= start) {
            let slept = results.range(..=probe).next_back().unwrap().1;
            assert_eq!(full.result_at(probe), *slept, "{body} at {probe}");
        }
    }
}
