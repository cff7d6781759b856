//! Tests of the triples that rules infer.

use leafward_shacl::{InferError, Options, Shapes};
use leafward_sparql::Prefixes;
use oxrdf::NamedNode;

pub fn prefixes() -> Prefixes {
    let pairs = [
        ("", "urn:"),
        ("rdfs", "http://www.w3.org/2000/01/rdf-schema#"),
        ("xsd", "http://www.w3.org/2001/XMLSchema#"),
    ];
    pairs
        .map(|(name, iri)| (name.to_owned(), iri.to_owned()))
        .into()
}

/// Uses the text as both the shapes and the data.
fn infer(text: &str, options: &Options) -> Result<String, InferError> {
    let shapes = Shapes::parse(text, &prefixes()).unwrap();
    let lines: Vec<String> = shapes
        .infer(shapes.graph(), options)?
        .iter()
        .map(ToString::to_string)
        .collect();
    Ok(lines
        .join(", ")
        .replace("<urn:", "")
        .replace("^^<http://www.w3.org/2001/XMLSchema#", " ")
        .replace(['>', '"'], ""))
}

#[track_caller]
fn check(text: &str, expected: &str) {
    assert_eq!(infer(text, &Options::default()).unwrap(), expected);
}

fn construct(query: &str) -> String {
    format!("sh:rule [ sh:construct '''CONSTRUCT {query}''' ]")
}

/// Checks that `:a`, with the first values of `:p`, conforms, and that `:b`, with the second, does
/// not.
#[track_caller]
fn check_constraint(constraint: &str, good: &str, bad: &str) {
    let text = format!(
        ":a :p {good} ; :q 5 . :b :p {bad} ; :q 5 . :x a :Sub ; :next :y . :Sub rdfs:subClassOf :Class .
         :multipleOf a sh:ConstraintComponent ; sh:parameter [ sh:path :factor ] ;
            sh:validator [ sh:ask 'ASK {{ FILTER(FLOOR($value / $factor) * $factor = $value) }}' ] .
         :banned a sh:ConstraintComponent ; sh:parameter [ sh:path :ban ] ;
            sh:propertyValidator [ sh:select 'SELECT $this {{ $this $PATH $ban }}' ] .
         :Chain sh:property [ sh:path :next ; sh:node :Chain ; sh:nodeKind sh:IRI ] . :y :next :x . :z :next 1 .
         :S sh:targetSubjectsOf :p ; sh:rule [ sh:subject sh:this ; sh:predicate :is ; sh:object :ok ;
            sh:condition [ sh:property [ sh:path :p ; {constraint} ] ] ] ."
    );
    check(&text, "a is ok");
}

#[test]
fn queries_may_use_the_added_functions_unless_the_shapes_declare_their_own() {
    let shape = |body: &str| {
        let rule = construct(&format!("{{ $this :is ?x }} WHERE {{ {body} }}"));
        format!(
            "@prefix sosa: <http://www.w3.org/ns/sosa/> . :S sh:targetNode :a ; {rule} .
             [] sosa:hasFeatureOfInterest :a ; sosa:hasSimpleResult 9 ; sosa:resultTime '2026-01-01T12:00:00+02:00'^^xsd:dateTime .
             [] sosa:hasFeatureOfInterest :a ; sosa:hasSimpleResult 4 ; sosa:resultTime '2026-01-01T11:00:00Z'^^xsd:dateTime ."
        )
    };
    let text = shape(
        "{ SELECT $this (math:sqrt(lw:last(?o)) AS ?x) { ?o sosa:hasFeatureOfInterest $this } GROUP BY $this }",
    );
    check(&text, "a is 2 double");
    let own = "<http://www.w3.org/2005/xpath-functions/math#sqrt> a sh:SPARQLFunction ;
        sh:parameter [ sh:path :n ] ; sh:select 'SELECT (-$n AS ?r) {}' .";
    check(&(text + own), "a is -4 integer");
}

#[test]
fn conditions_may_use_every_constraint() {
    check_constraint("sh:class :Class", ":x", ":y");
    check_constraint("sh:datatype xsd:byte", "'5'^^xsd:byte", "'300'^^xsd:byte");
    check_constraint("sh:nodeKind sh:BlankNodeOrIRI", "[], :x", "1");
    check_constraint("sh:minCount 2", "1, 2", "1");
    check_constraint("sh:maxCount 1", "1", "1, 2");
    check_constraint("sh:minInclusive 2 ; sh:maxExclusive 3", "2, 2.5e0", "'2'");
    check_constraint("sh:minLength 2 ; sh:maxLength 5", "'ab', :x", "[]");
    check_constraint("sh:pattern '^A' ; sh:flags 'i'", "'ab'", "'ba'");
    check_constraint("sh:languageIn ( 'en' )", "'a'@en-GB", "'a'");
    check_constraint("sh:uniqueLang true", "'a'@en, 'b', 'c'", "'a'@en, 'b'@en");
    check_constraint("sh:equals :q", "5", "5, 6");
    check_constraint("sh:disjoint :q", "6", "5, 6");
    check_constraint("sh:lessThan :q", "4", "5");
    check_constraint("sh:lessThanOrEquals :q", "5", "6");
    check_constraint("sh:hasValue 1", "1, 2", "1.0");
    check_constraint("sh:in ( 1 2 )", "1, 2", "1, 3");
    check_constraint("sh:not [ sh:hasValue 1 ]", "2", "1");
    check_constraint(
        "sh:xone ( [ sh:minInclusive 1 ] [ sh:minInclusive 2 ] )",
        "1",
        "2",
    );
    check_constraint(
        "sh:node [ sh:closed true ; sh:ignoredProperties ( :next ) ]",
        ":y",
        ":x",
    );
    check_constraint(
        "sh:qualifiedValueShape [ sh:minInclusive 2 ] ; sh:qualifiedMaxCount 1",
        "1, 2",
        "2, 3",
    );
    check_constraint("sh:node :Chain", ":x", ":z");
    check_constraint(":factor 3", "6", "7");
    check_constraint(":ban 3", "6", "3");
}

