//! The HTTP client for servers outside the tree: webhooks, OTLP collectors and downloads.

use std::net::IpAddr;
use std::time::Duration;

use reqwest::redirect::Policy;
use reqwest::{Client, ClientBuilder};

pub const CONNECT_TIMEOUT: Duration = Duration::from_secs(10);

/// Prepares a client for the server `host`, which keeps its connections open between requests.
///
/// The client honours `HTTP_PROXY`, `HTTPS_PROXY` and `NO_PROXY`, except for a server on loopback,
/// which a proxy could not reach. It follows no redirect, so credentials go only where they were sent.
pub fn builder(host: &str, tls: rustls::ClientConfig) -> ClientBuilder {
    let builder = Client::builder()
        .tls_backend_preconfigured(tls)
        .connect_timeout(CONNECT_TIMEOUT)
        .redirect(Policy::none());
    let is_loopback = host == "localhost" || host.parse().is_ok_and(|ip: IpAddr| ip.is_loopback());
    if is_loopback {
        builder.no_proxy()
    } else {
        builder
    }
}
