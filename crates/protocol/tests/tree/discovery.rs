//! Tests sensors that nodes discover: how they come, move and go, and the facts that they bring.

use std::sync::Arc;
use std::time::Duration;

use fastrand::Rng;
use leafward_engine::{Rule, Sensor, Value, analyze, reanalyze};
use leafward_protocol::{
    DISCOVERED_MAX_SENSORS, DiscoveryError, HELD_MAX_READINGS, RuleSpec, Stage, Strategy, Up,
    Verdict,
};

use crate::for_seeds;
use crate::network::{Network, Setup};
use crate::random_rule::random_rule;
use crate::world::{World, iri, node_name, pick, placement, rule, seconds, sensor};

/// n0 has the children n1 and n2, and n3 is below n1.
fn start(listed: Vec<(usize, Sensor)>, rules: &[RuleSpec]) -> Network {
    let setup = Setup {
        has_disks: true,
        checks_restores: true,
        inline_rows: Some(0),
        ..Setup::default()
    };
    let world = World::new(&[0, 0, 1], listed, "");
    Network::start_with(setup, &world, rules, &mut Rng::with_seed(1))
}

fn badge() -> Sensor {
    sensor("badge.t", "badge", "t")
}

fn hot() -> RuleSpec {
    rule("hot", "?x a :Hot", "?x :t ?t FILTER(?t > 5)")
}

/// Is raised while the window has exactly `count` readings.
fn counted(count: usize) -> RuleSpec {
    let body = format!(
        "{{ SELECT (COUNT(*) AS ?n) {{ ?o sosa:observedProperty :t }} }} FILTER(?n = {count})"
    );
    let mut counted = rule("counted", ":badge a :Counted", &body);
    counted.source.window = Some(seconds(3600));
    counted
}

fn hear(network: &mut Network, nodes: &[usize], degrees: f64) {
    for node in nodes {
        network.hear(*node, &badge(), Value::Double(degrees));
    }
}

#[track_caller]
fn expect(network: &mut Network, wait_seconds: u64, expected: &[&str]) {
    network.wait(seconds(wait_seconds));
    assert_eq!(network.take_events(), expected);
}

fn places(network: &Network) -> Vec<String> {
    placement(&network.nodes[0].report())
}

#[test]
fn every_reading_counts_that_comes_before_the_rules_cover_its_sensor() {
    for strategy in [Strategy::Complete, Strategy::Lowest, Strategy::Central] {
        let network = &mut start(Vec::new(), &[RuleSpec { strategy, ..hot() }]);
        network.set_cut(1, true);
        for degrees in [9.0, 1.0, 8.0] {
            hear(network, &[3], degrees);
        }
        expect(network, 50, &[]);
        let troubles = &network.nodes[3].report().nodes[0].troubles;
        assert!(troubles[0].last_cause.contains("its readings wait"));
        network.restart(3);
        network.set_cut(1, false);
        let node = if strategy == Strategy::Central { 0 } else { 3 };
        let lines =
            ["raised", "cleared", "raised"].map(|kind| format!("{kind} hot x=:badge on n{node}"));
        expect(network, 20, &lines.each_ref().map(String::as_str));
        assert_eq!(network.nodes[3].report().nodes[0].troubles, []);
    }
}

#[test]
fn readings_beyond_the_bound_are_counted_as_dropped() {
    let network = &mut start(Vec::new(), &[counted(HELD_MAX_READINGS)]);
    (0..HELD_MAX_READINGS + 3).for_each(|_| hear(network, &[3], 1.0));
    expect(network, 1, &["raised counted on n3"]);
    assert_eq!(network.nodes[3].report().nodes[0].troubles[0].count, 3);
}

#[test]
fn a_sensor_takes_its_conclusions_and_its_window_wherever_it_moves() {
    let network = &mut start(Vec::new(), &[hot(), rule_with_at_least(1)]);
    hear(network, &[3], 9.0);
    expect(
        network,
        10,
        &["raised counted on n3", "raised hot x=:badge on n3"],
    );
    for (count, node) in (2..).zip([2, 0, 3, 1, 2]) {
        hear(network, &[node], 8.0);
        expect(network, 10, &[]);
        assert_eq!(
            places(network),
            [format!("counted@n{node}"), format!("hot@n{node}")]
        );
        let kept =
            network.nodes[node]
                .engine()
                .kept_readings(&badge().name, seconds(3600), network.now);
        assert_eq!(kept.len(), count);
    }
    assert_eq!(network.nodes[0].report().rules.unwrap()[0].warnings, []);
    hear(network, &[3], 1.0);
    expect(network, 10, &["cleared hot x=:badge on n3"]);
}

