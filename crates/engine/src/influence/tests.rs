//! Tests that the analysis of a rule with many branches stays small and still finds its groups.

use std::time::Duration;

use spargebra::algebra::{Function, GraphPattern};

use super::*;
use crate::{Language, RuleSource, ValueType};

const MACHINE_COUNT: usize = 12;
const PART_COUNT: usize = 24;

fn rule(name: &str, template: &str, body: &str) -> Rule {
    let source = RuleSource {
        name: name.into(),
        version: 1,
        language: Language::Sparql,
        text: format!("CONSTRUCT {{ {template} }} WHERE {{ {body} }}"),
        prefixes: Arc::new([(String::new(), "urn:".to_owned())].into()),
        hold_for: Duration::ZERO,
        alarm: Default::default(),
        window: None,
    };
    Rule::parse(source).unwrap()
}

/// Analyzes rules on machines that have a sensor for each of `:p0`, `:p1` and so on, and as many
/// parts in the context. The sensors of the last property are confined.
fn analyzed(rules: &[&Rule]) -> Vec<Result<Influence, Refusal>> {
    let (mut sensors, mut turtle) = (Vec::new(), String::new());
    for machine in 0..MACHINE_COUNT {
        for part in 0..PART_COUNT {
            turtle += &format!(
                ":m{machine} a :Machine ; :limit 5 ; :has{part} :m{machine}-{part} ; :has :m{machine}-{part} .\n"
            );
            sensors.push(Arc::new(Sensor {
                name: format!("m{machine}-{part}").into(),
                feature: Value::iri(format!("urn:m{machine}")),
                property: Value::iri(format!("urn:p{part}")),
                value_type: ValueType::Number,
                max_age: None,
                missing: Vec::new(),
                confined_to: (part == PART_COUNT - 1).then(|| "hall".into()),
                facts: Vec::new(),
                decoding: None,
            }));
        }
    }
    let context = Context::parse(vec![turtle], [(String::new(), "urn:".to_owned())].into());
    analyze(&context.unwrap(), &sensors, rules)
}

/// Repeats `text` for each part, with the part's number in place of `#`.
fn each(text: &str, separator: &str) -> String {
    let numbered = (0..PART_COUNT).map(|part| text.replace('#', &part.to_string()));
    Vec::from_iter(numbered).join(separator)
}

fn influence_of(template: &str, body: &str) -> Influence {
    let rule = rule(
        "r",
        template,
        &format!("?x a :Machine ; :limit ?limit . {body}"),
    );
    analyzed(&[&rule]).remove(0).unwrap()
}

#[test]
fn a_rule_with_many_branches_has_a_group_with_its_own_sensors_for_each_machine() {
    for (branch, test) in [
        ("OPTIONAL { ?x :p# ?v# }", "?v# > 5"),
        ("OPTIONAL { ?x :has# ?part# ; :p# ?v# }", "?v# > 5"),
        ("OPTIONAL { ?x :has# ?part# ; :p# ?v# }", "BOUND(?part#)"),
        (
            "OPTIONAL { ?x :p# ?v# FILTER(?x != :a || HOURS(NOW()) > 5) }",
            "?v# > 5",
        ),
        (
            "OPTIONAL { ?x :p# ?v# FILTER(EXISTS { ?x :p# ?w# FILTER(?w# > ?limit) }) }",
            "?v# > 5",
        ),
        ("?x :p# ?v# BIND(IF(?v# > 5, 1, 0) AS ?high#)", "?high# = 1"),
        (
            "{ ?x :p# ?v# } UNION { ?x :p0 ?w# }",
            "?v# > ?w# || ?v# > 5",
        ),
        (
            "{ ?x :p# [] BIND(:a AS ?k#) } UNION { ?x :p0 [] BIND(:b AS ?k#) }",
            "?k# = :a",
        ),
    ] {
        let filter = format!("FILTER({})", each(test, " || "));
        let influence = influence_of("?x a :Faulty", &(each(branch, " ") + &filter));
        assert_eq!(influence.obstacle, None, "{branch}");
        let groups = &influence.assignment.groups;
        assert_eq!(groups.len(), MACHINE_COUNT, "{branch}");
        for group in groups {
            let prefix = format!("{}-", &group.key[0].as_iri().unwrap()["urn:".len()..]);
            let own = group
                .sensors
                .iter()
                .filter(|sensor| sensor.name.starts_with(&prefix));
            assert_eq!(
                (own.count(), group.sensors.len()),
                (PART_COUNT, PART_COUNT),
                "{branch}"
            );
        }
    }
}

