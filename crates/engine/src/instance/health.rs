//! Tracks whether a rule runs, why it last stopped, and when it is tried again.

use std::time::Duration;

use super::error_log::ErrorLog;
use crate::Time;

const RETRY_DELAY_FIRST: Duration = Duration::from_secs(1);
/// The longest pause before a live node tries a rule again.
pub(crate) const RETRY_DELAY_MAX: Duration = Duration::from_secs(300);
/// A rule that stops this long after its last retry gets the first delay again.
const RECOVERED_AFTER: Duration = Duration::from_secs(600);
/// A rule that is this far behind its input is a trouble.
pub(super) const LAG_MAX: Duration = Duration::from_secs(10);

#[derive(Clone, Copy, Debug, Default, PartialEq, Eq)]
pub(crate) enum RunState {
    #[default]
    Running,
    /// The rule runs on a worker, and is more than [`LAG_MAX`] behind its input.
    Lagging,
    /// The rule ignores its input, and its conclusions stay as they are.
    Stopped,
    /// The rule has started again, and has not finished its first step.
    Retrying,
}

/// A present or past failure of a rule on one node.
#[derive(Clone, Debug, PartialEq, Eq)]
pub struct RuleTrouble {
    pub is_ongoing: bool,
    pub stop_count: u64,
    pub description: String,
}

/// Outlasts the retries of a rule and the changes of its groups, but not an edit.
#[derive(Clone, Default)]
pub(crate) struct Health {
    state: RunState,
    stops: Option<Box<Stops>>,
    /// Why the rule's message last failed to render, and in how many steps it has.
    message_failures: Option<Box<(String, u64)>>,
    errors: ErrorLog,
}

#[derive(Clone)]
struct Stops {
    count: u64,
    last_cause: String,
    retry_delay: Duration,
    retry_at: Time,
    /// The most work that any run of the rule has completed.
    completed_rows: u64,
}

impl Health {
    pub fn state(&self) -> RunState {
        self.state
    }

    pub fn errors(&self) -> &ErrorLog {
        &self.errors
    }

    pub fn errors_mut(&mut self) -> &mut ErrorLog {
        &mut self.errors
    }

    /// `completed_rows` is the work of the steps that this run has completed.
    pub fn stop(&mut self, cause: String, completed_rows: u64, delay_max: Duration, now: Time) {
        let earlier = self.stops.as_deref();
        let recent = earlier.filter(|stops| now < stops.retry_at + RECOVERED_AFTER);
        let doubled = recent.map(|stops| stops.retry_delay.saturating_mul(2));
        let retry_delay = doubled.unwrap_or(RETRY_DELAY_FIRST).min(delay_max);
        self.stops = Some(Box::new(Stops {
            count: earlier.map_or(0, |stops| stops.count) + 1,
            last_cause: cause,
            retry_delay,
            retry_at: now + retry_delay,
            completed_rows: completed_rows.max(earlier.map_or(0, |stops| stops.completed_rows)),
        }));
        self.state = RunState::Stopped;
    }

    /// Returns the health of the rule's next run.
    pub fn restarted(mut self) -> Self {
        self.state = match self.state {
            RunState::Stopped | RunState::Retrying => RunState::Retrying,
            RunState::Running | RunState::Lagging => RunState::Running,
        };
        self
    }

    pub fn note_step(&mut self) {
        if self.state == RunState::Retrying {
            self.state = RunState::Running;
        }
    }

    /// Returns whether this is the first such failure.
    pub fn note_message_failure(&mut self, cause: String) -> bool {
        let count = self
            .message_failures
            .as_ref()
            .map_or(0, |earlier| earlier.1);
        self.message_failures = Some(Box::new((cause, count + 1)));
        count == 0
    }

    pub fn note_lag(&mut self, is_lagging: bool) {
        self.state = match self.state {
            RunState::Running if is_lagging => RunState::Lagging,
            RunState::Lagging if !is_lagging => RunState::Running,
            other => other,
        };
    }

    pub fn retry_at(&self) -> Option<Time> {
        let is_stopped = self.state == RunState::Stopped;
        Some(self.stops.as_ref().filter(|_| is_stopped)?.retry_at)
    }

    /// Limits the extra budget for a rule's first step. A rule that has stopped gets only as much
    /// as it has shown that it can use, so that each retry of a runaway rule ends soon.
    pub fn loading_rows_max(&self) -> u64 {
        let stops = self.stops.as_ref();
        stops.map_or(u64::MAX, |stops| stops.completed_rows)
    }

    /// Returns why the rule has stopped, until a retry has finished a step.
    pub fn failure(&self) -> Option<&str> {
        let is_stopped = matches!(self.state, RunState::Stopped | RunState::Retrying);
        Some(&self.stops.as_ref().filter(|_| is_stopped)?.last_cause)
    }

    pub fn trouble(&self) -> Option<RuleTrouble> {
        if let (RunState::Running, Some((cause, count))) =
            (self.state, self.message_failures.as_deref())
        {
            return Some(RuleTrouble {
                is_ongoing: true,
                stop_count: *count,
                description: format!(
                    "the rule's message has failed, so events got a plain one instead: {cause}"
                ),
            });
        }
        let cause = self.stops.as_ref().map(|stops| &stops.last_cause);
        let description = match self.state {
            RunState::Running => format!("the rule runs again after it had stopped: {}", cause?),
            RunState::Lagging => format!(
                "the rule is more than {} s behind its input, so its events are late",
                LAG_MAX.as_secs()
            ),
            RunState::Stopped | RunState::Retrying => {
                format!("the rule has stopped, and will be tried again: {}", cause?)
            }
        };
        Some(RuleTrouble {
            is_ongoing: self.state != RunState::Running,
            stop_count: self.stops.as_ref().map_or(0, |stops| stops.count),
            description,
        })
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn a_new_run_does_not_inherit_a_lag() {
        let mut health = Health::default();
        health.note_lag(true);
        assert_eq!(health.restarted().trouble(), None);
    }

    #[test]
    fn the_retry_delay_doubles_up_to_its_limit_and_starts_again_after_a_recovery() {
        let (mut health, mut now) = (Health::default(), Time::from_seconds(0));
        let delays = [0, 0, 0, 0, 599, 600].map(|run_seconds| {
            let stopped_at = now + Duration::from_secs(run_seconds);
            health.stop(String::new(), 0, Duration::from_secs(5), stopped_at);
            now = health.retry_at().unwrap();
            health = health.clone().restarted();
            now.since(stopped_at).as_secs()
        });
        assert_eq!(delays, [1, 2, 4, 5, 5, 1]);
    }
}
