//! Breaks the delay of an event down into transfer, reasoning and idle time.

use crate::names::{attribute, span};
use crate::{Attributes, Span};

/// The part of a delay that a span counts towards.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Part {
    Transfer,
    Reasoning,
    Idle,
}

impl Part {
    /// Returns `None` for a span that does not count towards a delay.
    pub fn of(span: &Span) -> Option<Part> {
        match &*span.name {
            span::TRANSFER => Some(Part::Transfer),
            span::STEP => Some(Part::Reasoning),
            span::READING | span::TIMER | span::CHANGE | span::QUEUE => Some(Part::Idle),
            _ => None,
        }
    }
}

/// The time from an event's cause to its delivery, summed for each [`Part`].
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

    /// Sums the spans of a chain, which is a delivery span and its ancestors.
    pub fn of_chain<'a>(chain: impl IntoIterator<Item = &'a Span>) -> Delay {
        let mut delay = Delay::default();
        for span in chain {
            if let Some(part) = Part::of(span) {
                delay.add(part, span.duration_ns());
            }
        }
        delay
    }

    /// Reads the sums from a delivery span's attributes. They travelled with the event, so they are
    /// correct even if spans of the chain were lost.
    pub fn from_attributes(delivery: &Span) -> Option<Delay> {
        Some(Delay {
            transfer_ns: delivery.integer(attribute::TRANSFER_NS)?,
            reasoning_ns: delivery.integer(attribute::REASONING_NS)?,
            idle_ns: delivery.integer(attribute::IDLE_NS)?,
        })
    }

    /// Writes the sums into a delivery span's attributes.
    pub fn write_attributes(&self, attributes: &mut Attributes) {
        attributes.set(attribute::TRANSFER_NS, self.transfer_ns);
        attributes.set(attribute::REASONING_NS, self.reasoning_ns);
        attributes.set(attribute::IDLE_NS, self.idle_ns);
    }
}
