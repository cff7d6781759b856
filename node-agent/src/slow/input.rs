//! The input that waits for a slow node, and the step that each kind gets.

use std::sync::Arc;

use leafward_engine::Reading;
use leafward_protocol::{DownFrame, Node, Route, Ticket, UpFrame};
use tokio::sync::oneshot;

use crate::driver::{State, Update};
use crate::link::{ClockOffset, Transfer, route};
use crate::telemetry::{Origin, TakenReadings, Trigger};

pub enum Input {
    Readings {
        readings: Vec<Reading>,
        origin: Origin,
        arrived_ns: i64,
        /// Gets the ticket for the step's events, if they wait for the disk.
        on_taken: oneshot::Sender<Option<Ticket>>,
    },
    FromAbove(Arrival, DownFrame),
    FromBelow(Arrival, UpFrame),
    /// The steps that are left of a burst, which the node already has.
    Burst(Arrival, usize),
}

/// How a frame has reached the node.
pub struct Arrival {
    route: Route,
    connection_id: u64,
    from: Arc<str>,
    to: Arc<str>,
    length_ns: i64,
    received_ns: i64,
    clocks: Option<ClockOffset>,
}

impl Arrival {
    pub fn new(route: Route, connection_id: u64, transfer: &Transfer<'_>) -> Self {
        Arrival {
            route,
            connection_id,
            from: transfer.from.clone(),
            to: transfer.to.clone(),
            length_ns: transfer.length_ns,
            received_ns: transfer.received_ns,
            clocks: transfer.clocks,
        }
    }

    fn transfer(&self) -> Transfer<'_> {
        Transfer {
            from: &self.from,
            to: &self.to,
            length_ns: self.length_ns,
            received_ns: self.received_ns,
            clocks: self.clocks,
        }
    }

    /// A frame whose connection has closed meanwhile is dropped, and its sender repeats it.
    fn take_from_above(self, update: &mut Update<'_>, frame: DownFrame) -> Option<Input> {
        let (start, route) = (update.begin_step_of(self.received_ns), self.route);
        update.links.uplink(route, self.connection_id)?;
        self.transfer()
            .trace_from_above(&frame, &mut update.telemetry.tracer);
        match route::handle_from_above(update.node_mut()?, route, frame) {
            Ok(()) => update.step(start, Trigger::Change),
            Err(error) => {
                tracing::warn!("closing the link to {}: {error}", self.from);
                update.with_links(|links, node| links.close_uplink(route, node));
            }
        }
        None
    }

    fn take_from_below(self, update: &mut Update<'_>, frame: UpFrame) -> Option<Input> {
        let (start, route) = (update.begin_step_of(self.received_ns), self.route);
        let State {
            links, telemetry, ..
        } = &mut **update;
        let (_, orders) = links.downlink(route, &self.from, self.connection_id)?;
        let trace = self
            .transfer()
            .trace_from_below(&frame, &mut telemetry.tracer, orders);
        let (step_count, node) = (step_count(&frame), update.node_mut()?);
        match route::handle_from_below(node, route, &self.from, frame) {
            Ok(()) if node.is_in_burst() => return self.take_from_burst(update, step_count),
            Ok(()) => update.step(start, Trigger::of_message(&trace)),
            Err(error) => {
                tracing::warn!("closing the link to {}: {error}", self.from);
                update.with_links(|links, node| {
                    links.close_downlink(route, &self.from, node, start.now)
                });
            }
        }
        None
    }

    fn take_from_burst(self, update: &mut Update<'_>, step_count: usize) -> Option<Input> {
        let start = update.begin_step_of(self.received_ns);
        let trace = update.node_mut()?.take_from_burst(start.now);
        let trace = trace.map(|trace| self.transfer().extend(trace, &mut update.telemetry.tracer));
        update.step(start, Trigger::of_message(&trace));
        let has_more = update.node().is_some_and(Node::is_in_burst);
        has_more.then(|| Input::Burst(self, step_count.saturating_sub(1)))
    }
}

fn step_count(frame: &UpFrame) -> usize {
    match frame {
        UpFrame::Message { message, .. } => message.step_count(),
        _ => 1,
    }
}

impl Input {
    pub(super) fn step_count(&self) -> usize {
        match self {
            Input::Readings { .. } | Input::FromAbove(..) => 1,
            Input::FromBelow(_, frame) => step_count(frame),
            Input::Burst(_, count) => *count,
        }
    }

    pub(super) fn is_frame_of(&self, connection_id: u64) -> bool {
        match self {
            Input::FromAbove(arrival, _) | Input::FromBelow(arrival, _) => {
                arrival.connection_id == connection_id
            }
            Input::Readings { .. } | Input::Burst(..) => false,
        }
    }

    /// Makes the input's first step, and returns what is left of the input.
    pub(super) fn step(self, update: &mut Update<'_>) -> Option<Input> {
        match self {
            Input::FromAbove(arrival, frame) => arrival.take_from_above(update, frame),
            Input::FromBelow(arrival, frame) => arrival.take_from_below(update, frame),
            Input::Burst(arrival, step_count) => arrival.take_from_burst(update, step_count),
            Input::Readings {
                readings,
                origin,
                arrived_ns,
                on_taken,
            } => {
                let (start, count) = (update.begin_step_of(arrived_ns), readings.len());
                let (node, mut taken) = (update.node_mut()?, TakenReadings::default());
                for reading in readings {
                    // The sensor may have moved to another node during the wait.
                    if node.sensor(&reading.sensor).is_some() {
                        taken.add(&reading.sensor);
                        node.handle_checked_reading(reading);
                    }
                }
                update.telemetry.metrics.refused_reading_count +=
                    count as u64 - u64::from(taken.count);
                update.step(start, Trigger::Readings(origin, &taken));
                // The step counts even if its sender has gone.
                on_taken.send(update.unsaved()).ok();
                None
            }
        }
    }
}
