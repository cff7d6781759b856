//! Connections to brokers and webhooks, with the credentials of their Secrets.
//!
//! Every error is a cause fit for a status, and holds nothing secret.

use std::sync::Arc;
use std::time::Duration;

use leafward_endpoint::{Endpoint, Url};
use percent_encoding::percent_decode_str;
use rustls::pki_types::pem::PemObject;
use rustls::pki_types::{CertificateDer, PrivateKeyDer, ServerName};
use rustls::{CertificateError, ClientConfig, RootCertStore};
use tokio::io::{AsyncRead, AsyncWrite};
use tokio::net::TcpStream;
use tokio_rustls::TlsConnector;

const CONNECT_TIMEOUT: Duration = Duration::from_secs(10);
const RETRY_MIN: Duration = Duration::from_millis(100);
const RETRY_MAX: Duration = Duration::from_secs(5);
/// What MQTT allows.
const CREDENTIAL_MAX_BYTES: usize = u16::MAX as usize;

pub trait Stream: AsyncRead + AsyncWrite + Send + Unpin {}

impl<T: AsyncRead + AsyncWrite + Send + Unpin> Stream for T {}

/// The pauses between tries. Each is twice the last, up to five seconds.
#[derive(Default)]
pub struct Backoff(Duration);

impl Backoff {
    pub fn next_pause(&mut self) -> Duration {
        self.0 = (self.0 * 2).clamp(RETRY_MIN, RETRY_MAX);
        self.0
    }
}

/// The host's name is resolved anew each time.
pub async fn dial(endpoint: &Endpoint) -> Result<Box<dyn Stream>, String> {
    dial_for(endpoint, &[]).await
}

/// Offers `protocols` in the TLS handshake.
pub async fn dial_for(endpoint: &Endpoint, protocols: &[&[u8]]) -> Result<Box<dyn Stream>, String> {
    let url = &endpoint.url;
    let mut tls = tls_config(endpoint)?;
    if let Some(config) = &mut tls {
        config.alpn_protocols = protocols.iter().map(|name| name.to_vec()).collect();
    }
    let connect = async {
        let socket = TcpStream::connect((url.host(), url.port())).await;
        let socket = socket.map_err(|error| format!("cannot connect: {error}"))?;
        drop(socket.set_nodelay(true));
        let Some(config) = tls else {
            return Ok(Box::new(socket) as Box<dyn Stream>);
        };
        let name = ServerName::try_from(url.host().to_owned());
        let name = name.map_err(|_| "no certificate can name this host")?;
        let stream = TlsConnector::from(Arc::new(config))
            .connect(name, socket)
            .await;
        Ok(Box::new(stream.map_err(describe_handshake)?))
    };
    let timed_out = |_| {
        Err(format!(
            "cannot connect within {} s",
            CONNECT_TIMEOUT.as_secs()
        ))
    };
    tokio::time::timeout(CONNECT_TIMEOUT, connect)
        .await
        .unwrap_or_else(timed_out)
}

fn describe_handshake(error: std::io::Error) -> String {
    use CertificateError::{ExpiredContext, NotValidYetContext, UnknownIssuer};
    let cause = match error.get_ref().and_then(|inner| inner.downcast_ref()) {
        Some(rustls::Error::InvalidCertificate(UnknownIssuer)) => {
            "the server's certificate is from an unknown authority; put that authority's in the Secret, as ca.crt"
        }
        // The library's own text for these has the present time, so it would never stay the same.
        Some(rustls::Error::InvalidCertificate(
            ExpiredContext { .. } | NotValidYetContext { .. },
        )) => "by this node's clock, the server's certificate has expired or is not valid yet",
        _ => return format!("TLS failed: {error}"),
    };
    format!("TLS failed: {cause}")
}

fn entry<'a>(endpoint: &'a Endpoint, key: &str) -> Result<Option<&'a [u8]>, String> {
    let Some(secret) = &endpoint.secret else {
        return Ok(None);
    };
    Ok(secret.data()?.reveal().get(key).map(Vec::as_slice))
}

/// Without the line end that `echo` and editors add.
pub fn text_entry(endpoint: &Endpoint, key: &str) -> Result<Option<String>, String> {
    let as_text = |bytes| match str::from_utf8(bytes) {
        Ok(text) if text.len() <= CREDENTIAL_MAX_BYTES => {
            Ok(text.trim_end_matches(['\r', '\n']).to_owned())
        }
        _ => Err(format!("the Secret's {key} is not a text of under 64 KiB")),
    };
    entry(endpoint, key)?.map(as_text).transpose()
}

