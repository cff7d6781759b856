use std::time::Duration;

use leafward_sparql::values::{Extension, Math};
use oxrdf::vocab::xsd;
use oxrdf::{Literal, Term};
use spargebra::algebra::Function;

use super::kinds::Kinds;
use super::signatures::{overloads, result};
use super::*;
use crate::expression::{Expr, Operator};
use crate::{Alarm, Language, Prefixes, RuleSource, Time, Value, ValueType};

const CONTEXT: &str = r#"
    f:hall a f:Room ; f:limit 26 ; f:goal 20 ; rdfs:label "Hall"@en .
    f:shed a f:Room ; f:limit 30 ; f:goal "18" .
    f:door a f:Door ; f:in f:hall . f:lamp f:in f:hall .
    f:Room rdfs:subClassOf f:Space .
"#;

fn prefixes() -> Prefixes {
    [("f".to_owned(), "urn:f:".to_owned())].into()
}

fn sensor(
    feature: &str,
    property: &str,
    value_type: ValueType,
    max_age: Option<u64>,
) -> Arc<Sensor> {
    Arc::new(Sensor {
        name: format!("{feature}-{property}").into(),
        feature: Value::iri(format!("urn:f:{feature}")),
        property: Value::iri(format!("urn:f:{property}")),
        value_type,
        max_age: max_age.map(Duration::from_secs),
        missing: Vec::new(),
        confined_to: None,
        facts: Vec::new(),
        decoding: None,
    })
}

fn sensors() -> Vec<Arc<Sensor>> {
    vec![
        sensor("hall", "t", ValueType::Number, None),
        sensor("shed", "t", ValueType::Number, Some(3600)),
        sensor("hall", "rh", ValueType::Number, Some(3600)),
        sensor("hall", "mode", ValueType::String, None),
        sensor("door", "open", ValueType::Boolean, None),
        sensor("hall", "people", ValueType::Integer, None),
    ]
}

fn source(name: &str, template: &str, body: &str) -> RuleSource {
    RuleSource {
        name: name.into(),
        version: 1,
        language: Language::Sparql,
        text: format!("CONSTRUCT {{ {template} }} WHERE {{ {body} }}"),
        prefixes: Arc::new(prefixes()),
        hold_for: Duration::ZERO,
        window: None,
        alarm: Alarm::default(),
    }
}

fn alarm(body: &str) -> RuleSource {
    source("r", "?x a f:Alarm", body)
}

fn warnings_with(sensors: &[Arc<Sensor>], sources: Vec<RuleSource>) -> Vec<Warning> {
    let context = Context::parse(vec![CONTEXT.to_owned()], prefixes()).unwrap();
    let rules = Vec::from_iter(sources.into_iter().map(|it| Rule::parse(it).unwrap()));
    check_types(&context, sensors, &[], &Vec::from_iter(&rules)).concat()
}

/// Checks that the rules have one warning, at the `§` in the last rule, that contains `part`. If
/// `part` is empty, they must have none.
#[track_caller]
fn check_all(mut sources: Vec<RuleSource>, part: &str) {
    let last = sources.last_mut().unwrap();
    let shown = format!("{} {:?}", last.text, last.alarm.clear_when);
    let mut marks = Vec::new();
    let texts = [
        (RuleField::Text, Some(&mut last.text)),
        (RuleField::ClearWhen, last.alarm.clear_when.as_mut()),
    ];
    for (field, text) in texts
        .into_iter()
        .filter_map(|(field, text)| Some((field, text?)))
    {
        marks.extend(text.find('§').map(|offset| (field, offset + 1)));
        *text = text.replace('§', "");
    }
    let found = warnings_with(&sensors(), sources);
    let places = found.iter().map(|warning| match warning {
        Warning::At { field, column, .. } => (*field, *column),
        Warning::General(text) => panic!("{text}"),
    });
    let texts = Vec::from_iter(found.iter().map(Warning::to_string));
    assert_eq!(Vec::from_iter(places), marks, "{shown}\n{texts:#?}");
    assert_eq!(marks.is_empty(), part.is_empty(), "{shown}");
    assert!(
        texts.iter().all(|it| it.contains(part)),
        "{shown}\n{texts:#?}"
    );
}

