//! The upper end of a link: a parent's towards a child, or the root's towards a descendant.

use std::sync::Arc;

use super::channel::Channel;
use super::{FlowControl, Gate, LinkError, NO_SESSION, Progress};
use crate::{Attachment, Down, DownFrame, Hello, Record, Route, Up, UpFrame};

/// The queue needs no bound of its own: while a request is unanswered, only an edit of the
/// manifests causes another, and the link timeout ends the session. Claims come only as fast
/// as the nodes repeat theirs, attachments only when a node fails over, and a `Secured` only for a
/// batch that has come up.
#[derive(Default)]
pub(crate) struct Downlink {
    is_connected: bool,
    session: u64,
    channel: Channel<Down>,
    /// The `Welcome` to send: whether the session resumed, `last_mark` at the `Hello`, and attachments.
    welcome: Option<(bool, u64, Option<Vec<Attachment>>)>,
    /// Opens at 1. A `Welcome` acknowledges messages, so it waits for the disk too.
    welcome_gate: Gate,
    /// The mark of the last event batch received. It outlasts the session, so that a child that
    /// returns from a long outage or a restart sends no event twice.
    last_mark: u64,
    /// Whether the last acknowledgement asked for a pause.
    has_paused: bool,
    /// Whether the owner's list of links that need attention has this one.
    is_awake: bool,
}

impl Downlink {
    pub fn restored(last_mark: u64) -> Self {
        Downlink {
            last_mark,
            ..Downlink::default()
        }
    }

    /// Returns what must survive a restart, if `node` has ever sent events.
    pub fn record(&self, route: Route, node: &Arc<str>) -> Option<Record> {
        let (node, mark) = (node.clone(), self.last_mark);
        (mark != 0).then_some(Record::LastMark { route, node, mark })
    }

    pub fn disconnected(&mut self) {
        self.is_connected = false;
    }

    pub fn end_session(&mut self) {
        *self = Downlink {
            is_awake: self.is_awake,
            ..Downlink::restored(self.last_mark)
        };
    }

    pub fn is_connected(&self) -> bool {
        self.is_connected
    }

    pub fn last_mark(&self) -> u64 {
        self.last_mark
    }

    /// Returns whether the link was asleep.
    pub fn wake(&mut self) -> bool {
        !std::mem::replace(&mut self.is_awake, true)
    }

    /// Returns whether the link stays awake, because it has or will have a frame to send.
    pub fn stays_awake(&mut self) -> bool {
        let has_output = self.welcome.is_some() || self.has_paused || self.channel.has_unsent();
        self.is_awake = self.channel.awaits_disk() || (self.is_connected && has_output);
        self.is_awake
    }

    pub fn send_secured(&mut self, mark: u64) {
        match self.channel.unsent_last() {
            // A `Welcome` waits for the disk, so the new mark cannot leave before its commit.
            Some(last) if !self.is_connected && matches!(**last, Down::Secured { .. }) => {
                *last = Arc::new(Down::Secured { mark })
            }
            _ => self.send(Down::Secured { mark }),
        }
    }

    pub fn send(&mut self, message: Down) {
        self.channel.push(Arc::new(message));
    }

    pub fn advance(&mut self, progress: Progress) {
        self.channel.advance(progress);
        self.welcome_gate.advance(progress, 1);
    }

    /// Answers a `Hello`, and returns whether its session resumes. Otherwise a new session starts,
    /// with the id `fresh_session`.
    pub fn greet(
        &mut self,
        hello: &Hello,
        fresh_session: u64,
        attachments: Option<Vec<Attachment>>,
    ) -> bool {
        let resumed = hello.session != NO_SESSION
            && hello.session == self.session
            && self.channel.acknowledge(hello.received).is_ok();
        if !resumed {
            self.end_session();
            self.session = fresh_session.max(NO_SESSION + 1);
        }
        self.channel.rewind();
        self.is_connected = true;
        self.welcome = Some((resumed, self.last_mark, attachments));
        self.welcome_gate = Gate::default();
        resumed
    }

    /// Returns the message in the frame, unless it is a retransmission.
    pub fn handle(&mut self, frame: UpFrame) -> Result<Option<Arc<Up>>, LinkError> {
        match frame {
            UpFrame::Message { sequence, message } if self.is_connected => {
                if !self.channel.accept(sequence)? {
                    return Ok(None);
                }
                self.last_mark = message.batch().map_or(self.last_mark, |step| step.mark);
                Ok(Some(message))
            }
            UpFrame::Ack { received } if self.is_connected => {
                self.channel.acknowledge(received).map(|_| None)
            }
            _ => Err(LinkError::OutOfStep("it did not say hello first")),
        }
    }

    /// `is_safe` says that none of the node's present state has to wait for the disk.
    pub fn poll(&mut self, is_safe: bool, flow: FlowControl) -> Option<DownFrame> {
        if is_safe {
            self.advance(Progress::Safe);
        }
        if !self.is_connected || self.welcome_gate.safe() == 0 {
            return None;
        }
        if let Some((resumed, last_mark, attachments)) = self.welcome.take() {
            return Some(DownFrame::Welcome {
                session: self.session,
                resumed,
                received: self.channel.confirm(),
                last_mark,
                takes_claims: true,
                attachments,
            });
        }
        let ends_pause = self.has_paused && !flow.is_paused;
        let received = self.channel.poll_ack();
        if let Some(received) = received.or_else(|| ends_pause.then(|| self.channel.confirm())) {
            self.has_paused = flow.is_paused;
            return Some(DownFrame::Ack { received, flow });
        }
        let (sequence, message) = self.channel.poll_message()?;
        Some(DownFrame::Message { sequence, message })
    }
}
