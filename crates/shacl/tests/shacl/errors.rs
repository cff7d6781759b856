//! Tests which shapes are refused, and where each error points.

use leafward_shacl::Shapes;

use crate::rules::prefixes;

/// `§` marks where the error must point.
#[track_caller]
fn check(marked: &str, expected: &str) {
    let error = Shapes::parse(&marked.replace('§', ""), &prefixes()).unwrap_err();
    let lines: Vec<&str> = marked[..marked.find('§').unwrap()].split('\n').collect();
    let place = (lines.len(), lines[lines.len() - 1].chars().count() + 1);
    assert!(error.message.contains(expected), "{error}");
    assert_eq!((error.line, error.column), place, "{error}");
}

#[test]
fn errors_in_turtle_and_in_shapes_point_at_their_token() {
    check(
        ":S a sh:NodeShape ;\n  sh:targetClass §ex:Room .",
        "; declare it with @prefix",
    );
    check(
        ":S sh:path :p ;\r\n  §sh:minCont 1 .",
        "; did you mean sh:minCount?",
    );
    check(
        ":S a sh:PropertyShape ; sh:path :p ;\n §sh:minCount '1' ;\n sh:maxCount 2 .",
        "a whole number",
    );
    check(":S a sh:NodeShape ; §sh:minCount 1 .", "add sh:path");
    check(
        ":S a sh:NodeShape ; §sh:pattern '(' .",
        "a regular expression",
    );
    check(":S a sh:NodeShape ; §sh:or :T .", "a list");
    check(
        ":S §sh:rule [\n sh:subject sh:this ;\n sh:predicate :p\n] .",
        "sh:object",
    );
    check(
        ":S sh:rule [ sh:construct 'CONSTRUCT {} {}' ; §sh:condition :Typo ] .",
        "says nothing of",
    );
    check(
        ":S a sh:PropertyShape ; sh:path _:p .\n_:p §sh:inversePath _:p .",
        "does it contain itself?",
    );
}

#[test]
fn errors_in_a_query_point_into_the_turtle() {
    let check = |query: &str, expected| {
        check(
            &format!(":S sh:rule [\n sh:construct \"\"\"{query}\"\"\" ] ."),
            expected,
        )
    };
    check(
        "\n CONSTRUCT { $this :p \\\"é\\\" }\n WHERE { $this :q \\\"a\\\" . §FITLER(true) }",
        "did you mean FILTER?",
    );
    check(
        "CONSTRUCT { $this §plant:p 1 } {}",
        "declare it with @prefix",
    );
    check(
        "CONSTRUCT {} { §SERVICE <urn:x> { ?a ?b ?c } }",
        "SERVICE is not allowed",
    );
    check("CONSTRUCT {} §FROM <urn:x> {}", "FROM is not allowed");
    check("CONSTRUCT {} { FILTER(§:f(1)) }", "unknown function");
    check("§ASK {}", "must start with CONSTRUCT");
}
