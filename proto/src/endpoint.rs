//! Converts brokers and sinks, with their secrets.

use std::fmt;
use std::sync::Arc;

use leafward_endpoint::{
    AlertmanagerSink, BodyFormat, BodyTemplate, Endpoint, EventFilter, Header, MqttSensor,
    MqttSink, MqttSource, Secret, SecretData, Sink, SinkKind, Url, WebhookSink, is_template,
};

use crate::field::{DecodeError, decode_duration, encode_duration, optional, required};
use crate::v1alpha1 as wire;
use crate::v1alpha1::sink_settings::Kind;

/// Replaces the generated implementation, which would print the secrets.
impl fmt::Debug for wire::Endpoint {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.debug_struct("Endpoint").finish_non_exhaustive()
    }
}

impl fmt::Debug for wire::Secret {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.debug_struct("Secret").finish_non_exhaustive()
    }
}

impl fmt::Debug for wire::SinkSettings {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.debug_struct("SinkSettings").finish_non_exhaustive()
    }
}

impl From<&Secret> for wire::Secret {
    fn from(Secret { name, content }: &Secret) -> Self {
        wire::Secret {
            name: (**name).into(),
            entries: content
                .as_ref()
                .map(|data| data.reveal().clone())
                .unwrap_or_default(),
            fault: content.as_ref().err().map(|cause| (**cause).into()),
        }
    }
}

impl From<wire::Secret> for Secret {
    fn from(secret: wire::Secret) -> Self {
        Secret {
            name: secret.name.into(),
            content: match secret.fault {
                Some(cause) => Err(cause.into()),
                None => SecretData::select(secret.entries),
            },
        }
    }
}

impl From<&Endpoint> for wire::Endpoint {
    fn from(endpoint: &Endpoint) -> Self {
        wire::Endpoint {
            url: endpoint.url.reveal(),
            secret: endpoint.secret.as_ref().map(Into::into),
        }
    }
}

impl TryFrom<wire::Endpoint> for Endpoint {
    type Error = DecodeError;

    fn try_from(endpoint: wire::Endpoint) -> Result<Self, DecodeError> {
        Ok(Endpoint {
            url: Url::parse(&endpoint.url)
                .map_err(|cause| DecodeError::invalid("Endpoint.url", cause))?,
            secret: endpoint.secret.map(Into::into),
        })
    }
}

/// Returns the sink in the fields of version 0.1.0, if they can say everything about it.
fn plain_sink(sink: &Sink) -> Option<wire::Sink> {
    let endpoint = Endpoint {
        url: sink.url.clone()?,
        secret: sink.secret.clone(),
    };
    let encoded = Some((&endpoint).into());
    let (plain, topic) = match &sink.kind {
        SinkKind::Mqtt(mqtt) if !is_template(&mqtt.topic) => {
            let topic = mqtt.topic.clone();
            (Sink::mqtt(endpoint, topic.clone()), Some(topic))
        }
        _ => (Sink::webhook(endpoint), None),
    };
    (plain == *sink).then_some(wire::Sink {
        endpoint: encoded,
        topic,
        settings: None,
    })
}

impl From<&Sink> for wire::Sink {
    fn from(sink: &Sink) -> Self {
        plain_sink(sink).unwrap_or_else(|| wire::Sink {
            settings: Some(sink.into()),
            ..plain_sink(&Sink::stand_in()).unwrap_or_default()
        })
    }
}

impl TryFrom<wire::Sink> for Sink {
    type Error = DecodeError;

    fn try_from(sink: wire::Sink) -> Result<Self, DecodeError> {
        if let Some(settings) = sink.settings {
            return settings.try_into();
        }
        let endpoint = required(sink.endpoint, "Sink.endpoint")?;
        Ok(match sink.topic {
            Some(topic) => Sink::mqtt(endpoint, topic),
            None => Sink::webhook(endpoint),
        })
    }
}