fn rule_with_at_least(count: usize) -> RuleSpec {
    let mut rule = counted(count);
    rule.source.text = rule.source.text.replace("?n =", "?n >=");
    rule
}

#[test]
fn while_two_nodes_hear_a_sensor_it_stays_and_each_reading_counts_once() {
    for other in [0, 1, 2] {
        let network = &mut start(Vec::new(), &[counted(21), hot()]);
        hear(network, &[3], 1.0);
        for pause in [1, 1, 1, 30, 1].repeat(4) {
            expect(network, pause, &[]);
            hear(network, &[other, 3], 1.0);
        }
        expect(network, 10, &["raised counted on n3"]);
        hear(network, &[3, other], 1.0);
        hear(network, &[other], 9.0);
        network.wait(seconds(10));
        assert_eq!(network.raised(), ["hot x=:badge".to_owned()].into());
        assert_eq!(places(network)[1], format!("hot@n{other}"));
    }
}

#[test]
fn a_sensor_that_two_new_nodes_hear_moves_to_one_of_them() {
    let network = &mut start(
        Vec::new(),
        &[RuleSpec {
            strategy: Strategy::Central,
            ..counted(3)
        }],
    );
    hear(network, &[3], 1.0);
    expect(network, 10, &[]);
    hear(network, &[0, 2], 2.0);
    hear(network, &[0, 2], 3.0);
    expect(network, 60, &["raised counted on n0"]);
}

#[test]
fn a_burst_that_two_new_nodes_hear_counts_once() {
    let network = &mut start(Vec::new(), &[counted(9)]);
    hear(network, &[1], 1.0);
    expect(network, 10, &[]);
    (2..10).for_each(|degrees| hear(network, &[0, 2], degrees.into()));
    network.wait(seconds(60));
    assert_eq!(network.raised(), ["counted".to_owned()].into());
}

#[test]
fn a_sensor_leaves_an_unreachable_home_and_can_return_to_it() {
    let network = &mut start(Vec::new(), &[hot()]);
    hear(network, &[3], 9.0);
    expect(network, 1, &["raised hot x=:badge on n3"]);
    network.set_cut(1, true);
    hear(network, &[2], 8.0);
    expect(network, 60, &[]);
    assert!(network.nodes[2].running_rules().eq([&"hot".into()]));
    network.set_cut(1, false);
    expect(network, 20, &[]);
    hear(network, &[3], 1.0);
    expect(network, 10, &["cleared hot x=:badge on n3"]);
}

#[test]
fn the_reading_of_a_former_home_does_not_count_again() {
    let network = &mut start(Vec::new(), &[hot()]);
    hear(network, &[3], 9.0);
    expect(network, 10, &["raised hot x=:badge on n3"]);
    hear(network, &[3, 0], 9.0);
    expect(network, 10, &[]);
    hear(network, &[2], 1.0);
    expect(network, 10, &["cleared hot x=:badge on n2"]);
    for node in [2, 3] {
        network.give(node, |node, now| node.handle_forgotten("badge.t", now));
        expect(network, 10, &[]);
    }
}

#[test]
fn a_sensor_that_its_former_home_calls_offline_counts_on_its_new_one() {
    let strategy = Strategy::Central;
    let network = &mut start(Vec::new(), &[RuleSpec { strategy, ..hot() }]);
    hear(network, &[3], 1.0);
    expect(network, 10, &[]);
    hear(network, &[2], 9.0);
    expect(network, 1, &[]);
    network.give(3, |node, now| {
        assert!(node.handle_reading_ended("badge.t", now))
    });
    expect(network, 10, &["raised hot x=:badge on n0"]);
}

#[test]
fn a_sensor_moves_although_the_node_above_its_dead_home_has_lost_its_state() {
    let network = &mut start(Vec::new(), &[hot()]);
    hear(network, &[3], 1.0);
    expect(network, 10, &[]);
    network.kill(3);
    network.hosts[1].disk.clear();
    network.restart(1);
    expect(network, 100, &[]);
    hear(network, &[2], 9.0);
    expect(network, 20, &["raised hot x=:badge on n2"]);
}

