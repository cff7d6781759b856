//! The links upwards: their connections, and the frames in flight on them.

use std::collections::VecDeque;

use leafward_engine::Time;
use leafward_protocol::{Down, DownFrame, LinkError, Route, UpFrame};

use super::bursts::is_multi_step_burst;
use super::speed::{KEEPALIVE_DETECTION, Wire};
use super::{BurstFate, Network, ROUTES, Speed, transcript};
use crate::world::node_number;

/// The directions in which an open connection holds its frames back.
#[derive(Clone, Copy, Default, PartialEq)]
pub enum Stall {
    #[default]
    None,
    Upwards,
    Downwards,
    Both,
}

#[derive(Default)]
pub struct Link {
    /// The node above, while the link is connected.
    peer: Option<usize>,
    /// A node above that has not yet noticed that its connection broke.
    unaware_peer: Option<usize>,
    /// Whether the node above has taken a `Hello` on this connection.
    is_greeted: bool,
    /// Whether both ends were told that the connection is silent.
    is_silent: bool,
    is_cut: bool,
    stall: Stall,
    wire: Wire,
    up: VecDeque<UpFrame>,
    down: VecDeque<DownFrame>,
}

impl Network {
    fn link(&mut self, node: usize, route: Route) -> &mut Link {
        &mut self.links[node][route as usize]
    }

    /// Breaks a connection, and drops the frames in flight. The node above may notice only later.
    pub(super) fn disconnect(&mut self, node: usize, route: Route) {
        self.count_bursts_in_flight(node, route, BurstFate::Disconnected);
        let link = self.link(node, route);
        (link.up, link.down, link.is_greeted, link.is_silent) = Default::default();
        let Some(peer) = link.peer.take() else { return };
        self.notice_disconnection(node, route);
        self.link(node, route).unaware_peer = Some(peer);
        match route {
            Route::Parent => self.nodes[node].handle_parent_disconnected(),
            Route::Root => self.nodes[node].handle_root_disconnected(),
        }
        if self.rng.u8(..4) > 0 {
            self.notice_disconnection(node, route);
        }
        if self.nodes[node].config().failover.is_some() && !self.nodes[node].is_in_burst() {
            self.step(node);
        }
    }

    /// Closes the connection to a former parent.
    pub(super) fn follow_parent(&mut self, node: usize) {
        let own = &self.nodes[node];
        self.has_failed_over |= own.parent() != own.config().parent.as_ref();
        let wanted = own.parent().map(|name| node_number(name));
        let before = std::mem::replace(&mut self.hosts[node].parent, wanted);
        if let Some(parent) = wanted.filter(|_| before.is_some() && wanted > before) {
            let answer = self.nodes[parent].answer_probe(&own.config().name);
            self.has_returned_in_doubt |= answer.is_some_and(|it| !it.reaches_root);
        }
        if (self.link(node, Route::Parent).peer).is_some_and(|peer| Some(peer) != wanted) {
            self.log(&format!("  n{node} links to {wanted:?}"));
            self.disconnect(node, Route::Parent);
        }
    }

    /// Tells both ends of a link to the parent when it falls silent, and when it no longer is.
    fn notice_silence(&mut self, node: usize, peer: usize) -> bool {
        let settings = self.nodes[node].config().failover.as_ref();
        let is_long = |since: &Time| settings.is_some_and(|it| *since + it.silence() <= self.now);
        let since = self.swallowed_since(node, peer).filter(is_long);
        let link = self.link(node, Route::Parent);
        if std::mem::replace(&mut link.is_silent, since.is_some()) == since.is_some() {
            return false;
        }
        if link.is_greeted {
            let name = self.nodes[node].config().name.clone();
            self.give(peer, |own, _| {
                own.handle_child_silence(&name, since.is_some())
            });
        }
        let length = since.map(|since| self.now.since(since));
        self.give(node, |own, now| {
            own.handle_parent_silence(length.map(|it| now - it))
        });
        true
    }

    pub(super) fn wire_of(&self, node: usize) -> &Wire {
        &self.links[node][Route::Parent as usize].wire
    }

