use std::time::Duration;

use leafward_api::Scenario;

use super::*;
use crate::scenario::{Content, Values, Workload};
use crate::validate_scenario;

const TREE: &str = "\
apiVersion: leafward.dev/v1alpha1
kind: Topology
metadata: {name: plant}
spec:
  prefixes: {f: 'https://example.org/f#'}
  nodes:
    - {name: cloud}
    - {name: east, parent: cloud}
    - {name: west, parent: cloud}
    - name: hall
      parent: east
      sensors:
        - {name: heat, feature: f:hall, property: f:heat}
        - {name: oven, feature: f:oven, property: f:heat, type: integer}
        - {name: door, feature: f:hall, property: f:open, type: boolean}
    - name: ward
      parent: east
      sensors: [{name: pulse, feature: f:bed, property: f:pulse, confinedTo: east}]
---
";
const HEAD: &str = "\
apiVersion: leafward.dev/v1alpha1
kind: Scenario
metadata: {name: trial}
spec:
  topology: plant
  duration: 1m
";
const LOAD: &str = "{property: f:heat, every: 1s, uniform: [0, 9]}";

fn with_workload(entries: &str) -> String {
    format!("{TREE}{HEAD}  workload: [{entries}]\n")
}

fn with(field: &str) -> String {
    format!("{}  {field}\n", with_workload(LOAD))
}

#[track_caller]
fn valid(text: &str) -> ValidScenario {
    let mut loaded = load_bytes(text.as_bytes());
    assert_eq!(loaded.diagnostics, []);
    loaded.scenarios.remove(0).1.points.remove(0).scenario
}

#[test]
fn errors_in_fields_have_their_place_and_advice() {
    for (field, expected) in [
        ("repeat: §0", "0 is not between 1 and 100"),
        ("seed: §-1", "-1 is below 0"),
        ("compare: [CIR, §adp]", "did you mean `ADP`?"),
        ("compare: [§adp, CIR]", "did you mean `ADP`?"),
        ("compare: [§[ADP], CDR, CIR]", "found a list"),
        ("compare: [CIR, §CIR]", "given twice"),
        ("applicationAt: §hal", "did you mean `hall`?"),
        ("links: [{node: §cloud}]", "the root, which has no uplink"),
        ("links: [{node: hall}, {node: §hall}]", "given twice"),
        ("links: [{node: hall, latency: §20}]", "add a unit"),
        ("links: [{node: hall, jitter: §2m}]", "limit of 60s"),
        ("links: [{node: hall, bandwidth: §10MBps}]", "like 64kbit"),
        (
            "links: [{node: hall, bandwidth: §0kbit}]",
            "between 1kbit and",
        ),
        ("clocks: [{node: hall, skew: §--1s}]", "not a duration"),
        ("expect: {§p95: 1s}", "unknown field `p95`"),
        ("expect: {lost: §-1}", "below 0"),
        (
            "events: [{at: §1m, cut: hall}]",
            "the run has already ended",
        ),
        (
            "events: [§{at: 1s}]",
            "one of `cut`, `kill`, `move`, `unplug`",
        ),
        (
            "events: [{at: 1s, cut: hall, kill: §hall}]",
            "cannot go with `cut`",
        ),
        (
            "events: [{at: 1s, cut: hall, to: §west}]",
            "only with `move`",
        ),
        (
            "events: [{at: 1s, unplug: §hall}]",
            "there is no sensor `hall`",
        ),
        ("events: [§{at: 1s, move: hall}]", "`to` is missing"),
        (
            "events: [{at: 1s, move: hall, to: west, for: §1s}]",
            "a move is permanent",
        ),
        ("events: [{at: 1s, move: east, to: §hall}]", "below itself"),
        (
            "events: [{at: 1s, move: hall, to: §east}]",
            "already the parent",
        ),
        (
            "events: [{at: 1s, move: ward, to: §west}]",
            "`pulse` would leave `east`",
        ),
    ] {
        check(&with(field), &[expected]);
    }
    check(
        &with("").replace("topology: plant", "topology: §plnt"),
        &["did you mean `plant`?"],
    );
    check(
        &with("").replace("kind: Scenario", "kind: §Senario"),
        &["did you mean `Scenario`?"],
    );
    check(&with("").replace("1m", "§0"), &["would send no reading"]);
}

#[test]
fn errors_in_workloads_have_their_place_and_advice() {
    for (entry, expected) in [
        (
            "{property: §f:haet, every: 1s, chance: 1}",
            "did you mean `f:heat`?",
        ),
        ("§{sensor: door, chance: 1}", "`every` is missing"),
        (
            "§{sensor: door, every: 1s}",
            "one of `uniform`, `chance`, `oneOf`",
        ),
        (
            "{sensor: door, every: §0, chance: 1}",
            "under the limit of 0.01ms",
        ),
        ("{sensor: door, every: 1s, chance: §50}", "0.5 for 50%"),
        (
            "{sensor: door, every: 1s, chance: §50%}",
            "expected a number",
        ),
        (
            "{sensor: door, every: 1s, §uniform: [0, 1]}",
            "use `chance: 0.5`",
        ),
        (
            "{sensor: heat, every: 1s, §uniform: [5, 1]}",
            "the lower first",
        ),
        (
            "{sensor: oven, every: 1s, §uniform: [0.2, 0.8]}",
            "a whole number",
        ),
        (
            "{sensor: heat, every: 1s, oneOf: [1, §warm]}",
            "for sensor `heat`",
        ),
        (
            "{sensor: door, every: 1s, chance: 1, speed: §2}",
            "only with `recording`",
        ),
        ("{recording: §absent.csv}", "there is no file `absent.csv`"),
    ] {
        check(&with_workload(entry), &[expected]);
    }
}

