//! Scenarios: workloads, faults, the delay breakdown and the report.

mod error;
mod expectation;
mod experiment;
mod journey;
mod local;
mod progress;
mod report;
mod run;
mod sample;
mod summary;
mod table;
mod testbed;
mod timeline;
mod units;
mod variant;
mod workload;

pub use error::RunError;
pub use experiment::{Experiment, time_limit};
pub use local::LocalTestbed;
pub use progress::{Progress, Stage};
pub use summary::{Breakdown, Parts, Percentiles, Settling, Summary, VariantResult};
pub use testbed::{Layout, Machine, Member, Roster, Testbed, TestbedError};

/// The files that a Scenario leaves.
pub const REPORT_FILE: &str = "report.html";
pub const EVENTS_FILE: &str = "events.csv";
pub const TRACE_FILE: &str = "trace.jsonl";
