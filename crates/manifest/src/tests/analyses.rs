use super::*;
use crate::analysis::Question;

fn analysis(spec: &str) -> String {
    let head = "apiVersion: leafward.dev/v1alpha1\nkind: Analysis\nmetadata: {name: ask}\nspec:";
    format!("{head}\n  {}\n", spec.replace('\n', "\n  "))
}

#[test]
fn an_analysis_needs_no_topology_and_may_use_its_inputs_prefixes() {
    let loaded = load_bytes(analysis("temporal: {ltl: F ex:goal}").as_bytes());
    assert_eq!((loaded.diagnostics, loaded.analyses.len()), (Vec::new(), 1));
}

#[test]
fn the_caret_is_inside_the_formula_in_every_style_of_scalar() {
    for spec in [
        "temporal:\n  ctl: EF (ex:é & §& ex:b)",
        "temporal: {ctl: \"EF (ex:\\u00e9 & §& ex:b)\"}",
        "temporal:\n  ltl: |\n    G (ex:a ->\n       F §) ex:b",
        "temporal:\n  stl: >-\n    Eventually (ex:a ->\n    Next §)",
        "sparql: |\n  SELECT *\n  §WHRE { ?s ?p ?o }",
    ] {
        check(&analysis(spec), &["error: "]);
    }
}

#[test]
fn errors_have_their_place_and_advice() {
    let patterns = |pattern: &str| format!("graphSeq: {{patterns: [{pattern}]}}");
    let asking = |field: &str| format!("sparql: 'ASK {{}}'\n{field}");
    for (spec, expected) in [
        (
            "temporal: {ctl: 'true'}\nsparql: §'ASK {}'".into(),
            "cannot go with `temporal`",
        ),
        (
            "temporal: {ctl: 'true', ltl: §'true'}".into(),
            "cannot go with `ctl`",
        ),
        (
            "§temporal: {follow: [ex:p]}".into(),
            "one of `ctl`, `ltl`, `stl`",
        ),
        (
            "§graphseq: {patterns: [{nodes: [a]}]}".into(),
            "did you mean `graphSeq`?",
        ),
        (
            "graphSeq: {until: §soon, patterns: [{nodes: [a]}]}".into(),
            "not a duration",
        ),
        (
            patterns("{nodes: [a, b], links: [§[a]]}"),
            "two nodes and a label",
        ),
        (patterns("{nodes: [a, b], links: [[a, §c, any]]}"), "`c`"),
        (asking("parallelism: §65"), "between 1 and 64"),
        (
            asking("input: {scenario: a, url: §'http://a/'}"),
            "cannot go with `scenario`",
        ),
        (
            asking("input: {url: §'file:///etc/hosts'}"),
            "http:// or https://",
        ),
        (
            asking("input: {volume: {claimName: a, path: §../b}}"),
            "may not contain `..`",
        ),
        (
            asking("input: {configMap: {name: a, key: §../b}}"),
            "not a key",
        ),
    ] {
        check(&analysis(&spec), &[expected]);
    }
}

#[test]
fn a_node_called_y_keeps_its_name_and_times_may_count_from_1970() {
    let text = analysis(
        "graphSeq: {from: 1700000000, until: 1700000000.5s, patterns: [{nodes: [x, §y]}]}",
    );
    check(&text, &["warning: kubectl reads a bare `y` as true"]);
    let analysis = load_bytes(text.replace('§', "").as_bytes())
        .analyses
        .remove(0);
    let Question::GraphSeq(spec) = analysis.question else {
        unreachable!()
    };
    assert_eq!(spec.patterns[0].nodes, ["x", "y"]);
    assert_eq!(
        (spec.from_seconds, spec.until_seconds),
        (Some(1.7e9), Some(1.7e9 + 0.5))
    );
}
