//! The MQTT sink, which publishes each event to a topic with QoS 1.

use std::collections::HashSet;
use std::hash::{BuildHasher, RandomState};

use futures::future::BoxFuture;
use leafward_endpoint::Endpoint;
use leafward_trace::names::receiver;

use super::connection::{SendFailure, SinkConnection};
use crate::mqtt::{ConnAck, Connection, Incoming, Outgoing, Session, client_id, reason};
use crate::telemetry::{OutboundEvent, TraceParent};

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

/// Counts the first events that all concern different conclusions. Only those may be in flight
/// together: if the broker refused a raise and took its clear, the raise would arrive last.
fn independent_count(events: &[OutboundEvent]) -> usize {
    let mut keys = HashSet::new();
    let is_first = |outbound: &&OutboundEvent| keys.insert(outbound.event.conclusion.key);
    events.iter().take_while(is_first).count()
}

impl SinkConnection for Publisher {
    fn receiver(&self) -> &'static str {
        receiver::MQTT
    }

    fn send<'a>(
        &'a mut self,
        mut events: &'a [OutboundEvent],
        mut bodies: &'a [Vec<u8>],
        _: Option<TraceParent>,
    ) -> BoxFuture<'a, Result<(), SendFailure>> {
        Box::pin(async move {
            let max_bytes = self.limits.packet_max_bytes;
            let overhead_bytes = OVERHEAD_MAX_BYTES + self.topic.len();
            if bodies
                .iter()
                .any(|body| body.len() + overhead_bytes > max_bytes)
            {
                return Err(SendFailure::RefusedBody(format!(
                    "the event is over the broker's limit of {max_bytes} bytes for a packet"
                )));
            }
            while !events.is_empty() {
                let count = independent_count(events).min(self.limits.in_flight_max_messages);
                self.publish(&bodies[..count]).await?;
                (events, bodies) = (&events[count..], &bodies[count..]);
            }
            Ok(())
        })
    }

    fn close(self: Box<Self>) -> BoxFuture<'static, ()> {
        Box::pin(self.connection.close())
    }
}

#[cfg(test)]
mod tests {
    use leafward_endpoint::Url;
    use tokio::io::{AsyncReadExt, AsyncWriteExt};
    use tokio::net::TcpListener;

    use super::*;
    use crate::overflow::tests::flapping;

    #[tokio::test]
    async fn a_clear_is_not_published_after_its_raise_was_refused() {
        let listener = TcpListener::bind("127.0.0.1:0").await.unwrap();
        let endpoint = Endpoint {
            url: Url::parse(&format!("mqtt://{}", listener.local_addr().unwrap())).unwrap(),
            secret: None,
        };
        let broker = async {
            let (mut socket, _) = listener.accept().await.unwrap();
            let (connack, over_quota) = ([0x20, 3, 0, 0, 0], [0x40, 3, 0, 1, 0x97]);
            socket.write_all(&connack).await.unwrap();
            let mut received = Vec::new();
            while !String::from_utf8_lossy(&received).contains("raised") {
                assert_ne!(socket.read_buf(&mut received).await.unwrap(), 0);
            }
            socket.write_all(&over_quota).await.unwrap();
            socket.read_to_end(&mut received).await.unwrap();
            String::from_utf8_lossy(&received).into_owned()
        };
        let sink = async {
            let events = Vec::from_iter(flapping().take(2));
            let bodies = [b"raised".to_vec(), b"cleared".to_vec()];
            let mut publisher = open(&endpoint, "alarms").await.unwrap();
            publisher.send(&events, &bodies, None).await
        };
        let (received, outcome) = tokio::join!(broker, sink);
        assert!(matches!(outcome, Err(SendFailure::Refused(cause)) if cause.contains("quota")));
        assert!(!received.contains("cleared"));
    }
}
