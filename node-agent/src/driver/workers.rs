//! Evaluates the long steps of rules, and the root's analysis of them, on other threads, so that
//! they hold up neither the agent's sockets nor its other rules.

use std::sync::Arc;
use std::time::Instant;

use super::NodeDriver;

/// With a second worker, one evaluation that cannot pause does not hold up all other costly rules.
pub const WORKER_COUNT: usize = 2;

/// Runs the node's jobs, one at a time. A worker has a thread only while it has work.
pub async fn work(driver: Arc<NodeDriver>) {
    loop {
        let taken = driver.retry_on(&driver.signals.jobs, |state| state.stepper.poll_job());
        let mut job = taken.await;
        let running = tokio::task::spawn_blocking(move || {
            let started = Instant::now();
            job.run();
            (job, started.elapsed())
        });
        // A job contains its own panics, so this fails only when the runtime shuts down.
        let Ok((job, time)) = running.await else {
            return;
        };
        let state = &mut *driver.lock();
        let mut update = state.update();
        let start = update.begin_step();
        let trigger = update.stepper.waited_since(job.started_at());
        if let Some(node) = update.node_mut() {
            node.handle_job_time(job.rule(), time);
            node.handle_job(job);
        }
        update.step(start, trigger);
    }
}

/// Runs the root's analyses. It is apart from `work`, so that an edit never waits for a costly rule.
pub async fn analyze(driver: Arc<NodeDriver>) {
    loop {
        let taken = driver.retry_on(&driver.signals.jobs, |state| state.stepper.poll_analysis());
        let mut analysis = taken.await;
        let running = tokio::task::spawn_blocking(move || {
            analysis.run();
            analysis
        });
        let analysis = match running.await.map_err(|error| error.try_into_panic()) {
            Ok(analysis) => analysis,
            // An analysis contains the panics of single rules. Any other ends the agent, as in a step.
            Err(Ok(panic)) => std::panic::resume_unwind(panic),
            Err(Err(_)) => return,
        };
        if let Some(node) = driver.lock().update().node_mut() {
            node.handle_analysis(analysis);
        }
    }
}
