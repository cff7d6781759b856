//! Converts what the operator sends: a node's configuration, its sensors, and rules.

use std::sync::Arc;

use leafward_endpoint::{MqttSensor, Source};
use leafward_engine::{
    Alarm, Context, Decoding, Delivery, Language, RuleSource, Scaling, Sensor, ValueType,
};
use leafward_protocol::{DEFAULT_LINK_TIMEOUT, NodeConfig, RuleSpec, Strategy};

use crate::alarm::encode_alarm;
use crate::field::{
    DecodeError, decode_all, decode_duration, decode_each, decode_names, decode_shared, encode_all,
    encode_duration, encode_names, encode_shared, optional, required,
};
use crate::moves::decode_percent;
use crate::v1alpha1::{self as wire, rule_source::Body};

/// The first document of the context of a node whose configuration an older agent would misread.
const NODE_NEEDS_NEWER_AGENT: &str = "!this node needs an agent newer than 0.1.0";

fn needs_newer_agent(config: &NodeConfig) -> bool {
    let has_ends = |sensor: &MqttSensor| !sensor.ends_on.is_empty();
    config.failover.is_some()
        || config.max_load_percent.is_some()
        || (config.sensors.iter()).any(|sensor| sensor.decoding.is_some())
        || config.sources.iter().any(|source| match source {
            Source::Mqtt(broker) => broker.sensors.iter().any(has_ends),
            Source::Modbus(_) => true,
        })
}

impl From<&NodeConfig> for wire::NodeConfig {
    fn from(config: &NodeConfig) -> Self {
        let broker = config.sources.iter().find_map(Source::as_mqtt);
        let devices = config.sources.iter().filter_map(Source::as_modbus);
        let mut context = wire::Context::from(&*config.context);
        if needs_newer_agent(config) {
            context.documents.insert(0, NODE_NEEDS_NEWER_AGENT.into());
        }
        wire::NodeConfig {
            name: (*config.name).into(),
            parent: config.parent.as_deref().map(Into::into),
            children: encode_names(&config.children),
            root: (*config.root).into(),
            max_rules: config.max_rules,
            revision: config.revision,
            context: Some(context),
            sensors: encode_shared(&config.sensors),
            recorded_as: config.recorded_as.clone(),
            exported_sensors: config.exported_sensors.iter().cloned().collect(),
            discoverable: encode_all(&config.discoverable),
            link_timeout: Some(encode_duration(config.link_timeout)),
            failover: config.failover.as_deref().map(Into::into),
            max_load_percent: config.max_load_percent.map(Into::into),
            broker: broker.map(Into::into),
            modbus_devices: devices.map(Into::into).collect(),
        }
    }
}

impl TryFrom<wire::NodeConfig> for NodeConfig {
    type Error = DecodeError;

    fn try_from(config: wire::NodeConfig) -> Result<Self, DecodeError> {
        let mut context = config.context.unwrap_or_default();
        context
            .documents
            .retain(|text| text != NODE_NEEDS_NEWER_AGENT);
        let context = context.try_into()?;
        let broker = optional(config.broker)?.map(Source::Mqtt);
        let devices = decode_all(config.modbus_devices)?
            .into_iter()
            .map(Source::Modbus);
        Ok(NodeConfig {
            name: config.name.into(),
            parent: config.parent.map(Into::into),
            children: decode_names(config.children),
            root: config.root.into(),
            max_rules: config.max_rules,
            revision: config.revision,
            context: Arc::new(context),
            sensors: decode_shared(config.sensors)?,
            recorded_as: config.recorded_as,
            exported_sensors: config.exported_sensors.into_iter().collect(),
            discoverable: decode_all(config.discoverable)?,
            link_timeout: decode_duration(config.link_timeout, "NodeConfig.link_timeout")?
                .unwrap_or(DEFAULT_LINK_TIMEOUT),
            failover: optional(config.failover)?.map(Arc::new),
            max_load_percent: config.max_load_percent.map(decode_percent),
            sources: broker.into_iter().chain(devices).collect(),
        })
    }
}

impl From<&Context> for wire::Context {
    fn from(context: &Context) -> Self {
        wire::Context {
            documents: context.documents().to_vec(),
            prefixes: context.prefixes().clone(),
        }
    }
}

