//! Validates a Scenario against its topologies, its rules and its recordings.

use std::collections::HashSet;
use std::sync::Arc;

use k8s_openapi::api::core::v1::ConfigMap;
use leafward_api::{FieldError, FieldPath, Rule, Scenario, Topology, quoted};

use crate::Severity::{Error, Warning};
use crate::assemble::find;
use crate::diagnostic::Diagnostics;
use crate::object::{Object, Resource};
use crate::scenario::{Layout, Point, ValidSweep, Workload};
use crate::validate::{Tally, path_of_variant};
use crate::{References, ScenarioInputs, System, ValidTopology, simulation, validate_scenario};

pub(crate) fn validate(
    scenario: &Resource<'_, Scenario>,
    topologies: &[(&Topology, Arc<ValidTopology>)],
    rules: &[Rule],
    config_maps: &[&Object<'_>],
) -> Option<ValidSweep> {
    let mut names = References::of(&scenario.value.spec).config_maps;
    for (topology, _) in topologies {
        names.extend(topology.spec.config_map_names().map(str::to_owned));
    }
    let mut named = Vec::new();
    for name in &names {
        let found = find(config_maps, name, scenario.object)
            .and_then(|index| config_maps[index].read::<ConfigMap>());
        named.extend(found.map(|found| found.value));
    }
    let inputs = ScenarioInputs {
        topologies,
        rules,
        config_maps: &named,
        folder: Some(scenario.object.folder()),
    };
    let sweep = scenario.accept(validate_scenario(&scenario.value, &inputs))?;
    scenario.report_all(Warning, sweep.warnings.iter().cloned());
    Some(sweep)
}

/// Reports the errors and warnings that a run would give, without sending any reading.
pub(crate) fn dry_run(
    scenario: &Resource<'_, Scenario>,
    sweep: &ValidSweep,
    diagnostics: &Diagnostics,
) {
    // After an error, a mechanism may be a placeholder, or a rule may be refused under every
    // mechanism. A warning about one variant would then mislead.
    if !diagnostics.has_errors() {
        warn_of_refusals(scenario, sweep);
    }
    let mut read = HashSet::new();
    for point in &sweep.points {
        let entries = scenario.value.spec.workload.iter().enumerate();
        let indexes = entries.filter_map(|(index, entry)| entry.recording.as_ref().map(|_| index));
        let workloads = point.scenario.workloads.iter();
        let recordings = workloads.filter_map(|workload| match workload {
            Workload::Recorded(recording) => Some(recording),
            Workload::Generated { .. } => None,
        });
        for (index, recording) in indexes.zip(recordings) {
            if !read.insert((index, &recording.content, &point.topology.name)) {
                continue;
            }
            let (severity, messages) = match recording.read(&point.topology) {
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
}

fn warn_of_refusals(scenario: &Resource<'_, Scenario>, sweep: &ValidSweep) {
    let spec = &scenario.value.spec;
    // A topology's own rules have already been placed as they are written.
    if spec.compare.is_empty() && spec.variants.is_empty() && spec.rules_from.is_none() {
        return;
    }
    let (mut warnings, mut placed) = (Tally::default(), Vec::<&Point>::new());
    for point in &sweep.points {
        let is_alike = |other: &&Point| {
            Arc::ptr_eq(&other.topology, &point.topology)
                && Arc::ptr_eq(&other.rules, &point.rules)
                && other.scenario.variants == point.scenario.variants
        };
        if !placed.iter().any(is_alike) {
            warnings.add(find_refusals(point), &point.parameters);
            placed.push(point);
        }
    }
    scenario.report_all(Warning, warnings.finish(placed.len()));
}

fn find_refusals(point: &Point) -> Vec<FieldError> {
    let (variants, mut warnings) = (&point.scenario.variants, Vec::new());
    for (index, variant) in variants.iter().enumerate() {
        let system = System {
            topology: ValidTopology::clone(&point.topology),
            rules: Layout::new(point, variant).rules().to_vec(),
        };
        let (name, path) = (&variant.name, path_of_variant(variants, index));
        match simulation::place_rules(&system) {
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
