//! Who gets in on a real cluster. It needs `curl` too.

use std::io::{BufRead, BufReader};
use std::process::{Child, Command, Stdio};

use leafward_e2e::{Cluster, NAMESPACE, eventually, repository_root, variable};
use serde_json::{Value, json};
use tempfile::TempDir;

const READING: &str = r#"{"sensor": "t", "value": 1}"#;

#[test]
fn nobody_gets_in_who_does_not_belong() {
    let cluster = Cluster::install();
    // With the same node names, so that only the CA tells them apart.
    for name in ["ours", "theirs"] {
        let sensor = json!({"name": "t", "feature": "<urn:room>", "property": "<urn:t>"});
        let nodes =
            json!([{"name": "top", "sensors": [sensor]}, {"name": "leaf", "parent": "top"}]);
        cluster.apply(&json!({
            "apiVersion": "leafward.dev/v1alpha1",
            "kind": "Topology",
            "metadata": {"name": name},
            "spec": {"nodes": nodes},
        }));
    }
    cluster.await_reason("topology/ours", "Running");
    cluster.await_reason("topology/theirs", "Running");
    let visitor = Visitor::new(&cluster);
    for (name, part) in [
        ("strangers call", refuses_strangers as fn(&Visitor)),
        ("a user lacks a permission", names_the_missing_permission),
        ("a token is replaced", replaces_a_token),
    ] {
        eprintln!("== {name}");
        part(&visitor);
    }
}

/// Calls the agent `ours-top` as a user would, with `kubectl port-forward` and `curl`.
struct Visitor<'a> {
    cluster: &'a Cluster,
    folder: TempDir,
}

/// A refused handshake can end the whole port-forward, so each call has its own.
struct Forward(Child);

impl Drop for Forward {
    fn drop(&mut self) {
        drop(self.0.kill());
        drop(self.0.wait());
    }
}

impl<'a> Visitor<'a> {
    fn new(cluster: &'a Cluster) -> Self {
        let folder = tempfile::tempdir().unwrap();
        Visitor { cluster, folder }
    }

