//! What every way of discovery has in common: it finds channels, and then their values.

use std::sync::Arc;
use std::time::Duration;

use leafward_engine::{Time, ValueType};
use serde_json::Value as Json;

use crate::Message;

/// The state of one entry of a node's `discover`.
pub(crate) trait Convention: Send {
    /// Returns the topic filters to subscribe to. They change only with an announcement.
    fn filters(&self) -> Vec<String>;

    /// Whether messages on this topic describe devices. The last one is stored.
    fn is_announcement(&self, topic: &str) -> bool;

    /// Takes an announcement. An error leaves the devices as they were.
    fn announce(&mut self, message: &Message, found: &mut Findings) -> Result<(), String>;

    /// Takes any other message.
    fn read(&mut self, message: &Message, found: &mut Findings) -> Relevance;
}

#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord)]
pub(crate) enum Relevance {
    Foreign,
    /// The message has been dealt with, and no later announcement needs it.
    Spent,
    /// The message may be from a device that is yet to be announced.
    Early,
    /// The message is from a known device, which may yet announce more of its values.
    Known,
}

/// Identifies a channel within its convention.
pub(crate) type Key = Arc<str>;

/// One value that a device reports again and again.
#[derive(Clone, Debug, Default)]
pub(crate) struct Channel {
    /// The text of each placeholder.
    pub names: Vec<(String, String)>,
    pub value_type: ValueType,
    pub unit: Option<String>,
    pub device: DeviceFacts,
    /// The device's own limit, which applies unless the Topology gives one.
    pub max_age: Option<Duration>,
    /// The filters of the messages that give and end its readings.
    pub filters: Vec<String>,
    pub listing: Option<Listing>,
}

#[derive(Clone, Debug, Default, PartialEq)]
pub(crate) struct DeviceFacts {
    pub label: Option<String>,
    pub model: Option<String>,
    pub manufacturer: Option<String>,
    pub area: Option<String>,
}

/// The settings with which a sensor in the Topology would read the same values.
#[derive(Clone, Debug, Default, PartialEq)]
pub struct Listing {
    pub topic: String,
    /// A JSON pointer. The empty one selects the whole payload.
    pub value: String,
    /// The texts that stand for true and for false.
    pub on_and_off: Option<[String; 2]>,
    /// JSON pointers, each with the value that tells this device's messages from others.
    pub conditions: Vec<(String, Json)>,
}

/// Channels that are announced together. It replaces the earlier group with its id.
#[derive(Debug, Default)]
pub(crate) struct Group {
    pub id: String,
    pub channels: Vec<(Key, Channel)>,
    pub problems: Vec<Problem>,
}

#[derive(Clone, Debug, PartialEq)]
pub(crate) enum Update {
    /// A value, with its time if that is not the time of arrival.
    Value(Json, Option<Time>),
    /// The current reading ends.
    End,
    /// The message should have had a value. The cause quotes nothing of the payload.
    Unreadable(String),
}

/// What one message has told a convention.
#[derive(Debug, Default)]
pub(crate) struct Findings {
    pub groups: Vec<Group>,
    pub updates: Vec<(Key, Update)>,
    /// Values that come with no announcement, each with the template of its property.
    pub revealed: Vec<(Channel, String, Json)>,
    /// The subjects and causes of errors in this message.
    pub errors: Vec<(String, String)>,
    pub publications: Vec<Publication>,
}

/// A message that the caller should publish, with QoS 0 and without the retain flag.
#[derive(Clone, Debug, PartialEq)]
pub struct Publication {
    pub topic: String,
    pub payload: Vec<u8>,
}

/// Something that discovery cannot read.
#[derive(Clone, Debug, PartialEq)]
pub struct Problem {
    /// The name of a sensor or a device, or a topic.
    pub subject: String,
    pub cause: String,
    pub weight: Weight,
}

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Weight {
    /// No sensor can hold such a value, so there is nothing to put right.
    Remark,
    /// This many messages were refused.
    Refused(u64),
    /// Readings are missed until a device or the Topology changes.
    Ongoing,
}

impl Problem {
    /// Cuts long texts, since a device chooses them.
    pub(crate) fn new(subject: &str, cause: impl AsRef<str>, weight: Weight) -> Self {
        const TEXT_MAX_CHARS: usize = 300;
        let cut = |text: &str| String::from_iter(text.chars().take(TEXT_MAX_CHARS));
        Problem {
            subject: cut(subject),
            cause: cut(cause.as_ref()),
            weight,
        }
    }
}

pub(crate) fn device_and_field(device: &str, field: &str) -> Vec<(String, String)> {
    vec![
        ("device".into(), device.into()),
        ("field".into(), field.into()),
    ]
}
