//! Finds the things that a rule is about but cannot fire for, and variables that join too little or
//! too much by mistake.

use std::collections::{BTreeMap, BTreeSet};

use leafward_sparql::syntax::nearest;
use spargebra::algebra::GraphPattern;
use spargebra::term::{TermPattern, TriplePattern, Variable};

use super::checker::Checker;
use super::domain::Domain;
use super::kinds::NUMBER;
use super::patterns::{
    Binding, Scope, as_variable, has_predicate, narrow_all, predicate_of, wanted_by,
};
use super::text::{Anchor, Word};
use crate::rule::matching::constant;
use crate::rule::walk::{Part, Variables, children, conjuncts, in_scope};
use crate::vocabulary::TERMS;
use crate::{Language, Value};

/// The parts of a body that every solution satisfies.
#[derive(Default)]
struct Required<'a> {
    triples: Vec<&'a TriplePattern>,
    /// The variables of each test.
    tests: Vec<Variables>,
    /// The variables that a subquery does not select. The same name may mean another one outside.
    hidden: Variables,
}

fn collect<'a>(pattern: &'a GraphPattern, required: &mut Required<'a>) {
    match pattern {
        GraphPattern::Bgp { patterns } => required.triples.extend(patterns),
        GraphPattern::Union { .. } => return,
        GraphPattern::LeftJoin { left, .. } | GraphPattern::Minus { left, .. } => {
            return collect(left, required);
        }
        GraphPattern::Filter { expr, .. } => {
            let tests = conjuncts(expr).into_iter().map(Part::Expression);
            required.tests.extend(tests.map(Part::variables));
        }
        GraphPattern::Project { inner, variables } => {
            let all = Part::Pattern(inner).variables().into_iter();
            (required.hidden).extend(all.filter(|variable| !variables.contains(variable)));
        }
        _ => {}
    }
    for child in children(pattern) {
        collect(child, required);
    }
}

/// Returns the feature and the property, if the pattern asks for a sensor's readings or observations.
fn sensed<'a>(
    checker: &Checker<'_>,
    triple: &'a TriplePattern,
    all: &[&'a TriplePattern],
) -> Option<(&'a TermPattern, Value)> {
    if !has_predicate(triple, &TERMS.observed_property) {
        let property = predicate_of(triple).filter(|it| checker.facts().is_measured(it))?;
        return Some((&triple.subject, property));
    }
    let mut own = all.iter().filter(|other| other.subject == triple.subject);
    let feature = own.find(|other| has_predicate(other, &TERMS.has_feature_of_interest))?;
    Some((&feature.object, constant(&triple.object)?))
}

/// Warns of the things that the context selects for the rule, and that lack a sensor which it needs.
///
/// A class or a number, such as a limit, says that the rule is about a thing. A link such as
/// `?x f:in ?room` does not, because things of all kinds have it.
pub(super) fn check_sensors(checker: &mut Checker<'_>) -> Option<()> {
    let mut required = Required::default();
    collect(&checker.rule().body, &mut required);
    let needs = required.triples.iter().filter_map(|triple| {
        let (feature, property) = sensed(checker, triple, &required.triples)?;
        Some((*triple, as_variable(feature)?, property))
    });
    let needs = Vec::from_iter(needs);
    if needs.is_empty() || needs.len() == required.triples.len() {
        return None;
    }
    let mut is_static = |triple: &&TriplePattern| {
        let matches = checker.matching(&wanted_by(checker, triple, &Scope::new()));
        !matches.is_approximate && matches.sensors.is_empty() && matches.rules.is_empty()
    };
    let (fixed, changing): (Vec<_>, Vec<_>) = required.triples.iter().partition(|it| is_static(it));
    let scope = narrow_all(checker, &fixed, Scope::new())?;
    let selects =
        |test: &Variables| !test.is_empty() && test.iter().all(|it| scope.contains_key(it));
    if required.tests.iter().any(selects) {
        return None;
    }
    for (triple, feature, property) in needs {
        let is_about = |other: &&TriplePattern| as_variable(&other.subject) == Some(feature);
        let is_selector = |other: &TriplePattern| match as_variable(&other.object) {
            Some(object) => scope
                .get(object)
                .is_some_and(|it| it.domain.kinds().is_within(NUMBER)),
            None => has_predicate(other, &TERMS.rdf_type),
        };
        // Another rule's class narrows the things down in a way that the context does not show.
        let is_derived = |other: &TriplePattern| has_predicate(other, &TERMS.rdf_type);
        if !fixed.iter().copied().filter(is_about).any(is_selector)
            || changing.iter().copied().filter(is_about).any(is_derived)
            || checker.is_restricted(feature)
            || required.hidden.contains(feature)
        {
            continue;
        }
        let things = &scope.get(feature)?.domain;
        let matches =
            checker.matching(&[things.clone(), Domain::of(property.clone()), Domain::any()]);
        let lacking = things
            .terms()
            .filter(|it| !matches.domains[0].contains_term(it));
        let (lacking, equipped) = (Vec::from_iter(lacking), &matches.domains[0]);
        if !lacking.is_empty() && !loses_nothing(checker, &fixed, &scope, feature, equipped) {
            let text = checker.text();
            let cause = format!(
                "no sensor measures `{}` for {}, so the rule never fires there",
                text.spell(&property),
                text.list_terms(lacking)
            );
            let advice = "check the sensors' `feature` and `property`, or select fewer things";
            checker.warn(&Anchor::of_triple(triple), cause, advice);
        }
    }
    Some(())
}

