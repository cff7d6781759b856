//! The network shell around one node, and a client for it.
//!
//! Every decision about rules is the node's. This crate only brings it inputs and the time, and
//! carries its outputs away.

pub mod access;
mod agent;
mod client;
mod clock;
mod dial;
pub mod experiment;
mod feed;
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
mod rule_subscriber;
#[cfg(test)]
mod samples;
mod server;
mod sinks;
mod sparql;
mod station;
mod store;
mod subscription;
mod telemetry;
mod transport;
mod troubles;

pub use agent::Agent;
pub use client::{AgentStatus, Client, ClientError};
pub use feed::{FeedError, feed};
pub use gateway::Gateway;
pub use http::status::describe_trouble;
pub use options::Options;
pub use rule_subscriber::{News, RuleSubscriber, SeenEvents};
pub use station::{ControlError, Upstream};
pub use subscription::{EventBatch, Subscription};
pub use telemetry::Export;
pub use transport::UrlError;
