//! The interface to wherever a run's agents live: threads of this process, or pods.

use std::collections::BTreeMap;
use std::sync::Arc;

use leafward_client::Client;
use leafward_manifest::ValidTopology;
use serde::{Deserialize, Serialize};

pub type TestbedError = Box<dyn std::error::Error + Send + Sync>;

/// A node's running agent.
#[derive(Clone, Debug)]
pub struct RunAgent {
    pub client: Client,
    /// The URL at which other agents reach this one.
    pub url: String,
    pub machine: Machine,
}

/// A host, as the report describes it.
#[derive(Clone, Debug, Default, PartialEq, Eq, PartialOrd, Ord, Serialize, Deserialize)]
pub struct Machine {
    pub name: String,
    /// The platform, such as `linux/amd64, 4 cores`.
    pub description: String,
}

/// The agents of a run, by node.
pub type RunAgents = BTreeMap<Arc<str>, RunAgent>;

/// Starts, kills and stops agents. The runner does everything else through the agents' gRPC
/// clients.
///
/// A run calls `start`, then `kill` and `revive` as its timed events demand, and finally `stop`.
/// Calls for different nodes may overlap.
pub trait Testbed: Sync {
    /// Whether the agents run in the runner's process, whose stalls are then theirs too.
    const SHARES_PROCESS: bool = false;

    /// Starts an agent with no state for each node, and returns once they all answer.
    fn start(
        &self,
        topology: &ValidTopology,
    ) -> impl Future<Output = Result<RunAgents, TestbedError>> + Send;

    /// Ends the agent with no chance to finish anything. It stays down until `revive`.
    fn kill(&self, node: &str) -> impl Future<Output = Result<(), TestbedError>> + Send;

    /// Starts a killed agent, and returns once it answers. Unless `is_fresh`, the agent has the state
    /// that it had on disk.
    fn revive(
        &self,
        node: &str,
        is_fresh: bool,
    ) -> impl Future<Output = Result<RunAgent, TestbedError>> + Send;

    /// Removes all that `start` made. It is also called after a `start` that failed.
    fn stop(&self) -> impl Future<Output = Result<(), TestbedError>> + Send;
}
