//! Installs, upgrades and uninstalls a Helm release, and disturbs its operator, while the example
//! runs.

use std::cell::Cell;
use std::fs;
use std::process::Command;
use std::time::Duration;

use leafward_e2e::{
    Cluster, NAMESPACE, OPERATOR_NAMESPACE, assert_contains, eventually, object, repository_root,
};
use serde_json::{Value, json};

const CHART: &str = "charts/leafward";
const MANIFEST: &str = "examples/factory/leafward.yaml";
const TOPOLOGY: &str = "topology/factory";
const LEASE: &str = "lease/leafward-operator";
const OPERATORS: &str = "--selector=app.kubernetes.io/component=operator";
const IDLE_TIME: Duration = Duration::from_secs(60);
const WRITTEN_RESOURCES: [&str; 6] = [
    "statefulsets",
    "services",
    "secrets",
    "persistentvolumeclaims",
    "jobs",
    "configmaps",
];
/// The Helm values for the upgrade. The first two change the agents' pods, as a new image would.
const NEW_VALUES: [&str; 5] = [
    "image.pullPolicy=Never",
    "imagePullSecrets[0].name=pull",
    "replicas=2",
    "networkPolicy.enabled=true",
    "watchNamespace=leafward-e2e",
];

#[test]
fn a_release_is_installed_upgraded_and_uninstalled() {
    let old_chart = chart_without_max_rules();
    let cluster = Cluster::install_from(&old_chart.path().join("leafward").to_string_lossy());
    cluster.kubectl(&["apply", "-f", MANIFEST]);
    cluster.kubectl(&[
        "wait",
        "--for=condition=Ready",
        "--timeout=5m",
        "-f",
        MANIFEST,
    ]);
    // Wait for every pod, because one that had not passed its first probe would be counted as taken
    // down by the upgrade.
    cluster.await_ready();
    for (name, part) in [
        ("mistakes are made", refuses_mistakes as fn(&Cluster)),
        ("the release is upgraded", upgrades),
        ("pods cannot start", says_why_pods_cannot_start),
        ("some runs end, and others wait", leaves_runs_behind),
        ("the leader dies", outlives_its_leader),
        ("nothing happens for a minute", writes_nothing_when_idle),
        ("the release is uninstalled", leaves_the_users_objects),
    ] {
        eprintln!("== {name}");
        part(&cluster);
    }
}

/// Returns a chart that stands in for an earlier version, whose CRD lacks a field.
fn chart_without_max_rules() -> tempfile::TempDir {
    let folder = tempfile::tempdir().unwrap();
    let copy = Command::new("cp")
        .arg("-R")
        .arg(repository_root().join(CHART))
        .arg(folder.path())
        .status();
    assert!(copy.unwrap().success());
    let path = folder.path().join("leafward/templates/crds.yaml");
    let text = fs::read_to_string(&path).unwrap();
    fs::write(path, text.replace(" maxRules:", " formerField:")).unwrap();
    folder
}

fn rule(name: &str, construct: &str) -> Value {
    object(
        "Rule",
        name,
        json!({"topology": "factory", "construct": construct}),
    )
}

/// Checks that the operator works, by applying a Rule and waiting until it is ready.
fn check_operator_works(cluster: &Cluster) {
    cluster.apply(&rule(
        "canary",
        "CONSTRUCT { ?r a f:Hot } WHERE { ?r f:temperature 99 }",
    ));
    cluster.await_reason("rule/canary", "Running");
    cluster.kubectl(&["delete", "rule/canary"]);
}

