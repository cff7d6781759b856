//! Tests nodes with disks: what they write and when, and what they restore after a kill.

use fastrand::Rng;
use leafward_engine::{Delivery, RawValue, Time, Value};
use leafward_protocol::{READINGS_SAVED_WITHIN, ReadingError, RuleSpec, Strategy};

use crate::network::{Network, Setup};
use crate::world::{World, conclusion_text, rule, seconds, sensor};

const DAY_US: i64 = 86_400_000_000;

/// n0 ─ n1 ─ n2, which has the sensor.
fn line() -> World {
    World::new(&[0, 1], vec![(2, sensor("a", "a", "t"))], "")
}

fn start(world: &World, rule: &RuleSpec) -> Network {
    let setup = Setup {
        has_disks: true,
        ..Setup::default()
    };
    Network::start_with(
        setup,
        world,
        std::slice::from_ref(rule),
        &mut Rng::with_seed(1),
    )
}

fn hot() -> RuleSpec {
    rule("hot", "?x a :Hot", "?x :t ?t FILTER(?t > 5)")
}

fn three_in_a_minute() -> RuleSpec {
    let body = "{ SELECT (COUNT(*) AS ?n) { ?o sosa:hasSimpleResult ?t } } FILTER(?n > 2)";
    let mut busy = rule("busy", ":a a :Busy", body);
    busy.source.window = Some(seconds(60));
    busy
}

fn read(network: &mut Network, values: &[f64]) {
    for value in values {
        network.read("a", Value::Double(*value));
        network.settle();
    }
}

fn warnings(network: &Network) -> String {
    network.nodes[0].report().rules.unwrap()[0]
        .warnings
        .iter()
        .map(ToString::to_string)
        .collect()
}

#[test]
fn quiet_readings_share_one_commit_and_an_idle_node_writes_nothing() {
    let central = RuleSpec {
        strategy: Strategy::Central,
        ..hot()
    };
    let mut network = start(&line(), &central);
    network.wait(seconds(60));
    network
        .hosts
        .iter_mut()
        .for_each(|host| host.commit_count = 0);
    read(&mut network, &[1.0; 100]);
    let commit_counts = |network: &Network| {
        network
            .hosts
            .iter()
            .map(|host| host.commit_count)
            .collect::<Vec<_>>()
    };
    assert_eq!(commit_counts(&network), [0, 0, 0]);
    network.wait(READINGS_SAVED_WITHIN);
    assert_eq!(commit_counts(&network), [1, 1, 1]);
    for is_cut in [true, false] {
        network.set_cut(2, is_cut);
        network.wait(seconds(20));
    }
    network.wait(seconds(86_400));
    assert_eq!(commit_counts(&network), [1, 1, 1]);
}

#[test]
fn a_ticket_waits_only_for_events() {
    let mut network = start(&line(), &hot());
    network.read("a", Value::Double(1.0));
    assert!(network.nodes[2].has_saved(network.nodes[2].ticket()));
    network.read("a", Value::Double(9.0));
    let ticket = network.nodes[2].ticket();
    assert!(!network.nodes[2].has_saved(ticket) && network.nodes[2].raised().is_empty());
    network.settle();
    assert!(network.nodes[2].has_saved(ticket) && network.nodes[2].raised().len() == 1);
}

#[test]
fn an_hour_over_the_limit_gives_one_raise_and_one_clear_whichever_node_restarts() {
    for strategy in [Strategy::Complete, Strategy::Central] {
        let mut network = start(&line(), &RuleSpec { strategy, ..hot() });
        for minute in 0..60 {
            read(&mut network, &[6.0 + minute as f64]);
            network.restart(minute % 3);
            network.wait(seconds(60));
        }
        read(&mut network, &[1.0]);
        assert_eq!(
            (network.take_events().len(), network.deliveries.len()),
            (2, 2)
        );
    }
}

#[test]
fn a_node_that_is_cut_off_runs_its_rules_from_disk() {
    let mut network = start(&line(), &hot());
    network.set_cut(2, true);
    network.kill(2);
    network.start_again(2);
    read(&mut network, &[9.0, 1.0]);
    assert_eq!(network.deliveries.len(), 2);
    assert!(network.nodes[2].sinks_of("hot").is_some());
    network.restart(2);
    network.set_cut(2, false);
    assert_eq!(
        network.take_events(),
        ["raised hot x=:a on n2", "cleared hot x=:a on n2"]
    );
}

