//! The client of an agent's gRPC services, and the TLS identities that both ends use.
//!
//! The operator, the CLI, experiments and the agents themselves reach an agent through this crate.
//! [`http`] is the client for servers outside the tree.

pub mod access;
mod backoff;
mod client;
mod feed;
pub mod http;
pub mod names;
pub mod pinning;
mod questions;
mod rule_subscriber;
pub mod transport;
mod trouble;

pub use backoff::Backoff;
pub use client::{
    AgentStatus, Client, ClientError, Upstream, decode_events, encode_converted_reading,
    encode_reading, with_call_timeout,
};
pub use feed::{FeedError, FeedTarget, feed};
pub use questions::{Identity, QuestionError, Questioner, route_of};
pub use rule_subscriber::{EventDeduplicator, RuleSubscriber, SubscriptionUpdate};
pub use transport::UrlError;
pub use trouble::describe_trouble;
