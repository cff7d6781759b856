//! Past events.

use leafward_engine::Time;
use serde::{Deserialize, Serialize};

use crate::{Timestamp, Values};

/// The most events in one answer.
pub const HISTORY_MAX_EVENTS: usize = 10_000;

/// The fields of an event's JSON that people and filters need.
#[derive(Clone, Debug, Default, PartialEq, Serialize, Deserialize)]
pub struct PastEvent {
    pub id: String,
    pub time: Timestamp,
    pub event: String,
    pub rule: String,
    pub node: String,
    #[serde(default)]
    pub values: Values,
    #[serde(default)]
    pub since: Timestamp,
    pub reason: Option<String>,
    #[serde(default)]
    pub missing: Vec<String>,
    pub message: Option<String>,
    pub severity: Option<String>,
}

#[derive(Clone, Debug)]
pub struct HistoryQuery {
    pub since: Time,
    pub until: Time,
    pub rule: Option<String>,
    pub node: Option<String>,
    pub event: Option<String>,
    pub severity: Option<String>,
    /// The newest events are kept.
    pub limit: usize,
}

impl HistoryQuery {
    pub fn admits(&self, event: &PastEvent) -> bool {
        let admits = |wanted: &Option<String>, own: Option<&String>| {
            wanted.is_none() || wanted.as_ref() == own
        };
        (self.since..=self.until).contains(&event.time.0)
            && admits(&self.rule, Some(&event.rule))
            && admits(&self.node, Some(&event.node))
            && admits(&self.event, Some(&event.event))
            && admits(&self.severity, event.severity.as_ref())
    }
}
