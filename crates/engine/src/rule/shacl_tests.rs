//! Tests the translation of SHACL rules, also against their full evaluation.

use std::collections::BTreeSet;

use xxhash_rust::xxh3::xxh3_64;

use super::*;
use crate::{
    Context, Engine, Influence, Obstacle, Reading, Sensor, Time, Value, ValueType, analyze,
};

const ROOMS: [&str; 4] = ["a", "b", "c", "d"];
/// A rule that reads what the others infer and concludes nothing. Adding it forces full evaluation.
const UNTRANSLATABLE: &str = r#":Last sh:targetNode :x ; sh:order 99 ;
    sh:rule [ sh:construct "CONSTRUCT { :x :x :x } WHERE { ?s ?p ?o FILTER(false) }" ] ."#;
const FUNCTIONS: &str = r#"
    :twice a sh:SPARQLFunction ; sh:parameter [ sh:path :n ] ; sh:select "SELECT ($n * 2 AS ?r) {}" .
    :big a sh:SPARQLFunction ; sh:parameter [ sh:path :n ] ; sh:ask "ASK { FILTER(:twice($n) > 3) }" ."#;
const CLASSIFY: &str = "sh:subject sh:this ; sh:predicate rdf:type ; sh:object :Hot";

const TARGETS: [&str; 6] = [
    "sh:targetClass :Room",
    "sh:targetClass :Office ; sh:targetNode :a",
    "sh:targetSubjectsOf :t",
    "sh:targetObjectsOf :next",
    "sh:targetNode :a, :b, :nowhere",
    r#"sh:target [ sh:select "SELECT ?this { ?this :h ?v FILTER(?v > 0) }" ]"#,
];
const CONDITIONS: [&str; 20] = [
    "",
    "sh:class :Office",
    "sh:property [ sh:path :t ; sh:minCount 1 ; sh:minExclusive 1 ]",
    "sh:property [ sh:path :t ; sh:hasValue 2 ]",
    "sh:property [ sh:path ( :next :t ) ; sh:maxCount 1 ; sh:maxInclusive 2 ]",
    "sh:property [ sh:path :t ; sh:equals :h ]",
    "sh:property [ sh:path :t ; sh:disjoint :h ]",
    "sh:property [ sh:path :t ; sh:lessThan :h ]",
    "sh:property [ sh:path :t ; sh:datatype xsd:double ; sh:in ( 1e0 ) ; sh:maxCount 0 ]",
    "sh:property [ sh:path [ sh:inversePath :next ] ; sh:class :Office ; sh:minCount 2 ]",
    "sh:property [ sh:path [ sh:oneOrMorePath :next ] ; sh:node [ sh:property [ sh:path :h ; sh:minInclusive 1 ] ] ]",
    "sh:property [ sh:path [ sh:alternativePath ( :t :h ) ] ; sh:minCount 2 ]",
    "sh:property [ sh:path :next ; sh:qualifiedMinCount 1 ; sh:qualifiedValueShape [ sh:path :t ; sh:minCount 1 ] ]",
    "sh:not [ sh:path :h ; sh:minCount 1 ]",
    "sh:or ( [ sh:path :t ; sh:hasValue 0 ] [ sh:class :Office ] )",
    "sh:xone ( [ sh:path :t ; sh:minCount 1 ] [ sh:path :h ; sh:minCount 1 ] )",
    r#"sh:nodeKind sh:IRI ; sh:pattern ":[ab]$" ; sh:in ( :a :c :b )"#,
    r#"sh:sparql [ sh:select "SELECT $this { $this :t ?v FILTER(:big(?v)) }" ]"#,
    r#"sh:sparql [ sh:select "SELECT $this { FILTER NOT EXISTS { $this :next [ :h ?v ] } }" ]"#,
    r#"sh:sparql [ sh:select "SELECT $this { $this :next/:t ?v } GROUP BY $this HAVING (SUM(?v) > 2)" ]"#,
];
const BODIES: [&str; 13] = [
    CLASSIFY,
    "sh:subject sh:this ; sh:predicate :out ; sh:object [ :twice ( [ sh:path :t ] ) ]",
    "sh:subject [ sh:path :next ] ; sh:predicate :out ; sh:object [ sh:union ( [ sh:path :t ] [ sh:path :h ] 7 ) ]",
    "sh:subject sh:this ; sh:predicate :out ; sh:object [ sh:intersection ( [ sh:path :t ] [ sh:path :h ] ) ]",
    "sh:subject sh:this ; sh:predicate :out ; sh:object [ sh:nodes [ sh:path :next ] ; sh:filterShape [ sh:path :t ; sh:minCount 1 ] ]",
    r#"sh:construct "CONSTRUCT { $this a :Warm ; :out ?v } WHERE { $this :t ?v FILTER(?v > 1) }""#,
    r#"sh:construct "CONSTRUCT { :house :out ?v } WHERE { :a :t ?v }""#,
    r#"sh:construct "CONSTRUCT { $this :out ?r } WHERE { { ?r :t 1 FILTER(?r != $this) } UNION { BIND($this AS ?r) } }""#,
    r#"sh:construct "CONSTRUCT { $this a :Silent } WHERE { OPTIONAL { $this :h ?v } FILTER(!BOUND(?v)) }""#,
    r#"sh:construct "CONSTRUCT { $this :out ?n } WHERE { { SELECT $this (COUNT(?v) AS ?n) { $this :next/:t ?v } GROUP BY $this } }""#,
    r#"sh:construct "CONSTRUCT { $this :out ?r } WHERE { ?r :t ?v MINUS { $this :next ?r } }""#,
    r#"sh:construct "CONSTRUCT { $this :out ?r } WHERE { $this :next* ?r }""#,
    r#"sh:construct "CONSTRUCT { ?subject :out ?v } WHERE { $this :next ?subject . ?subject :h ?v }""#,
];

