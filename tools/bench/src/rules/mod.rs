//! Measures the processor time for a reading under each kind of rule.

mod factory;
mod oxigraph;
mod replay;
mod topbraid;

use std::collections::BTreeSet;
use std::path::Path;

use anyhow::ensure;

use self::oxigraph::Oxigraph;
use crate::agent::resident_bytes_with;
use crate::measure::{median_of_rounds, micros_each, thread_cpu_time};
use crate::row::{Row, Target};
use factory::{Factory, Rule, SENSORS_PER_ROOM};
use replay::Replay;

/// The triples that are concluded at one moment.
type Answer = BTreeSet<String>;

/// How many readings a peer gets before it is timed. They fill a window, and warm up the JVM.
const WARM_UP_READING_COUNT: usize = 3000;
const PEER_READING_COUNT: usize = 200;

/// The EDR paper's R1: someone is in a dark room where a machine is running.
const R1: &str = "CONSTRUCT { ?machine a f:LowMachineVisibility } WHERE {
    ?room a f:Location ; f:presence true ; f:luminosity ?lux . FILTER(?lux < 300)
    ?machine a f:Machine ; f:locatedIn ?room ; f:activity true }";
const NEGATION: &str = "CONSTRUCT { ?machine a f:Unattended } WHERE {
    ?machine f:locatedIn ?room ; f:activity true FILTER NOT EXISTS { ?room f:presence true } }";
const AFTER_R1: &str = "CONSTRUCT { ?room a f:Hazard } WHERE {
    ?machine a f:LowMachineVisibility ; f:locatedIn ?room . ?room f:luminosity ?lux FILTER(?lux < 150) }";
const GROUPED: &str = "CONSTRUCT { ?room a f:Busy } WHERE {
    { SELECT ?room (COUNT(?machine) AS ?count) { ?machine f:locatedIn ?room ; f:activity true } GROUP BY ?room }
    FILTER(?count >= 2) }";

fn unwindowed(constructs: &[&str]) -> Vec<Rule> {
    let rule = |construct: &&str| Rule {
        construct: construct.to_string(),
        window_millis: None,
        fields: &[],
    };
    constructs.iter().map(rule).collect()
}

/// `aggregate` is a call on the observation `?o` or on its value `?lux`.
fn windowed(aggregate: &str, limit: i64, window_millis: i64) -> Vec<Rule> {
    let construct = format!(
        "CONSTRUCT {{ ?room a f:Dim }} WHERE {{
        {{ SELECT ?room ({aggregate} AS ?figure) {{
            ?o sosa:observedProperty f:luminosity ; sosa:hasFeatureOfInterest ?room ; sosa:hasSimpleResult ?lux
        }} GROUP BY ?room }}
        FILTER(?figure < {limit}) }}"
    );
    vec![Rule {
        construct,
        window_millis: Some(window_millis),
        fields: &[],
    }]
}

fn check_answers(replay: &Replay, theirs: &[Answer]) -> anyhow::Result<()> {
    let ours = replay.answers(WARM_UP_READING_COUNT, PEER_READING_COUNT)?;
    ensure!(ours == theirs, "the answers differ");
    let has_changed = ours.iter().any(|answer| *answer != ours[0]);
    ensure!(
        has_changed,
        "the answer never changed, so comparing shows nothing"
    );
    Ok(())
}

/// Returns oxigraph's cost for a reading, and its answer after each reading.
fn run_oxigraph(factory: &Factory) -> anyhow::Result<(f64, Vec<Answer>)> {
    let readings = factory.readings(WARM_UP_READING_COUNT + PEER_READING_COUNT);
    let (earlier, timed) = readings.split_at(readings.len() - PEER_READING_COUNT);
    let mut peer = Oxigraph::start(factory, earlier)?;
    let (mut time, mut answers) = (Default::default(), Vec::new());
    for reading in timed {
        let before = thread_cpu_time();
        peer.read(*reading)?;
        time += thread_cpu_time() - before;
        answers.push(peer.answer());
    }
    Ok((micros_each(time, timed.len()), answers))
}

fn speedup_over_oxigraph(
    binary: &Path,
    work: &str,
    rules: Vec<Rule>,
    speedup_min: f64,
) -> anyhow::Result<Row> {
    let factory = Factory::new(1000, rules);
    let replay = Replay::new(binary, &factory)?;
    check_answers(&replay, &run_oxigraph(&factory)?.1)?;
    let costs = median_of_rounds(|| Ok([replay.cost_micros()?, run_oxigraph(&factory)?.0]))?;
    Ok(Row::speedup(
        &format!("{work}, beside oxigraph"),
        costs,
        speedup_min,
    ))
}

pub fn beside_oxigraph(binary: &Path) -> anyhow::Result<Vec<Row>> {
    Ok(vec![speedup_over_oxigraph(
        binary,
        "R1",
        unwindowed(&[R1]),
        100.0,
    )?])
}

pub fn beside_topbraid(binary: &Path) -> anyhow::Result<Vec<Row>> {
    let factory = Factory::new(1000, unwindowed(&[R1]));
    let replay = Replay::new(binary, &factory)?;
    let costs = median_of_rounds(|| {
        let (theirs, answers) =
            topbraid::run(&factory, &replay, WARM_UP_READING_COUNT, PEER_READING_COUNT)?;
        check_answers(&replay, &answers)?;
        Ok([replay.cost_micros()?, theirs])
    })?;
    Ok(vec![Row::speedup(
        "R1, beside TopBraid on Jena",
        costs,
        1000.0,
    )])
}

