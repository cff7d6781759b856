//! The apply step: objects go to the API server, and configurations and rules go to the agents.

mod links;
mod objects;

pub use links::{AgentState, Links};
pub use objects::Objects;
