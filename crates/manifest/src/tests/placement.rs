//! Tests SHACL rules, and the errors that simulating the placement finds.

use leafward_engine::{Delivery, Language};
use leafward_protocol::Strategy;

use super::{RULE, check, edited, load_bytes};

const SHACL: &str = r#"shacl: |
    @prefix sh: <http://www.w3.org/ns/shacl#> .
    f:HotShape a sh:NodeShape ;
      sh:targetSubjectsOf f:heat ;
      sh:rule [ a sh:SPARQLRule ; sh:construct """
        CONSTRUCT { $this a f:Hot }
        WHERE { $this f:heat ?t }""" ] .
"#;

fn with_shacl(shacl: &str) -> String {
    edited(&[(&RULE[RULE.find("construct:").unwrap()..], shacl)])
}

#[test]
fn language_strategy_and_delivery_reach_the_root() {
    let loaded =
        load_bytes((with_shacl(SHACL) + "  strategy: lowest\n  delivery: hopByHop\n").as_bytes());
    assert_eq!(loaded.diagnostics, []);
    let rule = &loaded.systems[0].1.rules[0];
    assert_eq!(
        (rule.source.language, rule.strategy, rule.delivery),
        (Language::Shacl, Strategy::Lowest, Delivery::HopByHop)
    );
}

#[test]
fn an_error_in_shacl_is_shown_inside_the_turtle() {
    check(
        &with_shacl(&SHACL.replace("Of f:heat", "Of §g:heat")),
        &["spec.shacl"],
    );
    check(
        &with_shacl(&SHACL.replace("$this f:heat", "$this §g:heat")),
        &["spec.shacl"],
    );
}

#[test]
fn the_roots_refusal_is_an_error() {
    let confined = ("property: f:heat", "property: f:heat, confinedTo: hall");
    check(&edited(&[confined]), &[]);
    check(
        &edited(&[confined, ("construct:", "strategy: central\n  §construct:")]),
        &["confined"],
    );
    let full = ("parent: cloud", "parent: cloud\n      maxRules: 0");
    check(&edited(&[full]), &[]);
    check(
        &edited(&[full, ("name: cloud", "{name: cloud, maxRules: §many}")]),
        &["expected a whole number"],
    );
    check(
        &edited(&[
            full,
            ("name: cloud", "{name: cloud, maxRules: 0}"),
            ("construct:", "§construct:"),
        ]),
        &["error"],
    );
}

#[test]
fn what_lowest_would_miss_is_a_warning() {
    // The hall has both properties, so `lowest` places the rule there, and the rule never joins the
    // yard's limit with the hall's heat.
    let more = "property: f:heat}
        - {name: limit, feature: f:shed, property: f:limit}
    - {name: yard, parent: cloud, sensors: [{name: cap, feature: f:hall, property: f:limit}]}";
    check(
        &edited(&[
            ("property: f:heat}", more),
            ("f:heat ?t", "f:heat ?t ; f:limit ?limit"),
            ("construct:", "strategy: lowest\n  §construct:"),
        ]),
        &["warning"],
    );
}

#[test]
fn a_rule_that_stops_on_the_context_alone_gets_a_warning() {
    let things = String::from_iter((0..400).map(|number| format!("f:t{number} a f:Thing . ")));
    let context = format!("  context: '{things}'\n  nodes:");
    let edits = [
        ("  nodes:", &*context),
        ("construct:", "§construct:"),
        ("?x a f:Hot", "?a f:near ?b"),
        (
            "?x f:heat ?t",
            "?a a f:Thing . ?b a f:Thing OPTIONAL { ?x f:heat ?t }",
        ),
    ];
    // A limit makes the dry run simulate each node.
    for limit in ["", "\n      maxRules: 9"] {
        let parent = format!("parent: cloud{limit}");
        let text = edited(&edits).replace("parent: cloud", &parent);
        check(
            &text,
            &[
                "warning: rule `hot` stopped in a dry run with no readings and 32 MiB for rules: it needs more than the 24 MiB",
            ],
        );
    }
}