impl From<&Sink> for wire::SinkSettings {
    fn from(sink: &Sink) -> Self {
        let kind = match &sink.kind {
            SinkKind::Webhook(webhook) => Kind::Webhook(wire::WebhookSink {
                headers: (webhook.headers.iter())
                    .map(|header| (header.name.clone(), header.value.clone()))
                    .collect(),
                body: webhook.body.as_ref().map(Into::into),
                is_unbatched: webhook.is_unbatched,
            }),
            SinkKind::Mqtt(mqtt) => Kind::Mqtt(wire::MqttSink {
                topic: mqtt.topic.clone(),
                payload: mqtt.payload.as_ref().map(Into::into),
                is_retained: mqtt.is_retained,
            }),
            SinkKind::Alertmanager(settings) => Kind::Alertmanager(wire::AlertmanagerSink {
                repeat_every: Some(encode_duration(settings.repeat_every)),
                keep_for: Some(encode_duration(settings.keep_for)),
            }),
            SinkKind::Ntfy => Kind::Ntfy(wire::NtfySink {}),
            SinkKind::Slack => Kind::Slack(wire::SlackSink {}),
        };
        wire::SinkSettings {
            url: sink.url.as_ref().map(Url::reveal),
            secret: sink.secret.as_ref().map(Into::into),
            events: sink.filter.events.clone(),
            severities: sink.filter.severities.clone(),
            expires_after: sink.filter.expires_after.map(encode_duration),
            kind: Some(kind),
        }
    }
}

impl TryFrom<wire::SinkSettings> for Sink {
    type Error = DecodeError;

    fn try_from(settings: wire::SinkSettings) -> Result<Self, DecodeError> {
        let duration =
            |duration, field| decode_duration(duration, field)?.ok_or(DecodeError::Missing(field));
        let kind = match settings.kind {
            None => return Ok(Sink::stand_in()),
            Some(Kind::Webhook(webhook)) => SinkKind::Webhook(Arc::new(WebhookSink {
                headers: (webhook.headers.into_iter())
                    .map(|(name, value)| Header { name, value })
                    .collect(),
                body: optional(webhook.body)?,
                is_unbatched: webhook.is_unbatched,
            })),
            Some(Kind::Mqtt(mqtt)) => SinkKind::Mqtt(Arc::new(MqttSink {
                topic: mqtt.topic,
                payload: optional(mqtt.payload)?,
                is_retained: mqtt.is_retained,
            })),
            Some(Kind::Alertmanager(own)) => SinkKind::Alertmanager(AlertmanagerSink {
                repeat_every: duration(own.repeat_every, "AlertmanagerSink.repeat_every")?,
                keep_for: duration(own.keep_for, "AlertmanagerSink.keep_for")?,
            }),
            Some(Kind::Ntfy(_)) => SinkKind::Ntfy,
            Some(Kind::Slack(_)) => SinkKind::Slack,
        };
        let url = settings.url.as_deref().map(Url::parse).transpose();
        Ok(Sink {
            url: url.map_err(|cause| DecodeError::invalid("SinkSettings.url", cause))?,
            secret: settings.secret.map(Into::into),
            kind,
            filter: EventFilter {
                events: settings.events,
                severities: settings.severities,
                expires_after: decode_duration(
                    settings.expires_after,
                    "SinkSettings.expires_after",
                )?,
            },
        })
    }
}

impl From<&BodyTemplate> for wire::BodyTemplate {
    fn from(body: &BodyTemplate) -> Self {
        let format = match body.format {
            BodyFormat::Text => wire::BodyFormat::Text,
            BodyFormat::Json => wire::BodyFormat::Json,
            BodyFormat::Form => wire::BodyFormat::Form,
            BodyFormat::Xml => wire::BodyFormat::Xml,
        };
        wire::BodyTemplate {
            text: body.text.clone(),
            format: format.into(),
        }
    }
}

impl TryFrom<wire::BodyTemplate> for BodyTemplate {
    type Error = DecodeError;

    fn try_from(body: wire::BodyTemplate) -> Result<Self, DecodeError> {
        let format = match wire::BodyFormat::try_from(body.format) {
            Ok(wire::BodyFormat::Text) => BodyFormat::Text,
            Ok(wire::BodyFormat::Json) => BodyFormat::Json,
            Ok(wire::BodyFormat::Form) => BodyFormat::Form,
            Ok(wire::BodyFormat::Xml) => BodyFormat::Xml,
            Err(_) => return Err(DecodeError::Missing("BodyTemplate.format")),
        };
        let text = body.text;
        Ok(BodyTemplate { text, format })
    }
}

