//! Tests a conclusion's life as an alarm, and what its events say, through faults and edits.

use fastrand::Rng;
use leafward_engine::{After, Event, Sensor, Value};
use leafward_protocol::{RuleSpec, Strategy};

use crate::network::{Network, Setup};
use crate::world::{World, conclusion_text, rule, seconds, sensor, shacl_rule};

/// n0 has two children. n1 has the room's thermometer, which expires, and n2 the machine's switch.
fn plant() -> World {
    let thermometer = Sensor {
        max_age: Some(seconds(100)),
        ..sensor("thermometer", "room", "t")
    };
    let context = ":machine :in :room . :room a :Room ; :limit 5 ; <http://www.w3.org/2000/01/rdf-schema#label> 'Cold store' .";
    World::new(
        &[0, 0],
        vec![(1, thermometer), (2, sensor("switch", "machine", "on"))],
        context,
    )
}

fn hot() -> RuleSpec {
    rule("hot", "?x a :Hot", "?x :t ?t FILTER(?t > 5)")
}

fn held(mut rule: RuleSpec) -> RuleSpec {
    rule.source.alarm.holds = true;
    rule
}

fn cold_chain() -> RuleSpec {
    rule(
        "chain",
        "?m a :Broken",
        "?m :in ?r ; :on true . ?r :t ?t FILTER(?t > 5)",
    )
}

struct Plant {
    network: Network,
    rules: Vec<RuleSpec>,
}

fn line(event: &Event) -> String {
    let reason = event.reason.map(|reason| reason.as_str());
    let rest = reason
        .into_iter()
        .chain(event.missing.names().iter().map(|name| &**name));
    let words = [event.kind.as_str(), &*event.conclusion.rule]
        .into_iter()
        .chain(rest);
    Vec::from_iter(words).join(" ")
}

impl Plant {
    fn start(world: &World, rules: &[RuleSpec]) -> Self {
        let setup = Setup {
            has_disks: true,
            checks_restores: true,
            ..Setup::default()
        };
        let network = Network::start_with(setup, world, rules, &mut Rng::with_seed(1));
        let rules = rules.to_vec();
        Plant { network, rules }
    }

    /// Starts the rules with the machine on, in a room that is too warm, and skips their raises.
    fn warm(rules: &[RuleSpec]) -> Self {
        let mut plant = Plant::start(&plant(), rules);
        plant.switch(true).heat(9.0).network.events.clear();
        plant
    }

    fn read(&mut self, sensor: &str, value: Value) -> &mut Self {
        self.network.read(sensor, value);
        self.network.settle();
        self
    }

    fn heat(&mut self, degrees: f64) -> &mut Self {
        self.read("thermometer", Value::Double(degrees))
    }

    fn switch(&mut self, is_on: bool) -> &mut Self {
        self.read("switch", Value::Boolean(is_on))
    }

    fn wait(&mut self, count: u64) -> &mut Self {
        self.network.wait(seconds(count));
        self
    }

    fn cut(&mut self, node: usize, is_cut: bool) -> &mut Self {
        self.network.set_cut(node, is_cut);
        self.wait(if is_cut { 40 } else { 1 })
    }

    fn edit(&mut self, change: impl FnOnce(&mut Vec<RuleSpec>)) -> &mut Self {
        change(&mut self.rules);
        self.rules
            .iter_mut()
            .for_each(|rule| rule.source.version += 1);
        self.network.set_rules(&self.rules);
        self.network.settle();
        self
    }

    /// Restarts every node, moves the rules to the root, and restarts every node again.
    fn restart_and_move(&mut self) -> &mut Self {
        for strategy in [Strategy::Central, Strategy::Complete] {
            self.wait(2);
            (0..3).for_each(|node| self.network.restart(node));
            self.edit(|rules| rules.iter_mut().for_each(|rule| rule.strategy = strategy));
        }
        self
    }

    #[track_caller]
    fn expect(&mut self, expected: &[&str]) -> &mut Self {
        let lines = Vec::from_iter(self.network.events.drain(..).map(|event| line(&event)));
        assert_eq!(lines, expected);
        self
    }
}

