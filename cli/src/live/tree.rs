//! A topology's agents in this process, linked over loopback.

use std::collections::HashMap;
use std::path::{Path, PathBuf};
use std::sync::Arc;
use std::time::Duration;

use anyhow::{Context, bail};
use futures::future::join_all;
use leafward_client::{Client, Upstream};
use leafward_node_agent::{Agent, Options, Subscription};
use leafward_protocol::{NodeConfig, Report};

use super::process::listen;
use super::troubles::require_secrets;
use crate::manifests::System;
use crate::output::{self, counted, draw_report};

const SETTLE_TIMEOUT: Duration = Duration::from_secs(120);
/// A broker that is slower than this is left to connect in the background.
const BROKER_WAIT_MAX: Duration = Duration::from_secs(3);
const SINK_WAIT_MAX: Duration = Duration::from_secs(30);

pub struct Tree {
    pub system: System,
    agents: HashMap<Arc<str>, Agent>,
    /// Has a folder for each node.
    state: Option<PathBuf>,
}

impl Tree {
    /// With the root's events, from before any child can hand up those that it has stored.
    pub async fn start(
        system: System,
        state: Option<PathBuf>,
    ) -> anyhow::Result<(Self, Subscription)> {
        require_secrets(&system.topology.nodes, &system.rules)?;
        let tree = Tree {
            agents: start_missing(&system, &HashMap::new(), state.as_deref()).await?,
            system,
            state,
        };
        let events = tree.root().subscribe(true);
        tree.configure()?;
        Ok((tree, events))
    }

    /// Returns the new root's events, if the root is another node now.
    pub async fn edit(&mut self, system: System) -> anyhow::Result<Option<Subscription>> {
        require_secrets(&system.topology.nodes, &system.rules)?;
        let added = start_missing(&system, &self.agents, self.state.as_deref()).await?;
        self.agents.extend(added);
        let before = std::mem::replace(&mut self.system, system);
        let is_new_root = before.topology.nodes[0].name != self.nodes()[0].name;
        for old in before.topology.nodes.iter().rev() {
            if self.nodes().iter().all(|node| node.name != old.name) {
                self.stop_agent(&old.name).await;
            }
        }
        let events = is_new_root.then(|| self.root().subscribe(false));
        self.configure()?;
        Ok(events)
    }

    /// The root gets its rules before the others get their part, so that an edit of both is one
    /// change: rules move only once all nodes have the revision.
    fn configure(&self) -> anyhow::Result<()> {
        for node in self.nodes() {
            let agent = &self.agents[&node.name];
            let parent_url = node.parent.as_ref().map(|parent| self.agents[parent].url());
            let root_url = Some(self.root().url());
            agent.configure(
                node.clone(),
                &Upstream {
                    parent_url,
                    root_url,
                },
            )?;
            if node.parent.is_none() {
                agent.set_rules(self.system.rules.clone())?;
            }
        }
        Ok(())
    }

    fn nodes(&self) -> &[NodeConfig] {
        &self.system.topology.nodes
    }

    pub fn root(&self) -> &Agent {
        &self.agents[&self.nodes()[0].name]
    }

    pub fn below_root(&self) -> impl Iterator<Item = &Agent> {
        self.nodes()[1..]
            .iter()
            .map(|node| &self.agents[&node.name])
    }

    pub fn clients(&self) -> anyhow::Result<Vec<(NodeConfig, Client)>> {
        let client = |node: &NodeConfig| Client::connect_lazy(&self.agents[&node.name].url());
        self.nodes()
            .iter()
            .map(|node| Ok((node.clone(), client(node)?)))
            .collect()
    }

    /// The error names the sinks that have not got every event.
    pub async fn drain_sinks(&self) -> anyhow::Result<()> {
        let drained = join_all(self.agents.values().map(Agent::sinks_drained));
        drop(tokio::time::timeout(SINK_WAIT_MAX, drained).await);
        let mut lines = String::new();
        for node in self.nodes() {
            for sink in self.agents[&node.name].sink_arrears() {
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
        let tried = join_all(self.agents.values().map(Agent::broker_tried));
        drop(tokio::time::timeout(BROKER_WAIT_MAX, tried).await);
        let report = self.root().report_when(|report| self.is_settled(report));
        tokio::time::timeout(SETTLE_TIMEOUT, report)
            .await
            .ok()
            .with_context(|| {
                let tree = draw_report(&self.root().report().unwrap_or_default());
                format!(
                    "the rules have not found their nodes after {} s:\n{tree}",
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
        let Some(agent) = self.agents.remove(name) else {
            return;
        };
        let count = agent.stop().await as usize;
        if count > 0 {
            output::note(format_args!(
                "warning: node {name} has stopped with {} undelivered, {}",
                counted(count, "event"),
                match self.state {
                    Some(_) => "which its state keeps for its next start",
                    None => "now lost; --state keeps such events",
                }
            ));
        }
    }

    /// From the leaves up, so that every event reaches the root.
    pub async fn stop(mut self) {
        for node in std::mem::take(&mut self.system.topology.nodes).iter().rev() {
            self.stop_agent(&node.name).await;
        }
    }
}

async fn start_missing(
    system: &System,
    running: &HashMap<Arc<str>, Agent>,
    state: Option<&Path>,
) -> anyhow::Result<HashMap<Arc<str>, Agent>> {
    let mut agents = HashMap::new();
    for node in system
        .topology
        .nodes
        .iter()
        .filter(|node| !running.contains_key(&node.name))
    {
        let listener = listen("127.0.0.1:0")
            .await
            .with_context(|| format!("node {}", node.name))?;
        let options = Options {
            state: state.map(|folder| folder.join(&*node.name)),
            awaits_upstream: true,
            topology: Some(system.topology.name.to_string()),
            ..Options::from_environment()
        };
        let agent = Agent::start_with_options(&node.name, listener, options)?;
        agents.insert(node.name.clone(), agent);
    }
    Ok(agents)
}
