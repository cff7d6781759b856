//! Tests `leafward test`, and `leafward replay` with `--until` and `--against`.

use std::fs;

use serde_json::json;

use crate::analysis::Run;

const PLANT: &str = r#"
apiVersion: leafward.dev/v1alpha1
kind: Topology
metadata: {name: plant}
spec:
  prefixes: {f: "https://example.org/f#"}
  nodes:
    - name: cloud
    - name: hall
      parent: cloud
      sensors:
        - {name: hall-heat, feature: "f:hall", property: "f:heat", maxAge: 1h, missing: [-200]}
        - {name: shed-heat, feature: "f:shed", property: "f:heat"}
        - {name: door, feature: "f:door", property: "f:open", type: boolean}
---
apiVersion: leafward.dev/v1alpha1
kind: Rule
metadata: {name: warm}
spec:
  topology: plant
  for: 5m
  construct: "CONSTRUCT { ?room a f:Warm } WHERE { ?room f:heat ?t FILTER(?t > 26) }"
---
apiVersion: leafward.dev/v1alpha1
kind: Rule
metadata: {name: late}
spec:
  topology: plant
  construct: |
    CONSTRUCT { ?at f:share ?share }
    WHERE { ?at f:open true FILTER(HOURS(NOW()) >= 22) BIND(0.1e0 + 0.2e0 AS ?share) }
"#;

const RECORDING: &str = "time,hall-heat\n2026-03-09T08:00:00Z,27\n2026-03-09T08:02:00Z,29\n";

/// Runs `leafward` in a folder that has these files, `plant.yaml` and `r.csv`.
fn run(arguments: &str, files: &[(&str, &str)]) -> Run {
    let folder = tempfile::tempdir().unwrap();
    for (name, text) in [("plant.yaml", PLANT), ("r.csv", RECORDING)]
        .iter()
        .chain(files)
    {
        fs::write(folder.path().join(name), text).unwrap();
    }
    Run::new(folder.path(), &Vec::from_iter(arguments.split(' ')), "")
}

fn test(tests: &str) -> Run {
    run("test -f plant.yaml t.yaml", &[("t.yaml", tests)])
}

const PASSING: &str = r#"
tests:
  - name: waits, and expires
    readings: [{at: 0m, hall-heat: 27}, {at: 1m, hall-heat: -200}]
    expect: [{at: 5m, raised: warm, room: "f:hall"}, {at: 1h, cleared: warm}]
  - name: a vague expectation leaves the other its event
    readings: [{at: 0m, hall-heat: 27, shed-heat: 27}, {at: 9m, hall-heat: 1, shed-heat: 1}]
    expect:
      - {at: 5m, raised: warm}
      - {at: 5m, raised: warm, room: "f:hall"}
      - {at: 9m, cleared: warm, reason: recovered}
      - {at: 9m, cleared: warm, room: "https://example.org/f#shed"}
  - name: on the clock
    start: 2026-03-09T22:59:00+01:00
    readings: [{at: 0m, door: on, hall-heat: 30}]
    until: 10m
    rules: [late]
    expect: [{at: "2026-03-09T22:00:00Z", raised: late, values: {at: "f:door"}, share: 0.3}]
  - name: recorded
    recording: r.csv
    until: 10m
    expect: [{at: 5m, raised: warm}]
  - name: too short
    readings: [{at: 0m, hall-heat: 27}]
    until: 4m59s
    expect: []
"#;

#[test]
fn right_expectations_pass() {
    let run = test(PASSING).ends(0, "5 tests passed");
    assert_eq!(run.stdout.matches("ok  ").count(), 5);
}

#[test]
fn tests_among_the_manifests_run_and_other_commands_pass_over_them() {
    let files = [("t.yaml", PASSING)];
    run("test -f .", &files).ends(0, "5 tests passed");
    run("test -f . t.yaml", &files).ends(0, "5 tests passed");
    assert_eq!(run("check -f .", &files).ends(0, "").stderr, "");
}

const FAILING: &str = r#"tests:
  - name: wrong
    readings: [{at: 30s, hall-heat: 27, shed-heat: 27}]
    until: 30m
    expect:
      - {at: 5m30s, raised: warm, room: "f:hall"}
      - {at: 5m, raised: warm, room: "f:shed"}
"#;

