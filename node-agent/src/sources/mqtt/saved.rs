//! The rows in which a session is saved, as Protocol Buffers. No key or tag may change its meaning.

use leafward_protocol::MessageId;
use prost::Message;

use super::retained::Retained;
use super::subscriptions::Subscribed;
use crate::store::SourceChange;

/// The number in the keys is the version of the format. Rows with other keys are ignored.
const MESSAGES: &str = "mqtt-1/messages";
const SUBSCRIPTIONS: &str = "mqtt-1/subscriptions";
const RETAINED: &str = "mqtt-1/retained/";

#[derive(Debug, PartialEq)]
pub enum Row {
    Messages(Vec<MessageId>),
    Subscriptions(Subscribed),
    /// `None` removes the topic's row.
    Retained(u64, Option<Retained>),
}

#[derive(Message)]
struct StoredMessages {
    #[prost(uint32, repeated, tag = 1)]
    packet_ids: Vec<u32>,
    #[prost(fixed64, repeated, tag = 2)]
    digests: Vec<u64>,
}

#[derive(Message)]
struct StoredSubscriptions {
    #[prost(string, repeated, tag = 1)]
    filters: Vec<String>,
    #[prost(bool, tag = 2)]
    has_ids: bool,
    #[prost(string, repeated, tag = 3)]
    ended: Vec<String>,
    #[prost(uint32, tag = 4)]
    renewal: u32,
    #[prost(uint32, tag = 5)]
    open_count: u32,
}

#[derive(Message)]
struct StoredRetained {
    #[prost(fixed64, optional, tag = 1)]
    payload: Option<u64>,
    #[prost(bool, tag = 2)]
    is_left_over: bool,
    #[prost(uint32, optional, tag = 3)]
    renewal: Option<u32>,
}

impl Row {
    pub fn encode(self) -> SourceChange {
        match self {
            Row::Messages(ids) => {
                let stored = StoredMessages {
                    packet_ids: ids.iter().map(|id| id.packet_id.into()).collect(),
                    digests: ids.iter().map(|id| id.digest).collect(),
                };
                (
                    MESSAGES.into(),
                    (!ids.is_empty()).then(|| stored.encode_to_vec()),
                )
            }
            Row::Subscriptions(subscribed) => {
                let is_needed = subscribed != Subscribed::default();
                let stored = StoredSubscriptions {
                    filters: subscribed.filters,
                    has_ids: subscribed.has_ids,
                    ended: subscribed.ended,
                    renewal: subscribed.renewal.into(),
                    open_count: subscribed.open_count.into(),
                };
                (
                    SUBSCRIPTIONS.into(),
                    is_needed.then(|| stored.encode_to_vec()),
                )
            }
            Row::Retained(topic, retained) => {
                let stored = retained.map(|retained| StoredRetained {
                    payload: retained.payload,
                    is_left_over: retained.is_left_over,
                    renewal: retained.renewal.map(Into::into),
                });
                let bytes = stored.map(|stored| stored.encode_to_vec());
                (format!("{RETAINED}{topic:016x}"), bytes)
            }
        }
    }

    pub fn decode(key: &str, bytes: &[u8]) -> Option<Row> {
        Some(match key {
            MESSAGES => {
                let stored = StoredMessages::decode(bytes).ok()?;
                let ids = stored.packet_ids.into_iter().zip(stored.digests);
                let id = |(packet_id, digest)| MessageId {
                    packet_id: packet_id as u16,
                    digest,
                };
                Row::Messages(ids.map(id).collect())
            }
            SUBSCRIPTIONS => {
                let stored = StoredSubscriptions::decode(bytes).ok()?;
                Row::Subscriptions(Subscribed {
                    filters: stored.filters,
                    has_ids: stored.has_ids,
                    ended: stored.ended,
                    renewal: stored.renewal as u8,
                    open_count: stored.open_count as u8,
                })
            }
            _ => {
                let topic = u64::from_str_radix(key.strip_prefix(RETAINED)?, 16).ok()?;
                let stored = StoredRetained::decode(bytes).ok()?;
                let retained = Retained {
                    payload: stored.payload,
                    is_left_over: stored.is_left_over,
                    renewal: stored.renewal.map(|number| number as u8),
                };
                Row::Retained(topic, Some(retained))
            }
        })
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    /// These bytes are frozen. A new format gets new keys, and these must still be read.
    #[test]
    fn format_1_is_read_and_written() {
        let (packet_id, digest) = (300, 7);
        let (filters, has_ids) = (vec!["a/+".into()], true);
        let (payload, is_left_over) = (Some(9), true);
        let rows: [(_, &[u8], _); 3] = [
            (
                "mqtt-1/messages",
                b"\x0a\x02\xac\x02\x12\x08\x07\0\0\0\0\0\0\0",
                Row::Messages(vec![MessageId { packet_id, digest }]),
            ),
            (
                "mqtt-1/subscriptions",
                b"\x0a\x03a/+\x10\x01\x1a\x01b\x20\x04\x28\x02",
                Row::Subscriptions(Subscribed {
                    filters,
                    has_ids,
                    ended: vec!["b".into()],
                    renewal: 4,
                    open_count: 2,
                }),
            ),
            (
                "mqtt-1/retained/00000000000000ff",
                b"\x09\x09\0\0\0\0\0\0\0\x10\x01\x18\x04",
                Row::Retained(
                    255,
                    Some(Retained {
                        payload,
                        is_left_over,
                        renewal: Some(4),
                    }),
                ),
            ),
        ];
        for (key, bytes, row) in rows {
            assert_eq!(Row::decode(key, bytes).as_ref(), Some(&row));
            assert_eq!(row.encode(), (key.into(), Some(bytes.into())));
        }
    }
}
