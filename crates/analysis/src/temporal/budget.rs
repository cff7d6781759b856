//! The limits on a search's work and memory.

use std::cell::Cell;

/// The memory limit for each of a search's tables.
const TABLE_MAX_BYTES: usize = 1 << 30;
/// The cost of one answer. Charging for answers also bounds their number.
pub const ANSWER_STEPS: usize = 200;

/// The reason why a search ended early.
#[derive(Clone, Copy, Debug, PartialEq, Eq, thiserror::Error)]
pub enum Stop {
    #[error("it ran out of steps")]
    Steps,
    #[error("it ran out of memory")]
    Memory,
    #[error("no more answers are wanted")]
    Caller,
}

/// The result of work that may stop at a limit.
pub type Bounded<T> = Result<T, Stop>;

pub fn fits_memory(size_bytes: usize) -> Bounded<()> {
    if size_bytes > TABLE_MAX_BYTES {
        return Err(Stop::Memory);
    }
    Ok(())
}

/// Counts a search's steps. Limiting steps and not time makes results the same on every machine.
pub struct Budget {
    steps_max: u64,
    spent_steps: Cell<u64>,
    /// The limit in force. It is below `steps_max` during [`Budget::attempt`].
    ceiling_steps: Cell<u64>,
}

impl Budget {
    pub fn new(steps_max: u64) -> Self {
        Budget {
            steps_max,
            spent_steps: Cell::new(0),
            ceiling_steps: Cell::new(steps_max),
        }
    }

    /// Fails if fewer than `steps` steps remain, but spends nothing.
    pub fn check_remaining(&self, steps: usize) -> Bounded<()> {
        if self.spent_steps.get().saturating_add(steps as u64) > self.ceiling_steps.get() {
            return Err(Stop::Steps);
        }
        Ok(())
    }

    pub fn spend(&self, steps: usize) -> Bounded<()> {
        self.check_remaining(steps)?;
        self.spent_steps.set(self.spent_steps.get() + steps as u64);
        Ok(())
    }

    /// Runs optional work, which may spend at most `steps` and at most half of the remaining
    /// budget. Returns `None` if the work stopped early.
    pub fn attempt<T>(&self, steps: usize, work: impl FnOnce() -> Bounded<T>) -> Option<T> {
        let (spent, ceiling) = (self.spent_steps.get(), self.ceiling_steps.get());
        let allowed = (steps as u64).min((ceiling - spent) / 2);
        self.ceiling_steps.set(spent + allowed);
        let result = work();
        self.ceiling_steps.set(ceiling);
        result.ok()
    }

    /// Describes the limit that caused `stop`, if a limit did.
    pub fn limit(&self, stop: Stop) -> Option<String> {
        match stop {
            Stop::Steps => Some(format!("the limit of {} steps", self.steps_max)),
            Stop::Memory => Some(format!("the limit of {} MiB", TABLE_MAX_BYTES >> 20)),
            Stop::Caller => None,
        }
    }
}
