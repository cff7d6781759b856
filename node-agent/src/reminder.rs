//! Warnings about a fault that lasts.

use std::time::{Duration, Instant};

const INTERVAL: Duration = Duration::from_secs(60);

/// Logs a warning when it is new, and once a minute while it stays the same.
#[derive(Default)]
pub struct Reminder(Option<(String, Instant)>);

impl Reminder {
    pub fn warn(&mut self, warning: String) {
        if self
            .0
            .as_ref()
            .is_none_or(|(last, at)| *last != warning || at.elapsed() >= INTERVAL)
        {
            tracing::warn!("{warning}");
            self.0 = Some((warning, Instant::now()));
        }
    }
}
