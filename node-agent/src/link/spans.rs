//! The spans that record a frame's transfer over a link.

use std::collections::{BTreeSet, HashMap, VecDeque};
use std::sync::Arc;

use leafward_proto::v1alpha1::{self as wire, up_frame, up_message};
use leafward_protocol::{Down, DownFrame, TraceContext, Up, UpFrame};
use leafward_trace::names::{attribute, message};
use leafward_trace::{Attributes, Value};
use prost::Message;

use super::ClockOffset;
use crate::telemetry::Tracer;

/// If a child leaves more orders than this unanswered, the oldest are forgotten.
const PENDING_ORDERS_MAX: usize = 64;

type Rules = BTreeSet<Arc<str>>;

/// The rules of the orders that each child has yet to answer. A child's `Done` names no rules, but
/// its span must. Orders are recorded only while the tracer is on.
#[derive(Default)]
pub struct PendingOrders(HashMap<Arc<str>, VecDeque<(u64, Rules)>>);

impl PendingOrders {
    pub fn record(&mut self, child: &Arc<str>, frame: &DownFrame) {
        if let Some((_, order, rules)) = order_in(frame) {
            let orders = self.0.entry(child.clone()).or_default();
            if orders.len() == PENDING_ORDERS_MAX {
                orders.pop_front();
            }
            orders.push_back((order, rules));
        }
    }

    pub fn keep_children(&mut self, names: &[Arc<str>]) {
        self.0.retain(|child, _| names.contains(child));
    }

    /// Removes the child's orders up to `last`, and returns their rules.
    fn answer(&mut self, child: &str, last: u64) -> Rules {
        let mut answered = Rules::new();
        if let Some(orders) = self.0.get_mut(child) {
            orders.retain_mut(|(order, rules)| {
                if *order <= last {
                    answered.append(rules);
                }
                *order > last
            });
        }
        answered
    }
}

/// Returns the kind, the number and the rules of the order that a frame carries, if any.
fn order_in(frame: &DownFrame) -> Option<(&'static str, u64, Rules)> {
    let DownFrame::Message { message, .. } = frame else {
        return None;
    };
    Some(match &**message {
        Down::Recall { order, shares, .. } => {
            let rules = shares.iter().map(|share| share.rule.clone());
            (message::RECALL, *order, rules.collect())
        }
        Down::Claims(_)
        | Down::Attachments(_)
        | Down::Void(_)
        | Down::Reach { .. }
        | Down::Secured { .. } => {
            return None;
        }
        Down::Plan(plan) => {
            let rules = plan
                .assignments
                .iter()
                .chain(&plan.amendments)
                .map(|given| given.name().clone());
            (message::PLAN, plan.order, rules.collect())
        }
    })
}

/// Encodes a frame, and ends the wait of each step in it. The node's own copy is unchanged, so if
/// the frame must be sent again, all the time until then counts as idle.
pub fn encode_upwards(frame: &UpFrame, tracer: &mut Tracer, sent_ns: i64) -> wire::UpFrame {
    let UpFrame::Message { sequence, message } = frame else {
        return frame.into();
    };
    let kind = match &**message {
        Up::Step(step) => up_message::Kind::Step(wire::Step {
            cause: step
                .cause
                .map(|trace| (&tracer.depart(trace, sent_ns)).into()),
            ..step.into()
        }),
        Up::Burst(burst) => {
            let mut sent = wire::Burst::from(burst);
            let delays_ns = sent.delays_ns.as_chunks_mut().0;
            for ((_, trace), [_, _, idle_ns]) in burst.steps.iter().zip(delays_ns) {
                *idle_ns = tracer.depart(*trace, sent_ns).idle_ns;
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

/// The transfer of one batch, as its receiver has measured it.
pub struct Transfer<'a> {
    pub from: &'a Arc<str>,
    pub to: &'a Arc<str>,
    pub length_ns: i64,
    pub received_ns: i64,
    pub clocks: Option<ClockOffset>,
}

impl Transfer<'_> {
    /// Records the frame's span. If the frame holds one step, returns the trace that it continues.
    pub fn trace_from_below(
        &self,
        frame: &UpFrame,
        tracer: &mut Tracer,
        orders: &mut PendingOrders,
    ) -> Option<TraceContext> {
        let UpFrame::Message { message, .. } = frame else {
            return None;
        };
        match &**message {
            Up::Step(step) => {
                let mut trace = step.cause?;
                tracer.transfer(&mut trace, self.length_ns, self.received_ns, || {
                    let rules = step.events.iter().map(|event| &event.conclusion.rule);
                    self.describe(message::STEP, rules.cloned().collect())
                        .with(attribute::READING_COUNT, step.readings.len() as i64)
                });
                Some(trace)
            }
            Up::Done {
                order, released, ..
            } if tracer.is_on() => {
                let mut rules = orders.answer(self.from, *order);
                rules.extend(released.iter().map(|conclusion| conclusion.rule.clone()));
                self.trace_alone(tracer, message::DONE, rules);
                None
            }
            _ => None,
        }
    }

    /// Adds the transfer to the delay of one step of a burst. Such steps are never sampled.
    pub fn extend(&self, mut trace: TraceContext, tracer: &mut Tracer) -> TraceContext {
        let attributes = Attributes::default;
        tracer.transfer(&mut trace, self.length_ns, self.received_ns, attributes);
        trace
    }

    pub fn trace_from_above(&self, frame: &DownFrame, tracer: &mut Tracer) {
        if tracer.is_on()
            && let Some((kind, _, rules)) = order_in(frame)
        {
            self.trace_alone(tracer, kind, rules);
        }
    }

    /// Records a span in a trace of its own.
    fn trace_alone(&self, tracer: &mut Tracer, kind: &'static str, rules: Rules) {
        let mut trace = tracer.new_trace(self.received_ns);
        let attributes = || self.describe(kind, rules);
        tracer.transfer(&mut trace, self.length_ns, self.received_ns, attributes);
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
