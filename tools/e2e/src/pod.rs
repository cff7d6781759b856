//! The image has no shell, so a test puts files on a volume with a command of `leafward`.

use serde_json::{Value, json};

use crate::{Cluster, eventually, variable};

impl Cluster {
    pub fn apply_config_map(&self, name: &str, data: Value) {
        let metadata = json!({"name": name});
        self.apply(
            &json!({"apiVersion": "v1", "kind": "ConfigMap", "metadata": metadata, "data": data}),
        );
    }

    /// Runs `leafward` to its end in a pod, with `files` in `/input`. Each of `mounts` is of the claim.
    #[track_caller]
    pub fn run_pod(&self, args: &[&str], files: Value, claim: &str, mounts: &[Value]) {
        self.apply_config_map("chore", files);
        let mut all = vec![
            json!({"name": "input", "mountPath": "/input"}),
            json!({"name": "tmp", "mountPath": "/tmp"}),
        ];
        all.extend(mounts.iter().cloned().map(|mut mount| {
            mount["name"] = "claim".into();
            mount
        }));
        let spec = json!({
            "restartPolicy": "Never",
            "nodeSelector": {"kubernetes.io/arch": "amd64"},
            "securityContext": {"runAsNonRoot": true, "fsGroup": 65532, "seccompProfile": {"type": "RuntimeDefault"}},
            "volumes": [
                {"name": "input", "configMap": {"name": "chore"}},
                {"name": "tmp", "emptyDir": {}},
                {"name": "claim", "persistentVolumeClaim": {"claimName": claim}},
            ],
            "containers": [{
                "name": "chore",
                "image": variable("LEAFWARD_IMAGE"),
                "imagePullPolicy": "IfNotPresent",
                "args": args,
                "volumeMounts": all,
                "securityContext": {"allowPrivilegeEscalation": false, "capabilities": {"drop": ["ALL"]}},
            }],
        });
        self.apply(&json!({"apiVersion": "v1", "kind": "Pod", "metadata": {"name": "chore"}, "spec": spec}));
        let phase = || self.get("pod/chore")["status"]["phase"].take();
        eventually(|| phase() == "Succeeded" || phase() == "Failed", true);
        assert_eq!(phase(), "Succeeded", "{}", self.kubectl(&["logs", "chore"]));
        self.kubectl(&["delete", "pod/chore"]);
    }
}
