//! The fetch step: a cache of the cluster's objects, filled by watches. Only the data of ConfigMaps
//! is read on demand.

pub mod pod;
mod store;
pub mod summary;

use std::collections::{BTreeMap, BTreeSet};
use std::fmt;
use std::sync::{Arc, Mutex, MutexGuard, PoisonError};

use futures::Stream;
use futures::stream::BoxStream;
use k8s_openapi::api::core::v1::{ConfigMap, Service};
use kube::api::{ApiResource, DynamicObject, PartialObjectMeta};
use kube::{Api, Client};
use leafward_api::{Analysis, AnalysisStatus, Scenario, ScenarioStatus};
use serde::de::DeserializeOwned;

use crate::k8s::Kind;
use crate::{Shared, names};
pub use pod::Scheduling;
pub use store::Store;
pub use summary::{AgentPod, Cached, CachedRule, CachedTopology, Claim, OwnedObject, Version};

#[derive(Clone, Debug, PartialEq, Eq, PartialOrd, Ord, Hash)]
pub struct Key {
    pub namespace: String,
    pub name: String,
}

impl Key {
    pub fn new(namespace: &str, name: &str) -> Self {
        Key {
            namespace: namespace.to_owned(),
            name: name.to_owned(),
        }
    }
}

impl fmt::Display for Key {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        write!(f, "{}/{}", self.namespace, self.name)
    }
}

pub enum Change {
    Keys(Vec<Key>),
    /// A watch has listed its kind again, so any object may have changed.
    Everything,
}

impl Change {
    /// The keys to reconcile. After a relist they are all that exist, and all that are running.
    pub fn keys<'a>(
        self,
        existing: impl FnOnce() -> Vec<Key>,
        running: impl Iterator<Item = &'a Key>,
    ) -> Vec<Key> {
        match self {
            Change::Keys(keys) => keys,
            Change::Everything => existing().into_iter().chain(running.cloned()).collect(),
        }
    }
}

/// Summaries of the watched objects.
#[derive(Default)]
pub struct Cache {
    pub topologies: Store<Arc<CachedTopology>>,
    pub rules: Store<Arc<CachedRule>>,
    /// Only the resource version is kept, because this covers every ConfigMap in the cluster.
    pub config_maps: Store<String>,
    workloads: Store<summary::Workload>,
    services: Store<OwnedObject>,
    pods: Store<AgentPod>,
    pub claims: Store<Claim>,
    /// [`Cache::is_synced`] ignores Scenarios and Analyses, so Topologies run even if those CRDs
    /// are missing.
    pub scenarios: Store<Arc<Cached<Scenario, ScenarioStatus>>>,
    pub analyses: Store<Arc<Cached<Analysis, AnalysisStatus>>>,
    /// By claim: how many events the last agent on it could not deliver. The count is kept here
    /// because the pod that reports it is deleted a moment later.
    undelivered_counts: Mutex<BTreeMap<Key, u64>>,
}

/// Everything that affects one Topology. The maps are keyed by the object's name.
pub struct Snapshot {
    pub topology: Option<Arc<CachedTopology>>,
    pub rules: Vec<Arc<CachedRule>>,
    /// The other Rules of the namespace whose Topology does not exist. One may have named this
    /// Topology before an edit.
    pub stray_rules: Vec<Arc<CachedRule>>,
    /// The names of all Topologies in the namespace.
    pub topology_names: BTreeSet<String>,
    /// The resource versions of the ConfigMaps that `contextFrom` names and that exist.
    pub config_map_versions: BTreeMap<String, String>,
    pub workloads: BTreeMap<String, OwnedObject>,
    /// The revision of each StatefulSet's latest template, where it is known.
    pub revisions: BTreeMap<String, String>,
    pub services: BTreeMap<String, OwnedObject>,
    pub pods: BTreeMap<String, AgentPod>,
    pub claims: BTreeMap<String, Claim>,
    pub undelivered_counts: BTreeMap<String, u64>,
}

