//! The task that keeps one agent's part of the budget in step with the rest of the process.

use std::sync::Arc;
use std::time::Duration;

use tokio::time::{sleep, timeout};

use super::{Charge, Share};
use crate::driver::{NodeDriver, State};

/// An agent reacts to a full share at most this often.
const SHED_PAUSE: Duration = Duration::from_millis(100);
/// How often an agent checks whether a shortage has ended.
const RECOVERY_CHECK_INTERVAL: Duration = Duration::from_secs(5);
/// The rules' memory is measured at most this often, so that a step does not pay for it.
const MEASURE_PAUSE: Duration = Duration::from_millis(250);

pub async fn keep_within_budget(driver: Arc<NodeDriver>) {
    futures::future::join(shed_under_pressure(&driver), follow_rules(&driver)).await;
}

/// Sheds this agent's events when any agent of the process fills a share, and keeps the status and
/// the log up to date. An agent that has enough memory causes no wake-ups.
async fn shed_under_pressure(driver: &NodeDriver) {
    let mut pressure = driver.memory.pressure.subscribe();
    let mut shortages = Vec::new();
    loop {
        if shortages.is_empty() {
            drop(pressure.changed().await);
        } else {
            drop(timeout(RECOVERY_CHECK_INTERVAL, pressure.changed()).await);
        }
        let is_reporter = {
            let state = &mut *driver.lock();
            state.sinks.shed();
            state.subscribers.shed();
            driver.memory.is_reported_by(state.node())
        };
        if is_reporter {
            let ongoing = driver.memory.troubles().filter(|one| one.is_ongoing);
            let causes: Vec<_> = ongoing.map(|one| one.last_cause).collect();
            for cause in causes.iter().filter(|cause| !shortages.contains(*cause)) {
                tracing::warn!("memory: {cause}");
            }
            shortages = causes;
            driver.troubles_changed().notify_one();
        }
        sleep(SHED_PAUSE).await;
    }
}

/// Charges the rules' memory to their share, and leaves the node what the other nodes of the
/// process do not use. The node keeps to that limit by itself.
async fn follow_rules(driver: &NodeDriver) {
    let mut charge = driver.memory.pool(Share::Rules).charge();
    let mut limit_bytes = charge.pool().limit_bytes();
    let mut measure = |state: &mut State| {
        charge.set(state.node()?.engine().memory_bytes());
        let allowed_bytes = allowance_bytes(&charge);
        if std::mem::replace(&mut limit_bytes, allowed_bytes) != allowed_bytes {
            state.update().node_mut()?.limit_rule_memory(allowed_bytes);
        }
        Some(())
    };
    loop {
        // After a measurement, this waits for the next change, so an idle agent does not wake.
        let mut is_measured = false;
        let measure_and_wait = |state: &mut State| {
            if std::mem::replace(&mut is_measured, true) {
                return Some(());
            }
            measure(state);
            None
        };
        driver.wait_for(measure_and_wait).await;
        sleep(MEASURE_PAUSE).await;
    }
}

/// A node may always have an equal part, so that a large node cannot stop the rules of a small one.
fn allowance_bytes(charge: &Charge) -> usize {
    let pool = charge.pool();
    let others_bytes = pool.used_bytes().saturating_sub(charge.size_bytes());
    // The rounding keeps every small change on one node from changing the limits of all.
    let others_bytes = others_bytes - others_bytes % (pool.limit_bytes() / 64);
    let left_bytes = pool.limit_bytes().saturating_sub(others_bytes);
    left_bytes.max(pool.equal_part_bytes())
}

#[cfg(test)]
mod tests {
    use super::*;
    use crate::memory::Pool;

    #[test]
    fn a_node_gets_what_the_others_leave_and_at_least_an_equal_part() {
        let pool = Pool::of_bytes(6400);
        let (mut large, mut small) = (pool.charge(), pool.charge());
        large.set(6000);
        assert_eq!(allowance_bytes(&large), 6400);
        small.set(1050);
        assert_eq!([&large, &small].map(allowance_bytes), [5400, 3200]);
    }
}
