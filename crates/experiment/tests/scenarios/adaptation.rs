//! Tests Scenarios with `failover`, with `balance`, and with a strategy that reads the load.

use leafward_trace::names::{attribute, span};

use crate::fixture::{PLANT, Results, rule, run_with};

/// Returns each start of a rule on a node during the workload, with its time in whole seconds.
fn arrivals(results: &Results, variant: &str) -> Vec<(String, i64)> {
    let mut spans = results.spans();
    spans.retain(|found| found.text(attribute::VARIANT) == Some(variant));
    let readings = spans.iter().filter(|found| found.name == span::READING);
    let start_ns = readings.map(|found| found.start_ns).min().unwrap();
    spans.retain(|found| found.name == span::PLACEMENT && found.start_ns > start_ns);
    spans.retain(|found| found.boolean(attribute::ACTIVE) == Some(true));
    spans.sort_by_key(|found| found.start_ns);
    let seconds = |time_ns: i64| (time_ns - start_ns) / 1_000_000_000;
    (spans
        .iter()
        .map(|it| (it.node().unwrap().to_owned(), seconds(it.start_ns))))
    .collect()
}

const SHAKING: &str = "workload: [{sensor: shake, every: 100ms, uniform: [0, 10]}]";

#[test]
fn an_overloaded_node_hands_its_rule_over_once_and_misses_nothing() {
    let fields = format!(
        "clock: virtual, duration: 200s, warmup: 30s, {SHAKING},
        variants: [{{name: fixed}}, {{name: balanced, balance: {{maxLoad: 70%}}}}],
        nodes: [{{select: '*', ruleTime: 5ms}}, {{node: press, ruleTime: 150ms}}]"
    );
    let results = run_with(PLANT, &fields, &[]);
    let [fixed, balanced] = &results.summary.variants[..] else {
        panic!("there are two variants");
    };
    assert!(fixed.delay_ms.unwrap().p50 > 10_000.0, "{fixed:?}");
    assert_eq!(balanced.delay_ms.unwrap().p50, 5.0);
    assert_eq!((balanced.events, balanced.missed), (fixed.events, Some(0)));
    assert!(matches!(&arrivals(&results, "balanced")[..], [(node, ..15)] if node == "hall"));
}

/// The rule needs `press` and `drill`, so it runs on their parent.
fn with_a_second_child() -> String {
    let drill = "    - {name: drill, parent: hall, sensors: [{name: hum, feature: 'f:drill', property: 'f:hum'}]}\n    - name: press\n";
    let both = "CONSTRUCT { f:hall a f:Loud } WHERE { f:press f:vibration ?v . f:drill f:hum ?h FILTER(?v > 5 && ?h > 0) }";
    PLANT.replace("    - name: press\n", drill) + &rule("loud", both, "")
}

fn kill_the_hall(clock: &str, seconds: u32) -> Results {
    let fields = format!(
        "clock: {clock}, duration: {seconds}s, variants: [{{name: healing, failover: {{after: 1s}}}}],
        links: [{{select: '*', latency: 10ms}}], events: [{{at: 1s, kill: hall, for: 6s}}],
        workload: [{{sensor: shake, every: 100ms, uniform: [0, 10]}}, {{sensor: hum, every: 1s, uniform: [1, 2]}}]"
    );
    run_with(&with_a_second_child(), &fields, &[])
}

#[test]
fn a_rule_runs_on_the_stand_in_within_the_promised_time_and_returns() {
    let results = kill_the_hall("virtual", 20);
    let result = results.only();
    let failover_ms = result.failovers[0].settled_ms[0].unwrap();
    assert!((1000.0..3000.0).contains(&failover_ms), "{failover_ms}");
    assert!(result.settling[0].settled_ms[0].unwrap() >= 3000.0);
    assert_eq!((result.lost, result.spurious), (0, Some(0)));
    assert_eq!(arrivals(&results, "healing")[0].0, "cloud");
    assert_eq!(arrivals(&results, "healing").last().unwrap().0, "hall");
}

#[test]
fn real_agents_fail_over_across_the_emulated_links() {
    let results = kill_the_hall("real", 7);
    let result = results.only();
    assert!(
        result.failovers[0].settled_ms[0].unwrap() >= 1000.0,
        "{result:?}"
    );
    assert_eq!(result.lost, 0);
    // An event of the stand-in has crossed two links as a reading.
    let mut rows = results.rows();
    rows.retain(|row| row["rule"] == "loud" && row["node"] == "cloud");
    let last = rows.last().unwrap();
    assert!(crate::fixture::number(last, "delay_ms") >= 20.0, "{last:?}");
}
