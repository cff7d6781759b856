//! Lengthens a cause's chain, and queues the spans of those that are sampled.

use std::sync::Arc;

use leafward_engine::Event;
use leafward_protocol::TraceContext;
use leafward_trace::names::{attribute, span};
use leafward_trace::{Attributes, Part, Span, SpanKind};
use tokio::sync::Notify;

use super::{Sampler, delay_of};

/// Past its bound new spans are dropped, and counted.
pub struct SpanQueue {
    spans: std::collections::VecDeque<Span>,
    capacity: usize,
    batch_size: usize,
    /// Not yet told to its reader.
    pub dropped_count: u64,
    /// Signals the first span, and a full batch.
    pub has_grown: Arc<Notify>,
}

impl SpanQueue {
    pub fn new(capacity: usize, batch_size: usize) -> Self {
        SpanQueue {
            spans: Default::default(),
            capacity,
            batch_size,
            dropped_count: 0,
            has_grown: Arc::default(),
        }
    }

    fn push(&mut self, span: Span) -> bool {
        let has_room = self.len() < self.capacity;
        if has_room {
            self.spans.push_back(span);
            if self.len() == 1 || self.len() == self.batch_size {
                self.has_grown.notify_one();
            }
        }
        self.dropped_count += u64::from(!has_room);
        has_room
    }

    pub fn len(&self) -> usize {
        self.spans.len()
    }

    pub fn has_batch(&self) -> bool {
        self.len() >= self.batch_size
    }

    pub fn take_batch(&mut self) -> Vec<Span> {
        self.spans
            .drain(..self.len().min(self.batch_size))
            .collect()
    }
}

/// Its times are those of [`crate::clock::steady_ns`].
pub struct Tracer {
    pub node: Arc<str>,
    pub resource: Arc<Attributes>,
    pub sampler: Sampler,
    /// For the collector.
    pub export: Option<SpanQueue>,
    /// For a Scenario's runner.
    pub recording: Option<SpanQueue>,
    pub dropped_count: u64,
    pub(super) random: fastrand::Rng,
}

impl Tracer {
    pub fn new(node: Arc<str>, resource: Attributes) -> Self {
        use std::hash::{BuildHasher, RandomState};
        Tracer {
            random: fastrand::Rng::with_seed(RandomState::new().hash_one(&node)),
            node,
            resource: Arc::new(resource),
            sampler: Sampler::default(),
            export: None,
            recording: None,
            dropped_count: 0,
        }
    }

    /// While it is off, a trace passes through this agent with a gap.
    pub fn is_on(&self) -> bool {
        self.export.is_some() || self.recording.is_some()
    }

    pub fn queued_count(&self) -> usize {
        self.export
            .iter()
            .chain(&self.recording)
            .map(SpanQueue::len)
            .sum()
    }

    /// A trace of its own, for what is rare enough to need no sampling.
    pub fn lone_cause(&mut self, at_ns: i64) -> TraceContext {
        TraceContext {
            trace_id: self.random.u128(1..),
            is_sampled: true,
            until_ns: at_ns,
            ..TraceContext::default()
        }
    }

    pub(super) fn extend(
        &mut self,
        cause: &mut TraceContext,
        (name, part): (&'static str, Part),
        until_ns: i64,
        attributes: impl FnOnce() -> Attributes,
    ) {
        let end_ns = until_ns.max(cause.until_ns);
        if cause.is_sampled && self.is_on() {
            cause.span_id = self.record(cause, name, end_ns, attributes());
        }
        let sum_ns = match part {
            Part::Transfer => &mut cause.transfer_ns,
            Part::Reasoning => &mut cause.reasoning_ns,
            Part::Idle => &mut cause.idle_ns,
        };
        *sum_ns = sum_ns.saturating_add(end_ns.saturating_sub(cause.until_ns));
        cause.until_ns = end_ns;
    }

    pub fn wait(&mut self, cause: &mut TraceContext, until_ns: i64) {
        self.extend(
            cause,
            (span::QUEUE, Part::Idle),
            until_ns,
            Attributes::default,
        );
    }

    /// Brings a cause from the sender's clock to this one.
    pub fn transfer(
        &mut self,
        cause: &mut TraceContext,
        length_ns: i64,
        received_ns: i64,
        attributes: impl FnOnce() -> Attributes,
    ) {
        cause.until_ns = received_ns.saturating_sub(length_ns.max(0));
        self.extend(
            cause,
            (span::TRANSFER, Part::Transfer),
            received_ns,
            attributes,
        );
    }

    /// A span of no length, at the end of the chain.
    pub fn mark(
        &mut self,
        cause: &TraceContext,
        name: &'static str,
        attributes: impl FnOnce() -> Attributes,
    ) {
        if cause.is_sampled && self.is_on() {
            self.record(cause, name, cause.until_ns, attributes());
        }
    }

    pub fn event(&mut self, cause: &TraceContext, event: &Event) {
        self.mark(cause, span::EVENT, || describe(event));
    }

    pub fn delivery(&mut self, cause: &TraceContext, event: &Event, receiver: &'static str) {
        self.mark(cause, span::DELIVERY, || {
            let mut attributes = describe(event).with(attribute::RECEIVER, receiver);
            delay_of(cause).write_attributes(&mut attributes);
            attributes
        });
    }

    fn record(
        &mut self,
        cause: &TraceContext,
        name: &'static str,
        end_ns: i64,
        attributes: Attributes,
    ) -> u64 {
        let span_id = self.random.u64(1..);
        let span = Span {
            trace_id: cause.trace_id,
            span_id,
            parent_id: (cause.span_id != 0).then_some(cause.span_id),
            name: name.into(),
            kind: match name {
                span::READING | span::TRANSFER => SpanKind::Consumer,
                _ => SpanKind::Internal,
            },
            start_ns: cause.until_ns,
            end_ns,
            attributes,
            resource: self.resource.clone(),
        };
        let is_kept = match (&mut self.export, &mut self.recording) {
            (Some(export), Some(recording)) => export.push(span.clone()) & recording.push(span),
            (Some(queue), None) | (None, Some(queue)) => queue.push(span),
            (None, None) => true,
        };
        self.dropped_count += u64::from(!is_kept);
        span_id
    }
}

/// Never its values, which may stem from a confined reading.
fn describe(event: &Event) -> Attributes {
    Attributes::default()
        .with(attribute::EVENT_ID, event.id().to_string())
        .with(attribute::EVENT_KIND, event.kind.as_str())
        .with(attribute::EVENT_NODE, event.node.clone())
        .with(attribute::RULE, event.conclusion.rule.clone())
}
