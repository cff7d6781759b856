//! An Analysis's status. Comments on fields become the text of `kubectl explain`.

use k8s_openapi::apimachinery::pkg::apis::meta::v1::{Condition, Time};
use schemars::JsonSchema;
use serde::{Deserialize, Serialize};

use crate::Phase;

/// How far the analysis is, and what it found.
#[derive(Clone, Debug, Default, PartialEq, Serialize, Deserialize, JsonSchema)]
#[serde(default, rename_all = "camelCase")]
pub struct AnalysisStatus {
    /// `Succeeded` once the search has ended with no failed verdict. `Failed` if there was one, or if the search could not be made.
    #[serde(skip_serializing_if = "Option::is_none")]
    pub phase: Option<Phase>,
    /// `Passed` is true once the search has ended with no failed verdict. Otherwise its message gives the cause.
    #[serde(skip_serializing_if = "Vec::is_empty")]
    pub conditions: Vec<Condition>,
    /// The `metadata.generation` that this status describes.
    #[serde(skip_serializing_if = "Option::is_none")]
    pub observed_generation: Option<i64>,
    /// When the Job started.
    #[serde(skip_serializing_if = "Option::is_none")]
    pub start_time: Option<Time>,
    /// When the Job ended.
    #[serde(skip_serializing_if = "Option::is_none")]
    pub completion_time: Option<Time>,
    /// The ConfigMap that lists the stored results, which `leafward report` prints.
    #[serde(skip_serializing_if = "Option::is_none")]
    pub stored: Option<String>,
    #[serde(flatten)]
    pub summary: AnalysisSummary,
}

#[derive(Clone, Debug, Default, PartialEq, Serialize, Deserialize, JsonSchema)]
#[serde(default, rename_all = "camelCase")]
pub struct AnalysisSummary {
    /// For a formula with no placeholder, an ASK query, and patterns with messages. `Unknown` if a limit came first, or if no match was there to judge.
    #[serde(skip_serializing_if = "Option::is_none")]
    pub verdict: Option<Verdict>,
    /// How many matches, solutions or verdicts there are.
    pub result_count: i64,
    /// How many of them fail.
    pub failed_count: i64,
    /// Whether the search stopped at a limit. What it had found is kept.
    pub partial: bool,
    /// Which limit that was.
    #[serde(skip_serializing_if = "Option::is_none")]
    pub limit: Option<String>,
    /// The first ten results, as the lines of JSON that `leafward analyze -o json` prints. A line of over 4 KiB ends the list.
    #[serde(skip_serializing_if = "Vec::is_empty")]
    pub first_results: Vec<String>,
    /// What may be a slip, such as a term that is not in the input. At most 20 are listed.
    #[serde(skip_serializing_if = "Vec::is_empty")]
    pub warnings: Vec<String>,
}

#[derive(Clone, Copy, Debug, PartialEq, Eq, Serialize, Deserialize, JsonSchema)]
pub enum Verdict {
    Holds,
    Fails,
    Unknown,
}
