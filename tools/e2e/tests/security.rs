//! Tests authentication and authorization on a real cluster. The test also needs `curl`.

use std::process::Command;

use leafward_e2e::{
    AgentClient, Cluster, NAMESPACE, assert_contains, eventually, object, repository_root, variable,
};
use serde_json::{Value, json};

const READING: &str = r#"{"sensor": "t", "value": 1}"#;

#[test]
fn nobody_gets_in_who_does_not_belong() {
    let cluster = Cluster::install();
    // Both topologies have the same node names, so that only the CA tells them apart.
    for name in ["ours", "theirs"] {
        let sensor = json!({"name": "t", "feature": "<urn:room>", "property": "<urn:t>"});
        let nodes =
            json!([{"name": "top", "sensors": [sensor]}, {"name": "leaf", "parent": "top"}]);
        cluster.apply(&object("Topology", name, json!({"nodes": nodes})));
    }
    cluster.await_ready();
    let client = AgentClient::new(&cluster, "ours", "top");
    for (name, part) in [
        ("strangers call", refuses_strangers as fn(&AgentClient)),
        ("a user lacks a permission", names_the_missing_permission),
        ("a token is replaced", replaces_a_token),
    ] {
        eprintln!("== {name}");
        part(&client);
    }
}

fn call_with_certificate(client: &AgentClient, secret: &str) -> String {
    let [certificate, key] =
        ["tls.crt", "tls.key"].map(|name| client.save(name, &client.secret(secret, name)));
    client.call("/healthz", &["--cert", &certificate, "--key", &key])
}

fn refuses_strangers(client: &AgentClient) {
    let send = |header: &str| client.call("/v1/readings", &["-H", header, "-d", READING]);
    let [reader, sender, theirs] = [
        "ours-leafward-reader",
        "ours-leafward-sender",
        "theirs-leafward-sender",
    ]
    .map(|secret| client.bearer(secret));
    for route in [
        "/v1/status",
        "/v1/alarms",
        "/v1/sensors",
        "/v1/history",
        "/v1/activity",
    ] {
        let codes =
            [&[][..], &["-H", &sender], &["-H", &reader]].map(|flags| client.call(route, flags));
        assert_eq!(codes, ["401", "403", "200"], "{route}");
    }
    assert_eq!(client.call("/v1/rules/any/why", &["-H", &sender]), "403");
    assert_eq!(send(&theirs), "401");
    assert_eq!(send(&reader), "403");
    assert_eq!(send(&sender), "200");
    let handshake = |secret| call_with_certificate(client, secret);
    assert_eq!(handshake("ours-leaf-leafward-node"), "200");
    assert_eq!(handshake("theirs-leaf-leafward-node"), "000");

    let cluster = client.cluster;
    assert_contains(
        &cluster
            .leafward(&["sensors", "ours", "-o", "json"])
            .unwrap(),
        r#""taken":1"#,
    );
    let shown = cluster.kubectl(&["logs", "ours-top-0"])
        + &cluster.operator_kubectl(&["logs", "deployment/leafward-operator"])
        + &cluster.kubectl(&["get", "topologies,events", "-o", "json"]);
    assert!(shown.contains("the certificate is not from this Topology's CA"));
    for secret in [&reader, &sender, &theirs] {
        assert!(!shown.contains(secret.rsplit(' ').next().unwrap()));
    }
    assert!(!shown.contains("PRIVATE KEY"));
}

fn names_the_missing_permission(client: &AgentClient) {
    let cluster = client.cluster;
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
    let config = client.save("kubeconfig", &config.to_string());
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

fn replaces_a_token(client: &AgentClient) {
    let (cluster, name) = (client.cluster, "ours-leafward-sender");
    let send = |header: &str| client.call("/v1/readings", &["-H", header, "-d", READING]);
    let digests = || client.secret("ours-top-leafward-node", "token-digests");
    let (old, old_digests, incarnations) = (client.bearer(name), digests(), cluster.incarnations());
    cluster.kubectl(&["delete", "secret", name]);
    eventually(|| digests() != old_digests, true);
    // Any edit of a pod makes the kubelet refresh its volumes at once, and not a minute or two
    // later.
    cluster.kubectl(&["annotate", "pod", "ours-top-0", "refresh=now"]);
    let new = client.bearer(name);
    eventually(|| send(&new), "200");
    assert_eq!(send(&old), "401");
    assert_eq!(cluster.incarnations(), incarnations);
    cluster.await_reason("topology/ours", "Running");
}
