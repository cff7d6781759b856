//! Combines the runs of one variant, at one point of a sweep, into its results.

use std::collections::{BTreeMap, BTreeSet};

use leafward_html::figure::BoxPlot;
use leafward_manifest::scenario::{ClockKind, ValidSweep};

use crate::expectation;
use crate::journey::Journey;
use crate::metric::Metric;
use crate::plan::PlannedRun;
use crate::record::{FaultRecord, PlacedNode, RunRecord};
use crate::sample::{Sample, Samples, SortedDelays, millis};
use crate::stalls::{Bounds, Stalls};
use crate::statistics::{self, Estimate};
use crate::summary::{Breakdown, Fault, Settling, VariantResult};
use crate::usage::{self, LinkTotals, NodeTotals, Usage};

const WARNINGS_MAX: usize = 40;
const DISTRIBUTION_POINTS: usize = 250;
const LISTED_MAX_NODES: usize = 8;

/// Everything that the report and the figures show of a variant at one point.
#[derive(Default)]
pub struct Variant {
    /// An index into the sweep's points.
    pub point: usize,
    pub result: VariantResult,
    pub box_plot: Option<BoxPlot>,
    pub stall_bounds: Vec<Bounds>,
    pub agent_versions: BTreeSet<String>,
    /// A large sweep keeps these only for its first points.
    pub details: Option<Details>,
}

pub struct Details {
    /// Delays in ms, each with the fraction of the events that took no longer.
    pub distribution: Vec<(f64, f64)>,
    /// The starts in seconds and the delays in ms of enough events to draw them all.
    pub dots: Vec<(f64, f64)>,
    pub slowest: Option<(PlannedRun, Journey)>,
    /// Where the rules ran when the first run's workload began.
    pub placement: Vec<PlacedNode>,
    pub busiest_nodes: Vec<(String, NodeTotals)>,
    pub busiest_links: Vec<(String, LinkTotals)>,
}

/// The runs of a variant that have finished so far.
#[derive(Default)]
pub struct VariantRuns {
    result: VariantResult,
    /// For each figure and seed, its value in each repeat that has one.
    values: BTreeMap<Metric, BTreeMap<u64, Vec<f64>>>,
    samples: Samples,
    slowest: Option<(PlannedRun, Journey)>,
    placement: Vec<PlacedNode>,
    usage: Usage,
    stalls: Stalls,
    agent_versions: BTreeSet<String>,
}

impl VariantRuns {
    /// `delays` is the breakdown of the record's samples.
    pub fn add(&mut self, run: PlannedRun, record: RunRecord, delays: Option<&Breakdown>) {
        for metric in Metric::DELAYS.into_iter().chain(Metric::AMOUNTS) {
            if let Some(value) = record.value(metric, delays) {
                let by_seed = self.values.entry(metric).or_default();
                by_seed.entry(run.seed).or_default().push(value);
            }
        }
        self.add_counts(run, &record, delays);
        self.add_faults(&record.faults);
        self.usage.add(&record);
        self.stalls.longest_ns = self.stalls.longest_ns.max(record.stall_ns);
        self.stalls.sum_ns += record.stalled_ns;
        for warning in record.warnings {
            let known = &mut self.result.warnings;
            if known.len() < WARNINGS_MAX && !known.contains(&warning) {
                known.push(warning);
            }
        }
        let own = record.slowest.map(|journey| (run, journey));
        let candidates = own.into_iter().chain(self.slowest.take());
        self.slowest = candidates.max_by_key(|(_, journey)| journey.delay_ns());
        self.samples.merge(record.samples);
        self.agent_versions.extend(record.agent_versions);
        if self.result.runs == 1 {
            self.placement = record.placement;
        }
    }