#[test]
fn a_rule_sees_only_what_lower_orders_infer() {
    let text = |order: u32| {
        let (first, second) = (
            construct("{ $this :p :x } {}"),
            construct("{ $this :q ?v } { $this :p ?v }"),
        );
        format!(
            ":T sh:targetNode :a ; sh:order {order} ; {second} . :S sh:targetNode :a ; {first} ."
        )
    };
    check(&text(0), "a p x");
    check(&text(1), "a p x, a q x");
}

#[test]
fn a_module_runs_on_the_nodes_that_conform_though_it_is_deactivated() {
    let text = format!(
        ":a a :N ; :ready true . :b a :N . :Other sh:targetNode :a ; {} .
         :M sh:deactivated true ; sh:targetClass :N ; {} ;
            sh:sparql [ sh:select 'SELECT $this {{ FILTER NOT EXISTS {{ $this :ready true }} }}' ] .",
        construct("{ $this :is :other } {}"),
        construct("{ $this :is :active } {}")
    );
    check(&text, "a is other");
    let only = Some(vec![NamedNode::new("urn:M").unwrap().into()]);
    assert_eq!(
        infer(
            &text,
            &Options {
                only,
                ..Options::default()
            }
        )
        .unwrap(),
        "a is active"
    );
}

#[test]
fn a_blank_focus_node_is_pre_bound() {
    let rule = construct("{ :r :v ?v } { $this :p ?v FILTER(isBlank($this)) }");
    check(
        &format!("[] a :C ; :p :x . [] :p :y . :b a :C ; :p :z . :S sh:targetClass :C ; {rule} ."),
        "r v x",
    );
}

#[test]
fn a_target_type_takes_parameters() {
    let kind = ":In a sh:SPARQLTargetType ; sh:parameter [ sh:path :place ] ; sh:select 'SELECT ?this { ?this :in $place }' .";
    let rule = construct("{ $this :is :near } {}");
    check(
        &format!("{kind} :a :in :x . :b :in :y . :S sh:target [ a :In ; :place :y ] ; {rule} ."),
        "b is near",
    );
}

fn calling(body: &str, call: &str) -> String {
    format!(
        ":f a sh:SPARQLFunction ; sh:parameter [ sh:path :n ], [ sh:path :o ; sh:optional true ] ; sh:select '{body}' .
         :a :p :b . :S sh:targetNode :a ; {} .",
        construct(&format!("{{ $this :is ?r }} {{ BIND({call} AS ?r) }}"))
    )
}

#[test]
fn functions_read_the_data_and_call_themselves() {
    check(&calling("SELECT ?r { $n :p ?r }", ":f($this)"), "a is b");
    check(
        &calling("SELECT (IF($n < 2, 1, $n * :f($n - 1)) AS ?r) {}", ":f(5)"),
        "a is 120 integer",
    );
    check(
        &calling("SELECT (COALESCE($o, $n) AS ?r) {}", ":f(:x, ?none)"),
        "a is x",
    );
    check(&calling("SELECT (1 AS ?r) {}", ":f(?none)"), "");
}

#[test]
fn the_caller_sets_the_clock_and_the_random_seed() {
    let options = Options {
        now_micros: 86_400_500_000,
        ..Options::default()
    };
    let rule = construct(
        "{ $this :at ?t ; :id [ :is ?u, ?b ] } { BIND(NOW() AS ?t) BIND(UUID() AS ?u) BIND(BNODE() AS ?b) }",
    );
    let run = || infer(&format!(":S sh:targetNode :a, :b ; {rule} ."), &options).unwrap();
    assert!(
        run().starts_with("a at 1970-01-02T00:00:00.5Z dateTime"),
        "{}",
        run()
    );
    assert_eq!(run().split(", ").count(), 8);
    assert_eq!(run(), run());
}

#[test]
fn endless_work_is_stopped() {
    let options = Options {
        steps_max: 100_000,
        ..Options::default()
    };
    let endless = calling("SELECT (:f($n + 1) AS ?r) {}", ":f(0)");
    assert_eq!(infer(&endless, &options), Err(InferError::TooDeep(64)));
    let data: String = (0..100).map(|number| format!(":a :p {number} .")).collect();
    let rule = construct(
        "{ $this :n ?n } { { SELECT (COUNT(*) AS ?n) { :a :p ?a, ?b, ?c, ?d, ?e, ?f } } }",
    );
    let product = format!("{data} :S sh:targetNode :a ; {rule} .");
    assert_eq!(
        infer(&product, &options),
        Err(InferError::TooMuchWork(100_000))
    );
}
