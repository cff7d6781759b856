//! Validates a Scenario for each combination of its parameters, and converts it to the form that
//! the runner takes.

mod as_run;
mod events;
mod index;
mod links;
mod nodes;
mod parameters;
mod point;
mod recording;
mod rule_set;
mod sequence;
mod variants;
mod workload;

use std::collections::HashMap;
use std::path::Path;
use std::sync::Arc;

use k8s_openapi::api::core::v1::ConfigMap;
use leafward_api::limits::{
    ERRORS_MAX, PARALLELISM_MAX, RUNS_MAX, SWEEP_PARTS_MAX, SWEEP_READINGS_MAX,
};
use leafward_api::{
    FieldError, FieldPath, Rule, Scenario, ScenarioSpec, Topology, did_you_mean, quoted,
};

use super::{Errors, ValidTopology, names};
use crate::scenario::{ClockKind, Point, ValidSweep};
use index::TopologyIndex;
pub use parameters::References;
use parameters::{Combination, Template};
use point::Findings;
use recording::RecordingSources;
use rule_set::RuleSet;
pub(crate) use variants::path_of as path_of_variant;

/// The objects of a Scenario's namespace. Those that it does not [refer to](References) are ignored.
#[derive(Clone, Copy)]
pub struct ScenarioInputs<'a> {
    /// Each Topology as it is written, and after validation.
    pub topologies: &'a [(&'a Topology, Arc<ValidTopology>)],
    /// A Rule that is invalid for the Topology that it names is left out. The caller reports it.
    pub rules: &'a [Rule],
    pub config_maps: &'a [ConfigMap],
    /// The manifest's folder, in which a recording is looked up if no ConfigMap has it. On a
    /// cluster, it is `None`.
    pub folder: Option<&'a Path>,
}

impl<'a> ScenarioInputs<'a> {
    fn topology(&self, name: &str) -> Option<&'a (&'a Topology, Arc<ValidTopology>)> {
        self.topologies.iter().find(|(_, valid)| valid.name == name)
    }
}

pub fn validate_scenario(
    scenario: &Scenario,
    inputs: &ScenarioInputs<'_>,
) -> Result<ValidSweep, Vec<FieldError>> {
    let spec = &scenario.spec;
    let mut errors = Errors::default();
    let name = names::object_name(&scenario.metadata, &mut errors);
    variants::check_names(spec, &mut errors);
    let parallelism_path = FieldPath::in_spec("parallelism");
    errors.count(
        spec.parallelism,
        1..=PARALLELISM_MAX as i64,
        parallelism_path.clone(),
    );
    if spec.parallelism.is_some() && spec.clock != Some(ClockKind::Virtual) {
        let message = "`parallelism` goes only with `clock: virtual`";
        errors.advise(
            parallelism_path,
            message,
            "leave it out, as real runs take turns",
        );
    }
    let template = Template::of(spec);
    let combinations = parameters::combinations(spec, &mut errors);
    let unknown = Vec::from_iter(template.unknown().take(ERRORS_MAX));
    if !spec.parameters.is_empty() && !unknown.is_empty() {
        return Err([errors.0, unknown].concat());
    }

    let mut reader = PointReader::new(&name, inputs);
    let (mut points, mut found_errors, mut found_warnings) =
        (Vec::new(), Tally::default(), Tally::default());
    for combination in &combinations {
        let mut findings = Findings::default();
        if let Some(filled) = findings.errors.ok(template.fill(combination)) {
            points.extend(reader.read(&filled, combination, &mut findings));
        }
        found_errors.add(findings.errors.0, combination);
        found_warnings.add(findings.warnings.0, combination);
        if reader.part_count > SWEEP_PARTS_MAX {
            let message = format!(
                "the trees of all combinations have more than the limit of {SWEEP_PARTS_MAX} nodes and sensors"
            );
            errors.advise(
                FieldPath::in_spec("parameters"),
                message,
                "split the Scenario",
            );
            return Err(errors.0);
        }
    }
    // Without `parameters`, `$(x)` is plain text. Where that text is invalid, a parameter was meant.
    for error in found_errors.finish(combinations.len()) {
        let cause = unknown.iter().find(|cause| cause.path == error.path);
        errors.push(cause.cloned().unwrap_or(error));
    }
    if !errors.0.is_empty() {
        return Err(errors.0);
    }
    let manifests = as_run::manifests(scenario, inputs).map_err(|cause| {
        let message = format!("the manifests cannot be written for the results: {cause}");
        vec![FieldError::new(FieldPath::spec(), message)]
    })?;
    let sweep = ValidSweep {
        name: name.clone(),
        points,
        manifests: manifests.into(),
        warnings: (template
            .unused()
            .chain(found_warnings.finish(combinations.len())))
        .collect(),
    };
    check_size(spec, &sweep).map_err(|error| vec![error])?;
    Ok(sweep)
}

