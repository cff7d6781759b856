//! Copies the failures of the disk, the links, the sources and the sinks into the node's report.

use std::cmp::Reverse;
use std::sync::Arc;
use std::time::Duration;

use crate::driver::NodeDriver;

/// However many messages are bad, the report changes at most this often.
const PAUSE: Duration = Duration::from_millis(500);
/// The most that one node's report lists. Ongoing failures come first.
const LISTED_MAX: usize = 500;

pub async fn keep_reported(driver: Arc<NodeDriver>) {
    loop {
        driver.troubles_changed().notified().await;
        report(&driver);
        tokio::time::sleep(PAUSE).await;
    }
}

fn report(driver: &NodeDriver) {
    let state = &mut *driver.lock();
    let mut troubles = Vec::from_iter(state.persistence.trouble());
    troubles.extend(state.link_health.trouble());
    if driver.memory.is_reported_by(state.node()) {
        troubles.extend(driver.memory.troubles());
    }
    troubles.extend(state.manifest_trouble.clone());
    troubles.extend(state.sources.troubles());
    troubles.extend(state.sinks.troubles());
    troubles.sort_by_key(|trouble| Reverse(trouble.is_ongoing));
    troubles.truncate(LISTED_MAX);
    if let Some(node) = state.update().node_mut() {
        node.handle_troubles(troubles);
    }
}
