//! One small example for each documented behaviour of temporal formulas.

use super::*;
use Language::{Ctl, Ltl, Stl};

const NOVEL: &str = r#"
    :Book a :Novel ; :author :Hugo ; :year 1874 .
    :Hugo :born "February 26, 1802" ; :place :Besançon ."#;

#[test]
fn the_papers_wording_gives_its_published_answers() {
    let graph = turtle(NOVEL);
    assert_eq!(
        ask(&graph, Stl, "Eventually (:Book -> Next ?x)").rows,
        ["Novel", "Hugo", "1874"]
    );
    let born = r#"eventually (?x → next :Besançon ∧ ?x → next "February 26, 1802")"#;
    assert_eq!(ask(&graph, Stl, born).rows, ["Hugo"]);
    let reply = ask(&graph, Stl, "! Eventually (:Book -> Next Next :Besançon)");
    assert_eq!(reply.outcome.holds, Some(false));
    assert_eq!(reply.path, ["Book", "Hugo", "Besançon"]);
    let implication = ask(&graph, Stl, "Always (:Hugo -> Eventually :Besançon)");
    assert_eq!(implication.outcome.holds, Some(true));
    assert_eq!(implication.outcome.warnings, [""; 0]);
}

#[test]
fn answers_have_the_documented_json_shape() {
    let graph = turtle(
        ":a :p :b . :b :p :c . :c :p :b . :c :q 1.5, true, 7, 'x'@en, _:n, 'INF'^^<http://www.w3.org/2001/XMLSchema#double> .",
    );
    let lines = |language, text| {
        let mut lines = String::new();
        let mut add = |answer| {
            lines += &serde_json::to_string(&answer).unwrap().replace(EX, "");
            ControlFlow::Continue(())
        };
        run(&graph, &Spec::new(language, text), (0, 1), &mut add).unwrap();
        lines
    };
    assert_eq!(
        lines(Ltl, "F G !:b"),
        r#"{"holds":false,"path":["a","b","c"],"loopStart":1}"#
    );
    assert_eq!(lines(Ctl, "AG EX true"), r#"{"holds":true,"path":[]}"#);
    assert_eq!(lines(Ctl, "?z & EX ?a"), r#"{"values":{"z":"a","a":"b"}}"#);
    let values = ["1.5", "true", "7", "\"x\"", "\"_:n\"", "\"INF\""];
    let expected = values.map(|value| format!(r#"{{"values":{{"v":{value}}}}}"#));
    assert_eq!(lines(Ctl, "EF EX[:q] ?v"), expected.concat());
}

#[test]
fn the_root_is_elected_and_neither_it_nor_the_sink_is_an_answer() {
    let graph = turtle(":z :p :y . :y :p :z , :end . :m :p :end .");
    assert_eq!(ask(&graph, Ctl, "?x").rows, [""; 0]);
    assert_eq!(ask(&graph, Ctl, "EX ?x").rows, ["y", "m"]);
    assert_eq!(ask(&graph, Ctl, "EF (:end & EX ?x)").rows, [""; 0]);
    assert_eq!(ask(&graph, Ctl, "EF :end").path, ["y", "end"]);
    let ring = turtle(":b :p :a1 . :a1 :p :a . :a :p :b .");
    assert_eq!(ask(&ring, Ctl, "?x").rows, ["a1"], "`1` comes before `>`");
    let ring = turtle("_:a :p :z . :z :p _:a .");
    assert_eq!(ask(&ring, Ctl, "?x").rows, ["z"], "`<` comes before `_`");
}

#[test]
fn a_class_holds_whatever_is_followed() {
    let mut spec = Spec::new(Ctl, "EF (?x & is :Novel & EX ?y)");
    spec.follow = vec![":author".to_owned()];
    let reply = ask_spec(&turtle(NOVEL), &spec);
    assert_eq!(reply.rows, ["Book Hugo"]);
    assert_eq!(
        (reply.outcome.state_count, reply.outcome.transition_count),
        (2, 1)
    );
}

#[test]
fn names_that_cannot_be_meant_get_a_warning_with_the_nearest() {
    let graph = turtle(NOVEL);
    for (text, follow, expected) in [
        (
            "EF :Besancon",
            None,
            ":Besancon is not in the graph; the nearest is :Besançon",
        ),
        (
            "EF '1874'",
            None,
            "\"1874\" is not in the graph; the nearest is 1874",
        ),
        (
            "EF <urn:x:Hugo>",
            None,
            "<urn:x:Hugo> is not in the graph; the nearest is :Hugo",
        ),
        (
            "EF is :novel",
            None,
            ":novel is not in the graph; the nearest is :Novel",
        ),
        (
            "EF is :Hugo",
            None,
            "nothing in the graph is a :Hugo; the nearest is :Novel",
        ),
        (
            "EX[:autor] true",
            None,
            ":autor is not in the graph; the nearest is :author",
        ),
        ("EF 1874", Some(":author"), "`follow` leaves out 1874"),
        (
            "EX[:year] true",
            Some(":author"),
            "`follow` leaves out :year",
        ),
        (
            "false",
            Some(":plaice"),
            ":plaice is not in the graph; the nearest is :place",
        ),
    ] {
        let mut spec = Spec::new(Ctl, text);
        spec.follow.extend(follow.map(str::to_owned));
        let outcome = ask_spec(&graph, &spec).outcome;
        assert_eq!(
            (outcome.holds, &*outcome.warnings[0]),
            (Some(false), expected)
        );
    }
}

#[test]
fn a_formula_that_holds_vacuously_gets_a_warning() {
    let graph = turtle(NOVEL);
    for (language, text, expected) in [
        (
            Ctl,
            "AG (:Hugo & 1874 -> AF :Book)",
            "`:Hugo & 1874` is false wherever it matters",
        ),
        (
            Ltl,
            "G (:Hugo & 1874 -> F G :Book)",
            "`F G :Book` does not affect the result",
        ),
        (Ctl, "EF (:Book -> EX ?x)", "write `&`, not `->`"),
        (Ctl, "EF (:Book -> EX :Hugo)", "write `&`, not `->`"),
        (
            Ctl,
            "AX[:place] :Hugo",
            "`:Hugo` does not affect the result",
        ),
        (Ltl, "G :Hugo -> F :Hugo", "true of every graph"),
    ] {
        let warnings = ask(&graph, language, text).outcome.warnings.concat();
        assert!(
            warnings.contains("vacuously") && warnings.contains(expected),
            "{text}: {warnings}"
        );
    }
    for (language, text) in [
        (Ctl, "AG (is :Novel -> EX[:author] :Hugo)"),
        (Ctl, "EF (:Book & EX ?x)"),
        (Ltl, "G (:Hugo -> X !:Book) -> F G !:Hugo & :Book & false"),
        (Ltl, "G (:Hugo -> X (:Besançon | 'February 26, 1802'))"),
    ] {
        assert_eq!(
            ask(&graph, language, text).outcome.warnings,
            [""; 0],
            "{text}"
        );
    }
}

#[test]
fn a_path_is_drawn_with_its_predicates_its_loop_and_text_as_text() {
    let graph = turtle(":a :p :b . :b a :Hub ; :q :c . :c :p :b ; :says '<script>&\\u001b' .");
    let outcome = ask(&graph, Ltl, "F G !:c").outcome;
    let lines = ":a\n-[:p]-> :b  a :Hub\n-[:q]-> :c\n-[:p]-> :b, and round again";
    assert_eq!(outcome.path_text.unwrap(), lines);
    assert!(outcome.picture.unwrap().0.contains("loops back to state 2"));

    let outcome = ask(&graph, Ctl, "EF EX[:says] true").outcome;
    assert!(!outcome.path_text.unwrap().contains('\u{1b}'));
    let picture = ask(&graph, Ctl, "EF '<script>&\\u001b'")
        .outcome
        .picture
        .unwrap()
        .0;
    assert!(picture.contains("&lt;script&gt;&amp;") && !picture.contains("<script"));
    let mut reader = quick_xml::Reader::from_str(&picture);
    while reader.read_event().unwrap() != quick_xml::events::Event::Eof {}
}