#[test]
fn every_clear_says_why() {
    let mut plant = Plant::warm(&[cold_chain()]);
    plant.heat(1.0).expect(&["cleared chain recovered"]);
    plant
        .heat(9.0)
        .wait(101)
        .expect(&["raised chain", "cleared chain expired thermometer"]);
    plant
        .heat(9.0)
        .cut(2, true)
        .expect(&["raised chain", "cleared chain unreachable switch"]);
    plant.cut(2, false).expect(&["raised chain"]);
    plant.edit(|rules| rules[0].source.text = rules[0].source.text.replace("> 5", "> 10"));
    plant
        .heat(11.0)
        .expect(&["cleared chain edited", "raised chain"]);
    plant.edit(Vec::clear).expect(&["cleared chain deleted"]);
}

#[test]
fn a_clear_that_follows_from_another_has_its_reason() {
    let reader = rule("reader", "?m a :AtRisk", "?m :in ?r ; :on true . ?r a :Hot");
    let mut plant = Plant::warm(&[hot(), reader]);
    plant.wait(101).expect(&[
        "cleared hot expired thermometer",
        "cleared reader expired thermometer",
    ]);
    plant.heat(9.0).cut(1, true).expect(&[
        "raised hot",
        "raised reader",
        "cleared reader unreachable n1",
    ]);
}

#[test]
fn under_hold_missing_data_clears_nothing_but_other_inputs_still_do() {
    let mut plant = Plant::warm(&[held(cold_chain())]);
    plant.wait(101).expect(&["unknown chain thermometer"]);
    plant.restart_and_move().heat(9.0).expect(&["known chain"]);
    plant.cut(1, true).expect(&["unknown chain thermometer"]);
    plant.switch(false).expect(&["cleared chain recovered"]);
    plant.switch(true).expect(&[]);
}

#[test]
fn the_last_known_reading_of_an_unreachable_sensor_outlasts_a_restart_and_an_edit() {
    let mut plant = Plant::warm(&[held(cold_chain())]);
    plant.cut(1, true).expect(&["unknown chain thermometer"]);
    plant.network.restart(0);
    plant.wait(40).edit(|_| {}).wait(40).expect(&[]);
    plant.switch(false).expect(&["cleared chain recovered"]);
    plant.switch(true).expect(&[]);
    plant.heat(9.0).cut(1, false).expect(&["raised chain"]);
}

#[test]
fn a_window_that_drains_after_its_sensor_has_expired_clears_as_expired() {
    let mut any = rule("any", ":room a :Heard", "?o sosa:observedProperty :t");
    any.source.window = Some(seconds(300));
    let mut plant = Plant::warm(&[any]);
    plant.wait(200).expect(&[]);
    plant.wait(101).expect(&["cleared any expired thermometer"]);
}

#[test]
fn under_hold_an_unreachable_conclusion_stays_as_it_was() {
    let reader = rule("reader", "?m a :AtRisk", "?m :in ?r ; :on true . ?r a :Hot");
    let mut plant = Plant::warm(&[held(hot()), held(reader)]);
    plant.cut(1, true).expect(&["unknown reader n1"]);
    plant.network.restart(0);
    plant.wait(5).cut(1, false).expect(&["known reader"]);
    plant.cut(1, true).heat(1.0).cut(1, false);
    plant.expect(&[
        "unknown reader n1",
        "cleared hot recovered",
        "cleared reader recovered",
    ]);
}

#[test]
fn under_hold_a_lost_reading_clears_nothing_and_a_sensor_that_never_spoke_keeps_nothing_raised() {
    let mut world = plant();
    world.sensors.push((1, sensor("spare", "room", "t")));
    let mut plant = Plant::start(&world, &[held(hot())]);
    plant.heat(9.0).expect(&["raised hot"]).network.kill(1);
    plant.network.hosts[1].disk.clear();
    plant.network.start_again(1);
    plant.wait(1).expect(&["unknown hot thermometer"]);
    plant.heat(1.0).expect(&["cleared hot recovered"]);
}

#[test]
fn under_hold_an_edit_clears_only_what_a_node_without_its_state_cannot_reach() {
    for (loses_disk, after_edit, after_return) in [
        (false, &[][..], "known hot"),
        (true, &["cleared hot edited"], "raised hot"),
    ] {
        // The thermometer moves to n2, and n2 below n1, so the root learns of it only through n1.
        let mut world = plant();
        world.sensors[0].0 = 2;
        world.parents[2] = Some(1);
        let mut central = held(hot());
        central.strategy = Strategy::Central;
        let mut plant = Plant::start(&world, &[central]);
        plant.heat(9.0).cut(2, true);
        plant.expect(&["raised hot", "unknown hot thermometer"]);
        plant.network.kill(1);
        if loses_disk {
            plant.network.hosts[1].disk.clear();
        }
        plant.network.start_again(1);
        plant.wait(40).expect(&[]);

        world.revision += 1;
        plant.network.configure(&world);
        plant.wait(40).expect(after_edit);
        plant.heat(9.0).cut(2, false).expect(&[after_return]);
    }
}

