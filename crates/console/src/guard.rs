//! Keeps other sites' pages from reading the console through the user's browser.

use std::net::IpAddr;
use std::sync::Arc;

use axum::extract::{Request, State};
use axum::http::uri::Authority;
use axum::http::{HeaderValue, StatusCode, header};
use axum::middleware::Next;
use axum::response::{IntoResponse, Response};

const POLICY: &str = "default-src 'none'; script-src 'self'; style-src 'self' 'unsafe-inline'; connect-src 'self'; \
    img-src data:; form-action 'self'; base-uri 'none'; frame-ancestors 'none'";

/// The hosts by which a browser may address the console. Any other name could belong to a site that
/// has pointed it at this machine.
pub struct AllowedHosts {
    pub listening_at: IpAddr,
    pub names: Vec<String>,
}

impl AllowedHosts {
    fn has(&self, authority: &str) -> bool {
        let Some(authority) = authority
            .parse::<Authority>()
            .ok()
            .filter(|it| !it.as_str().contains('@'))
        else {
            return false;
        };
        let host = authority.host().trim_matches(['[', ']']);
        let is_own = |ip: IpAddr| {
            ip.is_loopback() || ip == self.listening_at || self.listening_at.is_unspecified()
        };
        let mut names = self.names.iter().map(String::as_str).chain(["localhost"]);
        host.parse().is_ok_and(is_own) || names.any(|name| name.eq_ignore_ascii_case(host))
    }
}

pub async fn admit(
    State(hosts): State<Arc<AllowedHosts>>,
    request: Request,
    next: Next,
) -> Response {
    let headers = request.headers();
    let text = |name| {
        headers
            .get(name)
            .map(|value| value.to_str().unwrap_or_default())
    };
    let host = text(header::HOST).or(request.uri().authority().map(Authority::as_str));
    if host.is_some_and(|host| !hosts.has(host)) {
        let cause = "the console does not answer under this host name; use its address, or start it with --allow-host NAME\n";
        return (StatusCode::FORBIDDEN, cause).into_response();
    }
    let is_own = |origin: &str| {
        origin
            .split_once("://")
            .is_some_and(|(_, origin)| Some(origin) == host)
    };
    if !text(header::ORIGIN).is_none_or(is_own) {
        return (
            StatusCode::FORBIDDEN,
            "the console does not answer other sites' pages\n",
        )
            .into_response();
    }
    let mut response = next.run(request).await;
    for (name, value) in [
        (header::CONTENT_SECURITY_POLICY, POLICY),
        (header::CACHE_CONTROL, "no-store"),
        (header::X_CONTENT_TYPE_OPTIONS, "nosniff"),
        (header::REFERRER_POLICY, "same-origin"),
    ] {
        response
            .headers_mut()
            .insert(name, HeaderValue::from_static(value));
    }
    response
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn only_loopback_the_listening_address_and_given_names_pass() {
        let hosts = AllowedHosts {
            listening_at: [192, 0, 2, 1].into(),
            names: vec!["hub".into()],
        };
        for host in [
            "localhost:80",
            "127.0.0.1",
            "[::1]:8080",
            "192.0.2.1:1",
            "HUB:8080",
        ] {
            assert!(hosts.has(host), "{host}");
        }
        for host in [
            "",
            "evil.test",
            "localhost.evil.test",
            "evil.test@localhost",
            "192.0.2.2",
            "hub.test",
        ] {
            assert!(!hosts.has(host), "{host}");
        }
    }
}
