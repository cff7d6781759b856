//! Combines the repeats of a variant into its results.

use std::collections::BTreeSet;

use leafward_manifest::ValidScenario;
use leafward_manifest::scenario::Action;
use leafward_protocol::Report;
use leafward_trace::names::{attribute, span};

use crate::journey::{self, Journey};
use crate::outcome::Outcome;
use crate::sample::{Sample, Samples, break_down, break_down_by, millis};
use crate::summary::{Settling, VariantResult};
use crate::testbed::Machine;
use crate::{expectation, timeline};

/// Everything that the report shows of a variant. Call [`add`](Self::add) after each repeat, and
/// then [`finish`](Self::finish).
#[derive(Default)]
pub struct Variant {
    pub result: VariantResult,
    pub samples: Vec<Sample>,
    pub slowest: Option<Journey>,
    /// Where the rules ran when the workload began.
    pub placement: Report,
    pub machines: BTreeSet<Machine>,
    pub agent_versions: BTreeSet<String>,
}

/// Returns an empty result for each cut, kill and move, with its index among all timed events.
fn unsettling_events(scenario: &ValidScenario) -> impl Iterator<Item = (usize, Settling)> {
    let events = scenario.events.iter().enumerate();
    let events = events.filter(|(_, event)| !matches!(event.action, Action::Unplug { .. }));
    events.map(|(index, event)| {
        let settling = Settling {
            event: timeline::describe(&event.action),
            at_ms: event.at.as_secs_f64() * 1000.0,
            settled_ms: Vec::new(),
        };
        (index, settling)
    })
}

impl Variant {
    pub fn new(name: &str, scenario: &ValidScenario, traced_share: f64) -> Self {
        let result = VariantResult {
            variant: name.to_owned(),
            scenario: scenario.name.clone(),
            kept_pace: true,
            traced_share,
            settling: unsettling_events(scenario)
                .map(|(_, blank)| blank)
                .collect(),
            ..VariantResult::default()
        };
        Variant {
            result,
            ..Variant::default()
        }
    }

    pub fn add(&mut self, scenario: &ValidScenario, repeat: u32, run: &Outcome) {
        let result = &mut self.result;
        result.events += run.event_count;
        result.samples += run.sample_count;
        result.undelivered += run.undelivered_count;
        result.differing += run.differing_count;
        result.lost = result.undelivered + result.differing;
        result.uplink_bytes += run.uplink_bytes;
        result.readings += run.readings.reading_count;
        result.kept_pace &= run.has_kept_pace;
        for (settling, (index, _)) in result.settling.iter_mut().zip(unsettling_events(scenario)) {
            settling
                .settled_ms
                .push(run.settled_ns.get(&index).copied().map(millis));
        }
        for warning in &run.warnings {
            if !result.warnings.contains(warning) {
                result.warnings.push(warning.clone());
            }
        }
        let summary = journey::summarize(&run.spans, repeat, run.started_ns);
        result.clock_uncertainty_ms = result
            .clock_uncertainty_ms
            .max(millis(summary.uncertainty_ns));
        let candidates = self.slowest.take().into_iter().chain(summary.slowest);
        self.slowest = candidates.max_by_key(Journey::delay_ns);
        self.machines.extend(run.machines.iter().cloned());
        let arrivals = run
            .spans
            .iter()
            .filter(|found| found.name == span::PRESENCE);
        let versions = arrivals.filter_map(|found| found.text(attribute::SERVICE_VERSION));
        self.agent_versions.extend(versions.map(str::to_owned));
        if repeat == 1 {
            result.readings_digest = format!("{:016x}", run.readings.hash);
            self.placement = run.placement.clone();
        }
    }

    pub fn finish(&mut self, scenario: &ValidScenario, samples: Samples) {
        self.samples = samples.into_vec();
        let (result, samples) = (&mut self.result, &self.samples);
        let all = break_down(samples);
        result.delay_ms = all.as_ref().map(|all| all.delay_ms);
        result.mean_ms = all.as_ref().map(|all| all.mean_ms);
        result.by_rule = break_down_by(samples, |sample| &sample.rule);
        result.by_node = break_down_by(samples, |sample| &sample.node);
        result.repeat_p50_ms = (1..=scenario.repeat)
            .map(|repeat| break_down(samples.iter().filter(|sample| sample.repeat == repeat)))
            .map(|one| Some(one?.delay_ms.p50))
            .collect();
        result.failures = expectation::find_failures(&scenario.expect, result);
    }
}
