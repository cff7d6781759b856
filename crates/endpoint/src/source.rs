//! The kinds of source.

use std::sync::Arc;

use crate::Endpoint;

/// A server from which a node fetches the readings of some of its sensors.
#[derive(Clone, Debug, PartialEq, Eq)]
pub enum Source {
    Mqtt(MqttSource),
}

impl Source {
    pub fn endpoint(&self) -> &Endpoint {
        let Source::Mqtt(source) = self;
        &source.endpoint
    }

    pub fn endpoint_mut(&mut self) -> &mut Endpoint {
        let Source::Mqtt(source) = self;
        &mut source.endpoint
    }
}

/// An MQTT broker, and the sensors that are read from it.
#[derive(Clone, Debug, PartialEq, Eq)]
pub struct MqttSource {
    pub endpoint: Endpoint,
    pub sensors: Vec<MqttSensor>,
}

/// Where one sensor's readings are in a broker's messages.
#[derive(Clone, Debug, PartialEq, Eq)]
pub struct MqttSensor {
    pub sensor: Arc<str>,
    /// A topic filter, which may have wildcards.
    pub topic: String,
    /// A JSON pointer, or `None` for a bare value or SenML.
    pub value: Option<String>,
    /// A JSON pointer, or `None` for the time of arrival.
    pub time: Option<String>,
}
