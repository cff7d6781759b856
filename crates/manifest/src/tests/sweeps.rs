//! Tests a Scenario's parameters, variants, selectors, churn and changes of the tree.

use std::time::Duration;

use leafward_engine::Delivery;
use leafward_protocol::Strategy;

use super::*;
use crate::scenario::{Action, Arrivals, ClockKind, Costs, Layout, Values, Workload};

const TREE: &str = "\
apiVersion: leafward.dev/v1alpha1
kind: Topology
metadata: {name: plant}
spec:
  prefixes: {f: 'https://example.org/f#'}
  nodes:
    - {name: cloud}
    - {name: floor-1, parent: cloud}
    - {name: conveyor-1, parent: floor-1, sensors: [{name: heat, feature: f:a, property: f:heat}]}
    - name: machine-1
      parent: conveyor-1
      sensors: [{name: pulse, feature: f:a, property: f:temperature, confinedTo: floor-1}]
    - {name: floor-2, parent: cloud}
---
";
const LOAD: &str = "workload: [{property: f:heat, every: 1s, uniform: [0, 9]}]";
const HEAD: &str = "apiVersion: leafward.dev/v1alpha1\nkind: Scenario\nmetadata: {name: trial}\n";
const MS: Duration = Duration::from_millis(1);

fn system() -> String {
    let warm = RULE.replace("hot", "warm").replace("f:Hot", "f:Warm");
    format!("{TREE}{RULE}---\n{warm}---\n")
}

fn with(fields: &str) -> String {
    let load = if fields.contains("workload") {
        ""
    } else {
        LOAD
    };
    let fields = fields.replace("; ", "\n  ");
    format!(
        "{}{HEAD}spec:\n  topology: plant\n  duration: 1m\n  {load}\n  {fields}\n",
        system()
    )
}

#[track_caller]
fn valid(text: &str) -> ValidSweep {
    let mut loaded = load_bytes(text.as_bytes());
    assert_eq!(loaded.diagnostics, []);
    loaded.scenarios.remove(0).1
}

#[test]
fn a_sweep_has_every_combination_and_its_manifests_give_it_again() {
    let spec = r#"spec:
  topology: plant
  duration: 5m
  warmup: 10s
  clock: virtual
  seeds: [1, 2, 3, 4, 5]
  variants:
    - {name: edr-t, strategy: lowest, delivery: direct}
    - {name: mine, rules: [warm]}
  parameters: {latency: [5ms, 40ms], period: [2s, 200ms]}
  workload:
    - {property: "f:temperature", every: "$(period)", arrivals: poisson, uniform: [0, 10]}
  nodes:
    - {select: "conveyor-*", stepTime: 2ms, ruleTime: 10ms, factTime: 50us, messageTime: 1ms}
  links:
    - {select: "floor-*", latency: "$(latency)", loss: 1%}
  events:
    - {at: 60s, slow: §floor-1, by: 10, for: 30s}
  churn: [{select: "machine-*", up: 2m, down: 5s}]
  expect: {missed: 0, p99: 200ms}
"#;
    let text = format!("{}{HEAD}{spec}", system());
    check(&text, &["warning: `floor-1` has no time to multiply"]);
    let sweep = valid(&text.replace("§floor-1", "conveyor-1"));
    assert_eq!((sweep.run_count(), sweep.clock()), (40, ClockKind::Virtual));
    let labels = Vec::from_iter(sweep.points.iter().map(|point| point.label()));
    assert_eq!(
        labels[1..3],
        ["latency=5ms, period=200ms", "latency=40ms, period=2s"]
    );

    let point = &sweep.points[3];
    let scenario = &point.scenario;
    let links = scenario
        .links
        .iter()
        .map(|it| (&*it.node, it.latency, it.loss));
    assert_eq!(
        Vec::from_iter(links),
        [("floor-1", 40 * MS, 0.01), ("floor-2", 40 * MS, 0.01)]
    );
    assert_eq!(scenario.nodes[0].costs.fact, Duration::from_micros(50));
    assert!(
        matches!(scenario.workloads[0], Workload::Generated { every, arrivals: Arrivals::Poisson, .. } if every == 200 * MS)
    );
    let rules = |index: usize| {
        let layout = Layout::new(point, &scenario.variants[index]);
        Vec::from_iter(
            layout
                .rules()
                .iter()
                .map(|it| (it.source.name.to_string(), it.strategy, it.delivery)),
        )
    };
    assert_eq!(
        rules(0)[0],
        ("hot".into(), Strategy::Lowest, Delivery::Direct)
    );
    assert_eq!(
        rules(1),
        [("warm".into(), Strategy::Complete, Delivery::Direct)]
    );

    let again = valid(&sweep.manifests);
    assert_eq!(again.manifests, sweep.manifests);
    assert_eq!(
        (&again.points[3].topology, &again.points[3].rules),
        (&point.topology, &point.rules)
    );
}

