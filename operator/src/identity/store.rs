//! Reads and writes the Secrets of one Topology.
//!
//! The Secrets are created and replaced, and not applied. A write that races another must fail, or
//! two CAs could each sign half of the tree.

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

/// How often the certificates' age is checked. A check takes one request.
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

    /// Calls `on_change` at each change, and at each [`CHECK_INTERVAL`].
    pub async fn watch(self, on_change: impl Fn()) {
        let config = watcher::Config::default().labels(&names::selector(&self.key.name));
        let mut events = pin!(watcher(self.metadata, config).default_backoff());
        let mut checks = tokio::time::interval(CHECK_INTERVAL);
        loop {
            tokio::select! {
                _ = checks.tick() => on_change(),
                Some(event) = events.next() => match event {
                    Ok(_) => on_change(),
                    Err(error) => tracing::warn!(topology = %self.key, "watching Secrets: {error}"),
                },
            }
        }
    }

    /// Lists the Secrets by name. It uses no cache, which might lack a CA that was just created.
    pub async fn list(&self) -> Result<BTreeMap<String, Secret>, String> {
        let ours = ListParams::default().labels(&names::selector(&self.key.name));
        let secrets = self.api.list(&ours).await.map_err(|error| match error {
            // The message of a decoding error may quote a Secret.
            kube::Error::SerdeError(_) => "cannot read the list of Secrets".to_owned(),
            other => cannot("list Secrets")(other),
        })?;
        let named = secrets.into_iter().map(|item| (item.name_any(), item));
        Ok(named.collect())
    }

    /// Creates or replaces the Secret, unless `found` already has the wanted content.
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

    /// Deletes the Secret only if it is a node's. A user's copy of a token's Secret may have the
    /// same labels.
    pub async fn delete(&self, secret: &Secret) -> Result<(), String> {
        let name = secret.name_any();
        if !name.ends_with(names::NODE_SECRET_SUFFIX) {
            return Ok(());
        }
        k8s::delete(&self.api, &name, &secret.uid().unwrap_or_default()).await
    }
}
