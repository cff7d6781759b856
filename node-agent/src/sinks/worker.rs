//! The task that sends one queue's events to its sink: in order, and at least once.

use std::pin::pin;
use std::sync::Arc;
use std::time::Duration;

use leafward_endpoint::Sink;
use tokio::time::{Instant, sleep, timeout};

use super::connection::{self, SendFailure, SinkConnection};
use super::pacing::{Failure, Pacing};
use super::queue::{Batch, SinkQueue};
use crate::clock::steady_ns;
use crate::driver::NodeDriver;
use crate::telemetry::{OutboundEvent, TraceParent};

/// A batch ends with the event that takes it past this size.
const BATCH_MAX_BYTES: usize = 64 << 10;
const SEND_TIMEOUT: Duration = Duration::from_secs(30);
/// The longest pause that a sink can ask for, so that one wrong answer cannot silence it for days.
const REQUESTED_PAUSE_MAX: Duration = Duration::from_secs(3600);
/// An idle connection is closed, so that thousands of rules do not hold one each.
const IDLE_TIMEOUT: Duration = Duration::from_secs(10);

struct SinkWorker {
    driver: Arc<NodeDriver>,
    /// The open connection, and the settings with which it was made.
    connection: Option<(Sink, Box<dyn SinkConnection>)>,
    pacing: Pacing,
    /// The pause that the sink has asked for in the present attempt.
    requested_pause: Option<Duration>,
}

/// Returns when the queue is closed.
pub async fn run(driver: Arc<NodeDriver>, queue: Arc<SinkQueue>) {
    let mut worker = SinkWorker {
        driver,
        connection: None,
        pacing: Pacing::new(),
        requested_pause: None,
    };
    loop {
        let interrupted = pin!(queue.interrupt.notified());
        let Some(batch) = queue.front(worker.pacing.batch_max_events()) else {
            worker.driver.notify_changed();
            if worker.connection.is_none() {
                if worker.driver.lock().sinks.close_if_done(&queue) {
                    return;
                }
                queue.has_work.notified().await;
            } else if timeout(IDLE_TIMEOUT, queue.has_work.notified())
                .await
                .is_err()
                && let Some((_, connection)) = worker.connection.take()
            {
                connection.close().await;
            }
            continue;
        };
        tokio::select! {
            biased;
            // The future is boxed, so that an idle worker takes little memory.
            () = Box::pin(worker.attempt(&queue, batch)) => {}
            () = interrupted => (worker.connection, worker.pacing) = (None, Pacing::new()),
        }
    }
}

/// Encodes as many events as fit in a batch.
fn encode(events: &[OutboundEvent]) -> Vec<Vec<u8>> {
    let mut total_bytes = 0;
    let bodies = events.iter().map_while(|OutboundEvent { event, .. }| {
        let body = (total_bytes < BATCH_MAX_BYTES)
            .then(|| serde_json::to_vec(event).unwrap_or_default())?;
        total_bytes += body.len();
        Some(body)
    });
    bodies.collect()
}

impl SinkWorker {
    /// Sends as much of the batch as fits in a request, and pauses if that fails.
    async fn attempt(&mut self, queue: &SinkQueue, batch: Batch) {
        let (Batch { sink, events }, bodies) = (&batch, encode(&batch.events));
        let count = bodies.len();
        let outcome = timeout(
            SEND_TIMEOUT,
            self.send(queue, sink, &events[..count], &bodies),
        )
        .await;
        let requested_pause = self.requested_pause.take();
        let (failure, mut cause) = match outcome {
            Ok(Ok(())) => {
                self.pacing.succeeded(count);
                return queue.confirm(count);
            }
            Ok(Err(SendFailure::RefusedBody(cause))) => (Failure::ContentRefused, cause),
            Ok(Err(SendFailure::Refused(cause))) if requested_pause.is_some() => {
                (Failure::Throttled, cause)
            }
            Ok(Err(SendFailure::Refused(cause) | SendFailure::NoResponse(cause))) => {
                (Failure::Other, cause)
            }
            Err(_) => {
                queue.doubt(count);
                let seconds = SEND_TIMEOUT.as_secs();
                (
                    Failure::TimedOut,
                    format!("it has not answered within {seconds} s"),
                )
            }
        };
        let verdict = self.pacing.failed(count, failure, Instant::now());
        let requested_pause = requested_pause.unwrap_or_default().min(REQUESTED_PAUSE_MAX);
        queue.pause_for(requested_pause);
        if verdict.sets_aside {
            queue.set_aside(sink, &cause);
        } else {
            if !requested_pause.is_zero() {
                let seconds = requested_pause.as_secs_f64().ceil();
                cause += &format!("; at its request, the next attempt comes after {seconds} s");
            }
            queue.fail(cause);
        }
        drop((batch, bodies));
        self.driver.notify_changed();
        sleep(verdict.pause.max(requested_pause)).await;
    }

    async fn send(
        &mut self,
        queue: &SinkQueue,
        sink: &Sink,
        events: &[OutboundEvent],
        bodies: &[Vec<u8>],
    ) -> Result<(), SendFailure> {
        // A request has one `traceparent`, so a batch gets that of its first sampled event.
        let parents = events
            .iter()
            .filter_map(|outbound| TraceParent::of(&outbound.trace));
        let parent = parents.min_by_key(|parent| !parent.is_sampled);
        // The loop runs at most twice, because only its first pass can find an open connection.
        loop {
            let (mut connection, is_reused) = match self.connection.take() {
                Some((settings, connection)) if settings == *sink => (connection, true),
                _ => (connection::open(sink).await?, false),
            };
            let sent_ns = steady_ns();
            let outcome = connection.send(events, bodies, parent).await;
            if outcome
                .as_ref()
                .is_err_and(|failure| connection.may_have_taken(failure))
            {
                queue.doubt(events.len());
            }
            match outcome {
                // A server may close an idle connection at any time, which is not worth a report.
                Err(SendFailure::NoResponse(_)) if is_reused => continue,
                Err(failure) => {
                    self.requested_pause = connection.requested_pause();
                    return Err(failure);
                }
                Ok(()) => {}
            }
            let (now_ns, telemetry) = (steady_ns(), &mut self.driver.lock().telemetry);
            for outbound in events {
                telemetry.confirmed(outbound, connection.receiver(), sent_ns, now_ns);
            }
            self.connection = Some((sink.clone(), connection));
            return Ok(());
        }
    }
}
