//! Infers the types of aggregates, and finds those that only ever see one reading.

use std::collections::BTreeSet;

use leafward_sparql::time_and_value;
use leafward_sparql::values::{Statistic, Trend};
use spargebra::algebra::{AggregateExpression, AggregateFunction, Expression, GraphPattern};
use spargebra::term::{TriplePattern, Variable};

use super::checker::Checker;
use super::domain::Domain;
use super::expressions::{advise_conversion, describe, infer};
use super::kinds::*;
use super::patterns::{Binding, Scope, as_variable, has_predicate, wanted_by};
use super::text::Anchor;
use crate::rule::walk::Part;
use crate::vocabulary::TERMS;

fn statistic_of(function: &AggregateFunction) -> Option<Statistic> {
    match function {
        AggregateFunction::Custom(iri) => Statistic::of(iri),
        _ => None,
    }
}

pub(crate) fn name_of(function: &AggregateFunction) -> String {
    match (function, statistic_of(function)) {
        (AggregateFunction::GroupConcat { .. }, _) => "GROUP_CONCAT".to_owned(),
        (_, Some(statistic)) => statistic.name().to_owned(),
        _ => function.to_string(),
    }
}

pub(super) fn bind<'a>(
    checker: &mut Checker<'a>,
    aggregate: &'a AggregateExpression,
    scope: &Scope<'a>,
) -> Binding<'a> {
    use AggregateFunction::{Avg, Count, GroupConcat, Sum};
    let AggregateExpression::FunctionCall { name, expr, .. } = aggregate else {
        return Binding::new(Domain::open(INTEGER), true);
    };
    let argument = time_and_value(expr).map_or(expr, |[_, value]| value);
    let values = infer(checker, argument, scope);
    let given = values.kinds();
    let (wanted, result) = match (name, statistic_of(name)) {
        (Count, _) | (_, Some(Statistic::Trend(Trend::Changes))) => (ANY, INTEGER),
        (GroupConcat { .. }, _) => (TEXT, STRING),
        (_, Some(Statistic::Trend(Trend::First | Trend::Last | Trend::Previous))) => (ANY, given),
        (_, Some(Statistic::Trend(_))) => (NUMBER | BOOLEAN, NUMBER),
        (Sum | Avg, _) | (_, Some(_)) => (NUMBER, NUMBER),
        _ => (ANY, given),
    };
    if !given.overlaps(wanted) {
        let name = name_of(name);
        let cause = format!(
            "{name} never has a value here, because it takes {} and gets {}",
            wanted.describe(),
            describe(checker, argument, given)
        );
        let advice = advise_conversion(wanted, given, None);
        checker.warn(&Anchor::of_call(&name, Some(argument)), cause, advice);
        return Binding::new(Domain::any(), false);
    }
    let origin = match argument {
        Expression::Variable(variable) if result == given => scope.get(variable),
        _ => None,
    };
    let is_measured = values.is_measured() && result != INTEGER;
    Binding {
        origin: origin.and_then(Binding::time_origin),
        ..Binding::new(Domain::open(result).measured_if(is_measured), false)
    }
}

pub(super) fn counts_each_row(aggregate: &AggregateExpression, scope: &Scope<'_>) -> bool {
    match aggregate {
        AggregateExpression::CountSolutions { .. } => true,
        AggregateExpression::FunctionCall {
            name: AggregateFunction::Count,
            expr: Expression::Variable(variable),
            ..
        } => scope.get(variable).is_some_and(|it| it.is_certain),
        AggregateExpression::FunctionCall { .. } => false,
    }
}

/// Warns of a grouping that seems to summarize a sensor's history, in a rule without a window.
pub(super) fn check_window<'a>(
    checker: &mut Checker<'a>,
    inner: &'a GraphPattern,
    keys: &[Variable],
    aggregates: &[(Variable, AggregateExpression)],
    scope: &Scope<'a>,
) {
    if checker.rule().source.window.is_some() {
        return;
    }
    let triples = Part::Pattern(inner).patterns().flat_map(|it| match it {
        GraphPattern::Bgp { patterns } => &patterns[..],
        _ => &[],
    });
    let triples = Vec::from_iter(triples);
    let mut suspect = None;
    for (_, aggregate) in aggregates {
        let AggregateExpression::FunctionCall { name, expr, .. } = aggregate else {
            continue;
        };
        let is_time =
            |variable: &Variable| scope.get(variable).and_then(Binding::time_origin).is_some();
        match (statistic_of(name), expr) {
            (Some(Statistic::Trend(Trend::Last)), _) => {}
            (Some(Statistic::Trend(_)), _) => return warn(checker, name, expr, true),
            // These serve to carry a value out of the subquery.
            (_, Expression::Variable(it)) if *name == AggregateFunction::Sample || is_time(it) => {}
            (_, Expression::Variable(variable)) => {
                let Some(is_observed) = single_reading(checker, variable, &triples, keys, scope)
                else {
                    return;
                };
                suspect = suspect.or(Some((name, expr, is_observed)));
            }
            _ => return,
        }
    }
    if let Some((name, argument, is_observed)) = suspect {
        warn(checker, name, argument, is_observed);
    }
}

fn warn(
    checker: &mut Checker<'_>,
    function: &AggregateFunction,
    argument: &Expression,
    is_observed: bool,
) {
    let name = name_of(function);
    let cause =
        format!("{name} sees only one reading of each sensor, because the rule has no `window`");
    let advice = if is_observed {
        "add one, such as `window: 1h`"
    } else {
        "add one, such as `window: 1h`, and match observations with sosa:hasSimpleResult"
    };
    checker.warn(&Anchor::of_call(&name, Some(argument)), cause, advice);
}

/// Returns `None` unless the variable is a reading or an observation of which each group has at
/// most one. Otherwise, returns whether it comes from an observation.
fn single_reading<'a>(
    checker: &mut Checker<'a>,
    variable: &Variable,
    triples: &[&'a TriplePattern],
    keys: &[Variable],
    scope: &Scope<'a>,
) -> Option<bool> {
    let binding = scope.get(variable).filter(|binding| binding.is_certain)?;
    let about = |triple: &&&TriplePattern| as_variable(&triple.subject) == Some(variable);
    let triple = binding.origin.or(triples.iter().find(about).copied())?;
    let matches = checker.matching(&wanted_by(checker, triple, scope));
    let is_observed = matches.domains[0].observed().next().is_some();
    let is_fixed = |term| as_variable(term).is_none_or(|variable| keys.contains(variable));
    let is_grouped_by = |predicate| {
        let own = triples.iter().filter(|it| it.subject == triple.subject);
        (own.filter(|it| has_predicate(it, predicate))).any(|it| is_fixed(&it.object))
    };
    let is_by_feature = if is_observed {
        is_grouped_by(&TERMS.has_feature_of_interest)
    } else {
        binding.origin.is_some() && is_fixed(&triple.subject)
    };
    let sensors = checker.facts().sensors();
    let features = BTreeSet::from_iter(matches.sensors.iter().map(|it| &sensors[*it].feature));
    let is_single = (is_by_feature && features.len() == matches.sensors.len())
        || is_grouped_by(&TERMS.made_by_sensor);
    (is_single && !features.is_empty() && matches.rules.is_empty()).then_some(is_observed)
}
