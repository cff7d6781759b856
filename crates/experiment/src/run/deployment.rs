//! Controls a run's agents: sets them up, and applies the timed events to them.

use std::collections::BTreeMap;
use std::ops::Range;
use std::sync::{Arc, Mutex, MutexGuard, PoisonError};

use futures::future::{join_all, try_join_all};
use futures::{StreamExt, TryStreamExt, stream};
use leafward_client::{ClientError, Upstream};
use leafward_manifest::scenario::Action;
use leafward_trace::names::{attribute, span};
use leafward_trace::{Attributes, Span};
use tokio::time::Instant;

use super::conditions::{Conditions, added_resource};
use super::feeder::Target;
use super::member::{Member, Order, Turn};
use super::observations::SharedObservations;
use super::session::Session;
use super::usage::UsageTotals;
use crate::RunError;
use crate::emulator::{Setup, now_ns};
use crate::run_plan::RunPlan;
use crate::testbed::{RunAgent, Testbed};
use crate::timeline::{Change, TimedChange};

/// A new revision goes to every agent. Configuring only a few at once leaves the processors free for
/// the next timed event.
const CONFIGURING_MAX_AGENTS: usize = 8;

/// Changes may overlap. Each agent gets its orders in the planned sequence, and waits for no other
/// agent's.
pub struct Deployment<'a, T> {
    testbed: &'a T,
    observations: SharedObservations,
    /// The resource of the spans that the runner makes for an agent.
    resource: Attributes,
    state: Mutex<State>,
}

struct State {
    conditions: Conditions,
    members: BTreeMap<Arc<str>, Member>,
    usage: UsageTotals,
}

type Orders = Vec<(Arc<str>, Order, Turn)>;

impl State {
    fn member(&mut self, node: &str) -> &mut Member {
        let member = self.members.get_mut(node);
        member.expect("each node of the whole topology has a member")
    }

    /// Returns the orders that bring the agents in line with the conditions.
    fn plan(&mut self) -> Orders {
        let conditions = &self.conditions;
        let orders = self.members.iter_mut().filter_map(|(node, member)| {
            let is_in_tree = conditions.config(node).is_some();
            let (order, turn) = member.plan(conditions.setup(node), is_in_tree)?;
            Some((node.clone(), order, turn))
        });
        orders.collect()
    }

    fn add_agent(&mut self, node: &Arc<str>, agent: &RunAgent) {
        self.conditions.set_url(node, &agent.url);
        self.usage.add_machine(&agent.machine);
    }
}

fn at_node(node: &Arc<str>) -> impl FnOnce(ClientError) -> RunError + use<> {
    let node = node.clone();
    |cause| RunError::Agent { node, cause }
}

impl<'a, T: Testbed> Deployment<'a, T> {
    pub async fn start(
        plan: &RunPlan<'_>,
        testbed: &'a T,
        observations: &SharedObservations,
    ) -> Result<Self, RunError> {
        let mut agents = testbed.start(plan.layout.whole_topology()).await?;
        let mut state = State {
            conditions: Conditions::new(plan, !T::SHARES_PROCESS),
            members: BTreeMap::new(),
            usage: UsageTotals::new(plan),
        };
        for node in plan
            .layout
            .whole_topology()
            .nodes
            .iter()
            .map(|node| &node.name)
        {
            let missing = || RunError::Testbed(format!("node {node} has no agent").into());
            let agent = agents.remove(node).ok_or_else(missing)?;
            let events = plan.scenario.events.iter();
            let arrivals = events.filter(
                |event| matches!(&event.action, Action::MoveSensor { to, .. } if to == node),
            );
            state.add_agent(node, &agent);
            let member = Member::new(agent, arrivals.map(|event| event.at).collect());
            state.members.insert(node.clone(), member);
        }
        let (goal, orders) = (state.conditions.goal(), state.plan());
        observations.lock().settler.set_goal(goal, None, now_ns());
        let tree = Deployment {
            testbed,
            observations: observations.clone(),
            resource: added_resource(plan)
                .with(attribute::SCENARIO, &*plan.scenario.name)
                .with(attribute::VARIANT, plan.variant)
                .with(attribute::REPEAT, i64::from(plan.repeat)),
            state: Mutex::new(state),
        };
        // The sessions open one by one, so that no agent's clock is measured while the others are
        // busy.
        for (node, order, _) in orders {
            if let Order::Start { setup, is_fresh } = order {
                tree.open_session(&node, &setup, is_fresh).await?;
            }
        }
        tree.configure_all().await?;
        tree.lock().members.values().for_each(Member::update_feeder);
        Ok(tree)
    }