#[test]
fn a_claim_takes_no_value_out_of_the_subtree_that_it_is_confined_to() {
    let network = &mut start(Vec::new(), &[rule_with_at_least(1)]);
    for node in [3, 2] {
        let confined_to = Some(node_name(node));
        network.hear(
            node,
            &Sensor {
                confined_to,
                ..badge()
            },
            Value::Double(9.0),
        );
        network.wait(seconds(10));
    }
    assert_eq!(places(network), ["counted@n2"]);
    let mut move_count = 0;
    for (_, _, message) in &network.sent_up {
        let Up::Claims(claims) = &**message else {
            continue;
        };
        for claim in claims {
            assert!(claim.probe.iter().all(|probe| probe.value.is_none()));
            if let Stage::Answer(Verdict::Moved { history, .. }) = &claim.stage {
                assert_eq!(*history, None);
                move_count += 1;
            }
        }
    }
    assert!(move_count > 0);
}

#[test]
fn a_listed_sensor_wins_and_a_namesake_is_a_trouble() {
    let listed = vec![
        (2, sensor("listed", "badge", "t")),
        (2, sensor("taken", "door", "t")),
    ];
    let network = &mut start(listed, &[hot()]);
    let now = network.now;
    let mut refusal = |sensor| network.nodes[2].handle_discovered(Arc::new(sensor), None, now);
    assert_eq!(refusal(badge()), Err(DiscoveryError::Listed));
    let namesake = sensor("taken", "window", "t");
    assert_eq!(
        refusal(namesake.clone()),
        Err(DiscoveryError::NameTaken("taken".into()))
    );
    hear(network, &[3], 9.0);
    network.hear(3, &namesake, Value::Double(9.0));
    expect(network, 60, &[]);
    let troubles = &network.nodes[3].report().nodes[0].troubles;
    assert_eq!(troubles.len(), 1);
    assert!(
        troubles[0]
            .to_string()
            .starts_with("sensor taken: another node has a sensor of this name")
    );
}

#[test]
fn a_sensor_that_is_offline_expires_and_one_that_is_silent_is_forgotten() {
    let network = &mut start(Vec::new(), &[hot()]);
    hear(network, &[3], 9.0);
    expect(network, 1, &["raised hot x=:badge on n3"]);
    network.give(3, |node, now| {
        node.handle_discovered(badge().into(), Some(seconds(100)), now)
            .unwrap();
        assert!(node.handle_reading_ended("badge.t", now));
    });
    network.settle();
    let clear = network.events.pop().unwrap();
    assert_eq!(
        (clear.reason.unwrap().as_str(), clear.missing.names()),
        ("expired", &[badge().name][..])
    );
    network.restart(3);
    expect(network, 90, &[]);
    assert_eq!(places(network), ["hot@n3"]);
    expect(network, 20, &[]);
    assert_eq!(
        (
            places(network).len(),
            network.nodes[3].discovered_sensors().count()
        ),
        (0, 0)
    );
}

#[test]
fn rules_and_messages_read_the_facts_of_sensors_on_any_node() {
    let label = Value::iri("http://www.w3.org/2000/01/rdf-schema#label");
    let with_facts = |sensor, facts: &[[Value; 3]]| Sensor {
        facts: facts.to_vec(),
        ..sensor
    };
    let name = [iri("badge"), label, Value::string("Visitor 7")];
    let area = [iri("badge"), iri("area"), iri("hall")];
    for limit in ["", "LIMIT 9"] {
        let body = format!("{{ SELECT * {{ ?x :area ?a ; :t ?t FILTER(?t > 5) }} {limit} }}");
        let mut located = rule("located", "?x :hotIn ?a", &body);
        located.source.alarm.message = Some("{{ x | label }}".into());
        let network = &mut start(Vec::new(), &[located]);
        network.hear(
            3,
            &with_facts(badge(), std::slice::from_ref(&name)),
            Value::Double(9.0),
        );
        expect(network, 1, &[]);
        let other = with_facts(sensor("badge.n", "badge", "n"), std::slice::from_ref(&area));
        network.hear(2, &other, Value::Integer(1));
        network.wait(seconds(1));
        assert_eq!(network.events[0].conclusion.message(), Some("Visitor 7"));
        expect(network, 1, &["raised located a=:hall x=:badge on n3"]);
        network.give(2, |node, now| node.handle_forgotten("badge.n", now));
        network.wait(seconds(1));
        assert_eq!(network.raised().len(), 0);
    }
}

