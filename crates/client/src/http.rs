//! The HTTP client for servers outside the tree: webhooks, OTLP collectors and downloads.

use std::error::Error;
use std::io;
use std::net::{IpAddr, SocketAddr};
use std::sync::Arc;
use std::time::Duration;

use hyper_util::client::proxy::matcher::Matcher;
use leafward_endpoint::Url;
use reqwest::dns::{Addrs, Name, Resolve, Resolving};
use reqwest::header::{HOST, HeaderMap, HeaderValue};
use reqwest::redirect::Policy;
use reqwest::{Client, ClientBuilder};
use rustls::client::WantsClientCert;
use rustls::{AlertDescription, CertificateError, ClientConfig, ConfigBuilder, RootCertStore};

use crate::names::NAMES;
use crate::pinning::Flaw;
use crate::transport::root_cause;

/// Replaces a host that reqwest cannot parse. No DNS server is ever asked for this name.
const PLACEHOLDER_HOST: &str = "placeholder.invalid";
pub const CONNECT_TIMEOUT: Duration = Duration::from_secs(10);

fn is_loopback(host: &str) -> bool {
    host.eq_ignore_ascii_case("localhost") || host.parse().is_ok_and(|ip: IpAddr| ip.is_loopback())
}

/// Returns whether a request for `url` goes to a proxy.
pub fn is_proxied(url: &reqwest::Url) -> bool {
    let host = url.host_str().unwrap_or_default().trim_matches(['[', ']']);
    let has_proxy = |uri| Matcher::from_system().intercept(&uri).is_some();
    !is_loopback(host) && host != PLACEHOLDER_HOST && url.as_str().parse().is_ok_and(has_proxy)
}

/// Prepares a client for `url`, and returns it with the URL to request. That URL has no login, so
/// the caller chooses the `Authorization` header.
///
/// The client keeps its connections open between requests. It honours `HTTP_PROXY`, `HTTPS_PROXY`
/// and `NO_PROXY`, except for a server on loopback, which a proxy could not reach. It follows no
/// redirect, so credentials go only where they were sent.
pub fn prepare(url: &Url, tls: ClientConfig) -> Result<(ClientBuilder, reqwest::Url), String> {
    // The parser would turn a backslash in the path into a slash.
    let written = url.reveal_target();
    let (path, query) = written.split_at(written.find('?').unwrap_or(written.len()));
    let path = path.replace('\\', "%5C") + query;
    let target = format!(
        "{}://{PLACEHOLDER_HOST}:{}{path}",
        url.scheme.name(),
        url.port()
    );
    let mut target = reqwest::Url::parse(&target).map_err(|_| "the URL's path is not valid")?;
    let authority =
        HeaderValue::from_str(url.authority()).map_err(|_| "the URL's host is not valid")?;
    let mut builder = Client::builder()
        .tls_backend_preconfigured(tls)
        .connect_timeout(CONNECT_TIMEOUT)
        .dns_resolver(HostOf(url.clone()))
        .redirect(Policy::none())
        .default_headers(HeaderMap::from_iter([(HOST, authority)]))
        .user_agent(concat!("leafward/", env!("CARGO_PKG_VERSION")))
        // Small servers look for `Content-Length` in exactly that spelling.
        .http1_title_case_headers();
    if is_loopback(url.host()) {
        builder = builder.no_proxy();
    }
    let has_host = match url.host().parse() {
        Ok(ip) => target.set_ip_host(ip).is_ok(),
        Err(_) => target.set_host(Some(url.host())).is_ok(),
    };
    if !has_host {
        // The URL standard refuses a name that ends in a number, but a Kubernetes namespace may be one.
        builder = builder.no_proxy();
    }
    Ok((builder, target))
}

/// Resolves names with the process's memory of addresses. The placeholder stands for the URL's host.
struct HostOf(Url);

impl Resolve for HostOf {
    fn resolve(&self, name: Name) -> Resolving {
        let host = match name.as_str() {
            PLACEHOLDER_HOST => self.0.host().to_owned(),
            other => other.to_owned(),
        };
        Box::pin(async move {
            let addresses = NAMES.resolve(&host).await?;
            // The client does not tell which address has worked.
            NAMES.remember(&host, &addresses);
            // The client fills in the port.
            Ok(Box::new(addresses.into_iter().map(|ip| SocketAddr::new(ip, 0))) as Addrs)
        })
    }
}

pub async fn resolve(host: &str, port: u16) -> Result<Vec<SocketAddr>, String> {
    let addresses = tokio::net::lookup_host((host, port)).await;
    addresses
        .map(Vec::from_iter)
        .map_err(|error| format!("cannot find {host}: {error}"))
}

