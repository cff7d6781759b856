//! A URL that keeps its credentials, path and query out of logs and messages.

use std::fmt;
use std::sync::Arc;

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Scheme {
    Http,
    Https,
    Mqtt,
    Mqtts,
}

impl Scheme {
    const ALL: [Scheme; 4] = [Scheme::Http, Scheme::Https, Scheme::Mqtt, Scheme::Mqtts];

    fn name_and_port(self) -> (&'static str, u16) {
        match self {
            Scheme::Http => ("http", 80),
            Scheme::Https => ("https", 443),
            Scheme::Mqtt => ("mqtt", 1883),
            Scheme::Mqtts => ("mqtts", 8883),
        }
    }

    pub fn is_tls(self) -> bool {
        matches!(self, Scheme::Https | Scheme::Mqtts)
    }

    pub fn is_mqtt(self) -> bool {
        matches!(self, Scheme::Mqtt | Scheme::Mqtts)
    }
}

#[derive(Clone, PartialEq, Eq)]
pub struct Url {
    pub scheme: Scheme,
    /// All that follows `://`, without a fragment.
    rest: Arc<str>,
}

const URL_MAX_BYTES: usize = 4096;

impl Url {
    /// The error quotes nothing of the text.
    pub fn parse(text: &str) -> Result<Url, &'static str> {
        if text.len() > URL_MAX_BYTES {
            return Err("the URL is over the limit of 4096 bytes");
        }
        let (name, rest) = text.trim().split_once("://").unwrap_or_default();
        let scheme = Scheme::ALL.into_iter()
            .find(|scheme| scheme.name_and_port().0.eq_ignore_ascii_case(name))
            .ok_or("the URL has no known scheme; a broker's starts with mqtt:// or mqtts://, and a webhook's with http:// or https://")?;
        let rest = rest.split('#').next().unwrap_or_default();
        if !rest
            .bytes()
            .all(|byte| byte.is_ascii_graphic() && !b"<>`\"".contains(&byte))
        {
            return Err(
                "the URL holds a space, a quote or a character outside ASCII; write it with %",
            );
        }
        let url = Url {
            scheme,
            rest: rest.into(),
        };
        let (host, port) = url.host_and_port();
        let is_name = host
            .bytes()
            .all(|byte| byte.is_ascii_alphanumeric() || b"-._".contains(&byte));
        let is_bracketed =
            url.authority().starts_with('[') && host.parse::<std::net::Ipv6Addr>().is_ok();
        if host.is_empty() || !(is_name || is_bracketed) {
            return Err("the URL has no valid host");
        }
        if port.is_some_and(|port| !port.parse::<u16>().is_ok_and(|port| port > 0)) {
            return Err(
                "the URL's port is not a number from 1 to 65535; in a password, write / ? and # as %2F, %3F and %23",
            );
        }
        if scheme.is_mqtt() && !["", "/"].contains(&url.reveal_target()) {
            return Err("a broker's URL has no path or query; the topic is a field of its own");
        }
        Ok(url)
    }

    /// User info, authority, and the path with the query.
    fn parts(&self) -> (Option<&str>, &str, &str) {
        let (front, target) = self
            .rest
            .split_at(self.rest.find(['/', '?']).unwrap_or(self.rest.len()));
        match front.rsplit_once('@') {
            Some((user_info, authority)) => (Some(user_info), authority, target),
            None => (None, front, target),
        }
    }

    fn host_and_port(&self) -> (&str, Option<&str>) {
        let authority = self.authority();
        let (host, port) = match authority.rsplit_once(':') {
            Some((host, port)) if !authority.ends_with(']') => (host, Some(port)),
            _ => (authority, None),
        };
        let unbracketed = host
            .strip_prefix('[')
            .and_then(|host| host.strip_suffix(']'));
        (unbracketed.unwrap_or(host), port)
    }

    /// The host and the port, as written.
    pub fn authority(&self) -> &str {
        self.parts().1
    }

    pub fn host(&self) -> &str {
        self.host_and_port().0
    }

    pub fn port(&self) -> u16 {
        let written = self.host_and_port().1.and_then(|port| port.parse().ok());
        written.unwrap_or(self.scheme.name_and_port().1)
    }

    pub fn reveal_user_info(&self) -> Option<&str> {
        self.parts().0
    }

    /// The path and the query.
    pub fn reveal_target(&self) -> &str {
        self.parts().2
    }

    pub fn reveal(&self) -> String {
        format!("{}://{}", self.scheme.name_and_port().0, self.rest)
    }
}

impl fmt::Display for Url {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        write!(
            f,
            "{}://{}",
            self.scheme.name_and_port().0,
            self.authority()
        )
    }
}

impl fmt::Debug for Url {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        fmt::Display::fmt(self, f)
    }
}

#[cfg(test)]
mod tests {
    use super::*;
    use crate::{Endpoint, Secret, SecretData};

    #[track_caller]
    fn check(text: &str, expected: &str) {
        let found = match Url::parse(text) {
            Ok(url) => format!(
                "{url:?} {} {} {}",
                url.host(),
                url.port(),
                url.reveal_target()
            ),
            Err(cause) => cause.to_owned(),
        };
        assert!(found.starts_with(expected), "{found}");
    }

    #[test]
    fn a_url_is_taken_apart() {
        check("MQTTS://me:p@ss@broker/", "mqtts://broker broker 8883 /");
        check(
            "http://[::1]:81/a?key=b#c",
            "http://[::1]:81 ::1 81 /a?key=b",
        );
        check("https://[::1]", "https://[::1] ::1 443 ");
        check("broker:1883", "the URL has no known scheme");
        check("http://", "the URL has no valid host");
        check("mqtt://me:pa/ss@broker", "the URL's port");
        check("mqtt://broker/topic", "a broker's URL has no path");
    }

    #[test]
    fn debug_output_holds_no_secret() {
        let content =
            SecretData::select([("token".into(), b"hush".into()), ("other".into(), vec![])]);
        let endpoint = Endpoint {
            url: Url::parse("https://hush:hush@host/hush?hush").unwrap(),
            secret: Some(Secret {
                name: "s".into(),
                content,
            }),
        };
        assert_eq!(
            format!("{endpoint:?}"),
            r#"Endpoint { url: https://host, secret: Some(Secret { name: "s", content: Ok({"token"}) }) }"#
        );
    }
}
