//! How much a node has done since its agent started.

use serde::{Deserialize, Serialize};

use crate::Timestamp;

/// The counts only grow, so two answers of one `incarnation` give rates.
#[derive(Clone, Debug, Default, PartialEq, Serialize, Deserialize)]
#[serde(default, rename_all = "camelCase")]
pub struct Activity {
    pub node: String,
    pub incarnation: String,
    pub time: Timestamp,
    pub readings: u64,
    /// What the node has sent to its parent.
    pub uplink_bytes: u64,
    pub busy_seconds: f64,
    /// Only if a rule was asked about, and the node evaluates or delivers it.
    #[serde(skip_serializing_if = "Option::is_none")]
    pub rule: Option<RuleActivity>,
}

#[derive(Clone, Debug, Default, PartialEq, Serialize, Deserialize)]
#[serde(default, rename_all = "camelCase")]
pub struct RuleActivity {
    pub groups: usize,
    /// Why those groups run on this node.
    pub reason: String,
    pub events: u64,
    pub delay: Delay,
    pub sinks: Vec<SinkBacklog>,
}

/// The sums over the events that a node has delivered.
#[derive(Clone, Copy, Debug, Default, PartialEq, Serialize, Deserialize)]
#[serde(default, rename_all = "camelCase")]
pub struct Delay {
    pub count: u64,
    pub transfer_seconds: f64,
    pub reasoning_seconds: f64,
    pub idle_seconds: f64,
}

/// A sink that fails, has events waiting, or has lost some.
#[derive(Clone, Debug, Default, PartialEq, Serialize, Deserialize)]
#[serde(default, rename_all = "camelCase")]
pub struct SinkBacklog {
    pub address: String,
    pub failing: bool,
    pub waiting: u64,
    pub dropped: u64,
    pub cause: String,
}
