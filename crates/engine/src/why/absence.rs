//! Explains why a rule has no group for a subject, so that no reading could make it hold.

use std::cell::Cell;
use std::sync::Arc;

use leafward_sparql::syntax::nearest;
use spargebra::algebra::GraphPattern;
use spargebra::term::Variable;

use super::ROWS_MAX;
use super::selection::Selection;
use super::solver::{Solution, Solver};
use super::steps::{Step, instantiate, steps_of};
use super::wording::Wording;
use crate::rule::matching::{may_match_observation, overlap};
use crate::{Assignment, Context, Rule, Sensor, Time, Value};

/// `assignment` must have all of the rule's groups, and `sensors` all sensors that it may read.
pub fn explain_absence(
    assignment: &Assignment,
    context: &Context,
    sensors: &[Arc<Sensor>],
    subject: &Selection,
) -> String {
    let general = || "no readings of these sensors could make the rule hold".to_owned();
    let Ok(rule) = Rule::parse(assignment.rule.source.clone()) else {
        return general();
    };
    let wording = Wording::of(&rule);
    let mut fixed = Solution::new();
    for (position, name) in assignment.rule.key_variables.iter().enumerate() {
        let Some((_, text)) = subject.values.iter().find(|(own, _)| **own == **name) else {
            continue;
        };
        let keys = || {
            assignment
                .groups
                .iter()
                .filter_map(|group| group.key.get(position))
        };
        let mut terms = keys()
            .chain(context.terms())
            .chain(sensors.iter().map(|one| &one.feature));
        let Some(value) = terms.find(|term| subject.means(text, term)) else {
            let names = Vec::from_iter(keys().map(|value| wording.term(value)));
            let local_names = names.iter().filter_map(|name| name.rsplit(':').next());
            let guess = nearest(text, names.iter().map(String::as_str).chain(local_names));
            let advice = guess.map(|guess| format!("; did you mean `{guess}`?"));
            return format!(
                "nothing in the Topology is called `{text}`{}",
                advice.unwrap_or_default()
            );
        };
        fixed.insert(Variable::new_unchecked(&**name), value.clone());
    }
    first_impossible(&rule, assignment, context, sensors, &fixed, &wording).unwrap_or_else(general)
}

/// Tries the body's triple patterns on the context, as if each sensor had any value that is wanted.
fn first_impossible(
    rule: &Rule,
    assignment: &Assignment,
    context: &Context,
    sensors: &[Arc<Sensor>],
    fixed: &Solution,
    wording: &Wording,
) -> Option<String> {
    let measures = |one: &Arc<Sensor>| {
        [
            one.feature.clone(),
            one.property.clone(),
            Value::Boolean(true),
        ]
    };
    let facts = sensors.iter().flat_map(|one| one.facts.iter().cloned());
    let (triples, rows) = (
        sensors.iter().map(measures).chain(facts).collect(),
        Cell::new(ROWS_MAX),
    );
    let solver = Solver::new(
        rule,
        &assignment.rule.measured,
        context,
        triples,
        Time::default(),
        &rows,
    );
    let (mut pattern, mut known) = (GraphPattern::default(), fixed.clone());
    for (index, step) in steps_of(&rule.body).into_iter().enumerate() {
        let Step::Triple(written) = step else {
            continue;
        };
        let constants = instantiate(&written, &Solution::new());
        let mut concluded = assignment
            .rule
            .upstream
            .iter()
            .flat_map(|one| &one.template);
        if may_match_observation(&constants) || concluded.any(|one| overlap(one, &constants)) {
            continue;
        }
        let in_context = context
            .triples([None, constants[1].clone(), None])
            .next()
            .is_some();
        let is_reading = solver.is_measured(&constants) || !in_context;
        let mut triple = written.clone();
        if solver.is_measured(&constants) {
            triple.object = Variable::new_unchecked(format!("any-{index}")).into();
        }
        pattern = Step::Triple(triple).applied_to(pattern);
        let Some(solution) = solver.solve(&pattern, fixed).ok()?.into_iter().next() else {
            return Some(match instantiate(&written, &known) {
                [feature, Some(property), _] if is_reading => {
                    let of = feature.map(|it| format!(" of `{}`", wording.term(&it)));
                    format!(
                        "no sensor measures `{}`{}",
                        wording.term(&property),
                        of.unwrap_or_default()
                    )
                }
                _ => format!("the context has no `{}`", wording.text(&written, &known)),
            });
        };
        known.extend(solution);
    }
    None
}
