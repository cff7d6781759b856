//! A node's end of the link to one child.

use std::sync::Arc;

use super::channel::Channel;
use super::{LinkError, NO_SESSION};
use crate::{Down, DownFrame, Up, UpFrame};

/// Its queue needs no bound of its own: while an order is unanswered, only an edit of the
/// manifests causes another, and the session ends with the link timeout.
#[derive(Default)]
pub(crate) struct Downlink {
    is_connected: bool,
    session: u64,
    channel: Channel<Down>,
    welcome: Option<DownFrame>,
    /// The session and number of the last message taken. It outlasts the session, so that a child
    /// back from a long cut does not send an event twice.
    last_taken: (u64, u64),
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
            last_taken: self.last_taken,
            ..Downlink::default()
        };
    }

    pub fn send(&mut self, message: Down) {
        self.channel.push(message);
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
        let received = if self.last_taken.0 == session {
            self.last_taken.1
        } else {
            0
        };
        self.welcome = Some(DownFrame::Welcome {
            session: self.session,
            resumed,
            received,
        });
        resumed
    }

    pub fn handle(&mut self, frame: UpFrame) -> Result<Option<Arc<Up>>, LinkError> {
        match frame {
            UpFrame::Message { sequence, message } if self.is_connected => {
                if !self.channel.accept(sequence)? {
                    return Ok(None);
                }
                self.last_taken = (self.session, sequence);
                Ok(Some(message))
            }
            UpFrame::Ack { received } if self.is_connected => {
                self.channel.acknowledge(received).map(|_| None)
            }
            _ => Err(LinkError::OutOfStep("it did not say hello first")),
        }
    }

    pub fn poll(&mut self) -> Option<DownFrame> {
        if !self.is_connected {
            return None;
        }
        (self.welcome.take())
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
