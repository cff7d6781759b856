//! Connections upwards, and the frames under way on them.

use std::collections::VecDeque;

use leafward_protocol::{DownFrame, LinkError, Route, UpFrame};

use super::{Network, WAYS, transcript};
use crate::world::node_number;

#[derive(Default)]
pub struct Wire {
    /// The node above, while connected.
    peer: Option<usize>,
    /// A node above that has yet to notice that the connection broke.
    unaware: Option<usize>,
    is_cut: bool,
    up: VecDeque<UpFrame>,
    down: VecDeque<DownFrame>,
}

impl Network {
    fn wire(&mut self, node: usize, way: Route) -> &mut Wire {
        &mut self.wires[node][way as usize]
    }

    pub(super) fn disconnect(&mut self, node: usize, way: Route) {
        let wire = self.wire(node, way);
        (wire.up, wire.down) = Default::default();
        let Some(peer) = wire.peer.take() else { return };
        self.notice_break(node, way);
        self.wire(node, way).unaware = Some(peer);
        match way {
            Route::Parent => self.nodes[node].handle_parent_disconnected(),
            Route::Root => self.nodes[node].handle_root_disconnected(),
        }
        if self.rng.u8(..4) > 0 {
            self.notice_break(node, way);
        }
    }

    fn notice_break(&mut self, node: usize, way: Route) {
        let unaware = self.wire(node, way).unaware.take();
        let Some(peer) = unaware.filter(|peer| *peer < self.nodes.len()) else {
            return;
        };
        let (name, now) = (self.nodes[node].config().name.clone(), self.time_on(peer));
        match way {
            Route::Parent => self.nodes[peer].handle_child_disconnected(&name, now),
            Route::Root => self.nodes[peer].handle_descendant_disconnected(&name),
        }
        self.step(peer);
    }

    pub(super) fn notice_breaks(&mut self, node: usize) {
        WAYS.into_iter()
            .for_each(|way| self.notice_break(node, way));
    }

    /// Breaks every connection from and to a node.
    pub(super) fn isolate(&mut self, node: usize) {
        for (other, way) in (0..self.nodes.len()).flat_map(|other| WAYS.map(|way| (other, way))) {
            if other == node || self.wire(other, way).peer == Some(node) {
                self.disconnect(other, way);
                self.notice_break(other, way);
            }
        }
    }

    /// Cuts or mends a node's uplink, and with it the ways to the root that pass there.
    pub fn set_cut(&mut self, node: usize, is_cut: bool) {
        self.wire(node, Route::Parent).is_cut = is_cut;
        if is_cut {
            self.disconnect(node, Route::Parent);
        }
    }

    fn is_cut(&self, node: usize, way: Route) -> bool {
        let parent_of = |node: &usize| self.configs.get(*node)?.parent.as_deref().map(node_number);
        let mut path = std::iter::successors(Some(node), parent_of).take(if way == Route::Parent {
            1
        } else {
            usize::MAX
        });
        path.any(|node| node > 0 && self.wires[node][Route::Parent as usize].is_cut)
    }

    /// The node that this one should, and can, be connected to.
    fn reachable_peer(&self, node: usize, way: Route) -> Option<usize> {
        let own = &self.nodes[node];
        let peer = match way {
            Route::Parent => node_number(own.config().parent.as_ref()?),
            Route::Root => own.wants_root_link().then_some(0)?,
        };
        let is_up = |node: usize| self.hosts.get(node).is_some_and(|host| !host.is_down);
        (is_up(node) && is_up(peer) && !self.is_cut(node, way)).then_some(peer)
    }

