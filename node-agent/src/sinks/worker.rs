//! The task that sends one queue's events to its sink: in order, and at least once.

use std::pin::pin;
use std::sync::Arc;
use std::time::Duration;

use leafward_endpoint::{Sink, SinkKind};
use leafward_trace::names::receiver;
use tokio::time::{Instant, sleep, sleep_until, timeout, timeout_at};

use super::connection::{self, Message, Scope, SendFailure, SinkConnection, takes};
use super::pacing::{Failure, Pacing};
use super::queue::{Batch, SinkQueue};
use crate::clock::steady_ns;
use crate::driver::NodeDriver;
use crate::telemetry::TraceParent;

/// A batch ends with the event that takes it past this size.
const BATCH_MAX_BYTES: usize = 64 << 10;
pub const SEND_TIMEOUT: Duration = Duration::from_secs(30);
/// The longest pause that a sink can ask for, so that one wrong answer cannot silence it for days.
const REQUESTED_PAUSE_MAX: Duration = Duration::from_secs(3600);
/// An idle connection is closed, so that thousands of rules do not hold one each.
const IDLE_TIMEOUT: Duration = Duration::from_secs(10);

struct SinkWorker {
    driver: Arc<NodeDriver>,
    /// The open connection, and the settings with which it was made.
    connection: Option<(Sink, Box<dyn SinkConnection>)>,
    pacing: Pacing,
    /// How many of the batch's events the present attempt covers.
    count: usize,
    /// The pause that the sink has asked for in the present attempt.
    requested_pause: Option<Duration>,
}

enum Outcome {
    Confirmed,
    /// A template has failed for the batch's first event, so nothing was sent.
    TemplateFailed(String),
}

/// Returns when the queue is closed.
pub async fn run(driver: Arc<NodeDriver>, queue: Arc<SinkQueue>) {
    let mut worker = SinkWorker {
        driver,
        connection: None,
        pacing: Pacing::new(),
        count: 0,
        requested_pause: None,
    };
    loop {
        let interrupted = pin!(queue.interrupt.notified());
        let scope = worker.scope();
        let Some(batch) = queue.front(worker.pacing.batch_max_events(), scope.now) else {
            // An idle worker must not keep an old context alive.
            drop(scope);
            worker.driver.notify_changed();
            if worker.connection.is_none() {
                if worker.driver.lock().sinks.close_if_done(&queue) {
                    return;
                }
                match queue.retry_at() {
                    Some(due) => drop(timeout_at(due, queue.has_work.notified()).await),
                    None => queue.has_work.notified().await,
                }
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
            () = Box::pin(worker.attempt(&queue, batch, scope)) => {}
            () = interrupted => (worker.connection, worker.pacing) = (None, Pacing::new()),
        }
    }
}

/// Encodes as many events as fit in a request. Also returns how many of the batch's events that
/// covers, which includes those that the sink does not take. The sink takes the first event.
fn encode(
    connection: &dyn SinkConnection,
    batch: &Batch,
    scope: &Scope,
) -> Result<(Vec<Message>, usize), String> {
    let (mut messages, mut total_bytes) = (Vec::new(), 0);
    for (index, outbound) in batch.events.iter().enumerate() {
        if total_bytes >= BATCH_MAX_BYTES || (index > 0 && !connection.takes_batches()) {
            return Ok((messages, index));
        } else if takes(&batch.sink.filter, &outbound.event) {
            let message = match connection.encode(&outbound.event, scope) {
                Ok(message) => message,
                Err(cause) if index == 0 => return Err(cause),
                Err(_) => return Ok((messages, index)),
            };
            total_bytes += message.body.len() + message.topic.len();
            messages.push(message);
        }
    }
    Ok((messages, batch.events.len()))
}

fn receiver_of(sink: &Sink) -> &'static str {
    match sink.kind {
        SinkKind::Webhook(_) => receiver::WEBHOOK,
        SinkKind::Mqtt(_) => receiver::MQTT,
        SinkKind::Alertmanager(_) => receiver::ALERTMANAGER,
        SinkKind::Ntfy => receiver::NTFY,
        SinkKind::Slack => receiver::SLACK,
    }
}

