//! Logs when a rule stops, falls far behind or runs again, and when its expressions begin to fail.

use std::collections::BTreeMap;
use std::sync::Arc;

use leafward_protocol::{Node, Subject, Trouble};

use crate::driver::NodeDriver;

pub async fn keep_logged(driver: Arc<NodeDriver>) {
    let (mut changes, mut logged) = (driver.watch_status(), BTreeMap::<Subject, Trouble>::new());
    loop {
        let troubles = driver.lock().node().map(Node::evaluation_troubles);
        let mut earlier = std::mem::take(&mut logged);
        for trouble in troubles.unwrap_or_default() {
            let before = earlier.remove(&trouble.subject);
            if before.is_none_or(|before| is_news(&before, &trouble)) {
                tracing::warn!("{trouble}");
            }
            logged.insert(trouble.subject.clone(), trouble);
        }
        for trouble in earlier.into_values().filter(|one| one.is_ongoing) {
            tracing::info!("{}: the trouble is over", trouble.subject);
        }
        drop(changes.changed().await);
    }
}

fn is_news(before: &Trouble, trouble: &Trouble) -> bool {
    match trouble.subject {
        // The cause shows a value, so every reading may change it.
        Subject::Expression { .. } => trouble.is_ongoing && !before.is_ongoing,
        _ => before.last_cause != trouble.last_cause,
    }
}