impl Cache {
    pub fn is_synced(&self) -> bool {
        self.topologies.is_synced()
            && self.rules.is_synced()
            && self.config_maps.is_synced()
            && self.workloads.is_synced()
            && self.services.is_synced()
            && self.pods.is_synced()
            && self.claims.is_synced()
    }

    fn undelivered_counts(&self) -> MutexGuard<'_, BTreeMap<Key, u64>> {
        let counts = self.undelivered_counts.lock();
        counts.unwrap_or_else(PoisonError::into_inner)
    }

    fn record_undelivered_count(&self, namespace: &str, pod: &AgentPod) {
        let Some(claim) = &pod.claim else { return };
        let (mut counts, key) = (self.undelivered_counts(), Key::new(namespace, claim));
        if let Some(count) = pod.undelivered_count {
            counts.retain(|claim, _| self.claims.get(claim).is_some());
            counts.insert(key, count);
        } else if pod.ip.is_ok() {
            counts.remove(&key);
        }
    }

    /// The Topologies that exist, or that a Rule names.
    pub fn keys(&self) -> Vec<Key> {
        let named = |key: &Key, rule: &Arc<CachedRule>| Key::new(&key.namespace, &rule.topology);
        let mut keys = BTreeSet::from_iter(self.topologies.keys());
        keys.extend(self.rules.map_all(named));
        keys.into_iter().collect()
    }

    pub fn has_work_for(&self, key: &Key) -> bool {
        self.topologies.get(key).is_some() || !self.rules_for(key).is_empty()
    }

    pub fn rules_for(&self, key: &Key) -> Vec<Arc<CachedRule>> {
        let is_named = |rule: &Arc<CachedRule>| rule.topology == key.name;
        Vec::from_iter(self.rules.select(&key.namespace, is_named).into_values())
    }

    /// The resource versions of those named ConfigMaps that exist.
    pub fn config_map_versions<'a>(
        &self,
        namespace: &str,
        names: impl Iterator<Item = &'a str>,
    ) -> BTreeMap<String, String> {
        let version = |name| self.config_maps.get(&Key::new(namespace, name));
        names
            .filter_map(|name| Some((name.to_owned(), version(name)?)))
            .collect()
    }

    pub fn snapshot(&self, key: &Key) -> Snapshot {
        let (Key { namespace, name }, topology) = (key, self.topologies.get(key));
        let config_map_names = topology.iter().flat_map(|found| found.config_map_names());
        let config_map_versions = self.config_map_versions(namespace, config_map_names);
        let claims = self.claims.select(namespace, |it| it.topology == *name);
        let count_of = |claim: &String| {
            let count = *self.undelivered_counts().get(&Key::new(namespace, claim))?;
            Some((claim.clone(), count))
        };
        let topology_names =
            BTreeSet::from_iter(self.topologies.select(namespace, |_| true).into_keys());
        // One selection serves both lists, so that a Rule that is being edited is in one of them.
        let is_relevant = |rule: &Arc<CachedRule>| {
            rule.topology == *name || !topology_names.contains(&rule.topology)
        };
        let relevant = self.rules.select(namespace, is_relevant).into_values();
        let (rules, stray_rules) = relevant.partition(|rule| rule.topology == *name);
        let (mut workloads, mut revisions) = (BTreeMap::new(), BTreeMap::new());
        for (name, found) in self
            .workloads
            .select(namespace, |it| it.owned.topology == *name)
        {
            revisions.extend(found.revision.map(|revision| (name.clone(), revision)));
            workloads.insert(name, found.owned);
        }
        Snapshot {
            topology,
            rules,
            stray_rules,
            topology_names,
            config_map_versions,
            workloads,
            revisions,
            services: self.services.select(namespace, |it| it.topology == *name),
            pods: self.pods.select(namespace, |it| it.topology == *name),
            undelivered_counts: claims.keys().filter_map(count_of).collect(),
            claims,
        }
    }
}

