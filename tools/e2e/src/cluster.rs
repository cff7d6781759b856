//! Installs the chart on a cluster, and operates on that installation.

use std::collections::BTreeMap;
use std::io::Write;
use std::path::PathBuf;
use std::process::Command;
use std::sync::{Mutex, MutexGuard, PoisonError};

use serde_json::{Value, json};

use crate::{Watch, command, eventually, repository_root, run, try_run, variable};

/// The operator has its own namespace, to show that it serves other namespaces too.
pub const OPERATOR_NAMESPACE: &str = "leafward-e2e-operator";
pub const NAMESPACE: &str = "leafward-e2e";

const AGENTS: &str = "--selector=app.kubernetes.io/component=agent";
const HOSTNAME: &str = "kubernetes.io/hostname";

/// An installation of the chart. Dropping it removes the release and both namespaces, and first
/// prints statuses and logs if the test has failed. Commands run in `NAMESPACE` unless noted.
pub struct Cluster {
    binary: PathBuf,
    _turn: MutexGuard<'static, ()>,
}

/// The tests of one binary run on several threads, but a cluster has room for one installation.
static TURN: Mutex<()> = Mutex::new(());

impl Cluster {
    pub fn install() -> Cluster {
        Cluster::install_from("charts/leafward")
    }

    pub fn install_from(chart: &str) -> Cluster {
        let _turn = TURN.lock().unwrap_or_else(PoisonError::into_inner);
        variable("KUBECONFIG");
        let binary = repository_root().join(variable("LEAFWARD_BIN"));
        run(&mut command(&binary, &["--version"]), "");
        run(&mut command("helm", &["version"]), "");
        // The namespaces are created before the `Cluster`, so that a failure here does not delete
        // namespaces that already existed.
        for namespace in [OPERATOR_NAMESPACE, NAMESPACE] {
            run(
                &mut command("kubectl", &["create", "namespace", namespace]),
                "",
            );
        }
        let cluster = Cluster { binary, _turn };
        cluster.kubectl(&[
            "label",
            "namespace",
            OPERATOR_NAMESPACE,
            NAMESPACE,
            "pod-security.kubernetes.io/enforce=restricted",
        ]);
        cluster.release("install", chart, &[]).unwrap();
        cluster
    }

    /// Runs `helm install` or `helm upgrade` with the test image and `values`, and waits for the
    /// operator.
    pub fn release(&self, verb: &str, chart: &str, values: &[&str]) -> Result<String, String> {
        let image = variable("LEAFWARD_IMAGE");
        let (repository, tag) = image
            .rsplit_once(':')
            .expect("LEAFWARD_IMAGE must be REPOSITORY:TAG");
        let image = format!("image.repository={repository},image.tag={tag}");
        let values = [&[image.as_str()], values].concat().join(",");
        self.helm(&[
            verb,
            "leafward",
            chart,
            "--set",
            &values,
            "--wait",
            "--timeout=5m",
        ])
    }

    pub fn helm(&self, args: &[&str]) -> Result<String, String> {
        try_run(command("helm", args).args(["-n", OPERATOR_NAMESPACE]), "")
    }

    /// Runs kubectl in the operator's namespace.
    #[track_caller]
    pub fn operator_kubectl(&self, args: &[&str]) -> String {
        run(
            command("kubectl", &["-n", OPERATOR_NAMESPACE]).args(args),
            "",
        )
    }

    /// Returns the error with which the API server refuses to create the object.
    #[track_caller]
    pub fn refusal_of(&self, object: &Value) -> String {
        let args = ["-n", NAMESPACE, "create", "--dry-run=server", "-f", "-"];
        try_run(&mut command("kubectl", &args), &object.to_string()).expect_err("it was admitted")
    }

    #[track_caller]
    pub fn kubectl(&self, args: &[&str]) -> String {
        run(command("kubectl", &["-n", NAMESPACE]).args(args), "")
    }

    /// Returns kubectl's stdout, or its stderr if it fails.
    pub fn try_kubectl(&self, args: &[&str]) -> Result<String, String> {
        try_run(command("kubectl", &["-n", NAMESPACE]).args(args), "")
    }

    #[track_caller]
    pub fn apply(&self, object: &Value) {
        run(
            &mut command("kubectl", &["-n", NAMESPACE, "apply", "-f", "-"]),
            &object.to_string(),
        );
    }

    /// Creates objects with `kubectl create`, which needs one request per object where `apply`
    /// needs two.
    #[track_caller]
    pub fn create(&self, object: &Value) {
        let args = ["-n", NAMESPACE, "create", "-f", "-"];
        run(&mut command("kubectl", &args), &object.to_string());
    }

