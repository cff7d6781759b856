//! Tests how the timed events affect a Scenario's results.

use std::time::Duration;

use leafward_experiment::{Experiment, LocalTestbed, RunAgent, RunAgents, Testbed, TestbedError};
use leafward_manifest::ValidTopology;
use leafward_trace::names::{attribute, span};

use crate::fixture::{
    PLANT, Results, Row, block_on, flips, load, number, rule, run, run_on, run_with,
};

/// Returns the values of `active` in a node's spans of this name, in order of time.
fn changes(results: &Results, name: &str, node: &str) -> Vec<bool> {
    let mut spans = results.spans();
    spans.retain(|found| found.name == name && found.node() == Some(node));
    spans.sort_by_key(|found| found.start_ns);
    spans
        .iter()
        .flat_map(|found| found.boolean(attribute::ACTIVE))
        .collect()
}

#[test]
fn a_cut_loses_nothing_and_its_wait_is_idle() {
    let results = run_with(
        PLANT,
        "duration: 2s, compare: [CIR, CDP, ADP], workload: [{recording: r.csv}], events: [{at: 0s, cut: hall}]",
        &[("r.csv", &flips((0..10).map(|index| index * 100)))],
    );
    for result in &results.summary.variants {
        assert_eq!((result.events, result.lost), (10, 0), "{result:?}");
        let mean = result.mean_ms.unwrap();
        assert!(mean.idle > 500.0 && mean.idle > mean.transfer, "{result:?}");
        assert_eq!(result.settling[0].event, "cut hall");
        assert!(result.settling[0].settled_ms[0].is_some(), "{result:?}");
    }
}

/// A Scenario that kills the press while its link is cut. With `three_flips`, three events are
/// queued on the press at that time, and the last of them leaves the conclusion raised.
const CUT_AND_KILL: &str = "duration: 3s, workload: [{recording: r.csv}], expect: {lost: 0},
    events: [{at: 0s, cut: press}, {at: 2500ms, kill: press}]";

fn three_flips() -> String {
    flips([500, 501, 502]) + "2026-03-09T00:00:00.000Z,heat,9\n"
}

#[test]
fn a_kill_behind_a_cut_loses_nothing() {
    let results = run_with(
        PLANT,
        &format!("{CUT_AND_KILL}, compare: [CIP, CDP, ADP]"),
        &[("r.csv", &three_flips())],
    );
    for result in &results.summary.variants {
        assert!(result.events >= 3 && result.lost == 0, "{result:?}");
    }
    assert_eq!(
        changes(&results, span::PRESENCE, "press")[..3],
        [true, false, true]
    );
}

/// The press is never killed, because a crash may lose an agent's latest readings if they caused no
/// event on that agent.
#[test]
fn kills_and_cuts_under_load_lose_nothing_by_any_mechanism() {
    let results = run_with(
        &PLANT.replace("- name: press\n", "- name: press\n      maxRules: 0\n"),
        "duration: 1500ms, compare: [CIR, CDR, CIP, CDP, ADP], expect: {lost: 0},
         links: [{node: hall, latency: 10ms}, {node: press, latency: 5ms}],
         workload: [{sensor: shake, every: 30ms, uniform: [0, 10]}],
         events: [{at: 200ms, cut: hall, for: 500ms}, {at: 400ms, kill: hall, for: 100ms},
                  {at: 800ms, kill: cloud}, {at: 1s, cut: press}, {at: 1200ms, kill: hall}]",
        &[],
    );
    assert_eq!(results.summary.failures(), [""; 0]);
    let direct = &results.summary.variants[4];
    assert_eq!(Vec::from_iter(direct.by_node.keys()), ["hall"]);
}

#[test]
fn lost_shows_what_a_kill_takes_from_an_agent_with_no_disk() {
    let results = run_on(
        |sweep| {
            let mut without_kill = sweep.clone();
            without_kill.points[0].scenario.events.clear();
            LocalTestbed::new(&without_kill)
        },
        PLANT,
        &format!("{CUT_AND_KILL}, compare: [ADP]"),
        &[("r.csv", &three_flips())],
    );
    let (result, rows) = (results.only(), results.rows());
    let lost = rows.iter().filter(|row| row["delivered"] == "false");
    assert_eq!(
        (result.events, result.undelivered, lost.count()),
        (0, 3, 3),
        "{result:?}"
    );
    assert_eq!((result.differing, result.lost), (1, 4));
}

