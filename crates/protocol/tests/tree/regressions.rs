//! Scenarios for bugs that the simulation has found.
//!
//! Each scenario states its tree, its rules and its actions, and uses cuts and stalls to force the
//! order of messages that its bug needs. The seed picks only the order of the remaining messages.

use leafward_engine::{Delivery, Value};
use leafward_protocol::{DEFAULT_LINK_TIMEOUT, READINGS_SAVED_WITHIN, RuleSpec, Strategy};

use crate::for_seeds;
use crate::network::{Network, Setup, Stall};
use crate::world::{World, rule, seconds, sensor};

const SECOND_US: i64 = 1_000_000;
const NO_EVENTS: [&str; 0] = [];

/// `parents` lists the parents of the nodes 1, 2 and so on. Each sensor measures `:t` of a feature
/// that has the sensor's name.
fn tree(parents: &[usize], sensors: &[(usize, &str)]) -> World {
    let sensors = sensors.iter();
    let sensors = sensors.map(|(node, name)| (*node, sensor(name, name, "t")));
    World::new(parents, sensors.collect(), "")
}

/// Runs `actions` on a settled tree with disks, under several orders of delivery.
fn scenario(world: &World, rules: &[RuleSpec], actions: impl Fn(&mut Network) + Sync) {
    let setup = Setup {
        has_disks: true,
        ..Setup::default()
    };
    for_seeds(8, |rng| {
        actions(&mut Network::start_with(setup, world, rules, rng));
    });
}

/// Returns a rule `hot-SENSOR`, which holds while the sensor reads more than 5.
fn hot(sensor: &str) -> RuleSpec {
    let body = format!(":{sensor} :t ?t FILTER(?t > 5)");
    rule(
        &format!("hot-{sensor}"),
        &format!(":{sensor} a :Hot"),
        &body,
    )
}

/// Returns a rule that counts the readings of sensor `a` in the last hour.
fn count(name: &str) -> RuleSpec {
    let body = "{ SELECT (COUNT(*) AS ?n) { ?o sosa:hasFeatureOfInterest :a } } FILTER(?n > 0)";
    let mut count = rule(name, &format!(":a :{name} ?n"), body);
    count.source.window = Some(seconds(3600));
    count
}

/// Makes a rule run on the root, with its readings going up the tree.
fn central(rule: RuleSpec) -> RuleSpec {
    RuleSpec {
        strategy: Strategy::Central,
        ..rule
    }
}

/// Makes a rule run on the root, with its readings going over root links.
fn over_root_link(rule: RuleSpec) -> RuleSpec {
    RuleSpec {
        delivery: Delivery::ViaRoot,
        ..central(rule)
    }
}

fn read(network: &mut Network, sensor: &str, value: f64) {
    network.read(sensor, Value::Double(value));
    network.settle();
}

fn set_rules(network: &mut Network, rules: &[RuleSpec]) {
    network.set_rules(rules);
    network.settle();
}

fn jump_clock(network: &mut Network, node: usize) {
    network.set_clock(node, 2 * SECOND_US);
    network.settle();
}

fn time_out_link(network: &mut Network, node: usize) {
    network.set_cut(node, true);
    network.wait(DEFAULT_LINK_TIMEOUT + seconds(1));
}

/// Kills a node and starts it again, without the operator reaching it.
fn crash(network: &mut Network, node: usize) {
    network.kill(node);
    network.start_again(node);
    network.settle();
}

fn crash_and_lose_disk(network: &mut Network, node: usize) {
    network.hosts[node].disk.clear();
    crash(network, node);
}

fn raised(network: &mut Network) -> Vec<String> {
    network.settle();
    network.raised().into_iter().collect()
}

// Demand for readings.

#[test]
fn a_demand_that_is_dropped_and_renewed_before_the_child_acts_gets_its_readings_again() {
    let rules = [hot("a"), hot("b")];
    let on_root = rules.clone().map(central);
    scenario(&tree(&[0, 1], &[(1, "a"), (2, "b")]), &on_root, |network| {
        read(network, "a", 9.0);
        assert_eq!(network.take_events(), ["raised hot-a on n0"]);
        // n1 waits for n2, so it acts on neither edit. The root drops the reading of `a` meanwhile.
        network.set_stall(2, Stall::Both);
        set_rules(network, &rules);
        set_rules(network, &on_root);
        network.set_stall(2, Stall::None);
        assert_eq!(network.take_events(), NO_EVENTS);
    });
}

