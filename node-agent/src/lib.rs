//! The network shell around one node, and a client for it.

mod client;
mod feed;
#[allow(dead_code)]
mod transport;

pub use client::{AgentStatus, Client, ClientError};
pub use feed::{FeedError, feed};
