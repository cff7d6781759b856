//! Tests the warnings of `leafward check`, and that no example, page or case gets a false one.

use std::fs;
use std::path::{Path, PathBuf};

use serde_json::{Value, json};

use crate::analysis::Run;
use crate::manifest_files::{manifests, names, trees_for};

fn root() -> PathBuf {
    Path::new(env!("CARGO_MANIFEST_DIR")).join("..")
}

const PLANT: &str = r#"apiVersion: leafward.dev/v1alpha1
kind: Topology
metadata: {name: plant}
spec:
  prefixes: {f: "https://example.org/f#"}
  nodes:
    - name: cloud
    - name: hall
      parent: cloud
      sensors:
        - {name: heat, feature: "f:hall", property: "f:temperature"}
        - {name: damp, feature: "f:hall", property: "f:humidity"}
        - {name: meter, feature: "f:hall", property: "f:energy"}
        - {name: code, feature: "f:hall", property: "f:code", type: string}
        - {name: pin, feature: "f:hall", property: "f:pin", type: string, confinedTo: hall}
"#;

/// `fields` are further lines of the spec.
fn rule(name: &str, template: &str, body: &str, fields: &str) -> String {
    format!(
        "---\napiVersion: leafward.dev/v1alpha1\nkind: Rule\nmetadata: {{name: {name}}}\nspec:\n  topology: plant\n  construct: |\n    CONSTRUCT {{ {template} }}\n    WHERE {{ {body} }}\n  {fields}\n"
    )
}

fn alarm(body: &str, fields: &str) -> String {
    rule("alarm", "?x a f:Alarm", body, fields)
}

fn check(manifest: &str, flags: &[&str]) -> Run {
    Run::new(&root(), &[&["check", "-f", "-"], flags].concat(), manifest)
}

/// In the rules, `§` marks the place of the only diagnostic.
#[track_caller]
fn check_one(rules: &str, field: &str, part: &str) {
    let marked = format!("{PLANT}{rules}");
    let before = marked.split('§').next().unwrap();
    let column = before.chars().rev().take_while(|c| *c != '\n').count() + 1;
    let run = check(&marked.replace('§', ""), &["-o", "json"]);
    let [found] = &run.lines()[..] else {
        panic!("{}", run.stdout)
    };
    let place = json!([before.matches('\n').count() + 1, column, field]);
    assert_eq!(
        json!([found["line"], found["column"], found["field"]]),
        place
    );
    assert!(found.to_string().contains(part), "{found}");
}

#[test]
fn a_warning_has_its_place_in_the_file() {
    let body = "?x f:temperature ?t FILTER(?t §> '26')";
    check_one(&alarm(body, ""), "spec.construct", "without quotes");
    let clear_when = "clearWhen: '?x §f:temperature true'";
    let rules = alarm("?x f:temperature ?t FILTER(?t > 26)", clear_when);
    check_one(&rules, "spec.clearWhen", "can never match");
}

#[test]
fn for_must_end_before_after_does() {
    let first = rule("warm", "?x a f:Warm", "?x f:temperature ?t", "");
    let second = |wait| {
        let fields = format!("after: {{rule: warm, within: 5m}}\n  for: {wait}");
        first.clone() + &alarm("?x f:humidity ?h", &fields)
    };
    check_one(&second("§5m"), "spec.for", "make `within` longer");
    check(&(PLANT.to_owned() + &second("4m")), &["--strict"]).ends(0, "");
}

#[test]
fn one_mistake_gives_one_diagnostic() {
    let reader = alarm("?x a f:Warm", "");
    let broken = rule(
        "warm",
        "?x a f:Warm",
        "?x f:temperature ?t FILTER(?t §== 1)",
        "",
    );
    check_one(&(broken + &reader), "spec.construct", "error");
    let typo = alarm("?x §f:temprature ?t", "");
    check_one(&typo, "spec.construct", "did you mean `f:temperature`?");
}

#[test]
fn strict_makes_warnings_fail() {
    let manifest = |test| PLANT.to_owned() + &alarm(&format!("?x f:code ?c FILTER({test})"), "");
    check(&manifest("?c = 1"), &[]).ends(0, "warning: ");
    check(&manifest("?c = 1"), &["--strict"]).ends(2, "have 1 warning, and --strict");
    let json = check(&manifest("?c = 1"), &["--strict", "-o", "json"]).ends(2, "--strict");
    assert_eq!(json.lines()[0]["severity"], "warning");
    check(&manifest("?c = '1'"), &["--strict"]).ends(0, "");
}

/// Returns what `replay` says of the errors in the rule's expressions.
fn errors_in_replay(body: &str, fields: &str) -> Vec<String> {
    let folder = tempfile::tempdir().unwrap();
    let rows = ["12,1,E1", "E2,2,7", "E3,3,7", "15,4,7"]
        .into_iter()
        .zip(1..);
    let rows = rows.map(|(row, second)| format!("2026-03-09T08:00:0{second}Z,{row}\n"));
    let recording = format!("time,code,heat,pin\n{}", String::from_iter(rows));
    fs::write(folder.path().join("r.csv"), recording).unwrap();
    let manifest = PLANT.to_owned() + &alarm(body, fields);
    let run = Run::new(folder.path(), &["replay", "-f", "-", "r.csv"], &manifest).ends(0, "");
    let start = "warning: node hall, expression of rule alarm: ";
    let errors = run.stderr.lines().filter_map(|it| it.strip_prefix(start));
    errors.map(str::to_owned).collect()
}

