//! Generates random rules over the vocabulary of `World::random`. Rule `k` may read the rules before it.

use fastrand::Rng;
use leafward_engine::{After, Alarm, Delivery};
use leafward_protocol::{RuleSpec, Strategy};

use crate::computed::computing;
use crate::world::{pick, rule, seconds};

struct QueryWriter<'a> {
    rng: &'a mut Rng,
    number: usize,
    fresh_count: usize,
}

/// The variables that a group graph pattern has bound so far, by the type of their values.
#[derive(Clone, Default)]
struct Scope {
    resources: Vec<String>,
    numbers: Vec<String>,
}

pub fn random_rule(rng: &mut Rng, number: usize) -> RuleSpec {
    let mut scope = Scope::default();
    let body = QueryWriter {
        rng,
        number,
        fresh_count: 0,
    }
    .group(&mut scope, &Scope::default(), 2);
    let resource = pick(rng, &scope.resources);
    let template = match rng.u8(..6) {
        0 | 1 if !scope.numbers.is_empty() => {
            format!("{resource} :out{number} {}", pick(rng, &scope.numbers))
        }
        2 => format!("{resource} :near{number} {}", pick(rng, &scope.resources)),
        3 if rng.bool() => format!(":z0 a :C{number}"),
        _ => format!("{resource} a :C{number}"),
    };
    let mut spec = rule(&format!("rule{number}"), &template, &body);
    spec.source.hold_for = seconds(pick(rng, &[0, 0, 0, 1, 3]));
    spec.source.window = rng.bool().then(|| seconds(rng.u64(1..6)));
    spec.delivery = pick(
        rng,
        &[Delivery::Direct, Delivery::ViaRoot, Delivery::HopByHop],
    );
    spec.strategy = if rng.u8(..8) == 0 {
        Strategy::Central
    } else {
        Strategy::Complete
    };
    spec
}

/// Puts a rule with `output: readings` before the others, which then read its values in place of `:n`.
pub fn add_computed(rng: &mut Rng, rules: &mut Vec<RuleSpec>) {
    let bodies = [
        "?e :t ?t BIND(?t + 0.5 AS ?v)",
        "?e :t|:n ?v FILTER(?v != 1)",
        "?e :in ?room . ?room :t ?t OPTIONAL { ?e :n ?n } BIND(IF(BOUND(?n), ?n, ?t) AS ?v)",
        "SELECT ?e (MAX(?t) AS ?v) { ?part :in* ?e ; :t ?t } GROUP BY ?e",
        "SELECT ?e (AVG(?n) AS ?v) { ?o sosa:hasFeatureOfInterest ?e ; sosa:observedProperty :n ; sosa:hasSimpleResult ?n } GROUP BY ?e",
        "?e a :Room BIND(IF(EXISTS { ?e :on true }, 2, 1) AS ?v)",
    ];
    for reader in rules.iter_mut() {
        reader.source.text = reader.source.text.replace(":n ", ":computed ");
    }
    let mut first = computing(
        "computed",
        "?e :computed ?v",
        &format!("{{ {} }}", pick(rng, &bodies)),
    );
    first.source.window = rng.bool().then(|| seconds(rng.u64(1..6)));
    // The reference does not tell when a reading has left a window, which makes its sensor missing.
    first.source.alarm.holds = first.source.window.is_none() && rng.bool();
    first.strategy = pick(
        rng,
        &[Strategy::Complete, Strategy::Complete, Strategy::Central],
    );
    rules.insert(0, first);
}

/// Returns random settings of an alarm for the rule with this number.
pub fn random_alarm(rng: &mut Rng, spec: &RuleSpec, number: usize) -> Alarm {
    let subject = spec.source.text.split_whitespace().nth(2).unwrap();
    let patterns = [
        format!("{subject} :t ?low FILTER(?low < 1.5)"),
        format!("{subject} :on false"),
        format!("?part :in {subject} ; :n ?count FILTER(?count > 1)"),
        format!(
            "{subject} :limit ?any FILTER NOT EXISTS {{ {subject} :t ?high FILTER(?high > 1) }}"
        ),
        format!("{{ {subject} :n 0 }} UNION {{ {subject} :t ?low FILTER(?low < 1) }}"),
        ":r0 :t ?low FILTER(?low < 2)".into(),
    ];
    Alarm {
        clear_when: (rng.u8(..3) == 0).then(|| pick(rng, &patterns)),
        clear_after: seconds(pick(rng, &[0, 0, 1, 3])),
        after: (number > 0 && rng.u8(..4) == 0).then(|| After {
            rule: format!("rule{}", rng.usize(..number)).into(),
            is_clear: rng.bool(),
            within: seconds(rng.u64(1..7)),
        }),
        holds: rng.bool(),
        ..Alarm::default()
    }
}