impl From<&MqttSource> for wire::Broker {
    fn from(broker: &MqttSource) -> Self {
        let sources = broker.sensors.iter().map(|source| wire::MqttSource {
            sensor: (*source.sensor).into(),
            topic: source.topic.clone(),
            value: source.value.clone(),
            time: source.time.clone(),
            ends_on: source.ends_on.clone(),
        });
        wire::Broker {
            discover: crate::encode_all(&broker.discover),
            endpoint: Some((&broker.endpoint).into()),
            sources: sources.collect(),
        }
    }
}

impl TryFrom<wire::Broker> for MqttSource {
    type Error = DecodeError;

    fn try_from(broker: wire::Broker) -> Result<Self, DecodeError> {
        let sources = broker.sources.into_iter().map(|source| MqttSensor {
            sensor: source.sensor.into(),
            topic: source.topic,
            value: source.value,
            time: source.time,
            ends_on: source.ends_on,
        });
        Ok(MqttSource {
            discover: crate::decode_all(broker.discover)?,
            endpoint: required(broker.endpoint, "Broker.endpoint")?,
            sensors: sources.collect(),
        })
    }
}

#[cfg(test)]
mod tests {
    use std::time::Duration;

    use prost::Message;

    use super::*;

    fn new_sinks() -> Vec<Sink> {
        let endpoint = |url| Endpoint {
            url: Url::parse(url).unwrap(),
            secret: None,
        };
        let hook = Sink::webhook(endpoint("http://h/hush"));
        let topic = Sink::mqtt(endpoint("mqtt://b"), "t".into());
        let body = |format| {
            let text = "{}".into();
            Some(BodyTemplate { text, format })
        };
        let webhook = WebhookSink {
            headers: vec![Header {
                name: "K".into(),
                value: "hush".into(),
            }],
            body: body(BodyFormat::Json),
            is_unbatched: true,
        };
        let command = MqttSink {
            topic: "t".into(),
            payload: body(BodyFormat::Text),
            is_retained: true,
        };
        let alertmanager = AlertmanagerSink {
            repeat_every: Duration::from_secs(1),
            keep_for: Duration::from_secs(2),
        };
        let filter = EventFilter {
            events: vec!["raised".into()],
            severities: vec!["critical".into()],
            expires_after: Some(Duration::from_secs(3)),
        };
        let of_kind = |kind, sink: &Sink| Sink {
            kind,
            ..sink.clone()
        };
        vec![
            of_kind(SinkKind::Webhook(webhook.into()), &hook),
            of_kind(SinkKind::Mqtt(command.into()), &topic),
            of_kind(SinkKind::Alertmanager(alertmanager), &hook),
            of_kind(SinkKind::Ntfy, &hook),
            of_kind(SinkKind::Slack, &hook),
            Sink::mqtt(endpoint("mqtt://b"), "{{ a }}".into()),
            Sink { filter, ..topic },
            Sink {
                url: None,
                secret: Some(Secret::missing("s")),
                ..hook
            },
        ]
    }

    #[test]
    fn an_agent_that_does_not_know_a_sinks_settings_cannot_send_to_it() {
        for sink in new_sinks() {
            let mut encoded = wire::Sink::from(&sink);
            assert!(!format!("{encoded:?} {sink:?}").contains("hush"));
            assert_eq!(Sink::try_from(encoded.clone()), Ok(sink));
            encoded.settings.as_mut().unwrap().kind = None;
            assert_eq!(Sink::try_from(encoded.clone()), Ok(Sink::stand_in()));
            encoded.settings = None;
            assert_eq!(Sink::try_from(encoded), Ok(Sink::stand_in()));
        }
        assert!(Sink::stand_in().endpoint().unwrap_err().contains("upgrade"));
    }

    #[test]
    fn the_settings_keep_their_encoding() {
        let lines = new_sinks().into_iter().map(|sink| {
            let bytes = wire::SinkSettings::from(&sink).encode_to_vec();
            format!("{}\n", bytes.escape_ascii())
        });
        let frozen = include_str!("../fixtures/sink-settings-1.txt");
        assert_eq!(lines.collect::<String>(), frozen);
    }
}
