//! Tests the virtual clock, against queueing theory and against times that follow from the model.

use leafward_trace::names::{attribute, span};

use crate::fixture::{PLANT, Results, flips, number, rule, run, run_with};

const PARTS: [&str; 3] = ["transfer_ms", "reasoning_ms", "idle_ms"];

/// Runs `shake` through alternate raises and clears at these times, the first of which must be 0.
fn run_flips(system: &str, times_ms: impl IntoIterator<Item = u32>, fields: &str) -> Results {
    let fields = format!("clock: virtual, workload: [{{recording: flips.csv}}], {fields}");
    run_with(system, &fields, &[("flips.csv", &flips(times_ms))])
}

fn column(results: &Results, name: &str) -> Vec<f64> {
    results.rows().iter().map(|row| number(row, name)).collect()
}

/// Readings arrive at the rate λ and take the time D, so the mean wait is ρD / 2(1 − ρ), with ρ = λD.
/// Half of the readings make an event, whatever they have waited.
#[test]
fn one_node_with_poisson_arrivals_is_an_md1_queue() {
    let system = "apiVersion: leafward.dev/v1alpha1\nkind: Topology\nmetadata: {name: plant}\nspec:\n  \
        prefixes: {f: 'urn:f:'}\n  nodes: [{name: pi, sensors: [{name: s, feature: 'f:s', property: 'f:v'}]}]\n";
    let system = system.to_owned()
        + &rule(
            "high",
            "CONSTRUCT { ?s a f:High } WHERE { ?s f:v ?v FILTER(?v > 5) }",
            "",
        );
    let fields = "clock: virtual, duration: 1000s, nodes: [{node: pi, stepTime: 10ms}],
        workload: [{sensor: s, every: 20ms, arrivals: poisson, uniform: [0, 10]}]";
    let results = run_with(&system, fields, &[]);
    let mean = results.only().mean_ms.unwrap();
    assert!((mean.idle / 5.0 - 1.0).abs() < 0.05, "{mean:?}");
    assert_eq!((mean.reasoning, mean.transfer), (10.0, 0.0));
}

