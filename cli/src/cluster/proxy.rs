//! Reaches the API server through a proxy, which is chosen as kubectl chooses it.
//!
//! `kube`'s own support sends loopback addresses to the proxy too, reads `example.org` in `NO_PROXY`
//! without its subdomains, and fails if that list ends in a comma.

use std::net::IpAddr;
use std::time::Duration;

use anyhow::{Context, bail};
use base64::prelude::{BASE64_STANDARD, Engine};
use hyper_util::client::legacy::connect::proxy::{SocksV5, Tunnel};
use hyper_util::client::legacy::connect::{Connect, HttpConnector};
use hyper_util::rt::{TokioExecutor, TokioTimer};
use ipnet::IpNet;
use kube::Config;
use kube::client::ConfigExt;
use percent_encoding::percent_decode_str;
use tonic::transport::Uri;
use tower::{BoxError, ServiceBuilder};

const CONNECT_TIMEOUT: Duration = Duration::from_secs(30);

/// Returns the proxy that the environment `variable`s name for `server`, if any.
pub fn from_environment(server: &Uri, variable: impl Fn(&str) -> Option<String>) -> Option<String> {
    let either_case = |name: &str| {
        let mut values = [name.to_owned(), name.to_lowercase()].into_iter();
        values.find_map(|name| variable(&name).filter(|value| !value.is_empty()))
    };
    let (name, default_port) = match server.scheme_str() {
        Some("http") => ("HTTP_PROXY", 80),
        _ => ("HTTPS_PROXY", 443),
    };
    let host = server.host()?.trim_matches(['[', ']']).to_lowercase();
    let port = server.port_u16().unwrap_or(default_port);
    let is_loopback = host == "localhost" || host.parse().is_ok_and(|ip: IpAddr| ip.is_loopback());
    let exceptions = either_case("NO_PROXY").unwrap_or_default().to_lowercase();
    let is_exempt = exceptions
        .split(',')
        .any(|entry| matches(entry.trim(), &host, port));
    either_case(name).filter(|_| !is_loopback && !is_exempt)
}

/// Returns whether an entry of `NO_PROXY` covers this host and port.
fn matches(entry: &str, host: &str, port: u16) -> bool {
    let host_ip = host.parse::<IpAddr>();
    if let Ok(network) = entry.parse::<IpNet>() {
        return host_ip.is_ok_and(|ip| network.contains(&ip));
    }
    let name = match entry.rsplit_once(':') {
        Some((name, wanted)) if entry.parse::<IpAddr>().is_err() => {
            if wanted.parse() != Ok(port) {
                return false;
            }
            name.trim_matches(['[', ']'])
        }
        _ => entry,
    };
    match (name.trim_start_matches('*'), host_ip) {
        ("", _) => entry == "*",
        (name, Ok(ip)) => name.parse() == Ok(ip),
        (suffix, _) if suffix.starts_with('.') => host.ends_with(suffix),
        (domain, _) => host == domain || host.ends_with(&format!(".{domain}")),
    }
}

pub struct Proxy {
    /// The URL without its user information, so that messages can show it.
    url: Uri,
    login: Option<(String, String)>,
}

impl Proxy {
    pub fn parse(text: &str) -> anyhow::Result<Self> {
        let (scheme, rest) = text.split_once("://").unwrap_or(("http", text));
        let (login, address) = rest
            .rsplit_once('@')
            .map_or((None, rest), |(login, address)| (Some(login), address));
        let scheme = scheme.to_lowercase();
        let default_port = match &*scheme {
            "http" => 80,
            "https" => 443,
            "socks5" | "socks5h" => 1080,
            _ => bail!("the proxy's URL must begin with http://, https:// or socks5://"),
        };
        let url = format!("{scheme}://{address}").parse::<Uri>().ok();
        let url = url.and_then(|url| {
            let port = url.port_u16().unwrap_or(default_port);
            format!("{scheme}://{}:{port}", url.host()?).parse().ok()
        });
        let decode = |text| percent_decode_str(text).decode_utf8_lossy().into_owned();
        let login = login.map(|login| login.split_once(':').unwrap_or((login, "")));
        Ok(Proxy {
            url: url.context("the proxy's URL has no valid host")?,
            login: login.map(|(user, password)| (decode(user), decode(password))),
        })
    }

    pub fn url(&self) -> &Uri {
        &self.url
    }

