//! Takes queued spans to a collector, in a task that no rule waits for.

use std::io;
use std::sync::Arc;
use std::time::Duration;

use hyper::header::{CONTENT_TYPE, HeaderValue};
use hyper_util::rt::TokioIo;
use leafward_client::transport::{describe, root_cause};
use leafward_trace::{Span, Writer};
use opentelemetry_proto::tonic::collector::trace::v1::ExportTraceServiceRequest;
use opentelemetry_proto::tonic::collector::trace::v1::trace_service_client::TraceServiceClient;
use prost::Message;
use tokio::sync::oneshot;
use tokio::task::JoinSet;
use tokio::time::{sleep, timeout};
use tonic::metadata::MetadataMap;
use tonic::transport::{Channel, Endpoint};
use tower::service_fn;

use super::settings::Protocol;
use super::{Export, SpanQueue, otlp};
use crate::clock::{steady_ns, wall_ns};
use crate::dial::dial_for;
use crate::driver::NodeDriver;
use crate::sinks::Webhook;
use crate::warning::ThrottledWarning;

/// Before each try of one batch. The second is at once, as a kept connection may have been closed.
const PAUSES_MS: [u64; 5] = [0, 0, 1000, 4000, 10_000];
/// How long a stopping agent waits for the collector.
const FLUSH_TIMEOUT: Duration = Duration::from_secs(3);

pub struct Exporter {
    stop: oneshot::Sender<()>,
    task: JoinSet<()>,
}

impl Exporter {
    pub fn start(driver: Arc<NodeDriver>, export: Export) -> Self {
        let ((stop, stopped), mut task) = (oneshot::channel(), JoinSet::new());
        let courier = Courier {
            driver,
            export,
            line: None,
            batch: Vec::new(),
            reminder: ThrottledWarning::default(),
        };
        task.spawn(courier.run(stopped));
        Exporter { stop, task }
    }

    /// Sends what is queued. Call it once nothing makes spans any more.
    pub async fn stop(mut self) {
        drop(self.stop);
        if timeout(FLUSH_TIMEOUT, self.task.join_next()).await.is_err() {
            tracing::warn!("stopping with spans that never reached the collector");
        }
    }
}

enum Line {
    Grpc(TraceServiceClient<Channel>),
    Http(Webhook),
}

struct Courier {
    driver: Arc<NodeDriver>,
    export: Export,
    line: Option<Line>,
    /// Kept here, so that a stop in the middle of a try does not lose it.
    batch: Vec<Span>,
    reminder: ThrottledWarning,
}

impl Courier {
    async fn run(mut self, stopped: oneshot::Receiver<()>) {
        tokio::select! {
            () = self.keep_sending() => {}
            _ = stopped => {}
        }
        while self.fill_batch() && self.send_batch(&PAUSES_MS[..2]).await {}
    }

    fn with_queue<T>(&self, read: impl FnOnce(&mut SpanQueue) -> T) -> Option<T> {
        self.driver
            .lock()
            .telemetry
            .tracer
            .export
            .as_mut()
            .map(read)
    }

    async fn keep_sending(&mut self) {
        let Some(has_grown) = self.with_queue(|queue| queue.has_grown.clone()) else {
            return;
        };
        loop {
            while self.with_queue(|queue| queue.len()) == Some(0) {
                has_grown.notified().await;
            }
            let (driver, delay) = (&self.driver, self.export.delay);
            let filled = async {
                while !driver
                    .lock()
                    .telemetry
                    .tracer
                    .export
                    .iter()
                    .any(SpanQueue::has_batch)
                {
                    has_grown.notified().await;
                }
            };
            drop(timeout(delay, filled).await);
            self.fill_batch();
            self.send_batch(&PAUSES_MS).await;
        }
    }

    /// Gives whether there is anything to send.
    fn fill_batch(&mut self) -> bool {
        if self.batch.is_empty() {
            self.batch = self.with_queue(SpanQueue::take_batch).unwrap_or_default();
            let skew_ns = self.driver.lock().stepper.skew_ns();
            otlp::shift(&mut self.batch, wall_ns() - steady_ns() + skew_ns);
        }
        !self.batch.is_empty()
    }