fn iri(name: &str) -> Value {
    Value::iri(format!("urn:x:{name}"))
}

fn prefixes() -> Prefixes {
    [(String::new(), "urn:x:".to_owned())].into()
}

fn parse(name: &str, language: Language, text: &str) -> Result<Rule, TextError> {
    Rule::parse(RuleSource {
        name: name.into(),
        version: 1,
        language,
        text: text.to_owned(),
        prefixes: Arc::new(prefixes()),
        hold_for: Duration::ZERO,
        alarm: Default::default(),
        window: None,
    })
}

#[track_caller]
fn shacl(name: &str, text: &str) -> Rule {
    parse(name, Language::Shacl, text).unwrap()
}

fn sensors() -> Vec<Arc<Sensor>> {
    let sensor = |room: &str, property: &str| Sensor {
        name: format!("{room}-{property}").into(),
        feature: iri(room),
        property: iri(property),
        value_type: ValueType::Number,
        max_age: None,
        missing: Vec::new(),
        confined_to: None,
        facts: Vec::new(),
        decoding: None,
    };
    ROOMS
        .iter()
        .flat_map(|room| ["t", "h"].map(|property| Arc::new(sensor(room, property))))
        .collect()
}

fn context(turtle: &str) -> Arc<Context> {
    let text = format!(":Office rdfs:subClassOf :Room . {turtle}");
    Arc::new(Context::parse(vec![text], prefixes()).unwrap())
}

fn start(rule: &Rule, context: &Arc<Context>) -> (Engine, Influence) {
    let influence = analyze(context, &sensors(), &[rule]).remove(0).unwrap();
    let mut engine = Engine::new("node".into());
    engine
        .assign(influence.assignment.clone(), context, Time::default())
        .unwrap();
    (engine, influence)
}

/// Takes a step and returns the triples that then hold. A `value` of `None` withdraws the reading.
fn step(engine: &mut Engine, number: i64, sensor: &Sensor, value: Option<f64>) -> BTreeSet<String> {
    let (time, mut events) = (Time::from_micros(number + 1), Vec::new());
    engine.catch_up(time, &mut events);
    match value.map(Value::Double) {
        Some(value) => engine.push_reading(
            &Reading {
                sensor: sensor.name.clone(),
                time,
                value,
            },
            time,
        ),
        None => engine.withdraw_sensor(&sensor.name),
    }
    engine.step(time, &mut events);
    assert_eq!(engine.failure("r"), None);
    let triples = engine.raised().flat_map(|conclusion| &conclusion.triples);
    triples.map(|[s, p, o]| format!("{s} {p} {o}")).collect()
}

