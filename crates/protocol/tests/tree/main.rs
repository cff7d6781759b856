//! Seeded tests of whole trees against one plain, central evaluation.

mod bursts;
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
mod restarts;
mod semantics;
mod simulation;
mod sinks;
mod world;

use std::ops::Range;
use std::panic::{AssertUnwindSafe, catch_unwind};
use std::sync::Mutex;
use std::thread;

/// After so many, the other seeds are left out.
const FAILURES_MAX: usize = 20;

/// Runs `test` on `count` seeds. `LEAFWARD_SEEDS=FIRST..END` picks others, and runs them on all cores.
fn for_seeds(count: u64, test: impl Fn(&mut fastrand::Rng) + Sync) {
    let chosen: Option<Range<u64>> = std::env::var("LEAFWARD_SEEDS").ok().map(|range| {
        let (first, end) = range
            .split_once("..")
            .expect("LEAFWARD_SEEDS is FIRST..END");
        first.parse().unwrap()..end.parse().unwrap()
    });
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
                println!("that was seed {seed}\n");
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