    /// Gives whether the collector took it. Either way the batch is done with.
    async fn send_batch(&mut self, pauses_ms: &[u64]) -> bool {
        let (mut taken_count, span_count) = (None, self.batch.len() as u64);
        for &pause_ms in pauses_ms {
            if pause_ms > 0 {
                sleep(Duration::from_millis(pause_ms)).await;
            }
            let outcome = timeout(self.export.timeout, Box::pin(self.try_send())).await;
            match outcome.unwrap_or_else(|_| Err("it does not answer".into())) {
                Ok(rejected_count) => {
                    taken_count = Some(span_count.saturating_sub(rejected_count));
                    break;
                }
                Err(cause) if pause_ms > 0 || pauses_ms.len() < PAUSES_MS.len() => {
                    let url = &self.export.endpoint.url;
                    self.reminder
                        .warn(format!("cannot export spans to {url}: {cause}"));
                }
                Err(_) => {}
            }
        }
        self.batch.clear();
        self.driver.lock().telemetry.tracer.dropped_count += span_count - taken_count.unwrap_or(0);
        taken_count.is_some()
    }

    /// Gives how many spans the collector says that it has rejected.
    async fn try_send(&mut self) -> Result<u64, String> {
        let mut line = match self.line.take() {
            Some(line) => line,
            None => open(&self.export).await?,
        };
        let mut headers = self.export.headers.clone();
        let rejected_count = match &mut line {
            Line::Grpc(client) => {
                let mut call = tonic::Request::new(request(&self.batch));
                *call.metadata_mut() = MetadataMap::from_headers(headers);
                let answer =
                    client
                        .export(call)
                        .await
                        .map_err(|status| match std::error::Error::source(&status) {
                            Some(_) => describe(&status),
                            // Its message may echo the headers.
                            None => format!("it answers {:?}", status.code()),
                        })?;
                answer
                    .into_inner()
                    .partial_success
                    .map_or(0, |part| part.rejected_spans.max(0) as u64)
            }
            Line::Http(webhook) => {
                let (kind, body) = match self.export.protocol {
                    Protocol::Json => (
                        "application/json",
                        json(&self.batch).map_err(|error| error.to_string())?,
                    ),
                    _ => (
                        "application/x-protobuf",
                        request(&self.batch).encode_to_vec(),
                    ),
                };
                headers.insert(CONTENT_TYPE, HeaderValue::from_static(kind));
                webhook
                    .post(body, headers)
                    .await
                    .map_err(|failure| failure.into_cause())?;
                0
            }
        };
        self.line = Some(line);
        Ok(rejected_count)
    }
}

async fn open(export: &Export) -> Result<Line, String> {
    let endpoint = export.endpoint.clone();
    if export.protocol != Protocol::Grpc {
        return Webhook::open(&endpoint).await.map(Line::Http);
    }
    // The handshake is the connector's work, so tonic is not told of it.
    let scheme = if endpoint.url.scheme.is_tls() {
        "https"
    } else {
        "http"
    };
    let authority = endpoint.url.authority();
    let origin = format!("{scheme}://{authority}")
        .parse()
        .map_err(|_| "the URL's host is not valid")?;
    let target =
        Endpoint::from_shared(format!("http://{authority}")).map_err(|error| root_cause(&error))?;
    let connector = service_fn(move |_| {
        let endpoint = endpoint.clone();
        async move {
            dial_for(&endpoint, &[b"h2"])
                .await
                .map(TokioIo::new)
                .map_err(io::Error::other)
        }
    });
    let channel = target
        .origin(origin)
        .connect_with_connector(connector)
        .await;
    let channel = channel.map_err(|error| root_cause(&error))?;
    Ok(Line::Grpc(TraceServiceClient::new(channel)))
}

fn request(spans: &[Span]) -> ExportTraceServiceRequest {
    let groups = spans.chunk_by(|a, b| Arc::ptr_eq(&a.resource, &b.resource));
    ExportTraceServiceRequest {
        resource_spans: groups
            .map(|spans| otlp::encode(&spans[0].resource, spans))
            .collect(),
    }
}

fn json(spans: &[Span]) -> io::Result<Vec<u8>> {
    let mut writer = Writer::new(Vec::new());
    writer.write(spans)?;
    writer.finish()
}
