//! Tests edits of the rules and of the topology while the tree runs.

use std::collections::BTreeSet;

use fastrand::Rng;
use leafward_engine::{EventKind, Value};
use leafward_protocol::{RuleSpec, Strategy};

use crate::network::Network;
use crate::random_rule::random_rule;
use crate::world::{World, conclusion_text, pick, rule, seconds, sensor};
use crate::{central, for_seeds};

pub fn edit_world(rng: &mut Rng, world: &mut World) {
    world.revision += 1;
    let last = world.parents.len() - 1;
    match rng.u8(..7) {
        0 => world.parents.push(Some(rng.usize(..=last))),
        1 if last > 0 && world.sensors.iter().any(|(node, _)| *node != last) => {
            world.parents.pop();
            world.sensors.retain(|(node, _)| *node != last);
        }
        2 if world.sensors.len() > 1 => {
            drop(world.sensors.remove(rng.usize(..world.sensors.len())))
        }
        3 => world.containment[rng.usize(3..6)].1 = pick(rng, &crate::world::ROOMS),
        4.. if last > 0 => {
            let node = rng.usize(1..=last);
            world.parents[node] = Some(rng.usize(..node));
        }
        _ => world.add_random_sensor(rng),
    }
}

pub fn edit_rules(rng: &mut Rng, rules: &mut Vec<RuleSpec>) {
    match (rng.u8(..4), rng.usize(..rules.len())) {
        (0, _) if rules.len() > 1 => drop(rules.pop()),
        (1, _) => rules.push(random_rule(rng, rules.len())),
        (2, number) => {
            rules[number].strategy = if rules[number].strategy == Strategy::Central {
                Strategy::Complete
            } else {
                Strategy::Central
            }
        }
        (_, number) => {
            let version = rules[number].source.version + 1;
            rules[number] = random_rule(rng, number);
            rules[number].source.version = version;
        }
    }
}

#[test]
fn an_edit_raises_and_clears_only_what_it_changes() {
    for_seeds(150, |rng| {
        let mut world = World::random(rng);
        world.stop_expiry();
        let mut rules: Vec<_> = (0..3).map(|number| random_rule(rng, number)).collect();
        let mut network = Network::start(&world, &rules, rng);
        world
            .sensors
            .iter()
            .for_each(|(_, sensor)| network.read(&sensor.name, World::random_value(rng, sensor)));
        for _ in 0..4 {
            network.wait(seconds(20));
            let before: BTreeSet<_> = network.nodes[0]
                .raised()
                .iter()
                .map(|event| event.conclusion.key)
                .collect();
            network.events.clear();
            if rng.bool() {
                edit_world(rng, &mut world);
                world.stop_expiry();
                network.configure(&world);
            } else {
                edit_rules(rng, &mut rules);
                network.set_rules(&rules);
            }
            network.settle();
            assert_eq!(
                network.nodes[0].report(),
                world.replay(&rules, &[]).0.report()
            );
            // No `for` has elapsed yet, so each conclusion has had at most one event, which changed it.
            let mut touched = BTreeSet::new();
            for event in &network.events {
                let is_change =
                    before.contains(&event.conclusion.key) == (event.kind == EventKind::Cleared);
                assert!(
                    is_change && touched.insert(event.conclusion.key),
                    "{:?} {}",
                    event.kind,
                    conclusion_text(event)
                );
            }
            network.wait(seconds(20));
            assert_eq!(
                network.raised(),
                central::settled(&world, &rules, &network.readings, network.now)
            );
        }
    });
}

#[test]
fn a_rule_that_moves_keeps_its_window_and_its_for() {
    let mut world = World::new(
        &[0, 0, 1],
        vec![(1, sensor("a", "a", "t")), (3, sensor("b", "b", "t"))],
        "",
    );
    let mut count = rule(
        "count",
        ":all :count ?n",
        "{ SELECT (COUNT(*) AS ?n) { ?o sosa:hasSimpleResult ?t } } FILTER(?n > 0)",
    );
    (count.source.window, count.source.hold_for) = (Some(seconds(60)), seconds(10));
    let mut network = Network::start(&world, &[count], &mut Rng::with_seed(1));
    ["a", "b", "b"]
        .into_iter()
        .for_each(|sensor| network.read(sensor, Value::Double(1.0)));
    network.wait(seconds(6));
    (world.parents[3], world.revision) = (Some(2), 2);
    network.configure(&world);
    network.wait(seconds(5));
    assert_eq!(network.take_events(), ["raised count n=3 on n0"]);
    network.set_rules(&[]);
    assert_eq!(network.take_events(), ["cleared count n=3 on n0"]);
}

#[test]
fn a_rule_that_goes_down_and_up_again_before_its_node_answers_still_gets_its_readings() {
    for_seeds(20, |rng| {
        let world = World::new(&[0, 1], vec![(2, sensor("a", "a", "t"))], "");
        let hot = |strategy| RuleSpec {
            strategy,
            ..rule("hot", "?x a :Hot", "?x :t ?t FILTER(?t > 5)")
        };
        let mut network = Network::start(&world, &[hot(Strategy::Central)], rng);
        network.read("a", Value::Double(9.0));
        assert_eq!(network.take_events(), ["raised hot x=:a on n0"]);
        for strategy in [Strategy::Complete, Strategy::Central].repeat(3) {
            network.set_cut(rng.usize(1..3), rng.bool());
            network.set_rules(&[hot(strategy)]);
            network.deliver_some();
        }
        (1..3).for_each(|node| network.set_cut(node, false));
        assert_eq!(network.take_events(), [""; 0]);
    });
}
