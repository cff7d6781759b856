//! Accepts a server's certificate that today's rules reject for its form, if the user has pinned it.
//!
//! The commands in `mosquitto-tls(7)` make X.509 version 1 certificates, which name their host only
//! in the Common Name. No authority can vouch for such a certificate here, but the user can.

use std::sync::Arc;

use rustls::client::danger::{HandshakeSignatureValid, ServerCertVerified, ServerCertVerifier};
use rustls::client::{WebPkiServerVerifier, verify_server_name};
use rustls::crypto::{CryptoProvider, verify_tls13_signature_with_raw_key};
use rustls::pki_types::{CertificateDer, ServerName, SubjectPublicKeyInfoDer, UnixTime};
use rustls::server::ParsedCertificate;
use rustls::{CertificateError, DigitallySignedStruct, Error, RootCertStore, SignatureScheme};

/// A reason for which a certificate can be trusted only by pinning.
#[derive(Clone, Copy, Debug, PartialEq, thiserror::Error)]
pub enum Flaw {
    #[error("is an X.509 version 1 certificate, as the commands in mosquitto-tls(7) make")]
    Version1,
    #[error("has no subjectAltName, and a Common Name does not count")]
    NoName,
    #[error("is marked as that of an authority, as `openssl req -x509` does")]
    Authority,
}

impl Flaw {
    /// Returns the flaw that a failed verification has found, if it has found one.
    pub fn in_error(error: &Error) -> Option<Flaw> {
        match error {
            Error::InvalidCertificate(CertificateError::NotValidForNameContext {
                presented,
                ..
            }) if presented.is_empty() => Some(Flaw::NoName),
            Error::InvalidCertificate(CertificateError::Other(other)) => {
                match other.0.downcast_ref()? {
                    webpki::Error::UnsupportedCertVersion => Some(Flaw::Version1),
                    webpki::Error::CaUsedAsEndEntity => Some(Flaw::Authority),
                    _ => None,
                }
            }
            _ => None,
        }
    }
}

/// Returns the public key of a certificate of any version.
pub fn public_key(certificate: &CertificateDer<'_>) -> Option<SubjectPublicKeyInfoDer<'static>> {
    let anchor = webpki::anchor_from_trusted_cert(certificate).ok()?;
    Some(webpki::spki_for_anchor(&anchor))
}

/// Verifies as usual, with the given certificates as authorities. A certificate that is itself among
/// them may have a [`Flaw`] or an unknown issuer. The server must still prove that it has the key.
#[derive(Debug)]
pub struct PinningVerifier {
    usual: Arc<WebPkiServerVerifier>,
    trusted: Vec<CertificateDer<'static>>,
    provider: Arc<CryptoProvider>,
}

impl PinningVerifier {
    /// Returns `None` if none of the certificates can be read.
    pub fn new(
        trusted: Vec<CertificateDer<'static>>,
        provider: Arc<CryptoProvider>,
    ) -> Option<Self> {
        let mut roots = RootCertStore::empty();
        roots.add_parsable_certificates(trusted.iter().cloned());
        let usual = WebPkiServerVerifier::builder_with_provider(roots.into(), provider.clone());
        Some(PinningVerifier {
            usual: usual.build().ok()?,
            trusted,
            provider,
        })
    }

    fn is_pinned(&self, certificate: &CertificateDer<'_>) -> bool {
        self.trusted.iter().any(|one| one == certificate)
    }

    fn pinned_key(
        &self,
        certificate: &CertificateDer<'_>,
    ) -> Option<SubjectPublicKeyInfoDer<'static>> {
        self.is_pinned(certificate)
            .then(|| public_key(certificate))?
    }
}

