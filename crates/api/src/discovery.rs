//! How a node discovers sensors. Doc comments become the CRD's descriptions.

use std::collections::BTreeMap;

use schemars::JsonSchema;
use serde::{Deserialize, Serialize};

use crate::{DurationText, SensorType};

/// A way to find sensors on the node's broker. Set exactly one of `zigbee2mqtt`, `homeAssistant`, `sparkplug` and `mqtt`.
#[derive(Clone, Debug, Default, PartialEq, Serialize, Deserialize, JsonSchema)]
#[serde(rename_all = "camelCase")]
pub struct DiscoverySpec {
    /// The devices that Zigbee2MQTT lists.
    #[serde(default, skip_serializing_if = "Option::is_none")]
    pub zigbee2mqtt: Option<Zigbee2MqttSpec>,
    /// The entities that are announced by Home Assistant's MQTT discovery.
    #[serde(default, skip_serializing_if = "Option::is_none")]
    pub home_assistant: Option<HomeAssistantSpec>,
    /// The metrics of Sparkplug B edge nodes and their devices.
    #[serde(default, skip_serializing_if = "Option::is_none")]
    pub sparkplug: Option<SparkplugSpec>,
    /// The devices whose names are in the topics or the payloads of their messages.
    #[serde(default, skip_serializing_if = "Option::is_none")]
    pub mqtt: Option<TopicPatternSpec>,
    /// The feature of each sensor, as a prefixed name or an IRI with placeholders, such as `h:{device}`.
    pub feature: String,
    /// The property of each sensor, such as `h:{field}`. With `mqtt`, each reading may have its own instead.
    #[serde(default, skip_serializing_if = "Option::is_none")]
    pub property: Option<String>,
    /// How long a reading stays current, such as `1h`. By default, it stays current until the next one arrives or the device goes offline.
    #[serde(default, skip_serializing_if = "Option::is_none")]
    pub max_age: Option<DurationText>,
    /// The name of this node or of one of its ancestors. The sensors' readings never leave that node's subtree.
    #[serde(default, skip_serializing_if = "Option::is_none")]
    pub confined_to: Option<String>,
    /// How long a sensor may be silent before it is forgotten, such as `7d`. By default, silence never removes a sensor.
    #[serde(default, skip_serializing_if = "Option::is_none")]
    pub forget_after: Option<DurationText>,
}

/// A Zigbee2MQTT bridge.
#[derive(Clone, Debug, Default, PartialEq, Serialize, Deserialize, JsonSchema)]
#[serde(rename_all = "camelCase")]
pub struct Zigbee2MqttSpec {
    /// The bridge's `base_topic`. The default is `zigbee2mqtt`.
    #[serde(default, skip_serializing_if = "Option::is_none")]
    pub base_topic: Option<String>,
}

/// Devices that announce themselves as they would to Home Assistant.
#[derive(Clone, Debug, Default, PartialEq, Serialize, Deserialize, JsonSchema)]
#[serde(rename_all = "camelCase")]
pub struct HomeAssistantSpec {
    /// The discovery prefix. The default is `homeassistant`.
    #[serde(default, skip_serializing_if = "Option::is_none")]
    pub prefix: Option<String>,
    /// Topic filters to subscribe to from the start, such as `tele/#`. They catch a new device's first state even if it is not retained. By default, the node subscribes to a state topic once it is announced.
    #[serde(default, skip_serializing_if = "Vec::is_empty")]
    pub state_topics: Vec<String>,
}

/// Sparkplug B edge nodes.
#[derive(Clone, Debug, Default, PartialEq, Serialize, Deserialize, JsonSchema)]
#[serde(rename_all = "camelCase")]
pub struct SparkplugSpec {
    /// The group id. By default, every group is read.
    #[serde(default, skip_serializing_if = "Option::is_none")]
    pub group: Option<String>,
    /// Whether the node asks an edge node to repeat its births when it has missed a message. By default, it does.
    #[serde(default, skip_serializing_if = "Option::is_none")]
    pub request_rebirth: Option<bool>,
}

/// Messages that name their device.
#[derive(Clone, Debug, Default, PartialEq, Serialize, Deserialize, JsonSchema)]
pub struct TopicPatternSpec {
    /// A topic filter in which a level may be a placeholder, such as `rtl_433/{site}/events`.
    pub topic: String,
    /// Further placeholders, each with the JSON pointer to its text in the payload, as in `id: /id`.
    #[serde(default, skip_serializing_if = "BTreeMap::is_empty")]
    pub captures: BTreeMap<String, String>,
    /// The values that a message may have. Each gives the device one sensor.
    pub readings: Vec<PatternReadingSpec>,
}

/// One value in a device's messages.
#[derive(Clone, Debug, Default, PartialEq, Serialize, Deserialize, JsonSchema)]
pub struct PatternReadingSpec {
    /// A JSON pointer to the value in the payload. By default, the whole payload is the value.
    #[serde(default, skip_serializing_if = "Option::is_none")]
    pub value: Option<String>,
    /// The sensor's property, which may have placeholders. The default is the `property` beside `mqtt`.
    #[serde(default, skip_serializing_if = "Option::is_none")]
    pub property: Option<String>,
    /// The type that readings are converted to: number (xsd:double), integer, boolean or string.
    #[serde(default, rename = "type")]
    pub value_type: SensorType,
    /// The unit, such as `°C`. Rules read it as the sensor's `lw:unit`.
    #[serde(default, skip_serializing_if = "Option::is_none")]
    pub unit: Option<String>,
}
