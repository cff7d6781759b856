//! How much work a rule may do before it is stopped. It is counted in rows and not in seconds, so
//! that the same input stops the same rules on every machine.

use crate::Time;

/// What a rule starts with, and the most that it can save up.
pub(crate) const RESERVE_ROWS: u64 = 20_000_000;
const ROWS_PER_STEP: u64 = 20_000;
const ROWS_PER_SECOND: u64 = 200_000;

pub(crate) struct Budget {
    pub left_rows: u64,
    reserve_rows: u64,
    refilled_at: Option<Time>,
}

impl Budget {
    pub fn new(reserve_rows: u64) -> Self {
        Budget {
            left_rows: reserve_rows,
            reserve_rows,
            refilled_at: None,
        }
    }

    /// Before each step.
    pub fn refill(&mut self, now: Time) {
        let earlier = self.refilled_at.replace(now).unwrap_or(now);
        let elapsed_us = u64::try_from(now.as_micros() - earlier.as_micros()).unwrap_or(0);
        let earned_rows = ROWS_PER_STEP + elapsed_us / (1_000_000 / ROWS_PER_SECOND);
        self.left_rows = self.reserve_rows.min(self.left_rows + earned_rows);
    }
}

pub(crate) fn describe_overrun() -> String {
    format!(
        "it has used up its budget of work: {RESERVE_ROWS} rows, and {ROWS_PER_STEP} more for each step and {ROWS_PER_SECOND} for each second"
    )
}
