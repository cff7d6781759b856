//! Tests that the dataflow and a full evaluation agree with the standard, and with each other.

use std::collections::BTreeMap;
use std::sync::Arc;
use std::time::Duration;

use fastrand::Rng;
use leafward_sparql::values::{apply, total_order};

use super::*;
use crate::{Context, Engine, Language, Reading, Rule, RuleSource, Sensor, ValueType, analyze};

fn rule(body: &str) -> Rule {
    let source = RuleSource {
        name: "r".into(),
        version: 1,
        language: Language::Sparql,
        text: format!("CONSTRUCT {{ :it :case ?case ; :gives ?result }} WHERE {{ {body} }}"),
        prefixes: Arc::new([(String::new(), "urn:x:".to_owned())].into()),
        hold_for: Duration::ZERO,
        alarm: Default::default(),
        window: None,
    };
    Rule::parse(source).unwrap_or_else(|error| panic!("{error} in {body}"))
}

/// Returns `?result` by `?case`. In `body`, `§` stands for a pattern that matches one reading, so
/// that what follows it is not evaluated with the context.
fn results_of(body: &str, is_incremental: bool) -> BTreeMap<Value, Value> {
    let limit = if is_incremental { "" } else { "LIMIT 1" };
    let rule = rule(&body.replace('§', &format!("{{ SELECT ?it {{ ?it :t [] }} {limit} }}")));
    let sensor = Arc::new(Sensor {
        name: "s".into(),
        feature: Value::iri("urn:x:it"),
        property: Value::iri("urn:x:t"),
        value_type: ValueType::Number,
        max_age: None,
        missing: Vec::new(),
        confined_to: None,
        facts: Vec::new(),
        decoding: None,
    });
    let turtle = "<urn:x:a> <urn:x:size> 2 .".to_owned();
    let context = Arc::new(Context::parse(vec![turtle], BTreeMap::new()).unwrap());
    let influence = analyze(&context, &[sensor], &[&rule]).remove(0).unwrap();
    assert_eq!(influence.is_incremental, is_incremental, "{body}");
    let (mut engine, now) = (Engine::new("n".into()), Time::default());
    engine.assign(influence.assignment, &context, now).unwrap();
    let reading = Reading {
        sensor: "s".into(),
        time: now,
        value: Value::Double(1.0),
    };
    engine.push_reading(&reading, now);
    engine.step(now, &mut Vec::new());
    let raised = engine.raised_by("r");
    let pairs = raised.map(|one| ["case", "result"].map(|name| one.value(name).unwrap().clone()));
    pairs.map(|[case, result]| (case, result)).collect()
}

/// Returns the results, which both evaluators must give.
#[track_caller]
fn results(body: &str) -> BTreeMap<Value, Value> {
    let [incremental, full] = [true, false].map(|kind| results_of(body, kind));
    for case in incremental.keys().chain(full.keys()) {
        assert_eq!(
            incremental.get(case),
            full.get(case),
            "case {case} of {body}"
        );
    }
    full
}

/// Expands `#date(…)` and the like, which are shorter than typed literals.
fn typed(text: &str) -> String {
    let mut text = text.to_owned();
    for (short, name) in [
        ("at", "dateTime"),
        ("date", "date"),
        ("time", "time"),
        ("span", "dayTimeDuration"),
        ("months", "yearMonthDuration"),
        ("duration", "duration"),
        ("float", "float"),
        ("double", "double"),
        ("integer", "integer"),
    ] {
        while let Some((before, rest)) = text.split_once(&format!("#{short}(")) {
            let (lexical, after) = rest.split_once(')').unwrap();
            text = format!("{before}\"{lexical}\"^^xsd:{name}{after}");
        }
    }
    text
}

fn constant(text: &str) -> Option<Value> {
    let body = format!("§ VALUES (?case ?result) {{ (0 {}) }}", typed(text));
    results_of(&body, true).into_values().next()
}

