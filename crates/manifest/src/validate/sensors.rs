//! Validates sensors, and converts them to the engine's type.

use std::collections::{HashMap, HashSet};
use std::sync::Arc;

use leafward_api::limits::{MISSING_VALUES_MAX, SENSOR_NAME_MAX_BYTES, SENSORS_MAX};
use leafward_api::{FieldPath, NodeSpec, SensorSpec, SensorType, quoted};
use leafward_engine::{Prefixes, Sensor, TEXT_READING_MAX_BYTES, Value, ValueType};
use serde_json::Value as Json;

use super::terms::expand;
use super::{Errors, decoding, sensor_path};

/// Returns each node's sensors, in the order of `nodes`. The result is complete only if no error
/// was added.
pub(super) fn of_each_node(
    nodes: &[NodeSpec],
    prefixes: &Prefixes,
    errors: &mut Errors,
) -> Vec<Vec<Arc<Sensor>>> {
    let count = nodes.iter().map(|node| node.sensors.len()).sum();
    let nodes_path = FieldPath::in_spec("nodes");
    if !errors.within(&nodes_path, count, SENSORS_MAX, "sensors") {
        return Vec::new();
    }
    let mut owners: HashMap<&str, &str> = HashMap::with_capacity(count);
    let mut terms = HashSet::new();
    let mut lists = vec![Vec::new(); nodes.len()];
    for (node_index, node) in nodes.iter().enumerate() {
        for (index, spec) in node.sensors.iter().enumerate() {
            let path = |field: &str| sensor_path(node_index, index).field(field);
            if let Some(owner) = owners.insert(&spec.name, &node.name) {
                let (owner, name) = (quoted(owner), quoted(&spec.name));
                let message = format!("node {owner} already has a sensor {name}");
                let suggestion = "give each sensor in the topology a name of its own";
                errors.advise(path("name"), message, suggestion);
            }
            let sensor = convert(spec, prefixes, &path, &mut terms, errors);
            lists[node_index].extend(sensor.map(Arc::new));
        }
    }
    lists
}

fn convert(
    spec: &SensorSpec,
    prefixes: &Prefixes,
    path: &impl Fn(&str) -> FieldPath,
    terms: &mut HashSet<Value>,
    errors: &mut Errors,
) -> Option<Sensor> {
    for (field, name) in [
        ("name", Some(&spec.name)),
        ("recordedAs", spec.recorded_as.as_ref()),
    ] {
        if let Some(problem) = name.and_then(|name| name_error(name)) {
            errors.add(path(field), problem);
        }
    }
    let feature = errors.ok(expand(&spec.feature, prefixes, || path("feature")));
    let property = errors.ok(expand(&spec.property, prefixes, || path("property")));
    let max_age = spec.max_age.as_ref().map(|text| text.parse(path("maxAge")));
    let max_age = max_age.and_then(|parsed| errors.ok(parsed));
    if max_age.is_some_and(|age| age.is_zero()) {
        let message = "with a maxAge of 0, no reading would ever be current";
        let advice = "leave it out to keep each reading until the next";
        errors.advise(path("maxAge"), message, advice);
    }
    let missing = match spec.missing[..] {
        [] => Vec::new(),
        _ => missing_values(&spec.missing, &path("missing"), errors),
    };
    let sensor = Sensor {
        name: spec.name.as_str().into(),
        feature: shared(Value::iri(feature?), terms),
        property: shared(Value::iri(property?), terms),
        value_type: match spec.value_type {
            SensorType::Number => ValueType::Number,
            SensorType::Integer => ValueType::Integer,
            SensorType::Boolean => ValueType::Boolean,
            SensorType::String => ValueType::String,
        },
        max_age,
        missing,
        confined_to: spec.confined_to.as_deref().map(Into::into),
        facts: Vec::new(),
        decoding: None,
    };
    Some(decoding::add_to(sensor, spec, path, errors))
}

/// Makes the sensors of one feature, or of one property, share one copy of its IRI.
fn shared(term: Value, terms: &mut HashSet<Value>) -> Value {
    terms.get(&term).cloned().unwrap_or_else(|| {
        terms.insert(term.clone());
        term
    })
}

fn name_error(name: &str) -> Option<String> {
    let problem = match name {
        "" => return Some("the name is empty".to_owned()),
        _ if name.len() > SENSOR_NAME_MAX_BYTES => {
            format!("is over the limit of {SENSOR_NAME_MAX_BYTES} bytes")
        }
        _ if name.contains(char::is_control) => "contains a control character".to_owned(),
        _ if name.trim() != name => "starts or ends with a space".to_owned(),
        _ => return None,
    };
    Some(format!("{} {problem}", quoted(name)))
}

fn missing_values(written: &[Json], path: &FieldPath, errors: &mut Errors) -> Vec<Value> {
    errors.within(path, written.len(), MISSING_VALUES_MAX, "values");
    let convert = |(index, value): (usize, &Json)| match value {
        // Null always means that there is no reading, so it need not be listed.
        Json::Null => None,
        Json::Bool(value) => Some(Value::Boolean(*value)),
        Json::Number(number) => number
            .as_i64()
            .map(Value::Integer)
            .or(number.as_f64().map(Value::Double)),
        Json::String(text) => {
            let path = path.index(index);
            let fits = errors.within(&path, text.len(), TEXT_READING_MAX_BYTES, "bytes");
            fits.then(|| Value::string(text))
        }
        Json::Array(_) | Json::Object(_) => {
            let message = "expected a number, a string or a boolean";
            let advice = "write a flat list, such as [-200, unavailable]";
            errors.advise(path.index(index), message, advice);
            None
        }
    };
    written.iter().enumerate().filter_map(convert).collect()
}