    /// Connects, disconnects, or delivers a few frames. Gives whether there was anything to do.
    pub(super) fn work_on_wire(&mut self, node: usize, way: Route) -> bool {
        let name = self.nodes[node].config().name.clone();
        let is_taken = |peer: &usize| {
            way == Route::Root || self.nodes[*peer].config().children.contains(&name)
        };
        let wanted = self.reachable_peer(node, way).filter(is_taken);
        match (self.wire(node, way).peer, wanted) {
            (None, None) => return false,
            (None, Some(peer)) => {
                self.wire(node, way).peer = Some(peer);
                match way {
                    Route::Parent => self.nodes[node].handle_parent_connected(),
                    Route::Root => self.nodes[node].handle_root_connected(),
                }
            }
            (Some(peer), _) if wanted == Some(peer) => return self.carry(node, peer, way, &name),
            (Some(_), _) => self.disconnect(node, way),
        }
        true
    }

    fn carry(&mut self, node: usize, peer: usize, way: Route, name: &str) -> bool {
        let (nodes, wire) = (&mut self.nodes, &mut self.wires[node][way as usize]);
        let sent_count = wire.up.len();
        wire.up.extend(std::iter::from_fn(|| match way {
            Route::Parent => nodes[node].poll_to_parent(),
            Route::Root => nodes[node].poll_to_root(),
        }));
        for frame in wire.up.range(sent_count..) {
            self.hosts[node].check_is_saved(frame, &nodes[node]);
        }
        // Until the hello has come, what the node above sends goes into its earlier connection.
        let is_greeted = !matches!(wire.up.front(), Some(UpFrame::Hello { .. }));
        wire.down.extend(std::iter::from_fn(|| match way {
            _ if !is_greeted => None,
            Route::Parent => nodes[peer].poll_to_child(name),
            Route::Root => nodes[peer].poll_to_descendant(name),
        }));
        if wire.up.is_empty() && wire.down.is_empty() {
            return false;
        }
        let goes_up = wire.down.is_empty() || (!wire.up.is_empty() && self.rng.bool());
        let batch_size = [1, 1, 3, usize::MAX][self.rng.usize(..4)];
        let mut outcome = Ok(());
        for _ in 0..batch_size {
            let next = if goes_up {
                self.carry_up(node, peer, way, name)
            } else {
                self.carry_down(node, peer, way)
            };
            let Some(next) = next else { break };
            outcome = next;
            if outcome.is_err() {
                break;
            }
            self.step(if goes_up { peer } else { node });
        }
        if outcome.is_err() {
            self.disconnect(node, way);
            self.step(if goes_up { peer } else { node });
        }
        true
    }

    fn carry_up(
        &mut self,
        node: usize,
        peer: usize,
        way: Route,
        name: &str,
    ) -> Option<Result<(), LinkError>> {
        let mut frame = self.wire(node, way).up.pop_front()?;
        if let Some(planted) = self.setup.planted {
            planted.spoil_going_up(&mut frame);
        }
        match &frame {
            UpFrame::Message { message, .. } => {
                if let Some(text) = transcript::IS_ON
                    .then(|| transcript::of_up(message))
                    .flatten()
                {
                    self.tell(&format!("    n{node} ↑ n{peer} {text}"));
                }
                self.sent_up.push((node, peer, message.clone()));
            }
            // It takes the place of the connection that broke.
            UpFrame::Hello { .. } => {
                self.wire(node, way).unaware.take_if(|other| *other == peer);
            }
            UpFrame::Ack { .. } => {}
        }
        Some(match way {
            Route::Parent => self.nodes[peer].handle_from_child(name, frame),
            Route::Root => self.nodes[peer].handle_from_descendant(name, frame),
        })
    }

    fn carry_down(
        &mut self,
        node: usize,
        peer: usize,
        way: Route,
    ) -> Option<Result<(), LinkError>> {
        let mut frame = self.wire(node, way).down.pop_front()?;
        if let Some(planted) = self.setup.planted {
            planted.spoil_going_down(&mut frame);
        }
        if let DownFrame::Message { message, .. } = &frame {
            if *transcript::IS_ON {
                self.tell(&format!(
                    "    n{peer} ↓ n{node} {}",
                    transcript::of_down(message)
                ));
            }
            self.sent_down.push((peer, node, message.clone()));
        }
        Some(match way {
            Route::Parent => self.nodes[node].handle_from_parent(frame),
            Route::Root => self.nodes[node].handle_from_root(frame),
        })
    }
}
