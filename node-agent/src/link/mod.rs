//! The streams between neighbours, and which of them are current.

mod acks;
mod child;
mod downwards;
mod parent;
mod route;
mod spans;
mod timing;

use std::collections::HashMap;
use std::sync::Arc;
use std::task::{Context, Waker};
use std::time::Duration;

use leafward_client::transport::BATCH_BYTES;
use leafward_engine::Time;
use leafward_protocol::{DownFrame, Node, UpFrame};
use spans::Unanswered;
use timing::Timing;

pub use child::LinkService;
pub use parent::{Peer, keep_connected};
pub use route::{ByRoute, Route};
pub use timing::ClockOffset;

/// For the first frame of a connection, in either direction.
const GREETING_TIMEOUT: Duration = Duration::from_secs(10);

#[derive(Default)]
pub struct Links {
    above: ByRoute<Option<Connection<UpFrame>>>,
    below: ByRoute<HashMap<Arc<str>, Connection<DownFrame>>>,
    last_id: u64,
    /// Why the last connection upwards failed; `None` once the other end answers again.
    pub faults: ByRoute<Option<String>>,
    /// On the links upwards, since the start.
    pub traffic: ByRoute<Traffic>,
    /// By child; only while spans are made.
    unanswered: HashMap<Arc<str>, Unanswered>,
}

#[derive(Clone, Copy, Default)]
pub struct Traffic {
    pub up_bytes: u64,
    pub down_bytes: u64,
}

/// Tasks hold only the id, so those of a replaced connection find that they have no say.
struct Connection<Frame> {
    id: u64,
    /// Taken from the node to learn that it has something to send.
    first: Option<Frame>,
    /// Set while the outgoing stream has room and nothing to send.
    waker: Option<Waker>,
    peer: Arc<str>,
    /// The peer has sent a batch.
    has_answered: bool,
    timing: Timing,
    /// A batch is to go even if it has no frame, to compare the clocks.
    owes_probe: bool,
    /// From below, since the last acknowledgement.
    unanswered_steps: usize,
}

impl Links {
    fn open<Frame>(&mut self, peer: Arc<str>) -> Connection<Frame> {
        self.last_id += 1;
        Connection {
            id: self.last_id,
            first: None,
            waker: None,
            peer,
            has_answered: false,
            timing: Timing::default(),
            owes_probe: false,
            unanswered_steps: 0,
        }
    }

    fn upward(&mut self, route: Route, id: u64) -> Option<&mut Connection<UpFrame>> {
        self.above[route]
            .as_mut()
            .filter(|connection| connection.id == id)
    }

    fn downward(
        &mut self,
        route: Route,
        name: &str,
        id: u64,
    ) -> Option<&mut Connection<DownFrame>> {
        self.below[route]
            .get_mut(name)
            .filter(|connection| connection.id == id)
    }

    pub fn is_up(&self, route: Route) -> bool {
        self.above[route].is_some() && self.faults[route].is_none()
    }

    /// `None` until it has answered.
    pub fn linked_peer(&self, route: Route) -> Option<&Arc<str>> {
        let connection = self.above[route].as_ref()?;
        connection.has_answered.then_some(&connection.peer)
    }

    pub fn clock_offset(&self, route: Route) -> Option<ClockOffset> {
        self.above[route].as_ref()?.timing.offset()
    }

    pub fn wall_clock_offset(&self, route: Route) -> Option<ClockOffset> {
        self.above[route]
            .as_ref()?
            .timing
            .wall_offset(timing::wall_lead_ms())
    }

    /// They dial again.
    pub fn drop_those_below(&mut self, node: Option<&mut Node>, now: Time) {
        let Some(node) = node else { return };
        for route in Route::ALL {
            for (name, _) in self.below[route].drain() {
                route.handle_lost_below(node, &name, now);
            }
        }
    }

    pub fn close_upward(&mut self, route: Route, node: Option<&mut Node>) {
        if let (Some(_), Some(node)) = (self.above[route].take(), node) {
            route.handle_disconnected(node);
        }
    }

    pub fn keep_children(&mut self, names: &[Arc<str>]) {
        self.below[Route::Parent].retain(|child, _| names.contains(child));
        self.unanswered.retain(|child, _| names.contains(child));
    }

    pub fn close_descendants(&mut self, node: Option<&mut Node>) {
        let closed = std::mem::take(&mut self.below[Route::Root]);
        if let Some(node) = node {
            closed
                .keys()
                .for_each(|name| node.handle_descendant_disconnected(name));
        }
    }

    pub fn wake_those_with_frames(&mut self, node: &mut Node) {
        for route in Route::ALL {
            if let Some(connection) = &mut self.above[route] {
                connection.wake_if(|| route.poll_upwards(node));
            }
            for (name, connection) in &mut self.below[route] {
                connection.wake_if(|| route.poll_downwards(node, name));
            }
        }
    }
}

impl<Frame> Connection<Frame> {
    fn wake_if(&mut self, next_frame: impl FnOnce() -> Option<Frame>) {
        if self.waker.is_some() {
            self.first = next_frame();
            if let Some(waker) = self.waker.take_if(|_| self.first.is_some()) {
                waker.wake();
            }
        }
    }

    fn probe(&mut self) {
        self.owes_probe = true;
        if let Some(waker) = self.waker.take() {
            waker.wake();
        }
    }

    /// What the node has ready, up to a batch's size; `None` if no batch is to go, and then the
    /// task is woken when one is. It never waits for a batch to fill.
    fn take_batch<Message: prost::Message>(
        &mut self,
        context: &Context<'_>,
        mut next_frame: impl FnMut() -> Option<Frame>,
        mut encode: impl FnMut(Frame, &mut Vec<Message>),
    ) -> Option<Vec<Message>> {
        let (mut messages, mut size_bytes) = (Vec::new(), 0);
        while size_bytes < BATCH_BYTES
            && let Some(frame) = self.first.take().or_else(&mut next_frame)
        {
            let first_new = messages.len();
            encode(frame, &mut messages);
            size_bytes += messages[first_new..]
                .iter()
                .map(Message::encoded_len)
                .sum::<usize>();
        }
        let is_idle = !std::mem::take(&mut self.owes_probe) && messages.is_empty();
        self.waker = is_idle.then(|| context.waker().clone());
        (!is_idle).then_some(messages)
    }
}

/// Lets the outgoing stream find that it is closed.
impl<Frame> Drop for Connection<Frame> {
    fn drop(&mut self) {
        if let Some(waker) = self.waker.take() {
            waker.wake();
        }
    }
}
