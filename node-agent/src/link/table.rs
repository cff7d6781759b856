//! The node's links: whom to dial, and which connections are current.

use std::collections::{BTreeSet, HashMap};
use std::sync::Arc;
use std::time::Instant;

use leafward_client::names::NAMES;
use leafward_engine::Time;
use leafward_protocol::{DownFrame, Node, Queues, Route, UpFrame};
use tokio::sync::{oneshot, watch};

use super::ancestors::Ancestors;
use super::clock_sync::ClockSync;
use super::connection::Connection;
use super::duplicates::{Duplicates, Remote, Verdict};
use super::spans::PendingOrders;
use super::{Pace, Peer, ROUTES, route};
use crate::extension::LinkShaper;
use crate::slow::Release;

const NO_ROOT_URL: &str = "a rule is delivered via the root, whose URL was not given; see --root";

/// The current connection of each link.
///
/// The tasks in `uplink` and `downlink` own the sockets. A task registers its connection with an
/// `open_` method and keeps only the id that it gets, so a task whose connection was closed or
/// replaced finds nothing under its id, and ends. The methods that take the node tell it of the
/// connections that they close. The driver calls [`follow`](Self::follow) after the node has
/// stepped.
#[derive(Default)]
pub struct Links {
    uplinks: [Uplink; ROUTES.len()],
    downlinks: [HashMap<Arc<str>, Connection<DownFrame>>; ROUTES.len()],
    duplicates: [Duplicates; ROUTES.len()],
    ancestors: Ancestors,
    /// What an experiment has put on the way to the topology's parent, and to the root.
    shapers: [Option<Arc<dyn LinkShaper>>; ROUTES.len()],
    /// Kept for its memory.
    active: Vec<(Route, Arc<str>)>,
    /// The root is dialled only while the node wants that link.
    root: Option<Peer>,
    lacks_root_url: bool,
    last_id: u64,
    pending_orders: PendingOrders,
    /// While the check of the links' health sleeps: the queues that it saw. Dropping this wakes it.
    sleeping_check: Option<(Queues, oneshot::Sender<()>)>,
}

#[derive(Default)]
struct Uplink {
    target: watch::Sender<Target>,
    connection: Option<Connection<UpFrame>>,
    /// The peer's name, once the peer has sent a batch on this connection.
    linked_peer: Option<Arc<str>>,
    /// Why the last connection failed, until the peer answers again.
    failure: Option<Failure>,
    traffic: Traffic,
}

/// Why an uplink is down.
pub(super) struct Failure {
    pub cause: String,
    /// The peer has another agent under this node's name.
    pub is_duplicate: bool,
}

impl<T: Into<String>> From<T> for Failure {
    fn from(cause: T) -> Self {
        Failure {
            cause: cause.into(),
            is_duplicate: false,
        }
    }
}

/// What an uplink's task is to dial. A change makes the task start again.
#[derive(Clone, Default)]
pub struct Target {
    pub peer: Option<Peer>,
    pub shaper: Option<Arc<dyn LinkShaper>>,
    pub pace: Option<Pace>,
}

/// The bytes of gRPC messages on an uplink since the agent started.
#[derive(Clone, Copy, Default)]
pub struct Traffic {
    pub up_bytes: u64,
    pub down_bytes: u64,
}

impl Links {
    /// Returns a receiver for what the route's uplink is to dial.
    pub fn target(&self, route: Route) -> watch::Receiver<Target> {
        self.uplinks[route as usize].target.subscribe()
    }

    /// Returns the node that the route leads to, whether or not it is connected.
    pub fn peer(&self, route: Route) -> Option<Peer> {
        self.target(route).borrow().peer.clone()
    }

    /// Returns the peer's name once the peer has answered on the current connection.
    pub fn linked_peer(&self, route: Route) -> Option<&Arc<str>> {
        self.uplinks[route as usize].linked_peer.as_ref()
    }

    pub fn is_up(&self, route: Route) -> bool {
        let uplink = &self.uplinks[route as usize];
        uplink.connection.is_some() && uplink.failure.is_none()
    }

    /// Returns why an uplink that the node needs is down.
    pub fn failure(&self, route: Route) -> Option<&str> {
        match route {
            Route::Root if self.lacks_root_url => Some(NO_ROOT_URL),
            _ => Some(&self.uplinks[route as usize].failure.as_ref()?.cause),
        }
    }

    /// Returns the peer's words, if it refuses this agent because another has the same name.
    pub(super) fn refusal_as_duplicate(&self, route: Route) -> Option<&str> {
        let failure = self.uplinks[route as usize].failure.as_ref()?;
        failure.is_duplicate.then_some(&failure.cause)
    }

