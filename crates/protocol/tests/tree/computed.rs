//! Tests the rules with `output: readings`, and their readers, through faults, moves and edits.

use fastrand::Rng;
use leafward_engine::{Delivery, Sensor, Value};
use leafward_protocol::{RuleSpec, Strategy};

use crate::network::{Network, Setup, readings_in};
use crate::world::{World, conclusion_text, iri, placement, rule, seconds, sensor};

const DEW: &str = "dew(urn:test:room)";

/// A chain from n0 to n3. n3 has the room's two sensors, and n1 the wall's.
fn chain() -> World {
    let thermometer = Sensor {
        max_age: Some(seconds(500)),
        ..sensor("t", "room", "t")
    };
    let sensors = vec![
        (3, thermometer),
        (3, sensor("h", "room", "h")),
        (1, sensor("wall", "room", "wall")),
    ];
    World::new(&[0, 1, 2], sensors, "")
}

pub fn computing(name: &str, template: &str, body: &str) -> RuleSpec {
    let mut spec = rule(name, template, body);
    spec.source.alarm.gives_readings = true;
    spec
}

fn dew() -> RuleSpec {
    computing("dew", "?x :dew ?d", "?x :t ?t ; :h ?h BIND(?t - ?h AS ?d)")
}

fn wet() -> RuleSpec {
    rule("wet", "?x a :Wet", "?x :dew ?d ; :wall ?w FILTER(?d > ?w)")
}

/// Concludes the sum of the computed readings in a long window.
fn total() -> RuleSpec {
    let body =
        "SELECT (SUM(?v) AS ?sum) { ?o sosa:observedProperty :dew ; sosa:hasSimpleResult ?v }";
    let mut spec = rule("total", ":room :total ?sum", body);
    spec.source.window = Some(seconds(86_400));
    spec
}

struct Tree {
    network: Network,
    rules: Vec<RuleSpec>,
}

impl Tree {
    /// Starts the rules with a dew point of 15, and a wall at 10 degrees.
    fn start(world: &World, rules: &[RuleSpec]) -> Self {
        let setup = Setup {
            has_disks: true,
            checks_restores: true,
            ..Setup::default()
        };
        let network = Network::start_with(setup, world, rules, &mut Rng::with_seed(1));
        let mut tree = Tree {
            network,
            rules: rules.to_vec(),
        };
        tree.read("wall", 10.0).read("h", 5.0).read("t", 20.0);
        tree
    }

    fn read(&mut self, sensor: &str, value: f64) -> &mut Self {
        self.network.read(sensor, Value::Double(value));
        self.wait(1)
    }

    fn wait(&mut self, count: u64) -> &mut Self {
        self.network.wait(seconds(count));
        self
    }

    fn cut(&mut self, node: usize, is_cut: bool) -> &mut Self {
        self.network.set_cut(node, is_cut);
        self.wait(40)
    }

    fn edit(&mut self, change: impl FnOnce(&mut Vec<RuleSpec>)) -> &mut Self {
        change(&mut self.rules);
        self.rules
            .iter_mut()
            .for_each(|rule| rule.source.version += 1);
        self.network.set_rules(&self.rules);
        self.wait(1)
    }

    fn restart_all(&mut self) -> &mut Self {
        self.wait(15);
        (0..4).for_each(|node| self.network.restart(node));
        self.wait(1)
    }

    #[track_caller]
    fn expect(&mut self, expected: &[&str]) -> &mut Self {
        let lines = self.network.events.drain(..).map(|event| {
            let mut words = vec![event.kind.as_str().to_owned(), conclusion_text(&event)];
            words.extend(event.reason.map(|reason| reason.as_str().to_owned()));
            words.extend(
                event
                    .missing
                    .names()
                    .iter()
                    .map(|name| name.replace(DEW, "DEW")),
            );
            words.join(" ")
        });
        assert_eq!(Vec::from_iter(lines), expected);
        self
    }

    fn refusal(&self, name: &str) -> String {
        let mut rules = self.network.nodes[0].report().rules.unwrap().into_iter();
        rules
            .find(|rule| &*rule.name == name)
            .unwrap()
            .refusal
            .unwrap_or_default()
    }
}

#[test]
fn a_reader_above_sees_the_values_under_each_strategy() {
    for (strategy, delivery, nodes) in [
        (Strategy::Complete, Delivery::Direct, ["dew@n3", "wet@n1"]),
        (Strategy::Lowest, Delivery::Direct, ["dew@n3", "wet@n1"]),
        (Strategy::Central, Delivery::HopByHop, ["dew@n3", "wet@n0"]),
        (Strategy::Central, Delivery::ViaRoot, ["dew@n3", "wet@n0"]),
    ] {
        let own = if strategy == Strategy::Lowest {
            strategy
        } else {
            Strategy::Complete
        };
        let rules = [
            RuleSpec {
                strategy: own,
                ..dew()
            },
            RuleSpec {
                strategy,
                delivery,
                ..wet()
            },
        ];
        let mut tree = Tree::start(&chain(), &rules);
        assert_eq!(placement(&tree.network.nodes[0].report()), nodes);
        tree.expect(&["raised wet x=:room"])
            .read("h", 12.0)
            .expect(&["cleared wet x=:room recovered"]);
    }
}

