//! The CA that one party trusts, and the certificate or token that it presents. They can be
//! replaced while in use.

use std::sync::atomic::{AtomicBool, Ordering};
use std::sync::{Arc, PoisonError, RwLock};
use std::time::{Duration, SystemTime};
use std::{fmt, io};

use rustls::client::Resumption;
use rustls::pki_types::pem::PemObject;
use rustls::pki_types::{CertificateDer, PrivateKeyDer, UnixTime};
use rustls::server::danger::ClientCertVerifier;
use rustls::server::{NoServerSessionStorage, WebPkiClientVerifier};
use rustls::{ClientConfig, RootCertStore, ServerConfig};
use tonic::metadata::AsciiMetadataValue;

use super::authority::{seconds, sha256};
use super::connection::{Connection, Stream, connect, explain};
use super::{Files, Identity, Role, file};

/// The message names files and lines, but never quotes their content, which may be secret.
#[derive(Debug, thiserror::Error)]
#[error("{0}")]
pub struct AccessError(pub String);

/// Clones share their content, so [`Credentials::replace`] affects them all.
#[derive(Clone)]
pub struct Credentials(Arc<RwLock<Arc<Loaded>>>);

pub(super) struct Loaded {
    pub client: Arc<ClientConfig>,
    /// `None` if there is no certificate.
    pub server: Option<Arc<ServerConfig>>,
    /// Set once a CA or a token is no longer trusted. That ends all connections that were made with
    /// this content.
    pub is_withdrawn: Arc<AtomicBool>,
    roots: Arc<RootCertStore>,
    verifier: Arc<dyn ClientCertVerifier>,
    chain: Vec<CertificateDer<'static>>,
    token_digests: Vec<(Role, String)>,
    authorization: Option<AsciiMetadataValue>,
}

impl Credentials {
    /// Of the files, only the CA's certificate is required.
    pub fn new(files: &Files) -> Result<Self, AccessError> {
        Ok(Credentials(Arc::new(RwLock::new(Arc::new(load(files)?)))))
    }

    /// Loads new files for the same identity. Open connections continue, unless a CA or a token has
    /// been removed.
    pub fn replace(&self, files: &Files) -> Result<(), AccessError> {
        let mut new = load(files)?;
        let mut old = self.0.write().unwrap_or_else(PoisonError::into_inner);
        if new.identity() != old.identity() {
            let cause = format!("{} names somebody else than before", file::CERTIFICATE);
            return Err(AccessError(cause));
        }
        if old
            .roots
            .roots
            .iter()
            .all(|root| new.roots.roots.contains(root))
            && old
                .token_digests
                .iter()
                .all(|token| new.token_digests.contains(token))
        {
            new.is_withdrawn = old.is_withdrawn.clone();
        } else {
            old.is_withdrawn.store(true, Ordering::Relaxed);
        }
        *old = Arc::new(new);
        Ok(())
    }

    pub(super) fn current(&self) -> Arc<Loaded> {
        self.0
            .read()
            .unwrap_or_else(PoisonError::into_inner)
            .clone()
    }

    /// Makes the client's handshake. Fails unless the other end of `stream` proves that it is
    /// `node`.
    pub async fn secure(
        &self,
        node: &str,
        stream: impl Stream + 'static,
    ) -> io::Result<Connection> {
        connect(&self.current(), node, stream).await
    }

    pub fn identity(&self) -> Option<Identity> {
        self.current().identity()
    }

    /// Checks that a peer that trusts the same CA, and whose clock says `time`, would accept our
    /// certificate.
    pub fn check_own(&self, time: SystemTime) -> Result<(), String> {
        let loaded = self.current();
        let (own, intermediates) = loaded.chain.split_first().ok_or("there is none")?;
        let time = UnixTime::since_unix_epoch(Duration::from_secs(seconds(time)));
        loaded
            .verifier
            .verify_client_cert(own, intermediates, time)
            .map(drop)
            .map_err(|error| explain(&error))
    }

    /// Returns the roles that `token` grants. It compares digests, so its timing reveals nothing
    /// about a valid token.
    pub fn roles_of(&self, token: &[u8]) -> Vec<Role> {
        let (loaded, digest) = (self.current(), sha256(token));
        let matches = loaded
            .token_digests
            .iter()
            .filter(|(_, known)| *known == digest);
        matches.map(|(role, _)| *role).collect()
    }

    pub fn authorization(&self) -> Option<AsciiMetadataValue> {
        self.current().authorization.clone()
    }
}

impl fmt::Debug for Credentials {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.debug_struct("Credentials").finish_non_exhaustive()
    }
}

impl Loaded {
    fn identity(&self) -> Option<Identity> {
        Identity::of(self.chain.first()?)
    }
}

