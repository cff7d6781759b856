//! Damaged queries and shapes give an error that points into the text, and never a panic.

use leafward_mutation::{check, damaged};
use leafward_shacl::{DeductionRules, Options, Shapes};
use leafward_sparql::TextError;
use leafward_sparql::rewrite::{match_numbers_by_value, normalize};
use leafward_sparql::syntax::{check_depth, parse_query};
use leafward_sparql::walk::{Part, certain, in_scope};
use spargebra::Query;

use crate::rules::prefixes;

const QUERIES: [&str; 4] = [
    "PREFIX é: <urn:é> CONSTRUCT { ?r :hot ?t } WHERE { ?r :t ?t ; ( :a / ^ :b | ! :c ) * [ :v 0 ] . \
     # note\n FILTER ( ?t <= 2.5e1 && ! BOUND ( ?x ) || ?t IN ( 1 , 'é\\'' ) ) }",
    "CONSTRUCT { ?r :mean [] } { ?r :t ?t OPTIONAL { ?r :in + ?s } MINUS { ?r a :C } } \
     GROUP BY ?r HAVING ( AVG ( ?t ) > 1 )",
    "BASE <http://a/> CONSTRUCT { ?r <p> \"\"\"x\"\"\"@en } { ?r :at ?t BIND ( NOW ( ) - ?t AS ?age ) \
     FILTER ( ?age > 'PT1S'^^xsd:duration ) FILTER NOT EXISTS { :a :p ? ?r } }",
    "SELECT ?a { { SELECT ?a ( COUNT ( * ) AS ?n ) { ?a :p ( 1 2 ) } GROUP BY ?a } UNION \
     { VALUES ( ?a ?b ) { ( 1 UNDEF ) } } } ORDER BY ?a LIMIT 2",
];
const SHAPES: [&str; 4] = [
    ":a a :C ; :p 1 , 'é' ; :q :a . :S a sh:NodeShape ; sh:targetClass :C ; sh:rule [ a sh:SPARQLRule ; \
     sh:order 2 ; sh:condition :T ; sh:construct '''CONSTRUCT { $this :r ?v }\n WHERE { $this :p ?v \
     FILTER ( :f ( ?v ) > \\u0031 ) }''' ] . :T sh:property [ sh:path :p ; sh:minCount 1 ] . \
     :f a sh:SPARQLFunction ; sh:parameter [ sh:path :x ] ; sh:select 'SELECT ( $x + 1 AS ?y ) { }' .",
    ":a :p :b . :b :q 3 . :S sh:targetSubjectsOf :p ; sh:rule [ sh:subject sh:this ; sh:predicate :r ; \
     sh:object [ sh:union ( [ sh:path ( :p [ sh:zeroOrMorePath :q ] ) ] [ sh:filterShape [ \
     sh:datatype xsd:integer ] ; sh:nodes [ sh:path [ sh:inversePath :p ] ] ] ) ] ] .",
    ":a :p 'ab'@en , 2 ; :q 5 . :S sh:targetNode :a ; sh:rule [ sh:subject sh:this ; sh:predicate :r ; \
     sh:object 1 ; sh:condition :T ] . :T sh:targetNode :a ; sh:or ( [ sh:not [ sh:closed true ] ] [ \
     sh:property [ sh:path [ sh:alternativePath ( :p :q ) ] ; sh:pattern '^a' ; sh:flags 'i' ; \
     sh:in ( 1 2 ) ; sh:lessThan :q ; sh:languageIn ( 'en' ) ; sh:maxLength 3 ; \
     sh:qualifiedValueShape [ sh:minInclusive 2 ] ; sh:qualifiedMaxCount 1 ] ] ) .",
    "@prefix é: <urn:é> .\r\n:a :p 4 . :K a sh:ConstraintComponent ; sh:parameter [ sh:path :k ] ; \
     sh:propertyValidator [ sh:select \"SELECT $this { $this $PATH $k }\" ] . :S sh:target [ \
     sh:select 'SELECT ?this { ?this :p ?o }' ] ; sh:property [ sh:path :p ; :k 4 ] ; sh:sparql [ \
     sh:prefixes :D ; sh:select 'SELECT $this { $this d:p 4 }' ] ; sh:rule [ sh:construct \
     'CONSTRUCT { $this :r [] } { }' ] . :D sh:declare [ sh:prefix 'd' ; sh:namespace 'urn:' ] .",
];
const FRAGMENTS: &str = "\u{2028}|\\u|\\U0001|'''|\"\"\"|>|<<|_:b|()|[]|$|?|:S|sh:this|?this";

fn fuzz(samples: &[&str], read: fn(&str) -> Result<(), TextError>) {
    for sample in samples {
        read(sample).unwrap();
    }
    let accepted = check(500, damaged(samples, FRAGMENTS), |input| {
        let text = input.text();
        let Err(error) = read(&text) else { return true };
        let line = text.split('\n').nth(error.line - 1);
        let is_inside = line.is_some_and(|line| error.column <= line.chars().count() + 1);
        assert!(
            is_inside && !error.message.contains(char::is_control),
            "{error}"
        );
        false
    });
    assert!((0.1..1.0).contains(&accepted), "{accepted}");
}

fn read_query(text: &str) -> Result<(), TextError> {
    let (Query::Construct { mut pattern, .. }
    | Query::Select { mut pattern, .. }
    | Query::Ask { mut pattern, .. }
    | Query::Describe { mut pattern, .. }) = parse_query(text, &prefixes(), "")?;
    check_depth(text, &pattern)?;
    let (visible, is_random) = (in_scope(&pattern), Part::Pattern(&pattern).is_random());
    normalize(&mut pattern);
    let rewritten = match_numbers_by_value(&pattern, &|_| true);
    assert!(visible.is_subset(&in_scope(&rewritten)));
    assert!(certain(&rewritten).is_subset(&in_scope(&rewritten)));
    assert_eq!(Part::Pattern(&rewritten).is_random(), is_random);
    Ok(())
}

fn read_shapes(text: &str) -> Result<(), TextError> {
    let shapes = Shapes::parse(text, &prefixes())?;
    let options = Options {
        steps_max: 20_000,
        ..Options::default()
    };
    let infer = || shapes.infer(shapes.graph(), &options);
    assert_eq!(infer(), infer());
    drop(shapes.validate(shapes.graph(), &options));
    let core = DeductionRules::parse(text, &prefixes())?;
    drop((core.footprint(), core.constructs()));
    Ok(())
}

#[test]
fn damaged_queries() {
    fuzz(&QUERIES, read_query);
}

#[test]
fn damaged_shapes() {
    fuzz(&SHAPES, read_shapes);
}
