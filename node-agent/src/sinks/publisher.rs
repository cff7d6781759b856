//! A connection that publishes events to a topic.

use std::hash::{BuildHasher, RandomState};

use leafward_endpoint::Endpoint;
use rumqttc::{Packet, Publish, QoS};

use crate::mqtt::{Connection, Incoming, Session, client_id};

pub struct Publisher {
    connection: Box<Connection>,
    topic: String,
}

impl Publisher {
    pub async fn open(endpoint: &Endpoint, topic: &str) -> Result<Self, String> {
        let id = client_id(RandomState::new().hash_one(topic));
        let connection = Connection::open(endpoint, &id, Session::Clean).await?;
        Ok(Publisher {
            connection: Box::new(connection),
            topic: topic.to_owned(),
        })
    }

    /// One message for each event. Returns once the broker has acknowledged them all.
    pub async fn publish(&mut self, bodies: &[Vec<u8>]) -> Result<(), String> {
        let mut unacknowledged = Vec::with_capacity(bodies.len());
        for (pkid, body) in (1..=u16::MAX).zip(bodies) {
            let message = Publish {
                pkid,
                ..Publish::new(&self.topic, QoS::AtLeastOnce, body.as_slice())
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
    }

    pub async fn close(self) {
        self.connection.close().await;
    }
}
