//! How long a Scenario may take. The runner enforces these limits, and the operator derives the
//! deadline of the Scenario's Jobs from them.

use std::time::Duration;

use super::scenario::ValidScenario;

impl ValidScenario {
    /// The longest that a run waits for the tree to settle or to drain.
    pub const SETTLE_TIMEOUT: Duration = Duration::from_secs(120);
    /// The longest that a workload may run past its duration, when the agents cannot keep up.
    pub const OVERTIME_MAX: Duration = Duration::from_secs(60);
    /// The most waits of [`Self::SETTLE_TIMEOUT`] in one run.
    const SETTLE_COUNT: u32 = 6;

    /// The longest that all runs can take together, without the time to start and stop the agents.
    pub fn time_limit(&self) -> Duration {
        let overhead = Self::SETTLE_TIMEOUT * Self::SETTLE_COUNT + Self::OVERTIME_MAX;
        (self.duration + overhead) * self.run_count()
    }
}
