//! Tests of reading RDF in each syntax and encoding, and of the limits on it.

use std::io::Write;

use super::*;

const SYNTAXES: [&str; 7] = [
    "# Notes\r\nPREFIX e: <http://example.org/>\r\ne:a e:p [ e:p 'é' ] .",
    "<http://example.org/a> <http://example.org/p> _:b .\n_:b <http://example.org/p> \"é\" .\n",
    "<http://example.org/a> <http://example.org/p> _:b .\n_:b <http://example.org/p> \"é\" <urn:g> .\n",
    "{ <http://example.org/a> <http://example.org/p> _:b }\n<urn:g> { _:b <http://example.org/p> 'é' }",
    "@prefix e: <http://example.org/> . e:a e:p _:b . 'é' is e:p of _:b .",
    r#"<?xml version="1.0" encoding="ISO-8859-1"?>
    <!DOCTYPE rdf:RDF [ <!ENTITY e "http://example.org/"> ]>
    <rdf:RDF xmlns:rdf="http://www.w3.org/1999/02/22-rdf-syntax-ns#" xmlns:e="http://example.org/">
      <rdf:Description rdf:about="&e;a"><e:p rdf:parseType="Resource"><e:p>é</e:p></e:p></rdf:Description>
    </rdf:RDF>"#,
    r#"[{"@context": {"e": "http://example.org/"}, "@id": "e:a", "e:p": {"e:p": "é"}}]"#,
];

fn error_of(text: &str) -> String {
    read(&[text.as_bytes()]).err().expect(text).to_string()
}

#[test]
fn each_syntax_is_told_from_its_content_in_each_encoding() {
    for (index, text) in SYNTAXES.iter().enumerate() {
        let mut packer = flate2::write::GzEncoder::new(Vec::new(), Default::default());
        packer.write_all(text.as_bytes()).unwrap();
        let marked = format!("\u{feff}{text}");
        for bytes in [
            format!("\n\n{text}").into_bytes(),
            marked.clone().into_bytes(),
            marked.encode_utf16().flat_map(u16::to_le_bytes).collect(),
            encoding_rs::WINDOWS_1252.encode(text).0.into_owned(),
            packer.finish().unwrap(),
        ] {
            let graph = read(&[&bytes]).unwrap_or_else(|error| panic!("{text}: {error}"));
            let reply = ask(&graph, Language::Ctl, "?a & EX EX ?b");
            assert_eq!(
                (reply.rows, graph.triple_count()),
                (vec!["a é".to_owned()], 2),
                "{text}"
            );
            assert_eq!(
                graph.prefixes().contains_key("e"),
                !(1..=3).contains(&index),
                "{text}"
            );
        }
    }
}

#[test]
fn a_file_may_start_as_n_triples_and_go_on_as_turtle() {
    let graph = read(&[b"_:b <urn:p> <urn:b> .\n<urn:b> <urn:p> 1, <#here> ."]).unwrap();
    assert_eq!(
        ask(&graph, Language::Ctl, "EF ?x").rows,
        ["_:b", "urn:b", "1", "file:///input#here"]
    );
}

#[test]
fn prefixes_declared_deep_in_a_file_are_known() {
    let xml = "<r:RDF xmlns:r='http://www.w3.org/1999/02/22-rdf-syntax-ns#'>
        <r:Bag r:about='urn:e:a'><e:p xmlns:e='urn:e:'>1</e:p></r:Bag></r:RDF>";
    let json = r#"{"urn:q": {"@id": "e:a", "@context" : [{"e": {"@id": "urn:e:", "@prefix": true}}], "e:p": "1"}}"#;
    for text in [xml, json] {
        let reply = ask(
            &read(&[text.as_bytes()]).unwrap(),
            Language::Ctl,
            "EF (e:a & EX[e:p] ?x)",
        );
        assert_eq!(reply.rows, ["1"]);
    }
}

#[test]
fn files_share_their_iris_but_not_their_blank_nodes() {
    let first = b"@prefix e: <urn:1:> . <urn:a> <urn:p> _:n, [], <urn:1:x> .";
    let second = b"@prefix e: <urn:2:> . <urn:a> <urn:p> _:n, <urn:1:x> .";
    let graph = read(&[first, second, b""]).unwrap();
    let reply = ask(&graph, Language::Ctl, "EX ?x & EX e:x");
    assert_eq!(reply.rows, ["_:n", "_:anon1", "urn:1:x", "_:anon2"]);
    assert!(reply.outcome.warnings[0].contains("disagree on the prefix `e:`"));
    assert_eq!(graph.warnings(), ["input: the file has no triples"]);
}

#[test]
fn blank_nodes_keep_their_labels() {
    let graph = turtle(":a :p _:b1, _:N0123456789abcdef0123456789abcdef, [], _:b1 .");
    assert_eq!(
        ask(&graph, Language::Ctl, "EX ?x").rows,
        ["_:b1", "_:N0123456789abcdef0123456789abcdef", "_:anon1"]
    );
}

#[test]
fn an_empty_graph_is_answered_with_a_warning() {
    let reply = ask(&turtle(""), Language::Ltl, "G F :a | F G ?x");
    assert!(reply.rows.is_empty() && reply.outcome.warnings.concat().contains("no states"));
    assert_eq!(
        ask(&turtle(""), Language::Ltl, "F :a").outcome.holds,
        Some(false)
    );
}

