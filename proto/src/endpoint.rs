//! Converts brokers and sinks, with their secrets.

use std::fmt;

use leafward_endpoint::{Endpoint, MqttSensor, MqttSource, Secret, SecretData, Sink, Url};

use crate::field::{DecodeError, required};
use crate::v1alpha1 as wire;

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

impl From<&Endpoint> for wire::Endpoint {
    fn from(endpoint: &Endpoint) -> Self {
        let secret = |Secret { name, content }: &Secret| wire::Secret {
            name: (**name).into(),
            entries: content
                .as_ref()
                .map(|data| data.reveal().clone())
                .unwrap_or_default(),
            fault: content.as_ref().err().map(|cause| (**cause).into()),
        };
        wire::Endpoint {
            url: endpoint.url.reveal(),
            secret: endpoint.secret.as_ref().map(secret),
        }
    }
}

impl TryFrom<wire::Endpoint> for Endpoint {
    type Error = DecodeError;

    fn try_from(endpoint: wire::Endpoint) -> Result<Self, DecodeError> {
        Ok(Endpoint {
            url: Url::parse(&endpoint.url)
                .map_err(|cause| DecodeError::invalid("Endpoint.url", cause))?,
            secret: endpoint.secret.map(|secret| Secret {
                name: secret.name.into(),
                content: match secret.fault {
                    Some(cause) => Err(cause.into()),
                    None => SecretData::select(secret.entries),
                },
            }),
        })
    }
}

impl From<&Sink> for wire::Sink {
    fn from(sink: &Sink) -> Self {
        wire::Sink {
            endpoint: Some(sink.endpoint().into()),
            topic: match sink {
                Sink::Webhook(_) => None,
                Sink::Mqtt { topic, .. } => Some((**topic).into()),
            },
        }
    }
}

impl TryFrom<wire::Sink> for Sink {
    type Error = DecodeError;

    fn try_from(sink: wire::Sink) -> Result<Self, DecodeError> {
        let endpoint = required(sink.endpoint, "Sink.endpoint")?;
        Ok(match sink.topic {
            Some(topic) => Sink::Mqtt {
                broker: endpoint,
                topic: topic.into(),
            },
            None => Sink::Webhook(endpoint),
        })
    }
}

impl From<&MqttSource> for wire::Broker {
    fn from(broker: &MqttSource) -> Self {
        let sources = broker.sensors.iter().map(|source| wire::MqttSource {
            sensor: (*source.sensor).into(),
            topic: source.topic.clone(),
            value: source.value.clone(),
            time: source.time.clone(),
        });
        wire::Broker {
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
        });
        Ok(MqttSource {
            endpoint: required(broker.endpoint, "Broker.endpoint")?,
            sensors: sources.collect(),
        })
    }
}
