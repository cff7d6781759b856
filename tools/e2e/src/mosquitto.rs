//! Runs a Mosquitto broker in a pod, from the image that `LEAFWARD_MOSQUITTO_IMAGE` names.

use serde_json::{Value, json};

use crate::{Cluster, variable};

pub struct Mosquitto<'a>(&'a Cluster);

impl<'a> Mosquitto<'a> {
    pub const URL: &'static str = "mqtt://mosquitto:1883";

    pub fn start(cluster: &'a Cluster) -> Self {
        let metadata = json!({"name": "mosquitto", "labels": {"app": "mosquitto"}});
        let config = json!({"mosquitto.conf": "listener 1883\nallow_anonymous true\n"});
        cluster.apply(
            &json!({"apiVersion": "v1", "kind": "ConfigMap", "metadata": metadata, "data": config}),
        );
        let service = json!({"selector": metadata["labels"], "ports": [{"port": 1883}]});
        cluster.apply(
            &json!({"apiVersion": "v1", "kind": "Service", "metadata": metadata, "spec": service}),
        );
        let pod = json!({
            "nodeSelector": {"kubernetes.io/arch": "amd64"},
            "securityContext": {"runAsNonRoot": true, "runAsUser": 1883, "seccompProfile": {"type": "RuntimeDefault"}},
            "volumes": [{"name": "config", "configMap": {"name": "mosquitto"}}],
            "containers": [{
                "name": "mosquitto",
                "image": variable("LEAFWARD_MOSQUITTO_IMAGE"),
                "imagePullPolicy": "IfNotPresent",
                "command": ["mosquitto", "-c", "/config/mosquitto.conf"],
                "volumeMounts": [{"name": "config", "mountPath": "/config"}],
                "securityContext": {"allowPrivilegeEscalation": false, "capabilities": {"drop": ["ALL"]}},
            }],
        });
        cluster
            .apply(&json!({"apiVersion": "v1", "kind": "Pod", "metadata": metadata, "spec": pod}));
        cluster.kubectl(&[
            "wait",
            "--for=condition=Ready",
            "--timeout=5m",
            "pod/mosquitto",
        ]);
        Mosquitto(cluster)
    }

    /// Publishes with QoS 1. `flags` are further arguments of `mosquitto_pub`.
    pub fn publish(&self, topic: &str, payload: &Value, flags: &[&str]) {
        let command = [
            "exec",
            "mosquitto",
            "--",
            "mosquitto_pub",
            "-h",
            "127.0.0.1",
        ];
        let message = ["-q", "1", "-t", topic, "-m", &payload.to_string()];
        self.0
            .kubectl(&[&command[..], &message[..], flags].concat());
    }
}