#[test]
fn a_parent_keeps_readings_until_it_can_tell_a_busy_child_that_they_are_unwanted() {
    let [a, b] = [hot("a"), hot("b")].map(central);
    let world = tree(&[0], &[(1, "a"), (1, "b")]);
    scenario(&world, std::slice::from_ref(&a), |network| {
        read(network, "a", 9.0);
        // n1 does not answer the first plan, so it never hears that `a` was unwanted for a while.
        network.set_stall(1, Stall::Both);
        set_rules(network, &[a.clone(), b.clone()]);
        set_rules(network, std::slice::from_ref(&b));
        set_rules(network, &[a.clone(), b.clone()]);
        network.set_stall(1, Stall::None);
        assert_eq!(raised(network), ["hot-a"]);
    });
}

#[test]
fn a_node_that_lost_its_disk_supplies_a_sensor_that_it_learns_of_after_its_plan() {
    let rules = [central(hot("a"))];
    scenario(&tree(&[0, 1], &[(2, "a")]), &rules, |network| {
        // n1 answers the root's demand for `a` while it does not know where that sensor is.
        network.set_cut(2, true);
        crash_and_lose_disk(network, 1);
        time_out_link(network, 2);
        network.set_cut(2, false);
        read(network, "a", 9.0);
        assert_eq!(network.take_events(), ["raised hot-a on n0"]);
    });
}

// Full queues.

#[test]
fn an_overflow_drops_no_event_that_has_arrived_without_an_acknowledgement() {
    scenario(&tree(&[0], &[(1, "a")]), &[hot("a")], |network| {
        let values = [9.0, 1.0].repeat(6);
        let (before_cut, after_cut) = values.split_at(5);
        network.nodes[1].set_queue_limits(6, leafward_protocol::QUEUE_MAX_READINGS);
        network.set_stall(1, Stall::Downwards);
        before_cut.iter().for_each(|one| read(network, "a", *one));
        network.set_cut(1, true);
        after_cut.iter().for_each(|one| read(network, "a", *one));
        network.set_stall(1, Stall::None);
        network.set_cut(1, false);
        network.wait(READINGS_SAVED_WITHIN);
        let dropped_count = network.nodes[0].report().nodes[1].lost_event_count as usize;
        assert!(dropped_count > 0);
        assert_eq!(network.take_events().len() + dropped_count, values.len());
    });
}

// Moves.

#[test]
fn a_cleared_conclusion_does_not_come_back_from_its_nodes_former_parent() {
    let world = tree(&[0, 1], &[(2, "a")]);
    scenario(&world, &[hot("a")], |network| {
        read(network, "a", 9.0);
        // The root keeps a copy of the conclusion for n1, and takes it back when n1 times out.
        network.set_cut(1, true);
        let mut moved = world.clone();
        (moved.parents[2], moved.revision) = (Some(0), 2);
        network.configure(&moved);
        network.settle();
        read(network, "a", 1.0);
        assert_eq!(raised(network), [""; 0]);
        time_out_link(network, 1);
        let expected = ["raised hot-a on n2", "cleared hot-a on n2"];
        assert_eq!(network.take_events(), expected);
        let by_n2 = network.deliveries.iter().filter(|(node, _)| *node == 2);
        assert_eq!(by_n2.count(), expected.len());
    });
}

#[test]
fn a_conclusion_that_a_reparented_node_raised_during_an_outage_reaches_the_root() {
    let world = tree(&[0, 0], &[(1, "a"), (2, "b")]);
    scenario(&world, &[hot("a"), hot("b")], |network| {
        // The root takes a group from n1 during the outage. When n1 returns, the root therefore
        // believes it only about the groups that it has assigned to n1.
        time_out_link(network, 1);
        set_rules(network, &[central(hot("a")), hot("b")]);
        let mut moved = world.clone();
        (moved.parents[2], moved.revision) = (Some(1), 2);
        network.configure(&moved);
        network.settle();
        read(network, "b", 9.0);
        network.set_cut(1, false);
        assert_eq!(raised(network), ["hot-b"]);
    });
}

