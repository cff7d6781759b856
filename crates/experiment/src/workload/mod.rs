//! The readings of a run, which depend on the Scenario alone.
//!
//! Only recordings are held in memory. The feeders and the central evaluation each generate the
//! same steps again.

mod series;
#[cfg(test)]
mod tests;

use std::cmp::Reverse;
use std::collections::{BTreeSet, BinaryHeap};
use std::ops::Range;
use std::sync::Arc;
use std::time::Duration;

use leafward_engine::{Reading, Value};
use leafward_manifest::scenario::{Action, Workload};
use leafward_manifest::{ValidScenario, ValidTopology};
use rustc_hash::FxHashMap;
use xxhash_rust::xxh3::xxh3_64_with_seed;

use crate::{RunError, timeline};
use series::Series;

/// Readings that reach one node together.
#[derive(Clone, Debug, PartialEq)]
pub struct Step {
    /// Measured from the start of the workload.
    pub due: Duration,
    pub readings: Vec<(Arc<str>, Value)>,
}

/// A digest of a series of steps. It is the same on every machine.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq)]
pub struct Digest {
    pub hash: u64,
    pub reading_count: u64,
}

impl Digest {
    pub fn add(&mut self, step: &Step) {
        for (sensor, value) in &step.readings {
            let text = format!("{} {sensor} {value}", step.due.as_micros());
            self.hash = xxh3_64_with_seed(text.as_bytes(), self.hash);
            self.reading_count += 1;
        }
    }
}

/// What one node's sensors send.
#[derive(Default)]
pub struct Schedule {
    pub node: Arc<str>,
    series: Vec<Series>,
    recorded: Vec<Step>,
    /// The periods in which the node is down or out of the tree.
    outages: Periods,
    /// For each sensor, the periods in which it is unplugged or on another node.
    silences: FxHashMap<Arc<str>, Periods>,
    pub duration: Duration,
}

/// A set of times, as ranges that are sorted and do not overlap.
#[derive(Default)]
struct Periods(Vec<Range<Duration>>);

impl Periods {
    fn add(&mut self, mut period: Range<Duration>) {
        let first = self.0.partition_point(|other| other.end < period.start);
        let end = self.0.partition_point(|other| other.start <= period.end);
        for other in self.0.drain(first..end) {
            period = period.start.min(other.start)..period.end.max(other.end);
        }
        self.0.insert(first, period);
    }

    fn contains(&self, time: Duration) -> bool {
        let next = self.0.partition_point(|period| period.end <= time);
        self.0.get(next).is_some_and(|period| period.start <= time)
    }
}

pub type Steps<'a> = Box<dyn Iterator<Item = Step> + Send + 'a>;

impl Schedule {
    /// Returns the steps in order of time.
    pub fn steps(&self) -> Steps<'_> {
        let generated = (self.series.iter()).map(|series| Box::new(series.steps()) as Steps<'_>);
        let recorded = Box::new(self.recorded.iter().cloned());
        let steps = merge(generated.chain([recorded as _]).collect())
            .take_while(|step| step.due < self.duration)
            .filter(|step| !self.outages.contains(step.due))
            .filter_map(|mut step| {
                let is_silent = |sensor: &str| {
                    let silences = self.silences.get(sensor);
                    silences.is_some_and(|silences| silences.contains(step.due))
                };
                step.readings.retain(|(sensor, _)| !is_silent(sensor));
                (!step.readings.is_empty()).then_some(step)
            });
        Box::new(steps)
    }

    /// Estimates the number of steps, ignoring silences.
    pub fn step_count(&self) -> f64 {
        let count = |series: &Series| self.duration.div_duration_f64(series.every);
        self.series.iter().map(count).sum::<f64>() + self.recorded.len() as f64
    }

    fn silence(&mut self, sensor: &Arc<str>, period: Range<Duration>) {
        self.silences.entry(sensor.clone()).or_default().add(period);
    }
}

/// Merges sorted sources by time. Steps with the same time keep the order of their sources.
pub fn merge<I: Iterator<Item = Step>>(sources: Vec<I>) -> impl Iterator<Item = Step> {
    merge_numbered(sources).map(|(_, step)| step)
}

/// As [`merge`], with the index of each step's source.
pub fn merge_numbered<I: Iterator<Item = Step>>(
    mut sources: Vec<I>,
) -> impl Iterator<Item = (usize, Step)> {
    let mut heads: Vec<Option<Step>> = sources.iter_mut().map(Iterator::next).collect();
    let mut order: BinaryHeap<_> = heads
        .iter()
        .enumerate()
        .filter_map(|(index, head)| Some(Reverse((head.as_ref()?.due, index))))
        .collect();
    std::iter::from_fn(move || {
        let Reverse((_, index)) = order.pop()?;
        let next = sources[index].next();
        order.extend(next.as_ref().map(|step| Reverse((step.due, index))));
        Some((index, std::mem::replace(&mut heads[index], next)?))
    })
}

