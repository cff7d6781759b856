//! An MQTT 3.1.1 connection, which the MQTT source and the MQTT sink share.
//!
//! It uses only rumqttc's packet codec. rumqttc's event loop acknowledges a message before it is
//! processed, and allocates a timer for each message. It also disconnects at an oversized message,
//! which the broker then redelivers forever.

use std::time::Duration;

use bytes::{Buf, BytesMut};
use leafward_endpoint::Endpoint;
use rumqttc::mqttbytes::Error;
use rumqttc::{Connect, ConnectReturnCode, Packet};
use tokio::io::{AsyncReadExt, AsyncWriteExt};
use tokio::time::{Instant, Interval, MissedTickBehavior, interval_at, timeout};

use crate::credentials::login;
use crate::dial::{Stream, dial};

const PACKET_MAX_BYTES: usize = 1 << 20;
/// The packet type of a message, in the high four bits of the first byte.
const PUBLISH_TYPE: u8 = 3;
const READ_BYTES: usize = 32 << 10;
const KEEP_ALIVE_SECONDS: u16 = 60;
/// The connection counts as lost if the broker is silent from one ping to the next.
const PING_INTERVAL: Duration = Duration::from_secs(15);
const ANSWER_TIMEOUT: Duration = Duration::from_secs(10);

/// Returns a client id within the 23 letters and digits that every broker must accept.
pub fn client_id(number: u64) -> String {
    format!("leafward{:015x}", number >> 4)
}

pub enum Incoming {
    Packet(Packet),
    /// A message over the size limit, whose payload is skipped. `id` is zero for QoS 0.
    Oversize {
        topic: String,
        id: u16,
    },
}

#[derive(Clone, Copy, PartialEq, Eq)]
pub enum Session {
    /// The broker keeps QoS 1 messages while the client is disconnected.
    Persistent,
    Clean,
}

/// A buffered connection to a broker.
///
/// Only [`exchange`](Self::exchange) touches the socket. [`queue`](Self::queue) and
/// [`take_received`](Self::take_received) work on the buffers, so they can be called under the
/// driver's lock. Every error means that the connection is lost, and is fit for a status.
pub struct Connection {
    stream: Box<dyn Stream>,
    input: BytesMut,
    output: BytesMut,
    /// How much of an oversized message is still to be skipped.
    skip_bytes: usize,
    pings: Interval,
    awaits_ping_response: bool,
}

impl Connection {
    pub async fn open(
        endpoint: &Endpoint,
        client_id: &str,
        session: Session,
    ) -> Result<Self, String> {
        let mut connect = Connect::new(client_id);
        connect.keep_alive = KEEP_ALIVE_SECONDS;
        connect.clean_session = session == Session::Clean;
        if let Some([name, password]) = login(endpoint)? {
            connect.set_login(name, password);
        }
        let stream = dial(endpoint).await?;
        let mut pings = interval_at(Instant::now() + PING_INTERVAL, PING_INTERVAL);
        pings.set_missed_tick_behavior(MissedTickBehavior::Delay);
        let mut connection = Connection {
            stream,
            input: BytesMut::new(),
            output: BytesMut::new(),
            skip_bytes: 0,
            pings,
            awaits_ping_response: false,
        };
        connection.queue(&Packet::Connect(connect))?;
        let answer = timeout(ANSWER_TIMEOUT, connection.receive()).await;
        let Incoming::Packet(Packet::ConnAck(answer)) =
            answer.map_err(|_| "the broker does not answer")??
        else {
            return Err("the server does not speak MQTT".into());
        };
        let cause = match answer.code {
            ConnectReturnCode::Success => return Ok(connection),
            ConnectReturnCode::BadUserNamePassword | ConnectReturnCode::NotAuthorized => {
                "not authorized; check the Secret's username and password"
            }
            ConnectReturnCode::RefusedProtocolVersion => "it does not speak MQTT 3.1.1",
            ConnectReturnCode::BadClientId => "it does not take the client's id",
            ConnectReturnCode::ServiceUnavailable => "it is unavailable",
        };
        Err(format!("the broker refuses the connection: {cause}"))
    }

