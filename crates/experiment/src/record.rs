//! What is kept of a finished run. All results are made from these records, so they are the same
//! whether the runs took place in this process or in others.

use std::collections::{BTreeSet, HashMap};
use std::fs::File;
use std::io::{self, Seek, Write};
use std::ops::Range;
use std::path::Path;
use std::sync::Arc;

use leafward_manifest::ValidScenario;
use leafward_manifest::scenario::Action;
use leafward_protocol::Report;
use leafward_trace::names::{attribute, span};
use serde::{Deserialize, Serialize};

use crate::journey::{self, Journey};
use crate::metric::Metric;
use crate::outcome::Outcome;
use crate::plan::PlannedRun;
use crate::run::Since;
use crate::sample::Samples;
use crate::summary::Breakdown;
use crate::testbed::Machine;
use crate::timeline;

pub struct FinishedRun {
    pub run: PlannedRun,
    pub record: RunRecord,
    /// `None` if no files are wanted.
    pub spools: Option<Spools>,
}

/// Unnamed temporary files with a run's lines of `events.csv` and of `trace.jsonl`.
pub struct Spools {
    pub events: File,
    pub spans: File,
}

impl Spools {
    /// The folder is that of the results, because the system's temporary folder may be in memory.
    pub fn create_in(folder: &Path) -> io::Result<Spools> {
        Ok(Spools {
            events: tempfile::tempfile_in(folder)?,
            spans: tempfile::tempfile_in(folder)?,
        })
    }
}

/// Copies a whole spool.
pub fn copy_spool(mut spool: &File, target: &mut impl Write) -> io::Result<()> {
    spool.rewind()?;
    io::copy(&mut spool, target).map(drop)
}

/// A number that is stored as its bits, because a decimal may be read back with a rounding error.
#[derive(Clone, Copy, Debug, Serialize, Deserialize)]
#[serde(from = "u64", into = "u64")]
pub struct Exact(pub f64);

impl From<u64> for Exact {
    fn from(bits: u64) -> Self {
        Exact(f64::from_bits(bits))
    }
}

impl From<Exact> for u64 {
    fn from(number: Exact) -> Self {
        number.0.to_bits()
    }
}

#[derive(Serialize, Deserialize)]
pub struct RunRecord {
    pub event_count: u64,
    pub undelivered_count: u64,
    pub differing_count: u64,
    pub raise_count: u64,
    pub missed_count: u64,
    pub spurious_count: u64,
    pub uplink_bytes: u64,
    pub reading_count: u64,
    pub readings_digest: u64,
    pub has_kept_pace: bool,
    pub traced_share: Exact,
    pub clock_uncertainty_ns: u64,
    /// The host's longest stall, and the sum of its stalls.
    pub stall_ns: u64,
    pub stalled_ns: u64,
    pub samples: Samples,
    pub slowest: Option<Journey>,
    /// The timed events and the churn, in order of time.
    pub faults: Vec<FaultRecord>,
    pub nodes: Vec<NodeRecord>,
    pub links: Vec<LinkRecord>,
    /// The tree when the workload began.
    pub placement: Vec<PlacedNode>,
    pub machines: BTreeSet<Machine>,
    pub agent_versions: BTreeSet<String>,
    pub warnings: Vec<String>,
    pub workload_warnings: Vec<String>,
}

/// Times are measured from the start of the workload.
#[derive(Serialize, Deserialize)]
pub struct FaultRecord {
    pub event: String,
    pub is_churn: bool,
    pub planned_ns: Range<u64>,
    pub happened_ns: Option<Range<u64>>,
    /// Whether the tree has to settle after such an event.
    pub is_unsettling: bool,
    pub settled_ns: Option<u64>,
    /// Whether the event is the kill of a node for which another stands in.
    #[serde(default)]
    pub has_failover: bool,
    #[serde(default)]
    pub failover_ns: Option<u64>,
}

#[derive(Serialize, Deserialize)]
pub struct NodeRecord {
    pub node: String,
    pub step_count: u64,
    pub busy_share: Exact,
    pub queue_max: u64,
    pub energy_j: Option<Exact>,
}

#[derive(Serialize, Deserialize)]
pub struct LinkRecord {
    /// The node at the lower end.
    pub node: String,
    pub up_bytes: u64,
    pub down_bytes: u64,
    pub up_messages: u64,
    pub down_messages: u64,
    /// The share of its bandwidth that the busier direction used, if the link has a bandwidth.
    pub busy_share: Option<Exact>,
}

#[derive(Clone, PartialEq, Eq, Serialize, Deserialize)]
pub struct PlacedNode {
    pub name: String,
    pub parent: Option<String>,
    pub sensor_count: u32,
    pub rules: Vec<String>,
}

