//! The reference for a run: what a single node would conclude if it saw every reading.

use std::collections::{BTreeMap, VecDeque};
use std::ops::Range;
use std::sync::Arc;
use std::time::Duration;

use leafward_engine::{ConclusionKey, EventKind, Sensor, Time, Value};
use leafward_manifest::ValidScenario;
use leafward_manifest::scenario::{Action, Layout};
use leafward_protocol::{Node, NodeConfig, RuleSpec, Strategy};
use rustc_hash::{FxHashMap, FxHashSet};

use super::raises::Raises;
use crate::workload::{Digest, Step};

const TICK: Duration = Duration::from_micros(1);

/// A live timer can fire early only by the difference between two clocks, which stays below this.
const EARLINESS_MAX: Duration = Duration::from_millis(500);

/// Replays the workload with [`evaluate`](Self::evaluate). Then
/// [`count_differences`](Self::count_differences) can be called repeatedly, while the live tree
/// catches up.
pub struct CentralEvaluation {
    node: Node,
    now: Time,
    /// How much later than planned a reading may have reached its rule in the live tree.
    slack: Duration,
    /// The raised conclusions, each with its number among `raises`.
    raised: FxHashMap<ConclusionKey, usize>,
    raises: Raises,
    readings: Digest,
    /// The conclusions whose last change came from a timer, with the time of that change.
    timed: FxHashMap<ConclusionKey, Time>,
    /// Timers before this time have certainly fired in the live tree by the first comparison.
    uncertain_since: Time,
}

impl CentralEvaluation {
    /// `layout` is that of the run's start. `workload` is when the live workload began and ended.
    pub fn evaluate(
        scenario: &ValidScenario,
        mut layout: Layout,
        steps: impl Iterator<Item = Step>,
        rules_started: Time,
        workload: Range<Time>,
        slack: Duration,
    ) -> CentralEvaluation {
        let mut central = CentralEvaluation {
            node: Node::new(single_node(&layout), 0, rules_started),
            now: rules_started - TICK,
            slack,
            raised: FxHashMap::default(),
            raises: Raises::default(),
            readings: Digest::default(),
            timed: FxHashMap::default(),
            uncertain_since: workload.end - slack,
        };
        central.configure(&layout, rules_started);
        let events = scenario.events.iter();
        let mut edits: VecDeque<_> = events.filter(|event| is_edit(&event.action)).collect();
        for step in steps.map(Some).chain([None]) {
            let until = step.as_ref().map_or(Duration::MAX, |step| step.due);
            while let Some(edit) = edits.pop_front_if(|edit| edit.at <= until) {
                layout.apply(&edit.action);
                central.configure(&layout, workload.start + edit.at);
            }
            if let Some(step) = step {
                central.readings.add(&step);
                central.take(workload.start + step.due, &step.readings);
            }
        }
        central
    }

    fn configure(&mut self, layout: &Layout, time: Time) {
        let time = self.catch_up(time);
        self.node.handle_config(single_node(layout), time);
        let rules = layout.rules().iter().map(|rule| RuleSpec {
            strategy: Strategy::Central,
            ..rule.clone()
        });
        // Only a node with a parent refuses rules.
        drop(self.node.handle_rules(rules.collect()));
        self.step(time, false);
    }

    fn take(&mut self, time: Time, readings: &[(Arc<str>, Value)]) {
        let time = self.catch_up(time);
        for (sensor, value) in readings {
            // As on an agent, a value that the sensor lists as `missing` is not a reading.
            let checked = self
                .node
                .check_converted_reading(sensor, value.into(), None, time);
            if let Ok(Some(reading)) = checked {
                self.node.handle_checked_reading(reading);
            }
        }
        self.step(time, readings.is_empty());
    }

    /// Takes the steps that timers cause before `time`, and returns the time for the next step.
    fn catch_up(&mut self, time: Time) -> Time {
        while let Some(due) = self.node.poll_timeout().map(|due| due.max(self.now + TICK))
            && due < time
        {
            self.step(due, true);
        }
        time.max(self.now + TICK)
    }

    fn step(&mut self, time: Time, is_by_timer: bool) {
        self.now = time;
        self.node.step(time);
        while self.node.poll_delivery().is_some() {}
        while let Some(event) = self.node.poll_event() {
            let key = event.conclusion.key;
            if is_by_timer && event.time >= self.uncertain_since {
                self.timed.insert(key, event.time)
            } else {
                self.timed.remove(&key)
            };
            let ended = match event.kind {
                EventKind::Raised => self.raised.insert(key, self.raises.begin(key, event.time)),
                EventKind::Cleared => self.raised.remove(&key),
                EventKind::Unknown | EventKind::Known => None,
            };
            if let Some(number) = ended {
                self.raises.end(number, event.time);
            }
        }
    }

    /// Counts the conclusions that are raised on only one side. Ignores those that a timer changes
    /// so close to `now` that either state is right.
    pub fn count_differences(&mut self, raised: &FxHashSet<ConclusionKey>, now: Time) -> u64 {
        self.take(now + EARLINESS_MAX, &[]);
        self.timed.retain(|_, time| *time >= now - self.slack);
        let only_here = self.raised.keys().filter(|key| !raised.contains(key));
        let only_there = raised.iter().filter(|key| !self.raised.contains_key(key));
        let differing = only_here.chain(only_there);
        differing
            .filter(|key| !self.timed.contains_key(key))
            .count() as u64
    }

    pub fn raises(&self) -> &Raises {
        &self.raises
    }

    pub fn readings(&self) -> Digest {
        self.readings
    }
}

/// Whether the action changes which sensors and rules there are. Where they are makes no difference
/// to a single node.
fn is_edit(action: &Action) -> bool {
    match action {
        Action::Join { .. }
        | Action::Leave { .. }
        | Action::AddRule { .. }
        | Action::RemoveRule { .. }
        | Action::EditRule { .. } => true,
        Action::Cut { .. }
        | Action::Kill { .. }
        | Action::Unplug { .. }
        | Action::Slow { .. }
        | Action::Move { .. }
        | Action::MoveSensor { .. } => false,
    }
}

/// Returns the root's configuration, with every sensor and no limit on rules.
fn single_node(layout: &Layout) -> NodeConfig {
    let nodes = &layout.topology().nodes;
    let unconfined = |sensor: &Arc<Sensor>| {
        Arc::new(Sensor {
            confined_to: None,
            ..(**sensor).clone()
        })
    };
    NodeConfig {
        children: Vec::new(),
        max_rules: None,
        failover: None,
        max_load_percent: None,
        sensors: nodes
            .iter()
            .flat_map(|node| &node.sensors)
            .map(unconfined)
            .collect(),
        recorded_as: BTreeMap::new(),
        ..nodes[0].clone()
    }
}
