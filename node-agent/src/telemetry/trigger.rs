//! What triggers a step, and the spans that record the step.
//!
//! The spans are made after the step, so that a step without an outcome can go without them.

use std::ops::Range;
use std::sync::Arc;

use leafward_protocol::TraceContext;
use leafward_trace::names::{attribute, span};
use leafward_trace::{Attributes, Value};
use smallvec::SmallVec;

use super::{TraceParent, Tracer};
use crate::clock::steady_ns;

const SENSORS_NAMED_MAX: usize = 16;

/// Where the trace of some readings starts: their arrival, and the sender's span if it named one.
#[derive(Clone, Copy, Debug)]
pub struct Origin {
    pub arrived_ns: i64,
    pub parent: Option<TraceParent>,
}

impl Origin {
    pub fn now(traceparent: Option<&str>) -> Self {
        Origin {
            arrived_ns: steady_ns(),
            parent: traceparent.and_then(TraceParent::parse),
        }
    }
}

/// How many readings a step has, and the first few of their sensors.
#[derive(Default)]
pub struct TakenReadings {
    pub count: u32,
    sensors: SmallVec<[Arc<str>; SENSORS_NAMED_MAX]>,
}

impl TakenReadings {
    pub fn add(&mut self, sensor: &Arc<str>) {
        self.count += 1;
        if self.sensors.len() < SENSORS_NAMED_MAX {
            self.sensors.push(sensor.clone());
        }
    }

    fn describe(&self) -> Attributes {
        let sensors = Value::from_iter(self.sensors.iter().cloned());
        Attributes::default()
            .with(attribute::SENSORS, sensors)
            .with(attribute::READING_COUNT, i64::from(self.count))
    }
}

/// The reason for a step.
#[derive(Clone, Copy)]
pub enum Trigger<'a> {
    Readings(Origin, &'a TakenReadings),
    Timer {
        due_ns: i64,
    },
    /// A step of a node below, with its trace up to its arrival here.
    Message(&'a TraceContext),
    /// Anything else, such as a new configuration, new rules or a change of a link.
    Change,
}

impl<'a> Trigger<'a> {
    /// A message that continues no trace counts as a change.
    pub fn of_message(trace: &'a Option<TraceContext>) -> Self {
        trace.as_ref().map_or(Trigger::Change, Trigger::Message)
    }

    /// Records a step that has an outcome, and returns the trace that the outcome carries on. The
    /// step ends at this call, so make it as soon as the outcome is known.
    pub fn trace_step(self, tracer: &mut Tracer, started_ns: i64) -> TraceContext {
        let ended_ns = steady_ns();
        let trace = self.start_trace(tracer, started_ns, true);
        self.add_spans(tracer, trace, started_ns..ended_ns)
    }

    /// Records a step that made no event and sent nothing, if the sampler wants it.
    pub fn trace_quiet_step(self, tracer: &mut Tracer, started_ns: i64) {
        if tracer.is_on() && matches!(self, Trigger::Readings(..) | Trigger::Message(_)) {
            let trace = self.start_trace(tracer, started_ns, false);
            if trace.is_sampled {
                self.add_spans(tracer, trace, started_ns..steady_ns());
            }
        }
    }

    /// Records a step whose end is known in advance, as that of an experiment's slow node is.
    pub fn trace_during(self, tracer: &mut Tracer, step_ns: Range<i64>) -> TraceContext {
        let trace = self.start_trace(tracer, step_ns.start, true);
        self.add_spans(tracer, trace, step_ns)
    }

    /// As `trace_during`, for a step that made no event and sent nothing.
    pub fn trace_quiet_during(self, tracer: &mut Tracer, step_ns: Range<i64>) {
        if matches!(self, Trigger::Readings(..) | Trigger::Message(_)) {
            let trace = self.start_trace(tracer, step_ns.start, false);
            self.add_spans(tracer, trace, step_ns);
        }
    }

    /// Returns the trace as it was before the step, and decides whether a new trace is sampled.
    fn start_trace(self, tracer: &mut Tracer, started_ns: i64, has_outcome: bool) -> TraceContext {
        let (since_ns, parent) = match self {
            Trigger::Message(trace) => return *trace,
            Trigger::Readings(origin, _) => (origin.arrived_ns, origin.parent),
            Trigger::Timer { due_ns } => (due_ns, None),
            Trigger::Change => (started_ns, None),
        };
        let mut trace = TraceContext {
            until_ns: since_ns.min(started_ns),
            ..TraceContext::default()
        };
        if let Some(parent) = parent {
            (trace.trace_id, trace.span_id, trace.is_sampled) =
                (parent.trace_id, parent.span_id, parent.is_sampled);
        }
        if tracer.is_on() {
            let draw =
                parent.map_or_else(|| tracer.random.u64(..), |parent| parent.trace_id as u64);
            let (sampler, by_parent) =
                (&mut tracer.sampler, parent.map(|parent| parent.is_sampled));
            trace.is_sampled = sampler.should_sample(draw, by_parent, has_outcome, started_ns);
            if trace.is_sampled && parent.is_none() {
                trace.trace_id = u128::from(tracer.random.u64(1..)) << 64 | u128::from(draw);
            }
        }
        trace
    }

    /// Adds the wait before the step, and then the step itself.
    fn add_spans(
        self,
        tracer: &mut Tracer,
        mut trace: TraceContext,
        step_ns: Range<i64>,
    ) -> TraceContext {
        let name = match self {
            Trigger::Readings(..) => span::READING,
            Trigger::Timer { .. } => span::TIMER,
            Trigger::Message(_) => span::QUEUE,
            Trigger::Change => span::CHANGE,
        };
        tracer.extend(&mut trace, name, step_ns.start, || match self {
            Trigger::Readings(_, taken) => taken.describe(),
            _ => Attributes::default(),
        });
        tracer.extend(&mut trace, span::STEP, step_ns.end, Attributes::default);
        trace
    }
}
