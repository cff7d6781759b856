//! The objects of one generation of a Scenario or an Analysis.
//!
//! It owns them all, so Kubernetes removes them with it, whatever state they are in. They are listed
//! and not watched: a run lasts minutes, and a stale view could make it start twice.

use std::fmt::Debug;
use std::sync::Arc;

use futures::{StreamExt, TryStreamExt, stream};
use k8s_openapi::NamespaceResourceScope;
use k8s_openapi::api::batch::v1::Job;
use k8s_openapi::api::core::v1::{ConfigMap, Pod, Secret};
use k8s_openapi::apimachinery::pkg::apis::meta::v1::OwnerReference;
use kube::api::{ListParams, ObjectMeta, PartialObjectMeta};
use kube::{Api, Resource, ResourceExt};
use serde::de::DeserializeOwned;
use serde_json::Value;

use crate::apply::{CONCURRENT_REQUESTS, create, delete};
use crate::fetch::Key;
use crate::reconcile::Shared;
use crate::{describe_error, names};

pub struct Run {
    pub shared: Arc<Shared>,
    pub kind: String,
    pub key: Key,
    pub uid: String,
    pub generation: i64,
}

/// What this generation has.
#[derive(Default)]
pub struct Found {
    pub jobs: Vec<Job>,
    pub pods: Vec<Pod>,
    config_maps: Vec<PartialObjectMeta<ConfigMap>>,
}

impl Found {
    pub fn job(&self, name: &str) -> Option<&Job> {
        self.jobs.iter().find(|job| job.name_any() == name)
    }

    pub fn pods_of<'a>(&'a self, job: &'a Job) -> impl Iterator<Item = &'a Pod> {
        let uid = job.metadata.uid.as_deref().unwrap_or_default();
        self.pods.iter().filter(move |pod| is_owned_by(*pod, uid))
    }

    pub fn has_config_map(&self, name: &str) -> bool {
        self.config_maps
            .iter()
            .any(|found| found.name_any() == name)
    }
}

/// What a sweep leaves of this generation. It leaves nothing of an earlier one.
#[derive(Clone, Copy, PartialEq)]
pub enum Keep {
    All,
    Results,
    ResultsAndJobs,
}

trait Object:
    Resource<DynamicType = (), Scope = NamespaceResourceScope> + Clone + Debug + DeserializeOwned
{
}

impl<K> Object for K where
    K: Resource<DynamicType = (), Scope = NamespaceResourceScope>
        + Clone
        + Debug
        + DeserializeOwned
{
}

fn is_owned_by(object: &impl ResourceExt, uid: &str) -> bool {
    object
        .owner_references()
        .iter()
        .any(|owner| owner.uid == uid)
}

impl Run {
    pub fn api<K>(&self) -> Api<K>
    where
        K: Resource<DynamicType = (), Scope = NamespaceResourceScope>,
    {
        Api::namespaced(self.shared.client.clone(), &self.key.namespace)
    }

    /// Another `content` gives another name, so no object ever has to be edited.
    pub fn object_name(&self, role: &str, content: &str) -> String {
        let identity = format!("{}/{}/{role}/{content}", self.uid, self.generation);
        names::run_object_name(&self.key.name, role, &identity)
    }

    pub fn metadata(&self, name: String) -> ObjectMeta {
        let kind_label = format!("{}/{}", leafward_api::GROUP, self.kind.to_lowercase());
        let labels = [
            (names::MANAGED_BY_LABEL.into(), names::MANAGER.into()),
            (names::NAME_LABEL.into(), "leafward".into()),
            (kind_label, names::label_value(&self.key.name)),
            (names::OWNER_LABEL.into(), self.uid.clone()),
            (names::GENERATION_LABEL.into(), self.generation.to_string()),
        ];
        ObjectMeta {
            name: Some(name),
            labels: Some(labels.into()),
            owner_references: Some(vec![OwnerReference {
                api_version: leafward_api::API_VERSION.into(),
                kind: self.kind.clone(),
                name: self.key.name.clone(),
                uid: self.uid.clone(),
                controller: Some(true),
                block_owner_deletion: None,
            }]),
            ..ObjectMeta::default()
        }
    }

    fn is_current(&self, object: &impl ResourceExt) -> bool {
        object.labels().get(names::GENERATION_LABEL) == Some(&self.generation.to_string())
    }

    /// Of all generations.
    async fn list<K: Object>(&self) -> Result<Vec<K>, String> {
        let ours = ListParams::default().labels(&format!("{}={}", names::OWNER_LABEL, self.uid));
        let listed = self.api::<K>().list(&ours).await;
        listed
            .map(|list| list.items)
            .map_err(|error| format!("cannot list {}: {}", K::plural(&()), describe_error(&error)))
    }

    async fn list_current<K: Object>(&self) -> Result<Vec<K>, String> {
        let mut objects: Vec<K> = self.list().await?;
        objects.retain(|object| self.is_current(object) && is_owned_by(object, &self.uid));
        Ok(objects)
    }

    pub async fn find(&self) -> Result<Found, String> {
        // Pods come first: a pod's Job is then never older than it is.
        Ok(Found {
            pods: self.list().await?,
            jobs: self.list_current().await?,
            config_maps: self.list_current().await?,
        })
    }

    /// Makes the Jobs that are missing, and deletes those that are not wanted.
    pub async fn sync_jobs(&self, wanted: &[Value], found: &Found) -> Result<(), String> {
        let api = self.api::<Job>();
        let name_of = |job: &Value| {
            job["metadata"]["name"]
                .as_str()
                .unwrap_or_default()
                .to_owned()
        };
        let names: Vec<_> = wanted.iter().map(name_of).collect();
        for job in found
            .jobs
            .iter()
            .filter(|job| !names.contains(&job.name_any()))
        {
            delete(&api, &job.name_any(), &job.uid().unwrap_or_default()).await?;
        }
        let missing = wanted
            .iter()
            .zip(&names)
            .filter(|(_, name)| found.job(name).is_none());
        let requests: Vec<_> = missing.map(|(job, _)| create(&api, job.clone())).collect();
        stream::iter(requests)
            .buffered(CONCURRENT_REQUESTS)
            .try_collect()
            .await
    }

    pub async fn sweep(&self, keep: Keep) -> Result<(), String> {
        let is_whole = |metadata: &ObjectMeta| {
            !metadata
                .labels
                .iter()
                .any(|labels| labels.contains_key(names::SHARD_LABEL))
        };
        self.sweep_kind::<Job>(|_| keep != Keep::Results).await?;
        if self.shared.settings.has_agent_tls {
            self.sweep_kind::<Secret>(|_| keep == Keep::All).await?;
        }
        self.sweep_kind::<ConfigMap>(|found| keep == Keep::All || is_whole(found))
            .await
    }

    async fn sweep_kind<K: Object>(
        &self,
        is_kept: impl Fn(&ObjectMeta) -> bool,
    ) -> Result<(), String> {
        let api = self.api::<K>();
        for object in self.list::<PartialObjectMeta<K>>().await? {
            // A user's copy may well carry the labels.
            if is_owned_by(&object, &self.uid)
                && !(self.is_current(&object) && is_kept(&object.metadata))
            {
                delete(&api, &object.name_any(), &object.uid().unwrap_or_default()).await?;
            }
        }
        Ok(())
    }
}
