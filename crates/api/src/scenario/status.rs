//! The status of a Scenario. Doc comments become the CRD's descriptions.

use std::collections::BTreeMap;

use k8s_openapi::apimachinery::pkg::apis::meta::v1::{Condition, Time};
use schemars::JsonSchema;
use serde::{Deserialize, Serialize};

use crate::Phase;
use crate::scalar::map_of_scalars;

/// The progress and the measurements of the experiment.
#[derive(Clone, Debug, Default, PartialEq, Serialize, Deserialize, JsonSchema)]
#[serde(default, rename_all = "camelCase")]
pub struct ScenarioStatus {
    /// The phase is `Succeeded` once every run has ended and met the expectations. It is `Failed` if an expectation was not met, or if the experiment could not run.
    #[serde(skip_serializing_if = "Option::is_none")]
    pub phase: Option<Phase>,
    /// The progress of the runs.
    #[serde(skip_serializing_if = "String::is_empty")]
    pub progress: String,
    /// The `Passed` condition is true once every expectation is met. Otherwise, its message gives the measurement that failed, or the cause.
    #[serde(skip_serializing_if = "Vec::is_empty")]
    pub conditions: Vec<Condition>,
    /// The `metadata.generation` that this status describes.
    #[serde(skip_serializing_if = "Option::is_none")]
    pub observed_generation: Option<i64>,
    /// The time at which the first run started.
    #[serde(skip_serializing_if = "Option::is_none")]
    pub start_time: Option<Time>,
    /// The time at which the last run ended.
    #[serde(skip_serializing_if = "Option::is_none")]
    pub completion_time: Option<Time>,
    /// The name of the ConfigMap that lists the stored report and trace, which `leafward report` fetches.
    #[serde(skip_serializing_if = "Option::is_none")]
    pub stored: Option<String>,
    /// The measurements of each variant that has ended, over all its runs, for each combination of parameters. At most 200 are listed, and `leafward report` prints them all.
    #[serde(skip_serializing_if = "Vec::is_empty")]
    pub variants: Vec<VariantSummary>,
}

/// The measurements of one variant.
#[derive(Clone, Debug, Default, PartialEq, Serialize, Deserialize, JsonSchema)]
#[serde(default, rename_all = "camelCase")]
pub struct VariantSummary {
    /// The variant's name, such as `ADP`.
    pub variant: String,
    /// The value of each parameter.
    #[serde(skip_serializing_if = "BTreeMap::is_empty")]
    #[schemars(schema_with = "map_of_scalars")]
    pub parameters: BTreeMap<String, serde_json::Value>,
    /// The number of events that reached the application.
    pub events: i64,
    /// The number of events that never reached the application, plus the number of conclusions whose final state differs from that of a central evaluation.
    pub lost: i64,
    /// The number of raises that a central evaluation of the readings makes, and that the application never saw.
    #[serde(skip_serializing_if = "Option::is_none")]
    pub missed: Option<i64>,
    /// The number of raises that the application saw, and that a central evaluation does not make.
    #[serde(skip_serializing_if = "Option::is_none")]
    pub spurious: Option<i64>,
    /// The number of bytes that the root received over its links.
    pub uplink_bytes: i64,
    /// The delay from the newest reading that caused an event to the event's arrival, in milliseconds. The field is omitted if there were no events.
    #[serde(skip_serializing_if = "Option::is_none")]
    pub delay_ms: Option<DelayMs>,
    /// The mean delay and its three parts, in milliseconds.
    #[serde(skip_serializing_if = "Option::is_none")]
    pub mean_ms: Option<MeanMs>,
}

#[derive(Clone, Copy, Debug, Default, PartialEq, Serialize, Deserialize, JsonSchema)]
#[serde(default)]
pub struct DelayMs {
    /// The median delay.
    pub p50: f64,
    /// The 90th percentile of the delay.
    pub p90: f64,
    /// The 99th percentile of the delay.
    pub p99: f64,
    /// The longest delay.
    pub max: f64,
}

#[derive(Clone, Copy, Debug, Default, PartialEq, Serialize, Deserialize, JsonSchema)]
#[serde(default)]
pub struct MeanMs {
    /// The mean total delay.
    pub delay: f64,
    /// The mean time from sending to receiving, summed over all hops.
    pub transfer: f64,
    /// The mean time spent evaluating rules.
    pub reasoning: f64,
    /// The mean time spent waiting in queues, or for a cut link to recover.
    pub idle: f64,
}