impl RunRecord {
    /// `scenario` is that of the run's seed.
    pub fn new(
        scenario: &ValidScenario,
        outcome: &mut Outcome,
        traced_share: f64,
        workload_warnings: Vec<String>,
    ) -> Self {
        let traces = journey::summarize(&outcome.spans, outcome.started_ns, scenario.warmup);
        let arrivals = (outcome.spans.iter()).filter(|found| found.name == span::PRESENCE);
        let versions = arrivals.filter_map(|found| found.text(attribute::SERVICE_VERSION));
        RunRecord {
            event_count: outcome.event_count,
            undelivered_count: outcome.undelivered_count,
            differing_count: outcome.differing_count,
            raise_count: outcome.raise_count,
            missed_count: outcome.missed_count,
            spurious_count: outcome.spurious_count,
            uplink_bytes: outcome.uplink_bytes,
            reading_count: outcome.readings.reading_count,
            readings_digest: outcome.readings.hash,
            has_kept_pace: outcome.has_kept_pace,
            traced_share: Exact(traced_share),
            clock_uncertainty_ns: traces.uncertainty_ns,
            stall_ns: outcome.stall_ns,
            stalled_ns: outcome.stalled_ns,
            slowest: traces.slowest,
            faults: faults(scenario, outcome),
            nodes: nodes(scenario, outcome),
            links: links(scenario, outcome),
            placement: placement(&outcome.placement),
            agent_versions: versions.map(str::to_owned).collect(),
            samples: std::mem::take(&mut outcome.samples),
            machines: std::mem::take(&mut outcome.machines),
            warnings: std::mem::take(&mut outcome.warnings),
            workload_warnings,
        }
    }

    /// `delays` is the breakdown of the record's samples.
    pub fn value(&self, metric: Metric, delays: Option<&Breakdown>) -> Option<f64> {
        let count = match metric {
            Metric::Events => self.event_count,
            Metric::Lost => self.undelivered_count + self.differing_count,
            Metric::Missed => self.missed_count,
            Metric::Spurious => self.spurious_count,
            Metric::UplinkBytes => self.uplink_bytes,
            Metric::EnergyJ => {
                let each = self.nodes.iter().filter_map(|node| Some(node.energy_j?.0));
                return each.reduce(|sum, joules| sum + joules);
            }
            _ => return metric.delay_ms(&delays?.delay_ms, &delays?.mean_ms),
        };
        Some(count as f64)
    }
}

fn faults(scenario: &ValidScenario, outcome: &Outcome) -> Vec<FaultRecord> {
    let events = scenario.events.iter().enumerate();
    let faults = events.map(|(index, event)| {
        let period = timeline::period(event, scenario.duration);
        let planned_ns = period.start.as_nanos() as u64..period.end.as_nanos() as u64;
        let is_unplug = matches!(event.action, Action::Unplug { .. });
        // An `unplug` is part of the workload, which leaves out exactly the planned readings.
        let happened_ns = outcome.happened_ns.get(&index).cloned();
        let failover_ns = outcome.settled_ns.get(&Since::Kill(index)).copied();
        FaultRecord {
            event: timeline::describe(&event.action),
            is_churn: event.is_churn,
            happened_ns: happened_ns.or_else(|| is_unplug.then(|| planned_ns.clone())),
            planned_ns,
            is_unsettling: !is_unplug && !matches!(event.action, Action::Slow { .. }),
            settled_ns: outcome
                .settled_ns
                .get(&Since::Change(index))
                .copied()
                .flatten(),
            has_failover: failover_ns.is_some(),
            failover_ns: failover_ns.flatten(),
        }
    });
    faults.collect()
}

fn measured_seconds(scenario: &ValidScenario) -> f64 {
    (scenario.duration.saturating_sub(scenario.warmup)).as_secs_f64()
}

fn nodes(scenario: &ValidScenario, outcome: &Outcome) -> Vec<NodeRecord> {
    let powered = (scenario.nodes.iter()).filter_map(|slow| Some((&slow.node, slow.watts?)));
    let watts: HashMap<&Arc<str>, _> = powered.collect();
    let nodes = outcome.nodes.iter().map(|usage| NodeRecord {
        node: usage.node.to_string(),
        step_count: usage.step_count,
        busy_share: Exact(usage.busy_share),
        queue_max: usage.queue_max,
        energy_j: watts.get(&usage.node).map(|watts| {
            let mean_watts = watts.idle + (watts.busy - watts.idle) * usage.busy_share;
            Exact(mean_watts * measured_seconds(scenario))
        }),
    });
    nodes.collect()
}

fn links(scenario: &ValidScenario, outcome: &Outcome) -> Vec<LinkRecord> {
    let limited = scenario.links.iter();
    let limited = limited.filter_map(|link| Some((&link.node, link.bandwidth_bits_per_second?)));
    let bandwidths: HashMap<&Arc<str>, u64> = limited.collect();
    let links = outcome.links.iter().map(|usage| LinkRecord {
        node: usage.node.to_string(),
        up_bytes: usage.up_bytes,
        down_bytes: usage.down_bytes,
        up_messages: usage.up_messages,
        down_messages: usage.down_messages,
        busy_share: bandwidths.get(&usage.node).map(|&bits_per_second| {
            let bits = usage.up_bytes.max(usage.down_bytes) as f64 * 8.0;
            Exact((bits / bits_per_second as f64 / measured_seconds(scenario)).min(1.0))
        }),
    });
    links.collect()
}

fn placement(report: &Report) -> Vec<PlacedNode> {
    let nodes = report.nodes.iter().map(|node| PlacedNode {
        name: node.name.to_string(),
        parent: node.parent.as_deref().map(str::to_owned),
        sensor_count: node.sensor_count,
        rules: Vec::from_iter(node.rules.iter().map(|rule| rule.name.to_string())),
    });
    nodes.collect()
}
