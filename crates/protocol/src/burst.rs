//! Packs many small steps into one message.

use leafward_engine::{Reading, Value};

use crate::{Step, TraceContext};

/// A burst takes no more steps once it has this many readings.
const BURST_MAX_READINGS: usize = 1024;

/// Most steps going up hold a reading or two and nothing else. Those that queue behind one another
/// share a message, which costs both ends far less. The receiver still takes them one by one.
#[derive(Clone, Debug, Default, PartialEq)]
pub struct Burst {
    pub readings: Vec<Reading>,
    /// For each step: the end of its part of `readings`, and its delays. It belongs to no trace.
    pub steps: Vec<(usize, TraceContext)>,
}

impl Burst {
    /// Strings and IRIs are excluded, so that a burst's size in bytes has a bound.
    pub(crate) fn could_hold(step: &Step, trace: &TraceContext) -> bool {
        let is_small = |reading: &Reading| !matches!(reading.value, Value::Shared(_));
        (trace.trace_id, trace.span_id, trace.is_sampled) == (0, 0, false)
            && step.has_only_readings()
            && step.readings.iter().all(is_small)
    }

    pub(crate) fn has_room(&self) -> bool {
        self.readings.len() < BURST_MAX_READINGS
    }

    /// Adds a step. It empties `readings`, which keeps its capacity.
    pub(crate) fn push(&mut self, readings: &mut Vec<Reading>, trace: TraceContext) {
        self.readings.append(readings);
        self.steps.push((self.readings.len(), trace));
    }

    pub(crate) fn step(&self, index: usize) -> Option<(&[Reading], TraceContext)> {
        let (end, trace) = *self.steps.get(index)?;
        let start = self.steps[..index].last().map_or(0, |(end, _)| *end);
        Some((self.readings.get(start..end)?, trace))
    }
}
