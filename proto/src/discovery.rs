//! Converts the settings of discovery.

use leafward_endpoint::{Discovery, DiscoveryKind, PatternReading, ReadingType, TopicPattern};
use leafward_engine::{SensorPattern, ValueType};

use crate::field::{DecodeError, decode_all, decode_duration, encode_all, encode_duration};
use crate::v1alpha1::{self as wire, discovery::Kind};

const TYPES: [(wire::ReadingType, ReadingType, ValueType); 4] = [
    (
        wire::ReadingType::Number,
        ReadingType::Number,
        ValueType::Number,
    ),
    (
        wire::ReadingType::Integer,
        ReadingType::Integer,
        ValueType::Integer,
    ),
    (
        wire::ReadingType::Boolean,
        ReadingType::Boolean,
        ValueType::Boolean,
    ),
    (
        wire::ReadingType::String,
        ReadingType::String,
        ValueType::String,
    ),
];

impl From<&Discovery> for wire::Discovery {
    fn from(entry: &Discovery) -> Self {
        let kind = match entry.kind.clone() {
            DiscoveryKind::Zigbee2Mqtt { base_topic } => {
                Kind::Zigbee(wire::ZigbeeDiscovery { base_topic })
            }
            DiscoveryKind::HomeAssistant {
                prefix,
                state_topics,
            } => Kind::HomeAssistant(wire::HomeAssistantDiscovery {
                prefix,
                state_topics,
            }),
            DiscoveryKind::Sparkplug {
                group,
                requests_rebirth,
            } => Kind::Sparkplug(wire::SparkplugDiscovery {
                group,
                requests_rebirth,
            }),
            DiscoveryKind::Pattern(pattern) => Kind::Pattern(wire::TopicPattern {
                topic: pattern.topic,
                captures: pattern.captures,
                readings: encode_all(&pattern.readings),
            }),
        };
        wire::Discovery {
            kind: Some(kind),
            feature: entry.feature.clone(),
            property: entry.property.clone(),
            max_age: entry.max_age.map(encode_duration),
            confined_to: entry.confined_to.as_deref().map(Into::into),
            forget_after: entry.forget_after.map(encode_duration),
        }
    }
}

impl TryFrom<wire::Discovery> for Discovery {
    type Error = DecodeError;

    fn try_from(entry: wire::Discovery) -> Result<Self, DecodeError> {
        let kind = match entry.kind.ok_or(DecodeError::Missing("Discovery.kind"))? {
            Kind::Zigbee(wire::ZigbeeDiscovery { base_topic }) => {
                DiscoveryKind::Zigbee2Mqtt { base_topic }
            }
            Kind::HomeAssistant(wire::HomeAssistantDiscovery {
                prefix,
                state_topics,
            }) => DiscoveryKind::HomeAssistant {
                prefix,
                state_topics,
            },
            Kind::Sparkplug(wire::SparkplugDiscovery {
                group,
                requests_rebirth,
            }) => DiscoveryKind::Sparkplug {
                group,
                requests_rebirth,
            },
            Kind::Pattern(pattern) => DiscoveryKind::Pattern(TopicPattern {
                topic: pattern.topic,
                captures: pattern.captures,
                readings: decode_all(pattern.readings)?,
            }),
        };
        Ok(Discovery {
            kind,
            feature: entry.feature,
            property: entry.property,
            max_age: decode_duration(entry.max_age, "Discovery.max_age")?,
            confined_to: entry.confined_to.map(Into::into),
            forget_after: decode_duration(entry.forget_after, "Discovery.forget_after")?,
        })
    }
}

impl From<&PatternReading> for wire::PatternReading {
    fn from(reading: &PatternReading) -> Self {
        let row = TYPES.iter().find(|row| row.1 == reading.value_type);
        wire::PatternReading {
            value: reading.value.clone(),
            property: reading.property.clone(),
            value_type: row.map_or(0, |row| row.0.into()),
            unit: reading.unit.clone(),
        }
    }
}

impl TryFrom<wire::PatternReading> for PatternReading {
    type Error = DecodeError;

    fn try_from(reading: wire::PatternReading) -> Result<Self, DecodeError> {
        let row = TYPES.iter().find(|row| row.0 == reading.value_type());
        Ok(PatternReading {
            value_type: row
                .ok_or(DecodeError::Missing("PatternReading.value_type"))?
                .1,
            value: reading.value,
            property: reading.property,
            unit: reading.unit,
        })
    }
}

impl From<&SensorPattern> for wire::SensorPattern {
    fn from(pattern: &SensorPattern) -> Self {
        let row = TYPES.iter().find(|row| Some(row.2) == pattern.value_type);
        wire::SensorPattern {
            feature: pattern.feature.clone(),
            property: pattern.property.clone(),
            value_type: row.map_or(0, |row| row.0.into()),
        }
    }
}

impl TryFrom<wire::SensorPattern> for SensorPattern {
    type Error = DecodeError;

    fn try_from(pattern: wire::SensorPattern) -> Result<Self, DecodeError> {
        let row = TYPES.iter().find(|row| row.0 == pattern.value_type());
        Ok(SensorPattern {
            value_type: row.map(|row| row.2),
            feature: pattern.feature,
            property: pattern.property,
        })
    }
}
