//! Compares the checkers with the reference checker on seeded random models and formulas.

use fastrand::Rng;

use super::reference::{CTL, LTL, Reference, Run, Tree};
use super::*;

/// Returns each placeholder's number, in the order of the text.
fn placeholders(text: &str) -> Vec<usize> {
    let mut numbers = Vec::new();
    for number in text
        .split("?v")
        .skip(1)
        .map(|rest| rest[..1].parse().unwrap())
    {
        if !numbers.contains(&number) {
            numbers.push(number);
        }
    }
    numbers
}

/// Tries every combination of states, and returns the sorted rows that `holds` accepts.
fn tried_one_by_one(
    reference: &Reference,
    text: &str,
    holds: impl Fn(&[usize]) -> bool,
) -> Vec<String> {
    let mut choices = vec![([0; 3], Vec::new())];
    for number in placeholders(text) {
        let extend = |(values, names): &([usize; 3], Vec<String>), state: usize| {
            let mut values = *values;
            values[number] = state;
            (values, [names.clone(), vec![format!("s{state}")]].concat())
        };
        choices = choices
            .iter()
            .flat_map(|choice| reference.states.iter().map(|&state| extend(choice, state)))
            .collect();
    }
    let mut rows = Vec::from_iter(
        choices
            .iter()
            .filter(|it| holds(&it.0))
            .map(|it| it.1.join(" ")),
    );
    rows.sort();
    rows
}

fn assert_solutions(graph: &Graph, spec: &Spec, expected: &[String], context: &str) {
    let mut rows = ask_spec(graph, spec).rows;
    let shards = (0..3).flat_map(|index| ask_shard(graph, spec, (index, 3)).rows);
    assert_eq!(Vec::from_iter(shards), rows, "{context}");
    rows.sort();
    assert_eq!(rows, expected, "{context}");
}

/// Asserts that the reply's path is a path of the model, that it gives `tree` the value `sign`, and
/// that no shorter path does.
fn assert_shortest_evidence(
    reference: &Reference,
    tree: &Tree,
    sign: bool,
    reply: &Reply,
    context: &str,
) {
    let hidden = Vec::from_iter((reference.root > reference.size).then_some(reference.root));
    let shown = reply
        .path
        .iter()
        .map(|name| name[1..].parse::<usize>().unwrap());
    let run = Run {
        states: hidden.iter().copied().chain(shown).collect(),
        loop_start: reply.loop_start.map(|start| start + hidden.len()),
    };
    assert_eq!(run.states.first(), Some(&reference.root), "{context}");
    let closed = [
        &run.states[..],
        run.loop_start.map(|it| run.states[it]).as_slice(),
    ]
    .concat();
    let is_step = |pair: &[usize]| reference.next(pair[0]).contains(&pair[1]);
    assert!(closed.windows(2).all(is_step), "{context}");

    let length = |run: &Run| run.states.iter().filter(|&&it| it < reference.size).count();
    if run.loop_start.is_some() {
        assert!(reference.shows(tree, sign, &run, 0), "{context}");
    } else {
        for onward in reference
            .runs(&run.states, 2)
            .iter()
            .filter(|it| it.loop_start.is_some())
        {
            assert!(
                reference.shows(tree, sign, onward, 0),
                "{onward:?} {context}"
            );
        }
    }
    for other in reference.runs(&[reference.root], run.states.len().min(6)) {
        let is_rival = run.loop_start.is_some()
            || other.loop_start.is_none()
            || other.states.last() == Some(&reference.size);
        let is_better =
            is_rival && length(&other) < length(&run) && reference.shows(tree, sign, &other, 0);
        assert!(!is_better, "{other:?} {context}");
    }
}

#[test]
fn ctl_gives_the_reference_verdicts() {
    for seed in seeds(600) {
        let rng = &mut Rng::with_seed(seed);
        let (reference, tree) = (Reference::random(rng, 12), Tree::random(rng, 4, &CTL, 0));
        let reply = ask_spec(
            &turtle(&reference.text),
            &Reference::spec(Language::Ctl, tree.to_string()),
        );
        let expected = reference.label(&tree, &[]) >> reference.root & 1 == 1;
        assert_eq!(
            reply.outcome.holds,
            Some(expected),
            "seed {seed}: {tree} in {reference:?}"
        );
        assert_eq!(reply.outcome.state_count, reference.states.len());
    }
}

#[test]
fn ctl_paths_are_shortest_witnesses_and_counterexamples() {
    let mut loop_count = 0;
    for seed in seeds(1000) {
        let rng = &mut Rng::with_seed(seed);
        let (reference, tree) = (Reference::random(rng, 7), Tree::random_existential(rng, 3));
        let is_negated = rng.bool();
        let text = format!("{}{tree}", if is_negated { "!" } else { "" });
        let reply = ask_spec(
            &turtle(&reference.text),
            &Reference::spec(Language::Ctl, text),
        );
        if reply.outcome.holds != Some(is_negated) {
            let context = format!(
                "seed {seed}: {tree} in {reference:?}: {:?}",
                (&reply.path, reply.loop_start)
            );
            assert_shortest_evidence(&reference, &tree, true, &reply, &context);
            loop_count += usize::from(reply.loop_start.is_some());
        }
    }
    assert!(loop_count > 20, "{loop_count}");
}

