//! The MQTT sink, which publishes each event to a topic with QoS 1.

use std::hash::{BuildHasher, RandomState};

use futures::future::BoxFuture;
use leafward_endpoint::Endpoint;
use leafward_trace::names::receiver;
use rumqttc::{Packet, Publish, QoS};

use super::connection::{SendFailure, SinkConnection};
use crate::mqtt::{Connection, Incoming, Session, client_id};
use crate::telemetry::TraceParent;

pub struct Publisher {
    connection: Connection,
    topic: String,
}

pub async fn open(broker: &Endpoint, topic: &str) -> Result<Publisher, String> {
    let id = client_id(RandomState::new().hash_one(topic));
    let connection = Connection::open(broker, &id, Session::Clean).await?;
    let topic = topic.to_owned();
    Ok(Publisher { connection, topic })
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
            let mut unacknowledged = Vec::with_capacity(events.len());
            for (pkid, event) in (1..=u16::MAX).zip(events) {
                let message = Publish {
                    pkid,
                    ..Publish::new(&self.topic, QoS::AtLeastOnce, event.as_slice())
                };
                self.connection.queue(&Packet::Publish(message))?;
                unacknowledged.push(pkid);
            }
            while !unacknowledged.is_empty() {
                if let Incoming::Packet(Packet::PubAck(ack)) = self.connection.receive().await? {
                    unacknowledged.retain(|pkid| *pkid != ack.pkid);
                }
            }
            Ok(())
        })
    }

    fn close(self: Box<Self>) -> BoxFuture<'static, ()> {
        Box::pin(self.connection.close())
    }
}
