//! Step one: what the cluster holds. All of it comes from watches, but for ConfigMaps' data.

pub mod pod;
pub mod seen;
mod store;

use std::collections::{BTreeMap, BTreeSet};
use std::fmt;
use std::sync::{Arc, Mutex, MutexGuard, PoisonError};

use futures::Stream;
use futures::stream::BoxStream;
use k8s_openapi::api::apps::v1::StatefulSet;
use k8s_openapi::api::core::v1::{ConfigMap, PersistentVolumeClaim, Pod, Service};
use kube::api::{ApiResource, DynamicObject, PartialObjectMeta};
use kube::{Api, Client, Resource};
use leafward_api::{Analysis, AnalysisStatus, Rule, Scenario, ScenarioStatus, Topology};

use crate::names;
pub use pod::Scheduling;
pub use seen::{AgentPod, Claim, Owned, Seen, SeenRule, SeenTopology};
pub use store::Store;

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
    /// A kind was listed afresh.
    Everything,
}

#[derive(Default)]
pub struct Cache {
    pub topologies: Store<Arc<SeenTopology>>,
    pub rules: Store<Arc<SeenRule>>,
    /// The resource version alone, since this holds every ConfigMap in the cluster.
    pub config_maps: Store<String>,
    workloads: Store<Owned>,
    services: Store<Owned>,
    pods: Store<AgentPod>,
    pub claims: Store<Claim>,
    /// These two are no part of [`Cache::is_synced`], so Topologies run even where their CRDs are missing.
    pub scenarios: Store<Arc<Seen<Scenario, ScenarioStatus>>>,
    pub analyses: Store<Arc<Seen<Analysis, AnalysisStatus>>>,
    /// By claim: what the last agent on it could not deliver. Its pod is gone a moment after it says so.
    undelivered_counts: Mutex<BTreeMap<Key, u64>>,
}

/// All that bears on one topology. The maps are by the object's name.
pub struct Snapshot {
    pub topology: Option<Arc<SeenTopology>>,
    pub rules: Vec<Arc<SeenRule>>,
    /// Of those that `contextFrom` names and that exist.
    pub config_map_versions: BTreeMap<String, String>,
    pub workloads: BTreeMap<String, Owned>,
    pub services: BTreeMap<String, Owned>,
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
        self.undelivered_counts
            .lock()
            .unwrap_or_else(PoisonError::into_inner)
    }

    fn take_note_of(&self, namespace: &str, pod: &AgentPod) {
        let Some(claim) = &pod.claim else { return };
        let (mut counts, key) = (self.undelivered_counts(), Key::new(namespace, claim));
        if let Some(count) = pod.undelivered_count {
            counts.retain(|claim, _| self.claims.get(claim).is_some());
            counts.insert(key, count);
        } else if pod.ip.is_ok() {
            counts.remove(&key);
        }
    }

    /// The topologies that exist, or that a Rule names.
    pub fn keys(&self) -> BTreeSet<Key> {
        let named = self
            .rules
            .map_all(|key, rule| Key::new(&key.namespace, &rule.topology));
        self.topologies
            .map_all(|key, _| key.clone())
            .into_iter()
            .chain(named)
            .collect()
    }

    pub fn has_work_for(&self, key: &Key) -> bool {
        self.topologies.get(key).is_some() || !self.rules_for(key).is_empty()
    }

    pub fn rules_for(&self, key: &Key) -> Vec<Arc<SeenRule>> {
        self.rules
            .select(&key.namespace, |rule| rule.topology == key.name)
            .into_values()
            .collect()
    }

    pub fn snapshot(&self, key: &Key) -> Snapshot {
        let topology = self.topologies.get(key);
        let config_map_versions = topology
            .iter()
            .flat_map(|topology| topology.config_map_names())
            .filter_map(|name| {
                Some((
                    name.to_owned(),
                    self.config_maps.get(&Key::new(&key.namespace, name))?,
                ))
            })
            .collect();
        let claims = self
            .claims
            .select(&key.namespace, |claim| claim.topology == key.name);
        let count_of = |name| {
            self.undelivered_counts()
                .get(&Key::new(&key.namespace, name))
                .copied()
        };
        let undelivered_counts = claims
            .keys()
            .filter_map(|name| Some((name.clone(), count_of(name)?)))
            .collect();
        Snapshot {
            topology,
            rules: self.rules_for(key),
            config_map_versions,
            workloads: self
                .workloads
                .select(&key.namespace, |owned| owned.topology == key.name),
            services: self
                .services
                .select(&key.namespace, |owned| owned.topology == key.name),
            pods: self
                .pods
                .select(&key.namespace, |pod| pod.topology == key.name),
            claims,
            undelivered_counts,
        }
    }
}