    /// Tells the node above that the connection from `node` broke, unless it knows already.
    fn notice_disconnection(&mut self, node: usize, route: Route) {
        let unaware_peer = self.link(node, route).unaware_peer.take();
        let Some(peer) = unaware_peer.filter(|peer| *peer < self.nodes.len()) else {
            return;
        };
        let (name, now) = (self.nodes[node].config().name.clone(), self.time_on(peer));
        match route {
            Route::Parent => self.nodes[peer].handle_child_disconnected(&name, now),
            Route::Root => self.nodes[peer].handle_descendant_disconnected(&name),
        }
        self.step(peer);
    }

    pub(super) fn notice_disconnections(&mut self, node: usize) {
        for route in ROUTES {
            self.notice_disconnection(node, route);
        }
    }

    fn all_links(&self) -> impl Iterator<Item = (usize, Route)> + use<> {
        (0..self.nodes.len()).flat_map(|node| ROUTES.map(|route| (node, route)))
    }

    /// Breaks every connection from and to a node.
    pub(super) fn isolate(&mut self, node: usize) {
        for (other, route) in self.all_links() {
            if other == node || self.link(other, route).peer == Some(node) {
                self.disconnect(other, route);
                self.notice_disconnection(other, route);
            }
        }
    }

    /// Cuts or repairs a node's link to its parent. A cut also blocks its subtree's root links, but
    /// not the node's way to its other ancestors.
    pub fn set_cut(&mut self, node: usize, is_cut: bool) {
        self.link(node, Route::Parent).is_cut = is_cut;
        let own = &self.nodes[node];
        if is_cut && own.parent() == own.config().parent.as_ref() {
            self.disconnect(node, Route::Parent);
        }
    }

    /// Holds back or releases the frames on a node's link to its parent. Neither end notices, and
    /// root links are not affected.
    pub fn set_stall(&mut self, node: usize, stall: Stall) {
        self.link(node, Route::Parent).stall = stall;
    }

    /// Sets the speed of a node's link to its parent, which its subtree's root links share.
    pub fn set_speed(&mut self, node: usize, speed: Speed) {
        let now = self.now;
        self.link(node, Route::Parent).wire.set_speed(speed, now);
    }

    /// Returns when a node's link to its parent next changes by itself.
    pub(super) fn link_due(&self, node: usize) -> Option<Time> {
        self.links[node][Route::Parent as usize].wire.due(self.now)
    }

    /// Returns the nodes whose links to their parents a connection runs over.
    fn hops(&self, node: usize, route: Route) -> impl Iterator<Item = usize> {
        let parent_of = |node: &usize| self.configs.get(*node)?.parent.as_deref().map(node_number);
        let hop_count = match route {
            Route::Parent => 1,
            Route::Root => usize::MAX,
        };
        let path = std::iter::successors(Some(node), parent_of).take(hop_count);
        path.filter(|node| *node > 0)
    }

    fn any_hop(&self, node: usize, route: Route, test: impl Fn(&Link) -> bool) -> bool {
        let mut hops = self.hops(node, route);
        hops.any(|hop| test(&self.links[hop][Route::Parent as usize]))
    }

    fn is_cut(&self, node: usize, peer: usize, route: Route) -> bool {
        let parent = self.nodes[node].config().parent.as_deref().map(node_number);
        let is_bypass = route == Route::Parent && parent != Some(peer);
        let since = self.partitions.get(&(node, peer));
        since.is_some_and(|since| *since + KEEPALIVE_DETECTION <= self.now)
            || self.any_hop(node, route, |hop| {
                (hop.is_cut && !is_bypass) || hop.wire.has_timed_out(self.now)
            })
    }

    fn is_up(&self, node: usize) -> bool {
        self.hosts.get(node).is_some_and(|host| !host.is_down)
    }

    /// Whether a new connection from a node to an ancestor would be answered.
    pub(super) fn can_connect(&self, node: usize, ancestor: usize) -> bool {
        self.is_up(node)
            && self.is_up(ancestor)
            && !self.is_cut(node, ancestor, Route::Parent)
            && self.swallowed_since(node, ancestor).is_none()
    }

    /// Whether a frame could go up now.
    fn has_room_upwards(&self, node: usize, peer: usize, route: Route) -> bool {
        !self.any_hop(node, route, |hop| hop.wire.is_busy(self.now)) && self.takes_frames(peer)
    }