    fn lock(&self) -> MutexGuard<'_, State> {
        self.state.lock().unwrap_or_else(PoisonError::into_inner)
    }

    pub fn target(&self, node: &str) -> Target {
        self.lock().member(node).target()
    }

    /// Tells the agents the period in which they are to count their usage.
    pub async fn measure(&self, period_ns: Range<i64>) -> Result<(), RunError> {
        self.lock().conditions.measure(period_ns);
        self.catch_up().await
    }

    async fn catch_up(&self) -> Result<(), RunError> {
        let orders = self.lock().plan();
        self.carry_out_all(orders, None).await.map(drop)
    }

    /// Makes the change at once in the runner. The returned future makes it in the agents, and tells
    /// when it took effect and when the last agent knew of it.
    pub fn apply(
        &self,
        timed: TimedChange,
    ) -> impl Future<Output = Result<Range<Instant>, RunError>> + use<'_, 'a, T> {
        let mut state = self.lock();
        state.conditions.apply(&timed.change);
        let (goal, event) = (state.conditions.goal(), state.conditions.since(&timed));
        self.observations
            .lock()
            .settler
            .set_goal(goal, event, now_ns());
        // An edit takes effect with the configuration of one node, which therefore goes first.
        let first = match &timed.change {
            Change::Edit(Action::Join { node }) => {
                let config = state.conditions.config(node);
                config.and_then(|config| config.parent.clone())
            }
            Change::Edit(Action::Leave { .. }) => None,
            Change::Edit(Action::MoveSensor { to, .. }) => Some(to.clone()),
            Change::Edit(_) => Some(state.conditions.root_name().clone()),
            _ => None,
        };
        let orders = state.plan();
        drop(state);
        async move {
            if let Some(node) = &first {
                self.configure(node).await?;
            }
            if let Change::Edit(Action::MoveSensor { to, .. }) = &timed.change {
                self.lock().member(to).confirm_sensors(timed.at);
            }
            let has_started = orders
                .iter()
                .any(|(_, order, _)| matches!(order, Order::Start { .. }));
            let effective_at = self.carry_out_all(orders, Some(&timed.change)).await?;
            if has_started {
                // A new agent may have a new URL.
                self.catch_up().await?;
            }
            if !has_started && !matches!(timed.change, Change::Move { .. } | Change::Edit(_)) {
                return Ok(effective_at..effective_at);
            }
            self.configure_all().await?;
            Ok(effective_at..Instant::now())
        }
    }

    /// Returns when the last order took effect.
    async fn carry_out_all(
        &self,
        orders: Orders,
        change: Option<&Change>,
    ) -> Result<Instant, RunError> {
        let mut calls = Vec::new();
        for (node, order, mut turn) in orders {
            calls.push(async move {
                turn.come().await;
                let outcome = self.carry_out(&node, order, change).await;
                drop(turn);
                outcome
            });
        }
        let times = try_join_all(calls).await?;
        Ok(times.into_iter().max().unwrap_or_else(Instant::now))
    }

    async fn carry_out(
        &self,
        node: &Arc<str>,
        order: Order,
        change: Option<&Change>,
    ) -> Result<Instant, RunError> {
        match (order, change) {
            (Order::Stop, _) => return self.stop(node).await,
            (Order::Start { setup, is_fresh }, _) => {
                self.open_session(node, &setup, is_fresh).await?;
                // An agent refuses readings until it is configured.
                self.configure(node).await?;
                self.lock().member(node).update_feeder();
            }
            (Order::SetUp(setup), Some(Change::Move { node: moved, to })) if moved == node => {
                // The node's link is cut during the move. Otherwise the node would reconnect to its
                // old parent over its new path.
                let mut cut = setup.clone();
                let own = cut.nodes.iter_mut().filter(|site| *site.name == **node);
                own.for_each(|site| site.is_cut = true);
                tokio::try_join!(self.set_up(node, &cut), self.configure(to))?;
                self.configure(node).await?;
                self.set_up(node, &setup).await?;
            }
            (Order::SetUp(setup), _) => self.set_up(node, &setup).await?,
        }
        Ok(Instant::now())
    }

    async fn set_up(&self, node: &Arc<str>, setup: &Setup) -> Result<(), RunError> {
        let Some(emulator) = self.lock().member(node).emulator() else {
            return Ok(());
        };
        emulator.set_up(setup).await.map_err(at_node(node))
    }

    async fn open_session(
        &self,
        node: &Arc<str>,
        setup: &Setup,
        is_fresh: bool,
    ) -> Result<(), RunError> {
        let waiting = self.lock().member(node).agent.clone();
        let agent = match waiting {
            Some(agent) => agent,
            None => self.testbed.revive(node, is_fresh).await?,
        };
        let session = Session::open(node, &agent.client, setup, &self.observations).await;
        let session = (session.map_err(at_node(node))?, Arc::default());
        let mut state = self.lock();
        state.add_agent(node, &agent);
        let member = state.member(node);
        (member.agent, member.session) = (Some(agent), Some(session));
        Ok(())
    }

    /// Kills the agent, and returns when it had gone.
    async fn stop(&self, node: &Arc<str>) -> Result<Instant, RunError> {
        self.collect_usage(node).await?;
        let session = {
            let mut state = self.lock();
            let member = state.member(node);
            let session = member.session.take();
            member.agent = None;
            member.update_feeder();
            session
        };
        let Some((session, _)) = session else {
            return Ok(Instant::now());
        };
        session.expect_end();
        self.testbed.kill(node).await?;
        let (killed_at, absence) = (Instant::now(), self.absence_of(node));
        session.drain().await;
        let is_root = self.lock().conditions.root_name() == node;
        let mut observations = self.observations.lock();
        observations.record_spans(vec![absence]);
        if is_root {
            observations.settler.record_report(None, now_ns());
        }
        Ok(killed_at)
    }

    /// Returns the span that says that an agent has gone, which a killed agent cannot send itself.
    fn absence_of(&self, node: &Arc<str>) -> Span {
        let resource = self
            .resource
            .clone()
            .with(attribute::SERVICE_NAME, node.clone())
            .with(attribute::NODE, node.clone());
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

    /// Parents go first, because they refuse a child that they do not know.
    async fn configure_all(&self) -> Result<(), RunError> {
        let levels = self.lock().conditions.levels();
        for level in levels {
            let calls: Vec<_> = level.iter().map(|node| self.configure(node)).collect();
            let outcomes = stream::iter(calls).buffer_unordered(CONFIGURING_MAX_AGENTS);
            outcomes.try_collect::<()>().await?;
        }
        Ok(())
    }

    /// Sends a running agent what it lacks of its present configuration, and the root the rules.
    async fn configure(&self, node: &Arc<str>) -> Result<(), RunError> {
        let running = |state: &mut State| {
            let member = state.member(node);
            Some((
                member.agent.as_ref()?.client.clone(),
                member.session.as_ref()?.1.clone(),
            ))
        };
        let Some((client, shared)) = running(&mut self.lock()) else {
            return Ok(());
        };
        let is_current =
            || running(&mut self.lock()).is_some_and(|(_, now)| Arc::ptr_eq(&now, &shared));
        let mut configured = shared.lock().await;
        let (place, rules) = {
            let conditions = &self.lock().conditions;
            let Some(config) = conditions.config(node) else {
                return Ok(());
            };
            let upstream = Upstream::of(config, |name| conditions.url(name));
            let (place, version) = (
                Some((config.revision, upstream.clone())),
                Some(conditions.rules_version()),
            );
            let has_moved = std::mem::replace(&mut configured.place, place) != configured.place;
            let has_new_rules =
                std::mem::replace(&mut configured.rules_version, version) != version;
            (
                has_moved.then(|| (config.clone(), upstream)),
                (has_new_rules && config.parent.is_none())
                    .then(|| conditions.layout().rules().to_vec()),
            )
        };
        let calls = async {
            if let Some((config, upstream)) = place.filter(|_| is_current()) {
                client.configure(&config, &upstream).await?;
            }
            match rules.filter(|_| is_current()) {
                Some(rules) => client.set_rules(&rules).await,
                None => Ok(()),
            }
        };
        match calls.await {
            // An agent that has been killed meanwhile is configured when it starts again.
            Err(cause) if is_current() => Err(at_node(node)(cause)),
            _ => Ok(()),
        }
    }

    /// Ends the feeders of the nodes that are out of the tree. Call it after the last change.
    pub fn dismiss_absent_feeders(&self) {
        let mut state = self.lock();
        let absent = state
            .members
            .values_mut()
            .filter(|member| member.session.is_none());
        absent.for_each(Member::dismiss_feeder);
    }

    /// An agent's counts end with it, so they are read once: before it is killed, or at the end.
    async fn collect_usage(&self, node: &Arc<str>) -> Result<(), RunError> {
        let Some(emulator) = self.lock().member(node).emulator() else {
            return Ok(());
        };
        let usage = emulator.usage().await.map_err(at_node(node))?;
        self.lock().usage.add(node, usage);
        Ok(())
    }

    /// Flushes the agents from the leaves up, so that everything that is queued reaches the root.
    pub async fn flush(&self) -> Result<(), RunError> {
        let levels = self.lock().conditions.levels();
        for node in levels.iter().rev().flatten() {
            let agent = self.lock().member(node).agent.clone();
            if let Some(agent) = agent {
                agent.client.flush().await.map_err(at_node(node))?;
            }
        }
        Ok(())
    }

    /// Reads the agents' last counts and spans.
    pub async fn finish(self) -> Result<UsageTotals, RunError> {
        let nodes: Vec<_> = self.lock().members.keys().cloned().collect();
        let calls: Vec<_> = nodes.iter().map(|node| self.collect_usage(node)).collect();
        try_join_all(calls).await?;
        let state = self
            .state
            .into_inner()
            .unwrap_or_else(PoisonError::into_inner);
        let sessions = state
            .members
            .into_values()
            .filter_map(|member| member.session);
        let closings: Vec<_> = sessions.map(|(session, _)| session.close()).collect();
        join_all(closings).await;
        Ok(state.usage)
    }
}
