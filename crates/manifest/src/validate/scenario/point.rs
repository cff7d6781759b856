//! Validates a Scenario in which each parameter has been replaced by one value.

use std::collections::HashSet;
use std::time::Duration;

use leafward_api::limits::{REPEAT_MAX, RUN_MAX_HOURS, SEEDS_MAX};
use leafward_api::scenario::ExpectSpec;
use leafward_api::{DurationText, FieldError, FieldPath, ScenarioSpec, quoted};

use super::index::TopologyIndex;
use super::recording::RecordingSources;
use super::rule_set::RuleSet;
use super::{events, links, nodes, sequence, variants, workload};
use crate::scenario::{Action, Costs, Expectations, SlowNode, ValidScenario};
use crate::validate::Errors;

/// The errors and the warnings of one combination.
#[derive(Default)]
pub(super) struct Findings {
    pub errors: Errors,
    pub warnings: Errors,
}

/// Returns `None` if there is an error.
pub(super) fn read(
    name: &str,
    spec: &ScenarioSpec,
    lookup: &TopologyIndex<'_>,
    rules: &RuleSet,
    sources: &RecordingSources<'_>,
    Findings { errors, warnings }: &mut Findings,
) -> Option<ValidScenario> {
    let path = FieldPath::in_spec;
    let duration = errors.ok(run_duration(&spec.duration, path("duration")));
    let warmup = errors.duration(&spec.warmup, path("warmup"));
    if warmup
        .zip(duration)
        .is_some_and(|(warmup, all)| warmup >= all)
    {
        let advice = "it is the first part of `duration`, so make it shorter than that";
        errors.advise(
            path("warmup"),
            "the warm-up would take the whole run",
            advice,
        );
    }
    let seeds = seeds(spec, errors);
    let repeat = errors.count(spec.repeat, 1..=REPEAT_MAX as i64, path("repeat"));
    let variants = variants::read(spec, rules, errors);
    let workloads = workload::read(&spec.workload, lookup, sources, errors);
    let root = lookup.topology.nodes.first()?;
    let application_at = (spec.application_at.as_ref())
        .and_then(|name| errors.ok(lookup.node(name, path("applicationAt"))))
        .unwrap_or(root);
    let nodes = nodes::read(&spec.nodes, lookup, errors);
    let links = links::read(&spec.links, lookup, errors);
    let clocks = links::clocks(&spec.clocks, lookup, errors);
    let (events, paths) = events::read(&spec.events, duration, lookup, rules, errors);
    let absences = sequence::check(
        &events,
        &paths,
        lookup.topology,
        &application_at.name,
        errors,
    );
    let churn = nodes::churn(&spec.churn, duration, lookup, errors);
    let expect = (spec.expect.as_ref()).map(|written| expectations(written, errors));
    let scenario = ValidScenario {
        name: name.to_owned(),
        topology: lookup.topology.name.clone(),
        clock: spec.clock.unwrap_or_default(),
        duration: duration.filter(|_| errors.0.is_empty())?,
        warmup: warmup.unwrap_or_default(),
        seed: *seeds.first()?,
        seeds,
        repeat: repeat.unwrap_or(1) as u32,
        variants,
        workloads,
        application_at: application_at.name.clone(),
        nodes,
        links,
        clocks,
        events,
        churn,
        absences,
        expect: expect.unwrap_or_default(),
    };
    variants::warn_of_envelopes(&scenario.variants, rules, warnings);
    warn_of_idle_events(&scenario, &paths, warnings);
    Some(scenario)
}

fn run_duration(text: &DurationText, path: FieldPath) -> Result<Duration, FieldError> {
    match text.parse(path.clone())? {
        Duration::ZERO => Err(FieldError::new(path, "a run of 0 would send no reading")
            .suggest("give it a length, such as `30s`")),
        duration if duration > Duration::from_hours(RUN_MAX_HOURS) => {
            let message = format!("{} is over the limit of {RUN_MAX_HOURS}h", quoted(&text.0));
            Err(FieldError::new(path, message))
        }
        duration => Ok(duration),
    }
}

fn seeds(spec: &ScenarioSpec, errors: &mut Errors) -> Vec<u64> {
    let seed = errors.count(spec.seed, 0..=i64::MAX, FieldPath::in_spec("seed"));
    let path = FieldPath::in_spec("seeds");
    if spec.seeds.is_empty() || !errors.within(&path, spec.seeds.len(), SEEDS_MAX, "seeds") {
        return vec![seed.unwrap_or(0)];
    }
    if spec.seed.is_some() {
        errors.advise(
            path.clone(),
            "`seeds` cannot go with `seed`",
            "keep one of them",
        );
    }
    let (mut seeds, mut seen) = (Vec::new(), HashSet::new());
    for (index, seed) in spec.seeds.iter().enumerate() {
        if !seen.insert(seed) {
            let advice = "use `repeat` for more runs with one seed";
            errors.advise(path.index(index), format!("{seed} is given twice"), advice);
        }
        seeds.extend(errors.count(Some(*seed), 0..=i64::MAX, path.index(index)));
    }
    seeds
}

fn expectations(written: &ExpectSpec, errors: &mut Errors) -> Expectations {
    let path = |field: &str| FieldPath::of(&["spec", "expect", field]);
    Expectations {
        p50: errors.duration(&written.p50, path("p50")),
        p90: errors.duration(&written.p90, path("p90")),
        p99: errors.duration(&written.p99, path("p99")),
        max: errors.duration(&written.max, path("max")),
        lost: errors.count(written.lost, 0..=i64::MAX, path("lost")),
        missed: errors.count(written.missed, 0..=i64::MAX, path("missed")),
        spurious: errors.count(written.spurious, 0..=i64::MAX, path("spurious")),
    }
}

/// Warns of the events that change nothing in any run.
fn warn_of_idle_events(scenario: &ValidScenario, paths: &[FieldPath], warnings: &mut Errors) {
    let takes_time = |slow: &&SlowNode| {
        Costs {
            cores: 1,
            ..slow.costs
        } != Costs::default()
    };
    let slow_nodes = scenario.nodes.iter().filter(takes_time);
    let slow_nodes: HashSet<_> = slow_nodes.map(|slow| &slow.node).collect();
    for (event, path) in scenario.events.iter().zip(paths) {
        match &event.action {
            Action::Slow { node, .. } if !slow_nodes.contains(node) => {
                let message = format!(
                    "{} has no time to multiply, so this changes nothing",
                    quoted(node)
                );
                warnings.advise(
                    path.field("slow"),
                    message,
                    "give it a `stepTime` under `nodes`",
                );
            }
            Action::AddRule { rule }
            | Action::RemoveRule { rule }
            | Action::EditRule { rule, .. }
                if !scenario.variants.iter().any(|it| it.includes(rule)) =>
            {
                let message = format!(
                    "no variant includes {}, so this changes nothing",
                    quoted(rule)
                );
                warnings.advise(path.clone(), message, "add it to a variant's `rules`");
            }
            _ => {}
        }
    }
}
