//! Rules with `output: readings`, and rules that read their sensors.

use leafward_engine::Sensor;
use leafward_protocol::RuleSpec;

use crate::computed::computing;
use crate::world::{rule, seconds, sensor};

/// The name of a rule that counts the readings of a computed sensor. No check predicts the count,
/// but no move or restart may change it.
pub const COMPUTED_COUNT: &str = "computed-count";

pub fn sensors() -> [Sensor; 3] {
    ["x", "y", "z"].map(|feature| sensor(&format!("term-{feature}"), feature, "term"))
}

/// The second sensor is computed from the first, which sometimes has no value.
pub fn rules() -> [RuleSpec; 4] {
    let count = "SELECT (COUNT(*) AS ?n) { ?o sosa:observedProperty :sum }";
    let mut rules = [
        computing(
            "sum",
            ":x :sum ?s",
            ":x :term ?a . :y :term ?b BIND(?a + ?b AS ?s) FILTER(?s > 1.5)",
        ),
        computing(
            "product",
            "?f :product ?p",
            "?f :sum ?s . :z :term ?c BIND(?s * ?c AS ?p)",
        ),
        rule("product-copy", "?f :copy ?p", "?f :product ?p"),
        rule(COMPUTED_COUNT, ":x :sumCount ?n", count),
    ];
    rules[1].source.alarm.holds = true;
    rules[3].source.window = Some(seconds(365 * 86_400));
    rules
}

/// An alarm under `hold` on a value that is computed from the sensors of `held`.
pub fn held_rules() -> [RuleSpec; 2] {
    let twice = computing(
        "held-twice",
        ":left :twice ?v",
        ":left :held ?a BIND(2 * ?a AS ?v)",
    );
    let mut alarm = rule(
        "held-computed",
        "?x a :HeldTwice",
        "?x :twice ?v . :right :held ?b FILTER(?v > ?b)",
    );
    alarm.source.alarm.holds = true;
    [twice, alarm]
}
