//! Checks the rules that wait for a sensor to fall silent, against how long its readings last.

use std::time::Duration;

use leafward_sparql::values::Extension;
use spargebra::algebra::{Expression, Function, GraphPattern};
use spargebra::term::TriplePattern;

use super::bounds::Comparison;
use super::checker::Checker;
use super::kinds::RESOURCE;
use super::patterns::{Scope, as_variable, narrow_all, plain_triples, wanted_by};
use super::text::{Anchor, list};
use crate::Time;
use crate::expression::{Expr, Operator};
use crate::rule::walk::{Part, conjuncts, in_scope};

/// `inner` is the pattern that the filter tests, and `scope` is that pattern's.
pub(super) fn check_filter<'a>(
    checker: &mut Checker<'a>,
    filter: &'a Expression,
    inner: &'a GraphPattern,
    scope: &Scope<'a>,
) {
    for test in conjuncts(filter) {
        match test {
            Expression::Not(negated) if let Expression::Exists(pattern) = &**negated => {
                check_absence(checker, pattern, scope);
            }
            Expression::Not(negated) if let Expression::Bound(variable) = &**negated => {
                let optional = Part::Pattern(inner).patterns().find_map(|it| match it {
                    GraphPattern::LeftJoin {
                        right,
                        expression: None,
                        ..
                    } => Some(right).filter(|right| in_scope(right).contains(variable)),
                    _ => None,
                });
                optional.and_then(|optional| check_absence(checker, optional, scope));
            }
            _ => drop(check_age(checker, test, scope)),
        }
    }
}

/// Warns if a negated pattern matches whatever a sensor reads, and the sensor's readings never
/// expire.
pub(super) fn check_absence<'a>(
    checker: &mut Checker<'a>,
    negated: &'a GraphPattern,
    outer: &Scope<'a>,
) -> Option<()> {
    let triples = plain_triples(negated)?;
    let scope = narrow_all(checker, &triples, outer.clone())?;
    let (sensors, mut suspect) = (checker.facts().sensors(), None);
    for triple in &triples {
        let matches = checker.matching(&wanted_by(checker, triple, &scope));
        if matches.is_approximate || !matches.rules.is_empty() {
            return None;
        }
        if matches.sensors.is_empty() {
            continue;
        }
        let is_observed = matches.domains[0].observed().next().is_some();
        let is_shared = |other: &&TriplePattern| other != triple && other.object == triple.object;
        let is_free = as_variable(&triple.object).is_some_and(|object| {
            outer.get(object).is_none_or(|it| !it.is_certain) && !triples.iter().any(is_shared)
        });
        let tests_value = !is_free && !matches.domains[2].kinds().is_within(RESOURCE);
        if tests_value || (is_observed && checker.rule().source.window.is_some()) {
            return None;
        }
        let matching = matches.sensors.iter().map(|index| &sensors[*index]);
        let lasting = Vec::from_iter(matching.filter(|sensor| sensor.max_age.is_none()));
        suspect = suspect.or((!lasting.is_empty()).then_some((triple, lasting, is_observed)));
    }
    let (triple, lasting, is_observed) = suspect?;
    let names = list(lasting.iter().map(|it| &it.name), |name| name.to_string());
    let cause =
        format!("the rule waits for a reading to go away, but those of {names} never expire");
    let or_window = if is_observed {
        ", or the rule a `window`"
    } else {
        ""
    };
    let advice = format!("give each such sensor a `maxAge`, such as `1h`{or_window}");
    checker.warn(&Anchor::of_triple(triple), cause, advice);
    Some(())
}

/// Warns of `NOW() - ?time > AGE` if the observation is gone before it has that age.
fn check_age<'a>(checker: &mut Checker<'a>, test: &Expression, scope: &Scope<'a>) -> Option<()> {
    let comparison = Comparison::of(test).filter(|_| !checker.is_clear_when())?;
    let (bound, seconds) = (
        comparison.lower?.value,
        Operator::Extension(Extension::Seconds),
    );
    let (age, least_seconds) = match comparison.subject {
        call @ Expression::FunctionCall(_, operands) if Operator::of(call)? == seconds => {
            (operands.first()?, bound.as_f64()?)
        }
        age => {
            let call = Expr::Call(seconds, vec![Expr::Constant(bound)]);
            (age, call.evaluate(&[], Time::default())?.as_f64()?)
        }
    };
    let Expression::Subtract(now, time) = age else {
        return None;
    };
    let (Expression::FunctionCall(Function::Now, _), Expression::Variable(time)) =
        (&**now, &**time)
    else {
        return None;
    };
    let triple = scope.get(time)?.time_origin()?;
    let matches = checker.matching(&wanted_by(checker, triple, scope));
    let sensors = checker.facts().sensors();
    let max_ages = matches.sensors.iter().map(|index| sensors[*index].max_age);
    let longest = max_ages.map(|age| age.unwrap_or(Duration::MAX)).max()?;
    let (lifetime, limit) = match checker.rule().source.window {
        Some(window) => (window, "the rule's `window`"),
        None => (longest, "its sensor's `maxAge`"),
    };
    if lifetime.as_secs_f64() <= least_seconds
        && matches.rules.is_empty()
        && !matches.is_approximate
    {
        let cause = format!("no observation gets this old, because {limit} removes it first");
        let advice = "lower the age, or test for the reading's absence with FILTER NOT EXISTS";
        checker.warn(&comparison.anchor, cause, advice);
    }
    Some(())
}
