//! The kinds of source.

use std::sync::Arc;

use crate::{Endpoint, ModbusSource, Secret};

/// A server from which a node fetches the readings of some of its sensors.
#[derive(Clone, Debug, PartialEq, Eq)]
pub enum Source {
    Mqtt(MqttSource),
    Modbus(ModbusSource),
}

impl Source {
    pub fn as_mqtt(&self) -> Option<&MqttSource> {
        match self {
            Source::Mqtt(source) => Some(source),
            Source::Modbus(_) => None,
        }
    }

    pub fn as_modbus(&self) -> Option<&ModbusSource> {
        match self {
            Source::Modbus(source) => Some(source),
            Source::Mqtt(_) => None,
        }
    }

    pub fn secret(&self) -> Option<&Secret> {
        self.as_mqtt()?.endpoint.secret.as_ref()
    }

    pub fn secret_mut(&mut self) -> Option<&mut Secret> {
        match self {
            Source::Mqtt(source) => source.endpoint.secret.as_mut(),
            Source::Modbus(_) => None,
        }
    }
}

/// An MQTT broker, and the sensors that are read from it.
#[derive(Clone, Debug, PartialEq, Eq)]
pub struct MqttSource {
    pub endpoint: Endpoint,
    pub sensors: Vec<MqttSensor>,
    pub discover: Vec<crate::Discovery>,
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
    /// The texts of the values that end the current reading. JSON's null is `null`.
    pub ends_on: Vec<String>,
}
