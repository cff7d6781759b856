//! Reads and writes the packets of MQTT 5 and MQTT 3.1.1 that a client with QoS 1 needs.
//!
//! rumqttc's codec is not used, because it miscounts the properties of a message that has several
//! subscription identifiers, and puts the remainder into the payload. The tests compare with it.

use bytes::{Buf, BufMut, Bytes, BytesMut};
use smallvec::SmallVec;

const PACKET_MAX_BYTES: usize = 1 << 20;
const KEEP_ALIVE_SECONDS: u16 = 60;
/// How many QoS 1 messages the broker may send before it waits for acknowledgements.
const RECEIVE_MAX_MESSAGES: u16 = 1024;

// The packet types, in the high four bits of the first byte.
const CONNECT: u8 = 0x10;
const CONNACK: u8 = 0x20;
const PUBLISH: u8 = 0x30;
const PUBACK: u8 = 0x40;
const SUBSCRIBE: u8 = 0x80;
const SUBACK: u8 = 0x90;
const UNSUBSCRIBE: u8 = 0xa0;
const UNSUBACK: u8 = 0xb0;
const PINGREQ: u8 = 0xc0;
const PINGRESP: u8 = 0xd0;
const DISCONNECT: u8 = 0xe0;

// The identifiers of MQTT 5's properties.
const MESSAGE_EXPIRY: u8 = 2;
const SUBSCRIPTION_ID: u8 = 11;
const SESSION_EXPIRY: u8 = 17;
const SERVER_KEEP_ALIVE: u8 = 19;
const RECEIVE_MAXIMUM: u8 = 33;
const MAXIMUM_QOS: u8 = 36;
const MAXIMUM_PACKET_SIZE: u8 = 39;
const SUBSCRIPTION_IDS_AVAILABLE: u8 = 41;

/// The values are the protocol levels in a CONNECT packet.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Version {
    V311 = 4,
    V5 = 5,
}

impl Version {
    pub fn name(self) -> &'static str {
        match self {
            Version::V311 => "3.1.1",
            Version::V5 => "5",
        }
    }
}

#[derive(Debug, PartialEq)]
pub enum Incoming {
    ConnAck(ConnAck),
    Message(Message),
    PubAck { id: u16, code: u8 },
    SubAck { id: u16, codes: Bytes },
    UnsubAck { id: u16 },
    PingResponse,
    Disconnect { code: u8 },
}

/// The broker's answer to a connection, with the limits that it sets.
#[derive(Clone, Debug, PartialEq)]
pub struct ConnAck {
    /// The version in whose form the broker has answered.
    pub version: Version,
    pub code: u8,
    pub has_session: bool,
    pub has_subscription_ids: bool,
    pub has_qos_1: bool,
    pub keep_alive_seconds: u16,
    pub in_flight_max_messages: usize,
    pub packet_max_bytes: usize,
}

#[derive(Clone, Debug, Default, PartialEq)]
pub struct Message {
    pub topic: String,
    /// `None` if the message is over the size limit.
    pub payload: Option<Bytes>,
    /// Zero for QoS 0.
    pub id: u16,
    pub has_dup_flag: bool,
    pub has_retain_flag: bool,
    /// The subscriptions for which the broker sent this copy, if it says so.
    pub subscription_ids: SmallVec<[u32; 4]>,
}

#[derive(Debug, PartialEq)]
pub enum Outgoing<'a> {
    Connect {
        client_id: &'a str,
        is_persistent: bool,
        login: Option<&'a [String; 2]>,
    },
    /// A message with QoS 1, or with QoS 0 if `id` is zero.
    Publish {
        id: u16,
        topic: &'a str,
        payload: &'a [u8],
        is_retained: bool,
        /// How long the broker may keep the message for a subscriber. Only MQTT 5 can say so.
        expiry_seconds: Option<u32>,
    },
    PubAck {
        id: u16,
    },
    /// A subscription with QoS 1. If it has an identifier, it also asks the broker to keep the
    /// retain flags of the messages that it forwards.
    Subscribe {
        id: u16,
        filters: &'a [String],
        subscription_id: Option<u32>,
    },
    Unsubscribe {
        id: u16,
        filter: &'a str,
    },
    Ping,
    Disconnect,
}