#[test]
fn each_mechanism_takes_the_time_of_its_links_and_steps() {
    let results = run_flips(PLANT, [0], "duration: 1s, compare: [CIR, CDR, CIP, CDP, ADP], applicationAt: office,
        links: [{node: press, latency: 1ms}, {node: hall, latency: 10ms}, {node: office, latency: 100ms}],
        nodes: [{select: '*', stepTime: 2ms, ruleTime: 30ms, factTime: 400us, messageTime: 10us}]");
    let parts = results
        .rows()
        .into_iter()
        .map(|row| PARTS.map(|part| number(&row, part)));
    // One node evaluates one rule on one reading. Each node on the way takes a message and sends one.
    // Under CDP and ADP the press also sends the event up the tree, for the root's log.
    let expected = [36.46, 34.44, 36.46, 34.45, 32.43].map(|reasoning| [111.0, reasoning, 0.0]);
    assert_eq!(Vec::from_iter(parts), expected);
}

#[test]
fn steps_queue_for_the_cores_and_a_slowdown_multiplies_their_time() {
    let delays = |more: &str| {
        let fields =
            format!("duration: 2s, compare: [ADP], nodes: [{{node: press, stepTime: 10ms{more}");
        column(
            &run_flips(PLANT, [0, 1, 2, 1000, 1600], &fields),
            "delay_ms",
        )
    };
    assert_eq!(delays("}]"), [10.0, 19.0, 28.0, 10.0, 10.0]);
    assert_eq!(delays(", cores: 2}]"), [10.0, 10.0, 18.0, 10.0, 10.0]);
    let slowed = "}], events: [{at: 900ms, slow: press, by: 3, for: 500ms}, {at: 950ms, slow: press, by: 2}]";
    assert_eq!(delays(slowed), [10.0, 19.0, 28.0, 60.0, 20.0]);
}

#[test]
fn a_thin_link_passes_its_bandwidth_and_loses_nothing() {
    let results = run(
        "clock: virtual, duration: 2s, compare: [CIR], links: [{node: hall, bandwidth: 64kbit}],
        workload: [{sensor: shake, every: 1ms, uniform: [0, 5.5]}]",
    );
    let result = results.only();
    let rows = results.rows();
    let last = rows.last().unwrap();
    let arrived_s = number(last, "start_s") + number(last, "delay_ms") / 1000.0;
    let needed_s = result.uplink_bytes as f64 * 8.0 / 64_000.0;
    assert!(
        needed_s > 10.0 && (arrived_s / needed_s - 1.0).abs() < 0.03,
        "{arrived_s} {needed_s}"
    );
    assert_eq!(
        (result.lost, result.missed, result.spurious),
        (0, Some(0), Some(0))
    );
}

#[test]
fn a_lost_packet_costs_a_retransmission_timeout() {
    let times = (0..1000).map(|index| index * 59);
    let results = run_flips(
        PLANT,
        times,
        "duration: 60s, compare: [CIP], links: [{node: hall, latency: 5ms, loss: 2%}]",
    );
    let delays = column(&results, "delay_ms");
    let count = |delay_ms| delays.iter().filter(|found| **found == delay_ms).count();
    // The three messages behind a lost one wait for it.
    assert!((10..35).contains(&count(215.0)), "{}", count(215.0));
    assert!(count(215.0 - 59.0) >= count(215.0) - 3 && count(5.0) > 850);
    assert_eq!((delays.len(), results.only().lost), (1000, 0));
}

#[test]
fn an_outage_delays_events_until_it_ends() {
    for fault in ["cut: hall", "kill: hall", "kill: cloud"] {
        let fields =
            format!("duration: 4s, compare: [CIP], events: [{{at: 500ms, {fault}, for: 2s}}]");
        let results = run_flips(PLANT, [0, 1000, 3000], &fields);
        assert_eq!(column(&results, "idle_ms"), [0.0, 1500.0, 0.0], "{fault}");
        let result = results.only();
        assert_eq!(
            (result.lost, result.missed, &*result.settling[0].settled_ms),
            (0, Some(0), &[Some(0.0)][..])
        );
    }
}

#[test]
fn a_cut_makes_central_evaluation_miss_an_alarm_that_a_local_rule_raises() {
    let system = PLANT.to_owned() + "  for: 2s\n";
    let results = run_flips(
        &system,
        [0, 500, 3000, 6000, 9000],
        "duration: 15s, compare: [CIR, CIP],
        events: [{at: 2s, cut: hall, for: 6s}]",
    );
    let counts = results
        .summary
        .variants
        .iter()
        .map(|one| (one.lost, one.raises, one.missed, one.spurious));
    assert_eq!(
        Vec::from_iter(counts),
        [
            (0, Some(2), Some(1), Some(0)),
            (0, Some(2), Some(0), Some(0))
        ]
    );
}

#[test]
fn a_wrong_clock_changes_no_figure() {
    let results = run_flips(
        PLANT,
        [0, 4000, 8000],
        "duration: 9s, compare: [CIP],
        clocks: [{node: press, skew: -3s}], links: [{node: press, latency: 7ms}]",
    );
    assert_eq!(column(&results, "delay_ms"), [7.0; 3]);
    assert_eq!(
        (results.only().missed, results.only().spurious),
        (Some(0), Some(0))
    );
}

#[test]
fn the_warmup_counts_in_no_figure() {
    let results = run_flips(PLANT, [0, 100, 2000, 2100], "duration: 3s, warmup: 1s");
    let result = results.only();
    assert_eq!(
        (
            results.rows().len(),
            result.events,
            result.samples,
            result.raises
        ),
        (4, 2, 2, Some(1))
    );
}

#[test]
fn edits_of_the_tree_and_of_the_rules_happen_at_their_times() {
    let system = PLANT.to_owned()
        + &rule(
            "never",
            "CONSTRUCT { ?m a f:Shaking } WHERE { ?m f:vibration ?v FILTER(?v > 50) }",
            "",
        )
        + &rule(
            "late",
            "CONSTRUCT { ?m a f:Late } WHERE { ?m f:vibration ?v FILTER(?v > 5) }",
            "",
        );
    let results = run_with(
        &system,
        "clock: virtual, duration: 20s, compare: [CIP],
        workload: [{sensor: shake, every: 100ms, uniform: [8, 9]}],
        links: [{select: {depth: 2}, latency: 3ms}], nodes: [{select: '*', stepTime: 1ms}],
        events: [{at: 2s, join: hall}, {at: 4s, addRule: late}, {at: 6s, move: press, to: office},
        {at: 8s, removeRule: late}, {at: 10s, editRule: shaking, to: never},
        {at: 12s, editRule: shaking, to: shaking}, {at: 14s, leave: press}]",
        &[],
    );
    let expected = [
        "raised shaking press",
        "raised late press",
        "cleared late",
        "cleared shaking",
        "raised shaking press",
        "cleared shaking",
    ];
    let story = results.story();
    assert!(
        story.len() == 6
            && story
                .iter()
                .zip(expected)
                .all(|(found, start)| found.starts_with(start)),
        "{story:#?}"
    );
    let seconds = column(&results, "start_s").into_iter().map(f64::floor);
    assert_eq!(Vec::from_iter(seconds), [2.0, 4.0, 8.0, 10.0, 12.0, 14.0]);
    let result = results.only();
    assert_eq!(
        (result.lost, result.missed, result.spurious),
        (0, Some(0), Some(0))
    );
}

#[test]
fn a_moved_sensor_takes_its_rule_along() {
    let results = run_flips(
        PLANT,
        [0, 500, 2000, 2500],
        "duration: 3s, compare: [CIP], events: [{at: 1s, moveSensor: shake, to: office}]",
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
fn no_event_is_lost_under_churn_loss_and_slow_nodes() {
    let hot = "CONSTRUCT { ?m a f:Risk } WHERE { ?m f:vibration ?v . f:hall f:temperature ?t FILTER(?v > ?t) }";
    let results = run_with(&(PLANT.to_owned() + &rule("risk", hot, "")), "clock: virtual, duration: 30s, seeds: [1, 2, 3],
        compare: [CIR, CDR, CIP, CDP, ADP], churn: [{select: '*', up: 10s, down: 1s}],
        workload: [{sensor: shake, every: 300ms, uniform: [0, 10]}, {sensor: heat, every: 1s, uniform: [0, 10]}],
        links: [{select: {depth: 1}, latency: 20ms, jitter: 10ms, loss: 5%}], nodes: [{select: '*', stepTime: 5ms}]", &[]);
    for result in &results.summary.variants {
        assert!(
            result.events > 150 && result.undelivered == 0,
            "{result:#?}"
        );
    }
}

#[test]
fn the_trace_is_marked_and_its_chains_add_up() {
    let results = run_flips(
        PLANT,
        [0, 1],
        "duration: 1s, compare: [CIR],
        links: [{node: hall, latency: 4ms}], nodes: [{node: cloud, stepTime: 3ms}]",
    );
    let spans = results.spans();
    assert!(
        spans
            .iter()
            .all(|one| one.boolean(attribute::SIMULATED) == Some(true))
    );
    let chain_ns = |delivery| {
        let parent = |child: &&leafward_trace::Span| {
            spans
                .iter()
                .find(|one| Some(one.span_id) == child.parent_id)
        };
        let chain: Vec<_> = std::iter::successors(Some(delivery), parent).collect();
        assert!(
            chain
                .windows(2)
                .all(|pair| pair[0].start_ns == pair[1].end_ns)
        );
        assert_eq!(chain.last().unwrap().name, span::READING);
        chain.iter().map(|one| one.duration_ns()).sum::<i64>()
    };
    let deliveries = spans.iter().filter(|one| one.name == span::DELIVERY);
    assert_eq!(
        Vec::from_iter(deliveries.map(chain_ns)),
        [7_000_000, 9_000_000]
    );
}
