//! Spans and metrics. `docs/reference/spans.md` says what each span means.
//!
//! Spans and metrics are recorded under the driver's lock. A step that has no outcome and is not
//! sampled reads no clock and allocates nothing. Work that may block is done elsewhere, from
//! bounded queues.

mod collector;
mod contents;
mod context;
mod export;
mod exposition;
mod metrics;
pub mod otlp;
mod sampler;
mod settings;
mod snapshot;
mod tracer;
mod trigger;

use std::collections::BTreeSet;
use std::sync::Arc;

use leafward_engine::Event;
use leafward_protocol::{Node, TraceContext};
use leafward_trace::names::{attribute, message, span};
use leafward_trace::{Attributes, Delay};

use self::export::Exporter;
use crate::Options;
use crate::clock::steady_ns;

pub use context::TraceParent;
pub use exposition::{MetricsSource, expose};
pub use metrics::Metrics;
pub use sampler::Sampler;
pub use settings::Export;
pub use tracer::{SpanQueue, Tracer};
pub use trigger::{Origin, TakenReadings, Trigger};

/// Records what happens to the agent and to its events, as spans and as metrics.
///
/// The `record_` methods take the present state, and make spans only for what has changed. Call
/// [`handed_over`](Self::handed_over) or [`confirmed`](Self::confirmed) when an event reaches the
/// application, which ends the event's trace.
pub struct Telemetry {
    pub tracer: Tracer,
    pub metrics: Metrics,
    /// The parent and the running rules, as the spans so far describe them.
    recorded_parent: Option<Arc<str>>,
    recorded_rules: BTreeSet<Arc<str>>,
}

/// An event on its way to the application, with its trace so far.
#[derive(Clone, Debug)]
pub struct OutboundEvent {
    pub event: Event,
    pub trace: TraceContext,
}

impl Telemetry {
    pub fn new(node: &Arc<str>, options: &Options) -> Self {
        let mut tracer = Tracer::new(node.clone(), resource(node, options));
        if let Some(export) = &options.export {
            tracer.sampler = export.sampler;
            tracer.exporter = Exporter::start(export, tracer.resource())
                .inspect_err(|error| tracing::warn!("no spans are exported: {error}"))
                .ok();
        }
        let mut metrics = Metrics::default();
        metrics.is_off = options.lacks_metrics;
        metrics.is_operated = options.is_operated;
        Telemetry {
            tracer,
            metrics,
            recorded_parent: None,
            recorded_rules: BTreeSet::new(),
        }
    }

    /// Sets the artificial offset of the agent's clock, which exported spans must show too.
    pub fn set_clock_skew(&mut self, skew_ns: i64) {
        if let Some(exporter) = &mut self.tracer.exporter {
            exporter.skew_ns = skew_ns;
        }
    }

    /// Ends the export of new spans. Stop the returned exporter to flush the spans that it holds.
    pub fn take_exporter(&mut self) -> Option<Exporter> {
        self.tracer.exporter.take()
    }

    /// Replaces any earlier recording, and begins the new one with the present state.
    pub fn start_recording(
        &mut self,
        queue: SpanQueue,
        parent: Option<&Arc<str>>,
        node: Option<&Node>,
    ) {
        self.tracer.end_recording();
        self.tracer.recording = Some(queue);
        (self.recorded_parent, self.recorded_rules) = Default::default();
        self.record_presence(true);
        self.record_link(parent);
        node.into_iter().for_each(|node| self.record_rules(node));
    }

    pub fn record_presence(&mut self, is_present: bool) {
        self.record_change(span::PRESENCE, is_present, Attributes::default());
    }

    /// `parent` is `None` while there is no link to one.
    pub fn record_link(&mut self, parent: Option<&Arc<str>>) {
        if !self.tracer.is_on() || self.recorded_parent.as_ref() == parent {
            return;
        }
        let earlier = std::mem::replace(&mut self.recorded_parent, parent.cloned());
        for (parent, is_up) in [(earlier, false), (parent.cloned(), true)] {
            if let Some(parent) = parent {
                let ends = Attributes::default().with(attribute::FROM, self.tracer.node.clone());
                self.record_change(span::LINK, is_up, ends.with(attribute::TO, parent));
            }
        }
    }

