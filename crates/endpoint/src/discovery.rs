//! The ways in which a node finds sensors on its broker.

use std::collections::BTreeMap;
use std::sync::Arc;
use std::time::Duration;

/// One entry of a node's `discover`. Its IRIs are full ones, with placeholders such as `{device}`.
#[derive(Clone, Debug, PartialEq, Eq)]
pub struct Discovery {
    pub kind: DiscoveryKind,
    pub feature: String,
    /// Empty for a topic pattern, whose readings have their own.
    pub property: String,
    pub max_age: Option<Duration>,
    pub confined_to: Option<Arc<str>>,
    pub forget_after: Option<Duration>,
}

#[derive(Clone, Debug, PartialEq, Eq)]
pub enum DiscoveryKind {
    Zigbee2Mqtt {
        base_topic: String,
    },
    HomeAssistant {
        prefix: String,
        state_topics: Vec<String>,
    },
    Sparkplug {
        group: Option<String>,
        requests_rebirth: bool,
    },
    Pattern(TopicPattern),
}

#[derive(Clone, Debug, PartialEq, Eq)]
pub struct TopicPattern {
    /// A topic filter in which a level may be a placeholder.
    pub topic: String,
    /// Maps each further placeholder to a JSON pointer.
    pub captures: BTreeMap<String, String>,
    pub readings: Vec<PatternReading>,
}

#[derive(Clone, Debug, PartialEq, Eq)]
pub struct PatternReading {
    /// A JSON pointer. The empty one selects the whole payload.
    pub value: String,
    pub property: String,
    pub value_type: ReadingType,
    pub unit: Option<String>,
}

/// The engine's `ValueType`, which this crate cannot import.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum ReadingType {
    Number,
    Integer,
    Boolean,
    String,
}

/// Returns the name in a level of a topic pattern, if the level is a placeholder.
pub fn placeholder_of(level: &str) -> Option<&str> {
    level.strip_prefix('{')?.strip_suffix('}')
}

impl TopicPattern {
    /// Returns the topic filter, with `+` for each placeholder.
    pub fn filter(&self) -> String {
        let levels = self.topic.split('/');
        Vec::from_iter(levels.map(|level| placeholder_of(level).map_or(level, |_| "+"))).join("/")
    }
}