#[test]
fn planned_rules_conclude_what_plain_shacl_infers() {
    const CASES: usize = 260;
    let (mut incremental_count, mut concluding_count) = (0, 0);
    for seed in 0..CASES {
        let mut draws = 0;
        let mut draw = |count: usize| {
            draws += 1;
            xxh3_64(format!("{seed} {draws}").as_bytes()) as usize % count
        };
        let mut turtle = String::new();
        for room in ROOMS {
            let class = ["Room", "Office", "Yard"][draw(3)];
            turtle += &format!(
                ":{room} a :{class} ; :next :{}, :{} .",
                ROOMS[draw(4)],
                ROOMS[draw(4)]
            );
        }
        let mut text = FUNCTIONS.to_owned();
        for number in 0..1 + draw(2) {
            let (condition, body) = match number {
                0 => (seed % CONDITIONS.len(), seed % BODIES.len()),
                _ => (draw(CONDITIONS.len()), draw(BODIES.len())),
            };
            let (target, condition, body) = (
                TARGETS[draw(TARGETS.len())],
                CONDITIONS[condition],
                BODIES[body],
            );
            text += &format!(
                "\n:S{number} {target} ; sh:rule [ sh:condition [ {condition} ] ; {body} ] ."
            );
        }
        let (context, rule) = (context(&turtle), shacl("r", &text));
        assert_eq!(rule.shacl.as_ref().unwrap().obstacle, None, "{text}");
        let (mut planned, influence) = start(&rule, &context);
        let (mut plain, untranslated) =
            start(&shacl("r", &format!("{text}{UNTRANSLATABLE}")), &context);
        assert!(matches!(untranslated.obstacle, Some(Obstacle::Shacl(_))));
        let mut has_concluded = false;
        for number in 0..14 {
            let (sensor, value) = (&sensors()[draw(8)], (draw(6) > 0).then(|| draw(4) as f64));
            let expected = step(&mut plain, number, sensor, value);
            assert_eq!(
                step(&mut planned, number, sensor, value),
                expected,
                "seed {seed}, step {number}: {text}\n{turtle}"
            );
            has_concluded |= !expected.is_empty();
        }
        incremental_count += usize::from(influence.is_incremental);
        concluding_count += usize::from(has_concluded);
    }
    assert_eq!(incremental_count, CASES);
    assert!(concluding_count > CASES / 2, "{concluding_count}");
}

fn hot(target: &str, limit: u32) -> String {
    format!(
        ":S {target} ; sh:rule [ {CLASSIFY} ; sh:condition [ sh:path :t ; sh:minCount 1 ; sh:minExclusive {limit} ] ] ."
    )
}

#[test]
fn a_class_target_gives_each_instance_a_group_of_its_own() {
    let rule = shacl("r", &hot("sh:targetClass :Room", 1));
    let (_, influence) = start(&rule, &context(":a a :Room . :b a :Office . :c a :Yard ."));
    let groups = influence.assignment.groups.iter();
    let groups: Vec<_> = groups
        .map(|group| {
            (
                group.key.clone(),
                group.sensors.iter().map(|sensor| &*sensor.name).collect(),
            )
        })
        .collect();
    assert_eq!(
        groups,
        [(vec![iri("a")], vec!["a-t"]), (vec![iri("b")], vec!["b-t"])]
    );
    assert_eq!(rule.template.names, ["this".into()]);
}

#[test]
fn an_edit_that_keeps_the_template_keeps_its_conclusions() {
    let key = |text: &str| shacl("r", text).template.key(&[iri("a")]);
    assert_eq!(
        key(&hot("sh:targetClass :Room", 1)),
        key(&hot("sh:targetSubjectsOf :h", 2))
    );
    let two = format!(
        "{} :T sh:targetNode :a ; sh:rule [ {} ] .",
        hot("sh:targetClass :Room", 1),
        BODIES[5]
    );
    assert_eq!(key(&two), key(&format!("{two}{UNTRANSLATABLE}")));
}

#[test]
fn rules_depend_only_on_the_classes_that_they_ask_for() {
    let classify = |name: &str, from: &str, to: &str| {
        shacl(
            name,
            &format!(
                ":S sh:targetClass :{from} ; sh:rule [ {} ] .",
                CLASSIFY.replace("Hot", to)
            ),
        )
    };
    let rules = [
        classify("a", "Room", "Hot"),
        classify("b", "Yard", "Office"),
        classify("c", "Hot", "Risky"),
    ];
    let rules: Vec<&Rule> = rules.iter().collect();
    assert!(crate::find_cycles(&rules, &crate::Context::default(), &[]).is_empty());
    let upstream = dependencies::upstream_by_text(&rules, &context(""));
    assert_eq!(upstream, [vec![1], vec![], vec![0]]);
}

