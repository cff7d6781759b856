//! Controls a run's agents: sets them up, and applies the timed events to them.

use std::collections::{BTreeMap, BTreeSet};
use std::sync::Arc;

use futures::future::{join_all, try_join_all};
use leafward_client::ClientError;
use leafward_manifest::ValidScenario;
use leafward_trace::names::{attribute, span};
use leafward_trace::{Attributes, Span};
use tokio::sync::watch;

use super::observations::SharedObservations;
use super::session::Session;
use super::settling::Goal;
use crate::RunError;
use crate::emulator::{EmulatorClient, Setup, Site, nanoseconds, now_ns};
use crate::testbed::{RunAgents, RunSpec, Testbed};
use crate::timeline::{Change, TimedChange};

pub struct Deployment<'a, T> {
    pub layout: RunSpec,
    pub roster: RunAgents,
    /// The bytes that the links of the root's children have carried to the root.
    pub uplink_bytes: u64,
    scenario: &'a ValidScenario,
    testbed: &'a T,
    observations: SharedObservations,
    trace_ratio: f64,
    sessions: BTreeMap<Arc<str>, Session>,
    /// Tells each node's feeder where to send, or that the node is down.
    agents: BTreeMap<Arc<str>, watch::Sender<Option<EmulatorClient>>>,
    /// A node is listed once for each outage under way, because outages may overlap.
    cuts: Vec<Arc<str>>,
    kills: Vec<Arc<str>>,
}

fn at_node(node: &Arc<str>) -> impl FnOnce(ClientError) -> RunError + use<> {
    let node = node.clone();
    |cause| RunError::Agent { node, cause }
}

impl<'a, T: Testbed> Deployment<'a, T> {
    pub async fn start(
        scenario: &'a ValidScenario,
        layout: RunSpec,
        testbed: &'a T,
        observations: &SharedObservations,
        trace_ratio: f64,
    ) -> Result<Self, RunError> {
        let mut tree = Deployment {
            roster: testbed.start(&layout).await?,
            layout,
            uplink_bytes: 0,
            scenario,
            testbed,
            observations: observations.clone(),
            trace_ratio,
            sessions: BTreeMap::new(),
            agents: BTreeMap::new(),
            cuts: Vec::new(),
            kills: Vec::new(),
        };
        tree.update_goal(None);
        // The sessions open one by one, so that no agent's clock is measured while the others are
        // busy.
        for node in Vec::from_iter(tree.roster.members.keys().cloned()) {
            tree.open_session(&node).await?;
        }
        tree.configure().await?;
        Ok(tree)
    }

    pub fn agent(&mut self, node: &Arc<str>) -> watch::Receiver<Option<EmulatorClient>> {
        self.agents.entry(node.clone()).or_default().subscribe()
    }

    async fn open_session(&mut self, node: &Arc<str>) -> Result<(), RunError> {
        let client = &self.roster.members[node].client;
        let session = Session::open(node, client, &self.setup(), &self.observations).await;
        self.sessions
            .insert(node.clone(), session.map_err(at_node(node))?);
        Ok(())
    }

    /// Configures the agents, and only then lets the feeders send, because an unconfigured agent
    /// refuses readings.
    async fn configure(&mut self) -> Result<(), RunError> {
        self.testbed.apply(&self.layout, &self.roster).await?;
        for (node, session) in &self.sessions {
            let agent = self.agents.entry(node.clone()).or_default();
            if agent.borrow().is_none() {
                agent.send_replace(Some(session.emulator.clone()));
            }
        }
        Ok(())
    }

    pub async fn apply(&mut self, timed_change: &TimedChange) -> Result<(), RunError> {
        let end_one = |outages: &mut Vec<Arc<str>>, node| {
            let index = outages.iter().position(|other| other == node);
            index.map(|index| outages.swap_remove(index));
        };
        match &timed_change.change {
            Change::Cut(node) => {
                self.cuts.push(node.clone());
                self.update_goal(None);
                self.send_setup().await
            }
            Change::Reconnect(node) => {
                end_one(&mut self.cuts, node);
                self.update_goal(Some(timed_change.event));
                self.send_setup().await
            }
            Change::Kill(node) => {
                self.kills.push(node.clone());
                self.update_goal(None);
                self.kill(node).await
            }
            Change::Revive(node) => {
                end_one(&mut self.kills, node);
                self.update_goal(Some(timed_change.event));
                if self.kills.contains(node) {
                    return Ok(());
                }
                self.revive(node).await
            }
            Change::Slow { .. } | Change::Edit(_) => Err(RunError::Unsettled(
                "the real clock lacks this event".into(),
            )),
            Change::Move { node, to } => {
                self.count_bytes(None).await?;
                self.layout.topology = self.layout.topology.with_parent(node, to);
                self.update_goal(Some(timed_change.event));
                // The node's link is cut during the move. Otherwise the node would reconnect to its
                // old parent over its new path.
                self.cuts.push(node.clone());
                self.send_setup().await?;
                self.configure().await?;
                self.cuts.pop();
                self.send_setup().await
            }
        }
    }