#[test]
fn a_value_goes_only_as_far_as_its_reader_and_waits_for_no_commit() {
    let mut tree = Tree::start(&chain(), &[dew(), wet()]);
    tree.wait(20).network.sent_up.clear();
    let commit_count = |tree: &Tree| {
        tree.network
            .hosts
            .iter()
            .map(|host| host.commit_count)
            .sum::<usize>()
    };
    let before = commit_count(&tree);
    for degrees in 21..41 {
        tree.network.read("t", Value::Double(degrees.into()));
        tree.network.settle();
    }
    assert_eq!(commit_count(&tree), before);
    let mut counts = [0; 4];
    for (_, to, message) in &tree.network.sent_up {
        assert!(*to > 0 && readings_in(message).iter().all(|one| &*one.sensor == DEW));
        counts[*to] += readings_in(message).len();
    }
    assert_eq!(counts, [0, 20, 20, 0]);
}

#[test]
fn a_computed_sensor_goes_missing_with_its_inputs_and_says_why() {
    let mut tree = Tree::start(&chain(), &[dew(), wet()]);
    tree.expect(&["raised wet x=:room"])
        .wait(500)
        .expect(&["cleared wet x=:room expired DEW"]);
    tree.read("t", 20.0).expect(&["raised wet x=:room"]);
    tree.cut(3, true)
        .expect(&["cleared wet x=:room unreachable DEW"]);
    tree.cut(3, false).expect(&["raised wet x=:room"]);

    // Here the rule that computes is itself cut off from one of its inputs.
    let mut world = chain();
    world.sensors[1].0 = 2;
    let mut tree = Tree::start(&world, &[dew(), wet()]);
    tree.cut(3, true)
        .expect(&["raised wet x=:room", "cleared wet x=:room unreachable DEW"]);
}

#[test]
fn under_hold_a_reader_keeps_the_last_value_through_restarts_and_moves() {
    let mut held = wet();
    held.source.alarm.holds = true;
    let mut tree = Tree::start(&chain(), &[dew(), held]);
    tree.wait(500)
        .expect(&["raised wet x=:room", "unknown wet x=:room DEW"]);
    for strategy in [Strategy::Central, Strategy::Complete] {
        tree.restart_all()
            .edit(|rules| rules[0].strategy = strategy)
            .expect(&[]);
    }
    tree.read("wall", 16.0)
        .expect(&["cleared wet x=:room recovered"]);
}

#[test]
fn under_hold_the_remaining_inputs_give_no_value() {
    let body = "{ SELECT ?x (MAX(?v) AS ?d) { ?x :t|:h ?v } GROUP BY ?x }";
    let (mut highest, mut held) = (computing("dew", "?x :dew ?d", body), wet());
    held.source.alarm.holds = true;
    Tree::start(&chain(), &[highest.clone(), held.clone()])
        .wait(500)
        .expect(&["raised wet x=:room", "cleared wet x=:room recovered"]);

    highest.source.alarm.holds = true;
    let mut world = chain();
    world.sensors[1].0 = 2;
    let mut tree = Tree::start(&world, &[highest, held]);
    tree.wait(500)
        .expect(&["raised wet x=:room", "unknown wet x=:room DEW"]);
    tree.restart_all().read("h", 6.0).expect(&[]);
    tree.read("t", 20.0).expect(&["known wet x=:room"]);
    tree.cut(3, true).expect(&["unknown wet x=:room DEW"]);
    tree.cut(3, false).expect(&["known wet x=:room"]);

    // The highest value is the same with and without this thermometer.
    tree.read("h", 30.0)
        .wait(500)
        .expect(&["unknown wet x=:room DEW"]);
    tree.read("t", 20.0).expect(&["known wet x=:room"]);
    tree.read("t", 1.0)
        .read("h", 1.0)
        .expect(&["cleared wet x=:room recovered"]);
}

#[test]
fn the_window_of_a_computed_sensor_outlasts_restarts_moves_cuts_and_edits() {
    let mut tree = Tree::start(&chain(), &[dew(), total()]);
    // A value that repeats the last one is no new reading.
    tree.read("t", 21.0).read("t", 21.0).network.events.clear();
    assert_eq!(Vec::from_iter(tree.network.raised()), ["total sum=31.0"]);
    for (index, strategy) in [
        (1, Strategy::Central),
        (0, Strategy::Central),
        (1, Strategy::Complete),
        (0, Strategy::Complete),
    ] {
        tree.edit(|rules| rules[index].strategy = strategy)
            .restart_all()
            .expect(&[]);
    }
    assert_eq!(
        placement(&tree.network.nodes[0].report()),
        ["dew@n3", "total@n3"]
    );
    tree.edit(|rules| rules[1].strategy = Strategy::Central);
    tree.cut(3, true)
        .read("t", 6.0)
        .read("t", 7.0)
        .cut(3, false);
    assert_eq!(Vec::from_iter(tree.network.raised()), ["total sum=34.0"]);
    tree.edit(|rules| rules[0].source.text = rules[0].source.text.replace("?t - ?h", "?t * ?h"));
    assert_eq!(Vec::from_iter(tree.network.raised()), ["total sum=69.0"]);
}

