//! A replayed tree must produce the same events as the reference evaluation in `central`.

use std::sync::atomic::{AtomicUsize, Ordering::Relaxed};

use crate::random_rule::random_rule;
use crate::world::{World, event_line};
use crate::{central, for_seeds};

#[test]
fn random_trees_give_the_central_events() {
    let (event_count, below_root_count) = (AtomicUsize::new(0), AtomicUsize::new(0));
    for_seeds(250, |rng| {
        let world = World::random(rng);
        let rules: Vec<_> = (0..3).map(|number| random_rule(rng, number)).collect();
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

        let mut expected = central::events(&world, &rules, &readings);
        let mut found: Vec<String> = events.iter().map(event_line).collect();
        expected.sort();
        found.sort();
        let only_in = |a: &[String], b: &[String]| {
            a.iter()
                .filter(|line| !b.contains(line))
                .take(4)
                .cloned()
                .collect::<Vec<_>>()
        };
        let texts: Vec<&str> = rules.iter().map(|rule| &*rule.source.text).collect();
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
    assert!(
        below_root_count.into_inner() * 4 > event_count.into_inner(),
        "too few events come from below the root to show anything"
    );
}
