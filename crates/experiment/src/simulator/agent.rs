//! A simulated agent, from its start until it is killed: a node, and its ends of the connections.

use std::collections::BTreeMap;
use std::sync::Arc;

use leafward_client::transport::{BATCH_BYTES, wire_bytes};
use leafward_engine::Time;
use leafward_node_agent::extension::{
    PendingOrders, TakenReadings, Tracer, Transfer, encode_upwards, route,
};
use leafward_proto::v1alpha1 as wire;
use leafward_protocol::{Node, Route, TraceContext, Up, UpFrame};
use prost::Message;

use super::inbox::{Input, Receipt};
use super::network::{ConnectionId, Network, Packet, Payload};
use super::spans::Shape;

/// Why the node takes a step.
#[expect(
    clippy::large_enum_variant,
    reason = "most steps are readings, and a box would cost each of them an allocation"
)]
pub enum Cause {
    Readings {
        taken: TakenReadings,
        arrived_ns: i64,
    },
    Message(TraceContext),
    Timer {
        due_ns: i64,
    },
    Change,
}

/// The instant at which an input is taken.
#[derive(Clone, Copy)]
pub struct Moment {
    pub now_ns: i64,
    /// The same on the node's clock, and what that clock is ahead by.
    pub now: Time,
    pub skew_ns: i64,
}

pub struct Agent {
    pub node: Node,
    /// The connections as the node knows them. It learns of a close only in its turn.
    uplinks: [Option<ConnectionId>; 2],
    downlinks: BTreeMap<(Route, Arc<str>), ConnectionId>,
    /// The connections that the node has closed, or whose frames it has refused.
    failed: Vec<ConnectionId>,
    /// Where the node's burst has come from.
    burst: Option<Receipt>,
    orders: PendingOrders,
    shape: Shape,
    report_version: u64,
}

impl Agent {
    pub fn new(mut node: Node) -> Self {
        node.meter_work();
        Agent {
            report_version: node.report_version(),
            node,
            uplinks: [None; 2],
            downlinks: BTreeMap::new(),
            failed: Vec::new(),
            burst: None,
            orders: PendingOrders::default(),
            shape: Shape::default(),
        }
    }

    /// Hands the node an input, which it acts on in its next step.
    pub fn take(&mut self, input: Input, moment: Moment, tracer: &mut Tracer) -> Cause {
        let (
            node,
            Moment {
                now_ns,
                now,
                skew_ns,
            },
        ) = (&mut self.node, moment);
        match input {
            Input::Readings { values, arrived_ns } => {
                let (time, mut taken) = (
                    super::time_of(arrived_ns + skew_ns),
                    TakenReadings::default(),
                );
                for (sensor, value) in &values {
                    // The central evaluation leaves out the same values.
                    if let Ok(Some(reading)) =
                        node.check_converted_reading(sensor, value.into(), Some(time), now)
                    {
                        taken.add(sensor);
                        node.handle_checked_reading(reading);
                    }
                }
                return Cause::Readings { taken, arrived_ns };
            }
            Input::FromBelow(receipt, frame) => {
                return self.take_from_below(receipt, frame, now, tracer);
            }
            Input::FromAbove(receipt, frame) => {
                if self.uplinks[receipt.route as usize] != Some(receipt.connection) {
                    return Cause::Change;
                }
                if receipt.route == Route::Parent {
                    self.shape
                        .record_link(Some(&receipt.sender), tracer, now_ns);
                }
                let here = tracer.node.clone();
                transfer(&receipt, &here).trace_from_above(&frame, tracer);
                if route::handle_from_above(node, receipt.route, frame).is_err() {
                    self.failed.push(receipt.connection);
                }
            }
            Input::ProbeAnswer(ancestor, answer) => {
                node.handle_probe_answer(&ancestor, answer, now)
            }
            Input::UplinkOpened(route, id, quality) => {
                if route == Route::Parent {
                    node.handle_uplink_quality(quality);
                }
                self.uplinks[route as usize] = Some(id);
                route::uplink_opened(node, route);
            }
            Input::UplinkClosed(route, id) => {
                if self.uplinks[route as usize]
                    .take_if(|open| *open == id)
                    .is_some()
                {
                    route::uplink_closed(node, route);
                }
                if self.uplinks[Route::Parent as usize].is_none() {
                    self.shape.record_link(None, tracer, now_ns);
                }
            }
            Input::DownlinkClosed(route, id, name) => {
                let key = (route, name);
                if self.downlinks.get(&key) == Some(&id) {
                    self.downlinks.remove(&key);
                    route::downlink_closed(node, route, &key.1, now);
                }
            }
            Input::Config(config) => {
                self.orders.keep_children(&config.children);
                node.handle_config(*config, now);
            }
            // Only the root is sent rules, and it cannot refuse them.
            Input::Rules(rules) => drop(node.handle_rules(rules)),
        }
        Cause::Change
    }

