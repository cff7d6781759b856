//! The three parts of an event's delay.

use crate::names::{attribute, span};
use crate::{Attributes, Span};

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Part {
    Transfer,
    Reasoning,
    Idle,
}

impl Part {
    /// `None` for a span that is no part of a delay.
    pub fn of(span: &Span) -> Option<Part> {
        match &*span.name {
            span::TRANSFER => Some(Part::Transfer),
            span::STEP => Some(Part::Reasoning),
            span::READING | span::TIMER | span::CHANGE | span::QUEUE => Some(Part::Idle),
            _ => None,
        }
    }
}

#[derive(Clone, Copy, Debug, Default, PartialEq, Eq)]
pub struct Delay {
    pub transfer_ns: i64,
    pub reasoning_ns: i64,
    pub idle_ns: i64,
}

impl Delay {
    pub fn total_ns(&self) -> i64 {
        self.transfer_ns
            .saturating_add(self.reasoning_ns)
            .saturating_add(self.idle_ns)
    }

    pub fn add(&mut self, part: Part, duration_ns: i64) {
        let sum_ns = match part {
            Part::Transfer => &mut self.transfer_ns,
            Part::Reasoning => &mut self.reasoning_ns,
            Part::Idle => &mut self.idle_ns,
        };
        *sum_ns = sum_ns.saturating_add(duration_ns);
    }

    /// The sums over a delivery's ancestors.
    pub fn of_chain<'a>(chain: impl IntoIterator<Item = &'a Span>) -> Delay {
        let mut delay = Delay::default();
        for span in chain {
            if let Some(part) = Part::of(span) {
                delay.add(part, span.duration_ns());
            }
        }
        delay
    }

    /// The same sums as they travelled with the event, so they hold when some spans were lost.
    pub fn stated_by(delivery: &Span) -> Option<Delay> {
        Some(Delay {
            transfer_ns: delivery.integer(attribute::TRANSFER_NS)?,
            reasoning_ns: delivery.integer(attribute::REASONING_NS)?,
            idle_ns: delivery.integer(attribute::IDLE_NS)?,
        })
    }

    pub fn state_in(&self, attributes: &mut Attributes) {
        attributes.set(attribute::TRANSFER_NS, self.transfer_ns);
        attributes.set(attribute::REASONING_NS, self.reasoning_ns);
        attributes.set(attribute::IDLE_NS, self.idle_ns);
    }
}
