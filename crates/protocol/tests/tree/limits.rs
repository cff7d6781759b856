//! Tests the limits on placement: a node's `maxRules` and a sensor's `confinedTo`.

use std::sync::atomic::{AtomicUsize, Ordering::Relaxed};

use fastrand::Rng;
use leafward_engine::{Sensor, Value};
use leafward_protocol::{RuleSpec, Strategy};

use crate::network::{Network, readings_in};
use crate::random_rule::random_rule;
use crate::world::{World, event_line, node_name, pick, placement, rule, seconds, sensor};
use crate::{central_events, for_seeds};

/// n0 ─ n1 ┬ n2 (secret, confined to n1; a)
///         └ n3 (b)                             n0 ─ n4 (c)
fn world() -> World {
    let secret = Sensor {
        confined_to: Some(node_name(1)),
        ..sensor("secret", "s", "n")
    };
    World::new(
        &[0, 1, 1, 0],
        vec![
            (2, secret),
            (2, sensor("a", "a", "t")),
            (3, sensor("b", "b", "t")),
            (4, sensor("c", "c", "t")),
        ],
        "",
    )
}

/// `expected` lists each placement as `RULE@NODE`, and then each refusal.
#[track_caller]
fn check(max_rules: &[(usize, u32)], rules: &[RuleSpec], expected: &[&str]) {
    let world = World {
        max_rules: max_rules.iter().copied().collect(),
        ..world()
    };
    let report = world.replay(rules, &[]).0.report();
    let refusals = report
        .rules
        .iter()
        .flatten()
        .filter_map(|rule| Some(format!("{}: {}", rule.name, rule.refusal.as_ref()?)));
    assert_eq!(
        placement(&report)
            .into_iter()
            .chain(refusals)
            .collect::<Vec<_>>(),
        expected
    );
}

#[test]
fn a_rule_that_does_not_fit_runs_on_the_nearest_ancestor_with_room() {
    let on_a = |name: &str| rule(name, &format!(":a a :{name}"), ":a :t 1");
    let three = [on_a("x"), on_a("y"), on_a("z")];
    check(&[(2, 1), (1, 1)], &three, &["x@n2", "y@n1", "z@n0"]);
    check(&[(2, 0), (1, 0)], &three[..1], &["x@n0"]);
    check(
        &[(2, 0)],
        &[RuleSpec {
            strategy: Strategy::Lowest,
            ..on_a("x")
        }],
        &["x@n1"],
    );
    check(
        &[(2, 0)],
        &[on_a("x"), rule("reader", "?e a :Read", "?e a :x")],
        &["reader@n1", "x@n1"],
    );
    let refusal =
        "y: no node that sees its inputs has room for it; raise maxRules on `n2` or `n1` or `n0`";
    check(&[(2, 0), (1, 0), (0, 1)], &three[..2], &["x@n0", refusal]);
}

#[test]
fn a_rule_that_would_take_a_confined_reading_out_is_refused() {
    let inside = rule("r", ":s a :High", ":s :n ?n . :b :t ?t FILTER(?n > ?t)");
    let outside = "r: it would need sensor `secret` on `n0`, but that is confined to `n1`";
    check(&[], std::slice::from_ref(&inside), &["r@n1"]);
    check(
        &[],
        &[rule(
            "r",
            ":s a :High",
            ":s :n ?n . :c :t ?t FILTER(?n > ?t)",
        )],
        &[outside],
    );
    check(
        &[],
        &[RuleSpec {
            strategy: Strategy::Central,
            ..inside.clone()
        }],
        &[outside],
    );
    check(
        &[(1, 0)],
        &[inside],
        &[
            "r: it would need sensor `secret` on `n0`, for lack of room below, but that is confined to `n1`",
        ],
    );
}

