//! Validates a Scenario against its topology and its recordings.

use k8s_openapi::api::core::v1::ConfigMap;
use leafward_api::{FieldError, FieldPath, Scenario, quoted};

use crate::Severity::{Error, Warning};
use crate::assemble::find;
use crate::diagnostic::Diagnostics;
use crate::object::{Object, Resource};
use crate::scenario::{Workload, under_mechanism};
use crate::{System, ValidScenario, simulation, validate_scenario};

pub(crate) fn validate(
    scenario: &Resource<'_, Scenario>,
    system: &System,
    config_maps: &[&Object<'_>],
) -> Option<ValidScenario> {
    let mut named = Vec::new();
    for name in scenario.value.spec.config_map_names() {
        let found = find(config_maps, name, scenario.object)
            .and_then(|index| config_maps[index].read::<ConfigMap>());
        named.extend(found.map(|found| found.value));
    }
    let folder = Some(scenario.object.folder());
    let outcome = validate_scenario(&scenario.value, &system.topology, &named, folder);
    scenario.accept(outcome)
}

/// Reports the errors and warnings that a run would give, without sending any reading.
pub(crate) fn dry_run(
    scenario: &Resource<'_, Scenario>,
    valid: &ValidScenario,
    system: &System,
    diagnostics: &Diagnostics,
) {
    // After an error, a mechanism may be a placeholder, or a rule may be refused under every
    // mechanism. A warning about one variant would then mislead.
    if !diagnostics.has_errors() {
        scenario.report_all(Warning, find_refusals(valid, system));
    }
    let entries = scenario.value.spec.workload.iter().enumerate();
    let indexes = entries.filter_map(|(index, entry)| entry.recording.as_ref().map(|_| index));
    let recordings = valid
        .workloads
        .iter()
        .filter_map(|workload| match workload {
            Workload::Recorded(recording) => Some(recording),
            Workload::Generated { .. } => None,
        });
    for (index, recording) in indexes.zip(recordings) {
        let (severity, messages) = match recording.read(&system.topology) {
            Ok((_, warnings)) => (Warning, warnings),
            Err(error) => (Error, vec![error]),
        };
        let entry = FieldPath::in_spec("workload").index(index);
        for message in messages {
            let error = FieldError::new(entry.field("recording"), message);
            scenario.report(severity, error);
        }
    }
}

fn find_refusals(scenario: &ValidScenario, system: &System) -> Vec<FieldError> {
    let mut warnings = Vec::new();
    for (index, mechanism) in scenario.compare.iter().enumerate() {
        let convert = |rule| under_mechanism(*mechanism, rule);
        let variant = System {
            topology: system.topology.clone(),
            rules: system.rules.iter().map(convert).collect(),
        };
        let name = mechanism.name();
        let path = FieldPath::in_spec("compare").index(index);
        match simulation::place_rules(&variant) {
            Ok(outcome) => warnings.extend(outcome.reports.iter().filter_map(|report| {
                let (rule, refusal) = (quoted(&report.name), report.refusal.as_ref()?);
                let text = format!("{name} will refuse rule {rule}: {refusal}");
                Some(FieldError::advising(path.clone(), &text))
            })),
            Err(error) => {
                let message = format!("the simulation of {name} failed: {error}");
                warnings.push(FieldError::new(path, message));
            }
        }
    }
    warnings
}