fn refuses_mistakes(cluster: &Cluster) {
    let root = json!({"name": "a"});
    for (spec, message) in [
        (
            json!({"nodes": [root, {"name": "b"}]}),
            "exactly one node, the root",
        ),
        (json!({"nodes": [{"name": "Hall"}]}), "lower-case letters"),
        (
            json!({"nodes": [root, {"name": "b", "parent": "b"}]}),
            "its own parent",
        ),
        (
            json!({"nodes": [root], "context": "#".repeat(1_100_000)}),
            "at most 1 MiB of context in one object; split it",
        ),
    ] {
        assert_contains(&cluster.refusal_of(&object("Topology", "t", spec)), message);
    }
    let mut two_in_one = rule("r", "x");
    two_in_one["spec"]["sinks"] = json!([{}]);
    assert_contains(
        &cluster.refusal_of(&two_in_one),
        "exactly one of webhook, mqtt, alertmanager, ntfy and slack",
    );
    let no_url = json!({"nodes": [{"name": "root"}], "sinks": [{"slack": {}}]});
    assert_contains(
        &cluster.refusal_of(&object("Topology", "t", no_url)),
        "give a url, or a secretRef",
    );
    assert_contains(
        &cluster
            .release("upgrade", CHART, &["watchNamespaces=a"])
            .unwrap_err(),
        "watchNamespaces",
    );

    cluster.apply(&rule("bad", "CONSTRUCT {"));
    cluster.kubectl(&[
        "wait",
        "--for=condition=Stalled",
        "--timeout=5m",
        "lwrule/bad",
    ]);
    await_event(cluster, "bad", "Warning", "Invalid");
    await_event(cluster, "factory", "Normal", "Running");
}

#[track_caller]
fn await_event(cluster: &Cluster, name: &str, kind: &str, reason: &str) {
    let selector =
        format!("--field-selector=involvedObject.name={name},type={kind},reason={reason}");
    eventually(
        || {
            cluster
                .kubectl(&["get", "events", &selector, "-o", "name"])
                .is_empty()
        },
        false,
    );
}

fn upgrades(cluster: &Cluster) {
    let limit = r#"[{"op": "add", "path": "/spec/nodes/0/maxRules", "value": 50}]"#;
    let set_limit = || {
        cluster.kubectl(&["patch", TOPOLOGY, "--type=json", "-p", limit]);
        cluster.get(TOPOLOGY)["spec"]["nodes"][0]["maxRules"].take()
    };
    assert_eq!(set_limit(), Value::Null);

    let (agent_count, least_ready_count) = (cluster.incarnations().len(), Cell::new(usize::MAX));
    let new_and_ready_count = || {
        let pods = cluster.agent_pods();
        let ready: Vec<_> = pods
            .iter()
            .filter(|pod| pod["metadata"]["deletionTimestamp"].is_null())
            .filter(|pod| pod["status"]["containerStatuses"][0]["ready"] == true)
            .collect();
        least_ready_count.set(least_ready_count.get().min(ready.len()));
        let is_new = |pod: &&&Value| pod["spec"]["imagePullSecrets"] == json!([{"name": "pull"}]);
        ready.iter().filter(is_new).count()
    };
    std::thread::scope(|scope| {
        scope.spawn(|| cluster.release("upgrade", CHART, &NEW_VALUES).unwrap());
        eventually(new_and_ready_count, agent_count);
    });
    assert!(
        least_ready_count.get() >= agent_count - 2,
        "only {least_ready_count:?} were ready"
    );
    assert_eq!(set_limit(), 50);
    cluster.await_reason(TOPOLOGY, "Running");
    await_event(cluster, "factory", "Normal", "Upgrading");
    cluster.kubectl(&["get", "networkpolicy/leafward-operator-agents"]);

    let account = format!("--as=system:serviceaccount:{OPERATOR_NAMESPACE}:leafward-operator");
    for (verb, kind, namespace, expected) in [
        ("list", "secrets", NAMESPACE, true),
        ("list", "secrets", "default", false),
        ("create", "pods", NAMESPACE, false),
        ("update", "topologies", NAMESPACE, false),
    ] {
        let answer = cluster.try_kubectl(&["auth", "can-i", verb, kind, "-n", namespace, &account]);
        assert_eq!(answer.is_ok(), expected, "{verb} {kind} in {namespace}");
    }
}

