//! The build step: a StatefulSet and a Service for each node of a Topology. It takes no client.
//!
//! A pod's template holds the node's name and placement, and nothing else of the Topology. The
//! rest is sent to the running agent, so editing it restarts no pod.

use std::collections::{BTreeMap, HashMap};
use std::sync::Arc;

use k8s_openapi::api::apps::v1::{StatefulSet, StatefulSetSpec};
use k8s_openapi::api::core::v1::{
    HTTPGetAction, PersistentVolumeClaimVolumeSource, PodTemplateSpec, Probe, SecretVolumeSource,
    Service, ServicePort, ServiceSpec, Toleration, Volume,
};
use k8s_openapi::apimachinery::pkg::apis::meta::v1::{LabelSelector, ObjectMeta};
use k8s_openapi::apimachinery::pkg::util::intstr::IntOrString;
use kube::ResourceExt;
use leafward_api::Placement;
use leafward_client::Upstream;
use leafward_protocol::NodeConfig;

use crate::Settings;
use crate::fetch::CachedTopology;
use crate::k8s::{controlled_by, map, partial};
use crate::names::{self, AGENT_PORT, canonical_json, digest};
use crate::pod_spec::{PodBuilder, push, scrape_annotations};
use crate::validate::Accepted;

/// An object to apply, as JSON text, which takes a fraction of the memory of its struct.
#[derive(Clone, PartialEq)]
pub struct Manifest(pub String);

/// The desired state of one node.
pub struct Agent {
    pub config: Arc<NodeConfig>,
    pub upstream: Upstream,
    /// The name of the node's StatefulSet and Service.
    pub name: String,
    pub pod_name: String,
    pub template_digest: String,
    pub placement_digest: String,
    pub claim: Option<String>,
    pub workload: Manifest,
    pub service: Manifest,
}

/// Builds every node, the root first. `claims` maps a node's name to the claim that it mounts.
pub fn agents(
    accepted: &Accepted,
    claims: &BTreeMap<String, String>,
    settings: &Settings,
) -> Vec<Agent> {
    let topology = &*accepted.cached;
    let specs = topology.object.iter().flat_map(|object| &object.spec.nodes);
    let placements: HashMap<_, _> = specs
        .filter_map(|spec| Some((&*spec.name, spec.placement.as_ref()?)))
        .collect();
    let secure = if settings.has_agent_tls { "s" } else { "" };
    // The short name needs no cluster domain, and is the first that the resolver tries.
    let url = |node: &str| {
        let host = names::agent_name(&topology.name, node);
        format!("http{secure}://{host}:{AGENT_PORT}")
    };
    let agent = |config: &NodeConfig| {
        let node = &*config.name;
        let (placement, claim) = (placements.get(node).copied(), claims.get(node));
        let mut pod = agent_pod(&topology.name, node, placement, settings);
        // The digest leaves out the claim, which is chosen by whether this template gets scheduled.
        let template_digest = digest(&pod.clone().build());
        if let Some(claim) = claim {
            pod.mount_state(claim_volume(claim, None));
        }
        let placement_digest = digest(&placement);
        let workload = workload(topology, node, pod, &template_digest, &placement_digest);
        Agent {
            config: Arc::new(config.clone()),
            upstream: Upstream::of(config, |node| Some(url(node))),
            name: workload.name_any(),
            pod_name: names::pod_name(&topology.name, node),
            workload: Manifest(canonical_json(&workload)),
            service: Manifest(canonical_json(&service(topology, node))),
            claim: claim.cloned(),
            template_digest,
            placement_digest,
        }
    };
    accepted.valid.nodes.iter().map(agent).collect()
}

/// An unnamed volume for a PersistentVolumeClaim.
pub fn claim_volume(name: &str, read_only: Option<bool>) -> Volume {
    partial!(Volume {
        persistent_volume_claim: PersistentVolumeClaimVolumeSource {
            claim_name: name.to_owned(),
            read_only,
        }
    })
}

fn selector(topology: &str, node: &str) -> BTreeMap<String, String> {
    map([
        (names::TOPOLOGY_KEY, &names::label_value(topology)),
        (names::NODE_LABEL, &names::label_value(node)),
    ])
}

