//! A Scenario's results. Their JSON is public: fields may be added, but never changed.

use std::collections::BTreeMap;
use std::fmt;
use std::io::{self, BufReader, Read};

use leafward_manifest::scenario::Point;
use serde::{Deserialize, Serialize};
use serde_json::Value;

use crate::metric::Metric;
use crate::statistics::Estimate;
use crate::testbed::Machine;
use crate::{table, units};

/// The version of `summary.json`. The first release wrote none, which is read as 0.
pub const FORMAT_VERSION: u32 = 1;
const FILE_MAX_BYTES: u64 = 1 << 30;
/// The most failures, and the most warnings, that are listed for all variants together.
const LISTED_MAX_MESSAGES: usize = 50;

#[derive(Clone, Debug, Default, PartialEq, Serialize, Deserialize)]
#[serde(default, rename_all = "camelCase")]
pub struct Summary {
    pub format_version: u32,
    pub scenario: String,
    /// The first of `seeds`.
    pub seed: u64,
    pub seeds: Vec<u64>,
    /// Whether the clock was virtual.
    pub simulated: bool,
    /// The version of Leafward.
    pub version: String,
    pub machines: Vec<Machine>,
    pub incomplete: Option<Incomplete>,
    /// One entry for each variant at each point of the sweep, point by point.
    pub variants: Vec<VariantResult>,
    /// Warnings about the workload's recordings.
    pub workload_warnings: Vec<String>,
    /// Warnings about the sweep as a whole.
    pub sweep_warnings: Vec<String>,
    /// The paths of the results' files within their folder, the most important first.
    pub files: Vec<String>,
}

impl Summary {
    /// Reads the `summary.json` of this release, or of an earlier one.
    pub fn read(input: impl Read) -> io::Result<Summary> {
        let invalid = |cause: String| io::Error::new(io::ErrorKind::InvalidData, cause);
        let summary: Summary = serde_json::from_reader(BufReader::new(input.take(FILE_MAX_BYTES)))
            .map_err(|error| invalid(format!("it is not a Scenario's summary: {error}")))?;
        if summary.scenario.is_empty() || summary.version.is_empty() {
            let cause = "it is not a Scenario's summary: it lacks `scenario` or `version`";
            return Err(invalid(cause.to_owned()));
        }
        if summary.format_version > FORMAT_VERSION {
            return Err(invalid(format!(
                "its format is version {}, and this release reads up to {FORMAT_VERSION}; upgrade Leafward",
                summary.format_version
            )));
        }
        Ok(summary)
    }

    /// Returns a message for an early end, and one for each expectation that a variant has not met.
    pub fn failures(&self) -> Vec<String> {
        let early_end = self.incomplete.iter().map(Incomplete::to_string);
        let of_variants = self.for_each_variant(|variant| &variant.failures);
        early_end.chain(of_variants).collect()
    }

    pub fn warnings(&self) -> Vec<String> {
        let of_variants = self.for_each_variant(|variant| &variant.warnings);
        [
            &self.workload_warnings[..],
            &self.sweep_warnings,
            &of_variants,
        ]
        .concat()
    }

    /// Returns the results as text for a terminal.
    pub fn table(&self) -> String {
        table::text(self)
    }

    /// Returns the seeds as in `seed 7` or `5 seeds`.
    pub(crate) fn describe_seeds(&self) -> String {
        match self.seeds.len() {
            0 | 1 => format!("seed {}", self.seed),
            count => format!("{count} seeds"),
        }
    }

    pub(crate) fn clock_uncertainty_ms(&self) -> f64 {
        let each = self.variants.iter().map(|found| found.clock_uncertainty_ms);
        each.fold(0.0, f64::max)
    }

    fn for_each_variant(&self, sentences: fn(&VariantResult) -> &Vec<String>) -> Vec<String> {
        let mut all = Vec::new();
        for result in &self.variants {
            let named = |sentence| format!("{}: {sentence}", result.label());
            all.extend(sentences(result).iter().map(named));
        }
        if let more @ 1.. = all.len().saturating_sub(LISTED_MAX_MESSAGES) {
            all.truncate(LISTED_MAX_MESSAGES);
            all.push(format!("and {more} more, which the JSON results have"));
        }
        all
    }
}

