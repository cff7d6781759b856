//! The requests to the API server that Scenarios and Analyses have in common.
//!
//! A run's objects are listed and not watched. A run lasts only minutes, and a stale view could
//! make it start twice.

use std::net::{IpAddr, SocketAddr};
use std::sync::Arc;

use futures::{StreamExt, TryStreamExt, stream};
use k8s_openapi::api::batch::v1::Job;
use k8s_openapi::api::core::v1::{ConfigMap, Event, Pod, Secret};
use kube::api::{ListParams, PartialObjectMeta};
use kube::{Api, ResourceExt};

use super::build::JobBuilder;
use super::credentials::CredentialCache;
use super::owner::Owner;
use super::pods::without_pod_name;
use super::status::{Blocker, Step};
use crate::Shared;
use crate::control::{JOB_NAME, Peer};
use crate::k8s::{CONCURRENT_REQUESTS, Kind, cannot, create, delete};
use crate::names;

/// One run's access to the cluster.
pub struct Run {
    pub shared: Arc<Shared>,
    pub owner: Owner,
    credentials: CredentialCache,
    /// The run is known to have no Job, because [`Run::withdraw`] came after the last `apply`.
    is_withdrawn: bool,
}

/// The objects that exist for a run.
pub struct RunObjects {
    pub jobs: Vec<Job>,
    pods: Vec<Pod>,
    config_maps: Vec<PartialObjectMeta<ConfigMap>>,
}

impl RunObjects {
    pub fn pods_of<'a>(&'a self, job: &'a Job) -> impl Iterator<Item = &'a Pod> {
        let uid = job.metadata.uid.as_deref().unwrap_or_default();
        self.pods.iter().filter(move |pod| is_owned_by(*pod, uid))
    }

    pub fn has_config_map(&self, name: &str) -> bool {
        has_name(&self.config_maps, name)
    }
}

/// What pruning leaves of the current generation. It leaves nothing of earlier generations.
#[derive(Clone, Copy, PartialEq)]
pub enum Keep {
    All,
    Results,
    ResultsAndJobs,
}

pub fn has_name(objects: &[impl ResourceExt], name: &str) -> bool {
    objects.iter().any(|object| object.name_any() == name)
}

fn is_owned_by(object: &impl ResourceExt, uid: &str) -> bool {
    let owners = object.owner_references();
    owners.iter().any(|owner| owner.uid == uid)
}

impl Run {
    pub fn new(shared: Arc<Shared>, owner: Owner) -> Self {
        Run {
            shared,
            owner,
            credentials: CredentialCache::default(),
            is_withdrawn: false,
        }
    }

    pub fn api<K: Kind>(&self) -> Api<K> {
        Api::namespaced(self.shared.client.clone(), &self.owner.key.namespace)
    }

    pub fn job_builder<'a>(&'a self, secret_name: &'a str) -> JobBuilder<'a> {
        JobBuilder {
            owner: &self.owner,
            settings: &self.shared.settings,
            secret_name,
        }
    }

    /// Lists the objects of all generations.
    async fn list<K: Kind>(&self) -> Result<Vec<K>, String> {
        let selector = format!("{}={}", names::OWNER_LABEL, self.owner.uid);
        let params = ListParams::default().labels(&selector);
        let listed = self.api::<K>().list(&params).await;
        let action = format!("list {}", K::plural(&()));
        Ok(listed.map_err(cannot(action))?.items)
    }

    async fn list_current<K: Kind>(&self) -> Result<Vec<K>, String> {
        let (mut objects, owner) = (self.list::<K>().await?, &self.owner);
        objects.retain(|object| owner.is_current(object) && is_owned_by(object, &owner.uid));
        Ok(objects)
    }

    pub async fn find(&self) -> Result<RunObjects, String> {
        // Pods are listed first, so the view of a Job is never older than the view of its pods.
        Ok(RunObjects {
            pods: self.list().await?,
            jobs: self.list_current().await?,
            config_maps: self.list_current().await?,
        })
    }

