//! The brokers of a Topology and the sinks of a Rule. Doc comments become the CRDs' descriptions.

use std::fmt;

use schemars::JsonSchema;
use serde::{Deserialize, Serialize};

/// A URL. Its user information and its query may be secret, so debug output omits it.
#[derive(Clone, Default, PartialEq, Serialize, Deserialize, JsonSchema)]
#[serde(transparent)]
pub struct UrlText(pub String);

impl fmt::Debug for UrlText {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.debug_tuple("UrlText").finish_non_exhaustive()
    }
}

/// A reference to a Secret in this namespace.
#[derive(Clone, Debug, Default, PartialEq, Serialize, Deserialize, JsonSchema)]
pub struct SecretRef {
    /// The Secret's name.
    pub name: String,
}

/// An MQTT broker.
#[derive(Clone, Debug, Default, PartialEq, Serialize, Deserialize, JsonSchema)]
#[serde(rename_all = "camelCase")]
pub struct BrokerSpec {
    /// The broker's URL: `mqtt://HOST[:PORT]`, or `mqtts://HOST[:PORT]` for TLS.
    pub url: UrlText,
    /// A Secret with the credentials. It may have the keys `username`, `password`, `ca.crt`, `tls.crt` and `tls.key`.
    #[serde(default, skip_serializing_if = "Option::is_none")]
    pub secret_ref: Option<SecretRef>,
}

/// The topic and the payload fields that carry a sensor's readings on its node's broker.
#[derive(Clone, Debug, Default, PartialEq, Serialize, Deserialize, JsonSchema)]
pub struct MqttSourceSpec {
    /// The topic to subscribe to, such as `zigbee2mqtt/hall`. It may contain the wildcards `+` and `#`.
    pub topic: String,
    /// A JSON pointer to the value in the payload, such as `/temperature`. By default, the whole payload is read as a single value or as SenML.
    #[serde(default, skip_serializing_if = "Option::is_none")]
    pub value: Option<String>,
    /// A JSON pointer to the reading's time, which is an RFC 3339 string or a Unix timestamp. By default, a reading gets the time of its arrival.
    #[serde(default, skip_serializing_if = "Option::is_none")]
    pub time: Option<String>,
}

/// A destination for a rule's events. Set exactly one of `webhook` and `mqtt`.
#[derive(Clone, Debug, Default, PartialEq, Serialize, Deserialize, JsonSchema)]
#[schemars(extend("x-kubernetes-validations" = [{
    "rule": "has(self.webhook) != has(self.mqtt)",
    "message": "give exactly one of webhook and mqtt",
}]))]
pub struct SinkSpec {
    /// A webhook. Each POST request carries one event, or an array of events, as JSON.
    #[serde(default, skip_serializing_if = "Option::is_none")]
    pub webhook: Option<WebhookSpec>,
    /// An MQTT topic. Each event is published as JSON, with QoS 1.
    #[serde(default, skip_serializing_if = "Option::is_none")]
    pub mqtt: Option<MqttSinkSpec>,
}

/// An HTTP server that receives events.
#[derive(Clone, Debug, Default, PartialEq, Serialize, Deserialize, JsonSchema)]
#[serde(rename_all = "camelCase")]
pub struct WebhookSpec {
    /// An `http://` or `https://` URL.
    pub url: UrlText,
    /// A Secret with the credentials. It may have the keys `token`, `username`, `password`, `ca.crt`, `tls.crt` and `tls.key`.
    #[serde(default, skip_serializing_if = "Option::is_none")]
    pub secret_ref: Option<SecretRef>,
}

/// An MQTT topic that receives events.
#[derive(Clone, Debug, Default, PartialEq, Serialize, Deserialize, JsonSchema)]
#[serde(rename_all = "camelCase")]
pub struct MqttSinkSpec {
    /// The broker's URL: `mqtt://HOST[:PORT]`, or `mqtts://HOST[:PORT]` for TLS.
    pub url: UrlText,
    /// The topic to publish to, such as `alarms/cold-chain`.
    pub topic: String,
    /// A Secret with the credentials. It may have the keys `username`, `password`, `ca.crt`, `tls.crt` and `tls.key`.
    #[serde(default, skip_serializing_if = "Option::is_none")]
    pub secret_ref: Option<SecretRef>,
}

/// A current or past problem with a broker, a sensor's messages, a sink, a disk or an uplink.
#[derive(Clone, Debug, Default, PartialEq, Serialize, Deserialize, JsonSchema)]
#[serde(default)]
pub struct TroubleStatus {
    /// The node that has the problem.
    pub node: String,
    /// The broker, sensor, sink, disk or uplink that is affected.
    pub subject: String,
    /// Whether the broker, sink or disk is still unavailable.
    pub ongoing: bool,
    /// The number of messages refused, or of events dropped, since the node's agent started. The number may be up to ten minutes old.
    pub count: i64,
    /// The most recent cause of the problem.
    pub cause: String,
}