#[test]
fn errors_have_their_place_and_advice() {
    for (fields, expected) in [
        ("warmup: §1m", "would take the whole run"),
        ("seed: 1; §seeds: [2]", "cannot go with `seed`"),
        ("seeds: [2, §2]", "given twice"),
        ("parallelism: §2", "only with `clock: virtual`"),
        (
            "compare: [CIP]; variants: [{name: §cip}]",
            "already a variant",
        ),
        ("variants: [{name: §a/b}]", "not a valid name"),
        (
            "variants: [{name: a, rules: [§hor]}]",
            "did you mean `hot`?",
        ),
        ("rulesFrom: §other", "no Rule has the topology `other`"),
        ("nodes: [{select: §pump-*}]", "matches no node"),
        ("nodes: [{select: §'[a'}]", "not a glob"),
        ("nodes: [{select: {depth: §4}}]", "to 3"),
        ("nodes: [{select: {§dept: 1}}]", "did you mean `depth`?"),
        ("nodes: [§{stepTime: 1ms}]", "one of `node`, `select`"),
        ("nodes: [{node: cloud, cores: §1.5}]", "whole number"),
        (
            "nodes: [{node: cloud, watts: {idle: 2, busy: §1}}]",
            "no lower than `idle`",
        ),
        ("links: [{select: §cl*}]", "has no uplink"),
        ("links: [{node: floor-1, loss: §1}]", "like `1%`"),
        (
            "§churn: [{select: '*', up: 1ms, down: 1ms}]",
            "150000 outages",
        ),
        ("warmup: §$(x)", "there is no parameter `x`"),
        (
            "parameters: {wait: [1s]}; warmup: §$(wiat)",
            "did you mean `wait`?",
        ),
        ("parameters: {§wait: [1s]}", "warning: no field uses `wait`"),
        ("parameters: {§wait: []}", "has no value"),
        ("parameters: {w: [1s, §1s]}; warmup: $(w)", "given twice"),
        (
            "parameters: {w: [1s, 2m], d: [1, 2]}; warmup: §$(w); nodes: [{select: {depth: $(d)}}]",
            "whole run (with d=1, w=2m, and in 1 more combination)",
        ),
        (
            "workload: [{sensor: heat, every: 1s, chance: §$(p)}]",
            "takes no parameter",
        ),
        (
            "workload: [{sensor: heat, every: 1s, normal: {mean: 0, stddev: §-1}}]",
            "between 0",
        ),
        (
            "workload: [{sensor: heat, every: 1s, walk: {start: §0, step: 1, min: 1}}]",
            "outside",
        ),
        (
            "workload: [{sensor: heat, every: 1s, arrivals: §poison, chance: 1}]",
            "`poisson`?",
        ),
        ("events: [§{at: 1s, slow: cloud}]", "`by` is missing"),
        (
            "events: [{at: 1s, leave: floor-1, for: §1s}]",
            "`leave` is permanent",
        ),
        (
            "events: [{at: 1s, leave: floor-1}, {at: 2s, kill: §machine-1}]",
            "not in the tree",
        ),
        (
            "events: [{at: 1s, kill: machine-1, for: 2s}, {at: 2s, leave: §floor-1}]",
            "still killed",
        ),
        (
            "events: [{at: 1s, join: floor-1}, {at: 2s, join: §floor-1}]",
            "already joined",
        ),
        (
            "applicationAt: machine-1; events: [{at: 1s, leave: §floor-1}]",
            "`applicationAt`",
        ),
        (
            "events: [{at: 1s, moveSensor: pulse, to: §floor-2}]",
            "confined",
        ),
        (
            "events: [{at: 1s, addRule: hot}, {at: 2s, addRule: §hot}]",
            "already runs",
        ),
        (
            "events: [{at: 1s, editRule: hot, to: warm}, {at: 2s, removeRule: §warm}]",
            "does not run",
        ),
    ] {
        check(&with(fields), &[expected]);
    }
}

