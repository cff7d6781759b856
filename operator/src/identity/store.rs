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
use k8s_openapi::apimachinery::pkg::apis::meta::v1::OwnerReference;
use kube::api::{DeleteParams, ListParams, PartialObjectMeta, PostParams, Preconditions};
use kube::runtime::{WatchStreamExt, watcher};
use kube::{Api, Resource, ResourceExt};
use leafward_api::Topology;
use leafward_client::access::Files;

use crate::fetch::Key;
use crate::{describe_error, names};

/// How often the certificates' age is looked at. It takes one read.
const CHECK_INTERVAL: Duration = Duration::from_secs(60 * 60);

#[derive(Clone)]
pub struct Store {
    api: Api<Secret>,
    metadata: Api<PartialObjectMeta<Secret>>,
    key: Key,
}

pub fn files(secret: &Secret) -> Files {
    secret
        .data
        .iter()
        .flatten()
        .map(|(name, bytes)| (name.clone(), String::from_utf8_lossy(&bytes.0).into_owned()))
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
            other => format!("cannot list Secrets: {}", describe_error(&other)),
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
        secret.metadata.owner_references = Some(vec![OwnerReference {
            api_version: Topology::api_version(&()).into(),
            kind: Topology::kind(&()).into(),
            name: topology.clone(),
            uid: uid.to_owned(),
            controller: Some(true),
            block_owner_deletion: None,
        }]);
        let data = files
            .iter()
            .map(|(name, text)| (name.clone(), ByteString(text.clone().into())));
        secret.data = Some(data.collect());
        let params = PostParams {
            field_manager: Some(names::MANAGER.into()),
            ..PostParams::default()
        };
        let outcome = match found {
            Some(found) if *found == secret => return Ok(()),
            Some(_) => self.api.replace(name, &params, &secret).await,
            None => self.api.create(&params, &secret).await,
        };
        outcome
            .map_err(|error| format!("cannot write Secret {name}: {}", describe_error(&error)))?;
        tracing::info!(topology = %self.key, "wrote Secret {name}");
        Ok(())
    }

    /// Only that of a node: a user's copy of a token's Secret may well carry its labels.
    pub async fn delete(&self, secret: &Secret) -> Result<(), String> {
        let name = secret.name_any();
        if !name.ends_with(&super::node_secret_name("")) {
            return Ok(());
        }
        let same_object = DeleteParams::background().preconditions(Preconditions {
            uid: secret.uid(),
            resource_version: None,
        });
        match self.api.delete(&name, &same_object).await {
            Err(kube::Error::Api(status)) if status.is_not_found() => Ok(()),
            outcome => outcome.map(drop).map_err(|error| {
                format!("cannot delete Secret {name}: {}", describe_error(&error))
            }),
        }
    }
}
