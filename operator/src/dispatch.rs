//! Starts, wakes and stops the reconcilers as the watched objects change.

use std::collections::HashMap;
use std::sync::Arc;

use futures::StreamExt;
use tokio::sync::Notify;

use crate::Shared;
use crate::fetch::{self, Key, Version};
use crate::runs::{RunKind, RunLoop};
use crate::task::Task;
use crate::topology::TopologyReconciler;

/// Keeps one reconciler for each Topology that exists or that a Rule names. Returns only if the
/// watches end.
pub async fn topologies(shared: &Arc<Shared>) {
    // A `Notify` holds one permit, so any number of changes during a pass cause one more pass.
    let mut running: HashMap<Key, (Arc<Notify>, Task)> = HashMap::new();
    let (cache, mut changes) = (&shared.cache, fetch::watch(shared));
    while let Some(change) = changes.next().await {
        // With an incomplete list of Rules, a reconciler would remove running rules from the root.
        if !cache.is_synced() {
            continue;
        }
        for key in change.keys(|| cache.keys(), running.keys()) {
            if !cache.has_work_for(&key) {
                running.remove(&key);
            } else if let Some((wake, task)) = running.get(&key)
                && !task.is_finished()
            {
                wake.notify_one();
            } else {
                let wake = Arc::new(Notify::new());
                let reconciler = TopologyReconciler::new(shared.clone(), key.clone(), wake.clone());
                running.insert(key, (wake, Task::spawn(reconciler.run())));
            }
        }
    }
}

/// Keeps one reconciler for the latest generation of each Scenario, or of each Analysis. Returns
/// only if the watch ends.
pub async fn runs<K: RunKind>(shared: &Arc<Shared>) {
    let mut running: HashMap<Key, (Version, Task)> = HashMap::new();
    let store = K::store(&shared.cache);
    let mut changes = fetch::watch_resources(shared, store, |key, _| vec![key.name.clone()]);
    while let Some(change) = changes.next().await {
        for key in change.keys(|| store.keys(), running.keys()) {
            let Some(object) = store.get(&key) else {
                running.remove(&key);
                continue;
            };
            let version = object.version();
            if running.get(&key).is_none_or(|(known, _)| *known != version) {
                let task = Task::spawn(RunLoop::<K>::new(shared, &key, object).run());
                running.insert(key, (version, task));
            }
        }
    }
}