/// The metadata of an object that belongs to `node`, named as the node's StatefulSet is.
pub fn metadata(topology: &CachedTopology, node: &str) -> ObjectMeta {
    let mut labels = selector(&topology.name, node);
    labels.extend(map([
        (names::MANAGED_BY_LABEL, names::MANAGER),
        (names::NAME_LABEL, "leafward"),
        (names::COMPONENT_LABEL, "agent"),
    ]));
    partial!(ObjectMeta {
        name: names::agent_name(&topology.name, node),
        labels: labels,
        annotations: map([(names::TOPOLOGY_KEY, &topology.name)]),
        owner_references: controlled_by("Topology", &topology.name, &topology.uid),
    })
}

/// The Service has a cluster IP, which outlives the pod, so a cached DNS answer is never stale.
fn service(topology: &CachedTopology, node: &str) -> Service {
    partial!(Service {
        metadata: metadata(topology, node),
        spec: partial!(ServiceSpec {
            selector: selector(&topology.name, node),
            ports: vec![partial!(ServicePort {
                name: "agent",
                port: i32::from(AGENT_PORT),
                protocol: "TCP",
            })],
            // There is no other pod to prefer, so children need not wait for the next probe.
            publish_not_ready_addresses: true,
        }),
    })
}

/// A StatefulSet never runs two pods for one node, even when a host is unreachable.
fn workload(
    topology: &CachedTopology,
    node: &str,
    pod: PodBuilder,
    template_digest: &str,
    placement_digest: &str,
) -> StatefulSet {
    let mut metadata = metadata(topology, node);
    let annotations = metadata.annotations.get_or_insert_default();
    annotations.insert(names::TEMPLATE_ANNOTATION.into(), template_digest.into());
    let mut pod_annotations = scrape_annotations();
    pod_annotations.extend(annotations.clone());
    annotations.insert(names::PLACEMENT_ANNOTATION.into(), placement_digest.into());
    let spec = partial!(StatefulSetSpec {
        replicas: 1,
        service_name: names::agent_name(&topology.name, node),
        // The default policy waits forever for an unschedulable pod, even after a corrective edit.
        pod_management_policy: "Parallel",
        revision_history_limit: 1,
        selector: partial!(LabelSelector {
            match_labels: selector(&topology.name, node)
        }),
        template: PodTemplateSpec {
            metadata: Some(partial!(ObjectMeta {
                labels: metadata.labels.clone(),
                annotations: pod_annotations,
            })),
            spec: Some(pod.build()),
        },
    });
    partial!(StatefulSet {
        metadata: metadata,
        spec: spec
    })
}

fn agent_pod(
    topology: &str,
    node: &str,
    placement: Option<&Placement>,
    settings: &Settings,
) -> PodBuilder {
    let mut pod = PodBuilder::for_agent(placement.unwrap_or(&Placement::default()), settings);
    pod.add_agent_args(topology, node);
    pod.container.readiness_probe = Some(probe("/readyz", 3));
    pod.container.liveness_probe = Some(probe("/healthz", 30));
    tolerate_outages(pod.spec.tolerations.get_or_insert_default());
    for variable in &settings.agent_variables {
        push(&mut pod.container.env, variable.clone());
    }
    if settings.has_agent_tls {
        pod.mount_tls(partial!(SecretVolumeSource {
            secret_name: names::node_secret_name(&names::agent_name(topology, node))
        }));
    }
    if settings.agent_storage.is_some() {
        pod.set_variable("LEAFWARD_STOP_NOTE", "/dev/termination-log");
    }
    pod
}

fn probe(path: &str, period_seconds: i32) -> Probe {
    partial!(Probe {
        http_get: partial!(HTTPGetAction {
            path: path,
            port: IntOrString::String("agent".into()),
        }),
        period_seconds: period_seconds,
        timeout_seconds: 5,
    })
}

