//! Tests details of the rules' semantics that the random rules do not cover.

use std::sync::atomic::{AtomicUsize, Ordering::Relaxed};

use leafward_engine::{Event, Reading, Sensor, Time, Value};
use leafward_protocol::{RuleSpec, Strategy};

use crate::for_seeds;
use crate::random_rule::random_rule;
use crate::world::{World, event_line, rule, seconds, sensor};

fn world() -> World {
    let sensors = vec![
        (1, sensor("a", "a", "t")),
        (
            2,
            Sensor {
                max_age: Some(seconds(10)),
                ..sensor("b", "b", "t")
            },
        ),
    ];
    World::new(&[0, 0], sensors, ":a :in :room . :b :in :room .")
}

fn readings(rows: &[(i64, &str, f64)]) -> Vec<Reading> {
    let reading = |(second, sensor, value): &(i64, &str, f64)| Reading {
        sensor: (*sensor).into(),
        time: Time::from_seconds(*second),
        value: Value::Double(*value),
    };
    rows.iter().map(reading).collect()
}

#[track_caller]
fn check(rules: &[RuleSpec], rows: &[(i64, &str, f64)], expected: &[&str]) {
    let (_, events) = world().replay(rules, &readings(rows));
    let lines: Vec<String> = events
        .iter()
        .map(|event| format!("{} on {}", event_line(event), event.node))
        .collect();
    assert_eq!(lines, expected);
}

#[test]
fn a_constant_matches_a_reading_by_value() {
    check(
        &[rule("dark", "?x a :Dark", "?x :t 0")],
        &[(0, "a", 0.0), (1, "a", 0.5)],
        &["0 raised dark x=:a on n1", "1 cleared dark x=:a on n1"],
    );
}

#[test]
fn count_skips_the_rows_on_which_its_expression_fails() {
    let count = "SELECT (COUNT(?t + 1) AS ?n) { ?x :in :room OPTIONAL { ?x :t ?t } }";
    // With a LIMIT, the rule is not evaluated incrementally.
    for limit in ["", "LIMIT 1"] {
        let body = format!("{{ {count} {limit} }} FILTER(?n > 0)");
        check(
            &[rule("heard", ":room :heard ?n", &body)],
            &[(0, "a", 1.0)],
            &["0 raised heard n=1 on n0"],
        );
    }
}

#[test]
fn a_timestamp_is_taken_on_raising_and_makes_no_new_conclusion() {
    let mut stamped = rule(
        "hot",
        "?x :hotSince ?at",
        "?x :t ?t FILTER(?t > 1) BIND(NOW() AS ?at)",
    );
    stamped.source.hold_for = seconds(3);
    let at = "at=\"1970-01-01T00:00:03Z\"^^<http://www.w3.org/2001/XMLSchema#dateTime>";
    let expected = [
        format!("3 raised hot {at} x=:a on n1"),
        format!("9 cleared hot {at} x=:a on n1"),
    ];
    check(
        &[stamped],
        &[(0, "a", 2.0), (5, "a", 3.0), (9, "a", 0.0)],
        &[&expected[0], &expected[1]],
    );
}

#[test]
fn minted_terms_are_new_for_each_raise_and_the_same_in_each_replay() {
    let rules = [rule(
        "alert",
        "[] :about ?x ; :id ?id",
        "?x :t ?t FILTER(?t > 1) BIND(UUID() AS ?id)",
    )];
    let rows = readings(&[(0, "a", 2.0), (1, "a", 3.0), (2, "a", 0.0), (3, "a", 2.0)]);
    let (_, events) = world().replay(&rules, &rows);
    let [first, cleared, second] = &events[..] else {
        panic!("{events:?}")
    };
    assert_eq!(first.conclusion, cleared.conclusion);
    assert_ne!(first.conclusion.value("id"), second.conclusion.value("id"));
    assert_ne!(
        first.conclusion.triples[0][0],
        second.conclusion.triples[0][0]
    );
    assert_ne!(first.id(), second.id());
    assert_eq!(events, world().replay(&rules, &rows).1);
}

#[test]
fn a_blank_node_in_a_conclusion_does_not_move_the_rules_that_read_it_up() {
    let rules = [
        rule("alert", "[] a :Alert ; :about ?x", "?x :t 2"),
        rule("reader", "?x a :Alerted", "?alert a :Alert ; :about ?x"),
    ];
    check(
        &rules,
        &[(0, "a", 2.0)],
        &["0 raised alert x=:a on n1", "0 raised reader x=:a on n1"],
    );
}

#[test]
fn a_filter_on_the_clock_fires_between_readings() {
    let age = "?o sosa:hasFeatureOfInterest ?x ; sosa:resultTime ?time BIND(NOW() - ?time AS ?age)";
    let stale = rule(
        "stale",
        "?x a :Stale",
        &format!("{age} FILTER(?age > \"PT1H\"^^xsd:dayTimeDuration)"),
    );
    // Thirty years pass, so the test would not finish if the rule were evaluated every second.
    check(
        &[stale],
        &[(0, "a", 1.0), (999_999_999, "a", 1.0)],
        &[
            "3601 raised stale x=:a on n1",
            "999999999 cleared stale x=:a on n1",
        ],
    );
    let night = rule("late", "?x a :Late", "?x :t ?t FILTER(HOURS(NOW()) = 1)");
    check(
        &[night],
        &[(0, "a", 1.0), (8000, "a", 1.0)],
        &[
            "3600 raised late x=:a on n1",
            "7200 cleared late x=:a on n1",
        ],
    );
}

