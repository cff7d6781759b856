//! The network shell around one node, and a client for it.
//!
//! Every decision about rules is the node's. This crate only brings it inputs and the time, and
//! carries its outputs away.

mod agent;
mod client;
mod clock;
mod feed;
mod gateway;
mod grpc;
mod http;
mod intake;
mod link;
mod rule_subscriber;
mod server;
mod sparql;
mod station;
mod subscription;
mod transport;

pub use agent::Agent;
pub use client::{AgentStatus, Client, ClientError};
pub use feed::{FeedError, feed};
pub use gateway::Gateway;
pub use rule_subscriber::{News, RuleSubscriber, SeenEvents};
pub use station::{ControlError, Upstream};
pub use subscription::{EventBatch, Subscription};
pub use transport::UrlError;
