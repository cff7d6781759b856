//! Tests Scenarios on real pods, and Analyses of their results.

mod analyses;
mod sweep;

use std::fs;
use std::path::Path;

use leafward_e2e::{Cluster, OPERATOR_NAMESPACE, assert_contains, eventually, object};
use serde_json::{Value, json};

const TRIAL: &str = "scenario/trial";
const HOT: &str = "CONSTRUCT { ?x a e:Hot } WHERE { ?x e:temperature ?t FILTER(?t > 5) }";

#[test]
fn scenarios_and_analyses_run_on_a_cluster() {
    let cluster = Cluster::install();
    let folder = tempfile::tempdir().unwrap();
    for (name, part) in [
        (
            "a Scenario runs, and its operator restarts",
            runs_a_scenario as fn(&Cluster, &Path),
        ),
        ("its files are fetched", reports),
        (
            "its trace is searched, whole and in shards",
            analyses::searches_the_trace,
        ),
        (
            "Analyses of other inputs, some bad",
            analyses::reads_other_inputs,
        ),
        (
            "an input is too large for a ConfigMap",
            analyses::gets_round_the_limit,
        ),
        ("an input is on a volume", analyses::reads_a_volume),
        (
            "a virtual sweep runs as an Indexed Job",
            sweep::equals_a_local_one,
        ),
        (
            "it is edited, and misses an expectation",
            runs_again_and_fails,
        ),
        ("Scenarios lose a pod, or are deleted halfway", cleans_up),
    ] {
        eprintln!("== {name}");
        part(&cluster, folder.path());
    }
}

fn topology() -> Value {
    let sensor = json!({"name": "t", "feature": "e:press", "property": "e:temperature"});
    let placement = json!({"resources": {"limits": {"memory": "300Mi"}}});
    let nodes = json!([
        {"name": "cloud"},
        {"name": "hall", "parent": "cloud"},
        {"name": "press", "parent": "hall", "sensors": [sensor], "placement": placement},
    ]);
    object(
        "Topology",
        "plant",
        json!({"prefixes": {"e": "https://example.org/e2e#"}, "nodes": nodes}),
    )
}

fn scenario(name: &str, duration: &str) -> Value {
    let workload = json!([{"property": "e:temperature", "every": "200ms", "uniform": [0, 10]}]);
    object(
        "Scenario",
        name,
        json!({"topology": "plant", "duration": duration, "seed": 7, "workload": workload}),
    )
}

/// Returns the names of the Scenario's objects of these kinds.
fn objects_of(cluster: &Cluster, scenario: &str, kinds: &str) -> String {
    cluster.kubectl(&[
        "get",
        kinds,
        "-l",
        &format!("leafward.dev/scenario={scenario}"),
        "-o",
        "name",
    ])
}

fn json_lines(text: &str) -> Vec<Value> {
    text.lines()
        .map(|line| serde_json::from_str(line).unwrap())
        .collect()
}

fn runs_a_scenario(cluster: &Cluster, _: &Path) {
    let mut trial = scenario("trial", "8s");
    trial["spec"]["compare"] = json!(["CIR", "ADP"]);
    trial["spec"]["links"] = json!([{"node": "hall", "latency": "20ms"}]);
    trial["spec"]["nodes"] = json!([{"select": {"depth": 1}, "stepTime": "10ms"}]);
    trial["spec"]["links"][0]["loss"] = json!("1%");
    trial["spec"]["events"] = json!([
        {"at": "7s", "slow": "hall", "by": 2},
        {"at": "1s", "kill": "hall", "for": "1s"},
        {"at": "3s", "cut": "press", "for": "1s"},
        {"at": "5s", "kill": "press", "for": "1s"},
    ]);
    trial["spec"]["expect"] = json!({"lost": 0});
    cluster.apply(&trial);
    cluster.apply(&analyses::link_search("whole", 1));
    cluster.await_reason(TRIAL, "TopologyNotFound");
    cluster.await_reason("analysis/whole", "WaitingForScenario");
    assert_contains(
        &cluster.leafward(&["report", TRIAL]).unwrap_err(),
        "has no results yet",
    );

    let sinks =
        json!([{"webhook": {"url": "http://localhost:1/hook", "secretRef": {"name": "absent"}}}]);
    cluster.apply(&object(
        "Rule",
        "hot",
        json!({"topology": "plant", "construct": HOT, "sinks": sinks}),
    ));
    cluster.apply(&topology());
    eventually(
        || cluster.get(TRIAL)["status"]["startTime"].is_string(),
        true,
    );
    let started = cluster.get(TRIAL)["status"]["startTime"].take();
    cluster.operator_kubectl(&["delete", "pod", "--all"]);

    cluster.await_reason(TRIAL, "Succeeded");
    let status = cluster.get(TRIAL)["status"].take();
    assert_eq!(
        (&status["phase"], &status["startTime"]),
        (&json!("Succeeded"), &started)
    );
    assert_eq!(cluster.condition(TRIAL, "Passed")["status"], "True");
    for (index, name) in ["CIR", "ADP"].into_iter().enumerate() {
        let variant = &status["variants"][index];
        assert!(
            variant["variant"] == name && variant["events"].as_u64() > Some(0),
            "{status}"
        );
        assert_eq!(variant["lost"], 0);
        assert!(variant["delayMs"]["p50"].as_f64() > Some(15.0), "{status}");
    }
    eventually(|| objects_of(cluster, "trial", "jobs,pods,secrets"), "");
    // A Job records an Event for each pod that it creates, so this count would reveal a pod that
    // was started twice.
    let made = cluster.kubectl(&[
        "get",
        "events",
        "--field-selector",
        "involvedObject.kind=Job,reason=SuccessfulCreate",
        "-o",
        "name",
    ]);
    assert_eq!(
        made.lines().filter(|name| name.contains("/trial-")).count(),
        4
    );
}