impl TryFrom<wire::Context> for Context {
    type Error = DecodeError;

    fn try_from(context: wire::Context) -> Result<Self, DecodeError> {
        Context::parse(context.documents, context.prefixes).map_err(|errors| {
            let describe = |(index, error)| format!("document {index}, {error}");
            let errors: Vec<_> = errors.into_iter().map(describe).collect();
            DecodeError::invalid("NodeConfig.context", errors.join("; "))
        })
    }
}

impl From<&Sensor> for wire::Sensor {
    fn from(sensor: &Sensor) -> Self {
        let value_type = match sensor.value_type {
            ValueType::Number => wire::ValueType::Number,
            ValueType::Integer => wire::ValueType::Integer,
            ValueType::Boolean => wire::ValueType::Boolean,
            ValueType::String => wire::ValueType::String,
        };
        wire::Sensor {
            name: (*sensor.name).into(),
            feature: Some((&sensor.feature).into()),
            property: Some((&sensor.property).into()),
            value_type: value_type.into(),
            max_age: sensor.max_age.map(encode_duration),
            missing: encode_all(&sensor.missing),
            confined_to: sensor.confined_to.as_deref().map(Into::into),
            facts: encode_all(&sensor.facts),
            decoding: sensor.decoding.as_deref().map(Into::into),
        }
    }
}

impl TryFrom<wire::Sensor> for Sensor {
    type Error = DecodeError;

    fn try_from(sensor: wire::Sensor) -> Result<Self, DecodeError> {
        Ok(Sensor {
            value_type: match sensor.value_type() {
                wire::ValueType::Number => ValueType::Number,
                wire::ValueType::Integer => ValueType::Integer,
                wire::ValueType::Boolean => ValueType::Boolean,
                wire::ValueType::String => ValueType::String,
                wire::ValueType::Unspecified => {
                    return Err(DecodeError::Missing("Sensor.value_type"));
                }
            },
            name: sensor.name.into(),
            feature: required(sensor.feature, "Sensor.feature")?,
            property: required(sensor.property, "Sensor.property")?,
            max_age: decode_duration(sensor.max_age, "Sensor.max_age")?,
            missing: decode_all(sensor.missing)?,
            confined_to: sensor.confined_to.map(Into::into),
            facts: decode_all(sensor.facts)?,
            decoding: optional(sensor.decoding)?.map(Arc::new),
        })
    }
}

impl From<&Decoding> for wire::Decoding {
    fn from(decoding: &Decoding) -> Self {
        let conditions = decoding.conditions.iter().cloned();
        let entries = decoding
            .map
            .iter()
            .map(|(raw, reading)| wire::decoding::MapEntry {
                raw: raw.clone(),
                reading: Some(reading.into()),
            });
        wire::Decoding {
            conditions: conditions
                .map(|(field, value)| wire::decoding::Condition { field, value })
                .collect(),
            map_entries: entries.collect(),
            scaling: decoding.scaling.map(|scaling| wire::decoding::Scaling {
                scale: scaling.scale(),
                offset: scaling.offset(),
            }),
        }
    }
}

impl TryFrom<wire::Decoding> for Decoding {
    type Error = DecodeError;

    fn try_from(decoding: wire::Decoding) -> Result<Self, DecodeError> {
        let conditions = decoding.conditions.into_iter();
        Ok(Decoding {
            conditions: conditions.map(|one| (one.field, one.value)).collect(),
            map: decode_each(decoding.map_entries, |entry| {
                Ok((entry.raw, required(entry.reading, "MapEntry.reading")?))
            })?,
            scaling: decoding
                .scaling
                .map(|one| Scaling::new(one.scale, one.offset)),
        })
    }
}

impl From<&RuleSpec> for wire::RuleSpec {
    fn from(rule: &RuleSpec) -> Self {
        let strategy = match rule.strategy {
            Strategy::Complete => wire::Strategy::Complete,
            Strategy::Lowest => wire::Strategy::Lowest,
            Strategy::Central => wire::Strategy::Central,
        };
        wire::RuleSpec {
            source: Some((&rule.source).into()),
            strategy: strategy.into(),
            delivery: encode_delivery(rule.delivery).into(),
            sinks: encode_all(&rule.sinks),
        }
    }
}