fn file_error(name: &str, cause: impl fmt::Display) -> AccessError {
    AccessError(format!("{name} {cause}"))
}

fn load(files: &Files) -> Result<Loaded, AccessError> {
    let unusable =
        |name, error: &dyn fmt::Display| file_error(name, format!("is unusable: {error}"));
    // This provider is deprecated for its lack of post-quantum key exchange, but the alternative is
    // far larger.
    #[allow(deprecated)]
    let provider = Arc::new(rustls::crypto::ring::default_provider());
    let mut roots = RootCertStore::empty();
    for certificate in certificates(files, file::AUTHORITY)? {
        roots
            .add(certificate)
            .map_err(|error| unusable(file::AUTHORITY, &error))?;
    }
    let roots = Arc::new(roots);
    // Applications and probes have no certificate. The agent authorizes each of their requests.
    let verifier = WebPkiClientVerifier::builder_with_provider(roots.clone(), provider.clone())
        .allow_unauthenticated()
        .build()
        .map_err(|error| unusable(file::AUTHORITY, &error))?;
    let bad_key = |error| match error {
        rustls::Error::InconsistentKeys(_) => {
            file_error(file::KEY, format!("is not that of {}", file::CERTIFICATE))
        }
        other => unusable(file::KEY, &other),
    };
    let client = ClientConfig::builder_with_provider(provider.clone())
        .with_safe_default_protocol_versions()
        .map_err(bad_key)?
        .with_root_certificates(roots.clone());

    // No session is resumed, so that each connection's certificate is checked afresh.
    let (mut client, server, chain) = if files.contains_key(file::CERTIFICATE) {
        let chain = certificates(files, file::CERTIFICATE)?;
        let key = PrivateKeyDer::from_pem_slice(text(files, file::KEY).as_bytes())
            .map_err(|_| file_error(file::KEY, "holds no private key in PEM"))?;
        let mut server = ServerConfig::builder_with_provider(provider)
            .with_safe_default_protocol_versions()
            .map_err(bad_key)?
            .with_client_cert_verifier(verifier.clone())
            .with_single_cert(chain.clone(), key.clone_key())
            .map_err(bad_key)?;
        server.alpn_protocols = vec![b"h2".into(), b"http/1.1".into(), b"http/1.0".into()];
        server.session_storage = Arc::new(NoServerSessionStorage {});
        server.send_tls13_tickets = 0;
        let client = client
            .with_client_auth_cert(chain.clone(), key)
            .map_err(bad_key)?;
        (client, Some(Arc::new(server)), chain)
    } else {
        (client.with_no_client_auth(), None, Vec::new())
    };
    client.resumption = Resumption::disabled();
    Ok(Loaded {
        client: Arc::new(client),
        server,
        is_withdrawn: Arc::default(),
        roots,
        verifier,
        chain,
        token_digests: token_digests(text(files, file::TOKEN_DIGESTS))?,
        authorization: authorization(text(files, file::TOKEN).trim())?,
    })
}

fn text<'a>(files: &'a Files, name: &str) -> &'a str {
    files
        .get(name)
        .map_or("", |text| text.trim_start_matches('\u{feff}'))
}

fn certificates(files: &Files, name: &str) -> Result<Vec<CertificateDer<'static>>, AccessError> {
    CertificateDer::pem_slice_iter(text(files, name).as_bytes())
        .collect::<Result<Vec<_>, _>>()
        .ok()
        .filter(|certificates| !certificates.is_empty())
        .ok_or_else(|| file_error(name, "holds no certificate in PEM"))
}

fn token_digests(text: &str) -> Result<Vec<(Role, String)>, AccessError> {
    let parse = |line: &str| {
        let mut words = line.split_whitespace();
        let (role, digest) = (words.next()?, words.next()?);
        let role = Role::ALL.into_iter().find(|known| known.as_str() == role)?;
        (digest.len() == 64 && digest.bytes().all(|byte| byte.is_ascii_hexdigit()))
            .then(|| (role, digest.to_ascii_lowercase()))
    };
    let lines = text
        .lines()
        .zip(1..)
        .filter(|(line, _)| !line.trim().is_empty());
    let digests = lines.map(|(line, number)| {
        parse(line).ok_or_else(|| {
            let cause = format!("line {number} is not `sender` or `reader`, and then a SHA-256");
            file_error(file::TOKEN_DIGESTS, cause)
        })
    });
    digests.collect()
}

fn authorization(token: &str) -> Result<Option<AsciiMetadataValue>, AccessError> {
    if token.is_empty() {
        return Ok(None);
    }
    let mut value = AsciiMetadataValue::try_from(format!("Bearer {token}"))
        .map_err(|_| file_error(file::TOKEN, "has characters that a header cannot hold"))?;
    value.set_sensitive(true);
    Ok(Some(value))
}
