//! A Scenario joined with its topology and its recordings, and validated.

use k8s_openapi::api::core::v1::ConfigMap;
use leafward_api::{Fault, FieldPath, Scenario, quoted};

use crate::Severity::{Error, Warning};
use crate::assemble::find;
use crate::diagnostic::Diagnostics;
use crate::object::{Object, Resource};
use crate::scenario::Workload;
use crate::{System, ValidScenario, trial, validate_scenario};

pub(crate) fn validate(
    scenario: &Resource<'_, Scenario>,
    system: &System,
    config_maps: &[&Object<'_>],
    diagnostics: &mut Diagnostics,
) -> Option<ValidScenario> {
    let mut named = Vec::new();
    for name in scenario.value.spec.config_map_names() {
        let found = find(config_maps, name, scenario.object, diagnostics)
            .and_then(|index| config_maps[index].read::<ConfigMap>(diagnostics));
        named.extend(found.map(|found| found.value));
    }
    let folder = Some(scenario.object.folder());
    scenario.accept(
        validate_scenario(&scenario.value, &system.topology, &named, folder),
        diagnostics,
    )
}

/// Reports what a run would, short of sending any reading.
pub(crate) fn rehearse(
    scenario: &Resource<'_, Scenario>,
    valid: &ValidScenario,
    system: &System,
    diagnostics: &mut Diagnostics,
) {
    // After a fault, a mechanism may be a stand-in, or a rule be refused under any.
    if !diagnostics.has_errors() {
        for warning in find_refusals(valid, system) {
            scenario.report(Warning, warning, diagnostics);
        }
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
        let entry = FieldPath::spec().field("workload").index(index);
        for message in messages {
            let fault = Fault::new(entry.field("recording"), message);
            scenario.report(severity, fault, diagnostics);
        }
    }
}

fn find_refusals(scenario: &ValidScenario, system: &System) -> Vec<Fault> {
    let mut warnings = Vec::new();
    for (index, mechanism) in scenario.compare.iter().enumerate() {
        let variant = System {
            topology: system.topology.clone(),
            rules: system
                .rules
                .iter()
                .map(|rule| crate::scenario::under_mechanism(*mechanism, rule))
                .collect(),
        };
        let (name, path) = (
            mechanism.name(),
            FieldPath::spec().field("compare").index(index),
        );
        match trial::run(&variant) {
            Ok(verdicts) => warnings.extend(verdicts.iter().filter_map(|verdict| {
                let (rule, refusal) = (quoted(&verdict.name), verdict.refusal.as_ref()?);
                let text = format!("{name} will refuse rule {rule}: {refusal}");
                Some(Fault::advising(path.clone(), &text))
            })),
            Err(error) => {
                let message = format!("a trial run of {name} failed: {error}");
                warnings.push(Fault::new(path, message));
            }
        }
    }
    warnings
}
