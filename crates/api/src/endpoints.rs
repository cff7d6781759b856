//! Brokers and sinks. Doc comments become the CRDs' descriptions.

use std::collections::BTreeMap;
use std::fmt;

use schemars::JsonSchema;
use serde::{Deserialize, Serialize};

use crate::scalar::list_of_scalars;
use crate::{DurationText, Severity};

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
    /// A JSON pointer to the value in the payload, such as `/temperature`. By default, the whole payload is read as a single value or as SenML. With `time`, a pointer that passes through an array, such as `/samples/*/value`, gives a reading for each item.
    #[serde(default, skip_serializing_if = "Option::is_none")]
    pub value: Option<String>,
    /// A JSON pointer to the reading's time, which is an RFC 3339 string or a Unix timestamp. By default, a reading gets the time of its arrival.
    #[serde(default, skip_serializing_if = "Option::is_none")]
    pub time: Option<String>,
    /// Values that end the current reading as an expiry does, such as `[null, unavailable]`.
    #[serde(default, rename = "endsOn", skip_serializing_if = "Vec::is_empty")]
    #[schemars(schema_with = "list_of_scalars")]
    pub ends_on: Vec<serde_json::Value>,
}

/// A destination for events. Set exactly one of `webhook`, `mqtt`, `alertmanager`, `ntfy` and `slack`.
#[derive(Clone, Debug, Default, PartialEq, Serialize, Deserialize, JsonSchema)]
#[schemars(extend("x-kubernetes-validations" = [{
    "rule": "[has(self.webhook), has(self.mqtt), has(self.alertmanager), has(self.ntfy), has(self.slack)].exists_one(given, given)",
    "message": "give exactly one of webhook, mqtt, alertmanager, ntfy and slack",
}]))]
pub struct SinkSpec {
    /// A webhook. By default, each POST request carries one event, or an array of events, as JSON.
    #[serde(default, skip_serializing_if = "Option::is_none")]
    #[schemars(extend("x-kubernetes-validations" = needs_a_url()))]
    pub webhook: Option<WebhookSpec>,
    /// An MQTT topic. Each event is published with QoS 1, by default as JSON.
    #[serde(default, skip_serializing_if = "Option::is_none")]
    #[schemars(extend("x-kubernetes-validations" = needs_a_url()))]
    pub mqtt: Option<MqttSinkSpec>,
    /// A Prometheus Alertmanager. Each raised conclusion is an alert, which is sent again and again until the conclusion is cleared.
    #[serde(default, skip_serializing_if = "Option::is_none")]
    #[schemars(extend("x-kubernetes-validations" = needs_a_url()))]
    pub alertmanager: Option<AlertmanagerSpec>,
    /// An ntfy topic. Each event is a notification. The URL ends with the topic.
    #[serde(default, skip_serializing_if = "Option::is_none")]
    #[schemars(extend("x-kubernetes-validations" = needs_a_url()))]
    pub ntfy: Option<SinkOptions>,
    /// An incoming webhook of Slack. Each event is a message. The URL is a credential, so keep it in a Secret.
    #[serde(default, skip_serializing_if = "Option::is_none")]
    #[schemars(extend("x-kubernetes-validations" = needs_a_url()))]
    pub slack: Option<SinkOptions>,
}

fn needs_a_url() -> serde_json::Value {
    serde_json::json!([{
        "rule": "has(self.url) || has(self.secretRef)",
        "message": "give a url, or a secretRef whose Secret has the key url",
    }])
}

impl SinkSpec {
    /// Returns the field name and the options of each kind that is set. A valid sink has one.
    pub fn kinds(&self) -> impl Iterator<Item = (&'static str, &SinkOptions)> {
        let all = [
            ("webhook", self.webhook.as_ref().map(|own| &own.options)),
            ("mqtt", self.mqtt.as_ref().map(|own| &own.options)),
            (
                "alertmanager",
                (self.alertmanager.as_ref()).map(|own| &own.options),
            ),
            ("ntfy", self.ntfy.as_ref()),
            ("slack", self.slack.as_ref()),
        ];
        all.into_iter()
            .filter_map(|(name, options)| Some((name, options?)))
    }
}

