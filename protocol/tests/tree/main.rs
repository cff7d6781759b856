//! Seeded tests of whole trees against one plain, central evaluation.

mod central;
mod deliveries;
mod edits;
mod envelopes;
mod equivalence;
mod faults;
mod limits;
mod lowest;
mod network;
mod random_rule;
mod semantics;
mod sinks;
mod world;

/// Runs `test` on `count` seeds. `LEAFWARD_SEEDS=FIRST..END` picks others.
fn for_seeds(count: u64, test: impl Fn(&mut fastrand::Rng)) {
    let chosen = std::env::var("LEAFWARD_SEEDS").ok().map(|range| {
        let (first, end) = range
            .split_once("..")
            .expect("LEAFWARD_SEEDS is FIRST..END");
        first.parse().unwrap()..end.parse().unwrap()
    });
    let fails = |seed: &u64| {
        let run = std::panic::AssertUnwindSafe(|| test(&mut fastrand::Rng::with_seed(*seed)));
        std::panic::catch_unwind(run).is_err()
    };
    let failed: Vec<u64> = chosen.unwrap_or(0..count).filter(fails).take(3).collect();
    assert!(failed.is_empty(), "failed for the seeds {failed:?}");
}
