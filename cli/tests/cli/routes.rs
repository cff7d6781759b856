//! Tests the traffic on each link of the EDR paper's factory, under each mechanism of its Table 1.

use std::path::Path;

use leafward_engine::{Delivery, Reading, Time, Value, ValueType};
use leafward_manifest::{Inputs, System};
use leafward_protocol::{Load, NodeConfig, Replay, RuleSpec, Strategy, Traffic};

const ROUND_COUNT: usize = 8;

fn factory() -> System {
    let folder = Path::new(env!("CARGO_MANIFEST_DIR")).join("../examples/factory/paper");
    let inputs = Inputs::new(vec![folder.join("s0.yaml"), folder.join("rules.yaml")]);
    leafward_manifest::load(&inputs).systems.remove(0).1
}

/// Sends a reading from every sensor in every round, and returns each node's traffic and event
/// count.
fn run(system: &System, strategy: Strategy, delivery: Delivery) -> (Vec<Traffic>, Vec<usize>) {
    let nodes = &system.topology.nodes;
    let rules = system.rules.iter().map(|rule| RuleSpec {
        strategy,
        delivery,
        ..rule.clone()
    });
    let mut replay = Replay::new(nodes, rules.collect(), Time::default());
    replay.step(Time::default(), &[]).unwrap();
    for round in 0..ROUND_COUNT {
        let time = Time::from_seconds(round as i64 + 1);
        let sensors = nodes.iter().flat_map(|node| &node.sensors);
        let readings = sensors.map(|sensor| Reading {
            sensor: sensor.name.clone(),
            time,
            value: match sensor.value_type {
                ValueType::Boolean => Value::Boolean(round % 4 != 0),
                _ => Value::Double((round % 2) as f64 * 1000.0),
            },
        });
        replay.step(time, &readings.collect::<Vec<_>>()).unwrap();
    }
    let events: Vec<_> = std::iter::from_fn(|| replay.poll_event()).collect();
    let made_by = |node: &NodeConfig| {
        events
            .iter()
            .filter(|event| event.node == node.name)
            .count()
    };
    (
        replay.traffic().collect(),
        nodes.iter().map(made_by).collect(),
    )
}

/// Returns the sum of `counts` over the subtree of the node `top`.
fn in_subtree(nodes: &[NodeConfig], counts: &[usize], top: usize) -> usize {
    let children =
        (0..nodes.len()).filter(|node| nodes[*node].parent.as_ref() == Some(&nodes[top].name));
    counts[top]
        + children
            .map(|child| in_subtree(nodes, counts, child))
            .sum::<usize>()
}

#[test]
fn raw_readings_reach_the_root_by_neighbours_under_cir_and_straight_under_cdr() {
    let system = factory();
    let nodes = &system.topology.nodes;
    // Even under a central strategy, only the readings that some rule can use are sent.
    let mut plan = Replay::new(nodes, system.rules.clone(), Time::default());
    plan.step(Time::default(), &[]).unwrap();
    let groups = system
        .rules
        .iter()
        .flat_map(|rule| &plan.influence(&rule.source.name).unwrap().assignment.groups);
    let used: Vec<_> = groups.flat_map(|group| &group.sensors).collect();
    let used_count = |node: &NodeConfig| {
        node.sensors
            .iter()
            .filter(|sensor| used.contains(sensor))
            .count()
    };
    let read: Vec<usize> = nodes
        .iter()
        .map(|node| used_count(node) * ROUND_COUNT)
        .collect();
    let readings = |reading_count| Load {
        reading_count,
        event_count: 0,
    };
    let (cir, _) = run(&system, Strategy::Central, Delivery::HopByHop);
    let (cdr, _) = run(&system, Strategy::Central, Delivery::ViaRoot);
    for node in 1..nodes.len() {
        let by_neighbours = Traffic {
            to_parent: readings(in_subtree(nodes, &read, node)),
            ..Traffic::default()
        };
        let straight = if nodes[node].parent.as_ref() == Some(&nodes[0].name) {
            Traffic {
                to_parent: readings(read[node]),
                ..Traffic::default()
            }
        } else {
            Traffic {
                to_root: readings(read[node]),
                ..Traffic::default()
            }
        };
        assert_eq!(
            (cir[node], cdr[node]),
            (by_neighbours, straight),
            "{}",
            nodes[node].name
        );
    }
    assert!(cir[0].delivery_count > 0 && cir[0] == cdr[0]);
}

#[test]
fn deductions_take_the_routes_of_cip_cdp_and_adp() {
    let system = factory();
    let nodes = &system.topology.nodes;
    for delivery in [Delivery::HopByHop, Delivery::ViaRoot, Delivery::Direct] {
        let (traffic, made) = run(&system, Strategy::Lowest, delivery);
        let is_far = |node: usize| {
            nodes[node]
                .parent
                .as_ref()
                .is_some_and(|parent| *parent != nodes[0].name)
        };
        assert!((0..nodes.len()).any(|node| is_far(node) && made[node] > 0));
        for (node, sent) in traffic.iter().enumerate() {
            let delivered = match delivery {
                Delivery::Direct => made[node],
                _ if node == 0 => in_subtree(nodes, &made, 0),
                _ => 0,
            };
            let straight = if delivery == Delivery::ViaRoot && is_far(node) {
                made[node]
            } else {
                0
            };
            let recorded = if node == 0 {
                0
            } else {
                in_subtree(nodes, &made, node)
            };
            let found = (
                sent.delivery_count,
                sent.to_root.event_count,
                sent.to_parent.event_count,
            );
            assert_eq!(
                found,
                (delivered, straight, recorded),
                "{} under {delivery:?}",
                nodes[node].name
            );
            assert!(
                is_far(node) || sent.to_parent.reading_count == 0,
                "a raw reading reached the root"
            );
        }
    }
}