#[test]
fn only_the_change_goes_up_the_tree() {
    let listed =
        (0..50).map(|number| (3, sensor(&format!("s{number}"), &format!("f{number}"), "t")));
    let network = &mut start(listed.collect(), &[hot()]);
    network.sent_up.clear();
    hear(network, &[3], 9.0);
    expect(network, 1, &["raised hot x=:badge on n3"]);
    let sizes = network
        .sent_up
        .iter()
        .filter_map(|(.., message)| match &**message {
            Up::Announce(all) => Some(all.sensors.len()),
            Up::Changes(changes) => Some(changes.changed.len() + changes.removed.len()),
            _ => None,
        });
    assert_eq!(sizes.max(), Some(1));
}

#[test]
fn a_node_discovers_only_so_many_sensors() {
    let network = &mut start(Vec::new(), &[]);
    let (node, now) = (
        &mut network.nodes[3],
        network.now + Duration::from_micros(1),
    );
    let results = (0..=DISCOVERED_MAX_SENSORS).map(|number| {
        let name = number.to_string();
        node.handle_discovered(sensor(&name, &name, "t").into(), None, now)
    });
    assert_eq!(
        Vec::from_iter(results.filter_map(Result::err)),
        [DiscoveryError::Full]
    );
}

#[test]
fn analysing_what_a_change_touches_gives_what_analysing_everything_gives() {
    let spared_count = std::sync::atomic::AtomicUsize::new(0);
    for_seeds(150, |rng| {
        let mut world = World::random(rng);
        let star = pick(
            rng,
            &[
                "?x :t ?t ; :in ?r OPTIONAL { ?x :n ?n }",
                "?x :t ?t FILTER NOT EXISTS { ?x :on true }",
                "?x :t ?t { FILTER NOT EXISTS { ?x :on true } }",
                "{ ?x :t ?t } UNION { ?x :area :hall }",
                "{ SELECT ?x (MAX(?t) AS ?m) { ?x :t ?t } GROUP BY ?x }",
                "?x :t ?t . ?y :n ?n",
            ],
        );
        let mut specs = vec![rule("star", "?x :star true", star)];
        specs.extend((0..rng.usize(..3)).map(|number| random_rule(rng, number)));
        let rules = Vec::from_iter(
            specs
                .into_iter()
                .map(|one| Rule::parse(one.source).unwrap()),
        );
        let (rules, context) = (Vec::from_iter(&rules), world.configs().remove(0).context);
        let sensors = |world: &World| {
            Vec::from_iter(world.sensors.iter().map(|(_, one)| Arc::new(one.clone())))
        };
        let all = |world: &World| {
            Vec::from_iter(
                analyze(&context, &sensors(world), &rules)
                    .into_iter()
                    .map(Result::unwrap),
            )
        };
        let mut results = all(&world);
        for _ in 0..4 {
            world.revision += 1;
            let changed = if rng.u8(..3) == 0 {
                world.sensors.remove(rng.usize(..world.sensors.len())).1
            } else {
                world.add_random_sensor(rng);
                let (_, added) = world.sensors.last_mut().unwrap();
                added.facts.extend(
                    rng.bool()
                        .then(|| [added.feature.clone(), iri("area"), iri("hall")]),
                );
                added.clone()
            };
            let earlier = Vec::from_iter(rules.iter().copied().zip(&results));
            let updates = reanalyze(&context, &sensors(&world), &[changed.into()], &earlier);
            for ((result, update), expected) in results.iter_mut().zip(updates).zip(all(&world)) {
                let before = result.assignment.groups.clone();
                if let Some(update) = update {
                    *result = update.unwrap();
                    let is_shared = |one| before.iter().any(|old| Arc::ptr_eq(old, one));
                    let is_spared = result.assignment.groups.iter().any(is_shared);
                    spared_count.fetch_add(is_spared.into(), std::sync::atomic::Ordering::Relaxed);
                }
                assert_eq!(result.assignment, expected.assignment);
            }
        }
    });
    assert!(spared_count.into_inner() > 50 || crate::chosen_seeds().is_some());
}
