//! Tests that texts which would overflow the stack or take hours get an error that names the limit,
//! and that long realistic texts pass.

use leafward_shacl::parse_data;
use leafward_sparql::syntax::{check_depth, parse_query};
use spargebra::Query;

use crate::rules::prefixes;

fn outcome(body: &str) -> String {
    let text = format!("ASK {{ {body} }}");
    let checked = parse_query(&text, &prefixes(), "").and_then(|query| match query {
        Query::Ask { pattern, .. } => check_depth(&text, &pattern),
        _ => unreachable!(),
    });
    checked.map_or_else(|error| error.message, |()| "taken".to_owned())
}

#[track_caller]
fn check(body: &str, expected: &str) {
    let found = outcome(body);
    assert!(found.contains(expected), "{found}");
}

fn nested(open: &str, close: &str, depth: usize) -> String {
    format!("FILTER({}1{})", open.repeat(depth), close.repeat(depth))
}

#[test]
fn nesting_is_counted_wherever_it_stands() {
    let limit = "nested more than 32 deep";
    check(&nested("(", ")", 30), "taken");
    check(&nested("(", ")", 31), limit);
    check(&nested("!", "", 20_000), limit);
    check(&format!("FILTER(1<{}1>2)", "(".repeat(20_000)), limit);
    check(&"<<".repeat(20_000), limit);
    check(
        "FILTER((?a<1)&&(?b>2)) VALUES (?a ?b) { (1 <urn:a(>) }",
        "taken",
    );
    check(&"FILTER(!?a && ?b != 1 && !BOUND(?c))".repeat(25), "taken");
}

#[test]
fn calls_that_the_parser_reads_twice_cannot_take_hours() {
    for (open, close) in [
        ("!(", ")"),
        ("! STR (", ")"),
        ("regex(", ", 'a')"),
        ("SUBSTR(", ", 1)"),
        ("1+REPLACE(", ", 'a', 'b')"),
        ("GROUP_CONCAT(", ")"),
    ] {
        check(&nested(open, close, 28), "limit of 1048576 bytes");
    }
    check(&nested("REPLACE(", ", 'é', 'e', 'i')", 14), "taken");
}

#[test]
fn chains_are_refused_before_they_are_built() {
    for body in [
        nested("1+", "", 50_000),
        nested("1 || ", "", 20_000),
        format!("?a {}:p 1", ":p/".repeat(40_000)),
        format!("?a :p ({})", "1 ".repeat(50_000)),
        "OPTIONAL {}".repeat(10_000),
        "BIND(1 AS ?a)".repeat(9000),
    ] {
        check(&body, "chains more than 3000");
    }
    check(
        &format!("?a {}:p 1", ":p|".repeat(401)),
        "more than 400 of the signs",
    );
    check(
        &format!("?a :p 1{}", ",1".repeat(5000)),
        "400 triple patterns",
    );
    check(
        &format!("FILTER(?a IN (1{}))", ", -1".repeat(4000)),
        "taken",
    );
    check(
        &format!("VALUES ?a {{ {} }}", ":a-1 <urn:a/b> ".repeat(4000)),
        "taken",
    );
    check(
        &format!("VALUES (?a) {{ {} }}", "(:a-1)".repeat(4000)),
        "taken",
    );
}

#[test]
fn turtle_is_nested_256_deep_at_most() {
    let parse = |depth: usize| {
        let (open, close) = ("(".repeat(depth), ")".repeat(depth));
        parse_data(&format!("[] <urn:p> '{open}', {open}{close} ."), None, "b")
    };
    assert!(parse(256).is_ok());
    assert!(
        parse(257)
            .unwrap_err()
            .message
            .contains("more than 256 deep")
    );
}
