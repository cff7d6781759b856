//! The summaries that the cache keeps in place of whole objects.

use std::collections::BTreeMap;
use std::net::IpAddr;
use std::sync::Arc;

use k8s_openapi::api::apps::v1::StatefulSet;
use k8s_openapi::api::core::v1::{PersistentVolumeClaim, Pod};
use kube::api::{DynamicObject, ObjectMeta};
use kube::{Resource, ResourceExt};
use leafward_api::{Rule, RuleStatus, Topology, TopologyStatus};
use serde::de::DeserializeOwned;

use super::pod::{self, NotRunning, Scheduling, agent_ip};
use crate::names;

/// An object of one of our kinds. Its spec is parsed separately, so an object with an unreadable
/// spec still gets a status.
pub struct Cached<K, S> {
    pub name: String,
    pub uid: String,
    pub generation: i64,
    pub resource_version: String,
    /// The spec's `topology` field, which is available even if the rest of the spec is unreadable.
    pub topology: String,
    pub object: Result<K, String>,
    pub status: Option<S>,
}

pub type CachedTopology = Cached<Topology, TopologyStatus>;
pub type CachedRule = Cached<Rule, RuleStatus>;

/// An object's uid, and what tells its versions apart: the generation of its spec, and a Rule's
/// labels. Events repeat those, and an edit of them leaves the generation as it is.
pub type Version = (String, (i64, Option<BTreeMap<String, String>>));

impl<K: ResourceExt, S> Cached<K, S> {
    pub fn version(&self) -> Version {
        let labels = self
            .object
            .as_ref()
            .ok()
            .and_then(|object| object.meta().labels.clone());
        (self.uid.clone(), (self.generation, labels))
    }
}

/// Returns `None` for an object that is being deleted, so that its pods are not created again.
pub fn resource<K: DeserializeOwned + Resource<DynamicType = ()>, S: DeserializeOwned>(
    object: DynamicObject,
) -> Option<Arc<Cached<K, S>>> {
    let DynamicObject {
        metadata, mut data, ..
    } = object;
    if metadata.deletion_timestamp.is_some() {
        return None;
    }
    let status = data.as_object_mut()?.remove("status");
    let topology = data["spec"]["topology"].as_str().map(str::to_owned);
    data["metadata"] = serde_json::Map::new().into();
    let mut object = serde_json::from_value::<K>(data).map_err(|error| format!("spec: {error}"));
    // The rest of the metadata, such as the last applied configuration, would only take memory.
    if let Ok(kept) = object.as_mut().map(K::meta_mut) {
        (kept.name, kept.namespace) = (metadata.name.clone(), metadata.namespace);
        kept.generation = metadata.generation;
        kept.labels = metadata.labels.filter(|_| K::kind(&()) == Rule::kind(&()));
    }
    Some(Arc::new(Cached {
        name: metadata.name?,
        uid: metadata.uid?,
        generation: metadata.generation.unwrap_or(1),
        resource_version: metadata.resource_version.unwrap_or_default(),
        topology: topology.unwrap_or_default(),
        object,
        status: status.and_then(|status| serde_json::from_value(status).ok()),
    }))
}

impl CachedTopology {
    pub fn config_map_names(&self) -> impl Iterator<Item = &str> {
        self.object
            .iter()
            .flat_map(|topology| topology.spec.config_map_names())
    }
}

impl CachedRule {
    /// The Topology that runs the Rule according to its status, if that is not the one it names.
    pub fn other_running_topology(&self) -> Option<&String> {
        let running = self.status.as_ref()?.running_topology.as_ref();
        running.filter(|running| **running != self.topology)
    }
}

/// A StatefulSet or a Service that the operator manages.
#[derive(Clone, PartialEq)]
pub struct OwnedObject {
    pub topology: String,
    pub uid: String,
    /// Changes when the object is edited, but not when a StatefulSet's status changes.
    pub version: String,
    /// Both digests are empty for a Service.
    pub template_digest: String,
    pub placement_digest: String,
}

pub fn owned(metadata: &ObjectMeta) -> Option<OwnedObject> {
    let annotation = |key| metadata.annotations.as_ref()?.get(key).cloned();
    let generation = metadata.generation.map(|number| number.to_string());
    Some(OwnedObject {
        template_digest: annotation(names::TEMPLATE_ANNOTATION).unwrap_or_default(),
        placement_digest: annotation(names::PLACEMENT_ANNOTATION).unwrap_or_default(),
        topology: annotation(names::TOPOLOGY_KEY)?,
        uid: metadata.uid.clone()?,
        version: generation.or_else(|| metadata.resource_version.clone())?,
    })
}

#[derive(Clone)]
pub struct Workload {
    pub owned: OwnedObject,
    /// The revision of the latest template, once the StatefulSet's controller has seen it.
    pub revision: Option<String>,
}

