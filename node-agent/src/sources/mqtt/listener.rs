//! Listens to a broker for a moment, and leaves no session behind.

use std::collections::{BTreeSet, HashMap};

use bytes::Bytes;
use leafward_discovery::Publication;
use leafward_endpoint::Endpoint;

use super::discovery::publish;
use super::filter::{covers, is_exact, reduce};
use crate::mqtt::{Connection, Incoming, Outgoing, Session, client_id, reason};

pub struct Listener {
    connection: Connection,
    filters: BTreeSet<String>,
    /// The filters whose subscriptions the broker has yet to answer, by packet id.
    pending: HashMap<u16, String>,
    last_id: u16,
}

pub enum Heard {
    Message {
        topic: String,
        payload: Bytes,
        is_retained: bool,
    },
    /// Says why some messages are not heard.
    Warning(String),
}

impl Listener {
    pub async fn open(endpoint: &Endpoint) -> Result<Self, String> {
        let id = client_id(fastrand::u64(..));
        let (connection, _) = Connection::open(endpoint, &id, Session::Clean).await?;
        Ok(Listener {
            connection,
            filters: BTreeSet::new(),
            pending: HashMap::new(),
            last_id: 0,
        })
    }

    /// Subscribes to those of the filters that no earlier one covers.
    pub fn subscribe(&mut self, filters: &BTreeSet<String>) {
        let wide = Vec::from_iter(self.filters.iter().filter(|one| !is_exact(one)));
        let is_new = |filter: &&String| {
            !self.filters.contains(*filter) && !wide.iter().any(|wide| covers(wide, filter))
        };
        for filter in reduce(filters.iter().filter(is_new).map(String::as_str), false) {
            self.last_id = self.last_id.checked_add(1).unwrap_or(1);
            self.connection.queue(&Outgoing::Subscribe {
                id: self.last_id,
                filters: std::slice::from_ref(&filter),
                subscription_id: None,
            });
            self.pending.insert(self.last_id, filter.clone());
            self.filters.insert(filter);
        }
    }

    pub fn publish(&mut self, publication: &Publication) {
        self.connection.queue(&publish(publication));
    }

    /// This is cancel safe. An error means that the connection is lost.
    pub async fn receive(&mut self) -> Result<Heard, String> {
        loop {
            match self.connection.receive().await? {
                Incoming::Message(message) => {
                    if message.id != 0 {
                        self.connection.queue(&Outgoing::PubAck { id: message.id });
                    }
                    let (topic, is_retained) = (message.topic, message.has_retain_flag);
                    return Ok(match message.payload {
                        Some(payload) => Heard::Message {
                            topic,
                            payload,
                            is_retained,
                        },
                        None => Heard::Warning(format!(
                            "a message on {topic} is over the limit of 1 MiB"
                        )),
                    });
                }
                Incoming::SubAck { id, codes } => {
                    let refusal = codes.iter().find(|code| **code >= reason::FIRST_REFUSAL);
                    if let Some((filter, code)) = self.pending.remove(&id).zip(refusal) {
                        let cause = reason::describe(*code);
                        return Ok(Heard::Warning(format!(
                            "the broker refuses a subscription to {filter}: {cause}"
                        )));
                    }
                }
                _ => {}
            }
        }
    }

    pub async fn close(self) {
        self.connection.close().await;
    }
}