/// The broken Topology is left in place, so that its failures keep recurring during
/// `writes_nothing_when_idle`.
fn says_why_pods_cannot_start(cluster: &Cluster) {
    cluster.kubectl(&["create", "service", "clusterip", "no-broker", "--tcp=1883"]);
    let sensor =
        json!({"name": "t", "feature": "sosa:a", "property": "sosa:b", "mqtt": {"topic": "t"}});
    let nodes = json!([
        {"name": "root", "broker": {"url": "mqtt://no-broker:1883"}, "sensors": [sensor]},
        {"name": "pi", "parent": "root", "placement": {"arch": "arm64"}},
        {"name": "lost", "parent": "root", "placement": {"nodeSelector": {"kubernetes.io/hostname": "no-such"}}},
    ]);
    cluster.apply(&object("Topology", "broken", json!({"nodes": nodes})));
    let arm_hosts = cluster.kubectl(&[
        "get",
        "nodes",
        "-l",
        "kubernetes.io/arch=arm64",
        "-o",
        "name",
    ]);
    let pi_cause = if arm_hosts.is_empty() {
        "it needs one with an arm64 processor"
    } else {
        "cannot get the image"
    };
    let causes = [
        pi_cause,
        "lost: no host fits its placement: it needs one with the label kubernetes.io/hostname=no-such",
    ];
    let unless_complete = || {
        let message = cluster.await_reason("topology/broken", "NodesNotReady");
        let is_complete =
            message.lines().count() == 2 && causes.iter().all(|cause| message.contains(cause));
        if is_complete { String::new() } else { message }
    };
    eventually(unless_complete, "");
    eventually(
        || cluster.get("topology/broken")["status"]["troubles"][0]["ongoing"].clone(),
        true,
    );
}

/// The runs that this creates are also left in place for `writes_nothing_when_idle`.
fn leaves_runs_behind(cluster: &Cluster) {
    let workload = json!([{"property": "sosa:b", "every": "100ms", "uniform": [0, 1]}]);
    let sensor = json!({"name": "t", "feature": "sosa:a", "property": "sosa:b"});
    let nodes = json!([{"name": "only", "sensors": [sensor]}]);
    cluster.apply(&object("Topology", "small", json!({"nodes": nodes})));
    let construct = "CONSTRUCT { ?x a sosa:Hot } WHERE { ?x sosa:b ?t FILTER(?t > 0.5) }";
    let spec = json!({"topology": "small", "construct": construct});
    cluster.apply(&object("Rule", "hot", spec));
    for (name, topology) in [("ended", "small"), ("stuck", "broken")] {
        let spec = json!({"topology": topology, "duration": "1s", "workload": workload});
        cluster.apply(&object("Scenario", name, spec));
        let search = json!({"patterns": [{"nodes": ["a"]}]});
        let spec = json!({"graphSeq": search, "input": {"scenario": name}});
        cluster.apply(&object("Analysis", name, spec));
    }
    cluster.await_reason("analysis/ended", "Succeeded");
    cluster.await_reason("analysis/stuck", "WaitingForScenario");
    let message = || cluster.await_reason("scenario/stuck", "PodsNotReady");
    let is_final = |text: String| {
        text.lines().count() == 3
            && !text.contains("is starting")
            && text.contains("lost: no host fits its placement")
    };
    eventually(|| is_final(message()), true);
}

