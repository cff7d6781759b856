//! The reference for a run: what a single node would conclude if it saw every reading.

use std::collections::BTreeMap;
use std::ops::Range;
use std::sync::Arc;
use std::time::Duration;

use leafward_engine::{ConclusionKey, EventKind, Reading, Sensor, Time, Value};
use leafward_protocol::{LinkError, NodeConfig, Replay, RuleSpec, Strategy};
use rustc_hash::{FxHashMap, FxHashSet};

use crate::testbed::RunSpec;
use crate::workload::Step;

const TICK: Duration = Duration::from_micros(1);

/// A live timer can fire early only by the difference between two clocks, which stays below this.
const EARLINESS_MAX: Duration = Duration::from_millis(500);

/// Replays the workload with [`evaluate`](Self::evaluate). Then
/// [`count_differences`](Self::count_differences) can be called repeatedly, while the live tree
/// catches up.
pub struct CentralEvaluation {
    replay: Replay,
    now: Time,
    /// How much later than planned a reading may have reached its rule in the live tree.
    slack: Duration,
    raised: FxHashSet<ConclusionKey>,
    /// The conclusions whose last change came from a timer, with the time of that change.
    timed: FxHashMap<ConclusionKey, Time>,
    /// Timers before this time have certainly fired in the live tree by the first comparison.
    uncertain_since: Time,
}

impl CentralEvaluation {
    /// `workload` is when the live workload began and ended.
    pub fn evaluate(
        layout: &RunSpec,
        steps: impl Iterator<Item = Step>,
        rules_started: Time,
        workload: Range<Time>,
        slack: Duration,
    ) -> Result<CentralEvaluation, LinkError> {
        let node = single_node(&layout.topology.nodes);
        let sensors: FxHashMap<_, _> = node
            .sensors
            .iter()
            .map(|sensor| (sensor.name.clone(), sensor.clone()))
            .collect();
        let rules = layout.rules.iter().map(|rule| RuleSpec {
            strategy: Strategy::Central,
            ..rule.clone()
        });
        let mut central = CentralEvaluation {
            replay: Replay::new(&[node], rules.collect(), rules_started),
            now: rules_started - TICK,
            slack,
            raised: FxHashSet::default(),
            timed: FxHashMap::default(),
            uncertain_since: workload.end - slack,
        };
        central.step(rules_started, Vec::new())?;
        for step in steps {
            let readings = step.readings.into_iter().filter_map(|(sensor, value)| {
                // As on an agent, a value that the sensor lists as `missing` is not a reading.
                let value = sensors
                    .get(&sensor)?
                    .check_converted((&value).into())
                    .ok()??;
                Some((sensor, value))
            });
            central.step(workload.start + step.due, readings.collect())?;
        }
        Ok(central)
    }

    fn step(&mut self, time: Time, readings: Vec<(Arc<str>, Value)>) -> Result<(), LinkError> {
        let time = time.max(self.now + TICK);
        self.now = time;
        let dated = |(sensor, value)| Reading {
            sensor,
            time,
            value,
        };
        let readings: Vec<_> = readings.into_iter().map(dated).collect();
        self.replay.step(time, &readings)?;
        while let Some(event) = self.replay.poll_event() {
            let key = event.conclusion.key;
            let is_by_timer = event.time < time || readings.is_empty();
            if is_by_timer && event.time >= self.uncertain_since {
                self.timed.insert(key, event.time)
            } else {
                self.timed.remove(&key)
            };
            match event.kind {
                EventKind::Raised => self.raised.insert(key),
                EventKind::Cleared => self.raised.remove(&key),
                EventKind::Unknown | EventKind::Known => false,
            };
        }
        Ok(())
    }

    /// Counts the conclusions that are raised on only one side. Ignores those that a timer changes
    /// so close to `now` that either state is right.
    pub fn count_differences(
        &mut self,
        raised: &FxHashSet<ConclusionKey>,
        now: Time,
    ) -> Result<u64, LinkError> {
        self.step(now + EARLINESS_MAX, Vec::new())?;
        self.timed.retain(|_, time| *time >= now - self.slack);
        let differing = self.raised.symmetric_difference(raised);
        Ok(differing
            .filter(|key| !self.timed.contains_key(key))
            .count() as u64)
    }
}

/// Returns the root's configuration, with every sensor and no limit on rules.
fn single_node(nodes: &[NodeConfig]) -> NodeConfig {
    let unconfined = |sensor: &Arc<Sensor>| {
        Arc::new(Sensor {
            confined_to: None,
            ..(**sensor).clone()
        })
    };
    NodeConfig {
        children: Vec::new(),
        max_rules: None,
        sensors: nodes
            .iter()
            .flat_map(|node| &node.sensors)
            .map(unconfined)
            .collect(),
        recorded_as: BTreeMap::new(),
        ..nodes[0].clone()
    }
}