    fn secret(&self, name: &str, key: &str) -> String {
        let template = format!(r#"go-template={{{{index .data "{key}" | base64decode}}}}"#);
        (self.cluster).kubectl(&["get", "secret", name, "-o", &template])
    }

    fn save(&self, name: &str, text: &str) -> String {
        let path = self.folder.path().join(name);
        std::fs::write(&path, text).unwrap();
        path.display().to_string()
    }

    fn bearer(&self, secret: &str) -> String {
        format!("Authorization: Bearer {}", self.secret(secret, "token"))
    }

    /// The answer's status, which is `000` if there was none.
    fn call(&self, path: &str, flags: &[&str]) -> String {
        let mut command = Command::new("kubectl");
        command.args(["-n", NAMESPACE, "port-forward", "ours-top-0", ":7700"]);
        let mut forward = Forward(command.stdout(Stdio::piped()).spawn().unwrap());
        let mut lines = BufReader::new(forward.0.stdout.take().unwrap()).lines();
        let line = lines.next().expect("a port-forward").unwrap();
        let port = line.split([':', ' ']).nth(3).expect(&line);
        let authority = self.save("ca.crt", &self.secret("ours-leafward-reader", "ca.crt"));
        let output = Command::new("curl")
            .args(["-s", "-m", "20", "--noproxy", "*", "--cacert", &authority])
            .args(["-w", "%{http_code}", "-o", &self.save("body", "")])
            .args(flags)
            .arg(format!("https://localhost:{port}{path}"))
            .output()
            .expect("curl on the PATH");
        String::from_utf8(output.stdout).unwrap()
    }

    fn call_with_certificate(&self, secret: &str) -> String {
        let [certificate, key] =
            ["tls.crt", "tls.key"].map(|name| self.save(name, &self.secret(secret, name)));
        self.call("/healthz", &["--cert", &certificate, "--key", &key])
    }
}

fn refuses_strangers(visitor: &Visitor) {
    let read = |flags: &[&str]| visitor.call("/v1/status", flags);
    let send = |header: &str| visitor.call("/v1/readings", &["-H", header, "-d", READING]);
    let [reader, sender, theirs] = [
        "ours-leafward-reader",
        "ours-leafward-sender",
        "theirs-leafward-sender",
    ]
    .map(|secret| visitor.bearer(secret));
    assert_eq!(read(&[]), "401");
    assert_eq!(read(&["-H", &sender]), "403");
    assert_eq!(read(&["-H", &reader]), "200");
    assert_eq!(send(&theirs), "401");
    assert_eq!(send(&reader), "403");
    assert_eq!(send(&sender), "200");
    let handshake = |secret| visitor.call_with_certificate(secret);
    assert_eq!(handshake("ours-leaf-leafward-node"), "200");
    assert_eq!(handshake("theirs-leaf-leafward-node"), "000");

    let cluster = visitor.cluster;
    let shown = cluster.kubectl(&["logs", "ours-top-0"])
        + &cluster.operator_kubectl(&["logs", "deployment/leafward-operator"])
        + &cluster.kubectl(&["get", "topologies,events", "-o", "json"]);
    assert!(shown.contains("the certificate is not from this Topology's CA"));
    for secret in [&reader, &sender, &theirs] {
        assert!(!shown.contains(secret.rsplit(' ').next().unwrap()));
    }
    assert!(!shown.contains("PRIVATE KEY"));
}

fn names_the_missing_permission(visitor: &Visitor) {
    let cluster = visitor.cluster;
    let grant = |name: &str, rule: &str| {
        let role = format!("create role {name} {rule}");
        let binding = format!("create rolebinding {name} --role={name} --user=guest");
        for command in [role, binding] {
            cluster.kubectl(&command.split(' ').collect::<Vec<_>>());
        }
    };
    let config = cluster.kubectl(&["config", "view", "--minify", "--flatten", "-o", "json"]);
    let mut config: Value = config.parse().unwrap();
    config["users"][0]["user"]["as"] = "guest".into();
    let config = visitor.save("kubeconfig", &config.to_string());
    let status = || {
        let output = Command::new(repository_root().join(variable("LEAFWARD_BIN")))
            .args(["status", "ours", "-n", NAMESPACE])
            .env("KUBECONFIG", &config)
            .output()
            .unwrap();
        (
            output.status.success(),
            String::from_utf8(output.stderr).unwrap(),
        )
    };
    grant(
        "look",
        "--verb=get,list --resource=topologies.leafward.dev,rules.leafward.dev,pods",
    );
    grant("forward", "--verb=get,create --resource=pods/portforward");
    let hint = "`get` on the Secret ours-leafward-reader";
    eventually(|| status().1.contains(hint), true);
    grant(
        "read",
        "--verb=get --resource=secrets --resource-name=ours-leafward-reader",
    );
    eventually(|| status().0, true);
}

fn replaces_a_token(visitor: &Visitor) {
    let (cluster, name) = (visitor.cluster, "ours-leafward-sender");
    let send = |header: &str| visitor.call("/v1/readings", &["-H", header, "-d", READING]);
    let digests = || visitor.secret("ours-top-leafward-node", "token-digests");
    let (old, old_digests, lives) = (visitor.bearer(name), digests(), cluster.lives());
    cluster.kubectl(&["delete", "secret", name]);
    eventually(|| digests() != old_digests, true);
    // Any edit of a pod makes the kubelet refresh its volumes now, and not within a minute or two.
    cluster.kubectl(&["annotate", "pod", "ours-top-0", "refresh=now"]);
    let new = visitor.bearer(name);
    eventually(|| send(&new), "200");
    assert_eq!(send(&old), "401");
    assert_eq!(cluster.lives(), lives);
    cluster.await_reason("topology/ours", "Running");
}
