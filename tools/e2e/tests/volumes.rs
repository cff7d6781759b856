//! Tests when the agents' volumes are kept and when they are replaced. The test needs two hosts, of
//! which one can run the image.

use leafward_e2e::{Cluster, LinkOutage, eventually};
use serde_json::{Value, json};

const TOPOLOGY: &str = "topology/plant";

#[test]
fn a_volume_stays_until_an_edit_moves_its_agent() {
    let cluster = Cluster::install();
    let spec = json!({"nodes": [{"name": "cloud"}, {"name": "hall", "parent": "cloud"}]});
    cluster.apply(&leafward_e2e::object("Topology", "plant", spec));
    cluster.await_reason(TOPOLOGY, "Running");
    let home = cluster.host_of("plant-hall-0");
    let hosts = Hosts {
        away: cluster.host_other_than(&home),
        home,
    };
    for (name, part) in [
        (
            "edits that move nothing",
            keeps_the_volume as fn(&Cluster, &Hosts),
        ),
        ("the host takes no pods", waits_for_the_host),
        ("a host is out of reach", leaves_the_agent_on_its_host),
        ("an edit moves an agent", gives_a_new_volume),
        ("a node, then the Topology, is deleted", cleans_up),
    ] {
        eprintln!("== {name}");
        part(&cluster, &hosts);
    }
}

struct Hosts {
    home: String,
    /// The second host, which may be unable to run the image.
    away: String,
}

fn text(value: &Value) -> String {
    value.as_str().unwrap_or_default().to_owned()
}

/// Returns the uid and the phase of each of the node's claims.
fn claims(cluster: &Cluster, node: &str) -> Vec<String> {
    let path = r#"jsonpath={range .items[*]}{.metadata.uid} {.status.phase}{"\n"}{end}"#;
    let listed = cluster.kubectl(&[
        "get",
        "pvc",
        "-l",
        &format!("leafward.dev/node={node}"),
        "-o",
        path,
    ]);
    listed.lines().map(str::to_owned).collect()
}

fn place_last_node(cluster: &Cluster, placement: Value) {
    cluster.edit(TOPOLOGY, |spec| {
        spec["nodes"].as_array_mut().unwrap().last_mut().unwrap()["placement"] = placement;
    });
}

fn loss(cluster: &Cluster) -> String {
    text(&cluster.condition(TOPOLOGY, "StateKept")["message"])
}

fn keeps_the_volume(cluster: &Cluster, _: &Hosts) {
    let before = claims(cluster, "hall");
    assert!(
        before.len() == 1 && before[0].ends_with("Bound"),
        "{before:?}"
    );
    let pod = cluster.get("pod/plant-hall-0");
    let container = &pod["spec"]["containers"][0];
    let variable = container["env"]
        .as_array()
        .unwrap()
        .iter()
        .find(|variable| variable["name"] == "LEAFWARD_STATE");
    let mount = container["volumeMounts"]
        .as_array()
        .unwrap()
        .iter()
        .find(|mount| mount["name"] == "state");
    assert_eq!(variable.unwrap()["value"], mount.unwrap()["mountPath"]);

    place_last_node(
        cluster,
        json!({"nodeSelector": {"leafward.dev/e2e": "no-host"}}),
    );
    eventually(|| claims(cluster, "hall").len(), 2);
    place_last_node(
        cluster,
        json!({"resources": {"limits": {"memory": "200Mi"}}}),
    );
    cluster.await_reason(TOPOLOGY, "Running");
    eventually(|| claims(cluster, "hall"), before);
    assert_eq!(loss(cluster), "");
}

fn waits_for_the_host(cluster: &Cluster, hosts: &Hosts) {
    struct Cordon<'a>(&'a Cluster, &'a str);
    impl Drop for Cordon<'_> {
        fn drop(&mut self) {
            drop(self.0.try_kubectl(&["uncordon", self.1]));
        }
    }
    let before = claims(cluster, "hall");
    let cordon = Cordon(cluster, &hosts.home);
    cluster.kubectl(&["cordon", &hosts.home]);
    cluster.kubectl(&["delete", "pod/plant-hall-0"]);
    eventually(
        || cluster.condition("pod/plant-hall-0", "PodScheduled")["status"].clone(),
        "False",
    );
    drop(cordon);
    cluster.await_reason(TOPOLOGY, "Running");
    assert_eq!(
        (claims(cluster, "hall"), loss(cluster)),
        (before, String::new())
    );
}

fn leaves_the_agent_on_its_host(cluster: &Cluster, hosts: &Hosts) {
    let shed =
        json!({"name": "shed", "parent": "cloud", "placement": cluster.placement_on(&hosts.away)});
    cluster.edit(TOPOLOGY, |spec| {
        spec["nodes"].as_array_mut().unwrap().push(shed)
    });
    eventually(|| claims(cluster, "shed").concat().ends_with("Bound"), true);
    eventually(|| cluster.host_of("plant-shed-0"), &*hosts.away);
    let observe = || {
        (
            claims(cluster, "shed"),
            cluster.incarnations(),
            loss(cluster),
        )
    };
    let before = observe();

    let _cut = LinkOutage::begin();
    let host = format!("node/{}", hosts.away);
    let taints = || cluster.get(&host)["spec"]["taints"].to_string();
    eventually(|| taints().contains("NoExecute"), true);
    assert_eq!(observe(), before);
    // Kubernetes would evict the pod once a toleration ran out.
    let pod = cluster.get("pod/plant-shed-0");
    assert!(
        !pod["spec"]["tolerations"]
            .to_string()
            .contains("tolerationSeconds")
    );

    // The agent may still run on the unreachable host, so not even an edit may start a second one.
    place_last_node(cluster, cluster.placement_on(&hosts.home));
    let message = || cluster.await_reason(TOPOLOGY, "NodesNotReady");
    eventually(message, "shed: its pod is being replaced");
    let deletion = || cluster.get("pod/plant-shed-0")["metadata"]["deletionTimestamp"].take();
    eventually(|| deletion().is_string(), true);
    assert_eq!(observe(), before);
}

/// Checks that the last edit takes effect once the host is back.
fn gives_a_new_volume(cluster: &Cluster, hosts: &Hosts) {
    cluster.await_reason(TOPOLOGY, "Running");
    eventually(|| claims(cluster, "shed").len(), 1);
    assert_eq!(cluster.host_of("plant-shed-0"), hosts.home);
    let loss = loss(cluster);
    let start = format!("shed has a new volume on {}.", hosts.home);
    assert!(
        loss.starts_with(&start) && loss.contains("not carried over"),
        "{loss}"
    );
}

fn cleans_up(cluster: &Cluster, _: &Hosts) {
    cluster.edit(TOPOLOGY, |spec| {
        drop(spec["nodes"].as_array_mut().unwrap().pop())
    });
    eventually(|| claims(cluster, "shed").len(), 0);
    eventually(|| loss(cluster), "");
    assert_eq!(claims(cluster, "hall").len(), 1);
    cluster.kubectl(&["delete", TOPOLOGY]);
    eventually(|| cluster.kubectl(&["get", "pvc", "-o", "name"]), "");
}
