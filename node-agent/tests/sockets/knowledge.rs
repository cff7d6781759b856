//! Tests the routes that serve a node's knowledge as Turtle and answer SPARQL queries on it.

use std::sync::Arc;

use leafward_engine::Context;
use leafward_node_agent::Agent;
use leafward_protocol::NodeConfig;
use oxttl::TurtleParser;
use tokio::io::{AsyncReadExt, AsyncWriteExt};
use tokio::net::TcpStream;

use crate::fixture::*;

const QUERY: &str = "Content-Type: application/sparql-query\r\n";
const FORM: &str = "Content-Type: application/x-www-form-urlencoded\r\n";

/// Starts a chain with a thousand desks in its context, and sends a reading to its leaf.
async fn office() -> Chain {
    let desks = (0..1000).map(|desk| format!("u:desk{desk} u:in u:hall .\n"));
    let prefixes = [("u".into(), "urn:".into())].into();
    let context = Arc::new(Context::parse(vec![desks.collect()], prefixes).unwrap());
    let chain = Chain::start_with(&[hot()], |name| NodeConfig {
        context: context.clone(),
        ..config(name)
    })
    .await;
    send(&chain.leaf, "temperature", &[35.0]).await;
    chain
}

/// Sends a request, checks the response's status and a part of its text, and returns its body.
async fn check(
    agent: &Agent,
    route: &str,
    headers: &str,
    body: &str,
    expected: (u16, &str),
) -> String {
    let mut stream = TcpStream::connect(agent.address()).await.unwrap();
    let request = format!(
        "{route} HTTP/1.0\r\n{headers}Content-Length: {}\r\n\r\n{body}",
        body.len()
    );
    stream.write_all(request.as_bytes()).await.unwrap();
    let mut answer = String::new();
    soon(stream.read_to_string(&mut answer)).await.unwrap();
    assert!(
        answer.starts_with(&format!("HTTP/1.0 {}", expected.0)) && answer.contains(expected.1),
        "{route} {body:.200}\n{answer:.2000}"
    );
    answer.split_once("\r\n\r\n").unwrap().1.to_owned()
}

#[tokio::test]
async fn knowledge_and_rules_are_turtle() {
    let chain = office().await;
    for (route, part) in [
        ("GET /v1/knowledge", "u:desk7 u:in u:hall"),
        ("GET /v1/rules", "CONSTRUCT"),
    ] {
        let turtle = check(&chain.leaf, route, "", "", (200, "text/turtle")).await;
        let triples: Result<Vec<_>, _> = TurtleParser::new().for_slice(&turtle).collect();
        assert!(
            !triples.unwrap().is_empty() && turtle.contains(part),
            "{turtle:.2000}"
        );
    }
    check(
        &chain.leaf,
        "GET /v1/knowledge?node=hub",
        "",
        "",
        (404, "no node"),
    )
    .await;
    check(
        &start("new", None).await,
        "GET /v1/rules",
        "",
        "",
        (503, "not configured"),
    )
    .await;
}