#[test]
fn a_failed_test_prints_the_difference() {
    let run = test(FAILING).ends(1, "failed: 1 of 1 test");
    let expected = r#"FAILED  wrong (t.yaml:2)
  absent      {at: 5m, raised: warm, room: "f:shed"}  # line 7
  unexpected  {at: 5m30s, raised: warm, room: "f:shed"}
"#;
    assert_eq!(run.stdout, expected);
}

#[test]
fn a_failed_test_is_one_line_of_json() {
    let run = run("test -f . -o json", &[("t.yaml", FAILING)]).ends(1, "");
    let [line] = &run.lines()[..] else {
        panic!("{}", run.stdout)
    };
    let values = json!({"room": "https://example.org/f#shed"});
    let absent = json!([{
        "line": 7, "time": "2026-01-05T00:05:00Z", "event": "raised", "rule": "warm", "values": values,
    }]);
    assert_eq!((&line["passed"], &line["absent"]), (&json!(false), &absent));
    assert_eq!(line["unexpected"][0]["time"], "2026-01-05T00:05:30Z");
}

#[test]
fn a_printed_event_can_be_copied_into_the_test() {
    let head =
        "tests:\n  - name: a\n    readings: [{at: 2026-03-09T22:00:00Z, door: true}]\n    expect:";
    let failed = test(&format!("{head} []")).ends(1, "");
    let (_, item) = failed.stdout.split_once("unexpected").unwrap();
    test(&format!("{head}\n      - {item}")).ends(0, "1 test passed");
}

#[test]
fn the_example_in_the_guide_passes() {
    let guide = include_str!("../../../docs/guides/testing-rules.md");
    let (_, rest) = guide.split_once("# doors.test.yaml").unwrap();
    let (tests, _) = rest.split_once("```").unwrap();
    let factory = include_str!("../../../examples/factory/leafward.yaml");
    let files = [("factory.yaml", factory), ("t.yaml", tests)];
    run("test -f factory.yaml t.yaml", &files).ends(0, "2 tests passed");
}

#[test]
fn running_no_test_is_an_error() {
    run("test -f plant.yaml", &[]).ends(2, "there are no tests");
    test("tests: []").ends(2, "t.yaml:1:1: error: `tests` is empty");
    let files = [("a.yaml", PASSING), ("b.yaml", "# nothing")];
    run("test -f plant.yaml a.yaml b.yaml", &files).ends(2, "b.yaml has no tests");
}

/// In each test, `§` marks the place of its only error.
#[test]
fn an_error_in_a_test_has_its_place() {
    for (fields, part) in [
        (
            "readings: [{at: 0, §hal-heat: 1}], expect: []",
            "`hall-heat`?",
        ),
        (
            "readings: [{at: 0, door: §ajar}], expect: []",
            "not a boolean",
        ),
        (
            "readings: [{at: 0, §door: null}], expect: []",
            "has no value",
        ),
        ("readings: [§{door: on}], expect: []", "`at` is missing"),
        ("readings: [{at: §5, door: on}], expect: []", "add a unit"),
        (
            "readings: [{at: §2m, door: on}], until: 1m, expect: []",
            "after the test's end",
        ),
        ("§expcet: []", "did you mean `expect`?"),
        ("expect: [{at: 0, raised: §wram}]", "did you mean `warm`?"),
        (
            "expect: [{at: 0, raised: warm, §rom: x}]",
            "did you mean `room`?",
        ),
        (
            "expect: [{at: 0, raised: warm, values: {§t: 1}}]",
            "unknown variable `t`",
        ),
        (
            "expect: [{at: 0, raised: warm, §reason: expired}]",
            "have no `reason`",
        ),
        (
            "expect: [{at: 0, cleared: warm, reason: §expird}]",
            "`expired`?",
        ),
        (
            "expect: [{at: 0, unknown: warm, missing: [§dor]}]",
            "`door`?",
        ),
        ("expect: [§{at: 0, rule: warm}]", "no kind of event"),
        (
            "rules: [late], expect: [{at: 0, raised: §warm}]",
            "leave out `warm`",
        ),
        (
            "expect: [{at: §'2026-03-09T08:00Z', raised: warm}]",
            "give the test a `start`",
        ),
        ("start: §'2026-03-09T08:00', expect: []", "has no time zone"),
        ("recording: §x.csv, expect: []", "there is no file"),
        (
            "recording: §r.csv, start: '2027-01-01T00:00Z', expect: []",
            "has no reading between",
        ),
    ] {
        let marked = format!("tests: [{{name: a, {fields}}}]");
        let place = format!("t.yaml:1:{}: error", marked.find('§').unwrap() + 1);
        let run = test(&marked.replace('§', ""));
        run.ends(2, "have 1 error").ends(2, &place).ends(2, part);
    }
}