#[test]
fn a_move_is_judged_on_the_tree_that_earlier_ones_leave() {
    let events = "events: [{at: 9s, move: west, to: §hall}, {at: 2s, move: hall, to: west}]";
    check(&with(events), &["`west` would be below itself"]);
    // A confined sensor may move together with its boundary.
    valid(&with("events: [{at: 2s, move: east, to: west}]"));

    let topology = |text: &str| load_bytes(text.as_bytes()).systems.remove(0).1.topology;
    let edited = topology(&TREE.replacen("parent: east", "parent: west", 1));
    assert_eq!(topology(TREE).with_parent("hall", "west"), edited);
}

#[test]
fn a_sensor_follows_the_last_entry_that_selects_it() {
    let summary = |entries: &str| -> Vec<_> {
        let describe = |workload: Workload| match workload {
            Workload::Generated {
                sensors,
                every,
                values,
                ..
            } => (sensors[0].name.to_string(), sensors.len(), every, values),
            Workload::Recorded(_) => unreachable!(),
        };
        valid(&with_workload(entries))
            .workloads
            .into_iter()
            .map(describe)
            .collect()
    };
    let second = Duration::from_secs(1);
    assert_eq!(
        summary(&format!(
            "{LOAD}, {{sensor: oven, every: 2s, oneOf: ['7']}}"
        )),
        [
            (
                "heat".into(),
                1,
                second,
                Values::Uniform {
                    low: 0.0,
                    high: 9.0
                }
            ),
            (
                "oven".into(),
                1,
                2 * second,
                Values::OneOf(vec![leafward_engine::Value::Integer(7)])
            ),
        ]
    );
}

#[test]
fn a_recording_is_in_its_config_map_or_else_beside_the_manifest() {
    let folder = tempfile::tempdir().unwrap();
    let text = with_workload("{recording: day.csv, configMap: days}");
    let content = |text: &str| {
        fs::write(folder.path().join("m.yaml"), text).unwrap();
        let mut loaded = load(&Inputs::new(vec![folder.path().into()]));
        match loaded.scenarios.remove(0).1.points[0]
            .scenario
            .workloads
            .remove(0)
        {
            Workload::Recorded(recording) => recording.content,
            Workload::Generated { .. } => unreachable!(),
        }
    };
    fs::write(folder.path().join("day.csv"), "").unwrap();
    assert_eq!(content(&text), Content::File(folder.path().join("day.csv")));
    let holder = "---\n{apiVersion: v1, kind: ConfigMap, metadata: {name: days}, binaryData: {day.csv: H4s=}}";
    assert_eq!(
        content(&format!("{text}{holder}")),
        Content::Bytes([0x1f, 0x8b].into())
    );

    let topology = load_bytes(TREE.as_bytes()).systems.remove(0).1.topology;
    let on_a_cluster: Scenario = serde_saphyr::from_str(&text[TREE.len()..]).unwrap();
    let written = leafward_api::Topology::new("plant", Default::default());
    let inputs = crate::ScenarioInputs {
        topologies: &[(&written, topology.into())],
        rules: &[],
        config_maps: &[],
        folder: None,
    };
    let errors = validate_scenario(&on_a_cluster, &inputs).unwrap_err();
    assert_eq!(
        errors[0].to_string(),
        "spec.workload[0].configMap: there is no ConfigMap `days`; `kubectl create configmap days \
         --from-file day.csv` makes one; it holds at most 1 MiB, so gzip a larger file"
    );
}

#[test]
fn the_placeholder_for_a_bad_value_causes_no_other_error() {
    check(
        &with("compare: [§cir, §cdr, CIR, §CIR]"),
        &["`cir`", "`cdr`", "CIR is given twice"],
    );
    let opens = with_workload("{sensor: door, every: 1s, oneOf: [open]}");
    check(
        &opens.replace("boolean", "§text"),
        &["unknown value `text`"],
    );
}

#[test]
fn a_variant_that_will_refuse_a_confined_rule_is_a_warning() {
    let compared = with("compare: [§CIR, CIP, §CDR, ADP]");
    let rule = RULE.replace("f:heat", "f:pulse");
    check(
        &format!("{compared}---\n{rule}"),
        &[
            "warning: CIR will refuse rule `hot`: it would need sensor `pulse` on `cloud`",
            "warning: CDR will refuse rule `hot`",
        ],
    );
    check(&format!("{}---\n{RULE}", compared.replace('§', "")), &[]);
}

#[test]
fn a_recordings_errors_and_warnings_are_shown_at_its_entry() {
    let check_rows = |rows: &str, expected: &[&str]| {
        let mark = if expected.is_empty() { "" } else { "§" };
        let entry = format!("{{recording: {mark}day.csv, configMap: days}}");
        let holder = serde_json::json!({
            "apiVersion": "v1", "kind": "ConfigMap", "metadata": {"name": "days"},
            "data": {"day.csv": rows},
        });
        let scenario = with_workload(&format!("{LOAD}, {entry}"));
        check(&format!("{scenario}---\n{holder}"), expected);
    };
    check_rows("time,heat\n1773914400,21", &[]);
    check_rows("time,wind\n1773914400,3", &["error: day.csv"]);
    check_rows("time,heat\n1773914400,21\nsoon,22", &["warning: day.csv:3"]);
    check_rows(
        "time,heat\n01/02/2026 10:00,21",
        &["give `dateOrder: dmy` or `dateOrder: mdy`"],
    );
}
