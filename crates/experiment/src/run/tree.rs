//! A run's tree as it stands, and the changes that the timed events make to it.

use std::collections::{BTreeMap, BTreeSet};
use std::sync::Arc;

use futures::future::{join_all, try_join_all};
use leafward_client::ClientError;
use leafward_manifest::ValidScenario;
use leafward_node_agent::experiment::ExperimentClient;
use leafward_node_agent::experiment::{LinkProfile, Setup, Site, now_ns};
use leafward_trace::names::{attribute, span};
use leafward_trace::{Attributes, Span};
use tokio::sync::watch;

use super::session::{Inlet, Session};
use super::settling::Goal;
use super::tally::SharedTally;
use crate::RunError;
use crate::testbed::{Layout, Roster, Testbed};
use crate::timeline::{Change, Cue};

pub struct LiveTree<'a, T> {
    pub layout: Layout,
    pub roster: Roster,
    /// What the root's links have carried towards it.
    pub uplink_bytes: u64,
    scenario: &'a ValidScenario,
    testbed: &'a T,
    tally: SharedTally,
    trace_ratio: f64,
    sessions: BTreeMap<Arc<str>, Session>,
    inlets: BTreeMap<Arc<str>, watch::Sender<Option<Inlet>>>,
    /// A node is here once for each of its outages that is under way, as they may overlap.
    cuts: Vec<Arc<str>>,
    kills: Vec<Arc<str>>,
}

fn at_node(node: &Arc<str>) -> impl FnOnce(ClientError) -> RunError + use<> {
    let node = node.clone();
    |cause| RunError::Agent { node, cause }
}

impl<'a, T: Testbed> LiveTree<'a, T> {
    pub async fn start(
        scenario: &'a ValidScenario,
        layout: Layout,
        testbed: &'a T,
        tally: &SharedTally,
        trace_ratio: f64,
    ) -> Result<Self, RunError> {
        let mut tree = LiveTree {
            roster: testbed.start(&layout).await?,
            layout,
            uplink_bytes: 0,
            scenario,
            testbed,
            tally: tally.clone(),
            trace_ratio,
            sessions: BTreeMap::new(),
            inlets: BTreeMap::new(),
            cuts: Vec::new(),
            kills: Vec::new(),
        };
        tree.aim(None);
        // One by one, so that no agent's clock is measured while the others are busy.
        for node in Vec::from_iter(tree.roster.members.keys().cloned()) {
            tree.open_session(&node).await?;
        }
        tree.configure().await?;
        Ok(tree)
    }

    pub fn inlet(&mut self, node: &Arc<str>) -> watch::Receiver<Option<Inlet>> {
        self.inlets.entry(node.clone()).or_default().subscribe()
    }

    async fn open_session(&mut self, node: &Arc<str>) -> Result<(), RunError> {
        let client = &self.roster.members[node].client;
        let session = Session::open(node, client, &self.setup(), &self.tally).await;
        self.sessions
            .insert(node.clone(), session.map_err(at_node(node))?);
        Ok(())
    }

    /// Only a configured agent takes readings.
    async fn configure(&mut self) -> Result<(), RunError> {
        self.testbed.apply(&self.layout, &self.roster).await?;
        for (node, session) in &self.sessions {
            let inlet = self.inlets.entry(node.clone()).or_default();
            if inlet.borrow().is_none() {
                inlet.send_replace(Some(session.inlet.clone()));
            }
        }
        Ok(())
    }

    pub async fn make(&mut self, cue: &Cue) -> Result<(), RunError> {
        let end_one = |outages: &mut Vec<Arc<str>>, node| {
            let index = outages.iter().position(|other| other == node);
            index.map(|index| outages.swap_remove(index));
        };
        match &cue.change {
            Change::Cut(node) => {
                self.cuts.push(node.clone());
                self.aim(None);
                self.lay_links().await
            }
            Change::Mend(node) => {
                end_one(&mut self.cuts, node);
                self.aim(Some(cue.event));
                self.lay_links().await
            }
            Change::Kill(node) => {
                self.kills.push(node.clone());
                self.aim(None);
                self.kill(node).await
            }
            Change::Revive(node) => {
                end_one(&mut self.kills, node);
                self.aim(Some(cue.event));
                if self.kills.contains(node) {
                    Ok(())
                } else {
                    self.revive(node).await
                }
            }
            Change::Move { node, to } => {
                self.count_bytes(None).await?;
                self.layout.topology = self.layout.topology.with_parent(node, to);
                self.aim(Some(cue.event));
                // Unplugged meanwhile, or it would link to its old parent again by its new wires.
                self.cuts.push(node.clone());
                self.lay_links().await?;
                self.configure().await?;
                self.cuts.pop();
                self.lay_links().await
            }
        }
    }

    async fn kill(&mut self, node: &Arc<str>) -> Result<(), RunError> {
        self.count_bytes(Some(node)).await?;
        let Some(session) = self.sessions.remove(node) else {
            return Ok(());
        };
        self.inlets[node].send_replace(None);
        session.expect_end();
        self.testbed.kill(node).await?;
        let farewell = self.absence_of(node);
        self.roster.down.insert(node.clone());
        session.run_dry().await;
        let mut tally = self.tally.lock();
        tally.note_spans(vec![farewell]);
        if *node == self.layout.topology.nodes[0].name {
            tally.settler.note_report(None, now_ns());
        }
        Ok(())
    }

    async fn revive(&mut self, node: &Arc<str>) -> Result<(), RunError> {
        let member = self.testbed.revive(node).await?;
        self.roster.members.insert(node.clone(), member);
        self.roster.down.remove(node);
        self.open_session(node).await?;
        self.lay_links().await?;
        self.configure().await
    }

    /// A killed agent cannot say so itself.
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

    fn aim(&self, timed_event: Option<usize>) {
        let mut nodes = BTreeSet::new();
        for node in &self.layout.topology.nodes {
            let is_out = self.cuts.contains(&node.name) || self.kills.contains(&node.name);
            if !is_out
                && node
                    .parent
                    .as_ref()
                    .is_none_or(|parent| nodes.contains(parent))
            {
                nodes.insert(node.name.clone());
            }
        }
        let revision = self.layout.topology.revision;
        self.tally
            .lock()
            .settler
            .aim_at(Goal { revision, nodes }, timed_event, now_ns());
    }

    async fn lay_links(&self) -> Result<(), RunError> {
        let setup = &self.setup();
        let calls = self.sessions.iter().map(|(node, session)| async move {
            ExperimentClient(&session.inlet.client)
                .set_up(setup)
                .await
                .map_err(at_node(node))
        });
        try_join_all(calls).await.map(drop)
    }

    fn setup(&self) -> Setup {
        let sites = self.layout.topology.nodes.iter().map(|node| {
            let name = &node.name;
            let link = self.scenario.links.iter().find(|link| link.node == *name);
            let clock = self
                .scenario
                .clocks
                .iter()
                .find(|clock| clock.node == *name);
            let member = self.roster.members.get(name);
            Site {
                name: name.to_string(),
                parent: node.parent.as_deref().map(str::to_owned),
                url: member.map(|member| member.url.clone()).unwrap_or_default(),
                uplink: link.map_or_else(LinkProfile::default, |link| LinkProfile {
                    latency: link.latency,
                    jitter: link.jitter,
                    bits_per_second: link.bandwidth_bits_per_second,
                }),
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

    /// Of one agent before its kill, or of all before the root's links become others.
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

    /// From the leaves up, so that all that is queued anywhere reaches the root.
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