#[test]
fn a_replay_runs_until_the_given_moment() {
    let times = |until: &str| {
        let run = run(&format!("replay -f plant.yaml r.csv -o json{until}"), &[]).ends(0, "");
        let time = |line: &serde_json::Value| line["time"].as_str().unwrap()[11..16].to_owned();
        Vec::from_iter(run.lines().iter().map(time))
    };
    assert!(times("").is_empty());
    assert_eq!(times(" --until 3m"), ["08:05"]);
    assert_eq!(times(" --until 2026-03-09T09:02:00Z"), ["08:05", "09:02"]);
    run(
        "replay -f plant.yaml r.csv --until 2020-01-01T00:00:00Z",
        &[],
    )
    .ends(2, "before the first reading");
}

#[test]
fn a_replay_against_other_manifests_prints_only_the_differences() {
    let against = |old: &str, flags: &str| {
        let arguments = format!("replay -f plant.yaml r.csv --until 2h --against old.yaml{flags}");
        run(&arguments, &[("old.yaml", old)])
    };
    let same = against(PLANT, "").ends(0, "2 events stayed the same: 0 added");
    assert_eq!(same.stdout, "");

    let earlier = against(&PLANT.replace("> 26", "> 28"), "").ends(0, "1 added, 1 removed");
    let expected = "\
+ 2026-03-09T08:05:00Z  raised   warm  room=f:hall
- 2026-03-09T08:07:00Z  raised   warm  room=f:hall
";
    assert_eq!(earlier.stdout, expected);

    let renamed = against(&PLANT.replace("f:Warm", "f:Hot"), " -o json").ends(0, "2 changed");
    let first = &renamed.lines()[0];
    assert_eq!(first["change"], "changed");
    assert!(first["was"]["triples"][0].to_string().contains("#Hot"));
}

const COMPUTED: &str = r#"
apiVersion: leafward.dev/v1alpha1
kind: Rule
metadata: {name: hottest}
spec:
  topology: plant
  output: readings
  onMissing: hold
  strategy: lowest
  construct: "CONSTRUCT { f:site f:peak ?peak } WHERE { SELECT (MAX(?t) AS ?peak) { ?room f:heat ?t } }"
---
apiVersion: leafward.dev/v1alpha1
kind: Rule
metadata: {name: hot}
spec:
  topology: plant
  onMissing: hold
  construct: "CONSTRUCT { ?site a f:Hot } WHERE { ?site f:peak ?peak FILTER(?peak > 30) }"
---
tests:
  - name: a dead thermometer clears nothing
    readings: [{at: 0m, hall-heat: 35, shed-heat: 20}, {at: 2h, hall-heat: 21}]
    rules: [hot]
    expect:
      - {at: 0m, raised: hot}
      - {at: 1h, unknown: hot}
      - {at: 2h, cleared: hot, reason: recovered}
"#;

#[test]
fn a_rule_reads_a_computed_sensor() {
    let files = [("c.yaml", COMPUTED)];
    run("test -f .", &files).ends(0, "1 test passed");
    assert_eq!(run("check -f .", &files).ends(0, "").stderr, "");
    let explained = run("explain -f .", &files).ends(0, "").stdout;
    for line in [
        "computes 1 sensor, and gives no events",
        "is placed as `complete`",
        "on hall, for site=f:site: needs rule hottest here",
    ] {
        assert!(explained.contains(line), "{explained}");
    }
}

#[test]
fn a_rule_that_gives_readings_refuses_what_is_about_events() {
    let cases = [
        ("strategy: lowest", "for: 5m", "`for` is about events"),
        ("f:peak ?peak }", "a f:Peak }", "must be one triple"),
        ("rules: [hot]", "rules: [hottest]", "and so no events"),
        (
            "topology: plant\n  onMissing: hold",
            "topology: plant\n  after: {rule: hottest, within: 1m}",
            "gives readings and no events",
        ),
    ];
    for (old, new, expected) in cases {
        let text = COMPUTED.replace(old, new);
        run("test -f .", &[("c.yaml", &text)]).ends(2, expected);
    }
    run("notify -f . hottest", &[("c.yaml", COMPUTED)]).ends(2, "no events to send");
}
