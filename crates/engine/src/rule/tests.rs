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
fn a_call_that_can_never_have_a_value_is_an_error_with_advice() {
    let table = r#"
        FILTER(1+§math:sqr(?v)) → unknown function math:sqr; did you mean math:sqrt?
        FILTER(§lw:sqrt(?v)) → unknown function lw:sqrt; did you mean math:sqrt?
        FILTER(§SQRT(?v)) → unknown function SQRT; did you mean math:sqrt?
        FILTER(math:pow(?v, 2) > §math:pow(?v)) → math:pow takes 2 arguments, and is given 1; write math:pow(BASE, EXPONENT)
        FILTER(§xsd:integer(?v, 2)) → xsd:integer takes 1 argument, and is given 2
        FILTER(lw:local(NOW(), §"Europe/Berln")) → unknown time zone "Europe/Berln"; did you mean "Europe/Berlin"?
        FILTER(lw:startOfDay(NOW(), §'New York')) → unknown time zone "New York"; did you mean "America/New_York"?
        FILTER(lw:local(NOW(), §"+02:00")) → unknown time zone "+02:00"; write an IANA name, such as "Europe/Paris"
        { SELECT (§lw:stdev(?v) AS ?s) { ?r home:t ?v } GROUP BY ?r } → unknown function lw:stdev; did you mean lw:stddev?
        { SELECT ?r { ?r home:t ?v } GROUP BY ?r HAVING(§lw:meidan(?v) > 1) } → unknown function lw:meidan; did you mean lw:median?
        { SELECT (§lw:p90(?v, 2) AS ?s) { ?r home:t ?v } } → lw:p90 takes 1 argument, and is given 2; write lw:p90(NUMBER)
        { SELECT (lw:rate(?o) - §lw:rate(?v) AS ?s) { ?o sosa:hasSimpleResult ?v } } → lw:rate takes a variable that matches observations, and not their values; write lw:rate(?o) with the pattern `?o sosa:hasSimpleResult ?value`
        { SELECT (§lw:p90(DISTINCT ?v) AS ?s) { ?r home:t ?v } } → lw:p90 does not take DISTINCT; use SELECT DISTINCT in a subquery
        FILTER(§lw:median(?v) > 1) → lw:median is an aggregate, so it stands in SELECT or HAVING, and not in FILTER or BIND
    "#;
    for (part, expected) in table.lines().filter_map(|line| line.split_once(" → ")) {
        check_error(
            &format!("CONSTRUCT {{ ?r a home:Hot }} WHERE {{ ?r home:t ?v {part} }}"),
            expected,
        );
    }
}

#[test]
fn a_topology_may_give_the_built_in_prefixes_other_meanings() {
    let own = RuleSource {
        prefixes: Arc::new([("lw".to_owned(), "urn:own:".to_owned())].into()),
        ..source(
            "r",
            "CONSTRUCT { ?r a lw:Hot } WHERE { ?r lw:last ?t FILTER(math:sqrt(?t) > 1) }",
        )
    };
    let patterns = Rule::parse(own).unwrap().triple_patterns;
    assert_eq!(patterns[0][1], Some(Value::iri("urn:own:last")));
}

#[test]
fn nested_aggregates_cannot_hold_the_parser() {
    let nested = format!("{}?t{}", "lw:p90(".repeat(26), ")".repeat(26));
    let text = format!("CONSTRUCT {{ ?r a home:Hot }} WHERE {{ SELECT ({nested} AS ?r) {{}} }}");
    let error = Rule::parse(source("r", &text)).unwrap_err();
    assert!(error.message.contains("name the inner parts"), "{error}");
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
