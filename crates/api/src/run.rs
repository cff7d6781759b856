//! What the two kinds that run to an end have in common.

use schemars::JsonSchema;
use serde::{Deserialize, Serialize};

#[derive(Clone, Copy, Debug, Default, PartialEq, Eq, Serialize, Deserialize, JsonSchema)]
pub enum Phase {
    #[default]
    Pending,
    Running,
    Succeeded,
    Failed,
}

/// A Scenario's report, as a page.
pub const REPORT_FILE: &str = "report.html";
/// A row for each event of a Scenario.
pub const EVENTS_FILE: &str = "events.csv";
/// A Scenario's trace, which an Analysis can search.
pub const TRACE_FILE: &str = "trace.jsonl";
/// All of a Scenario's measurements, which `leafward report` prints.
pub const SUMMARY_FILE: &str = "summary.json";
/// A line for each result of an Analysis.
pub const RESULTS_FILE: &str = "results.jsonl";