#[test]
fn a_reading_that_comes_as_the_last_one_expires_leaves_no_gap() {
    let rows = [(0, "b", 1.0), (10, "b", 1.0), (30, "a", 1.0)];
    check(
        &[rule("alive", ":b a :Alive", ":b :t ?t")],
        &rows,
        &["0 raised alive on n2", "20 cleared alive on n2"],
    );
}

#[test]
fn each_observation_is_judged_at_its_own_sensor() {
    let (_, events) = world().replay(
        &[rule("high", "?o a :High", "?o sosa:hasSimpleResult 2")],
        &readings(&[(0, "a", 2.0), (1, "b", 2.0)]),
    );
    assert_eq!(
        events.iter().map(|event| &*event.node).collect::<Vec<_>>(),
        ["n1", "n2"]
    );
}

#[test]
fn a_rule_that_cannot_be_split_runs_higher_and_is_still_correct() {
    let top = rule(
        "top",
        "?x a :Top",
        "{ SELECT ?x { ?x :t ?t } ORDER BY DESC(?t) LIMIT 1 }",
    );
    check(
        &[top],
        &[(0, "a", 1.0), (1, "b", 2.0)],
        &[
            "0 raised top x=:a on n0",
            "1 cleared top x=:a on n0",
            "1 raised top x=:b on n0",
        ],
    );
    check(
        &[rule(
            "any",
            ":room :has ?p",
            "?x :in :room ; ?p ?v FILTER(?v > 1)",
        )],
        &[(0, "a", 2.0)],
        &["0 raised any p=:t on n0"],
    );
}

#[test]
fn readings_go_up_only_on_demand() {
    let rows = readings(&[(0, "a", 1.0), (1, "a", 2.0), (2, "b", 2.0)]);
    let crossings = |strategy| {
        world()
            .replay(
                &[RuleSpec {
                    strategy,
                    ..rule("hot", ":a a :Hot", ":a :t 2")
                }],
                &rows,
            )
            .0
            .traffic()
            .map(|traffic| traffic.to_parent.reading_count)
            .sum::<usize>()
    };
    assert_eq!(
        (crossings(Strategy::Complete), crossings(Strategy::Central)),
        (0, 2)
    );
}

#[test]
fn a_refused_rule_stops_no_other() {
    let rules = [
        rule("a", "?x a :A", "?x a :B"),
        rule("b", "?x a :B", "?x a :A"),
        rule("broken", "?x a :C", "?x"),
        rule("hot", "?x a :Hot", "?x :t 2"),
    ];
    let (replay, events) = world().replay(&rules, &readings(&[(0, "a", 2.0)]));
    let refused: Vec<bool> = replay
        .report()
        .rules
        .unwrap()
        .iter()
        .map(|rule| rule.refusal.is_some())
        .collect();
    assert_eq!((refused, events.len()), (vec![true, true, true, false], 1));
}

#[test]
fn a_construct_may_end_in_group_by_and_having() {
    let mut warm = rule("warm", "?room a :Warm", "?x :in ?room ; :t ?t");
    warm.source.text += " GROUP BY ?room HAVING(AVG(?t) > 2) # the mean";
    check(
        &[warm],
        &[(0, "a", 1.0), (1, "b", 4.0)],
        &["1 raised warm room=:room on n0"],
    );
}

#[test]
fn arithmetic_on_decimals_always_has_a_value() {
    let test =
        "BIND(IF(?t > 0, 0, 1) AS ?zero) FILTER(?zero / 1.5 = 0 && (?zero + 1) / 3 * 1.5 > 0.49)";
    for body in [":a :t ?t", "{ SELECT ?t { :a :t ?t } LIMIT 1 }"] {
        check(
            &[rule("r", ":a a :Sound", &format!("{body} {test}"))],
            &[(0, "a", 1.0)],
            &["0 raised r on n1"],
        );
    }
}

#[test]
fn a_value_that_the_clock_only_helps_to_choose_is_part_of_the_conclusion() {
    let state = rule(
        "r",
        ":a :state ?s",
        ":a :t ?t BIND(IF(?t > 1 && HOURS(NOW()) < 1, :hot, :ok) AS ?s)",
    );
    let lines = [
        "0 raised r s=:hot",
        "5 cleared r s=:hot",
        "5 raised r s=:ok",
        "9 cleared r s=:ok",
        "9 raised r s=:hot",
        "3600 cleared r s=:hot",
        "3600 raised r s=:ok",
    ];
    let lines = lines.map(|line| format!("{line} on n1"));
    check(
        &[state],
        &[
            (0, "a", 2.0),
            (5, "a", 0.0),
            (9, "a", 2.0),
            (4000, "a", 2.0),
        ],
        &lines.each_ref().map(String::as_str),
    );
}

