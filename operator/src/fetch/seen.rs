//! The little that is kept of each watched object.

use std::sync::Arc;

use k8s_openapi::api::core::v1::{PersistentVolumeClaim, Pod};
use kube::ResourceExt;
use kube::api::{DynamicObject, ObjectMeta};
use leafward_api::{
    Analysis, AnalysisStatus, Rule, RuleStatus, Scenario, ScenarioStatus, Topology, TopologyStatus,
};
use serde::de::DeserializeOwned;

use super::pod::{self, Scheduling, agent_ip};
use crate::names;

/// An object of one of our kinds. It is read in parts, so one whose spec cannot be read still gets a status.
pub struct Seen<K, S> {
    pub name: String,
    pub uid: String,
    pub generation: i64,
    pub resource_version: String,
    /// The name of the topology that it is, or that a Rule is for.
    pub topology: String,
    pub object: Result<K, String>,
    pub status: Option<S>,
}

pub type SeenTopology = Seen<Topology, TopologyStatus>;
pub type SeenRule = Seen<Rule, RuleStatus>;

impl<K, S: DeserializeOwned> Seen<K, S> {
    /// `None` for an object that is being deleted: its pods must not be made again.
    fn read<Spec: DeserializeOwned>(
        mut object: DynamicObject,
        topology: String,
        assemble: impl FnOnce(ObjectMeta, Spec) -> K,
    ) -> Option<Arc<Self>> {
        let mut take = |field| {
            object
                .data
                .get_mut(field)
                .map(serde_json::Value::take)
                .unwrap_or_default()
        };
        let (spec, status) = (take("spec"), take("status"));
        let ObjectMeta {
            name,
            namespace,
            uid,
            generation,
            resource_version,
            deletion_timestamp: None,
            ..
        } = object.metadata
        else {
            return None;
        };
        let metadata = ObjectMeta {
            name: name.clone(),
            namespace,
            generation,
            ..ObjectMeta::default()
        };
        Some(Arc::new(Seen {
            name: name?,
            uid: uid?,
            generation: generation.unwrap_or(1),
            resource_version: resource_version.unwrap_or_default(),
            topology,
            object: match serde_json::from_value(spec) {
                Ok(spec) => Ok(assemble(metadata, spec)),
                Err(error) => Err(format!("spec: {error}")),
            },
            status: serde_json::from_value(status).ok(),
        }))
    }
}

pub fn topology(object: DynamicObject) -> Option<Arc<SeenTopology>> {
    let name = object.name_any();
    Seen::read(object, name, |metadata, spec| Topology {
        metadata,
        spec,
        status: None,
    })
}

pub fn rule(object: DynamicObject) -> Option<Arc<SeenRule>> {
    let topology = object.data["spec"]["topology"]
        .as_str()
        .unwrap_or_default()
        .to_owned();
    Seen::read(object, topology, |metadata, spec| Rule {
        metadata,
        spec,
        status: None,
    })
}

pub fn scenario(object: DynamicObject) -> Option<Arc<Seen<Scenario, ScenarioStatus>>> {
    Seen::read(object, String::new(), |metadata, spec| Scenario {
        metadata,
        spec,
        status: None,
    })
}

pub fn analysis(object: DynamicObject) -> Option<Arc<Seen<Analysis, AnalysisStatus>>> {
    Seen::read(object, String::new(), |metadata, spec| Analysis {
        metadata,
        spec,
        status: None,
    })
}

impl SeenTopology {
    pub fn config_map_names(&self) -> impl Iterator<Item = &str> {
        self.object
            .iter()
            .flat_map(|topology| &topology.spec.context_from)
            .map(|source| source.name.as_str())
    }
}

/// A StatefulSet or a Service of ours.
#[derive(Clone, PartialEq)]
pub struct Owned {
    pub topology: String,
    pub uid: String,
    /// Changes when the object is edited, but not when a StatefulSet's status is.
    pub edition: String,
    /// Of a StatefulSet; empty for a Service.
    pub template_digest: String,
    pub placement_digest: String,
}

pub fn owned(metadata: &ObjectMeta) -> Option<Owned> {
    let annotation = |key| metadata.annotations.as_ref()?.get(key).cloned();
    Some(Owned {
        template_digest: annotation(names::TEMPLATE_ANNOTATION).unwrap_or_default(),
        placement_digest: annotation(names::PLACEMENT_ANNOTATION).unwrap_or_default(),
        topology: annotation(names::TOPOLOGY_KEY)?,
        uid: metadata.uid.clone()?,
        edition: metadata
            .generation
            .map(|number| number.to_string())
            .or_else(|| metadata.resource_version.clone())?,
    })
}

/// A PersistentVolumeClaim of ours.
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
    /// Where the scheduler has asked for the volume, if its class waits for a pod.
    pub host: Option<String>,
    pub is_bound: bool,
    pub is_terminating: bool,
}

impl Claim {
    /// Whether it has a volume, or one is being made.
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
    /// Its address, or why its agent is not running.
    pub ip: Result<String, String>,
    pub scheduling: Scheduling,
    pub claim: Option<String>,
    /// What its agent said as it stopped.
    pub undelivered_count: Option<u64>,
    pub is_ready: bool,
    pub is_terminating: bool,
}

pub fn agent_pod(pod: Pod) -> Option<AgentPod> {
    let is_ready = pod
        .status
        .iter()
        .flat_map(|status| status.conditions.iter().flatten())
        .any(|condition| condition.type_ == "Ready" && condition.status == "True");
    Some(AgentPod {
        is_terminating: pod.metadata.deletion_timestamp.is_some(),
        is_ready: is_ready && pod.metadata.deletion_timestamp.is_none(),
        topology: pod.annotations().get(names::TOPOLOGY_KEY)?.clone(),
        uid: pod.uid()?,
        template_digest: pod
            .annotations()
            .get(names::TEMPLATE_ANNOTATION)
            .cloned()
            .unwrap_or_default(),
        ip: agent_ip(&pod),
        scheduling: pod::scheduling(&pod),
        claim: pod::claim(&pod).map(str::to_owned),
        undelivered_count: pod::undelivered_count(&pod),
    })
}

#[cfg(test)]
mod tests {
    use serde_json::json;

    #[test]
    fn an_unreadable_rule_keeps_its_topology_and_its_cause() {
        let seen = crate::fixtures::rule_from("r", 1, json!({"topology": "t", "construct": 7}));
        assert_eq!(seen.topology, "t");
        assert!(
            seen.object
                .as_ref()
                .is_err_and(|cause| cause.contains("expected a string"))
        );
    }
}