    /// Says why the peer is dialled at a remembered address, if it is.
    pub fn name_failure(&self, route: Route) -> Option<String> {
        NAMES.failure(self.peer(route)?.host())
    }

    /// Returns the nodes below under whose names a second agent is being refused.
    pub(super) fn duplicate_names(&self, now: Instant) -> BTreeSet<&Arc<str>> {
        let by_route = self.duplicates.iter();
        by_route.flat_map(|all| all.names(now)).collect()
    }

    /// Returns whether any are left.
    pub(super) fn forget_old_duplicates(&mut self, now: Instant) -> bool {
        for duplicates in &mut self.duplicates {
            duplicates.forget_old(now);
        }
        !self.duplicates.iter().all(Duplicates::is_empty)
    }

    /// Returns a receiver that completes when the queues differ from these, or a link has news.
    pub(super) fn next_news(&mut self, queues: Queues) -> oneshot::Receiver<()> {
        let (sender, news) = oneshot::channel();
        self.sleeping_check = Some((queues, sender));
        news
    }

    pub(super) fn wake_check(&mut self) {
        self.sleeping_check = None;
    }

    /// Returns the nodes below that say that their links to this node are too slow.
    pub(super) fn names_behind(&self) -> BTreeSet<&Arc<str>> {
        let connections = self.downlinks.iter().flatten();
        connections
            .filter(|(_, connection)| connection.remote.is_some_and(|remote| remote.is_behind))
            .map(|(name, _)| name)
            .collect()
    }

    pub fn traffic(&self, route: Route) -> Traffic {
        self.uplinks[route as usize].traffic
    }

    pub fn clocks(&self, route: Route) -> Option<&ClockSync> {
        Some(&self.uplinks[route as usize].connection.as_ref()?.clocks)
    }

    /// `ancestors` starts with the topology's parent. The next `follow` dials the one that the node
    /// has chosen.
    pub fn set_upstream(
        &mut self,
        ancestors: Vec<Peer>,
        root: Option<Peer>,
        pace: Option<Pace>,
        node: Option<&mut Node>,
    ) {
        self.root = root;
        let peer = self.peer(Route::Parent);
        if pace != self.pace() || peer.is_some_and(|peer| !ancestors.contains(&peer)) {
            self.uplinks[Route::Parent as usize].aim(Route::Parent, Target::default(), node);
        }
        self.ancestors.set(ancestors, pace);
        self.wake_check();
    }

    pub fn pace(&self) -> Option<Pace> {
        self.ancestors.pace()
    }

    pub(super) fn ancestors_mut(&mut self) -> &mut Ancestors {
        &mut self.ancestors
    }

    pub fn ancestor_failures(&self) -> impl Iterator<Item = &String> {
        self.ancestors.failures()
    }

    /// The next `follow` dials again.
    pub fn set_shaper(
        &mut self,
        route: Route,
        shaper: Arc<dyn LinkShaper>,
        mut node: Option<&mut Node>,
    ) {
        self.shapers[route as usize] = Some(shaper);
        // The way to a stand-in is the first part of the way to the root.
        let parent = self.peer(Route::Parent);
        let has_stand_in = parent.and_then(|peer| self.ancestors.find(&peer.name));
        let has_stand_in = has_stand_in.is_some_and(|(_, is_above)| is_above);
        for other in ROUTES.into_iter().filter(|it| *it == route || has_stand_in) {
            self.uplinks[other as usize].aim(other, Target::default(), node.as_deref_mut());
        }
    }

    /// Returns what an experiment has put on the node's own uplink.
    pub(super) fn own_shaper(&self) -> Option<Arc<dyn LinkShaper>> {
        self.shapers[Route::Parent as usize].clone()
    }

    pub(super) fn shaper_towards(&self, ancestor: &str) -> Option<Arc<dyn LinkShaper>> {
        match self.ancestors.find(ancestor)? {
            (_, false) => self.own_shaper(),
            (_, true) => Some(self.shapers[Route::Root as usize].as_ref()?.up_to(ancestor)),
        }
    }

    fn follow_parent(&mut self, node: &mut Node) {
        let (route, chosen) = (Route::Parent, node.parent());
        if !self.uplinks[route as usize].has_peer(|peer| peer.map(|it| &it.name) == chosen) {
            let found = chosen.and_then(|name| self.ancestors.find(name));
            let target = Target {
                shaper: chosen.and_then(|name| self.shaper_towards(name)),
                peer: found.map(|(peer, _)| peer),
                pace: self.pace(),
            };
            // An agent that awaits its URLs has no peer, however often it looks.
            if target.peer.is_some() || self.peer(route).is_some() {
                self.uplinks[route as usize].aim(route, target, Some(node));
            }
        }
        while let Some(name) = node.poll_probe() {
            self.ancestors.probe(&name);
        }
    }