#[test]
fn rules_that_only_appear_to_form_a_cycle_are_run() {
    let of_class = |name, class| {
        rule(
            name,
            &format!("?x a {class}"),
            ":a :t 2 . ?x :in :room ; :t 2 FILTER NOT EXISTS { ?x a/rdfs:subClassOf* :Spare }",
        )
    };
    check(
        &[of_class("p", ":P"), of_class("q", ":Q")],
        &[(0, "a", 2.0)],
        &["0 raised p x=:a on n1", "0 raised q x=:a on n1"],
    );
    let mean = rule(
        "mean",
        "?whole :t ?mean",
        "{ SELECT ?whole (AVG(?t) AS ?mean) { ?x :in ?whole ; :t ?t } GROUP BY ?whole }",
    );
    check(
        &[mean],
        &[(0, "a", 1.0), (0, "b", 2.0)],
        &["0 raised mean mean=1.5 whole=:room on n0"],
    );
}

#[test]
fn a_subject_that_a_reading_chooses_is_still_placed_low() {
    let chosen = rule(
        "r",
        "?y a :Chosen",
        "?x :in ?room ; :t ?t BIND(IF(?t > 1, ?x, ?room) AS ?y)",
    );
    check(
        &[chosen],
        &[(0, "a", 2.0), (1, "b", 0.0)],
        &["0 raised r y=:a on n1", "1 raised r y=:room on n0"],
    );
}

#[test]
fn likely_mistakes_get_a_warning() {
    let warnings = |spec: RuleSpec| {
        world()
            .replay(&[spec], &[])
            .0
            .report()
            .rules
            .unwrap()
            .remove(0)
            .warnings
            .iter()
            .map(ToString::to_string)
            .collect::<Vec<_>>()
    };
    let mut windowed = rule(
        "r",
        "?x a :Hot",
        "?x :t ?t FILTER NOT EXISTS { :b :t ?u FILTER(?u > ?t) }",
    );
    assert_eq!(warnings(windowed.clone()), [""; 0]);
    windowed.source.window = Some(seconds(5));
    assert!(warnings(windowed)[0].starts_with("its window has no effect"));
    assert!(
        warnings(rule("r", "?x a :Hot", "?x :t ?t { FILTER(?t > 1) }"))[0]
            .contains("uses ?t, which is never bound there")
    );
}

#[test]
fn a_value_that_stays_over_its_limit_still_counts_where_more_than_the_filter_reads_it() {
    let rows = [(0, "a", 3.0), (1, "b", 3.0), (2, "a", 4.0), (3, "a", 1.0)];
    let hot = "?x :t ?t FILTER(?t > 2)";
    let counted = |count: &str, body: &str| {
        let body = format!("{{ SELECT ({count} AS ?n) {{ {body} }} }} FILTER(?n = 2)");
        [rule("two", ":room a :Two", &body)]
    };
    let while_apart = ["2 raised two on n0", "3 cleared two on n0"];
    let values = format!("{{ SELECT DISTINCT ?t {{ {hot} }} }}");
    check(&counted("COUNT(*)", &values), &rows, &while_apart);
    check(&counted("COUNT(DISTINCT ?t)", hot), &rows, &while_apart);
    let while_hot = ["1 raised two on n0", "3 cleared two on n0"];
    check(&counted("COUNT(*)", hot), &rows, &while_hot);
}

#[test]
fn a_reading_that_does_not_change_the_filters_result_still_postpones_its_expiry() {
    check(
        &[rule("hot", "?x a :Hot", "?x :t ?t FILTER(?t > 2)")],
        &[(0, "b", 3.0), (8, "b", 4.0), (30, "a", 0.0)],
        &["0 raised hot x=:b on n2", "18 cleared hot x=:b on n2"],
    );
}

#[test]
fn a_rule_that_is_said_never_to_match_gives_no_event() {
    let warned_count = AtomicUsize::new(0);
    for_seeds(150, |rng| {
        let world = World::random(rng);
        let rules = Vec::from_iter((0..3).map(|number| random_rule(rng, number)));
        let (replay, events) = world.replay(&rules, &world.random_readings(rng, 20));
        for (rule, report) in rules.iter().zip(replay.report().rules.unwrap()) {
            let warnings = Vec::from_iter(report.warnings.iter().map(ToString::to_string));
            assert!(!warnings.concat().contains("not checked"), "{warnings:?}");
            // In these, a pattern may never match while the rule does.
            let text = &rule.source.text;
            let has_choice = ["UNION", "OPTIONAL", "MINUS", "EXISTS", "SELECT"]
                .iter()
                .any(|word| text.contains(word));
            if warnings.concat().contains("can never") && !has_choice {
                let is_own = |event: &&Event| event.conclusion.rule == rule.source.name;
                assert_eq!(events.iter().find(is_own), None, "{text} {warnings:?}");
                warned_count.fetch_add(1, Relaxed);
            }
        }
    });
    assert!(warned_count.into_inner() > 5);
}
