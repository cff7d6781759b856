//! The task that sends one queue's events to its sink: in order, and at least once.

use std::pin::pin;
use std::sync::Arc;
use std::time::Duration;

use leafward_endpoint::Sink;
use tokio::time::{sleep, timeout};

use super::connection::{self, SendFailure, SinkConnection};
use super::queue::SinkQueue;
use crate::clock::steady_ns;
use crate::dial::retry_backoff;
use crate::driver::NodeDriver;
use crate::telemetry::{OutboundEvent, TraceParent};

const BATCH_MAX_EVENTS: usize = 256;
/// A batch ends with the event that takes it past this size.
const BATCH_MAX_BYTES: usize = 64 << 10;
const SEND_TIMEOUT: Duration = Duration::from_secs(30);
/// An idle connection is closed, so that thousands of rules do not hold one each.
const IDLE_TIMEOUT: Duration = Duration::from_secs(10);

struct SinkWorker {
    driver: Arc<NodeDriver>,
    /// The open connection, and the settings with which it was made.
    connection: Option<(Sink, Box<dyn SinkConnection>)>,
    /// Drops to 1 when the sink refuses a batch, until the queue is empty.
    batch_max_events: usize,
}

/// Returns when the queue is closed.
pub async fn run(driver: Arc<NodeDriver>, queue: Arc<SinkQueue>) {
    let mut worker = SinkWorker {
        driver,
        connection: None,
        batch_max_events: BATCH_MAX_EVENTS,
    };
    let mut backoff = retry_backoff();
    loop {
        let interrupted = pin!(queue.interrupt.notified());
        let Some(batch) = queue.front(worker.batch_max_events) else {
            worker.driver.notify_changed();
            worker.batch_max_events = BATCH_MAX_EVENTS;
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
        let attempt = async {
            // The future is boxed, so that an idle worker takes little memory.
            match Box::pin(worker.deliver(&batch.sink, &batch.events)).await {
                Ok(count) => {
                    queue.confirm(count);
                    backoff.reset();
                }
                Err(cause) => {
                    queue.fail(cause);
                    worker.driver.notify_changed();
                    sleep(backoff.next_delay()).await;
                }
            }
        };
        tokio::select! {
            biased;
            () = attempt => {}
            () = interrupted => {
                (worker.connection, worker.batch_max_events) = (None, BATCH_MAX_EVENTS);
                backoff.reset();
            }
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
    /// Makes one attempt, and returns how many of `events` the sink has confirmed.
    async fn deliver(&mut self, sink: &Sink, events: &[OutboundEvent]) -> Result<usize, String> {
        let bodies = encode(events);
        let sending = self.send(sink, &events[..bodies.len()], &bodies);
        match timeout(SEND_TIMEOUT, sending).await {
            Ok(Ok(())) => Ok(bodies.len()),
            Ok(Err(SendFailure::NoResponse(cause) | SendFailure::Refused(cause))) => Err(cause),
            Ok(Err(SendFailure::RefusedBody(cause))) => {
                if bodies.len() > 1 {
                    self.batch_max_events = 1;
                }
                Err(cause)
            }
            Err(_) => Err(format!(
                "it has not answered within {} s",
                SEND_TIMEOUT.as_secs()
            )),
        }
    }

    async fn send(
        &mut self,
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
            match connection.send(bodies, parent).await {
                // A server may close an idle connection at any time, which is not worth a report.
                Err(SendFailure::NoResponse(_)) if is_reused => continue,
                outcome => outcome?,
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
