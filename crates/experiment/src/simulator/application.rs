//! The simulated application, and a host's queue of deliveries to it.

use std::collections::VecDeque;
use std::sync::Arc;

use leafward_client::transport::{BATCH_BYTES, wire_bytes};
use leafward_engine::Event;
use leafward_node_agent::extension::{Tracer, delay_of, delivery_message};
use leafward_proto::v1alpha1::{TracedEvent, WatchApplicationResponse};
use leafward_protocol::TraceContext;
use leafward_trace::names::{attribute, receiver};
use prost::Message;

use super::network::{ConnectionId, Network, Packet, Payload};
use super::spans;
use crate::run::Observations;

/// As in an agent, the oldest deliveries are dropped beyond this length. They count as lost.
const QUEUE_MAX_EVENTS: usize = 262_144;

/// Keeps each delivery until it has arrived, also through a cut or a kill.
#[derive(Default)]
pub struct DeliveryQueue {
    waiting: VecDeque<(Event, TraceContext)>,
    in_flight: VecDeque<(Event, TraceContext)>,
    connection: Option<ConnectionId>,
}

impl DeliveryQueue {
    pub fn push(&mut self, event: Event, trace: TraceContext) {
        if self.waiting.len() >= QUEUE_MAX_EVENTS {
            self.waiting.pop_front();
        }
        self.waiting.push_back((event, trace));
    }

    /// What was in flight on the earlier connection will be sent again.
    pub fn set_connection(&mut self, connection: Option<ConnectionId>) {
        self.connection = connection;
        self.in_flight.append(&mut self.waiting);
        std::mem::swap(&mut self.in_flight, &mut self.waiting);
    }

    pub fn confirm(&mut self, count: usize) {
        self.in_flight.drain(..count.min(self.in_flight.len()));
    }

    pub fn send(&mut self, network: &mut Network, tracer: &mut Tracer, sent_ns: i64) {
        while !self.waiting.is_empty()
            && let Some(connection) = self.connection.filter(|id| network.has_room(*id, false))
        {
            let mut batch = WatchApplicationResponse {
                sent_ns,
                ..WatchApplicationResponse::default()
            };
            let (mut deliveries, mut size_bytes) = (Vec::new(), 0);
            while let Some((event, trace)) = self.waiting.pop_front_if(|_| size_bytes < BATCH_BYTES)
            {
                let departed = tracer.depart(trace, sent_ns);
                let encoded = TracedEvent {
                    event: Some((&event).into()),
                    cause: Some((&departed).into()),
                };
                size_bytes += encoded.encoded_len();
                batch.deliveries.push(encoded);
                deliveries.push((event.clone(), departed));
                self.in_flight.push_back((event, trace));
            }
            network.send(Packet {
                connection,
                size_bytes: wire_bytes(&batch),
                message_count: deliveries.len() as u64,
                payload: Payload::Deliveries(deliveries),
                sent_ns,
            });
        }
    }
}

pub struct Application {
    tracer: Tracer,
}

impl Application {
    pub fn new(tracer: Tracer) -> Self {
        Application { tracer }
    }

    /// Takes deliveries that left `sender` at the start of `transfer_ns`.
    pub fn receive(
        &mut self,
        deliveries: Vec<(Event, TraceContext)>,
        sender: &Arc<str>,
        transfer_ns: std::ops::Range<i64>,
        observations: &mut Observations,
    ) {
        let (here, now_ns) = (self.tracer.node.clone(), transfer_ns.end);
        for (event, mut trace) in deliveries {
            self.tracer
                .transfer(&mut trace, now_ns - transfer_ns.start, now_ns, || {
                    let attributes = delivery_message(&event).with(attribute::FROM, sender.clone());
                    attributes.with(attribute::TO, here.clone())
                });
            self.tracer.delivery(&trace, &event, receiver::APPLICATION);
            observations.record_arrival(&event, delay_of(&trace), now_ns);
        }
        observations.record_spans(spans::take(&mut self.tracer));
    }
}