#[tokio::test]
async fn queries_of_every_form_are_answered() {
    let chain = office().await;
    let count =
        "SELECT (COUNT(*) AS ?n) { ?desk u:in ?room . ?room u:temperature ?t FILTER(?t > 30) }";
    for (accept, query, expected) in [
        ("*/*", count, r#""value":"1000""#),
        ("application/json;q=0.5, text/csv", count, "n\r\n1000\r\n"),
        (
            "application/sparql-results+xml",
            "ASK { u:desk1 u:in u:yard }",
            "<boolean>false",
        ),
        (
            "*/*",
            "CONSTRUCT { ?room a u:Used } { ?desk u:in ?room }",
            "u:hall a u:Used .\n",
        ),
        (
            "application/n-triples",
            "DESCRIBE u:desk1",
            "<urn:desk1> <urn:in> <urn:hall> .",
        ),
    ] {
        let headers = format!("{QUERY}Accept: {accept}\r\n");
        check(
            &chain.leaf,
            "POST /v1/sparql",
            &headers,
            query,
            (200, expected),
        )
        .await;
    }
    let (ask, yes) = (
        "query=ASK+%7B+%3Fs+u%3Ain+%3Fo+%7D",
        (200, r#""boolean":true"#),
    );
    check(
        &chain.leaf,
        &format!("GET /v1/sparql?{ask}&format=json"),
        "",
        "",
        yes,
    )
    .await;
    check(&chain.leaf, "POST /v1/sparql", FORM, ask, yes).await;
    let added = "ASK { { SELECT (lw:median(?v) AS ?m) { VALUES ?v { 1 4 50 } } } FILTER(math:sqrt(?m) = 2) }";
    check(&chain.leaf, "POST /v1/sparql", QUERY, added, yes).await;
}

#[tokio::test]
async fn what_writes_reaches_out_or_is_too_much_is_refused() {
    let chain = office().await;
    let service = format!(
        "ASK {{ FILTER(true || EXISTS {{ SERVICE SILENT <{}> {{}} }}) }}",
        chain.hub.url()
    );
    // With multi-byte characters the result reaches the size limit well before the time limit.
    let wide = format!(
        "SELECT ?a ('{}' AS ?b) {{ ?a u:in ?room }}",
        "\u{1f321}".repeat(2500)
    );
    for (query, expected) in [
        ("SELECT", (400, "not valid SPARQL")),
        ("ASK { ?s g:p ?o }", (400, "unknown prefix")),
        ("INSERT DATA { u:a u:b u:c }", (400, "read-only")),
        ("SELECT * FROM u:other { ?s ?p ?o }", (400, "FROM")),
        (&service, (400, "SERVICE")),
        (
            "ASK { FILTER(math:sqr(4)) }",
            (400, "did you mean math:sqrt?"),
        ),
        (
            &format!("ASK {}{}", "{".repeat(33), "}".repeat(33)),
            (400, "32 levels"),
        ),
        (
            &format!("ASK {{ FILTER({}1) }}", "1+".repeat(1000)),
            (400, "500 patterns"),
        ),
        (&format!("ASK {{}}{}", " ".repeat(20_000)), (413, "16 KiB")),
        (&wide, (422, "8 MiB")),
        (
            "SELECT * { ?a ?b ?c . ?d ?e ?f . ?g ?h ?i } ORDER BY ?a",
            (422, "was stopped"),
        ),
        (
            "SELECT (COUNT(*) AS ?n) { ?a ?b ?c . ?d ?e ?f . ?g ?h ?i . ?j ?k ?l }",
            (422, "was stopped"),
        ),
    ] {
        check(&chain.leaf, "POST /v1/sparql", QUERY, query, expected).await;
    }
    check(
        &chain.leaf,
        "POST /v1/sparql",
        FORM,
        "update=CLEAR+ALL",
        (400, "read-only"),
    )
    .await;
    check(
        &chain.leaf,
        "POST /v1/sparql",
        "",
        "ASK {}",
        (415, "sparql-query"),
    )
    .await;
    check(
        &chain.leaf,
        "GET /v1/sparql",
        "",
        "",
        (400, "`query` is missing"),
    )
    .await;
    check(
        &chain.leaf,
        "POST /v1/sparql",
        QUERY,
        "ASK {}",
        (200, "true"),
    )
    .await;
}

#[tokio::test]
async fn xml_results_are_well_formed_or_refused() {
    let chain = office().await;
    let headers = format!("{QUERY}Accept: application/sparql-results+xml\r\n");
    for (text, expected) in [
        (r"a\rb<", (200, "<literal>a&#13;b&lt;</literal>")),
        (r"a\u0007", (406, "U+0007")),
        (r"\uFFFF", (406, "U+FFFF")),
    ] {
        let query = format!("SELECT ('{text}' AS ?text) {{}}");
        check(&chain.leaf, "POST /v1/sparql", &headers, &query, expected).await;
    }
}

#[tokio::test]
async fn a_query_has_the_values_that_a_rule_would() {
    let chain = office().await;
    let headers = format!("{QUERY}Accept: text/csv\r\n");
    for (query, expected) in [
        ("SELECT (TRUE > false AS ?a) {}", "true"),
        (
            "SELECT ?a { ?desk u:in ?room } GROUP BY (?room AS ?a)",
            "urn:hall",
        ),
        ("SELECT (COUNT(*) AS ?a) { u:desk1 u:in|u:in ?room }", "2"),
        ("SELECT ?a { u:unknown u:in* ?a }", "urn:unknown"),
        ("SELECT (SUM(0.1e0) AS ?a) { ?desk u:in u:hall }", "100"),
        (
            "SELECT ?a { VALUES ?a { 10 '9' 9.5 true } } ORDER BY ?a LIMIT 1",
            "9.5",
        ),
        // Half of the rows pass, and not a half on each side of the join.
        (
            "SELECT (COUNT(*) > 375 AS ?a) { ?desk u:in u:hall ; ?p u:hall FILTER(RAND() < 0.5) }",
            "true",
        ),
    ] {
        let body = check(&chain.leaf, "POST /v1/sparql", &headers, query, (200, "")).await;
        assert_eq!(body, format!("a\r\n{expected}\r\n"), "{query}");
    }
}
