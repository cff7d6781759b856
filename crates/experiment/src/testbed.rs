//! Where a run's agents live: threads of this process, or pods. All else goes through their clients.

use std::collections::{BTreeMap, BTreeSet};
use std::sync::Arc;

use leafward_client::{Client, Upstream};
use leafward_manifest::ValidTopology;
use leafward_protocol::RuleSpec;
use serde::{Deserialize, Serialize};

pub type TestbedError = Box<dyn std::error::Error + Send + Sync>;

/// One run's private tree. It has no broker and no sink.
#[derive(Clone, Debug)]
pub struct Layout {
    pub variant: String,
    /// From 1.
    pub repeat: u32,
    pub topology: ValidTopology,
    /// With the variant's strategy and delivery.
    pub rules: Vec<RuleSpec>,
}

/// A node's running agent.
#[derive(Clone, Debug)]
pub struct Member {
    pub client: Client,
    /// Where other agents reach it.
    pub url: String,
    pub machine: Machine,
}

/// A host, as the report describes it.
#[derive(Clone, Debug, Default, PartialEq, Eq, PartialOrd, Ord, Serialize, Deserialize)]
pub struct Machine {
    pub name: String,
    /// Such as `linux/amd64, 4 cores`.
    pub description: String,
}

/// The agents of a run, by node.
#[derive(Clone, Debug, Default)]
pub struct Roster {
    pub members: BTreeMap<Arc<str>, Member>,
    /// Killed, and not revived yet.
    pub down: BTreeSet<Arc<str>>,
}

/// No two calls overlap, so a slow one holds up the timed events after it.
pub trait Testbed: Sync {
    /// Starts an agent with no state for each node, and returns once they all answer.
    fn start(&self, layout: &Layout) -> impl Future<Output = Result<Roster, TestbedError>> + Send;

    /// Gives the agents their parts. It follows `start`, each `revive` and each move.
    fn apply(
        &self,
        layout: &Layout,
        roster: &Roster,
    ) -> impl Future<Output = Result<(), TestbedError>> + Send {
        roster.configure(layout)
    }

    /// Ends the agent with no chance to finish anything. It stays down until `revive`.
    fn kill(&self, node: &str) -> impl Future<Output = Result<(), TestbedError>> + Send;

    /// Starts it again with what it had on disk, and returns once it answers.
    fn revive(&self, node: &str) -> impl Future<Output = Result<Member, TestbedError>> + Send;

    /// Removes all that `start` made. It is also called after a `start` that failed.
    fn stop(&self) -> impl Future<Output = Result<(), TestbedError>> + Send;
}

impl Roster {
    /// Tells each agent that is up its part of the layout, parents first, and the root the rules.
    pub async fn configure(&self, layout: &Layout) -> Result<(), TestbedError> {
        let url_of = |node: &Arc<str>| self.members.get(node).map(|member| member.url.clone());
        for node in &layout.topology.nodes {
            if self.down.contains(&node.name) {
                continue;
            }
            let fault = |cause: &dyn std::fmt::Display| format!("node {}: {cause}", node.name);
            let Some(Member { client, .. }) = self.members.get(&node.name) else {
                return Err(fault(&"it has no agent").into());
            };
            let upstream = Upstream {
                parent_url: node.parent.as_ref().and_then(url_of),
                root_url: url_of(&node.root),
            };
            client
                .configure(node, &upstream)
                .await
                .map_err(|cause| fault(&cause))?;
            if node.parent.is_none() {
                client
                    .set_rules(&layout.rules)
                    .await
                    .map_err(|cause| fault(&cause))?;
            }
        }
        Ok(())
    }
}
