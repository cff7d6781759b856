//! Runs Scenarios: feeds a workload to a tree of agents, injects faults, measures the delay of each
//! event, and writes the report.
//!
//! [`Experiment`] runs a Scenario on a [`Testbed`], which provides the agents. Each agent has the
//! [`emulator`] plugged in.

pub mod emulator;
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

/// The names of the files that a Scenario writes.
pub const REPORT_FILE: &str = "report.html";
pub const EVENTS_FILE: &str = "events.csv";
pub const TRACE_FILE: &str = "trace.jsonl";