/// Returns a schedule for each node that gets readings. Reads the recordings, and adds their
/// warnings to `warnings`.
pub fn plan(
    scenario: &ValidScenario,
    topology: &ValidTopology,
    warnings: &mut Vec<String>,
) -> Result<Vec<Schedule>, RunError> {
    let mut schedules = Vec::new();
    let mut positions = FxHashMap::default();
    // For each sensor, its nodes, with the time from which it is on each.
    let mut homes: FxHashMap<&Arc<str>, Vec<(Duration, usize)>> = FxHashMap::default();
    for (index, node) in topology.nodes.iter().enumerate() {
        positions.insert(&node.name, index);
        homes.extend(
            (node.sensors.iter()).map(|sensor| (&sensor.name, vec![(Duration::ZERO, index)])),
        );
        let mut outages = Periods::default();
        for absence in scenario.absences.get(&node.name).into_iter().flatten() {
            outages.add(absence.clone());
        }
        schedules.push(Schedule {
            node: node.name.clone(),
            outages,
            duration: scenario.duration,
            ..Schedule::default()
        });
    }
    for event in &scenario.events {
        if let Action::MoveSensor { sensor, to } = &event.action {
            homes
                .entry(sensor)
                .or_default()
                .push((event.at, positions[to]));
        }
    }
    let nodes_of =
        |sensor: &Arc<str>| BTreeSet::from_iter(homes[sensor].iter().map(|(_, node)| *node));

    // The entries are read in reverse, because a later entry takes a sensor over from an earlier
    // one.
    let mut owners: FxHashMap<Arc<str>, usize> = FxHashMap::default();
    for (entry, workload) in scenario.workloads.iter().enumerate().rev() {
        let mut claim = |sensor: &Arc<str>| {
            let is_own = *owners.entry(sensor.clone()).or_insert(entry) == entry;
            homes.get(sensor).filter(|_| is_own)
        };
        match workload {
            Workload::Generated {
                sensors,
                every,
                arrivals,
                values,
            } => {
                for sensor in sensors.iter().filter(|it| claim(&it.name).is_some()) {
                    for node in nodes_of(&sensor.name) {
                        schedules[node].series.push(Series {
                            sensor: sensor.clone(),
                            every: *every,
                            arrivals: *arrivals,
                            values: values.clone(),
                            seed: xxh3_64_with_seed(sensor.name.as_bytes(), scenario.seed),
                        });
                    }
                }
            }
            Workload::Recorded(recording) => {
                let (readings, found) = recording.read(topology).map_err(RunError::Recording)?;
                warnings.extend(found);
                for reading in &readings {
                    let seconds = reading.time.since(readings[0].time).as_secs_f64();
                    let due = Duration::try_from_secs_f64(seconds / recording.speed);
                    let due = due.ok().filter(|due| *due < scenario.duration);
                    if let (Some(stays), Some(due)) = (claim(&reading.sensor), due)
                        && let Some((_, home)) = stays.iter().rfind(|(since, _)| *since <= due)
                    {
                        add_recorded(&mut schedules[*home].recorded, due, reading);
                    }
                }
            }
        }
    }

    for (sensor, stays) in homes.iter().filter(|(_, stays)| stays.len() > 1) {
        let ends = stays.iter().skip(1).map(|(since, _)| *since);
        for (&(since, home), end) in stays.iter().zip(ends.chain([Duration::MAX])) {
            for other in nodes_of(sensor).into_iter().filter(|node| *node != home) {
                schedules[other].silence(sensor, since..end);
            }
        }
    }
    for event in &scenario.events {
        let period = timeline::period(event, scenario.duration);
        match &event.action {
            Action::Unplug { sensor, .. } => {
                for node in nodes_of(sensor) {
                    schedules[node].silence(sensor, period.clone());
                }
            }
            Action::Kill { node, .. } => schedules[positions[node]].outages.add(period),
            _ => {}
        }
    }
    schedules.retain(|schedule| !schedule.series.is_empty() || !schedule.recorded.is_empty());
    for schedule in &mut schedules {
        schedule.recorded.sort_by_key(|step| step.due);
    }
    Ok(schedules)
}

/// Readings of one node that have the same time form one step.
fn add_recorded(steps: &mut Vec<Step>, due: Duration, reading: &Reading) {
    let pair = (reading.sensor.clone(), reading.value.clone());
    match steps.last_mut().filter(|step| step.due == due) {
        Some(step) => step.readings.push(pair),
        None => steps.push(Step {
            due,
            readings: vec![pair],
        }),
    }
}
