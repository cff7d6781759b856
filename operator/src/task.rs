//! Helpers for the tasks that reconcilers run in and spawn.

use std::time::Duration;

use tokio::task::{JoinHandle, spawn_blocking};
use tokio::time::timeout;

/// A request on a dead connection would otherwise block its reconciler forever.
const PASS_TIMEOUT: Duration = Duration::from_secs(120);

/// A task that is aborted when this handle is dropped.
pub struct Task(JoinHandle<()>);

impl Task {
    pub fn spawn(work: impl Future<Output = ()> + Send + 'static) -> Self {
        Task(tokio::spawn(work))
    }

    pub fn is_finished(&self) -> bool {
        self.0.is_finished()
    }
}

impl Drop for Task {
    fn drop(&mut self) {
        self.0.abort();
    }
}

pub async fn with_timeout<T>(pass: impl Future<Output = Result<T, String>>) -> Result<T, String> {
    let result = timeout(PASS_TIMEOUT, pass).await;
    result.unwrap_or_else(|_| Err("the pass timed out".into()))
}

/// Runs validation on a blocking thread. Parsing a large context takes long enough to starve the
/// probes and the other reconcilers.
pub async fn off_thread<T: Send + 'static>(
    work: impl FnOnce() -> T + Send + 'static,
) -> Result<T, String> {
    let result = spawn_blocking(work).await;
    result.map_err(|error| format!("validation failed: {error}"))
}