#[test]
fn a_for_keeps_its_time_through_kills_moves_and_jumps_of_the_clock() {
    let mut held = hot();
    held.source.hold_for = seconds(30);
    let disturbances: [&dyn Fn(&mut Network); 5] = [
        &|network| network.restart(2),
        &|network| network.set_clock(2, 3 * DAY_US),
        &|network| network.set_clock(2, -3 * DAY_US),
        &|network| {
            network.set_rules(&[RuleSpec {
                strategy: Strategy::Central,
                ..held.clone()
            }]);
            network.deliver_some();
            (0..3).for_each(|node| network.restart(node));
        },
        &|network| {
            network.kill(2);
            network.set_clock(2, -3 * DAY_US);
            network.start_again(2);
            network.set_clock(2, 0);
        },
    ];
    for (index, disturb) in disturbances.into_iter().enumerate() {
        let mut network = start(&line(), &held);
        read(&mut network, &[9.0]);
        network.wait(seconds(2));
        disturb(&mut network);
        network.wait(seconds(27));
        assert_eq!(network.take_events().len(), 0, "disturbance {index}");
        network.wait(seconds(3));
        assert_eq!(network.take_events().len(), 1, "disturbance {index}");
    }
}

#[test]
fn a_window_survives_a_restart_an_edit_a_move_and_a_jump() {
    let mut busy = three_in_a_minute();
    let mut network = start(&line(), &busy);
    read(&mut network, &[1.0, 2.0]);
    network.wait(READINGS_SAVED_WITHIN);
    network.restart(2);
    network.set_clock(2, DAY_US);
    (busy.source.version, busy.strategy) = (2, Strategy::Central);
    network.set_rules(&[busy]);
    network.set_clock(0, DAY_US);
    network.settle();
    read(&mut network, &[3.0]);
    assert_eq!(network.take_events(), ["raised busy on n0"]);
    assert_eq!(warnings(&network), "");
}

#[test]
fn a_window_outlasts_a_typo_in_its_rule_but_is_not_kept_for_ever() {
    let mut busy = three_in_a_minute();
    busy.source.window = Some(seconds(7 * 86_400));
    let mut mistyped = busy.clone();
    mistyped.source.text.push('}');
    for (hours, event_count) in [(23, 1), (25, 0)] {
        let mut network = start(&line(), &busy);
        read(&mut network, &[1.0]);
        network.set_rules(std::slice::from_ref(&mistyped));
        network.wait(seconds(hours * 3600));
        read(&mut network, &[2.0, 3.0]);
        network.set_rules(std::slice::from_ref(&busy));
        assert_eq!(network.take_events().len(), event_count);
    }
}

#[test]
fn a_window_that_cannot_survive_is_reported_until_it_has_filled_again() {
    let lose_disk = |network: &mut Network| {
        network.hosts[2].disk.clear();
        network.restart(2);
    };
    let move_sensor = |network: &mut Network| {
        let mut world = line();
        (world.sensors[0].0, world.revision) = (1, 2);
        network.configure(&world);
    };
    for reset in [lose_disk, move_sensor] {
        let mut network = start(&line(), &three_in_a_minute());
        read(&mut network, &[1.0, 2.0]);
        reset(&mut network);
        network.wait(seconds(59));
        assert!(warnings(&network).starts_with("its window was reset: sensor `a`"));
        network.wait(seconds(2));
        assert_eq!(warnings(&network), "");
    }
}

#[test]
fn events_stored_for_a_group_that_an_edit_took_still_arrive() {
    let mut relayed = RuleSpec {
        delivery: Delivery::HopByHop,
        ..hot()
    };
    let mut network = start(&line(), &relayed);
    network.set_cut(2, true);
    read(&mut network, &[9.0, 1.0]);
    relayed.strategy = Strategy::Central;
    network.set_rules(&[relayed]);
    network.wait(seconds(40));
    network.set_cut(2, false);
    assert_eq!(
        network.take_events(),
        ["raised hot x=:a on n2", "cleared hot x=:a on n2"]
    );
    assert_eq!(network.deliveries.len(), 2);
}

