//! The task that writes the state to disk, one commit at a time.

use std::sync::Arc;
use std::time::Duration;

use leafward_client::Backoff;
use leafward_protocol::Node;
use tokio::time::{Instant, sleep, sleep_until, timeout};

use super::{NodeDriver, sleep_unless_notified};

/// While events keep coming, commits start at least this far apart, so that each holds more events.
const COMMIT_GAP: Duration = Duration::from_millis(5);
/// The longest that events wait for a disk that hangs.
const COMMIT_TIMEOUT: Duration = Duration::from_secs(20);
/// Each retry after a failure writes the whole state, so the delays grow. With its jitter, the first
/// is at most twice this.
const RETRY_MIN: Duration = Duration::from_millis(500);
const RETRY_MAX: Duration = Duration::from_secs(30);

/// Commits whenever something is due. An idle agent causes no wake-ups.
pub async fn keep_saved(driver: Arc<NodeDriver>) {
    let has_changes = driver.lock().persistence.journal().has_changes.clone();
    let mut backoff = Backoff::new(RETRY_MIN, RETRY_MAX);
    let is_due = |due: Option<Instant>| due.is_some_and(|due| due <= Instant::now());
    loop {
        if driver.lock().node().is_some_and(|node| !node.is_saving()) {
            sleep(backoff.next_delay()).await;
            let state = &mut *driver.lock();
            if !state.persistence.is_in_use() {
                return;
            }
            state.save_afresh();
        }
        let (started, due) = (Instant::now(), next_due(&driver));
        if !is_due(due) {
            sleep_unless_notified(due, &has_changes).await;
        } else if commit(&driver).await {
            backoff.reset();
            if is_due(next_due(&driver)) {
                sleep_until(started + COMMIT_GAP).await;
            }
        }
    }
}

/// Writes everything, whether or not it is due, and closes the store. [`keep_saved`] must have
/// ended.
pub async fn save_last(driver: &NodeDriver) {
    {
        let state = &mut *driver.lock();
        if state.persistence.is_in_doubt() {
            state.persistence.journal().turn_off();
            state.save_afresh();
            state.dispatch_events();
        }
    }
    commit(driver).await;
    let store = driver.lock().persistence.detach();
    if let Some(store) = store {
        store.close().await;
    }
}

fn next_due(driver: &NodeDriver) -> Option<Instant> {
    let state = &mut *driver.lock();
    // The node offers no commit while an input awaits its step.
    if state.unsaved().is_some() && state.stepper.commit_due().is_none() {
        state.update().request_step();
    }
    let is_saving = state.node().is_some_and(Node::is_saving);
    state.persistence.arm(is_saving, state.stepper.commit_due())
}

/// Returns false if the write has failed.
async fn commit(driver: &NodeDriver) -> bool {
    let Some(mut write) = driver.lock().begin_commit() else {
        return true;
    };
    let Ok(written) = timeout(COMMIT_TIMEOUT, &mut write).await else {
        let failure = format!("a write has taken over {} s", COMMIT_TIMEOUT.as_secs());
        driver.lock().end_commit(Err(failure));
        drop(write.await);
        return false;
    };
    let written = written.unwrap_or_else(|_| Err("the thread that writes has ended".into()));
    let is_written = written.is_ok();
    driver.lock().end_commit(written);
    is_written
}