    /// Makes a client whose every connection goes through the proxy, including port-forwards.
    pub fn client(&self, config: &Config) -> anyhow::Result<kube::Client> {
        let mut tcp = HttpConnector::new();
        tcp.enforce_http(false);
        tcp.set_connect_timeout(Some(CONNECT_TIMEOUT));
        if self
            .url
            .scheme_str()
            .is_some_and(|scheme| scheme.starts_with("socks"))
        {
            let mut socks = SocksV5::new(self.url.clone(), tcp);
            if let Some((user, password)) = self.login.clone() {
                socks = socks.with_auth(user, password);
            }
            return client_over(config.rustls_https_connector_with_connector(socks)?, config);
        }
        // An `https` proxy is checked against the system's roots, and gets no client certificate.
        let to_proxy = Config::new(self.url.clone());
        if self.url.scheme_str() == Some("https") {
            let tunnel = self.tunnel(to_proxy.rustls_https_connector_with_connector(tcp)?)?;
            client_over(
                config.rustls_https_connector_with_connector(tunnel)?,
                config,
            )
        } else {
            client_over(
                config.rustls_https_connector_with_connector(self.tunnel(tcp)?)?,
                config,
            )
        }
    }

    fn tunnel<C>(&self, connector: C) -> anyhow::Result<Tunnel<C>> {
        let tunnel = Tunnel::new(self.url.clone(), connector);
        let Some((user, password)) = &self.login else {
            return Ok(tunnel);
        };
        let encoded = BASE64_STANDARD.encode(format!("{user}:{password}"));
        Ok(tunnel.with_auth(format!("Basic {encoded}").parse()?))
    }
}

fn client_over(
    connector: impl Connect + Clone + Send + Sync + 'static,
    config: &Config,
) -> anyhow::Result<kube::Client> {
    let http = hyper_util::client::legacy::Client::builder(TokioExecutor::new())
        .pool_timer(TokioTimer::new())
        .build::<_, kube::client::Body>(connector);
    let service = ServiceBuilder::new()
        .layer(config.base_uri_layer())
        .option_layer(config.auth_layer()?)
        .layer(config.extra_headers_layer()?)
        .map_err(BoxError::from)
        .service(http);
    Ok(kube::Client::new(service, &config.default_namespace))
}

#[cfg(test)]
mod tests {
    use super::*;

    fn is_proxied(server: &str, no_proxy: &str) -> bool {
        let variable = |name: &str| match name {
            "https_proxy" => Some("proxy:3128".to_owned()),
            "NO_PROXY" => Some(no_proxy.to_owned()),
            _ => None,
        };
        from_environment(&server.parse().unwrap(), variable).is_some()
    }

    #[test]
    fn no_proxy_is_read_as_kubectl_reads_it() {
        for (host, direct, proxied) in [
            (
                "api.corp.test:6443",
                &[
                    "*",
                    "corp.test",
                    ".corp.test",
                    "*.corp.test",
                    "a, API.corp.test:6443,",
                ][..],
                &[
                    "",
                    ",",
                    "orp.test",
                    ".api.corp.test",
                    "api.corp.test:443",
                    "10.0.0.0/8",
                ][..],
            ),
            (
                "10.1.2.3",
                &["10.0.0.0/8", "10.1.2.3", "10.1.2.3:443"],
                &["10.1.3.0/24", "2.3", "10.1.2.3:6443"],
            ),
            (
                "[fd00::1]:6443",
                &["fd00::/8", "fd00:0::1", "[fd00::1]:6443"],
                &["fd00::2", "[fd00::1]:443"],
            ),
        ] {
            let server = format!("https://{host}");
            for list in direct.iter().chain(proxied) {
                assert_eq!(
                    is_proxied(&server, list),
                    proxied.contains(list),
                    "{host} with {list}"
                );
            }
        }
    }

    #[test]
    fn loopback_and_plain_http_do_not_use_https_proxy() {
        for server in [
            "https://127.0.0.1:6443",
            "https://localhost",
            "https://[::1]",
            "http://api.test",
        ] {
            assert!(!is_proxied(server, ""), "{server}");
        }
    }

    #[test]
    fn a_proxys_url_is_completed_and_loses_its_login() {
        for (text, expected) in [
            ("proxy:3128", "http://proxy:3128/"),
            ("https://me:p%40ss@proxy/", "https://proxy:443/"),
            ("socks5://[::1]", "socks5://[::1]:1080/"),
        ] {
            assert_eq!(Proxy::parse(text).unwrap().url().to_string(), expected);
        }
        assert!(Proxy::parse("ftp://proxy").is_err() && Proxy::parse("http://").is_err());
    }
}
