//! The network shell around one node.
//!
//! Every decision about rules is the node's. This crate only brings it inputs and the time, and
//! carries its outputs away.

pub mod access;
mod agent;
mod clock;
mod dial;
mod driver;
pub mod experiment;
mod gateway;
mod grpc;
mod http;
mod intake;
mod link;
mod mqtt;
#[cfg(test)]
mod mutation;
mod options;
mod overflow;
mod pipeline;
mod reminder;
#[cfg(test)]
mod samples;
mod server;
mod sinks;
mod sparql;
mod store;
mod subscription;
mod telemetry;
mod troubles;

pub use agent::Agent;
pub use driver::ControlError;
pub use gateway::Gateway;
pub use options::Options;
pub use subscription::{EventBatch, Subscription};
pub use telemetry::Export;
