//! Tests that no command prints a user's control characters.

use std::fs;
use std::process::Command;

use leafward_sparql::is_unprintable;

use crate::process::BINARY;

const MANIFESTS: &str = r#"
apiVersion: leafward.dev/v1alpha1
kind: Topology
metadata: {name: shop}
spec:
  prefixes: {ex: "urn:ex:"}
  nodes: [{name: till, sensors: [{name: label, feature: "ex:till", property: "ex:label", type: string}]}]
---
apiVersion: leafward.dev/v1alpha1
kind: Rule
metadata: {name: echo}
spec:
  topology: shop
  construct: CONSTRUCT { ?x ex:shows ?text } WHERE { ?x ex:label ?text }
"#;

#[test]
fn control_characters_are_escaped_in_results_warnings_and_errors() {
    let folder = tempfile::tempdir().unwrap();
    let reading = "{\"time\": 60, \"sensor\": \"label\", \"value\": \"a\u{9d}0;\u{2067}\"}\n";
    let shapes = "<urn:s> sh:targetNode <urn:a> ; sh:rule [ a sh:TripleRule ; sh:subject sh:this ;
        sh:predicate <urn:p> ; sh:object \"\u{9d}0;\u{2067}\" ] .";
    let broken = MANIFESTS.replace("?text }\n", "?text \u{2067} }\n");
    for (name, text) in [
        ("shop.yaml", MANIFESTS),
        ("broken.yaml", &broken),
        ("labels.jsonl", reading),
        ("shapes.ttl", shapes),
    ] {
        fs::write(folder.path().join(name), text).unwrap();
    }
    for (arguments, expected) in [
        ("replay -f shop.yaml labels.jsonl", r"\u009d0;\u2067"),
        (
            "replay -f shop.yaml labels.jsonl -o json",
            r"\u009d0;\u2067",
        ),
        ("replay -f shop.yaml \u{1b}c.csv", r"\u001bc.csv"),
        ("check -f \u{1b}c.yaml", r"\u001bc.yaml"),
        ("check -f broken.yaml", r"\u2067"),
        ("check -f broken.yaml -o json", r"u2067"),
        ("check --\u{9d}0;", r"\u009d0;"),
        ("infer shapes.ttl", r"\u009d0;\u2067"),
    ] {
        let mut command = Command::new(BINARY);
        command.args(arguments.split(' ')).current_dir(&folder);
        let output = command.output().unwrap();
        let text = String::from_utf8([output.stdout, output.stderr].concat()).unwrap();
        let is_raw = |c: char| c != '\n' && is_unprintable(c);
        assert!(
            text.contains(expected) && !text.contains(is_raw),
            "{arguments:?}: {text:?}"
        );
    }
}