    async fn kill(&mut self, node: &Arc<str>) -> Result<(), RunError> {
        self.count_bytes(Some(node)).await?;
        let Some(session) = self.sessions.remove(node) else {
            return Ok(());
        };
        self.agents[node].send_replace(None);
        session.expect_end();
        self.testbed.kill(node).await?;
        let absence = self.absence_of(node);
        self.roster.down.insert(node.clone());
        session.drain().await;
        let mut observations = self.observations.lock();
        observations.record_spans(vec![absence]);
        if *node == self.layout.topology.nodes[0].name {
            observations.settler.record_report(None, now_ns());
        }
        Ok(())
    }

    async fn revive(&mut self, node: &Arc<str>) -> Result<(), RunError> {
        let member = self.testbed.revive(node).await?;
        self.roster.members.insert(node.clone(), member);
        self.roster.down.remove(node);
        self.open_session(node).await?;
        self.send_setup().await?;
        self.configure().await
    }

    /// Returns the span that says that an agent has gone, which a killed agent cannot send itself.
    fn absence_of(&self, node: &Arc<str>) -> Span {
        let resource = Attributes::default()
            .with(attribute::SERVICE_NAME, node.clone())
            .with(attribute::NODE, node.clone())
            .with(attribute::SCENARIO, &*self.scenario.name)
            .with(attribute::VARIANT, &*self.layout.variant)
            .with(attribute::REPEAT, i64::from(self.layout.repeat));
        let now_ns = now_ns();
        Span {
            trace_id: fastrand::u128(1..),
            span_id: fastrand::u64(1..),
            name: span::PRESENCE.into(),
            start_ns: now_ns,
            end_ns: now_ns,
            attributes: Attributes::default().with(attribute::ACTIVE, false),
            resource: Arc::new(resource),
            ..Span::default()
        }
    }

    /// Tells the settler what the root should report, given the current outages.
    fn update_goal(&self, timed_event: Option<usize>) {
        let mut nodes = BTreeSet::new();
        for node in &self.layout.topology.nodes {
            let is_out = self.cuts.contains(&node.name) || self.kills.contains(&node.name);
            let parent = node.parent.as_ref();
            if !is_out && parent.is_none_or(|parent| nodes.contains(parent)) {
                nodes.insert(node.name.clone());
            }
        }
        let revision = self.layout.topology.revision;
        let settler = &mut self.observations.lock().settler;
        settler.set_goal(Goal { revision, nodes }, timed_event, now_ns());
    }

    /// Sends every agent the current setup.
    async fn send_setup(&self) -> Result<(), RunError> {
        let setup = &self.setup();
        let calls = self.sessions.iter().map(|(node, session)| async move {
            session.emulator.set_up(setup).await.map_err(at_node(node))
        });
        try_join_all(calls).await.map(drop)
    }

    fn setup(&self) -> Setup {
        let sites = self.layout.topology.nodes.iter().map(|node| {
            let name = &node.name;
            let link = self.scenario.links.iter().find(|link| link.node == *name);
            let mut clocks = self.scenario.clocks.iter();
            let clock = clocks.find(|clock| clock.node == *name);
            let member = self.roster.members.get(name);
            Site {
                name: name.to_string(),
                parent: node.parent.as_deref().map(str::to_owned),
                url: member.map(|member| member.url.clone()).unwrap_or_default(),
                latency_ns: link.map_or(0, |link| nanoseconds(link.latency)),
                jitter_ns: link.map_or(0, |link| nanoseconds(link.jitter)),
                bits_per_second: link.and_then(|link| link.bandwidth_bits_per_second),
                is_cut: self.cuts.contains(name),
                clock_skew_ns: clock.map_or(0, |clock| clock.skew_micros.saturating_mul(1000)),
            }
        });
        Setup {
            scenario: self.scenario.name.clone(),
            variant: self.layout.variant.clone(),
            repeat: self.layout.repeat,
            seed: self.scenario.seed,
            application_at: self.scenario.application_at.to_string(),
            sample_ratio: Some(self.trace_ratio),
            nodes: sites.collect(),
        }
    }

    /// Adds to `uplink_bytes`. Call this for one agent before it is killed, and for all before the
    /// root's children change.
    pub async fn count_bytes(&mut self, only: Option<&Arc<str>>) -> Result<(), RunError> {
        let calls = self
            .sessions
            .iter_mut()
            .filter(|(node, _)| only.is_none_or(|only| only == *node))
            .map(
                |(node, session)| async move { session.take_bytes().await.map_err(at_node(node)) },
            );
        let top = &self.layout.topology.nodes[0].children;
        for (link, bytes) in try_join_all(calls).await?.into_iter().flatten() {
            if top.iter().any(|child| **child == *link) {
                self.uplink_bytes += bytes;
            }
        }
        Ok(())
    }

    /// Flushes the agents from the leaves up, so that everything that is queued reaches the root.
    pub async fn flush(&self) -> Result<(), RunError> {
        for node in self.layout.topology.nodes.iter().rev() {
            let client = &self.roster.members[&node.name].client;
            client.flush().await.map_err(at_node(&node.name))?;
        }
        Ok(())
    }

    pub async fn close_sessions(&mut self) {
        let sessions = std::mem::take(&mut self.sessions);
        join_all(sessions.into_values().map(Session::close)).await;
    }
}
