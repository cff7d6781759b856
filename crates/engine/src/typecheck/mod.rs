//! Finds the mistakes that make a valid rule stay silent, from the sensors' types and the context.
//!
//! `patterns` walks a rule's body, and gives each variable a `Domain`: a superset of the values that
//! it can have. An empty domain proves that a pattern never matches, and a domain of the wrong types
//! that an expression never has a value. The other modules look for one kind of mistake each.
//!
//! The work for each rule is bounded. Past the bound, a domain keeps only its types, so a warning
//! may be missed, but none becomes false.

mod aggregates;
mod alarm;
mod bounds;
mod checker;
mod coverage;
mod discoverable;
mod domain;
mod expressions;
mod facts;
mod filters;
mod kinds;
mod patterns;
mod signatures;
mod silence;
#[cfg(test)]
mod tests;
mod text;
mod unmatched;

use std::collections::BTreeSet;
use std::sync::Arc;

use leafward_sparql::contain;

use crate::rule::dependencies::{Dependencies, upstream_by_text};
use crate::{Context, Rule, RuleField, Sensor, SensorPattern, Warning};
pub(crate) use aggregates::name_of as aggregate_name;
use checker::Checker;
use domain::Domain;
pub(crate) use expressions::sign_of;
use facts::Facts;
pub(crate) use kinds::describe_type;
use patterns::{Need, Scope};

/// How many triples the checks of all rules may look at together, and the least and the most that
/// one rule gets of that.
const VISITS: usize = 4_000_000;
const VISITS_OF_RULE_MIN: usize = 1_000;
const VISITS_OF_RULE_MAX: usize = 400_000;

/// Checks a topology's rules together. Returns the warnings of each rule, in the same order.
pub fn check_types(
    context: &Context,
    sensors: &[Arc<Sensor>],
    discoverable: &[SensorPattern],
    rules: &[&Rule],
) -> Vec<Vec<Warning>> {
    let dependencies = Dependencies::new(upstream_by_text(rules, context));
    let is_read = BTreeSet::from_iter(dependencies.upstream.iter().flatten().copied());
    let visits = (VISITS / rules.len().max(1)).clamp(VISITS_OF_RULE_MIN, VISITS_OF_RULE_MAX);
    let mut facts = Facts::new(context, sensors, discoverable, rules);
    let mut warnings = vec![Vec::new(); rules.len()];
    for index in dependencies
        .cycles
        .concat()
        .into_iter()
        .chain(dependencies.order)
    {
        // A bug here must not stop the root from placing the rule.
        match contain(|| check_rule(&facts, index, visits)) {
            Ok(outcome) => {
                warnings[index] = outcome.warnings;
                if is_read.contains(&index) {
                    facts.refine(index, &outcome.variables, outcome.reads_sensors);
                }
            }
            Err(panic) => {
                warnings[index] = vec![format!("its types are not checked: {panic}").into()]
            }
        }
    }
    warnings
}

struct Outcome {
    warnings: Vec<Warning>,
    /// The domains of the template's variables.
    variables: Vec<Domain>,
    reads_sensors: bool,
}

fn check_rule(facts: &Facts<'_>, index: usize, visits: usize) -> Outcome {
    let rule = facts.rule(index);
    let mut checker = Checker::new(facts, index, rule, RuleField::Text, visits);
    let scope = patterns::check(&mut checker, &rule.body, Scope::new(), Need::Required);
    coverage::check_spelling(&mut checker);
    let mut of_clear_when = Vec::new();
    if let Some(scope) = &scope {
        coverage::check_sensors(&mut checker);
        coverage::check_shared_readings(&mut checker, scope);
        alarm::check_template(&mut checker, scope);
        of_clear_when = alarm::check_clear_when(&checker, scope, visits);
    }
    let domain = |variable| {
        let binding = scope.as_ref().and_then(|scope| scope.get(variable));
        binding.map_or_else(Domain::any, |binding| binding.domain.clone())
    };
    let is_opaque = (rule.shacl.as_ref()).is_some_and(|shacl| shacl.obstacle.is_some());
    Outcome {
        variables: rule.template.variables.iter().map(domain).collect(),
        reads_sensors: checker.reads_sensors() || is_opaque,
        warnings: [checker.into_warnings(), of_clear_when].concat(),
    }
}
