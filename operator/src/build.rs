//! Step three: the objects that give each node a pod and a name.
//!
//! A pod's template holds the node's name and placement and nothing else of the topology. All the
//! rest is pushed to the running agent, which is why editing it restarts no pod.

use std::collections::BTreeMap;

use kube::Resource;
use leafward_api::{Placement, Topology};
use leafward_client::Upstream;
use leafward_protocol::NodeConfig;
use serde_json::{Value, json};

use crate::names::{self, AGENT_PORT, digest};
use crate::validate::Accepted;
use crate::{Settings, identity, pod_spec};

/// An object to apply. It is kept as text, which takes a tenth of the memory of a tree.
#[derive(Clone, PartialEq)]
pub struct Manifest(pub String);

/// One node, as it should be.
pub struct Agent {
    pub config: NodeConfig,
    pub upstream: Upstream,
    /// Of its StatefulSet and its Service.
    pub name: String,
    pub pod_name: String,
    pub template_digest: String,
    pub placement_digest: String,
    pub claim: Option<String>,
    pub workload: Manifest,
    pub service: Manifest,
}

/// The root comes first. `claims` is by node.
pub fn agents(
    accepted: &Accepted,
    claims: &BTreeMap<String, String>,
    settings: &Settings,
) -> Vec<Agent> {
    let topology = &accepted.seen.name;
    let specs = || {
        accepted
            .seen
            .object
            .iter()
            .flat_map(|topology| &topology.spec.nodes)
    };
    let scheme = if settings.has_agent_tls {
        "https"
    } else {
        "http"
    };
    // The short name needs no cluster domain, and is the first that the resolver tries.
    let url = |node: &str| {
        format!(
            "{scheme}://{}:{AGENT_PORT}",
            names::agent_name(topology, node)
        )
    };
    let agent = |config: &NodeConfig| {
        let node = &*config.name;
        let name = names::agent_name(topology, node);
        let placement = specs()
            .find(|spec| spec.name == node)
            .and_then(|spec| spec.placement.clone());
        let placement_digest = digest(&json!(placement));
        let mut pod = agent_pod(topology, node, &placement.unwrap_or_default(), settings);
        if settings.has_agent_tls {
            identity::mount(&mut pod, &name);
        }
        if settings.agent_storage.is_some() {
            pod_spec::set_variable(&mut pod, "LEAFWARD_STOP_NOTE", "/dev/termination-log");
        }
        // Without the claim, which is chosen by how a pod of this template fares.
        let template_digest = digest(&pod);
        if let Some(claim) = claims.get(node) {
            let volume = json!({"name": "state", "persistentVolumeClaim": {"claimName": claim}});
            pod_spec::mount_state(&mut pod, volume);
        }
        Agent {
            config: config.clone(),
            upstream: Upstream {
                parent_url: config.parent.as_deref().map(url),
                root_url: Some(url(&config.root)),
            },
            pod_name: names::pod_name(topology, node),
            workload: workload(
                accepted,
                node,
                &name,
                pod,
                [&template_digest, &placement_digest],
            ),
            service: service(accepted, node, &name),
            claim: claims.get(node).cloned(),
            template_digest,
            placement_digest,
            name,
        }
    };
    accepted.valid.nodes.iter().map(agent).collect()
}

fn selector(topology: &str, node: &str) -> Value {
    json!({names::TOPOLOGY_KEY: names::label_value(topology), names::NODE_LABEL: names::label_value(node)})
}

fn labels(topology: &str, node: &str) -> Value {
    let mut labels = selector(topology, node);
    labels[names::MANAGED_BY_LABEL] = names::MANAGER.into();
    labels[names::NAME_LABEL] = "leafward".into();
    labels[names::COMPONENT_LABEL] = "agent".into();
    labels
}

pub fn object(
    api_version: &str,
    kind: &str,
    accepted: &Accepted,
    node: &str,
    name: &str,
    spec: Value,
) -> Value {
    let topology = &accepted.seen;
    let metadata = json!({
        "name": name,
        "labels": labels(&topology.name, node),
        "annotations": {names::TOPOLOGY_KEY: topology.name},
        "ownerReferences": [{
            "apiVersion": Topology::api_version(&()),
            "kind": Topology::kind(&()),
            "name": topology.name,
            "uid": topology.uid,
            "controller": true,
        }],
    });
    json!({"apiVersion": api_version, "kind": kind, "metadata": metadata, "spec": spec})
}

