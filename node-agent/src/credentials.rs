//! Reads the login and the TLS settings of a source or a sink from its Secret and its URL.
//!
//! Every error is fit for a status, and holds nothing secret.

use leafward_client::http::tls_builder;
use leafward_endpoint::Endpoint;
use percent_encoding::percent_decode_str;
use rustls::pki_types::pem::PemObject;
use rustls::pki_types::{CertificateDer, PrivateKeyDer};
use rustls::{ClientConfig, RootCertStore};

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
    let authorities = entry("ca.crt")?.filter(|pem| !pem.is_empty());
    let builder = tls_builder(authorities.map(trusted_roots).transpose()?)?;
    match (entry("tls.crt")?, entry("tls.key")?) {
        (None, None) => Ok(builder.with_no_client_auth()),
        (Some(chain), Some(key)) => {
            let key = PrivateKeyDer::from_pem_slice(key)
                .map_err(|_| "the Secret's tls.key is not an unencrypted key in PEM")?;
            builder
                .with_client_auth_cert(certificates(chain, "tls.crt")?, key)
                .map_err(|error| {
                    format!("the Secret's tls.crt and tls.key cannot be used: {error}")
                })
        }
        _ => Err("the Secret has only one of tls.crt and tls.key".into()),
    }
}

fn trusted_roots(pem: &[u8]) -> Result<RootCertStore, String> {
    let mut roots = RootCertStore::empty();
    roots.add_parsable_certificates(certificates(pem, "ca.crt")?);
    if roots.is_empty() {
        return Err("the Secret's ca.crt holds no valid certificate".into());
    }
    Ok(roots)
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