#[test]
fn a_template_may_compute_from_a_confined_value_but_not_copy_it() {
    let copies = "r: its template copies the value of sensor `secret`, which is confined; conclude something computed from it instead";
    for body in [
        ":s :n ?v",
        ":s :n ?n BIND(?n AS ?v)",
        "?o sosa:hasFeatureOfInterest :s ; sosa:hasSimpleResult ?v",
        "{ SELECT ?v { :s :n ?v } GROUP BY ?v }",
    ] {
        check(&[], &[rule("r", ":s :shows ?v", body)], &[copies]);
    }
    check(
        &[],
        &[rule(
            "r",
            ":s :shows ?v",
            "{ SELECT ?v { :s :n ?v } LIMIT 1 }",
        )],
        &[&copies.replace("copies", "may copy")],
    );
    check(
        &[],
        &[rule("r", ":s :shows ?v", ":s :n ?n BIND(?n > 2 AS ?v)")],
        &["r@n2"],
    );
    check(
        &[],
        &[rule("r", ":s :shows ?v", ":s :n 1 . :a :t ?v")],
        &["r@n2"],
    );
}

#[test]
fn limits_change_where_rules_run_but_not_their_events() {
    for_seeds(60, |rng| {
        let mut world = World::random(rng);
        world.max_rules = (1..world.parents.len())
            .map(|node| (node, rng.u32(..3)))
            .collect();
        let rules: Vec<_> = (0..3).map(|number| random_rule(rng, number)).collect();
        let readings = world.random_readings(rng, 10);
        let (replay, events) = world.replay(&rules, &readings);
        for (node, limit) in &world.max_rules {
            let report = replay
                .report()
                .nodes
                .into_iter()
                .find(|report| report.name == node_name(*node))
                .unwrap();
            assert!(report.rules.len() <= *limit as usize);
        }
        let (mut found, mut expected): (Vec<_>, _) = (
            events.iter().map(event_line).collect(),
            central_events::events(&world, &rules, &readings),
        );
        found.sort();
        expected.sort();
        assert_eq!(found, expected);
    });
}

#[test]
fn no_link_out_of_its_subtree_carries_a_confined_reading() {
    const MARKER_VALUE: f64 = 2.718_75;
    let inside_count = AtomicUsize::new(0);
    for_seeds(80, |rng: &mut Rng| {
        let mut world = World::random(rng);
        let home = rng.usize(..world.parents.len());
        let confined_to = pick(rng, &world.ancestry(home));
        world.sensors.push((
            home,
            Sensor {
                confined_to: Some(node_name(confined_to)),
                ..sensor("secret", pick(rng, &["r0", "m0"]), "t")
            },
        ));
        let strategies = [Strategy::Complete, Strategy::Lowest, Strategy::Central];
        let rules: Vec<_> = (0..4)
            .map(|number| RuleSpec {
                strategy: pick(rng, &strategies),
                ..random_rule(rng, number)
            })
            .collect();
        let mut network = Network::start(&world, &rules, rng);
        for _ in 0..10 {
            let (_, other) = pick(rng, &world.sensors);
            network.read(&other.name, World::random_value(rng, &other));
            network.read("secret", Value::Double(MARKER_VALUE));
            network.restart(rng.usize(..world.parents.len()));
            network.wait(seconds(1));
        }
        for (from, to, message) in &network.sent_up {
            if readings_in(message)
                .iter()
                .any(|reading| &*reading.sensor == "secret")
            {
                assert!(
                    world.ancestry(*to).contains(&confined_to),
                    "the reading went from n{from} to n{to}, out of the subtree of n{confined_to}"
                );
                inside_count.fetch_add(1, Relaxed);
            }
        }
        let is_marker = |triple: &leafward_engine::Triple| {
            triple[2] == Value::Double(MARKER_VALUE) && triple[1] == crate::world::iri("t")
        };
        assert!(
            !network
                .nodes
                .iter()
                .any(|node| node.knowledge().index().iter().any(is_marker))
        );
    });
    assert!(
        inside_count.into_inner() > 0,
        "the reading never crossed any link"
    );
}