    /// Creates the Secret with a certificate for each of `holders`, creates the missing `jobs`, and
    /// deletes all other Jobs. Returns the objects as they were before the Jobs were changed.
    pub async fn apply(
        &mut self,
        secret_name: &str,
        holders: &[&str],
        jobs: &[Job],
    ) -> Result<RunObjects, String> {
        self.is_withdrawn = false;
        if self.shared.settings.has_agent_tls {
            let (api, metadata) = (self.api(), self.owner.metadata(secret_name));
            self.credentials.provide(&api, metadata, holders).await?;
        }
        let (api, found) = (self.api::<Job>(), self.find().await?);
        for job in &found.jobs {
            if !has_name(jobs, &job.name_any()) {
                self.delete(job).await?;
            }
        }
        let is_missing = |job: &&Job| !has_name(&found.jobs, &job.name_any());
        let missing = jobs.iter().filter(is_missing);
        let requests = Vec::from_iter(missing.map(|job| create(&api, job)));
        let results = stream::iter(requests).buffered(CONCURRENT_REQUESTS);
        results.try_collect::<()>().await?;
        Ok(found)
    }

    /// Undoes [`Run::apply`] for a run that cannot start, so that its pods take no room meanwhile.
    pub async fn withdraw(&mut self, (reason, message): Blocker) -> Result<Step, String> {
        if !self.is_withdrawn {
            self.credentials = CredentialCache::default();
            self.prune(Keep::Results).await?;
            self.is_withdrawn = true;
        }
        Ok(Step::Waiting(reason, message))
    }

    pub async fn prune(&self, keep: Keep) -> Result<(), String> {
        self.prune_kind::<Job>(|_| keep != Keep::Results).await?;
        if self.shared.settings.has_agent_tls {
            self.prune_kind::<Secret>(|_| keep == Keep::All).await?;
        }
        let is_kept = |is_shard: bool| keep == Keep::All || !is_shard;
        self.prune_kind::<ConfigMap>(is_kept).await
    }

    /// `is_kept` is told whether an object holds the results of a single shard.
    async fn prune_kind<K: Kind>(&self, is_kept: impl Fn(bool) -> bool) -> Result<(), String> {
        for object in self.list::<PartialObjectMeta<K>>().await? {
            let is_shard = object.labels().contains_key(names::SHARD_LABEL);
            let stays = self.owner.is_current(&object) && is_kept(is_shard);
            // The labels do not prove ownership, because a user's copy may have them too.
            if !stays && is_owned_by(&object, &self.owner.uid) {
                self.delete(&object).await?;
            }
        }
        Ok(())
    }

    pub async fn delete<K: Kind>(&self, object: &K) -> Result<(), String> {
        let (name, uid) = (object.name_any(), object.uid().unwrap_or_default());
        delete(&self.api::<K>(), &name, &uid).await
    }

    /// Returns the control endpoint of a Scenario's runner, or of an Analysis's pod.
    pub async fn peer(&mut self, pod: &Pod, ip: IpAddr) -> Result<Peer, String> {
        let volumes = pod.spec.iter().flat_map(|spec| &spec.volumes).flatten();
        let secret_name = volumes
            .filter(|volume| volume.name == names::TLS_VOLUME)
            .find_map(|volume| volume.secret.as_ref()?.secret_name.as_deref());
        let mut credentials = None;
        if let Some(name) = secret_name {
            let found = self.credentials.find(&self.api(), name).await?;
            credentials = Some(found.ok_or_else(|| format!("the Secret {name} is gone"))?);
        }
        Ok(Peer {
            address: SocketAddr::new(ip, names::CONTROL_PORT),
            name: JOB_NAME.into(),
            credentials,
        })
    }

    /// Adds to `cause` the first warning about the object with `uid`. A pod that admission refuses,
    /// or a volume that cannot be mounted, shows only in such an Event.
    pub async fn explain(&self, cause: String, uid: Option<String>) -> String {
        let Some(uid) = uid else { return cause };
        let params =
            ListParams::default().fields(&format!("involvedObject.uid={uid},type=Warning"));
        // A failure is ignored, because the cause is true without the Event.
        let events = self.api::<Event>().list(&params).await;
        let events = events.iter().flatten();
        let first = events.min_by_key(|event| event.creation_timestamp());
        match first.and_then(|event| event.message.as_deref()) {
            Some(message) => format!("{cause}: {}", without_pod_name(message)),
            None => cause,
        }
    }
}
