//! Runs Scenarios: feeds a workload to a tree of agents, injects faults, measures the delay of each
//! event, and writes the report.
//!
//! [`Experiment`] runs a Scenario's sweep. With a real clock, a [`Testbed`] provides the agents, and
//! each has the [`emulator`] plugged in. With a virtual clock, the `simulator` takes their place.
//! Each run leaves a `record`, and the `collector` makes all results from the records.

mod collector;
mod comparison;
pub mod emulator;
mod error;
mod expectation;
mod experiment;
mod figures;
mod folder;
mod job;
mod journey;
mod local;
mod loss;
mod metric;
mod outcome;
mod parameter;
mod plan;
mod processor;
mod progress;
mod record;
mod report;
mod run;
mod run_plan;
mod sample;
mod scheduler;
mod shard;
mod simulator;
mod stalls;
mod statistics;
mod summary;
mod table;
mod testbed;
mod tidy;
mod timeline;
mod units;
mod usage;
mod variant;
mod workload;

pub use comparison::Comparison;
pub use error::RunError;
pub use experiment::Experiment;
pub use folder::claim_folder;
pub use local::LocalTestbed;
pub use progress::{Progress, Stage};
pub use shard::Shard;
pub use summary::{
    Bottleneck, BottleneckKind, Breakdown, Fault, Incomplete, Parts, Percentiles, Settling,
    Summary, VariantResult,
};
pub use testbed::{Machine, RunAgent, RunAgents, Testbed, TestbedError};
