//! A Scenario's status. Comments on fields become the text of `kubectl explain`.

use k8s_openapi::apimachinery::pkg::apis::meta::v1::{Condition, Time};
use schemars::JsonSchema;
use serde::{Deserialize, Serialize};

use crate::Phase;

/// How far the experiment is, and what it measured.
#[derive(Clone, Debug, Default, PartialEq, Serialize, Deserialize, JsonSchema)]
#[serde(default, rename_all = "camelCase")]
pub struct ScenarioStatus {
    /// `Succeeded` once every run has ended and met the expectations. `Failed` if one was missed, or if the runs could not be made.
    #[serde(skip_serializing_if = "Option::is_none")]
    pub phase: Option<Phase>,
    /// How far the runs are.
    #[serde(skip_serializing_if = "String::is_empty")]
    pub progress: String,
    /// `Passed` is true once every expectation is met. Otherwise its message gives the figure or the cause.
    #[serde(skip_serializing_if = "Vec::is_empty")]
    pub conditions: Vec<Condition>,
    /// The `metadata.generation` that this status describes.
    #[serde(skip_serializing_if = "Option::is_none")]
    pub observed_generation: Option<i64>,
    /// When the first run started.
    #[serde(skip_serializing_if = "Option::is_none")]
    pub start_time: Option<Time>,
    /// When the last run ended.
    #[serde(skip_serializing_if = "Option::is_none")]
    pub completion_time: Option<Time>,
    /// The ConfigMap that lists the stored report and trace, which `leafward report` fetches.
    #[serde(skip_serializing_if = "Option::is_none")]
    pub stored: Option<String>,
    /// The figures of each variant that has ended, over all its runs.
    #[serde(skip_serializing_if = "Vec::is_empty")]
    pub variants: Vec<VariantSummary>,
}

/// One variant's figures.
#[derive(Clone, Debug, Default, PartialEq, Serialize, Deserialize, JsonSchema)]
#[serde(default, rename_all = "camelCase")]
pub struct VariantSummary {
    /// The variant's name, such as `ADP`.
    pub variant: String,
    /// How many events reached the application.
    pub events: i64,
    /// The events that never did, plus the conclusions that ended up other than a central evaluation's.
    pub lost: i64,
    /// The bytes that the root's links carried towards it.
    pub uplink_bytes: i64,
    /// The delay from the newest reading behind an event to its arrival, in milliseconds. It is left out if there were no events.
    #[serde(skip_serializing_if = "Option::is_none")]
    pub delay_ms: Option<DelayMs>,
    /// The mean delay and its three parts, in milliseconds.
    #[serde(skip_serializing_if = "Option::is_none")]
    pub mean_ms: Option<MeanMs>,
}

#[derive(Clone, Copy, Debug, Default, PartialEq, Serialize, Deserialize, JsonSchema)]
#[serde(default)]
pub struct DelayMs {
    /// The median.
    pub p50: f64,
    /// What nine in ten events kept.
    pub p90: f64,
    /// What 99 in 100 events kept.
    pub p99: f64,
    /// The longest.
    pub max: f64,
}

#[derive(Clone, Copy, Debug, Default, PartialEq, Serialize, Deserialize, JsonSchema)]
#[serde(default)]
pub struct MeanMs {
    /// The whole.
    pub delay: f64,
    /// From send to receive, over all hops.
    pub transfer: f64,
    /// Evaluating rules.
    pub reasoning: f64,
    /// Waiting, in queues and through cuts.
    pub idle: f64,
}
