//! Spans and metrics. `docs/guides/tracing.md` says what each span means.
//!
//! All of it lives under the station's lock. A step that has no outcome and is not sampled reads no
//! clock and allocates nothing here; whatever may wait is done by other tasks, from bounded queues.

mod changes;
mod context;
mod export;
mod exposition;
mod figures;
pub mod otlp;
mod sampler;
mod settings;
mod tracer;
mod trigger;

use leafward_engine::Event;
use leafward_protocol::TraceContext;
use leafward_trace::names::{attribute, message};
use leafward_trace::{Attributes, Delay};

pub use changes::Changes;
pub use context::TraceParent;
pub use export::Exporter;
pub use exposition::expose;
pub use figures::Figures;
pub use sampler::Sampler;
pub use settings::Export;
pub use tracer::{SpanQueue, Tracer};
pub use trigger::{Origin, Taken, Trigger};

pub struct Telemetry {
    pub tracer: Tracer,
    pub figures: Figures,
    pub changes: Changes,
}

/// An event on its way to the application.
#[derive(Clone, Debug)]
pub struct Outbound {
    pub event: Event,
    pub cause: TraceContext,
}

pub fn delay_of(cause: &TraceContext) -> Delay {
    Delay {
        transfer_ns: cause.transfer_ns,
        reasoning_ns: cause.reasoning_ns,
        idle_ns: cause.idle_ns,
    }
}

impl Telemetry {
    pub fn new(tracer: Tracer) -> Self {
        Telemetry {
            tracer,
            figures: Figures::default(),
            changes: Changes::default(),
        }
    }

    /// For a receiver whose end cannot be seen from here.
    pub fn handed_over(&mut self, outbound: &Outbound, receiver: &'static str, now_ns: i64) {
        let mut cause = outbound.cause;
        self.tracer.wait(&mut cause, now_ns);
        self.arrived(&outbound.event, &cause, receiver);
    }

    /// For a sink, which has the event by the time that it answers.
    pub fn confirmed(
        &mut self,
        outbound: &Outbound,
        receiver: &'static str,
        sent_ns: i64,
        now_ns: i64,
    ) {
        let (mut cause, event) = (outbound.cause, &outbound.event);
        self.tracer.wait(&mut cause, sent_ns);
        let from = self.tracer.node.clone();
        self.tracer
            .transfer(&mut cause, now_ns - sent_ns, now_ns, || {
                delivery_message(event)
                    .with(attribute::FROM, from)
                    .with(attribute::TO, receiver)
            });
        self.arrived(event, &cause, receiver);
    }

    fn arrived(&mut self, event: &Event, cause: &TraceContext, receiver: &'static str) {
        self.tracer.delivery(cause, event, receiver);
        self.figures
            .observe(&event.conclusion.rule, delay_of(cause));
    }
}

pub fn delivery_message(event: &Event) -> Attributes {
    let rules = leafward_trace::Value::from_iter([event.conclusion.rule.clone()]);
    Attributes::default()
        .with(attribute::MESSAGE, message::DELIVERY)
        .with(attribute::RULES, rules)
}