    fn take_from_below(
        &mut self,
        receipt: Receipt,
        frame: UpFrame,
        now: Time,
        tracer: &mut Tracer,
    ) -> Cause {
        let key = (receipt.route, receipt.sender.clone());
        if matches!(frame, UpFrame::Hello(_)) {
            self.downlinks.insert(key.clone(), receipt.connection);
        }
        if self.downlinks.get(&key) != Some(&receipt.connection)
            || self.failed.contains(&receipt.connection)
        {
            return Cause::Change;
        }
        let here = tracer.node.clone();
        let trace = transfer(&receipt, &here).trace_from_below(&frame, tracer, &mut self.orders);
        if route::handle_from_below(&mut self.node, receipt.route, &receipt.sender, frame).is_err()
        {
            self.failed.push(receipt.connection);
        }
        if self.node.is_in_burst() {
            self.burst = Some(receipt);
            return self.take_from_burst(now, tracer);
        }
        trace.map_or(Cause::Change, Cause::Message)
    }

    /// Hands the node the next step of its burst.
    pub fn take_from_burst(&mut self, now: Time, tracer: &mut Tracer) -> Cause {
        let (here, trace) = (tracer.node.clone(), self.node.take_from_burst(now));
        let both = self.burst.as_ref().zip(trace);
        both.map_or(Cause::Change, |(receipt, trace)| {
            Cause::Message(transfer(receipt, &here).extend(trace, tracer))
        })
    }

    /// Call it after each step, with the parent that the node had before its input.
    pub fn review(&mut self, parent: Option<&Arc<str>>, tracer: &mut Tracer, now_ns: i64) {
        let version = self.node.report_version();
        if std::mem::replace(&mut self.report_version, version) != version {
            self.shape.record_rules(&self.node, tracer, now_ns);
        }
        if self.node.parent() != parent {
            self.uplinks[Route::Parent as usize] = None;
            route::uplink_closed(&mut self.node, Route::Parent);
        }
    }

    pub fn take_failed(&mut self) -> Vec<ConnectionId> {
        std::mem::take(&mut self.failed)
    }

    /// Sends the node's frames, as far as the connections have room.
    pub fn send(&mut self, network: &mut Network, tracer: &mut Tracer, sent_ns: i64) {
        for route in route::ROUTES {
            while let Some(connection) =
                self.uplinks[route as usize].filter(|id| network.has_room(*id, false))
                && let Some(packet) = self.pack_upwards(route, connection, tracer, sent_ns)
            {
                network.send(packet);
            }
        }
        let mut active = Vec::new();
        self.node.list_active_links(&mut active);
        active.sort_unstable();
        for (route, name) in active {
            let Some(&connection) = self.downlinks.get(&(route, name.clone())) else {
                continue;
            };
            if !self.node.is_linked_to(route, &name) {
                self.failed.push(connection);
                continue;
            } else if !network.has_room(connection, true) {
                continue;
            }
            let frames = std::iter::from_fn(|| route::poll_downwards(&mut self.node, route, &name));
            let frames: Vec<_> = frames
                .inspect(|frame| self.orders.record(&name, frame))
                .collect();
            if !frames.is_empty() {
                let batch = wire::DownBatch {
                    frames: frames.iter().map(Into::into).collect(),
                    sent_ns,
                    ..wire::DownBatch::default()
                };
                let (size_bytes, payload) = (wire_bytes(&batch), Payload::Down(frames));
                network.send(Packet {
                    connection,
                    payload,
                    size_bytes,
                    message_count: 0,
                    sent_ns,
                });
            }
        }
    }

    /// Encodes a batch as an agent does, which gives its true size and its steps' delays so far.
    fn pack_upwards(
        &mut self,
        route: Route,
        connection: ConnectionId,
        tracer: &mut Tracer,
        sent_ns: i64,
    ) -> Option<Packet> {
        let mut batch = wire::UpBatch {
            sent_ns,
            ..wire::UpBatch::default()
        };
        let (mut frames, mut size_bytes, mut message_count) = (Vec::new(), 0, 0);
        while size_bytes < BATCH_BYTES
            && let Some(frame) = route::poll_upwards(&mut self.node, route)
        {
            let encoded = encode_upwards(&frame, tracer, sent_ns);
            size_bytes += encoded.encoded_len();
            message_count += data_count(&frame);
            let is_step = matches!(&frame, UpFrame::Message { message, .. } if matches!(**message, Up::Step(_) | Up::Burst(_)));
            // The other frames are passed as they are, so that the nodes share their memory.
            let decoded = is_step.then(|| UpFrame::try_from(encoded.clone()).ok());
            frames.push(decoded.flatten().unwrap_or(frame));
            batch.frames.push(encoded);
        }
        (!frames.is_empty()).then(|| Packet {
            connection,
            payload: Payload::Up(frames),
            size_bytes: wire_bytes(&batch),
            message_count,
            sent_ns,
        })
    }
}

/// Counts the frame's steps that have readings or events.
fn data_count(frame: &UpFrame) -> u64 {
    let UpFrame::Message { message, .. } = frame else {
        return 0;
    };
    match &**message {
        Up::Step(step) => {
            u64::from(step.readings.len() + step.events.len() + step.late_events.len() > 0)
        }
        Up::Burst(burst) => burst.steps.len() as u64,
        _ => 0,
    }
}

fn transfer<'a>(receipt: &'a Receipt, to: &'a Arc<str>) -> Transfer<'a> {
    Transfer {
        from: &receipt.sender,
        to,
        length_ns: receipt.received_ns - receipt.sent_ns,
        received_ns: receipt.received_ns,
        clocks: None,
    }
}