    /// Returns the node that `node` wants a connection to, if it can be reached and would accept.
    fn reachable_peer(&self, node: usize, route: Route) -> Option<usize> {
        let own = &self.nodes[node];
        let peer = match route {
            Route::Parent => node_number(own.parent()?),
            Route::Root => own.wants_root_link().then_some(0)?,
        };
        if !self.is_up(node) || !self.is_up(peer) || self.is_cut(node, peer, route) {
            return None;
        }
        let (above, name) = (&self.nodes[peer], &own.config().name);
        let is_admitted = route == Route::Root
            || above.config().children.contains(name)
            || (own.config().failover.is_some() && above.answer_probe(name).is_some());
        is_admitted.then_some(peer)
    }

    /// Connects, disconnects, or delivers a few frames. Returns whether there was anything to do.
    pub(super) fn work_on_link(&mut self, node: usize, route: Route) -> bool {
        let wanted = self.reachable_peer(node, route);
        match (self.link(node, route).peer, wanted) {
            (None, None) => return false,
            (None, Some(peer)) => {
                self.link(node, route).peer = Some(peer);
                match route {
                    Route::Parent => self.nodes[node].handle_parent_connected(),
                    Route::Root => self.nodes[node].handle_root_connected(),
                }
            }
            (Some(peer), _) if wanted == Some(peer) => return self.exchange(node, peer, route),
            (Some(_), _) => self.disconnect(node, route),
        }
        true
    }

    /// Puts what a node has queued on its open connections upwards, and delivers none of it.
    pub fn send_queued(&mut self, node: usize) {
        for route in ROUTES {
            if self.link(node, route).peer.is_some() {
                self.poll_upwards(node, route);
            }
        }
    }

    fn poll_upwards(&mut self, node: usize, route: Route) {
        let own = &mut self.nodes[node];
        while let Some(frame) = match route {
            Route::Parent => own.poll_to_parent(),
            Route::Root => own.poll_to_root(),
        } {
            self.hosts[node].check_is_saved(&frame, own);
            let count = usize::from(is_multi_step_burst(&frame));
            self.burst_counts
                .add(BurstFate::Sent, route, own.is_saving(), count);
            self.links[node][route as usize].up.push_back(frame);
        }
    }

    fn poll_downwards(&mut self, node: usize, peer: usize, route: Route) {
        let name = self.nodes[node].config().name.clone();
        let (above, link) = (&mut self.nodes[peer], &mut self.links[node][route as usize]);
        // Until the hello arrives, the node above would be sending on the previous connection.
        if !matches!(link.up.front(), Some(UpFrame::Hello { .. })) {
            let (mut active, count_before) = (Vec::new(), link.down.len());
            if self.setup.checks_restores {
                above.list_active_links(&mut active);
            }
            link.down.extend(std::iter::from_fn(|| match route {
                Route::Parent => above.poll_to_child(&name),
                Route::Root => above.poll_to_descendant(&name),
            }));
            let is_listed = !self.setup.checks_restores || active.contains(&(route, name));
            assert!(
                is_listed || link.down.len() == count_before,
                "an idle link had a frame"
            );
        }
    }

    /// Delivers a batch of frames in one direction. Returns whether there were any.
    fn exchange(&mut self, node: usize, peer: usize, route: Route) -> bool {
        if route == Route::Parent && self.notice_silence(node, peer) {
            return true;
        }
        self.poll_upwards(node, route);
        self.poll_downwards(node, peer, route);
        if self.any_hop(node, route, |hop| hop.wire.is_black_hole())
            || self.partitions.contains_key(&(node, peer))
        {
            return false;
        }
        let name = &self.nodes[node].config().name;
        if self.links[node][route as usize].is_greeted
            && !self.nodes[peer].is_linked_to(route, name)
        {
            self.disconnect(node, route);
            return true;
        }
        let link = &self.links[node][route as usize];
        let may_go_up = !link.up.is_empty()
            && matches!(link.stall, Stall::None | Stall::Downwards)
            && self.has_room_upwards(node, peer, route);
        let may_go_down =
            !link.down.is_empty() && matches!(link.stall, Stall::None | Stall::Upwards);
        if !may_go_up && !may_go_down {
            return false;
        }
        let goes_up = !may_go_down || (may_go_up && self.rng.bool());
        let receiver = if goes_up { peer } else { node };
        let batch_size = [1, 1, 3, usize::MAX][self.rng.usize(..4)];
        for _ in 0..batch_size {
            let outcome = match goes_up {
                true if !self.has_room_upwards(node, peer, route) => None,
                true => self.deliver_up(node, peer, route),
                false => self.deliver_down(node, peer, route),
            };
            let Some(outcome) = outcome else { break };
            if outcome.is_err() {
                self.disconnect(node, route);
            }
            self.step(receiver);
            if self.link(node, route).peer != Some(peer) {
                break;
            }
        }
        true
    }