#[test]
fn under_hold_a_group_with_more_sensors_than_its_status_names_behaves_alike() {
    let mut world = plant();
    let names = Vec::from_iter((0..70).map(|number| format!("a{number}")));
    world
        .sensors
        .extend(names.iter().map(|name| (0, sensor(name, "room", "t"))));
    let mut plant = Plant::start(&world, &[held(hot())]);
    for name in &names[1..] {
        plant.read(name, Value::Double(1.0));
    }
    plant
        .heat(9.0)
        .cut(1, true)
        .expect(&["raised hot", "unknown hot thermometer"]);
    plant.network.restart(0);
    plant
        .wait(5)
        .expect(&[])
        .heat(1.0)
        .cut(1, false)
        .expect(&["cleared hot recovered"]);
}

#[test]
fn the_last_known_window_is_the_one_that_ended_with_the_newest_reading() {
    let mut twice = held(rule(
        "twice",
        ":room a :Twice",
        "{ SELECT (COUNT(*) AS ?n) { ?o sosa:observedProperty :t } } FILTER(?n > 1)",
    ));
    twice.source.window = Some(seconds(30));
    let mut plant = Plant::warm(&[twice]);
    plant.wait(10).heat(9.0).wait(25).expect(&["raised twice"]);
    plant.wait(10).expect(&["unknown twice thermometer"]);
    plant
        .restart_and_move()
        .expect(&[])
        .heat(9.0)
        .expect(&["cleared twice recovered"]);
}

#[test]
fn clear_when_sees_the_templates_variables_in_any_part_of_its_pattern() {
    for pattern in [
        "?x :t ?low FILTER(?low < 2)",
        "{ FILTER NOT EXISTS { ?x :t ?t FILTER(?t >= 2) } }",
        "?y :t ?t ; :limit ?limit FILTER(?y = ?x && ?t < ?limit - 3)",
        "SELECT ?x { ?x :t ?t } GROUP BY ?x HAVING (MAX(?t) < 2)",
    ] {
        let mut rule = held(hot());
        rule.source.alarm.clear_when = Some(pattern.into());
        let mut plant = Plant::warm(&[rule]);
        plant
            .heat(3.0)
            .wait(101)
            .expect(&["unknown hot thermometer"]);
        plant
            .heat(3.0)
            .heat(1.0)
            .expect(&["known hot", "cleared hot recovered"]);
    }
}

#[test]
fn clear_when_takes_the_rules_prefixes_but_none_from_a_comment() {
    let mut rule = hot();
    let prologue = "PREFIX own: <urn:test:>\n# PREFIX own: <urn:former:>\n";
    rule.source.text.insert_str(0, prologue);
    rule.source.alarm.clear_when = Some("?x own:t ?t FILTER(?t < 2)".into());
    let mut plant = Plant::warm(&[rule]);
    plant.heat(1.0).expect(&["cleared hot recovered"]);
}

#[test]
fn without_hold_a_missing_input_stands_for_a_match_of_clear_when() {
    let mut rule = hot();
    rule.source.alarm.clear_when = Some("?x :t ?t FILTER(?t < 2)".into());
    let mut plant = Plant::warm(&[rule]);
    plant.heat(3.0).restart_and_move().expect(&[]);
    plant.wait(101).expect(&["cleared hot expired thermometer"]);
}

#[test]
fn clear_after_keeps_its_start_and_its_reason_through_restarts_moves_and_edits() {
    let mut rule = hot();
    rule.source.alarm.clear_after = seconds(20);
    let mut plant = Plant::warm(&[rule]);
    plant
        .heat(1.0)
        .wait(15)
        .heat(9.0)
        .wait(101)
        .restart_and_move()
        .wait(13)
        .expect(&[]);
    plant.wait(3).expect(&["cleared hot expired thermometer"]);
}

#[test]
fn the_period_of_after_outlasts_restarts_moves_and_edits() {
    let mut again = rule("again", "?x a :Again", "?x :t ?t FILTER(?t > 3)");
    again.source.alarm.after = Some(After {
        rule: "hot".into(),
        is_clear: true,
        within: seconds(20),
    });
    let mut plant = Plant::warm(&[hot(), again]);
    plant
        .heat(1.0)
        .expect(&["cleared hot recovered"])
        .restart_and_move();
    plant
        .heat(4.0)
        .expect(&["raised again"])
        .wait(14)
        .expect(&[]);
    plant.wait(3).expect(&["cleared again recovered"]);
}