impl QueryWriter<'_> {
    fn fresh(&mut self, kind: &str) -> String {
        self.fresh_count += 1;
        format!("?{kind}{}", self.fresh_count)
    }

    fn resource(&mut self, scope: &mut Scope, outer: &Scope, is_new: bool) -> String {
        let known = [&scope.resources[..], &outer.resources[..]].concat();
        let resource = if known.is_empty() || is_new {
            self.fresh("e")
        } else {
            pick(self.rng, &known)
        };
        scope.resources.push(resource.clone());
        resource
    }

    fn number(&mut self, scope: &mut Scope) -> String {
        let number = match self.rng.u8(..10) {
            0 if !scope.numbers.is_empty() => pick(self.rng, &scope.numbers),
            _ => self.fresh("v"),
        };
        scope.numbers.push(number.clone());
        number
    }

    fn atom(&mut self, scope: &mut Scope, outer: &Scope) -> String {
        let subject = self.resource(scope, outer, false);
        let earlier = (self.number > 0).then(|| self.rng.usize(..self.number));
        let is_new = self.rng.u8(..5) > 0;
        match (self.rng.u8(..20), earlier) {
            (0..=2, Some(earlier)) => format!("{subject} a :C{earlier} ."),
            (3, Some(earlier)) => format!("{subject} :out{earlier} {} .", self.number(scope)),
            (4, Some(earlier)) => format!(
                "{subject} :near{earlier} {} .",
                self.resource(scope, outer, is_new)
            ),
            (5, _) => format!("{subject} :on true ."),
            (6, _) => format!("{subject} a :Room ."),
            (7 | 8, _) => format!(
                "{subject} {} {} .",
                pick(self.rng, &[":in", "^:in", ":in+", "^:in+"]),
                self.resource(scope, outer, is_new)
            ),
            (9, _) => format!(
                "{subject} :t {} ; :in* {} .",
                self.number(scope),
                self.resource(scope, outer, is_new)
            ),
            (10, _) => format!(
                "{subject} {} {} .",
                pick(self.rng, &[":limit", ":in/:t", "^:in/:n"]),
                self.number(scope)
            ),
            (11 | 12, _) => {
                let (observation, property) = (self.fresh("o"), pick(self.rng, &[":t", ":n"]));
                let age = match self.rng.u8(..4) {
                    0 => format!(
                        "{observation} sosa:resultTime {observation}t . FILTER(NOW() - {observation}t {} \"PT2S\"^^xsd:dayTimeDuration)",
                        pick(self.rng, &["<", ">=", "="])
                    ),
                    _ => String::new(),
                };
                format!(
                    "{observation} sosa:hasFeatureOfInterest {subject} ; sosa:observedProperty {property} ; sosa:hasSimpleResult {} . {age}",
                    self.number(scope)
                )
            }
            (13 | 14, _) => format!("{subject} :n {} .", self.number(scope)),
            _ => format!("{subject} :t {} .", self.number(scope)),
        }
    }

    fn operand(&mut self, scope: &Scope, outer: &Scope) -> String {
        let known = [&scope.numbers[..], &outer.numbers[..]].concat();
        match self.rng.u8(..8) {
            _ if known.is_empty() => "1".to_owned(),
            0 => format!("({} + {})", pick(self.rng, &known), pick(self.rng, &known)),
            1 => format!("COALESCE({}, 2)", pick(self.rng, &known)),
            _ => pick(self.rng, &known),
        }
    }

    fn test(&mut self, scope: &Scope, outer: &Scope, depth: u8) -> String {
        let visible = Scope {
            resources: [&scope.resources[..], &outer.resources[..]].concat(),
            numbers: [&scope.numbers[..], &outer.numbers[..]].concat(),
        };
        let comparison = pick(self.rng, &["<", ">", ">=", "!=", "="]);
        match self.rng.u8(..12) {
            0..=2 if depth > 0 => format!(
                "{}EXISTS {{ {} }}",
                pick(self.rng, &["", "NOT ", "NOT "]),
                self.plain_group(&visible, depth - 1)
            ),
            3 if depth > 0 => format!(
                "({} {} {})",
                self.test(scope, outer, depth - 1),
                pick(self.rng, &["||", "&&"]),
                self.test(scope, outer, depth - 1)
            ),
            4 => format!(
                "{} != {}",
                pick(self.rng, &visible.resources),
                pick(self.rng, &[&visible.resources[0], ":r1"])
            ),
            5 if !visible.numbers.is_empty() => {
                format!("!BOUND({})", pick(self.rng, &visible.numbers))
            }
            6 | 7 => format!(
                "{} {comparison} {}",
                self.operand(scope, outer),
                self.operand(scope, outer)
            ),
            _ => format!(
                "{} {comparison} {}",
                self.operand(scope, outer),
                pick(self.rng, &["1", "1.5", "2.25e0"])
            ),
        }
    }

    /// Writes the pattern of an EXISTS. It has no MINUS and no subquery, since SPARQL does not define
    /// their meaning there.
    fn plain_group(&mut self, outer: &Scope, depth: u8) -> String {
        let mut scope = Scope::default();
        let mut text = self.atom(&mut scope, outer);
        for _ in 0..self.rng.u8(..3) {
            text += &match self.rng.u8(..6) {
                0 | 1 => format!(" {}", self.atom(&mut scope, outer)),
                2 => self.bind(&mut scope, outer),
                _ => format!(" FILTER({})", self.test(&scope, outer, depth)),
            };
        }
        text
    }

    fn bind(&mut self, scope: &mut Scope, outer: &Scope) -> String {
        let value = format!(
            "IF({}, {}, {})",
            self.test(scope, outer, 0),
            self.operand(scope, outer),
            pick(self.rng, &["0", "2.25e0"])
        );
        scope.numbers.push(self.fresh("b"));
        format!(
            " BIND({value} AS {})",
            scope.numbers[scope.numbers.len() - 1]
        )
    }

    fn group(&mut self, scope: &mut Scope, outer: &Scope, depth: u8) -> String {
        let mut text = self.atom(scope, outer);
        for _ in 0..self.rng.u8(..=depth + 1) {
            let around = scope.clone();
            let mut inner = Scope::default();
            text += &match self.rng.u8(..14) {
                0 | 1 if depth > 0 => format!(
                    " OPTIONAL {{ {} }}",
                    self.group(&mut inner, &around, depth - 1)
                ),
                2 if depth > 0 => format!(
                    " MINUS {{ {} }}",
                    self.group(&mut Scope::default(), &around, depth - 1)
                ),
                3 if depth > 0 => {
                    let left = self.group(&mut inner, &around, depth - 1);
                    format!(
                        " {{ {left} }} UNION {{ {} }}",
                        self.atom(&mut inner, &around)
                    )
                }
                4..=6 if depth > 0 => self.subquery(&mut inner, &around, depth - 1),
                7 => self.bind(scope, outer),
                8 => format!(
                    " VALUES {} {{ :r0 :r1 :m0 {} }}",
                    pick(self.rng, &scope.resources),
                    pick(self.rng, &[":m1", ":stray"])
                ),
                9 | 10 => format!(" {}", self.atom(scope, outer)),
                _ => format!(" FILTER({})", self.test(scope, outer, depth)),
            };
            scope.resources.extend(inner.resources);
            scope.numbers.extend(inner.numbers);
        }
        text
    }

    fn subquery(&mut self, result: &mut Scope, outer: &Scope, depth: u8) -> String {
        let mut inner = Scope::default();
        let body = self.group(
            &mut inner,
            &Scope {
                numbers: Vec::new(),
                ..outer.clone()
            },
            depth,
        );
        let (key, output) = (pick(self.rng, &inner.resources), self.fresh("g"));
        // MIN and MAX may return any of several equal numbers. Adding a double gives them all one type.
        let number = format!("{} + 0e0", self.operand(&inner, &Scope::default()));
        let aggregate = match self.rng.u8(..8) {
            0 => "COUNT(*)".to_owned(),
            1 => format!("COUNT(DISTINCT {number})"),
            2 => format!("SUM({})", self.operand(&inner, &Scope::default())),
            _ => format!(
                "{}({number})",
                pick(self.rng, &["SUM", "AVG", "MIN", "MAX", "COUNT"])
            ),
        };
        match self.rng.u8(..10) {
            0 => {
                result.resources.push(key.clone());
                format!(
                    " {{ SELECT DISTINCT {key} {{ {body} }} ORDER BY {key} {} }}",
                    pick(self.rng, &["", "LIMIT 2"])
                )
            }
            1 => {
                result.numbers.push(output.clone());
                format!(" {{ SELECT ({aggregate} AS {output}) {{ {body} }} }}")
            }
            _ => {
                result.resources.push(key.clone());
                result.numbers.push(output.clone());
                format!(
                    " {{ SELECT {key} ({aggregate} AS {output}) {{ {body} }} GROUP BY {key} {} }}",
                    pick(self.rng, &["", "HAVING(COUNT(*) > 1)"])
                )
            }
        }
    }
}
