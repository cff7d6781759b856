//! Tests the errors of SPARQL rules, and the detection of cycles.

use super::*;

fn source(name: &str, construct: &str) -> RuleSource {
    RuleSource {
        name: name.into(),
        version: 1,
        language: Language::Sparql,
        text: construct.to_owned(),
        prefixes: Arc::new([("home".to_owned(), "urn:home:".to_owned())].into()),
        hold_for: Duration::ZERO,
        alarm: Default::default(),
        window: None,
    }
}

/// Checks the error of a rule, in whose text `§` marks where the error must point.
#[track_caller]
fn check_error(marked: &str, expected: &str) {
    let text = marked.replace('§', "");
    let error = Rule::parse(source("r", &text)).unwrap_err();
    assert_eq!(
        error.to_string(),
        TextError::at(&text, marked.find('§').unwrap(), expected).to_string()
    );
}

#[test]
fn errors_point_at_the_offending_word() {
    check_error(
        "CONSTRUCT { ?r a home:Hot }\nWHERE { ?r home:t ?t .\n §FITLER(?t > 1)\n}",
        "unexpected `FITLER`; did you mean FILTER?",
    );
    check_error(
        "CONSTRUCT { ?r a home:Hot }\nWHERE { ?r home:t ?t\n §?r a home:Room }",
        "unexpected `?r`; is a `.` missing before it?",
    );
    check_error(
        "CONSTRUCT { ?r a home:Hot } WHERE { ?r a/§hoem:t ?t }",
        "unknown prefix `hoem:`; did you mean `home:`?",
    );
    check_error(
        "CONSTRUCT { ?r a home:Hot } WHERE { ?r home:t ?t FILTER§(?t > 1 }",
        "this `(` has no `)`",
    );
    check_error(
        "CONSTRUCT { ?r a home:Hot } WHERE { ?r home:t ?t FILTER(?t > 1 §AND ?t < 2) }",
        "unexpected `AND`; write `&&`",
    );
    check_error(
        "CONSTRUCT { §?rom a home:Hot } WHERE { ?room home:t 1 }",
        "WHERE never binds the template's ?rom; did you mean ?room?",
    );
    check_error("CONSTRUCT { ?r a home:Hot }§", "the query ends too early");
}

#[test]
fn a_rule_reads_nothing_outside_its_topology() {
    check_error(
        "CONSTRUCT { ?r a home:Hot } §FROM <urn:x> WHERE { ?r a ?c }",
        "FROM is not allowed: a rule reads only its topology",
    );
    check_error(
        "CONSTRUCT { ?r a home:Hot } WHERE { §SERVICE <urn:x> { ?r a ?c } }",
        "SERVICE is not allowed: a rule reads only its topology",
    );
    check_error(
        "CONSTRUCT { ?r a home:Hot } WHERE { ?r a ?c FILTER(§home:f(?c)) }",
        "unknown function <urn:home:f>",
    );
}

#[test]
fn deep_queries_are_refused_without_overflowing_the_stack() {
    let rule = |filter: String| {
        Rule::parse(source(
            "r",
            &format!("CONSTRUCT {{ ?r a home:Hot }} WHERE {{ ?r home:t ?t FILTER({filter}) }}"),
        ))
    };
    for filter in [
        format!("{}1{}", "(".repeat(9000), ")".repeat(9000)),
        "!".repeat(9000) + "?t",
        "! ".repeat(9000) + "?t",
    ] {
        assert!(
            rule(filter)
                .unwrap_err()
                .message
                .contains("nested more than")
        );
    }
    assert!(
        rule("?t+".repeat(2000) + "1")
            .unwrap_err()
            .message
            .contains("chains more than")
    );
}

#[track_caller]
fn check_cycles(rules: &[(&str, &str, &str)], expected: &[&[&str]]) {
    let parse = |(name, head, body): &(&str, &str, &str)| {
        Rule::parse(source(
            name,
            &format!("CONSTRUCT {{ {head} }} WHERE {{ {body} }}"),
        ))
        .unwrap()
    };
    let rules: Vec<Rule> = rules.iter().map(parse).collect();
    let cycles = crate::find_cycles(
        &rules.iter().collect::<Vec<_>>(),
        &crate::Context::default(),
        &[],
    );
    let names: Vec<Vec<&str>> = cycles
        .iter()
        .map(|cycle| cycle.iter().map(|name| &**name).collect())
        .collect();
    assert_eq!(names, expected);
}

#[test]
fn cycles_are_named_and_classes_told_apart() {
    let a = ("a", "?r a home:A", "?r a home:B");
    let reader = ("reader", "?r a home:C", "?r a home:A");
    check_cycles(&[a, reader], &[]);
    check_cycles(
        &[
            reader,
            a,
            (
                "b",
                "?r a home:B",
                "?r home:t ?t FILTER NOT EXISTS { ?r a home:A }",
            ),
        ],
        &[&["a", "b"]],
    );
    check_cycles(
        &[("own", "?r home:near ?s", "?s home:near ?r")],
        &[&["own"]],
    );
    check_cycles(&[("any", "?r a home:Seen", "?r ?p ?o")], &[]);
}
