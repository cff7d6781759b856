//! The tree of `leafward run`: a topology's agents in this process, which follow edits of the
//! manifests.

use std::collections::HashMap;
use std::path::PathBuf;
use std::time::Duration;

use anyhow::{Context, bail};
use futures::future::join_all;
use leafward_client::{Client, FeedTarget, Upstream};
use leafward_node_agent::{
    Agent, HistoryLimits, Launcher, MemoryBudget, Options, Subscription, Threading,
};
use leafward_protocol::{NodeConfig, Report, Trouble};

use crate::manifests::System;
use crate::output::{self, counted, draw_report};

const SETTLE_TIMEOUT: Duration = Duration::from_secs(120);
/// A broker that is slower than this is left to connect in the background.
const BROKER_WAIT_MAX: Duration = Duration::from_secs(3);
/// How long the sinks get to take the last events.
const SINK_WAIT_MAX: Duration = Duration::from_secs(30);

/// Keeps one running, configured agent for each node of `system`.
pub struct Tree {
    pub system: System,
    launcher: Launcher,
    resources: Resources,
}

/// What the agents share.
pub struct Resources {
    /// The state folder, which has a subfolder for each node.
    pub state: Option<PathBuf>,
    pub memory: MemoryBudget,
    pub history: HistoryLimits,
}

impl Tree {
    /// Also returns a subscription to the root's events. It is opened before any child can send the
    /// events that it has stored. With `is_fed`, the tree waits for that subscriber, so that a
    /// recording loses no event. Otherwise no rule waits for the output.
    pub async fn start(
        system: System,
        mut resources: Resources,
        is_fed: bool,
    ) -> anyhow::Result<(Self, Subscription)> {
        resources.memory = resources.memory.for_tree();
        let mut launcher = Launcher::new(Threading::Shared);
        start_missing(&mut launcher, &system, &resources).await?;
        let tree = Tree {
            system,
            launcher,
            resources,
        };
        let events = tree.root().subscribe(true, is_fed);
        tree.configure()?;
        Ok((tree, events))
    }

    /// Starts, stops and reconfigures agents to match `system`. If another node has become the
    /// root, returns a subscription to its events.
    pub async fn edit(&mut self, system: System) -> anyhow::Result<Option<Subscription>> {
        start_missing(&mut self.launcher, &system, &self.resources).await?;
        let before = std::mem::replace(&mut self.system, system);
        let is_new_root = before.topology.nodes[0].name != self.nodes()[0].name;
        for old in before.topology.nodes.iter().rev() {
            if self.nodes().iter().all(|node| node.name != old.name) {
                self.stop_agent(&old.name).await;
            }
        }
        let events = is_new_root.then(|| self.root().subscribe(false, false));
        self.configure()?;
        Ok(events)
    }

    /// The root gets its rules before the other nodes are configured. An edit of both the rules and
    /// the topology is then one change, because rules move only once all nodes have the new
    /// revision.
    fn configure(&self) -> anyhow::Result<()> {
        for node in self.nodes() {
            let upstream = Upstream::of(node, |name| Some(self.agent(name).url()));
            let agent = self.agent(&node.name);
            agent.configure(node.clone(), &upstream)?;
            if node.parent.is_none() {
                agent.set_rules(self.system.rules.clone())?;
            }
        }
        Ok(())
    }

    fn nodes(&self) -> &[NodeConfig] {
        &self.system.topology.nodes
    }

    fn agent(&self, name: &str) -> &Agent {
        let agent = self.launcher.agent(name);
        agent.expect("every node of the topology has an agent")
    }

    /// Returns the agents in the order of the topology, the root first.
    fn agents(&self) -> impl Iterator<Item = &Agent> {
        self.nodes().iter().map(|node| self.agent(&node.name))
    }

    pub fn root(&self) -> &Agent {
        self.agent(&self.nodes()[0].name)
    }

    /// Makes the root report on the manifests, which all nodes share.
    pub fn set_manifest_trouble(&self, trouble: Option<Trouble>) {
        self.root().set_manifest_trouble(trouble);
        self.below_root()
            .for_each(|agent| agent.set_manifest_trouble(None));
    }

