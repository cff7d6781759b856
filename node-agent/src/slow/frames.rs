//! When a slow node's output may leave.

use leafward_protocol::{DownFrame, Up, UpFrame};

/// A frame that a node sends.
pub trait Output {
    /// Returns when the step that made the frame ends, or `i64::MAX` if the frame does not say.
    /// Acknowledgements and greetings belong to no step.
    fn made_ns(&self) -> i64;
}

impl Output for UpFrame {
    fn made_ns(&self) -> i64 {
        let UpFrame::Message { message, .. } = self else {
            return i64::MIN;
        };
        let trace = match &**message {
            Up::Step(step) => step.cause,
            Up::Burst(burst) => burst.steps.last().map(|(_, trace)| *trace),
            _ => None,
        };
        trace.map_or(i64::MAX, |trace| trace.until_ns)
    }
}

impl Output for DownFrame {
    fn made_ns(&self) -> i64 {
        match self {
            DownFrame::Message { .. } => i64::MAX,
            _ => i64::MIN,
        }
    }
}

/// The present time, and the end of the last step that has begun.
#[derive(Clone, Copy)]
pub struct Release {
    now_ns: i64,
    last_ns: i64,
}

impl Release {
    pub(super) fn new(now_ns: i64, last_ns: i64) -> Self {
        Release { now_ns, last_ns }
    }

    /// Returns when output may leave whose step ends at `made_ns`. No step ends after the last one.
    pub fn time_of(self, made_ns: i64) -> i64 {
        made_ns.min(self.last_ns)
    }

    pub fn is_due(self, made_ns: i64) -> bool {
        self.time_of(made_ns) <= self.now_ns
    }
}
