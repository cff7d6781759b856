//! The settings that both ends of a connection share.

use std::error::Error;
use std::time::Duration;

use tonic::Status;
use tonic::transport::{Endpoint, Server, Uri};

/// One request of readings, over gRPC or HTTP.
pub const READINGS_MAX_BYTES: usize = 4 * 1024 * 1024;
/// Any other gRPC message. A topology's context, or a plan for a large subtree, comes whole.
pub const MESSAGE_MAX_BYTES: usize = 256 * 1024 * 1024;
/// A batch of frames or events is closed once it has reached this size.
pub const BATCH_BYTES: usize = 32 * 1024;

pub const CONNECT_TIMEOUT: Duration = Duration::from_secs(5);
/// Together they find a peer that vanished without closing its connection.
const KEEPALIVE_INTERVAL: Duration = Duration::from_secs(10);
const KEEPALIVE_TIMEOUT: Duration = Duration::from_secs(10);

#[derive(Clone, Debug, PartialEq, Eq, thiserror::Error)]
#[error("{0:?} is not an agent's URL, which looks like http://HOST:7700")]
pub struct UrlError(String);

pub fn endpoint(url: &str) -> Result<Endpoint, UrlError> {
    let is_plain_http = |uri: &Uri| {
        uri.scheme_str() == Some("http") && uri.host().is_some_and(|host| !host.is_empty())
    };
    let uri = url
        .parse()
        .ok()
        .filter(is_plain_http)
        .ok_or_else(|| UrlError(url.to_owned()))?;
    Ok(Endpoint::from(uri)
        .tcp_nodelay(true)
        .connect_timeout(CONNECT_TIMEOUT)
        .http2_keep_alive_interval(KEEPALIVE_INTERVAL)
        .keep_alive_timeout(KEEPALIVE_TIMEOUT)
        .keep_alive_while_idle(true))
}

pub fn server() -> Server {
    Server::builder()
        .accept_http1(true)
        .http2_keepalive_interval(Some(KEEPALIVE_INTERVAL))
        .http2_keepalive_timeout(Some(KEEPALIVE_TIMEOUT))
}

/// The outer layers of a transport error say only "transport error".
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