    #[track_caller]
    pub fn get(&self, what: &str) -> Value {
        serde_json::from_str(&self.kubectl(&["get", what, "-o", "json"]))
            .expect("kubectl prints JSON")
    }

    /// Reads the object's spec, changes it with `edit`, and writes it back.
    #[track_caller]
    pub fn edit(&self, object: &str, edit: impl FnOnce(&mut Value)) {
        let mut spec = self.get(object)["spec"].take();
        edit(&mut spec);
        let patch = json!([{"op": "replace", "path": "/spec", "value": spec}]);
        self.kubectl(&["patch", object, "--type=json", "-p", &patch.to_string()]);
    }

    /// Waits until the `Ready` condition has this reason for the latest generation, and returns the
    /// condition's message.
    #[track_caller]
    pub fn await_reason(&self, object: &str, expected: &str) -> String {
        let ready = || {
            let object = self.get(object);
            let (status, generation) = (&object["status"], &object["metadata"]["generation"]);
            let ready = &status["conditions"][0];
            if ready["observedGeneration"] != *generation {
                return Value::Null;
            }
            let may_change = status["completionTime"].is_null();
            assert!(
                may_change || ready["reason"] == expected,
                "it has ended with {ready}"
            );
            ready.clone()
        };
        let last = std::cell::RefCell::new(Value::Null);
        let reason = || {
            last.replace(ready());
            last.borrow()["reason"].clone()
        };
        eventually(reason, expected);
        let last = last.into_inner();
        assert_eq!(
            last["status"],
            if ["Running", "Succeeded"].contains(&expected) {
                "True"
            } else {
                "False"
            }
        );
        last["message"].as_str().unwrap_or_default().to_owned()
    }

    /// Returns a condition of the object, or null if the object or the condition does not exist.
    pub fn condition(&self, object: &str, kind: &str) -> Value {
        let found = self
            .try_kubectl(&["get", object, "-o", "json"])
            .unwrap_or_default();
        let found: Value = serde_json::from_str(&found).unwrap_or_default();
        let mut conditions = found["status"]["conditions"]
            .as_array()
            .into_iter()
            .flatten();
        conditions
            .find(|condition| condition["type"] == kind)
            .cloned()
            .unwrap_or_default()
    }

    /// Returns, for each node, an identifier that changes when the node's pod is replaced or its
    /// agent restarts.
    pub fn incarnations(&self) -> BTreeMap<String, String> {
        let incarnation = |pod: &Value| {
            let node = pod["metadata"]["labels"]["leafward.dev/node"]
                .as_str()
                .unwrap_or_default()
                .to_owned();
            (
                node,
                format!(
                    "{} {}",
                    pod["metadata"]["uid"], pod["status"]["containerStatuses"][0]["restartCount"]
                ),
            )
        };
        self.agent_pods().iter().map(incarnation).collect()
    }

    pub fn agent_pods(&self) -> Vec<Value> {
        let listed = self.kubectl(&["get", "pods", AGENTS, "-o", "json"]);
        let mut listed: Value = serde_json::from_str(&listed).expect("kubectl prints JSON");
        serde_json::from_value(listed["items"].take()).expect("a list")
    }

    /// Waits for all Topologies and Rules, and for the agents' pods too: a Topology is ready once
    /// its agents are linked, which can be seconds before the kubelet's next probe.
    #[track_caller]
    pub fn await_ready(&self) {
        let objects = self.kubectl(&["get", "topologies,rules", "-o", "name"]);
        let is_ready = |pod: &Value| {
            pod["metadata"]["deletionTimestamp"].is_null()
                && pod["status"]["containerStatuses"][0]["ready"] == true
        };
        for object in objects.lines() {
            self.await_reason(object, "Running");
        }
        eventually(|| self.agent_pods().iter().all(is_ready), true);
    }

    pub fn host_of(&self, pod: &str) -> String {
        self.kubectl(&["get", "pod", pod, "-o", "jsonpath={.spec.nodeName}"])
    }

    /// Returns another host without taints. That host may be unable to run the image.
    pub fn host_other_than(&self, host: &str) -> String {
        let path = r#"jsonpath={range .items[*]}{.metadata.name}{.spec.taints}{"\n"}{end}"#;
        let hosts = self.kubectl(&["get", "nodes", "-o", path]);
        let other = hosts
            .lines()
            .find(|line| *line != host && !line.contains('['));
        other.expect("a second host, with no taint").to_owned()
    }

    pub fn placement_on(&self, host: &str) -> Value {
        let label = &self.get(&format!("node/{host}"))["metadata"]["labels"][HOSTNAME];
        json!({"nodeSelector": {HOSTNAME: label}})
    }

