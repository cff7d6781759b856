//! The lower end of a link: a node's towards its parent, or towards the root.

use std::collections::{BTreeSet, VecDeque};
use std::sync::Arc;

use super::backlog::{Backlog, is_snapshot, weight};
use super::channel::Channel;
use super::flow::Window;
use super::{EventQueue, LinkError, NO_SESSION, Progress, QueueLimits};
use crate::{Burst, Down, DownFrame, Hello, Queue, Step, TraceContext, Up, UpFrame};

#[derive(Clone, Copy, Default, PartialEq, Eq)]
enum Connection {
    #[default]
    Closed,
    MustSendHello,
    AwaitingWelcome,
    Open,
}

/// Queues messages for the node above, and sends them while the connection is open.
///
/// A new session carries only events until its owner calls `set_synced`. The link remembers the
/// sensor withdrawals that it could not deliver, for the owner to send again.
///
/// The queue has the same bounds whether the connection is closed, slow or silent.
#[derive(Default)]
pub(crate) struct Uplink {
    connection: Connection,
    session: u64,
    channel: Channel<Up>,
    /// The totals of the messages in the channel.
    backlog: Backlog,
    limits: QueueLimits,
    window: Window,
    /// The queue has overflowed, and the peer has not been sent the current readings since.
    has_overflowed: bool,
    dropped_reading_count: u64,
    acknowledged_step_count: u64,
    /// Events that were sent on this connection, and are not yet acknowledged.
    in_flight_event_count: usize,
    events: EventQueue,
    /// Sensors whose withdrawal the peer has missed.
    missed_withdrawals: BTreeSet<Arc<str>>,
    /// Sensors whose withdrawal is in the channel, in the channel's order.
    queued_withdrawals: VecDeque<Arc<str>>,
    is_synced: bool,
    peer_takes_claims: bool,
    has_failover: bool,
    /// The peer has said in this session that it does not reach the root.
    is_broken_above: bool,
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
            events: EventQueue::new(incarnation),
            peer_takes_claims: true,
            ..Uplink::default()
        }
    }

    pub fn limits(&self) -> QueueLimits {
        self.limits
    }

    pub fn set_limits(&mut self, limits: QueueLimits) {
        self.limits = limits;
        self.events.set_limit(limits.max_events);
        self.measure_backlog();
    }

    fn measure_backlog(&mut self) {
        self.backlog = Backlog::default();
        for message in self.channel.unacknowledged() {
            self.backlog.add(message, &self.limits);
        }
    }

    pub fn restore(&mut self, lost_event_count: u64, owed_withdrawals: &BTreeSet<Arc<str>>) {
        self.events.restore_lost_count(lost_event_count);
        self.missed_withdrawals.clone_from(owed_withdrawals);
    }

    pub fn events(&self) -> &EventQueue {
        &self.events
    }

    pub fn events_mut(&mut self) -> &mut EventQueue {
        &mut self.events
    }

    pub fn missed_withdrawals(&mut self) -> &mut BTreeSet<Arc<str>> {
        &mut self.missed_withdrawals
    }

    pub fn peer_takes_claims(&self) -> bool {
        self.peer_takes_claims
    }

    pub fn is_broken_above(&self) -> bool {
        self.is_broken_above
    }

    pub fn set_broken_above(&mut self, is_broken: bool) {
        self.is_broken_above = is_broken;
    }

    pub fn is_synced(&self) -> bool {
        self.is_synced
    }

    /// Lets the session carry readings and state, which start from a full snapshot.
    pub fn set_synced(&mut self) {
        self.is_synced = true;
    }

    /// Starts over with another peer, which will get the queued events.
    pub fn change_peer(&mut self) {
        self.disconnected();
        self.end_session();
    }

    /// Turns failover on or off. The peer learns of that from the `Hello` of a new session.
    pub fn set_failover(&mut self, has_failover: bool) {
        if std::mem::replace(&mut self.has_failover, has_failover) != has_failover {
            self.end_session();
        }
    }

    pub fn advance(&mut self, progress: Progress) {
        self.channel.advance(progress);
        self.events.advance(progress);
    }

    pub fn connected(&mut self) {
        self.connection = Connection::MustSendHello;
    }

    pub fn disconnected(&mut self) {
        self.connection = Connection::Closed;
    }

    pub fn is_open(&self) -> bool {
        self.connection == Connection::Open
    }

    pub fn is_drained(&self) -> bool {
        self.backlog.step_count() == 0
    }

    pub fn queue(&self) -> Queue {
        Queue {
            message_count: self.backlog.step_count(),
            event_count: self.events.event_count(),
            lost_event_count: self.events.lost_count(),
            unretained_event_count: self.events.unretained_count(),
            dropped_reading_count: self.dropped_reading_count,
            acknowledged_count: self.acknowledged_step_count,
        }
    }

    /// Returns the sensors of which the peer may still hold withdrawn readings.
    pub fn owed_withdrawals(&self) -> impl Iterator<Item = &Arc<str>> {
        self.missed_withdrawals
            .iter()
            .chain(&self.queued_withdrawals)
    }

    pub fn is_congested(&self) -> bool {
        self.is_open() && self.backlog.is_congested(&self.limits)
    }

    /// Whether this link, or one above it, has no room for more of a stream's readings.
    pub fn holds_back_streams(&self) -> bool {
        let is_window_full = self.window.is_full(self.backlog.item_count(), &self.limits);
        self.is_congested() || (self.is_open() && is_window_full)
    }

    /// Returns the window of each of this node's children.
    pub fn share_window(&self, child_count: usize) -> u32 {
        self.window.share(child_count, &self.limits)
    }

    /// Counts readings that the peer wants and will not get, if an overflow is the cause.
    pub fn skip_readings(&mut self, count: usize) {
        self.dropped_reading_count += u64::from(self.has_overflowed) * count as u64;
    }

    /// Notes that the current readings are being sent, which ends the gap that an overflow left.
    pub fn resume_readings(&mut self) {
        self.has_overflowed = false;
    }

    pub fn send(&mut self, message: Up) {
        let message = match message {
            Up::Step(step) if step.event_count() > 0 => self.events.push(step),
            other => Arc::new(other),
        };
        self.backlog.add(&message, &self.limits);
        self.queued_withdrawals
            .extend(withdrawals_in(&message).iter().cloned());
        self.channel.push(message);
        self.enforce_bounds();
    }

    fn enforce_bounds(&mut self) {
        let event_count = self.events.event_count();
        if self.events.is_overflowing() || self.backlog.is_overflowing(&self.limits, event_count) {
            self.has_overflowed = true;
            self.end_session();
        }
    }

    /// Queues `outgoing` and leaves it empty. Until the session is synced, only its events are
    /// queued. A step of readings alone joins a burst if an unsent message is waiting before it.
    /// A snapshot does not, because its readings would count against the bound there.
    pub fn send_step(&mut self, outgoing: &mut Step, trace: Option<TraceContext>) {
        if let Some(trace) = trace
            && self.is_synced
            && Burst::could_hold(outgoing, &trace)
            && !is_snapshot(outgoing, &self.limits)
            && let Some(last) = self.channel.unsent_last()
        {
            self.backlog.add_readings(outgoing.readings.len());
            match Arc::get_mut(last) {
                Some(Up::Burst(burst)) if burst.has_room() => {
                    burst.push(&mut outgoing.readings, trace)
                }
                _ => {
                    let mut burst = Burst::default();
                    burst.push(&mut outgoing.readings, trace);
                    self.channel.push(Arc::new(Up::Burst(burst)));
                }
            }
            return self.enforce_bounds();
        }
        let mut step = std::mem::take(outgoing);
        step.cause = trace;
        if self.is_synced {
            return self.send(Up::Step(step));
        }
        if step.event_count() > 0 {
            self.send(Up::Step(step.events_only()));
        }
        self.skip_readings(step.readings.len());
        self.missed_withdrawals.extend(step.withdrawn_sensors);
    }

    /// Drops every queued message but the events, which open the next session.
    pub fn end_session(&mut self) {
        self.skip_readings(self.backlog.reading_count());
        self.channel = Channel::default();
        self.missed_withdrawals
            .extend(self.queued_withdrawals.drain(..));
        self.events.repack();
        for message in self.events.messages() {
            self.channel.push(message.clone());
        }
        self.measure_backlog();
        (self.session, self.is_broken_above) = (NO_SESSION, false);
        self.is_synced = false;
        if self.is_open() {
            self.connection = Connection::MustSendHello;
        }
    }

    /// Returns the weight of the messages that this acknowledges.
    fn acknowledge(&mut self, received: u64) -> Result<usize, LinkError> {
        let mut item_count = 0;
        for message in self.channel.acknowledge(received)? {
            item_count += weight(&message);
            self.acknowledged_step_count += message.step_count() as u64;
            self.backlog.remove(&message, &self.limits);
            self.queued_withdrawals
                .drain(..withdrawals_in(&message).len());
            if let Some(step) = message.batch() {
                let in_flight = &mut self.in_flight_event_count;
                *in_flight = in_flight.saturating_sub(step.event_count());
                self.events.pop();
            }
        }
        Ok(item_count)
    }

    /// Returns the message in the frame, unless it is a retransmission, or a `Welcome`'s attachments.
    pub fn handle(&mut self, frame: DownFrame) -> Result<Option<Arc<Down>>, LinkError> {
        match (self.connection, frame) {
            (
                Connection::AwaitingWelcome,
                DownFrame::Welcome {
                    session,
                    resumed,
                    received,
                    last_mark,
                    takes_claims,
                    attachments,
                },
            ) => {
                if resumed && session != self.session {
                    return Err(LinkError::OutOfStep("it resumed a session that has ended"));
                }
                if resumed {
                    self.acknowledge(received)?;
                } else {
                    self.events.start_session(attachments.is_some(), last_mark);
                    self.end_session();
                }
                self.peer_takes_claims = takes_claims;
                self.channel.rewind();
                self.in_flight_event_count = 0;
                self.window.end_pause();
                (self.session, self.connection) = (session, Connection::Open);
                return Ok(attachments.map(|all| Arc::new(Down::Attachments(all))));
            }
            (Connection::Open, DownFrame::Message { sequence, message }) => {
                return Ok(self.channel.accept(sequence)?.then_some(message));
            }
            (Connection::Open, DownFrame::Ack { received, flow }) => {
                let item_count = self.acknowledge(received)?;
                self.window.update(flow, item_count);
            }
            (Connection::Open, DownFrame::Welcome { .. }) => {
                return Err(LinkError::OutOfStep("it sent a second welcome"));
            }
            // The frame belongs to a session that this end has already ended.
            _ => {}
        }
        Ok(None)
    }

    fn poll_message(&mut self) -> Option<UpFrame> {
        let has_events = self.channel.peek()?.batch().is_some();
        if has_events && !self.events.may_send(self.in_flight_event_count) {
            return None;
        }
        let (sequence, message) = self.channel.poll_message()?;
        if let Some(step) = message.batch() {
            self.events.note_sent(step.mark);
            self.in_flight_event_count += step.event_count();
        }
        Some(UpFrame::Message { sequence, message })
    }

    /// `is_safe` says that none of the node's present state has to wait for the disk.
    pub fn poll(&mut self, node: &Arc<str>, is_safe: bool) -> Option<UpFrame> {
        if is_safe {
            self.advance(Progress::Safe);
        }
        match self.connection {
            Connection::Closed | Connection::AwaitingWelcome => None,
            Connection::MustSendHello => {
                self.connection = Connection::AwaitingWelcome;
                Some(UpFrame::Hello(Hello {
                    node: node.clone(),
                    session: self.session,
                    received: self.channel.confirm(),
                    has_failover: self.has_failover,
                }))
            }
            Connection::Open => self.poll_message().or_else(|| {
                let received = self.channel.poll_ack()?;
                Some(UpFrame::Ack { received })
            }),
        }
    }
}

#[cfg(test)]
mod tests {
    use super::*;
    use crate::testing::reading;

    #[test]
    fn a_snapshot_behind_an_unsent_message_does_not_overflow_the_queue() {
        let mut link = Uplink::new(0);
        link.set_limits(QueueLimits {
            max_events: 10,
            max_readings: 10,
        });
        link.set_synced();
        link.send(Up::Report(Vec::new()));
        let mut snapshot = Step {
            readings: (0..50).map(|second| reading("a", 1.0, second)).collect(),
            ..Step::default()
        };
        link.send_step(&mut snapshot, Some(TraceContext::default()));
        let queue = link.queue();
        assert_eq!((queue.message_count, queue.dropped_reading_count), (2, 0));
    }
}
