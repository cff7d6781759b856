//! People's questions about a running tree, and their answers.
//!
//! The agent that is asked sends a [`Question`] to each node of its subtree, and merges their
//! answers. The types here are both those answers and the JSON of the HTTP routes, so a field may be
//! added, with a default, but never changed. Nothing here does I/O or reads a clock.

mod activity;
mod alarm;
mod explanation;
mod history;
mod investigation;
mod rule;
mod sensor;
mod time;

use std::collections::BTreeMap;
use std::sync::Arc;

use leafward_engine::{Prefixes, Value, describe_term};
use serde::{Deserialize, Serialize};

pub use activity::{Activity, Delay, RuleActivity, SinkBacklog};
pub use alarm::{Alarm, AlarmState, NodeAlarm, merge_alarms};
pub use explanation::{Explanation, Input, Miss, Verdict};
pub use history::{HISTORY_MAX_EVENTS, HistoryQuery, PastEvent};
pub use investigation::{Ask, Findings, Investigation, NodeInquiries, UnknownName, check_rule};
pub use rule::RuleDescription;
pub use sensor::{SensorState, SensorStatus, add_recent, sensors_of};
pub use time::{Timestamp, parse_moment};

/// The header of a response that names the first of the nodes that gave no answer.
pub const UNREACHABLE_HEADER: &str = "leafward-unreachable";
/// The header that counts all of those nodes.
pub const UNREACHABLE_COUNT_HEADER: &str = "leafward-unreachable-count";
/// Each such header of a response has one percent-encoded sentence on what the answer lacks.
pub const WARNING_HEADER: &str = "leafward-warning";
/// The header of a request that says for how many seconds to wait for the nodes.
pub const TIMEOUT_HEADER: &str = "leafward-timeout";

/// What each node of a subtree is asked.
#[derive(Clone, Debug, Serialize, Deserialize)]
#[serde(rename_all = "camelCase")]
pub enum Question {
    /// The answer is a list of [`NodeAlarm`].
    Alarms,
    /// The answer is a list of [`SensorStatus`]: of all sensors, or of these with their recent values.
    Sensors { names: Vec<String> },
    /// The answer has one [`Findings`] for each.
    Why { asks: Vec<Ask> },
    /// The answer is an [`Activity`].
    Activity { rule: Option<String> },
}

/// An answer for a whole subtree.
#[derive(Clone, Debug, Default)]
pub struct Reply<T> {
    pub body: T,
    /// Some of the nodes that gave no answer, and the number of all.
    pub unreachable: Vec<String>,
    pub unreachable_count: usize,
    pub warnings: Vec<String>,
}

impl<T> Reply<T> {
    /// Returns sentences on all that the answer lacks.
    pub fn caveats(&self) -> Vec<String> {
        let names = self.unreachable.join(", ");
        let nodes = match self
            .unreachable_count
            .saturating_sub(self.unreachable.len())
        {
            _ if self.unreachable_count == 0 => None,
            0 => Some(format!("no answer from {names}")),
            more => Some(format!("no answer from {names} and {more} more nodes")),
        };
        nodes
            .into_iter()
            .chain(self.warnings.iter().cloned())
            .collect()
    }
}

/// The variables of a conclusion as plain JSON, as events have them.
pub type Values = BTreeMap<String, serde_json::Value>;

fn json_of(value: &Value) -> serde_json::Value {
    serde_json::to_value(value).unwrap_or_default()
}

fn values_of(values: &[(Arc<str>, Value)]) -> Values {
    (values
        .iter()
        .map(|(name, value)| (name.to_string(), json_of(value))))
    .collect()
}

/// Writes the values as `machine=f:filler room=f:hall`.
fn subject_of(values: &[(Arc<str>, Value)], prefixes: &Prefixes) -> String {
    let pairs = values
        .iter()
        .map(|(name, value)| format!("{name}={}", describe_term(value, prefixes)));
    Vec::from_iter(pairs).join(" ")
}

/// Writes a plain JSON value for people. Plain JSON does not tell an IRI from a text, so a text that
/// begins with a prefix's namespace counts as an IRI.
pub fn describe_json(value: &serde_json::Value, prefixes: &Prefixes) -> String {
    match value {
        serde_json::Value::String(text)
            if prefixes.values().any(|start| text.starts_with(start)) =>
        {
            describe_term(&Value::iri(text), prefixes)
        }
        serde_json::Value::Number(number) if number.is_f64() => {
            number.as_f64().unwrap_or_default().to_string()
        }
        other => other.to_string(),
    }
}

/// Writes plain JSON values as `machine=f:filler room=f:hall`.
pub fn describe_values(values: &Values, prefixes: &Prefixes) -> String {
    let pairs = values
        .iter()
        .map(|(name, value)| format!("{name}={}", describe_json(value, prefixes)));
    Vec::from_iter(pairs).join(" ")
}