#[test]
fn widening_keeps_the_variables_that_identify_things() {
    let optionals = each("OPTIONAL { ?x :p# ?v# }", " ");
    let body = format!(
        "OPTIONAL {{ ?x :has ?part ; :p0 [] }} {optionals} FILTER({})",
        each("?v#", "||")
    );
    let groups = influence_of("?part a :Suspect", &body).assignment.groups;
    assert_eq!(groups.len(), MACHINE_COUNT * PART_COUNT);
}

#[test]
fn widening_does_not_hide_a_confined_value() {
    let optionals = each("OPTIONAL { ?x :p# ?v# }", " ");
    let copies = |expression: &str| {
        // The confined sensor is also read first, so that its variable is among the first widened.
        let first = format!("OPTIONAL {{ ?x :p{} ?secret }}", PART_COUNT - 1);
        let body = format!(
            "{first} {optionals} BIND({expression} AS ?shown) FILTER({})",
            each("?v#", "||")
        );
        let influence = influence_of("?x :shows ?shown", &body);
        assert_eq!(influence.obstacle, None);
        influence.copied_confined_sensor.is_some()
    };
    assert!(copies("?secret"));
    assert!(copies("COALESCE(?v0, ?secret)"));
    assert!(copies("COALESCE(IF(?v0 > 1, ?secret, 0), 0)"));
    assert!(!copies("COALESCE(?v0, ?secret > 1)"));
}

#[test]
fn an_aggregate_that_selects_a_confined_value_copies_it() {
    let copies = |aggregate: &str, part: usize, limit: &str| {
        let body = format!(
            "{{ SELECT ?x ({aggregate} AS ?shown) {{
                ?o sosa:hasFeatureOfInterest ?x ; sosa:observedProperty :p{part} ; sosa:hasSimpleResult ?v
            }} GROUP BY ?x {limit} }}"
        );
        influence_of("?x :shows ?shown", &body)
            .copied_confined_sensor
            .is_some()
    };
    for aggregate in [
        "lw:first(?o)",
        "lw:last(?o)",
        "lw:previous(?o)",
        "lw:median(?v)",
        "lw:p99(?v)",
    ] {
        assert!(copies(aggregate, PART_COUNT - 1, ""), "{aggregate}");
        assert!(copies(aggregate, PART_COUNT - 1, "LIMIT 5"), "{aggregate}");
        assert!(!copies(aggregate, 0, ""), "{aggregate}");
    }
    for aggregate in ["lw:rate(?o)", "lw:stddev(?v)", "(lw:last(?o) > 5)"] {
        assert!(!copies(aggregate, PART_COUNT - 1, ""), "{aggregate}");
    }
}

#[test]
fn a_panic_refuses_only_its_rule_and_ends_only_its_query() {
    let broken = |name: &str, body: &str| {
        let mut rule = rule(name, &format!("?x a :{name}"), body);
        // No text parses to a call without its operand, so spareval does not check for one.
        rule.body = GraphPattern::Filter {
            expr: Expression::FunctionCall(Function::Str, Vec::new()),
            inner: rule.body.into(),
        };
        rule
    };
    let sound = rule("sound", "?x a :Hot", "?x :p1 ?v");
    let results = analyzed(&[&broken("planned", "?x :p0 ?v"), &sound]);
    assert!(
        matches!(results[0], Err(Refusal::Failure(_))),
        "{:?}",
        results[0]
    );
    assert_eq!(
        results[1].as_ref().unwrap().assignment.groups.len(),
        MACHINE_COUNT
    );

    let graph = crate::graph::LayeredGraph {
        context: &crate::Graph::default(),
        facts: None,
    };
    let body = broken("queried", "?x :p0 ?v").body;
    let outcome = crate::query::select::<Vec<_>>(
        body,
        Vec::new(),
        None,
        graph,
        crate::Time::MIN,
        &mut 1000,
        1000,
    );
    assert!(outcome.unwrap_err().starts_with("a bug in Leafward"));
}
