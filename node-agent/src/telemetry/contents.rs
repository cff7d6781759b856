//! The metrics of what a node knows: its subtree's nodes, its conclusions and its sensors.

use std::collections::BTreeMap;
use std::sync::Arc;

use leafward_engine::{Freshness, Sensor, Time, Value};
use leafward_inspection::AlarmState;
use leafward_protocol::Node;

use super::metrics::{OTHER_RULES, RULES_NAMED_MAX};
use super::snapshot::{Family, Sample, Snapshot};

/// The most sensors whose values one node exports.
const EXPORTED_MAX_SENSORS: usize = 10_000;

const NODE_REACHABLE: Family = (
    "node_reachable",
    "Whether the root has a working path to a node.",
);
const CONCLUSIONS: Family = (
    "conclusions",
    "Conclusions by state. The root counts the raised and the unknown, and each node its pending ones.",
);
const SENSORS: Family = ("sensors", "How many sensors this node has.");
const SENSORS_SILENT: Family = (
    "sensors_silent",
    "How many of this node's sensors have no current reading.",
);
const SENSOR_VALUE: Family = (
    "sensor_value",
    "The current reading of a sensor with `metric: true`.",
);
const NOT_EXPORTED: Family = (
    "sensors_not_exported",
    "How many sensors with `metric: true` are beyond the limit.",
);

pub fn add_contents(snapshot: &mut Snapshot, node: &Node, now: Time) {
    if node.config().parent.is_none() {
        for below in node.report().nodes {
            let labels = [
                ("node", &*below.name),
                ("parent", below.parent.as_deref().unwrap_or_default()),
            ];
            snapshot.gauge(NODE_REACHABLE, &labels, below.is_reachable.into());
        }
    }
    add_conclusions(snapshot, node);
    add_sensors(snapshot, node, now);
}

/// The root's record outlasts the node that has raised a conclusion, so no alarm vanishes with it.
fn add_conclusions(snapshot: &mut Snapshot, node: &Node) {
    let mut counts = BTreeMap::new();
    let mut count = |rules: Vec<&Arc<str>>,
                     states: &[AlarmState],
                     conclusions: Vec<Arc<leafward_engine::Conclusion>>| {
        for rule in rules.into_iter().take(RULES_NAMED_MAX) {
            counts.extend(states.iter().map(|state| ((rule.clone(), *state), 0)));
        }
        for conclusion in conclusions
            .iter()
            .filter(|it| states.contains(&AlarmState::of(it)))
        {
            let mut key = (conclusion.rule.clone(), AlarmState::of(conclusion));
            if !counts.contains_key(&key) {
                key.0 = OTHER_RULES.into();
            }
            *counts.entry(key).or_default() += 1;
        }
    };
    if node.config().parent.is_none() {
        let raised = node.raised().into_iter().map(|raise| raise.conclusion);
        count(
            node.inspect().rule_names(),
            &[AlarmState::Raised, AlarmState::Unknown],
            raised.collect(),
        );
    }
    count(
        node.running_rules().collect(),
        &[AlarmState::Pending],
        node.engine().active_conclusions().collect(),
    );
    for ((rule, state), count) in counts {
        snapshot.gauge(
            CONCLUSIONS,
            &[("rule", &rule), ("state", state.as_str())],
            count,
        );
    }
}

fn add_sensors(snapshot: &mut Snapshot, node: &Node, now: Time) {
    let current = |sensor: &Sensor| {
        let (time, value) = node.engine().stored_readings(&sensor.name).next_back()?;
        (Freshness::of(sensor, Some((*time, value)), now) == Freshness::Current).then_some(value)
    };
    let own = Vec::from_iter(node.inspect().own_sensors());
    snapshot.gauge(SENSORS, &[], own.len());
    snapshot.gauge(
        SENSORS_SILENT,
        &[],
        own.iter().filter(|it| current(it).is_none()).count(),
    );

    let listed = own
        .into_iter()
        .filter(|it| node.config().exported_sensors.contains(&*it.name));
    let computed = node
        .engine()
        .computed_sensors()
        .filter(|(rule, _)| rule.rule.source.alarm.is_metric);
    let mut exported = listed
        .chain(computed.map(|(_, sensor)| sensor))
        .filter(|it| it.confined_to.is_none());
    for sensor in exported.by_ref().take(EXPORTED_MAX_SENSORS) {
        let number = current(sensor).and_then(|value| match value {
            Value::Boolean(state) => Some(f64::from(*state)),
            other => other.as_f64(),
        });
        if let Some(number) = number {
            let [feature, property] =
                [&sensor.feature, &sensor.property].map(|it| it.as_iri().unwrap_or_default());
            let labels = [
                ("sensor", &*sensor.name),
                ("feature", feature),
                ("property", property),
            ];
            snapshot.add(SENSOR_VALUE, &labels, Sample::Gauge(number));
        }
    }
    if let count @ 1.. = exported.count() {
        snapshot.gauge(NOT_EXPORTED, &[], count);
    }
}
