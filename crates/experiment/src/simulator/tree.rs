//! The simulated tree: it moves virtual time on, keeps the hosts connected, and applies the timed
//! events.

use std::collections::{BTreeSet, VecDeque};
use std::sync::Arc;
use std::time::Duration;

use leafward_engine::Value;
use leafward_manifest::scenario::{Action, Layout, TimedEvent};
use leafward_protocol::{Node, Route};
use rustc_hash::{FxHashMap, FxHashSet};
use xxhash_rust::xxh3::xxh3_64_with_seed;

use super::agenda::Agenda;
use super::application::Application;
use super::host::Host;
use super::inbox::{Input, Receipt};
use super::network::{Arrival, ConnectionId, Ends, Network, Payload, Peer};
use super::spans;
use crate::processor::Processor;
use crate::run::{Goal, Observations, Since};
use crate::run_plan::RunPlan;
use crate::timeline::{Change, TimedChange};

/// The pause before a host dials again, after its peer has refused a frame.
const RETRY_NS: i64 = 50_000_000;
/// A Topology lists its root first.
const ROOT: usize = 0;

/// A host, and what the Scenario has done to it.
struct Member {
    host: Host,
    is_in_tree: bool,
    /// Outages may overlap.
    kill_count: u32,
    /// The open connections that it has dialled, in the order of [`Peer::ALL`].
    dialled: [Option<ConnectionId>; 3],
    /// The host that its node had as its parent after its last step.
    parent: Option<usize>,
    /// Counts its starts and its connections, so that each has a seed of its own.
    draw_count: u64,
}

pub struct Tree {
    now_ns: i64,
    layout: Layout,
    members: Vec<Member>,
    indexes: FxHashMap<Arc<str>, usize>,
    network: Network,
    agenda: Agenda,
    application: Application,
    application_at: usize,
    /// The hosts that lack a connection because of an outage. They dial when any outage ends.
    unconnected: BTreeSet<usize>,
    /// When each host whose connection has failed dials again, in order of time.
    retries: VecDeque<(i64, usize)>,
    observations: Observations,
    /// The root's report is costly, so it is followed only if a settling time is measured.
    measures_settling: bool,
    report_version: Option<u64>,
    seed: u64,
}

impl Tree {
    pub fn start(plan: &RunPlan<'_>, observations: Observations, now_ns: i64) -> Self {
        let (scenario, nodes) = (plan.scenario, &plan.layout.whole_topology().nodes);
        let costs: FxHashMap<_, _> = scenario
            .nodes
            .iter()
            .map(|one| (&one.node, one.costs))
            .collect();
        let links: FxHashMap<_, _> = scenario.links.iter().map(|one| (&one.node, one)).collect();
        let skews: FxHashMap<_, _> = scenario
            .clocks
            .iter()
            .map(|one| (&one.node, one.skew_micros))
            .collect();
        let killed = scenario
            .events
            .iter()
            .filter_map(|event| match &event.action {
                Action::Kill { node, .. } => Some(node),
                _ => None,
            });
        let killed: FxHashSet<_> = killed.collect();
        let names = || nodes.iter().map(|node| &node.name);
        let members = names().map(|name| Member {
            host: Host::new(
                Processor::new(costs.get(name).copied().unwrap_or_default()),
                spans::tracer(plan, name, name),
                skews
                    .get(name)
                    .map_or(0, |micros| micros.saturating_mul(1000)),
                killed.contains(name),
            ),
            is_in_tree: false,
            kill_count: 0,
            dialled: [None; 3],
            parent: None,
            draw_count: 0,
        });
        let indexes: FxHashMap<_, _> = names().cloned().zip(0..).collect();
        let mut tree = Tree {
            now_ns,
            layout: plan.layout.clone(),
            members: members.collect(),
            network: Network::new(names().map(|name| (name, links.get(name).copied()))),
            agenda: Agenda::new(nodes.len()),
            application: Application::new(spans::tracer(
                plan,
                "application",
                &scenario.application_at,
            )),
            application_at: indexes[&scenario.application_at],
            indexes,
            unconnected: BTreeSet::new(),
            retries: VecDeque::new(),
            observations,
            measures_settling: false,
            report_version: None,
            // The variant is left out, so that all variants meet the same jitter as far as they can.
            seed: xxh3_64_with_seed(&plan.repeat.to_le_bytes(), scenario.seed),
        };
        tree.follow_layout();
        tree.update_goal(None);
        tree
    }

    pub fn now_ns(&self) -> i64 {
        self.now_ns
    }

    pub fn index_of(&self, node: &str) -> usize {
        self.indexes[node]
    }