#[test]
fn a_failed_disk_delays_no_event_and_is_rewritten_after_its_repair() {
    let mut network = start(&line(), &hot());
    network.read("a", Value::Double(9.0));
    network.fail_disk(2);
    assert_eq!(network.take_events(), ["raised hot x=:a on n2"]);
    network.repair_disk(2);
    network.settle();
    network.restart(2);
    assert_eq!(network.take_events(), [""; 0]);
    assert_eq!(
        network.nodes[2]
            .raised()
            .iter()
            .map(conclusion_text)
            .collect::<Vec<_>>(),
        ["hot x=:a"]
    );
}

#[test]
fn a_reading_from_next_year_is_refused_and_one_that_is_repeated_counts_once() {
    let mut network = start(&line(), &three_in_a_minute());
    let (now, next_year) = (network.now, Time::from_seconds(366 * 86_400));
    let mut give =
        |time| network.nodes[2].handle_reading("a", RawValue::Number(1.0), Some(time), now);
    assert!(matches!(
        give(next_year),
        Err(ReadingError::InTheFuture { .. })
    ));
    (0..2).for_each(|_| assert_eq!(give(now - seconds(1)), Ok(true)));
    read(&mut network, &[2.0]);
    assert_eq!(network.take_events(), [""; 0]);
    read(&mut network, &[3.0]);
    assert_eq!(network.take_events(), ["raised busy on n2"]);
}

#[test]
fn a_clock_that_was_far_ahead_does_not_shut_out_later_readings_above() {
    let central = RuleSpec {
        strategy: Strategy::Central,
        ..hot()
    };
    let mut network = start(&line(), &central);
    network.set_clock(2, 365 * DAY_US);
    read(&mut network, &[9.0]);
    network.kill(2);
    network.hosts[2].disk.clear();
    network.set_clock(2, 0);
    network.start_again(2);
    read(&mut network, &[1.0]);
    assert_eq!(
        network.take_events(),
        ["raised hot x=:a on n0", "cleared hot x=:a on n0"]
    );
}

#[test]
fn a_clock_jump_duplicates_no_reading_in_a_window_above_whichever_node_is_killed() {
    let mut central = three_in_a_minute();
    (central.strategy, central.source.window) = (Strategy::Central, Some(seconds(30 * 86_400)));
    for killed in [1, 2] {
        let mut network = start(&line(), &central);
        network.set_clock(2, -3 * DAY_US);
        read(&mut network, &[1.0, 2.0]);
        // The readings' corrected timestamps get only as far as the node that is killed.
        network.set_cut(killed, true);
        network.set_clock(2, 0);
        network.wait(READINGS_SAVED_WITHIN);
        network.restart(killed);
        network.set_cut(killed, false);
        assert_eq!(network.take_events(), [""; 0], "n{killed}");
        read(&mut network, &[3.0]);
        assert_eq!(network.take_events(), ["raised busy on n0"]);
    }
}

#[test]
fn a_full_queue_drops_whole_pairs_and_a_restart_keeps_the_count() {
    let setup = Setup {
        has_disks: true,
        queue_max_events: Some(10),
        ..Setup::default()
    };
    let rules = [
        rule("hot", "?x :hot ?t", "?x :t ?t FILTER(?t > 5)"),
        rule("on", "?x a :On", "?x :t ?t"),
    ];
    let mut network = Network::start_with(setup, &line(), &rules, &mut Rng::with_seed(1));
    network.set_cut(2, true);
    (6..26).for_each(|value| read(&mut network, &[f64::from(value)]));
    network.restart(2);
    network.set_cut(2, false);
    let events = network.take_events();
    let lost_count = network.nodes[0].report().nodes[2].lost_event_count as usize;
    assert_eq!((events.len() + lost_count, lost_count % 2), (40, 0));
    // The oldest event of all stays, since nothing has cleared it.
    assert_eq!(events[0], "raised on x=:a on n2");
    let newest = (26 - events.len() / 2..26).flat_map(|value| {
        ["raised", "cleared"].map(|kind| format!("{kind} hot t={value}.0 x=:a on n2"))
    });
    assert!(
        events.len() <= 10
            && newest
                .take(events.len() - 1)
                .eq(events[1..].iter().cloned())
    );
}