#[test]
fn an_envelope_around_a_query_is_that_query() {
    let query = "CONSTRUCT { ?this a :Hot ; :note \"\"\"a\\\\b\"\"\" }\r\nWHERE { VALUES ?this { :a :b } ?this :t ?v MINUS { ?this :h 1 } } # end";
    let original = parse("r", Language::Sparql, query).unwrap();
    for scheme in ["http", "https"] {
        let core = original.as_shacl_core("urn:x:Core");
        let link = format!("<{scheme}://w3id.org/laas-iot/edr#hasDeductionShape>");
        let text = format!(
            ":r {link} :Core . {core} :Core sh:deactivated true . {}",
            hot("sh:targetNode :a", 1)
        );
        let wrapped = shacl("r", &text);
        assert_eq!(
            (&wrapped.body, &wrapped.triple_patterns),
            (&original.body, &original.triple_patterns)
        );
        assert_eq!(
            wrapped.template.key(&[iri("a")]),
            original.template.key(&[iri("a")])
        );
        assert_eq!(wrapped.core_shapes(), ["urn:x:Core"]);
    }
}

#[test]
fn an_envelope_can_name_a_shape_that_is_a_blank_node() {
    let original = shacl("r", &hot("sh:targetClass :Room", 1).replace(":S ", "[] "));
    let link = format!(
        ":r <http://w3id.org/laas-iot/edr#hasDeductionShape> <{}> .",
        original.core_shapes()[0]
    );
    let wrapped = shacl(
        "r",
        &format!(
            "{link}{}{UNTRANSLATABLE}",
            original.as_shacl_core("urn:x:Core")
        ),
    );
    assert_eq!(wrapped.body, original.body);
}

#[test]
fn chained_rules_give_one_conclusion_for_each_triple() {
    let second = format!(
        ":T sh:order 1 ; sh:targetClass :Hot ; sh:rule [ {} ] .",
        CLASSIFY.replace("Hot", "Risky")
    );
    let rule = shacl("r", &(hot("sh:targetClass :Room", 1) + &second));
    let (mut engine, influence) = start(&rule, &context(":a a :Room ."));
    assert_eq!(influence.assignment.groups[0].sensors.len(), ROOMS.len());
    assert_eq!(step(&mut engine, 0, &sensors()[0], Some(2.0)).len(), 2);
    let classes: BTreeSet<_> = engine
        .raised()
        .map(|conclusion| conclusion.value("object").cloned())
        .collect();
    assert_eq!(classes, [Some(iri("Hot")), Some(iri("Risky"))].into());
    assert!(step(&mut engine, 1, &sensors()[0], Some(0.0)).is_empty());
}

#[test]
fn a_rule_that_could_never_run_is_refused() {
    let check = |text: &str, expected: &str| {
        let error = parse("r", Language::Shacl, text).unwrap_err().to_string();
        assert!(error.starts_with(expected), "{error}");
    };
    check(
        ":S a sh:NodeShape .",
        "line 1, column 1: no rule here can run",
    );
    check(
        &format!(":S\n sh:rule [ {CLASSIFY} ] ."),
        "line 2, column 2: this rule never runs",
    );
    check(
        ":r <http://w3id.org/laas-iot/edr#hasDeductionShape> :S .",
        "line 1, column 4: the deduction shape",
    );
}

#[test]
fn an_invalid_regular_expression_gets_one_warning_in_any_query() {
    let test = "FILTER(REGEX(STR($this), '('))";
    let rule = format!("sh:rule [ {CLASSIFY} ]");
    let parts = [
        format!(
            r#"sh:rule [ sh:construct "CONSTRUCT {{ $this a :Hot }} WHERE {{ $this :t ?v {test} }}" ]"#
        ),
        format!(r#"{rule} ; sh:target [ sh:select "SELECT ?this {{ ?this :h ?v {test} }}" ]"#),
        format!(r#"{rule} ; sh:sparql [ sh:select "SELECT $this {{ {test} }}" ]"#),
        format!(r#"{rule} . :f a sh:SPARQLFunction ; sh:ask "ASK {{ {test} }}""#),
    ];
    for part in parts {
        for last in ["", UNTRANSLATABLE] {
            let text = format!(":S a sh:NodeShape ; sh:targetSubjectsOf :t ; {part} . {last}");
            let warnings = shacl("r", &text).warnings();
            let start = "REGEX with the pattern `(` never has a value";
            assert!(
                matches!(&warnings[..], [only] if only.starts_with(start)),
                "{text}: {warnings:?}"
            );
        }
    }
}
