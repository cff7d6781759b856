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
mod loss;
mod outcome;
mod processor;
mod progress;
mod report;
mod run;
mod run_plan;
mod sample;
mod simulator;
mod summary;
mod table;
mod testbed;
mod timeline;
mod units;
mod variant;
mod workload;

pub use error::RunError;
pub use experiment::Experiment;
pub use local::LocalTestbed;
pub use progress::{Progress, Stage};
pub use summary::{Breakdown, Parts, Percentiles, Settling, Summary, VariantResult};
pub use testbed::{Machine, RunAgent, RunAgents, RunSpec, Testbed, TestbedError};
