//! The readings of a run, which depend on the Scenario alone.
//!
//! Only recordings are held in memory. The feeders and the central evaluation each generate the
//! same steps again.

use std::cmp::Reverse;
use std::collections::BinaryHeap;
use std::ops::Range;
use std::sync::Arc;
use std::time::Duration;

use leafward_engine::{Reading, Sensor, Value, ValueType};
use leafward_manifest::scenario::{Action, Values, Workload};
use leafward_manifest::{ValidScenario, ValidTopology};
use rustc_hash::FxHashMap;
use xxhash_rust::xxh3::xxh3_64_with_seed;

use crate::{RunError, timeline};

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
    /// For each sensor, the periods in which it is unplugged or its node is down.
    silences: FxHashMap<Arc<str>, Vec<Range<Duration>>>,
    pub duration: Duration,
}

/// The generated readings of one sensor.
struct Series {
    sensor: Arc<Sensor>,
    every: Duration,
    values: Values,
    seed: u64,
}

impl Series {
    /// Returns a pseudo-random number from 0 up to 1. It is a hash of the index, so that no reading
    /// depends on another sensor, or on a library's generator.
    fn share(&self, index: u64) -> f64 {
        let bits = xxh3_64_with_seed(&index.to_le_bytes(), self.seed);
        (bits >> 11) as f64 / (1u64 << 53) as f64
    }

    /// Each sensor starts at a random phase, because real sensors are not synchronized.
    fn first_due(&self) -> Duration {
        Duration::from_micros((self.every.as_micros() as f64 * self.share(u64::MAX)) as u64)
    }

    fn value(&self, index: u64) -> Value {
        let share = self.share(index);
        // Unlike `high - low`, this cannot overflow.
        let between = |low: f64, high: f64| low * (1.0 - share) + high * share;
        match (&self.values, self.sensor.value_type) {
            (&Values::Uniform { low, high }, ValueType::Integer) => {
                let (low, high) = (low.ceil(), high.floor());
                Value::Integer(between(low, high + 1.0).floor().max(low).min(high) as i64)
            }
            (&Values::Uniform { low, high }, _) => {
                Value::Double(between(low, high).max(low).min(high))
            }
            (&Values::Chance(chance), ValueType::Number) => Value::Double((share < chance).into()),
            (&Values::Chance(chance), ValueType::Integer) => {
                Value::Integer((share < chance).into())
            }
            (&Values::Chance(chance), _) => Value::Boolean(share < chance),
            (Values::OneOf(values), _) => values[(share * values.len() as f64) as usize].clone(),
        }
    }
}

pub type Steps<'a> = Box<dyn Iterator<Item = Step> + Send + 'a>;

impl Schedule {
    /// Returns the steps in order of time.
    pub fn steps(&self) -> Steps<'_> {
        let generated = self.series.iter().map(|series| {
            let dues = std::iter::successors(Some(series.first_due()), |due| {
                due.checked_add(series.every)
            });
            let steps = dues.zip(0..).map(|(due, index)| Step {
                due,
                readings: vec![(series.sensor.name.clone(), series.value(index))],
            });
            Box::new(steps) as Steps<'_>
        });
        let recorded = Box::new(self.recorded.iter().cloned());
        let steps = merge(generated.chain([recorded as _]).collect())
            .take_while(|step| step.due < self.duration)
            .filter_map(|mut step| {
                let is_silent = |sensor: &str| {
                    let mut silences = self.silences.get(sensor).into_iter().flatten();
                    silences.any(|silence| silence.contains(&step.due))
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
}

/// Merges sorted sources by time. Steps with the same time keep the order of their sources.
pub fn merge<I: Iterator<Item = Step>>(mut sources: Vec<I>) -> impl Iterator<Item = Step> {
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
        std::mem::replace(&mut heads[index], next)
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
    let mut homes = FxHashMap::default();
    for (index, node) in topology.nodes.iter().enumerate() {
        homes.extend(node.sensors.iter().map(|sensor| (&sensor.name, index)));
        schedules.push(Schedule {
            node: node.name.clone(),
            duration: scenario.duration,
            ..Schedule::default()
        });
    }

    // The entries are read in reverse, because a later entry takes a sensor over from an earlier
    // one.
    let mut owners: FxHashMap<Arc<str>, usize> = FxHashMap::default();
    for (entry, workload) in scenario.workloads.iter().enumerate().rev() {
        let mut claim = |sensor: &Arc<str>| {
            let is_own = *owners.entry(sensor.clone()).or_insert(entry) == entry;
            homes.get(sensor).copied().filter(|_| is_own)
        };
        match workload {
            Workload::Generated {
                sensors,
                every,
                values,
            } => {
                for sensor in sensors {
                    let Some(home) = claim(&sensor.name) else {
                        continue;
                    };
                    schedules[home].series.push(Series {
                        sensor: sensor.clone(),
                        every: *every,
                        values: values.clone(),
                        seed: xxh3_64_with_seed(sensor.name.as_bytes(), scenario.seed),
                    });
                }
            }
            Workload::Recorded(recording) => {
                let (readings, found) = recording.read(topology).map_err(RunError::Recording)?;
                warnings.extend(found);
                for reading in &readings {
                    let seconds = reading.time.since(readings[0].time).as_secs_f64();
                    let due = Duration::try_from_secs_f64(seconds / recording.speed);
                    let due = due.ok().filter(|due| *due < scenario.duration);
                    if let (Some(home), Some(due)) = (claim(&reading.sensor), due) {
                        add_recorded(&mut schedules[home].recorded, due, reading);
                    }
                }
            }
        }
    }

    for event in &scenario.events {
        let sensors: Vec<&Arc<str>> = match &event.action {
            Action::Unplug { sensor, .. } => vec![sensor],
            Action::Kill { node, .. } => {
                let killed = topology.nodes.iter().filter(|config| config.name == *node);
                let sensors = killed.flat_map(|config| &config.sensors);
                sensors.map(|sensor| &sensor.name).collect()
            }
            Action::Cut { .. } | Action::Move { .. } => continue,
        };
        let period = timeline::period(event, scenario.duration);
        for sensor in sensors {
            let silences = schedules[homes[sensor]].silences.entry(sensor.clone());
            silences.or_default().push(period.clone());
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
