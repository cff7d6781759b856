//! Takes one outlet's events to its sink: in order, and again until the sink has them.

use std::pin::pin;
use std::sync::Arc;
use std::time::Duration;

use leafward_engine::{Event, Sink};
use tokio::time::{sleep, timeout};

use super::outlet::Outlet;
use super::publisher::Publisher;
use super::webhook::Webhook;
use crate::dial::Backoff;
use crate::station::Station;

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

pub async fn run(station: Arc<Station>, outlet: Arc<Outlet>) {
    let (mut courier, mut backoff) = (Courier::default(), Backoff::default());
    loop {
        let mut edited = pin!(outlet.was_edited.notified());
        let Some(batch) = outlet.front(if courier.takes_no_arrays {
            1
        } else {
            BATCH_MAX_EVENTS
        }) else {
            station.notify_changed();
            courier.takes_no_arrays = false;
            if courier.line.is_some()
                && timeout(IDLE_TIMEOUT, outlet.has_work.notified())
                    .await
                    .is_err()
            {
                courier.hang_up().await;
            } else if courier.line.is_none() {
                if station.lock().sinks.close_if_done(&outlet) {
                    return;
                }
                outlet.has_work.notified().await;
            }
            continue;
        };
        let bodies = encode(&batch.events);
        let attempt = async {
            // Boxed, so that a courier at rest is small.
            match Box::pin(courier.send(&batch.sink, &bodies)).await {
                Ok(()) => {
                    outlet.confirm(&batch, bodies.len());
                    backoff = Backoff::default();
                }
                Err(cause) => {
                    outlet.fail(cause);
                    station.notify_changed();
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

fn encode(events: &[Event]) -> Vec<Vec<u8>> {
    let mut total_bytes = 0;
    let bodies = events.iter().map_while(|event| {
        let body = (total_bytes < BATCH_MAX_BYTES)
            .then(|| serde_json::to_vec(event).unwrap_or_default())?;
        total_bytes += body.len();
        Some(body)
    });
    bodies.collect()
}

impl Courier {
    async fn send(&mut self, sink: &Sink, bodies: &[Vec<u8>]) -> Result<(), String> {
        let timed_out = |_| format!("it has not answered within {} s", ANSWER_TIMEOUT.as_secs());
        match timeout(ANSWER_TIMEOUT, self.try_send(sink, bodies))
            .await
            .map_err(timed_out)?
        {
            Ok(()) => Ok(()),
            Err(Failure::Lost(cause) | Failure::Refused(cause)) => Err(cause),
            Err(Failure::RefusedBody(cause)) => {
                self.takes_no_arrays |= bodies.len() > 1;
                Err(cause)
            }
        }
    }

    async fn try_send(&mut self, sink: &Sink, bodies: &[Vec<u8>]) -> Result<(), Failure> {
        if let Some((_, mut line)) = self.line.take().filter(|(to, _)| to == sink) {
            match line.send(bodies).await {
                Ok(()) => {
                    self.line = Some((sink.clone(), line));
                    return Ok(());
                }
                // A server may close an idle connection at any time, and that is no fault.
                Err(Failure::Lost(_)) => {}
                refused => return refused,
            }
        }
        let mut line = match &sink.topic {
            Some(topic) => Line::Publisher(Publisher::open(&sink.endpoint, topic).await?),
            None => Line::Webhook(Webhook::open(&sink.endpoint).await?),
        };
        line.send(bodies).await?;
        self.line = Some((sink.clone(), line));
        Ok(())
    }

    async fn hang_up(&mut self) {
        if let Some((_, Line::Publisher(publisher))) = self.line.take() {
            Box::pin(publisher.close()).await;
        }
    }
}

impl Line {
    async fn send(&mut self, bodies: &[Vec<u8>]) -> Result<(), Failure> {
        match self {
            Line::Webhook(webhook) => webhook.post(bodies).await,
            Line::Publisher(publisher) => Ok(publisher.publish(bodies).await?),
        }
    }
}
