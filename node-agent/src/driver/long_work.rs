//! Keeps the sockets served while the node plans rules, which can take seconds under the lock.
//!
//! On a multi-threaded runtime, tokio moves the other tasks to another thread while one task blocks.
//! A task that needs the lock then waits in the same way. So probes and the pings of HTTP/2, which
//! need no lock, are answered. On a runtime with one thread, everything waits.

use std::sync::atomic::{AtomicBool, Ordering};

use tokio::runtime::{Handle, RuntimeFlavor};

/// Says whether the holder of the driver's lock is doing work that may take long.
#[derive(Default)]
pub(super) struct LongWork(AtomicBool);

impl LongWork {
    /// Runs work that may take long. The caller holds the lock.
    pub fn run<T>(&self, work: impl FnOnce() -> T) -> T {
        let was_running = self.0.swap(true, Ordering::Relaxed);
        let outcome = aside(work);
        self.0.store(was_running, Ordering::Relaxed);
        outcome
    }

    /// Runs `lock`. Other waits are short, and cheaper than a change of threads.
    pub fn wait<T>(&self, lock: impl FnOnce() -> T) -> T {
        if self.0.load(Ordering::Relaxed) {
            return aside(lock);
        }
        lock()
    }
}

fn aside<T>(work: impl FnOnce() -> T) -> T {
    match Handle::try_current().map(|runtime| runtime.runtime_flavor()) {
        Ok(RuntimeFlavor::MultiThread) => tokio::task::block_in_place(work),
        _ => work(),
    }
}

#[cfg(test)]
mod tests {
    use std::sync::mpsc;
    use std::time::Duration;

    use crate::samples;

    /// The long work ends only once a third task has run.
    #[tokio::test(flavor = "multi_thread", worker_threads = 1)]
    async fn a_probe_is_answered_while_one_task_plans_and_another_waits_for_the_lock() {
        let driver = samples::driver();
        samples::configure(&driver, Vec::new());
        let (planner, waiter, prober) = (driver.clone(), driver.clone(), driver);
        let (answer, answered) = mpsc::channel();
        let planning = tokio::spawn(async move {
            let _state = planner.lock();
            planner.signals.long_work.run(|| {
                tokio::spawn(async move {
                    tokio::spawn(async move { answer.send(prober.is_ready()) });
                    drop(waiter.lock());
                });
                answered.recv_timeout(Duration::from_secs(60))
            })
        });
        assert_eq!(planning.await.unwrap(), Ok(true));
    }
}