/// Checks each line of `table`, which is a question, ` → `, and its value or `UNDEF`.
#[track_caller]
fn check(table: &str, body_of: impl Fn(&str) -> String) {
    for (question, expected) in table.lines().filter_map(|line| line.split_once(" → ")) {
        let found = results(&body_of(&typed(question))).into_values().next();
        assert_eq!(found, constant(expected), "{question}");
    }
}

#[track_caller]
fn check_expressions(table: &str) {
    check(table, |text| {
        format!("§ BIND(0 AS ?case) BIND({text} AS ?result)")
    });
}

#[test]
fn operators_have_the_values_of_the_standard() {
    check_expressions(
        r#"
        false < true → true
        true >= true → true
        TRUE&&!False → true
        STR(:TRUE) → "urn:x:TRUE"
        #double(NaN) < 1 → false
        #double(NaN) >= #double(NaN) → false
        #double(NaN) != #double(NaN) → true
        :a <= :a → UNDEF
        "1" < 2 → UNDEF
        #float(0.1) = 0.1 → true
        #float(0.1) = 0.1e0 → false
        #span(PT24H) = #duration(P1D) → true
        #months(P2M) < #months(P10M) → true
        #at(2020-01-01T01:00:00+01:00) = #at(2020-01-01T00:00:00Z) → true
        sameTerm(xsd:dateTime("2020-01-01T01:00:00+01:00"), xsd:dateTime("2020-01-01T00:00:00Z")) → false
        #at(2020-01-31T00:00:00Z) + #months(P1M) → #at(2020-02-29T00:00:00Z)
        #span(PT90M) + #at(2020-01-01T00:00:00Z) → #at(2020-01-01T01:30:00Z)
        #date(2020-02-28) + #span(P2D) → #date(2020-03-01)
        #time(23:30:00) + #span(PT1H) → #time(00:30:00)
        #at(2020-01-02T00:00:00Z) - #at(2020-01-01T12:00:00Z) → #span(PT12H)
        0 / 1.5 → 0.0
        1 / 4 → 0.25
        1 / 0 → UNDEF
        1.0 / 0 → UNDEF
        1e0 / 0 → #double(INF)
        (1 / 3) * 0.3 → 0.1
        9223372036854775807 + 1 → UNDEF
        :a IN () → false
        ?none NOT IN () → true
        (1 + 1) IN (1 / 0, 2.0) → true
        (1 + 1) IN (3, 1 / 0) → UNDEF
        IF("ja"@de, 1, 2) → 1
        !""@de → true
        !#integer(many) → true
        !100000000000000000000 → false
        !#date(2020-01-01) → UNDEF
        ?none || true → true
        ?none && true → UNDEF
        "#,
    );
}