/// Each line is a text, then `→` and a part of its warning, if it has one.
#[track_caller]
fn check_table(table: &str, make: impl Fn(&str) -> RuleSource) {
    for line in table.lines().map(str::trim).filter(|line| !line.is_empty()) {
        let (text, part) = line.split_once(" → ").unwrap_or((line, ""));
        check_all(vec![make(text)], part);
    }
}

const READINGS: &str = "?x f:t ?t ; f:mode ?mode ; f:people ?n ; rdfs:label ?label . ?d f:in ?x ; f:open ?open . ?o sosa:resultTime ?at";

#[test]
fn an_operation_on_the_wrong_types_gets_one_warning() {
    let table = r#"
        ?t > 1 && ?t §> "26" → `>` between a number (?t) and a string ("26") is always an error; write the number without quotes
        ?t§>="26"&&?n>1 → without quotes
        ?mode §< 3 → write it in quotes, or change the sensor's `type`
        ?open §> 0 → write `true` or `false`
        ?open §= "true" → a boolean (?open) never equals a string ("true"); write `true` or `false`
        ?open §!= 1 → never equals
        ?mode §IN (1, 2) → never equals
        ?label §= "Hall" → drop the tag
        ?x §= "hall" → write the IRI without quotes
        ?x §> 26 → an IRI (?x)
        NOW() - ?at §< 300 → a duration and a number (300) is always an error; turn the duration into a number with `lw:seconds(…)`
        NOW() - ?at §> "PT5M" → ^^xsd:dayTimeDuration
        ?at §+ 300 < NOW() → write a duration
        ?t / ((NOW() - ?at) §/ "PT1M"^^xsd:dayTimeDuration) < 1 → lw:seconds
        NOW() §> "08:00:00"^^xsd:time → lw:timeOfDay
        lw:timeOfDay(NOW()) §> "08:00" → ^^xsd:time
        HOURS(§ADJUST(NOW(), "Europe/Paris")) > 8 → it takes a duration and gets a string ("Europe/Paris"); for a zone with a name, write `lw:local
        §MINUTES(NOW() - ?at) > 5 → lw:seconds
        §xsd:integer(NOW() - ?at) > 5 → lw:seconds
        §HOURS(?t) > 5 → sosa:resultTime
        §CONCAT("at ", ?t) = "at 5" → convert it with `STR(…)`
        §math:sqrt(?mode) > 1 → math:sqrt is always an error here, because it takes a number and gets a string (?mode)
        §lw:seconds(?at) > 1 → it takes a duration and gets a dateTime (?at)
        §lw:weekday(?t) = 1 → a dateTime or a date
        ?t > 1 && §?mode → even if it is "false"
        ?mode = "a" || §"b" → a string ("b") is compared with nothing here
        !§?at → neither true nor false
        ?t > 30 && ?t §< 10 → join them with `||`
        ?mode = "a" && ?mode §= "b" → no value passes both
        HOURS(NOW()) >= 22 && HOURS(NOW()) §< 6 → no value passes both
        ?mode != "a" || ?mode §!= "b" → join them with `&&`
        lw:weekday(NOW()) §= 0 → from 1 to 7
        ?t > 10 && ?t <= 30 && ?n = 2 && ?t != ?n && ?open && -5 < ?t
        ?t > 30 || ?t < 10 || ?mode IN ("a", 1) || STR(?label) = "Hall"
        IF(isNumeric(?mode), ?mode > 1, ?mode = "on")
        lw:seconds(NOW() - ?at) / 60 > 5 && ?at + "PT5M"^^xsd:dayTimeDuration < NOW()
        xsd:double(?mode) > COALESCE(?absent, 2) * math:pi()
    "#;
    check_table(table, |test| alarm(&format!("{READINGS} FILTER({test})")));
}

#[test]
fn the_facts_of_a_sensor_can_match() {
    let mut sensor = (*sensors()[0]).clone();
    let rule = || vec![alarm("?x lw:unit ?unit FILTER(?unit = 'K')")];
    assert_eq!(warnings_with(&[sensor.clone().into()], rule()).len(), 1);
    let unit = crate::DEVICE_TERMS.unit.clone();
    sensor.facts = vec![[sensor.iri(), unit, crate::Value::string("K")]];
    assert_eq!(warnings_with(&[sensor.into()], rule()), []);
}

#[test]
fn types_pass_through_binds_subqueries_and_observations() {
    let table = r#"
        ?x f:t ?t BIND(STR(?t) AS ?s) FILTER(?s §> 1) → a string (?s)
        ?x f:t ?t BIND(?t §+ "1" AS ?s) FILTER(?s > 1 && ?s < "a") → `+` between
        ?o sosa:hasFeatureOfInterest ?x ; sosa:resultTime ?at BIND(NOW() - ?at AS ?age) FILTER(?age §> 60) → lw:seconds
        ?o sosa:hasSimpleResult ?v ; sosa:hasFeatureOfInterest ?x ; sosa:observedProperty f:open FILTER(?v §> 1) → a boolean (?v)
        { SELECT ?x { ?d f:in ?x ; f:open ?v } GROUP BY ?x HAVING(§SUM(?v) > 1) } → IF(…, 1, 0)
        { SELECT ?x (COUNT(*) AS ?n) { ?d f:in ?x } GROUP BY ?x } FILTER(?n §= "2") → never equals
        ?x f:goal ?goal ; f:t ?t FILTER(?t §< ?goal) → always an error for `f:shed`, whose `f:goal` is a string
        ?x f:goal ?goal ; f:t ?t FILTER(?t < ?goal && ?x != f:shed)
        ?x f:t ?v { SELECT (COUNT(*) AS ?n) { ?y f:mode ?v FILTER(?v = "a") } } FILTER(?v > ?n)
        { ?x f:t ?v } UNION { ?x f:mode ?v } FILTER(?v = "a" || ?v > 1)
        ?x a f:Room OPTIONAL { ?x f:mode ?v } ?x f:t ?v FILTER(?v > 1)
        ?x ?p ?v FILTER(?v > 1)
    "#;
    check_table(table, alarm);
}

#[test]
fn the_first_pattern_that_never_matches_is_named() {
    let table = r#"
        ?x a f:Room ; §f:heat ?t ; f:cold ?c → `?x f:heat ?t` can never match, because no sensor, rule or context gives anything a `f:heat`; the sensors have
        ?x §f:open "on" → the value of `f:open` is a boolean, and "on" is a string; write `true` or `false`
        ?x a f:Door FILTER NOT EXISTS { ?x §f:open "true" } → is a boolean
        ?x §f:mode f:heating → is a string, and f:heating is an IRI
        ?x a §f:Space → write `a/rdfs:subClassOf* f:Space`
        ?x a §f:Cellar → nothing has the class `f:Cellar`
        ?x a f:Door ; §f:t ?t → nothing that ?x can be has a `f:t`; ?x can only be `f:door`
        ?x a f:Room . f:cellar §f:t ?t → `f:cellar` has no `f:t`; it is given for `f:hall` and `f:shed`
        ?x a f:Room . ?d a f:Door . ?x §f:in ?d → did you mean `?d f:in ?x`?
        ?x §f:in f:shed → those are `f:hall`
        ?x f:limit ?t ; §f:t ?t → numbers of different datatypes
        ?x f:t ?t §VALUES ?t { 0 } → compare them in a FILTER
        ?o sosa:hasFeatureOfInterest ?x ; §sosa:observedProperty f:heat → is never among the values
        { ?x f:t 0 } UNION { ?x §f:heat 0 } → can never match
        ?x f:t ?t FILTER EXISTS { ?x §f:heat ?h } → can never match
        ?x a/rdfs:subClassOf* f:Space ; f:t|f:heat 0
        ?x f:t ?t OPTIONAL { ?x f:override ?limit } FILTER NOT EXISTS { ?x a f:Exempt }
        ?o a sosa:Observation ; sosa:madeBySensor <urn:leafward:sensor:hall-t> ; sosa:hasFeatureOfInterest ?x
    "#;
    check_table(table, alarm);
}

#[test]
fn things_without_a_sensor_and_misspelt_variables_are_named() {
    let table = "
        ?x a f:Room ; §f:rh ?h → no sensor measures `f:rh` for `f:shed`, so the rule never fires there
        ?x §f:rh ?h ; f:limit ?limit FILTER(?h > ?limit) → for `f:shed`
        ?x a f:Room . ?o sosa:hasFeatureOfInterest ?x ; §sosa:observedProperty f:rh → for `f:shed`
        ?room a f:Room ; f:rh ?h . ?x a f:Door
        ?x a f:Room ; f:rh ?h FILTER(?x != f:shed)
        ?x f:limit ?limit ; f:rh ?h FILTER(?limit < 28)
        ?x a f:Room ; f:rh ?h . ?d f:in ?x
        ?x f:in ?room ; f:open true
        ?x a f:Room OPTIONAL { ?x f:rh ?h }
        ?x f:in ?room . §?rom f:t ?t → did you mean ?room?
        ?x f:in ?room . ?room2 f:t ?t . ?roof f:t ?u
    ";
    check_table(table, alarm);
}

#[test]
fn a_filter_that_the_patterns_rule_out_is_named() {
    let table = r#"
        ?x f:t ?t FILTER(?x §= f:door) → ?x is never f:door; it can only be `f:hall` and `f:shed`
        ?x f:t ?t FILTER(!§BOUND(?t)) → always bound
        SELECT ?x { ?d f:in ?x ; f:open true } GROUP BY ?x HAVING(§COUNT(?d) = 0) → never 0
        { SELECT ?x (§COUNT(*) AS ?n) { ?d f:in ?x } GROUP BY ?x } FILTER(?n < 1) → never 0
        ?x f:t ?v ; §f:rh ?v → ?v stands for both `f:t` and `f:rh`
        ?x f:t ?t ; f:mode ?mode FILTER(?x = f:hall && ?mode = "heat" && ?x != f:door)
        ?x f:t ?t FILTER NOT EXISTS { ?x a ?class FILTER(?class = f:Exempt) }
        ?x f:limit ?limit FILTER(?limit = 26.0)
        SELECT ?x { ?x a f:Room OPTIONAL { ?d f:in ?x ; f:open true } } GROUP BY ?x HAVING(COUNT(?d) = 0)
        ?x a f:Room { SELECT (COUNT(*) AS ?n) { ?d f:open true } } FILTER(?n = 0)
        SELECT ?x { ?d f:in ?x } GROUP BY ?x HAVING(COUNT(?d) < 2)
        ?x f:t ?t . ?y f:t ?t FILTER(?x != ?y)
    "#;
    check_table(table, alarm);
}

#[test]
fn silence_needs_readings_that_expire() {
    let table = r#"
        ?x a f:Room FILTER NOT EXISTS { ?x §f:t ?t } → those of `hall-t` never expire; give each such sensor a `maxAge`
        ?x a f:Room MINUS { ?x §f:t [] } → `hall-t`
        ?x a f:Room OPTIONAL { ?x §f:t ?t } FILTER(!BOUND(?t)) → `hall-t`
        ?x a f:Door FILTER NOT EXISTS { ?o §sosa:hasFeatureOfInterest ?x } → or the rule a `window`
        ?o sosa:observedProperty f:rh ; sosa:hasFeatureOfInterest ?x ; sosa:resultTime ?at FILTER(lw:seconds(NOW() - ?at) §> 7200) → `maxAge` removes it first
        ?o sosa:observedProperty f:rh ; sosa:hasFeatureOfInterest ?x ; sosa:resultTime ?at FILTER(NOW() - ?at §> "PT1H"^^xsd:dayTimeDuration) → `maxAge` removes it first
        ?o sosa:observedProperty f:rh ; sosa:hasFeatureOfInterest ?x ; sosa:resultTime ?at FILTER(lw:seconds(NOW() - ?at) > 600)
        ?x a f:Room FILTER NOT EXISTS { ?x f:rh ?h }
        ?x a f:Door FILTER NOT EXISTS { ?x f:open true }
        ?x a f:Room FILTER NOT EXISTS { ?x f:t ?t FILTER(?t > 1) }
    "#;
    check_table(table, alarm);
}

#[test]
fn a_history_needs_a_window() {
    const OBSERVED: &str = "?o sosa:hasFeatureOfInterest ?x ; sosa:observedProperty f:t ; sosa:hasSimpleResult ?v ; sosa:resultTime ?at";
    let grouped = |test: &str| {
        alarm(&format!(
            "SELECT ?x {{ {OBSERVED} }} GROUP BY ?x HAVING({test})"
        ))
    };
    let table = "
        §MAX(?v) - MIN(?v) > 1 → MAX sees only one reading of each sensor, because the rule has no `window`
        §COUNT(?o) > 5 → no `window`
        §lw:rate(?o) > 0 → lw:rate sees only one
        MAX(?at) < NOW() && lw:last(?o) > 1
    ";
    check_table(table, grouped);
    let table = "
        MAX(?v) - MIN(?v) > 1 && lw:rate(?o) > 0
        lw:last(?o) §= \"a\" → never equals
        NOW() - MAX(?at) §> \"PT2H\"^^xsd:dayTimeDuration → the rule's `window` removes it first
    ";
    check_table(table, |test| RuleSource {
        window: Some(Duration::from_secs(3600)),
        ..grouped(test)
    });
    let table = "
        SELECT ?x { ?x f:t ?t } GROUP BY ?x HAVING(§AVG(?t) > 1) → and match observations
        SELECT ?x { ?r a ?x ; f:t ?t } GROUP BY ?x HAVING(AVG(?t) > 1)
        SELECT ?x { ?o sosa:hasFeatureOfInterest ?x } GROUP BY ?x HAVING(COUNT(?o) > 2)
    ";
    check_table(table, alarm);
}

#[test]
fn a_copied_reading_restarts_for() {
    let table = "
        ?x f:warm §?t | ?x f:t ?t FILTER(?t > 8) → each new reading starts `for` again; leave it out, and show it with `message: \"… {{ t }}\"`
        ?x f:over §?by | ?x f:t ?t BIND(?t - 8 AS ?by) FILTER(?by > 0) → starts `for` again
        §?n a f:Crowd | ?x f:people ?n → as their subject
        ?x f:band ?band | ?x f:t ?t BIND(IF(?t > 8, 'warm', 'cold') AS ?band)
        ?x f:over ?limit | ?x f:t ?t ; f:limit ?limit FILTER(?t > ?limit)
        ?x f:stuckAt ?t | ?x f:t ?t
    ";
    check_table(table, |line| {
        let (template, body) = line.split_once(" | ").unwrap();
        RuleSource {
            hold_for: Duration::from_secs(60),
            ..source("r", template, body)
        }
    });
}