    pub fn below_root(&self) -> impl Iterator<Item = &Agent> {
        self.agents().skip(1)
    }

    pub fn clients(&self) -> anyhow::Result<Vec<FeedTarget>> {
        let client = |node: &NodeConfig| Client::connect_lazy(&self.agent(&node.name).url());
        self.nodes()
            .iter()
            .map(|node| Ok(FeedTarget::of(node, client(node)?)))
            .collect()
    }

    /// Waits for the sinks. The error names those that have not received every event.
    pub async fn drain_sinks(&self) -> anyhow::Result<()> {
        let drained = join_all(self.agents().map(Agent::sinks_drained));
        drop(tokio::time::timeout(SINK_WAIT_MAX, drained).await);
        let mut lines = String::new();
        for node in self.nodes() {
            for sink in self.agent(&node.name).sink_arrears() {
                lines += &format!("\n  node {}, {sink}", node.name);
            }
        }
        if !lines.is_empty() {
            bail!(
                "some events have not reached their sinks, which get {} s after the last reading:{lines}",
                SINK_WAIT_MAX.as_secs()
            );
        }
        Ok(())
    }

    /// Waits until the brokers were tried, and every rule has reached its nodes.
    pub async fn settled(&self) -> anyhow::Result<Report> {
        let tried = join_all(self.agents().map(Agent::sources_tried));
        drop(tokio::time::timeout(BROKER_WAIT_MAX, tried).await);
        let report = self.root().report_when(|report| self.is_settled(report));
        tokio::time::timeout(SETTLE_TIMEOUT, report)
            .await
            .ok()
            .with_context(|| {
                let tree = draw_report(&self.root().report().unwrap_or_default());
                format!(
                    "the rules have not been placed after {} s:\n{tree}",
                    SETTLE_TIMEOUT.as_secs()
                )
            })
    }

    fn is_settled(&self, report: &Report) -> bool {
        let revision = self.system.topology.revision;
        report.is_settled
            && report.nodes.len() == self.nodes().len()
            && report
                .nodes
                .iter()
                .all(|node| node.is_reachable && node.revision == revision)
            && report.rules.as_ref().is_some_and(|listed| {
                let versions: HashMap<_, _> = listed
                    .iter()
                    .map(|rule| (&rule.name, rule.version))
                    .collect();
                let mut sources = self.system.rules.iter().map(|rule| &rule.source);
                listed.len() == sources.len()
                    && sources.all(|rule| versions.get(&rule.name) == Some(&rule.version))
            })
    }

    async fn stop_agent(&mut self, name: &str) {
        let count = self.launcher.stop(name).await.unwrap_or(0) as usize;
        if count > 0 {
            output::note(format_args!(
                "warning: node {name} has stopped with {} undelivered, {}",
                counted(count, "event"),
                match self.resources.state {
                    Some(_) => "which its state keeps for its next start",
                    None => "now lost; --state keeps such events",
                }
            ));
        }
    }

    /// Stops the agents from the leaves up, so that every event reaches the root.
    pub async fn stop(mut self) {
        for node in std::mem::take(&mut self.system.topology.nodes).iter().rev() {
            self.stop_agent(&node.name).await;
        }
    }
}

/// Starts an agent for each node that has none. If one cannot start, the others that this call has
/// started are ended, so that a rejected edit leaves nothing behind.
async fn start_missing(
    launcher: &mut Launcher,
    system: &System,
    resources: &Resources,
) -> anyhow::Result<()> {
    let names = system.topology.nodes.iter().map(|node| &*node.name);
    let missing: Vec<_> = names
        .filter(|name| launcher.agent(name).is_none())
        .collect();
    for name in &missing {
        let options = Options {
            history: resources.history,
            state: resources.state.as_ref().map(|folder| folder.join(name)),
            memory: resources.memory.clone(),
            topology: Some(system.topology.name.to_string()),
            ..Options::from_environment()
        };
        if let Err(error) = launcher.start(name, options).await {
            for name in &missing {
                launcher.kill(name).await;
            }
            return Err(error.into());
        }
    }
    Ok(())
}