    pub fn observations(&mut self) -> &mut Observations {
        &mut self.observations
    }

    // Time.

    /// Lets the next thing happen, if it is due before `until_ns`, and returns whether it was.
    pub fn take_turn_before(&mut self, until_ns: i64) -> bool {
        let (packet_ns, turn) = (self.network.next_ns(), self.agenda.peek());
        let retry_ns = self.retries.front().map(|(due_ns, _)| *due_ns);
        let all = [packet_ns, retry_ns, turn.map(|(due_ns, _)| due_ns)];
        let Some(now_ns) = all
            .into_iter()
            .flatten()
            .min()
            .filter(|next_ns| *next_ns < until_ns)
        else {
            return false;
        };
        self.now_ns = now_ns;
        if packet_ns == Some(now_ns) {
            self.network
                .advance()
                .into_iter()
                .for_each(|one| self.receive(one));
        } else if let Some((_, host)) = self.retries.pop_front_if(|_| retry_ns == Some(now_ns)) {
            self.dial(host);
        } else if let Some((_, host)) = turn {
            self.work(host);
        }
        true
    }

    /// Call it only when nothing is due before `until_ns`.
    pub fn skip_to(&mut self, until_ns: i64) {
        self.now_ns = self.now_ns.max(until_ns);
    }

    /// Whether nothing but timers is left to happen.
    pub fn is_quiet(&self) -> bool {
        self.agenda.is_idle() && self.network.next_ns().is_none() && self.retries.is_empty()
    }

    fn reschedule(&mut self, index: usize) {
        let host = &self.members[index].host;
        let due_ns = host.due_ns().map(|due_ns| due_ns.max(self.now_ns));
        self.agenda.set(index, due_ns, host.has_input());
    }

    fn push(&mut self, host: usize, input: Input) {
        self.members[host].host.push(input, self.now_ns);
        self.reschedule(host);
    }

    pub fn send_readings(&mut self, host: usize, values: Vec<(Arc<str>, Value)>) {
        self.push(
            host,
            Input::Readings {
                values,
                arrived_ns: self.now_ns,
            },
        );
    }

    pub fn waiting_count(&self, host: usize) -> u64 {
        self.members[host].host.waiting_count()
    }

    fn work(&mut self, index: usize) {
        let wants_root = |host: &Host| host.node().is_some_and(Node::wants_root_link);
        let host = &mut self.members[index].host;
        let wanted_root = wants_root(host);
        let failed = host.work(self.now_ns, &mut self.network, &mut self.observations);
        let wants_root = wants_root(host);
        for ends in Vec::from_iter(failed.into_iter().filter_map(|id| self.close(id))) {
            self.retries
                .push_back((self.now_ns + RETRY_NS, ends.dialler));
        }
        self.follow_parent(index);
        if wants_root && !wanted_root {
            self.dial(index);
        } else if let Some(id) =
            self.members[index].dialled[slot(Peer::Node(Route::Root))].filter(|_| !wants_root)
        {
            self.close(id);
        }
        self.reschedule(index);
        if index == ROOT && self.measures_settling {
            self.record_report();
        }
    }

    fn receive(
        &mut self,
        Arrival {
            packet,
            ends,
            frees_sender,
        }: Arrival,
    ) {
        let is_reply = matches!(packet.payload, Payload::Down(_));
        let (from, to) = if is_reply {
            (ends.listener, ends.dialler)
        } else {
            (ends.dialler, ends.listener)
        };
        let (sender, received_ns) = (self.members[from].host.name().clone(), self.now_ns);
        let receipt = Receipt {
            connection: packet.connection,
            route: if ends.peer == Peer::Node(Route::Root) {
                Route::Root
            } else {
                Route::Parent
            },
            sender,
            sent_ns: packet.sent_ns,
            received_ns,
        };
        match packet.payload {
            Payload::Up(frames) => frames
                .into_iter()
                .for_each(|frame| self.push(to, Input::FromBelow(receipt.clone(), frame))),
            Payload::Down(frames) => frames
                .into_iter()
                .for_each(|frame| self.push(to, Input::FromAbove(receipt.clone(), frame))),
            Payload::Deliveries(deliveries) => {
                self.members[from]
                    .host
                    .deliveries()
                    .confirm(deliveries.len());
                self.application.receive(
                    deliveries,
                    &receipt.sender,
                    packet.sent_ns..received_ns,
                    &mut self.observations,
                );
            }
        }
        if frees_sender {
            self.members[from]
                .host
                .send(received_ns, &mut self.network, &mut self.observations);
        }
    }