/// Fills the cache for as long as it is polled, and says what each change bears on.
pub fn watch<'a>(
    client: &Client,
    namespace: Option<&str>,
    cache: &'a Cache,
) -> impl Stream<Item = Change> + Unpin + 'a {
    fn api<K>(client: &Client, namespace: Option<&str>) -> Api<K>
    where
        K: Resource<DynamicType = (), Scope = k8s_openapi::NamespaceResourceScope>,
    {
        namespace.map_or_else(
            || Api::all(client.clone()),
            |name| Api::namespaced(client.clone(), name),
        )
    }
    let ours = format!("{}={}", names::MANAGED_BY_LABEL, names::MANAGER);
    let readers_of = |config_map: &Key, _: &String| {
        let reads_it = |topology: &Arc<SeenTopology>| {
            topology
                .config_map_names()
                .any(|name| name == config_map.name)
        };
        cache
            .topologies
            .select(&config_map.namespace, reads_it)
            .into_keys()
            .collect()
    };
    futures::stream::select_all([
        cache.topologies.follow(
            untyped::<Topology>(client, namespace),
            None,
            seen::topology,
            |key, _| vec![key.name.clone()],
        ),
        cache.rules.follow(
            untyped::<Rule>(client, namespace),
            None,
            seen::rule,
            |_, rule| vec![rule.topology.clone()],
        ),
        cache.config_maps.follow(
            api::<PartialObjectMeta<ConfigMap>>(client, namespace),
            None,
            |object| object.metadata.resource_version,
            readers_of,
        ),
        cache.workloads.follow(
            api::<PartialObjectMeta<StatefulSet>>(client, namespace),
            Some(&ours),
            |object| seen::owned(&object.metadata),
            |_, owned| vec![owned.topology.clone()],
        ),
        cache.services.follow(
            api::<PartialObjectMeta<Service>>(client, namespace),
            Some(&ours),
            |object| seen::owned(&object.metadata),
            |_, owned| vec![owned.topology.clone()],
        ),
        cache.pods.follow(
            api::<Pod>(client, namespace),
            Some(&ours),
            seen::agent_pod,
            |key, pod| {
                cache.take_note_of(&key.namespace, pod);
                vec![pod.topology.clone()]
            },
        ),
        cache.claims.follow(
            api::<PersistentVolumeClaim>(client, namespace),
            Some(&ours),
            seen::claim,
            |_, claim| vec![claim.topology.clone()],
        ),
    ])
}

/// The same for Scenarios, and for Analyses.
pub fn watch_runs<'a>(
    client: &Client,
    namespace: Option<&str>,
    cache: &'a Cache,
) -> (BoxStream<'a, Change>, BoxStream<'a, Change>) {
    let (scenarios, analyses) = (
        untyped::<Scenario>(client, namespace),
        untyped::<Analysis>(client, namespace),
    );
    (
        cache
            .scenarios
            .follow(scenarios, None, seen::scenario, |key, _| {
                vec![key.name.clone()]
            }),
        cache
            .analyses
            .follow(analyses, None, seen::analysis, |key, _| {
                vec![key.name.clone()]
            }),
    )
}

fn untyped<K: Resource<DynamicType = ()>>(
    client: &Client,
    namespace: Option<&str>,
) -> Api<DynamicObject> {
    let kind = ApiResource::erase::<K>(&());
    match namespace {
        Some(name) => Api::namespaced_with(client.clone(), name, &kind),
        None => Api::all_with(client.clone(), &kind),
    }
}

/// Those of the named ConfigMaps that exist; validation reports the others.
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