/// Why a sweep has ended before its last run.
#[derive(Clone, Debug, Default, PartialEq, Serialize, Deserialize)]
#[serde(rename_all = "camelCase")]
pub struct Incomplete {
    pub finished_runs: u32,
    pub planned_runs: u32,
    pub cause: String,
}

impl fmt::Display for Incomplete {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        let planned = units::counted(self.planned_runs.into(), "run");
        let (cause, finished) = (&self.cause, self.finished_runs);
        write!(
            f,
            "{cause}; the results are incomplete, with {finished} of {planned}"
        )
    }
}

/// The results of all runs of one variant, at one point of a sweep. It is one line of `-o json`.
#[derive(Clone, Debug, Default, PartialEq, Serialize, Deserialize)]
#[serde(default, rename_all = "camelCase")]
pub struct VariantResult {
    pub variant: String,
    /// How many events the application got.
    pub events: u64,
    /// The sum of `undelivered` and `differing`.
    pub lost: u64,
    /// The bytes that the links of the root's children carried to the root.
    pub uplink_bytes: u64,
    /// `None` if there are no samples, as is `mean_ms`.
    pub delay_ms: Option<Percentiles>,
    pub mean_ms: Option<Parts>,
    pub scenario: String,
    /// How many events had their delay measured.
    pub samples: u64,
    /// Events that a node made and the application never got.
    pub undelivered: u64,
    /// Conclusions that differ from a central evaluation at the end.
    pub differing: u64,
    /// How many readings were sent to the agents.
    pub readings: u64,
    /// A digest of the first run's readings. Equal digests mean equal readings.
    pub readings_digest: String,
    pub kept_pace: bool,
    /// The share of the readings whose spans are in the trace.
    pub traced_share: f64,
    /// The largest error that the correction of clocks can have put into one delay.
    pub clock_uncertainty_ms: f64,
    /// Each run's median, which shows how much runs differ.
    pub repeat_p50_ms: Vec<Option<f64>>,
    pub by_rule: BTreeMap<String, Breakdown>,
    /// By the node that made the events.
    pub by_node: BTreeMap<String, Breakdown>,
    /// One entry for each timed event after which the tree has to settle, in order of time.
    pub settling: Vec<Settling>,
    /// One entry for each kill of a node for which another stands in. Its times start at the kill.
    #[serde(skip_serializing_if = "Vec::is_empty")]
    pub failovers: Vec<Settling>,
    pub failures: Vec<String>,
    pub warnings: Vec<String>,
    /// The values as they are written.
    pub parameters: BTreeMap<String, Value>,
    /// The seeds of the runs that have finished, and the number of those runs.
    pub seeds: Vec<u64>,
    pub runs: u32,
    /// Whether some of the variant's runs have not finished.
    pub incomplete: bool,
    pub simulated: bool,
    pub duration_ms: f64,
    pub warmup_ms: f64,
    /// The raises of a central evaluation. This and the next two are `None` only in the results of
    /// the first release, which did not count them.
    pub raises: Option<u64>,
    /// The central evaluation's raises that the application never saw.
    pub missed: Option<u64>,
    /// The raises that the application saw, and the central evaluation does not make.
    pub spurious: Option<u64>,
    /// For each figure of the delay, the mean of the seeds' values. `None` with only one seed, as
    /// are the next three.
    pub seed_mean_ms: Option<BTreeMap<String, f64>>,
    /// The 95% confidence intervals of those means.
    pub interval_ms: Option<BTreeMap<String, [f64; 2]>>,
    /// The same for the counts, the bytes and the energy of one run.
    pub seed_mean_per_run: Option<BTreeMap<String, f64>>,
    pub interval_per_run: Option<BTreeMap<String, [f64; 2]>>,
    /// The energy that the nodes with `watts` have used, or `None` if there are none.
    pub energy_j: Option<f64>,
    pub bottleneck: Option<Bottleneck>,
    /// One entry for each timed event, in order of time.
    pub faults: Vec<Fault>,
    /// The host's longest stall, and the sum of its stalls.
    pub stall_max_ms: f64,
    pub stalled_ms: f64,
}

