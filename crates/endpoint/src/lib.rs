//! The settings of sources, which bring readings in, and of sinks, which take events out.
//!
//! `leafward-manifest` builds these values and the agent acts on them. The engine and the protocol
//! only store, compare and forward them, so a new kind of source or sink changes neither.
//!
//! `Debug` and `Display` show a URL's scheme, host and port and a Secret's name, and nothing else,
//! because many webhooks have their token in the path.

mod discovery;
mod modbus;
mod secret;
mod sink;
mod source;
mod url;

pub use crate::url::{Scheme, Url};
pub use discovery::{
    Discovery, DiscoveryKind, PatternReading, ReadingType, TopicPattern, placeholder_of,
};
pub use modbus::{Encoding, ModbusSensor, ModbusSource, Register, Table};
pub use secret::{Secret, SecretContent, SecretData};
pub use sink::{
    AlertmanagerSink, BodyFormat, BodyTemplate, EVENT_FIELDS, EventFilter, Header, MqttSink, Sink,
    SinkKind, WebhookSink, is_template,
};
pub use source::{MqttSensor, MqttSource, Source};

/// A server's address, and the Secret with which to log in to it.
#[derive(Clone, Debug, PartialEq, Eq)]
pub struct Endpoint {
    pub url: Url,
    pub secret: Option<Secret>,
}