    /// Opens and closes links as the node wants, and wakes the streams that have frames.
    pub fn follow(&mut self, node: &mut Node, release: Option<Release>) {
        self.sleeping_check
            .take_if(|(seen, _)| *seen != node.queues());
        // The parent decides between two agents, and the one that it refuses leaves the root to the
        // other.
        let wants_root =
            node.wants_root_link() && self.refusal_as_duplicate(Route::Parent).is_none();
        let lacks_root_url = wants_root && self.root.is_none();
        if !std::mem::replace(&mut self.lacks_root_url, lacks_root_url) && lacks_root_url {
            tracing::warn!("{NO_ROOT_URL}");
        }
        let root = self.root.as_ref().filter(|_| wants_root);
        let uplink = &mut self.uplinks[Route::Root as usize];
        if !uplink.has_peer(|peer| peer == root) {
            let target = Target {
                peer: root.cloned(),
                shaper: self.shapers[Route::Root as usize].clone(),
                pace: None,
            };
            uplink.aim(Route::Root, target, Some(node));
        }
        self.follow_parent(node);
        for route in ROUTES {
            if let Some(connection) = &mut self.uplinks[route as usize].connection {
                connection.wake_if_ready(release, || route::poll_upwards(node, route));
            }
        }
        node.list_active_links(&mut self.active);
        // A slow node's connections hold frames that the node has already given out.
        for route in ROUTES.into_iter().filter(|_| release.is_some()) {
            let names = self.downlinks[route as usize].keys();
            self.active.extend(names.map(|name| (route, name.clone())));
        }
        for (route, name) in self.active.drain(..) {
            let connections = &mut self.downlinks[route as usize];
            if !node.is_linked_to(route, &name) {
                connections.remove(&name);
            } else if let Some(connection) = connections.get_mut(&name) {
                connection.wake_if_ready(release, || route::poll_downwards(node, route, &name));
            }
        }
    }

    /// Closes the children's links without telling the node, which is about to stop.
    pub fn drop_children(&mut self) {
        self.downlinks[Route::Parent as usize].clear();
    }

    pub fn close_descendants(&mut self, node: Option<&mut Node>) {
        let Some(node) = node else { return };
        for (name, _) in self.downlinks[Route::Root as usize].drain() {
            node.handle_descendant_disconnected(&name);
        }
    }

    /// Closes all links from below. Their nodes will dial again.
    pub fn close_downlinks(&mut self, node: Option<&mut Node>, now: Time) {
        let Some(node) = node else { return };
        for route in ROUTES {
            for (name, _) in self.downlinks[route as usize].drain() {
                route::downlink_closed(node, route, &name, now);
            }
        }
    }

    /// Returns the connection's id, or `None` if the route has ceased to lead to `peer`.
    pub(super) fn open_uplink(
        &mut self,
        route: Route,
        peer: &Peer,
        node: &mut Node,
    ) -> Option<u64> {
        self.peer(route).filter(|wanted| wanted == peer)?;
        route::uplink_opened(node, route);
        self.last_id += 1;
        self.uplinks[route as usize].connection = Some(Connection::new(self.last_id));
        Some(self.last_id)
    }

    pub fn uplink(&mut self, route: Route, id: u64) -> Option<&mut Connection<UpFrame>> {
        self.uplinks[route as usize]
            .connection
            .as_mut()?
            .with_id(id)
    }

    pub fn close_uplink(&mut self, route: Route, node: Option<&mut Node>) {
        self.uplinks[route as usize].close(route, node);
    }

    /// Returns the previous failure.
    pub(super) fn set_failure(
        &mut self,
        route: Route,
        failure: Option<Failure>,
    ) -> Option<Failure> {
        self.wake_check();
        std::mem::replace(&mut self.uplinks[route as usize].failure, failure)
    }

    pub(super) fn record_sent(&mut self, route: Route, size_bytes: u64) {
        self.uplinks[route as usize].traffic.up_bytes += size_bytes;
    }

    /// A batch from the peer shows that the uplink works.
    pub(super) fn record_received(&mut self, route: Route, peer: &Arc<str>, size_bytes: u64) {
        let uplink = &mut self.uplinks[route as usize];
        uplink.linked_peer.get_or_insert_with(|| peer.clone());
        uplink.failure = None;
        uplink.traffic.down_bytes += size_bytes;
    }

