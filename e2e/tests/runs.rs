//! Scenarios on real pods, and Analyses of what they leave.

use std::fs;
use std::path::Path;
use std::process::Command;

use leafward_e2e::{Cluster, OPERATOR_NAMESPACE, Webhook, check_has, eventually, object};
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
            searches_the_trace,
        ),
        ("Analyses of other inputs, some bad", reads_other_inputs),
        (
            "an input is too large for a ConfigMap",
            gets_round_the_limit,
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

/// Each pair of linked agents, either way round.
fn link_search(name: &str, parallelism: u32) -> Value {
    let pattern = json!({"nodes": ["a", "b"], "links": [["a", "b", "linked"]]});
    let spec = json!({"graphSeq": {"patterns": [pattern]}, "input": {"scenario": "trial"}, "parallelism": parallelism});
    object("Analysis", name, spec)
}

/// The names of what the Scenario has, of these kinds.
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
    (text.lines().map(|line| serde_json::from_str(line).unwrap())).collect()
}

fn runs_a_scenario(cluster: &Cluster, _: &Path) {
    let mut trial = scenario("trial", "8s");
    trial["spec"]["compare"] = json!(["CIR", "ADP"]);
    trial["spec"]["links"] = json!([{"node": "hall", "latency": "20ms"}]);
    trial["spec"]["events"] = json!([
        {"at": "1s", "kill": "hall", "for": "1s"},
        {"at": "3s", "cut": "press", "for": "1s"},
        {"at": "5s", "kill": "press", "for": "1s"},
    ]);
    trial["spec"]["expect"] = json!({"lost": 0});
    cluster.apply(&trial);
    cluster.apply(&link_search("whole", 1));
    cluster.await_reason(TRIAL, "TopologyNotFound");
    cluster.await_reason("analysis/whole", "WaitingForScenario");
    check_has(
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
    // Each Job notes each pod that it makes, so a second start would show.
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
    check_has(&read("report.html"), "</html>");
    let event_count: u64 = lines
        .iter()
        .map(|line| line["events"].as_u64().unwrap())
        .sum();
    assert!(read("events.csv").lines().count() as u64 > event_count);
    assert!(json_lines(&read("trace.jsonl"))[0]["resourceSpans"].is_array());
    check_has(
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

fn searches_the_trace(cluster: &Cluster, folder: &Path) {
    cluster.apply(&link_search("sharded", 3));
    let manifest = folder.join("search.json");
    for name in ["whole", "sharded"] {
        let analysis = format!("analysis/{name}");
        cluster.await_reason(&analysis, "Succeeded");
        fs::write(&manifest, link_search(name, 1).to_string()).unwrap();
        let trace = folder.join("trace.jsonl");
        let expected = cluster.leafward_offline(&[
            "analyze",
            "-o",
            "json",
            "-f",
            manifest.to_str().unwrap(),
            trace.to_str().unwrap(),
        ]);
        let expected = json_lines(&expected);
        assert!(
            expected.len() >= 8,
            "two links, either way round, in two runs"
        );
        assert_eq!(
            json_lines(
                &cluster
                    .leafward(&["report", &analysis, "-o", "json"])
                    .unwrap()
            ),
            expected
        );
        let status = cluster.get(&analysis)["status"].take();
        assert_eq!(status["resultCount"], expected.len());
        assert_eq!(
            json_lines(status["firstResults"][0].as_str().unwrap()),
            expected[..1]
        );
    }
    let of_sharded = |kinds, path| {
        cluster.kubectl(&[
            "get",
            kinds,
            "-l",
            "leafward.dev/analysis=sharded",
            "-o",
            path,
        ])
    };
    eventually(
        || {
            of_sharded(
                "jobs",
                "jsonpath={.items[*].spec.completionMode} {.items[*].status.succeeded}",
            )
        },
        "Indexed 3",
    );
    // The index, and its one part.
    eventually(
        || of_sharded("configmaps,secrets", "name").lines().count(),
        2,
    );
}

fn reads_other_inputs(cluster: &Cluster, _: &Path) {
    let data = json!({"graph.ttl": "@prefix e: <https://example.org/e2e#> . e:a e:next e:b ."});
    for (name, input) in [
        ("refuted", json!({"configMap": {"name": "graph"}})),
        (
            "misspelt",
            json!({"configMap": {"name": "graph", "key": "graph.tll"}}),
        ),
        (
            "homeless",
            json!({"volume": {"claimName": "absent", "path": "graph.ttl"}}),
        ),
        (
            "prying",
            json!({"volume": {"claimName": cluster.get("pvc")["items"][0]["metadata"]["name"], "path": "state"}}),
        ),
    ] {
        cluster.apply(&object(
            "Analysis",
            name,
            json!({"temporal": {"ctl": "AG !e:b"}, "input": input}),
        ));
    }
    cluster.await_reason("analysis/refuted", "InputNotFound");
    cluster.apply(&json!({"apiVersion": "v1", "kind": "ConfigMap", "metadata": {"name": "graph"}, "data": data}));
    cluster.await_reason("analysis/refuted", "VerdictFailed");
    assert_eq!(
        cluster.get("analysis/refuted")["status"]["verdict"],
        "Fails"
    );
    check_has(
        &cluster.await_reason("analysis/misspelt", "RunFailed"),
        "did you mean `graph.ttl`?",
    );
    check_has(
        &cluster.await_reason("analysis/prying", "Invalid"),
        "holds the state of the agent",
    );
    eventually(
        || {
            cluster
                .await_reason("analysis/homeless", "PodsNotReady")
                .contains("the volume absent")
        },
        true,
    );
    cluster.kubectl(&["delete", "analyses", "--all"]);
    eventually(
        || {
            cluster.kubectl(&[
                "get",
                "jobs,pods,configmaps,secrets",
                "-l",
                "leafward.dev/analysis",
                "-o",
                "name",
            ])
        },
        "",
    );
}

fn gets_round_the_limit(cluster: &Cluster, folder: &Path) {
    let padding = "# A comment takes room too.\n".repeat(50_000);
    let text = format!("{padding}@prefix e: <https://example.org/e2e#> . e:a e:next e:b .");
    let path = folder.join("large.ttl").display().to_string();
    fs::write(&path, &text).unwrap();
    let create = |path| cluster.try_kubectl(&["create", "configmap", "large", "--from-file", path]);
    let analyze = |name, input| {
        let spec = json!({"temporal": {"ctl": "EF e:b"}, "input": input});
        cluster.apply(&object("Analysis", name, spec));
    };
    create(&path).unwrap_err();
    analyze("packed", json!({"configMap": {"name": "large"}}));
    let advice = cluster.await_reason("analysis/packed", "InputNotFound");
    for part in ["1 MiB", "gzip", "input.volume", "input.url"] {
        check_has(&advice, part);
    }

    let (server, packed) = (Webhook::start(), format!("{path}.gz"));
    server.set_file(&text);
    analyze("fetched", json!({"url": server.url}));
    assert!(Command::new("gzip").arg(&path).status().unwrap().success());
    create(&packed).unwrap();
    for analysis in ["analysis/packed", "analysis/fetched"] {
        cluster.await_reason(analysis, "Succeeded");
        assert_eq!(cluster.get(analysis)["status"]["verdict"], "Holds");
    }
}

fn runs_again_and_fails(cluster: &Cluster, folder: &Path) {
    let before = objects_of(cluster, "trial", "configmaps");
    let rows: String = (0..6)
        .map(|row| format!("2026-01-01T00:00:0{row}Z,t,{}\n", row % 2 * 9))
        .collect();
    let data = json!({"r.csv": format!("time,sensor,value\n{rows}")});
    cluster.apply(&json!({"apiVersion": "v1", "kind": "ConfigMap", "metadata": {"name": "recorded"}, "data": data}));
    cluster.edit(TRIAL, |spec| {
        *spec = scenario("trial", "2s")["spec"].take();
        spec["workload"] = json!([{"recording": "r.csv", "configMap": "recorded", "speed": 4}]);
        spec["links"] = json!([{"node": "hall", "latency": "20ms"}]);
        spec["expect"] = json!({"p50": "1ms"});
    });
    let message = cluster.await_reason(TRIAL, "ExpectationFailed");
    check_has(&message, "p50 is ");
    let passed = cluster.condition(TRIAL, "Passed");
    assert!(passed["status"] == "False" && passed["message"] == message);
    check_has(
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
    cluster.kubectl(&["delete", "scenario/dropped", TRIAL, "--timeout=1m"]);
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