#[test]
fn clear_when_is_checked_with_the_rules_things() {
    let table = r#"
        ?x f:t ?t FILTER(?t §< "24") → clearWhen, line 1
        ?x §f:open false → nothing that ?x can be has a `f:open`
        §?x f:rh ?h FILTER(?h < 50) → can never match for `f:shed`, so an alarm there is never cleared
        ?x a f:Room FILTER(§?t < 24) → repeat the pattern that binds this one
        §?room f:t ?t FILTER(?t < 24) → did you mean ?x?
        ?x f:t ?t FILTER(?t < 24)
        ?d f:open true
    "#;
    check_table(table, |pattern| {
        let mut rule = alarm("?x f:t ?t FILTER(?t > 26)");
        rule.alarm.clear_when = Some(pattern.to_owned());
        rule
    });
}

#[test]
fn a_rule_sees_the_types_and_the_things_that_others_conclude() {
    let band = || {
        source(
            "band",
            "?x f:band ?b",
            "?x f:rh ?h BIND(IF(?h > 60, 'damp', 'dry') AS ?b)",
        )
    };
    check_all(vec![band(), alarm("?x f:band 'damp'")], "");
    check_all(
        vec![band(), alarm("?x f:band ?b FILTER(?b §> 1)")],
        "a string (?b)",
    );
    check_all(
        vec![band(), alarm("?x a f:Door ; §f:band ?b")],
        "nothing that ?x can be",
    );
    // The reader of a rule that never matches is not to blame.
    let dead = source("band", "?x f:band ?b", "?x f:none ?b");
    assert_eq!(
        warnings_with(&sensors(), vec![alarm("?x f:band 1"), dead]).len(),
        1
    );
}