    // Connections.

    fn draw(&mut self, host: usize) -> u64 {
        let member = &mut self.members[host];
        member.draw_count += 1;
        xxh3_64_with_seed(
            member.host.name().as_bytes(),
            self.seed.wrapping_add(member.draw_count),
        )
    }

    fn parent_of(&self, host: usize) -> Option<usize> {
        let name = self.members[host].host.node()?.parent()?;
        self.indexes.get(name).copied()
    }

    /// Answers a node's probes, which take no time, and dials the ancestor that it has chosen.
    fn follow_parent(&mut self, index: usize) {
        while let Some(name) = self.members[index].host.poll_probe() {
            let (ancestor, asker) = (self.indexes[&name], self.members[index].host.name());
            let node = self.members[ancestor].host.node();
            let node = node.filter(|_| !self.network.is_cut_between(index, ancestor));
            if let Some(answer) = node.and_then(|node| node.answer_probe(asker)) {
                self.push(index, Input::ProbeAnswer(name, answer));
            }
        }
        let parent = self.parent_of(index);
        if std::mem::replace(&mut self.members[index].parent, parent) != parent {
            let id = self.members[index].dialled[slot(Peer::Node(Route::Parent))];
            if let Some(id) = id.filter(|id| self.network.ends(*id).map(|it| it.listener) != parent)
            {
                self.close(id);
            }
            self.dial(index);
        }
    }

    /// Opens the connections that a host lacks.
    fn dial(&mut self, dialler: usize) {
        let Some(wants_root) = self.members[dialler].host.node().map(Node::wants_root_link) else {
            return;
        };
        for peer in Peer::ALL {
            let listener = match peer {
                Peer::Node(Route::Parent) => self.parent_of(dialler),
                Peer::Node(Route::Root) => wants_root.then_some(ROOT),
                Peer::Application => Some(self.application_at),
            };
            let Some(listener) =
                listener.filter(|_| self.members[dialler].dialled[slot(peer)].is_none())
            else {
                continue;
            };
            let listens = peer == Peer::Application || self.members[listener].host.node().is_some();
            let (ends, seed) = (
                Ends {
                    dialler,
                    peer,
                    listener,
                },
                self.draw(dialler),
            );
            let Some(id) = listens.then(|| self.network.connect(ends, seed)).flatten() else {
                self.unconnected.insert(dialler);
                continue;
            };
            let member = &mut self.members[dialler];
            member.dialled[slot(peer)] = Some(id);
            if let Peer::Node(route) = peer {
                self.push(
                    dialler,
                    Input::UplinkOpened(route, id, self.network.quality(ends)),
                );
            } else {
                member.host.deliveries().set_connection(Some(id));
                member
                    .host
                    .send(self.now_ns, &mut self.network, &mut self.observations);
            }
        }
    }

    /// Both ends learn of it at once, as they do on the real clock.
    fn close(&mut self, id: ConnectionId) -> Option<Ends> {
        let ends = self.network.close(id)?;
        let member = &mut self.members[ends.dialler];
        member.dialled[slot(ends.peer)] = None;
        if let Peer::Node(route) = ends.peer {
            let name = member.host.name().clone();
            self.push(ends.dialler, Input::UplinkClosed(route, id));
            self.push(ends.listener, Input::DownlinkClosed(route, id, name));
        } else {
            member.host.deliveries().set_connection(None);
        }
        Some(ends)
    }

    fn disconnect(&mut self, connections: Vec<ConnectionId>) {
        for id in connections {
            let ends = self.close(id);
            self.unconnected.extend(ends.map(|ends| ends.dialler));
        }
    }

    fn reconnect(&mut self) {
        for host in std::mem::take(&mut self.unconnected) {
            self.dial(host);
        }
    }

    // Timed events.

    pub fn apply(&mut self, timed: &TimedChange, event: &TimedEvent) {
        let change = &timed.change;
        match change {
            Change::Slow { node, by } => return self.members[self.indexes[node]].host.slow_by(*by),
            Change::Cut(node) => {
                self.network.cut(self.indexes[node]);
                self.disconnect(self.network.connections_over(self.indexes[node]));
            }
            Change::Reconnect(node) => self.network.repair(self.indexes[node]),
            Change::Kill(node) => {
                self.members[self.indexes[node]].kill_count += 1;
                self.start_or_stop(self.indexes[node], None);
            }
            Change::Revive(node) => {
                self.members[self.indexes[node]].kill_count -= 1;
                let nodes = &self.layout.topology().nodes;
                self.start_or_stop(
                    self.indexes[node],
                    nodes.iter().position(|one| one.name == *node),
                );
            }
            Change::Move { .. } | Change::Edit(_) => {
                self.layout.apply(&event.action);
                self.follow_layout();
            }
        }
        let is_outage = matches!(change, Change::Cut(_) | Change::Kill(_));
        if !is_outage {
            self.reconnect();
        }
        self.measures_settling |= !event.is_churn;
        if self.measures_settling {
            self.record_report();
            let since = Since::of(timed, self.layout.topology());
            self.update_goal(since.filter(|_| !event.is_churn));
        }
    }

