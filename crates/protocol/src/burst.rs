//! Most steps going up hold a reading or two and nothing else. Those that queue behind one another
//! share a message, which costs both ends far less. They stay steps of their own.

use leafward_engine::{Reading, Value};

use crate::{Step, TraceContext};

/// A burst takes no more steps once it has this many readings.
const BURST_MAX_READINGS: usize = 1024;

#[derive(Clone, Debug, Default, PartialEq)]
pub struct Burst {
    pub readings: Vec<Reading>,
    /// For each step: where its readings end, and its cause, which belongs to no trace.
    pub steps: Vec<(usize, TraceContext)>,
}

impl Burst {
    /// Texts stay out, so that a burst's size has a bound.
    pub(crate) fn could_hold(step: &Step, cause: &TraceContext) -> bool {
        let is_small = |reading: &Reading| !matches!(reading.value, Value::Shared(_));
        (cause.trace_id, cause.span_id, cause.is_sampled) == (0, 0, false)
            && step.has_only_readings()
            && step.readings.iter().all(is_small)
    }

    pub(crate) fn has_room(&self) -> bool {
        self.readings.len() < BURST_MAX_READINGS
    }

    /// Takes the readings out of the list, which keeps its capacity.
    pub(crate) fn push(&mut self, readings: &mut Vec<Reading>, cause: TraceContext) {
        self.readings.append(readings);
        self.steps.push((self.readings.len(), cause));
    }

    pub(crate) fn step(&self, index: usize) -> Option<(&[Reading], TraceContext)> {
        let (end, cause) = *self.steps.get(index)?;
        let start = index
            .checked_sub(1)
            .map_or(0, |before| self.steps[before].0);
        Some((self.readings.get(start..end)?, cause))
    }
}