impl Outgoing<'_> {
    /// Validation keeps every text within the 65,535 bytes that a packet can hold.
    pub fn write(&self, version: Version, output: &mut BytesMut) {
        let body = &mut Vec::new();
        let put_properties = |body: &mut Vec<u8>, properties: &[u8]| {
            if version == Version::V5 {
                put_variable(body, properties.len());
                body.put_slice(properties);
            }
        };
        let first_byte = match *self {
            Outgoing::Connect {
                client_id,
                is_persistent,
                login,
            } => {
                let [name, password] = login.map_or(["", ""], |login| [&*login[0], &*login[1]]);
                let flag = |is_set: bool, bit: u8| u8::from(is_set) << bit;
                let (has_name, has_password) = (
                    !name.is_empty() || !password.is_empty(),
                    !password.is_empty(),
                );
                put_text(body, "MQTT");
                body.put_u8(version as u8);
                body.put_u8(flag(has_name, 7) | flag(has_password, 6) | flag(!is_persistent, 1));
                body.put_u16(KEEP_ALIVE_SECONDS);
                let mut properties = vec![RECEIVE_MAXIMUM];
                properties.put_u16(RECEIVE_MAX_MESSAGES);
                if is_persistent {
                    properties.put_u8(SESSION_EXPIRY);
                    properties.put_u32(u32::MAX);
                }
                put_properties(body, &properties);
                for (text, is_given) in [
                    (client_id, true),
                    (name, has_name),
                    (password, has_password),
                ] {
                    if is_given {
                        put_text(body, text);
                    }
                }
                CONNECT
            }
            Outgoing::Publish {
                id,
                topic,
                payload,
                is_retained,
                expiry_seconds,
            } => {
                put_text(body, topic);
                if id != 0 {
                    body.put_u16(id);
                }
                let mut properties = Vec::new();
                if let Some(seconds) = expiry_seconds {
                    properties.put_u8(MESSAGE_EXPIRY);
                    properties.put_u32(seconds);
                }
                put_properties(body, &properties);
                body.put_slice(payload);
                PUBLISH | (u8::from(id != 0) << 1) | u8::from(is_retained)
            }
            Outgoing::PubAck { id } => {
                let [high, low] = id.to_be_bytes();
                return output.put_slice(&[PUBACK, 2, high, low]);
            }
            Outgoing::Subscribe {
                id,
                filters,
                subscription_id,
            } => {
                let (mut properties, mut options) = (Vec::new(), 0b0001);
                if let Some(subscription_id) = subscription_id {
                    properties.put_u8(SUBSCRIPTION_ID);
                    put_variable(&mut properties, subscription_id as usize);
                    options |= 0b1000;
                }
                body.put_u16(id);
                put_properties(body, &properties);
                for filter in filters {
                    put_text(body, filter);
                    body.put_u8(options);
                }
                SUBSCRIBE | 0b0010
            }
            Outgoing::Unsubscribe { id, filter } => {
                body.put_u16(id);
                put_properties(body, &[]);
                put_text(body, filter);
                UNSUBSCRIBE | 0b0010
            }
            Outgoing::Ping => PINGREQ,
            Outgoing::Disconnect => DISCONNECT,
        };
        output.put_u8(first_byte);
        put_variable(output, body.len());
        output.put_slice(body);
    }
}

fn put_text(output: &mut impl BufMut, text: &str) {
    output.put_u16(text.len() as u16);
    output.put_slice(text.as_bytes());
}

fn put_variable(output: &mut impl BufMut, mut number: usize) {
    while number > 0x7f {
        output.put_u8(number as u8 | 0x80);
        number >>= 7;
    }
    output.put_u8(number as u8);
}

/// The bytes are not a packet that a broker may send.
#[derive(Debug, PartialEq)]
pub struct Malformed;

/// Splits a stream into packets. It needs a buffer of at most 1 MiB, whatever a packet's size.
#[derive(Default)]
pub struct Decoder {
    /// How much of an oversized message is still to be skipped.
    skip_bytes: usize,
}

impl Decoder {
    /// Takes the next packet out of `input`, if it is complete.
    pub fn read(
        &mut self,
        version: Version,
        input: &mut BytesMut,
    ) -> Result<Option<Incoming>, Malformed> {
        let skipped_bytes = self.skip_bytes.min(input.len());
        input.advance(skipped_bytes);
        self.skip_bytes -= skipped_bytes;
        let Some((&first_byte, mut rest)) = input.split_first() else {
            return Ok(None);
        };
        let Some(body_bytes) = get_variable(&mut rest) else {
            return if input.len() > 4 {
                Err(Malformed)
            } else {
                Ok(None)
            };
        };
        let kept_bytes = body_bytes.min(PACKET_MAX_BYTES);
        if kept_bytes < body_bytes && first_byte & 0xf0 != PUBLISH {
            return Err(Malformed);
        } else if rest.len() < kept_bytes {
            return Ok(None);
        }
        input.advance(input.len() - rest.len());
        self.skip_bytes = body_bytes - kept_bytes;
        let body = input.split_to(kept_bytes).freeze();
        let packet = read_body(version, first_byte, body, self.skip_bytes == 0);
        packet.map(Some).ok_or(Malformed)
    }
}

