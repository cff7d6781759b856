//! Tests of whole trees of nodes. The random ones compare a tree with a central evaluation.

mod alarms;
mod bursts;
mod central;
mod central_events;
mod computed;
mod deliveries;
mod discovery;
mod edits;
mod envelopes;
mod equivalence;
mod explanations;
mod failover;
mod faults;
mod limits;
mod lowest;
mod moves;
mod network;
mod outages;
mod random_rule;
mod regressions;
mod restarts;
mod semantics;
mod simulation;
mod sinks;
mod workers;
mod world;

use std::ops::Range;
use std::panic::{AssertUnwindSafe, catch_unwind};
use std::sync::Mutex;
use std::thread;

/// After this many seeds have failed, the remaining seeds are skipped.
const FAILURES_MAX: usize = 20;

/// Returns the range in `LEAFWARD_SEEDS=FIRST..END`, if that variable is set.
fn chosen_seeds() -> Option<Range<u64>> {
    std::env::var("LEAFWARD_SEEDS").ok().map(|range| {
        let (first, end) = range
            .split_once("..")
            .expect("LEAFWARD_SEEDS is FIRST..END");
        first.parse().unwrap()..end.parse().unwrap()
    })
}

/// Runs `test` on the seeds `0..count`, or on the chosen seeds, which it spreads over all cores.
fn for_seeds(count: u64, test: impl Fn(&mut fastrand::Rng) + Sync) {
    let chosen = chosen_seeds();
    let thread_count = match chosen {
        Some(_) => thread::available_parallelism().map_or(1, usize::from),
        None => 1,
    };
    let (seeds, failed) = (
        Mutex::new(chosen.unwrap_or(0..count)),
        Mutex::new(Vec::new()),
    );
    let next_seed = || {
        let may_go_on = failed.lock().unwrap().len() < FAILURES_MAX;
        seeds.lock().unwrap().next().filter(|_| may_go_on)
    };
    let work = || {
        while let Some(seed) = next_seed() {
            let run = AssertUnwindSafe(|| test(&mut fastrand::Rng::with_seed(seed)));
            if catch_unwind(run).is_err() {
                println!("the failure above is from seed {seed}\n");
                failed.lock().unwrap().push(seed);
            }
        }
    };
    thread::scope(|scope| {
        for _ in 0..thread_count {
            scope.spawn(work);
        }
    });
    let failed = failed.into_inner().unwrap();
    if let Some(first) = failed.first() {
        panic!(
            "failed for the seeds {failed:?}; replay the first with\n  LEAFWARD_SEEDS={first}..{} cargo test -p leafward-protocol --test tree {}",
            first + 1,
            thread::current().name().unwrap_or_default()
        );
    }
}