/// A user's name and password: the Secret's, or else the URL's.
pub fn login(endpoint: &Endpoint) -> Result<Option<(String, String)>, String> {
    let (url_name, url_password) = login_in(&endpoint.url).unzip();
    let name = text_entry(endpoint, "username")?.or(url_name);
    match (name, text_entry(endpoint, "password")?.or(url_password)) {
        (None, Some(_)) => Err("the Secret has a password, but no username".into()),
        (name, password) => Ok(name.map(|name| (name, password.unwrap_or_default()))),
    }
}

fn login_in(url: &Url) -> Option<(String, String)> {
    let info = url.reveal_user_info()?;
    let (name, password) = info.split_once(':').unwrap_or((info, ""));
    let decode = |text| percent_decode_str(text).decode_utf8_lossy().into_owned();
    Some((decode(name), decode(password)))
}

fn tls_config(endpoint: &Endpoint) -> Result<Option<ClientConfig>, String> {
    let authority = entry(endpoint, "ca.crt")?;
    if !endpoint.url.scheme.is_tls() {
        return Ok(None);
    }
    let mut roots = RootCertStore::empty();
    match authority.filter(|pem| !pem.is_empty()) {
        None => roots.extend(webpki_roots::TLS_SERVER_ROOTS.iter().cloned()),
        Some(pem) => {
            if roots
                .add_parsable_certificates(certificates(pem, "ca.crt")?)
                .0
                == 0
            {
                return Err("the Secret's ca.crt holds no valid certificate".into());
            }
        }
    }
    #[allow(
        deprecated,
        reason = "it lacks post-quantum key exchange, but the other is far larger"
    )]
    let provider = Arc::new(rustls::crypto::ring::default_provider());
    let builder = ClientConfig::builder_with_provider(provider)
        .with_safe_default_protocol_versions()
        .map_err(|error| error.to_string())?
        .with_root_certificates(roots);
    match (entry(endpoint, "tls.crt")?, entry(endpoint, "tls.key")?) {
        (None, None) => Ok(Some(builder.with_no_client_auth())),
        (Some(chain), Some(key)) => {
            let key = PrivateKeyDer::from_pem_slice(key)
                .map_err(|_| "the Secret's tls.key is not an unencrypted key in PEM")?;
            let config = builder.with_client_auth_cert(certificates(chain, "tls.crt")?, key);
            config
                .map(Some)
                .map_err(|error| format!("the Secret's tls.crt and tls.key are of no use: {error}"))
        }
        _ => Err("the Secret has only one of tls.crt and tls.key".into()),
    }
}

fn certificates(pem: &[u8], key: &str) -> Result<Vec<CertificateDer<'static>>, String> {
    let parsed: Result<Vec<_>, _> = CertificateDer::pem_slice_iter(pem).collect();
    parsed
        .ok()
        .filter(|all| !all.is_empty())
        .ok_or_else(|| format!("the Secret's {key} is not a certificate in PEM"))
}

#[cfg(test)]
mod tests {
    use leafward_endpoint::{Secret, SecretData};

    use super::*;

    #[track_caller]
    fn check(url: &str, entries: &[(&str, &str)], expected: &str) {
        let content = SecretData::select(
            entries
                .iter()
                .map(|(key, value)| ((*key).into(), (*value).into())),
        );
        let endpoint = Endpoint {
            url: Url::parse(url).unwrap(),
            secret: (!entries.is_empty()).then(|| Secret {
                name: "s".into(),
                content,
            }),
        };
        let found = match tls_config(&endpoint).and_then(|_| login(&endpoint)) {
            Ok(login) => login
                .map(|(name, password)| format!("{name} {password}"))
                .unwrap_or_default(),
            Err(cause) => cause,
        };
        assert_eq!(found, expected);
    }

    #[test]
    fn a_login_comes_from_the_secret_or_the_url() {
        check("mqtts://b", &[], "");
        check("mqtt://me:a%2Fb@b", &[], "me a/b");
        check("mqtt://me@b", &[("password", "word\r\n")], "me word");
    }

    #[test]
    fn a_secret_of_no_use_is_named_and_not_shown() {
        check(
            "mqtt://b",
            &[("password", "x")],
            "the Secret has a password, but no username",
        );
        check(
            "mqtts://b",
            &[("ca.crt", "x")],
            "the Secret's ca.crt is not a certificate in PEM",
        );
        check(
            "https://b",
            &[("tls.key", "x")],
            "the Secret has only one of tls.crt and tls.key",
        );
    }

    #[test]
    fn pauses_grow_to_five_seconds() {
        let mut backoff = Backoff::default();
        let pauses = [(); 8].map(|()| backoff.next_pause().as_millis());
        assert_eq!(pauses, [100, 200, 400, 800, 1600, 3200, 5000, 5000]);
    }
}
