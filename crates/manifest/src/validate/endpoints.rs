//! Validates brokers. The content of their Secrets is filled in later.

use leafward_api::limits::{
    MISSING_VALUES_MAX, POINTER_MAX_BYTES, SETTING_MAX_BYTES, TOPIC_MAX_BYTES,
};
use leafward_api::{
    BrokerSpec, FieldError, FieldPath, MqttSourceSpec, NodeSpec, SecretRef, quoted, text_of,
};
use leafward_endpoint::{Endpoint, MqttSensor, MqttSource, Secret, Url};

use super::names::is_dns_subdomain;
use super::{Errors, node_path, sensor_path};

/// Returns each node's MQTT source, in the order of `nodes`.
pub(super) fn brokers(nodes: &[NodeSpec], errors: &mut Errors) -> Vec<Option<MqttSource>> {
    let convert = |(node_index, node): (usize, &NodeSpec)| {
        let mut sources = Vec::new();
        for (index, sensor) in node.sensors.iter().enumerate() {
            let Some(spec) = &sensor.mqtt else { continue };
            let path = sensor_path(node_index, index).field("mqtt");
            if node.broker.is_none() && sources.is_empty() {
                let message = format!("node {} has no broker", quoted(&node.name));
                let advice = "give it one, such as `broker: {url: \"mqtt://mosquitto:1883\"}`";
                errors.advise(path.clone(), message, advice);
            }
            sources.push(source(&sensor.name, spec, &path, errors));
        }
        let broker = node.broker.as_ref()?;
        let path = node_path(node_index).field("broker");
        let endpoint = endpoint(broker, &path, errors)?;
        Some(MqttSource {
            endpoint,
            sensors: sources,
            discover: Vec::new(),
        })
    };
    nodes.iter().enumerate().map(convert).collect()
}

fn source(
    sensor: &str,
    spec: &MqttSourceSpec,
    path: &FieldPath,
    errors: &mut Errors,
) -> MqttSensor {
    check_topic(&spec.topic, path, errors);
    let last = spec.topic.matches('/').count();
    let is_misplaced = |(index, level): (usize, &str)| {
        level.contains(['+', '#']) && level != "+" && (level, index) != ("#", last)
    };
    if spec.topic.split('/').enumerate().any(is_misplaced) {
        let message = "`+` must be a whole level of the topic, and `#` the whole last one";
        errors.add(path.field("topic"), message);
    }
    for (field, pointer) in [("value", &spec.value), ("time", &spec.time)] {
        if let Some(pointer) = pointer {
            check_pointer(pointer, path.field(field), errors);
        }
    }
    // The empty JSON pointer selects the whole payload, which is also the default.
    let given = |pointer: &Option<String>| pointer.clone().filter(|pointer| !pointer.is_empty());
    let (value, time) = (given(&spec.value), given(&spec.time));
    if value.is_none() && time.is_some() {
        let advice = "a bare value has no time, and SenML carries its own time";
        errors.advise(path.field("time"), "`time` needs `value`", advice);
    }
    MqttSensor {
        sensor: sensor.into(),
        topic: spec.topic.clone(),
        value,
        time,
        ends_on: end_values(&spec.ends_on, &path.field("endsOn"), errors),
    }
}

fn end_values(written: &[serde_json::Value], path: &FieldPath, errors: &mut Errors) -> Vec<String> {
    errors.within(path, written.len(), MISSING_VALUES_MAX, "values");
    let convert = |(index, value): (usize, &serde_json::Value)| {
        let text = text_of(value.clone());
        if value.is_array() || value.is_object() {
            errors.add(
                path.index(index),
                "expected null, a number, a string or a boolean",
            );
        }
        errors.within(&path.index(index), text.len(), SETTING_MAX_BYTES, "bytes");
        text
    };
    written.iter().enumerate().map(convert).collect()
}

pub(super) fn check_topic(topic: &str, holder: &FieldPath, errors: &mut Errors) {
    let path = holder.field("topic");
    errors.within(&path, topic.len(), TOPIC_MAX_BYTES, "bytes");
    if topic.is_empty() || topic.contains(char::is_control) {
        errors.add(path, "the topic is empty, or contains a control character");
    }
}

pub(super) fn check_pointer(pointer: &str, path: FieldPath, errors: &mut Errors) {
    errors.within(&path, pointer.len(), POINTER_MAX_BYTES, "bytes");
    let suggestion = if !pointer.is_empty() && !pointer.starts_with('/') {
        format!("try {}", quoted(&guess_pointer(pointer)))
    } else if pointer
        .split('~')
        .skip(1)
        .any(|rest| !rest.starts_with(['0', '1']))
    {
        "in a key, write `~` as `~0` and `/` as `~1`".to_owned()
    } else {
        return;
    };
    let message = format!("{} is not a JSON pointer", quoted(pointer));
    errors.advise(path, message, suggestion);
}

/// Translates a dotted path, a JSONPath or a Home Assistant template such as
/// `{{ value_json.a['b'] | float }}`.
fn guess_pointer(text: &str) -> String {
    let expression = text.trim().trim_start_matches('{').trim_end_matches('}');
    let path = expression.split('|').next().unwrap_or_default().trim();
    let path = path.strip_prefix("value_json").unwrap_or(path);
    let keys = path.trim_start_matches('$').split(['.', '[', ']']);
    let keys = keys.map(|key| key.trim_matches(['\'', '"']));
    let keys = Vec::from_iter(keys.filter(|key| !key.is_empty()));
    format!("/{}", keys.join("/"))
}

fn endpoint(broker: &BrokerSpec, path: &FieldPath, errors: &mut Errors) -> Option<Endpoint> {
    let secret = secret(&broker.secret_ref, path, errors);
    let url = Url::parse(&broker.url.0).and_then(|url| {
        let cause = "a broker's URL starts with mqtt:// or mqtts://";
        url.scheme.is_mqtt().then_some(url).ok_or(cause)
    });
    let url = errors.ok(url.map_err(|cause| FieldError::advising(path.field("url"), cause)))?;
    Some(Endpoint { url, secret })
}

pub(super) fn secret(
    reference: &Option<SecretRef>,
    holder: &FieldPath,
    errors: &mut Errors,
) -> Option<Secret> {
    let SecretRef { name } = reference.as_ref()?;
    if !is_dns_subdomain(name) {
        let message = format!("{} is not a valid name for a Secret", quoted(name));
        errors.add(holder.field("secretRef").field("name"), message);
    }
    Some(Secret::missing(name))
}
