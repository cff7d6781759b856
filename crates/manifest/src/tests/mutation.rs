//! Tests that loading a damaged manifest never panics, and gives either objects or errors with a
//! line number.

use leafward_mutation::{Input, check, damaged};
use proptest::strategy::Strategy;

use super::*;

const SAMPLE: &str = include_str!("../../fixtures/v1alpha1/manifests.yaml");
const FRAGMENTS: &str = ": |, |- |\n---\n|&a |*a|<<: |? |>\n|!!binary |\\ud83d|?x|!|..|%|-1e308|\
    .nan|.inf|99999999999999999999d|1e-320|true|y|''|[]|{}|[[]]|cloud|hall|0s";

#[test]
fn a_damaged_manifest_gives_objects_or_errors_with_a_line() {
    // The error for a file that was cut off before its Topology has no line to point at.
    let has_topology = |input: &Input| input.text().contains("\nkind: Topology\n");
    let inputs = damaged(&[SAMPLE], FRAGMENTS).prop_filter("no Topology is left", has_topology);
    let accepted = check(300, inputs, |input| {
        let loaded = load_bytes(input.text().as_bytes());
        let is_refused = loaded.diagnostics.iter().any(Diagnostic::is_error);
        let is_empty = loaded.systems.is_empty() && loaded.analyses.is_empty();
        assert_eq!(is_refused, is_empty);
        for found in &loaded.diagnostics {
            assert!(found.line.is_some(), "{found}");
            let is_plain = |c: char| c == '\n' || !c.is_control();
            assert!(found.to_string().chars().all(is_plain), "{found:?}");
        }
        !is_refused
    });
    assert!(0.0 < accepted && accepted < 1.0, "{accepted}");
}