#[test]
fn a_computed_sensor_has_readings_and_observations() {
    let observed = "?o sosa:hasFeatureOfInterest ?x ; sosa:observedProperty f:dew";
    for (body, part) in [
        ("?x f:dew 0".to_owned(), ""),
        ("?x a f:Room ; §f:dew ?dew".to_owned(), "for `f:shed`"),
        (
            format!("{observed} ; sosa:hasSimpleResult ?v FILTER(?v > 1)"),
            "",
        ),
        (
            format!("{observed} ; sosa:hasSimpleResult ?v FILTER(?v §> '1')"),
            "a number (?v)",
        ),
    ] {
        let mut dew = source("dew", "?x f:dew ?d", "?x f:rh ?h BIND(?h / 5 AS ?d)");
        let mut reader = alarm(&body);
        (dew.alarm.gives_readings, reader.alarm.holds) = (true, true);
        check_all(vec![dew, reader], part);
    }
}

#[test]
fn a_rule_that_holds_needs_upstream_rules_that_hold() {
    let holding = |mut rule: RuleSource| {
        rule.alarm.holds = true;
        rule
    };
    let warm = || source("warm", "?x a f:Warm", "?x f:t ?t FILTER(?t > 26)");
    let night = source(
        "night",
        "?x a f:Warm",
        "?x a f:Room FILTER(HOURS(NOW()) < 6)",
    );
    check_all(
        vec![warm(), holding(alarm("?x a §f:Warm"))],
        "give `warm` `onMissing: hold`",
    );
    check_all(vec![holding(warm()), holding(alarm("?x a f:Warm"))], "");
    check_all(vec![night, holding(alarm("?x a f:Warm"))], "");
    check_all(vec![warm(), alarm("?x a f:Warm")], "");
}