impl TryFrom<wire::RuleSpec> for RuleSpec {
    type Error = DecodeError;

    fn try_from(rule: wire::RuleSpec) -> Result<Self, DecodeError> {
        Ok(RuleSpec {
            strategy: match rule.strategy() {
                wire::Strategy::Complete => Strategy::Complete,
                wire::Strategy::Lowest => Strategy::Lowest,
                wire::Strategy::Central => Strategy::Central,
                wire::Strategy::Unspecified => {
                    return Err(DecodeError::Missing("RuleSpec.strategy"));
                }
            },
            delivery: decode_delivery(rule.delivery(), "RuleSpec.delivery")?,
            source: required(rule.source, "RuleSpec.source")?,
            sinks: decode_all(rule.sinks)?,
        })
    }
}

pub(crate) fn encode_delivery(delivery: Delivery) -> wire::Delivery {
    match delivery {
        Delivery::Direct => wire::Delivery::Direct,
        Delivery::ViaRoot => wire::Delivery::ViaRoot,
        Delivery::HopByHop => wire::Delivery::HopByHop,
    }
}

pub(crate) fn decode_delivery(
    delivery: wire::Delivery,
    field: &'static str,
) -> Result<Delivery, DecodeError> {
    match delivery {
        wire::Delivery::Direct => Ok(Delivery::Direct),
        wire::Delivery::ViaRoot => Ok(Delivery::ViaRoot),
        wire::Delivery::HopByHop => Ok(Delivery::HopByHop),
        wire::Delivery::Unspecified => Err(DecodeError::Missing(field)),
    }
}

/// Starts the text of a rule that an older agent would evaluate wrongly. An older agent that relays
/// the rule drops the fields that it does not know but keeps this line, so no agent below runs it.
const NEEDS_NEWER_AGENT: &str = "!this rule needs agents newer than 0.1.0\n";

/// Keeps older agents from running the rule, unless that is done already.
pub(crate) fn require_newer_agent(source: &mut wire::RuleSource) {
    if let (None, Some(Body::Construct(text) | Body::Shacl(text))) =
        (&source.alarm, &mut source.body)
    {
        text.insert_str(0, NEEDS_NEWER_AGENT);
        source.alarm = Some(wire::Alarm::default());
    }
}

impl From<&RuleSource> for wire::RuleSource {
    fn from(source: &RuleSource) -> Self {
        let alarm = encode_alarm(&source.alarm);
        let guard = alarm.as_ref().map_or("", |_| NEEDS_NEWER_AGENT);
        let text = [guard, &source.text].concat();
        wire::RuleSource {
            alarm,
            labels: (*source.alarm.labels).clone(),
            name: (*source.name).into(),
            version: source.version,
            prefixes: (*source.prefixes).clone(),
            hold_for: Some(encode_duration(source.hold_for)),
            window: source.window.map(encode_duration),
            body: Some(match source.language {
                Language::Sparql => Body::Construct(text),
                Language::Shacl => Body::Shacl(text),
            }),
        }
    }
}

impl TryFrom<wire::RuleSource> for RuleSource {
    type Error = DecodeError;

    fn try_from(source: wire::RuleSource) -> Result<Self, DecodeError> {
        let (language, text) = match source.body.ok_or(DecodeError::Missing("RuleSource.body"))? {
            Body::Construct(text) => (Language::Sparql, text),
            Body::Shacl(text) => (Language::Shacl, text),
        };
        let alarm: Option<Alarm> = optional(source.alarm)?;
        let unguarded = text
            .strip_prefix(NEEDS_NEWER_AGENT)
            .filter(|_| alarm.is_some());
        let text = unguarded.map(str::to_owned).unwrap_or(text);
        Ok(RuleSource {
            alarm: Alarm {
                labels: Arc::new(source.labels),
                ..alarm.unwrap_or_default()
            },
            name: source.name.into(),
            version: source.version,
            language,
            text,
            prefixes: Arc::new(source.prefixes),
            hold_for: decode_duration(source.hold_for, "RuleSource.hold_for")?.unwrap_or_default(),
            window: decode_duration(source.window, "RuleSource.window")?,
        })
    }
}