fn read_body(
    version: Version,
    first_byte: u8,
    mut body: Bytes,
    is_whole: bool,
) -> Option<Incoming> {
    Some(match first_byte {
        CONNACK => Incoming::ConnAck(read_connack(body)?),
        _ if first_byte & 0xf0 == PUBLISH => {
            Incoming::Message(read_message(version, first_byte, body, is_whole)?)
        }
        PUBACK => Incoming::PubAck {
            id: body.try_get_u16().ok()?,
            code: body.try_get_u8().unwrap_or(0),
        },
        SUBACK => {
            let id = body.try_get_u16().ok()?;
            read_properties(version, &mut body, |_, _| {})?;
            Incoming::SubAck { id, codes: body }
        }
        UNSUBACK => Incoming::UnsubAck {
            id: body.try_get_u16().ok()?,
        },
        PINGRESP => Incoming::PingResponse,
        DISCONNECT => Incoming::Disconnect {
            code: body.try_get_u8().unwrap_or(0),
        },
        _ => return None,
    })
}

fn read_connack(mut body: Bytes) -> Option<ConnAck> {
    let (flags, code) = (body.try_get_u8().ok()?, body.try_get_u8().ok()?);
    let version = if body.is_empty() {
        Version::V311
    } else {
        Version::V5
    };
    let mut answer = ConnAck {
        version,
        code,
        has_session: flags & 1 == 1,
        has_subscription_ids: version == Version::V5,
        has_qos_1: true,
        keep_alive_seconds: KEEP_ALIVE_SECONDS,
        in_flight_max_messages: u16::MAX.into(),
        packet_max_bytes: usize::MAX,
    };
    read_properties(version, &mut body, |property, value| match property {
        SUBSCRIPTION_IDS_AVAILABLE => answer.has_subscription_ids = value != 0,
        MAXIMUM_QOS => answer.has_qos_1 = value != 0,
        SERVER_KEEP_ALIVE if value != 0 => answer.keep_alive_seconds = value as u16,
        RECEIVE_MAXIMUM if value != 0 => answer.in_flight_max_messages = value as usize,
        MAXIMUM_PACKET_SIZE if value != 0 => answer.packet_max_bytes = value as usize,
        _ => {}
    })?;
    Some(answer)
}

fn read_message(
    version: Version,
    first_byte: u8,
    mut body: Bytes,
    is_whole: bool,
) -> Option<Message> {
    let topic_bytes = body.try_get_u16().ok()?.into();
    let topic = String::from_utf8_lossy(body.get(..topic_bytes)?).into_owned();
    body.advance(topic_bytes);
    let id = match first_byte & 0b0110 {
        0 => 0,
        _ => body.try_get_u16().ok()?,
    };
    let mut subscription_ids = SmallVec::new();
    let properties = read_properties(version, &mut body, |property, value| {
        if property == SUBSCRIPTION_ID {
            subscription_ids.push(value);
        }
    });
    // The properties of an oversized message may be cut off too.
    (properties.is_some() || !is_whole).then(|| Message {
        topic,
        payload: is_whole.then_some(body),
        id,
        has_dup_flag: first_byte & 0b1000 != 0,
        has_retain_flag: first_byte & 0b0001 != 0,
        subscription_ids,
    })
}

/// Calls `take` for each property that is a number, and skips the others.
fn read_properties(
    version: Version,
    body: &mut Bytes,
    mut take: impl FnMut(u8, u32),
) -> Option<()> {
    if version == Version::V311 {
        return Some(());
    }
    let length = get_variable(body)?;
    let mut rest = body.get(..length)?;
    let skip_text = |rest: &mut &[u8]| {
        let length = rest.try_get_u16().ok()?.into();
        *rest = rest.get(length..)?;
        Some(())
    };
    while let Ok(property) = rest.try_get_u8() {
        match property {
            1 | 23 | 25 | 36 | 37 | 40..=42 => take(property, rest.try_get_u8().ok()?.into()),
            19 | 33..=35 => take(property, rest.try_get_u16().ok()?.into()),
            2 | 17 | 24 | 39 => take(property, rest.try_get_u32().ok()?),
            SUBSCRIPTION_ID => take(property, get_variable(&mut rest)? as u32),
            3 | 8 | 9 | 18 | 21 | 22 | 26 | 28 | 31 => skip_text(&mut rest)?,
            38 => skip_text(&mut rest).and_then(|()| skip_text(&mut rest))?,
            _ => return None,
        }
    }
    body.advance(length);
    Some(())
}

fn get_variable(input: &mut impl Buf) -> Option<usize> {
    let mut number = 0;
    for shift in [0, 7, 14, 21] {
        let byte = input.try_get_u8().ok()?;
        number |= usize::from(byte & 0x7f) << shift;
        if byte < 0x80 {
            return Some(number);
        }
    }
    None
}