#[test]
fn ltl_fails_with_a_shortest_counterexample_or_has_none() {
    let (mut holding_count, mut loop_count) = (0, 0);
    for seed in seeds(1000) {
        let rng = &mut Rng::with_seed(seed);
        let (reference, tree) = (Reference::random(rng, 6), Tree::random(rng, 3, &LTL, 0));
        let reply = ask_spec(
            &turtle(&reference.text),
            &Reference::spec(Language::Ltl, tree.to_string()),
        );
        let context = format!(
            "seed {seed}: {tree} in {reference:?}: {:?}",
            (&reply.path, reply.loop_start)
        );
        if reply.outcome.holds.unwrap() {
            let refutes = |run: &Run| reference.shows(&tree, false, run, 0);
            assert!(
                !reference.runs(&[reference.root], 5).iter().any(refutes),
                "{context}"
            );
            holding_count += 1;
        } else {
            assert_shortest_evidence(&reference, &tree, false, &reply, &context);
            loop_count += usize::from(reply.loop_start.is_some());
        }
    }
    assert!(
        holding_count > 100 && loop_count > 50,
        "{holding_count} {loop_count}"
    );
}

#[test]
fn ctl_placeholders_get_what_trying_each_state_gives() {
    for seed in seeds(900) {
        let rng = &mut Rng::with_seed(seed);
        // More than 64 states need more than one batch.
        let (size_max, count) = match seed % 30 {
            0 | 1 => (120, 1),
            2 => (50, 2),
            other => (7, 1 + other as usize % 3),
        };
        let reference = Reference::random(rng, size_max);
        let mut tree = Tree::random(rng, 3, &CTL, count);
        if rng.bool() {
            let both = Tree(
                "&".to_owned(),
                vec![Tree::random(rng, 2, &CTL, count), tree],
            );
            tree = Tree("EF".to_owned(), vec![both]);
        }
        let spec = Reference::spec(Language::Ctl, tree.to_string());
        if spec.text.contains('?') {
            let holds =
                |values: &[usize]| reference.label(&tree, values) >> reference.root & 1 == 1;
            let expected = tried_one_by_one(&reference, &spec.text, holds);
            let context = format!("seed {seed}: {tree} in {reference:?}");
            assert_solutions(&turtle(&reference.text), &spec, &expected, &context);
        }
    }
}

#[test]
fn ltl_placeholders_get_what_trying_each_state_gives() {
    for seed in seeds(300) {
        let rng = &mut Rng::with_seed(seed);
        let (reference, tree) = (
            Reference::random(rng, 6),
            Tree::random(rng, 3, &LTL, 1 + seed as usize % 2),
        );
        let (graph, spec) = (
            turtle(&reference.text),
            Reference::spec(Language::Ltl, tree.to_string()),
        );
        let holds = |values: &[usize]| {
            let filled = |text: String, at: usize| {
                text.replace(&format!("?v{at}"), &format!(":s{}", values[at]))
            };
            let text = (0..2).fold(spec.text.clone(), filled);
            ask_spec(&graph, &Reference::spec(Language::Ltl, text))
                .outcome
                .holds
                .unwrap()
        };
        if spec.text.contains('?') {
            let expected = tried_one_by_one(&reference, &spec.text, holds);
            assert_solutions(
                &graph,
                &spec,
                &expected,
                &format!("seed {seed}: {tree} in {reference:?}"),
            );
        }
    }
}

/// A tight limit also makes a search fall back from the forward pass to the bit-parallel checker.
#[test]
fn at_any_limit_the_answers_are_the_first_of_the_whole_ones() {
    let mut cut_count = 0;
    for seed in seeds(200) {
        let rng = &mut Rng::with_seed(seed);
        let (language, operators) = match seed % 2 {
            0 => (Language::Ctl, &CTL[..]),
            _ => (Language::Ltl, &LTL[..]),
        };
        let graph = turtle(&Reference::random(rng, 8).text);
        let tree = Tree::random(rng, 3, operators, seed as usize % 3);
        let mut spec = Reference::spec(language, tree.to_string());
        let whole = ask_spec(&graph, &spec);
        for power in 5..15 {
            spec.steps_max = rng.u64(1 << power..2 << power);
            let reply = ask_spec(&graph, &spec);
            if reply.outcome.limit.is_some() {
                assert!(whole.rows.starts_with(&reply.rows), "seed {seed}");
                assert_eq!(reply.outcome.holds, None, "seed {seed}");
                cut_count += usize::from(!reply.rows.is_empty());
            } else {
                assert_eq!(reply.rows, whole.rows, "seed {seed}");
                assert_eq!(reply.outcome.holds, whole.outcome.holds, "seed {seed}");
            }
        }
    }
    assert!(cut_count > 50, "{cut_count}");
}
