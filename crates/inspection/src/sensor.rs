//! What each sensor says.

use std::collections::HashMap;
use std::sync::Arc;

use leafward_engine::{Engine, Freshness, Sensor, Time, Value};
use leafward_protocol::Node;
use serde::{Deserialize, Serialize};

use crate::{Timestamp, json_of};

const RECENT_MAX_READINGS: usize = 40;
const UNIT: &str = "unit";

#[derive(Clone, Copy, Debug, Default, PartialEq, Eq, Serialize, Deserialize)]
#[serde(rename_all = "lowercase")]
pub enum SensorState {
    Current,
    Expired,
    Unreachable,
    /// The node has had no reading.
    #[default]
    Absent,
}

impl SensorState {
    pub fn as_str(self) -> &'static str {
        ["current", "expired", "unreachable", "absent"][self as usize]
    }
}

impl From<Freshness> for SensorState {
    fn from(freshness: Freshness) -> Self {
        match freshness {
            Freshness::Current => Self::Current,
            Freshness::Expired(_) => Self::Expired,
            Freshness::Unreachable => Self::Unreachable,
            Freshness::Absent => Self::Absent,
        }
    }
}

#[derive(Clone, Debug, Default, PartialEq, Serialize, Deserialize)]
#[serde(default, rename_all = "camelCase")]
pub struct SensorStatus {
    pub name: String,
    pub node: String,
    pub feature: String,
    pub property: String,
    pub state: SensorState,
    /// The newest reading, even if it has expired. It is null for a confined sensor.
    pub value: serde_json::Value,
    pub time: Option<Timestamp>,
    #[serde(skip_serializing_if = "Option::is_none")]
    pub unit: Option<String>,
    #[serde(skip_serializing_if = "std::ops::Not::not")]
    pub confined: bool,
    /// The counts are since the agent started.
    pub taken: u64,
    pub lacking_field: u64,
    pub refused: u64,
    pub out_of_date: u64,
    /// The last error of the sensor's messages.
    #[serde(skip_serializing_if = "Option::is_none")]
    pub problem: Option<String>,
    /// Numbers and booleans only, oldest first.
    #[serde(skip_serializing_if = "Vec::is_empty")]
    pub recent: Vec<(Timestamp, f64)>,
}

impl SensorStatus {
    /// Leaves out what only the sensor's source knows.
    pub fn of(sensor: &Sensor, node: &Node, now: Time) -> Self {
        let newest = node.latest_reading(&sensor.name);
        let freshness = Freshness::of(sensor, newest.as_ref().map(|it| (it.time, &it.value)), now);
        let (counts, confined) = (
            node.engine().reading_counts(&sensor.name),
            sensor.confined_to.is_some(),
        );
        let shown = newest.as_ref().filter(|it| !confined && !it.is_end());
        let is_unit =
            |iri: &str| iri.strip_prefix(leafward_sparql::values::LEAFWARD_NAMESPACE) == Some(UNIT);
        let unit = sensor
            .facts
            .iter()
            .find(|[_, predicate, _]| predicate.as_iri().is_some_and(is_unit));
        SensorStatus {
            name: sensor.name.to_string(),
            node: node.config().name.to_string(),
            feature: sensor.feature.as_iri().unwrap_or_default().into(),
            property: sensor.property.as_iri().unwrap_or_default().into(),
            state: freshness.into(),
            value: shown.map(|it| json_of(&it.value)).unwrap_or_default(),
            time: newest.map(|it| Timestamp(it.time)),
            unit: unit.and_then(|[_, _, unit]| Some(json_of(unit).as_str()?.to_owned())),
            confined,
            taken: counts.taken,
            out_of_date: counts.outdated,
            ..SensorStatus::default()
        }
    }
}

/// Returns the node's own and computed sensors that have these names, or all if there is no name.
pub fn sensors_of(node: &Node, names: &[String]) -> Vec<Arc<Sensor>> {
    let (own, computed) = (
        node.inspect(),
        node.engine().computed_sensors().map(|(_, sensor)| sensor),
    );
    if names.is_empty() {
        return own.own_sensors().chain(computed).cloned().collect();
    }
    let computed = computed.filter(|sensor| names.iter().any(|name| *sensor.name == **name));
    (names
        .iter()
        .filter_map(|name| own.own_sensor(name))
        .chain(computed)
        .cloned())
    .collect()
}

/// Adds the readings that the engine still has.
pub fn add_recent(statuses: &mut [SensorStatus], engine: &Engine) {
    let open = statuses.iter_mut().filter(|status| !status.confined);
    let mut points: HashMap<&str, _> = open.map(|it| (it.name.as_str(), &mut it.recent)).collect();
    let point = |time: Time, value: &Value| match value {
        Value::Boolean(state) => Some((Timestamp(time), f64::from(*state))),
        number => Some((Timestamp(time), number.as_f64()?)),
    };
    let is_needed = !points.is_empty();
    for reading in engine.displaced_readings().take_while(|_| is_needed) {
        if let Some(own) = points.get_mut(&*reading.sensor) {
            own.extend(point(reading.time, &reading.value));
        }
    }
    for (name, own) in points {
        let newest = engine.stored_readings(name).rev().take(RECENT_MAX_READINGS);
        own.extend(newest.filter_map(|(time, value)| point(*time, value)));
        own.sort_by_key(|(time, _)| *time);
        own.dedup_by_key(|(time, _)| *time);
        own.drain(..own.len().saturating_sub(RECENT_MAX_READINGS));
    }
}
