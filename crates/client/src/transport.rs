//! The HTTP/2 settings and size limits of connections to an agent, for both ends.

use std::error::Error;
use std::io;
use std::net::{IpAddr, SocketAddr};
use std::sync::Arc;
use std::time::Duration;

use futures::future::{BoxFuture, FutureExt};
use hyper_util::rt::TokioIo;
use tokio::net::TcpStream;
use tonic::Status;
use tonic::transport::{Channel, Endpoint, Server, Uri};
use tower::util::{ServiceFn, service_fn};

use crate::access::{Connection, Credentials};

/// The largest request with readings, over gRPC or HTTP.
pub const READINGS_MAX_BYTES: usize = 4 * 1024 * 1024;
/// The largest gRPC message of any other kind. A Topology's context, or the plan for a large
/// subtree, is sent as one message.
pub const MESSAGE_MAX_BYTES: usize = 256 * 1024 * 1024;
/// A batch of frames or events is closed once it has reached this size.
pub const BATCH_BYTES: usize = 32 * 1024;

/// The most concurrent calls on one HTTP/2 connection. Further calls wait at the caller.
const CONNECTION_MAX_CALLS: u32 = 1024;

pub const CONNECT_TIMEOUT: Duration = Duration::from_secs(5);
/// Keepalive detects a peer that has vanished without closing its connection.
const KEEPALIVE_INTERVAL: Duration = Duration::from_secs(10);
const KEEPALIVE_TIMEOUT: Duration = Duration::from_secs(10);

#[derive(Clone, Debug, PartialEq, Eq, thiserror::Error)]
pub enum UrlError {
    #[error(
        "{0:?} is not an agent's URL, which looks like http://HOST:7700; https needs --tls-dir"
    )]
    NotHttp(String),
    #[error("{0:?} is not the URL of an agent with TLS, which looks like https://HOST:7700")]
    NotHttps(String),
    #[error("an agent's URL takes no user name or password")]
    UserInfo,
}

/// Makes connections to one agent.
#[derive(Clone)]
pub struct Connector {
    endpoint: Endpoint,
    host: String,
    port: u16,
    tls: Option<Tls>,
}

#[derive(Clone)]
struct Tls {
    credentials: Credentials,
    node: Arc<str>,
    address: String,
}

type Connecting = BoxFuture<'static, io::Result<TokioIo<Connection>>>;

impl Connector {
    /// With credentials, the URL must be `https`, and the agent must have the certificate of the
    /// given node.
    pub fn new(url: &str, tls: Option<(&Credentials, &str)>) -> Result<Self, UrlError> {
        if url.contains('@') {
            return Err(UrlError::UserInfo);
        }
        let (scheme, error) = match tls {
            Some(_) => ("https", UrlError::NotHttps(url.to_owned())),
            None => ("http", UrlError::NotHttp(url.to_owned())),
        };
        let uri = url
            .parse::<Uri>()
            .ok()
            .filter(|uri| uri.scheme_str() == Some(scheme))
            .ok_or_else(|| error.clone())?;
        let host = uri.host().filter(|host| !host.is_empty());
        let port = uri
            .port_u16()
            .unwrap_or(if tls.is_some() { 443 } else { 80 });
        let host = host.ok_or_else(|| error.clone())?;
        let address = format!("{host}:{port}");
        // Our connector makes the TLS handshake, so tonic is given a plain URL.
        let endpoint = Endpoint::from_shared(format!("http://{address}"))
            .map_err(|_| error)?
            .tcp_nodelay(true)
            .connect_timeout(CONNECT_TIMEOUT)
            .http2_keep_alive_interval(KEEPALIVE_INTERVAL)
            .keep_alive_timeout(KEEPALIVE_TIMEOUT)
            .keep_alive_while_idle(true);
        let tls = tls.map(|(credentials, node)| Tls {
            credentials: credentials.clone(),
            node: node.into(),
            address,
        });
        Ok(Connector {
            endpoint,
            host: host.trim_matches(['[', ']']).to_owned(),
            port,
            tls,
        })
    }

    /// Returns the URL's name or IP address.
    pub fn host(&self) -> &str {
        &self.host
    }

    /// Connects to one of the host's addresses, without a lookup.
    pub async fn connect_at(&self, ip: IpAddr) -> Result<Channel, tonic::transport::Error> {
        let address = SocketAddr::new(ip, self.port);
        if let Some(mut tls) = self.tls.clone() {
            tls.address = address.to_string();
            return self.endpoint.connect_with_connector(tls.connector()).await;
        }
        let connect = move |_| async move {
            let tcp = TcpStream::connect(address).await?;
            tcp.set_nodelay(true).map(|()| TokioIo::new(tcp))
        };
        self.endpoint
            .connect_with_connector(service_fn(connect))
            .await
    }

    pub fn connect_lazy(&self) -> Channel {
        match self.tls.clone() {
            Some(tls) => self.endpoint.connect_with_connector_lazy(tls.connector()),
            None => self.endpoint.connect_lazy(),
        }
    }
}

impl Tls {
    fn connector(self) -> ServiceFn<impl FnMut(Uri) -> Connecting> {
        service_fn(move |_| self.clone().connect().boxed())
    }

    async fn connect(self) -> io::Result<TokioIo<Connection>> {
        let tcp = TcpStream::connect(&self.address).await?;
        tcp.set_nodelay(true)?;
        self.credentials
            .secure(&self.node, tcp)
            .await
            .map(TokioIo::new)
    }
}

/// The message's size with gRPC's five-byte prefix, but without the overhead of HTTP/2, TLS and
/// TCP.
pub fn wire_bytes(message: &impl prost::Message) -> u64 {
    message.encoded_len() as u64 + 5
}

pub fn server() -> Server {
    Server::builder()
        .accept_http1(true)
        .max_concurrent_streams(CONNECTION_MAX_CALLS)
        .http2_keepalive_interval(Some(KEEPALIVE_INTERVAL))
        .http2_keepalive_timeout(Some(KEEPALIVE_TIMEOUT))
}

/// Returns the message of the innermost error. The outer layers of a transport error say only
/// "transport error".
pub fn root_cause(error: &(dyn Error + 'static)) -> String {
    let innermost = std::iter::successors(Some(error), |&error| error.source()).last();
    innermost.unwrap_or(error).to_string()
}

pub fn describe(status: &Status) -> String {
    match (status.source(), status.message()) {
        (Some(source), _) => root_cause(source),
        (None, "") => status.code().description().to_owned(),
        (None, message) => message.to_owned(),
    }
}