/// Fills the cache for as long as it is polled, and yields the Topologies that each change affects.
pub fn watch(shared: &Shared) -> impl Stream<Item = Change> + Unpin {
    let cache = &shared.cache;
    let managed = format!("{}={}", names::MANAGED_BY_LABEL, names::MANAGER);
    let managed = Some(&*managed);
    let readers_of = |Key { namespace, name }: &Key, _: &String| {
        let is_reader = |found: &Arc<CachedTopology>| found.config_map_names().any(|it| it == name);
        Vec::from_iter(cache.topologies.select(namespace, is_reader).into_keys())
    };
    let owner_of = |_: &Key, object: &OwnedObject| vec![object.topology.clone()];
    // A Rule that names a missing Topology concerns two reconcilers: the one that keeps it running,
    // and the one of the missing name, which writes its status.
    let with_strays = |Key { namespace, name }: &Key, _: &Arc<CachedTopology>| {
        let is_kept = |rule: &Arc<CachedRule>| rule.other_running_topology() == Some(name);
        let kept = cache.rules.select(namespace, is_kept).into_values();
        Vec::from_iter(kept.map(|rule| rule.topology.clone()).chain([name.clone()]))
    };
    let topologies_of = |_: &Key, rule: &Arc<CachedRule>| {
        let running = rule.other_running_topology().into_iter();
        Vec::from_iter(running.chain([&rule.topology]).cloned())
    };
    futures::stream::select_all([
        watch_resources(shared, &cache.topologies, with_strays),
        watch_resources(shared, &cache.rules, topologies_of),
        cache.config_maps.follow(
            api::<PartialObjectMeta<ConfigMap>>(shared),
            None,
            |object| object.metadata.resource_version,
            readers_of,
        ),
        cache
            .workloads
            .follow(api(shared), managed, summary::workload, |_, workload| {
                vec![workload.owned.topology.clone()]
            }),
        cache.services.follow(
            api::<PartialObjectMeta<Service>>(shared),
            managed,
            |object| summary::owned(&object.metadata),
            owner_of,
        ),
        cache
            .pods
            .follow(api(shared), managed, summary::agent_pod, |key, pod| {
                cache.record_undelivered_count(&key.namespace, pod);
                vec![pod.topology.clone()]
            }),
        cache
            .claims
            .follow(api(shared), managed, summary::claim, |_, claim| {
                vec![claim.topology.clone()]
            }),
    ])
}

/// Watches one of our own kinds. It is read untyped, so one malformed object cannot stop the watch.
pub fn watch_resources<'a, K: Kind + Send + Sync, S: DeserializeOwned + Send + Sync>(
    shared: &Shared,
    store: &'a Store<Arc<Cached<K, S>>>,
    affected: impl Fn(&Key, &Arc<Cached<K, S>>) -> Vec<String> + Send + 'a,
) -> BoxStream<'a, Change> {
    let (client, kind) = (shared.client.clone(), ApiResource::erase::<K>(&()));
    let api: Api<DynamicObject> = match &shared.settings.namespace {
        Some(namespace) => Api::namespaced_with(client, namespace, &kind),
        None => Api::all_with(client, &kind),
    };
    store.follow(api, None, summary::resource, affected)
}

fn api<K: Kind>(shared: &Shared) -> Api<K> {
    match &shared.settings.namespace {
        Some(namespace) => Api::namespaced(shared.client.clone(), namespace),
        None => Api::all(shared.client.clone()),
    }
}

/// Reads the named ConfigMaps. A missing one is skipped, and validation reports it.
pub async fn config_maps(
    client: &Client,
    namespace: &str,
    names: Vec<String>,
) -> kube::Result<Vec<ConfigMap>> {
    let api: Api<ConfigMap> = Api::namespaced(client.clone(), namespace);
    let mut found = Vec::new();
    for name in names {
        found.extend(api.get_opt(&name).await?);
    }
    Ok(found)
}
