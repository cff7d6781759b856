//! Tests of large models and of searches that reach a limit. Work is counted in steps, so no test
//! needs a clock.

use super::*;
use Language::{Ctl, Ltl};

fn chain(length: usize, is_ring: bool) -> Graph {
    let next = |at: usize| if is_ring { (at + 1) % length } else { at + 1 };
    turtle(&String::from_iter(
        (0..length).map(|at| format!(":s{at} :p :s{} .\n", next(at))),
    ))
}

fn within(graph: &Graph, language: Language, text: &str, steps_max: u64) -> Reply {
    ask_spec(
        graph,
        &Spec {
            steps_max,
            ..Spec::new(language, text)
        },
    )
}

#[test]
fn common_questions_take_steps_in_proportion_to_the_model() {
    const LENGTH: usize = 10_000;
    let graph = chain(LENGTH, false);
    for (language, text, expected_count) in [
        (Ctl, "EF (?x & EX EF :s9000)", 9000),
        (Ctl, "EF (?x & EX EX ?y)", LENGTH - 1),
        (Ctl, "EF (EX[:p] ?x & EX EX ?y)", LENGTH - 1),
        (Ctl, "AG (?x -> AF :s7)", 8),
        (Ctl, "AG (:s5 -> AX ?x)", 1),
        (Ltl, "G (?x -> F :s7)", 8),
    ] {
        let outcome = within(&graph, language, text, 2000 * LENGTH as u64).outcome;
        assert_eq!(
            (outcome.limit, outcome.answer_count),
            (None, expected_count as u64),
            "{text}"
        );
    }
    let ring = chain(LENGTH, true);
    let reply = within(&ring, Ltl, "F G !:s9", 2000 * LENGTH as u64);
    assert_eq!((reply.path.len(), reply.loop_start), (LENGTH, Some(0)));
    assert_eq!(reply.outcome.warnings, [""; 0]);
    assert!(reply.outcome.path_text.unwrap().contains("9920 more"));
}

#[test]
fn a_search_that_explodes_keeps_what_it_found_and_says_so() {
    let graph = chain(500, true);
    for (language, text, steps_max) in [
        (Ctl, "EF ?x & EF ?y & EF ?z", 1_000_000),
        (Ctl, "AG AF ?x & EF (?x & EX EF ?x)", 150_000),
        (Ltl, "G F ?x | F G :s1", 1_000_000),
        (
            Language::Sparql,
            "SELECT * { ?a ?b ?c . ?d ?e ?f . ?g ?h ?i }",
            1_000_000,
        ),
    ] {
        let short = within(&graph, language, text, steps_max);
        let limit = format!("the search stopped at the limit of {steps_max} steps;");
        assert!(short.outcome.limit.unwrap().starts_with(&limit), "{text}");
        let long = within(&graph, language, text, 3 * steps_max);
        assert!(
            !short.rows.is_empty() && long.rows.len() > short.rows.len(),
            "{text}"
        );
        assert!(long.rows.starts_with(&short.rows), "{text}");
    }
}

#[test]
fn a_verdict_is_never_guessed() {
    let graph = chain(500, true);
    let count =
        "ASK { { SELECT (COUNT(*) AS ?n) { ?a ?b ?c . ?d ?e ?f . ?g ?h ?i } } FILTER(?n > 0) }";
    for (language, text) in [
        (Ctl, "AG EF :s1"),
        (Ltl, "F G :s1 | G F :s2"),
        (Language::Sparql, count),
    ] {
        let outcome = within(&graph, language, text, 2000).outcome;
        assert_eq!((outcome.holds, outcome.answer_count), (None, 0), "{text}");
        assert!(outcome.asks_verdict && outcome.limit.unwrap().contains("no verdict"));
    }
}

#[test]
fn a_caller_can_stop_a_search() {
    let spec = Spec::new(Ctl, "EF ?x & EF ?y");
    let outcome = run(&chain(50, true), &spec, (0, 1), &mut |_| {
        ControlFlow::Break(())
    })
    .unwrap();
    assert_eq!((outcome.answer_count, outcome.limit), (1, None));
}