impl ServerCertVerifier for PinningVerifier {
    fn verify_server_cert(
        &self,
        certificate: &CertificateDer<'_>,
        intermediates: &[CertificateDer<'_>],
        name: &ServerName<'_>,
        ocsp: &[u8],
        now: UnixTime,
    ) -> Result<ServerCertVerified, Error> {
        let usual = &self.usual;
        let error = match usual.verify_server_cert(certificate, intermediates, name, ocsp, now) {
            Err(error) if self.is_pinned(certificate) => error,
            verdict => return verdict,
        };
        // A pinned certificate needs no authority. Its dates were checked before its issuer.
        let checked = match error {
            Error::InvalidCertificate(CertificateError::UnknownIssuer) => {
                verify_server_name(&ParsedCertificate::try_from(certificate)?, name)
            }
            other => Err(other),
        };
        match checked {
            Err(error) if Flaw::in_error(&error).is_none() => Err(error),
            _ => Ok(ServerCertVerified::assertion()),
        }
    }

    fn verify_tls12_signature(
        &self,
        message: &[u8],
        certificate: &CertificateDer<'_>,
        signed: &DigitallySignedStruct,
    ) -> Result<HandshakeSignatureValid, Error> {
        let Some(key) = self.pinned_key(certificate) else {
            return self
                .usual
                .verify_tls12_signature(message, certificate, signed);
        };
        let key = webpki::RawPublicKeyEntity::try_from(&key);
        let key = key.map_err(|_| CertificateError::BadEncoding)?;
        let schemes = self
            .provider
            .signature_verification_algorithms
            .mapping
            .iter();
        let is_valid = schemes
            .filter(|(scheme, _)| *scheme == signed.scheme)
            .flat_map(|(_, algorithms)| *algorithms)
            .any(|algorithm| {
                key.verify_signature(*algorithm, message, signed.signature())
                    .is_ok()
            });
        let verdict = is_valid.then(HandshakeSignatureValid::assertion);
        verdict.ok_or(CertificateError::BadSignature.into())
    }

    fn verify_tls13_signature(
        &self,
        message: &[u8],
        certificate: &CertificateDer<'_>,
        signed: &DigitallySignedStruct,
    ) -> Result<HandshakeSignatureValid, Error> {
        let algorithms = &self.provider.signature_verification_algorithms;
        match self.pinned_key(certificate) {
            Some(key) => verify_tls13_signature_with_raw_key(message, &key, signed, algorithms),
            None => self
                .usual
                .verify_tls13_signature(message, certificate, signed),
        }
    }

    fn supported_verify_schemes(&self) -> Vec<SignatureScheme> {
        self.usual.supported_verify_schemes()
    }
}

#[cfg(test)]
mod tests {
    use rcgen::{CertificateParams, CertifiedKey, DnType, Issuer, KeyPair, date_time_ymd};
    use rustls::pki_types::PrivateKeyDer;
    use rustls::sign::SingleCertAndKey;
    use rustls::version::{TLS12, TLS13};
    use rustls::{ServerConfig, SupportedProtocolVersion};
    use tokio_rustls::{TlsAcceptor, TlsConnector};

    use super::*;
    use crate::http::{describe_tls, tls_builder};

    /// Returns a certificate from an authority that nobody knows.
    fn made_for(names: &[&str], last_year: i32) -> CertifiedKey<KeyPair> {
        let mut authority = CertificateParams::default();
        authority
            .distinguished_name
            .push(DnType::CommonName, "authority");
        let issuer = Issuer::new(authority, KeyPair::generate().unwrap());
        let names = Vec::from_iter(names.iter().map(|name| name.to_string()));
        let mut params = CertificateParams::new(names).unwrap();
        params.not_after = date_time_ymd(last_year, 1, 1);
        let signing_key = KeyPair::generate().unwrap();
        let cert = params.signed_by(&signing_key, &issuer).unwrap();
        CertifiedKey { cert, signing_key }
    }

    /// Connects to `broker.test`, which shows the certificate of `shown` and signs with the key of
    /// `signer`.
    async fn connect(
        version: &'static SupportedProtocolVersion,
        [pinned, shown, signer]: [&CertifiedKey<KeyPair>; 3],
    ) -> Result<(), String> {
        let mut client = tls_builder(None).unwrap().with_no_client_auth();
        let provider = client.crypto_provider().clone();
        let verifier = PinningVerifier::new(vec![pinned.cert.der().clone()], provider.clone());
        client
            .dangerous()
            .set_certificate_verifier(Arc::new(verifier.unwrap()));
        let key = PrivateKeyDer::try_from(signer.signing_key.serialize_der()).unwrap();
        let key = provider.key_provider.load_private_key(key).unwrap();
        let identity = rustls::sign::CertifiedKey::new(vec![shown.cert.der().clone()], key);
        let server = ServerConfig::builder_with_provider(provider)
            .with_protocol_versions(&[version])
            .unwrap()
            .with_no_client_auth()
            .with_cert_resolver(Arc::new(SingleCertAndKey::from(identity)));
        let (near, far) = tokio::io::duplex(1 << 16);
        let name = ServerName::try_from("broker.test").unwrap();
        let (connected, _) = tokio::join!(
            TlsConnector::from(Arc::new(client)).connect(name, near),
            TlsAcceptor::from(Arc::new(server)).accept(far),
        );
        connected
            .map(drop)
            .map_err(|error| describe_tls(&error).unwrap())
    }

    #[tokio::test]
    async fn a_pin_excuses_only_the_form_of_that_one_certificate() {
        let (nameless, other) = (made_for(&[], 4000), made_for(&[], 4000));
        let (misnamed, expired) = (
            made_for(&["else.test"], 4000),
            made_for(&["broker.test"], 2000),
        );
        for version in [&TLS12, &TLS13] {
            assert_eq!(connect(version, [&nameless; 3]).await, Ok(()));
            assert!(connect(version, [&nameless, &other, &other]).await.is_err());
            let without_key = connect(version, [&nameless, &nameless, &other]).await;
            assert!(without_key.unwrap_err().contains("BadSignature"));
            let wrong_name = connect(version, [&misnamed; 3]).await;
            assert!(wrong_name.unwrap_err().contains("else.test"));
            let too_old = connect(version, [&expired; 3]).await;
            assert!(too_old.unwrap_err().contains("expired"));
        }
    }
}
