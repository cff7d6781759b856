//! Step four: objects go to the API server, and configuration and rules to the agents.

mod links;
mod objects;

pub use links::{AgentState, Links};
pub use objects::{Objects, create, create_typed, delete};

/// The most requests that one reconciler has open at the API server.
pub const CONCURRENT_REQUESTS: usize = 8;