#[test]
fn a_killed_root_gets_its_rules_again() {
    let results = run(
        "duration: 1500ms, compare: [CIR], workload: [{sensor: shake, every: 20ms, uniform: [0, 10]}],
         events: [{at: 300ms, kill: cloud, for: 200ms}, {at: 400ms, kill: cloud, for: 200ms}]",
    );
    let result = results.only();
    assert!(
        result
            .settling
            .iter()
            .all(|found| found.settled_ms[0].is_some()),
        "{result:?}"
    );
    let placed = changes(&results, span::PLACEMENT, "cloud");
    assert_eq!(placed.iter().filter(|is_active| **is_active).count(), 2);
    assert_eq!((result.readings, result.lost), (75, 0));
}

#[test]
fn a_move_hands_the_rule_up_and_takes_at_least_a_round_trip() {
    let both = "CONSTRUCT { ?m a f:Stressed } WHERE { ?m f:vibration ?v . f:hall f:temperature ?t FILTER(?v > ?t) }";
    let results = run_with(
        &format!("{PLANT}{}", rule("stressed", both, "")),
        "duration: 1s, links: [{node: press, latency: 40ms}], events: [{at: 200ms, move: press, to: office}],
         workload: [{sensor: shake, every: 50ms, uniform: [0, 10]}, {sensor: heat, every: 50ms, uniform: [0, 10]}]",
        &[],
    );
    let result = results.only();
    assert_eq!(
        changes(&results, span::PLACEMENT, "hall")[..2],
        [true, false]
    );
    assert!(changes(&results, span::PLACEMENT, "cloud")[0]);
    let links = changes(&results, span::LINK, "press");
    assert_eq!(links.iter().filter(|is_up| **is_up).count(), 2, "{links:?}");
    assert!(
        result.settling[0].settled_ms[0].unwrap() >= 80.0,
        "{result:?}"
    );
    assert_eq!(result.lost, 0, "{result:?}");
}

#[test]
fn a_conclusion_that_the_strategy_misses_is_lost() {
    // The hall's subtree has both properties, so `lowest` places the rule on the hall, where the
    // rule never sees the office's thermometer.
    let plant = PLANT.replace(
        "office\n      parent: cloud",
        "office\n      parent: cloud\n      sensors: [{name: warmth, feature: 'f:office', property: 'f:temperature'}]",
    );
    let any = "CONSTRUCT { ?m f:warms ?room } WHERE { ?m f:vibration ?v . ?room f:temperature ?t }";
    let results = run_with(
        &format!("{plant}{}", rule("warms", any, "strategy: lowest")),
        "duration: 200ms, compare: [CIR, ADP], expect: {lost: 0},
         workload: [{property: 'f:temperature', every: 100ms, uniform: [0, 1]}, {sensor: shake, every: 100ms, uniform: [0, 1]}]",
        &[],
    );
    let counts = results
        .summary
        .variants
        .iter()
        .map(|result| (result.events, result.lost));
    assert_eq!(Vec::from_iter(counts), [(2, 0), (1, 1)]);
    assert_eq!(
        results.summary.failures(),
        [
            "ADP: lost is 1, over the expected 0: 0 events undelivered, and 1 conclusion unlike a central evaluation"
        ]
    );
    assert!(
        results
            .rows()
            .iter()
            .all(|row| number(row, "delay_ms") > 0.0)
    );
}

#[test]
fn rules_are_added_edited_and_removed_while_the_workload_runs() {
    let above = |name, limit| {
        let construct = format!(
            "CONSTRUCT {{ ?m a f:High }} WHERE {{ ?m f:vibration ?v FILTER(?v > {limit}) }}"
        );
        rule(name, &construct, "")
    };
    let results = run_with(
        &format!("{PLANT}{}{}", above("late", 5), above("never", 50)),
        "duration: 3s, compare: [CIP], workload: [{sensor: shake, every: 50ms, uniform: [8, 9]}],
         events: [{at: 700ms, addRule: late}, {at: 1400ms, editRule: shaking, to: never}, {at: 2100ms, removeRule: late}]",
        &[],
    );
    let story = results.story();
    let expected = [
        "raised shaking press",
        "raised late press",
        "cleared shaking",
        "cleared late",
    ];
    let is_expected = story
        .iter()
        .zip(expected)
        .all(|(found, start)| found.starts_with(start));
    assert!(story.len() == 4 && is_expected, "{story:?}");
    assert_eq!(results.only().lost, 0);
}

#[test]
fn a_subtree_joins_leaves_and_joins_again() {
    let results = run(
        "duration: 4s, compare: [CIP], workload: [{sensor: shake, every: 50ms, uniform: [8, 9]}],
         events: [{at: 200ms, join: hall}, {at: 1500ms, leave: hall}, {at: 2200ms, join: hall}, {at: 3500ms, leave: press}]",
    );
    let kinds = results.rows().into_iter().map(|row| row["event"].clone());
    assert_eq!(
        Vec::from_iter(kinds),
        ["raised", "cleared", "raised", "cleared"]
    );
    assert_eq!(
        changes(&results, span::PRESENCE, "press"),
        [true, false, true, false]
    );
    let result = results.only();
    assert_eq!(result.lost, 0, "{result:?}");
    assert!(
        result
            .settling
            .iter()
            .all(|found| found.settled_ms[0].is_some()),
        "{result:?}"
    );
}

