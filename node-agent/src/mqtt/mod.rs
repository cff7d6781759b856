//! A connection to an MQTT broker, which the MQTT source and the MQTT sink share.
//!
//! A client library's event loop does not fit: it acknowledges a message before the message is
//! processed, and disconnects at an oversized one, which the broker then redelivers forever.

mod packet;
pub mod reason;
#[cfg(test)]
mod tests;

use std::collections::VecDeque;
use std::time::Duration;

use bytes::BytesMut;
use leafward_client::http::describe_tls;
use leafward_endpoint::Endpoint;
use tokio::io::{AsyncReadExt, AsyncWriteExt};
use tokio::time::{Instant, Interval, MissedTickBehavior, interval_at, timeout};

use crate::credentials::login;
use crate::dial::{Stream, dial};
use packet::Decoder;

pub use packet::{ConnAck, Incoming, Message, Outgoing, Version};

const READ_BYTES: usize = 32 << 10;
/// The connection counts as lost if the broker is silent from one ping to the next.
const PING_INTERVAL: Duration = Duration::from_secs(15);
const ANSWER_TIMEOUT: Duration = Duration::from_secs(10);
const NOT_MQTT: &str = "the server does not speak MQTT, or wants TLS";

/// Returns a client id within the 23 letters and digits that every broker must accept.
pub fn client_id(number: u64) -> String {
    format!("leafward{:015x}", number >> 4)
}

#[derive(Clone, Copy, PartialEq, Eq)]
pub enum Session {
    /// The broker keeps QoS 1 messages while the client is disconnected.
    Persistent,
    Clean,
}

/// Why one attempt to connect has failed.
enum Failure {
    /// The version makes no difference.
    Final(String),
    /// The broker has said that it does not speak the version.
    WrongVersion(String),
    /// The broker may not speak the version, or may have had an outage.
    Unclear(String),
}

impl From<Failure> for String {
    fn from(failure: Failure) -> String {
        let (Failure::Final(cause) | Failure::WrongVersion(cause) | Failure::Unclear(cause)) =
            failure;
        cause
    }
}

/// A buffered connection to a broker.
///
/// Only [`exchange`](Self::exchange) touches the socket. [`queue`](Self::queue) and
/// [`take_received`](Self::take_received) work on the buffers, so they can be called under the
/// driver's lock. Every error means that the connection is lost, and is fit for a status.
pub struct Connection {
    stream: Box<dyn Stream>,
    version: Version,
    decoder: Decoder,
    input: BytesMut,
    output: BytesMut,
    pings: Interval,
    /// For each unanswered ping, whether the caller queued it and so gets its answer.
    unanswered_pings: VecDeque<bool>,
    /// Whether nothing has arrived since the last keep-alive ping.
    is_silent: bool,
}

impl Connection {
    /// Connects with MQTT 5, or with MQTT 3.1.1 if the broker speaks only that.
    pub async fn open(
        endpoint: &Endpoint,
        client_id: &str,
        session: Session,
    ) -> Result<(Self, ConnAck), String> {
        let attempt = |version| Connection::open_with(version, endpoint, client_id, session);
        let mut outcome = attempt(Version::V5).await;
        if let Err(Failure::Unclear(_)) = outcome {
            // Some old brokers hang up on MQTT 5, but so does a new one that is restarting. MQTT
            // 3.1.1 hides refused messages, so MQTT 5 gets a second try once the broker is up.
            attempt(Version::V311).await?.0.close().await;
            outcome = attempt(Version::V5).await;
        }
        if let Err(Failure::WrongVersion(_) | Failure::Unclear(_)) = outcome {
            outcome = attempt(Version::V311).await;
        }
        Ok(outcome?)
    }

    async fn open_with(
        version: Version,
        endpoint: &Endpoint,
        client_id: &str,
        session: Session,
    ) -> Result<(Self, ConnAck), Failure> {
        let login = login(endpoint).map_err(Failure::Final)?;
        let mut connection = Connection {
            stream: dial(endpoint).await.map_err(Failure::Final)?,
            version,
            decoder: Decoder::default(),
            input: BytesMut::new(),
            output: BytesMut::new(),
            pings: ping_timer(PING_INTERVAL),
            unanswered_pings: VecDeque::new(),
            is_silent: false,
        };
        connection.queue(&Outgoing::Connect {
            client_id,
            is_persistent: session == Session::Persistent,
            login: login.as_ref(),
        });
        let answer = match timeout(ANSWER_TIMEOUT, connection.receive()).await {
            Ok(Ok(Incoming::ConnAck(answer))) => answer,
            Ok(Ok(_)) => return Err(Failure::Unclear(NOT_MQTT.into())),
            Ok(Err(cause)) => return Err(Failure::Unclear(cause)),
            Err(_) => return Err(Failure::Unclear("the broker does not answer".into())),
        };
        if (answer.code, answer.version) == (0, version) {
            let keep_alive = Duration::from_secs(answer.keep_alive_seconds.into());
            connection.pings = ping_timer(PING_INTERVAL.min(keep_alive));
            return Ok((connection, answer));
        }
        let cause = reason::describe_connect(answer.version, answer.code);
        let cause = format!("the broker refuses the connection: {cause}");
        Err(match (answer.version, answer.code) {
            (Version::V311, 1) | (_, reason::UNSUPPORTED_VERSION) => Failure::WrongVersion(cause),
            (Version::V311, _) | (_, reason::MALFORMED_PACKET..reason::UNSUPPORTED_VERSION) => {
                Failure::Unclear(cause)
            }
            _ => Failure::Final(cause),
        })
    }

    /// Buffers a packet for the next `exchange`.
    pub fn queue(&mut self, packet: &Outgoing<'_>) {
        if matches!(packet, Outgoing::Ping) {
            self.unanswered_pings.push_back(true);
        }
        packet.write(self.version, &mut self.output);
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
        loop {
            let incoming = self.decoder.read(self.version, &mut self.input);
            match incoming.map_err(|_| NOT_MQTT)? {
                Some(Incoming::PingResponse) if self.unanswered_pings.pop_front() != Some(true) => {
                }
                Some(Incoming::Disconnect { code }) => {
                    let cause = reason::describe(code);
                    return Err(format!("the broker closed the connection: {cause}"));
                }
                other => return Ok(other),
            }
        }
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
                if std::mem::replace(&mut self.is_silent, true) {
                    return Err("the broker has stopped answering".into());
                }
                self.unanswered_pings.push_back(false);
                Outgoing::Ping.write(self.version, &mut self.output);
                Ok(())
            }
            read = self.stream.read_buf(&mut self.input) => {
                self.is_silent = false;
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
        self.queue(&Outgoing::Disconnect);
        drop(self.flush().await);
    }
}

fn ping_timer(period: Duration) -> Interval {
    let mut pings = interval_at(Instant::now() + period, period);
    pings.set_missed_tick_behavior(MissedTickBehavior::Delay);
    pings
}

fn describe_loss(error: std::io::Error) -> String {
    match error.kind() {
        std::io::ErrorKind::UnexpectedEof => "the broker closed the connection".into(),
        // With TLS 1.3, a server refuses the client's certificate only after the handshake.
        _ => describe_tls(&error).unwrap_or_else(|| format!("the connection is lost: {error}")),
    }
}
