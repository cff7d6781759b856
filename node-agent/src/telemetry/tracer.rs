//! Extends traces, and queues the spans of those that are sampled.

use std::sync::Arc;

use leafward_engine::Event;
use leafward_protocol::TraceContext;
use leafward_trace::names::{attribute, span};
use leafward_trace::{Attributes, Span, SpanKind};
use tokio::sync::Notify;

use super::export::Exporter;
use super::{Sampler, delay_of};

/// The spans of a recording, which wait for its reader. When the queue is full, new spans are dropped and counted.
pub struct SpanQueue {
    spans: std::collections::VecDeque<Span>,
    capacity: usize,
    batch_size: usize,
    /// How many spans were dropped since the reader last reset this count.
    pub dropped_count: u64,
    /// Signals the first span, a full batch, and the queue's closing.
    pub has_grown: Arc<Notify>,
    /// Tells the reader to end once it has emptied the queue.
    pub is_closed: bool,
}

impl SpanQueue {
    pub fn new(capacity: usize, batch_size: usize) -> Self {
        SpanQueue {
            spans: Default::default(),
            capacity,
            batch_size,
            dropped_count: 0,
            has_grown: Arc::default(),
            is_closed: false,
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

    fn len(&self) -> usize {
        self.spans.len()
    }

    pub fn is_empty(&self) -> bool {
        self.spans.is_empty()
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

/// Makes the spans of one agent. All times are on the clock of [`crate::clock::steady_ns`].
///
/// A trace is a chain: each span starts where the previous one ended, and a [`TraceContext`] is the
/// chain's current end. The context sums up the delay even if the trace is not sampled.
pub struct Tracer {
    pub node: Arc<str>,
    resource: Arc<Attributes>,
    pub(super) sampler: Sampler,
    pub(super) exporter: Option<Exporter>,
    /// The spans for an [extension](crate::extension).
    pub recording: Option<SpanQueue>,
    /// How many spans found a queue full.
    overflow_count: u64,
    pub(super) random: fastrand::Rng,
}

impl Tracer {
    pub fn new(node: Arc<str>, resource: Attributes) -> Self {
        use std::hash::{BuildHasher, RandomState};
        let seed = RandomState::new().hash_one(&node);
        Tracer::with_seed(node, resource, seed)
    }

    /// The seed decides the ids of the spans, and which traces are sampled.
    pub fn with_seed(node: Arc<str>, resource: Attributes, seed: u64) -> Self {
        Tracer {
            random: fastrand::Rng::with_seed(seed),
            node,
            resource: Arc::new(resource),
            sampler: Sampler::default(),
            exporter: None,
            recording: None,
            overflow_count: 0,
        }
    }

    /// Returns whether anything reads spans. If not, a trace has a gap where it passes this agent.
    pub fn is_on(&self) -> bool {
        self.exporter.is_some() || self.recording.is_some()
    }

    /// Returns the attributes that describe this agent, which all its spans share.
    pub fn resource(&self) -> &Arc<Attributes> {
        &self.resource
    }

    /// Replaces the sampler and the resource, as a Scenario does before each run.
    pub fn reconfigure(&mut self, sampler: Sampler, resource: Attributes) {
        if let Some(exporter) = &mut self.exporter
            && resource != *self.resource
        {
            exporter.set_resource(&resource);
        }
        (self.sampler, self.resource) = (sampler, Arc::new(resource));
    }

    pub(super) fn queued_count(&self) -> usize {
        self.exporter.as_ref().map_or(0, Exporter::queued_count)
            + self.recording.as_ref().map_or(0, SpanQueue::len)
    }

    pub(super) fn dropped_count(&self) -> u64 {
        self.overflow_count + self.exporter.as_ref().map_or(0, Exporter::lost_count)
    }

    /// Closes the recording's queue, and wakes its reader.
    pub fn end_recording(&mut self) {
        if let Some(queue) = &mut self.recording {
            queue.is_closed = true;
            queue.has_grown.notify_one();
        }
    }

    /// Starts a trace that is always sampled, for things that are rare.
    pub fn new_trace(&mut self, at_ns: i64) -> TraceContext {
        TraceContext {
            trace_id: self.random.u128(1..),
            is_sampled: true,
            until_ns: at_ns,
            ..TraceContext::default()
        }
    }

    /// Adds a span that ends at `until_ns`, and adds its length to the matching part of the delay.
    pub(super) fn extend(
        &mut self,
        trace: &mut TraceContext,
        name: &'static str,
        until_ns: i64,
        attributes: impl FnOnce() -> Attributes,
    ) {
        let end_ns = until_ns.max(trace.until_ns);
        if trace.is_sampled && self.is_on() {
            trace.span_id = self.record(trace, name, end_ns, attributes());
        }
        let sum_ns = match name {
            span::TRANSFER => &mut trace.transfer_ns,
            span::STEP => &mut trace.reasoning_ns,
            _ => &mut trace.idle_ns,
        };
        *sum_ns = sum_ns.saturating_add(end_ns.saturating_sub(trace.until_ns));
        trace.until_ns = end_ns;
    }

    /// Adds the time until `until_ns` to the trace, as a wait in a queue.
    pub fn wait(&mut self, trace: &mut TraceContext, until_ns: i64) {
        self.extend(trace, span::QUEUE, until_ns, Attributes::default);
    }

    /// Ends the wait of a trace that leaves the agent, and removes the time that means nothing
    /// elsewhere.
    pub fn depart(&mut self, mut trace: TraceContext, sent_ns: i64) -> TraceContext {
        self.wait(&mut trace, sent_ns);
        trace.until_ns = 0;
        trace
    }

    /// Adds a transfer that ended at `received_ns`. That moves the trace from the sender's clock to
    /// this one.
    pub fn transfer(
        &mut self,
        trace: &mut TraceContext,
        length_ns: i64,
        received_ns: i64,
        attributes: impl FnOnce() -> Attributes,
    ) {
        trace.until_ns = received_ns.saturating_sub(length_ns.max(0));
        self.extend(trace, span::TRANSFER, received_ns, attributes);
    }

    /// Adds a span of no length, as a side branch at the end of the chain.
    pub(super) fn mark(
        &mut self,
        trace: &TraceContext,
        name: &'static str,
        attributes: impl FnOnce() -> Attributes,
    ) {
        if trace.is_sampled && self.is_on() {
            self.record(trace, name, trace.until_ns, attributes());
        }
    }

    /// Records that an agent, a link or a rule is active from `at_ns` on, or no longer is.
    pub fn change(
        &mut self,
        name: &'static str,
        at_ns: i64,
        is_active: bool,
        attributes: Attributes,
    ) {
        let trace = self.new_trace(at_ns);
        self.mark(&trace, name, || {
            attributes.with(attribute::ACTIVE, is_active)
        });
    }

    pub fn event(&mut self, trace: &TraceContext, event: &Event) {
        self.mark(trace, span::EVENT, || describe(event));
    }

    pub fn delivery(&mut self, trace: &TraceContext, event: &Event, receiver: &'static str) {
        self.mark(trace, span::DELIVERY, || {
            let mut attributes = describe(event).with(attribute::RECEIVER, receiver);
            delay_of(trace).write_attributes(&mut attributes);
            attributes
        });
    }

    fn record(
        &mut self,
        trace: &TraceContext,
        name: &'static str,
        end_ns: i64,
        attributes: Attributes,
    ) -> u64 {
        let span_id = self.random.u64(1..);
        let span = Span {
            trace_id: trace.trace_id,
            span_id,
            parent_id: (trace.span_id != 0).then_some(trace.span_id),
            name: name.into(),
            kind: match name {
                span::READING | span::TRANSFER => SpanKind::Consumer,
                _ => SpanKind::Internal,
            },
            start_ns: trace.until_ns,
            end_ns,
            attributes,
            resource: self.resource.clone(),
        };
        let is_kept = match (&mut self.exporter, &mut self.recording) {
            (Some(exporter), Some(recording)) => exporter.push(span.clone()) & recording.push(span),
            (Some(exporter), None) => exporter.push(span),
            (None, Some(recording)) => recording.push(span),
            (None, None) => true,
        };
        self.overflow_count += u64::from(!is_kept);
        span_id
    }
}

/// Omits the event's values, which may come from a confined reading.
fn describe(event: &Event) -> Attributes {
    Attributes::default()
        .with(attribute::EVENT_ID, event.id().to_string())
        .with(attribute::EVENT_KIND, event.kind.as_str())
        .with(attribute::EVENT_NODE, event.node.clone())
        .with(attribute::RULE, event.conclusion.rule.clone())
}
