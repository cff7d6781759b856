//! Damaged queries and shapes give an error that points into the text, and never a panic.
//!
//! `LEAFWARD_MUTATIONS` sets how many seeds run.

use std::panic::catch_unwind;

use fastrand::Rng;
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
const ODD_WORDS: &str = "é \u{a0} \u{2028} \\ \\u \\U0001 ' \" ''' \"\"\" < > << # \n \r \0 _:b () [] $ ? \
    99999999999999999999 -1 0 1e999 :S sh:this ?this";

/// Mostly swaps words for others of their own first letter, so that many texts still parse.
fn mutated(samples: &[&str], rng: &mut Rng) -> String {
    let known: Vec<&str> = samples.iter().flat_map(|text| text.split(' ')).collect();
    let odd: Vec<&str> = ODD_WORDS.split(' ').collect();
    let sample = rng.choice(samples).unwrap();
    let mut words: Vec<String> = sample.split(' ').map(str::to_owned).collect();
    for _ in 0..rng.usize(1..4) {
        let at = rng.usize(..words.len());
        let end = words.len().min(at + rng.usize(1..8));
        let inside = words[at].floor_char_boundary(rng.usize(..=words[at].len()));
        match rng.u8(..12) {
            0 => words[at..end].fill(String::new()),
            1 => words[at] = words[at..end].join(" ").repeat(rng.usize(1..40)),
            2 => words[at].insert_str(inside, rng.choice(&odd).unwrap()),
            3 => words[at] = rng.choice(&odd).unwrap().to_string(),
            4 => words[at] = rng.choice(&known).unwrap().to_string(),
            5 => words.truncate(at + 1),
            _ => {
                let initial = words[at].chars().next();
                let alike = known.iter().filter(|word| word.chars().next() == initial);
                if let Some(word) = rng.choice(alike.collect::<Vec<_>>()) {
                    words[at] = word.to_string();
                }
            }
        }
    }
    words.join(" ")
}

fn fuzz(samples: &[&str], read: fn(&str) -> Result<(), TextError>) {
    for sample in samples {
        read(sample).unwrap();
    }
    let count = std::env::var("LEAFWARD_MUTATIONS").map_or(500, |count| count.parse().unwrap());
    let mut accepted_count = 0;
    for seed in 0..count {
        let text = mutated(samples, &mut Rng::with_seed(seed));
        match catch_unwind(|| read(&text)).unwrap_or_else(|_| panic!("seed {seed}: {text:?}")) {
            Ok(()) => accepted_count += 1,
            Err(error) => {
                let line = text.split('\n').nth(error.line - 1);
                let is_inside = line.is_some_and(|line| error.column <= line.chars().count() + 1);
                assert!(!error.message.contains(char::is_control), "seed {seed}");
                assert!(is_inside, "seed {seed}: {error} in {text:?}");
            }
        }
    }
    assert!((count / 10..count).contains(&accepted_count));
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
