//! The MQTT sink, which publishes each event to a topic with QoS 1.

use std::hash::{BuildHasher, RandomState};

use futures::future::BoxFuture;
use leafward_endpoint::Endpoint;
use leafward_trace::names::receiver;

use super::connection::{SendFailure, SinkConnection};
use crate::mqtt::{ConnAck, Connection, Incoming, Outgoing, Session, client_id, reason};
use crate::telemetry::TraceParent;

/// The most that a PUBLISH packet has besides its topic and its payload.
const OVERHEAD_MAX_BYTES: usize = 10;

pub struct Publisher {
    connection: Connection,
    limits: ConnAck,
    topic: String,
}

pub async fn open(broker: &Endpoint, topic: &str) -> Result<Publisher, String> {
    let id = client_id(RandomState::new().hash_one(topic));
    let (connection, limits) = Connection::open(broker, &id, Session::Clean).await?;
    if !limits.has_qos_1 {
        return Err("the broker allows only QoS 0, with which it cannot confirm an event".into());
    }
    Ok(Publisher {
        connection,
        limits,
        topic: topic.to_owned(),
    })
}

impl Publisher {
    /// Publishes all events at once, and waits for the broker's answer to each.
    async fn publish(&mut self, events: &[Vec<u8>]) -> Result<(), SendFailure> {
        let mut unacknowledged = Vec::with_capacity(events.len());
        for (id, payload) in (1..=u16::MAX).zip(events) {
            let topic = &self.topic;
            self.connection
                .queue(&Outgoing::Publish { id, topic, payload });
            unacknowledged.push(id);
        }
        while !unacknowledged.is_empty() {
            let Incoming::PubAck { id, code } = self.connection.receive().await? else {
                continue;
            };
            let cause = || format!("the broker refuses the event: {}", reason::describe(code));
            match code {
                ..reason::FIRST_REFUSAL => unacknowledged.retain(|other| *other != id),
                reason::PACKET_TOO_LARGE | reason::PAYLOAD_FORMAT_INVALID => {
                    return Err(SendFailure::RefusedBody(cause()));
                }
                _ => return Err(SendFailure::Refused(cause())),
            }
        }
        Ok(())
    }
}

impl SinkConnection for Publisher {
    fn receiver(&self) -> &'static str {
        receiver::MQTT
    }

    fn send<'a>(
        &'a mut self,
        events: &'a [Vec<u8>],
        _: Option<TraceParent>,
    ) -> BoxFuture<'a, Result<(), SendFailure>> {
        Box::pin(async move {
            let max_bytes = self.limits.packet_max_bytes;
            let overhead_bytes = OVERHEAD_MAX_BYTES + self.topic.len();
            if events
                .iter()
                .any(|event| event.len() + overhead_bytes > max_bytes)
            {
                return Err(SendFailure::RefusedBody(format!(
                    "the event is over the broker's limit of {max_bytes} bytes for a packet"
                )));
            }
            for part in events.chunks(self.limits.in_flight_max_messages) {
                self.publish(part).await?;
            }
            Ok(())
        })
    }

    fn close(self: Box<Self>) -> BoxFuture<'static, ()> {
        Box::pin(self.connection.close())
    }
}
