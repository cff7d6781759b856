//! The EDR paper's five delivery mechanisms give the same conclusions, on the routes of its Table 1.

use std::collections::BTreeMap;

use fastrand::Rng;
use leafward_engine::{Delivery, Value};
use leafward_protocol::{RuleSpec, Strategy, Up};

use crate::network::Network;
use crate::world::{World, conclusion_text, rule, sensor};

/// Checks the traffic on each link of n0 ─ n1 ─ n2 ─ n3, where n3 takes three readings and two of them
/// cause an event. Events that go up only for the event logs are listed as `records`.
#[track_caller]
fn check(strategy: Strategy, delivery: Delivery, expected: &[&str], delivered_by: usize) {
    let world = World::new(&[0, 1, 2], vec![(3, sensor("a", "a", "t"))], "");
    let hot = RuleSpec {
        strategy,
        delivery,
        ..rule("hot", "?x a :Hot", "?x :t ?t FILTER(?t > 5)")
    };
    let mut network = Network::start(&world, &[hot], &mut Rng::with_seed(1));
    network.sent_up.clear();
    for value in [1.0, 9.0, 2.0] {
        network.read("a", Value::Double(value));
        network.settle();
    }
    let mut counts: BTreeMap<(usize, usize, &str), usize> = BTreeMap::new();
    for (from, to, message) in &network.sent_up {
        let Up::Step(step) = &**message else { continue };
        let is_tree_link = world.parents[*from] == Some(*to);
        let kind = if !is_tree_link || delivery == Delivery::HopByHop {
            "events"
        } else {
            "records"
        };
        for (kind, count) in [("readings", step.readings.len()), (kind, step.events.len())] {
            *counts.entry((*from, *to, kind)).or_default() += count;
        }
    }
    let traffic = counts.iter().rev().filter(|(_, count)| **count > 0);
    let traffic: Vec<String> = traffic
        .map(|((from, to, kind), count)| format!("{from}→{to} {count} {kind}"))
        .collect();
    assert_eq!(traffic, expected);
    let delivered: Vec<_> = network
        .deliveries
        .iter()
        .map(|(node, event)| (*node, event.kind.as_str(), conclusion_text(event)))
        .collect();
    assert_eq!(
        delivered,
        ["raised", "cleared"].map(|kind| (delivered_by, kind, "hot x=:a".to_owned()))
    );
}

#[test]
fn each_mechanism_takes_its_own_route() {
    use {Delivery::*, Strategy::*};
    check(
        Central,
        HopByHop,
        &["3→2 3 readings", "2→1 3 readings", "1→0 3 readings"],
        0,
    );
    check(Central, ViaRoot, &["3→0 3 readings"], 0);
    for distributed in [Complete, Lowest] {
        check(
            distributed,
            HopByHop,
            &["3→2 2 events", "2→1 2 events", "1→0 2 events"],
            0,
        );
        check(
            distributed,
            ViaRoot,
            &[
                "3→2 2 records",
                "3→0 2 events",
                "2→1 2 records",
                "1→0 2 records",
            ],
            0,
        );
        check(
            distributed,
            Direct,
            &["3→2 2 records", "2→1 2 records", "1→0 2 records"],
            3,
        );
    }
}

#[test]
fn a_root_that_restarts_gets_its_root_link_readings_again() {
    let world = World::new(&[0, 1], vec![(2, sensor("a", "a", "t"))], "");
    let hot = RuleSpec {
        strategy: Strategy::Central,
        delivery: Delivery::ViaRoot,
        ..rule("hot", ":a :at ?t", ":a :t ?t")
    };
    let mut network = Network::start(&world, &[hot], &mut Rng::with_seed(1));
    [1.0, 2.0]
        .into_iter()
        .for_each(|value| network.read("a", Value::Double(value)));
    network.take_events();
    network.restart(0);
    assert_eq!(network.take_events(), ["raised hot t=2.0 on n0"]);
}
