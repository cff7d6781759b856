//! Tests Analyses with each kind of input.

use std::fs;
use std::path::Path;
use std::process::Command;

use leafward_e2e::{Cluster, Webhook, assert_contains, eventually, object};
use serde_json::{Value, json};

use super::{HOT, json_lines, scenario, topology};

/// Returns an Analysis that finds each pair of linked agents, in both directions.
pub fn link_search(name: &str, parallelism: u32) -> Value {
    let pattern = json!({"nodes": ["a", "b"], "links": [["a", "b", "linked"]]});
    let spec = json!({"graphSeq": {"patterns": [pattern]}, "input": {"scenario": "trial"}, "parallelism": parallelism});
    object("Analysis", name, spec)
}

pub fn searches_the_trace(cluster: &Cluster, folder: &Path) {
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
    // The results are stored as an index and one part.
    eventually(
        || of_sharded("configmaps,secrets", "name").lines().count(),
        2,
    );
}

pub fn reads_other_inputs(cluster: &Cluster, _: &Path) {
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
    cluster.apply_config_map("graph", data);
    cluster.await_reason("analysis/refuted", "VerdictFailed");
    assert_eq!(
        cluster.get("analysis/refuted")["status"]["verdict"],
        "Fails"
    );
    assert_contains(
        &cluster.await_reason("analysis/misspelt", "RunFailed"),
        "did you mean `graph.ttl`?",
    );
    assert_contains(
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

pub fn gets_round_the_limit(cluster: &Cluster, folder: &Path) {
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
        assert_contains(&advice, part);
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

pub fn reads_a_volume(cluster: &Cluster, _: &Path) {
    let spec =
        json!({"accessModes": ["ReadWriteOnce"], "resources": {"requests": {"storage": "100Mi"}}});
    let metadata = json!({"name": "traces"});
    cluster.apply(&json!({"apiVersion": "v1", "kind": "PersistentVolumeClaim", "metadata": metadata, "spec": spec}));
    let rule = object(
        "Rule",
        "hot",
        json!({"topology": "plant", "construct": HOT}),
    );
    let manifest = format!(
        "{}\n---\n{rule}\n---\n{}",
        topology(),
        scenario("local", "1s")
    );
    cluster.run_pod(
        &["run", "-f", "/input/all.yaml", "--out", "/data/first"],
        json!({"all.yaml": manifest}),
        "traces",
        &[json!({"mountPath": "/data"})],
    );
    let mut search = link_search("stored", 1);
    search["spec"]["input"] =
        json!({"volume": {"claimName": "traces", "path": "first/trace.jsonl"}});
    cluster.apply(&search);
    let message = cluster.await_reason("analysis/stored", "Succeeded");
    assert_eq!(message, "Results: 4.");
}
