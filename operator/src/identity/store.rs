//! The Secrets of one Topology, on the API server.
//!
//! They are created and replaced, not applied: a write that raced another must fail, or two CAs
//! could each sign half of the tree.

use std::collections::BTreeMap;
use std::pin::pin;
use std::time::Duration;

use futures::StreamExt;
use k8s_openapi::ByteString;
use k8s_openapi::api::core::v1::Secret;

use kube::api::{ListParams, PartialObjectMeta};
use kube::runtime::{WatchStreamExt, watcher};
use kube::{Api, ResourceExt};
use leafward_client::access::Files;

use crate::fetch::Key;
use crate::k8s::{self, cannot, controlled_by, post_params};
use crate::names;

/// How often the certificates' age is looked at. It takes one read.
const CHECK_INTERVAL: Duration = Duration::from_secs(60 * 60);

#[derive(Clone)]
pub struct Store {
    api: Api<Secret>,
    metadata: Api<PartialObjectMeta<Secret>>,
    key: Key,
}

pub fn files(secret: &Secret) -> Files {
    let text = |bytes: &ByteString| String::from_utf8_lossy(&bytes.0).into_owned();
    let data = secret.data.iter().flatten();
    data.map(|(key, bytes)| (key.clone(), text(bytes)))
        .collect()
}

impl Store {
    pub fn new(client: &kube::Client, key: &Key) -> Self {
        Store {
            api: Api::namespaced(client.clone(), &key.namespace),
            metadata: Api::namespaced(client.clone(), &key.namespace),
            key: key.clone(),
        }
    }

    /// Calls `look_again` at each change, and at each [`CHECK_INTERVAL`].
    pub async fn watch(self, look_again: impl Fn()) {
        let config = watcher::Config::default().labels(&names::selector(&self.key.name));
        let mut events = pin!(watcher(self.metadata, config).default_backoff());
        let mut checks = tokio::time::interval(CHECK_INTERVAL);
        loop {
            tokio::select! {
                _ = checks.tick() => look_again(),
                Some(event) = events.next() => match event {
                    Ok(_) => look_again(),
                    Err(error) => tracing::warn!(topology = %self.key, "watching Secrets: {error}"),
                },
            }
        }
    }

    /// Never from a cache, where a CA that was just made might be missing.
    pub async fn list(&self) -> Result<BTreeMap<String, Secret>, String> {
        let ours = ListParams::default().labels(&names::selector(&self.key.name));
        let secrets = self.api.list(&ours).await.map_err(|error| match error {
            // Its message may quote the answer.
            kube::Error::SerdeError(_) => "cannot read the list of Secrets".to_owned(),
            other => cannot("list Secrets")(other),
        })?;
        let named = secrets.into_iter().map(|item| (item.name_any(), item));
        Ok(named.collect())
    }

    /// Does nothing if `found` is as it should be.
    pub async fn write(
        &self,
        uid: &str,
        name: &str,
        files: &Files,
        found: Option<&Secret>,
    ) -> Result<(), String> {
        let topology = &self.key.name;
        let mut secret = found.cloned().unwrap_or_default();
        secret.metadata.name = Some(name.to_owned());
        secret.labels_mut().extend([
            (names::MANAGED_BY_LABEL.into(), names::MANAGER.into()),
            (names::TOPOLOGY_KEY.into(), names::label_value(topology)),
        ]);
        secret.metadata.owner_references = Some(controlled_by("Topology", topology, uid));
        let data = files
            .iter()
            .map(|(name, text)| (name.clone(), ByteString(text.clone().into())));
        secret.data = Some(data.collect());
        let outcome = match found {
            Some(found) if *found == secret => return Ok(()),
            Some(_) => self.api.replace(name, &post_params(), &secret).await,
            None => self.api.create(&post_params(), &secret).await,
        };
        outcome.map_err(cannot(format!("write Secret {name}")))?;
        tracing::info!(topology = %self.key, "wrote Secret {name}");
        Ok(())
    }

    /// Only that of a node: a user's copy of a token's Secret may well carry its labels.
    pub async fn delete(&self, secret: &Secret) -> Result<(), String> {
        let name = secret.name_any();
        if !name.ends_with(names::NODE_SECRET_SUFFIX) {
            return Ok(());
        }
        k8s::delete(&self.api, &name, &secret.uid().unwrap_or_default()).await
    }
}
