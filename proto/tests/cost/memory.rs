//! Memory and disk use must not grow over a long run.

use std::time::Duration;

use leafward_protocol::{RuleSpec, Strategy};

use crate::size_from;
use crate::tree::{PROPERTIES, Tree, rule};

/// How many readings come between two edits of the rules.
const ROUND_READINGS: usize = 250;

/// No rule name is used twice, and each round deletes the older half of the rules.
fn rules_of(round: usize) -> Vec<RuleSpec> {
    let of_round = |round: usize| {
        let name = |stem: &str| format!("{stem}-{round}");
        let echo = rule(&name("echo"), "?r :heard ?n", "?r :noise ?n");
        let mut held = rule(&name("held"), "?r a :Lit", "?r :light ?l FILTER(?l > 30)");
        held.source.hold_for = Duration::from_millis(200);
        let body = "{ SELECT ?r (MAX(?v) AS ?most) { ?o sosa:hasFeatureOfInterest ?r ; sosa:observedProperty :power ; sosa:hasSimpleResult ?v } GROUP BY ?r }";
        let mut peak = rule(&name("peak"), "?r :peak ?most", body);
        peak.source.window = Some(Duration::from_secs(2));
        let mut rules = [echo, held, peak];
        rules[round % 3].strategy = Strategy::Central;
        rules
    };
    [round, round + 1].into_iter().flat_map(of_round).collect()
}

fn run_round(tree: &mut Tree, round: usize) {
    tree.set_rules(&rules_of(round));
    for count in round * ROUND_READINGS..(round + 1) * ROUND_READINGS {
        tree.now = tree.now + Duration::from_millis(10);
        // No value is used twice either.
        let value = (count * 37 % 101) as f64 + count as f64 * 1e-9;
        tree.read(1 + count % 2, PROPERTIES[count % PROPERTIES.len()], value);
        tree.settle();
    }
}

/// `LEAFWARD_READINGS` sets another length for the run. Each node's buffer of displaced readings,
/// which is bounded, must be full by the middle of it.
#[test]
fn it_stays_flat_while_rules_come_and_go() {
    let round_count = size_from("LEAFWARD_READINGS", 48_000) / ROUND_READINGS;
    let (mut tree, mut held_bytes) = (Tree::new(3, 1, 3), 0);
    // The peak size in each quarter of the run, in memory and on disk.
    let mut peaks = [(0, 0); 4];
    for round in 0..round_count {
        held_bytes += allocation_counter::measure(|| run_round(&mut tree, round)).bytes_current;
        let stored_bytes: usize = tree.members.iter().map(|one| one.stored_bytes()).sum();
        let peak = &mut peaks[4 * round / round_count];
        *peak = (peak.0.max(held_bytes), peak.1.max(stored_bytes as i64));
    }
    let event_count = tree.cost.event_count;
    println!("{event_count} events; the most bytes in memory and on disk, by quarter: {peaks:?}");
    assert!(event_count > round_count * ROUND_READINGS / 2);
    let (earlier, later) = (peaks[1], peaks[3]);
    assert!(later.0 <= earlier.0 + earlier.0 / 20, "memory grows");
    // The log of readings grows until it is compacted, and a round may end anywhere in between.
    assert!(later.1 <= earlier.1 + earlier.1 / 4, "the disk fills");
}
