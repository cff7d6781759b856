//! Defines the computed sensors, whose readings are the values of a rule with `output: readings`.
//!
//! Each group of such a rule is one sensor. When the group has no value any more, the sensor gets a
//! *gap*: a reading that says why. So the end of a value is stored, sent and repeated just as the
//! value was. A gap is only ever a sensor's newest reading.

use std::sync::Arc;

use crate::{Assignment, Group, Reason, Value};

const EXPIRED: &str = "urn:leafward:gap:expired";
const UNREACHABLE: &str = "urn:leafward:gap:unreachable";

pub(crate) fn gap(reason: Reason) -> Value {
    Value::iri(match reason {
        Reason::Unreachable => UNREACHABLE,
        _ => EXPIRED,
    })
}

/// Returns why the sensor is missing, if the value is a gap. Every other reading is a literal.
pub(crate) fn reason_of_gap(value: &Value) -> Option<Reason> {
    Some(match value.as_iri()? {
        UNREACHABLE => Reason::Unreachable,
        _ => Reason::Expired,
    })
}

pub(crate) fn is_gap(value: &Value) -> bool {
    reason_of_gap(value).is_some()
}

/// Returns `RULE(FEATURE)`. The key is empty if the template's feature is a constant.
pub(crate) fn sensor_name(rule: &str, key: &[Value]) -> Arc<str> {
    let feature = key.first().and_then(Value::as_iri).unwrap_or_default();
    format!("{rule}({feature})").into()
}

/// Returns the name of the sensor that each group computes, if the rule gives readings.
pub fn computed_sensors(assignment: &Assignment) -> impl Iterator<Item = (Arc<str>, &Arc<Group>)> {
    let gives_readings = assignment.rule.source.alarm.gives_readings;
    let groups = assignment.groups.iter().take_while(move |_| gives_readings);
    groups.map(|group| (sensor_name(assignment.name(), &group.key), group))
}
