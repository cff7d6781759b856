//! Validates a Topology together with its rules.

use std::mem::take;

use k8s_openapi::api::core::v1::ConfigMap;
use leafward_api::{FieldError, FieldPath, Rule, TextPosition, Topology};
use leafward_engine::{RuleField, Warning as RuleWarning};

use crate::Severity::{Error, Warning};
use crate::context_files::ContextFiles;
use crate::diagnostic::Diagnostics;
use crate::object::{Object, Resource};
use crate::validate::validate_with_files;
use crate::{System, find_rule_errors, find_warnings, simulation, validate_rules};

/// Returns `None` if the topology has an error, because the objects that use it cannot then be
/// checked any further.
pub(crate) fn validate(
    topology: Resource<'_, Topology>,
    mut config_maps: Vec<Resource<'_, ConfigMap>>,
    files: &ContextFiles<'_>,
    rules: &[Resource<'_, Rule>],
    diagnostics: &Diagnostics,
) -> Option<System> {
    let mut rule_values: Vec<Rule> = rules.iter().map(|rule| rule.value.clone()).collect();
    let values = config_maps.iter_mut().map(|map| take(&mut map.value));
    let outcome = validate_with_files(&topology.value, &Vec::from_iter(values), files);
    let valid = match outcome {
        Ok(valid) => valid,
        Err(mut errors) => {
            // If the prefixes are unreadable, every prefixed name in the topology and its rules
            // would be reported too.
            if topology.lacks(&FieldPath::in_spec("prefixes")) {
                errors.retain(|error| !error.lacks_prefix);
                rule_values.clear();
            }
            for error in errors {
                match files.locate(&error) {
                    Some(diagnostic) => diagnostics.push(diagnostic),
                    None => report_topology_error(error, &topology, &config_maps),
                }
            }
            let rule_errors = find_rule_errors(&topology.value, &rule_values);
            for (rule, errors) in rules.iter().zip(rule_errors) {
                rule.report_all(Error, errors);
            }
            return None;
        }
    };

    let warnings = find_warnings(&topology.value, &valid, &rule_values);
    topology.report_all(Warning, warnings.topology);
    let outcomes = validate_rules(&valid, &rule_values);
    let mut specs = Vec::new();
    for ((rule, outcome), warnings) in rules.iter().zip(outcomes).zip(&warnings.rules) {
        if let Some(spec) = rule.accept(outcome) {
            specs.push(spec);
            rule.report_all(Warning, warnings.iter().cloned());
        }
    }
    // A placeholder, such as a `maxRules` of 0, would cause false errors in rules and scenarios.
    if topology.lacks(&FieldPath::spec()) {
        return None;
    }
    let system = System {
        topology: valid,
        rules: specs,
    };
    // The resource is as large as the valid topology, and placing the rules needs the memory.
    drop(topology.value);
    report_placement(
        &system,
        topology.object,
        rules,
        &warnings.rules,
        diagnostics,
    );
    Some(system)
}

/// Reports the refusals and warnings that the root gives when it places the rules, and the rules
/// that stop on the context alone. `typos` has each rule's warnings of misspelt terms.
fn report_placement(
    system: &System,
    topology: &Object<'_>,
    rules: &[Resource<'_, Rule>],
    typos: &[Vec<FieldError>],
    diagnostics: &Diagnostics,
) {
    let outcome = simulation::place_rules(system).unwrap_or_else(|error| {
        let message = format!("the simulation of the tree failed: {error}");
        topology.report(Error, FieldError::new(FieldPath::spec(), message));
        simulation::Outcome::default()
    });
    let reports = &outcome.reports;
    let reported = rules.iter().zip(typos).filter_map(|(rule, typos)| {
        let index = reports.binary_search_by(|report| (*report.name).cmp(&rule.object.name));
        Some((rule, &reports[index.ok()?], typos))
    });
    for (rule, report, _) in reported.clone() {
        let to_error = |text| FieldError::advising(rule.value.spec.text_path(), text);
        rule.report_all(Error, report.refusal.as_deref().map(to_error));
    }
    // A rule may seem to match nothing only because an error has removed what it reads.
    let is_complete = !diagnostics.has_errors();
    // The checks of types name the patterns that not even a discovered sensor can match.
    let discovers =
        (system.topology.nodes.first()).is_some_and(|root| !root.discoverable.is_empty());
    for (rule, report, typos) in reported {
        let path = rule.value.spec.text_path();
        let line_of =
            |error: &FieldError| Some((error.path.clone(), error.position.as_ref()?.line));
        let is_news = |warning: &FieldError| {
            let is_explained = || typos.iter().any(|typo| line_of(typo) == line_of(warning));
            warning.position.is_none() || (is_complete && !is_explained())
        };
        let stop = outcome.stops.get(&report.name).cloned().map(Into::into);
        let warnings = report.warnings.iter().chain(&stop);
        let warnings = warnings.map(|warning| to_field_error(warning, &path));
        rule.report_all(Warning, warnings.filter(is_news));
        if report.group_count == 0 && report.warnings.is_empty() && is_complete && !discovers {
            let warning = FieldError::new(path, "nothing in the topology can match this rule");
            let advice = "check its terms against the context and the sensors' properties";
            rule.report(Warning, warning.suggest(advice));
        }
    }
}

/// `text_path` is the path of the rule's query or shapes.
fn to_field_error(warning: &RuleWarning, text_path: &FieldPath) -> FieldError {
    match warning {
        RuleWarning::General(text) => FieldError::advising(text_path.clone(), text),
        RuleWarning::At {
            field,
            line,
            column,
            cause,
            advice,
        } => {
            let path = match field {
                RuleField::Text => text_path.clone(),
                RuleField::ClearWhen => FieldPath::in_spec("clearWhen"),
                RuleField::Message => FieldPath::in_spec("message"),
            };
            let position = TextPosition {
                line: *line,
                column: *column,
                config_map: None,
            };
            FieldError {
                position: Some(position),
                ..FieldError::new(path, cause).suggest(advice)
            }
        }
    }
}

/// Reports an error of the Topology. An error in a ConfigMap's Turtle is shown in that ConfigMap,
/// not where the Topology refers to it.
fn report_topology_error(
    error: FieldError,
    topology: &Resource<'_, Topology>,
    config_maps: &[Resource<'_, ConfigMap>],
) {
    if let Some(position) = &error.position
        && let Some(origin) = &position.config_map
        && let Some(holder) = config_maps
            .iter()
            .find(|map| map.object.name == origin.name)
    {
        let path = FieldPath::of(&["data", &origin.key]);
        holder.report(Error, FieldError { path, ..error });
    } else {
        topology.report(Error, error);
    }
}