#[test]
fn a_message_shows_the_least_match_as_it_is_at_the_raise_and_later_events_repeat_it() {
    let mut world = plant();
    world.sensors.push((1, sensor("second", "room", "t")));
    let mut rule = hot();
    rule.source.hold_for = seconds(10);
    rule.source.alarm.message = Some("{{ x | label }} is at {{ t }} °C".into());
    let mut plant = Plant::start(&world, &[rule]);
    plant
        .heat(6.0)
        .wait(5)
        .heat(7.5)
        .read("second", Value::Double(8.0))
        .wait(6);
    plant
        .heat(1.0)
        .wait(6)
        .restart_and_move()
        .read("second", Value::Double(1.0));
    let events = &plant.network.events;
    assert_eq!(
        Vec::from_iter(events.iter().map(line)),
        ["raised hot", "cleared hot recovered"]
    );
    for Event { conclusion, .. } in events {
        assert_eq!(conclusion.message(), Some("Cold store is at 7.5 °C"));
        assert_eq!(conclusion.details(), [("t".into(), Value::Double(7.5))]);
    }
}

#[test]
fn a_message_that_fails_is_a_trouble_and_loses_no_event() {
    let mut rule = hot();
    rule.source.alarm.message = Some("{{ t + 'x' }}".into());
    let mut plant = Plant::start(&plant(), &[rule]);
    let message = plant.heat(9.0).network.events[0]
        .conclusion
        .message()
        .unwrap();
    assert!(
        message.starts_with("hot: t=9 x=Cold store (its message failed: "),
        "{message}"
    );
    let troubles = &plant.network.nodes[0].report().nodes[1].troubles;
    assert!(troubles[0].last_cause.contains("message has failed"));
}

#[test]
fn a_shacl_rule_has_the_same_life() {
    let mut rule = held(shacl_rule(
        "hot",
        r#"@prefix sh: <http://www.w3.org/ns/shacl#> . :shape a sh:NodeShape ; sh:targetClass :Room ; sh:rule [ a sh:SPARQLRule ;
           sh:construct "CONSTRUCT { $this a <urn:test:Hot> } WHERE { $this <urn:test:t> ?t FILTER(?t > 5) }" ] ."#,
    ));
    rule.source.alarm.clear_when = Some("?this :t ?t FILTER(?t < 2)".into());
    rule.source.alarm.message = Some("{{ this | label }}: {{ t }}".into());
    for strategy in [Strategy::Complete, Strategy::Lowest] {
        let mut plant = Plant::start(
            &plant(),
            &[RuleSpec {
                strategy,
                ..rule.clone()
            }],
        );
        let raise = &plant.heat(9.0).network.events[0];
        assert_eq!(conclusion_text(raise), "hot this=:room");
        assert_eq!(raise.conclusion.message(), Some("Cold store: 9.0"));
        plant.heat(3.0).wait(101).heat(1.0);
        plant.expect(&[
            "raised hot",
            "unknown hot thermometer",
            "cleared hot recovered",
        ]);
    }
}

#[test]
fn the_root_refuses_what_it_cannot_honour() {
    let mut world = plant();
    world.sensors[0].1.confined_to = Some("n1".into());
    let refusal = |rule: RuleSpec| {
        let reports = world.replay(&[rule], &[]).0.report().rules.unwrap();
        reports[0].refusal.clone().unwrap_or_default()
    };
    let mut shows = rule(
        "shows",
        "?x a :Hot",
        "{ ?x :t ?t } UNION { ?x :limit ?limit }",
    );
    shows.source.alarm.message = Some("{{ t }} {{ limit }}".into());
    assert!(
        refusal(shows).contains("template or message copies the value of sensor `thermometer`")
    );

    let mut follows = hot();
    follows.source.alarm.after = Some(After {
        rule: "door".into(),
        is_clear: false,
        within: seconds(1),
    });
    assert!(refusal(follows).contains("names the rule `door`"));

    let mut open = rule("open", "?m :state ?on", "?m :on ?on");
    open.source.alarm.clear_when = Some("?m :on ?now FILTER(?now != ?on)".into());
    assert!(refusal(open).contains("uses the template's ?on"));
}
