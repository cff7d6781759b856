//! What a task needs while it retries: delays that grow, and a warning that does not flood the log.

use std::time::{Duration, Instant};

use backon::{BackoffBuilder, ExponentialBackoff, ExponentialBuilder};

const WARNING_INTERVAL: Duration = Duration::from_secs(60);

/// Returns an endless series of delays, whose limit doubles from `first` up to `max`.
///
/// Each delay is random, between half its limit and the limit, so that agents which failed
/// together do not all retry together.
pub fn backoff(first: Duration, max: Duration) -> ExponentialBackoff {
    // backon's jitter adds up to 100% to a delay.
    ExponentialBuilder::new()
        .with_min_delay(first / 2)
        .with_max_delay(max / 2)
        .with_jitter()
        .without_max_times()
        .build()
}

/// Logs a warning when its text changes, and once a minute while the text stays the same.
#[derive(Default)]
pub struct ThrottledWarning(Option<(String, Instant)>);

impl ThrottledWarning {
    pub fn warn(&mut self, warning: String) {
        let is_repeat =
            |(last, at): &(_, Instant)| *last == warning && at.elapsed() < WARNING_INTERVAL;
        if !self.0.as_ref().is_some_and(is_repeat) {
            tracing::warn!("{warning}");
            self.0 = Some((warning, Instant::now()));
        }
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn delays_stay_within_a_limit_that_doubles_up_to_the_maximum() {
        let mut delays = backoff(Duration::from_millis(50), Duration::from_secs(2));
        for limit_ms in [50, 100, 200, 400, 800, 1600, 2000, 2000, 2000] {
            let delay_ms = delays.next().unwrap().as_millis();
            assert!(
                (limit_ms / 2 - 1..=limit_ms).contains(&delay_ms),
                "{delay_ms}"
            );
        }
    }
}
