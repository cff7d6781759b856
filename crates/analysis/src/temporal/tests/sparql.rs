//! Tests of SPARQL queries on a graph.

use super::*;
use Language::Sparql;

const DATA: &str =
    ":a :p :b, :c ; :n 1 . :b :p :c ; :n 2.5 . :g { :c :p :d . :a :p :b } :h { :c :p :d }";

#[test]
fn each_form_of_query_is_answered() {
    let graph = turtle(DATA);
    for (text, expected) in [
        (
            "SELECT ?s (COUNT(*) AS ?n) { ?s :p ?o } GROUP BY ?s ORDER BY ?s",
            "a 2, b 1, c 1",
        ),
        ("SELECT ?o { :b :p+ ?o } ORDER BY ?o", "c, d"),
        ("SELECT ?s ?p { ?s ?p :d }", "c p"),
        ("SELECT ?p { :a ?p :c }", "p"),
        ("SELECT (SUM(?n) AS ?sum) { [] :n ?n }", "3.5"),
        ("SELECT (lw:median(?n) AS ?m) { [] :n ?n }", "1.75"),
        ("SELECT ?s { ?s :n ?n FILTER(math:pow(?n, 2) > 6) }", "b"),
        (
            "SELECT (COUNT(?n + 1) AS ?c) { ?s :p :c OPTIONAL { ?s :n ?n FILTER(?n > 1) } }",
            "1",
        ),
        (
            "SELECT ?g ?s { GRAPH ?g { ?s :p [] } } ORDER BY ?g ?s",
            "g a, g c, h c",
        ),
        ("SELECT ?s { GRAPH :h { ?s ?p ?o } }", "c"),
        ("SELECT ?n ?o { :c :p ?o OPTIONAL { ?o :n ?n } }", "d"),
        ("CONSTRUCT { ?s :q [] } { ?s :n 1 }", "a q _:made1"),
        ("DESCRIBE :c", "c p d"),
    ] {
        assert_eq!(
            ask(&graph, Sparql, text).rows.join(", "),
            expected,
            "{text}"
        );
        assert_eq!(
            ask_shard(&graph, &Spec::new(Sparql, text), (1, 2)).rows,
            [""; 0]
        );
    }
    assert_eq!(
        ask(&graph, Sparql, "ASK { :a :p :d }").outcome.holds,
        Some(false)
    );
    let warnings = ask(&graph, Sparql, "SELECT * { ?s :p/:nn ?o }")
        .outcome
        .warnings;
    assert_eq!(warnings, [":nn is not in the graph; the nearest is :n"]);
}

#[test]
fn a_query_reads_only_its_input_and_its_errors_have_a_place() {
    for (text, marked, cause) in [
        (
            "SELECT * FROM <urn:g> { ?s ?p ?o }",
            "FROM",
            "reads only its input",
        ),
        (
            "SELECT * { ?é e:p ?o\n SERVICE <urn:s> { ?s ?p ?o } }",
            "SERVICE",
            "reads only its input",
        ),
        (
            "SELECT * { ?s e:p ?o FILTR(?o) }",
            "FILTR",
            "did you mean FILTER",
        ),
        (
            "SELECT * { ?s ?p ?o FILTER(e:near(?o)) }",
            "e:near",
            "unknown function",
        ),
    ] {
        let error = validate(&Spec::new(Sparql, text)).expect_err(text);
        assert!(
            text[error.offset..].starts_with(marked),
            "{text}: {error:?}"
        );
        assert!(error.message.contains(cause), "{text}: {error}");
    }
    let spec = Spec::new(
        Sparql,
        "SELECT * { ?s brick:p ?o FILTER(xsd:double(?o) > 1) }",
    );
    assert_eq!(validate(&spec), Ok(()));
    let error = run(&turtle(DATA), &spec, (0, 1), &mut |_| unreachable!()).unwrap_err();
    assert!(error.message.contains("add it to `prefixes`"), "{error}");
}

#[test]
fn a_text_that_doubles_stops_at_the_limit() {
    let doubled = |at: usize| format!("BIND(CONCAT(?t{at}, ?t{at}) AS ?t{})", at + 1);
    let binds: String = (0..40).map(doubled).collect();
    let outcome = ask(
        &turtle(DATA),
        Sparql,
        &format!("SELECT ?t40 {{ BIND('x' AS ?t0) {binds} }}"),
    )
    .outcome;
    assert!(outcome.limit.unwrap().contains("1024 MiB"));
}
