//! A node's end of the link to its parent.

use std::collections::{BTreeSet, VecDeque};
use std::sync::Arc;

use super::channel::Channel;
use super::parcels::{Parcels, parcel_in};
use super::{LinkError, NO_SESSION, Progress};
use crate::{Burst, Down, DownFrame, Queue, Step, TraceContext, Up, UpFrame};

/// The most readings queued during a cut. Past it the session ends: the readings go,
/// and the parent is later sent the current ones instead.
const QUEUE_MAX_READINGS: usize = 200_000;
/// With this many messages, or steps in bursts, unacknowledged, the node asks for a pause in its input.
const CONGESTION_MESSAGES: usize = 4096;

#[derive(Clone, Copy, PartialEq, Eq)]
enum Connection {
    Down,
    MustGreet,
    Greeted,
    Open,
}

pub(crate) struct Uplink {
    connection: Connection,
    session: u64,
    channel: Channel<Up>,
    queued_step_count: usize,
    queued_item_count: usize,
    /// Sent on this connection, and not yet acknowledged.
    in_flight_event_count: usize,
    /// Those messages of the channel that hold events.
    pub parcels: Parcels,
    /// Sensors whose withdrawal the other end has missed.
    pub missed_withdrawals: BTreeSet<Arc<str>>,
    /// Those whose withdrawal is in the channel, in its order.
    queued_withdrawals: VecDeque<Arc<str>>,
    /// This session's `Sync` is on its way. Until then, only events may be sent.
    pub is_synced: bool,
}

/// How many readings and events a message has.
fn weight(message: &Up) -> usize {
    match message {
        Up::Step(step) => 1.max(step.readings.len() + step.event_count()),
        Up::Burst(burst) => burst.readings.len(),
        _ => 1,
    }
}

fn withdrawals_in(message: &Up) -> &[Arc<str>] {
    match message {
        Up::Step(step) => &step.withdrawn_sensors,
        _ => &[],
    }
}

impl Uplink {
    pub fn new(incarnation: u64) -> Self {
        Uplink {
            connection: Connection::Down,
            session: NO_SESSION,
            channel: Channel::default(),
            queued_step_count: 0,
            queued_item_count: 0,
            in_flight_event_count: 0,
            parcels: Parcels::new(incarnation),
            missed_withdrawals: BTreeSet::new(),
            queued_withdrawals: VecDeque::new(),
            is_synced: false,
        }
    }

    pub fn advance(&mut self, progress: Progress) {
        self.channel.advance(progress);
        self.parcels.advance(progress);
    }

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
        self.queued_step_count == 0
    }

    pub fn queue(&self) -> Queue {
        Queue {
            message_count: self.queued_step_count,
            event_count: self.parcels.event_count,
            lost_event_count: self.parcels.lost_event_count,
        }
    }

    /// Sensors of which the other end may still have readings that no longer count.
    pub fn owed_withdrawals(&self) -> impl Iterator<Item = &Arc<str>> {
        self.missed_withdrawals
            .iter()
            .chain(&self.queued_withdrawals)
    }

    pub fn is_congested(&self) -> bool {
        self.is_open() && self.queued_step_count >= CONGESTION_MESSAGES
    }

    pub fn send(&mut self, message: Up) {
        let message = match message {
            Up::Step(step) if step.event_count() > 0 => self.parcels.push(step),
            other => Arc::new(other),
        };
        self.queued_item_count += weight(&message);
        self.queued_withdrawals
            .extend(withdrawals_in(&message).iter().cloned());
        self.channel.push(message);
        self.note_queued_step();
    }

    fn note_queued_step(&mut self) {
        self.queued_step_count += 1;
        let other_count = self.queued_item_count - self.parcels.event_count;
        if self.parcels.is_overflowing() || (!self.is_open() && other_count > QUEUE_MAX_READINGS) {
            self.end_session();
        }
    }

    /// Leaves `outgoing` empty. Outside a session, only the events go.
    pub fn send_step(&mut self, outgoing: &mut Step, cause: Option<TraceContext>) {
        if let Some(cause) = cause
            && self.is_synced
            && Burst::could_hold(outgoing, &cause)
            && let Some(last) = self.channel.unsent_last()
        {
            self.queued_item_count += outgoing.readings.len();
            match Arc::get_mut(last) {
                Some(Up::Burst(burst)) if burst.has_room() => {
                    burst.push(&mut outgoing.readings, cause)
                }
                _ => {
                    let mut burst = Burst::default();
                    burst.push(&mut outgoing.readings, cause);
                    self.channel.push(Arc::new(Up::Burst(burst)));
                }
            }
            return self.note_queued_step();
        }
        let step = Step {
            cause,
            ..std::mem::take(outgoing)
        };
        if self.is_synced {
            return self.send(Up::Step(step));
        }
        let has_events = step.event_count() > 0;
        self.missed_withdrawals.extend(step.withdrawn_sensors);
        if has_events {
            self.send(Up::Step(Step {
                events: step.events,
                late_events: step.late_events,
                cause: step.cause,
                ..Step::default()
            }));
        }
    }

    /// Keeps the events alone, for the next session.
    pub fn end_session(&mut self) {
        self.channel = Channel::default();
        self.missed_withdrawals
            .extend(self.queued_withdrawals.drain(..));
        self.parcels.repack();
        self.queued_item_count = self.parcels.event_count;
        self.queued_step_count = self.parcels.iter().count();
        for (_, message) in self.parcels.iter() {
            self.channel.push(message.clone());
        }
        self.session = NO_SESSION;
        self.is_synced = false;
        if self.is_open() {
            self.connection = Connection::MustGreet;
        }
    }

    fn acknowledge(&mut self, received: u64) -> Result<(), LinkError> {
        for message in self.channel.acknowledge(received)? {
            self.queued_step_count -= message.step_count();
            self.queued_item_count -= weight(&message);
            self.queued_withdrawals
                .drain(..withdrawals_in(&message).len());
            if let Some(step) = parcel_in(&message) {
                let in_flight = &mut self.in_flight_event_count;
                *in_flight = in_flight.saturating_sub(step.event_count());
                self.parcels.pop();
            }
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
                    last_mark,
                },
            ) => {
                if resumed && session != self.session {
                    return Err(LinkError::OutOfStep("it resumed a session that has ended"));
                }
                if resumed {
                    self.acknowledge(received)?;
                } else {
                    self.parcels.pop_through(last_mark);
                    self.end_session();
                }
                self.channel.rewind();
                self.in_flight_event_count = 0;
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

    fn poll_message(&mut self) -> Option<(u64, Arc<Up>)> {
        let is_parcel = parcel_in(self.channel.peek()?).is_some();
        if is_parcel && !self.parcels.may_send(self.in_flight_event_count) {
            return None;
        }
        self.channel.poll_message()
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
            Connection::Open => match self.poll_message() {
                Some((sequence, message)) => {
                    if let Some(step) = parcel_in(&message) {
                        self.parcels.note_sent(step.mark);
                        self.in_flight_event_count += step.event_count();
                    }
                    Some(UpFrame::Message { sequence, message })
                }
                None => self
                    .channel
                    .poll_ack()
                    .map(|received| UpFrame::Ack { received }),
            },
        }
    }
}