    fn add_counts(&mut self, run: PlannedRun, record: &RunRecord, delays: Option<&Breakdown>) {
        let result = &mut self.result;
        if result.runs == 0 {
            result.readings_digest = format!("{:016x}", record.readings_digest);
            (result.kept_pace, result.traced_share) = (true, 1.0);
        }
        result.runs += 1;
        if result.seeds.last() != Some(&run.seed) {
            result.seeds.push(run.seed);
        }
        result.events += record.event_count;
        result.undelivered += record.undelivered_count;
        result.differing += record.differing_count;
        result.lost = result.undelivered + result.differing;
        *result.raises.get_or_insert(0) += record.raise_count;
        *result.missed.get_or_insert(0) += record.missed_count;
        *result.spurious.get_or_insert(0) += record.spurious_count;
        result.uplink_bytes += record.uplink_bytes;
        result.readings += record.reading_count;
        result.kept_pace &= record.has_kept_pace;
        result.traced_share = result.traced_share.min(record.traced_share.0);
        let uncertainty_ms = millis(record.clock_uncertainty_ns);
        result.clock_uncertainty_ms = result.clock_uncertainty_ms.max(uncertainty_ms);
        (result.repeat_p50_ms).push(delays.map(|delays| delays.delay_ms.p50));
        if let Some(joules) = record.value(Metric::EnergyJ, None) {
            result.energy_j = Some(statistics::rounded(result.energy_j.unwrap_or(0.0) + joules));
        }
    }

    /// The churn differs from seed to seed, so only `faults.csv` lists it.
    fn add_faults(&mut self, faults: &[FaultRecord]) {
        let result = &mut self.result;
        let written = || faults.iter().filter(|fault| !fault.is_churn);
        for (index, fault) in written().enumerate() {
            if index == result.faults.len() {
                result.faults.push(Fault {
                    event: fault.event.clone(),
                    planned_ms: [fault.planned_ns.start, fault.planned_ns.end].map(millis),
                    happened_ms: Vec::new(),
                });
            }
            let happened_ms = (fault.happened_ns.as_ref()).map(|ns| [ns.start, ns.end].map(millis));
            result.faults[index].happened_ms.push(happened_ms);
        }
        let unsettling = written().filter(|fault| fault.is_unsettling);
        add_times(
            &mut result.settling,
            unsettling.map(|it| (it, it.settled_ns)),
        );
        let kills = written().filter(|fault| fault.has_failover);
        add_times(&mut result.failovers, kills.map(|it| (it, it.failover_ns)));
    }

    /// Returns `None` if no run has finished. `byRule` and `byNode` get `breakdowns_max` entries
    /// at most.
    pub fn finish(
        mut self,
        sweep: &ValidSweep,
        point: usize,
        variant: usize,
        breakdowns_max: usize,
    ) -> Option<Variant> {
        if self.result.runs == 0 {
            return None;
        }
        let scenario = &sweep.points[point].scenario;
        let result = &mut self.result;
        result.variant = scenario.variants[variant].name.clone();
        result.scenario = sweep.name.clone();
        result.parameters = sweep.points[point].parameters.clone();
        result.simulated = sweep.clock() == ClockKind::Virtual;
        result.incomplete = result.runs < scenario.seeds.len() as u32 * scenario.repeat;
        result.duration_ms = scenario.duration.as_micros() as f64 / 1000.0;
        result.warmup_ms = scenario.warmup.as_micros() as f64 / 1000.0;
        result.stall_max_ms = millis(self.stalls.longest_ns);
        result.stalled_ms = millis(self.stalls.sum_ns);
        result.bottleneck = self.usage.bottleneck();
        self.set_delays(breakdowns_max);
        self.set_intervals();

        let mut result = self.result;
        result.failures = expectation::find_failures(&scenario.expect, &result);
        let warnings = [
            expectation::warn_of_missed(&scenario.expect, &result),
            (result.bottleneck.as_ref()).and_then(usage::warn_of_saturation),
        ];
        result.warnings.extend(warnings.into_iter().flatten());
        let delays = self.samples.delays();
        Some(Variant {
            point,
            box_plot: result.delay_ms.and_then(|all| box_plot(&delays, all.max)),
            stall_bounds: self.stalls.bounds(scenario.duration * result.runs, &delays),
            agent_versions: self.agent_versions,
            details: Some(Details {
                distribution: delays.distribution(DISTRIBUTION_POINTS),
                dots: dots(&self.samples, result.duration_ms),
                slowest: self.slowest,
                placement: self.placement,
                busiest_nodes: self.usage.busiest_nodes(LISTED_MAX_NODES),
                busiest_links: self.usage.busiest_links(LISTED_MAX_NODES),
            }),
            result,
        })
    }

