//! A node's end of the link to one child.

use std::sync::Arc;

use super::channel::Channel;
use super::{Gate, LinkError, NO_SESSION, Progress, parcel_in};
use crate::{Down, DownFrame, Up, UpFrame};

/// Its queue needs no bound of its own: while an order is unanswered, only an edit of the
/// manifests causes another, and the session ends with the link timeout.
#[derive(Default)]
pub(crate) struct Downlink {
    is_connected: bool,
    session: u64,
    channel: Channel<Down>,
    /// Whether the session was resumed, and the last mark when the child said hello.
    welcome: Option<(bool, u64)>,
    /// Opens with 1. A welcome acknowledges, so it waits for the disk too.
    welcome_gate: Gate,
    /// Of the last step with events. It outlasts the session, so that a child back from a long cut
    /// or a restart does not send an event twice.
    pub last_mark: u64,
}

impl Downlink {
    pub fn is_connected(&self) -> bool {
        self.is_connected
    }

    pub fn disconnected(&mut self) {
        self.is_connected = false;
    }

    pub fn end_session(&mut self) {
        *self = Downlink {
            last_mark: self.last_mark,
            ..Downlink::default()
        };
    }

    pub fn send(&mut self, message: Down) {
        self.channel.push(Arc::new(message));
    }

    pub fn advance(&mut self, progress: Progress) {
        self.channel.advance(progress);
        self.welcome_gate.advance(progress, 1);
    }

    /// Gives whether the session goes on. If not, the new one is named `fresh_session`.
    pub fn greet(&mut self, session: u64, received: u64, fresh_session: u64) -> bool {
        let resumed = session != NO_SESSION
            && session == self.session
            && self.channel.acknowledge(received).is_ok();
        if !resumed {
            self.end_session();
            self.session = fresh_session.max(NO_SESSION + 1);
        }
        self.channel.rewind();
        self.is_connected = true;
        (self.welcome, self.welcome_gate) = (Some((resumed, self.last_mark)), Gate::default());
        resumed
    }

    pub fn handle(&mut self, frame: UpFrame) -> Result<Option<Arc<Up>>, LinkError> {
        match frame {
            UpFrame::Message { sequence, message } if self.is_connected => {
                if !self.channel.accept(sequence)? {
                    return Ok(None);
                }
                self.last_mark = parcel_in(&message).map_or(self.last_mark, |step| step.mark);
                Ok(Some(message))
            }
            UpFrame::Ack { received } if self.is_connected => {
                self.channel.acknowledge(received).map(|_| None)
            }
            _ => Err(LinkError::OutOfStep("it did not say hello first")),
        }
    }

    pub fn poll(&mut self) -> Option<DownFrame> {
        if !self.is_connected || self.welcome_gate.safe == 0 {
            return None;
        }
        self.welcome
            .take()
            .map(|(resumed, last_mark)| DownFrame::Welcome {
                session: self.session,
                resumed,
                received: self.channel.confirm(),
                last_mark,
            })
            .or_else(|| {
                self.channel
                    .poll_ack()
                    .map(|received| DownFrame::Ack { received })
            })
            .or_else(|| {
                self.channel
                    .poll_message()
                    .map(|(sequence, message)| DownFrame::Message { sequence, message })
            })
    }
}
