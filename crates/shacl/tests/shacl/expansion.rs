//! Tests that long prefixes and bases cannot exhaust the memory.

use leafward_shacl::parse_data;
use leafward_sparql::Prefixes;
use leafward_sparql::syntax::parse_query;

#[test]
fn a_long_prefix_cannot_make_a_small_text_large() {
    let turtle = |length: usize| {
        let objects: Vec<_> = (0..400).map(|number| format!("x:{number}")).collect();
        let text = format!(
            "@prefix x: <urn:{}> . x:s x:p {} .",
            "a".repeat(length),
            objects.join(",")
        );
        parse_data(&text, None, "b").map(|triples| triples.len())
    };
    assert_eq!(turtle(2000).unwrap(), 400);
    assert!(
        turtle(20_000)
            .unwrap_err()
            .message
            .contains("limit of 16 MiB plus 32 times")
    );

    let query =
        |prologue: String| parse_query(&format!("{prologue} ASK {{}}"), &Prefixes::new(), "");
    let part = "a".repeat(1500);
    assert!(query(format!("PREFIX x: <urn:{part}> PREFIX y: <urn:{part}>")).is_ok());
    for prologue in [
        format!("PREFIX x:<urn:{part}{part}>"),
        format!("BASE <http://a/{part}/> base<{part}/>"),
        format!("BASE <http://a/{part}/> PREFIX x: <{part}/>"),
    ] {
        assert!(
            query(prologue)
                .unwrap_err()
                .message
                .contains("limit of 2048 bytes")
        );
    }
}
