//! Watches over all rules of a node: their memory, their share of the node's thread, the rules that
//! wait for a worker, and those that wait for a retry.

use std::collections::{BTreeSet, VecDeque};
use std::time::Duration;

use crate::Time;
use crate::budget::{InlineAllowance, Quota};
use crate::instance::{RETRY_DELAY_MAX, RuleInstance, RunState};

/// Instances are known by their ids in the scheduler. Call `review` after each change of one.
pub(super) struct Supervisor {
    /// `None` if there are no workers, so that every step runs to its end.
    allowance: Option<InlineAllowance>,
    /// What each instance was like at its last review, by id.
    reviewed: Vec<Reviewed>,
    bytes: usize,
    bytes_max: usize,
    /// The instances that are behind their input, in the order in which they get a worker.
    behind: VecDeque<usize>,
    retries: BTreeSet<(Time, usize)>,
    state_change_count: u64,
    stop_count: u64,
}

#[derive(Clone, Copy, Default)]
struct Reviewed {
    bytes: usize,
    state: RunState,
    is_behind: bool,
    retry_at: Option<Time>,
}

impl Default for Supervisor {
    fn default() -> Self {
        Supervisor {
            allowance: None,
            reviewed: Vec::new(),
            bytes: 0,
            bytes_max: usize::MAX,
            behind: VecDeque::new(),
            retries: BTreeSet::new(),
            state_change_count: 0,
            stop_count: 0,
        }
    }
}

impl Supervisor {
    pub fn use_workers(&mut self, inline_rows: u64) {
        self.allowance = Some(InlineAllowance::new(inline_rows));
    }

    pub fn limit_memory(&mut self, bytes_max: usize) {
        self.bytes_max = bytes_max;
    }

    /// Without workers the time is virtual. A delay that kept its limit would then let a runaway
    /// rule use up its budget thousands of times in a long recording.
    pub fn retry_delay_max(&self) -> Duration {
        const VIRTUAL_DELAY_MAX: Duration = Duration::from_secs(365 * 86_400);
        let live = self.allowance.as_ref().map(|_| RETRY_DELAY_MAX);
        live.unwrap_or(VIRTUAL_DELAY_MAX)
    }

    /// Returns the quota for a step of an instance on the node's thread. Call `settle` after it.
    pub fn grant(&mut self, id: usize, now: Time) -> Quota {
        let allowance = self.allowance.as_mut();
        Quota {
            rows: allowance.map_or(i64::MAX, |allowance| allowance.grant(now)),
            is_on_worker: false,
            bytes: self.bytes_for(id),
        }
    }

    pub fn settle(&mut self, quota: &Quota) {
        if let Some(allowance) = &mut self.allowance {
            allowance.settle(quota.rows);
        }
    }

    /// Returns how large an instance may grow during a step. It may always take a quarter of the
    /// limit, so that a small rule is not stopped for the memory that a large one has taken.
    pub fn bytes_for(&self, id: usize) -> usize {
        let others_bytes = self.bytes - self.reviewed[id].bytes;
        (self.bytes_max.saturating_sub(others_bytes)).max(self.bytes_max / 4)
    }

    /// Notes what has become of an instance. `None` means that it was removed.
    pub fn review(&mut self, id: usize, instance: Option<&RuleInstance>) {
        let new = instance.map_or_else(Reviewed::default, |instance| Reviewed {
            bytes: instance.memory_bytes(),
            state: instance.health().state(),
            is_behind: instance.backlog_step_count().is_some(),
            retry_at: instance.health().retry_at(),
        });
        if id >= self.reviewed.len() {
            self.reviewed.resize(id + 1, Reviewed::default());
        }
        let old = std::mem::replace(&mut self.reviewed[id], new);
        self.bytes = self.bytes - old.bytes + new.bytes;
        match (old.is_behind, new.is_behind) {
            (false, true) => self.behind.push_back(id),
            (true, false) => self.behind.retain(|other| *other != id),
            _ => {}
        }
        if old.state != new.state {
            self.state_change_count += 1;
            self.stop_count += u64::from(new.state == RunState::Stopped);
            if let Some(time) = old.retry_at {
                self.retries.remove(&(time, id));
            }
            self.retries.extend(new.retry_at.map(|time| (time, id)));
        }
    }

    /// Returns the largest instance that runs, if all together exceed the limit on memory.
    pub fn instance_to_stop(&self) -> Option<usize> {
        if self.bytes <= self.bytes_max {
            return None;
        }
        let running = self.reviewed.iter().enumerate();
        let running = running.filter(|(_, one)| one.state != RunState::Stopped);
        let (id, largest) = running.max_by_key(|(_, one)| one.bytes)?;
        // A stopped rule keeps its conclusions. Stopping small rules would not make up for those.
        let running_bytes = self.bytes - self.stopped_bytes();
        (running_bytes > self.bytes_max / 2 && largest.bytes > 0).then_some(id)
    }

    fn stopped_bytes(&self) -> usize {
        let is_stopped = |one: &&Reviewed| one.state == RunState::Stopped;
        let stopped = self.reviewed.iter().filter(is_stopped);
        stopped.map(|one| one.bytes).sum()
    }

    pub fn memory_bytes(&self) -> usize {
        self.bytes
    }

    pub fn behind(&self) -> impl Iterator<Item = usize> {
        self.behind.iter().copied()
    }

    /// Makes the instance the last to get a worker.
    pub fn requeue(&mut self, id: usize) {
        self.behind.retain(|other| *other != id);
        self.behind.push_back(id);
    }

    pub fn next_retry(&self) -> Option<(Time, usize)> {
        self.retries.first().copied()
    }

    pub fn stop_count(&self) -> u64 {
        self.stop_count
    }

    pub fn state_change_count(&self) -> u64 {
        self.state_change_count
    }
}