    /// Delivers what `node` has queued, until a receiver has taken some but not all steps of a
    /// burst. Returns that receiver, which the caller must kill: a live agent always finishes a
    /// burst before it does anything else.
    pub fn deliver_part_of_burst(&mut self, node: usize) -> Option<usize> {
        self.send_queued(node);
        for route in ROUTES {
            while let Some(peer) = self.link(node, route).peer
                && let Some(outcome) = self.deliver_up(node, peer, route)
            {
                if outcome.is_err() {
                    self.disconnect(node, route);
                }
                let step_count = self.rng.usize(1..3);
                self.step_at_most(peer, step_count);
                if self.nodes[peer].is_in_burst() {
                    let is_saving = self.nodes[node].is_saving();
                    self.burst_counts
                        .add(BurstFate::ReceiverKilled, route, is_saving, 1);
                    return Some(peer);
                }
            }
        }
        None
    }

    pub(super) fn count_edit_during_bursts(&mut self) {
        for (node, route) in self.all_links() {
            self.count_bursts_in_flight(node, route, BurstFate::Edited);
        }
    }

    fn count_bursts_in_flight(&mut self, node: usize, route: Route, fate: BurstFate) {
        let in_flight = self.link(node, route).up.iter();
        let count = in_flight.filter(|frame| is_multi_step_burst(frame)).count();
        let is_saving = self.nodes[node].is_saving();
        self.burst_counts.add(fate, route, is_saving, count);
    }

    /// Hands the next frame to the node above. Returns `None` if no frame is in flight.
    fn deliver_up(
        &mut self,
        node: usize,
        peer: usize,
        route: Route,
    ) -> Option<Result<(), LinkError>> {
        let mut frame = self.link(node, route).up.pop_front()?;
        if let Some(bug) = self.setup.planted_bug {
            bug.corrupt_up_frame(&mut frame);
        }
        for hop in Vec::from_iter(self.hops(node, route)) {
            let wire = &mut self.links[hop][Route::Parent as usize].wire;
            wire.carry(&frame, self.now);
        }
        match &frame {
            UpFrame::Message { message, .. } => {
                if *transcript::IS_ON
                    && let Some(text) = transcript::describe_up(message)
                {
                    self.log(&format!("    n{node} ↑ n{peer} {text}"));
                }
                self.sent_up.push((node, peer, message.clone()));
            }
            // The new connection replaces the broken one, so the peer never hears of the break.
            UpFrame::Hello { .. } => {
                let link = self.link(node, route);
                link.unaware_peer.take_if(|other| *other == peer);
                link.is_greeted = true;
            }
            UpFrame::Ack { .. } => {}
        }
        let name = self.nodes[node].config().name.clone();
        Some(match route {
            Route::Parent => self.nodes[peer].handle_from_child(&name, frame),
            Route::Root => self.nodes[peer].handle_from_descendant(&name, frame),
        })
    }

    /// Hands the next frame to the node below. Returns `None` if no frame is in flight.
    fn deliver_down(
        &mut self,
        node: usize,
        peer: usize,
        route: Route,
    ) -> Option<Result<(), LinkError>> {
        let mut frame = self.link(node, route).down.pop_front()?;
        if let Some(bug) = self.setup.planted_bug {
            bug.corrupt_down_frame(&mut frame);
        }
        if let DownFrame::Welcome {
            attachments: Some(all),
            resumed,
            ..
        } = &frame
            && *transcript::IS_ON
        {
            let text = transcript::describe_down(&Down::Attachments(all.clone()));
            self.log(&format!(
                "    n{peer} ↓ n{node} welcome, resumed: {resumed},{text}"
            ));
        }
        if let DownFrame::Message { message, .. } = &frame {
            if *transcript::IS_ON {
                let text = transcript::describe_down(message);
                self.log(&format!("    n{peer} ↓ n{node} {text}"));
            }
            self.sent_down.push((peer, node, message.clone()));
        }
        Some(match route {
            Route::Parent => self.nodes[node].handle_from_parent(frame),
            Route::Root => self.nodes[node].handle_from_root(frame),
        })
    }
}
