//! Brokers and sinks, as both kinds name them. Comments on fields become the text of `kubectl explain`.

use std::fmt;

use schemars::JsonSchema;
use serde::{Deserialize, Serialize};

/// A URL, which `Debug` does not show: its user info and its query may be secret.
#[derive(Clone, Default, PartialEq, Serialize, Deserialize, JsonSchema)]
#[serde(transparent)]
pub struct UrlText(pub String);

impl fmt::Debug for UrlText {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.debug_tuple("UrlText").finish_non_exhaustive()
    }
}

/// A Secret in this namespace.
#[derive(Clone, Debug, Default, PartialEq, Serialize, Deserialize, JsonSchema)]
pub struct SecretRef {
    /// The Secret's name.
    pub name: String,
}

/// An MQTT broker.
#[derive(Clone, Debug, Default, PartialEq, Serialize, Deserialize, JsonSchema)]
#[serde(rename_all = "camelCase")]
pub struct BrokerSpec {
    /// `mqtt://HOST[:PORT]`, or `mqtts://HOST[:PORT]` for TLS.
    pub url: UrlText,
    /// A Secret with any of `username`, `password`, `ca.crt`, `tls.crt` and `tls.key`.
    #[serde(default, skip_serializing_if = "Option::is_none")]
    pub secret_ref: Option<SecretRef>,
}

/// Where a sensor's readings are on its node's broker.
#[derive(Clone, Debug, Default, PartialEq, Serialize, Deserialize, JsonSchema)]
pub struct MqttSourceSpec {
    /// The topic, such as `zigbee2mqtt/hall`. It may have the wildcards `+` and `#`.
    pub topic: String,
    /// A JSON pointer to the value, such as `/temperature`. By default the whole payload is the value, or is SenML.
    #[serde(default, skip_serializing_if = "Option::is_none")]
    pub value: Option<String>,
    /// A JSON pointer to the reading's time: RFC 3339, or a count since 1970. By default a reading has the time of its arrival.
    #[serde(default, skip_serializing_if = "Option::is_none")]
    pub time: Option<String>,
}

/// Where events go. Give exactly one of `webhook` and `mqtt`.
#[derive(Clone, Debug, Default, PartialEq, Serialize, Deserialize, JsonSchema)]
#[schemars(extend("x-kubernetes-validations" = [{
    "rule": "has(self.webhook) != has(self.mqtt)",
    "message": "give exactly one of webhook and mqtt",
}]))]
pub struct SinkSpec {
    /// POSTs one event, or an array of them, as JSON.
    #[serde(default, skip_serializing_if = "Option::is_none")]
    pub webhook: Option<WebhookSpec>,
    /// Publishes each event as JSON, with QoS 1.
    #[serde(default, skip_serializing_if = "Option::is_none")]
    pub mqtt: Option<MqttSinkSpec>,
}

/// An HTTP server that takes events.
#[derive(Clone, Debug, Default, PartialEq, Serialize, Deserialize, JsonSchema)]
#[serde(rename_all = "camelCase")]
pub struct WebhookSpec {
    /// An `http://` or `https://` URL.
    pub url: UrlText,
    /// A Secret with any of `token`, `username`, `password`, `ca.crt`, `tls.crt` and `tls.key`.
    #[serde(default, skip_serializing_if = "Option::is_none")]
    pub secret_ref: Option<SecretRef>,
}

/// A topic that takes events.
#[derive(Clone, Debug, Default, PartialEq, Serialize, Deserialize, JsonSchema)]
#[serde(rename_all = "camelCase")]
pub struct MqttSinkSpec {
    /// `mqtt://HOST[:PORT]`, or `mqtts://HOST[:PORT]` for TLS.
    pub url: UrlText,
    /// The topic to publish to, such as `alarms/cold-chain`.
    pub topic: String,
    /// A Secret with any of `username`, `password`, `ca.crt`, `tls.crt` and `tls.key`.
    #[serde(default, skip_serializing_if = "Option::is_none")]
    pub secret_ref: Option<SecretRef>,
}

/// What is, or was, wrong with a broker, a sensor's messages or a sink.
#[derive(Clone, Debug, Default, PartialEq, Serialize, Deserialize, JsonSchema)]
#[serde(default)]
pub struct TroubleStatus {
    /// The node that has the trouble.
    pub node: String,
    /// The broker, sensor, sink, disk or uplink concerned.
    pub subject: String,
    /// Whether the broker, sink or disk is still out of use.
    pub ongoing: bool,
    /// The messages refused, or the events dropped, since the node's agent started. It may lag by ten minutes.
    pub count: i64,
    /// The last cause.
    pub cause: String,
}