#[test]
fn a_sweep_that_is_too_large_is_an_error() {
    let values = |count: u32| format!("{:?}", Vec::from_iter(1..=count));
    let forty = values(40);
    check(
        &with(&format!("§parameters: {{a: {forty}, b: {forty}}}")),
        &["1600 combinations"],
    );
    check(
        &with(&format!("repeat: 100; §seeds: {}", values(101))),
        &["10100 runs"],
    );
    let busy = "workload: [{sensor: heat, every: 10us, chance: 1}]; repeat: 100";
    check(
        &with(&format!("{busy}; §seeds: {forty}")),
        &["24000000000 readings"],
    );
}

#[test]
fn a_later_entry_overrides_the_fields_that_it_gives_and_numbers_take_parameters() {
    let sweep = valid(&with(
        "parameters: {cores: [2.0]}; \
         nodes: [{select: {depth: 1}, stepTime: 1ms, ruleTime: 2ms}, {node: floor-2, ruleTime: 0.5us, cores: $(cores)}]; \
         links: [{select: '*', latency: 1ms, loss: 0.1}, {node: floor-1, latency: 0}]; \
         workload: [{sensor: heat, every: 1s, normal: {mean: $(cores), stddev: 1}}]",
    ));
    let scenario = &sweep.points[0].scenario;
    let first = Costs {
        step: MS,
        rule: 2 * MS,
        ..Costs::default()
    };
    let second = Costs {
        rule: Duration::from_nanos(500),
        cores: 2,
        ..first
    };
    assert_eq!(
        Vec::from_iter(scenario.nodes.iter().map(|it| it.costs)),
        [first, second]
    );
    let links = Vec::from_iter(scenario.links.iter().map(|it| (it.latency, it.loss)));
    assert_eq!(
        links,
        [(Duration::ZERO, 0.1), (MS, 0.1), (MS, 0.1), (MS, 0.1)]
    );
    let expected = Values::Normal {
        mean: 2.0,
        stddev: 1.0,
    };
    assert!(
        matches!(&scenario.workloads[0], Workload::Generated { values, .. } if *values == expected)
    );
}