pub fn workload(workload: StatefulSet) -> Option<Workload> {
    let (metadata, status) = (workload.metadata, workload.status);
    let status = status.filter(|status| status.observed_generation == metadata.generation);
    Some(Workload {
        owned: owned(&metadata)?,
        revision: status.and_then(|status| status.update_revision),
    })
}

/// A PersistentVolumeClaim that the operator manages.
#[derive(Clone, Debug, Default, PartialEq)]
pub struct Claim {
    pub name: String,
    pub uid: String,
    pub topology: String,
    pub owner_uid: String,
    pub node: String,
    pub placement_digest: String,
    pub replaces: Option<String>,
    pub undelivered_count: Option<u64>,
    /// The host that the scheduler chose for the volume, if the StorageClass waits for a pod.
    pub host: Option<String>,
    pub is_bound: bool,
    pub is_terminating: bool,
}

impl Claim {
    /// Whether the claim has a volume, or one is being provisioned.
    pub fn is_provided(&self) -> bool {
        self.is_bound || self.host.is_some()
    }
}

pub fn claim(claim: PersistentVolumeClaim) -> Option<Claim> {
    let annotation = |key| claim.annotations().get(key).cloned();
    Some(Claim {
        name: claim.name_any(),
        uid: claim.uid()?,
        topology: annotation(names::TOPOLOGY_KEY)?,
        owner_uid: claim.owner_references().first()?.uid.clone(),
        node: claim.labels().get(names::NODE_LABEL)?.clone(),
        placement_digest: annotation(names::PLACEMENT_ANNOTATION).unwrap_or_default(),
        replaces: annotation(names::REPLACES_ANNOTATION),
        undelivered_count: annotation(names::UNDELIVERED_ANNOTATION)
            .and_then(|text| text.parse().ok()),
        host: annotation("volume.kubernetes.io/selected-node"),
        is_bound: claim.spec.as_ref()?.volume_name.is_some(),
        is_terminating: claim.metadata.deletion_timestamp.is_some(),
    })
}

#[derive(Clone, PartialEq)]
pub struct AgentPod {
    pub topology: String,
    pub uid: String,
    pub template_digest: String,
    /// The revision of its StatefulSet that the pod was created from.
    pub revision: Option<String>,
    /// The pod's address, or why its agent is not running.
    pub ip: Result<IpAddr, NotRunning>,
    pub scheduling: Scheduling,
    pub claim: Option<String>,
    /// How many events the agent could not deliver before it stopped.
    pub undelivered_count: Option<u64>,
    pub is_ready: bool,
    pub is_terminating: bool,
}

pub fn agent_pod(pod: Pod) -> Option<AgentPod> {
    let annotation = |key| pod.annotations().get(key).cloned();
    let is_terminating = pod.metadata.deletion_timestamp.is_some();
    Some(AgentPod {
        is_terminating,
        is_ready: pod::condition(&pod, "Ready", "True").is_some() && !is_terminating,
        topology: annotation(names::TOPOLOGY_KEY)?,
        uid: pod.uid()?,
        template_digest: annotation(names::TEMPLATE_ANNOTATION).unwrap_or_default(),
        revision: pod.labels().get("controller-revision-hash").cloned(),
        ip: agent_ip(&pod),
        scheduling: pod::scheduling(&pod),
        claim: pod::claim(&pod).map(str::to_owned),
        undelivered_count: pod::undelivered_count(&pod),
    })
}

#[cfg(test)]
mod tests {
    use serde_json::json;

    use super::*;

    #[test]
    fn a_rules_labels_are_part_of_its_version_and_a_topologys_are_not() {
        let object = |team| {
            let metadata =
                json!({"name": "n", "uid": "u", "generation": 1, "labels": {"team": team}});
            let spec = json!({"topology": "t", "nodes": []});
            serde_json::from_value(json!({"metadata": metadata, "spec": spec})).unwrap()
        };
        let rule = |team| resource::<Rule, RuleStatus>(object(team)).unwrap();
        assert_eq!(rule("a").object.as_ref().unwrap().labels()["team"], "a");
        assert_ne!(rule("a").version(), rule("b").version());
        let topology = |team| resource::<Topology, TopologyStatus>(object(team)).unwrap();
        assert!(topology("a").object.is_ok());
        assert_eq!(topology("a").version(), topology("b").version());
    }

    #[test]
    fn an_unreadable_rule_keeps_its_topology_and_its_cause() {
        let cached = crate::fixtures::rule_from("r", 1, json!({"topology": "t", "construct": 7}));
        assert_eq!(cached.topology, "t");
        assert!(
            cached
                .object
                .as_ref()
                .is_err_and(|cause| cause.contains("expected a string"))
        );
    }
}
