//! Tests that `explain` says whether a rule is evaluated incrementally, and that every example rule
//! is.

use std::fs;
use std::path::Path;

use serde_json::Value;

use crate::manifest_files::{manifests, names, trees_for};
use crate::process::Process;

/// Returns the number of rules explained, and the notes of the rules that are not incremental.
///
/// A file of rules is explained on each of its Topologies, because the answer depends on the sensors.
fn survey(folder: &Path) -> (usize, Vec<String>) {
    let all = manifests(folder);
    let name = |path: &Path| path.file_name().unwrap().display().to_string();
    let (mut count, mut others) = (0, Vec::new());
    for (path, documents) in &all {
        let rules = names(documents, "Rule");
        if rules.is_empty() {
            continue;
        }
        for tree in trees_for(path, &all) {
            let command = format!("explain -o json -f {} -f {}", name(path), name(tree));
            let (status, lines) = Process::start(path.parent().unwrap(), &command).finish();
            assert_eq!(status, Some(0), "{path:?}: {command}");
            let answers: Vec<Value> = lines
                .iter()
                .map(|line| serde_json::from_str(line).unwrap())
                .collect();
            for rule in &rules {
                let answer = answers.iter().find(|answer| answer["rule"] == *rule);
                let answer = answer.unwrap_or_else(|| panic!("{command} leaves out {rule}"));
                if answer["incremental"] != true {
                    others.push(format!("{command}: {rule}: {}", answer["notes"]));
                }
                count += 1;
            }
        }
    }
    (count, others)
}

#[track_caller]
fn check_all_are_incremental(folder: &Path) {
    let (count, others) = survey(folder);
    assert!(count > 0, "{folder:?} holds no rule");
    assert!(others.is_empty(), "not incremental: {others:#?}");
}

#[test]
fn every_rule_in_the_examples_is_incremental() {
    check_all_are_incremental(&Path::new(env!("CARGO_MANIFEST_DIR")).join("../examples"));
}

#[test]
#[ignore = "needs the folder of cases in LEAFWARD_CASES"]
fn every_rule_in_the_cases_is_incremental() {
    let folder = std::env::var_os("LEAFWARD_CASES").expect("LEAFWARD_CASES names no folder");
    check_all_are_incremental(Path::new(&folder));
}

#[test]
fn explain_names_the_part_that_prevents_it() {
    const TREE: &str = "\
apiVersion: leafward.dev/v1alpha1
kind: Topology
metadata: {name: plant}
spec:
  prefixes: {f: 'https://example.org/f#'}
  context: 'f:hall f:in f:site ; f:limit 30 .'
  nodes: [{name: top, sensors: [{name: heat, feature: f:hall, property: f:heat}]}]
";
    let folder = tempfile::tempdir().unwrap();
    let inner = folder.path().join("inner");
    fs::create_dir(&inner).unwrap();
    fs::write(inner.join("tree.yaml"), TREE).unwrap();
    for (prologue, body, part) in [
        (
            "",
            "{ SELECT ?x { ?x f:heat ?t } ORDER BY ?t LIMIT 1 }",
            "a LIMIT or OFFSET",
        ),
        ("", "?x f:heat+ ?t", "a repeated or negated path"),
        (
            "",
            "?x f:limit ?l OPTIONAL { ?x f:heat ?t } \
             FILTER EXISTS { ?y f:heat ?u BIND(?u - ?t AS ?d) ?y f:limit ?d }",
            "an OPTIONAL or EXISTS",
        ),
        (
            "BASE <https://example.org/>",
            "?y f:heat ?t BIND(IRI(STR(?t)) AS ?x)",
            "relative to a BASE",
        ),
    ] {
        let rule = serde_json::json!({
            "apiVersion": "leafward.dev/v1alpha1", "kind": "Rule", "metadata": {"name": "hot"},
            "spec": {
                "topology": "plant",
                "construct": format!("{prologue} CONSTRUCT {{ ?x a f:Hot }} WHERE {{ {body} }}"),
            },
        });
        fs::write(inner.join("rule.yaml"), rule.to_string()).unwrap();
        let (_, others) = survey(folder.path());
        assert!(
            matches!(&others[..], [one] if one.contains(part)),
            "{body}: {others:?}"
        );
        let (_, lines) = Process::start(&inner, "explain -f .").finish();
        let is_told = |two: &[String]| two[0].contains(part) && two[1].contains("not incremental");
        assert!(lines.windows(2).any(is_told), "{lines:#?}");
    }
}
