//! Step three: the objects that give each node a pod and a name.
//!
//! A pod's template holds the node's name and placement and nothing else of the topology. All the
//! rest is pushed to the running agent, which is why editing it restarts no pod.

use kube::Resource;
use leafward_api::{Placement, Topology};
use leafward_node_agent::Upstream;
use leafward_protocol::NodeConfig;
use serde_json::{Value, json};
use xxhash_rust::xxh3::xxh3_64;

use crate::Settings;
use crate::identity;
use crate::names::{self, AGENT_PORT, ARCH_LABEL};
use crate::validate::Accepted;

const USER_ID: u32 = 65532;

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
    pub workload: Manifest,
    pub service: Manifest,
}

/// The root comes first.
pub fn agents(accepted: &Accepted, settings: &Settings) -> Vec<Agent> {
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
        let mut pod = pod_spec(node, &placement.unwrap_or_default(), settings);
        if settings.has_agent_tls {
            identity::mount(&mut pod, &name);
        }
        let template_digest = digest(&pod);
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
            template_digest,
            placement_digest,
            name,
        }
    };
    accepted.valid.nodes.iter().map(agent).collect()
}

fn digest(value: &Value) -> String {
    format!("{:016x}", xxh3_64(value.to_string().as_bytes()))
}

fn selector(topology: &str, node: &str) -> Value {
    json!({names::TOPOLOGY_KEY: names::label_value(topology), names::NODE_LABEL: names::label_value(node)})
}

fn labels(topology: &str, node: &str) -> Value {
    let mut labels = selector(topology, node);
    labels[names::MANAGED_BY_LABEL] = names::MANAGER.into();
    labels["app.kubernetes.io/name"] = "leafward".into();
    labels["app.kubernetes.io/component"] = "agent".into();
    labels
}

fn object(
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
    let annotations =
        json!({names::TOPOLOGY_KEY: topology, names::TEMPLATE_ANNOTATION: template_digest});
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

fn pod_spec(node: &str, placement: &Placement, settings: &Settings) -> Value {
    let probe = |path, period_seconds| json!({"httpGet": {"path": path, "port": "agent"}, "periodSeconds": period_seconds, "timeoutSeconds": 5});
    let resources = match &placement.resources {
        Some(resources) => json!(resources),
        None => json!({"requests": {"cpu": "10m", "memory": "16Mi"}}),
    };
    let mut pod = json!({
        "automountServiceAccountToken": false,
        "enableServiceLinks": false,
        "securityContext": {
            "runAsNonRoot": true,
            "runAsUser": USER_ID,
            "runAsGroup": USER_ID,
            "seccompProfile": {"type": "RuntimeDefault"},
        },
        "nodeSelector": placement.node_selector,
        "tolerations": tolerations(placement),
        "containers": [{
            "name": "agent",
            "image": settings.agent_image,
            "imagePullPolicy": settings.agent_pull_policy,
            "args": ["agent", "--name", node, "--listen", format!("0.0.0.0:{AGENT_PORT}")],
            "ports": [{"name": "agent", "containerPort": AGENT_PORT, "protocol": "TCP"}],
            "readinessProbe": probe("/readyz", 3),
            "livenessProbe": probe("/healthz", 30),
            "resources": resources,
            "terminationMessagePolicy": "FallbackToLogsOnError",
            "securityContext": {
                "allowPrivilegeEscalation": false,
                "readOnlyRootFilesystem": true,
                "capabilities": {"drop": ["ALL"]},
            },
        }],
    });
    let architectures = match &placement.arch {
        Some(arch) => vec![json!(arch)],
        None if placement.node_selector.contains_key(ARCH_LABEL) => Vec::new(),
        None => settings
            .agent_architectures
            .iter()
            .map(|arch| json!(arch))
            .collect(),
    };
    let term = |values: &[Value]| json!({"matchExpressions": [{"key": ARCH_LABEL, "operator": "In", "values": values}]});
    if !architectures.is_empty() {
        pod["affinity"]["nodeAffinity"]["requiredDuringSchedulingIgnoredDuringExecution"] =
            json!({"nodeSelectorTerms": [term(&architectures)]});
    }
    // So an image that has only the first serves on a mixed cluster too.
    if architectures.len() > 1 {
        pod["affinity"]["nodeAffinity"]["preferredDuringSchedulingIgnoredDuringExecution"] =
            json!([{"weight": 100, "preference": term(&architectures[..1])}]);
    }
    if !settings.agent_pull_secrets.is_empty() {
        let secrets = settings.agent_pull_secrets.iter();
        pod["imagePullSecrets"] = secrets.map(|name| json!({"name": name})).collect();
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
    let outages = ([
        "node.kubernetes.io/unreachable",
        "node.kubernetes.io/not-ready",
    ]
    .into_iter())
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

    fn build(accepted: &Accepted) -> Vec<Agent> {
        let settings = Settings {
            namespace: None,
            agent_image: "leafward:1".into(),
            agent_pull_policy: "IfNotPresent".into(),
            agent_architectures: vec!["amd64".into(), "arm64".into()],
            agent_pull_secrets: vec!["pull".into()],
            agent_unavailable_max: 2,
            has_agent_tls: true,
        };
        agents(accepted, &settings)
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
    fn a_pod_mounts_its_own_secret_alone() {
        let volume = json!({"name": "tls", "secret": {"secretName": "plant-hall-leafward-node"}});
        check(json!({}), "/volumes", json!([volume]));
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
