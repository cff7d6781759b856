//! Tests a Scenario with a virtual clock, whose runs the pods of an Indexed Job share.

use std::fs;
use std::path::Path;

use leafward_e2e::{Cluster, eventually};
use serde_json::{Value, json};

use crate::{objects_of, scenario};

const SWEEP: &str = "scenario/sweep";

pub fn equals_a_local_one(cluster: &Cluster, folder: &Path) {
    let mut sweep = scenario("sweep", "1m");
    let fields = json!({
        "seed": null, "seeds": [1, 2, 3], "clock": "virtual", "parallelism": 3, "compare": ["CIR", "ADP"],
        "parameters": {"latency": ["5ms", "40ms"], "loss": [0, 0.02]},
        "links": [{"select": {"depth": 1}, "latency": "$(latency)", "jitter": "1ms", "loss": "$(loss)"}],
        "nodes": [{"select": "*", "stepTime": "20ms", "cores": 2, "watts": {"idle": 2.5, "busy": 6}}],
        "churn": [{"select": "hall", "up": "20s", "down": "1s"}],
    });
    for (name, value) in fields.as_object().unwrap() {
        sweep["spec"][name] = value.clone();
    }
    cluster.apply(&sweep);
    let job = || {
        let path = "jsonpath={.items[*].spec.completionMode} {.items[*].spec.completions}";
        cluster.kubectl(&[
            "get",
            "jobs",
            "-l",
            "leafward.dev/scenario=sweep",
            "-o",
            path,
        ])
    };
    eventually(|| job().trim().to_owned(), "Indexed 3");
    cluster.await_reason(SWEEP, "Succeeded");
    let variants = cluster.get(SWEEP)["status"]["variants"].take();
    assert_eq!(
        variants[7]["parameters"],
        json!({"latency": "40ms", "loss": 0.02})
    );

    let [fetched, local] = ["fetched", "local"].map(|name| folder.join(name));
    let manifests = fetched.join("as-run/manifests.yaml");
    let [fetched_text, local_text, manifests] =
        [&fetched, &local, &manifests].map(|path| path.to_str().unwrap());
    let printed = cluster
        .leafward(&["report", SWEEP, "--out", fetched_text])
        .unwrap();
    assert_eq!(
        printed,
        cluster.leafward_offline(&["run", "-f", manifests, "--out", local_text])
    );
    let summary: Value =
        serde_json::from_slice(&fs::read(local.join("summary.json")).unwrap()).unwrap();
    let names = summary["files"].as_array().unwrap();
    assert!(names.contains(&json!("figures/box.svg")), "{names:?}");
    for name in names.iter().map(|name| name.as_str().unwrap()) {
        let [a, b] = [&fetched, &local].map(|folder| fs::read(folder.join(name)).unwrap());
        assert!(a == b, "{name} differs");
    }

    cluster.kubectl(&["delete", SWEEP, "--timeout=5m"]);
    eventually(
        || objects_of(cluster, "sweep", "jobs,pods,secrets,configmaps"),
        "",
    );
}
