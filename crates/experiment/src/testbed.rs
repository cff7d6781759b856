//! The interface to wherever a run's agents live: threads of this process, or pods.

use std::collections::{BTreeMap, BTreeSet};
use std::sync::Arc;

use leafward_client::{Client, Upstream};
use leafward_manifest::ValidTopology;
use leafward_protocol::RuleSpec;
use serde::{Deserialize, Serialize};

pub type TestbedError = Box<dyn std::error::Error + Send + Sync>;

/// What one run deploys. Its topology has no sources, and its rules have no sinks.
#[derive(Clone, Debug)]
pub struct RunSpec {
    pub variant: String,
    /// Counted from 1.
    pub repeat: u32,
    pub topology: ValidTopology,
    /// The rules, with the variant's strategy and delivery.
    pub rules: Vec<RuleSpec>,
}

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
#[derive(Clone, Debug, Default)]
pub struct RunAgents {
    pub members: BTreeMap<Arc<str>, RunAgent>,
    /// The nodes that were killed and are not revived yet.
    pub down: BTreeSet<Arc<str>>,
}

/// Starts, kills and stops agents. The runner does everything else through the agents' gRPC
/// clients.
///
/// A run calls `start` and `apply`, then `kill`, `revive` and `apply` as its timed events demand,
/// and finally `stop`. Calls never overlap, so a slow call delays the timed events after it.
pub trait Testbed: Sync {
    /// Starts an agent with no state for each node, and returns once they all answer.
    fn start(
        &self,
        layout: &RunSpec,
    ) -> impl Future<Output = Result<RunAgents, TestbedError>> + Send;

    /// Configures the agents. It is called after `start`, after each `revive` and after each move.
    fn apply(
        &self,
        layout: &RunSpec,
        roster: &RunAgents,
    ) -> impl Future<Output = Result<(), TestbedError>> + Send {
        roster.configure(layout)
    }

    /// Ends the agent with no chance to finish anything. It stays down until `revive`.
    fn kill(&self, node: &str) -> impl Future<Output = Result<(), TestbedError>> + Send;

    /// Starts a killed agent with the state that it had on disk, and returns once it answers.
    fn revive(&self, node: &str) -> impl Future<Output = Result<RunAgent, TestbedError>> + Send;

    /// Removes all that `start` made. It is also called after a `start` that failed.
    fn stop(&self) -> impl Future<Output = Result<(), TestbedError>> + Send;
}

impl RunAgents {
    /// Configures each running agent, parents first, and gives the root the rules.
    pub async fn configure(&self, layout: &RunSpec) -> Result<(), TestbedError> {
        let url_of = |node: &Arc<str>| self.members.get(node).map(|member| member.url.clone());
        for node in &layout.topology.nodes {
            if self.down.contains(&node.name) {
                continue;
            }
            let at_node = |error| format!("node {}: {error}", node.name);
            let Some(RunAgent { client, .. }) = self.members.get(&node.name) else {
                return Err(format!("node {} has no agent", node.name).into());
            };
            let upstream = Upstream {
                parent_url: node.parent.as_ref().and_then(url_of),
                root_url: url_of(&node.root),
            };
            client.configure(node, &upstream).await.map_err(at_node)?;
            if node.parent.is_none() {
                client.set_rules(&layout.rules).await.map_err(at_node)?;
            }
        }
        Ok(())
    }
}
