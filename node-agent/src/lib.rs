//! The agent: sockets, timers, storage and telemetry around one protocol node.
//!
//! The node makes every decision about rules, and does no I/O. This crate gives the node its inputs
//! and the time, and carries its outputs away.
//!
//! [`Agent`] runs one node, and [`Launcher`] runs several in one process. Inside an agent, the
//! module `driver` is the place to start reading.

pub mod access;
mod agent;
mod clock;
mod credentials;
mod dial;
mod driver;
pub mod extension;
mod gateway;
mod grpc;
mod history;
mod http;
mod inspection;
mod intake;
mod launcher;
mod link;
mod memory;
mod mqtt;
mod options;
mod outbox;
mod overflow;
mod pipeline;
mod rule_log;
#[cfg(test)]
mod samples;
mod server;
mod sinks;
mod slow;
mod sources;
mod sparql;
mod store;
mod subscription;
mod telemetry;
mod troubles;
mod warning;

pub use agent::Agent;
pub use driver::ControlError;
pub use gateway::Gateway;
pub use history::HistoryLimits;
pub use launcher::{Launcher, Threading};
pub use memory::{MemoryBudget, parse_size};
pub use options::Options;
pub use sinks::{Rendering, SinkTrial};
pub use sources::{Heard, Listener, MessageReader};
pub use subscription::{EventBatch, Subscription};
pub use telemetry::{Export, MetricsSource};

/// The log target under which the agent warns about the export of spans.
pub const TELEMETRY_LOG: &str = concat!(module_path!(), "::telemetry");