    pub fn record_rules(&mut self, node: &Node) {
        let is_present = |rule: &str| node.sinks_of(rule).is_some_and(|known| !known.has_departed);
        self.metrics.make_room(is_present);
        if !self.tracer.is_on() {
            return;
        }
        let running: BTreeSet<_> = node.running_rules().cloned().collect();
        for rule in std::mem::take(&mut self.recorded_rules).symmetric_difference(&running) {
            let attributes = Attributes::default().with(attribute::RULE, rule.clone());
            self.record_change(span::PLACEMENT, running.contains(rule), attributes);
        }
        self.recorded_rules = running;
    }

    fn record_change(&mut self, name: &'static str, is_active: bool, attributes: Attributes) {
        self.tracer.change(name, steady_ns(), is_active, attributes);
    }

    /// Records an event that this node has made.
    pub fn record_event(&mut self, outbound: &OutboundEvent) {
        self.tracer.event(&outbound.trace, &outbound.event);
        self.metrics.count(&outbound.event);
    }

    /// Ends the trace as the event leaves, for a receiver that does not confirm it.
    pub fn handed_over(&mut self, outbound: &OutboundEvent, receiver: &'static str, now_ns: i64) {
        let mut trace = outbound.trace;
        self.tracer.wait(&mut trace, now_ns);
        self.arrived(&outbound.event, &trace, receiver);
    }

    /// Ends the trace at a sink's answer. The whole round trip counts as transfer.
    pub fn confirmed(
        &mut self,
        outbound: &OutboundEvent,
        receiver: &'static str,
        sent_ns: i64,
        now_ns: i64,
    ) {
        let (mut trace, event) = (outbound.trace, &outbound.event);
        self.tracer.wait(&mut trace, sent_ns);
        let from = self.tracer.node.clone();
        self.tracer
            .transfer(&mut trace, now_ns - sent_ns, now_ns, || {
                delivery_message(event)
                    .with(attribute::FROM, from)
                    .with(attribute::TO, receiver)
            });
        self.arrived(event, &trace, receiver);
    }

    fn arrived(&mut self, event: &Event, trace: &TraceContext, receiver: &'static str) {
        self.tracer.delivery(trace, event, receiver);
        let rule = &event.conclusion.rule;
        self.metrics.observe(rule, delay_of(trace));
    }
}

/// Returns the OpenTelemetry resource that describes this agent.
fn resource(node: &str, options: &Options) -> Attributes {
    let architecture = match std::env::consts::ARCH {
        "x86_64" => "amd64",
        "aarch64" => "arm64",
        other => other,
    };
    let mut resource = Attributes::default()
        .with(attribute::SERVICE_NAME, format!("leafward-{node}"))
        .with(attribute::SERVICE_VERSION, env!("CARGO_PKG_VERSION"))
        .with(attribute::HOST_ARCH, architecture);
    if let Ok(host) = std::fs::read_to_string("/proc/sys/kernel/hostname") {
        resource.set(attribute::HOST_NAME, host.trim());
    }
    if let Some(topology) = &options.topology {
        resource.set(attribute::TOPOLOGY, topology.as_str());
    }
    for (key, value) in options.export.iter().flat_map(|export| &export.resource.0) {
        resource.set(key.clone(), value.clone());
    }
    resource.with(attribute::NODE, node)
}

/// Returns the delay that a trace has gathered so far.
pub fn delay_of(trace: &TraceContext) -> Delay {
    Delay {
        transfer_ns: trace.transfer_ns,
        reasoning_ns: trace.reasoning_ns,
        idle_ns: trace.idle_ns,
    }
}

/// Returns the attributes of the `transfer` span that takes an event to the application.
pub fn delivery_message(event: &Event) -> Attributes {
    let rules = leafward_trace::Value::from_iter([event.conclusion.rule.clone()]);
    Attributes::default()
        .with(attribute::MESSAGE, message::DELIVERY)
        .with(attribute::RULES, rules)
}
