//! Named cases of failover that the simulation has found.

use fastrand::Rng;
use leafward_engine::Value;
use leafward_protocol::RuleSpec;

use crate::network::{Network, Setup, Speed};
use crate::world::{World, placement, rule, seconds, sensor};

/// n0 ─ n1 (b) ─ n2 (a)
fn chain(rules: &[RuleSpec]) -> Network {
    let sensors = vec![(2, sensor("a", "a", "t")), (1, sensor("b", "b", "t"))];
    let mut world = World::new(&[0, 1], sensors, "");
    world.failover_after = Some(seconds(1));
    let setup = Setup {
        has_disks: true,
        ..Setup::default()
    };
    Network::start_with(setup, &world, rules, &mut Rng::with_seed(1))
}

fn hot() -> RuleSpec {
    rule("hot", ":a a :Hot", ":a :t ?t FILTER(?t > 5)")
}

#[test]
fn a_paused_rule_that_catches_up_keeps_an_alarm_whose_input_is_unreachable() {
    let mut both = rule("both", ":b a :Hot", ":a a :Hot . :b :t ?t FILTER(?t > 5)");
    both.source.alarm.holds = true;
    let mut network = chain(&[hot(), both]);
    network.read("a", Value::Double(9.0));
    network.read("b", Value::Double(9.0));
    assert_eq!(network.take_events().len(), 2);
    (1..3).for_each(|node| network.set_speed(node, Speed::BlackHole));
    network.wait(seconds(5));
    network.read("b", Value::Double(8.0));
    network.wait(seconds(60));
    network.set_speed(1, Speed::Unlimited);
    network.wait(seconds(60));
    assert_eq!(network.take_events(), ["unknown both on n1"]);
}

#[test]
fn a_raise_that_an_outdated_disk_brings_back_is_raised_anew() {
    let mut network = chain(&[hot()]);
    network.read("a", Value::Double(9.0));
    network.wait(seconds(10));
    let outdated = network.hosts[2].disk.clone();
    network.read("a", Value::Double(1.0));
    assert_eq!(
        network.take_events(),
        ["raised hot on n2", "cleared hot on n2"]
    );
    // The parent must remember the clear across a restart of its own.
    for node in 0..3 {
        network.kill(node);
    }
    network.hosts[2].disk = outdated;
    (0..3).for_each(|node| network.start_again(node));
    network.wait(seconds(10));
    assert_eq!(network.take_events(), ["raised hot on n2"]);
    network.read("a", Value::Double(1.0));
    assert_eq!(network.take_events(), ["cleared hot on n2"]);
}

#[test]
fn a_child_that_returns_after_an_edit_gets_no_plan_before_it_has_announced_its_limit() {
    let mut world = World::new(&[0], vec![(1, sensor("a", "a", "t"))], "");
    let mut network = Network::start(&world, &[hot()], &mut Rng::with_seed(1));
    network.read("a", Value::Double(9.0));
    assert_eq!(network.take_events(), ["raised hot on n1"]);
    network.set_cut(1, true);
    world.max_rules.insert(1, 1);
    world.revision += 1;
    network.configure(&world);
    network.wait(seconds(70));
    network.set_rules(&[rule("cold", ":a a :Cold", ":a :t ?t FILTER(?t < 0)"), hot()]);
    network.settle();
    network.set_cut(1, false);
    network.wait(seconds(10));
    assert_eq!(placement(&network.nodes[0].report()), ["cold@n1", "hot@n0"]);
    assert_eq!(network.take_events(), [""; 0]);
}

#[test]
fn a_node_does_not_return_to_a_parent_that_is_waiting_for_a_dead_child() {
    let sensors = vec![(3, sensor("a", "a", "t"))];
    let mut world = World::new(&[0, 1, 1], sensors, "");
    world.failover_after = Some(seconds(4));
    let setup = Setup {
        has_disks: true,
        ..Setup::default()
    };
    let central = RuleSpec {
        strategy: leafward_protocol::Strategy::Central,
        ..hot()
    };
    let mut network = Network::start_with(setup, &world, &[central], &mut Rng::with_seed(1));
    network.read("a", Value::Double(9.0));
    assert_eq!(network.take_events(), ["raised hot on n0"]);
    network.kill(2);
    for (down, up) in [(7, 14), (1, 120)] {
        network.kill(1);
        network.wait(seconds(down));
        network.start_again(1);
        network.wait(seconds(up));
    }
    assert_eq!(network.take_events(), [""; 0]);
    assert_eq!(network.nodes[3].parent().unwrap().as_ref(), "n1");
}