    /// Decides whether the agent `newcomer`, which has waited since `arrived_at`, may link as `name`.
    /// While the verdict is open, the connected agent is asked for an answer.
    pub(super) fn judge(
        &mut self,
        route: Route,
        name: &Arc<str>,
        newcomer: u64,
        arrived_at: Instant,
    ) -> Verdict {
        self.wake_check();
        let connection = self.downlinks[route as usize].get_mut(name);
        let holder = connection.as_ref().and_then(|connection| connection.remote);
        let duplicates = &mut self.duplicates[route as usize];
        let verdict = duplicates.judge(name, newcomer, holder, arrived_at, Instant::now());
        let is_silent = holder.is_some_and(|holder| holder.heard_at <= arrived_at);
        if let Some(connection) = connection.filter(|_| verdict == Verdict::Wait && is_silent) {
            connection.wants_answer = true;
            connection.probe();
        }
        verdict
    }

    /// Replaces any earlier connection from the same node, and returns the new one's id.
    pub(super) fn open_downlink(
        &mut self,
        route: Route,
        name: Arc<str>,
        clocks: ClockSync,
        incarnation: u64,
    ) -> u64 {
        self.last_id += 1;
        let mut connection = Connection::new(self.last_id);
        connection.clocks = clocks;
        connection.remote = Some(Remote {
            incarnation,
            heard_at: Instant::now(),
            is_busy: false,
            is_behind: false,
        });
        self.downlinks[route as usize].insert(name, connection);
        self.last_id
    }

    /// Also returns the pending orders, which are updated while the connection's frames are
    /// encoded.
    pub fn downlink(
        &mut self,
        route: Route,
        name: &str,
        id: u64,
    ) -> Option<(&mut Connection<DownFrame>, &mut PendingOrders)> {
        let connection = self.downlinks[route as usize].get_mut(name)?.with_id(id)?;
        Some((connection, &mut self.pending_orders))
    }

    pub fn close_downlink(&mut self, route: Route, name: &str, node: Option<&mut Node>, now: Time) {
        if let (Some(_), Some(node)) = (self.downlinks[route as usize].remove(name), node) {
            route::downlink_closed(node, route, name, now);
        }
    }

    pub fn pending_orders(&mut self) -> &mut PendingOrders {
        &mut self.pending_orders
    }
}

impl Uplink {
    fn has_peer(&self, is_wanted: impl FnOnce(Option<&Peer>) -> bool) -> bool {
        is_wanted(self.target.borrow().peer.as_ref())
    }

    /// Closes the connection, and makes the uplink's task start again.
    fn aim(&mut self, route: Route, target: Target, node: Option<&mut Node>) {
        self.close(route, node);
        self.target.send_replace(target);
    }

    fn close(&mut self, route: Route, node: Option<&mut Node>) {
        self.linked_peer = None;
        if let (Some(_), Some(node)) = (self.connection.take(), node) {
            route::uplink_closed(node, route);
        }
    }
}

#[cfg(test)]
mod tests {
    use super::*;
    use crate::samples;

    #[test]
    fn a_replaced_or_removed_downlink_is_not_found_under_its_id() {
        let (mut links, route) = (Links::default(), Route::Parent);
        let [old, new] =
            [(); 2].map(|()| links.open_downlink(route, "leaf".into(), ClockSync::default(), 1));
        assert!(links.downlink(route, "leaf", old).is_none());
        assert!(links.downlink(route, "leaf", new).is_some());
        links.drop_children();
        assert!(links.downlink(route, "leaf", new).is_none());
    }

    #[test]
    fn an_uplink_is_closed_only_when_its_peer_changes() {
        let (mut links, mut node, route) = (Links::default(), samples::node(), Route::Parent);
        let config = leafward_protocol::NodeConfig {
            parent: Some("hub".into()),
            root: "hub".into(),
            ..node.config().clone()
        };
        node.handle_config(config, Time::from_seconds(0));
        let [hub, moved] = [1, 2].map(|port| {
            Peer::new("hub".into(), &format!("http://127.0.0.1:{port}"), None).unwrap()
        });
        links.set_upstream(vec![hub.clone()], None, None, None);
        links.follow(&mut node, None);
        let id = links.open_uplink(route, &hub, &mut node).unwrap();
        links.record_received(route, &hub.name, 10);
        links.set_upstream(vec![hub.clone()], None, None, Some(&mut node));
        links.follow(&mut node, None);
        assert!(links.is_up(route) && links.linked_peer(route).is_some());

        let target = links.target(route);
        links.set_upstream(vec![moved], None, None, Some(&mut node));
        links.follow(&mut node, None);
        assert!(target.has_changed().unwrap());
        assert!(links.uplink(route, id).is_none() && links.linked_peer(route).is_none());
        assert_eq!(links.open_uplink(route, &hub, &mut node), None);
    }
}
