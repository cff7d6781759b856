//! Checks a rule's template, `for`, `clearWhen` and `onMissing` against its body.

use spargebra::algebra::{Expression, GraphPattern};
use spargebra::term::{TriplePattern, Variable};

use super::checker::Checker;
use super::facts::Matches;
use super::kinds::RESOURCE;
use super::patterns::{self, Binding, Need, Scope, predicate_of};
use super::text::{Anchor, Word, list};
use crate::rule::matching::constant;
use crate::rule::template::TemplateTerm;
use crate::rule::walk::{Part, Variables, in_scope};
use crate::vocabulary::TERMS;
use crate::{RuleSource, Warning};

pub(super) fn check_template(checker: &mut Checker<'_>, scope: &Scope<'_>) {
    let template = &checker.rule().template;
    for [subject, ..] in &template.triples {
        if let TemplateTerm::Variable(slot) = subject
            && let variable = &template.variables[*slot]
            && let Some(kinds) = scope.get(variable).map(|binding| binding.domain.kinds())
            && !kinds.overlaps(RESOURCE)
        {
            let cause = format!(
                "{variable} is {}, so the conclusion lacks the triples that have it as their subject",
                kinds.describe()
            );
            let advice = "make the thing that was measured the subject";
            checker.warn(&Anchor::in_template(variable), cause, advice);
        }
    }
    check_identity(checker, scope);
}

/// Warns of a template that copies a reading, in a rule whose conclusions are meant to last.
fn check_identity(checker: &mut Checker<'_>, scope: &Scope<'_>) -> Option<()> {
    use Expression::{Greater, GreaterOrEqual, Less, LessOrEqual};
    let rule = checker.rule();
    let (source, template) = (&rule.source, &rule.template);
    // Without a threshold, the rule waits for a value to stay the same, which finds a stuck sensor.
    let has_threshold = || {
        let mut all = Part::Pattern(&rule.body).expressions();
        all.any(|it| {
            matches!(
                it,
                Greater(..) | GreaterOrEqual(..) | Less(..) | LessOrEqual(..)
            )
        })
    };
    let effect = if !source.hold_for.is_zero() && has_threshold() {
        "starts `for` again"
    } else if source.alarm.clear_when.is_some() {
        "raises another alarm, while the earlier ones wait for `clearWhen`"
    } else {
        return None;
    };
    let changes = |variable: &&Variable| {
        let Some(Binding { domain, origin, .. }) = scope.get(*variable) else {
            return false;
        };
        // An observation keeps its value and its time while it is in the window.
        let is_observed = (origin.and_then(predicate_of))
            .is_some_and(|predicate| TERMS.observation_properties().contains(&&predicate));
        let is_observation = domain.observed().next().is_some() && domain.terms().next().is_none();
        let stays = source.window.is_some() && (is_observed || is_observation);
        (domain.is_measured() || is_observation) && !stays
    };
    let variable = template.variables[..template.identity_count]
        .iter()
        .find(changes)?;
    let cause = format!("{variable} is in the template, so each new reading {effect}");
    let advice = format!(
        "leave it out, and show it with `message: \"… {{{{ {} }}}}\"`",
        variable.as_str()
    );
    checker.warn(&Anchor::in_template(variable), cause, advice);
    Some(())
}

/// Warns if a rule that holds needs a conclusion that missing data clears.
pub(super) fn check_upstream(checker: &mut Checker<'_>, triple: &TriplePattern, matches: &Matches) {
    // A pattern such as `?x a ?class` matches conclusions only by accident.
    let is_named = || match predicate_of(triple) {
        Some(predicate) => predicate != TERMS.rdf_type || constant(&triple.object).is_some(),
        None => false,
    };
    if !checker.rule().source.alarm.holds || !is_named() {
        return;
    }
    let facts = checker.facts();
    let sensing = (matches.rules.iter()).filter(|index| facts.reads_sensors(**index));
    let sources = sensing.map(|index| &facts.rule(*index).source);
    // A computed sensor goes missing with its inputs, as any other sensor does.
    let clears = |source: &&RuleSource| !source.alarm.holds && !source.alarm.gives_readings;
    let clearing = Vec::from_iter(sources.filter(clears).map(|it| &it.name));
    if !clearing.is_empty() {
        let names = list(clearing, |name| name.to_string());
        let cause = format!(
            "this rule holds on missing data, but missing data clears {names}, which releases this rule too"
        );
        let advice = format!("give {names} `onMissing: hold` as well");
        checker.warn(&Anchor::of_triple(triple), cause, advice);
    }
}

