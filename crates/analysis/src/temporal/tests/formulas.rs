//! Tests of parsing formulas, and of the errors in them.

use super::*;
use Language::{Ctl, Ltl, Stl};

#[test]
fn an_error_has_its_place_and_its_cause() {
    for (language, text, marked, cause) in [
        (Ctl, "AG (:é -> EF :b", "(", "has no `)`"),
        (Ctl, "AG :é)", ")", "closes nothing"),
        (Ctl, "AG (:a :b)", ":b", "missing before it"),
        (Ctl, "AG (:a and :b)", "and", "write `&`"),
        (Ctl, "G :a", "G", "`AG` for all paths"),
        (Ctl, ":a U :b", "U", "E[a U b]"),
        (Ctl, "E[:a W :b]", "W", "expected `U`"),
        (Ctl, "ag :a", "ag", "did you mean `AG`"),
        (Ctl, "EX[?p] :a", "?p", "only for a state"),
        (Ctl, "EF is 'x'", "'x'", "needs a class"),
        (Ctl, "EF ?", "?", "needs a name"),
        (Ctl, "EF \"open", "\"", "has no closing quote"),
        (Ctl, "EF http://x/y", "http://x/y", "between < and >"),
        (Ctl, "EF <a b>", "<", "has no `>`"),
        (Ctl, "EF 2026-01-01", "2026-01-01", "not a number"),
        (Ctl, "EF Besançon", "Besançon", "with its prefix"),
        (Ctl, "EF & :a", "&", "expected a formula"),
        (Ctl, ":a ->", "", "ends too early"),
        (Ctl, " ", "", "empty"),
        (Ltl, "AG :a", "AG", "belongs to ctl"),
        (Ltl, "X[:p] :a", "[", "only ctl"),
        (
            Stl,
            "Eventualy :a",
            "Eventualy",
            "did you mean `Eventually`",
        ),
    ] {
        let error = validate(&Spec::new(language, text)).expect_err(text);
        assert_eq!(
            &text[error.offset..][..error.length],
            marked,
            "{text}: {error}"
        );
        assert!(error.message.contains(cause), "{text}: {error}");
    }
}

#[test]
fn an_unknown_prefix_is_an_error_only_once_the_input_is_known() {
    let mut spec = Spec::new(Ctl, "EF rdff:a");
    assert_eq!(validate(&spec), Ok(()));
    let error_of =
        |spec: &Spec| run(&turtle(""), spec, (0, 1), &mut |_| unreachable!()).unwrap_err();
    assert_eq!((error_of(&spec).offset, error_of(&spec).length), (3, 6));
    let message = error_of(&spec).message;
    assert!(message.starts_with("unknown prefix `rdff:`; did you mean `rdf:`? If not, add it"));
    spec.follow = vec!["a".to_owned(), "brick:feeds".to_owned()];
    assert_eq!(error_of(&spec).field, Field::Follow(1));
}

#[test]
fn connectives_bind_as_usual() {
    let graph = turtle(":a :p :b . :b :p :c .");
    for (language, text, expected) in [
        (Ctl, "true | true & false", true),
        (Ctl, "false -> false -> false", true),
        (Ctl, "true | false -> false", false),
        (Ctl, "false -> false <-> false", false),
        (Ctl, "!:a & false", false),
        (Ctl, "EX :b & :a", true),
        (Ctl, "E[:a | :b U :c]", true),
        (Ctl, ":a->EX:b", false),
        (Ltl, ":a & true U :c", true),
        (Ltl, ":a U false U :b", true),
        (Ltl, "[]<>!:a && FG ~:c # a comment", true),
    ] {
        let mut spec = Spec::new(language, text);
        spec.prefixes
            .insert("EX".to_owned(), "urn:other:".to_owned());
        assert_eq!(
            ask_spec(&graph, &spec).outcome.holds,
            Some(expected),
            "{text}"
        );
    }
}

#[test]
fn terms_are_written_as_in_turtle() {
    let terms = r#":x-1.y, :a\/b, :3d, <urn:é>, -5, 1.50, 1e3, 'say "hi"'@en-GB, "a\nb", "1"^^:t, "a->b", _:n"#;
    let graph = turtle(&format!(":s :p {terms} ."));
    for term in terms.split(", ") {
        assert_eq!(
            ask(&graph, Ctl, &format!("EX ({term}&true)")).path.len(),
            2,
            "{term}"
        );
    }
}

#[test]
fn the_deepest_and_longest_formulas_are_answered_and_larger_ones_refused() {
    let graph = turtle(":a :p :a, :b .");
    let nested =
        |start: &str, count: usize| format!("{}:b{}", start.repeat(count), ")".repeat(count));
    for (language, text) in [
        (Ctl, nested("(", 200)),
        (Ctl, nested("(:a <-> EX ", 66)),
        (Ctl, format!("{}?x", "AG EX ".repeat(100))),
        (Ltl, format!("{}:b", "X ".repeat(200))),
        (Ltl, format!("{}:b", ":a W ".repeat(200))),
        (Ctl, format!("{}:b", "EX :a & ".repeat(8000))),
    ] {
        let mut spec = Spec::new(language, text);
        spec.steps_max = 300_000;
        let outcome = ask_spec(&graph, &spec).outcome;
        assert!(outcome.answer_count > 0 || outcome.limit.is_some() || spec.text.contains('?'));
    }
    let error_of = |text: String| validate(&Spec::new(Ctl, text)).unwrap_err().message;
    assert!(error_of(nested("(", 20_000)).contains("more than 200 deep"));
    assert!(error_of("!".repeat(20_000)).contains("more than 200 deep"));
    assert!(error_of(":a -> ".repeat(5_000)).contains("more than 200 deep"));
    assert!(error_of(" ".repeat(70_000)).contains("the limit is 65536"));
    assert!(error_of((0..17).map(|it| format!("?v{it} &")).collect()).contains("16 placeholders"));
}

#[test]
fn no_mutation_of_a_formula_panics() {
    let graph = turtle(":a :p :b, 1 . :b a :C ; :p :a .");
    let originals = [
        (
            Ctl,
            r#"AG (is :C -> E[?x U "é\"x"@fr] | !EX[:p] <urn:a> <-> 1.5e3)"#,
        ),
        (Ltl, "GF (:a W X '1'^^xsd:int) R (?y U :b\\-)"),
        (Stl, "Always (?x → Next Eventually (:b -> _:n))"),
        (
            Language::Sparql,
            "SELECT ?é { ?é :p+ [] FILTER(STRLEN('1') > 0) }\nLIMIT 3",
        ),
    ];
    let targets = [Target::Promela, Target::NuSmv, Target::Dot];
    for (language, original) in originals {
        let inputs = (
            leafward_mutation::damaged(&[original], "^^|@|?| U "),
            0..targets.len(),
        );
        let accepted = leafward_mutation::check(750, inputs, |(input, target)| {
            let spec = Spec::new(language, input.text());
            if let Ok(model) = exported(&graph, &spec, targets[target]) {
                let is_plain = |c: char| c == '\n' || !c.is_control();
                assert!(model.chars().all(is_plain), "{model}");
            }
            let outcome = run(&graph, &spec, (0, 1), &mut |_| ControlFlow::Continue(()));
            if let Err(error) = &outcome {
                let marked = spec.text.get(error.offset..error.offset + error.length);
                assert!(marked.is_some(), "{error:?}");
            }
            outcome.is_ok()
        });
        assert!(accepted > 0.034, "{original}: {accepted}");
    }
}
