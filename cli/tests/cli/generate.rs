//! Tests `leafward generate`, and what `check` says of a sweep.

use std::path::Path;

use crate::analysis::Run;

const RULE_AND_SWEEP: &str = r#"---
apiVersion: leafward.dev/v1alpha1
kind: Rule
metadata: {name: shaking}
spec:
  topology: tree
  construct: "CONSTRUCT { ?x a f:Shaking } WHERE { ?x f:vibration ?v FILTER(?v > 5) }"
---
apiVersion: leafward.dev/v1alpha1
kind: Scenario
metadata: {name: trial}
spec:
  topology: tree
  duration: "$(length)"
  seeds: [1, 2]
  parameters: {length: [1m, 2m]}
  workload: [{property: "f:vibration", every: 1s, uniform: [0, 6]}]
  links: [{select: {depth: 2}, latency: 5ms}]
"#;

fn run(arguments: &str, stdin: &str) -> Run {
    let root = Path::new(env!("CARGO_MANIFEST_DIR")).join("..");
    Run::new(&root, &Vec::from_iter(arguments.split(' ')), stdin)
}

#[test]
fn a_generated_tree_is_valid_and_check_says_how_long_its_sweep_takes() {
    let tree = run("generate tree --fanout 9,10,10 --sensor f:vibration", "").ends(0, "");
    let manifests = tree.stdout + RULE_AND_SWEEP;
    assert_eq!(
        run("check --strict -f -", &manifests).ends(0, "").stdout,
        "Topology tree is valid: 1000 nodes, 900 sensors, 1 rule\n\
         Scenario trial is valid: 4 runs of 60s to 120s in 2 combinations, which will take at least 6 minutes\n"
    );
    let simulated = run("check -f -", &format!("{manifests}  clock: virtual\n")).ends(0, "");
    assert!(
        simulated
            .stdout
            .ends_with("of processor time with the virtual clock\n")
    );
    assert_eq!(run("check -f - -o json", &manifests).ends(0, "").stdout, "");
}

#[test]
fn levels_sensors_and_prefixes_can_be_named() {
    let flags = "--fanout 1,2 --levels no,floor,pump --sensor e:open=boolean --sensor sosa:x \
                 --part-of e:in --prefix e=urn:e: --name plant";
    let tree = run(&format!("generate tree {flags}"), "")
        .ends(0, "")
        .stdout;
    for line in [
        r#""e": "urn:e:""#,
        "f:pump-2 e:in f:floor-1 .",
        r#"- {name: "floor-1", parent: "no"}"#,
        r#"{name: "pump-2-open", feature: "f:pump-2", property: "e:open", type: "boolean"},"#,
    ] {
        assert!(tree.contains(line), "{line} is not in {tree}");
    }
    assert_eq!(
        run("check --strict -f -", &tree).ends(0, "").stdout,
        "Topology plant is valid: 4 nodes, 4 sensors, 0 rules\n"
    );
}

#[test]
fn flags_that_give_no_valid_tree_are_errors() {
    for (flags, error) in [
        ("--fanout 100,100", "10101 nodes, which are over the limit"),
        ("--fanout 2,0", "0 is not in 1.."),
        ("--fanout 2 --levels a", "has 1 name, but --fanout gives 2"),
        ("--fanout 2 --levels a,B", "`B-1` is not a valid name"),
        ("--fanout 2 --sensor f:a=text", "the types are"),
        ("--fanout 2 --sensor heat", "sensors[0].property"),
    ] {
        let refused = run(&format!("generate tree {flags}"), "").ends(2, error);
        assert_eq!(refused.stdout, "");
    }
}

#[test]
fn one_file_of_rules_serves_a_sweep_over_the_papers_trees() {
    let sweep = r#"{apiVersion: leafward.dev/v1alpha1, kind: Scenario, metadata: {name: trees}, spec: {
        topology: "$(tree)", rulesFrom: factory, duration: 1s, parameters: {tree: [s0, s2, d4]},
        workload: [{property: "f:temperature", every: 1s, uniform: [0, 9]}]}}"#;
    let files = "-f examples/factory/paper/trees.yaml -f examples/factory/paper/rules.yaml -f -";
    let all = run(&format!("check --strict {files}"), sweep).ends(0, "");
    assert!(all.stdout.contains("3 runs of 1s in 3 combinations"));
    let one = run(&format!("check {files} --topology s2"), sweep).ends(0, "");
    assert!(one.stdout.contains("trees is valid: 1 run of 1s,"));
}