fn check_size(spec: &ScenarioSpec, sweep: &ValidSweep) -> Result<(), FieldError> {
    let causes = [
        ("parameters", !spec.parameters.is_empty()),
        ("seeds", !spec.seeds.is_empty()),
        ("variants", !spec.variants.is_empty()),
        ("clock", sweep.clock() == ClockKind::Virtual),
    ];
    let Some((field, _)) = causes.iter().find(|(_, is_given)| *is_given) else {
        return Ok(());
    };
    let too_large =
        |message, advice| Err(FieldError::new(FieldPath::in_spec(field), message).suggest(advice));
    let run_count = sweep.run_count() as usize;
    if run_count > RUNS_MAX {
        let message = format!("{run_count} runs are over the limit of {RUNS_MAX}");
        let advice = "they are the product of combinations, variants, seeds and repeats, so use fewer of one";
        return too_large(message, advice);
    }
    let readings =
        |point: &Point| point.generated_reading_count() * f64::from(point.scenario.run_count());
    let reading_count = sweep.points.iter().map(readings).sum::<f64>() as u64;
    if reading_count > SWEEP_READINGS_MAX {
        let message = format!(
            "{reading_count} readings in all runs are over the limit of {SWEEP_READINGS_MAX}"
        );
        return too_large(
            message,
            "make `every` longer, or `duration` shorter, or use fewer runs",
        );
    }
    Ok(())
}

/// Validates the combinations, and shares the work on one topology among them.
struct PointReader<'a> {
    name: &'a str,
    inputs: &'a ScenarioInputs<'a>,
    indexes: HashMap<&'a str, TopologyIndex<'a>>,
    /// The key is the name of the topology, and the name that the Rules have for it.
    rule_sets: HashMap<(&'a str, String), RuleSet>,
    /// The nodes and sensors of the combinations so far.
    part_count: usize,
}

impl<'a> PointReader<'a> {
    fn new(name: &'a str, inputs: &'a ScenarioInputs<'a>) -> Self {
        PointReader {
            name,
            inputs,
            indexes: HashMap::new(),
            rule_sets: HashMap::new(),
            part_count: 0,
        }
    }

    fn read(
        &mut self,
        spec: &ScenarioSpec,
        combination: &Combination,
        findings: &mut Findings,
    ) -> Option<Point> {
        let inputs = self.inputs;
        let Some((_, topology)) = inputs.topology(&spec.topology) else {
            let names = inputs.topologies.iter().map(|(_, valid)| &*valid.name);
            let message = format!("there is no Topology {}", quoted(&spec.topology));
            let advice = did_you_mean(&spec.topology, "topologies", names);
            (findings.errors).advise(FieldPath::in_spec("topology"), message, advice);
            return None;
        };
        let lookup =
            (self.indexes.entry(&topology.name)).or_insert_with(|| TopologyIndex::of(topology));
        self.part_count += lookup.part_count();
        let rules_from = spec.rules_from.as_ref().unwrap_or(&spec.topology);
        let rules = (self.rule_sets.entry((&topology.name, rules_from.clone())))
            .or_insert_with(|| RuleSet::new(topology, rules_from, inputs.rules));
        for error in rules.errors() {
            findings.errors.push(error.clone());
        }
        let no_rule = || format!("no Rule has the topology {}", quoted(rules_from));
        if rules.is_empty() && spec.rules_from.is_some() {
            let advice = "name the `topology` that the Rules have, and give their file too";
            (findings.errors).advise(FieldPath::in_spec("rulesFrom"), no_rule(), advice);
        } else if rules.is_empty() && !combination.is_empty() {
            let advice = "to run the Rules of another Topology, name it in `rulesFrom`";
            (findings.warnings).advise(FieldPath::in_spec("topology"), no_rule(), advice);
        }
        let sources = RecordingSources {
            config_maps: inputs.config_maps,
            folder: inputs.folder,
        };
        Some(Point {
            scenario: point::read(self.name, spec, lookup, rules, &sources, findings)?,
            parameters: combination.clone(),
            topology: topology.clone(),
            rules: rules.valid().clone(),
        })
    }
}

/// Collects the errors or the warnings of all combinations, and keeps each only once.
#[derive(Default)]
pub(crate) struct Tally {
    /// Each finding, with the first combination that has it, and the number of those that do.
    found: Vec<(FieldError, String, usize)>,
}

impl Tally {
    pub fn add(&mut self, findings: Vec<FieldError>, combination: &Combination) {
        for finding in findings {
            let is_same =
                |known: &FieldError| known.path == finding.path && known.message == finding.message;
            match self.found.iter().position(|(known, ..)| is_same(known)) {
                Some(index) => self.found[index].2 += 1,
                None if self.found.len() > ERRORS_MAX => return,
                None => self.found.push((finding, Point::label_of(combination), 1)),
            }
        }
    }

    /// Returns the findings. One that only some combinations have names the first of them.
    pub fn finish(self, combination_count: usize) -> impl Iterator<Item = FieldError> {
        self.found
            .into_iter()
            .map(move |(mut finding, label, count)| {
                finding.message += &match count {
                    _ if count >= combination_count => String::new(),
                    1 => format!(" (with {label})"),
                    2 => format!(" (with {label}, and in 1 more combination)"),
                    _ => format!(" (with {label}, and in {} more combinations)", count - 1),
                };
                finding
            })
    }
}
