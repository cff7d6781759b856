//! A URL that keeps its credentials, path and query out of logs and messages.

use std::fmt;
use std::sync::Arc;

use url::{ParseError, Position};

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Scheme {
    Http,
    Https,
    Mqtt,
    Mqtts,
}

impl Scheme {
    const ALL: [Scheme; 4] = [Scheme::Http, Scheme::Https, Scheme::Mqtt, Scheme::Mqtts];

    pub fn name(self) -> &'static str {
        match self {
            Scheme::Http => "http",
            Scheme::Https => "https",
            Scheme::Mqtt => "mqtt",
            Scheme::Mqtts => "mqtts",
        }
    }

    fn default_port(self) -> u16 {
        match self {
            Scheme::Http => 80,
            Scheme::Https => 443,
            Scheme::Mqtt => 1883,
            Scheme::Mqtts => 8883,
        }
    }

    pub fn is_tls(self) -> bool {
        matches!(self, Scheme::Https | Scheme::Mqtts)
    }

    pub fn is_mqtt(self) -> bool {
        matches!(self, Scheme::Mqtt | Scheme::Mqtts)
    }
}

/// The URL of a broker, a webhook or a file to download.
///
/// `Display` and `Debug` show only the scheme, and the host and port as the user wrote them. That
/// text is part of a topology's revision and of metric labels, so it must never be normalized. The
/// methods whose names begin with `reveal` return text that may be secret.
#[derive(Clone, PartialEq, Eq)]
pub struct Url {
    pub scheme: Scheme,
    parts: Arc<Parts>,
}

#[derive(PartialEq, Eq)]
struct Parts {
    /// The text between `://` and the fragment, as written.
    written: Box<str>,
    /// The host and the port, as written.
    authority: Box<str>,
    has_login: bool,
    /// Has a scheme that the URL standard does not know. Under `http`, the standard would end a
    /// password at a backslash, and refuse a host such as `service.2024`.
    parsed: url::Url,
}

const URL_MAX_BYTES: usize = 4096;
const BAD_HOST: &str = "the URL has no valid host";
const BAD_PORT: &str = "the URL's port is not a number from 1 to 65535; in a password, write / ? and # as %2F, %3F and %23";

impl Url {
    /// The error quotes nothing of the text.
    pub fn parse(text: &str) -> Result<Url, &'static str> {
        if text.len() > URL_MAX_BYTES {
            return Err("the URL is over the limit of 4096 bytes");
        }
        let (name, rest) = text.trim().split_once("://").unwrap_or_default();
        let scheme = Scheme::ALL.into_iter()
            .find(|scheme| scheme.name().eq_ignore_ascii_case(name))
            .ok_or("the URL has no known scheme; a broker's starts with mqtt:// or mqtts://, and a webhook's with http:// or https://")?;
        let written = rest.split('#').next().unwrap_or_default();
        if written.contains(|c: char| !c.is_ascii_graphic() || "<>`\"".contains(c)) {
            return Err(
                "the URL holds a space, a quote or a character outside ASCII; write it with %",
            );
        }
        let (front, target) = written.split_at(written.find(['/', '?']).unwrap_or(written.len()));
        let (login, authority) = front.split_at(front.rfind('@').map_or(0, |at| at + 1));
        let standard = format!("any://{login}{}{target}", standard_form(authority));
        let parsed = url::Url::parse(&standard).map_err(|error| match error {
            ParseError::InvalidPort => BAD_PORT,
            _ => BAD_HOST,
        })?;
        let is_in_name = |c: char| c.is_ascii_alphanumeric() || "-._".contains(c);
        if !parsed
            .host_str()
            .is_some_and(|host| host.starts_with('[') || host.chars().all(is_in_name))
        {
            return Err(BAD_HOST);
        }
        if parsed.port() == Some(0) || authority.ends_with(':') {
            return Err(BAD_PORT);
        }
        if scheme.is_mqtt() && !["", "/"].contains(&target) {
            return Err("a broker's URL has no path or query; the topic is a field of its own");
        }
        let parts = Arc::new(Parts {
            written: written.into(),
            authority: authority.into(),
            has_login: !login.is_empty(),
            parsed,
        });
        Ok(Url { scheme, parts })
    }

    /// Returns the host and the port, as written.
    pub fn authority(&self) -> &str {
        &self.parts.authority
    }

    /// Returns a name or an IP address, without brackets.
    pub fn host(&self) -> &str {
        let host = self.parts.parsed.host_str().unwrap_or_default();
        host.trim_matches(['[', ']'])
    }

    pub fn port(&self) -> u16 {
        self.parts
            .parsed
            .port()
            .unwrap_or(self.scheme.default_port())
    }

    /// Returns the user name and the password, both percent-encoded.
    pub fn reveal_login(&self) -> Option<[&str; 2]> {
        let url = &self.parts.parsed;
        self.parts
            .has_login
            .then(|| [url.username(), url.password().unwrap_or_default()])
    }

    /// Returns the path and the query.
    pub fn reveal_target(&self) -> &str {
        &self.parts.parsed[Position::BeforePath..]
    }

    /// Returns the whole URL as written, but for its fragment.
    pub fn reveal(&self) -> String {
        format!("{}://{}", self.scheme.name(), self.parts.written)
    }
}

/// Rewrites two forms that stored URLs may have, and that the URL standard refuses: a port with a
/// plus sign, and brackets around a host that is not an IPv6 address.
fn standard_form(authority: &str) -> String {
    let (host, port) = authority
        .rsplit_once(':')
        .and_then(|(host, port)| Some((host, format!(":{}", port.parse::<u16>().ok()?))))
        .unwrap_or((authority, String::new()));
    let name = host
        .strip_prefix('[')
        .and_then(|host| host.strip_suffix(']'));
    name.filter(|name| !name.contains(':'))
        .unwrap_or(host)
        .to_owned()
        + &port
}

impl fmt::Display for Url {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        write!(f, "{}://{}", self.scheme.name(), self.authority())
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
    fn the_host_and_the_port_are_shown_as_written() {
        for (text, host, port) in [
            ("http://Hook.Example:80", "Hook.Example", 80),
            ("https://h:0443", "h", 443),
            ("http://h:+81", "h", 81),
            ("mqtt://[0:0::1]:1883", "::1", 1883),
            ("mqtt://[10.0.0.1]:1", "10.0.0.1", 1),
            ("http://service.2024", "service.2024", 80),
            ("http://xn--_.", "xn--_.", 80),
        ] {
            let url = Url::parse(text).unwrap();
            assert_eq!((url.host(), url.port()), (host, port));
            assert_eq!([url.to_string(), url.reveal()], [text; 2]);
        }
    }

    #[test]
    fn a_backslash_does_not_end_the_login() {
        let text = r"http://plant\me:p@ss:@host/a\b";
        let url = Url::parse(text).unwrap();
        assert_eq!((url.host(), url.reveal_target()), ("host", r"/a\b"));
        assert_eq!(url.reveal_login(), Some(["plant%5Cme", "p%40ss%3A"]));
        assert_eq!(url.reveal(), text);
    }

    /// An older agent would refuse these, so a newer one must not send them to it.
    #[test]
    fn leniencies_of_the_url_standard_are_refused() {
        for text in ["http://h:", "http://h:0", "http://h:65536", "http://h:++1"] {
            check(text, BAD_PORT);
        }
        for text in [
            "http:///h",
            "http://a%41",
            "http://a,b",
            "http://[]",
            "http://me@:1",
        ] {
            check(text, BAD_HOST);
        }
        check("mqtt://broker/.", "a broker's URL has no path");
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