impl SinkWorker {
    fn scope(&self) -> Scope {
        let state = &mut *self.driver.lock();
        let context = state.node().map(|node| node.config().context.clone());
        Scope {
            context: context.unwrap_or_default(),
            now: state.now(),
            is_test: false,
        }
    }

    /// Sends as much of the batch as fits in a request, and pauses if that fails.
    async fn attempt(&mut self, queue: &SinkQueue, batch: Batch, scope: Scope) {
        // An event must not leave after it has expired, however long the connection takes.
        let lifetime = batch.expires_at().map(|end| end.since(scope.now));
        let patience = lifetime.map_or(SEND_TIMEOUT, |lifetime| lifetime.min(SEND_TIMEOUT));
        self.count = batch.events.len();
        let outcome = tokio::select! {
            biased;
            () = sleep_until(Instant::now() + patience) => None,
            outcome = self.send(queue, &batch, &scope) => Some(outcome),
        };
        let (count, requested_pause) = (self.count, self.requested_pause.take());
        let (failure, mut cause) = match outcome {
            Some(Ok(Outcome::Confirmed)) => {
                self.pacing.succeeded(count);
                return queue.confirm(&batch, count);
            }
            Some(Ok(Outcome::TemplateFailed(cause))) => {
                queue.hold_back(&batch, &cause);
                // Nothing has waited for the network, and other tasks must get their turn.
                return tokio::task::yield_now().await;
            }
            Some(Err(SendFailure::RefusedBody(cause))) => (Failure::ContentRefused, cause),
            Some(Err(SendFailure::Refused(cause))) if requested_pause.is_some() => {
                (Failure::Throttled, cause)
            }
            Some(Err(failure)) => (Failure::Other, failure.into_cause()),
            None => {
                queue.doubt(count);
                let cause = match patience {
                    SEND_TIMEOUT => format!("within {} s", SEND_TIMEOUT.as_secs()),
                    _ => "before the event expired".to_owned(),
                };
                (Failure::TimedOut, format!("it has not answered {cause}"))
            }
        };
        let verdict = self.pacing.failed(count, failure, Instant::now());
        let requested_pause = requested_pause.unwrap_or_default().min(REQUESTED_PAUSE_MAX);
        queue.pause_for(requested_pause);
        if verdict.sets_aside {
            queue.set_aside(&batch, &cause);
        } else {
            if !requested_pause.is_zero() {
                let seconds = requested_pause.as_secs_f64().ceil();
                cause += &format!("; at its request, the next attempt comes after {seconds} s");
            }
            queue.fail(cause);
        }
        drop((batch, scope));
        self.driver.notify_changed();
        sleep(verdict.pause.max(requested_pause)).await;
    }

    async fn send(
        &mut self,
        queue: &SinkQueue,
        batch: &Batch,
        scope: &Scope,
    ) -> Result<Outcome, SendFailure> {
        let sink = &batch.sink;
        // The loop runs at most twice, because only its first pass can find an open connection.
        loop {
            let (mut connection, is_reused) = match self.connection.take() {
                Some((settings, connection)) if settings == *sink => (connection, true),
                _ => (connection::open(sink).await?, false),
            };
            let messages = match encode(&*connection, batch, scope) {
                Ok((messages, count)) => {
                    self.count = count;
                    messages
                }
                Err(cause) => {
                    self.connection = Some((sink.clone(), connection));
                    return Ok(Outcome::TemplateFailed(cause));
                }
            };
            // A repeat is not the end of any trace, and its age is no delay.
            let traced = batch.events[..self.count].iter();
            let traced = traced.filter(|one| !batch.is_repeat && takes(&sink.filter, &one.event));
            // A request has one `traceparent`, so a batch gets that of its first sampled event.
            let parents = traced.clone().filter_map(|one| TraceParent::of(&one.trace));
            let parent = parents.min_by_key(|parent| !parent.is_sampled);
            let sent_ns = steady_ns();
            let outcome = connection.send(&messages, parent).await;
            if outcome
                .as_ref()
                .is_err_and(|failure| connection.may_have_taken(failure))
            {
                queue.doubt(self.count);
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
            for outbound in traced {
                telemetry.confirmed(outbound, receiver_of(sink), sent_ns, now_ns);
            }
            self.connection = Some((sink.clone(), connection));
            return Ok(Outcome::Confirmed);
        }
    }
}
