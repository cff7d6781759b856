//! Limits the work of rules. Work is counted in rows and not in seconds, so that the same input
//! stops the same rules on every machine.

use std::time::Duration;

use crate::Time;

/// The initial and the largest size of a rule's budget.
pub(crate) const RESERVE_ROWS: u64 = 20_000_000;
const ROWS_PER_STEP: u64 = 20_000;
const ROWS_PER_SECOND: u64 = 200_000;

/// How many rows a live node's rules may take on the node's own thread without a pause. That is
/// about 10 ms on a server, and ten times as long on a Raspberry Pi.
pub const INLINE_ROWS: u64 = 50_000;
/// The time in which an empty [`InlineAllowance`] fills up again. It must be several times as long
/// as a slow machine needs for those rows, or the time that a rule takes would pay for its next step.
const ALLOWANCE_REFILL_US: u64 = 500_000;
/// The share of a full [`InlineAllowance`] that each evaluation gets without being charged.
const FREE_SHARE: i64 = 256;

/// One rule's work on one node: a token bucket, which is refilled for each step and as time passes.
pub(crate) struct Budget {
    pub remaining_rows: u64,
    reserve_rows: u64,
    refilled_at: Option<Time>,
}

impl Budget {
    /// `loading_rows` are for the first step only, which evaluates all stored readings at once.
    pub fn new(reserve_rows: u64, loading_rows: u64) -> Self {
        Budget {
            remaining_rows: reserve_rows.saturating_add(loading_rows),
            reserve_rows,
            refilled_at: None,
        }
    }

    /// Adds the rows earned since the last call. Call it once before each step.
    pub fn refill(&mut self, now: Time) {
        if let Some(earlier) = self.refilled_at.replace(now) {
            let earned_rows = earned_rows(1, micros_between(earlier, now));
            self.remaining_rows = self.reserve_rows.min(self.remaining_rows + earned_rows);
        }
    }
}

/// Returns what a rule would have earned while so many readings arrived, one in each step.
pub(crate) fn loading_rows(reading_count: usize, span: Duration) -> u64 {
    let span_us = u64::try_from(span.as_micros()).unwrap_or(u64::MAX);
    earned_rows(reading_count as u64, span_us)
}

fn earned_rows(step_count: u64, elapsed_us: u64) -> u64 {
    step_count * ROWS_PER_STEP + elapsed_us / (1_000_000 / ROWS_PER_SECOND)
}

fn micros_between(earlier: Time, now: Time) -> u64 {
    u64::try_from(now.as_micros().saturating_sub(earlier.as_micros())).unwrap_or(0)
}

pub(crate) fn describe_overrun() -> String {
    format!(
        "it has used up its budget of work, which starts at {RESERVE_ROWS} rows and is refilled by {ROWS_PER_STEP} rows for each step and {ROWS_PER_SECOND} rows for each second"
    )
}

/// What an evaluation may use before it has to pause, or to stop.
pub(crate) struct Quota {
    /// The evaluation pauses when it has used these up. It may overshoot, which leaves a debt.
    pub rows: i64,
    /// Whether an evaluation that cannot pause may ignore `rows`, because it holds up no node.
    pub is_on_worker: bool,
    /// The rule stops if its state needs more memory than this.
    pub bytes: usize,
}

/// The work that all rules of a node together may do on the node's own thread: a token bucket,
/// which time alone refills. An evaluation that needs more continues on a worker.
pub(crate) struct InlineAllowance {
    rows: i64,
    rows_max: i64,
    refilled_at: Time,
}

impl InlineAllowance {
    pub fn new(rows_max: u64) -> Self {
        let rows_max = i64::from(u32::try_from(rows_max).unwrap_or(u32::MAX));
        InlineAllowance {
            rows: rows_max,
            rows_max,
            refilled_at: Time::MIN,
        }
    }

    /// Returns the rows for the next evaluation. A few are free, so that a cheap rule stays on the
    /// node's thread whatever the other rules cost.
    pub fn grant(&mut self, now: Time) -> i64 {
        if self.rows < self.rows_max {
            let elapsed_us = micros_between(self.refilled_at, now).min(ALLOWANCE_REFILL_US);
            let earned_rows = self.rows_max * elapsed_us as i64 / ALLOWANCE_REFILL_US as i64;
            self.rows = self.rows_max.min(self.rows + earned_rows);
        }
        self.refilled_at = now;
        self.rows + 1 + self.rows_max / FREE_SHARE
    }

    /// Takes back what the evaluation has left of its grant.
    pub fn settle(&mut self, rows_left: i64) {
        self.rows = self.rows.min(rows_left).max(0);
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn the_rows_for_loading_last_for_one_step() {
        let mut budget = Budget::new(100, loading_rows(2, Duration::from_secs(1)));
        budget.refill(Time::from_seconds(5));
        assert_eq!(budget.remaining_rows, 240_100);
        budget.refill(Time::from_seconds(6));
        assert_eq!(budget.remaining_rows, 100);
    }

    #[test]
    fn an_empty_allowance_leaves_the_free_rows_and_fills_up_with_time() {
        let (mut allowance, at) = (InlineAllowance::new(2560), Time::from_micros);
        assert_eq!(allowance.grant(at(0)), 2571);
        allowance.settle(2565);
        assert_eq!(allowance.grant(at(0)), 2571);
        allowance.settle(-1_000_000);
        let grants = [0, 250_000, 900_000].map(|micros| allowance.grant(at(micros)));
        assert_eq!(grants, [11, 1291, 2571]);
    }
}
