//! Takes one outlet's events to its sink: in order, and again until the sink has them.

use std::pin::pin;
use std::sync::Arc;
use std::time::Duration;

use leafward_endpoint::Sink;
use leafward_trace::names::receiver;
use tokio::time::{sleep, timeout};

use super::outlet::Outlet;
use super::publisher::Publisher;
use super::webhook::Webhook;
use crate::clock::steady_ns;
use crate::dial::Backoff;
use crate::driver::NodeDriver;
use crate::telemetry::{OutboundEvent, TraceParent};

const BATCH_MAX_EVENTS: usize = 256;
/// A batch ends with the event that takes it past this.
const BATCH_MAX_BYTES: usize = 64 << 10;
const ANSWER_TIMEOUT: Duration = Duration::from_secs(30);
/// Thousands of rules must not hold a connection each.
const IDLE_TIMEOUT: Duration = Duration::from_secs(10);

pub enum Failure {
    /// There was no answer.
    Lost(String),
    Refused(String),
    /// The answer finds fault with the body.
    RefusedBody(String),
}

impl Failure {
    pub fn into_cause(self) -> String {
        let (Failure::Lost(cause) | Failure::Refused(cause) | Failure::RefusedBody(cause)) = self;
        cause
    }
}

impl From<String> for Failure {
    fn from(cause: String) -> Self {
        Failure::Lost(cause)
    }
}

enum Line {
    Webhook(Webhook),
    Publisher(Publisher),
}

#[derive(Default)]
struct Courier {
    line: Option<(Sink, Line)>,
    /// The webhook has objected to an array, so it gets one event at a time.
    takes_no_arrays: bool,
}

pub async fn run(driver: Arc<NodeDriver>, outlet: Arc<Outlet>) {
    let (mut courier, mut backoff) = (Courier::default(), Backoff::default());
    loop {
        let mut edited = pin!(outlet.was_edited.notified());
        let Some(batch) = outlet.front(if courier.takes_no_arrays {
            1
        } else {
            BATCH_MAX_EVENTS
        }) else {
            driver.notify_changed();
            courier.takes_no_arrays = false;
            if courier.line.is_some()
                && timeout(IDLE_TIMEOUT, outlet.has_work.notified())
                    .await
                    .is_err()
            {
                courier.hang_up().await;
            } else if courier.line.is_none() {
                if driver.lock().sinks.close_if_done(&outlet) {
                    return;
                }
                outlet.has_work.notified().await;
            }
            continue;
        };
        let bodies = encode(&batch.events);
        let events = &batch.events[..bodies.len()];
        let attempt = async {
            // Boxed, so that a courier at rest is small.
            match Box::pin(courier.send(&batch.sink, &bodies, parent_of(events))).await {
                Ok(sent_ns) => {
                    note_arrival(&driver, &batch.sink, events, sent_ns);
                    outlet.confirm(bodies.len());
                    backoff = Backoff::default();
                }
                Err(cause) => {
                    outlet.fail(cause);
                    driver.notify_changed();
                    sleep(backoff.next_pause()).await;
                }
            }
        };
        tokio::select! {
            biased;
            () = attempt => {}
            () = &mut edited => (courier, backoff) = Default::default(),
        }
    }
}

/// A request has one `traceparent`, so that of an array is its first sampled event's.
fn parent_of(events: &[OutboundEvent]) -> Option<TraceParent> {
    let parents = events
        .iter()
        .filter_map(|outbound| TraceParent::of(&outbound.trace));
    parents.min_by_key(|parent| !parent.is_sampled)
}

fn note_arrival(driver: &NodeDriver, sink: &Sink, events: &[OutboundEvent], sent_ns: i64) {
    let receiver = match sink.topic() {
        Some(_) => receiver::MQTT,
        None => receiver::WEBHOOK,
    };
    let (now_ns, telemetry) = (steady_ns(), &mut driver.lock().telemetry);
    for outbound in events {
        telemetry.confirmed(outbound, receiver, sent_ns, now_ns);
    }
}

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

impl Courier {
    /// Gives when the try that succeeded was sent.
    async fn send(
        &mut self,
        sink: &Sink,
        bodies: &[Vec<u8>],
        parent: Option<TraceParent>,
    ) -> Result<i64, String> {
        let timed_out = |_| format!("it has not answered within {} s", ANSWER_TIMEOUT.as_secs());
        let outcome = timeout(ANSWER_TIMEOUT, self.try_send(sink, bodies, parent))
            .await
            .map_err(timed_out)?;
        self.takes_no_arrays |= matches!(outcome, Err(Failure::RefusedBody(_))) && bodies.len() > 1;
        outcome.map_err(Failure::into_cause)
    }

    async fn try_send(
        &mut self,
        sink: &Sink,
        bodies: &[Vec<u8>],
        parent: Option<TraceParent>,
    ) -> Result<i64, Failure> {
        if let Some((_, mut line)) = self.line.take().filter(|(to, _)| to == sink) {
            match line.send(bodies, parent).await {
                Ok(sent_ns) => {
                    self.line = Some((sink.clone(), line));
                    return Ok(sent_ns);
                }
                // A server may close an idle connection at any time, and that is no fault.
                Err(Failure::Lost(_)) => {}
                refused => return refused,
            }
        }
        let mut line = match sink {
            Sink::Mqtt { broker, topic } => Line::Publisher(Publisher::open(broker, topic).await?),
            Sink::Webhook(endpoint) => Line::Webhook(Webhook::open(endpoint).await?),
        };
        let sent_ns = line.send(bodies, parent).await?;
        self.line = Some((sink.clone(), line));
        Ok(sent_ns)
    }

    async fn hang_up(&mut self) {
        if let Some((_, Line::Publisher(publisher))) = self.line.take() {
            Box::pin(publisher.close()).await;
        }
    }
}

impl Line {
    async fn send(
        &mut self,
        bodies: &[Vec<u8>],
        parent: Option<TraceParent>,
    ) -> Result<i64, Failure> {
        let sent_ns = steady_ns();
        match self {
            Line::Webhook(webhook) => webhook.post_events(bodies, parent).await?,
            Line::Publisher(publisher) => publisher.publish(bodies).await?,
        }
        Ok(sent_ns)
    }
}
