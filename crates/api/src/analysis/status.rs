//! The status of an Analysis. Doc comments become the CRD's descriptions.

use k8s_openapi::apimachinery::pkg::apis::meta::v1::{Condition, Time};
use schemars::JsonSchema;
use serde::{Deserialize, Serialize};

use crate::Phase;

/// The progress and the results of the analysis.
#[derive(Clone, Debug, Default, PartialEq, Serialize, Deserialize, JsonSchema)]
#[serde(default, rename_all = "camelCase")]
pub struct AnalysisStatus {
    /// The phase is `Succeeded` once the search has ended without a failed verdict. It is `Failed` if a verdict failed, or if the search could not run.
    #[serde(skip_serializing_if = "Option::is_none")]
    pub phase: Option<Phase>,
    /// The `Passed` condition is true once the search has ended without a failed verdict. Otherwise, its message gives the cause.
    #[serde(skip_serializing_if = "Vec::is_empty")]
    pub conditions: Vec<Condition>,
    /// The `metadata.generation` that this status describes.
    #[serde(skip_serializing_if = "Option::is_none")]
    pub observed_generation: Option<i64>,
    /// The time at which the Job started.
    #[serde(skip_serializing_if = "Option::is_none")]
    pub start_time: Option<Time>,
    /// The time at which the Job ended.
    #[serde(skip_serializing_if = "Option::is_none")]
    pub completion_time: Option<Time>,
    /// The name of the ConfigMap that lists the stored results, which `leafward report` prints.
    #[serde(skip_serializing_if = "Option::is_none")]
    pub stored: Option<String>,
    #[serde(flatten)]
    pub summary: AnalysisSummary,
}

#[derive(Clone, Debug, Default, PartialEq, Serialize, Deserialize, JsonSchema)]
#[serde(default, rename_all = "camelCase")]
pub struct AnalysisSummary {
    /// The verdict of a formula without placeholders, of an ASK query, or of patterns with messages. It is `Unknown` if the search reached a limit first, or if there was no match to check.
    #[serde(skip_serializing_if = "Option::is_none")]
    pub verdict: Option<Verdict>,
    /// The number of matches, solutions or verdicts.
    pub result_count: i64,
    /// The number of results whose verdict is a failure.
    pub failed_count: i64,
    /// Whether the search stopped at a limit. The results that it found until then are kept.
    pub partial: bool,
    /// A description of the limit at which the search stopped.
    #[serde(skip_serializing_if = "Option::is_none")]
    pub limit: Option<String>,
    /// The first ten results, as the JSON lines that `leafward analyze -o json` prints. The list ends before the first result that is larger than 4 KiB.
    #[serde(skip_serializing_if = "Vec::is_empty")]
    pub first_results: Vec<String>,
    /// Likely mistakes, such as a term that does not occur in the input. At most 20 are listed.
    #[serde(skip_serializing_if = "Vec::is_empty")]
    pub warnings: Vec<String>,
}

#[derive(Clone, Copy, Debug, PartialEq, Eq, Serialize, Deserialize, JsonSchema)]
pub enum Verdict {
    Holds,
    Fails,
    Unknown,
}