pub fn operators(binary: &Path) -> anyhow::Result<Vec<Row>> {
    let works = [
        ("Negation", unwindowed(&[NEGATION])),
        ("Chained rules", unwindowed(&[R1, AFTER_R1])),
        ("A grouped count", unwindowed(&[GROUPED])),
        ("A window's mean", windowed("AVG(?lux)", 300, 2000)),
    ];
    works
        .into_iter()
        .map(|(work, rules)| speedup_over_oxigraph(binary, work, rules, 30.0))
        .collect()
}

fn cost_ratio(
    binary: &Path,
    work: &str,
    [one, other]: [&Factory; 2],
    ratio_max: f64,
) -> anyhow::Result<Row> {
    let (one, other) = (Replay::new(binary, one)?, Replay::new(binary, other)?);
    let costs = median_of_rounds(|| Ok([one.cost_micros()?, other.cost_micros()?]))?;
    Ok(Row::ratio(work, costs, "µs", Target::AtMost(ratio_max)))
}

pub fn growth(binary: &Path) -> anyhow::Result<Vec<Row>> {
    let factories =
        [100_000, 100].map(|sensor_count| Factory::new(sensor_count, unwindowed(&[R1])));
    let work = "R1 at 100,000 sensors, beside 100";
    Ok(vec![cost_ratio(binary, work, factories.each_ref(), 3.0)?])
}

pub fn alarms(binary: &Path) -> anyhow::Result<Vec<Row>> {
    const CLEAR_WHEN: (&str, &str) = ("clearWhen", "?machine f:activity false");
    const MESSAGE: (&str, &str) = ("message", "{{ room | label }} is at {{ lux }} lux");
    let variants: [(&str, &[_]); 4] = [
        ("onMissing: hold", &[("onMissing", "hold")]),
        ("clearWhen and hold", &[CLEAR_WHEN]),
        ("a message", &[MESSAGE]),
        (
            "all of those, and clearAfter",
            &[CLEAR_WHEN, MESSAGE, ("clearAfter", "100ms")],
        ),
    ];
    let plain = Factory::new(1000, unwindowed(&[R1]));
    let row = |(name, fields)| {
        let rule = Rule {
            fields,
            ..plain.rules[0].clone()
        };
        let work = format!("R1 with {name}, beside plain R1");
        cost_ratio(
            binary,
            &work,
            [&Factory::new(1000, vec![rule]), &plain],
            2.0,
        )
    };
    variants.into_iter().map(row).collect()
}

/// The rule's filter never passes at either length, so only the aggregate is measured.
pub fn window_lengths(binary: &Path) -> anyhow::Result<Vec<Row>> {
    let row = |name: &str, argument: &str, ratio_max: f64| {
        let rules = |millis| windowed(&format!("{name}({argument})"), -1_000_000_000, millis);
        let factories = [100_000, 1000].map(|millis| Factory::new(100, rules(millis)));
        let work = format!("{name} over a window, beside one 100 times shorter");
        cost_ratio(binary, &work, factories.each_ref(), ratio_max)
    };
    // The costs should be equal, except that those of the percentiles grow with the logarithm of
    // the length. The margin allows for the noise between two runs.
    let kinds = [
        ("COUNT SUM AVG MIN MAX lw:stddev", "?lux", 1.25),
        (
            "lw:first lw:last lw:previous lw:changes lw:rate lw:increase lw:timeAverage",
            "?o",
            1.25,
        ),
        ("lw:median lw:p90 lw:p95 lw:p99", "?lux", 2.0),
    ];
    let rows = kinds.into_iter().flat_map(|(names, argument, ratio_max)| {
        names
            .split(' ')
            .map(move |name| row(name, argument, ratio_max))
    });
    rows.collect()
}

pub fn many_rules(binary: &Path) -> anyhow::Result<Vec<Row>> {
    const RULE_COUNTS: [usize; 2] = [6000, 10];
    let rule = |room| Rule {
        construct: format!(
            "CONSTRUCT {{ f:room{room} a f:Dark }} WHERE {{
            f:room{room} f:presence true ; f:luminosity ?lux . FILTER(?lux < 300)
            f:room{room}machine0 f:activity true }}"
        ),
        window_millis: None,
        fields: &[],
    };
    let [many, few] = RULE_COUNTS.map(|rule_count| Factory {
        active_sensor_count: RULE_COUNTS[1] * SENSORS_PER_ROOM,
        ..Factory::new(
            RULE_COUNTS[0] * SENSORS_PER_ROOM,
            (0..rule_count).map(rule).collect(),
        )
    });
    let bytes =
        |factory: &Factory| crate::block_on(resident_bytes_with(binary, &factory.manifests()));
    let rule_bytes = (bytes(&many)? - bytes(&few)?) / (RULE_COUNTS[0] - RULE_COUNTS[1]) as f64;
    let work = "A reading among 6,000 rules, beside its own rules alone";
    Ok(vec![
        Row::amount(
            "Memory for each of 6,000 rules",
            rule_bytes / 1e3,
            "KB",
            Target::AtMost(20.0),
        ),
        cost_ratio(binary, work, [&many, &few], 2.0)?,
    ])
}