/// The third reading is due at the very time of the move, before the office can have the sensor.
#[test]
fn a_moved_sensor_takes_its_readings_and_its_rule_along() {
    let results = run_with(
        PLANT,
        "duration: 3s, compare: [CIP], workload: [{recording: r.csv}], events: [{at: 1s, moveSensor: shake, to: office}]",
        &[("r.csv", &flips([0, 100, 1000, 2500]))],
    );
    let expected = [
        "raised shaking press",
        "cleared shaking press",
        "raised shaking office",
        "cleared shaking office",
    ];
    assert_eq!(results.story(), expected);
}

#[test]
fn usage_is_counted_across_a_move_and_a_kill_but_not_in_the_warmup() {
    let results = run_with(
        PLANT,
        "duration: 6s, warmup: 1s, compare: [CIP], applicationAt: office, workload: [{recording: r.csv}],
         events: [{at: 2200ms, kill: hall}, {at: 3800ms, move: press, to: office}]",
        &[("r.csv", &flips([0, 1500, 1510, 3200, 5000, 5010]))],
    );
    let messages = ["press", "hall", "office"].map(|node| {
        let link = results.row_of("links.csv", node);
        assert!(number(&link, "up_bytes") > 0.0 && number(&link, "down_bytes") > 0.0);
        ["up_messages", "down_messages"].map(|column| number(&link, column))
    });
    assert_eq!(messages, [[5.0, 0.0], [3.0, 0.0], [2.0, 5.0]]);
    let press = results.row_of("nodes.csv", "press");
    assert_eq!(number(&press, "steps"), 5.0);
    assert!(number(&press, "busy_share") > 0.0);
}

#[test]
fn churn_kills_slow_nodes_and_loses_nothing() {
    let results = run(
        "duration: 2s, seed: 1, compare: [CIP], workload: [{sensor: shake, every: 20ms, uniform: [0, 10]}],
         nodes: [{select: '*', stepTime: 5ms}], churn: [{select: hall, up: 400ms, down: 100ms}]",
    );
    let outages = results.rows_in("faults.csv");
    let has_happened = |row: &Row| number(row, "start_s") >= number(row, "planned_start_s");
    assert!(
        outages.len() > 1 && outages.iter().all(has_happened),
        "{outages:?}"
    );
    assert!(changes(&results, span::PRESENCE, "hall").contains(&false));
    assert_eq!(results.only().lost, 0, "{:?}", results.only());
}

/// Local agents, of which a killed one takes two seconds to start again.
struct SlowToRevive(LocalTestbed);

impl Testbed for SlowToRevive {
    async fn start(&self, topology: &ValidTopology) -> Result<RunAgents, TestbedError> {
        self.0.start(topology).await
    }

    async fn kill(&self, node: &str) -> Result<(), TestbedError> {
        self.0.kill(node).await
    }

    async fn revive(&self, node: &str, is_fresh: bool) -> Result<RunAgent, TestbedError> {
        tokio::time::sleep(Duration::from_secs(2)).await;
        self.0.revive(node, is_fresh).await
    }

    async fn stop(&self) -> Result<(), TestbedError> {
        self.0.stop().await
    }
}

#[test]
fn a_slow_restart_is_named_as_late_and_delays_no_later_event() {
    let (sweep, _folder) = load(
        PLANT,
        "duration: 1s, workload: [{sensor: shake, every: 100ms, uniform: [0, 10]}],
         events: [{at: 100ms, kill: office}, {at: 200ms, cut: hall, for: 100ms}]",
        &[],
    );
    let (experiment, testbed) = (
        Experiment::new(&sweep),
        SlowToRevive(LocalTestbed::new(&sweep)),
    );
    let summary = block_on(experiment.run(&testbed, std::future::pending(), &|_| {})).unwrap();
    let result = &summary.variants[0];
    let [kill, cut] = [0, 1].map(|index| result.faults[index].happened_ms[0].unwrap());
    assert!(kill[0] >= 100.0 && kill[1] >= 2100.0, "{kill:?}");
    assert!(
        cut[0] >= 200.0 && cut[1] >= 300.0 && cut[1] < kill[1],
        "{cut:?}"
    );
    let is_named =
        |warning: &String| warning.contains("`kill office` at 100 ms") && warning.contains("ended");
    assert!(result.warnings.iter().any(is_named), "{result:?}");
}