    /// Starts or stops a host's agent, as its state demands. `position` is that of its configuration
    /// in the layout.
    fn start_or_stop(&mut self, index: usize, position: Option<usize>) {
        let Member {
            host,
            is_in_tree,
            kill_count,
            ..
        } = &self.members[index];
        let (is_running, must_run) = (host.node().is_some(), *is_in_tree && *kill_count == 0);
        if is_running && !must_run {
            self.disconnect(self.network.connections_of(index));
            self.members[index]
                .host
                .stop(self.now_ns, &mut self.observations);
        } else if let Some(position) = position.filter(|_| must_run && !is_running) {
            let incarnation = self.draw(index);
            let config = &self.layout.topology().nodes[position];
            let rules = (index == ROOT).then(|| self.layout.rules());
            self.members[index]
                .host
                .start(config, rules, incarnation, self.now_ns);
            self.unconnected.insert(index);
        }
        self.reschedule(index);
    }

    /// Brings the links, the agents and their configurations in line with the layout.
    fn follow_layout(&mut self) {
        let parent_of = |node: &leafward_protocol::NodeConfig| {
            (
                self.indexes[&node.name],
                node.parent.as_ref().map(|name| self.indexes[name]),
            )
        };
        for (host, parent) in
            Vec::from_iter(self.layout.whole_topology().nodes.iter().map(parent_of))
        {
            if self
                .network
                .parent(host)
                .is_some_and(|earlier| Some(earlier) != parent)
            {
                self.disconnect(self.network.connections_over(host));
            }
            self.network.set_parent(host, parent);
        }
        let mut positions = vec![None; self.members.len()];
        for (position, node) in self.layout.topology().nodes.iter().enumerate() {
            positions[self.indexes[&node.name]] = Some(position);
        }
        for (index, position) in positions.into_iter().enumerate() {
            let was_running = self.members[index].host.node().is_some();
            self.members[index].is_in_tree = position.is_some();
            self.start_or_stop(index, position);
            match position {
                None => self.members[index].host.erase(),
                Some(position) if was_running => {
                    let config = self.layout.topology().nodes[position].clone();
                    self.push(index, Input::Config(Box::new(config)));
                    if index == ROOT {
                        self.push(ROOT, Input::Rules(self.layout.rules().to_vec()));
                    }
                }
                Some(_) => {}
            }
        }
        self.reconnect();
    }

    // Measurements.

    fn update_goal(&mut self, timed_event: Option<Since>) {
        let goal = Goal::of(
            self.layout.topology(),
            |name| self.network.is_cut(self.indexes[name]),
            |name| self.members[self.indexes[name]].kill_count > 0,
        );
        self.observations
            .settler
            .set_goal(goal, timed_event, self.now_ns);
    }

    fn record_report(&mut self) {
        let root = self.members[ROOT].host.node();
        let version = root.map(Node::report_version);
        if std::mem::replace(&mut self.report_version, version) != version {
            self.observations
                .settler
                .record_report(root.map(Node::report), self.now_ns);
        }
    }

    /// Whether the root reports every node and every rule in place.
    pub fn is_settled(&mut self) -> bool {
        self.record_report();
        self.observations.settler.is_settled()
    }

    pub fn begin_workload(&mut self) {
        self.observations.start(self.now_ns);
    }

    pub fn reset_usage(&mut self) {
        self.network.reset_usage();
        self.members
            .iter_mut()
            .for_each(|one| one.host.reset_usage());
    }

    /// `length` is the time since `reset_usage`.
    pub fn record_usage(&mut self, length: Duration) {
        let outcome = &mut self.observations.outcome;
        outcome.nodes = self
            .members
            .iter()
            .map(|one| one.host.usage(length))
            .collect();
        outcome.links = self.network.usage();
    }

    pub fn finish(mut self) -> Observations {
        self.observations.outcome.uplink_bytes = self.network.root_bytes();
        self.observations
    }
}

fn slot(peer: Peer) -> usize {
    match peer {
        Peer::Node(route) => route as usize,
        Peer::Application => 2,
    }
}
