//! A run's certificates. The key of the run's CA is discarded once they are issued, so that CA can
//! sign nothing else.

use std::time::SystemTime;

use k8s_openapi::api::core::v1::{Secret, SecretVolumeSource};
use kube::Api;
use kube::api::ObjectMeta;
use leafward_client::access::{
    AccessError, Authority, Credentials, Files, Identity, Role, file, new_token, token_line,
};

use super::input::key_to_path;
use crate::control::CLIENT_FOLDER;
use crate::identity::secret_files;
use crate::k8s::{create, describe_error, partial};

const CLIENT_FILES: [&str; 4] = [file::AUTHORITY, file::CERTIFICATE, file::KEY, file::TOKEN];

/// Returns the Secret's key for a file of `holder`, or with `None`, of the client. One Secret holds
/// all files of a run, and each pod mounts only its own.
fn key_of(holder: Option<&str>, name: &str) -> String {
    match (holder, name) {
        (_, file::AUTHORITY | file::TOKEN | file::TOKEN_DIGESTS) => name.to_owned(),
        (Some(holder), _) => format!("server.{holder}.{name}"),
        (None, _) => format!("client.{name}"),
    }
}

/// Selects the files that the pod of `holder` may read.
pub fn volume(secret_name: &str, holder: &str, is_client_too: bool) -> SecretVolumeSource {
    let own = [
        file::AUTHORITY,
        file::CERTIFICATE,
        file::KEY,
        file::TOKEN_DIGESTS,
    ]
    .map(|name| key_to_path(&key_of(Some(holder), name), name));
    let mut items = own.to_vec();
    if is_client_too {
        let item = |name| key_to_path(&key_of(None, name), &format!("{CLIENT_FOLDER}/{name}"));
        items.extend(CLIENT_FILES.map(item));
    }
    partial!(SecretVolumeSource {
        secret_name: secret_name,
        items: items
    })
}

fn generate(holders: &[&str]) -> Result<Files, AccessError> {
    let now = SystemTime::now();
    let (authority, token) = (Authority::generate(now)?, new_token()?);
    let digests = Role::ALL.map(|role| token_line(role, &token)).concat();
    let mut all = Files::from([
        (file::TOKEN.into(), token),
        (file::TOKEN_DIGESTS.into(), digests),
    ]);
    for holder in holders.iter().copied().map(Some).chain([None]) {
        let identity = holder.map_or(Identity::Operator, |name| Identity::Node(name.into()));
        for (name, text) in authority.issue(&identity, &[], now)? {
            all.insert(key_of(holder, &name), text);
        }
    }
    Ok(all)
}

/// Caches the operator's credentials from the Secret that was read last.
#[derive(Default)]
pub struct CredentialCache(Option<(String, Credentials)>);

impl CredentialCache {
    /// Creates the Secret, with a certificate for each of `holders`, unless it exists.
    pub async fn provide(
        &mut self,
        api: &Api<Secret>,
        metadata: ObjectMeta,
        holders: &[&str],
    ) -> Result<(), String> {
        let name = metadata.name.as_deref().unwrap_or_default();
        if self.find(api, name).await?.is_some() {
            return Ok(());
        }
        let secret = partial!(Secret {
            metadata: metadata,
            immutable: true,
            string_data: generate(holders).map_err(|error| error.to_string())?,
        });
        create(api, &secret).await
    }

    pub async fn find(
        &mut self,
        api: &Api<Secret>,
        name: &str,
    ) -> Result<Option<Credentials>, String> {
        if let Some((_, credentials)) = self.0.as_ref().filter(|(known, _)| known == name) {
            return Ok(Some(credentials.clone()));
        }
        let failure = |cause| format!("cannot read the Secret {name}: {cause}");
        let found = api.get_opt(name).await.map_err(|error| match error {
            // The message of a decoding error may quote the Secret.
            kube::Error::SerdeError(_) => failure("it is malformed".into()),
            other => failure(describe_error(&other)),
        })?;
        let Some(mut all) = found.as_ref().map(secret_files) else {
            return Ok(None);
        };
        let own = CLIENT_FILES
            .iter()
            .filter_map(|&name| Some((name.to_owned(), all.remove(&key_of(None, name))?)));
        let credentials =
            Credentials::new(&own.collect()).map_err(|error| failure(error.to_string()))?;
        self.0 = Some((name.to_owned(), credentials.clone()));
        Ok(Some(credentials))
    }
}

#[cfg(test)]
mod tests {
    use super::*;
    use crate::control::JOB_NAME;

    #[test]
    fn a_pod_gets_its_own_key_and_only_the_runner_the_token() {
        let all = generate(&["hall", "client", JOB_NAME]).unwrap();
        let mounted = |holder, is_client_too| -> Vec<&String> {
            let items = volume("s", holder, is_client_too).items.unwrap();
            items.iter().map(|item| &all[&item.key]).collect()
        };
        let key_count = |texts: Vec<&String>| {
            texts
                .iter()
                .filter(|text| text.contains("PRIVATE KEY"))
                .count()
        };
        assert_eq!(key_count(all.values().collect()), 4);
        assert_eq!(key_count(mounted("client", false)), 1);
        assert_eq!(key_count(mounted(JOB_NAME, true)), 2);
        assert!(!mounted("client", false).contains(&&all[file::TOKEN]));
        assert!(mounted(JOB_NAME, true).contains(&&all[file::TOKEN]));
    }
}