#[test]
fn a_former_parents_clear_does_not_hide_what_a_reparented_node_still_holds() {
    let world = tree(&[0, 1, 2], &[(3, "a")]);
    scenario(&world, &[hot("a")], |network| {
        read(network, "a", 9.0);
        // While the nodes above it are down, n2 loses n3 and clears its conclusion.
        network.kill(0);
        network.kill(1);
        let mut moved = world.clone();
        (moved.parents[3], moved.revision) = (Some(0), 2);
        network.configure(&moved);
        time_out_link(network, 1);
        network.start_again(1);
        network.send_config(1);
        network.settle();
        // The root hears from n3 that the conclusion is raised, and only then gets the clear.
        network.start_again(0);
        network.send_config(0);
        network.settle();
        network.set_cut(1, false);
        assert_eq!(raised(network), ["hot-a"]);
        let expected = [
            "raised hot-a on n3",
            "cleared hot-a on n2",
            "raised hot-a on n3",
        ];
        assert_eq!(network.take_events(), expected);
        read(network, "a", 1.0);
        assert_eq!(network.take_events(), ["cleared hot-a on n3"]);
    });
}

#[test]
fn a_for_that_began_on_a_clock_that_is_ahead_does_not_last_longer_after_a_move() {
    let mut held = hot("a");
    held.source.hold_for = seconds(10);
    scenario(&tree(&[0], &[(1, "a")]), &[held.clone()], |network| {
        network.set_clock(1, 86_400 * SECOND_US);
        read(network, "a", 9.0);
        set_rules(network, &[central(held.clone())]);
        network.wait(seconds(9));
        assert_eq!(network.take_events(), NO_EVENTS);
        network.wait(seconds(2));
        assert_eq!(network.take_events(), ["raised hot-a on n0"]);
    });
}

#[test]
fn a_group_recalled_from_a_child_that_has_just_returned_keeps_its_conclusion() {
    let world = tree(&[0, 1], &[(2, "a"), (2, "b")]);
    scenario(&world, &[hot("a"), hot("b")], |network| {
        read(network, "b", 9.0);
        assert_eq!(network.take_events(), ["raised hot-b on n2"]);
        time_out_link(network, 1);
        set_rules(network, &[central(hot("a")), hot("b")]);
        // n1 returns, but cannot confirm the loss of the first group before the second is recalled.
        network.set_stall(2, Stall::Both);
        network.set_cut(1, false);
        network.settle();
        set_rules(network, &[hot("a"), hot("b")].map(central));
        network.set_stall(2, Stall::None);
        assert_eq!(network.take_events(), NO_EVENTS);
        read(network, "b", 1.0);
        assert_eq!(network.take_events(), ["cleared hot-b on n0"]);
    });
}

// A root that has lost its disk, and has not been given its rules yet.

/// Leaves `hot-a` raised on the disk of n1, which takes no further writes.
fn raise_and_fail_disk(network: &mut Network) {
    read(network, "a", 9.0);
    network.wait(READINGS_SAVED_WITHIN);
    network.fail_disk(1);
    assert_eq!(network.take_events(), ["raised hot-a on n1"]);
}

#[test]
fn a_root_without_rules_remembers_across_a_restart_that_it_logged_a_clear() {
    scenario(&tree(&[0], &[(1, "a")]), &[hot("a")], |network| {
        raise_and_fail_disk(network);
        crash_and_lose_disk(network, 0);
        read(network, "a", 1.0);
        assert_eq!(network.take_events(), ["cleared hot-a on n1"]);
        crash(network, 0);
        // n1 returns to its outdated disk, so the conclusion is raised again, and the log must say so.
        crash(network, 1);
        network.send_config(0);
        assert_eq!(network.take_events(), ["raised hot-a on n1"]);
    });
}