#[test]
fn an_error_names_its_line_and_its_cause() {
    let xml =
        "<rdf:RDF xmlns:rdf='http://www.w3.org/1999/02/22-rdf-syntax-ns#'>\n\n<e:a/>\n</rdf:RDF>";
    for (text, expected) in [
        (
            "@prefix e: <urn:> .\n\ne:a f:p e:b .",
            "input:3: column 5: not valid Turtle: The prefix f:",
        ),
        (
            "<urn:a> <urn:p> <urn:b> .\n<urn:a> <urn:p> <urn:b> <urn:g> .\n<urn:a> .",
            "input:3: ",
        ),
        (xml, "input:3: not valid RDF/XML"),
        (
            &xml.replace("<e:a/>\n</rdf:RDF>", "<rdf:Bag rdf:about='urn:a'/>"),
            "input:3: the file is cut short",
        ),
        ("{\"@id\": \"urn:a\",\n\"urn:p\": }", "input:2: "),
        (
            r#"{"@context": "http://127.0.0.1/c", "name": "x"}"#,
            "nothing is fetched",
        ),
        (r#"{"name": "x"}"#, "neither JSON-LD nor an OTLP trace"),
        (
            r#"{"data": [{"traceID": "1f", "spans": [{"operationName": "GET"}]}]}"#,
            "Jaeger's own JSON, which only GraphSeq reads; Jaeger gives a trace as OTLP/JSON at /api/v3/",
        ),
        (
            r#"{"traceID": "1f", "spans": [{"operationName": "mail a@example.org"}]}"#,
            "Jaeger's own JSON",
        ),
        ("time,value\n1,2", "input:1: column 1: not valid Turtle"),
    ] {
        assert!(error_of(text).contains(expected), "{}", error_of(text));
    }
}

#[test]
fn what_would_fill_memory_or_the_stack_is_refused() {
    let doubled = |at: usize| format!("<!ENTITY e{} \"&e{at};&e{at};\">", at + 1);
    let entities: String = (0..40).map(doubled).collect();
    assert!(
        error_of(&format!("<!DOCTYPE r [<!ENTITY e0 \"x\">{entities}]><r/>"))
            .contains("limit of 4096")
    );
    let repeated = format!(
        "<!DOCTYPE r [<!ENTITY e \"{}\">]><r>{}</r>",
        "x".repeat(4000),
        "&e;".repeat(9000)
    );
    assert!(error_of(&repeated).contains("100 times"));
    assert!(error_of(&"{\"@context\":".repeat(9000)).contains("more than 128 deep"));
    let scoped = format!(
        "{{{}\"@vocab\":\"urn:\"{}, \"@id\": \"urn:a\", \"urn:p\": 1}}",
        "\"@context\":{\"urn:t\":{".repeat(62) + "\"@context\":{",
        "}}".repeat(62) + "}"
    );
    assert_eq!(read(&[scoped.as_bytes()]).unwrap().triple_count(), 1);
    let long = format!(
        "@prefix : <urn:{}> . :a :p {}1 .",
        "x".repeat(100_000),
        "1,".repeat(900)
    );
    assert!(error_of(&long).contains("shorten the prefixes"));
}

#[test]
fn nesting_is_read_up_to_its_limit_and_brackets_in_texts_do_not_count() {
    let nested =
        |count: usize| format!(":a :p {} 1 {} .", "[ :p ".repeat(count), "]".repeat(count));
    let reply = ask(&turtle(&nested(4096)), Language::Ctl, "EF 1");
    assert_eq!(reply.path.len(), 4098);
    assert!(error_of(&format!("\n{}", nested(4097))).starts_with("input:2: brackets are nested"));
    let line = r#":a :p "\"(", '[', "", '''(''(''', """"(""", <urn:(>, :\(, [], () . # ( '"#;
    assert_eq!(
        turtle(&format!("{line}\n").repeat(4100)).triple_count(),
        4107
    );
    assert!(error_of(&format!("{line}\n{}", "(".repeat(5000))).contains("more than 4096 deep"));

    let xml = |count: usize| {
        let (starts, ends) = (
            "<r:Bag><r:li>".repeat(count),
            "</r:li></r:Bag>".repeat(count),
        );
        format!(
            "<r:RDF xmlns:r='http://www.w3.org/1999/02/22-rdf-syntax-ns#'>{starts}{ends}</r:RDF>"
        )
    };
    assert_eq!(read(&[xml(2047).as_bytes()]).unwrap().triple_count(), 4094);
    assert!(error_of(&xml(2048)).contains("more than 4096 deep"));
}

#[test]
fn no_mutation_of_a_file_panics() {
    let inputs = leafward_mutation::damaged(&SYNTAXES, ">|&|?>|<!ENTITY |_:|@");
    let accepted = leafward_mutation::check(2000, inputs, |input| match read(&[&input.0]) {
        Ok(graph) => !ask(&graph, Language::Ctl, "EF ?x").rows.is_empty(),
        Err(error) => {
            assert!(!error.message.is_empty() && !error.message.contains('\n'));
            false
        }
    });
    assert!(accepted > 0.05, "{accepted}");
}
