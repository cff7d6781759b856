//! The Kubernetes Secret that a `secretRef` names.

use std::collections::BTreeMap;
use std::fmt;
use std::sync::Arc;

#[derive(Clone, Debug, PartialEq, Eq)]
pub struct Secret {
    pub name: Arc<str>,
    pub content: SecretContent,
}

/// A Secret's entries, or why they cannot be used. The error is worded to follow the Secret's name.
pub type SecretContent = Result<SecretData, Arc<str>>;

/// The entries of a Secret that have one of the [`KEYS`](Self::KEYS). No other entry is sent to an
/// agent.
#[derive(Clone, PartialEq, Eq)]
pub struct SecretData(Arc<BTreeMap<String, Vec<u8>>>);

impl SecretData {
    pub const KEYS: [&str; 7] = [
        "username", "password", "token", "ca.crt", "tls.crt", "tls.key", "url",
    ];

    /// Keeps the entries with known keys. It is an error if there are none.
    pub fn select(entries: impl IntoIterator<Item = (String, Vec<u8>)>) -> SecretContent {
        let entries = entries.into_iter();
        let known: BTreeMap<_, _> = entries
            .filter(|(key, _)| Self::KEYS.contains(&key.as_str()))
            .collect();
        if known.is_empty() {
            Err(format!("has none of the keys {}", Self::KEYS.join(", ")).into())
        } else {
            Ok(SecretData(Arc::new(known)))
        }
    }

    pub fn reveal(&self) -> &BTreeMap<String, Vec<u8>> {
        &self.0
    }
}

impl fmt::Debug for SecretData {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.debug_set().entries(self.0.keys()).finish()
    }
}

impl Secret {
    pub fn missing(name: &str) -> Self {
        Secret {
            name: name.into(),
            content: Err("is missing".into()),
        }
    }

    pub fn data(&self) -> Result<&SecretData, String> {
        self.content
            .as_ref()
            .map_err(|cause| format!("the Secret `{}` {cause}", self.name))
    }
}
