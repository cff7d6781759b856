//! Server-side apply and pruning, for the objects of one kind.

use std::collections::BTreeMap;
use std::fmt::Debug;

use futures::{StreamExt, stream};
use k8s_openapi::NamespaceResourceScope;
use kube::api::{DeleteParams, PartialObjectMeta, Patch, PatchParams, PostParams, Preconditions};
use kube::{Api, Client, Resource, ResourceExt};
use serde::Serialize;
use serde::de::DeserializeOwned;

use super::CONCURRENT_REQUESTS;
use crate::build::Manifest;
use crate::fetch::{Key, Owned, seen};
use crate::{describe_error, names};

pub struct Objects<K> {
    api: Api<PartialObjectMeta<K>>,
    topology: String,
    /// What was last sent, and what it became. While both still hold, nothing is sent.
    applied: BTreeMap<String, (Manifest, Option<Owned>)>,
}

impl<K> Objects<K>
where
    K: Resource<DynamicType = (), Scope = NamespaceResourceScope> + Clone + Debug,
{
    pub fn new(client: &Client, key: &Key) -> Self {
        let api = Api::namespaced(client.clone(), &key.namespace);
        Objects {
            api,
            topology: key.name.clone(),
            applied: BTreeMap::new(),
        }
    }

    /// Makes `existing` equal `wanted`, as far as it can, and returns what went wrong.
    ///
    /// They are sent in the order given, which is about the order in which their pods start.
    pub async fn sync(
        &mut self,
        wanted: Vec<(&str, &Manifest)>,
        existing: &BTreeMap<String, Owned>,
    ) -> Vec<String> {
        let by_name: BTreeMap<_, _> = wanted.iter().copied().collect();
        self.applied.retain(|name, (manifest, became)| {
            by_name.get(name.as_str()) == Some(&&*manifest) && existing.get(name) == became.as_ref()
        });
        let mut faults = Vec::new();
        let kind = K::kind(&());

        let due = wanted
            .iter()
            .filter(|(name, _)| !self.applied.contains_key(*name));
        let this = &*self;
        let applies: Vec<_> = due
            .map(|&(name, manifest)| async move {
                (name, manifest, this.apply(name, manifest, existing).await)
            })
            .collect();
        let outcomes: Vec<_> = stream::iter(applies)
            .buffered(CONCURRENT_REQUESTS)
            .collect()
            .await;
        for (name, manifest, outcome) in outcomes {
            match outcome {
                Ok(became) => drop(
                    self.applied
                        .insert(name.to_owned(), (manifest.clone(), became)),
                ),
                Err(cause) => faults.push(format!("cannot apply {kind} {name}: {cause}")),
            }
        }

        for (name, owned) in existing {
            if !by_name.contains_key(name.as_str()) {
                faults.extend(delete(&self.api, name, &owned.uid).await.err());
            }
        }
        faults
    }

    async fn apply(
        &self,
        name: &str,
        manifest: &Manifest,
        existing: &BTreeMap<String, Owned>,
    ) -> Result<Option<Owned>, String> {
        // A forced apply would take over somebody else's object, and delete it with the Topology.
        if !existing.contains_key(name)
            && let Some(found) = self
                .api
                .get_opt(name)
                .await
                .map_err(|error| describe_error(&error))?
            && seen::owned(&found.metadata).is_none_or(|owned| owned.topology != self.topology)
        {
            return Err(
                "one of that name exists and is not this Topology's; rename it or the node".into(),
            );
        }
        let object: serde_json::Value =
            serde_json::from_str(&manifest.0).map_err(|error| error.to_string())?;
        let params = PatchParams::apply(names::MANAGER).force();
        let applied = self
            .api
            .patch(name, &params, &Patch::Apply(object))
            .await
            .map_err(|error| describe_error(&error))?;
        Ok(seen::owned(&applied.metadata))
    }
}

/// One that exists already is left as it is.
pub async fn create<K>(api: &Api<K>, object: serde_json::Value) -> Result<(), String>
where
    K: Resource<DynamicType = ()> + Clone + Debug + Serialize + DeserializeOwned,
{
    let object = serde_json::from_value(object).map_err(|error| error.to_string())?;
    create_typed(api, &object).await
}

pub async fn create_typed<K>(api: &Api<K>, object: &K) -> Result<(), String>
where
    K: Resource<DynamicType = ()> + Clone + Debug + Serialize + DeserializeOwned,
{
    let params = PostParams {
        field_manager: Some(names::MANAGER.into()),
        ..PostParams::default()
    };
    match api.create(&params, object).await {
        Err(kube::Error::Api(status)) if status.is_already_exists() => Ok(()),
        outcome => outcome.map(drop).map_err(|error| {
            let (kind, name) = (K::kind(&()), object.name_any());
            format!("cannot create {kind} {name}: {}", describe_error(&error))
        }),
    }
}

/// One that is gone already, or has been replaced, counts as deleted.
pub async fn delete<K>(api: &Api<K>, name: &str, uid: &str) -> Result<(), String>
where
    K: Resource<DynamicType = ()> + Clone + Debug + DeserializeOwned,
{
    let same_object = DeleteParams::background().preconditions(Preconditions {
        uid: Some(uid.to_owned()),
        resource_version: None,
    });
    match api.delete(name, &same_object).await {
        Err(kube::Error::Api(status)) if status.is_not_found() || status.is_conflict() => Ok(()),
        outcome => outcome.map(drop).map_err(|error| {
            format!(
                "cannot delete {} {name}: {}",
                K::kind(&()),
                describe_error(&error)
            )
        }),
    }
}
