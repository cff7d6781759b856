//! Validates brokers and sinks. The content of their Secrets is filled in later.

use leafward_api::limits::{POINTER_MAX_BYTES, SINKS_MAX, TOPIC_MAX_BYTES};
use leafward_api::{
    FieldError, FieldPath, MqttSourceSpec, NodeSpec, SecretRef, SinkSpec, UrlText, quoted,
};
use leafward_endpoint::{Endpoint, MqttSensor, MqttSource, Secret, Sink, Url};

use super::names::is_dns_subdomain;
use super::{Errors, node_path, sensor_path};

#[derive(Clone, Copy, PartialEq)]
enum Kind {
    Broker,
    Webhook,
}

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
        let endpoint = endpoint(Kind::Broker, &broker.url, &broker.secret_ref, &path, errors)?;
        Some(MqttSource {
            endpoint,
            sensors: sources,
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
    }
}

fn check_topic(topic: &str, holder: &FieldPath, errors: &mut Errors) {
    let path = holder.field("topic");
    errors.within(&path, topic.len(), TOPIC_MAX_BYTES, "bytes");
    if topic.is_empty() || topic.contains(char::is_control) {
        errors.add(path, "the topic is empty, or contains a control character");
    }
}

fn check_pointer(pointer: &str, path: FieldPath, errors: &mut Errors) {
    errors.within(&path, pointer.len(), POINTER_MAX_BYTES, "bytes");
    let suggestion = if !pointer.is_empty() && !pointer.starts_with('/') {
        let guess = pointer.trim_start_matches(['$', '.']).replace('.', "/");
        format!("try {}", quoted(&format!("/{guess}")))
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

pub(super) fn sinks(specs: &[SinkSpec], errors: &mut Errors) -> Vec<Sink> {
    let list = FieldPath::in_spec("sinks");
    errors.within(&list, specs.len(), SINKS_MAX, "sinks");
    let convert = |(index, spec): (usize, &SinkSpec)| match (&spec.webhook, &spec.mqtt) {
        (Some(webhook), None) => {
            let path = list.index(index).field("webhook");
            let (url, secret) = (&webhook.url, &webhook.secret_ref);
            endpoint(Kind::Webhook, url, secret, &path, errors).map(Sink::Webhook)
        }
        (None, Some(mqtt)) => {
            let path = list.index(index).field("mqtt");
            check_topic(&mqtt.topic, &path, errors);
            if mqtt.topic.contains(['+', '#']) {
                let message = "a topic to publish to has no `+` or `#`";
                errors.add(path.field("topic"), message);
            }
            let endpoint = endpoint(Kind::Broker, &mqtt.url, &mqtt.secret_ref, &path, errors)?;
            Some(Sink::Mqtt {
                broker: endpoint,
                topic: mqtt.topic.as_str().into(),
            })
        }
        _ => {
            let message = "a sink has exactly one of `webhook` and `mqtt`";
            errors.advise(list.index(index), message, "start each sink with `- `");
            None
        }
    };
    specs.iter().enumerate().filter_map(convert).collect()
}

fn endpoint(
    kind: Kind,
    url: &UrlText,
    secret: &Option<SecretRef>,
    path: &FieldPath,
    errors: &mut Errors,
) -> Option<Endpoint> {
    if let Some(SecretRef { name }) = secret
        && !is_dns_subdomain(name)
    {
        let message = format!("{} is not a valid name for a Secret", quoted(name));
        errors.add(path.field("secretRef").field("name"), message);
    }
    let url = Url::parse(&url.0).and_then(|url| match (kind, url.scheme.is_mqtt()) {
        (Kind::Broker, false) => Err("a broker's URL starts with mqtt:// or mqtts://"),
        (Kind::Webhook, true) => Err("a webhook's URL starts with http:// or https://"),
        _ => Ok(url),
    });
    Some(Endpoint {
        url: errors.ok(url.map_err(|cause| FieldError::advising(path.field("url"), cause)))?,
        secret: secret.as_ref().map(|secret| Secret::missing(&secret.name)),
    })
}