#[test]
fn the_layout_follows_the_events() {
    let sweep = valid(&with(
        "events: [{at: 1s, join: conveyor-1}, {at: 2s, moveSensor: heat, to: floor-2}, {at: 3s, leave: floor-1}, \
         {at: 4s, editRule: hot, to: warm}, {at: 5s, removeRule: hot}, {at: 6s, addRule: hot}]",
    ));
    let point = &sweep.points[0];
    let mut layout = Layout::new(point, &point.scenario.variants[0]);
    let describe = |layout: &Layout| {
        let nodes = layout.topology().nodes.iter();
        let nodes =
            nodes.map(|it| format!("{}/{}/{}", it.name, it.children.len(), it.sensors.len()));
        let rules = layout.rules().iter().map(|it| {
            format!(
                "{}@{}/{}",
                it.source.name,
                it.source.version,
                it.source.text.contains("Warm")
            )
        });
        Vec::from_iter(nodes.chain(rules)).join(" ")
    };
    let (mut states, mut revisions) = (vec![describe(&layout)], vec![layout.topology().revision]);
    for event in &point.scenario.events {
        layout.apply(&event.action);
        states.push(describe(&layout));
        revisions.push(layout.topology().revision);
    }
    assert_eq!(
        states,
        [
            "cloud/2/0 floor-1/0/0 floor-2/0/0 hot@1/false",
            "cloud/2/0 floor-1/1/0 conveyor-1/1/1 machine-1/0/1 floor-2/0/0 hot@1/false",
            "cloud/2/0 floor-1/1/0 conveyor-1/1/0 machine-1/0/1 floor-2/0/1 hot@1/false",
            "cloud/1/0 floor-2/0/1 hot@1/false",
            "cloud/1/0 floor-2/0/1 hot@2/true",
            "cloud/1/0 floor-2/0/1",
            "cloud/1/0 floor-2/0/1 hot@3/false",
        ]
    );
    revisions.dedup();
    assert_eq!(
        (revisions.len(), layout.whole_topology().nodes.len()),
        (4, 5)
    );
    assert_eq!(
        point.scenario.absences["machine-1"],
        [Duration::ZERO..1000 * MS, 3000 * MS..Duration::MAX]
    );
}

#[test]
fn churn_has_its_means_depends_on_the_seed_and_spares_an_absent_node() {
    let fields =
        "churn: [{select: floor-*, up: 8ms, down: 2ms}]; events: [{at: 1s, leave: floor-2}]";
    let scenario = &valid(&with(fields)).points.remove(0).scenario;
    let outages = |seed, name: &str| {
        let events = scenario.for_seed(seed).events.into_iter();
        Vec::from_iter(events.filter_map(|event| match event.action {
            Action::Kill { node, lasts } if *node == *name && event.is_churn => {
                Some(event.at..event.at + lasts)
            }
            _ => None,
        }))
    };
    let first = outages(1, "floor-1");
    let down: Duration = first.iter().map(|outage| outage.end - outage.start).sum();
    assert!((5800..6200).contains(&first.len()), "{}", first.len());
    assert!((11.4..12.6).contains(&down.as_secs_f64()), "{down:?}");
    assert!(first.windows(2).all(|pair| pair[0].end < pair[1].start));
    assert!(first == outages(1, "floor-1") && first != outages(2, "floor-1"));
    assert!(outages(1, "floor-2").last().unwrap().end < 1000 * MS);
}

#[test]
fn the_rules_of_one_topology_serve_others() {
    let trees = TREE.replace("plant", "small") + &TREE.replace("plant", "large");
    let text = with("rulesFrom: plant; parameters: {tree: [small, large]}")
        .replace(TREE, &trees)
        .replace(
            "topology: plant\n  duration",
            "topology: $(tree)\n  duration",
        );
    let sweep = valid(&text);
    let points = sweep
        .points
        .iter()
        .map(|it| (&*it.topology.name, it.rules.len()));
    assert_eq!(Vec::from_iter(points), [("small", 2), ("large", 2)]);
    assert_eq!(valid(&sweep.manifests).points.len(), 2);
    check(
        &text
            .replace("large]", "larg]")
            .replace("$(tree)", "§$(tree)"),
        &["did you mean `large`?"],
    );
    check(
        &text
            .replacen("f:Hot", "g:Hot", 1)
            .replace("From: plant", "From: §plant"),
        &["Rule `hot` is not valid: spec.construct, line 1"],
    );
}

#[test]
fn a_variant_that_cannot_set_an_envelopes_strategy_is_a_warning() {
    let system = include_str!("../../../../examples/strategies/mains.yaml");
    let spec = "spec:\n  topology: farm\n  duration: 1s\n  compare: [§CIR, CIP]\n  \
                variants: [{name: a}, §{name: b, strategy: lowest}]\n  \
                workload: [{property: f:temperature, every: 1s, chance: 1}]\n";
    check(
        &format!("{system}\n---\n{HEAD}{spec}"),
        &[
            "warning: CIR cannot set the strategy of rule `frost`",
            "warning: b cannot set",
        ],
    );
}
