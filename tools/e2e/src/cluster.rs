//! An installation of the chart, removed again when it is dropped.

use std::collections::BTreeMap;
use std::io::Write;
use std::path::PathBuf;
use std::process::Command;

use serde_json::Value;

use crate::{Watch, attempt, command, eventually, repository_root, run, variable};

/// Apart, to show that the operator serves other namespaces than its own.
pub const OPERATOR_NAMESPACE: &str = "leafward-e2e-operator";
pub const NAMESPACE: &str = "leafward-e2e";

const AGENTS: &str = "--selector=app.kubernetes.io/component=agent";
const HOSTNAME: &str = "kubernetes.io/hostname";

pub struct Cluster {
    binary: PathBuf,
}

impl Cluster {
    pub fn install() -> Cluster {
        Cluster::install_from("charts/leafward")
    }

    pub fn install_from(chart: &str) -> Cluster {
        variable("KUBECONFIG");
        let binary = repository_root().join(variable("LEAFWARD_BIN"));
        run(&mut command(&binary, &["--version"]), "");
        run(&mut command("helm", &["version"]), "");
        // Before the guard exists: namespaces that were already there are not ours to delete.
        for namespace in [OPERATOR_NAMESPACE, NAMESPACE] {
            run(
                &mut command("kubectl", &["create", "namespace", namespace]),
                "",
            );
        }
        let cluster = Cluster { binary };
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

    /// `helm install` or `helm upgrade`, with the image and these values. It waits for the operator.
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
        attempt(command("helm", args).args(["-n", OPERATOR_NAMESPACE]), "")
    }

    /// In the operator's namespace.
    #[track_caller]
    pub fn operator_kubectl(&self, args: &[&str]) -> String {
        run(
            command("kubectl", &["-n", OPERATOR_NAMESPACE]).args(args),
            "",
        )
    }

    /// Why the API server will not create the object.
    #[track_caller]
    pub fn refusal_of(&self, object: &Value) -> String {
        let args = ["-n", NAMESPACE, "create", "--dry-run=server", "-f", "-"];
        attempt(&mut command("kubectl", &args), &object.to_string()).expect_err("it was admitted")
    }

    #[track_caller]
    pub fn kubectl(&self, args: &[&str]) -> String {
        run(command("kubectl", &["-n", NAMESPACE]).args(args), "")
    }

    /// Its stdout, or its stderr if it fails.
    pub fn try_kubectl(&self, args: &[&str]) -> Result<String, String> {
        attempt(command("kubectl", &["-n", NAMESPACE]).args(args), "")
    }

    #[track_caller]
    pub fn apply(&self, object: &Value) {
        run(
            &mut command("kubectl", &["-n", NAMESPACE, "apply", "-f", "-"]),
            &object.to_string(),
        );
    }

    /// One request for each object, where `apply` takes two.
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

    /// Replaces the object's spec by what `edit` makes of it.
    #[track_caller]
    pub fn edit(&self, object: &str, edit: impl FnOnce(&mut Value)) {
        let mut spec = self.get(object)["spec"].take();
        edit(&mut spec);
        let patch = serde_json::json!([{"op": "replace", "path": "/spec", "value": spec}]);
        self.kubectl(&["patch", object, "--type=json", "-p", &patch.to_string()]);
    }

    /// Waits for `Ready` to give this reason for the latest generation, and returns its message.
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

    /// Null if the object or the condition is not there.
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

    /// By node: what changes when its pod is replaced or its agent restarts.
    pub fn lives(&self) -> BTreeMap<String, String> {
        let life = |pod: &Value| {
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
        self.agent_pods().iter().map(life).collect()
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

    /// It may have no image that it can run.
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
        serde_json::json!({"nodeSelector": {HOSTNAME: label}})
    }

    /// Returns once the pod that replaces it is ready.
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

    fn leafward_command(&self, args: &[&str]) -> Command {
        let mut command = command(&self.binary, args);
        command.args(["-n", NAMESPACE]);
        command
    }

    /// The command's stdout, or its stderr if it fails.
    pub fn leafward(&self, args: &[&str]) -> Result<String, String> {
        attempt(&mut self.leafward_command(args), "")
    }

    /// The stdout of a command that needs no cluster.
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
}

impl Drop for Cluster {
    fn drop(&mut self) {
        let show = |program, args: &[&str]| {
            let (Ok(text) | Err(text)) = attempt(&mut command(program, args), "");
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
        // A namespace that still has pods waits out half their grace period, however soon they go.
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
