//! Tests that a rule misses nothing while it moves, and that load moves it up and back.

use std::time::Duration;

use fastrand::Rng;
use leafward_engine::Value;
use leafward_protocol::{RuleSpec, Strategy};

use crate::for_seeds;
use crate::network::{Network, Speed};
use crate::world::{World, placement, rule, seconds, sensor};

/// n0 ─ n1 ─ n2 (a)
fn chain() -> World {
    World::new(&[0, 1], vec![(2, sensor("a", "a", "t"))], "")
}

fn hot(strategy: Strategy) -> [RuleSpec; 1] {
    let rule = rule("hot", "?x a :Hot", "?x :t ?t FILTER(?t > 5)");
    [RuleSpec { strategy, ..rule }]
}

#[test]
fn what_comes_and_goes_while_a_rule_travels_is_raised_and_cleared() {
    for_seeds(30, |rng| {
        let mut strategies = [Strategy::Complete, Strategy::Central];
        rng.shuffle(&mut strategies);
        let mut network = Network::start(&chain(), &hot(strategies[0]), rng);
        for node in 1..3 {
            network.set_speed(node, Speed::Slow(Duration::from_millis(300)));
        }
        network.set_rules(&hot(strategies[1]));
        for count in 0..60 {
            network.read("a", Value::Double([9.0, 1.0][count % 2]));
            network.wait(Duration::from_millis(rng.u64(1..200)));
        }
        network.wait(seconds(60));
        let events = network.take_events();
        let kinds = Vec::from_iter(events.iter().filter_map(|line| line.split(' ').next()));
        assert_eq!(kinds, ["raised", "cleared"].repeat(30));
        let host = if strategies[1] == Strategy::Central {
            "n0"
        } else {
            "n2"
        };
        assert!(events[59].ends_with(host));
    });
}

/// Sends readings at a steady rate, and returns the places that the rule has had, in order.
fn places_under_load(network: &mut Network, per_second: u32) -> Vec<String> {
    let mut places = Vec::new();
    for _ in 0..120 * per_second {
        network.read("a", Value::Double(1.0));
        network.wait(seconds(1) / per_second);
        places.extend(placement(&network.nodes[0].report()));
    }
    places.dedup();
    places
}

#[test]
fn load_moves_a_rule_to_the_nearest_node_with_room_and_back() {
    let mut world = chain();
    world.max_load_percent = Some(70);
    let mut network = Network::start(&world, &hot(Strategy::Complete), &mut Rng::with_seed(1));
    network.hosts[2].rule_cost = Duration::from_millis(200);
    network.hosts[1].rule_cost = Duration::from_millis(20);
    assert_eq!(places_under_load(&mut network, 3), ["hot@n2"]);
    assert_eq!(places_under_load(&mut network, 4), ["hot@n2", "hot@n1"]);
    let warnings = &network.nodes[0].report().rules.unwrap()[0].warnings;
    assert_eq!(
        warnings[0].to_string(),
        "1 group runs on `n1` for load: `n2` was 80% busy"
    );
    // The child would be 60% busy, which is too near the limit for a return.
    assert_eq!(places_under_load(&mut network, 3), ["hot@n1"]);
    assert_eq!(places_under_load(&mut network, 1), ["hot@n1", "hot@n2"]);
    assert_eq!(network.take_events(), [""; 0]);
}

#[test]
fn load_moves_no_rule_out_of_a_confinement() {
    let mut world = chain();
    world.sensors[0].1.confined_to = Some("n2".into());
    world.max_load_percent = Some(70);
    let mut network = Network::start(&world, &hot(Strategy::Complete), &mut Rng::with_seed(1));
    network.hosts[2].rule_cost = Duration::from_millis(200);
    assert_eq!(places_under_load(&mut network, 5), ["hot@n2"]);
}

#[test]
fn a_lower_limit_sends_a_group_back_to_its_overloaded_node_and_clears_nothing() {
    let mut world = chain();
    world.max_load_percent = Some(70);
    let mut network = Network::start(&world, &hot(Strategy::Complete), &mut Rng::with_seed(1));
    network.hosts[2].rule_cost = Duration::from_millis(200);
    assert_eq!(places_under_load(&mut network, 4), ["hot@n2", "hot@n1"]);
    network.read("a", Value::Double(9.0));
    assert_eq!(network.take_events(), ["raised hot x=:a on n1"]);
    world.max_rules.insert(1, 0);
    world.revision += 1;
    network.configure(&world);
    network.wait(seconds(5));
    assert_eq!(placement(&network.nodes[0].report()), ["hot@n2"]);
    assert_eq!(network.take_events(), [""; 0]);
}
