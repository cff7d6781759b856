//! A Scenario with every combination of its parameters, and the size of its work.

use std::collections::{BTreeMap, HashMap};
use std::sync::Arc;
use std::time::Duration;

use leafward_api::{FieldError, text_of};
use leafward_protocol::RuleSpec;
use serde_json::Value;

use super::{ClockKind, ValidScenario, Workload};
use crate::ValidTopology;

/// The processor time that the virtual clock takes for one reading on one node of its way to the
/// root.
const VIRTUAL_SECONDS_PER_HOP: f64 = 10e-6;
/// A virtual run may take this many times its estimate, because rules and machines differ.
const VIRTUAL_TIME_MARGIN: u32 = 200;
const VIRTUAL_TIME_PER_RUN: Duration = Duration::from_secs(600);

/// A Scenario that has passed validation, and is ready to run.
#[derive(Clone, Debug)]
pub struct ValidSweep {
    pub name: String,
    /// One point for each combination of parameters, and never none. The parameter whose name sorts
    /// last varies fastest. All points have the same clock, seeds, repeats and names of variants.
    pub points: Vec<Point>,
    /// The YAML of the Scenario and of the objects that it uses, without their sinks.
    pub manifests: Arc<str>,
    pub warnings: Vec<FieldError>,
}

impl ValidSweep {
    pub fn clock(&self) -> ClockKind {
        let first = self.points.first();
        first.map_or(ClockKind::Real, |point| point.scenario.clock)
    }

    pub fn run_count(&self) -> u32 {
        let counts = self.points.iter().map(|point| point.scenario.run_count());
        counts.sum()
    }

    /// The longest that all runs can take together, without the time to start and stop the agents.
    /// The operator derives the deadline of the Scenario's Jobs from this limit.
    pub fn time_limit(&self) -> Duration {
        let limit = |point: &Point| match point.scenario.clock {
            ClockKind::Real => point.scenario.time_limit(),
            ClockKind::Virtual => {
                let work = point.virtual_run_time(point.generated_counts()) * VIRTUAL_TIME_MARGIN;
                (work + VIRTUAL_TIME_PER_RUN) * point.scenario.run_count()
            }
        };
        self.points.iter().map(limit).sum()
    }

    /// Estimates how long all runs take, one after another. With a virtual clock, this reads the
    /// recordings, and ignores those that cannot be read.
    pub fn estimate_time(&self) -> Duration {
        let estimate = |point: &Point| {
            let run_time = match point.scenario.clock {
                ClockKind::Real => point.scenario.duration,
                ClockKind::Virtual => {
                    point.virtual_run_time(point.generated_counts())
                        + point.virtual_run_time(point.recorded().iter().map(|name| (&**name, 1.0)))
                }
            };
            run_time * point.scenario.run_count()
        };
        self.points.iter().map(estimate).sum()
    }
}

/// One combination of the parameters' values, with all that its runs need.
#[derive(Clone, Debug)]
pub struct Point {
    /// The values as they are written.
    pub parameters: BTreeMap<String, Value>,
    pub topology: Arc<ValidTopology>,
    /// Every Rule, sorted by name. A [`Layout`](super::Layout) has those that run.
    pub rules: Arc<[RuleSpec]>,
    pub scenario: ValidScenario,
}

impl Point {
    /// Returns the parameters as in `latency=5ms, period=2s`.
    pub fn label(&self) -> String {
        Self::label_of(&self.parameters)
    }

    pub fn label_of(parameters: &BTreeMap<String, Value>) -> String {
        let pair = |(name, value): (&String, &Value)| format!("{name}={}", text_of(value.clone()));
        Vec::from_iter(parameters.iter().map(pair)).join(", ")
    }

    /// Returns the mean number of generated readings in one run.
    pub fn generated_reading_count(&self) -> f64 {
        self.generated_counts().map(|(_, count)| count).sum()
    }

    /// Returns each sensor that has generated readings, with their mean number in one run.
    fn generated_counts(&self) -> impl Iterator<Item = (&str, f64)> {
        let duration = self.scenario.duration;
        let workloads = self.scenario.workloads.iter();
        let generated = workloads.filter_map(move |workload| match workload {
            Workload::Generated { sensors, every, .. } => {
                let count = duration.div_duration_f64(*every);
                Some(sensors.iter().map(move |sensor| (&*sensor.name, count)))
            }
            Workload::Recorded(_) => None,
        });
        generated.flatten()
    }

    /// Returns the sensor of each recorded reading that one run sends.
    fn recorded(&self) -> Vec<Arc<str>> {
        let mut sensors = Vec::new();
        for workload in &self.scenario.workloads {
            if let Workload::Recorded(recording) = workload
                && let Ok((readings, _)) = recording.read(&self.topology)
            {
                let seconds = self.scenario.duration.as_secs_f64() * recording.speed;
                let played = (readings.iter())
                    .take_while(|next| next.time.since(readings[0].time).as_secs_f64() < seconds);
                sensors.extend(played.map(|reading| reading.sensor.clone()));
            }
        }
        sensors
    }

    /// Estimates the processor time for the given number of readings of each sensor.
    fn virtual_run_time<'a>(&self, counts: impl Iterator<Item = (&'a str, f64)>) -> Duration {
        let mut hops = HashMap::new();
        for (node, depth) in self.topology.nodes.iter().zip(self.topology.depths()) {
            hops.extend((node.sensors.iter()).map(|sensor| (&*sensor.name, depth as f64 + 1.0)));
        }
        let hop_counts = counts.filter_map(|(sensor, count)| Some(count * hops.get(sensor)?));
        let hop_count = hop_counts.fold(0.0, |sum, count| sum + count);
        Duration::from_secs_f64(hop_count * VIRTUAL_SECONDS_PER_HOP)
    }
}
