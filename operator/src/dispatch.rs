//! Keeps one reconciler for each topology that exists or that a Rule names, and wakes it.

use std::collections::HashMap;
use std::sync::Arc;

use futures::StreamExt;
use tokio::sync::Notify;
use tokio::task::JoinHandle;

use crate::fetch::{self, Key};
use crate::reconcile::{Reconciler, Shared};

/// A task that ends when its handle is dropped.
pub struct Task(JoinHandle<()>);

impl Task {
    pub fn spawn(work: impl Future<Output = ()> + Send + 'static) -> Self {
        Task(tokio::spawn(work))
    }
}

impl Drop for Task {
    fn drop(&mut self) {
        self.0.abort();
    }
}

struct Worker {
    /// Holds one permit, so any number of changes during a pass cause one more pass.
    wake: Arc<Notify>,
    task: Task,
}

pub async fn run(shared: Arc<Shared>) {
    let mut workers: HashMap<Key, Worker> = HashMap::new();
    let mut changes = fetch::watch(
        &shared.client,
        shared.settings.namespace.as_deref(),
        &shared.cache,
    );
    while let Some(change) = changes.next().await {
        // From half a list, a reconciler would take running rules away from their root.
        if !shared.cache.is_synced() {
            continue;
        }
        let keys = match change {
            fetch::Change::Keys(keys) => keys,
            fetch::Change::Everything => shared
                .cache
                .keys()
                .into_iter()
                .chain(workers.keys().cloned())
                .collect(),
        };
        for key in keys {
            if !shared.cache.has_work_for(&key) {
                workers.remove(&key);
            } else if let Some(worker) = workers
                .get(&key)
                .filter(|worker| !worker.task.0.is_finished())
            {
                worker.wake.notify_one();
            } else {
                let wake = Arc::new(Notify::new());
                let task =
                    Task::spawn(Reconciler::new(shared.clone(), key.clone(), wake.clone()).run());
                workers.insert(key, Worker { wake, task });
            }
        }
    }
}
