//! Serves HTTP/1, HTTP/2 and gRPC on one port.

use std::io;
use std::net::SocketAddr;
use std::time::{Duration, Instant};

use futures::{Stream, StreamExt, future};
use leafward_client::access::{self, Connection, Credentials};
use leafward_client::transport;
use tokio::net::{TcpListener, TcpStream};
use tokio::sync::oneshot;
use tokio::task::JoinHandle;
use tonic::service::Routes;
use tonic::transport::server::TcpIncoming;

/// How long open requests may take to finish when the server stops.
const CLOSE_TIMEOUT: Duration = Duration::from_secs(2);
/// A failed accept, as when file descriptors run out, would otherwise be retried in a busy loop.
const ACCEPT_PAUSE: Duration = Duration::from_millis(100);
/// HTTP/1 has no pings, so only TCP can detect that a subscriber has vanished.
const TCP_KEEPALIVE: Duration = Duration::from_secs(60);
/// The most that a socket holds and has not sent yet. Linux would otherwise hold megabytes for each
/// caller that has stopped reading, and charge them to the cgroup.
#[cfg(target_os = "linux")]
const UNSENT_MAX_BYTES: u32 = 32 << 10;
const HANDSHAKE_TIMEOUT: Duration = Duration::from_secs(10);
const HANDSHAKES_MAX: usize = 1024;
/// Failed handshakes are logged at most this often, so that strangers cannot fill the log.
const REFUSAL_LOG_PAUSE: Duration = Duration::from_secs(10);

/// Stops listening when it is dropped.
pub struct Server {
    pub address: SocketAddr,
    stop: oneshot::Sender<()>,
    task: JoinHandle<()>,
}

impl Server {
    /// Without credentials it serves everybody, in plain text.
    pub fn start(
        listener: TcpListener,
        routes: Routes,
        credentials: Option<Credentials>,
    ) -> io::Result<Self> {
        let address = listener.local_addr()?;
        let routes = match credentials.clone() {
            Some(credentials) => crate::access::guard(routes, credentials),
            None => routes,
        };
        let incoming = connections(listener, credentials);
        let (stop, stopped) = oneshot::channel();
        let task = tokio::spawn(async move {
            let signal = async { drop(stopped.await) };
            if let Err(error) = transport::server()
                .serve_with_incoming_shutdown(routes.prepare(), incoming, signal)
                .await
            {
                tracing::error!(
                    "cannot serve on {address}: {}",
                    transport::root_cause(&error)
                );
            }
        });
        Ok(Server {
            address,
            stop,
            task,
        })
    }

    pub async fn stop(self) {
        drop(self.stop);
        drop(tokio::time::timeout(CLOSE_TIMEOUT, self.task).await);
    }
}

/// Accepts connections. Handshakes run concurrently, so that a silent caller delays no other.
fn connections(
    listener: TcpListener,
    credentials: Option<Credentials>,
) -> impl Stream<Item = io::Result<Connection>> {
    let mut last_logged: Option<Instant> = None;
    TcpIncoming::from(listener)
        .with_nodelay(Some(true))
        .with_keepalive(Some(TCP_KEEPALIVE))
        .filter_map(async |accepted| {
            if let Err(error) = &accepted {
                tracing::warn!("cannot accept a connection: {error}");
                tokio::time::sleep(ACCEPT_PAUSE).await;
            }
            accepted.ok()
        })
        .map(move |tcp| handshake(tcp, credentials.clone()))
        .buffer_unordered(HANDSHAKES_MAX)
        .filter_map(move |outcome| {
            if let Err(refusal) = &outcome
                && last_logged.is_none_or(|at| at.elapsed() >= REFUSAL_LOG_PAUSE)
            {
                tracing::warn!("{refusal}");
                last_logged = Some(Instant::now());
            }
            future::ready(outcome.ok().map(Ok))
        })
}

async fn handshake(tcp: TcpStream, credentials: Option<Credentials>) -> Result<Connection, String> {
    #[cfg(target_os = "linux")]
    drop(socket2::SockRef::from(&tcp).set_tcp_notsent_lowat(UNSENT_MAX_BYTES));
    let from = tcp
        .peer_addr()
        .map_or("a caller".to_owned(), |peer| peer.ip().to_string());
    tokio::time::timeout(HANDSHAKE_TIMEOUT, access::accept(tcp, credentials.as_ref()))
        .await
        .unwrap_or_else(|_| Err(io::ErrorKind::TimedOut.into()))
        .map_err(|error| format!("no handshake with {from}: {error}"))
}