#[test]
fn a_root_without_rules_does_not_take_an_older_raise_as_logged_after_a_clear() {
    scenario(&tree(&[0], &[(1, "a")]), &[hot("a")], |network| {
        raise_and_fail_disk(network);
        read(network, "a", 1.0);
        read(network, "a", 9.0);
        network.take_events();
        crash_and_lose_disk(network, 0);
        read(network, "a", 1.0);
        assert_eq!(network.take_events(), ["cleared hot-a on n1"]);
        // n1 returns with the first raise, while the root has logged the clear of the second.
        crash(network, 1);
        network.send_config(0);
        assert_eq!(network.take_events(), ["raised hot-a on n1"]);
    });
}

// Readings on the root link, which can overtake messages that go up the tree. After a clock jump,
// a node withdraws its readings and sends them again with corrected timestamps.

#[test]
fn root_link_readings_keep_flowing_while_their_node_waits_to_act_on_a_plan() {
    let rules = [over_root_link(hot("a")), central(hot("b"))];
    let world = tree(&[0, 1, 2], &[(2, "a"), (3, "b")]);
    scenario(&world, &rules[..1], |network| {
        // The new plan repeats the demand for `a`, and n2 cannot finish it until n3 answers.
        network.set_stall(3, Stall::Both);
        set_rules(network, &rules);
        read(network, "a", 9.0);
        read(network, "a", 1.0);
        network.set_stall(3, Stall::None);
        let expected = ["raised hot-a on n0", "cleared hot-a on n0"];
        assert_eq!(network.take_events(), expected);
    });
}

#[test]
fn a_withdrawal_also_follows_the_first_readings_that_went_up_the_tree() {
    let rules = [count("below"), over_root_link(count("above"))];
    scenario(&tree(&[0, 1], &[(2, "a")]), &rules[..1], |network| {
        read(network, "a", 1.0);
        // The kept reading is held up in the tree, and arrives after its withdrawal on the root link.
        network.set_stall(1, Stall::Upwards);
        set_rules(network, &rules);
        jump_clock(network, 2);
        network.set_stall(1, Stall::None);
        assert_eq!(raised(network), ["above n=1", "below n=1"]);
    });
}

#[test]
fn a_withdrawal_that_is_relayed_up_the_tree_carries_the_readings_that_replace_it() {
    // `gap` runs on n2, so n2 receives the readings of `a` and relays them on its own root link.
    let gap = rule("gap", ":a a :Colder", ":a :t ?t . :b :t ?u FILTER(?t < ?u)");
    let world = tree(&[0, 1, 2], &[(3, "a"), (2, "b")]);
    scenario(&world, &[over_root_link(hot("a")), gap], |network| {
        read(network, "a", 9.0);
        assert_eq!(network.take_events(), ["raised hot-a on n0"]);
        network.set_stall(1, Stall::Upwards);
        jump_clock(network, 3);
        network.set_stall(1, Stall::None);
        assert_eq!(network.take_events(), NO_EVENTS);
    });
}

#[test]
fn the_root_asks_again_for_a_reading_that_a_late_withdrawal_erased() {
    let rules = [over_root_link(hot("a"))];
    scenario(&tree(&[0, 1], &[(2, "a")]), &rules, |network| {
        read(network, "a", 1.0);
        network.set_stall(1, Stall::Upwards);
        jump_clock(network, 2);
        read(network, "a", 9.0);
        assert_eq!(raised(network), ["hot-a"]);
        network.set_stall(1, Stall::None);
        assert_eq!(raised(network), ["hot-a"]);
    });
}

#[test]
fn a_withdrawal_that_the_parent_missed_reaches_it_after_the_sensor_changes_route() {
    let rules = [central(count("count"))];
    scenario(&tree(&[0, 1], &[(2, "a")]), &rules, |network| {
        read(network, "a", 1.0);
        // The withdrawal is lost with the session, so n1 keeps the reading under its old timestamp.
        network.set_cut(2, true);
        jump_clock(network, 2);
        crash(network, 2);
        set_rules(network, &[over_root_link(count("count"))]);
        // What n1 has kept arrives after the withdrawal on the root link.
        network.set_stall(1, Stall::Upwards);
        network.set_cut(2, false);
        network.settle();
        network.set_stall(1, Stall::None);
        assert_eq!(raised(network), ["count n=1"]);
    });
}
