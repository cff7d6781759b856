//! All that one run needs, under either clock.

use std::sync::Arc;

use leafward_manifest::ValidScenario;
use leafward_manifest::scenario::Layout;
use leafward_trace::Attributes;

use crate::run::EventsFile;
use crate::workload::Schedule;

pub struct RunPlan<'a> {
    /// The Scenario with this run's seed, and with its churn among the timed events.
    pub scenario: &'a ValidScenario,
    /// The tree and the rules before the first timed event.
    pub layout: Layout,
    pub variant: &'a str,
    /// Counted from 1.
    pub repeat: u32,
    pub schedules: &'a [Arc<Schedule>],
    pub trace_ratio: f64,
    pub spans_max: usize,
    pub events_file: Option<EventsFile>,
    /// More attributes for the resource of each span, which tell this run from the others.
    pub resource: Attributes,
}
