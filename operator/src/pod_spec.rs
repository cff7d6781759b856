//! What all our pods have in common: the `restricted` level, no token, the image and a placement.

use leafward_api::Placement;
use serde_json::{Value, json};

use crate::Settings;
use crate::names::{AGENT_PORT, ARCH_LABEL, METRICS_PORT};

const USER_ID: u32 = 65532;
const STATE_PATH: &str = "/var/lib/leafward";

/// A pod with one container, which is given its arguments.
pub fn new(container: &str, args: Value, placement: &Placement, settings: &Settings) -> Value {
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
        "tolerations": placement.tolerations,
        "containers": [{
            "name": container,
            "image": settings.agent_image,
            "imagePullPolicy": settings.agent_pull_policy,
            "args": args,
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

/// A pod that runs `leafward agent`, and serves its metrics.
pub fn agent(topology: &str, node: &str, placement: &Placement, settings: &Settings) -> Value {
    let [listen, metrics] = [AGENT_PORT, METRICS_PORT].map(|port| format!("0.0.0.0:{port}"));
    let args = json!([
        "agent",
        "--name",
        node,
        "--listen",
        listen,
        "--metrics-listen",
        metrics,
        "--topology-label",
        topology
    ]);
    let mut pod = new("agent", args, placement, settings);
    open_port(&mut pod, "agent", AGENT_PORT);
    open_port(&mut pod, "metrics", METRICS_PORT);
    pod
}

pub fn scrape_annotations() -> Value {
    json!({
        "prometheus.io/scrape": "true",
        "prometheus.io/port": METRICS_PORT.to_string(),
        "prometheus.io/path": "/metrics",
    })
}

/// Adds to a list that may not exist yet.
pub fn push(list: &mut Value, item: Value) {
    match list {
        Value::Array(items) => items.push(item),
        absent => *absent = json!([item]),
    }
}

pub fn open_port(pod: &mut Value, name: &str, port: u16) {
    let port = json!({"name": name, "containerPort": port, "protocol": "TCP"});
    push(&mut pod["containers"][0]["ports"], port);
}

pub fn set_variable(pod: &mut Value, name: &str, value: &str) {
    let variable = json!({"name": name, "value": value});
    push(&mut pod["containers"][0]["env"], variable);
}

/// `volume` is as in a Pod, with its name.
pub fn mount(pod: &mut Value, volume: Value, path: &str, is_read_only: bool) {
    let mount = json!({"name": volume["name"], "mountPath": path, "readOnly": is_read_only});
    push(&mut pod["containers"][0]["volumeMounts"], mount);
    push(&mut pod["volumes"], volume);
}

/// Has the agent keep its state on a volume, which is as in a Pod.
pub fn mount_state(pod: &mut Value, volume: Value) {
    mount(pod, volume, STATE_PATH, false);
    set_variable(pod, "LEAFWARD_STATE", STATE_PATH);
    pod["securityContext"]["fsGroup"] = USER_ID.into();
    pod["securityContext"]["fsGroupChangePolicy"] = "OnRootMismatch".into();
}