fn outlives_its_leader(cluster: &Cluster) {
    let holder =
        || cluster.operator_kubectl(&["get", LEASE, "-o", "jsonpath={.spec.holderIdentity}"]);
    let (incarnations, first) = (cluster.incarnations(), holder());
    cluster.operator_kubectl(&["delete", "pod", &first]);
    check_operator_works(cluster);
    assert_ne!(holder(), first);

    // Simulates a leader that lost power: its name stays in the Lease, which is never renewed.
    let second = holder();
    let orphan = json!({"spec": {"holderIdentity": first}}).to_string();
    cluster.operator_kubectl(&["patch", LEASE, "--type=merge", "-p", &orphan]);
    let restarts = "jsonpath={.status.containerStatuses[0].restartCount}";
    eventually(
        || cluster.operator_kubectl(&["get", "pod", &second, "-o", restarts]),
        "1",
    );
    check_operator_works(cluster);
    assert_ne!(holder(), first);
    assert_eq!(cluster.incarnations(), incarnations);
}

/// Returns the API server's counters of writes, which include writes that change nothing.
fn write_counts(cluster: &Cluster) -> Vec<String> {
    let has = |line: &str, label: &str, values: &[&str]| {
        values
            .iter()
            .any(|value| line.contains(&format!(",{label}=\"{value}\"")))
    };
    let metrics = cluster.kubectl(&["get", "--raw", "/metrics"]);
    metrics
        .lines()
        .filter(|line| line.starts_with("apiserver_request_total{"))
        .filter(|line| !has(line, "verb", &["GET", "LIST", "WATCH"]))
        // These are all the resources that the operator may write, except its Lease.
        .filter(|line| {
            has(line, "group", &["leafward.dev", "events.k8s.io"])
                || has(line, "resource", &WRITTEN_RESOURCES)
        })
        .map(str::to_owned)
        .collect()
}

fn writes_nothing_when_idle(cluster: &Cluster) {
    // Logs are compared too, because each logged line is a write to the host's disk.
    let observe = || {
        let agents = cluster.kubectl(&["logs", "--tail=-1", "-l", "leafward.dev/topology=factory"]);
        let operators = cluster.operator_kubectl(&["logs", "--tail=-1", OPERATORS]);
        // kubectl prints the pods in no fixed order.
        let mut logged: Vec<String> = agents
            .lines()
            .chain(operators.lines())
            .map(str::to_owned)
            .collect();
        logged.sort();
        (write_counts(cluster), logged)
    };
    let is_quiet = || {
        let before = observe();
        std::thread::sleep(Duration::from_secs(2));
        observe() == before
    };
    eventually(is_quiet, true);
    let renewal = || cluster.operator_kubectl(&["get", LEASE, "-o", "jsonpath={.spec.renewTime}"]);
    let (before, renewal_before) = (observe(), renewal());
    for resource in
        WRITTEN_RESOURCES
            .iter()
            .chain(&["topologies", "rules", "scenarios", "analyses"])
    {
        assert_contains(&before.0.concat(), &format!(",resource=\"{resource}\""));
    }
    std::thread::sleep(IDLE_TIME);
    assert_eq!(observe(), before);
    assert_ne!(renewal(), renewal_before);
}

fn leaves_the_users_objects(cluster: &Cluster) {
    cluster.kubectl(&[
        "delete",
        "topology/broken",
        "--cascade=foreground",
        "--timeout=5m",
    ]);
    eventually(
        || {
            cluster.kubectl(&[
                "get",
                "pods",
                "-l",
                "leafward.dev/topology=broken",
                "-o",
                "name",
            ])
        },
        "",
    );
    let objects = || {
        (
            cluster.incarnations(),
            cluster.kubectl(&["get", "leafward", "-o", "name"]),
        )
    };
    let before = objects();
    cluster.helm(&["uninstall", "leafward", "--wait"]).unwrap();
    eventually(
        || cluster.operator_kubectl(&["get", "pods,roles", "-o", "name"]),
        "",
    );
    assert_eq!(objects(), before);
    cluster
        .leafward(&["feed", "factory", "examples/factory/readings.csv"])
        .unwrap();

    cluster.release("install", CHART, &NEW_VALUES).unwrap();
    check_operator_works(cluster);
    assert_eq!(objects(), before);
}