    fn set_delays(&mut self, breakdowns_max: usize) {
        let (result, samples) = (&mut self.result, &self.samples);
        if let Some(all) = samples.break_down() {
            (result.delay_ms, result.mean_ms) = (Some(all.delay_ms), Some(all.mean_ms));
            result.samples = all.samples;
        }
        result.by_rule = samples.break_down_by(|sample| &sample.rule);
        result.by_node = samples.break_down_by(|sample| &sample.node);
        for (name, groups) in [
            ("byRule", &mut result.by_rule),
            ("byNode", &mut result.by_node),
        ] {
            if groups.len() > breakdowns_max {
                let mut all = Vec::from_iter(std::mem::take(groups));
                all.sort_by(|(_, a), (_, b)| b.mean_ms.delay.total_cmp(&a.mean_ms.delay));
                groups.extend(all.into_iter().take(breakdowns_max));
                let warning = format!("`{name}` has only the slowest {breakdowns_max} entries");
                result.warnings.push(warning);
            }
        }
    }

    /// Repeats share their readings, so they are not independent, and each seed counts once.
    fn set_intervals(&mut self) {
        let result = &mut self.result;
        if result.seeds.len() < 2 {
            return;
        }
        for (metric, by_seed) in &self.values {
            let means = Vec::from_iter(by_seed.values().filter_map(|one| statistics::mean(one)));
            let Some(Estimate { value, interval }) = Estimate::of_mean(&means) else {
                continue;
            };
            let (all_means, all_intervals) = if metric.is_delay() {
                (&mut result.seed_mean_ms, &mut result.interval_ms)
            } else {
                (&mut result.seed_mean_per_run, &mut result.interval_per_run)
            };
            let name = metric.name().to_owned();
            all_means
                .get_or_insert_default()
                .insert(name.clone(), value);
            if let Some(interval) = interval {
                all_intervals.get_or_insert_default().insert(name, interval);
            }
        }
        let with_samples = self.values.get(&Metric::P50).map_or(0, BTreeMap::len);
        if (1..result.seeds.len()).contains(&with_samples) {
            result.warnings.push(format!(
                "only {with_samples} of {} seeds have samples, so only those count in the delays' intervals",
                result.seeds.len()
            ));
        }
    }
}

fn box_plot(delays: &SortedDelays, max: f64) -> Option<BoxPlot> {
    let at = |percent| delays.percentile_ms(percent);
    Some(BoxPlot {
        whiskers: [at(1)?, at(99)?],
        quartiles: [at(25)?, at(50)?, at(75)?],
        max,
    })
}

/// Keeps the slowest event in each cell of a grid that is finer than a figure's.
fn dots(samples: &Samples, duration_ms: f64) -> Vec<(f64, f64)> {
    const GRID_CELLS: (f64, f64) = (340.0, 80.0);
    let height_of = |sample: &Sample| libm::log(sample.delay_ns as f64 + 1.0);
    let heights = samples.iter().filter(|one| one.delay_ns > 0).map(height_of);
    let (low, high) = heights.fold((f64::INFINITY, 0.0), |(low, high), one| {
        (one.min(low), one.max(high))
    });
    let mut cells = BTreeMap::new();
    for sample in samples.iter() {
        let column = sample.start_ns as f64 / 1e6 / duration_ms * GRID_CELLS.0;
        let row = (height_of(sample) - low) / (high - low) * GRID_CELLS.1;
        let own = (sample.delay_ns, sample.start_ns);
        let kept = cells.entry((column as u32, row as i32)).or_insert(own);
        *kept = own.max(*kept);
    }
    let dot = |(delay_ns, start_ns)| (start_ns as f64 / 1e9, millis(delay_ns));
    cells.into_values().map(dot).collect()
}

/// Adds one run's time for each of these timed events.
fn add_times<'a>(
    all: &mut Vec<Settling>,
    times_ns: impl Iterator<Item = (&'a crate::record::FaultRecord, Option<u64>)>,
) {
    for (index, (fault, time_ns)) in times_ns.enumerate() {
        if index == all.len() {
            all.push(Settling {
                event: fault.event.clone(),
                at_ms: millis(fault.planned_ns.start),
                settled_ms: Vec::new(),
            });
        }
        all[index].settled_ms.push(time_ns.map(millis));
    }
}