    /// Deletes a node's pod, and waits until its replacement is ready.
    pub fn delete_pod_of(&self, node: &str) {
        let selector = format!("leafward.dev/node={node}");
        self.kubectl(&["delete", "pod", "-l", &selector]);
        let path = "jsonpath={.items[*].status.containerStatuses[0].ready}";
        eventually(
            || self.kubectl(&["get", "pod", "-l", &selector, "-o", path]),
            "true",
        );
    }

    pub fn restart_operator(&self) {
        for verb in ["restart", "status"] {
            self.operator_kubectl(&["rollout", verb, "deployment/leafward-operator"]);
        }
    }

    pub fn leafward_command(&self, args: &[&str]) -> Command {
        let mut command = command(&self.binary, args);
        command.args(["-n", NAMESPACE]);
        command
    }

    /// Runs `leafward`, and returns its stdout, or its stderr if it fails.
    pub fn leafward(&self, args: &[&str]) -> Result<String, String> {
        try_run(&mut self.leafward_command(args), "")
    }

    /// Runs a `leafward` command that needs no cluster, and returns its stdout.
    #[track_caller]
    pub fn leafward_offline(&self, args: &[&str]) -> String {
        run(&mut command(&self.binary, args), "")
    }

    /// Sends one row of readings.
    #[track_caller]
    pub fn feed(&self, topology: &str, row: &[(&str, f64)]) {
        let mut file = tempfile::Builder::new()
            .suffix(".csv")
            .tempfile()
            .expect("a temporary file");
        let lines: String = row
            .iter()
            .map(|(sensor, value)| format!("2026-01-01T00:00:00Z,{sensor},{value}\n"))
            .collect();
        write!(file, "time,sensor,value\n{lines}").expect("room for a temporary file");
        run(
            self.leafward_command(&["feed", topology]).arg(file.path()),
            "",
        );
    }

    pub fn watch(&self, topology: &str, flags: &[&str]) -> Watch {
        Watch::start(self.leafward_command(&[&["watch", topology, "-o", "json"], flags].concat()))
    }

    pub fn apply_config_map(&self, name: &str, data: Value) {
        let metadata = json!({"name": name});
        self.apply(
            &json!({"apiVersion": "v1", "kind": "ConfigMap", "metadata": metadata, "data": data}),
        );
    }

    /// Runs `leafward` to completion in a pod, with `files` in `/input` and `claim` mounted at each
    /// of `mounts`. The image has no shell, so this is how a test puts files on a volume.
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

impl Drop for Cluster {
    fn drop(&mut self) {
        let show = |program, args: &[&str]| {
            let (Ok(text) | Err(text)) = try_run(&mut command(program, args), "");
            eprintln!("$ {program} {}\n{text}", args.join(" "));
        };
        if std::thread::panicking() {
            let statuses = "jsonpath={range .items[*]}{.metadata.name} {.status}{\"\\n\"}{end}";
            show("kubectl", &["get", "pods", "-A", "-o", "wide"]);
            show(
                "kubectl",
                &["-n", NAMESPACE, "get", "leafward", "-o", statuses],
            );
            show(
                "kubectl",
                &[
                    "-n",
                    NAMESPACE,
                    "logs",
                    "--prefix",
                    "--tail=20",
                    "-l",
                    "app.kubernetes.io/managed-by=leafward",
                ],
            );
            show(
                "kubectl",
                &[
                    "-n",
                    OPERATOR_NAMESPACE,
                    "logs",
                    "--tail=50",
                    "deployment/leafward-operator",
                ],
            );
        }
        show("helm", &["uninstall", "leafward", "-n", OPERATOR_NAMESPACE]);
        // The pods are deleted first, because deleting a namespace that still has pods takes half
        // of their grace period, even if they exit at once.
        let owners = "leafward,statefulsets,jobs";
        show(
            "kubectl",
            &[
                "-n",
                NAMESPACE,
                "delete",
                owners,
                "--all",
                "--wait=false",
                "-o=name",
            ],
        );
        for namespace in [NAMESPACE, OPERATOR_NAMESPACE] {
            show(
                "kubectl",
                &[
                    "-n",
                    namespace,
                    "delete",
                    "pods",
                    "--all",
                    "--grace-period=1",
                    "--timeout=5m",
                    "-o=name",
                ],
            );
        }
        show(
            "kubectl",
            &[
                "delete",
                "namespace",
                NAMESPACE,
                OPERATOR_NAMESPACE,
                "--timeout=5m",
            ],
        );
    }
}