#[test]
fn errors_at_run_time_are_counted_wherever_the_expression_stands() {
    let expected = ["xsd:double has no value for a string (`E3`) (the last of 2 errors)"];
    for (body, fields) in [
        ("?x f:code ?c FILTER(xsd:double(?c) > 13)", ""),
        (
            "?x f:code ?c FILTER(xsd:double(?c) > 13)",
            "onMissing: hold",
        ),
        (
            "?x f:code ?c BIND(xsd:double(?c) AS ?n) FILTER(?n > 13)",
            "",
        ),
        ("?x f:code ?c FILTER(xsd:double(?c) > YEAR(NOW()))", ""),
        (
            "?x f:energy ?e",
            "clearWhen: '?x f:code ?c FILTER(xsd:double(?c) > 13)'",
        ),
    ] {
        assert_eq!(errors_in_replay(body, fields), expected, "{body} {fields}");
    }
    let summed = "SELECT ?x { ?x f:code ?c } GROUP BY ?x HAVING(SUM(?c) > 1)";
    assert_eq!(
        errors_in_replay(summed, ""),
        ["SUM has no value for a string (`15`) (the last of 4 errors)"]
    );
}

#[test]
fn an_error_at_run_time_shows_no_confined_value() {
    assert_eq!(
        errors_in_replay("?x f:pin ?p FILTER(xsd:integer(?p) > 1)", ""),
        ["xsd:integer has no value for a string (1 error)"]
    );
}

#[test]
fn idioms_are_no_errors_at_run_time() {
    let observed = "?o sosa:hasFeatureOfInterest ?x ; sosa:observedProperty f:temperature";
    let rate = format!("SELECT ?x {{ {observed} }} GROUP BY ?x HAVING(lw:rate(?o) > 0)");
    assert_eq!(errors_in_replay(&rate, "window: 1h"), [""; 0]);
    for body in [
        "?x f:temperature ?t OPTIONAL { ?x f:humidity ?h } FILTER(?t > 100 || ?h + 1 > 50)",
        "?x f:code ?c FILTER(COALESCE(xsd:double(?c), 0) > 13)",
        "?x f:temperature ?t BIND(IF(?t > 2, ?t, 1/0) AS ?high) FILTER(?high > 3)",
        "?x f:code ?c FILTER(REGEX(?c, '^[0-9]+$') && xsd:double(?c) > 13)",
    ] {
        assert_eq!(errors_in_replay(body, ""), [""; 0], "{body}");
    }
}

/// Returns the diagnostics of each file of rules below `folder`, with the number of checks. A file
/// is checked once with each of its Topologies.
fn survey(folder: &Path) -> (usize, Vec<Value>) {
    let all = manifests(folder);
    let (mut count, mut found) = (0, Vec::new());
    for (path, _) in all.iter().filter(|(_, it)| !names(it, "Rule").is_empty()) {
        for tree in trees_for(path, &all) {
            let [path, tree] = [path.as_path(), tree].map(|path| path.to_str().unwrap());
            let arguments = ["check", "-o", "json", "-f", path, "-f", tree];
            found.extend(Run::new(folder, &arguments, "").lines());
            count += 1;
        }
    }
    (count, found)
}

#[test]
fn the_only_warning_in_the_examples_is_the_one_that_they_teach() {
    let (count, found) = survey(&root().join("examples"));
    let is_taught = |it: &Value| it["object"] == "Rule/by-lowest";
    assert!(
        count > 5 && found.len() == 1 && is_taught(&found[0]),
        "{found:#?}"
    );
}

#[test]
#[ignore = "needs the folders of cases in LEAFWARD_CASES and LEAFWARD_ALARM_CASES"]
fn every_rule_in_the_cases_is_free_of_warnings() {
    for variable in ["LEAFWARD_CASES", "LEAFWARD_ALARM_CASES"] {
        let folder = std::env::var_os(variable).unwrap_or_else(|| panic!("{variable} is not set"));
        let (count, found) = survey(Path::new(&folder));
        assert!(count > 0 && found.is_empty(), "{found:#?}");
    }
}

fn blocks(page: &str, language: &str) -> Vec<String> {
    let text = fs::read_to_string(root().join(page)).unwrap();
    let fenced = text.split("```").skip(1).step_by(2);
    let bodies = fenced.filter_map(|block| block.strip_prefix(language)?.strip_prefix('\n'));
    bodies.map(str::to_owned).collect()
}

#[test]
fn the_rules_in_the_manual_get_no_warning() {
    let of_kind = |page, kind| {
        let all = blocks(page, "yaml").into_iter();
        Vec::from_iter(all.filter(|block| block.contains(&format!("kind: {kind}\n"))))
    };
    let tutorial = "docs/tutorial.md";
    let (trees, rules) = (of_kind(tutorial, "Topology"), of_kind(tutorial, "Rule"));
    let mut manifests = vec![
        trees[0].clone() + &rules[0],
        trees[1].clone() + &rules.concat(),
    ];
    let factory = fs::read_to_string(root().join("examples/factory/leafward.yaml")).unwrap();
    let (factory, _) = factory.split_once("\n---").unwrap();
    let shown = of_kind("README.md", "Rule").into_iter();
    manifests.extend(shown.map(|rule| format!("{factory}\n---\n{rule}")));
    for page in ["docs/concepts/rules.md", "docs/reference/functions.md"] {
        let queries = blocks(page, "sparql").into_iter();
        for query in queries.filter(|query| query.contains("CONSTRUCT")) {
            let window = query.contains("sosa:").then_some("25h");
            let spec = json!({"topology": "plant", "window": window, "construct": query});
            let head = "apiVersion: leafward.dev/v1alpha1\nkind: Rule\nmetadata: {name: r}";
            manifests.push(format!("{PLANT}---\n{head}\nspec: {spec}\n"));
        }
    }
    assert!(manifests.len() >= 5);
    for manifest in manifests {
        check(&manifest, &["--strict"]).ends(0, "");
    }
}
