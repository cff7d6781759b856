//! Tests cut links, full queues and restarts on nodes that have no disk.

use std::sync::Arc;

use fastrand::Rng;
use leafward_engine::{Reading, Value};
use leafward_protocol::{Step, Up, UpFrame};

use crate::for_seeds;
use crate::network::{Network, Speed};
use crate::world::{World, conclusion_text, placement, rule, seconds, sensor};

/// n0 ─ n1 ┬ n2 (a)
///         └ n3 (b)
fn two_leaves() -> Network {
    let world = World::new(
        &[0, 1, 1],
        vec![(2, sensor("a", "a", "t")), (3, sensor("b", "b", "t"))],
        "",
    );
    let rules = [
        rule("hot", "?x a :Hot", "?x :t ?t FILTER(?t > 5)"),
        rule("gap", ":a :over ?t", ":a :t ?t . :b :t ?u FILTER(?t > ?u)"),
    ];
    let mut network = Network::start(&world, &rules, &mut Rng::with_seed(1));
    network.read("a", Value::Double(1.0));
    network.read("b", Value::Double(2.0));
    assert_eq!(network.take_events(), [""; 0]);
    network
}

#[test]
fn a_short_cut_loses_and_repeats_nothing() {
    for_seeds(20, |rng| {
        let mut network = two_leaves();
        for value in [3.0, 4.0, 1.0] {
            network.read("a", Value::Double(value));
            (0..rng.u8(..3)).for_each(|_| network.deliver_some());
            network.set_cut(rng.usize(1..3), rng.bool());
        }
        network.wait(seconds(20));
        (1..3).for_each(|node| network.set_cut(node, false));
        assert_eq!(
            network.take_events(),
            [
                "raised gap t=3.0 on n1",
                "cleared gap t=3.0 on n1",
                "raised gap t=4.0 on n1",
                "cleared gap t=4.0 on n1"
            ]
        );
    });
}

#[test]
fn a_long_cut_withdraws_inputs_and_the_subtree_stores_its_events() {
    let mut network = two_leaves();
    network.read("a", Value::Double(3.0));
    assert_eq!(network.take_events(), ["raised gap t=3.0 on n1"]);
    network.set_cut(2, true);
    network.read("a", Value::Double(9.0));
    network.wait(seconds(29));
    assert_eq!(network.take_events(), [""; 0]);
    network.wait(seconds(2));
    assert_eq!(network.take_events(), ["cleared gap t=3.0 on n1"]);
    network.read("a", Value::Double(4.0));
    network.set_cut(2, false);
    assert_eq!(
        network.take_events(),
        [
            "raised hot x=:a on n2",
            "cleared hot x=:a on n2",
            "raised gap t=4.0 on n1"
        ]
    );
}

#[test]
fn restarts_above_a_conclusion_do_not_disturb_it() {
    let mut network = two_leaves();
    network.read("a", Value::Double(9.0));
    assert_eq!(
        network.take_events(),
        ["raised hot x=:a on n2", "raised gap t=9.0 on n1"]
    );
    for node in [1, 0] {
        network.restart(node);
        assert_eq!(network.take_events(), [""; 0]);
        assert_eq!(network.raised().len(), 2);
    }
}

#[test]
fn a_queue_that_overflows_keeps_the_newest_events_and_counts_the_rest() {
    let world = World::new(&[0], vec![(1, sensor("a", "a", "on"))], "");
    let mut network = Network::start(
        &world,
        &[rule("on", "?x a :On", "?x :on true")],
        &mut Rng::with_seed(1),
    );
    network.set_cut(1, true);
    (0..100_001).for_each(|count| network.read("a", Value::Boolean(count % 2 == 0)));
    network.set_cut(1, false);
    network.settle();
    assert_eq!(
        network.events.len() as u64 + network.nodes[0].report().nodes[1].lost_event_count,
        100_001
    );
    assert_eq!((network.events.len(), network.raised().len()), (89_999, 1));
}

#[test]
fn a_backlog_on_a_slow_link_holds_an_edit_back_for_a_minute_at_most() {
    check_edit_behind_backlog(false);
}

#[test]
fn a_slow_link_that_keeps_breaking_holds_an_edit_back_no_longer() {
    check_edit_behind_backlog(true);
}

fn check_edit_behind_backlog(keeps_breaking: bool) {
    let sensors = vec![(0, sensor("own", "b", "t")), (1, sensor("a", "a", "on"))];
    let rules = [
        rule("on", "?x a :On", "?x :on true"),
        rule("hot", "?x a :Hot", "?x :t ?t FILTER(?t > 5)"),
    ];
    let world = World::new(&[0], sensors, "");
    let mut network = Network::start(&world, &rules[..1], &mut Rng::with_seed(1));
    network.set_cut(1, true);
    network.wait(seconds(31));
    (0..201).for_each(|count| network.read("a", Value::Boolean(count % 2 == 0)));
    network.set_speed(1, Speed::Slow(seconds(1)));
    network.set_cut(1, false);
    network.settle();

    network.set_rules(&rules);
    for _ in 0..4 {
        network.set_cut(1, keeps_breaking);
        network.wait(seconds(1));
        network.set_cut(1, false);
        network.wait(seconds(15));
    }
    assert_eq!(placement(&network.nodes[0].report()), ["hot@n0", "on@n1"]);
    assert!(network.events.len() < 100);

    network.wait(seconds(160));
    assert_eq!((network.events.len(), network.raised().len()), (201, 1));
    assert!(network.nodes[0].report().nodes[1].is_reachable);
}

#[test]
fn windows_that_exceed_the_bound_of_the_queue_still_reach_the_parent() {
    let world = World::new(&[0], vec![(1, sensor("a", "a", "t"))], "");
    let mut count = rule(
        "count",
        ":a :count ?n",
        "{ SELECT (COUNT(*) AS ?n) { ?o sosa:observedProperty :t } }",
    );
    count.source.window = Some(seconds(3600));
    count.strategy = leafward_protocol::Strategy::Central;
    let mut network = Network::start(&world, &[count], &mut Rng::with_seed(1));
    network.nodes[1].set_queue_limits(100, 10);
    network.set_speed(1, Speed::BlackHole);
    (0..50).for_each(|_| network.read("a", Value::Double(1.0)));
    network.set_speed(1, Speed::Unlimited);
    network.settle();
    assert_eq!(Vec::from_iter(network.raised()), ["count n=50"]);
    assert_eq!(network.dropped_reading_count(), 50);
}

#[test]
fn a_child_cannot_give_readings_for_its_siblings_sensor() {
    let mut network = two_leaves();
    let from_n3 = network.sent_up.iter().filter(|(from, _, _)| *from == 3);
    let sequence = from_n3.count() as u64 + 1;
    let forged = ["a", "b"].map(|sensor| Reading {
        sensor: sensor.into(),
        time: network.now,
        value: Value::Double(if sensor == "a" { 9.0 } else { 0.0 }),
    });
    let message = Arc::new(Up::Step(Step {
        readings: forged.to_vec(),
        ..Step::default()
    }));
    network.nodes[1]
        .handle_from_child("n3", UpFrame::Message { sequence, message })
        .unwrap();
    network.nodes[1].step(network.now);
    assert_eq!(
        network.nodes[1]
            .poll_event()
            .map(|event| conclusion_text(&event))
            .as_deref(),
        Some("gap t=1.0")
    );
}
