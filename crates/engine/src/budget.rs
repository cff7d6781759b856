//! Limits the work that a rule may do before it is stopped. Work is counted in rows and not in
//! seconds, so that the same input stops the same rules on every machine.

use crate::Time;

/// The initial and the largest size of a rule's budget.
pub(crate) const RESERVE_ROWS: u64 = 20_000_000;
const ROWS_PER_STEP: u64 = 20_000;
const ROWS_PER_SECOND: u64 = 200_000;

/// A token bucket, which is refilled for each step and as time passes.
pub(crate) struct Budget {
    pub remaining_rows: u64,
    reserve_rows: u64,
    refilled_at: Option<Time>,
}

impl Budget {
    pub fn new(reserve_rows: u64) -> Self {
        Budget {
            remaining_rows: reserve_rows,
            reserve_rows,
            refilled_at: None,
        }
    }

    /// Adds the rows earned since the last call. Call it once before each step.
    pub fn refill(&mut self, now: Time) {
        let earlier = self.refilled_at.replace(now).unwrap_or(now);
        let elapsed_us = u64::try_from(now.as_micros() - earlier.as_micros()).unwrap_or(0);
        let earned_rows = ROWS_PER_STEP + elapsed_us / (1_000_000 / ROWS_PER_SECOND);
        self.remaining_rows = self.reserve_rows.min(self.remaining_rows + earned_rows);
    }
}

pub(crate) fn describe_overrun() -> String {
    format!(
        "it has used up its budget of work, which starts at {RESERVE_ROWS} rows and is refilled by {ROWS_PER_STEP} rows for each step and {ROWS_PER_SECOND} rows for each second"
    )
}