/// By default a pod is evicted five minutes into its host's outage, but an agent must keep running.
fn tolerate_outages(tolerations: &mut Vec<Toleration>) {
    for taint in ["unreachable", "not-ready"] {
        let key = Some(format!("node.kubernetes.io/{taint}"));
        if !tolerations.iter().any(|given| given.key == key) {
            tolerations.push(partial!(Toleration {
                key: key,
                operator: "Exists",
                effect: "NoExecute",
            }));
        }
    }
}

#[cfg(test)]
mod tests {
    use serde_json::{Value, json};

    use super::*;
    use crate::names::ARCH_LABEL;
    use crate::{fixtures, released};

    fn build(accepted: &Accepted) -> Vec<Agent> {
        let claims = [("hall".to_owned(), "hall-state".to_owned())].into();
        agents(accepted, &claims, &fixtures::settings())
    }

    fn check(placement: Value, pointer: &str, expected: Value) {
        let agents = build(&fixtures::accepted(json!({"placement": placement})));
        let workload: Value = serde_json::from_str(&agents[1].workload.0).unwrap();
        assert_eq!(
            workload["spec"]["template"]["spec"]
                .pointer(pointer)
                .unwrap_or(&Value::Null),
            &expected
        );
    }

    #[test]
    fn workloads_and_services_are_as_released() {
        released::check(&["StatefulSet", "Service"], |settings, inputs| {
            let claim = ("hall".to_owned(), "hall-state".to_owned());
            let claims = settings
                .agent_storage
                .iter()
                .map(|_| claim.clone())
                .collect();
            agents(
                &fixtures::accept(inputs["nodes"].clone()),
                &claims,
                settings,
            )
            .into_iter()
            .flat_map(|agent| [agent.workload, agent.service])
            .map(|manifest| serde_json::from_str::<Value>(&manifest.0).unwrap())
            .collect()
        });
    }

    #[test]
    fn placement_reaches_the_pod() {
        let arch = "/affinity/nodeAffinity/requiredDuringSchedulingIgnoredDuringExecution/nodeSelectorTerms/0/matchExpressions/0/values";
        check(json!({}), arch, json!(["amd64", "arm64"]));
        let preferred = "/affinity/nodeAffinity/preferredDuringSchedulingIgnoredDuringExecution/0/preference/matchExpressions/0/values";
        check(json!({}), preferred, json!(["amd64"]));
        check(json!({}), "/imagePullSecrets", json!([{"name": "pull"}]));
        check(json!({"arch": "arm64"}), arch, json!(["arm64"]));
        check(
            json!({"nodeSelector": {ARCH_LABEL: "arm64"}}),
            arch,
            Value::Null,
        );
        check(
            json!({"nodeSelector": {"site": "north"}}),
            "/nodeSelector",
            json!({"site": "north"}),
        );
        check(
            json!({"tolerations": [{"key": "edge", "operator": "Exists"}]}),
            "/tolerations/0/key",
            json!("edge"),
        );
        let limits = json!({"limits": {"memory": "64Mi"}});
        check(
            json!({"resources": limits}),
            "/containers/0/resources",
            limits,
        );
    }

    #[test]
    fn a_pod_mounts_its_own_secret_and_its_own_claim_alone() {
        let volume = json!({"name": "tls", "secret": {"secretName": "plant-hall-leafward-node"}});
        let state = json!({"name": "state", "persistentVolumeClaim": {"claimName": "hall-state"}});
        check(json!({}), "/volumes", json!([volume, state]));
    }

    #[test]
    fn a_pod_has_the_variables_that_the_operator_was_given() {
        let variable = json!({"name": "OTEL_SERVICE_NAME", "value": "edge"});
        check(json!({}), "/containers/0/env/0", variable);
    }

    #[test]
    fn parents_and_sensors_leave_the_pod_alone() {
        let sensor = json!({"name": "t", "feature": "f:a", "property": "f:temperature"});
        let before = build(&fixtures::accepted(json!({})));
        let after = build(&fixtures::accept(
            json!([{"name": "hall", "sensors": [sensor]}, {"name": "cloud", "parent": "hall"}]),
        ));
        assert!(before[0].workload == after[1].workload && before[1].workload == after[0].workload);
        assert_eq!(
            after[1].upstream.parent_url.as_deref(),
            Some("https://plant-hall:7700")
        );
    }
}