impl VariantResult {
    /// Returns the variant's name, followed by the parameters if there are any.
    pub fn label(&self) -> String {
        label_of(&self.variant, &self.parameters)
    }

    /// Returns a figure over all runs: a delay over all their samples, or the sum of an amount.
    pub(crate) fn overall(&self, metric: Metric) -> Option<f64> {
        let count = match metric {
            Metric::Events => self.events,
            Metric::Lost => self.lost,
            Metric::Missed => self.missed?,
            Metric::Spurious => self.spurious?,
            Metric::UplinkBytes => self.uplink_bytes,
            Metric::EnergyJ => return self.energy_j,
            _ => return metric.delay_ms(&self.delay_ms?, &self.mean_ms?),
        };
        Some(count as f64)
    }

    /// Returns a figure of one run: the seeds' mean with its interval, or with only one seed the
    /// figure over its repeats.
    pub(crate) fn estimate(&self, metric: Metric) -> Option<Estimate> {
        let (means, intervals, run_count) = if metric.is_delay() {
            (&self.seed_mean_ms, &self.interval_ms, 1)
        } else {
            // The first release has no `runs`.
            let run_count = self.repeat_p50_ms.len().max(1);
            (&self.seed_mean_per_run, &self.interval_per_run, run_count)
        };
        let value = match means {
            Some(means) => *means.get(metric.name())?,
            None => self.overall(metric)? / run_count as f64,
        };
        let interval = intervals.as_ref().and_then(|all| all.get(metric.name()));
        Some(Estimate {
            value,
            interval: interval.copied(),
        })
    }
}

pub fn label_of(variant: &str, parameters: &BTreeMap<String, Value>) -> String {
    if parameters.is_empty() {
        variant.to_owned()
    } else {
        format!("{variant} ({})", Point::label_of(parameters))
    }
}

/// The node or link that was busy for the largest share of the time.
#[derive(Clone, Debug, PartialEq, Serialize, Deserialize)]
#[serde(rename_all = "camelCase")]
pub struct Bottleneck {
    pub kind: BottleneckKind,
    /// The node, or the node at the link's lower end.
    pub node: String,
    pub busy_share: f64,
}

#[derive(Clone, Copy, Debug, PartialEq, Eq, Serialize, Deserialize)]
#[serde(rename_all = "camelCase")]
pub enum BottleneckKind {
    Node,
    Link,
}

impl fmt::Display for Bottleneck {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        match self.kind {
            BottleneckKind::Node => write!(f, "node {}", self.node),
            BottleneckKind::Link => write!(f, "the uplink of {}", self.node),
        }
    }
}

/// A timed event's start and end, measured from the start of the workload.
#[derive(Clone, Debug, Default, PartialEq, Serialize, Deserialize)]
#[serde(rename_all = "camelCase")]
pub struct Fault {
    pub event: String,
    pub planned_ms: [f64; 2],
    /// One entry for each run.
    pub happened_ms: Vec<Option<[f64; 2]>>,
}

#[derive(Clone, Copy, Debug, Default, PartialEq, Serialize, Deserialize)]
pub struct Percentiles {
    pub min: f64,
    pub p50: f64,
    pub p90: f64,
    pub p99: f64,
    pub max: f64,
}

/// A delay and its three parts, which add up to it.
#[derive(Clone, Copy, Debug, Default, PartialEq, Serialize, Deserialize)]
pub struct Parts {
    pub delay: f64,
    pub transfer: f64,
    pub reasoning: f64,
    pub idle: f64,
}

#[derive(Clone, Debug, Default, PartialEq, Serialize, Deserialize)]
#[serde(rename_all = "camelCase")]
pub struct Breakdown {
    pub samples: u64,
    pub delay_ms: Percentiles,
    pub mean_ms: Parts,
}

#[derive(Clone, Debug, Default, PartialEq, Serialize, Deserialize)]
#[serde(rename_all = "camelCase")]
pub struct Settling {
    /// The timed event, such as `cut hall`.
    pub event: String,
    pub at_ms: f64,
    /// For each run, the time from the move or from the end of the outage. `None` if the rules
    /// never settled.
    pub settled_ms: Vec<Option<f64>>,
}
