//! A replayed tree must produce the same events as the reference evaluation in `central_events`.

use std::sync::atomic::{AtomicUsize, Ordering::Relaxed};

use leafward_engine::RuleSource;

use crate::random_rule::{add_computed, random_alarm, random_rule};
use crate::world::{World, event_line};
use crate::{central_events, for_seeds};

#[test]
fn random_trees_give_the_central_events() {
    compare(false, false);
}

#[test]
fn random_trees_give_the_central_events_of_alarms() {
    compare(true, false);
}

#[test]
fn random_trees_give_the_central_events_of_rules_on_computed_sensors() {
    compare(true, true);
}

fn compare(has_alarms: bool, has_computed: bool) {
    let status_count = AtomicUsize::new(0);
    let (event_count, below_root_count) = (AtomicUsize::new(0), AtomicUsize::new(0));
    for_seeds(if has_computed { 120 } else { 250 }, |rng| {
        let world = World::random(rng);
        let mut rules: Vec<_> = (0..3).map(|number| random_rule(rng, number)).collect();
        for (number, rule) in rules.iter_mut().enumerate().filter(|_| has_alarms) {
            rule.source.alarm = random_alarm(rng, rule, number);
            // The reference does not know when a reading that leaves a window is missing.
            let RuleSource { alarm, window, .. } = &mut rule.source;
            alarm.holds |= window.is_some() && alarm.clear_when.is_some();
        }
        if has_computed {
            add_computed(rng, &mut rules);
        }
        let readings = world.random_readings(rng, 14);
        let (replay, events) = world.replay(&rules, &readings);
        assert!(
            replay
                .report()
                .rules
                .unwrap()
                .iter()
                .all(|rule| rule.refusal.is_none()),
            "{:?}",
            replay.report().rules
        );

        let mut expected = central_events::events(&world, &rules, &readings);
        let mut found: Vec<String> = events.iter().map(event_line).collect();
        let is_status = |line: &str| line.contains("known ");
        let has_window = |line: &str| {
            rules
                .iter()
                .any(|one| one.source.window.is_some() && line.contains(&*one.source.name))
        };
        for lines in [&mut expected, &mut found] {
            lines.retain(|line| !(is_status(line) && has_window(line)));
            lines.sort();
        }
        status_count.fetch_add(found.iter().filter(|line| is_status(line)).count(), Relaxed);
        let only_in = |a: &[String], b: &[String]| {
            a.iter()
                .filter(|line| !b.contains(line))
                .take(4)
                .cloned()
                .collect::<Vec<_>>()
        };
        let texts = Vec::from_iter(rules.iter().map(|rule| format!("{:?}", rule.source)));
        assert!(
            found == expected,
            "missing {:?}\ninvented {:?}\n{}",
            only_in(&expected, &found),
            only_in(&found, &expected),
            texts.join("\n")
        );
        event_count.fetch_add(events.len(), Relaxed);
        let below_root = events.iter().filter(|event| &*event.node != "n0");
        below_root_count.fetch_add(below_root.count(), Relaxed);
    });
    assert_eq!(status_count.into_inner() > 0, has_alarms);
    assert!(
        below_root_count.into_inner() * if has_computed { 8 } else { 4 } > event_count.into_inner(),
        "too few events come from below the root to show anything"
    );
}
