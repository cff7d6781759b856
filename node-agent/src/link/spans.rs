//! What the frames on a link add to traces.

use std::collections::{BTreeSet, VecDeque};
use std::sync::Arc;

use leafward_proto::v1alpha1::{self as wire, up_frame, up_message};
use leafward_protocol::{Down, DownFrame, TraceContext, Up, UpFrame};
use leafward_trace::names::{attribute, message};
use leafward_trace::{Attributes, Value};
use prost::Message;

use super::timing::ClockOffset;
use crate::telemetry::Tracer;

/// A child that answers none of this many has its oldest forgotten.
const UNANSWERED_MAX: usize = 64;

type Rules = BTreeSet<Arc<str>>;

/// The rules of the orders that one child has yet to answer, since its `Done` names none.
#[derive(Default)]
pub struct Unanswered(VecDeque<(u64, Rules)>);

impl Unanswered {
    pub fn note(&mut self, frame: &DownFrame) {
        if let Some((_, order, rules)) = order_in(frame) {
            if self.0.len() == UNANSWERED_MAX {
                self.0.pop_front();
            }
            self.0.push_back((order, rules));
        }
    }

    fn answer(&mut self, last: u64) -> Rules {
        let mut rules = Rules::new();
        self.0.retain_mut(|(order, own)| {
            if *order <= last {
                rules.append(own);
            }
            *order > last
        });
        rules
    }
}

fn order_in(frame: &DownFrame) -> Option<(&'static str, u64, Rules)> {
    let DownFrame::Message { message, .. } = frame else {
        return None;
    };
    Some(match &**message {
        Down::Recall { order, shares, .. } => (
            message::RECALL,
            *order,
            shares.iter().map(|share| share.rule.clone()).collect(),
        ),
        Down::Plan(plan) => (
            message::PLAN,
            plan.order,
            plan.assignments
                .iter()
                .map(|given| given.name().clone())
                .collect(),
        ),
    })
}

/// A step's wait ends as it is sent. If it must be sent again, all the time until then is idle.
pub fn encode_upwards(frame: &UpFrame, tracer: &mut Tracer, sent_ns: i64) -> wire::UpFrame {
    let UpFrame::Message { sequence, message } = frame else {
        return frame.into();
    };
    let mut leaving = |mut cause: TraceContext| {
        tracer.wait(&mut cause, sent_ns);
        TraceContext {
            until_ns: 0,
            ..cause
        }
    };
    let kind = match &**message {
        Up::Step(step) => up_message::Kind::Step(wire::Step {
            cause: step.cause.map(|cause| (&leaving(cause)).into()),
            ..step.into()
        }),
        Up::Burst(burst) => {
            let mut sent = wire::Burst::from(burst);
            for ((_, cause), [_, _, idle_ns]) in
                burst.steps.iter().zip(sent.delays_ns.as_chunks_mut().0)
            {
                *idle_ns = leaving(*cause).idle_ns;
            }
            up_message::Kind::Burst(sent.encode_to_vec())
        }
        other => other.into(),
    };
    let message = wire::UpMessage {
        sequence: *sequence,
        kind: Some(kind),
    };
    wire::UpFrame {
        kind: Some(up_frame::Kind::Message(message)),
    }
}

/// How one batch came.
pub struct Crossing<'a> {
    pub from: &'a Arc<str>,
    pub to: &'a Arc<str>,
    pub length_ns: i64,
    pub received_ns: i64,
    pub clocks: Option<ClockOffset>,
}

impl Crossing<'_> {
    /// Gives the cause that a step brings.
    pub fn came_up(
        &self,
        frame: &UpFrame,
        tracer: &mut Tracer,
        unanswered: Option<&mut Unanswered>,
    ) -> Option<TraceContext> {
        let UpFrame::Message { message, .. } = frame else {
            return None;
        };
        match &**message {
            Up::Step(step) => {
                let mut cause = step.cause?;
                tracer.transfer(&mut cause, self.length_ns, self.received_ns, || {
                    let rules = step
                        .events
                        .iter()
                        .map(|event| event.conclusion.rule.clone());
                    self.describe(message::STEP, rules.collect())
                        .with(attribute::READING_COUNT, step.readings.len() as i64)
                });
                Some(cause)
            }
            Up::Done {
                order, released, ..
            } if tracer.is_on() => {
                let mut rules = unanswered.map_or_else(Rules::new, |orders| orders.answer(*order));
                rules.extend(released.iter().map(|conclusion| conclusion.rule.clone()));
                self.record_alone(tracer, message::DONE, rules);
                None
            }
            _ => None,
        }
    }

    /// For a step of a burst, which makes no span.
    pub fn came_up_in_burst(&self, mut cause: TraceContext, tracer: &mut Tracer) -> TraceContext {
        tracer.transfer(
            &mut cause,
            self.length_ns,
            self.received_ns,
            Attributes::default,
        );
        cause
    }

    pub fn came_down(&self, frame: &DownFrame, tracer: &mut Tracer) {
        if tracer.is_on()
            && let Some((kind, _, rules)) = order_in(frame)
        {
            self.record_alone(tracer, kind, rules);
        }
    }

    fn record_alone(&self, tracer: &mut Tracer, kind: &'static str, rules: Rules) {
        let mut cause = tracer.lone_cause(self.received_ns);
        tracer.transfer(&mut cause, self.length_ns, self.received_ns, || {
            self.describe(kind, rules)
        });
    }

    fn describe(&self, kind: &'static str, rules: Rules) -> Attributes {
        let mut attributes = Attributes::default()
            .with(attribute::MESSAGE, kind)
            .with(attribute::FROM, self.from.clone())
            .with(attribute::TO, self.to.clone());
        if !rules.is_empty() {
            attributes.set(attribute::RULES, Value::from_iter(rules));
        }
        if let Some(clocks) = self.clocks {
            attributes.set(attribute::UNCERTAINTY_NS, clocks.uncertainty_ns);
        }
        attributes
    }
}
