//! Validates a sensor's `where`, `map`, `scale`, `offset` and `unit`.

use std::sync::Arc;

use leafward_api::limits::{CONDITIONS_MAX, MAP_ENTRIES_MAX, SETTING_MAX_BYTES};
use leafward_api::{FieldPath, ScalarText, SensorSpec, quoted};
use leafward_engine::{Decoding, RawValue, Scaling, Sensor, Value, ValueType};
use serde_json::Value as Json;

use super::Errors;
use super::endpoints::check_pointer;

/// Completes `sensor`, which has no decoding yet.
pub(super) fn add_to(
    mut sensor: Sensor,
    spec: &SensorSpec,
    path: &impl Fn(&str) -> FieldPath,
    errors: &mut Errors,
) -> Sensor {
    let decoding = Decoding {
        conditions: conditions(spec, path, errors),
        map: map(&sensor, spec, path, errors),
        scaling: scaling(sensor.value_type, spec, path, errors),
    };
    sensor.decoding = (decoding != Decoding::default()).then(|| Arc::new(decoding));
    if let Some(unit) = &spec.unit {
        check_text(unit, path("unit"), errors);
        sensor.facts.extend(sensor.unit_facts(unit));
    }
    sensor
}

fn check_text(text: &str, path: FieldPath, errors: &mut Errors) {
    errors.within(&path, text.len(), SETTING_MAX_BYTES, "bytes");
    if text.trim().is_empty() || text.contains(char::is_control) {
        errors.add(path, "the text is empty, or contains a control character");
    }
}

/// Returns the text of a number, a string or a boolean.
fn scalar<'a>(
    ScalarText(text): &'a ScalarText,
    path: &FieldPath,
    errors: &mut Errors,
) -> Option<&'a str> {
    if let Ok(Json::Null | Json::Array(_) | Json::Object(_)) = text.parse() {
        errors.add(path.clone(), "expected a number, a string or a boolean");
        return None;
    }
    check_text(text, path.clone(), errors);
    Some(text.trim())
}

fn has_unpaired_bracket(text: &str) -> bool {
    let depth = text.chars().try_fold(0_usize, |depth, c| match c {
        '[' => Some(depth + 1),
        ']' => depth.checked_sub(1),
        _ => Some(depth),
    });
    depth != Some(0)
}

fn conditions(
    spec: &SensorSpec,
    path: &impl Fn(&str) -> FieldPath,
    errors: &mut Errors,
) -> Vec<(String, String)> {
    let mut conditions = Vec::new();
    if spec.conditions.len() > CONDITIONS_MAX {
        errors.within(
            &path("where"),
            spec.conditions.len(),
            CONDITIONS_MAX,
            "fields",
        );
        return conditions;
    }
    for (field, value) in &spec.conditions {
        let path = path("where").field(field);
        check_text(field, path.clone(), errors);
        if field.starts_with('/') {
            check_pointer(field, path.clone(), errors);
        }
        let Some(value) = scalar(value, &path, errors) else {
            continue;
        };
        // In recordings, a condition becomes a part of a key such as `usage[meter=17]`.
        if field.contains('=')
            || [field.as_str(), value]
                .into_iter()
                .any(has_unpaired_bracket)
        {
            let message = "a condition takes brackets only in pairs, and no `=` in its field";
            errors.add(path, message);
        }
        conditions.push((field.trim().to_owned(), value.to_owned()));
    }
    conditions
}

fn map(
    sensor: &Sensor,
    spec: &SensorSpec,
    path: &impl Fn(&str) -> FieldPath,
    errors: &mut Errors,
) -> Vec<(String, Value)> {
    let mut entries: Vec<(String, Value)> = Vec::new();
    if spec.map.len() > MAP_ENTRIES_MAX {
        errors.within(&path("map"), spec.map.len(), MAP_ENTRIES_MAX, "entries");
        return entries;
    }
    for (raw, reading) in &spec.map {
        let path = path("map").field(raw);
        check_text(raw, path.clone(), errors);
        let is_same = |(other, _): &&(String, Value)| RawValue::Text(raw).is_written_as(other);
        if let Some((other, _)) = entries.iter().find(is_same) {
            let message = format!("{} and {} are the same value", quoted(other), quoted(raw));
            errors.advise(path.clone(), message, "keep one of them");
        }
        let Some(text) = scalar(reading, &path, errors) else {
            continue;
        };
        match sensor.value_type.read(RawValue::Text(text)) {
            Ok(value) => entries.push((raw.trim().to_owned(), value)),
            Err(error) => errors.advise(path, error.to_string(), "check the sensor's `type`"),
        }
    }
    entries
}

fn scaling(
    value_type: ValueType,
    spec: &SensorSpec,
    path: &impl Fn(&str) -> FieldPath,
    errors: &mut Errors,
) -> Option<Scaling> {
    let field = spec
        .scale
        .map(|_| "scale")
        .or(spec.offset.map(|_| "offset"))?;
    let (scale, offset) = (spec.scale.unwrap_or(1.0), spec.offset.unwrap_or(0.0));
    if matches!(value_type, ValueType::Boolean | ValueType::String) {
        let message = format!("`{field}` applies only to the types number and integer");
        errors.advise(
            path(field),
            message,
            "use `map`, or change the sensor's `type`",
        );
    } else if scale == 0.0 {
        errors.add(
            path(field),
            "with a scale of 0, all readings would be the same",
        );
    } else if !(scale.is_finite() && offset.is_finite()) {
        errors.add(path(field), "the scale and the offset must be finite");
    }
    Some(Scaling::new(scale, offset))
}

#[cfg(test)]
mod tests {
    use serde_json::json;

    use super::super::tests::{check_error, sensor_with, valid};

    #[test]
    fn each_setting_changes_the_revision() {
        let settings = [
            json!({}),
            json!({"scale": 2}),
            json!({"offset": 2}),
            json!({"unit": "V"}),
            json!({"map": {"a": 1}}),
            json!({"where": {"a": 1}}),
            json!({"modbus": {"address": "plc", "register": 40001}}),
            json!({"modbus": {"address": "plc", "register": 40001, "order": "BADC"}}),
        ];
        let revisions = settings.clone().map(|one| valid(sensor_with(one)).revision);
        let distinct = std::collections::BTreeSet::from(revisions);
        assert_eq!(distinct.len(), settings.len());
    }

    #[test]
    fn a_setting_that_cannot_work_is_an_error() {
        for (fields, field, cause) in [
            (
                json!({"scale": 0}),
                "scale",
                "all readings would be the same",
            ),
            (
                json!({"type": "string", "offset": 1}),
                "offset",
                "number and integer",
            ),
            (
                json!({"map": {"on": "high"}}),
                "on",
                "\"high\" is not a number",
            ),
            (
                json!({"map": {"ON": 1, "on": 2}}),
                "on",
                "are the same value",
            ),
            (json!({"where": {"id": [1]}}), "id", "expected a number"),
            (json!({"where": {"id": "a]"}}), "id", "only in pairs"),
            (json!({"unit": " "}), "unit", "is empty"),
        ] {
            check_error(sensor_with(fields), field, cause);
        }
    }
}