#[test]
fn a_query_in_shapes_is_checked_too() {
    let table = r#"
        $this f:t ?t FILTER(?t §> '26') → without quotes
        $this f:t ?t FILTER(?t > 26)
    "#;
    check_table(table, |body| RuleSource {
        language: Language::Shacl,
        text: format!(
            "@prefix sh: <http://www.w3.org/ns/shacl#> . f:S a sh:NodeShape ; sh:targetClass f:Room ; sh:rule [ a sh:SPARQLRule ; sh:construct \"CONSTRUCT {{ $this a f:Alarm }} WHERE {{ {body} }}\" ] ."
        ),
        ..alarm("")
    });
}

#[test]
fn past_the_bound_on_work_types_are_still_checked_and_no_warning_is_false() {
    let mut many = sensors();
    many.extend((0..2000).map(|index| sensor(&format!("m{index}"), "t", ValueType::Number, None)));
    let context = Context::parse(vec![CONTEXT.to_owned()], prefixes()).unwrap();
    for (body, count) in [
        ("?x f:t ?t ; f:rh ?h FILTER(?t > ?h)", 0),
        ("?x a f:Room ; f:t ?t ; f:limit ?l FILTER(?t > ?l)", 0),
        (
            "?o sosa:hasSimpleResult ?v ; sosa:hasFeatureOfInterest ?x FILTER(?v > 1)",
            0,
        ),
        ("?x f:t ?t FILTER(?t > '1')", 1),
    ] {
        let rule = Rule::parse(alarm(body)).unwrap();
        let rules = [&rule];
        let facts = Facts::new(&context, &many, &[], &rules);
        for visits in [0, 3, 10, 100, 1000, 100_000] {
            assert_eq!(
                check_rule(&facts, 0, visits).warnings.len(),
                count,
                "{body} {visits}"
            );
        }
    }
}