/// Whether the rule can conclude about the same things if `feature` is only one of `equipped`. A
/// machine may be located in a hall that has no sensor, and at a station that has one.
fn loses_nothing<'a>(
    checker: &mut Checker<'a>,
    fixed: &[&'a TriplePattern],
    scope: &Scope<'a>,
    feature: &Variable,
    equipped: &Domain,
) -> bool {
    let variables = checker.rule().template.variables.iter();
    let concluded = Vec::from_iter(variables.filter(|it| scope.contains_key(it)));
    if concluded.is_empty() || concluded.contains(&feature) {
        return false;
    }
    let mut start = scope.clone();
    start.insert(feature.clone(), Binding::new(equipped.clone(), true));
    narrow_all(checker, fixed, start).is_some_and(|after| {
        let count = |scope: &Scope<'_>, it| scope.get(it).map(|it| it.domain.member_count());
        (concluded.into_iter()).all(|it| count(&after, it) == count(scope, it))
    })
}

/// Warns of one variable for the readings of two properties, which must then be exactly equal.
pub(super) fn check_shared_readings(checker: &mut Checker<'_>, scope: &Scope<'_>) {
    let mut required = Required::default();
    collect(&checker.rule().body, &mut required);
    let mut first_property = BTreeMap::new();
    for triple in required.triples {
        if let Some(variable) = as_variable(&triple.object)
            && !required.hidden.contains(variable)
            && scope
                .get(variable)
                .is_some_and(|it| it.domain.is_measured())
            && let Some(property) = predicate_of(triple)
            && checker.facts().is_measured(&property)
            && let first = first_property.entry(variable).or_insert(property.clone())
            && *first != property
        {
            let [first, second] = [&*first, &property].map(|it| checker.text().spell(it));
            let cause = format!(
                "{variable} stands for both `{first}` and `{second}`, so the rule matches only while they are exactly equal"
            );
            let advice = "give each reading a variable of its own, and compare them in a FILTER";
            checker.warn(&Anchor::of_triple(triple), cause, advice);
        }
    }
}

/// Warns of a subject that is written once, and is one typo away from another variable.
pub(super) fn check_spelling(checker: &mut Checker<'_>) {
    let rule = checker.rule();
    if rule.source.language == Language::Shacl {
        return;
    }
    let mut required = Required::default();
    collect(&rule.body, &mut required);
    let subjects = required
        .triples
        .iter()
        .filter_map(|it| as_variable(&it.subject));
    let all = in_scope(&rule.body);
    for subject in Variables::from_iter(subjects.cloned()) {
        let name = subject.as_str();
        let others = all.iter().map(Variable::as_str);
        let Some(meant) = nearest(name, others.filter(|other| may_be_typo(name, other))) else {
            continue;
        };
        let word = Word::of_variable(&subject);
        if checker.text().offsets_of(&word).len() == 1 {
            let cause = format!("{subject} is used only here, so it matches anything");
            checker.warn(&Anchor::at(word), cause, format!("did you mean ?{meant}?"));
        }
    }
}

/// Members of a series, such as `room` and `room2`, or `roomA` and `roomB`, differ on purpose. So do
/// words such as `door` and `floor`, so a typo keeps the first letter.
fn may_be_typo(name: &str, other: &str) -> bool {
    let is_word =
        |name: &str| (3..=64).contains(&name.len()) && name.ends_with(|c: char| c.is_lowercase());
    let letters = |name: &str| BTreeSet::from_iter(name.chars());
    name != other
        && (name.eq_ignore_ascii_case(other)
            || (is_word(name)
                && is_word(other)
                && name.chars().next() == other.chars().next()
                && name.len().abs_diff(other.len()) <= 1
                && letters(name).symmetric_difference(&letters(other)).count() <= 1))
}
