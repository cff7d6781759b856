//! Reads the login and the TLS settings of a source or a sink from its Secret and its URL.
//!
//! Every error is fit for a status, and holds nothing secret.

use std::sync::Arc;

use leafward_client::http::tls_builder;
use leafward_client::pinning::{PinningVerifier, public_key};
use leafward_endpoint::Endpoint;
use percent_encoding::percent_decode_str;
use rustls::ClientConfig;
use rustls::crypto::CryptoProvider;
use rustls::pki_types::pem::PemObject;
use rustls::pki_types::{CertificateDer, PrivateKeyDer};
use rustls::sign::{CertifiedKey, SingleCertAndKey};

/// The longest text that an MQTT packet can hold.
const CREDENTIAL_MAX_BYTES: usize = u16::MAX as usize;

fn entry<'a>(endpoint: &'a Endpoint, key: &str) -> Result<Option<&'a [u8]>, String> {
    let Some(secret) = &endpoint.secret else {
        return Ok(None);
    };
    Ok(secret.data()?.reveal().get(key).map(Vec::as_slice))
}

/// Returns an entry of the Secret, without the trailing newline that `echo` and editors add.
pub fn text_entry(endpoint: &Endpoint, key: &str) -> Result<Option<String>, String> {
    let as_text = |bytes| match str::from_utf8(bytes) {
        Ok(text) if text.len() <= CREDENTIAL_MAX_BYTES => {
            Ok(text.trim_end_matches(['\r', '\n']).to_owned())
        }
        _ => Err(format!("the Secret's {key} is not a text of under 64 KiB")),
    };
    entry(endpoint, key)?.map(as_text).transpose()
}

/// Returns the user name and the password. Each comes from the Secret, or else from the URL.
pub fn login(endpoint: &Endpoint) -> Result<Option<[String; 2]>, String> {
    let in_url = |index: usize| {
        let encoded = endpoint.url.reveal_login()?[index];
        Some(percent_decode_str(encoded).decode_utf8_lossy().into_owned())
    };
    let name = text_entry(endpoint, "username")?.or(in_url(0));
    match (name, text_entry(endpoint, "password")?.or(in_url(1))) {
        (None, Some(_)) => Err("the Secret has a password, but no username".into()),
        (name, password) => Ok(name.map(|name| [name, password.unwrap_or_default()])),
    }
}

/// A URL without TLS ignores the Secret's certificates, and gets the default configuration.
pub fn tls_config(endpoint: &Endpoint) -> Result<ClientConfig, String> {
    let entry = |key| entry(endpoint, key).map(|pem| pem.filter(|_| endpoint.url.scheme.is_tls()));
    let builder = tls_builder(None)?;
    let provider = builder.crypto_provider().clone();
    let mut config = match (entry("tls.crt")?, entry("tls.key")?) {
        (None, None) => builder.with_no_client_auth(),
        (Some(chain), Some(key)) => {
            let identity = SingleCertAndKey::from(identity(chain, key, &provider)?);
            builder.with_client_cert_resolver(Arc::new(identity))
        }
        _ => return Err("the Secret has only one of tls.crt and tls.key".into()),
    };
    if let Some(pem) = entry("ca.crt")?.filter(|pem| !pem.is_empty()) {
        let verifier = PinningVerifier::new(certificates(pem, "ca.crt")?, provider);
        let verifier = verifier.ok_or("the Secret's ca.crt holds no valid certificate")?;
        config
            .dangerous()
            .set_certificate_verifier(Arc::new(verifier));
    }
    Ok(config)
}

/// Unlike the library's constructor, this takes an X.509 version 1 certificate. Whether that is good
/// enough is for the server to decide.
fn identity(chain: &[u8], key: &[u8], provider: &CryptoProvider) -> Result<CertifiedKey, String> {
    // OpenSSL has two formats for an encrypted key, and both have this word in their header.
    if String::from_utf8_lossy(key).contains("ENCRYPTED") {
        let advice = "remove that with `openssl pkey -in client.key -out tls.key`";
        return Err(format!("the Secret's tls.key has a passphrase; {advice}"));
    }
    let key = PrivateKeyDer::from_pem_slice(key)
        .map_err(|_| "the Secret's tls.key is not a key in PEM")?;
    let key = provider.key_provider.load_private_key(key);
    let key = key.map_err(|error| format!("the Secret's tls.key cannot be used: {error}"))?;
    let chain = certificates(chain, "tls.crt")?;
    let certified =
        public_key(&chain[0]).ok_or("the Secret's tls.crt is not a valid certificate")?;
    if key.public_key().is_some_and(|own| own != certified) {
        return Err("the Secret's tls.key is not the key of its tls.crt".into());
    }
    Ok(CertifiedKey::new(chain, key))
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
    use leafward_endpoint::{Secret, SecretData, Url};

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
            Ok(login) => login.map(|login| login.join(" ")).unwrap_or_default(),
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
    fn the_error_for_an_unusable_secret_names_the_key_but_not_its_content() {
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
}