// The fields that every kind of sink has.
#[derive(Clone, Debug, Default, PartialEq, Serialize, Deserialize, JsonSchema)]
#[serde(rename_all = "camelCase")]
pub struct SinkOptions {
    /// The server's URL. It starts with `mqtt://` or `mqtts://` for a broker, and otherwise with `http://` or `https://`. By default, it is the Secret's key `url`.
    #[serde(default, skip_serializing_if = "Option::is_none")]
    pub url: Option<UrlText>,
    /// A Secret with the credentials. It may have the keys `url`, `token`, `username`, `password`, `ca.crt`, `tls.crt` and `tls.key`.
    #[serde(default, skip_serializing_if = "Option::is_none")]
    pub secret_ref: Option<SecretRef>,
    /// The kinds of event that the sink gets. By default it gets all, but an MQTT sink with a `payload` gets only `raised` and `cleared`.
    #[serde(default, skip_serializing_if = "Option::is_none")]
    #[schemars(length(min = 1))]
    pub events: Option<Vec<EventKind>>,
    /// The age at which an event that has not been sent is dropped and counted, such as `30s`. By default, an event waits however long it takes.
    #[serde(default, skip_serializing_if = "Option::is_none")]
    pub expires_after: Option<DurationText>,
    /// The least severity of the events that the sink gets. An event without a severity is below `info`. By default, the severity does not matter.
    #[serde(default, skip_serializing_if = "Option::is_none")]
    pub min_severity: Option<Severity>,
}

#[derive(Clone, Copy, Debug, PartialEq, Eq, Serialize, Deserialize, JsonSchema)]
#[serde(rename_all = "lowercase")]
pub enum EventKind {
    Raised,
    Cleared,
    Unknown,
    Known,
}

/// An HTTP server that receives events.
#[derive(Clone, Debug, Default, PartialEq, Serialize, Deserialize, JsonSchema)]
pub struct WebhookSpec {
    #[serde(flatten)]
    pub options: SinkOptions,
    /// Further headers of each request. Each value is a Jinja template.
    #[serde(default, skip_serializing_if = "BTreeMap::is_empty")]
    pub headers: BTreeMap<String, String>,
    /// A Jinja template for the body of each request, which then carries one event. By default, the body is the event as JSON.
    #[serde(default, skip_serializing_if = "Option::is_none")]
    pub body: Option<String>,
    /// Whether events that are waiting may share a request, as an array. By default they may, unless the webhook has a `body` or a header that depends on the event.
    #[serde(default, skip_serializing_if = "Option::is_none")]
    pub batch: Option<bool>,
}

/// An MQTT topic that receives events.
#[derive(Clone, Debug, Default, PartialEq, Serialize, Deserialize, JsonSchema)]
pub struct MqttSinkSpec {
    #[serde(flatten)]
    pub options: SinkOptions,
    /// The topic to publish to, such as `alarms/cold-chain`. It may be a Jinja template.
    pub topic: String,
    /// A Jinja template for the payload, such as a command to a device. By default, the payload is the event as JSON.
    #[serde(default, skip_serializing_if = "Option::is_none")]
    pub payload: Option<String>,
    /// Whether the broker keeps the last message of the topic for later subscribers. By default, it does not.
    #[serde(default, skip_serializing_if = "Option::is_none")]
    pub retain: Option<bool>,
}

/// A Prometheus Alertmanager.
#[derive(Clone, Debug, Default, PartialEq, Serialize, Deserialize, JsonSchema)]
#[serde(rename_all = "camelCase")]
pub struct AlertmanagerSpec {
    #[serde(flatten)]
    pub options: SinkOptions,
    /// How often each alert is sent again. The default is `1m`.
    #[serde(default, skip_serializing_if = "Option::is_none")]
    pub repeat_every: Option<DurationText>,
    /// How long Alertmanager keeps an alert that is not sent again, as when its node is down. The default is `1h`.
    #[serde(default, skip_serializing_if = "Option::is_none")]
    pub keep_for: Option<DurationText>,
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
