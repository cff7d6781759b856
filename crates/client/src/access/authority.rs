//! A Topology's certificate authority, and its bearer tokens.

use std::collections::BTreeMap;
use std::time::{Duration, SystemTime, UNIX_EPOCH};

use rcgen::{
    BasicConstraints, CertificateParams, DnType, ExtendedKeyUsagePurpose, IsCa, Issuer, KeyPair,
    KeyUsagePurpose, SanType, SerialNumber,
};
use ring::digest::{SHA256, digest};
use ring::rand::SystemRandom;

use super::identity::server_name;
use super::{AccessError, Credentials, Identity, Role, file};

const DAY_SECONDS: u64 = 24 * 60 * 60;
/// Certificates are valid from well in the past. A Raspberry Pi has no battery for its clock, which
/// restarts from the time of the last shutdown.
const BACKDATING: Duration = Duration::from_secs(365 * DAY_SECONDS);
const LEAF_LIFE: Duration = Duration::from_secs(90 * DAY_SECONDS);
/// A certificate with less than this time left is renewed, so the operator may be down for this
/// long.
const LEAF_OVERLAP: Duration = Duration::from_secs(60 * DAY_SECONDS);
const AUTHORITY_LIFE: Duration = Duration::from_secs(3650 * DAY_SECONDS);
/// Devices hold copies of the CA's certificate, and have this long to fetch the renewed one.
const AUTHORITY_OVERLAP: Duration = Duration::from_secs(1825 * DAY_SECONDS);

const AUTHORITY_KEY_FILE: &str = "ca.key";
/// Holds the CA's expiry in seconds since 1970, which saves parsing the certificate.
const AUTHORITY_EXPIRY_FILE: &str = "expires";

/// File contents by name: the files of a folder, or the data of a Secret.
pub type Files = BTreeMap<String, String>;

pub struct Authority {
    key: KeyPair,
    certificate_pem: String,
    expiry_seconds: u64,
}

impl From<rcgen::Error> for AccessError {
    fn from(error: rcgen::Error) -> Self {
        AccessError(format!("cannot make a certificate: {error}"))
    }
}

impl Authority {
    pub fn generate(now: SystemTime) -> Result<Self, AccessError> {
        Authority::certify(KeyPair::generate()?, now)
    }

    /// Loads a CA, and renews its certificate if that is due. The key and the name stay the same,
    /// so the old and the new certificate trust the same peers, and nodes can be updated in any
    /// order.
    pub fn load(files: &Files, now: SystemTime) -> Result<Self, AccessError> {
        let key = files
            .get(AUTHORITY_KEY_FILE)
            .and_then(|pem| KeyPair::from_pem(pem).ok())
            .ok_or_else(|| AccessError(format!("{AUTHORITY_KEY_FILE} holds no private key")))?;
        let expiry_seconds = files
            .get(AUTHORITY_EXPIRY_FILE)
            .and_then(|text| text.parse().ok())
            .filter(|expiry| *expiry > seconds(now + AUTHORITY_OVERLAP));
        match (files.get(file::AUTHORITY), expiry_seconds) {
            (Some(certificate_pem), Some(expiry_seconds)) => Ok(Authority {
                key,
                certificate_pem: certificate_pem.clone(),
                expiry_seconds,
            }),
            _ => Authority::certify(key, now),
        }
    }

    fn certify(key: KeyPair, now: SystemTime) -> Result<Self, AccessError> {
        Ok(Authority {
            certificate_pem: own_params(&key, now)?.self_signed(&key)?.pem(),
            expiry_seconds: seconds(now + AUTHORITY_LIFE),
            key,
        })
    }

    /// The files to store, including the CA's private key.
    pub fn files(&self) -> Files {
        Files::from([
            (file::AUTHORITY.into(), self.certificate_pem.clone()),
            (AUTHORITY_KEY_FILE.into(), self.key.serialize_pem()),
            (
                AUTHORITY_EXPIRY_FILE.into(),
                self.expiry_seconds.to_string(),
            ),
        ])
    }

    pub fn certificate_pem(&self) -> &str {
        &self.certificate_pem
    }