/// `of_body` has checked the rule's body, whose scope is `body`.
pub(super) fn check_clear_when(
    of_body: &Checker<'_>,
    body: &Scope<'_>,
    visits: usize,
) -> Vec<Warning> {
    let Some(mut checker) = of_body.for_clear_when(visits) else {
        return Vec::new();
    };
    let (pattern, template) = (checker.rule(), &of_body.rule().template);
    let binding = |variable: &Variable| {
        let domain = body.get(variable)?.domain.clone();
        Some((variable.clone(), Binding::new(domain, true)))
    };
    let shared = Scope::from_iter(pattern.template.variables.iter().filter_map(binding));
    check_unbound(&mut checker, body);
    let Some(scope) = patterns::check(&mut checker, &pattern.body, shared.clone(), Need::Required)
    else {
        return checker.into_warnings();
    };
    for (variable, before) in shared.iter().filter(|(it, _)| !of_body.is_restricted(it)) {
        let after = scope.get(variable).unwrap_or(before);
        let stuck = Vec::from_iter(
            before
                .domain
                .terms()
                .filter(|it| !after.domain.contains_term(it)),
        );
        if !stuck.is_empty() {
            let cause = format!(
                "`clearWhen` can never match for {}, so an alarm there is never cleared",
                checker.text().list_terms(stuck)
            );
            let advice = "check the context, and the sensors' `feature` and `property`";
            checker.warn(&Anchor::at(Word::of_variable(variable)), cause, advice);
        }
    }
    // A pattern that shares nothing may be a reset button, unless it matches the rule's own things.
    let identity = &template.variables[..template.identity_count];
    let is_same = |own: &Binding<'_>, other: &Binding<'_>| {
        let things = own.domain.terms().filter(|it| it.as_iri().is_some());
        other.domain.is_listed() && things.filter(|it| other.domain.contains_term(it)).count() > 1
    };
    let twin = identity
        .iter()
        .filter(|_| shared.is_empty())
        .find_map(|meant| {
            let own = body.get(meant)?;
            let mut written = scope.iter().filter(|(it, _)| checker.text().has(it));
            Some((meant, written.find(|(_, other)| is_same(own, other))?.0))
        });
    if let Some((meant, variable)) = twin {
        let cause = format!(
            "{variable} is not in the template, so a match for one thing releases the alarms of all"
        );
        let advice = format!("did you mean {meant}?");
        checker.warn(&Anchor::at(Word::of_variable(variable)), cause, advice);
    }
    checker.into_warnings()
}

/// Warns of the variables that `clearWhen` uses without binding them.
fn check_unbound(checker: &mut Checker<'_>, body: &Scope<'_>) {
    let pattern = checker.rule();
    let mut bound = Variables::from_iter(pattern.template.variables.iter().cloned());
    for part in Part::Pattern(&pattern.body).patterns() {
        if !matches!(
            part,
            GraphPattern::Join { .. } | GraphPattern::Filter { .. }
        ) {
            bound.extend(in_scope(part));
        }
    }
    for variable in &Part::Pattern(&pattern.body).variables() - &bound {
        let advice = if body.contains_key(&variable) {
            "it shares only the template's variables with the rule, so repeat the pattern that binds this one"
        } else {
            "check its spelling"
        };
        let cause = format!("`clearWhen` never binds {variable}");
        checker.warn(&Anchor::at(Word::of_variable(&variable)), cause, advice);
    }
}
