//! A node's end of the link to its parent.

use std::sync::Arc;

use super::channel::Channel;
use super::{LinkError, NO_SESSION};
use crate::{Down, DownFrame, Queue, Step, Up, UpFrame};

/// The most readings and events queued during a cut. Past it the session ends: the readings go,
/// and the parent is later sent the current ones instead.
const QUEUE_MAX_ITEMS: usize = 200_000;
/// The most events queued. Past it the oldest tenth goes, and is counted.
const QUEUE_MAX_EVENTS: usize = 100_000;
/// With this many messages unacknowledged, the node asks for a pause in its input.
const CONGESTION_MESSAGES: usize = 4096;

#[derive(Clone, Copy, Default, PartialEq, Eq)]
enum Connection {
    #[default]
    Down,
    MustGreet,
    Greeted,
    Open,
}

#[derive(Default)]
pub(crate) struct Uplink {
    connection: Connection,
    session: u64,
    channel: Channel<Up>,
    queued_item_count: usize,
    queued_event_count: usize,
    pub lost_event_count: u64,
    /// This session's `Sync` is on its way. Until then, only events may be sent.
    pub is_synced: bool,
}

/// How many readings and events a message has, and how many of those are events.
fn weight(message: &Up) -> (usize, usize) {
    match message {
        Up::Step(step) => (
            1.max(step.readings.len() + step.events.len()),
            step.events.len(),
        ),
        _ => (1, 0),
    }
}

impl Uplink {
    pub fn connected(&mut self) {
        self.connection = Connection::MustGreet;
    }

    pub fn disconnected(&mut self) {
        self.connection = Connection::Down;
    }

    pub fn is_open(&self) -> bool {
        self.connection == Connection::Open
    }

    pub fn is_drained(&self) -> bool {
        self.channel.len() == 0
    }

    pub fn queue(&self) -> Queue {
        Queue {
            message_count: self.channel.len(),
            event_count: self.queued_event_count,
            lost_event_count: self.lost_event_count,
        }
    }

    pub fn is_congested(&self) -> bool {
        self.is_open() && self.channel.len() >= CONGESTION_MESSAGES
    }

    pub fn send(&mut self, message: Up) {
        self.enqueue(message);
        if self.queued_event_count > QUEUE_MAX_EVENTS
            || (!self.is_open() && self.queued_item_count > QUEUE_MAX_ITEMS)
        {
            self.end_session();
        }
    }

    fn enqueue(&mut self, message: Up) {
        let (items, events) = weight(&message);
        self.queued_item_count += items;
        self.queued_event_count += events;
        self.channel.push(message);
    }

    /// Keeps the events alone, for the next session.
    pub fn end_session(&mut self) {
        let mut excess = match self.queued_event_count > QUEUE_MAX_EVENTS {
            true => self.queued_event_count - QUEUE_MAX_EVENTS / 10 * 9,
            false => 0,
        };
        self.lost_event_count += excess as u64;
        (self.queued_item_count, self.queued_event_count) = (0, 0);
        for message in std::mem::take(&mut self.channel).into_queue() {
            let Up::Step(step) = &*message else { continue };
            let dropped = excess.min(step.events.len());
            excess -= dropped;
            if dropped < step.events.len() {
                self.enqueue(Up::Step(Step {
                    events: step.events[dropped..].to_vec(),
                    cause: step.cause,
                    ..Step::default()
                }));
            }
        }
        self.session = NO_SESSION;
        self.is_synced = false;
        if self.is_open() {
            self.connection = Connection::MustGreet;
        }
    }

    fn acknowledge(&mut self, received: u64) -> Result<(), LinkError> {
        for (items, events) in self
            .channel
            .acknowledge(received)?
            .map(|message| weight(&message))
        {
            self.queued_item_count -= items;
            self.queued_event_count -= events;
        }
        Ok(())
    }

    pub fn handle(&mut self, frame: DownFrame) -> Result<Option<Arc<Down>>, LinkError> {
        match (self.connection, frame) {
            (
                Connection::Greeted,
                DownFrame::Welcome {
                    session,
                    resumed,
                    received,
                },
            ) => {
                if resumed && session != self.session {
                    return Err(LinkError::OutOfStep("it resumed a session that has ended"));
                }
                if self.session != NO_SESSION {
                    self.acknowledge(received)?;
                }
                if !resumed {
                    self.end_session();
                }
                self.channel.rewind();
                (self.session, self.connection) = (session, Connection::Open);
            }
            (Connection::Open, DownFrame::Message { sequence, message }) => {
                return Ok(self.channel.accept(sequence)?.then_some(message));
            }
            (Connection::Open, DownFrame::Ack { received }) => self.acknowledge(received)?,
            (Connection::Open, DownFrame::Welcome { .. }) => {
                return Err(LinkError::OutOfStep("it sent a second welcome"));
            }
            // Still under way from a session that this end has ended.
            _ => {}
        }
        Ok(None)
    }

    pub fn poll(&mut self, node: &Arc<str>) -> Option<UpFrame> {
        match self.connection {
            Connection::Down | Connection::Greeted => None,
            Connection::MustGreet => {
                self.connection = Connection::Greeted;
                Some(UpFrame::Hello {
                    node: node.clone(),
                    session: self.session,
                    received: self.channel.confirm(),
                })
            }
            Connection::Open => match self.channel.poll_message() {
                Some((sequence, message)) => Some(UpFrame::Message { sequence, message }),
                None => self
                    .channel
                    .poll_ack()
                    .map(|received| UpFrame::Ack { received }),
            },
        }
    }
}
