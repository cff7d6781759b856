//! Tests of the exported text that do not need SPIN, NuSMV or Graphviz.

use super::*;
use Language::{Ctl, Ltl, Stl};

pub const AWKWARD: &str =
    r#"'*/ oops /* \\', '"]; s9 [label="&lt;', '--\nLTLSPEC FALSE ??/', 'é\u0000'"#;

#[test]
fn users_text_stays_in_comments_and_labels() {
    let graph = turtle(&format!(":a :p {AWKWARD} ."));
    let spec = Spec::new(Ltl, "G !'*/ oops /* \\\\' # */\n");
    let promela = exported(&graph, &spec, Target::Promela).unwrap();
    let is_whole = |line: &str| line.matches("/*").count() == line.matches("*/").count();
    assert!(
        promela
            .lines()
            .all(|line| is_whole(line) && line.matches("*/").count() <= 1)
    );
    let nusmv = exported(&graph, &spec, Target::NuSmv).unwrap();
    assert_eq!(nusmv.matches("\nLTLSPEC").count(), 1);
    let dot = exported(&graph, &spec, Target::Dot).unwrap();
    assert!(
        dot.contains(r#"s2 [label="\"\\\"]; s9 [label=\\\"&amp;lt;\""];"#),
        "{dot}"
    );
}

#[test]
fn dot_shows_the_root_the_sink_and_the_predicates() {
    let dot = exported(
        &turtle(":a :p :c . :b :q :c ."),
        &Spec::new(Ctl, ""),
        Target::Dot,
    )
    .unwrap();
    for line in [
        r#"s4 [label="the virtual root", peripheries=2, style=dashed];"#,
        r#"s2 -> s1 [label=":q"];"#,
        "s1 -> s3 [style=dashed];",
    ] {
        assert!(dot.contains(line), "{dot}");
    }
}

#[test]
fn what_a_tool_cannot_check_is_refused() {
    let graph = turtle(":a :p :b .");
    for (language, text, target, cause) in [
        (Ctl, "EF ?x", Target::NuSmv, "no placeholders"),
        (Ctl, "AG EF :b", Target::Promela, "export it to nusmv"),
        (Stl, "Eventually :b", Target::Promela, "export its negation"),
        (
            Language::Sparql,
            "ASK {}",
            Target::Dot,
            "only a temporal formula",
        ),
        (
            Ltl,
            &(":a W ".repeat(40) + ":b"),
            Target::NuSmv,
            "exceeds the limit",
        ),
    ] {
        let error = exported(&graph, &Spec::new(language, text), target).unwrap_err();
        assert!(error.to_string().contains(cause), "{text}: {error}");
    }
}
