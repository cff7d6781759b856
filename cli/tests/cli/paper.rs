//! Tests the EDR paper's factories under each strategy that distributes rules.

use std::collections::{BTreeMap, BTreeSet};
use std::fs;
use std::path::Path;

use serde_json::{Value, json};

use crate::process::Process;

const STRATEGIES: &[&str] = &["complete", "lowest"];
const RULE_COUNT: usize = 7;

fn read(name: &str) -> String {
    let folder = Path::new(env!("CARGO_MANIFEST_DIR")).join("../examples/factory/paper");
    fs::read_to_string(folder.join(name)).unwrap()
}

fn nodes(topology: &str) -> Vec<Value> {
    let manifest: Value = serde_saphyr::from_str(&read(&format!("{topology}.yaml"))).unwrap();
    manifest["spec"]["nodes"].as_array().unwrap().clone()
}

fn sensors(nodes: &[Value]) -> impl Iterator<Item = &Value> {
    nodes
        .iter()
        .filter_map(|node| node["sensors"].as_array())
        .flatten()
}

fn depth(nodes: &[Value], name: &Value) -> usize {
    let node = nodes.iter().find(|node| node["name"] == *name).unwrap();
    node.get("parent")
        .map_or(0, |parent| 1 + depth(nodes, parent))
}

/// Returns the lines that `explain` prints, or that `replay` prints if there is a recording.
/// `strategy` may be followed by more fields of the Rule.
fn output(topology: &str, strategy: &str, recording: Option<&str>) -> Vec<Value> {
    let folder = tempfile::tempdir().unwrap();
    let write = |name: &str, text: &str| fs::write(folder.path().join(name), text).unwrap();
    let field = "  topology: factory\n";
    let rules = read("rules.yaml");
    assert_eq!(rules.matches(field).count(), RULE_COUNT);
    write(
        "rules.yaml",
        &rules.replace(field, &format!("{field}  strategy: {strategy}\n")),
    );
    write("topology.yaml", &read(&format!("{topology}.yaml")));
    let command = recording.map_or("explain", |recording| {
        write("readings.csv", recording);
        "replay readings.csv"
    });
    let arguments = format!("{command} -f topology.yaml -f rules.yaml -o json");
    let (status, lines) = Process::start(folder.path(), &arguments).finish();
    assert_eq!(status, Some(0), "{command} of {topology} under {strategy}");
    lines.iter().map(|line| line.parse().unwrap()).collect()
}

#[track_caller]
fn check_placement(topology: &str, node_count: usize, depths: [usize; RULE_COUNT]) {
    let nodes = nodes(topology);
    assert_eq!(nodes.len() + sensors(&nodes).count(), node_count);
    for strategy in STRATEGIES {
        let found: BTreeMap<String, BTreeSet<usize>> = output(topology, strategy, None)
            .iter()
            .map(|rule| {
                let groups = rule["groups"].as_array().unwrap().iter();
                (
                    rule["rule"].to_string(),
                    groups.map(|group| depth(&nodes, &group["node"])).collect(),
                )
            })
            .collect();
        assert_eq!(
            Vec::from_iter(found.into_values()),
            depths.map(|depth| BTreeSet::from([depth])),
            "{topology} under {strategy}"
        );
    }
}

#[track_caller]
fn check_events(topology: &str, recording: &str, strategies: &[&str]) {
    let events = |strategy| {
        let lines = output(topology, strategy, Some(recording));
        let mut events: Vec<_> = lines
            .iter()
            .map(|event| {
                json!([
                    event["time"],
                    event["event"],
                    event["rule"],
                    event["values"]
                ])
                .to_string()
            })
            .collect();
        events.sort();
        let raised = lines.iter().filter(|event| event["event"] == "raised");
        let fired: BTreeSet<_> = raised.map(|event| event["rule"].to_string()).collect();
        assert_eq!(
            fired.len(),
            RULE_COUNT,
            "{topology} under {strategy}: {fired:?}"
        );
        events
    };
    let central = events("central");
    for strategy in strategies {
        assert_eq!(events(strategy), central, "{topology} under {strategy}");
    }
}

/// Returns a recording in which each sensor jumps at random across every threshold.
fn random_recording(topology: &str) -> String {
    let nodes = nodes(topology);
    let mut state = 1_u64;
    let mut text = "chrono,name,value\n".to_owned();
    for second in 1_773_036_000..1_773_036_030 {
        for sensor in sensors(&nodes) {
            state = state
                .wrapping_mul(6_364_136_223_846_793_005)
                .wrapping_add(1);
            let high = if sensor["type"] == "boolean" { 1 } else { 1000 };
            let name = sensor["name"].as_str().unwrap();
            text += &format!("{second},{name},{}\n", (state >> 63) * high);
        }
    }
    text
}

#[test]
fn more_floors_leave_each_rule_at_its_depth() {
    for (topology, node_count) in [("s0", 31), ("s1", 61), ("s2", 91)] {
        check_placement(topology, node_count, [1, 1, 1, 1, 1, 2, 3]);
    }
}

/// The inputs of R3 are a subset of those of R2, so R3 cannot run above R2. Three rows of the
/// paper's Table 7 put R3 above R2, and the expected depths differ from the table there.
#[test]
fn rules_run_at_the_depths_of_table_7() {
    check_placement("d0", 42, [0, 0, 0, 0, 0, 0, 0]);
    check_placement("d1", 42, [0, 0, 0, 1, 1, 0, 0]); // The table has R2 at 1.
    check_placement("d2", 42, [1, 1, 1, 1, 1, 0, 0]); // The table has R3 at 0.
    check_placement("d3", 42, [1, 1, 1, 3, 3, 1, 3]); // The table has R3 at 0.
    check_placement("d4", 42, [3, 2, 2, 3, 3, 2, 3]);
}

#[test]
fn the_five_mechanisms_give_the_same_conclusions() {
    let mechanisms = [
        "central\n  delivery: hopByHop",
        "central\n  delivery: viaRoot",
        "lowest\n  delivery: hopByHop",
        "lowest\n  delivery: viaRoot",
        "lowest\n  delivery: direct",
    ];
    check_events("s0", &read("s0.csv"), &mechanisms);
}

#[test]
fn every_rule_fires_as_it_would_centrally() {
    check_events("s0", &read("s0.csv"), STRATEGIES);
    for topology in ["s1", "s2", "d0", "d1", "d2", "d3", "d4"] {
        check_events(topology, &random_recording(topology), STRATEGIES);
    }
}