#[test]
fn the_signatures_allow_whatever_the_evaluator_computes() {
    use Function::*;
    let typed =
        |text: &str, datatype| Value::from(Term::from(Literal::new_typed_literal(text, datatype)));
    let samples = [
        Value::iri("urn:f:a"),
        Value::Integer(1),
        Value::Double(1.0),
        Value::Boolean(true),
        Value::string("1"),
        Value::string("Europe/Paris"),
        Value::string("en"),
        Term::from(Literal::new_language_tagged_literal_unchecked("1", "en")).into(),
        typed("1.5", xsd::DECIMAL),
        typed("1.5", xsd::FLOAT),
        typed("2026-03-09T08:00:00Z", xsd::DATE_TIME),
        typed("2026-03-09Z", xsd::DATE),
        typed("08:00:00Z", xsd::TIME),
        typed("PT1H", xsd::DAY_TIME_DURATION),
        typed("P1M", xsd::YEAR_MONTH_DURATION),
        typed("PT1H", xsd::DURATION),
    ];
    let casts = [
        xsd::STRING,
        xsd::BOOLEAN,
        xsd::INTEGER,
        xsd::DECIMAL,
        xsd::FLOAT,
        xsd::DOUBLE,
        xsd::DATE_TIME,
        xsd::DATE,
        xsd::TIME,
        xsd::DURATION,
        xsd::DAY_TIME_DURATION,
    ];
    let unary = [
        Str,
        Lang,
        Datatype,
        Iri,
        IsNumeric,
        Abs,
        Ceil,
        Floor,
        Round,
        UCase,
        LCase,
        StrLen,
        EncodeForUri,
        Md5,
        Sha256,
        Year,
        Month,
        Day,
        Hours,
        Minutes,
        Seconds,
        Timezone,
        Tz,
    ];
    let unary = (unary.into_iter().chain(casts.map(|iri| Custom(iri.into()))))
        .map(Operator::Function)
        .chain([Operator::Plus, Operator::Negate])
        .chain(
            [
                Extension::TimeOfDay,
                Extension::Weekday,
                Extension::Seconds,
                Extension::Math(Math::Sqrt),
            ]
            .map(Operator::Extension),
        );
    let binary = [
        Concat,
        StrBefore,
        StrAfter,
        SubStr,
        Contains,
        StrStarts,
        StrEnds,
        Regex,
        LangMatches,
        StrLang,
        StrDt,
        Adjust,
    ];
    let binary = (binary.map(Operator::Function).into_iter())
        .chain([
            Operator::Less,
            Operator::GreaterOrEqual,
            Operator::Add,
            Operator::Subtract,
            Operator::Multiply,
            Operator::Divide,
        ])
        .chain(
            [
                Extension::Local,
                Extension::StartOfDay,
                Extension::Math(Math::Pow),
            ]
            .map(Operator::Extension),
        );
    let singles = Vec::from_iter(samples.iter().map(|a| vec![a.clone()]));
    let pairs = samples
        .iter()
        .flat_map(|a| samples.iter().map(|b| vec![a.clone(), b.clone()]));
    let pairs = Vec::from_iter(pairs);
    for (operator, lists) in unary
        .map(|it| (it, &singles))
        .chain(binary.map(|it| (it, &pairs)))
    {
        let mut value_count = 0;
        for operands in lists {
            let call = Expr::Call(
                operator.clone(),
                operands.iter().cloned().map(Expr::Constant).collect(),
            );
            if let Some(value) = call.evaluate(&[], Time::default()) {
                let kinds = Vec::from_iter(operands.iter().map(Kinds::of));
                let allowed = result(&overloads(&operator), &kinds);
                assert!(
                    allowed.overlaps(Kinds::of(&value)),
                    "{operator:?} {operands:?}"
                );
                value_count += 1;
            }
        }
        assert!(value_count > 0, "{operator:?}");
    }
    for operands in &pairs {
        let [a, b] = [0, 1].map(|index| &operands[index]);
        if crate::expression::binary(&Operator::Equal, a, b) == Some(Value::Boolean(true)) {
            assert!(Kinds::of(a).families().overlaps(Kinds::of(b)));
        }
    }
}