#[test]
fn a_value_that_was_sent_and_not_saved_does_not_outlast_a_crash() {
    let mut tree = Tree::start(&chain(), &[dew(), wet()]);
    tree.wait(20).network.read("h", Value::Double(12.0));
    tree.network.settle();
    tree.network.kill(3);
    tree.network.start_again(3);
    tree.wait(1).expect(&[
        "raised wet x=:room",
        "cleared wet x=:room recovered",
        "raised wet x=:room",
    ]);
}

#[test]
fn a_rule_may_change_between_events_and_readings_and_be_deleted() {
    let mut tree = Tree::start(&chain(), &[dew(), wet()]);
    tree.edit(|rules| rules[0].source.alarm.gives_readings = false);
    assert_eq!(
        Vec::from_iter(tree.network.raised()),
        ["dew d=15.0 x=:room", "wet x=:room"]
    );
    tree.edit(|rules| rules[0].source.alarm.gives_readings = true);
    assert_eq!(Vec::from_iter(tree.network.raised()), ["wet x=:room"]);
    tree.edit(|rules| drop(rules.remove(0)));
    assert!(tree.network.raised().is_empty());
}

#[test]
fn several_values_at_once_are_no_reading_and_a_trouble() {
    let either = computing("dew", "?x :dew ?d", "?x :t|:h ?d FILTER(?d > 8)");
    let mut tree = Tree::start(&chain(), &[either, wet()]);
    tree.read("h", 12.0)
        .expect(&["raised wet x=:room", "cleared wet x=:room expired DEW"]);
    let trouble = |tree: &Tree| tree.network.nodes[0].report().nodes[3].troubles[0].clone();
    let cause = trouble(&tree).last_cause;
    assert!(
        trouble(&tree).is_ongoing && cause.contains("<urn:test:room> has several values"),
        "{cause}"
    );
    tree.read("h", 20.0).expect(&["raised wet x=:room"]);
    assert!(!trouble(&tree).is_ongoing);
}

#[test]
fn a_value_follows_the_clock_and_shows_in_the_knowledge() {
    let body = "?o sosa:observedProperty :t ; sosa:resultTime ?at BIND(ROUND(lw:seconds(NOW() - ?at)) AS ?d)";
    let mut tree = Tree::start(&chain(), &[computing("dew", ":room :dew ?d", body), wet()]);
    tree.wait(8)
        .expect(&[])
        .wait(3)
        .expect(&["raised wet x=:room"]);
    let knowledge = tree.network.nodes[3].knowledge().index();
    let shown = Vec::from_iter(knowledge.matching([None, Some(iri("dew")), None]));
    assert_eq!(shown, [&[iri("room"), iri("dew"), Value::Double(12.0)]]);
}

#[test]
fn what_is_computed_from_a_confined_sensor_may_leave_but_not_a_copy() {
    let mut world = chain();
    world.sensors[0].1.confined_to = Some("n3".into());
    let mut tree = Tree::start(&world, &[dew(), wet()]);
    tree.expect(&["raised wet x=:room"]);
    tree.edit(|rules| rules[0].strategy = Strategy::Central);
    assert!(tree.refusal("dew").contains("that is confined to `n3`"));
    tree.edit(|rules| rules[0] = computing("dew", "?x :dew ?d", "?x :t ?d"));
    assert!(
        tree.refusal("dew")
            .contains("copies the value of sensor `t`")
    );
}

#[test]
fn cycles_and_features_that_depend_on_readings_are_refused() {
    let of_dew =
        "?o sosa:observedProperty :dew ; sosa:hasFeatureOfInterest ?x ; sosa:hasSimpleResult ?v";
    let named_by_value = "?r :t ?d BIND(IRI(CONCAT('urn:', STR(?d))) AS ?x)";
    for (other, expected) in [
        (computing("other", "?x :h ?v", of_dew), "in a cycle"),
        (
            computing("other", "?x :more ?d", named_by_value),
            "?x must be the IRI of a feature",
        ),
        (
            computing("other", "?x :a ?d ; :b ?d", "?x :t ?d"),
            "must be one triple",
        ),
        (computing("other", "?x :more ?v", of_dew), ""),
    ] {
        let refusal = Tree::start(&chain(), &[dew(), other]).refusal("other");
        assert!(
            refusal.contains(expected) && refusal.is_empty() == expected.is_empty(),
            "{refusal}"
        );
    }
}