    /// Buffers a packet for the next `exchange`.
    pub fn queue(&mut self, packet: &Packet) -> Result<(), String> {
        let written = packet.write(&mut self.output, usize::MAX);
        written
            .map(drop)
            .map_err(|error| format!("cannot write a packet: {error}"))
    }

    pub async fn receive(&mut self) -> Result<Incoming, String> {
        loop {
            if let Some(incoming) = self.take_received()? {
                return Ok(incoming);
            }
            self.exchange().await?;
        }
    }

    /// Returns the next complete packet that `exchange` has read.
    pub fn take_received(&mut self) -> Result<Option<Incoming>, String> {
        let skipped_bytes = self.skip_bytes.min(self.input.len());
        self.input.advance(skipped_bytes);
        self.skip_bytes -= skipped_bytes;
        match Packet::read(&mut self.input, PACKET_MAX_BYTES) {
            Ok(packet) => Ok(Some(Incoming::Packet(packet))),
            Err(Error::InsufficientBytes(_)) => Ok(None),
            Err(Error::PayloadSizeLimitExceeded(bytes)) if self.input[0] >> 4 == PUBLISH_TYPE => {
                Ok(self.skip_message(bytes))
            }
            Err(error) => Err(format!(
                "the server does not speak MQTT, or wants TLS: {error}"
            )),
        }
    }

    /// Starts to skip an oversized message. Returns `None` until its topic and id have arrived.
    fn skip_message(&mut self, body_bytes: usize) -> Option<Incoming> {
        let header_bytes = 2 + self.input[1..].iter().position(|byte| byte & 0x80 == 0)?;
        let (length, rest) = self.input[header_bytes..].split_first_chunk()?;
        let (topic, rest) = rest.split_at_checked(u16::from_be_bytes(*length).into())?;
        let has_id = self.input[0] & 0b0110 != 0;
        let id = if has_id {
            u16::from_be_bytes(*rest.first_chunk()?)
        } else {
            0
        };
        let topic = String::from_utf8_lossy(topic).into_owned();
        self.skip_bytes = header_bytes + body_bytes;
        Some(Incoming::Oversize { topic, id })
    }

    pub fn has_output(&self) -> bool {
        !self.output.is_empty()
    }

    /// Sends what is queued, and waits for more to read. This is cancel safe.
    pub async fn exchange(&mut self) -> Result<(), String> {
        if !self.output.is_empty() {
            self.flush().await?;
        }
        if self.input.capacity() - self.input.len() < READ_BYTES / 2 {
            self.input.reserve(READ_BYTES);
        }
        tokio::select! {
            biased;
            _ = self.pings.tick() => {
                if std::mem::replace(&mut self.awaits_ping_response, true) {
                    return Err("the broker has stopped answering".into());
                }
                self.queue(&Packet::PingReq)
            }
            read = self.stream.read_buf(&mut self.input) => {
                self.awaits_ping_response = false;
                match read.map_err(describe_loss)? {
                    0 => Err("the broker closed the connection".into()),
                    _ => Ok(()),
                }
            }
        }
    }

    async fn flush(&mut self) -> Result<(), String> {
        let write = async {
            self.stream.write_all_buf(&mut self.output).await?;
            self.stream.flush().await
        };
        let written = timeout(ANSWER_TIMEOUT, write).await;
        written
            .map_err(|_| "the broker has stopped reading")?
            .map_err(describe_loss)
    }

    pub async fn close(mut self) {
        if self.queue(&Packet::Disconnect).is_ok() {
            drop(self.flush().await);
        }
    }
}

fn describe_loss(error: std::io::Error) -> String {
    match error.kind() {
        std::io::ErrorKind::UnexpectedEof => "the broker closed the connection".into(),
        _ => format!("the connection is lost: {error}"),
    }
}