    /// Returns a new key, its certificate and the CA's certificate. `hosts` are the DNS names under
    /// which applications may reach a node.
    pub fn issue(
        &self,
        identity: &Identity,
        hosts: &[String],
        now: SystemTime,
    ) -> Result<Files, AccessError> {
        let mut params = params("Leafward", now, LEAF_LIFE)?;
        params.use_authority_key_identifier_extension = true;
        params.key_usages = vec![KeyUsagePurpose::DigitalSignature];
        params.extended_key_usages = vec![ExtendedKeyUsagePurpose::ClientAuth];
        params.subject_alt_names = vec![SanType::URI(identity.uri().try_into()?)];
        if let Identity::Node(name) = identity {
            params.insert_extended_key_usage(ExtendedKeyUsagePurpose::ServerAuth);
            for host in hosts.iter().cloned().chain([server_name(name)]) {
                params
                    .subject_alt_names
                    .push(SanType::DnsName(host.try_into()?));
            }
        }
        let key = KeyPair::generate()?;
        let issuer = Issuer::new(own_params(&self.key, now)?, &self.key);
        Ok(Files::from([
            (file::AUTHORITY.into(), self.certificate_pem.clone()),
            (
                file::CERTIFICATE.into(),
                params.signed_by(&key, &issuer)?.pem(),
            ),
            (file::KEY.into(), key.serialize_pem()),
        ]))
    }

    /// Returns the key and the certificate in `old` if they are valid and not due for renewal, and
    /// otherwise issues new ones.
    pub fn renew(
        &self,
        old: Option<&Files>,
        identity: &Identity,
        hosts: &[String],
        now: SystemTime,
    ) -> Result<Files, AccessError> {
        let mut kept = old.cloned().unwrap_or_default();
        kept.retain(|name, _| name == file::CERTIFICATE || name == file::KEY);
        kept.insert(file::AUTHORITY.into(), self.certificate_pem.clone());
        let is_good = Credentials::new(&kept).is_ok_and(|credentials| {
            credentials.identity().as_ref() == Some(identity)
                && credentials.check_own(now).is_ok()
                && credentials.check_own(now + LEAF_OVERLAP).is_ok()
        });
        if is_good {
            Ok(kept)
        } else {
            self.issue(identity, hosts, now)
        }
    }
}

fn own_params(key: &KeyPair, now: SystemTime) -> Result<CertificateParams, AccessError> {
    let name = format!("Leafward CA {}", &sha256(key.public_key_raw())[..16]);
    let mut params = params(&name, now, AUTHORITY_LIFE)?;
    params.is_ca = IsCa::Ca(BasicConstraints::Constrained(0));
    params.key_usages = vec![KeyUsagePurpose::KeyCertSign];
    Ok(params)
}

fn params(name: &str, now: SystemTime, life: Duration) -> Result<CertificateParams, AccessError> {
    let date = |time| rcgen::date_time_ymd(1970, 1, 1) + Duration::from_secs(seconds(time));
    let mut params = CertificateParams::default();
    params.distinguished_name.push(DnType::CommonName, name);
    params.serial_number = Some(SerialNumber::from_slice(&random_bytes()?[..16]));
    (params.not_before, params.not_after) = (date(now - BACKDATING), date(now + life));
    Ok(params)
}

pub(super) fn seconds(time: SystemTime) -> u64 {
    time.duration_since(UNIX_EPOCH)
        .map_or(0, |since| since.as_secs())
}

fn random_bytes() -> Result<[u8; 32], AccessError> {
    ring::rand::generate(&SystemRandom::new())
        .map(|random| random.expose())
        .map_err(|_| AccessError("the system gives no random numbers".into()))
}

fn hexadecimal(bytes: &[u8]) -> String {
    bytes.iter().map(|byte| format!("{byte:02x}")).collect()
}

pub(super) fn sha256(bytes: &[u8]) -> String {
    hexadecimal(digest(&SHA256, bytes).as_ref())
}

pub fn new_token() -> Result<String, AccessError> {
    Ok(hexadecimal(&random_bytes()?))
}

/// The line of [`file::TOKEN_DIGESTS`] for a token. An agent stores only this digest, and never the
/// token.
pub fn token_line(role: Role, token: &str) -> String {
    format!("{} {}\n", role.as_str(), sha256(token.trim().as_bytes()))
}
