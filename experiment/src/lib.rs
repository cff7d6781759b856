//! Scenarios: workloads, faults, the delay breakdown and the report.

mod local;
mod progress;
mod summary;
mod testbed;

pub use local::LocalTestbed;
pub use progress::{Progress, Stage};
pub use summary::{Breakdown, Parts, Percentiles, Settling, Summary, VariantResult};
pub use testbed::{Layout, Machine, Member, Roster, Testbed, TestbedError};

/// The files that a Scenario leaves.
pub const REPORT_FILE: &str = "report.html";
pub const EVENTS_FILE: &str = "events.csv";
pub const TRACE_FILE: &str = "trace.jsonl";
