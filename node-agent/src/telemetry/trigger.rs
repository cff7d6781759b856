//! From what set a step off to the cause that its results carry.
//!
//! The spans are made after the step, so that one with no outcome can go without.

use std::sync::Arc;

use leafward_protocol::TraceContext;
use leafward_trace::names::{attribute, span};
use leafward_trace::{Attributes, Part, Value};
use smallvec::SmallVec;

use super::{TraceParent, Tracer};
use crate::clock::steady_ns;

const SENSORS_NAMED_MAX: usize = 16;

/// Where the delay of some readings starts.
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

/// The readings of one step.
#[derive(Default)]
pub struct Taken {
    pub count: u32,
    sensors: SmallVec<[Arc<str>; SENSORS_NAMED_MAX]>,
}

impl Taken {
    pub fn add(&mut self, sensor: &Arc<str>) {
        self.count += 1;
        if self.sensors.len() < SENSORS_NAMED_MAX {
            self.sensors.push(sensor.clone());
        }
    }

    fn describe(&self) -> Attributes {
        Attributes::default()
            .with(
                attribute::SENSORS,
                Value::from_iter(self.sensors.iter().cloned()),
            )
            .with(attribute::READING_COUNT, i64::from(self.count))
    }
}

#[derive(Clone, Copy)]
pub enum Trigger<'a> {
    Readings(Origin, &'a Taken),
    Timer {
        due_ns: i64,
    },
    /// A step from below, with its cause as it was when it was received.
    Message(&'a TraceContext),
    Change,
}

impl Tracer {
    /// Call it as soon as the step is known to have an outcome.
    pub fn end_step(&mut self, trigger: Trigger<'_>, started_ns: i64) -> TraceContext {
        let ended_ns = steady_ns();
        let cause = self.first_cause(trigger, started_ns, true);
        self.add_step(cause, trigger, started_ns, ended_ns)
    }

    /// For a step that made no event, and sent nothing.
    pub fn end_quiet_step(&mut self, trigger: Trigger<'_>, started_ns: i64) {
        if self.is_on() && matches!(trigger, Trigger::Readings(..) | Trigger::Message(_)) {
            let cause = self.first_cause(trigger, started_ns, false);
            if cause.is_sampled {
                self.add_step(cause, trigger, started_ns, steady_ns());
            }
        }
    }

    fn first_cause(
        &mut self,
        trigger: Trigger<'_>,
        started_ns: i64,
        has_outcome: bool,
    ) -> TraceContext {
        let (since_ns, parent) = match trigger {
            Trigger::Message(cause) => return *cause,
            Trigger::Readings(origin, _) => (origin.arrived_ns, origin.parent),
            Trigger::Timer { due_ns } => (due_ns, None),
            Trigger::Change => (started_ns, None),
        };
        let mut cause = TraceContext {
            until_ns: since_ns.min(started_ns),
            ..TraceContext::default()
        };
        if let Some(parent) = parent {
            (cause.trace_id, cause.span_id, cause.is_sampled) =
                (parent.trace_id, parent.span_id, parent.is_sampled);
        }
        if self.is_on() {
            let draw = parent.map_or_else(|| self.random.u64(..), |parent| parent.trace_id as u64);
            let parent_is_sampled = parent.map(|parent| parent.is_sampled);
            cause.is_sampled = self
                .sampler
                .takes(draw, parent_is_sampled, has_outcome, started_ns);
            if cause.is_sampled && parent.is_none() {
                cause.trace_id = u128::from(self.random.u64(1..)) << 64 | u128::from(draw);
            }
        }
        cause
    }

    fn add_step(
        &mut self,
        mut cause: TraceContext,
        trigger: Trigger<'_>,
        started_ns: i64,
        ended_ns: i64,
    ) -> TraceContext {
        let name = match trigger {
            Trigger::Readings(..) => span::READING,
            Trigger::Timer { .. } => span::TIMER,
            Trigger::Message(_) => span::QUEUE,
            Trigger::Change => span::CHANGE,
        };
        self.extend(
            &mut cause,
            (name, Part::Idle),
            started_ns,
            || match trigger {
                Trigger::Readings(_, taken) => taken.describe(),
                _ => Attributes::default(),
            },
        );
        self.extend(
            &mut cause,
            (span::STEP, Part::Reasoning),
            ended_ns,
            Attributes::default,
        );
        cause
    }
}
