//! How far a Scenario has come.

use std::fmt;

use serde::{Deserialize, Serialize};

#[derive(Clone, Copy, Debug, PartialEq, Eq, Serialize, Deserialize)]
#[serde(rename_all = "camelCase")]
pub enum Stage {
    Starting,
    Running,
    Settling,
    Measuring,
}

#[derive(Clone, Debug, PartialEq, Serialize, Deserialize)]
#[serde(rename_all = "camelCase")]
pub struct Progress {
    pub variant: String,
    /// Counted from 1, over the whole sweep.
    pub run: u32,
    pub run_count: u32,
    pub stage: Stage,
    /// The finished share of the whole Scenario, from 0 to 1.
    pub share_done: f64,
}

impl fmt::Display for Progress {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        let stage = match self.stage {
            Stage::Starting => "starting",
            Stage::Running => "running",
            Stage::Settling => "settling",
            Stage::Measuring => "measuring",
        };
        let percent = (self.share_done * 100.0).floor();
        let (run, run_count, variant) = (self.run, self.run_count, &self.variant);
        write!(f, "{percent}%: run {run}/{run_count}, {variant}, {stage}")
    }
}