fn reports(cluster: &Cluster, folder: &Path) {
    let out = folder.to_str().unwrap();
    let lines = json_lines(
        &cluster
            .leafward(&["report", TRIAL, "--out", out, "-o", "json"])
            .unwrap(),
    );
    let variants = &cluster.get(TRIAL)["status"]["variants"];
    assert_eq!(lines.len(), 2);
    assert_eq!(lines[1]["events"], variants[1]["events"]);
    assert_eq!(lines[0]["readingsDigest"], lines[1]["readingsDigest"]);
    let read = |name| fs::read_to_string(folder.join(name)).unwrap();
    assert_contains(&read("report.html"), "</html>");
    assert_contains(&read("figures/cdf.svg"), "</svg>");
    assert_eq!(lines[0]["bottleneck"]["node"], "hall");
    assert!(lines[0]["meanMs"]["reasoning"].as_f64() >= Some(10.0));
    let event_count: u64 = lines
        .iter()
        .map(|line| line["events"].as_u64().unwrap())
        .sum();
    assert!(read("events.csv").lines().count() as u64 > event_count);
    assert!(json_lines(&read("trace.jsonl"))[0]["resourceSpans"].is_array());
    assert_contains(
        &cluster.leafward(&["report", "scenario/trail"]).unwrap_err(),
        "`trial`",
    );

    let leader = cluster.operator_kubectl(&[
        "get",
        "lease/leafward-operator",
        "-o",
        "jsonpath={.spec.holderIdentity}",
    ]);
    let path = format!("/api/v1/namespaces/{OPERATOR_NAMESPACE}/pods/{leader}:8080/proxy/metrics");
    let series = format!(
        r#"scenario="trial",variant="ADP"}} {}.0"#,
        variants[1]["events"]
    );
    let has_series =
        |line: &str| line.starts_with("leafward_scenario_events{") && line.ends_with(&series);
    eventually(
        || {
            cluster
                .kubectl(&["get", "--raw", &path])
                .lines()
                .any(has_series)
        },
        true,
    );
}

fn runs_again_and_fails(cluster: &Cluster, folder: &Path) {
    let before = objects_of(cluster, "trial", "configmaps");
    let rows: String = (0..6)
        .map(|row| format!("2026-01-01T00:00:0{row}Z,t,{}\n", row % 2 * 9))
        .collect();
    let data = json!({"r.csv": format!("time,sensor,value\n{rows}")});
    cluster.apply_config_map("recorded", data);
    cluster.edit(TRIAL, |spec| {
        *spec = scenario("trial", "2s")["spec"].take();
        spec["workload"] = json!([{"recording": "r.csv", "configMap": "recorded", "speed": 4}]);
        spec["links"] = json!([{"node": "hall", "latency": "20ms"}]);
        spec["expect"] = json!({"p50": "1ms"});
    });
    let message = cluster.await_reason(TRIAL, "ExpectationFailed");
    assert_contains(&message, "p50 is ");
    let passed = cluster.condition(TRIAL, "Passed");
    assert!(passed["status"] == "False" && passed["message"] == message);
    assert_contains(
        &cluster
            .leafward(&["report", TRIAL, "--out", folder.to_str().unwrap()])
            .unwrap_err(),
        "failed: ",
    );
    let after = objects_of(cluster, "trial", "configmaps");
    assert!(before.lines().all(|name| !after.contains(name)), "{after}");
}

fn check_pods(cluster: &Cluster, scenario: &str) {
    let names = objects_of(cluster, scenario, "pods");
    assert_eq!(names.lines().count(), 4);
    for pod in names.lines().map(|name| cluster.get(name)) {
        assert!(
            !pod["spec"]["volumes"]
                .to_string()
                .contains("serviceAccountToken")
        );
        let is_press = pod["metadata"]["labels"]["leafward.dev/node"] == "press";
        let limit = &pod["spec"]["containers"][0]["resources"]["limits"]["memory"];
        assert_eq!(limit == "300Mi", is_press);
    }
}

fn cleans_up(cluster: &Cluster, _: &Path) {
    for name in ["bereft", "dropped"] {
        cluster.apply(&scenario(name, "1h"));
    }
    for name in ["bereft", "dropped"] {
        cluster.await_reason(&format!("scenario/{name}"), "InProgress");
        check_pods(cluster, name);
        let press = format!("leafward.dev/scenario={name},leafward.dev/node=press");
        cluster.kubectl(&["delete", "pod", "-l", &press, "--wait=false"]);
    }
    cluster.kubectl(&["delete", "scenario/dropped", TRIAL, "--timeout=5m"]);
    assert_eq!(
        cluster.await_reason("scenario/bereft", "PodFailed"),
        "press: its pod was deleted"
    );
    for name in ["bereft", "dropped", "trial"] {
        eventually(
            || objects_of(cluster, name, "jobs,pods,secrets,configmaps"),
            "",
        );
    }
    cluster.await_reason("topology/plant", "Running");
}