/// With a cluster IP, which outlives the pod, so no cached DNS answer is ever stale.
fn service(accepted: &Accepted, node: &str, name: &str) -> Manifest {
    let spec = json!({
        "selector": selector(&accepted.seen.name, node),
        "ports": [{"name": "agent", "port": AGENT_PORT, "protocol": "TCP"}],
        // The only pod is better than none, and children need not wait for its next probe.
        "publishNotReadyAddresses": true,
    });
    Manifest(object("v1", "Service", accepted, node, name, spec).to_string())
}

/// A StatefulSet, because it never runs two pods as one node, even when a host is cut off.
fn workload(
    accepted: &Accepted,
    node: &str,
    name: &str,
    pod: Value,
    [template_digest, placement_digest]: [&str; 2],
) -> Manifest {
    let topology = &accepted.seen.name;
    let mut annotations = pod_spec::scrape_annotations();
    annotations[names::TOPOLOGY_KEY] = json!(topology);
    annotations[names::TEMPLATE_ANNOTATION] = template_digest.into();
    let spec = json!({
        "replicas": 1,
        "serviceName": name,
        // The default would wait for ever on a pod with a bad placement, even once that is put right.
        "podManagementPolicy": "Parallel",
        "revisionHistoryLimit": 1,
        "selector": {"matchLabels": selector(topology, node)},
        "template": {"metadata": {"labels": labels(topology, node), "annotations": annotations}, "spec": pod},
    });
    let mut workload = object("apps/v1", "StatefulSet", accepted, node, name, spec);
    let annotations = &mut workload["metadata"]["annotations"];
    annotations[names::TEMPLATE_ANNOTATION] = template_digest.into();
    annotations[names::PLACEMENT_ANNOTATION] = placement_digest.into();
    Manifest(workload.to_string())
}

fn agent_pod(topology: &str, node: &str, placement: &Placement, settings: &Settings) -> Value {
    let probe = |path, period_seconds| json!({"httpGet": {"path": path, "port": "agent"}, "periodSeconds": period_seconds, "timeoutSeconds": 5});
    let mut pod = pod_spec::agent(topology, node, placement, settings);
    pod["tolerations"] = tolerations(placement).into();
    let container = &mut pod["containers"][0];
    container["readinessProbe"] = probe("/readyz", 3);
    container["livenessProbe"] = probe("/healthz", 30);
    for variable in &settings.agent_variables {
        pod_spec::push(&mut container["env"], json!(variable));
    }
    pod
}

/// By default a pod is evicted five minutes into its host's outage, which an agent must outlast.
fn tolerations(placement: &Placement) -> Vec<Value> {
    let is_given = |key: &str| {
        placement
            .tolerations
            .iter()
            .any(|given| given.key.as_deref() == Some(key))
    };
    let outages = [
        "node.kubernetes.io/unreachable",
        "node.kubernetes.io/not-ready",
    ]
    .into_iter()
    .filter(|key| !is_given(key))
    .map(|key| json!({"key": key, "operator": "Exists", "effect": "NoExecute"}));
    placement
        .tolerations
        .iter()
        .map(|given| json!(given))
        .chain(outages)
        .collect()
}

#[cfg(test)]
mod tests {
    use k8s_openapi::api::apps::v1::StatefulSet;

    use super::*;
    use crate::fixtures;
    use crate::names::ARCH_LABEL;

    fn build(accepted: &Accepted) -> Vec<Agent> {
        let claims = [("hall".to_owned(), "hall-state".to_owned())].into();
        agents(accepted, &claims, &fixtures::settings())
    }

    /// Goes through the typed object, which drops any field that is misspelt.
    fn check(placement: Value, pointer: &str, expected: Value) {
        let text = &build(&fixtures::accepted(json!({"placement": placement})))[1]
            .workload
            .0;
        let typed = json!(serde_json::from_str::<StatefulSet>(text).unwrap());
        assert_eq!(typed, serde_json::from_str::<Value>(text).unwrap());
        assert_eq!(
            typed["spec"]["template"]["spec"]
                .pointer(pointer)
                .unwrap_or(&Value::Null),
            &expected
        );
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
