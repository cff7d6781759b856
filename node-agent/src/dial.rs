//! Opens a TCP or TLS connection to a source or a sink that does not speak HTTP.

use std::sync::Arc;
use std::time::Duration;

use leafward_client::http::{CONNECT_TIMEOUT, describe_tls};
use leafward_client::{Backoff, names};
use leafward_endpoint::Endpoint;
use rustls::pki_types::ServerName;
use tokio::io::{AsyncRead, AsyncWrite};
use tokio_rustls::TlsConnector;

use crate::credentials::tls_config;

pub trait Stream: AsyncRead + AsyncWrite + Send + Unpin {}

impl<T: AsyncRead + AsyncWrite + Send + Unpin> Stream for T {}

/// Returns the delays between attempts to reach any source or sink.
pub fn retry_backoff() -> Backoff {
    Backoff::new(Duration::from_millis(100), Duration::from_secs(5))
}

/// Looks the host up at each call. The error is fit for a status, and holds nothing secret.
pub async fn dial(endpoint: &Endpoint) -> Result<Box<dyn Stream>, String> {
    let (url, tls) = (&endpoint.url, tls_config(endpoint)?);
    let connect = async {
        let socket = names::connect(url.host(), url.port()).await;
        let socket = socket.map_err(|error| format!("cannot connect: {error}"))?;
        drop(socket.set_nodelay(true));
        if !url.scheme.is_tls() {
            return Ok(Box::new(socket) as Box<dyn Stream>);
        }
        let name = ServerName::try_from(url.host().to_owned());
        let name = name.map_err(|_| "no certificate can name this host")?;
        match TlsConnector::from(Arc::new(tls))
            .connect(name, socket)
            .await
        {
            Ok(stream) => Ok(Box::new(stream)),
            Err(error) => Err(describe_tls(&error).unwrap_or(format!("TLS failed: {error}"))),
        }
    };
    let timed_out = |_| format!("cannot connect within {} s", CONNECT_TIMEOUT.as_secs());
    tokio::time::timeout(CONNECT_TIMEOUT, connect)
        .await
        .map_err(timed_out)?
}