#[test]
fn casts_and_string_functions_have_the_values_of_the_standard() {
    check_expressions(
        r#"
        xsd:integer(1773964791e0) → 1773964791
        xsd:integer(1234567890123457e0) → 1234567890123457
        xsd:integer(-2.9e0) → -2
        xsd:integer(1e19) → UNDEF
        xsd:integer(#double(NaN)) → UNDEF
        xsd:decimal(1234.56e0) → 1234.56
        xsd:decimal(#double(INF)) → UNDEF
        xsd:double(" 21.5\n") → 21.5e0
        xsd:double("nan") → UNDEF
        xsd:double("-INF") → #double(-INF)
        xsd:string(" a ") → " a "
        xsd:boolean("1") → true
        ROUND(-2.5) → -2.0
        SUBSTR("kühl", 2, 2) → "üh"
        CONCAT("a"@en, "b"@en) → "ab"@en
        CONCAT("a"@en, "b") → "ab"
        CONCAT("1", "2", "3", "4", "5", "6", "7", "8", "9"@en, "0") → "1234567890"
        CONCAT() → ""
        CONCAT("a", 1) → UNDEF
        "#,
    );
}

#[test]
fn the_added_functions_have_the_documented_values() {
    check_expressions(
        r#"
        lw:local(#at(2026-03-29T00:59:59.5Z), "Europe/Berlin") → #at(2026-03-29T01:59:59.5+01:00)
        lw:local(#at(2026-03-29T01:00:00Z), "europe/berlin") → #at(2026-03-29T03:00:00+02:00)
        lw:local(#at(2090-07-01T12:00:00+01:00), "America/St_Johns") → #at(2090-07-01T08:30:00-02:30)
        lw:local(#at(2026-07-01T06:00:00), "Europe/Paris") → #at(2026-07-01T06:00:00+02:00)
        lw:local(#at(2026-07-01T06:00:00Z), CONCAT("Mars/", "Gale")) → UNDEF
        lw:local(#at(99999-07-01T06:00:00Z), "UTC") → UNDEF
        lw:local(5, "UTC") → UNDEF
        lw:startOfDay(#at(2026-03-29T21:59:00Z), "Europe/Berlin") → #at(2026-03-29T00:00:00+01:00)
        lw:startOfDay(#at(2026-03-29T22:00:00Z), "Europe/Berlin") → #at(2026-03-30T00:00:00+02:00)
        lw:startOfDay(#at(2018-11-04T12:00:00Z), "America/Sao_Paulo") → #at(2018-11-04T01:00:00-02:00)
        lw:timeOfDay(#at(2026-03-29T08:30:00+02:00)) → #time(08:30:00)
        lw:weekday(#at(2026-03-30T00:30:00+02:00)) → 1
        lw:weekday(#at(2026-03-29T22:30:00Z)) → 7
        lw:weekday(#date(1969-12-31)) → 3
        lw:seconds(#span(-P1DT0.5S)) → -86400.5
        lw:seconds(#duration(PT5M)) → 300.0
        lw:seconds(#duration(P1M)) → UNDEF
        math:sqrt(6.25) → 2.5e0
        math:sqrt(-1) → #double(NaN)
        math:sqrt("4") → UNDEF
        math:log(0) → #double(-INF)
        math:log(math:exp(2)) → 2e0
        math:log10(math:exp10(3)) → 3e0
        math:pow(2, -2) → 0.25e0
        math:sin(math:pi() / 2) + math:cos(0) + math:tan(0) → 2e0
        math:asin(1) + math:acos(0) = math:pi() → true
        math:atan2(1, 0) = 2 * math:atan(1) → true
        "#,
    );
}

#[test]
fn regular_expressions_are_those_of_xpath() {
    check_expressions(
        r#"
        REGEX("door"@en, "^DO", "i") → true
        REGEX("door", "\\p{Lu}", "i") → false
        REGEX("a\rb", "a.b") → false
        REGEX("a\nb", "a.b", "s") → true
        REGEX("a\nb", "^b$") → false
        REGEX("a\nb", "^b$", "m") → true
        REGEX("a#b c", "a # b [ ] c", "x") → true
        REGEX("a", "a # b", "x") → false
        REGEX("a.C", "A.c", "qi") → true
        REGEX("abc", "a.c", "q") → false
        REGEX("e", "[a-z-[aeiou]]") → false
        REGEX("f1", "^[a-z-[aeiou]][^a-z-[2]]$") → true
        REGEX("&", "[a&&b]") → true
        REGEX("\u00A0", "\\s") → false
        REGEX("+é_1", "^\\w+$") → true
        REGEX("a-.", "^[\\w-.]+$") → true
        REGEX("x-1", "^\\i\\c+$") → true
        REGEX("1x", "^\\i") → false
        REGEX("é", "\\P{IsBasicLatin}") → true
        REGEX("a 1", "(?i)\\bA [[:digit:]]") → true
        REGEX("a", "a", "g") → UNDEF
        REGEX("a", "[a") → UNDEF
        REGEX(1, "1") → UNDEF
        REPLACE("bay 12"@en, "(\\d+)", "$1th") → "bay 12th"@en
        REPLACE("ab", "(a)", "$10$2$0") → "a0ab"
        REPLACE("ab", "(a)|(b)", "[$2]") → "[][b]"
        REPLACE("5", "5", "\\$\\\\") → "$\\"
        REPLACE("a.b", ".", "$1\\", "q") → "a$1\\b"
        REPLACE("aaa", "a+?", "b") → "bbb"
        REPLACE("a", "a", "$") → UNDEF
        REPLACE("a", "a", "\\n") → UNDEF
        REPLACE("a", "b*", "-") → UNDEF
        "#,
    );
}

#[test]
fn aggregates_have_the_documented_values() {
    let table = r#"
        SUM(?v) of 1e100 1e0 -1e100 → 1e0
        SUM(?v) of 1 2.5 → 3.5
        SUM(DISTINCT ?v) of 1 1 1.0 → 2.0
        SUM(?v) of 1 UNDEF → UNDEF
        SUM(?v) of 1 "2" → UNDEF
        SUM(?v) of  → 0
        AVG(?v) of  → 0
        AVG(?v) of 1 2 → 1.5
        COUNT(1 / ?v) of 0 1 2 UNDEF → 2
        COUNT(DISTINCT ?v) of #at(2020-01-01T01:00:00+01:00) #at(2020-01-01T00:00:00Z) → 2
        MIN(?v) of  → UNDEF
        MIN(?v) of "a" true 10 9.5 → 9.5
        MAX(?v) of 1 :a → 1
        MAX(?v) of 1e0 #double(NaN) #double(INF) → #double(NaN)
        MAX(?v) of #months(P10M) #months(P9M) → #months(P10M)
        MAX(?v) of #time(10:00:00+02:00) #time(09:00:00Z) → #time(09:00:00Z)
        MIN(?v) of -0.100000000000000001 -0.100000000000000002 → -0.100000000000000002
        SAMPLE(?v) of 3 UNDEF 2 → 2
        SAMPLE(?v) of UNDEF → UNDEF
        GROUP_CONCAT(?v) of "b"@en "a"@en "b"@en → "a b b"
        GROUP_CONCAT(DISTINCT ?v; SEPARATOR="+") of "b" "a" "b" → "a+b"
        GROUP_CONCAT(?v) of  → ""
        GROUP_CONCAT(?v) of "a" 1 → UNDEF
        lw:stddev(?v) of 2 4 4 4 5 5 7 9 → 2e0
        lw:stddev(?v) of 3.5 → 0e0
        lw:stddev(?v) of  → UNDEF
        lw:stddev(?v) of 1 1e200 → UNDEF
        lw:median(?v) of 10 1 2.5 → 2.5
        lw:median(?v) of 4 1 2 3 → 2.5
        lw:median(?v) of 1 1 1 2 6 → 1
        lw:median(?v) of 1 "2" → UNDEF
        lw:median(?v) of 1 UNDEF → UNDEF
        lw:p90(?v) of 1 2 3 4 5 6 7 8 9 10 → 9
        lw:p95(?v) of 1 2 3 4 5 6 7 8 9 10 → 10
    "#;
    check(table, |question| {
        let (aggregate, values) = question.split_once(" of ").unwrap();
        format!(
            "{{ SELECT (0 AS ?case) ({aggregate} AS ?result) {{ § VALUES ?v {{ {values} }} }} }}"
        )
    });
}

#[test]
fn patterns_have_the_solutions_of_the_standard() {
    let table = r#"
        { SELECT (?k AS ?result) { § VALUES ?v { 4 4 } } GROUP BY (?v AS ?k) } → 4
        { SELECT (?k + ?m AS ?result) { § VALUES ?v { 4 } } group by ((?v) as?k) ?it ($v AS $m) } → 8
        { SELECT (?v AS ?result) { § VALUES ?v { 4 } } GROUP BY (?v AS ?k) } → 4
        { SELECT (?k AS ?result) { § } GROUP BY (BOUND(?it) AS ?k) } → true
        § VALUES ?result { TRUE } → true
        § ?result ^:size+ :a FILTER(?result = 2.0) → 2
        § VALUES ?result { "x"@en } FILTER(?result) → "x"@en
    "#;
    check(table, |body| format!("{body} BIND(0 AS ?case)"));
}

#[test]
fn a_sum_of_a_time_and_a_duration_does_not_depend_on_the_names() {
    let expected = constant("#at(2020-01-02T00:00:00Z)");
    for name in 'a'..='p' {
        let values = format!("VALUES (?case ?{name}) {{ (0 #at(2020-01-01T00:00:00Z)) }}");
        let body = typed(&format!("§ {values} BIND(?{name} + #span(P1D) AS ?result)"));
        assert_eq!(results(&body).into_values().next(), expected);
    }
}

#[test]
fn a_text_that_doubles_in_each_bind_ends_at_the_limit() {
    let doubled = |count: usize| {
        let bind = |n| format!("BIND(CONCAT(?s{n}, ?s{n}) AS ?s{})", n + 1);
        let binds: String = (0..count).map(bind).collect();
        let body = format!(
            "§ BIND('a' AS ?s0) {binds} BIND(0 AS ?case) BIND(STRLEN(?s{count}) AS ?result)"
        );
        results(&body).into_values().next()
    };
    assert_eq!(doubled(20), Some(Value::Integer(1 << 20)));
    assert_eq!(doubled(40), None);
}

const SAMPLES: &str = r#":a :b true false 0 1 2 -3 10 9007199254740993 9223372036854775807 0.0 0.1
    -0.25 2.0 9007199254740992.5 0.333333333333333333 0e0 -0e0 0.1e0 2e0 -2.5e0 1e300 1e-300
    9007199254740992e0 #double(INF) #double(-INF) #double(NaN) #float(0.1) #float(NaN) #integer(x)
    "" "a" "10" "9" "a|b" "i" "$1" ""@en "a"@en "b"@en "a"@de "a"^^:unit "b"^^:unit
    #at(2020-01-01T12:00:00Z) #at(2020-01-01T14:00:00+02:00) #at(2020-01-01T13:00:00+05:00)
    #at(2020-01-01T12:30:00) #at(2020-01-03T00:00:00) #at(-0044-03-15T12:00:00Z) #date(2020-01-01)
    #date(2020-01-02+14:00) #date(2020-01-01-12:00) #time(09:00:00) #time(10:00:00+02:00)
    #time(09:00:00Z) #span(PT1H) #span(-P1D) #span(P30D) #months(P2M) #months(P10M)
    #duration(P1M) #duration(P1Y1D)"#;

fn samples() -> Vec<String> {
    SAMPLES.split_whitespace().map(typed).collect()
}

fn some_value(rng: &mut Rng, samples: &[String]) -> String {
    rng.choice(samples)
        .filter(|_| rng.u8(..12) > 0)
        .map_or("UNDEF", String::as_str)
        .to_owned()
}

/// Neighbours have the same type, so a slice makes operations that have a value more likely.
fn some_slice<'a>(rng: &mut Rng, samples: &'a [String]) -> &'a [String] {
    let length = rng.choice([4, 12, 24, samples.len()]).unwrap();
    &samples[rng.usize(..=samples.len() - length)..][..length]
}

fn some_expression(rng: &mut Rng, depth: usize, samples: &[String]) -> String {
    const FORMS: &str = "(_+_) (_-_) (_*_) (_/_) (_<_) (_<=_) (_>_) (_>=_) (_=_) (_!=_) (_&&_) (_||_)
        (!_) (-_) (+_) (_IN(_,_)) (_IN()) IF(_,_,_) COALESCE(_,_) sameTerm(_,_) ABS(_) ROUND(_) CEIL(_)
        STR(_) DATATYPE(_) LANG(_) isNumeric(_) STRLEN(_) CONCAT(_,_) CONTAINS(_,_) STRAFTER(_,_)
        REGEX(_,_) REGEX(_,_,_) REPLACE(_,_,_) YEAR(_) TZ(_) xsd:integer(_) xsd:decimal(_)
        xsd:float(_) xsd:boolean(_) xsd:string(_) xsd:dateTime(_) BOUND(?a)
        math:sqrt(_) math:pow(_,_) lw:seconds(_) lw:weekday(_) lw:timeOfDay(_) lw:local(_,'Asia/Tokyo')";
    if depth == 0 {
        let constant = rng.choice(samples).unwrap();
        return rng
            .choice(["?a", "?b", "?a", "?b", constant])
            .unwrap()
            .to_owned();
    }
    let mut pieces = rng
        .choice(Vec::from_iter(FORMS.split_whitespace()))
        .unwrap()
        .split('_');
    let mut text = pieces.next().unwrap().to_owned();
    for piece in pieces {
        let below = rng.usize(..depth);
        text += &format!(" {} {piece}", some_expression(rng, below, samples));
    }
    text
}

#[test]
fn the_evaluators_agree_on_random_expressions() {
    let (samples, mut value_count) = (samples(), 0);
    for seed in 0..400 {
        let rng = &mut Rng::with_seed(seed);
        let samples = some_slice(rng, &samples);
        let mut row = |case| {
            format!(
                "({case} {} {})",
                some_value(rng, samples),
                some_value(rng, samples)
            )
        };
        let rows: String = (0..20).map(&mut row).collect();
        let expression = some_expression(rng, 3, samples);
        let usage = match seed % 4 {
            0 => format!("BIND(1 AS ?result) FILTER({expression})"),
            _ => format!("BIND({expression} AS ?result)"),
        };
        value_count += results(&format!("§ VALUES (?case ?a ?b) {{ {rows} }} {usage}")).len();
    }
    assert!(value_count > 1000, "only {value_count} rows had a value");
}

#[test]
fn the_evaluators_agree_on_random_aggregates() {
    let (samples, mut value_count) = (samples(), 0);
    for seed in 0..200 {
        let rng = &mut Rng::with_seed(seed);
        let samples = some_slice(rng, &samples);
        let mut row = |_| format!("({} {})", rng.u8(..8), some_value(rng, samples));
        let rows: String = (0..24).map(&mut row).collect();
        let name = rng.choice([
            "COUNT",
            "SUM",
            "AVG",
            "MIN",
            "MAX",
            "SAMPLE",
            "GROUP_CONCAT",
            "lw:stddev",
            "lw:median",
            "lw:p90",
        ]);
        let is_standard = !name.unwrap().starts_with("lw:");
        let distinct = if is_standard && rng.bool() {
            "DISTINCT"
        } else {
            ""
        };
        let operand = rng.choice(["?a", "?a", "STR(?a)", "?a * 1"]).unwrap();
        let aggregate = format!("{}({distinct} {operand})", name.unwrap());
        value_count += results(&format!(
            "{{ SELECT ?case ({aggregate} AS ?result) {{ § VALUES (?case ?a) {{ {rows} }} }} GROUP BY ?case }}"
        ))
        .len();
    }
    assert!(value_count > 500, "only {value_count} groups had a value");
}

fn sample_values() -> Vec<Value> {
    let rows = samples()
        .into_iter()
        .zip(0..)
        .map(|(value, case)| format!("({case} {value})"));
    let body = format!("§ VALUES (?case ?result) {{ {} }}", String::from_iter(rows));
    results(&body).into_values().collect()
}

#[test]
fn the_fast_paths_agree_with_the_plain_operators() {
    use Operator::*;
    let values = sample_values();
    for operator in [
        SameTerm,
        Equal,
        Less,
        LessOrEqual,
        Greater,
        GreaterOrEqual,
        Add,
        Subtract,
        Multiply,
        Divide,
    ] {
        for (a, b) in values
            .iter()
            .flat_map(|a| values.iter().map(move |b| (a, b)))
        {
            let plain =
                apply(&operator, &[a, b].map(Value::to_expression_term), 0).map(Value::from);
            assert_eq!(binary(&operator, a, b), plain, "{a} {operator:?} {b}");
        }
    }
}

#[test]
fn the_orders_are_total_and_that_of_sparql_agrees_with_less_than() {
    let by_sparql = |a: &Value, b: &Value| total_order(&a.to_term(), &b.to_term());
    let mut values = sample_values();
    for order in [Value::cmp, by_sparql] {
        values.sort_by(order);
        for (index, a) in values.iter().enumerate() {
            for b in &values[index + 1..] {
                assert!(order(a, b).is_lt() && order(b, a).is_gt(), "{a} {b}");
            }
        }
    }
    for (index, a) in values.iter().enumerate() {
        for b in &values[index + 1..] {
            assert_ne!(
                binary(&Operator::Less, b, a),
                Some(Value::Boolean(true)),
                "{b} < {a}"
            );
        }
    }
}

#[test]
fn order_by_sorts_mixed_values_and_leaves_equal_ones_to_the_next_key() {
    let at = |rows: &str, keys: &str, offset: usize| {
        let sorted = format!("{{ VALUES (?result ?tie) {{ {rows} }} }} ORDER BY {keys}");
        let body = format!("§ {{ SELECT (0 AS ?case) ?result {sorted} OFFSET {offset} LIMIT 1 }}");
        results(&body).into_values().next().unwrap()
    };
    let mut sorted = sample_values();
    sorted.sort_by(|a, b| total_order(&b.to_term(), &a.to_term()));
    let mut rows = Vec::from_iter(
        sorted
            .iter()
            .zip(0..)
            .map(|(value, tie)| format!("({value} {tie})")),
    );
    Rng::with_seed(1).shuffle(&mut rows);
    for (offset, expected) in sorted.iter().enumerate() {
        assert_eq!(at(&rows.concat(), "DESC(?result) ?tie", offset), *expected);
    }
    let rows = "(2e0 1) (2 2) (2.0 3)";
    assert_eq!(at(rows, "?result ?tie", 0), Value::Double(2.0));
    assert_eq!(at(rows, "?result ?tie", 1), Value::Integer(2));
}

#[test]
fn constants_that_make_an_expression_fail_get_a_warning() {
    for (test, expected) in [
        (
            "REGEX(?result, '[0-9')",
            "REGEX with the pattern `[0-9` never has a value: unclosed character class",
        ),
        (
            "REGEX(?result, '(a)\\\\1')",
            "backreferences are not supported",
        ),
        (
            "REGEX(?result, ?case, 'g')",
            "REGEX never has a value: `g` is not one of the flags",
        ),
        (
            "REGEX(?result, '(a{999}){999}')",
            "it compiles to more than",
        ),
        ("REPLACE(?result, '^0*', ?case)", "matches the empty string"),
        ("REPLACE(?result, ?case, 'US$')", "must precede a digit"),
        (
            "?result > '2020-01-01'^^xsd:dateTime",
            "the xsd:dateTime `2020-01-01` is not valid",
        ),
        ("?result > 0.1234567890123456789", "has too many digits"),
        ("REPLACE(?result, '(a)', '$1', 'i') = 'a'^^:unit", ""),
    ] {
        let warnings = rule(&format!("?case :t ?result FILTER({test})"))
            .warnings()
            .join("\n");
        assert!(
            warnings.contains(expected) && warnings.is_empty() == expected.is_empty(),
            "{warnings}"
        );
    }
}

#[test]
fn a_full_evaluation_stops_at_the_memory_that_it_is_given() {
    let list = Vec::from_iter((0..100).map(|number| number.to_string())).join(" ");
    let product = format!("VALUES ?case {{ {list} }} VALUES ?result {{ {list} }}");
    let first = format!("{{ SELECT * {{ {product} }} ORDER BY ?case LIMIT 1 }}");
    for (body, row_count) in [(product, 10_000), (first, 1)] {
        let rule = rule(&body);
        let select = |spare_bytes| {
            let graph = crate::graph::LayeredGraph {
                context: &crate::Graph::default(),
                facts: None,
            };
            let (body, variables) = (rule.body.clone(), rule.template.variables.clone());
            crate::query::select::<Vec<_>>(
                body,
                variables,
                None,
                graph,
                Time::MIN,
                &mut 1_000_000,
                spare_bytes,
            )
        };
        assert_eq!(select(8 << 20).map(|rows| rows.len()), Ok(row_count));
        assert!(select(500_000).unwrap_err().contains("memory budget"));
    }
}