/// Starts a TLS configuration that trusts `roots`, or else the public certificate authorities.
pub fn tls_builder(
    roots: Option<RootCertStore>,
) -> Result<ConfigBuilder<ClientConfig, WantsClientCert>, String> {
    let public = || webpki_roots::TLS_SERVER_ROOTS.iter().cloned().collect();
    #[allow(
        deprecated,
        reason = "it lacks post-quantum key exchange, but the other is far larger"
    )]
    let provider = Arc::new(rustls::crypto::ring::default_provider());
    let builder = ClientConfig::builder_with_provider(provider)
        .with_safe_default_protocol_versions()
        .map_err(|error| error.to_string())?;
    Ok(builder.with_root_certificates(roots.unwrap_or_else(public)))
}

/// Describes a failed request for a status or a log. The text has no URL, which may be secret, and
/// stays the same from one attempt to the next.
pub fn describe(error: reqwest::Error) -> String {
    let proxied = error.url().filter(|url| is_proxied(url));
    let route = proxied.map_or("", |_| " through the proxy");
    let error = error.without_url();
    if let Some(cause) = describe_tls(&error) {
        cause
    } else if !error.is_connect() {
        format!("no answer: {}", root_cause(&error))
    } else if error.is_timeout() {
        format!(
            "cannot connect{route} within {} s",
            CONNECT_TIMEOUT.as_secs()
        )
    } else {
        format!("cannot connect{route}: {}", root_cause(&error))
    }
}

/// Describes the TLS error among the causes of `error`, if there is one.
pub fn describe_tls(error: &(dyn Error + 'static)) -> Option<String> {
    use CertificateError::{ExpiredContext, NotValidYetContext, UnknownIssuer};
    // The `source` of an I/O error skips the error that it wraps.
    let mut causes = std::iter::successors(Some(error), |&error| {
        match error.downcast_ref().and_then(io::Error::get_ref) {
            Some(wrapped) => Some(wrapped as &dyn Error),
            None => error.source(),
        }
    });
    let cause = match causes.find_map(|cause| cause.downcast_ref())? {
        error if let Some(flaw) = Flaw::in_error(error) => &format!(
            "the server's certificate {flaw}; add the server's own certificate to the Secret's ca.crt to pin it, or have an authority sign one with a subjectAltName"
        ),
        rustls::Error::AlertReceived(AlertDescription::CertificateRequired) => {
            "the server wants a client certificate; put one in the Secret, as tls.crt and tls.key"
        }
        rustls::Error::AlertReceived(AlertDescription::UnknownCA) => {
            "the server does not trust the authority of the Secret's tls.crt"
        }
        rustls::Error::InvalidCertificate(UnknownIssuer) => {
            "the server's certificate is from an unknown authority; put that authority's in the Secret, as ca.crt"
        }
        // The library's own text for these has the current time, so it would differ at each attempt.
        rustls::Error::InvalidCertificate(ExpiredContext { .. } | NotValidYetContext { .. }) => {
            "by this node's clock, the server's certificate has expired or is not valid yet"
        }
        other => &other.to_string(),
    };
    Some(format!("TLS failed: {cause}"))
}

#[cfg(test)]
mod tests {
    use super::*;

    fn prepared(url: &str) -> (ClientBuilder, reqwest::Url) {
        let tls = tls_builder(None).unwrap().with_no_client_auth();
        prepare(&Url::parse(url).unwrap(), tls).unwrap()
    }

    #[test]
    fn a_request_goes_to_the_urls_host_and_path_without_its_login() {
        for (url, expected) in [
            ("https://me:hush@Hook.test?a=b#c", "https://hook.test/?a=b"),
            (
                r"http://plant\me@hook.test:81/a\b",
                "http://hook.test:81/a%5Cb",
            ),
            (r"http://hook.test/?a\b", r"http://hook.test/?a\b"),
            ("http://[::1]:81//a", "http://[::1]:81//a"),
        ] {
            assert_eq!(prepared(url).1.as_str(), expected);
        }
    }

    #[tokio::test]
    async fn a_host_that_the_url_standard_refuses_is_resolved_by_the_system() {
        let (_, url) = prepared("http://collector.2024:4318/v1/traces");
        assert_eq!(url.as_str(), "http://placeholder.invalid:4318/v1/traces");
        let resolver = HostOf(Url::parse("http://localhost:4318").unwrap());
        let addresses = resolver.resolve(PLACEHOLDER_HOST.parse().unwrap()).await;
        let address = addresses.unwrap().next().unwrap();
        assert!(address.ip().is_loopback());
    }

    #[tokio::test]
    async fn the_cause_of_a_failure_has_no_url_and_stays_the_same() {
        let not_listening = tokio::net::TcpSocket::new_v4().unwrap();
        not_listening.bind("127.0.0.1:0".parse().unwrap()).unwrap();
        let address = not_listening.local_addr().unwrap();
        let (builder, url) = prepared(&format!("http://me:hush@{address}/hush?hush"));
        let client = builder.build().unwrap();
        let cause = async || describe(client.get(url.clone()).send().await.unwrap_err());
        let first = cause().await;
        assert!(
            first.starts_with("cannot connect: ") && !first.contains("hush"),
            "{first}"
        );
        assert_eq!(cause().await, first);
    }
}
