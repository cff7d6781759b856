//! Exports spans through OpenTelemetry's batch processor and OTLP exporter.
//!
//! The processor batches, encodes and retries on a thread of its own, so no rule waits for it. It
//! does not tell how many spans it holds or loses, so this module counts them on either side.

use std::sync::Arc;
use std::sync::atomic::Ordering::Relaxed;
use std::sync::atomic::{AtomicU64, AtomicUsize};
use std::time::Duration;

use leafward_trace::{Attributes, Span};
use opentelemetry_http::HttpError;
use opentelemetry_otlp::{Protocol, RetryPolicy, WithExportConfig, WithHttpConfig};
use opentelemetry_sdk::Resource;
use opentelemetry_sdk::error::OTelSdkResult;
use opentelemetry_sdk::trace::{
    BatchConfigBuilder, BatchSpanProcessor, SpanData, SpanExporter, SpanProcessor,
};
use tokio::sync::{oneshot, watch};

use super::collector::CollectorClient;
use super::{Export, otlp};
use crate::clock::{steady_ns, wall_ns};

/// How long a stopping agent waits for the collector.
const FLUSH_TIMEOUT: Duration = Duration::from_secs(3);

/// The tracer's end of the export. [`push`](Self::push) never blocks.
pub struct Exporter {
    processor: BatchSpanProcessor,
    export: Export,
    counts: Arc<Counts>,
    /// The skew of the agent's clock, which is added to every time that leaves the agent.
    pub(super) skew_ns: i64,
}

#[derive(Debug, Default)]
pub(super) struct Counts {
    /// The spans in the processor's queue.
    pub queued: AtomicUsize,
    /// The spans of failed exports, and the spans that the collector rejected.
    pub lost: Arc<AtomicU64>,
    /// Whether an attempt has failed for the batch that is being exported.
    pub is_retrying: watch::Sender<bool>,
}

impl Exporter {
    /// Starts the processor's thread. Connections run on the current tokio runtime.
    pub(super) fn start(export: &Export, resource: &Attributes) -> Result<Self, HttpError> {
        Self::start_counting(export, resource, Arc::default())
    }

    fn start_counting(
        export: &Export,
        resource: &Attributes,
        lost: Arc<AtomicU64>,
    ) -> Result<Self, HttpError> {
        let counts = Arc::new(Counts {
            lost,
            ..Counts::default()
        });
        // The pauses are 1, 2, 4 and 8 s, unless the collector asks for longer ones.
        let retries = RetryPolicy::recommended()
            .with_max_retries(4)
            .with_initial_delay(Duration::from_secs(1))
            .with_max_delay(Duration::from_secs(8));
        let inner = opentelemetry_otlp::SpanExporter::builder()
            .with_http()
            .with_http_client(CollectorClient::new(export, counts.clone())?)
            .with_endpoint(export.url.to_string())
            .with_protocol(match export.protocol {
                Protocol::Grpc => Protocol::HttpBinary,
                protocol => protocol,
            })
            .with_retry_policy(retries)
            // This limit would cover all attempts together. The client limits each attempt.
            .with_timeout(Duration::MAX)
            .build()?;
        let batches = BatchConfigBuilder::default()
            .with_max_queue_size(export.queue_size)
            .with_max_export_batch_size(export.batch_size)
            .with_scheduled_delay(export.delay);
        let exporter = CountingExporter(inner, counts.clone());
        let mut processor = BatchSpanProcessor::new(exporter, batches.build());
        let builder = Resource::builder_empty().with_attributes(otlp::key_values(resource.clone()));
        processor.set_resource(&builder.build());
        Ok(Exporter {
            processor,
            export: export.clone(),
            counts,
            skew_ns: 0,
        })
    }

    /// Sets the resource of all later spans. A processor applies a new resource to its queued spans
    /// too, so this starts a second processor, and lets the first one export its queue and stop.
    pub(super) fn set_resource(&mut self, resource: &Attributes) {
        match Self::start_counting(&self.export, resource, self.counts.lost.clone()) {
            Ok(mut next) => {
                next.skew_ns = self.skew_ns;
                tokio::spawn(std::mem::replace(self, next).stop());
            }
            Err(error) => tracing::warn!("spans keep their earlier resource attributes: {error}"),
        }
    }

    /// Returns false if the queue is full, and the span is dropped.
    pub(super) fn push(&mut self, span: Span) -> bool {
        let has_room = self.queued_count() < self.export.queue_size;
        if has_room {
            self.counts.queued.fetch_add(1, Relaxed);
            self.processor.on_end(otlp::span_data(span, self.skew_ns));
        }
        has_room
    }

    pub(super) fn queued_count(&self) -> usize {
        self.counts.queued.load(Relaxed)
    }

    pub(super) fn lost_count(&self) -> u64 {
        self.counts.lost.load(Relaxed)
    }

    /// Exports the queued spans, and waits for that no longer than [`FLUSH_TIMEOUT`]. It does not
    /// wait for retries, so a collector that is down does not delay the stop.
    pub async fn stop(self) {
        let mut is_retrying = self.counts.is_retrying.subscribe();
        let (sender, flushed) = oneshot::channel();
        // A runtime waits for its blocking tasks when it ends, so the flush has a thread of its own.
        std::thread::spawn(move || {
            sender.send(self.processor.shutdown_with_timeout(FLUSH_TIMEOUT))
        });
        let is_flushed = tokio::select! {
            outcome = flushed => matches!(outcome, Ok(Ok(()))),
            Ok(_) = is_retrying.wait_for(|is_retrying| *is_retrying) => false,
        };
        if !is_flushed {
            tracing::warn!("stopping with spans that never reached the collector");
        }
    }
}

/// Counts the spans that leave the queue, and moves them from the steady clock to the wall clock.
#[derive(Debug)]
struct CountingExporter(opentelemetry_otlp::SpanExporter, Arc<Counts>);

impl SpanExporter for CountingExporter {
    async fn export(&self, mut batch: Vec<SpanData>) -> OTelSdkResult {
        let (CountingExporter(inner, counts), span_count) = (self, batch.len());
        counts.queued.fetch_sub(span_count, Relaxed);
        let [wall, steady] = [wall_ns(), steady_ns()].map(|ns| Duration::from_nanos(ns as u64));
        for span in &mut batch {
            span.start_time = span.start_time + wall - steady;
            span.end_time = span.end_time + wall - steady;
        }
        let outcome = inner.export(batch).await;
        counts.is_retrying.send_replace(false);
        outcome.inspect_err(|_| {
            counts.lost.fetch_add(span_count as u64, Relaxed);
        })
    }

    fn set_resource(&mut self, resource: &Resource) {
        self.0.set_resource(resource);
    }
}
