//! Warnings about a lasting failure, which must not flood the log.

use std::time::{Duration, Instant};

const WARNING_INTERVAL: Duration = Duration::from_secs(60);

/// Logs a warning when its text changes, and once a minute while the text stays the same.
#[derive(Debug, Default)]
pub struct ThrottledWarning(Option<(String, Instant)>);

impl ThrottledWarning {
    pub fn warn(&mut self, warning: String) {
        if self.is_due(&warning) {
            tracing::warn!("{warning}");
        }
    }

    /// Returns whether to log `warning`, for a caller that logs it under its own target.
    pub fn is_due(&mut self, warning: &str) -> bool {
        let is_repeat =
            |(last, at): &(_, Instant)| last == warning && at.elapsed() < WARNING_INTERVAL;
        let is_due = !self.0.as_ref().is_some_and(is_repeat);
        if is_due {
            self.0 = Some((warning.into(), Instant::now()));
        }
        is_due
    }
}
