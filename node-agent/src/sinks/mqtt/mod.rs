//! The MQTT sink, which publishes each event to a topic with QoS 1.

use std::collections::HashSet;
use std::hash::{BuildHasher, RandomState};
use std::time::Duration;

use futures::future::BoxFuture;
use leafward_endpoint::{Endpoint, MqttSink};
use leafward_engine::Event;

use super::connection::{Message, Scope, SendFailure, SinkConnection};
use super::templates::{Body, Field, Variables, escape_topic_level};
use crate::mqtt::{ConnAck, Connection, Incoming, Outgoing, Session, client_id, reason};
use crate::telemetry::TraceParent;

/// The most that a PUBLISH packet has besides its topic and its payload.
const OVERHEAD_MAX_BYTES: usize = 15;
const TOPIC_MAX_BYTES: usize = u16::MAX as usize;

/// Makes the topic and the payload for an event.
pub struct Encoder {
    topic: Field,
    payload: Body,
}

impl Encoder {
    pub fn new(settings: &MqttSink) -> Result<Self, String> {
        Ok(Encoder {
            topic: Field::parse("the topic", &settings.topic, escape_topic_level)?,
            payload: Body::parse("the payload", settings.payload.as_ref())?,
        })
    }

    pub fn encode(&self, event: &Event, scope: &Scope) -> Result<Message, String> {
        let variables = Variables::new(event, scope);
        let topic = self.topic.render(&variables)?;
        // A broker would answer these by closing the connection, and no later event would pass.
        let is_forbidden = |c: char| matches!(c, '+' | '#') || is_unfit_for_mqtt(c);
        if !(1..=TOPIC_MAX_BYTES).contains(&topic.len()) || topic.contains(is_forbidden) {
            return Err(
                "the topic is empty or too long, or has `+`, `#` or a control character".into(),
            );
        }
        let payload = self.payload.render(&variables)?;
        Ok(Message {
            topic,
            ..Message::new(event, payload)
        })
    }
}

/// MQTT lets a broker refuse control characters and Unicode's noncharacters in a text.
pub fn is_unfit_for_mqtt(c: char) -> bool {
    c.is_control() || matches!(c, '\u{fdd0}'..='\u{fdef}') || c as u32 & 0xfffe == 0xfffe
}

pub struct Publisher {
    connection: Connection,
    limits: ConnAck,
    encoder: Encoder,
    is_retained: bool,
    expires_after: Option<Duration>,
}

pub async fn open(
    broker: &Endpoint,
    settings: &MqttSink,
    expires_after: Option<Duration>,
) -> Result<Publisher, String> {
    let encoder = Encoder::new(settings)?;
    let id = client_id(RandomState::new().hash_one(&settings.topic));
    let (connection, limits) = Connection::open(broker, &id, Session::Clean).await?;
    if !limits.has_qos_1 {
        return Err("the broker allows only QoS 0, with which it cannot confirm an event".into());
    }
    Ok(Publisher {
        connection,
        limits,
        encoder,
        is_retained: settings.is_retained,
        expires_after,
    })
}

impl Publisher {
    /// Publishes all messages at once, and waits for the broker's answer to each.
    async fn publish(&mut self, messages: &[Message]) -> Result<(), SendFailure> {
        let mut unacknowledged = Vec::with_capacity(messages.len());
        for (id, message) in (1..=u16::MAX).zip(messages) {
            let seconds = |lifetime: Duration| (lifetime.as_secs_f64().ceil() as u32).max(1);
            self.connection.queue(&Outgoing::Publish {
                id,
                topic: &message.topic,
                payload: &message.body,
                is_retained: self.is_retained,
                expiry_seconds: message.lifetime.map(seconds),
            });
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
fn independent_count(messages: &[Message]) -> usize {
    let mut keys = HashSet::new();
    let is_first = |message: &&Message| keys.insert(message.key);
    messages.iter().take_while(is_first).count()
}

impl SinkConnection for Publisher {
    fn encode(&self, event: &Event, scope: &Scope) -> Result<Message, String> {
        Ok(Message {
            lifetime: (self.expires_after).map(|age| (event.time + age).since(scope.now)),
            ..self.encoder.encode(event, scope)?
        })
    }

    fn takes_batches(&self) -> bool {
        true
    }

    fn send<'a>(
        &'a mut self,
        mut messages: &'a [Message],
        _: Option<TraceParent>,
    ) -> BoxFuture<'a, Result<(), SendFailure>> {
        Box::pin(async move {
            let max_bytes = self.limits.packet_max_bytes;
            let size_bytes = |one: &Message| OVERHEAD_MAX_BYTES + one.topic.len() + one.body.len();
            if messages.iter().any(|one| size_bytes(one) > max_bytes) {
                return Err(SendFailure::RefusedBody(format!(
                    "the event is over the broker's limit of {max_bytes} bytes for a packet"
                )));
            }
            while !messages.is_empty() {
                let count = independent_count(messages).min(self.limits.in_flight_max_messages);
                self.publish(&messages[..count]).await?;
                messages = &messages[count..];
            }
            Ok(())
        })
    }

    fn last_answer(&self) -> String {
        "the broker has acknowledged it".into()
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
            let settings = MqttSink {
                topic: "alarms".into(),
                ..MqttSink::default()
            };
            let mut publisher = open(&endpoint, &settings, None).await.unwrap();
            let events = flapping().take(2);
            let messages = events.map(|one| publisher.encode(&one.event, &Scope::default()));
            let messages: Result<Vec<_>, _> = messages.collect();
            publisher.send(&messages.unwrap(), None).await
        };
        let (received, outcome) = tokio::join!(broker, sink);
        assert!(matches!(outcome, Err(SendFailure::Refused(cause)) if cause.contains("quota")));
        assert!(!received.contains("cleared"));
    }
}
